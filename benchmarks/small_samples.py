"""The bias of a_z in small samples, and how much of it comes from the density and from the flow.

The scatter of one draw is several times the bias. So each member's error is regressed on sums over its own
stars whose mean is known to be zero (control variates), and the intercept is the bias.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np
import torch
from context import BenchmarkContext
from machine import run_in_new_processes
from pages import format_power_of_ten, join_paragraphs, render_table
from runs import Row, compose_settings, iterate_optimizer_steps
from threadpoolctl import threadpool_limits

from galaccel.coordinates.phase_space import Gradients
from galaccel.density.plan import build_density_plan
from galaccel.estimators.boltzmann import SolverAssumptions, build_quadrature
from galaccel.estimators.flows import solve_weighted
from galaccel.mock.truth import Truth
from galaccel.models.learned import LearnedDistribution
from galaccel.models.scalings import Scalings
from galaccel.models.training_set import StarDraw
from galaccel.pipeline import split_stars
from galaccel.selection.sample import Sample
from galaccel.storage.prepared import TracerInputs
from galaccel.training.datamodule import StarDataModule
from galaccel.training.module import DistributionModule

MIXTURE = ",".join(
    f"{{weight:{weight},h_R:2.6,sigma_R:{sigma_R},sigma_z:{sigma_z}}}"
    for weight, sigma_R, sigma_z in [(0.4, 25, 12), (0.35, 33, 17), (0.25, 43, 25)]
)
SURVEYS = {
    "wedge": [],
    "1 kpc": [f"data.populations=[{MIXTURE}]", "data.max_distance=1.0"],
    "0.4 kpc": [f"data.populations=[{MIXTURE}]", "data.max_distance=0.4"],
}
DOCUMENTED_SURVEYS = {"wedge": "The paper's mock", "1 kpc": "Cold and hot stars within 1 kpc"}
SIZES = [10_000, 100_000]
DRAW_COUNTS = [200, 20]
SEED = 1
QUICK_PLAN = [(2_000, 10)]  # the regression needs more draws than its seven terms
# The finite-difference steps for the true ln f.
STEP_Z_KPC = 1e-4
STEP_V_KM_S = 1e-2


@dataclass(frozen=True)
class PrecomputedDistribution:
    """A distribution whose gradients at the nodes are already known."""

    values: Gradients

    def gradients(self, points):
        return self.values


class StarPool:
    """A large mock, from which each draw takes disjoint rows."""

    def __init__(self, overrides, star_count, seed):
        settings = compose_settings([*overrides, f"data.n_stars={star_count}", f"data.seed={seed}"])
        self.sample = next(iter(split_stars(settings).candidates)).sample
        self.model_config = settings.config["model"]
        truth = Truth(settings.mock)
        max_distance = self.sample.volume.max_distance
        self.heights = (
            np.linspace(0.2, 1, 5) if max_distance is None else max_distance * np.linspace(0.2, 0.8, 5)
        )
        R, z = np.meshgrid(
            8 + (max_distance or 1) * np.array([-0.4, 0, 0.4]), np.r_[self.heights, -self.heights]
        )
        self.R, self.z = R.T.ravel(), z.T.ravel()
        self.a_z = truth.acceleration(self.R, self.z).a_z
        self.nodes = build_quadrature(truth.distribution, self.R, 0 * self.R, self.z, (10, 12, 12))
        self.exact = truth.distribution.gradients(self.nodes.points)
        self.controls = self._compute_controls(truth.distribution)

    def _compute_controls(self, f):
        """Compute ∂h/∂q + h ∂g/∂q, of shape (controls, stars). Its mean is 0 if h is 0 on the boundary."""
        stars = self.sample.stars
        max_distance = self.sample.volume.max_distance

        def compute_test_function(z):
            distance = self.sample.frame.compute_distance(stars.R, stars.phi, z)
            window = 1 if max_distance is None else 1 - (distance / max_distance) ** 4
            return window * compute_rbf_basis(z) * np.tanh(2 * z / self.heights[0])

        def compute_rbf_basis(z):
            return np.exp(-(((np.abs(z) - self.heights[::2, None]) / self.heights[1]) ** 2))

        g = f.log_f(stars)
        h = compute_test_function(stars.z)
        dg_dz = (f.log_f(replace(stars, z=stars.z + STEP_Z_KPC)) - g) / STEP_Z_KPC
        dg_dv_z = (f.log_f(replace(stars, v_z=stars.v_z + STEP_V_KM_S)) - g) / STEP_V_KM_S
        vertical = (compute_test_function(stars.z + STEP_Z_KPC) - h) / STEP_Z_KPC + h * dg_dz
        across, along = ((v - v.mean()) / v.std() for v in (stars.v_R, stars.v_phi))
        cold = np.exp(-(across**2 + (along - 2) ** 2) / 8)  # the stars that the estimator favours
        dispersion = compute_rbf_basis(stars.z) * cold * (1 + stars.v_z * dg_dv_z)
        return np.nan_to_num(np.vstack([vertical, dispersion]), posinf=0, neginf=0)

    def prepare_tracer(self, rows):
        sample = Sample.from_stars(self.sample.stars.take(rows), self.sample.frame, self.sample.volume)
        plan = build_density_plan(sample)
        return TracerInputs(sample, plan, Scalings.from_stars(sample.stars, plan.midplane))

    def train_member(self, tracer_inputs, rows, seed):
        """Train one member, and return the result of `compute_errors` and the control variates."""
        data = StarDataModule([tracer_inputs], seed)
        data.setup("fit")
        training_draw = StarDraw.concatenate(data.tracers[0].training.draws)
        controls = (
            self.controls[:, rows][:, training_draw.rows]
            @ training_draw.weights.numpy()
            / len(tracer_inputs.sample.stars)
        )
        module = DistributionModule(self.model_config)
        for _ in iterate_optimizer_steps(module, data):
            pass
        return self.compute_errors(module.models[0].requires_grad_(False)), controls

    def compute_errors(self, model):
        """Compute per cent errors, of shape (3, points): as learned, with exact p(v | x), with exact ν."""
        learned = LearnedDistribution(model).gradients(self.nodes.points)
        variants = [
            learned,
            self._replace_density(self.exact, learned),
            self._replace_density(learned, self.exact),
        ]
        a_z = [
            solve_weighted(PrecomputedDistribution(dg), self.nodes, SolverAssumptions())[0, :, 1]
            for dg in variants
        ]
        return 100 * (np.array(a_z) / self.a_z - 1)

    def _replace_density(self, dg, other):
        """Replace ∇ ln ν, the mean of ∇ ln f over the velocities, in `dg` with that of `other`."""

        def swap_mean(name):
            original, replacement = (
                (self.nodes.compute_weights(f.g) * getattr(f, name)).sum(1)[:, None] for f in (dg, other)
            )
            return getattr(dg, name) - original + replacement

        return replace(dg, R=swap_mean("R"), z=swap_mean("z"))


def estimate_bias(errors, controls):
    """Return the regression's intercept and its standard error, given one row for each draw."""
    design = np.column_stack([np.ones(len(controls)), controls])
    solver = np.linalg.pinv(design)
    variance = ((errors - design @ solver @ errors) ** 2).sum(0) / (len(design) - design.shape[1])
    return solver[0] @ errors, np.sqrt(variance * (solver[0] @ solver[0]))


def measure_bias(pool, star_count, draw_count, member_count):
    errors = []
    controls = []
    for draw in range(draw_count):
        rows = slice(draw * star_count, (draw + 1) * star_count)
        tracer_inputs = pool.prepare_tracer(rows)
        member_results = [
            pool.train_member(tracer_inputs, rows, member_count * draw + member)
            for member in range(member_count)
        ]
        errors.append(np.mean([error for error, _ in member_results], axis=0))
        controls.append(np.mean([control for _, control in member_results], axis=0))
    errors = np.array(errors)
    means, sigmas = estimate_bias(errors.mean(2), controls)
    by_height = estimate_bias(errors[:, 0].reshape(draw_count, -1, len(pool.heights)).mean(1), controls)[0]
    return {"means": means.tolist(), "sigmas": sigmas.tolist(), "by height": by_height.tolist()}


def measure_survey_biases(name: str, plans: list[tuple[int, int]], member_count: int, seed: int) -> list[Row]:
    """Return one row for each plan, which is a star count and a draw count."""
    torch.set_num_threads(1)
    pool = StarPool(SURVEYS[name], max(star_count * draw_count for star_count, draw_count in plans), seed)
    with threadpool_limits(1):
        return [measure_bias(pool, star_count, draw_count, member_count) for star_count, draw_count in plans]


def measure_biases(
    names: list[str], plans: list[tuple[int, int]], member_count: int, seed: int
) -> list[list[Row]]:
    return run_in_new_processes(measure_survey_biases, [(name, plans, member_count, seed) for name in names])


def render_bias_table(labels: list[str], plans: list[tuple[int, int]], results: list[list[Row]]) -> str:
    lines = []
    for label, rows in zip(labels, results, strict=True):
        for (star_count, draw_count), row in zip(plans, rows, strict=True):
            bias_cells = [
                f"{mean:+.1f} ± {sigma:.1f}" for mean, sigma in zip(row["means"], row["sigmas"], strict=True)
            ]
            by_height = " ".join(f"{value:+.1f}" for value in row["by height"])
            lines.append(
                [
                    label,
                    format_power_of_ten(star_count),
                    draw_count,
                    *(cell.replace("-", "−") for cell in [*bias_cells, by_height]),
                ]
            )
    return render_table(
        ["Survey", "Stars", "Draws", "Bias of a_z", "From ν", "From the flow", "By rising height"], lines
    )


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    plans = QUICK_PLAN if context.is_quick else list(zip(SIZES, DRAW_COUNTS, strict=True))
    names = list(context.select_cases(list(DOCUMENTED_SURVEYS)))
    results = context.cache.get_or_compute(measure_biases, names, plans, 1, SEED)
    text = join_paragraphs(
        f"{context.format_provenance()} Each draw has one member, "
        "and control variates take out most of its noise. "
        "These are the draws on which the density's prior was tuned.",
        render_bias_table([DOCUMENTED_SURVEYS[name] for name in names], plans, results),
    )
    return {"small_samples": text}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", nargs="+", choices=SURVEYS, default=list(SURVEYS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--draws", nargs="+", type=int, default=DRAW_COUNTS, help="for each size")
    parser.add_argument("--members", type=int, default=1, help="for each draw")
    parser.add_argument("--seed", type=int, default=SEED)
    options = parser.parse_args()
    plans = list(zip(options.sizes, options.draws, strict=True))
    print(
        render_bias_table(
            options.surveys, plans, measure_biases(options.surveys, plans, options.members, options.seed)
        )
    )
