import numpy as np
import pytest

from galaccel.utils import statistics


def test_robust_estimates_ignore_outliers():
    values = np.random.default_rng(0).normal(0, [[2], [5]], (2, 100_000))
    values[:, :100] = 1e9
    np.testing.assert_allclose(statistics.compute_robust_rms(values), [[2], [5]], rtol=0.02)
    assert statistics.compute_robust_std(np.r_[values[0] + 7, np.nan]) == pytest.approx(2, rel=0.02)


def test_empty_input_gives_nan():
    assert np.isnan([statistics.compute_rms(np.empty(0)), statistics.compute_robust_std(np.empty(0))]).all()


def test_weights_count_as_repeated_values():
    values, weights = np.array([1.0, 2.0, 6.0]), np.array([1, 1, 3])
    assert statistics.compute_rms(values, weights) == statistics.compute_rms(values.repeat(weights))
    assert statistics.compute_weighted_quantile(values, 0.5, weights) == 6


@pytest.mark.parametrize(("row_count", "expected_count"), [(0, 0), (9, 9), (10, 5), (99, 10)])
def test_subsample_respects_max_count(row_count, expected_count):
    assert len(statistics.subsample_rows(np.arange(row_count), 10)) == expected_count


@pytest.mark.parametrize("member_count", [3, 8, 20])
def test_interval_covers_68_per_cent_for_any_member_count(member_count):
    rng = np.random.default_rng(0)
    sampling_error = rng.normal(size=40_000)
    estimate = statistics.compute_interval(sampling_error + rng.normal(size=(member_count, 40_000)))
    assert np.mean((estimate.lo < 0) & (estimate.hi > 0)) == pytest.approx(0.683, abs=0.01)


def test_one_member_has_no_interval():
    estimate = statistics.compute_interval(np.array([[1.0, 2.0]]))
    assert estimate.value.tolist() == [1, 2] and np.isnan(estimate.sigma).all()
