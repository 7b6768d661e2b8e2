"""The survey volume that a catalogue fills: the edges at which its stars end, and its part of the sky.

A wrong boundary would bias the accelerations directly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.coordinates.volume import (
    SIGHTLINE_COUNT,
    RaggedVolume,
    Volume,
    convert_offset_to_cylindrical,
    locate_sightlines,
)
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.catalogue import Catalogue
from galaccel.io.settings import SampleSettings, SelectionMode
from galaccel.utils.binning import compute_histograms
from galaccel.utils.statistics import compute_rms, subsample_rows

BOX_SIDE_NAMES = ("R_min", "R_max", "phi_min", "phi_max", "z_min", "z_max")
# A step blurred by a Gaussian of width s has 0.153 as many stars in the 3s beyond it as in the 3s before it.
WINDOW_SIGMAS = 3.0
STEP_RATIO = 0.153
MIN_EDGE_STAR_COUNT = 50
MAX_OUTLIER_FRACTION = 0.02  # of the stars, that may lie far beyond an edge
# As fractions of the stars' span. A wider step than the first is a gradual decline, unless errors explain it.
MAX_UNEXPLAINED_BLUR_FRACTION = 0.04
MAX_BLUR_FRACTION = 0.15
MAX_BLUR_TO_ERROR_RATIO = 1.35  # measurement errors explain a blur of up to this many times their size
SCALE_STEP = 0.8  # ratio of successive scales of the search
MIN_GAP_SPACINGS = 12  # a gap of this many mean spacings occurs by chance once in e¹² stars
MIN_MISSING_STAR_COUNT = 25  # for a central hole or a gap in latitude to be significant
MIN_EXCLUSIVE_CROSSING_FRACTION = 0.3  # see `drop_redundant_edges`

USER_LIMIT_NAMES = ("min_distance", "max_distance", "min_latitude", "max_latitude")
MAX_EDGE_SEARCH_STAR_COUNT = 1_000_000
ENCLOSED_STAR_FRACTION = 0.95  # sets the radius of a survey whose counts decline with no edge
MAX_RELATIVE_PARALLAX_ERROR = 0.15  # up to which 1 / parallax is an adequate distance

MAX_EMPTY_COUNT_RATIO = 0.03  # a patch of sky with a lower observed / expected count was not surveyed
MIN_PATCH_RADIUS_RAD = math.radians(10)  # a dust cloud could empty a smaller circle
MIN_EXPECTED_PATCH_COUNT = 40  # stars, for an empty patch to be significant
MAX_PATCH_SEARCH_STAR_COUNT = 30_000  # with PATCH_COUNT, locates a border to about BORDER_MARGIN_RAD
PATCH_COUNT = 10_000
BORDER_MARGIN_RAD = math.radians(1)
SKY_POINT_COUNT = 200_000  # more than ten for each sightline
MIN_SKY_FRACTION = 0.25  # few rings cross a smaller part of the sky, so `check_sky_coverage` warns instead

type VolumeLimits = dict[str, float]  # keyed by the fields of `Volume`


@dataclass(frozen=True)
class VolumeSide:
    """One side of a volume, as an outward coordinate `sign` × `quantity`.

    The quantity is chosen so that stars with no edge are uniform up to `domain_end`, where a limit cuts
    nothing. `encode` and `decode` convert from and to the units of `Volume`, and `label` formats a limit.
    """

    quantity: str
    sign: int
    label: str
    encode: Callable[[float], float] = float
    decode: Callable[[float], float] = float
    domain_end: float | None = None

    def to_outward(self, limit: float) -> float:
        """Convert a limit in the units of `Volume` to the outward coordinate."""
        return self.sign * self.encode(limit)

    def to_limit(self, outward: float) -> float:
        """Convert an outward coordinate to a limit in the units of `Volume`."""
        return self.decode(self.sign * outward)


_LATITUDE_CONVERTERS = (
    lambda degrees: math.sin(math.radians(degrees)),
    lambda sine: math.degrees(math.asin(min(max(sine, 0), 1))),
)
# The keys are the fields of `Volume`.
SIDES = {
    "R_min": VolumeSide("R", -1, "R = {:.3f} kpc"),
    "R_max": VolumeSide("R", 1, "R = {:.3f} kpc"),
    "phi_min": VolumeSide("phi", -1, "φ = {:.4f} rad", domain_end=math.pi),
    "phi_max": VolumeSide("phi", 1, "φ = {:.4f} rad", domain_end=math.pi),
    "z_min": VolumeSide("z", -1, "z = {:.3f} kpc"),
    "z_max": VolumeSide("z", 1, "z = {:.3f} kpc"),
    "min_latitude": VolumeSide("sin |b|", -1, "|b| = {:.1f}° toward the plane", *_LATITUDE_CONVERTERS, 0.0),
    "max_latitude": VolumeSide("sin |b|", 1, "|b| = {:.1f}° toward the poles", *_LATITUDE_CONVERTERS, 1.0),
    "min_distance": VolumeSide(
        "d³", -1, "a hole of {:.3f} kpc round the Sun", lambda d: d**3, math.cbrt, 0.0
    ),
    "max_distance": VolumeSide("d", 1, "{:.3f} kpc from the Sun"),
}


@dataclass(frozen=True)
class StarPositions:
    """Positions in kpc and radians, with the error of each star's distance from the Sun in kpc."""

    R: Array
    phi: Array
    z: Array
    distance_error: Array
    frame: Frame

    @cached_property
    def distance(self) -> Array:
        return np.maximum(self.frame.compute_distance(self.R, self.phi, self.z), 1e-9)

    def compute_outward_coordinate(self, side_name: str) -> tuple[Array, Array]:
        """Return each star's outward coordinate for a key of SIDES, and its error."""
        distance = self.distance
        match SIDES[side_name].quantity:  # the value, and its derivative along the line of sight
            case "R":
                value, slope = self.R, (self.R - self.frame.R_sun * np.cos(self.phi)) / distance
            case "phi":
                value, slope = self.phi, self.frame.R_sun * np.sin(self.phi) / (distance * self.R)
            case "z":
                value, slope = self.z, (self.z - self.frame.z0) / distance
            case "d":
                value, slope = distance, np.ones_like(distance)
            case "d³":
                value, slope = distance**3, 3 * distance**2
            case _:
                height = self.frame.compute_height(self.R, self.phi, self.z)
                value, slope = np.minimum(np.abs(height) / distance, 1), np.zeros_like(distance)
        return SIDES[side_name].sign * value, np.abs(slope) * self.distance_error


@dataclass(frozen=True)
class SurveyEdge:
    """An edge in an outward coordinate. `blur` is the stars' scatter there, including redrawn errors."""

    position: float
    blur: float
    is_sharp: bool

    @property
    def limit(self) -> float:
        """The coordinate up to which the edge does not affect the counts.

        Redrawn errors deplete the stars there by 0.6% behind a sharp cut, and by 1.7% behind a blurred one,
        whose stars are scattered twice.
        """
        return self.position - (2.5 if self.is_sharp else 3.0) * self.blur


def find_edge(x: Array, error: Array) -> SurveyEdge | None:
    """Return the edge at the upper end of the coordinates `x`, or None if the counts decline gradually.

    The counts are examined at decreasing scales. A sharp edge is a step at all of them, a blurred edge at
    those above its width, and a gradual decline at none. `error` is each star's error in `x`.
    """
    sorted_x = np.sort(x)
    span = sorted_x[-1 - len(x) // 100] - sorted_x[len(x) // 100]
    if span <= 0:
        return None
    outer_error = _estimate_local_error(x, error, sorted_x[-1])
    scale = max(MAX_UNEXPLAINED_BLUR_FRACTION * span, min(outer_error, MAX_BLUR_FRACTION * span))
    steps: list[tuple[float, float]] = []  # (scale, position), from coarse to fine
    low, high = sorted_x[len(x) // 2], sorted_x[-min(MIN_EDGE_STAR_COUNT, len(x))] + WINDOW_SIGMAS * scale
    is_resolved = False
    local_error = 0.0
    while scale > 1e-7 * span and (steps or scale > 1e-3 * span):
        position = _find_count_drop(sorted_x, np.arange(low, high + WINDOW_SIGMAS * scale, scale / 20), scale)
        if not steps and position is not None:  # finer steps are at the same position, so have the same error
            local_error = _estimate_local_error(x, error, position)
        is_wide = scale > MAX_UNEXPLAINED_BLUR_FRACTION * span
        is_allowed = not is_wide or scale <= MAX_BLUR_TO_ERROR_RATIO * local_error
        if position is not None and is_allowed and _is_step(sorted_x, position, scale, is_wide):
            steps.append((scale, position))
            low, high = position - scale, position + scale
        elif steps:
            finest_scale, position = steps[-1]
            is_resolved = bool(_count_in_window(sorted_x, position, finest_scale) > 2 * MIN_EDGE_STAR_COUNT)
            break
        scale *= SCALE_STEP
    if not steps:
        return None
    finest_scale, position = steps[-1]
    local_error = _estimate_local_error(x, error, position)
    if local_error == 0 and not is_resolved:
        return SurveyEdge(_find_last_star(sorted_x, position, finest_scale), 0.0, is_sharp=True)
    blur = local_error
    if is_resolved and finest_scale > MAX_BLUR_TO_ERROR_RATIO * local_error:
        blur = finest_scale / SCALE_STEP  # a blurred edge still tests as a step slightly below its true width
    scale, centre = min(steps, key=lambda step: abs(step[0] - blur))
    if finest_scale < local_error / 3:
        last_star = _find_last_star(sorted_x, position, finest_scale)
        if last_star < centre + 0.7 * scale:
            return SurveyEdge(last_star, local_error, is_sharp=True)
    return SurveyEdge(centre, blur, is_sharp=False)


def find_edges(
    positions: StarPositions, side_names: list[str], stated_volume: Volume | None
) -> dict[str, SurveyEdge]:
    """Return the edge on each of `side_names` that has one.

    A limit of `stated_volume`, from the file's metadata, is used unless the stars end well inside it.
    """
    edges = {}
    for name in side_names:
        side = SIDES[name]
        x, error = positions.compute_outward_coordinate(name)
        edge = find_edge(x, error)
        if edge and side.domain_end is not None and not _has_gap_before_domain_end(x, edge, side.domain_end):
            edge = None
        if stated_volume is not None and (limit := getattr(stated_volume, name)) is not None:
            position = side.to_outward(limit)
            was_cut = edge is not None and edge.position + edge.blur < position - 0.05 * x.std()
            if position != side.domain_end and not was_cut:
                edge = SurveyEdge(position, _estimate_local_error(x, error, position), is_sharp=False)
        if edge is not None:
            edges[name] = edge
    return edges


def drop_redundant_edges(edges: dict[str, SurveyEdge], positions: StarPositions) -> dict[str, SurveyEdge]:
    """Drop the edges that others imply, such as a sphere's largest R or a box's largest distance.

    The stars are jittered by 5% of their median distance. An edge is retained if enough of the stars that
    cross it cross no other edge.
    """
    jitter_scale = 0.05 * np.median(positions.distance)
    dR, ds, dz = jitter_scale * np.random.default_rng(0).standard_normal((3, len(positions.R)))
    phi = positions.phi + ds / positions.R
    jittered = replace(positions, R=positions.R + dR, phi=phi, z=positions.z + dz)
    crosses = {}
    is_within = {}
    for name, edge in edges.items():
        x = jittered.compute_outward_coordinate(name)[0]
        end = edge.position + (0 if edge.is_sharp else 2 * edge.blur)
        crosses[name] = (x > end) & (positions.compute_outward_coordinate(name)[0] <= end)
        is_within[name] = x <= edge.limit

    def compute_exclusive_fraction(name: str) -> float:
        if not crosses[name].any():  # a box side with no star near it is later fitted to the stars
            return float(name not in BOX_SIDE_NAMES)
        masks = [crosses[name], *(mask for other, mask in is_within.items() if other != name)]
        return np.all(masks, axis=0).sum() / crosses[name].sum()

    while is_within:
        weakest = min(is_within, key=compute_exclusive_fraction)
        if compute_exclusive_fraction(weakest) >= MIN_EXCLUSIVE_CROSSING_FRACTION:
            break
        del is_within[weakest]
    return {name: edges[name] for name in is_within}


def find_robust_maximum(x: Array) -> float:
    """Return the largest of `x`, ignoring outliers that lie far beyond the rest."""
    sorted_x = np.sort(x)
    tail = sorted_x[-1 - max(len(x) // 50, 1) :]
    gaps = np.flatnonzero(np.diff(tail) > 0.15 * (tail[0] - sorted_x[len(x) // 50]))
    # A diffuse set of outliers has no gaps, so also stop well beyond the end of an exponential tail.
    e_folding_scale = (tail[0] - sorted_x[-1 - len(x) // 10]) / math.log(5)
    tail_end = tail[0] + 2 * e_folding_scale * math.log(max(len(tail), 10))
    return float(min(tail[gaps[0] if len(gaps) else -1], tail[tail <= tail_end][-1]))


def _estimate_local_error(x: Array, error: Array, position: float) -> float:
    """Return the rms error of the stars nearest to `position`, clipped at their 90th percentile."""
    if not error.any():
        return 0.0
    star_count = min(max(MIN_EDGE_STAR_COUNT, len(x) // 500), len(x) - 1)
    errors = error[np.argpartition(np.abs(x - position), star_count)[:star_count]]
    return compute_rms(np.minimum(errors, np.quantile(errors, 0.9)))


def _count_in_window(sorted_x: Array, position: Array | float, scale: float, windows_back: int = 0) -> Array:
    """Count the stars in the window that ends `windows_back` window widths before `position`."""
    end = position - windows_back * WINDOW_SIGMAS * scale
    return np.searchsorted(sorted_x, end) - np.searchsorted(sorted_x, end - WINDOW_SIGMAS * scale)


def _find_count_drop(sorted_x: Array, positions: Array, scale: float) -> float | None:
    """Return the first of `positions` at which the counts drop as they would at a step, and stay low."""
    before, after = (_count_in_window(sorted_x, positions, scale, back) for back in (0, -1))
    beyond = len(sorted_x) - np.searchsorted(sorted_x, positions + WINDOW_SIGMAS * scale)
    is_drop = (before >= MIN_EDGE_STAR_COUNT) & (after <= STEP_RATIO * before)
    is_drop &= beyond <= MAX_OUTLIER_FRACTION * len(sorted_x)
    return float(positions[is_drop.argmax()]) if is_drop.any() else None


def _is_step(sorted_x: Array, position: float, scale: float, is_wide: bool) -> bool:
    """Return True if the counts before `position` are flat, or continue their slope from further in."""
    last, second, third = (max(int(_count_in_window(sorted_x, position, scale, i)), 1) for i in range(3))
    steepening = math.log(second / last) - max(math.log(third / second), 0)
    noise = math.sqrt(1 / last + 4 / second + 1 / max(third, second))
    max_ratio = 2.5 if is_wide else 1.7  # the density itself declines across a wide window
    return second < max_ratio * last and steepening < math.log(1.25) + 2.5 * noise


def _find_last_star(sorted_x: Array, position: float, scale: float) -> float:
    spacing = WINDOW_SIGMAS * scale / _count_in_window(sorted_x, position, scale)
    beyond = sorted_x[np.searchsorted(sorted_x, position) - 1 :]
    gaps = np.flatnonzero(np.diff(beyond) > MIN_GAP_SPACINGS * spacing)
    return float(beyond[gaps[0] if len(gaps) else -1])


def _has_gap_before_domain_end(x: Array, edge: SurveyEdge, domain_end: float) -> bool:
    window_start = np.partition(x[x <= edge.position], -MIN_EDGE_STAR_COUNT)[-MIN_EDGE_STAR_COUNT]
    spacing = (edge.position - window_start) / MIN_EDGE_STAR_COUNT
    return bool(domain_end - edge.position > MIN_MISSING_STAR_COUNT * spacing)


def find_volume(
    catalogue: Catalogue,
    mask: Array,
    settings: SampleSettings,
    selection: SelectionMode,
    known_volume: Volume | None,
) -> tuple[Volume, list[str]]:
    """Return the volume that the stars of `mask` fill within the user's limits, and notes for the user.

    If `known_volume` is given, only the user's limits are applied to it.
    """
    requested = {name: limit for name in USER_LIMIT_NAMES if (limit := getattr(settings, name)) is not None}
    if known_volume is not None:
        return _apply_limits(known_volume, requested, catalogue.frame), []
    stride = 1 + (mask.sum() - 1) // MAX_EDGE_SEARCH_STAR_COUNT
    positions = _get_positions(catalogue, np.flatnonzero(mask)[::stride])
    stated_volume = catalogue.stated_volume
    notes: list[str] = []
    if catalogue.has_azimuth:
        edges = find_edges(positions, list(SIDES), stated_volume)
        if catalogue.sky is None:
            edges |= _find_off_centre_sphere(positions, notes)
        is_complete = catalogue.sky is None and selection is SelectionMode.COMPLETE
        may_be_incomplete = not is_complete and stated_volume is None
        limits = _compute_limits_from_edges(edges, positions, requested, may_be_incomplete, notes)
    else:
        limits = _find_limits_without_azimuth(positions, requested, selection, stated_volume, notes)
    unbounded = Volume(0, math.inf, -math.inf, math.inf)
    volume = _apply_limits(replace(unbounded, **limits), requested, catalogue.frame)
    volume = _close_open_sides(volume, limits, positions)
    # With data.selection=unknown the counts are not used, so the sky coverage may have any shape.
    if catalogue.sky is not None and settings.selection is not SelectionMode.UNKNOWN:
        volume = _crop_to_surveyed_sky(catalogue, mask, volume, notes)
    return volume, notes


def describe_star_extent(catalogue: Catalogue) -> str:
    """Describe the stars' range of distance and latitude, for a user whose limits leave too few stars."""
    positions = _get_positions(catalogue, np.arange(len(catalogue)))
    (near, far), (low, high) = (
        map(SIDES[name].to_limit, np.percentile(positions.compute_outward_coordinate(name)[0], [0.5, 99.5]))
        for name in ("max_distance", "max_latitude")
    )
    return (
        f"Most stars lie {near:.2f} to {far:.2f} kpc from the Sun, at |b| of {low:.0f} to {high:.0f} "
        "degrees: check data.min_distance, data.max_distance, data.min_latitude and data.max_latitude."
    )


def check_sky_coverage(stars: Stars, rows: Array, volume: Volume, frame: Frame) -> list[AnalysisWarning]:
    """Return a warning if any of 24 sectors of the sky lies within `volume` but has almost none of `rows`."""
    stars = stars.take(subsample_rows(rows, 100_000))

    def count_by_sector(stars: Stars) -> Array:
        inward, along, up = frame.compute_offset_from_sun(stars.R, stars.phi, stars.z)
        edges = [np.linspace(-math.pi, math.pi, 13), np.array([-1e9, 0, 1e9])]
        return compute_histograms([np.arctan2(along, inward), up], edges, [np.ones(len(stars))])

    expected = count_by_sector(_shuffle_longitudes(stars, volume, frame))
    is_empty = (expected > 20) & (count_by_sector(stars) < MAX_EMPTY_COUNT_RATIO * expected)
    message = (
        f"About {is_empty.mean():.0%} of the sky has next to no stars, though it lies within the survey "
        "volume, so the counts cannot give the density."
    )
    hint = "Use a catalogue that fills a third of the sky or more, or data.selection=unknown."
    return [AnalysisWarning("selection", message, hint)] if is_empty.any() else []


def _get_positions(catalogue: Catalogue, rows: Array) -> StarPositions:
    distance_error = np.zeros(len(rows))
    if (sky := catalogue.sky) is not None and sky.parallax_error is not None:
        distance_error = sky.parallax_error[rows] / sky.parallax[rows] ** 2
    stars = catalogue.stars
    return StarPositions(stars.R[rows], stars.phi[rows], stars.z[rows], distance_error, catalogue.frame)


def _compute_limits_from_edges(
    edges: dict[str, SurveyEdge],
    positions: StarPositions,
    requested: VolumeLimits,
    may_be_incomplete: bool,
    notes: list[str],
) -> VolumeLimits:
    """Return limits a margin inside each edge, with a maximum distance if the counts decline gradually."""
    edges = drop_redundant_edges(edges, positions)
    has_closed_box = all(name in edges for name in BOX_SIDE_NAMES[:4])
    outer_edge = edges.get("max_distance")
    radius = requested.get("max_distance", math.inf)
    limits = {}
    if may_be_incomplete and not has_closed_box and not (outer_edge and "max_distance" in requested):
        max_distance, reason = _choose_max_distance(positions, outer_edge, "max_distance" in requested)
        if max_distance < min(radius, outer_edge.limit if outer_edge else math.inf):
            notes.append(f"The volume stops {max_distance:.3f} kpc from the Sun, {reason}.")
            edges.pop("max_distance", None)
            radius = limits["max_distance"] = max_distance
    is_within = positions.distance <= radius
    for name, edge in edges.items():
        side = SIDES[name]
        x = positions.compute_outward_coordinate(name)[0]
        limit = edge.limit
        if name == "max_distance":  # the errors are Gaussian in parallax, so the margin is taken in parallax
            limit = edge.position**2 / (2 * edge.position - limit)
        # Retain the inner part however large the errors are. The `large_errors` warning reports them.
        limit = max(limit, min(edge.position, float(np.quantile(x, 0.25 if "distance" in name else 0.7))))
        if radius < math.inf and not (x[is_within] > min(limit, edge.position - 0.02 * x.std())).any():
            continue  # the edge lies beyond the radius
        limits[name] = side.to_limit(limit)
        note = f"The stars end at {side.label.format(side.to_limit(edge.position))}"
        if side.label.format(limits[name]) not in note:
            note += f". To keep clear of its blur, the volume stops at {side.label.format(limits[name])}"
        notes.append(f"{note}.")
    return limits


def _choose_max_distance(
    positions: StarPositions, edge: SurveyEdge | None, is_requested: bool
) -> tuple[float, str]:
    """Return the distance in kpc beyond which the stars are too sparse or imprecise, and the reason."""
    distance = positions.distance
    if is_requested:
        return float(np.quantile(distance, 0.999)), "where the stars run out"
    extends_to_edge = edge is not None and np.mean(distance > 0.85 * edge.position) > 0.02
    radius = math.inf if extends_to_edge else float(np.quantile(distance, ENCLOSED_STAR_FRACTION))
    shells = np.array_split(np.argsort(distance), 50)
    relative_error = positions.distance_error / distance
    shell_errors = np.array([np.median(relative_error[rows]) for rows in shells])
    first_imprecise = np.argmax(shell_errors > MAX_RELATIVE_PARALLAX_ERROR)  # 0 if there is none
    if first_imprecise > 0 and (limit := float(distance[shells[first_imprecise][0]])) < radius:
        return limit, f"beyond which the median parallax error exceeds {MAX_RELATIVE_PARALLAX_ERROR:.0%}"
    return radius, f"which holds {ENCLOSED_STAR_FRACTION:.0%} of the stars: they thin out with no edge"


def _find_off_centre_sphere(positions: StarPositions, notes: list[str]) -> dict[str, SurveyEdge]:
    """Return the largest Sun-centred sphere inside the one that a table made with another R0 fills."""
    centre, half_width = _measure_radial_span(positions)
    offset = abs(centre - positions.frame.R_sun)
    if not 0.02 < offset < 0.5:
        return {}
    recentred = replace(positions, frame=Frame(centre, positions.frame.z0))
    edge = find_edge(*recentred.compute_outward_coordinate("max_distance"))
    if edge is None or edge.blur > offset / 2 or edge.position > half_width + offset / 2:
        return {}
    notes.append(
        f"The stars fill a sphere round R = {centre:.2f} kpc. If the Sun is there, set data.frame.R0."
    )
    return {"max_distance": replace(edge, position=edge.position - offset)}


def _find_limits_without_azimuth(
    positions: StarPositions,
    requested: VolumeLimits,
    selection: SelectionMode,
    stated_volume: Volume | None,
    notes: list[str],
) -> VolumeLimits:
    """Infer the volume from its outline in (R, z). Distances are unknown, so the stars cannot be cut."""
    for name in requested.keys() - {"max_distance"}:
        raise UserError(f"data.{name} needs 3D positions, and the table has no phi (data.columns.phi).")
    uses_counts = selection is not SelectionMode.UNKNOWN
    centre, half_width = _measure_radial_span(positions)
    # Projected on (R, z), a sphere thins toward its rim. A wedge has 10% of its stars in the outer tenth.
    rim_fraction = np.mean(np.abs(positions.R - centre) > 0.9 * half_width)
    outline_radius = np.quantile(np.hypot(positions.R - centre, positions.z), 0.999)
    radius = stated_volume.max_distance if stated_volume is not None else None
    if stated_volume is None and 0.008 < rim_fraction < 0.06 and outline_radius < 1.03 * half_width:
        radius = find_robust_maximum(positions.distance)
        if uses_counts and abs(centre - positions.frame.R_sun) > 0.03 * half_width:
            raise UserError(
                f"The stars fill a sphere round R = {centre:.2f} kpc, and there is no phi to cut "
                f"it by. If the Sun is there, set data.frame.R0={centre:.2f}; if not, data.selection=unknown."
            )
    if (max_distance := requested.get("max_distance")) is not None:
        if uses_counts and np.mean(positions.distance > max_distance) > MAX_OUTLIER_FRACTION:
            raise UserError(
                f"The stars extend beyond data.max_distance={max_distance:g}, and with no phi they "
                "cannot be cut to a sphere. Add phi (data.columns.phi), or give the radius that they fill."
            )
        if radius is None or radius > 0.97 * max_distance:
            radius = max_distance
    if radius is not None:
        notes.append(
            f"The table has no phi. It was taken to fill a sphere of {radius:.3f} kpc round the Sun."
        )
        return {"max_distance": radius}
    notes.append("The table has no phi. It was taken to cover the same range of azimuth at every R and z.")
    edges = find_edges(positions, ["R_min", "R_max", "z_min", "z_max"], stated_volume)
    return _compute_limits_from_edges(edges, positions, {}, may_be_incomplete=False, notes=notes)


def _measure_radial_span(positions: StarPositions) -> tuple[float, float]:
    """Return the centre and half-width of the range of R, in kpc."""
    inner, outer = -find_robust_maximum(-positions.R), find_robust_maximum(positions.R)
    return (outer + inner) / 2, (outer - inner) / 2


def _apply_limits(volume: Volume, requested: VolumeLimits, frame: Frame) -> Volume:
    """Intersect `volume` with the `requested` limits, and shrink its box to its maximum distance."""
    volume = volume.intersect(**requested)
    return volume if volume.max_distance is None else volume.crop_box(frame, volume.max_distance)


def _close_open_sides(volume: Volume, edge_limits: VolumeLimits, positions: StarPositions) -> Volume:
    """Fit each side in R and z that has no edge to the stars, unless they almost reach the sphere."""
    inside = volume.contains(positions.R, positions.phi, positions.z, positions.frame)
    if inside.sum() < 100:
        return volume  # `build_sample` raises an error for too few stars
    for name in {"R_min", "R_max", "z_min", "z_max"} - edge_limits.keys():
        end = find_robust_maximum(positions.compute_outward_coordinate(name)[0][inside])
        current = SIDES[name].to_outward(getattr(volume, name))
        if volume.max_distance is None or end < current - 0.1 * volume.max_distance:
            volume = replace(volume, **{name: SIDES[name].to_limit(end)})
    return volume


def _crop_to_surveyed_sky(catalogue: Catalogue, mask: Array, volume: Volume, notes: list[str]) -> Volume:
    """Remove the sightlines that touch an empty patch of sky, such as a ground-based survey leaves."""
    frame = catalogue.frame
    stars = catalogue.stars.take(subsample_rows(np.flatnonzero(mask), MAX_PATCH_SEARCH_STAR_COUNT))
    stars = stars.take(volume.contains(stars.R, stars.phi, stars.z, frame))
    # A circle of radius r covers r² / 4 of the sky, and near the poles has a quarter of the mean density.
    radius = max(MIN_PATCH_RADIUS_RAD, 4 * math.sqrt(MIN_EXPECTED_PATCH_COUNT / max(len(stars), 1)))
    centres = _make_fibonacci_lattice(PATCH_COUNT)

    def count_by_patch(stars: Stars) -> Array:
        offset = np.column_stack(frame.compute_offset_from_sun(stars.R, stars.phi, stars.z))
        directions = offset / np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), 1e-12)
        return cKDTree(directions).query_ball_point(centres, radius, return_length=True)

    expected = count_by_patch(_shuffle_longitudes(stars, volume, frame))
    is_empty = count_by_patch(stars) <= MAX_EMPTY_COUNT_RATIO * expected
    # One significant empty patch is required. The insignificant empty ones are then removed as well.
    if not (is_empty & (expected >= MIN_EXPECTED_PATCH_COUNT)).any():
        return volume
    points = _make_fibonacci_lattice(SKY_POINT_COUNT)
    separation, _ = cKDTree(centres[is_empty]).query(points, distance_upper_bound=radius + BORDER_MARGIN_RAD)
    sightline, _ = locate_sightlines(*convert_offset_to_cylindrical(points.T, frame), frame)
    is_surveyed = np.bincount(sightline[np.isfinite(separation)], minlength=SIGHTLINE_COUNT) == 0
    if (sky_fraction := is_surveyed[sightline].mean()) < MIN_SKY_FRACTION:
        return volume
    notes.append(
        f"Part of the sky has next to no stars, so the volume covers only {sky_fraction:.0%} of the sky."
    )
    max_distance = volume.max_distance or float(frame.compute_distance(stars.R, stars.phi, stars.z).max())
    return RaggedVolume.from_distances(volume, np.where(is_surveyed, max_distance, 0), frame)


def _shuffle_longitudes(stars: Stars, volume: Volume, frame: Frame) -> Stars:
    """Simulate an all-sky survey: rotate the stars about the Sun, mirror half in z, and cut to `volume`."""
    rng = np.random.default_rng(0)
    inward, along, up = frame.compute_offset_from_sun(stars.R, stars.phi, stars.z)
    longitude = rng.uniform(-math.pi, math.pi, len(stars))
    radius = np.hypot(inward, along)
    offset = [radius * np.cos(longitude), radius * np.sin(longitude), up * rng.choice([-1, 1], len(stars))]
    R, phi, z = convert_offset_to_cylindrical(np.array(offset), frame)
    return replace(stars, R=R, phi=phi, z=z).take(volume.contains(R, phi, z, frame))


def _make_fibonacci_lattice(count: int) -> Array:
    """Return evenly spaced unit vectors with shape (count, 3)."""
    sine = (2 * np.arange(count) + 1) / count - 1
    cosine = np.sqrt(1 - sine**2)
    longitude = np.arange(count) * math.pi * (3 - math.sqrt(5))
    return np.column_stack([cosine * np.cos(longitude), cosine * np.sin(longitude), sine])
