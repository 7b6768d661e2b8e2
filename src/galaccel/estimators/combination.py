"""One field from all the tracers: a = Σ wₜ aₜ / Σ wₜ, member by member, with wₜ each tracer's precision.

A few members measure a variance poorly at any one point, and weights that followed that noise would make the
intervals too narrow. So wₜ(R, z) = cₜ nₜ Tₜ, where n is the tracer's stars per area and T tapers to zero
inside its edge. Only the factor c, one for each component, comes from the members' scatter. The product nT is
the tracer's presence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import StarCountMap
from galaccel.errors import UserError
from galaccel.estimators.boltzmann import SolverAssumptions
from galaccel.estimators.field import AccelerationField, Estimator, EstimatorInput
from galaccel.estimators.grid import EvaluationGrid, get_points_beyond_grid

EDGE_MARGIN_FRACTION = 0.07  # of a volume's radial extent
MIN_NEIGHBOUR_COUNT = 30  # stars in a box of ± twice that margin
NEGLIGIBLE_PRESENCE_FRACTION = 0.03  # of the total presence. A tracer with less is not solved at that point
EXTRAPOLATED_PRESENCE = 1e-9  # below this no tracer is present, and the first one is extrapolated
ITERATION_COUNT = 20  # of the alternating least squares for c
MIN_PROBE_COUNT = 10
MIN_MEMBERS_FOR_OUTLIERS = 5
OUTLIER_DISTANCE = 6.0  # a typical member is at 1


class TracerExtent(Protocol):
    """Where a tracer has stars."""

    @property
    def volume(self) -> Volume: ...

    @property
    def star_counts(self) -> StarCountMap: ...


@dataclass(frozen=True)
class TracerFields:
    """Each tracer's field, which has no weight where its `presence` (tracer, position) is zero."""

    fields: list[AccelerationField]
    presence: Array

    def take(self, rows: Array) -> TracerFields:
        """Select positions by index."""
        return TracerFields([field.take(rows) for field in self.fields], self.presence[:, rows])

    def join(self, other: TracerFields) -> TracerFields:
        """Append the positions of `other`."""
        fields = list(map(AccelerationField.join, self.fields, other.fields, strict=True))
        return TracerFields(fields, np.hstack([self.presence, other.presence]))


@dataclass(frozen=True)
class TracerComparison:
    """By component: the fraction by which a tracer's |a| exceeds the others', its error, and its weight."""

    offset: Array
    error: Array
    weight: Array


@dataclass(frozen=True)
class TracerCombination:
    """Runs `estimator` on each tracer's input, and averages the fields. The weights are fitted on `grid`."""

    frame: Frame
    tracers: Sequence[TracerExtent]
    grid: EvaluationGrid
    estimator: Estimator
    inputs: Sequence[EstimatorInput]

    @property
    def assumptions(self) -> SolverAssumptions:
        return self.inputs[0].assumptions

    def with_pattern_speed(self, pattern_speed: float) -> TracerCombination:
        """Return a copy that solves in a frame rotating at `pattern_speed`, in km/s/kpc."""
        assumptions = replace(self.assumptions, pattern_speed=pattern_speed)
        return replace(self, inputs=[replace(data, assumptions=assumptions) for data in self.inputs])

    @cached_property
    def on_grid(self) -> TracerFields:
        return self._cache[0].take(np.arange(len(self.grid.R)))

    def solve_tracers(self, R: Array, z: Array, phi: Array) -> TracerFields:
        """Return each tracer's field at these positions, and solve only those that are not cached."""
        fields, index = self._cache
        rows = np.array([index.get(key, -1) for key in _to_keys(R, z, phi)])
        if (missing := rows < 0).any():
            rows[missing] = fields.presence.shape[1] + np.arange(missing.sum())
            fields = fields.join(self._solve(R[missing], z[missing], phi[missing]))
        return fields.take(rows)

    def combine(self, tracer_fields: TracerFields) -> AccelerationField:
        """Average the tracers' fields with their weights."""
        weights = self._normalise_weights(tracer_fields.presence)
        fields = tracer_fields.fields
        means = {
            name: np.einsum("tpc,t...pc->...pc", weights, [getattr(field, name) for field in fields])
            for name in ("centre", "members", "selection_free")
        }
        return replace(fields[0], **means)

    def compute_weights(self, R: Array, z: Array) -> Array:
        """Compute the weights (tracer, position, component), which are zero where no tracer is present."""
        return self._normalise_weights(self._compute_presence(R, z))

    def is_supported(self, field: AccelerationField) -> Array:
        """Return whether each position is well inside some tracer's volume, and among enough of its stars."""
        return np.any([self._is_supported_by(t, field.R, field.z, field.phi) for t in self.tracers], axis=0)

    def find_outliers(self) -> dict[int, float]:
        """Run `find_outlying_members` on each tracer's field, where that tracer is well populated."""
        outliers: dict[int, float] = {}
        grid = self.grid
        solved = self.on_grid
        for tracer, field, presence in zip(self.tracers, solved.fields, solved.presence, strict=True):
            if (presence > 0).sum() >= MIN_PROBE_COUNT:
                counts = tracer.star_counts.interpolate_counts(grid.R_axis[:, None], grid.z_axis)
                tracer_grid = replace(grid, inside=grid.as_map(presence) > 0, stars_per_area=counts)
                probes = tracer_grid.select_probe_points().inside[grid.inside]
                outliers |= find_outlying_members(field.members[:, probes], len(self.tracers))
        return outliers

    def compare_tracers(self) -> list[TracerComparison]:
        """Compute offset = Σ u (aₜ − a_others) a / Σ u a² on the grid, u being its precision."""
        weights = self._normalise_weights(self.on_grid.presence)
        members = self.combine(self.on_grid).members
        a = members.mean(0)
        presence = self.on_grid.presence.sum(0)[:, None]
        comparisons = []
        for weight, field in zip(weights, self.on_grid.fields, strict=True):
            # aₜ − a = (1 − w)(aₜ − a_others), and the precision of aₜ − a_others scales as w (1 − w).
            norm = (presence * weight * (1 - weight) * a**2).sum(0)
            offsets = (presence * weight * (field.members - members) * a).sum(1)
            offsets /= np.where(norm > 1e-9, norm, np.nan)
            error = offsets.std(0, ddof=1) if len(offsets) > 1 else np.nan * norm
            mean_weight = weight[presence[:, 0] > EXTRAPOLATED_PRESENCE].mean(0)
            comparisons.append(TracerComparison(offsets.mean(0), error, mean_weight))
        return comparisons

    @cached_property
    def _cache(self) -> tuple[TracerFields, dict[tuple[float, ...], int]]:
        """The fields on the grid, on the vertical line at R0 and beyond the grid, and each position's row."""
        grid = self.grid
        vertical_line = np.full(len(grid.z_axis), self.frame.R0), grid.z_axis
        beyond = get_points_beyond_grid(grid, self.tracers[0].volume, self.frame)
        R, z = np.hstack([(grid.R, grid.z), vertical_line, beyond])
        phi = np.full(len(R), grid.azimuth)
        return self._solve(R, z, phi), {key: row for row, key in enumerate(_to_keys(R, z, phi))}

    def _solve(self, R: Array, z: Array, phi: Array) -> TracerFields:
        presence = self._compute_presence(R, z)
        if not self.assumptions.axisymmetric:
            presence *= [self._compute_distance_taper(tracer, R, z, phi) for tracer in self.tracers]
        presence = np.maximum(presence - NEGLIGIBLE_PRESENCE_FRACTION * presence.sum(0), 0)
        presence[0, presence.sum(0) == 0] = EXTRAPOLATED_PRESENCE**2
        solved = {
            index: self._run_estimator(self.inputs[index], R[rows], z[rows], phi[rows])
            for index, rows in enumerate(presence > 0)
            if rows.any()
        }
        member_count, _, component_count = next(iter(solved.values())).members.shape
        centre = np.zeros((*presence.shape, component_count))
        members, selection_free = np.zeros((2, len(presence), member_count, len(R), component_count))
        for index, field in solved.items():
            rows = presence[index] > 0
            centre[index][rows] = field.centre
            members[index][:, rows] = field.members
            selection_free[index][:, rows] = field.selection_free
        tracer_values = zip(centre, members, selection_free, strict=True)
        return TracerFields([AccelerationField(R, z, phi, *values) for values in tracer_values], presence)

    def _run_estimator(self, data: EstimatorInput, R: Array, z: Array, phi: Array) -> AccelerationField:
        field = self.estimator.estimate_field(data, R, z, phi)
        expected = (len(R), 2 if data.assumptions.axisymmetric else 3)
        returned = np.shape(field.members) if isinstance(field, AccelerationField) else type(field)
        if not isinstance(returned, tuple) or returned[1:] != expected:
            raise UserError(
                f"{type(self.estimator).__name__}.estimate_field must return an AccelerationField whose "
                f"members have the shape (members, {expected[0]}, {expected[1]}), not {returned}."
            )
        return field

    def _compute_presence(self, R: Array, z: Array) -> Array:
        presence = []
        for tracer in self.tracers:
            azimuth_ranges = tracer.volume.compute_azimuth_range(self.grid.R, self.grid.z, self.frame)
            max_azimuth = azimuth_ranges.max() or 1.0
            counts = tracer.star_counts.interpolate_counts(R, z)
            presence.append(counts * self._compute_interior_azimuth(tracer, R, z) / max_azimuth)
        return np.array(presence)

    def _compute_distance_taper(self, tracer: TracerExtent, R: Array, z: Array, phi: Array) -> Array:
        """Return 1 at the grid's azimuth, falling to 0 at `max_distance`, beyond which f is unconstrained."""
        if (max_distance := tracer.volume.max_distance) is None:
            return np.ones(len(R))
        distance = self.frame.compute_distance(R, phi, z)
        grid_distance = self.frame.compute_distance(R, np.full(len(R), self.grid.azimuth), z)
        return np.clip(1 - (distance - grid_distance) / np.maximum(max_distance - grid_distance, 1e-9), 0, 1)

    def _compute_interior_azimuth(self, tracer: TracerExtent, R: Array, z: Array) -> Array:
        """Return the minimum observed range of azimuth within the edge margin of each position."""
        ranges = [
            tracer.volume.compute_azimuth_range(*position, self.frame)
            * tracer.star_counts.interpolate_completeness(*position)
            for position in _shift_by_margins(tracer.volume, R, z)
        ]
        return np.min(ranges, axis=0)

    def _is_supported_by(self, tracer: TracerExtent, R: Array, z: Array, phi: Array) -> Array:
        dR, dz = _compute_margins(tracer.volume)
        if self.assumptions.axisymmetric:
            inside = self._compute_interior_azimuth(tracer, R, z) > 0
        else:
            positions = [(radius, phi, height) for radius, height in _shift_by_margins(tracer.volume, R, z)]
            positions += [(R, (phi + sign * dR / R + np.pi) % (2 * np.pi) - np.pi, z) for sign in (-1, 1)]
            inside = np.all([tracer.volume.contains(*position, self.frame) for position in positions], axis=0)
        neighbour_count = tracer.star_counts.interpolate_counts(R, z) * (4 * dR) * (4 * dz)
        return inside & (neighbour_count >= MIN_NEIGHBOUR_COUNT)

    def _normalise_weights(self, presence: Array) -> Array:
        weights = presence[..., None] * self._precision_factors[:, None]
        return weights / np.maximum(weights.sum(0), 1e-300)

    @cached_property
    def _precision_factors(self) -> Array:
        """c as (tracer, component), by weighted least squares in ln Var = shape(R, z) − ln c − ln nT."""
        presence = self.on_grid.presence[..., None]
        scaled = np.array([field.members.var(0) for field in self.on_grid.fields]) * presence
        weight = np.where((scaled > 0) & (presence > EXTRAPOLATED_PRESENCE), presence / presence.sum(0), 0)
        overlap = weight * (1 - weight) + 1e-6 * weight  # tracers are comparable only where they overlap
        log_variance = np.log(np.where(scaled > 0, scaled, 1))
        log_factor = np.zeros((len(scaled), 1, scaled.shape[-1]))
        for _ in range(ITERATION_COUNT):
            shape = (weight * (log_variance + log_factor)).sum(0) / (weight.sum(0) + 1e-30)
            log_factor = (overlap * (shape - log_variance)).sum(1, keepdims=True)
            log_factor /= overlap.sum(1, keepdims=True) + 1e-30
        return np.exp(log_factor[:, 0])


def find_outlying_members(members: Array, tracer_count: int = 1) -> dict[int, float]:
    """Return each outlier's index, and its rms distance from the median member relative to a typical one's.

    `members` is (member, position, component). The threshold rises with `tracer_count`, the number of tests.
    """
    if len(members) < MIN_MEMBERS_FOR_OUTLIERS:
        return {}
    offsets = np.nan_to_num(np.abs(members - np.nanmedian(members, axis=0)), nan=np.inf)
    distances = np.sqrt(np.mean(offsets**2, axis=1))
    relative = (distances / np.maximum(np.median(distances, axis=0), 1e-300)).max(1)
    threshold = OUTLIER_DISTANCE * tracer_count ** (1 / 3)
    return {int(index): float(relative[index]) for index in np.flatnonzero(relative > threshold)}


def _compute_margins(volume: Volume) -> tuple[float, float]:
    dR = EDGE_MARGIN_FRACTION * (volume.R_max - volume.R_min)
    return dR, min(dR, EDGE_MARGIN_FRACTION * (volume.z_max - volume.z_min))


def _shift_by_margins(volume: Volume, R: Array, z: Array) -> list[tuple[Array, Array]]:
    dR, dz = _compute_margins(volume)
    return [(R, z), (R + dR, z), (R - dR, z), (R, z + dz), (R, z - dz)]


def _to_keys(R: Array, z: Array, phi: Array) -> list[tuple[float, ...]]:
    return list(zip(R.tolist(), z.tolist(), phi.tolist(), strict=True))
