import numpy as np
import pytest

from galaccel.coordinates.phase_space import Stars
from galaccel.mock.gravity import G
from galaccel.mock.settings import COMPONENT_KINDS, GALAXIES, POPULATIONS, MockSettings
from galaccel.mock.truth import Truth
from galaccel.utils.galpy_import import import_galpy


def make_truth(**data):
    return Truth(MockSettings.from_plain(data))


def solve(truth, R, z, phi, velocities, pattern_speed=0.0):
    """Solve the steady Boltzmann equation by least squares, independently of the package's estimators."""
    R, z, phi = (np.reshape(x, (-1, 1)) for x in np.broadcast_arrays(R, z, phi))
    v_R, v_phi, v_z = (np.tile(v, (len(R), 1)) for v in velocities)
    g = truth.distribution.gradients(Stars(R, phi, z, v_R, v_phi, v_z))
    streaming = v_R * g.R + (v_phi / R - pattern_speed) * g.phi + v_z * g.z
    streaming += v_phi**2 / R * g.v_R - v_R * v_phi / R * g.v_phi
    gradients = np.stack([g.v_R, g.v_phi, g.v_z], axis=-1)
    return np.array([np.linalg.lstsq(A, -b)[0] for A, b in zip(gradients, streaming, strict=True)]).T


def test_distribution_matches_galpy_in_mwpotential2014(draw_stars):
    potential = import_galpy("potential").MWPotential2014
    actions = import_galpy("actionAngle").actionAngleStaeckel(pot=potential, delta=0.45, c=True)
    stars = draw_stars(300)
    natural = (stars.R / 8, stars.v_R / 220, stars.v_phi / 220, stars.z / 8, stars.v_z / 220)
    J = actions(*natural)
    f = sum(
        p.weight
        * import_galpy("df").quasiisothermaldf(
            p.h_R / 8, p.sigma_R / 220, p.sigma_z / 220, 1.0, 1.0, pot=potential, aA=actions, cutcounter=True
        )(J)
        for p in POPULATIONS["paper"]
    )
    difference = make_truth().distribution.log_f(stars) - np.log(f)  # up to a constant
    assert np.std(difference) < 1e-3
    assert np.ptp(difference) < 1e-2


def test_paper_galaxy_has_mass_of_mwpotential2014():
    truth = make_truth()
    assert truth.v_circ(8.0) == pytest.approx(220)
    galpy, unit = import_galpy("potential"), import_galpy("util.conversion").surfdens_in_msolpc2(220, 8)
    for height in (0.5, 1.1):
        column = galpy.evaluateSurfaceDensities(galpy.MWPotential2014, 1.0, height / 8) * unit
        assert truth.surface_density([8.0], height) == pytest.approx([column], rel=1e-5)
    assert truth.dark_density(8.0, 0.0) == pytest.approx(0.0075, abs=1e-4)


def list_all_component_kinds():
    values = {"a": 3.0, "b": 0.4, "c": 0.8, "core": 2.0, "q": 0.9, "alpha": 1.0, "rc": 2.0, "pa": 0.4}
    return [
        {"kind": kind, "share": 1 / len(COMPONENT_KINDS)} | {name: values[name] for name in names}
        for kind, names in COMPONENT_KINDS.items()
    ]


@pytest.mark.parametrize("potential", [*GALAXIES, list_all_component_kinds()])
def test_density_satisfies_poisson_equation(potential):
    truth = make_truth(potential=potential, populations="isothermal", R0=8.3, v_c=231)
    R, z, h = np.array([7.2, 8.0, 8.8]), np.array([0.0, -0.2, 1.0]), 1e-4
    get_acceleration = truth.acceleration
    divergence = (
        ((R + h) * get_acceleration(R + h, z).a_R - (R - h) * get_acceleration(R - h, z).a_R) / R
        + (get_acceleration(R, z, h).a_phi - get_acceleration(R, z, -h).a_phi) / R
        + (get_acceleration(R, z + h).a_z - get_acceleration(R, z - h).a_z)
    ) / (2 * h)
    assert -divergence / (4 * np.pi * G * 1e9) == pytest.approx(truth.density(R, z), rel=1e-4)
    assert truth.v_circ(8.3) == pytest.approx(231)


@pytest.mark.parametrize(("potential", "limit_R", "limit_z"), [("paper", 2e-3, 1e-3), ("heavy", 2e-3, 2e-3)])
def test_distribution_recovers_accelerations(potential, limit_R, limit_z):
    truth = make_truth(potential=potential)
    R, z = (x.ravel() for x in np.meshgrid([7.4, 8.0, 8.6], [-0.9, -0.5, 0.2, 0.4, 0.7, 1.0]))
    offsets = np.random.default_rng(0).normal(size=(3, 60)) * [[40], [30], [22]]
    mean = [[0], [0.9 * truth.v_circ(8.0)], [0]]
    a_R, _, a_z = solve(truth, R, z, 0.0, mean + np.hstack([offsets, offsets * [[-1], [1], [-1]]]))
    true = truth.acceleration(R, z)
    assert np.sqrt(np.mean((a_R / true.a_R - 1) ** 2)) < limit_R
    assert np.median(np.abs(a_z / true.a_z - 1)) < limit_z


@pytest.mark.parametrize("pattern_speed", [0.0, 27.5])
def test_barred_distribution_is_exactly_steady(pattern_speed):
    truth = make_truth(potential="barred", pattern_speed=pattern_speed)
    R, z, phi = np.array([7.3, 8.0, 8.6]), np.array([0.3, -0.5, 1.0]), np.array([-0.1, 0.0, 0.1])
    velocities = np.random.default_rng(0).normal([[0], [8 * pattern_speed], [0]], 30, (3, 50))
    true = truth.acceleration(R, z, phi)
    estimate = solve(truth, R, z, phi, velocities, pattern_speed)
    assert estimate == pytest.approx(np.array([true.a_R, true.a_phi, true.a_z]), rel=1e-4)
    assert np.all(np.abs(true.a_phi / true.a_R) > 0.02)


def test_unbound_and_retrograde_points_have_zero_f():
    v_R, v_phi = np.array([[0.0, 0.0, 0.0, 900.0]]), np.array([[220.0, -50.0, 0.0, 220.0]])
    R = np.array([[8.0]])
    gradients = make_truth().distribution.gradients(Stars(R, 0 * R, 0 * R, v_R, v_phi, 0 * v_R))
    assert np.isneginf(gradients.g).tolist() == [[False, True, True, True]]
    assert all(np.isfinite(gradient).all() for name, gradient in vars(gradients).items() if name != "g")
