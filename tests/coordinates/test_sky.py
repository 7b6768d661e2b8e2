import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Galactocentric, SkyCoord, galactocentric_frame_defaults

from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.sky import (
    Sky,
    convert_galactic_to_icrs,
    draw_measurement_errors,
    to_galactocentric,
    to_sky,
)

MAS_YR = u.mas / u.yr


def draw_case(seed, count=300):
    """Any frame, and stars anywhere on the sky from 1 pc to 20 kpc, the poles included."""
    rng = np.random.default_rng(seed)
    frame = Frame(rng.uniform(7, 9), rng.uniform(-0.05, 0.05), tuple(rng.normal([10, 240, 7], 10)))
    dec = np.degrees(np.arcsin(np.r_[-1, 1, rng.uniform(-1, 1, count - 2)]))
    parallax = 10 ** rng.uniform(-1.3, 3, count)
    motion = rng.normal(0, 10 * parallax, (2, count))
    sky = Sky(rng.uniform(0, 360, count), dec, parallax, *motion, rng.normal(0, 80, count))
    return sky, frame if seed else Frame()


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_astropy(seed):
    sky, frame = draw_case(seed)
    custom = {
        "galcen_distance": frame.R0 * u.kpc,
        "z_sun": frame.z0 * u.kpc,
        "galcen_v_sun": frame.v_sun * u.km / u.s,
    }
    with galactocentric_frame_defaults.set("v4.0"):
        target = Galactocentric(**custom) if seed else Galactocentric()
    motion = {"pm_ra_cosdec": sky.pmra * MAS_YR, "pm_dec": sky.pmdec * MAS_YR}
    position = (sky.ra * u.deg, sky.dec * u.deg, u.kpc / sky.parallax)
    expected = SkyCoord(*position, radial_velocity=sky.radial_velocity * u.km / u.s, **motion).transform_to(
        target
    )
    x, y, z = expected.cartesian.xyz.to_value("kpc")
    v_x, v_y, v_z = expected.velocity.d_xyz.to_value("km/s")
    stars, R = to_galactocentric(sky, frame), np.hypot(x, y)
    np.testing.assert_allclose([stars.R, stars.phi, stars.z], [R, np.arctan2(y, -x), z], atol=1e-9)
    velocities = [(x * v_x + y * v_y) / R, (y * v_x - x * v_y) / R, v_z]
    np.testing.assert_allclose([stars.v_R, stars.v_phi, stars.v_z], velocities, atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_round_trip_preserves_distance_and_velocity(seed):
    sky, frame = draw_case(seed)
    stars = to_galactocentric(sky, frame)
    back = to_sky(stars, frame)
    np.testing.assert_allclose(
        frame.compute_distance(stars.R, stars.phi, stars.z), 1 / sky.parallax, rtol=1e-9
    )
    np.testing.assert_allclose(back.radial_velocity, sky.radial_velocity, atol=1e-7)
    again = to_galactocentric(back, frame)
    np.testing.assert_allclose(list(vars(again).values()), list(vars(stars).values()), atol=1e-7)


def test_galactic_coordinates_agree_with_astropy():
    l, b, pml, pmb = np.random.default_rng(1).uniform([0, -90, -9, -9], [360, 90, 9, 9], (200, 4)).T
    expected = SkyCoord(
        l * u.deg, b * u.deg, pm_l_cosb=pml * MAS_YR, pm_b=pmb * MAS_YR, frame="galactic"
    ).icrs
    ra, dec, cos, sin = convert_galactic_to_icrs(l, b)
    np.testing.assert_allclose([ra, dec], [expected.ra.deg, expected.dec.deg], atol=1e-5)
    np.testing.assert_allclose(cos * pml + sin * pmb, expected.pm_ra_cosdec.value, atol=1e-5)


def test_draws_have_the_stated_covariance():
    one, errors = np.ones(100_000), np.array([0.1, 0.2, 0.3, 2.0])
    sky = Sky(one, one, 5 * one, one, one, one, *np.outer([*errors, 0.5, -0.3, 0.4], one))
    drawn = draw_measurement_errors(sky, np.random.default_rng(0))
    offsets = np.array([drawn.parallax - 5, drawn.pmra - 1, drawn.pmdec - 1, drawn.radial_velocity - 1])
    expected = [[1, 0.5, -0.3, 0], [0.5, 1, 0.4, 0], [-0.3, 0.4, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(np.cov(offsets / errors[:, None]), expected, atol=0.015)


def test_impossible_correlations_and_negative_parallaxes_give_finite_stars():
    one = np.ones(1000)
    drawn = draw_measurement_errors(
        Sky(one, one, 0.1 * one, *[one] * 7, one, one, -one), np.random.default_rng(0)
    )
    stars = to_galactocentric(drawn, Frame())
    assert np.isfinite(list(vars(stars).values())).all()
    assert 0.4 < np.mean(Frame().compute_distance(stars.R, stars.phi, stars.z) > 99) < 0.55
