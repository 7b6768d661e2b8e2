"""The choice of the luminosity ranges that define the tracers, and of each one's volume."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import RaggedVolume, Volume
from galaccel.selection.completeness_weights import PhotometricSurvey, RingCompleteness
from galaccel.selection.dust import DustMap
from galaccel.selection.photometry import Photometry, compute_distance_modulus
from galaccel.selection.selection_function import StellarTypes
from galaccel.utils.statistics import compute_weighted_quantile

WESENHEIT_STEP_MAG = 0.4  # width of the bins that are merged into tracers
WESENHEIT_END_QUANTILES = (0.03, 0.998)  # where the first and the last bin end
EXTINCTION_SAFETY_FACTOR = 1.3  # the coarse dust map misses the densest clumps
# The reddening ratio varies by this much between sightlines, and between hot and cool stars. That moves stars
# across a tracer's limits, and its volume ends where the counts change by the fraction MAX_COUNT_CHANGE.
REDDENING_RATIO_RELATIVE_ERROR = 0.08
MAX_COUNT_CHANGE = 0.06
# Denser clouds hide the stars that would map them. A limit of 1.5 mag makes the giants' counts 2% too low in
# the plane, and their a_z there 20% too weak.
MAX_EXTINCTION_MAG = 0.8
DUST_MAP_ERROR_MAG = 0.15  # the dust map cannot enforce a lower extinction limit
# Each tracer costs training time, and a small one uses its stars less efficiently. So an additional tracer
# must gain both this many stars and this fraction of the usable stars.
TRACER_COST_STAR_COUNT = 3000
TRACER_COST_FRACTION = 0.025
MAX_SCORED_STAR_COUNT = 60_000  # size of the subsample on which the ranges are compared
ENCLOSED_WEIGHT_FRACTION = 0.97  # a weighted tracer ends at the depth that encloses this much of its weight
# The fraction of an unweighted tracer that may be missing at its edge. With an e-folding scale of 0.2 mag, it
# shifts a_z there by σ_z² ∂ln S/∂z, about 2%, and by far less inside.
MAX_MISSING_FRACTION = 0.015
# The colour interval over which the tail falls by its last factor of ten, relative to the interval of the
# previous factor of ten. It is about 0.1 at a cut, and 0.5 or more in a natural tail.
MAX_TRUNCATED_TAIL_RATIO = 0.2
TAIL_FRACTION = 4e-4
MIN_TAIL_STAR_COUNT = 20


@dataclass(frozen=True)
class LuminosityRange:
    """The stars with bright < W ≤ faint, used where μ + A < `max_depth` and A < `max_extinction`, in mag.

    `count_slope` is the fractional change of the counts per mag by which every star's W increases.
    """

    bright: float
    faint: float
    max_depth: float
    max_extinction: float
    count_slope: float = 0.0

    def contains(self, W: Array) -> Array:
        """Return a mask of the Wesenheit magnitudes `W` that lie in the range."""
        return (self.bright < W) & (self.faint >= W)

    def compute_volume(self, survey_volume: Volume, frame: Frame, dust: DustMap) -> RaggedVolume:
        """Return the part of `survey_volume` within the limits on depth and extinction."""
        extinction = EXTINCTION_SAFETY_FACTOR * dust.extinction
        depth_distances = dust.find_crossing_distance(dust.moduli + extinction, self.max_depth)
        dust_distances = dust.find_crossing_distance(extinction, self.max_extinction)
        return RaggedVolume.from_distances(survey_volume, np.minimum(depth_distances, dust_distances), frame)

    def __str__(self) -> str:
        return ("" if np.isinf(self.bright) else f"{float(self.bright)} < ") + f"W < {float(self.faint)}"


def choose_luminosity_ranges(
    survey: PhotometricSurvey,
    photometry: Photometry,
    stride: int,
    weighted: bool,
    colour_cuts: list[float],
    fixed_edges: Sequence[float] = (),
) -> list[LuminosityRange]:
    """Merge or omit bins of W to maximise the usable stars, by dynamic programming. The brightest come first.

    Parameters
    ----------
    photometry : of one star in `stride` of those in the survey's volume
    weighted : whether the stars will get completeness weights. If so, a range is used wherever nearly all of
        its types are observed. If not, it is used only where it is complete.
    colour_cuts : the colours at which the catalogue was truncated
    fixed_edges : the faint limit in W of each range, in place of the optimal ones
    """
    W = photometry.wesenheit
    extinction = survey.dust.interpolate(photometry.sightline, photometry.distance)
    first, last = np.ceil(np.quantile(W, WESENHEIT_END_QUANTILES) / WESENHEIT_STEP_MAG)
    edges = [-np.inf, *(WESENHEIT_STEP_MAG * np.arange(first, last + 1)).round(1).tolist()]
    extinction_limits = _compute_extinction_limits(photometry, extinction, edges, colour_cuts)

    scored = np.flatnonzero(EXTINCTION_SAFETY_FACTOR * extinction <= MAX_EXTINCTION_MAG)
    scored_stride = 1 + len(scored) // MAX_SCORED_STAR_COUNT
    scored = scored[::scored_stride]
    types, type_index = StellarTypes.from_photometry(photometry, survey.dust).find_unique(scored)
    low_dust = LuminosityRange(-np.inf, np.inf, np.inf, MAX_EXTINCTION_MAG)
    volume = low_dust.compute_volume(survey.volume, survey.frame, survey.dust)
    rings = RingCompleteness.from_survey(replace(survey, volume=volume), types, coarseness=2)
    W, R, z, distance = (column[scored] for column in (W, photometry.R, photometry.z, photometry.distance))
    extinction = EXTINCTION_SAFETY_FACTOR * extinction[scored]
    depth = compute_distance_modulus(distance) + extinction
    density = 1 / rings.compute_effective_volumes(np.abs(z).mean()).sum(1)[type_index]  # 1 / V_max
    # A star scores in proportion to its distance, since distant stars constrain the disc's mass most.
    star_scores = stride * scored_stride * distance / np.median(distance)

    def score_range(bright: float, faint: float) -> tuple[float, LuminosityRange]:
        """Score bright < W ≤ faint. The range loses the stars beyond the depth of its faintest."""
        rows = np.flatnonzero((bright < W) & (faint >= W))
        if len(rows) < 2:
            return 0.0, LuminosityRange(bright, faint, -np.inf, 0.0)
        if weighted:
            weights = rings.compute_star_weights(type_index[rows], R[rows], z[rows])
            max_depth = compute_weighted_quantile(depth[rows], ENCLOSED_WEIGHT_FRACTION, weights + 1e-9)
        else:
            weights = np.ones(len(rows))
            complete_depth = survey.selection_function.compute_complete_depth(types)[type_index[rows]]
            max_depth = compute_weighted_quantile(complete_depth, MAX_MISSING_FRACTION, density[rows])
        half_width = WESENHEIT_STEP_MAG / 4
        entering, leaving = (density[np.abs(W - edge) < half_width].sum() for edge in (bright, faint))
        count_slope = float((entering - leaving) / (2 * half_width) / density[rows].sum())
        change_per_mag = REDDENING_RATIO_RELATIVE_ERROR * abs(count_slope) + 1e-9
        slope_limit = EXTINCTION_SAFETY_FACTOR * MAX_COUNT_CHANGE / change_per_mag
        start = min(bisect_right(edges, bright), len(extinction_limits)) - 1
        max_extinction = min(*extinction_limits[start : bisect_left(edges, faint)], slope_limit)
        is_used = (depth[rows] <= max_depth) & (extinction[rows] <= max_extinction)
        score = float((star_scores[rows] * weights)[is_used].sum())
        return score, LuminosityRange(bright, faint, max_depth, max_extinction, count_slope)

    if fixed_edges:
        return [score_range(*limits)[1] for limits in pairwise([-np.inf, *fixed_edges])]
    max_score = sum(score_range(*limits)[0] for limits in pairwise(edges))
    cost = min(max(TRACER_COST_STAR_COUNT, TRACER_COST_FRACTION * max_score), max_score / 4)
    # best[n] is the total score and the ranges of the optimum for the first n bins.
    best: list[tuple[float, list[LuminosityRange]]] = [(0.0, [])]
    for stop in range(1, len(edges)):
        options = [best[-1]]
        for start, (total, ranges) in enumerate(best):
            score, last_range = score_range(edges[start], edges[stop])
            options.append((total + score - cost, [*ranges, last_range]))
        best.append(max(options, key=lambda option: option[0]))
    return best[-1][1]


def find_colour_cuts(colour: Array) -> list[float]:
    """Return the ends of the distribution of `colour` that are sharp cuts rather than natural tails."""
    fractions = max(TAIL_FRACTION, MIN_TAIL_STAR_COUNT / len(colour)) * np.array([1, 10, 100])
    if fractions[-1] > 0.25:  # too few stars to measure a tail
        return []
    return [
        float(end)
        for end, outer, inner in np.quantile(colour, [fractions, 1 - fractions])
        if abs(end - outer) <= MAX_TRUNCATED_TAIL_RATIO * abs(outer - inner)
    ]


def _compute_extinction_limits(
    photometry: Photometry, extinction: Array, edges: list[float], colour_cuts: list[float]
) -> list[float]:
    """Return the extinction in mag at which each bin of W starts to lose stars to the catalogue's cuts.

    A download may have been cut at its faintest m − μ, and dust dims stars past that at any distance. Dust
    also moves stars across a colour cut, beyond which they are assumed to be as numerous as just inside. The
    limit is negative for a bin that has no usable volume.
    """
    W = photometry.wesenheit
    faintest = float(np.quantile(photometry.absolute_magnitude, 1 - 1e-4))

    def compute_limit(rows: Array) -> float:
        low_dust = rows[extinction[rows] <= np.quantile(extinction[rows], 0.3)]
        magnitude_margin = faintest - np.quantile(photometry.absolute_magnitude[low_dust], 0.99)
        limit = float(min(MAX_EXTINCTION_MAG, magnitude_margin))
        if not colour_cuts:
            return limit
        colour_margins = np.abs(photometry.colour[low_dust, None] - colour_cuts).min(1)
        colour_limit = photometry.reddening_ratio * float(np.quantile(colour_margins, MAX_COUNT_CHANGE))
        return min(limit, colour_limit if colour_limit >= DUST_MAP_ERROR_MAG else -1.0)

    bins = (np.flatnonzero((bright < W) & (faint >= W)) for bright, faint in pairwise(edges))
    return [compute_limit(rows) if len(rows) else 0.0 for rows in bins]
