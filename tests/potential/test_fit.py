from dataclasses import replace

import numpy as np
import pytest

from galaccel.potential import fit
from galaccel.potential.basis import BasisResponse, DiscBasis
from galaccel.potential.fit import fit_potential
from galaccel.storage import codec
from galaccel.utils.statistics import compute_interval


@pytest.fixture(scope="module")
def draws(galaxy):
    return [(raw, fit_potential(raw, 8.0)) for raw in map(galaxy.measure, range(1, 15))]


def test_precise_accelerations_recover_density(galaxy):
    fitted, z = fit_potential(galaxy.measure(noise=0.02), 8.0), np.linspace(-1.5, 1.5, 21)
    np.testing.assert_allclose(fitted.density(8.0, z).mean(0), galaxy.compute_density(8.0, z), rtol=0.03)
    assert fitted.v_circ(8.0).mean() == pytest.approx(galaxy.compute_v_circ(8.0), rel=6e-4)
    assert fitted.surface_density(8.0, 1.1).mean() == pytest.approx(
        galaxy.compute_surface_density(8.0, 1.1), rel=3e-3
    )


def test_fit_has_smaller_errors_than_map(galaxy, draws):
    true = galaxy.compute_acceleration(draws[0][0].R, draws[0][0].z)[:, 1]
    raw_errors = [raw.members[..., 1].mean(0) - true for raw, _ in draws]
    fit_errors = [fitted.a_z(raw.R, raw.z).mean(0) - true for raw, fitted in draws]
    assert np.std(fit_errors) < 0.6 * np.std(raw_errors)


def test_intervals_are_calibrated(galaxy, draws):
    true = [
        galaxy.compute_v_circ(8.0),
        galaxy.compute_surface_density(8.0, 1.1),
        galaxy.compute_density(8.0, 0.0),
    ]
    offsets = []
    for _, fitted in draws:
        estimate = compute_interval(
            np.c_[fitted.v_circ(8.0), fitted.surface_density(8.0, 1.1), fitted.density(8.0, 0.0)]
        )
        offsets.append((estimate.value - true) / estimate.sigma)
    assert np.mean(np.abs(offsets) < 2) >= 0.9
    assert np.sqrt(np.mean(np.square(offsets), axis=0)).min() > 0.7


def test_fit_recovers_midplane(galaxy):
    fitted = fit_potential(galaxy.measure(midplane=0.06), 8.0)
    assert fitted.midplane == pytest.approx(0.06, abs=0.003)
    north, south = (fitted.members[0].centre[0] + z for z in (0.5, -0.5))
    assert fitted.a_z(8.0, north)[0] == pytest.approx(-fitted.a_z(8.0, south)[0])


def test_asymmetric_galaxy_requires_asymmetric_fit(galaxy):
    raw, z = galaxy.measure(noise=0.3), np.array([0.4, -0.4])
    extra = DiscBasis(*np.array([[2e10, 0, 3, 0.5, 0.3]]).T)
    response = BasisResponse(extra, raw.R, raw.z)
    asymmetric = replace(raw, members=raw.members + np.c_[response.a_R, response.a_z])
    true = galaxy.compute_density(8.0, z) + BasisResponse(extra, 8.0, z).density[:, 0]
    errors = {
        symmetric: np.abs(fit_potential(asymmetric, 8.0, symmetric).density(8.0, z).mean(0) / true - 1).max()
        for symmetric in (True, False)
    }
    assert errors[False] < 0.04 < errors[True]


def test_excess_residual_inflation_is_capped(galaxy, monkeypatch):
    raw = galaxy.measure()
    ripple = 250 * np.sin(7 * raw.R + 4 * raw.z)[:, None] * [1, 0]
    estimate = compute_interval(fit_potential(replace(raw, members=raw.members + ripple), 8.0).v_circ(8.0))
    monkeypatch.setattr(fit, "MIN_MEMBER_COUNT_FOR_NOISE", np.inf)  # so that noise counts as excess residual
    assert 1.5 < estimate.sigma / compute_interval(fit_potential(raw, 8.0).v_circ(8.0)).sigma < 3
    assert abs(estimate.value - galaxy.compute_v_circ(8.0)) < 2 * estimate.sigma


def test_circular_speed_is_robust_to_corrupted_a_z(galaxy):
    raw = galaxy.measure(max_height=0.25)
    corrupted = raw.members * [1, -0.5] + 900 * np.cos(3 * raw.R)[:, None] * [0, 1]
    fitted = fit_potential(replace(raw, members=corrupted), 8.0)
    assert fitted.v_circ(8.0).mean() == pytest.approx(galaxy.compute_v_circ(8.0), rel=0.005)


@pytest.mark.parametrize("member_count", [1, 2])
def test_fit_accepts_one_or_two_members(galaxy, member_count):
    fitted = fit_potential(galaxy.measure(member_count=member_count), 8.0)
    np.testing.assert_allclose(
        fitted.v_circ(8.0), np.full(member_count, galaxy.compute_v_circ(8.0)), rtol=0.01
    )


def test_saved_file_reproduces_each_member(potential, tmp_path):
    codec.save(tmp_path / "potential.npz", potential)
    with np.load(tmp_path / "potential.npz", allow_pickle=False) as saved:
        basis = DiscBasis(*(saved[key] for key in ("mass", "radius", "depth", "thickness", "centre")))
        rebuilt = np.bincount(saved["member"], BasisResponse(basis, 8.2, 0.3).a_z)
    np.testing.assert_allclose(rebuilt, potential.a_z(8.2, 0.3))
