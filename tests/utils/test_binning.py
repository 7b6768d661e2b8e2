import numpy as np
from scipy.stats import binned_statistic

from galaccel.utils import binning


def test_histograms_match_numpy_and_drop_points_outside_the_grid():
    x, y, weights = np.random.default_rng(0).normal(size=(3, 1000))
    edges = [np.array([-1, 0, 0.3, 2]), np.array([-np.inf, 0, np.inf])]
    expected = [np.histogram2d(x, y, edges, weights=values)[0] for values in (weights, weights**2)]
    np.testing.assert_allclose(binning.compute_histograms([x, y], edges, [weights, weights**2]), expected)


def test_find_cells_clamps_outliers_and_closes_bins_on_the_right():
    x, y = np.array([-5, 1, 1.5, 9]), np.array([0.5, 2.5, 1.5, 9])
    assert binning.find_cells([x, y], [np.arange(3), np.arange(4)]).tolist() == [0, 2, 4, 5]


def test_quantile_edges_give_equally_populated_bins():
    x = np.random.default_rng(0).exponential(size=1000)
    cells = binning.find_cells([x], [binning.compute_quantile_edges(x, 4)])
    assert binning.sum_by_cell(cells, [np.ones(len(x))]).tolist() == [[250] * 4]


def test_average_by_cell_applies_weights_and_gives_zero_in_empty_cells():
    cells, values = np.array([0, 0, 2]), np.array([[1.0, 4.0, 5.0]])
    assert binning.average_by_cell(cells, values, np.array([2, 1, 3]), 4).tolist() == [[2, 0, 5, 0]]
    expected = binned_statistic(cells, values, bins=[-1, 1, 3]).statistic
    np.testing.assert_allclose(binning.average_by_cell(cells // 2, values), expected)


def test_sum_blocks_coarsens_the_last_two_axes():
    values = np.arange(24).reshape(2, 2, 6)
    assert binning.sum_blocks(values, (2, 3)).tolist() == [[[24, 42]], [[96, 114]]]
