"""The bias of a perturbed disc's field, predicted from its velocity moments by regression on simulated discs.

`make library` rebuilds the file. docs/disequilibrium.md describes its contents.

The features x are the moments' projections on low-order polynomials in position. To second order in the
perturbation's strength s = |x|, a disc's target is t = K x + k s². The second term does not average to zero,
because the stars accumulate where the bias has one sign. With u = (x, s²) for the discs, w the same for the
survey, and N its noise covariance, the ridge estimate is

    t̂ = wᵀ C⁻¹ ⟨u tᵀ⟩,    C = ⟨u uᵀ⟩ + N + ridge.

Each disc's u and t are first rescaled to the survey's strength, and the means ⟨·⟩ give most weight to the
discs that need least rescaling. Biases and their covariances are in the modes of `potential.distortions`.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.velocity_moments import EVEN_MOMENTS, MOMENT_NAMES, BinnedVelocityMoments
from galaccel.potential.distortions import FITTED_MODE_COUNT, MODES, THIN_DISC_HEIGHT_KPC, compute_distortions
from galaccel.storage import codec
from galaccel.utils.statistics import compute_weighted_quantile

SUITE_PATH = Path(__file__).with_name("discs.npz")
# A bias is the fraction by which the steady equation overestimates a component of the axisymmetric field.
# Its asymmetric part is added north of the plane and subtracted south of it.
BIAS_FIELDS = ("bias_R", "bias_z")
ASYMMETRIC_BIAS_FIELDS = ("asymmetric_bias_R", "asymmetric_bias_z")
SUITE_FIELDS = MOMENT_NAMES + BIAS_FIELDS + ASYMMETRIC_BIAS_FIELDS
NODE_OFFSETS_KPC = np.linspace(-3, 3, 13)  # R − R0
NODE_HEIGHTS_KPC = np.array([0.12, 0.35, 0.8, 1.5])  # |z|
NODE_SECTOR_COUNT = 6
MAX_AZIMUTH_RAD = 0.42
NODE_AZIMUTHS_RAD = MAX_AZIMUTH_RAD * ((2 * np.arange(NODE_SECTOR_COUNT) + 1) / NODE_SECTOR_COUNT - 1)
MAX_OFFSET_KPC = NODE_OFFSETS_KPC[-1] + 0.25  # of a cell that counts as covered
MAX_EXTRAPOLATION_STEPS = 0.5  # in units of the spacing between nodes, or between the two mixtures


# simulations/tune.py scans RIDGE and LOG_STRENGTH_BANDWIDTH.
RIDGE = 1.0  # the error from the suite's coarse nodes and smooth populations, relative to each feature's rms
LOG_STRENGTH_BANDWIDTH = 0.45  # of the discs' weights, in ln s
RIDGE_FLOOR = 0.003  # about 0.1 km/s
STRENGTH_ERROR = 0.2  # fractional, in s²
STRENGTH_QUANTILES = (0.15, 0.95)  # of the discs; the weights' centre is clipped to this well-sampled range
FOLD_COUNT = 8
IN_DISTRIBUTION_QUANTILE = 0.99  # of the discs' Mahalanobis distances, at which `ood_score` is 1
OUT_OF_DISTRIBUTION_ERROR_FACTOR = 1.5  # times the rms bias of discs of equal strength

POLYNOMIAL_DEGREES = (3, 1)  # in (R, φ): of the terms that are constant in height, and of those that grow
PATCH_SIZE = np.array([0.5, 0.08, 2 * THIN_DISC_HEIGHT_KPC])  # in R (kpc), φ (rad) and |z| (kpc)
MIN_SINGULAR_VALUE = 1e-4  # below this, a polynomial is degenerate with the others over the cells
MODE_RCOND = 0.003
NEAR_DISTANCE_FRACTION = 0.7  # of the maximum distance: the stars in the variation "reach"
# In a cell with stars on only one side of the plane, these two moments are degenerate.
OTHER_PARITY = {"breathing": "bending", "bending": "breathing"}


@dataclass(frozen=True)
class QuantizedArray:
    """An array of 8-bit `integers`, and a scale factor `unit` that broadcasts against it."""

    integers: Array
    unit: Array

    @cached_property
    def values(self) -> Array:
        return self.integers * self.unit


@dataclass(frozen=True)
class SimulationSuite:
    """Each disc's `SUITE_FIELDS`, as principal components. Nodes run over (mixture, R, φ, |z|).

    Attributes
    ----------
    kinds : (kind,), the names of the perturbations
    has_kind : (disc, kind)
    amplitudes, patterns : (disc, pattern) and (pattern, field, node), whose product gives the fields
    heights : the stars' mean |z| at each of `NODE_HEIGHTS_KPC`
    sigma_R : (mixture, R, |z|) in km/s, for a cold and a hot mixture of populations
    """

    kinds: Array
    has_kind: Array
    amplitudes: QuantizedArray
    patterns: QuantizedArray
    heights: Array
    sigma_R: Array

    def take(self, discs: Array) -> SimulationSuite:
        """Select `discs` by index or by mask."""
        amplitudes = QuantizedArray(self.amplitudes.integers[discs], self.amplitudes.unit[discs])
        return replace(self, has_kind=self.has_kind[discs], amplitudes=amplitudes)

    def sum_field(self, field: str, weights: Array) -> Array:
        """Sum `field` over the nodes with each row of `weights` (row, node), and return (disc, row)."""
        index = SUITE_FIELDS.index(field)
        patterns = self.patterns.integers[:, index] * self.patterns.unit[:, index]
        return self.amplitudes.values @ (patterns @ weights.T)

    def compute_cell_weights(self, cells: BinnedVelocityMoments) -> Array:
        """Return (cell, node) weights that interpolate to each cell's position and its ring's dispersion."""
        radial = _compute_linear_weights(cells.offset, NODE_OFFSETS_KPC)
        vertical = _compute_linear_weights(cells.height, self.heights)
        spline = CubicSpline(NODE_AZIMUTHS_RAD, np.eye(NODE_SECTOR_COUNT))
        azimuthal = spline(cells.phi.clip(-MAX_AZIMUTH_RAD, MAX_AZIMUTH_RAD))
        cold, hot = np.einsum("ca,cb,mab->mc", radial, vertical, self.sigma_R)
        hot_fraction = cells.average_over_rings((cells.sigma_R - cold) / (hot - cold), cells.star_counts)
        mixture = _compute_linear_weights(hot_fraction, np.array([0.0, 1.0]))
        weights = np.einsum("cm,ca,cb,cd->cmabd", mixture, radial, azimuthal, vertical, optimize=True)
        return weights.reshape(len(weights), -1)

    def compute_ring_weights(self, cells: BinnedVelocityMoments) -> Array:
        """Return (tracer ring, node) weights that average a field over the stars of each ring."""
        rings = cells.tracer_ring
        fractions = cells.star_counts / np.bincount(rings, cells.star_counts)[rings]
        averaging = sparse.csr_array((fractions, (rings, np.arange(len(rings)))))
        return averaging @ self.compute_cell_weights(cells)


def find_covered_cells(cells: BinnedVelocityMoments) -> Array:
    """Return the mask of the cells that lie within the simulated region."""
    return (np.abs(cells.offset) <= MAX_OFFSET_KPC) & (np.abs(cells.phi) <= MAX_AZIMUTH_RAD)


@cache
def load_simulation_suite() -> SimulationSuite:
    """Load the suite that the package ships."""
    return codec.load(SUITE_PATH, SimulationSuite)


def find_bracketing_nodes(values: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the indices of the two `nodes` around each value and their linear weights, each (2, value)."""
    lower = np.searchsorted(nodes[1:-1], values)
    fraction = (values - nodes[lower]) / np.diff(nodes)[lower]
    fraction = fraction.clip(-MAX_EXTRAPOLATION_STEPS, 1 + MAX_EXTRAPOLATION_STEPS)
    return np.array([lower, lower + 1]), np.array([1 - fraction, fraction])


def _compute_linear_weights(values: Array, nodes: Array) -> Array:
    """Return the dense (value, node) matrix of linear interpolation."""
    indices, weights = find_bracketing_nodes(values, nodes)
    return (weights[..., None] * np.eye(len(nodes))[indices]).sum(0)


@dataclass(frozen=True)
class BiasRegression:
    """The ridge regression for one survey. Every `targets` argument is (disc, target).

    Attributes
    ----------
    observed : (feature,), w. The last feature is s², in units of the survey's.
    features : (disc, feature), u multiplied by `scales` (disc, 1)
    weights : (disc,), with sum 1
    noise : (feature, feature), N plus the ridge
    """

    observed: Array
    features: Array
    scales: Array
    weights: Array
    noise: Array

    @staticmethod
    def from_features(observed: Array, simulated: Array, noise: Array) -> BiasRegression:
        """Build the regression from the survey's x, its `noise` covariance, and the `simulated` discs' x."""
        # s² is debiased for the noise, and bounded below by its own standard error.
        strength = np.sqrt(max(observed @ observed - np.trace(noise), np.sqrt(2) * np.linalg.norm(noise)))
        strengths = np.linalg.norm(simulated, axis=1)
        centre = np.clip(strength, *np.quantile(strengths, STRENGTH_QUANTILES))
        weights = np.exp(-(np.log(strengths / centre) ** 2) / (2 * LOG_STRENGTH_BANDWIDTH**2))
        weights /= weights.sum()
        scales = (strength / strengths)[:, None]
        features = np.c_[simulated, (strengths / strength) ** 2] * scales
        squares = weights @ features**2
        ridge = np.diag(RIDGE**2 * squares[:-1] + RIDGE_FLOOR**2)
        noise = block_diag(noise + ridge, STRENGTH_ERROR**2 * squares[-1])
        return BiasRegression(np.r_[observed, 1], features, scales, weights, noise)

    def predict(self, targets: Array) -> Array:
        """Return the survey's t̂."""
        return self.observed @ self._solve_coefficients(targets)

    def predict_second_moment(self, targets: Array) -> Array:
        """Return the survey's ⟨t tᵀ⟩: that of the prediction plus that of the discs' residuals."""
        K = self._solve_coefficients(targets)
        mean = self.observed @ K
        return np.outer(mean, mean) + self.compute_second_moment(targets - self.features @ K / self.scales)

    def compute_second_moment(self, targets: Array) -> Array:
        """Return ⟨t tᵀ⟩ given only the survey's strength."""
        return (targets * self.scales).T * self.weights @ (targets * self.scales)

    def compute_mean_square(self, targets: Array) -> Array:
        """Return the diagonal of `compute_second_moment`."""
        return self.weights @ (targets * self.scales) ** 2

    @property
    def ood_score(self) -> float:
        """The survey's Mahalanobis distance, divided by the discs' `IN_DISTRIBUTION_QUANTILE`."""
        x = self.observed[:-1]
        return float(np.sqrt(x @ self._precision @ x / self._max_squared_distance))

    def estimate_error_covariance(self, targets: Array, has_kind: Array) -> Array:
        """Estimate the covariance of t − t̂ by leaving out each kind of `has_kind` (disc, kind) in turn.

        The Galaxy may have a kind of perturbation that the suite lacks. Held-out discs count only if they are
        in distribution, because no others would be corrected.
        """
        covariances = []
        for held_out in has_kind.T[has_kind.any(0)]:
            fit = self._exclude_discs(held_out)
            K = fit._solve_coefficients(targets)
            in_distribution = fit._compute_squared_distances(held_out) <= self._max_squared_distance
            weights = self.weights[held_out] * in_distribution
            errors = targets[held_out] * self.scales[held_out] - self.features[held_out] @ K
            errors *= np.sqrt(weights / max(weights.sum(), 1e-300))[:, None]
            covariances.append(errors.T @ errors + K.T @ self.noise @ K)
        return np.mean(covariances, axis=0)

    def _exclude_discs(self, mask: Array) -> BiasRegression:
        weights = np.where(mask, 0, self.weights)
        return replace(self, weights=weights / weights.sum())

    def _solve_coefficients(self, targets: Array) -> Array:
        """Return C⁻¹ ⟨u tᵀ⟩ as (feature, target)."""
        mask = self.weights > 0
        weighted = self.features[mask] * self.weights[mask, None] * self.scales[mask]
        return np.linalg.solve(self._covariance, weighted.T @ targets[mask])

    def _compute_squared_distances(self, mask: Array) -> Array:
        """Return xᵀ C⁻¹ x for the discs in `mask`, averaged over the survey's noise."""
        x = self.features[mask, :-1]
        return np.vecdot(x @ self._precision, x) + np.sum(self._precision * self.noise[:-1, :-1])

    @cached_property
    def _max_squared_distance(self) -> float:
        """The `IN_DISTRIBUTION_QUANTILE` of the discs' cross-validated squared distances."""
        folds = np.arange(len(self.weights)) // 2 % FOLD_COUNT  # a disc and its mirror image are adjacent
        distances = np.empty(len(folds))
        for held_out in folds == np.arange(FOLD_COUNT)[:, None]:
            distances[held_out] = self._exclude_discs(held_out)._compute_squared_distances(held_out)
        return compute_weighted_quantile(distances, IN_DISTRIBUTION_QUANTILE, self.weights)

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self._covariance[:-1, :-1])

    @cached_property
    def _covariance(self) -> Array:
        weighted = self.features * np.sqrt(self.weights)[:, None]
        return weighted.T @ weighted + self.noise


def compute_mode_shapes(offset: Array, height: Array) -> Array:
    """Return δa / a as (position, component, mode) at R − R0 and z in kpc. Unfitted modes are 0."""
    shapes = compute_distortions(np.ones((len(offset), 2)), offset, height)
    return np.where(np.arange(len(MODES)) < FITTED_MODE_COUNT, shapes, 0)


@dataclass(frozen=True)
class KinematicFeatures:
    """About 100 features of a survey's `velocity_moments`, and the same features of each disc of `suite`.

    The polynomials are orthonormal over the survey's cells, so a moment's squared features sum to the mean
    square of its smooth part. `map_weights` (component, cell) are the weights of a cell's stars in the map.
    """

    velocity_moments: BinnedVelocityMoments
    suite: SimulationSuite
    map_weights: Array | float = 1.0

    @cached_property
    def observed(self) -> Array:
        """The survey's features, (feature,)."""
        return np.vecdot(np.vstack(self._projections), self.velocity_moments.means[self.moment_indices])

    @cached_property
    def simulated(self) -> Array:
        """The discs' features, (disc, feature)."""
        blocks = []
        for name, projection in zip(MOMENT_NAMES, self._projections, strict=False):
            blocks.append(self.suite.sum_field(name, projection @ self._interpolation))
            if name in OTHER_PARITY:
                one_sided = (projection * self.velocity_moments.side) @ self._interpolation
                blocks[-1] += self.suite.sum_field(OTHER_PARITY[name], one_sided)
        return np.hstack(blocks)

    @cached_property
    def noise(self) -> Array:
        """The covariance of `observed`, from sampling and from the errors of the frame."""
        cells = self.velocity_moments
        P = np.vstack(self._projections)
        covariance = cells.covariance[np.ix_(self.moment_indices, self.moment_indices)]
        frame_errors = np.vecdot(cells.frame_errors[:, self.moment_indices], P)
        return (P / cells.star_counts) @ P.T * covariance + frame_errors.T @ frame_errors

    @cached_property
    def regression(self) -> BiasRegression:
        return BiasRegression.from_features(self.observed, self.simulated, self.noise)

    @cached_property
    def moment_indices(self) -> Array:
        """Each feature's index in `MOMENT_NAMES`."""
        return np.repeat(np.arange(len(self._projections)), list(map(len, self._projections)))

    @cached_property
    def biases(self) -> Array:
        """The bias of each disc's map, (disc, mode)."""
        return self._fit_modes(BIAS_FIELDS)

    @cached_property
    def partition_differences(self) -> dict[str, list[Array]]:
        """For each partition of the stars, each subset's bias minus that of all stars, as (disc, mode)."""
        cells = self.velocity_moments
        is_ahead = cells.phi > np.average(cells.phi, weights=cells.star_counts)
        partitions = {
            "sectors": [is_ahead, ~is_ahead],
            "tracers": [cells.tracer == tracer for tracer in np.unique(cells.tracer)],
            "reach": [cells.distance < NEAR_DISTANCE_FRACTION * cells.distance.max()],
        }
        return {"north_south": [self._fit_modes(ASYMMETRIC_BIAS_FIELDS)]} | {
            name: [self._fit_modes(BIAS_FIELDS, mask) - self.biases for mask in masks]
            for name, masks in partitions.items()
        }

    @cached_property
    def weights(self) -> Array:
        """The cells' weights. A patch counts as √(its star count), so that nearby stars do not dominate."""
        cells = self.velocity_moments
        coordinates = np.c_[cells.offset, cells.phi, cells.height] // PATCH_SIZE
        patches = np.unique(coordinates, axis=0, return_inverse=True)[1]
        weights = cells.star_counts / np.sqrt(np.bincount(patches, cells.star_counts)[patches])
        return weights / weights.sum()

    def _fit_modes(self, fields: tuple[str, str], mask: Array | bool = True) -> Array:
        """Fit the modes to each disc's radial and vertical `fields` over the cells in `mask`."""
        design = compute_mode_shapes(self.velocity_moments.offset, self.velocity_moments.height)
        root_weights = np.sqrt(self.weights * mask * self.map_weights * np.ones((2, 1)))
        amplitudes = []
        for component, (name, roots) in enumerate(zip(fields, root_weights, strict=True)):
            inverse = np.linalg.pinv(design[:, component] * roots[:, None], rcond=MODE_RCOND)
            amplitudes.append(self.suite.sum_field(name, (inverse * roots) @ self._interpolation))
        return np.sum(amplitudes, axis=0)

    @cached_property
    def _interpolation(self) -> Array:
        return self.suite.compute_cell_weights(self.velocity_moments)

    @cached_property
    def _projections(self) -> list[Array]:
        """A (feature, cell) matrix for each moment.

        Even moments contribute only their part that is odd in azimuth. The Sun's azimuth is the nearest on
        each ring, so a survey contains fainter and hotter stars there even in a steady disc.
        """
        cells = self.velocity_moments
        x, y = (values / (np.abs(values).max() or 1) for values in (cells.offset, cells.phi))
        t = cells.height**2 / (cells.height**2 + 0.7**2)
        polynomials, odd_polynomials = [], []
        for k, degree in enumerate(POLYNOMIAL_DEGREES):
            for i in range(degree + 1):
                for j in range(degree + 1 - i):
                    polynomials.append(term := x**i * y**j * t**k)
                    if j % 2:
                        odd_polynomials.append(term - cells.average_over_rings(term, self.weights))

        def orthonormalise(terms: list[Array]) -> Array:
            _, singular_values, axes = np.linalg.svd(terms * np.sqrt(self.weights), full_matrices=False)
            return axes[singular_values > MIN_SINGULAR_VALUE] * np.sqrt(self.weights)

        full_basis, odd_basis = map(orthonormalise, (polynomials, odd_polynomials))
        names = MOMENT_NAMES[: len(cells.means)]
        return [odd_basis if name in EVEN_MOMENTS else full_basis for name in names]


@dataclass(frozen=True)
class BiasPrediction:
    """The predicted `bias` (mode,) of one survey's field. The matrices are (mode, mode).

    Attributes
    ----------
    residual_covariance : of the error that remains when `bias` is subtracted
    second_moment : of the bias in discs of equal strength
    ood_score : above 1 if the survey is outside the distribution of the simulated discs
    partition_covariances : of the difference that the perturbation causes between a subset and all stars
    """

    bias: Array
    residual_covariance: Array
    second_moment: Array
    ood_score: float
    partition_covariances: dict[str, Array]

    @property
    def is_in_distribution(self) -> bool:
        return self.ood_score <= 1

    def compute_error_covariance(self, corrected: bool) -> Array:
        """Return the second moment of the field's error, with `bias` subtracted only if `corrected`."""
        if corrected:
            return self.residual_covariance
        if self.is_in_distribution:
            return np.outer(self.bias, self.bias) + self.residual_covariance
        return np.outer(self.bias, self.bias) + OUT_OF_DISTRIBUTION_ERROR_FACTOR**2 * self.second_moment


def predict_bias(features: KinematicFeatures) -> BiasPrediction:
    """Predict the bias of the steady equation's solution for the survey with these `features`."""
    regression = features.regression
    return BiasPrediction(
        bias=regression.predict(features.biases),
        residual_covariance=regression.estimate_error_covariance(features.biases, features.suite.has_kind),
        second_moment=regression.compute_second_moment(features.biases),
        ood_score=regression.ood_score,
        partition_covariances={
            name: np.mean([regression.predict_second_moment(targets) for targets in differences], axis=0)
            for name, differences in features.partition_differences.items()
        },
    )
