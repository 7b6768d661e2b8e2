import numpy as np
import pytest

from galaccel.selection.completeness_weights import RingCompleteness


def compute_median_completeness(completeness, star_counts):
    """Return the median S̄ of a tracer whose types have the same `completeness` on every ring."""
    R, z = np.linspace(7, 9, 5), np.linspace(-1, 1, 9)
    table = np.repeat(np.array(completeness)[:, None], len(R) * len(z), axis=1)
    rings = RingCompleteness(R, z, np.ones(table.shape[1]), table, table, 0)
    type_index = np.repeat(range(len(star_counts)), star_counts)
    heights = np.random.default_rng(0).laplace(0, 0.3, len(type_index))
    return np.median(rings.compute_mean_completeness(rings.estimate_abundances(type_index, heights))[0])


def test_rare_outliers_with_low_completeness_do_not_disable_tracer():
    assert compute_median_completeness([0.8, *[0.001] * 10], [100_000, *[1] * 10]) == pytest.approx(
        0.8, rel=0.05
    )


def test_common_type_with_low_completeness_disables_tracer():
    assert compute_median_completeness([0.8, 0.001], [100_000, 50]) == 0
