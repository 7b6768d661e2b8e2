"""The correction from stars to potential, in a perturbed galaxy that is not in the simulation suite."""

import numpy as np
import pytest
from galaxy import Galaxy
from perturbations import G, Satellite
from response import sample_points

from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import build_density_plan
from galaccel.equilibrium.bias_prediction import KinematicFeatures, load_simulation_suite
from galaccel.equilibrium.correction import MapBias, fit_corrected_masses
from galaccel.estimators.field import Tracer
from galaccel.potential.basis import BasisResponse
from galaccel.potential.distortions import make_mode_vector
from galaccel.potential.fit import MeasuredField
from galaccel.selection.sample import Sample
from galaccel.storage import codec
from galaccel.uncertainty.variations import SystematicVariations, fit_variations

FRAME = Frame()
GALAXY = Galaxy.draw(np.random.default_rng(3000))
SUN = np.array([FRAME.R0]), np.zeros(1)


@pytest.fixture(scope="module")
def perturbed():
    """The steady potential and the variations of 100,000 stars, 0.45 Gyr after a satellite's passage."""
    rng = np.random.default_rng(0)
    satellite = Satellite(G * 2e10, 3, -0.45, -15, 3, 0, 0, 60, 300)
    points, density = sample_points(2**20, rng)
    rows = np.flatnonzero(FRAME.compute_distance(points.R, points.phi, points.z) < 2.1)
    points, density = points.take(rows := rows[: len(rows) // 512 * 512]), density[rows]
    weights = GALAXY.evaluate_df(GALAXY.integrate_backward(points, [satellite])).mean(0) / density
    stars = points.take(rng.choice(len(points), 100_000, p=weights / weights.sum()))
    sample = Sample.from_stars(stars, FRAME, Volume(6.1, 10.1, -2, 2, max_distance=2))
    return fit_variations(
        [Tracer(sample, build_density_plan(sample))], None, distances_are_exact=True, is_streaming=True
    )


def fit_correction(variations, **error_bias):
    features = KinematicFeatures(variations.velocity_moments, load_simulation_suite())
    return fit_corrected_masses(
        variations.ring_equations,
        variations.velocity_moments,
        features,
        make_mode_vector(**error_bias),
        member_count=8,
    )


def test_correction_halves_the_bias_and_its_error_covers_the_rest(perturbed):
    steady, variations = perturbed
    fit = fit_correction(variations)
    true = GALAXY.compute_acceleration(*SUN)[0]
    response = BasisResponse(fit.basis, *SUN).a_R[0] / true
    before, after = steady.a_R(*SUN).mean() / true - 1, response @ fit.best - 1
    assert abs(before) > 0.04 and abs(after) < 0.5 * abs(before)
    noise, error = np.std(fit.members @ response), np.std(fit.errors @ response)
    assert abs(after) < 2 * error and 0 < noise < error < abs(before)


def test_correction_subtracts_measurement_error_bias(perturbed):
    baseline, debiased = (
        fit_correction(perturbed[1]),
        fit_correction(perturbed[1], radial=0.02, vertical=0.02),
    )
    response = BasisResponse(baseline.basis, *SUN).a_R[0]
    assert response @ debiased.best / (response @ baseline.best) == pytest.approx(0.98, abs=0.003)


def test_ring_equations_round_trip_through_storage(perturbed, tmp_path):
    codec.save(tmp_path / "variations.npz", perturbed[1])
    assert fit_correction(
        codec.load(tmp_path / "variations.npz", SystematicVariations)
    ).best == pytest.approx(fit_correction(perturbed[1]).best)


def test_map_bias_fits_only_the_smooth_component():
    R, z = (x.ravel() for x in np.meshgrid(np.linspace(6, 10, 21), np.linspace(-1.5, 1.5, 61)))
    true = GALAXY.compute_acceleration(R, z).T
    smooth = 1 + 0.08 * (np.sin(1.5 * R) * np.exp(-(z**2)))[:, None]
    fine = 1 + 0.02 * (np.sin(12 * R) + np.sin(8 * z))[:, None]
    measured = MeasuredField(R, z, (true * smooth * fine)[None], np.exp(-np.abs(z)))
    bias = MapBias(measured, true[None], midplane=0.0)
    assert np.std((bias.compute_factors(R, z)[0] - smooth)[np.abs(z) > 0.1]) < 0.006
    assert bias.compute_factors(np.array([0.0, 50.0]), np.array([20.0, 0.0])) == pytest.approx(1, abs=0.12)
