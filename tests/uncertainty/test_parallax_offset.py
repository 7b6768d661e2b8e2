"""The offset of the parallaxes, from Gaussian velocities in a sphere."""

from dataclasses import replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.sky import draw_measurement_errors, to_galactocentric, to_sky
from galaccel.coordinates.volume import Volume, convert_offset_to_cylindrical
from galaccel.selection.sample import Sample
from galaccel.uncertainty.parallax_offset import ParallaxOffset, measure_parallax_offset

FRAME, N = Frame(), 150_000


@pytest.fixture(scope="module")
def stars():
    rng = np.random.default_rng(0)
    R, phi, z = convert_offset_to_cylindrical(rng.normal(0, 1.2, (3, N)), FRAME)
    return Stars(R, phi, z, *rng.normal([[0], [220], [0]], [[35], [25], [20]], (3, N)))


def measure_offset(sky):
    sample = Sample.from_stars(to_galactocentric(sky, FRAME), FRAME, Volume(1, 16, -8, 8))
    return measure_parallax_offset([replace(sample, sky=sky)])


@pytest.mark.parametrize("offset", [-0.03, 0.0, 0.02])
def test_offset_is_recovered_with_its_sign(stars, offset):
    sky = to_sky(stars, FRAME)
    result = measure_offset(replace(sky, parallax=sky.parallax - offset))
    assert result.value == pytest.approx(offset, abs=0.008) and result.error < 0.008


def test_radial_velocity_errors_do_not_bias_offset(stars):
    sky = replace(to_sky(stars, FRAME), radial_velocity_error=np.full(N, 8.0))
    noisy = draw_measurement_errors(sky, np.random.default_rng(1))
    assert abs(measure_offset(replace(noisy, radial_velocity_error=sky.radial_velocity_error)).value) < 0.01
    assert measure_offset(replace(noisy, radial_velocity_error=None)).value < -0.02


def test_breathing_wave_inflates_error(stars):
    breathing = replace(stars, v_z=stars.v_z + 0.1 * np.tanh(stars.z) * (stars.v_phi - 220))
    assert measure_offset(to_sky(breathing, FRAME)).error > 3 * measure_offset(to_sky(stars, FRAME)).error


def test_posterior_rms_interpolates_between_prior_and_measurement():
    assert ParallaxOffset(0.05, 1.0).compute_posterior_rms(0.01) == pytest.approx(0.01, rel=1e-3)
    assert ParallaxOffset(0.004, 1e-5).compute_posterior_rms(0.01) == pytest.approx(0.004, rel=1e-3)
