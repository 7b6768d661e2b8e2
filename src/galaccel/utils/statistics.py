"""Summary statistics and subsampling that several packages share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, stdtrit

SIGMA_PER_MAD = 1.4826  # for a Gaussian


def compute_rms(values: NDArray, weights: ArrayLike | None = None) -> float:
    """Return the root mean square of all `values`, or NaN if there are none. `weights` has the same shape."""
    return math.sqrt(np.average(values**2, weights=weights)) if values.size else math.nan


def compute_robust_rms(offsets: ArrayLike) -> NDArray:
    """Return the 68% quantile of |offsets|, which is the rms of a zero-mean Gaussian and ignores outliers.

    The quantile is taken along the last axis, which is retained with length 1 for broadcasting.
    """
    return np.quantile(np.abs(offsets), 0.68, axis=-1, keepdims=True)


def compute_robust_std(values: NDArray) -> float:
    """Return the standard deviation from the median absolute deviation of the finite `values`, or NaN."""
    finite = values[np.isfinite(values)]
    return SIGMA_PER_MAD * float(np.median(np.abs(finite - np.median(finite)))) if finite.size else math.nan


def compute_weighted_quantile(values: NDArray, quantile: float, weights: NDArray) -> float:
    """Return the smallest of `values` at which the cumulative fraction of `weights` reaches `quantile`."""
    return float(np.quantile(values, quantile, weights=weights, method="inverted_cdf"))


def subsample_rows(rows: NDArray, max_count: int) -> NDArray:
    """Return a view of at most `max_count` evenly spaced entries along the first axis of `rows`."""
    return rows[:: 1 + len(rows) // max_count]


def iter_slices(row_count: int, chunk_size: int) -> Iterator[slice]:
    """Yield the consecutive slices, of at most `chunk_size` rows, that cover `row_count` rows."""
    return (slice(start, start + chunk_size) for start in range(0, row_count, chunk_size))


def compute_symmetric_root(covariance: NDArray) -> NDArray:
    """Return the symmetric square root of `covariance`, for seeded Gaussian draws.

    Other roots depend on the signs of the eigenvectors, which differ between machines.
    """
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(min=0)) @ axes.T


@dataclass(frozen=True)
class Interval:
    """A value with its statistical interval and, in `budget`, the systematic error from each source.

    All are arrays of one shape, or numbers. With a single member, `lo` and `hi` are NaN.
    """

    value: NDArray
    lo: NDArray
    hi: NDArray
    budget: dict[str, NDArray] = field(default_factory=dict)

    @property
    def sigma(self) -> NDArray:
        """The statistical error."""
        return (self.hi - self.lo) / 2

    @property
    def sys(self) -> NDArray:
        """The systematic errors, summed in quadrature."""
        return np.sqrt(sum((error**2 for error in self.budget.values()), np.zeros(np.shape(self.value))))

    @property
    def total(self) -> NDArray:
        """The statistical and systematic errors, summed in quadrature."""
        return np.hypot(self.sigma, self.sys)

    def transform(self, function: Callable[[NDArray], NDArray]) -> Interval:
        """Apply `function` to the value and to each end. The result has no budget."""
        return Interval(function(self.value), function(self.lo), function(self.hi))

    def to_total_interval(self) -> Interval:
        """Return the interval whose half-width is the total error."""
        return Interval(self.value, self.value - self.total, self.value + self.total)


def compute_interval(members: NDArray, centre: NDArray | None = None) -> Interval:
    """Compute the 68% interval of bootstrap `members` (member, ...) about `centre`, by default their mean."""
    value = np.mean(members, axis=0) if centre is None else centre
    scatter = np.std(members, axis=0, ddof=1) if len(members) > 1 else np.nan * value
    half_width = compute_interval_factor(len(members)) * scatter
    return Interval(value, value - half_width, value + half_width)


def compute_interval_factor(member_count: int) -> float:
    """Compute the statistical error in units of the standard deviation of n = `member_count` members.

    Their scatter estimates the sampling error. Their mean retains a further 1/n of that variance, and
    Student's t accounts for the scatter being estimated from n members.
    """
    return float(stdtrit(member_count - 1, ndtr(1.0)) * np.sqrt(1 + 1 / member_count))
