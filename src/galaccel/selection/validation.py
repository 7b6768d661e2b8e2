"""Tests of the assumed selection: star counts against the fitted disc, and fields with and without counts."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc, stdtrit

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.density.basis import DISTANCE_TREND_COUNT, evaluate_distance_basis
from galaccel.density.count_model import CountModel, select_count_model
from galaccel.density.grid import CountGrid, WeightedPoints, build_quadrature
from galaccel.density.plan import DensityPlan
from galaccel.density.regression import compute_expected_counts, compute_posterior_precision
from galaccel.io.settings import SelectionMode
from galaccel.selection.sample import Sample
from galaccel.utils.binning import compute_quantile_edges, find_cells, sum_by_cell

RESIDUAL_GRID_SHAPE = (12, 12, 24)  # cells in distance, b and l
# A χ² test has most power when its cells are the size of the residual pattern, so several shapes are tested.
RESOLUTIONS = ((12, 1, 1), (1, 2, 4), (2, 4, 8), (1, 12, 24), (4, 12, 24))
P_VALUE_THRESHOLD = 0.005 / (len(RESOLUTIONS) + 1)  # for a false alarm rate of 0.005 over all the tests
MIN_EXPECTED_CELL_COUNT = 20  # for the χ² distribution to hold in its tail
MIN_EXCESS_RESIDUAL = 0.01  # rms; across 1 kpc it changes a_R by about 0.5%
MAX_NARROW_AZIMUTH_RAD = 0.3  # rms; in a wider survey, a bar can mimic a trend with distance
# A trend is fitted with an axisymmetric model, so it may be this fraction of any real structure in azimuth.
AZIMUTHAL_CONFUSION_FRACTION = 0.5
# The largest rms residuals (patches, distance trend) for which the error budget is calibrated. Real counts
# differ from a smooth disc by 4 to 10%. A trend causes far more bias for its size, unless it is no larger
# than the patches that can mimic it.
MAX_POPULATION_RESIDUALS = (0.10, 0.015)
MAX_TRACER_RESIDUALS = (0.20, 0.06)

VELOCITY_FALSE_ALARM_RATE = 0.003  # for each comparison with the selection-free field
MIN_MEMBER_COUNT = 4
# The selection-free field depends on the fine shape of p(v | x), so it has biases of about this size.
RELATIVE_TOLERANCES = {"a_R": 0.02, "a_z": 0.15}
# In a disc it is up to 10 times as noisy as the field with the counts. For Gaussian velocities it is
# undetermined: hundreds of times as noisy, and wrong by far more than its scatter.
MAX_SCATTER_RATIO = 50

ASSUMPTIONS = {
    SelectionMode.COMPLETE: "the survey is complete",
    SelectionMode.COLUMN: "the completeness column is right",
    SelectionMode.INFER: "the completeness depends on distance alone",
}
DISTANCE_HINT = (
    "Fit this trend (data.selection=infer, with an axisymmetric model), give each star's completeness "
    "(data.selection=column), or keep nearer stars (data.max_distance)."
)
PATCH_HINT = (
    "Dust, an uneven magnitude limit, a cluster, large parallax errors or real structure in the disc can do "
    "this. Give each star's completeness (data.selection=column), keep nearer stars (data.max_distance), or "
    "assume nothing about it (data.selection=unknown)."
)


@dataclass(frozen=True)
class CompletenessCurve:
    """The fitted S against `distance` in kpc, relative to the nearest stars, with its 68% interval.

    With data.selection=column it is the trend that remains after the column is applied.
    """

    distance: Array
    value: Array
    lo: Array
    hi: Array


@dataclass(frozen=True)
class SkyResiduals:
    """observed / expected − 1, and the same in standard errors, with shape (b, l) and NaN in empty cells.

    The edges are in degrees. A significant trend with distance is removed first.
    """

    l_edges: Array
    b_edges: Array
    residual: Array
    significance: Array


@dataclass(frozen=True)
class SelectionCheck:
    """Whether the counts contradict the assumed selection.

    `excess_residual` is the rms fractional residual beyond shot noise, or 0 if it is not significant.
    A contradiction is `bounded` if the error budget covers it, and `description` says what it is.
    """

    selection: SelectionMode
    tested: bool
    contradicted: bool
    p_value: float
    excess_residual: float
    message: str
    completeness: CompletenessCurve | None = None
    sky: SkyResiduals | None = None
    bounded: bool = False
    description: str = ""
    hint: str = ""

    @property
    def unbounded(self) -> bool:
        return self.contradicted and not self.bounded


@dataclass(frozen=True)
class CountTestResult:
    """The p-value of the residuals under shot noise, and the rms fractional residual beyond that noise."""

    p_value: float
    excess_residual: float


@dataclass(frozen=True)
class CountResiduals:
    """Observed and expected counts in cells of distance, latitude and longitude.

    `sums` has shape (4, distance, b, l). It holds the stars' weights, their squares, the mean expected count
    of two independent quadratures, and half of their difference. The cells end at |sin b| = `max_sine`.
    """

    sums: Array
    max_sine: float

    @classmethod
    def from_stars(cls, stars: WeightedPoints, quadratures: list[WeightedPoints], frame: Frame) -> Self:
        """Bin the stars, and two `quadratures` whose weights are expected counts."""

        def compute_coordinates(points: WeightedPoints) -> list[Array]:
            R, phi, z = points.R, points.phi, points.z
            inward = ((frame.R_sun - R * np.cos(phi)) * frame.R_sun - (z - frame.z0) * frame.z0) / frame.R0
            sine = frame.compute_height(R, phi, z) / np.maximum(points.distance, 1e-12)
            return [points.distance, sine, np.arctan2(R * np.sin(phi), inward) % (2 * np.pi)]

        distance, sine, _ = compute_coordinates(stars.subsample())
        max_sine = float(np.abs(sine).max())
        edges = [
            compute_quantile_edges(distance, RESIDUAL_GRID_SHAPE[0]),
            np.linspace(-max_sine, max_sine, RESIDUAL_GRID_SHAPE[1] + 1),
            np.linspace(0, 2 * np.pi, RESIDUAL_GRID_SHAPE[2] + 1),
        ]

        def bin_points(points: WeightedPoints, *quantities: Array) -> Array:
            cells = [find_cells(compute_coordinates(chunk), edges) for chunk in points.iter_chunks()]
            return sum_by_cell(np.concatenate(cells), quantities, *RESIDUAL_GRID_SHAPE)

        observed = bin_points(stars, stars.weight, stars.weight**2)
        first, second = (bin_points(nodes, nodes.weight) for nodes in quadratures)
        return cls(np.concatenate([observed, (first + second) / 2, (first - second) / 2]), min(max_sine, 1))

    def run_chi2_test(self, shape: tuple[int, int, int]) -> CountTestResult:
        """Test the counts on a grid of `shape`. The fitted terms are not deducted, which is conservative."""
        observed, squared_weights, expected, quadrature_error = self._merge_cells(shape)
        significance = _compute_significance(observed, squared_weights, expected)
        is_usable = np.isfinite(significance)
        if not (cell_count := int(is_usable.sum())):
            return CountTestResult(1.0, 0.0)
        chi2 = float(np.sum(significance[is_usable] ** 2))
        noise = cell_count + float(np.sum((quadrature_error**2 / np.maximum(expected, 1))[is_usable]))
        effective_star_count = observed.sum() ** 2 / squared_weights.sum()
        p_value = float(chdtrc(cell_count, chi2 * cell_count / noise))
        return CountTestResult(p_value, math.sqrt(max(chi2 - noise, 0) / effective_star_count))

    def compute_sky_residuals(self, b_count: int, l_count: int) -> SkyResiduals:
        """Sum over distance, on a grid of `b_count` latitudes by `l_count` longitudes."""
        observed, squared_weights, expected, _ = self._merge_cells((1, b_count, l_count))[:, 0]
        significance = _compute_significance(observed, squared_weights, expected)
        residual = np.where(np.isfinite(significance), observed / np.maximum(expected, 1) - 1, np.nan)
        b_edges = np.degrees(np.arcsin(np.linspace(-1, 1, b_count + 1) * self.max_sine))
        return SkyResiduals(np.linspace(0, 360, l_count + 1), b_edges, residual, significance)

    def _merge_cells(self, shape: tuple[int, int, int]) -> Array:
        blocks = np.ravel([shape, np.floor_divide(RESIDUAL_GRID_SHAPE, shape)], order="F")
        return self.sums.reshape(-1, *blocks).sum((2, 4, 6))


def check_selection(sample: Sample, plan: DensityPlan, is_photometric_tracer: bool = False) -> SelectionCheck:
    """Test the counts for a trend with distance, and for patches on the sky, that `plan` does not model.

    A photometric tracer's volume was chosen to be complete, so its residuals are more likely to be real
    structure, and larger ones are allowed.
    """
    selection = sample.selection
    if not sample.has_azimuth:
        message = "The selection could not be tested, as the table gives no azimuth (a column phi)."
        return SelectionCheck(selection, False, False, 1.0, 0.0, message)

    survey, model = plan.survey, plan.model
    weights = sample.compute_weights(sample.stars, slice(None))
    stars = WeightedPoints.from_stars(sample.stars, survey, weights, sample.completeness)
    quadratures = [
        build_quadrature(model.grid, survey, len(stars.R), seed).apply_completeness(survey, by_azimuth=True)
        for seed in (1, 2)
    ]

    def run_patch_tests(model: CountModel) -> tuple[CountResiduals, list[CountTestResult]]:
        expected = [model.predict_counts(nodes) for nodes in quadratures]
        residuals = CountResiduals.from_stars(stars, expected, survey.frame)
        return residuals, [residuals.run_chi2_test(shape) for shape in RESOLUTIONS]

    residuals, patch_results = run_patch_tests(model)
    results = patch_results
    curve = None
    trend_residual = 0.0
    problems = []  # (description, hint)
    is_axisymmetric = model.basis.phi_scale is None
    if selection is SelectionMode.INFER:
        curve, _ = _measure_distance_trend(model, plan.exposure, stars)
    elif is_axisymmetric or stars.phi.std() < MAX_NARROW_AZIMUTH_RAD:
        grid = CountGrid.from_stars(stars, survey.volume, survey.frame, by_azimuth=False, by_distance=True)
        trend_model, exposure = select_count_model(grid, stars, quadratures[0])
        curve, trend_result = _measure_distance_trend(trend_model, exposure, stars)
        results = [*patch_results, trend_result]
        if trend_residual := _get_significant_residual([trend_result]):
            detrended, detrended_results = run_patch_tests(trend_model)
            confusion = AZIMUTHAL_CONFUSION_FRACTION * _get_significant_residual(detrended_results)
            threshold = MIN_EXCESS_RESIDUAL if is_axisymmetric else max(MIN_EXCESS_RESIDUAL, confusion)
            if trend_residual > threshold:
                problems.append((_describe_distance_trend(curve), DISTANCE_HINT))
                residuals, patch_results = detrended, detrended_results
            elif threshold > MIN_EXCESS_RESIDUAL:  # structure in azimuth explains the trend
                results, curve, trend_residual = patch_results, None, 0.0

    patch_residual = _get_significant_residual(patch_results)
    if patch_residual > MIN_EXCESS_RESIDUAL:
        problems.append((_describe_patches(residuals, patch_residual), PATCH_HINT))
    excess_residual = _get_significant_residual(results)
    max_patch, max_trend = MAX_TRACER_RESIDUALS if is_photometric_tracer else MAX_POPULATION_RESIDUALS
    bounded = patch_residual <= max_patch and trend_residual <= max(max_trend, patch_residual)
    description = " ".join(description for description, _ in problems)
    return SelectionCheck(
        selection=selection,
        tested=True,
        contradicted=bool(problems) and selection in ASSUMPTIONS,
        p_value=min(1.0, len(results) * min(result.p_value for result in results)),
        excess_residual=excess_residual,
        message=_format_message(selection, excess_residual, description, bounded),
        completeness=curve,
        sky=residuals.compute_sky_residuals(*RESIDUAL_GRID_SHAPE[1:]),
        bounded=bounded,
        description=description,
        hint=problems[-1][1] if problems else "",  # the last hint covers the earlier problems
    )


def compare_with_selection_free_field(
    R: Array, accelerations: Array, selection_free: Array, reference: Array, weights: Array
) -> list[str]:
    """Describe each large-scale difference between the two fields that exceeds the noise and the tolerance.

    Parameters
    ----------
    R : (point,), kpc
    accelerations, selection_free : (member, point, component), solved with and without the star counts.
        The first two components are a_R and a_z.
    reference : (point, component), the ensemble's field, relative to which the differences are measured
    weights : (point,)
    """
    member_count = len(accelerations)
    if member_count < MIN_MEMBER_COUNT:
        return []
    threshold = stdtrit(member_count - 1, 1 - VELOCITY_FALSE_ALARM_RATE / 2) * np.sqrt(1 + 1 / member_count)
    outward = np.sign(R - np.average(R, weights=weights))
    messages = []
    for name, index, pattern, description in (
        ("a_R", 0, 1.0, "on average"),
        ("a_R", 0, outward, "from inside to outside"),
        ("a_z", 1, 1.0, "on average"),
    ):
        projection = weights * pattern * reference[:, index] / (weights @ reference[:, index] ** 2)
        with_counts = accelerations[..., index] @ projection
        difference = with_counts - selection_free[..., index] @ projection
        if difference.std() > max(MAX_SCATTER_RATIO * with_counts.std(), RELATIVE_TOLERANCES[name]):
            return []
        mean, scatter = abs(difference.mean()), difference.std(ddof=1)
        if mean > np.hypot(threshold * scatter, RELATIVE_TOLERANCES[name]):
            messages.append(
                f"{name} differs {description} by {100 * mean:.1f} ± {scatter:.1%} from the solve that "
                "ignores the star counts: either the assumed selection is wrong, or the stars are not in "
                "equilibrium."
            )
    return messages


def _compute_significance(observed: Array, squared_weights: Array, expected: Array) -> Array:
    """Return the signed root of the Poisson deviance, which is nearly a unit normal, or NaN for few stars."""
    # Weighted stars count as fewer stars of their mean weight. The pseudo-counts stabilise a sparse cell.
    weight = (squared_weights + MIN_EXPECTED_CELL_COUNT) / (observed + MIN_EXPECTED_CELL_COUNT)
    observed, expected = observed / weight, expected / weight
    is_usable = np.maximum(expected, observed / 2) >= MIN_EXPECTED_CELL_COUNT
    expected = np.maximum(expected, 1)
    deviance = 2 * (observed * np.log(np.maximum(observed, 1e-9) / expected) - observed + expected)
    return np.where(is_usable, np.sign(observed - expected) * np.sqrt(np.abs(deviance)), np.nan)


def _measure_distance_trend(
    model: CountModel, exposure: Array, stars: WeightedPoints
) -> tuple[CompletenessCurve, CountTestResult]:
    """Return the curve of a `model` with distance terms that was fitted to `stars`, and the test of S = 1."""
    design = model.build_design()
    expected = compute_expected_counts(design.predict(model.theta), exposure)
    information = design.compute_information(design.compute_moments(expected))
    score = design.project(model.grid.bin_points(stars) - expected) + information @ model.theta
    distance = stars.subsample().distance
    p_value = _compute_trend_p_value(model, information, score)
    result = CountTestResult(p_value, float(model.log_completeness(distance).std()))

    sd = model.prior_sd
    covariance = np.linalg.inv(compute_posterior_precision(information, sd)) * sd * sd[:, None]
    covariance = covariance[np.ix_(model.terms.is_distance_term, model.terms.is_distance_term)]
    axis = model.grid.distance
    nodes = np.linspace(axis.low, np.quantile(distance, 0.999), 60)
    contrast = evaluate_distance_basis(axis, nodes) - evaluate_distance_basis(axis, model.reference_distance)
    error = np.sqrt(np.abs(np.sum(contrast @ covariance * contrast, axis=1)))
    value = model.compute_relative_completeness(nodes)
    return CompletenessCurve(nodes, value, value * np.exp(-error), value * np.exp(error)), result


def _compute_trend_p_value(model: CountModel, information: Array, score: Array) -> float:
    """Run a score test of the broad trends in distance, marginalising over every term of ν.

    ν can mimic most of a trend, so a χ² test of the residuals has far less power.
    """
    density = np.flatnonzero(~model.terms.is_distance_term)
    trends = np.flatnonzero(model.terms.is_distance_term)[:DISTANCE_TREND_COUNT]
    sd = model.prior_sd[density]
    cross = information[np.ix_(trends, density)] * sd
    precision = compute_posterior_precision(information[np.ix_(density, density)], sd)
    regression = np.linalg.solve(precision, cross.T).T
    gradient = score[trends] - regression @ (sd * score[density])
    curvature = information[np.ix_(trends, trends)] - regression @ cross.T
    chi2 = gradient @ np.linalg.lstsq(curvature, gradient, rcond=1e-9)[0]
    return float(chdtrc(DISTANCE_TREND_COUNT, max(chi2, 0)))


def _get_significant_residual(results: list[CountTestResult]) -> float:
    significant = [result for result in results if result.p_value < P_VALUE_THRESHOLD]
    return max((result.excess_residual for result in significant), default=0.0)


def _format_message(selection: SelectionMode, excess_residual: float, description: str, bounded: bool) -> str:
    if selection not in ASSUMPTIONS:
        return f"No completeness is assumed, so the counts cannot contradict one. {description}".rstrip()
    assumption = f"the assumption that {ASSUMPTIONS[selection]} (data.selection={selection})"
    if description and bounded:
        return description
    if description:
        return f"The star counts contradict {assumption}, so the accelerations are biased. {description}"
    detail = f" They depart from it by {excess_residual:.1%} rms, too little to matter."
    return f"The star counts agree with {assumption}.{detail if excess_residual else ''}"


def _describe_distance_trend(curve: CompletenessCurve) -> str:
    index = int(0.75 * len(curve.distance))
    return (
        f"At {curve.distance[index]:.2g} kpc the catalogue holds {curve.value[index]:.0%} of the stars that "
        "its nearest part implies."
    )


def _describe_patches(residuals: CountResiduals, excess_residual: float) -> str:
    description = f"The counts depart from a smooth disc by {excess_residual:.0%} rms"
    sky = residuals.compute_sky_residuals(6, 12)
    if np.isfinite(sky.significance).any():
        row, column = np.unravel_index(np.nanargmax(np.abs(sky.significance)), sky.significance.shape)
        l, b = sky.l_edges[column : column + 2].mean(), sky.b_edges[row : row + 2].mean()
        excess = sky.residual[row, column]
        description += (
            f", most clearly toward l = {l:.0f}°, b = {b:.0f}°, where there are "
            f"{abs(excess):.0%} {'more' if excess > 0 else 'fewer'} stars than expected"
        )
    return f"{description}."
