"""Measure the correction's accuracy on held-out discs: those of other galaxies, or of a kind that it lacks.

The survey is a mock sky, with its tracers, dust and noise. Each trial gives it one disc's velocity moments,
and adds that disc's bias to its equations. The errors therefore come only from the suite and the noise.
benchmarks/downloads.py measures the end-to-end errors.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from galaccel.config import compose_config, resolve_config
from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.bias_prediction import (
    ASYMMETRIC_BIAS_FIELDS,
    BIAS_FIELDS,
    KinematicFeatures,
    SimulationSuite,
    find_covered_cells,
    load_simulation_suite,
    predict_bias,
)
from galaccel.equilibrium.correction import RingEquations, fit_corrected_masses
from galaccel.equilibrium.velocity_moments import MOMENT_NAMES, BinnedVelocityMoments
from galaccel.estimators.field import Tracer
from galaccel.evaluation.score import make_scoring_grid
from galaccel.pipeline import prepare_stars
from galaccel.potential import mass
from galaccel.potential.basis import DiscBasis
from galaccel.potential.distortions import make_mode_vector
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.storage.prepared import load_tracers
from galaccel.training.settings import RunSettings
from galaccel.uncertainty.variations import fit_variations

SKIES = {"2.5 kpc": ["data.max_distance=2.5"], "1.5 kpc": ["data.max_distance=1.5"]}
SLAB_KPC = 0.85, 1.25
PRIMARY_RESULTS = ("v_circ", "Σ(1.1)", "ρ in the plane", "ρ off the plane")
COLUMNS = ("Not seen", "`v_circ`", "`surface_density`", "Corrected", "Four numbers in 2σ", "Points in 2σ")
MEMBER_COUNT = 20


def split_basis(basis: DiscBasis, R0: float) -> EnsemblePotential:
    """Return a potential with one sheet of `basis` in each member, to evaluate quantities sheet by sheet."""
    members = tuple(basis.take(np.array([index])) for index in range(len(basis)))
    return EnsemblePotential(members, basis.centre, R0, *make_scoring_grid())


@dataclass(frozen=True)
class Survey:
    """A survey of a steady disc whose sheets have the `true` masses.

    `outputs` is (quantity, sheet): v_circ², the other `PRIMARY_RESULTS`, then a_R and a_z on a grid.
    """

    moments: BinnedVelocityMoments
    equations: RingEquations
    true: Array
    outputs: Array

    @staticmethod
    def from_overrides(overrides: list[str]) -> Survey:
        config = resolve_config(compose_config("train", ["data=sky", *overrides]))
        with prepare_stars(RunSettings.from_plain(config)) as stars:
            tracers = [Tracer(tracer.sample, tracer.density) for tracer in load_tracers(stars.directory)]
            steady, variations = fit_variations(tracers, None, distances_are_exact=True, is_streaming=True)
        moments, equations = variations.velocity_moments, variations.ring_equations
        assert moments and equations
        components = split_basis(equations.basis, steady.R0)
        R, z = make_scoring_grid()
        mask = (np.abs(z) > 0.15) & (np.abs(z) < 1.05)
        outputs = np.c_[
            -steady.R0 * components.a_R(steady.R0, components.midplane),
            mass.compute_column_density(components),
            mass.compute_midplane_density(components),
            mass.compute_slab_density(components, *SLAB_KPC),
            components.a_R(R[mask], z[mask]),
            components.a_z(R[mask], z[mask]),
        ]
        features = KinematicFeatures(moments.take(find_covered_cells(moments)), load_simulation_suite())
        return Survey(
            moments,
            equations,
            fit_corrected_masses(equations, moments, features, make_mode_vector(), 1).best,
            outputs.T,
        )

    def compute_errors(self, masses: Array) -> Array:
        """Return the errors of `outputs` in per cent, for `masses` (..., sheet)."""
        errors = 100 * (masses @ self.outputs.T / (self.outputs @ self.true) - 1)
        errors[..., 0] /= 2  # from v_circ² to v_circ
        return errors

    def run_trial(
        self, disc: SimulationSuite, training_suite: SimulationSuite, seed: int
    ) -> tuple[Array, Array] | None:
        """Return the errors and their error bars, or None if `disc` is out of distribution."""
        rng = np.random.default_rng(seed)
        moments, equations = self.moments, self.equations
        means = np.vstack([disc.sum_field(name, disc.compute_cell_weights(moments)) for name in MOMENT_NAMES])
        noise = rng.multivariate_normal(np.zeros(len(means)), moments.covariance, len(moments.star_counts))
        frame = np.tensordot(rng.standard_normal(len(moments.frame_errors)), moments.frame_errors, 1)
        perturbed = replace(moments, means=means + noise.T / np.sqrt(moments.star_counts) + frame)
        features = KinematicFeatures(perturbed.take(find_covered_cells(perturbed)), training_suite)
        if not predict_bias(features).is_in_distribution:
            return None
        biases = np.vstack(
            [
                disc.sum_field(name, disc.compute_ring_weights(moments))
                for name in BIAS_FIELDS + ASYMMETRIC_BIAS_FIELDS
            ]
        )
        constant_term = -equations.mass_design @ self.true - np.einsum(
            "fer,fr->e", equations.ring_design, biases
        )
        equations = replace(equations, constant_term=constant_term + rng.standard_normal(len(constant_term)))
        fit = fit_corrected_masses(equations, perturbed, features, make_mode_vector(), MEMBER_COUNT)
        variance = self.compute_errors(fit.members).var(0)
        variance += (self.compute_errors(self.true + fit.errors) ** 2).mean(0)
        return self.compute_errors(fit.best), np.sqrt(variance)


def format_table_cells(survey: Survey, held_out: Array, count: int) -> list[str]:
    suite = load_simulation_suite()
    discs = np.random.default_rng(0).choice(np.flatnonzero(held_out), count, replace=False)
    trials = [survey.run_trial(suite.take(np.array([disc])), suite.take(~held_out), disc) for disc in discs]
    errors, error_bars = np.swapaxes([trial for trial in trials if trial], 0, 1)
    primary, grid = np.split(np.abs(errors) <= 2 * error_bars, [len(PRIMARY_RESULTS)], axis=1)
    rms_errors = np.sqrt((errors**2).mean(0))
    cells = [f"{rms_errors[index]:.1f} ({error_bars[:, index].mean():.1f})" for index in range(2)]
    return cells + [f"{fraction:.0%}" for fraction in (len(errors) / count, primary.mean(), grid.mean())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40, help="for sheets row")
    parser.add_argument("--rows", type=int, default=1_300_000, help="of sheets mock sky")
    options = parser.parse_args()
    suite = load_simulation_suite()
    disc_count = len(suite.has_kind)
    unseen = {"Two galaxies": np.arange(disc_count) >= disc_count * 5 // 6}  # the last two of twelve
    unseen |= {str(kind).capitalize(): mask for kind, mask in zip(suite.kinds, suite.has_kind.T, strict=True)}
    surveys = [
        Survey.from_overrides([*overrides, f"data.n_stars={options.rows}"]) for overrides in SKIES.values()
    ]
    print(f"Rms error (and the mean error bar), in per cent, to {' and to '.join(SKIES)}.\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    with Parallel(n_jobs=-1) as parallel:
        for label, discs in unseen.items():
            by_survey = parallel(
                delayed(format_table_cells)(survey, discs, options.trials) for survey in surveys
            )
            print(f"| {label} | {' | '.join(map('; '.join, zip(*by_survey, strict=True)))} |", flush=True)
