import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import CartesianDifferential, Galactocentric, SkyCoord

from galaccel.coordinates.phase_space import Frame
from galaccel.utils.galpy_import import import_galpy


@pytest.fixture(scope="module")
def galpy():
    return import_galpy("potential")


@pytest.mark.parametrize("units", [{}, {"ro": 8500 * u.pc, "vo": 250.0}])
def test_export_reproduces_forces_and_density(galpy, potential, units):
    exported, R, z = potential.to_galpy(**units), np.array([7.5, 8.0, 8.6]), np.array([-0.7, 0.05, 1.2])
    for call, method, unit in [
        (galpy.evaluateRforces, potential.a_R, u.km**2 / u.s**2 / u.kpc),
        (galpy.evaluatezforces, potential.a_z, u.km**2 / u.s**2 / u.kpc),
        (galpy.evaluateDensities, potential.density, u.solMass / u.pc**3),
    ]:
        actual = call(exported, R * u.kpc, z * u.kpc, quantity=True).to_value(unit)
        np.testing.assert_allclose(actual, method(R, z).mean(0), rtol=1e-5)


def test_default_units_are_solar(galpy, galaxy, potential):
    exported = potential.to_galpy()
    assert galpy.vcirc(exported, 8 * u.kpc) == pytest.approx(galaxy.compute_v_circ(8.0), rel=0.005)
    assert galpy.vcirc(exported, 1.0, use_physical=False) == pytest.approx(1, rel=1e-4)


def test_second_derivatives_satisfy_poisson_equation(potential):
    exported = potential.to_galpy(member=3)
    assert exported.dens(1.02, 0.03, forcepoisson=True) == pytest.approx(exported.dens(1.02, 0.03), rel=1e-6)
    assert exported.dens(1.02, 0.03) == pytest.approx(potential.density(8.16, 0.24)[3], rel=1e-5)


@pytest.mark.filterwarnings("ignore:This potential was measured")
@pytest.mark.parametrize("v_T", [1.0, 0.6])
def test_orbits_conserve_energy(potential, v_T):
    exported, times = potential.to_galpy(), np.linspace(0, 8, 30)
    orbit = import_galpy("orbit").Orbit([1.0, 0.05, v_T, 0.0, 0.1, 0.0])
    orbit.integrate(times, exported, method="odeint")
    assert np.ptp(orbit.E(times, use_physical=False)) < 1e-5
    assert orbit.R(times, use_physical=False).min() < 1.05 * v_T


@pytest.mark.filterwarnings("ignore:This potential was measured")
@pytest.mark.parametrize("units", [{}, {"ro": 8.5, "vo": 250.0}])
def test_orbit_from_sky_matches_astropy_in_run_frame(potential, units):
    frame, speed, motion = Frame(8.0, 0.03, (9.0, 251.0, 8.5)), u.km / u.s, u.mas / u.yr
    exported = replace(potential, frame=frame).to_galpy(**units)
    rows = np.array([[120, 30, 0.4, -5, -8, 20], [290, -55, 1.1, 12, 3, -45]])
    ra, dec, distance, pmra, pmdec, rv = rows.T
    velocities = {"pm_ra_cosdec": pmra * motion, "pm_dec": pmdec * motion, "radial_velocity": rv * speed}
    stars = SkyCoord(ra * u.deg, dec * u.deg, distance * u.kpc, **velocities)
    sun = {"z_sun": frame.z0 * u.kpc, "galcen_v_sun": CartesianDifferential(frame.v_sun * speed)}
    true = stars.transform_to(Galactocentric(galcen_distance=frame.R0 * u.kpc, **sun))
    for start, index in ((rows, ...), (stars, ...), (stars.galactic, ...), (list(rows[1]), 1)):
        orbit = exported.orbit(start)
        for name, sign in (("x", -1), ("y", 1), ("z", 1)):  # galpy's x points from the centre to the Sun
            position, velocity = (getattr(orbit, key)(quantity=False) for key in (name, f"v{name}"))
            np.testing.assert_allclose(sign * position, getattr(true, name).to_value(u.kpc)[index], atol=1e-5)
            np.testing.assert_allclose(sign * velocity, getattr(true, f"v_{name}").value[index], atol=1e-3)
    orbit.integrate(np.array([0, 0.01]), exported, method="odeint")
    if not units:
        assert (orbit.ra(), orbit.vlos()) == pytest.approx((290, -45), abs=0.01)


def test_extrapolation_warns_once(potential):
    exported = potential.to_galpy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exported.Rforce(1.0, 0.1)
        assert not caught
        assert exported.Rforce(3.0, 0.0) < 0 < exported.dens(0.2, 0.5)
    assert ["extrapolation" in str(warning.message) for warning in caught] == [True]


@pytest.mark.filterwarnings("error:Actions in this")
def test_staeckel_actions_warn(galpy, potential):
    galpy.vcirc(potential.to_galpy(), 1.0)
    with pytest.warns(UserWarning, match=r"ro × vo too large\. Use potential\(\)\.extended"):
        import_galpy("actionAngle").actionAngleStaeckel(pot=potential.to_galpy(), delta=0.4)
