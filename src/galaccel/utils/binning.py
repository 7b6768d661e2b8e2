"""Bins along one axis, and sums over the cells of a grid of such axes.

A bin is closed on the right: bin i holds the values with edges[i] < value ≤ edges[i + 1].
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def compute_bin_centres(edges: NDArray) -> NDArray:
    """Return the midpoint of each bin."""
    return (edges[1:] + edges[:-1]) / 2


def compute_quantile_edges(values: NDArray, bin_count: int) -> NDArray:
    """Return the `bin_count` + 1 edges of bins that hold equal numbers of `values`."""
    return np.quantile(values, np.arange(bin_count + 1) / bin_count)


def find_cells(coordinates: Sequence[NDArray], edges: Sequence[NDArray]) -> NDArray:
    """Return the row-major index of each point's cell. Points outside the grid go to its outermost cells.

    Parameters
    ----------
    coordinates : one array of shape (point,) for each axis
    edges : the increasing bin edges of each axis, including the two outer ones
    """
    cells = np.zeros(len(coordinates[0]), np.intp)
    for values, axis_edges in zip(coordinates, edges, strict=True):
        cells *= len(axis_edges) - 1
        cells += np.searchsorted(axis_edges[1:-1], values)
    return cells


def sum_by_cell(cells: NDArray, quantities: Sequence[NDArray] | NDArray, *shape: int) -> NDArray:
    """Sum each quantity over the points of each cell, and return an array of shape (quantity, *shape).

    Parameters
    ----------
    cells : (point,) row-major cell indices
    quantities : (quantity, point)
    shape : the bin count of each axis. By default there is one axis, which ends at the largest index.
    """
    sums = np.stack([np.bincount(cells, values, math.prod(shape)) for values in quantities])
    return sums.reshape(len(sums), *shape) if shape else sums


def average_by_cell(
    cells: NDArray,
    quantities: Sequence[NDArray] | NDArray,
    weights: NDArray | None = None,
    cell_count: int = 0,
) -> NDArray:
    """Average each quantity over the points of each cell, and return (quantity, cell), with 0 in empty cells.

    Parameters
    ----------
    cells : (point,) cell indices
    quantities : (quantity, point)
    weights : (point,), equal by default
    cell_count : the minimum length of the cell axis
    """
    terms = (values if weights is None else weights * values for values in quantities)
    sums = np.stack([np.bincount(cells, term, cell_count) for term in terms])
    return sums / np.maximum(np.bincount(cells, weights, cell_count), 1e-300)


def compute_histograms(
    coordinates: Sequence[NDArray], edges: Sequence[NDArray], quantities: Sequence[NDArray] | NDArray
) -> NDArray:
    """Sum each of `quantities` (quantity, point) over a grid, and return (quantity, *bin counts).

    `coordinates` and `edges` are as in `find_cells`, but points outside the grid are dropped.
    """
    padded_edges = [np.r_[-np.inf, axis_edges, np.inf] for axis_edges in edges]
    shape = [len(axis_edges) - 1 for axis_edges in padded_edges]
    sums = sum_by_cell(find_cells(coordinates, padded_edges), quantities, *shape)
    return sums[:, *[slice(1, -1)] * len(edges)]


def sum_blocks(values: NDArray, block_shape: tuple[int, int]) -> NDArray:
    """Coarsen the last two axes of `values` by summing blocks of `block_shape` cells."""
    *leading, row_count, column_count = values.shape
    rows, columns = block_shape
    return values.reshape(*leading, row_count // rows, rows, column_count // columns, columns).sum((-3, -1))
