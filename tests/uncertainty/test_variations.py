"""The moment fit and its systematic variations, on a disc whose accelerations are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars, VelocityMask
from galaccel.coordinates.sky import to_sky
from galaccel.coordinates.volume import SIGHTLINE_COUNT, Volume, compute_sightline_directions
from galaccel.density.plan import build_density_plan
from galaccel.estimators.boltzmann import evaluate_test_functions
from galaccel.estimators.field import Tracer
from galaccel.estimators.moments import VelocityTestFunctions
from galaccel.io.catalogue import read_catalogue
from galaccel.io.settings import SampleSettings, SelectionMode
from galaccel.potential.basis import G
from galaccel.potential.distortions import MODES, build_jacobian, make_mode_vector
from galaccel.potential.mass import compute_vertical_force
from galaccel.selection.dust import DUST_SHELL_COUNT, DustMap
from galaccel.selection.luminosity import REDDENING_RATIO_RELATIVE_ERROR, LuminosityRange
from galaccel.selection.photometry import compute_distance_modulus, convert_modulus_to_distance
from galaccel.selection.sample import Sample, select_sample
from galaccel.storage import codec
from galaccel.uncertainty.variations import (
    ParameterShift,
    SubsampleVariance,
    SystematicVariations,
    fit_variations,
    propagate_variance,
)

FRAME, VOLUME = Frame(), Volume(7.2, 9, -1.5, 1.5, max_distance=0.9)
SPEED, SIGMA, HEIGHT, Z = 230.0, 18.0, 0.4, np.array([0.3])
GROUP = VelocityMask((10, 20), (SPEED + 10, SPEED + 20), (20, 30))
TRUE_K_Z = 2 * SIGMA**2 / HEIGHT * np.tanh(Z / HEIGHT)


def draw_isothermal_disc(n, seed=0):
    """Draw an isothermal layer in Φ = v_c² ln R + 2σ² ln cosh(z/h), uniform in R and steady to σ² / v_c²."""
    rng = np.random.default_rng(seed)
    R, phi = np.sqrt(rng.uniform(7.1**2, 9.1**2, n)), rng.uniform(-0.125, 0.125, n)
    v_R, v_phi, v_z = rng.normal(0, SIGMA, (3, n))
    return Stars(R, phi, rng.logistic(0, HEIGHT / 2, n), v_R, SPEED + v_phi / np.sqrt(2), v_z)


def fit_samples(*samples):
    tracers = [Tracer(sample, build_density_plan(sample)) for sample in samples]
    potential, variations = fit_variations(tracers, None, distances_are_exact=True)
    return SimpleNamespace(potential=potential, variations=variations, **vars(variations))


def compute_relative_error(variations, term):
    """Return the relative error that `term` implies in K_z at 0.3 kpc."""
    gradient = compute_vertical_force(build_jacobian(variations.potential), Z)
    return np.sqrt(propagate_variance(term.covariance, gradient)) / TRUE_K_Z


@pytest.fixture(scope="module")
def stars():
    return draw_isothermal_disc(150_000)


@pytest.fixture(scope="module")
def steady(stars):
    return fit_samples(Sample.from_stars(stars, FRAME, VOLUME))


def test_the_moments_give_the_exact_accelerations(steady):
    assert compute_vertical_force(steady.potential, Z).mean() == pytest.approx(TRUE_K_Z, rel=0.04)
    assert steady.potential.v_circ(FRAME.R0).mean() == pytest.approx(SPEED, rel=0.005)
    assert 0.5 < steady.chi2 / steady.equation_count < 1.6
    assert not steady.error_bias.any()
    assert (
        max(compute_relative_error(steady, variance) for variance in steady.subsample_variances.values())
        < 0.04
    )  # the noise


def test_sharp_truncation_does_not_bias_rotation_curve(stars):
    box = Sample.from_stars(stars, FRAME, Volume(7.1, 9.1, -0.8, 0.8, -0.125, 0.125))
    np.testing.assert_allclose(fit_samples(box).potential.v_circ([7.5, 8.7]).mean(0), SPEED, rtol=0.002)


@pytest.mark.parametrize(("partition", "side"), [("sectors", "phi"), ("north_south", "z")])
def test_halves_that_differ_give_half_their_difference(stars, partition, side):
    hotter = replace(stars, v_z=stars.v_z * np.sqrt(1 + 0.25 * np.sign(getattr(stars, side))))
    variations = fit_samples(Sample.from_stars(hotter, FRAME, VOLUME))
    assert compute_relative_error(variations, variations.subsample_variances[partition]) == pytest.approx(
        0.25, rel=0.25
    )


def test_tracer_variance_is_measured_and_round_trips(stars, tmp_path):
    other = draw_isothermal_disc(150_000, seed=1)
    pair = (Sample.from_stars(item, FRAME, VOLUME) for item in (stars, replace(other, v_z=1.1 * other.v_z)))
    result = fit_samples(*pair)
    codec.save(tmp_path / "variations.npz", result.variations)
    # They differ by 21%. Two subsamples constrain the amplitude poorly, so the error exceeds half of that.
    assert (
        0.105
        < compute_relative_error(
            result,
            codec.load(tmp_path / "variations.npz", SystematicVariations).subsample_variances["tracers"],
        )
        < 0.21
    )


def test_error_bias_equals_fraction_of_variance(stars):
    table = to_sky(stars.take(slice(60_000)), FRAME).get_columns()
    across = 4.0 * table["parallax"] / 4.74047  # mas/yr: the same 4 km/s in every direction
    table |= {"radial_velocity_error": np.full(len(across), 4.0), "pmra_error": across, "pmdec_error": across}
    variations = fit_samples(
        select_sample(read_catalogue(table), SampleSettings(), SelectionMode.COMPLETE, VOLUME)
    )
    change = variations.error_bias @ compute_vertical_force(build_jacobian(variations.potential), Z)
    assert change / TRUE_K_Z == pytest.approx((4 / SIGMA) ** 2, rel=0.2)


def test_velocity_functions_match_those_of_flows(stars):
    u = np.array([[1.0, -2.0, 0.5], [0.0, 1.0, -1.0], [2.0, 0.5, -2.0]])
    v = [[0], [SPEED], [0]] + u * SIGMA * [[1], [2**-0.5], [1]]
    V, _, _ = VelocityTestFunctions.from_stars(stars, 0.0).evaluate(
        Stars(*np.array([[8.0], [0.0], [0.3]]).repeat(3, 1), *v)
    )
    np.testing.assert_allclose(V, evaluate_test_functions(*u), rtol=0.03)


def test_velocity_function_gradients_match_finite_differences(stars):
    hotter_above = replace(
        stars, v_z=stars.v_z * (1 + np.abs(stars.z)), v_phi=stars.v_phi - 20 * np.abs(stars.z)
    )
    weights, subsample = (
        VelocityTestFunctions.from_stars(hotter_above, 0.0, (GROUP,)),
        hotter_above.take(slice(2000)),
    )
    _, dV_dz, dV_dv = weights.evaluate(subsample)
    for name, slope in zip(("z", "v_R", "v_phi", "v_z"), (dV_dz, *dV_dv.swapaxes(0, 1)), strict=True):
        up, down = (
            weights.evaluate(replace(subsample, **{name: getattr(subsample, name) + step}))[0]
            for step in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-5)


def test_the_moments_avoid_excluded_velocities(stars):
    """A cold group that is out of equilibrium: it fills the volume evenly, and rises."""
    rng, group = np.random.default_rng(1), draw_isothermal_disc(16_000, seed=2)
    v_R, v_phi, v_z = rng.normal([[15], [SPEED + 15], [25]], 1.0, (3, len(group)))
    both = Stars.concatenate(
        [stars, Stars(group.R, group.phi, rng.uniform(-0.9, 0.9, len(group)), v_R, v_phi, v_z)]
    )
    sample = Sample.from_stars(both, FRAME, VOLUME)
    unmasked, masked = (fit_samples(item) for item in (sample, replace(sample, velocity_masks=(GROUP,))))
    assert compute_vertical_force(unmasked.potential, Z).mean() != pytest.approx(TRUE_K_Z, rel=0.1)
    assert compute_vertical_force(masked.potential, Z).mean() == pytest.approx(TRUE_K_Z, rel=0.04)


def test_reddening_and_distance_variations_match_theory(stars):
    """A_G = 0.5 |z|, so a reddening error changes ν's slope predictably, and δK_z = −σ² δ(d ln ν / dz)."""
    distance = convert_modulus_to_distance(
        moduli := compute_distance_modulus(np.geomspace(0.04, 0.9, DUST_SHELL_COUNT))
    )
    dust = DustMap(
        moduli,
        0.5 * np.abs(compute_sightline_directions(np.arange(SIGHTLINE_COUNT))[2])[:, None] * distance,
        "the test",
    )
    sample = Sample.from_stars(stars, FRAME, VOLUME)
    tracer = Tracer(
        sample, build_density_plan(sample), LuminosityRange(-np.inf, 0.0, 20.0, 1.5, count_slope=2.0)
    )
    potential, variations = fit_variations([tracer], dust, distances_are_exact=False)
    gradient = compute_vertical_force(build_jacobian(potential), np.array([0.5]))[:, 0]
    expected_change = -(SIGMA**2) * 2.0 * REDDENING_RATIO_RELATIVE_ERROR * 0.5
    assert variations.shifts["reddening_ratio"].change @ gradient == pytest.approx(expected_change, rel=0.25)
    assert abs(variations.shifts["volumes"].change @ gradient) < 0.01 * TRUE_K_Z  # nothing is cut
    # A stretch leaves the Sun's speed, and scales the lag of the stars behind it only across the sightline.
    lag = (SPEED - FRAME.v_sun[1]) * 2 / 3
    assert variations.distance_response @ build_jacobian(potential).v_circ(FRAME.R0) == pytest.approx(
        lag, abs=6
    )


def test_distortions_obey_poissons_equation(steady):
    potential, R0 = steady.potential, FRAME.R0
    changes, speed = build_jacobian(potential), potential.v_circ(R0).mean()
    scaled = make_mode_vector(radial=1, vertical=1)
    assert scaled @ changes.density(R0, 0.2) == pytest.approx(potential.density(R0, 0.2).mean(), rel=1e-3)
    assert scaled @ changes.v_circ(R0) == pytest.approx(speed / 2, rel=1e-3)
    steeper = make_mode_vector(radial_slope=1) @ changes.density(R0, 0.0)
    assert steeper == pytest.approx(speed**2 / R0 / (4e9 * np.pi * G), rel=1e-2)


def test_systematic_error_is_positive_and_smooth_in_disagreement():
    gradient, noise = make_mode_vector(vertical=1), 0.01**2 * np.eye(len(MODES))

    def compute_errors(size):
        change = size * gradient
        terms = (
            SubsampleVariance(np.array([change, -change]), np.array([noise, noise])),
            ParameterShift(change, noise),
        )
        return [np.sqrt(propagate_variance(term.covariance, gradient)) for term in terms]

    result = np.array([compute_errors(size) for size in np.linspace(0, 0.04, 17)])
    assert (result[0] > 0.001).all() and (result[0] < 0.01).all()
    assert (np.diff(result, axis=0) > 0).all() and np.diff(result, axis=0).max() < 0.004
    assert compute_errors(0.1) == pytest.approx([0.07, 0.08], rel=0.35)
