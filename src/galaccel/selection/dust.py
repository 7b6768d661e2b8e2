"""A coarse 3D extinction map, estimated from luminous stars (the probes), which are visible through dust.

The map limits each tracer's volume, and gives the depth μ + A at which the selection function is evaluated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.volume import SIGHTLINE_COUNT, compute_sightline_directions
from galaccel.selection.photometry import Photometry, compute_distance_modulus, convert_modulus_to_distance
from galaccel.utils.statistics import subsample_rows

MAX_GIANT_WESENHEIT_MAG = -0.8  # brighter stars are nearly all red giants, and include the red clump
MIN_PROBE_FRACTION = 0.05  # if giants are rarer, the most luminous stars make up this fraction
MAX_PROBE_COUNT = 150_000
MAX_BLUE_EXCESS_MAG = 0.35  # a probe this much bluer than the intrinsic colour is a hot star, and is dropped
NEIGHBOUR_COUNT = 16  # the mean colour of this many probes gives the extinction to about 0.1 mag
DUST_SHELL_COUNT = 36  # of equal thickness in distance modulus
FIRST_SHELL_DISTANCE_KPC = 0.04
DUST_SCALE_HEIGHT_KPC = 0.12  # ranks the probes by their dust column, and shapes the map in a central hole
# A shell is resolved if its nodes' neighbours lie within this fraction of its radius.
MAX_RELATIVE_NEIGHBOUR_DISTANCE = 0.3
MIN_HOLE_RADIUS_KPC = 0.6  # a first resolved shell beyond this means that a bright limit hides nearby giants
MIN_TESTABLE_EXTINCTION_MAG = 0.1  # rms over the map; with less, the colours cannot test an extinction column


@dataclass(frozen=True)
class DustMap:
    """`extinction` has shape (sightline, shell), in mag, and does not decrease outward.

    `moduli` are the shells' distance moduli, and `source` describes the data that the map was made from.
    """

    moduli: Array
    extinction: Array
    source: str

    def interpolate(self, sightline: Array, distance: Array) -> Array:
        """Return the extinction in mag for each sightline index and `distance` in kpc."""
        position = np.interp(compute_distance_modulus(distance), self.moduli, np.arange(DUST_SHELL_COUNT))
        shell = np.minimum(position.astype(np.intp), DUST_SHELL_COUNT - 2)
        near, far = self.extinction[sightline, shell], self.extinction[sightline, shell + 1]
        return near + (position - shell) * (far - near)

    def find_crossing_distance(self, table: Array, limit: float) -> Array:
        """Return the distance in kpc at which an increasing `table` (sightline, shell) reaches `limit`."""
        shell = np.clip((table <= limit).sum(1) - 1, 0, DUST_SHELL_COUNT - 2)
        near, far = (table[np.arange(SIGHTLINE_COUNT), shell + step] for step in (0, 1))
        position = shell + np.clip((limit - near) / np.maximum(far - near, 1e-9), 0, 1)
        return convert_modulus_to_distance(np.interp(position, np.arange(DUST_SHELL_COUNT), self.moduli))


def estimate_dust_map(
    photometry: Photometry,
    radius: float,
    column_name: str | None,
    surveyed_sightlines: Array | slice = slice(None),
) -> DustMap:
    """Map the extinction from the catalogue's column if it agrees with the colours, or else from the colours.

    Parameters
    ----------
    radius : the map's outer radius in kpc
    column_name : the name of the catalogue's extinction column, if it has one
    surveyed_sightlines : (sightline,) mask of the directions in which the map is meaningful
    """
    W = photometry.wesenheit
    is_luminous = max(MAX_GIANT_WESENHEIT_MAG, np.quantile(W, MIN_PROBE_FRACTION)) >= W
    probes = subsample_rows(np.flatnonzero(is_luminous), MAX_PROBE_COUNT)
    offsets = compute_sightline_directions(photometry.sightline[probes]) * photometry.distance[probes]
    excess = _compute_colour_excess(W[probes], photometry.colour[probes], offsets)
    is_cool = excess > -MAX_BLUE_EXCESS_MAG
    probes = probes[is_cool]
    colour_extinction = photometry.reddening_ratio * excess[is_cool]

    first_distance = min(FIRST_SHELL_DISTANCE_KPC, radius / 4)
    moduli = compute_distance_modulus(np.geomspace(first_distance, radius, DUST_SHELL_COUNT))
    radii = convert_modulus_to_distance(moduli)
    nodes = compute_sightline_directions(np.arange(SIGHTLINE_COUNT)).T[:, None] * radii[:, None]
    ranks = np.arange(min(NEIGHBOUR_COUNT, len(probes))) + 1
    separations, neighbours = cKDTree(offsets[:, is_cool].T).query(nodes, ranks)
    resolution = np.median(separations[surveyed_sightlines, :, -1], axis=0)
    first_shell = int(np.argmax(resolution < MAX_RELATIVE_NEIGHBOUR_DISTANCE * radii))

    def build_map(probe_extinction: Array) -> Array:
        trim = len(ranks) // 8  # the mean omits the highest and lowest eighths
        means = np.sort(probe_extinction[neighbours], axis=-1)[..., trim : len(ranks) - trim].mean(-1)
        if radii[first_shell] > MIN_HOLE_RADIUS_KPC:
            means = _fill_central_hole(means, nodes[..., 2], first_shell)
        return _make_monotonic(means)

    colour_map = build_map(colour_extinction)
    source = "the colours of luminous stars"
    if photometry.extinction is not None:
        column = photometry.extinction[probes]
        column_map = build_map(np.where(np.isfinite(column), column, colour_extinction))
        if _is_column_consistent(column_map[surveyed_sightlines], colour_map[surveyed_sightlines]):
            return DustMap(moduli, column_map, f"the column {column_name}, for luminous stars")
        source += f", with which the column {column_name} disagrees"
    return DustMap(moduli, colour_map, source)


def _compute_colour_excess(W: Array, colour: Array, offsets: Array) -> Array:
    """Return c − c₀(W), where c₀ is the median colour of the quarter of the stars behind the least dust."""
    path_length = np.linalg.norm(offsets, axis=0) / np.maximum(np.abs(offsets[2]) / DUST_SCALE_HEIGHT_KPC, 1)
    low_dust = np.flatnonzero(path_length <= np.quantile(path_length, 0.25))
    bins = np.array_split(low_dust[np.argsort(W[low_dust])], min(12, len(low_dust)))
    centres, intrinsic = ([np.median(values[rows]) for rows in bins] for values in (W, colour))
    return colour - np.interp(W, centres, intrinsic)


def _fill_central_hole(extinction: Array, height: Array, first_shell: int) -> Array:
    """Use A ∝ 1 − exp(−|z| / h) inside `first_shell`, where only the most reddened giants are observed.

    The zero point is set by the tenth of the sightlines with the least extinction.
    """
    column = -np.expm1(-np.abs(height) / DUST_SCALE_HEIGHT_KPC)
    extinction = extinction - np.quantile(extinction[:, first_shell], 0.1)
    inner = extinction[:, first_shell, None] * column / column[:, first_shell, None]
    return np.where(np.arange(DUST_SHELL_COUNT) < first_shell, inner - inner[:, :1], extinction)


def _make_monotonic(extinction: Array) -> Array:
    """Make each sightline rise from zero. The mean of the upper and lower envelopes adds no bias."""
    upper = np.maximum.accumulate(extinction, axis=1)
    lower = np.minimum.accumulate(extinction[:, ::-1], axis=1)[:, ::-1]
    mean = (upper + lower) / 2
    return np.maximum(mean - np.median(mean[:, 0]), 0).astype(np.float32)


def _is_column_consistent(column_map: Array, colour_map: Array) -> bool:
    """Return True if the maps have a correlation above 0.5 and the same scale within a factor of 2."""
    (column_variance, covariance), (_, colour_variance) = np.cov(column_map.ravel(), colour_map.ravel())
    if max(column_variance, colour_variance) < MIN_TESTABLE_EXTINCTION_MAG**2:
        return True
    is_correlated = covariance > 0.5 * np.sqrt(column_variance * colour_variance)
    return is_correlated and 0.5 < covariance / colour_variance < 2
