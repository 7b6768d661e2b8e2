import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u

import galaccel
from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.units import ACCELERATION, DENSITY
from galaccel.errors import UserError
from galaccel.potential.extended import STANDARD_MILKY_WAY, _solve_constrained
from galaccel.potential.fit import fit_potential
from galaccel.utils.galpy_import import import_galpy

pytestmark = pytest.mark.filterwarnings("error:The extended potential")
MIDPLANE = 0.02


@pytest.fixture(scope="module")
def measured(galaxy):
    """The fit to a galaxy 13% faster than the standard one, with a raised mid-plane and its true errors."""
    field = galaxy.measure(midplane=MIDPLANE)
    errors = field.members.std(0, ddof=1)
    return replace(fit_potential(field, 8.0), total_errors=errors, frame=Frame(8.0, 0.03))


@pytest.fixture(scope="module")
def galpy_potential(measured):
    return measured.extended().to_galpy()


@pytest.fixture(scope="module")
def gala_potential(measured):
    return measured.extended().to_gala()


def compute_forces(potential, R, z):
    forces = (force(R * u.kpc, z * u.kpc, quantity=True) for force in (potential.Rforce, potential.zforce))
    return np.stack([force.to_value(ACCELERATION) for force in forces], axis=-1)


def test_matches_measured_field_inside_survey(measured, galpy_potential):
    R, z = measured.fitted_R, measured.fitted_z
    field = np.stack([measured.a_R(R, z), measured.a_z(R, z)], axis=-1).mean(0)
    assert (
        np.abs(
            (compute_forces(galpy_potential, R, z - measured.midplane) - field) / measured.total_errors
        ).max()
        < 0.5
    )
    assert (
        np.abs(
            (STANDARD_MILKY_WAY.compute_accelerations(R, z - measured.midplane) - field)
            / measured.total_errors
        ).max()
        > 10
    )


def test_each_member_is_extended_separately(measured):
    speeds = measured.v_circ(8.0)
    slow, fast = (
        measured.extended().to_galpy(member, ro=8, vo=220).vcirc(1.0, use_physical=False) * 220
        for member in (speeds.argmin(), speeds.argmax())
    )
    assert fast - slow == pytest.approx(np.ptp(speeds), rel=0.2)


@pytest.mark.filterwarnings(r"ignore:\[")
def test_each_draw_is_extended_separately(tiny_run):
    draws = galaccel.load_ensemble(tiny_run).potential(draws=200)
    speeds, extended = draws.v_circ(8.0), draws.extended()
    # With so few stars, many Gaussian draws have a negative density, which the extension cannot fit.
    is_physical = draws.density(draws.fitted_R, draws.fitted_z).min(1) > 0
    fastest = np.argmax(speeds * is_physical)
    speed = extended.to_gala(fastest).circular_velocity([8.0, 0, 0])[0].value
    assert speed == pytest.approx(speeds[fastest], abs=0.5 * (speeds[fastest] - speeds.mean()))


def test_matches_gala_milky_way_far_away(gala_potential):
    from gala.potential import MilkyWayPotential

    standard, R, z = (
        MilkyWayPotential(version="v2"),
        np.array([0.5, 8, 60, 100, 5]),
        np.array([0, 1, 0, 0, 70]),
    )
    expected = standard.acceleration([R, 0 * R, z]).to_value(ACCELERATION)[::2].T
    np.testing.assert_allclose(STANDARD_MILKY_WAY.compute_accelerations(R, z), expected, rtol=1e-5)
    np.testing.assert_allclose(
        STANDARD_MILKY_WAY.compute_density(R, z), standard.density([R, 0 * R, z]).value, rtol=1e-4
    )
    actual = gala_potential.acceleration([R, 0 * R, z]).to_value(ACCELERATION)[::2].T
    assert (np.linalg.norm(actual - expected, axis=1) / np.linalg.norm(expected, axis=1))[2:].max() < 0.1


def test_density_is_positive_and_circular_orbits_are_stable(galpy_potential):
    R, z = np.meshgrid(np.geomspace(0.03, 300, 150), np.r_[0, np.geomspace(0.005, 300, 100)])
    assert galpy_potential.dens(R * u.kpc, z * u.kpc, quantity=True).to_value(DENSITY).min() > 0
    assert (
        np.diff(R[0] ** 3 * compute_forces(galpy_potential, R[0], 0 * R[0])[:, 0]) < 0
    ).all()  # L_z² rises outward


def test_galpy_and_gala_integrate_same_orbit_in_c(galpy_potential, gala_potential):
    from gala.dynamics import PhaseSpacePosition
    from gala.potential import Hamiltonian

    times, speed = np.linspace(0, 1000, 101) * u.Myr, u.km / u.s
    start = [8 * u.kpc, 90 * speed, 150 * speed, 0.1 * u.kpc, 60 * speed, 0 * u.rad]
    actual = import_galpy("orbit").Orbit(start, ro=galpy_potential._ro, vo=galpy_potential._vo)
    actual.integrate(times, galpy_potential, method="dop853_c")
    expected = Hamiltonian(gala_potential).integrate_orbit(
        PhaseSpacePosition([8, 0, 0.1] * u.kpc, [90, 150, 60] * speed), Integrator="dopri853", t=times
    )
    assert galpy_potential.hasC and Hamiltonian(gala_potential).c_enabled
    positions = [getattr(actual, axis)(times, quantity=False) for axis in "xyz"]
    np.testing.assert_allclose(positions, expected.xyz.to_value(u.kpc), atol=1e-4)


def test_actions_match_epicycle_approximation(galpy_potential):
    """Near a circular orbit, J_R = v_R² / 2κ and J_z = v_z² / 2ν."""
    units, v = {"ro": galpy_potential._ro, "vo": galpy_potential._vo}, np.array([0.5, 1.0])  # km/s
    compute_actions = import_galpy("actionAngle").actionAngleStaeckel(pot=galpy_potential, delta=0.4, **units)
    circular, speed = galpy_potential.vcirc(1.0, quantity=True), v * u.km / u.s
    J_R, _, J_z = compute_actions(
        [8, 8] * u.kpc, 4 * speed, circular * np.ones(2), [0, 0] * u.kpc, speed, quantity=False
    )
    kappa, nu = (
        frequency(1.0, use_physical=False) * units["vo"] / 8
        for frequency in (galpy_potential.epifreq, galpy_potential.verticalfreq)
    )
    np.testing.assert_allclose([J_R, J_z], [(4 * v) ** 2 / (2 * kappa), v**2 / (2 * nu)], rtol=0.02)


def test_solar_height_is_relative_to_midplane(measured, galpy_potential):
    sun = galpy_potential.orbit([0, 0, 1e-6, 0, 0, 0])
    assert sun.z(quantity=False) == pytest.approx(0.03 - MIDPLANE, abs=0.003)


def test_poor_fit_warns(measured):
    discs = measured.members[0]
    asymmetric = replace(discs, centre=discs.centre + discs.thickness.clip(max=1) / 2)
    with pytest.warns(UserWarning, match="departs from the measured one"):
        replace(measured, members=(asymmetric,)).extended().to_galpy()


def test_missing_gala_raises_user_error(measured, monkeypatch):
    monkeypatch.setitem(sys.modules, "gala", None)
    with pytest.raises(UserError, match="pip install gala"):
        measured.extended().to_gala()


@pytest.mark.parametrize(("floor", "nearest"), [(0, [1, 1]), (4, [2, 2])])
def test_constrained_solution_is_nearest_feasible_point(floor, nearest):
    assert _solve_constrained(3 * np.eye(2), np.full(2, 3), np.ones((1, 2)), floor) == pytest.approx(nearest)
