"""Stage 1 of an evaluation: the field of a run on its grid, and the distribution function behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np
from astropy import units as u

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.coordinates.units import strip_units
from galaccel.coordinates.volume import Volume
from galaccel.equilibrium.correction import MapBias
from galaccel.errors import UserError
from galaccel.estimators.boltzmann import SolverAssumptions
from galaccel.estimators.combination import TracerCombination, TracerComparison
from galaccel.estimators.field import AccelerationField, Estimator, EstimatorInput, Tracer
from galaccel.estimators.flows import PatternSpeedFit, build_steadiness_equations, fit_pattern_speed
from galaccel.estimators.grid import EvaluationGrid, build_default_grid, get_points_beyond_grid
from galaccel.estimators.registry import get_estimator, get_estimator_name
from galaccel.io.settings import SelectionMode
from galaccel.models.learned import LearnedDistribution
from galaccel.potential.distortions import compute_distortions
from galaccel.potential.fit import MULTI_TRACER_MIN_THICKNESS_KPC, MeasuredField
from galaccel.preparation import CatalogueStatistics
from galaccel.storage.checkpoint import Member, load_members
from galaccel.storage.prepared import load_statistics
from galaccel.storage.run import Run

MAX_POINT_COUNT = 1_000_000  # about an hour of solving
LOG_PROB_CHUNK_SIZE = 50_000
PATTERN_POSITION_COUNT = 400  # for each tracer. The equations hold everywhere, so a subsample adds no bias
# The moments and the simulations measure biases with the test functions of these estimators.
CALIBRATED_ESTIMATORS = ("weighted", "moments")
PATTERN_SPEED_ERROR_KM_S_KPC = 20.0  # about the spacing between a frame at rest, the arms' and the bar's
# The expected count in a cell that spans one standard deviation in each of the six coordinates. A Gaussian's
# tail covers about 10⁴ such cells, so about one star of the sample lies where f is lower.
MIN_STARS_PER_CELL = 1e-4

PatternSpeed = float | Literal["fit"]


@dataclass(frozen=True)
class FieldSolution:
    """The acceleration field of a run. `field`, `supported` and `weights` are at the points of `grid`."""

    run: Run
    statistics: CatalogueStatistics
    members: list[Member]
    member_errors: list[str]  # one message for each excluded member
    estimator_name: str
    uses_flows: bool  # whether each row of `field.members` is derived from the corresponding member
    combination: TracerCombination
    comparisons: list[TracerComparison]
    error_bias: Array  # (mode,): the effect of measurement errors on the field
    is_corrected: bool  # whether `error_bias` is subtracted from the solution with the star counts
    field: AccelerationField
    supported: Array
    pattern: PatternSpeedFit | None = None  # the result of pattern_speed=fit
    perturbation_bias: MapBias | None = None  # the disequilibrium bias, once it is removed

    @property
    def frame(self) -> Frame:
        return self.run.description.frame

    @property
    def volume(self) -> Volume:
        return self.run.description.volume

    @property
    def grid(self) -> EvaluationGrid:
        return self.combination.grid

    @property
    def assumptions(self) -> SolverAssumptions:
        return self.combination.assumptions

    @property
    def midplane(self) -> float:
        """The height of the stars' mid-plane, in kpc."""
        return self.statistics.kinematics.midplane

    @property
    def is_calibrated(self) -> bool:
        """Whether the measured and simulated biases apply to this estimator."""
        return self.estimator_name in CALIBRATED_ESTIMATORS

    @property
    def weights(self) -> Array:
        """The stars per area, set to zero at the unsupported points unless all are unsupported."""
        stars_per_area = self.grid.stars_per_area[self.grid.inside]
        return np.where(self.supported, stars_per_area, 0) if self.supported.any() else stars_per_area

    def evaluate_field(self, R: Array, z: Array, phi: Array | None = None) -> AccelerationField:
        """Evaluate the field, with the same corrections, at positions (position,) in kpc and radians."""
        if not 0 < len(R) <= MAX_POINT_COUNT:
            raise UserError(f"{len(R)} points were requested. Request 1 to {MAX_POINT_COUNT} at a time.")
        tracer_fields = self.combination.solve_tracers(R, z, np.zeros_like(R) if phi is None else phi)
        field = self._subtract_error_bias(self.combination.combine(tracer_fields))
        return _remove_perturbation_bias(field, self.perturbation_bias) if self.perturbation_bias else field

    def is_supported(self, field: AccelerationField) -> Array:
        """Return whether each position of `field` is well inside the survey, and among enough stars."""
        return self.combination.is_supported(field)

    def vary_pattern_speed(self) -> Array:
        """Compute the change of `field.centre`, which is linear, for one error of the pattern speed."""
        fitted_speed = self.pattern and self.pattern.speed
        step = float(fitted_speed.total) if fitted_speed else PATTERN_SPEED_ERROR_KM_S_KPC
        varied = self.combination.with_pattern_speed(self.assumptions.pattern_speed + step)
        return self._subtract_error_bias(varied.combine(varied.on_grid)).centre - self.field.centre

    def with_perturbation_bias(self, bias: MapBias) -> FieldSolution:
        """Return a copy that is corrected for disequilibrium."""
        return replace(self, perturbation_bias=bias, field=_remove_perturbation_bias(self.field, bias))

    def build_measured_field(self, uses_counts: bool = True) -> MeasuredField:
        """Build the data for a potential's fit: the supported points of the grid and of a few rows beyond."""
        field = self.field
        R, z = get_points_beyond_grid(self.grid, self.volume, self.frame)
        if len(R):
            field = field.join(self.evaluate_field(R, z, np.full(len(R), self.grid.azimuth)))
        members = field.members if uses_counts else field.selection_free
        min_thickness = MULTI_TRACER_MIN_THICKNESS_KPC if len(self.statistics.tracers) > 1 else 0.0
        stars_per_area = self.statistics.compute_stars_per_area(field.R, field.z)
        measured = MeasuredField(field.R, field.z, members[..., :2], stars_per_area, min_thickness)
        return measured.select_supported(self.is_supported(field))

    def compute_error_bias(self, field: AccelerationField) -> Array:
        """Compute the effect of measurement errors on `field`, as (position, component)."""
        distortions = compute_distortions(field.centre, field.R - self.frame.R0, field.z - self.midplane)
        return distortions @ self.error_bias

    def get_distributions(self, tracer: int = 0) -> list[LearnedDistribution]:
        """Return each member's f for the tracer with this index."""
        return _get_distributions(self.members, tracer)

    def log_f(self, points: Stars, tracer: int) -> Array:
        """Compute ln of the members' mean f for one tracer, normalised over its volume."""
        flat = Stars(*(np.reshape(column, (-1, 1)) for column in vars(points).values()))
        distributions = self.get_distributions(tracer)
        log_sum = np.empty((len(flat), 1))
        for start in range(0, len(flat), LOG_PROB_CHUNK_SIZE):
            rows = slice(start, start + LOG_PROB_CHUNK_SIZE)
            log_sum[rows] = np.logaddexp.reduce([f.log_f(flat.take(rows)) for f in distributions])
        return log_sum.reshape(points.R.shape) - math.log(len(self.members))

    def _subtract_error_bias(self, field: AccelerationField) -> AccelerationField:
        if not self.is_corrected:
            return field
        bias = self.compute_error_bias(field)
        return replace(field, centre=field.centre - bias, members=field.members - bias)


def solve_run(
    run: Run,
    estimator: str | Estimator = "weighted",
    pattern_speed: PatternSpeed = 0.0,
    load_tracer: Callable[[Run, int], Tracer] | None = None,
) -> FieldSolution:
    """Estimate the field of `run` on its default grid, without the members that are outliers.

    Parameters
    ----------
    estimator : a key of `estimators.registry.ESTIMATORS`, or an instance
    pattern_speed : km/s/kpc, or "fit"
    load_tracer : loads the stars of the tracer with a given index, for an estimator that needs them
    """
    estimator = get_estimator(estimator)
    name = get_estimator_name(estimator)
    fits_speed = isinstance(pattern_speed, str) and pattern_speed == "fit"  # a Quantity may be an array
    speed = 0.0 if fits_speed else float(strip_units(pattern_speed=(pattern_speed, u.km / u.s / u.kpc))[0])
    if (fits_speed or speed) and run.axisymmetric:
        raise UserError("pattern_speed needs a run trained with model.axisymmetric=false.")

    statistics = load_statistics(run)
    description, variations = run.description, statistics.variations
    assumptions = SolverAssumptions(
        run.axisymmetric, speed, description.velocity_masks, variations.test_function_offset
    )
    uses_counts = description.selection is not SelectionMode.UNKNOWN
    grid = _build_grid(run, statistics)

    def build_combination(members: list[Member]) -> TracerCombination:
        inputs = []
        for index in range(len(statistics.tracers)):
            distributions = _get_distributions(members, index)
            data = EstimatorInput(distributions, assumptions, uses_counts, statistics.moment_potential)
            if load_tracer:
                data = replace(data, load_tracer=cache(partial(load_tracer, run, index)))
            inputs.append(data)
        return TracerCombination(description.frame, statistics.tracers, grid, estimator, inputs)

    loaded = load_members(run)
    members, member_errors = loaded.members, list(loaded.problems)
    combination = build_combination(members)
    uses_flows = name != "moments" and len(combination.on_grid.fields[0].members) == len(members)
    if uses_flows and (outliers := combination.find_outliers()):
        member_errors += [
            f"Member {members[index].seed} is an outlier, {distance:.0f} times the others' spread from their "
            "accelerations, and is left out."
            for index, distance in outliers.items()
        ]
        members = [member for index, member in enumerate(members) if index not in outliers]
        combination = build_combination(members)

    # An outlier would bias this fit, and is detectable at any pattern speed.
    pattern = _fit_pattern(run, statistics, members, uses_counts) if fits_speed else None
    if pattern and pattern.speed:
        combination = combination.with_pattern_speed(float(pattern.speed.value))

    comparisons = combination.compare_tracers()
    if name == "moments":  # one joint fit, so the tracers' fields are not independent
        comparisons = [replace(c, offset=np.nan * c.offset, error=np.nan * c.error) for c in comparisons]
    field = combination.combine(combination.on_grid)
    solution = FieldSolution(
        run=run,
        statistics=statistics,
        members=members,
        member_errors=member_errors,
        estimator_name=name,
        uses_flows=uses_flows,
        combination=combination,
        comparisons=comparisons,
        error_bias=(run.member_noise if uses_flows else run.catalogue_noise) * variations.error_bias,
        is_corrected=uses_counts and bool(statistics.moment_potential) and name in CALIBRATED_ESTIMATORS,
        field=field,
        supported=combination.is_supported(field),
        pattern=pattern,
    )
    return replace(solution, field=solution._subtract_error_bias(field))


def _build_grid(run: Run, statistics: CatalogueStatistics) -> EvaluationGrid:
    """Build the first tracer's default grid, restricted to the nodes that some tracer observes."""
    description = run.description
    grid = build_default_grid(statistics.tracers[0].star_counts, description.volume, description.frame)
    R, z = grid.R_axis[:, None], grid.z_axis
    observed = np.any([t.star_counts.interpolate_completeness(R, z) > 0 for t in statistics.tracers], axis=0)
    stars_per_area = statistics.compute_stars_per_area(R, z)
    return replace(grid, inside=grid.inside & observed, stars_per_area=stars_per_area)


def _get_distributions(members: list[Member], tracer: int) -> list[LearnedDistribution]:
    return [LearnedDistribution(member.models[tracer]) for member in members]


def _remove_perturbation_bias(field: AccelerationField, bias: MapBias) -> AccelerationField:
    members = field.members / bias.compute_factors(field.R, field.z)
    return replace(field, centre=members.mean(0), members=members)


def _fit_pattern(
    run: Run, statistics: CatalogueStatistics, members: list[Member], uses_counts: bool
) -> PatternSpeedFit:
    if not run.bootstrap:
        return PatternSpeedFit(None, skip_reason="Its noise cannot be measured with data.bootstrap=false.")
    rng = np.random.default_rng(0)
    equations = []
    for index, tracer in enumerate(statistics.tracers):
        distributions = _get_distributions(members, index)
        positions = distributions[0].sample(PATTERN_POSITION_COUNT, tracer.volume, run.description.frame, rng)
        equations.append(build_steadiness_equations(distributions, positions, run.description.velocity_masks))
    return fit_pattern_speed(equations, uses_counts)


def compute_log_prob(solution: FieldSolution, points: Stars, tracer: int | None) -> tuple[Array, ...]:
    """Compute ln f of one tracer or, for None, of the mixture.

    In a mixture the first tracer is extrapolated beyond its volume, and the others are truncated at theirs.

    Returns
    -------
    log_f : in the shape of `points`, with f per kpc³ (km/s)³
    is_supported : (point,)
        Whether the point lies in a tracer's volume, and near stars that it was trained on.
    is_outside : (point,)
        Whether the point lies outside the volume of at least one tracer.
    """
    weights = _get_tracer_weights(solution, tracer)
    flat = Stars(*(np.ravel(column) for column in vars(points).values()))
    total = np.full(len(flat), -np.inf)
    is_supported, is_outside = np.zeros((2, len(flat)), bool)
    for index, weight in weights.items():
        inside = solution.statistics.tracers[index].volume.contains(flat.R, flat.phi, flat.z, solution.frame)
        mask = inside | (index == min(weights))
        log_f = np.full(len(flat), -np.inf)
        log_f[mask] = solution.log_f(flat.take(mask), index)
        total = np.logaddexp(total, math.log(weight) + log_f)
        is_supported |= inside & (log_f > _compute_min_log_f(solution, index))
        is_outside |= ~inside
    return total.reshape(points.R.shape), is_supported, is_outside


def sample_stars(solution: FieldSolution, count: int, tracer: int | None, rng: np.random.Generator) -> Stars:
    """Draw `count` stars, each from a tracer chosen by its weight and a member chosen uniformly."""
    weights = _get_tracer_weights(solution, tracer)
    member_weights = np.full(len(solution.members), 1 / len(solution.members))
    chunks = []
    for index, tracer_count in zip(weights, rng.multinomial(count, list(weights.values())), strict=True):
        volume = solution.statistics.tracers[index].volume
        member_counts = rng.multinomial(tracer_count, member_weights)
        for f, star_count in zip(solution.get_distributions(index), member_counts, strict=True):
            if star_count:
                chunks.append(f.sample(int(star_count), volume, solution.frame, rng))
    return Stars.concatenate(chunks).take(rng.permutation(count))


def _get_tracer_weights(solution: FieldSolution, tracer: int | None) -> dict[int, float]:
    """Map the index of each requested tracer to its fraction of the requested stars."""
    counts = [used.record.star_count for used in solution.statistics.tracers]
    if tracer is None:
        return {index: count / sum(counts) for index, count in enumerate(counts)}
    if isinstance(tracer, bool) or not isinstance(tracer, int | np.integer) or not 0 <= tracer < len(counts):
        raise UserError(f"tracer must be a row of tracers.ecsv, from 0 to {len(counts) - 1}, not {tracer!r}.")
    return {int(tracer): 1.0}


def _compute_min_log_f(solution: FieldSolution, tracer: int) -> float:
    scalings = solution.members[0].models[tracer].scalings
    cell_volume = scalings.R_scale * scalings.R_centre * scalings.phi_scale * scalings.z_scale
    cell_volume *= math.prod(scalings.v_scale)
    star_count = solution.statistics.tracers[tracer].record.star_count
    return math.log(MIN_STARS_PER_CELL / (star_count * cell_volume))
