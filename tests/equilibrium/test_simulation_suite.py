"""The code that builds the simulation suite, against exact results."""

import numpy as np
import pytest
from galaxy import BLOCK_SIZE, POPULATION_MIXTURES, POPULATIONS, Galaxy
from perturbations import DURATION, KINDS, R0, Bar, Satellite, Wave
from rebuild import pack_suite, simulate_galaxy
from response import ResponseEstimator
from scipy.integrate import solve_ivp

from galaccel.coordinates.phase_space import Stars
from galaccel.equilibrium.bias_prediction import (
    NODE_OFFSETS_KPC,
    SUITE_FIELDS,
    SUITE_PATH,
    SimulationSuite,
    load_simulation_suite,
)
from galaccel.storage import codec

GALAXY = Galaxy.draw(np.random.default_rng(0))


def evaluate_term(term, t, x, y, z):
    """Return the potential that the docstring of `term` specifies."""
    R, phi = np.hypot(x, y), np.arctan2(y, x)
    if isinstance(term, Bar):
        growth = np.sin(np.pi / 2 * min(1, 2 * (t + term.age) / term.age)) ** 2
        shape = R**2 * np.cos(2 * (phi - term.angle - term.speed * t)) / (R**2 + z**2 + term.size**2) ** 2.5
        return -term.amplitude * growth * shape
    if isinstance(term, Satellite):
        centre, star = np.array(term[3:6]) + np.array(term[6:]) * (t - term.time), np.array([x, y, z])
        direct = -1 / np.sqrt(((star.T - centre) ** 2).sum(-1) + term.size**2)
        return term.GM * (direct + centre @ star / (centre @ centre + term.size**2) ** 1.5)
    elapsed, zeta = t - term.peak, np.hypot(z, term.softening) - term.softening
    theta = term.arms * (phi - term.speed * t - term.corotation * elapsed / R) + term.winding * np.log(R)
    Z = (term.in_plane + term.bending * z + term.breathing * zeta) * np.exp(-term.decay * zeta)
    envelope = np.exp(-(((R - term.radius) / term.width) ** 2) / 2 - (elapsed / term.duration) ** 2 / 2)
    return Z * np.cos(theta + term.phase) * envelope


@pytest.mark.parametrize("kind", KINDS)
def test_orbits_match_the_documented_potentials(kind, monkeypatch):
    monkeypatch.setattr("galaxy.STEP_COUNT", 3000)
    terms = KINDS[kind](np.random.default_rng(1))
    steps = 1e-5 * np.c_[np.eye(3), -np.eye(3)]

    def integrate_orbit(terms):
        def compute_derivatives(t, w):
            x, y, z = w[:3, None] + steps
            values = GALAXY.compute_potential(np.hypot(x, y), z) + sum(
                evaluate_term(term, t, x, y, z) for term in terms
            )
            return np.r_[w[3:], (values[3:] - values[:3]) / 2e-5]

        x, y, z, *_, v_z = solve_ivp(
            compute_derivatives, (0, -DURATION), [8, 0, 0.2, 20, 220, 15], "DOP853", rtol=1e-7
        ).y[:, -1]
        return np.array([x, y, z, v_z / 70])

    initial = GALAXY.integrate_backward(
        Stars(*np.tile([[8.0], [0], [0.2], [20], [220], [15]], BLOCK_SIZE)), terms
    ).take(0)
    actual = [initial.R * np.cos(initial.phi), initial.R * np.sin(initial.phi), initial.z, initial.v_z / 70]
    expected = integrate_orbit(terms)
    assert np.linalg.norm(actual - expected) < 0.1 * np.linalg.norm(integrate_orbit([]) - expected)


def test_adiabatic_force_is_measured_as_bias():
    """The stars are steady in the new field, so the steady equation is biased by exactly the added force."""
    estimator = ResponseEstimator(GALAXY, 2**16, np.random.default_rng(0))
    offsets = NODE_OFFSETS_KPC[4:9]
    ring = Wave(900, 0, 150, 0, 0.2, 0, 0, 0, 0, 0, radius=R0 - 4, width=4, peak=0, duration=0.2)
    nodes = estimator.measure_fields([ring])[:, :, 4:9, :, 1:3]
    fields = nodes.mean((1, 2, 3))
    R, z = np.meshgrid(
        R0 + offsets, estimator.average_at_nodes(np.abs(estimator.points.z))[:, 6, :, 1:3].mean((0, 1))
    )
    added = [
        (evaluate_term(ring, 0, R - dR, 0, z - dz) - evaluate_term(ring, 0, R + dR, 0, z + dz)) / 2e-4
        for dR, dz in 1e-4 * np.eye(2)
    ]
    radial, vertical = (added / GALAXY.compute_acceleration(R, z)).mean(-1)
    assert abs(radial).min() > 0.015 and abs(vertical).min() > 0.03
    assert fields[SUITE_FIELDS.index("bias_R")] == pytest.approx(radial, abs=0.004)
    assert fields[SUITE_FIELDS.index("bias_z")] == pytest.approx(vertical, abs=0.012)
    assert abs(fields[SUITE_FIELDS.index("radial")]).max() < 0.01
    # The force is the same at all azimuths, so this is the noise of one node.
    assert nodes[SUITE_FIELDS.index("bias_R")].std(2).mean() < 0.01


def test_mixtures_are_fractions_of_column_density():
    estimator = ResponseEstimator(GALAXY, 2**15, np.random.default_rng(0))
    local = estimator.unperturbed_weights * (np.abs(estimator.points.R - R0) < 1)
    sigma_z = np.sqrt(local @ estimator.points.v_z**2 / local.sum(1))
    assert sigma_z == pytest.approx(
        GALAXY.dispersion_factor * np.sqrt(POPULATION_MIXTURES @ POPULATIONS[:, 1] ** 2), rel=0.1
    )


def test_packed_suite_restores_each_disc_and_its_mirror_image(tmp_path, monkeypatch):
    for name in ("EVEN_PATTERN_COUNT", "ODD_PATTERN_COUNT"):
        monkeypatch.setattr(f"rebuild.{name}", 3)
    galaxy = simulate_galaxy(0, disc_count=3, point_count=2**14, directory=tmp_path)
    codec.save(tmp_path / "discs.npz", pack_suite([galaxy]))
    suite = codec.load(tmp_path / "discs.npz", SimulationSuite)
    for name, sign in [("radial", 1), ("bending", -1)]:
        expected = galaxy["fields"][:, SUITE_FIELDS.index(name)].reshape(3, -1)
        actual = suite.sum_field(name, np.eye(expected.shape[1]))
        assert actual[::2] == pytest.approx(expected, abs=0.02 * float(abs(expected).max()))
        assert actual[1::2] == pytest.approx(sign * actual[::2], abs=1e-6)


def test_shipped_suite_is_small_and_has_every_kind_alone_and_mixed():
    suite = load_simulation_suite()
    assert SUITE_PATH.stat().st_size < 3e6 and list(suite.kinds) == list(KINDS)
    is_single_kind = suite.has_kind.sum(1) == 1
    assert (
        suite.has_kind[is_single_kind].sum(0).min() > 50
        and suite.has_kind[~is_single_kind].sum(0).min() > 500
    )
