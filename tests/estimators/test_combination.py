"""The tracers' weights, on fields whose noise is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import StarCountMap
from galaccel.estimators.combination import TracerCombination, find_outlying_members
from galaccel.estimators.field import AccelerationField, EstimatorInput
from galaccel.estimators.grid import EvaluationGrid, build_default_grid

FRAME, MEMBER_COUNT = Frame(), 200


class NoisyEstimator:
    """a = (−6000, −2000 z) × strength, plus Gaussian noise. `data.distributions` is (noise, strength)."""

    def estimate_field(self, data, R, z, phi):
        noise, strength = data.distributions
        a = strength * np.c_[np.full(len(R), -6000.0), -2000 * z]
        members = a + np.random.default_rng(noise).normal(0, noise, (MEMBER_COUNT, *a.shape))
        return AccelerationField.from_members(R, z, phi, members)


def make_tracer(stars_per_area, max_distance=1.0):
    volume = Volume(
        FRAME.R_sun - max_distance,
        FRAME.R_sun + max_distance,
        -max_distance,
        max_distance,
        max_distance=max_distance,
    )
    counts = StarCountMap(np.array([7.0, 9.3]), np.array([-1.0, 1.0]), np.full((2, 2), stars_per_area))
    return SimpleNamespace(volume=volume, star_counts=counts)


def build_combination(tracers, parameters):
    grid = build_default_grid(tracers[0].star_counts, tracers[0].volume, FRAME)
    return TracerCombination(FRAME, tracers, grid, NoisyEstimator(), list(map(EstimatorInput, parameters)))


@pytest.mark.parametrize("stars_per_area", [1e5, 3e5])
def test_weights_follow_precision_and_not_star_count(stars_per_area):
    combination = build_combination([make_tracer(1e5), make_tracer(stars_per_area)], [(30, 1.0), (60, 1.0)])
    assert [comparison.weight[1] for comparison in combination.compare_tracers()] == pytest.approx(
        [0.8, 0.2], abs=0.02
    )
    noise = combination.combine(combination.on_grid).members.std(0)
    assert np.median(noise) == pytest.approx((30**-2 + 60**-2) ** -0.5, rel=0.03)


def test_weight_is_zero_outside_volume_and_offset_is_measured():
    combination = build_combination(
        [make_tracer(1e5), make_tracer(1e5, max_distance=0.5)], [(30, 1.0), (31, 1.1)]
    )
    R, z = np.full(2, FRAME.R0), np.array([0.1, 0.7])
    near, far = combination.combine(combination.solve_tracers(R, z, 0 * R)).centre[:, 0] / -6000
    assert 1.04 < near < 1.06 and far == pytest.approx(1, abs=0.002)
    assert combination.compare_tracers()[1].offset == pytest.approx([0.095, 0.095], abs=0.01)


def test_only_offset_and_nan_members_are_outliers():
    members = np.random.default_rng(1).normal(size=(12, 24, 2))
    assert not find_outlying_members(members)
    members[3, :, 1] += 15
    members[7, 5, 0] = np.nan
    assert list(find_outlying_members(members)) == [3, 7]


def test_probe_points_exclude_radial_edges():
    R, z = np.linspace(7, 9, 21), np.linspace(-1, 1, 11)
    probe = EvaluationGrid(
        R, z, np.ones((21, 11), bool), np.exp(-R[:, None] / 3 - np.abs(z))
    ).select_probe_points()
    assert [probe.R.min(), probe.R.max()] == pytest.approx([7.2, 8.8])
