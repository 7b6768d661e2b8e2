"""The survey's selection function s(m, c): the fraction of stars observed, by magnitude and colour.

A star of absolute magnitude M appears at m = M + D, where the depth D = μ + A(x) is the distance modulus plus
the extinction. In an axisymmetric disc, the stars of one type (M and intrinsic colour) in one cell of (R, z)
are uniform in azimuth, whatever their density. So their magnitudes follow

    p(m) ∝ V(m − M) s(m, c),

where V(D) is the volume of that cell at each depth. Every type and cell has its own normalisation, so neither
the density nor the luminosity function is assumed, and s is fitted freely in bins of m and c.

Small errors in the dust map move stars between colours, and cause weak trends that differ between colours and
cancel in their sum. So s has one trend for all colours, and each colour has a term of its own only near the
magnitudes at which its stars are clearly missing: at a limit or a gap.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.ndimage import binary_dilation

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import (
    SIGHTLINE_COUNT,
    Volume,
    compute_cell_solid_angle,
    compute_sightline_directions,
    convert_offset_to_cylindrical,
)
from galaccel.selection.dust import DustMap
from galaccel.selection.photometry import Photometry, compute_distance_modulus, convert_modulus_to_distance
from galaccel.utils.binning import find_cells

MAGNITUDE_STEP_MAG = 0.1  # bin width of s and of the stellar types
COLOUR_STEP_MAG = 0.2
COLOUR_RANGE_MAG = (-0.4, 3.0)  # intrinsic colours are clipped to this
MAX_HOT_STAR_COLOUR_MAG = 0.6  # a survey selects hotter stars by their spectra, so by their intrinsic colour
R_CELL_COUNT, Z_CELL_COUNT = 24, 48
NODES_PER_SIGHTLINE = 192
SCALE_LENGTH_KPC, SCALE_HEIGHT_KPC = 2.6, 0.4  # of the density assumed within a cell
REDDENING_BIN_COUNT = 4  # in colour steps; behind more dust, a star's type is too uncertain to constrain s
MIN_GROUP_STAR_COUNT = 4000  # adjacent colour bins are grouped until they have this many stars
MAX_GROUP_STAR_COUNT = 30_000  # larger groups are subsampled
COLOUR_TERM_THRESHOLD = 0.6  # a group has its own term where its separately fitted s is below this,
COLOUR_TERM_MARGIN_BINS = 7  # and in this many magnitude bins on each side
# A step Δ in ln s between two bins costs STEP_PENALTY × ln(1 + (Δ / STEP_PENALTY_SCALE)²). So s is flat
# unless the counts clearly require a step, and a large step is hardly shrunk.
STEP_PENALTY = 1.5
STEP_PENALTY_SCALE = 0.02
MAX_EFFECTIVE_BIN_COUNT = 2000  # more stars in a bin would only measure spiral arms and dust map errors
MIN_VOLUME_FRACTION = 1e-3  # a star at a depth with less of its cell's volume has a bad distance
COMPLETENESS_THRESHOLD = 0.9  # a lower s is real incompleteness, and not an error of the fit
NEWTON_STEP_COUNT = 24


@dataclass(frozen=True)
class StellarTypes:
    """Bin indices of dereddened absolute magnitude and colour. Bin n starts at n times the bin width."""

    magnitude_bin: Array
    colour_bin: Array

    @classmethod
    def from_photometry(cls, photometry: Photometry, dust: DustMap) -> Self:
        """Deredden each star with the dust map, and bin it."""
        extinction = dust.interpolate(photometry.sightline, photometry.distance)
        colour = np.clip(photometry.colour - extinction / photometry.reddening_ratio, *COLOUR_RANGE_MAG)
        magnitude_bin = _get_bin_index(photometry.absolute_magnitude - extinction, MAGNITUDE_STEP_MAG)
        return cls(magnitude_bin, _get_bin_index(colour, COLOUR_STEP_MAG))

    def find_unique(self, rows: Array | slice = slice(None)) -> tuple[StellarTypes, Array]:
        """Return the distinct types among `rows`, and each row's index into them."""
        lowest = self.colour_bin.min()
        width = np.ptp(self.colour_bin) + 1
        codes = self.magnitude_bin[rows] * width + (self.colour_bin[rows] - lowest)
        codes, type_index = np.unique(codes, return_inverse=True)
        return StellarTypes(codes // width, codes % width + lowest), type_index


@dataclass(frozen=True)
class SelectionFunction:
    """`table` is s relative to its plateau. It and `star_counts` have shape (colour, apparent magnitude).

    `first_colour` and `first_magnitude` are the bin indices of the first row and column.
    """

    first_colour: int
    first_magnitude: int
    table: Array
    star_counts: Array
    reddening_ratio: float

    @property
    def colours(self) -> Array:
        """The bin centres in mag."""
        return (self.first_colour + 0.5 + np.arange(self.table.shape[0])) * COLOUR_STEP_MAG

    @property
    def magnitudes(self) -> Array:
        """The bin centres in mag."""
        return (self.first_magnitude + 0.5 + np.arange(self.table.shape[1])) * MAGNITUDE_STEP_MAG

    def compute_complete_depth(self, types: StellarTypes) -> Array:
        """Return the depth μ + A in mag at which each type stops being complete, moving outward."""
        row = (types.colour_bin - self.first_colour).clip(0, len(self.colours) - 1)
        is_complete = self.table >= COMPLETENESS_THRESHOLD
        first_incomplete = (np.maximum.accumulate(is_complete, axis=1) & ~is_complete).argmax(1)
        limit = np.where(first_incomplete > 0, self.first_magnitude + first_incomplete, np.inf)
        return (limit[row] - types.magnitude_bin - 1) * MAGNITUDE_STEP_MAG

    def evaluate(self, types: StellarTypes, depth: Array, reddening: Array) -> Array:
        """Return s with shape (type, depth, reddening), for integer `depth` and `reddening` in bin widths."""
        row = _compute_selection_colour(types.colour_bin[:, None, None], reddening) - self.first_colour
        column = types.magnitude_bin[:, None, None] + depth[:, None] - self.first_magnitude
        return self.table[row.clip(0, len(self.colours) - 1), column.clip(0, len(self.magnitudes) - 1)]


@dataclass(frozen=True)
class _ColourGroup:
    """One star in `subsample_stride` of a group of colour bins. A stratum is one type in one cell."""

    volumes: Array  # V, (stratum, magnitude)
    stratum_counts: Array  # N
    magnitude_counts: Array  # n
    subsample_stride: int

    def compute_derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient and minus the Hessian in θ = ln s of Σ_m n θ − Σ_strata N ln Σ_m V e^θ."""
        s = np.exp(theta - theta.max()).clip(1e-9).astype(np.float32)
        root_counts = np.sqrt(self.stratum_counts)
        # With √N V / Σ_m V s, the Hessian is a matrix times its own transpose, which costs half as much.
        scaled = self.volumes * (root_counts / (self.volumes @ s))[:, None]
        expected = root_counts @ scaled * s
        return self.magnitude_counts - expected, np.diag(expected) - scaled.T @ scaled * np.outer(s, s)


def infer_selection_function(
    photometry: Photometry, volume: Volume, frame: Frame, dust: DustMap
) -> SelectionFunction:
    """Fit s(m, c) to stars that fill `volume`, apart from the selection."""
    ratio = photometry.reddening_ratio
    apparent_magnitude = photometry.absolute_magnitude + compute_distance_modulus(photometry.distance)
    magnitude = _get_bin_index(apparent_magnitude, MAGNITUDE_STEP_MAG)
    first, last = np.quantile(magnitude, [1e-5, 1 - 1e-5]).astype(int) + np.array([-5, 5])
    bin_count = last - first + 1
    extinction = dust.interpolate(photometry.sightline, photometry.distance)
    reddening = np.rint(extinction / ratio / COLOUR_STEP_MAG).astype(np.intp)
    # Dithering by one bin stops a small reddening error from moving all the red clump to another colour bin.
    dither = COLOUR_STEP_MAG * (np.random.default_rng(0).random(len(magnitude)) - 0.5)
    types = StellarTypes.from_photometry(replace(photometry, colour=photometry.colour + dither), dust)
    colour = _compute_selection_colour(types.colour_bin, reddening)
    cell = _get_cell_index(photometry.R, photometry.z, reddening, volume, frame)
    is_usable = (reddening < REDDENING_BIN_COUNT) & (magnitude >= first) & (magnitude <= last)
    volume_table = _tabulate_volume_by_depth(volume, frame, dust, ratio)
    cell_count, depth_count = volume_table.shape

    def build_group(colour_bins: list[int]) -> _ColourGroup:
        rows = np.flatnonzero(is_usable & np.isin(colour - colour.min(), colour_bins))
        stride = 1 + len(rows) // MAX_GROUP_STAR_COUNT
        rows = rows[::stride]
        unique_types, type_index = types.find_unique(rows)
        strata, stratum = np.unique(type_index * cell_count + cell[rows], return_inverse=True)
        depth = first + np.arange(bin_count) - unique_types.magnitude_bin[strata // cell_count, None]
        volumes = volume_table[(strata % cell_count)[:, None], depth.clip(0, depth_count - 1)]
        is_valid = volumes[stratum, magnitude[rows] - first] > MIN_VOLUME_FRACTION * volumes.sum(1)[stratum]
        totals = np.bincount(stratum[is_valid], minlength=len(strata)).astype(np.float32)
        counts = np.bincount(magnitude[rows[is_valid]] - first, minlength=bin_count)
        return _ColourGroup(volumes[totals > 0].astype(np.float32), totals[totals > 0], counts, stride)

    bins_by_group = _group_colour_bins(np.bincount(colour - colour.min(), is_usable))
    groups = [build_group(colour_bins) for colour_bins in bins_by_group]
    no_colour_term = np.zeros((1, bin_count), dtype=bool)
    separate_fits = np.vstack([_fit_selection_table([group], no_colour_term) for group in groups])
    margin = np.ones((1, 2 * COLOUR_TERM_MARGIN_BINS + 1))
    table = _fit_selection_table(groups, binary_dilation(separate_fits < COLOUR_TERM_THRESHOLD, margin))
    star_counts = np.array([group.subsample_stride * group.magnitude_counts for group in groups])
    row = np.repeat(np.arange(len(groups)), [len(colour_bins) for colour_bins in bins_by_group])
    return SelectionFunction(int(colour.min()), int(first), table[row].clip(max=1), star_counts[row], ratio)


def deposit_linearly(row: Array, position: Array, weight: Array, shape: tuple[int, int]) -> Array:
    """Return a table of `shape`, with each `weight` split between the columns either side of its `position`.

    `row` is an integer index, and `position` a fractional column index below shape[1] − 1.
    """
    column = position.astype(np.intp)
    cell = row * shape[1] + column
    fraction = position - column
    lower = np.bincount(cell, weight * (1 - fraction), shape[0] * shape[1])
    return (lower + np.bincount(cell + 1, weight * fraction, len(lower))).reshape(shape)


def make_asinh_nodes(low: float, high: float, scale: float, count: int) -> Array:
    """Return `count` values from `low` to `high` that are evenly spaced in asinh(x / `scale`)."""
    return scale * np.sinh(np.linspace(np.arcsinh(low / scale), np.arcsinh(high / scale), count))


def _compute_selection_colour(intrinsic: Array, reddening: Array) -> Array:
    is_hot = intrinsic < round(MAX_HOT_STAR_COLOUR_MAG / COLOUR_STEP_MAG)
    return np.where(is_hot, intrinsic, intrinsic + reddening)


def _fit_selection_table(groups: list[_ColourGroup], has_colour_term: Array) -> Array:
    """Return s with shape (group, m), where ln s = g(m) + η(group, m), and η = 0 outside `has_colour_term`.

    Newton's method maximises the likelihood minus the penalty on the steps of g and of each η. That penalty
    has many minima, so its scale is annealed, and each iteration uses a quadratic approximation of it.
    """
    bin_count = has_colour_term.shape[1]
    star_counts = np.array([group.subsample_stride * group.magnitude_counts for group in groups])
    likelihood_weight = min(1.0, MAX_EFFECTIVE_BIN_COUNT * len(groups) / max(star_counts.sum(0).max(), 1))
    is_free = np.r_[np.ones(bin_count, dtype=bool), has_colour_term.ravel()]
    curves = np.zeros((1 + len(groups), bin_count))  # g, then each η
    difference = np.diff(np.eye(bin_count), axis=0)
    for scale in np.maximum(np.geomspace(1.0, STEP_PENALTY_SCALE**2, NEWTON_STEP_COUNT), STEP_PENALTY_SCALE):
        gradient = np.zeros_like(curves)
        curvature = np.zeros((*curves.shape, *curves.shape))
        for row, curve in enumerate(curves):
            penalty = difference.T * (2 * STEP_PENALTY / (scale**2 + np.diff(curve) ** 2)) @ difference
            gradient[row] = -penalty @ curve
            curvature[row, :, row] = penalty + 1e-3 * np.eye(bin_count)
        for row, group in enumerate(groups, 1):
            score, information = group.compute_derivatives(curves[0] + curves[row])
            gradient[[0, row]] += likelihood_weight * group.subsample_stride * score
            for i, j in product((0, row), repeat=2):
                curvature[i, :, j] += likelihood_weight * group.subsample_stride * information
        free_curvature = curvature.reshape(len(is_free), -1)[np.ix_(is_free, is_free)]
        curves.reshape(-1)[is_free] += np.linalg.solve(free_curvature, gradient.ravel()[is_free]).clip(-1, 1)
    s = np.exp(curves[0] + curves[1:])
    return s / np.quantile(s, 0.8, weights=star_counts, method="inverted_cdf")  # relative to the plateau


def _group_colour_bins(counts: Array) -> list[list[int]]:
    """Group adjacent bin indices so that each group has at least MIN_GROUP_STAR_COUNT of the `counts`."""
    groups: list[list[int]] = [[]]
    for index in range(len(counts)):
        if min(counts[groups[-1]].sum(), counts[index:].sum()) >= MIN_GROUP_STAR_COUNT:
            groups.append([])
        groups[-1].append(index)
    return groups


def _tabulate_volume_by_depth(volume: Volume, frame: Frame, dust: DustMap, reddening_ratio: float) -> Array:
    """Return V in kpc³, with shape (cell, depth). The first and last depths are empty."""
    sightline, step = np.divmod(np.arange(SIGHTLINE_COUNT * NODES_PER_SIGHTLINE), NODES_PER_SIGHTLINE)
    longitude_jitter, latitude_jitter, radial_jitter = np.random.default_rng(0).random((3, len(step)))
    radius = convert_modulus_to_distance(dust.moduli[-1])
    direction = compute_sightline_directions(sightline, longitude_jitter, latitude_jitter)
    u = (step + radial_jitter) / NODES_PER_SIGHTLINE
    distance = radius * u**2  # concentrates the nodes near the Sun
    weight = compute_cell_solid_angle(direction[2]) * distance**2 * 2 * radius * u / NODES_PER_SIGHTLINE
    R, phi, z = convert_offset_to_cylindrical(direction * distance, frame)
    weight *= np.exp(-np.abs(z) / SCALE_HEIGHT_KPC - (R - frame.R_sun) / SCALE_LENGTH_KPC)
    extinction = dust.interpolate(sightline, distance)
    reddening = np.rint(extinction / reddening_ratio / COLOUR_STEP_MAG).astype(np.intp)
    depth = (compute_distance_modulus(distance) + extinction) / MAGNITUDE_STEP_MAG
    mask = volume.contains(R, phi, z, frame) & (reddening < REDDENING_BIN_COUNT) & (depth > 1)
    cell = _get_cell_index(R[mask], z[mask], reddening[mask], volume, frame)
    shape = R_CELL_COUNT * Z_CELL_COUNT * REDDENING_BIN_COUNT, int(depth[mask].max()) + 3
    return deposit_linearly(cell, depth[mask], weight[mask], shape)


def _get_cell_index(R: Array, z: Array, reddening: Array, volume: Volume, frame: Frame) -> Array:
    """Index cells of (R, z, reddening), which are smallest where faint and young stars are: near the Sun."""
    R_edges = make_asinh_nodes(volume.R_min - frame.R_sun, volume.R_max - frame.R_sun, 0.5, R_CELL_COUNT + 1)
    z_edges = make_asinh_nodes(volume.z_min, volume.z_max, 0.15, Z_CELL_COUNT + 1)
    return find_cells([R - frame.R_sun, z], [R_edges, z_edges]) * REDDENING_BIN_COUNT + reddening


def _get_bin_index(values: Array, step: float) -> Array:
    return np.floor(values / step + 1e-3).astype(np.intp)  # the offset moves rounded values off the bin edges
