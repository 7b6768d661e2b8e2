"""The cells in which stars are counted, and the quadrature with which a survey volume is integrated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.coordinates.volume import Volume
from galaccel.selection.exposure import SurveyExposure
from galaccel.utils.binning import sum_by_cell
from galaccel.utils.statistics import iter_slices

CHUNK_POINT_COUNT = 2**16  # small enough for the temporaries to stay in the processor's cache
NEAR_SUN_POINT_COUNT = CHUNK_POINT_COUNT // 8  # additional quadrature points for each chunk
MAX_SOBOL_POINT_COUNT = 2**22
MIN_DISTANCE_QUANTILE = 0.002  # nearer stars are too few to measure a completeness, so it is constant there
R_CELL_COUNT, PHI_CELL_COUNT, DISTANCE_CELL_COUNT, Z_CELL_COUNT = 24, 32, 64, 160


@dataclass(frozen=True)
class WeightedPoints:
    """Stars, or the nodes of a quadrature, as arrays of shape (point,) in kpc and radians."""

    R: Array
    phi: Array
    z: Array
    distance: Array
    weight: Array

    @classmethod
    def from_stars(
        cls, stars: Stars, survey: SurveyExposure, weights: Array | None, completeness: Array | None = None
    ) -> Self:
        """Select the stars inside the survey volume, with or without velocities.

        `weights` (1 by default) and `completeness` have shape (star,). If the survey has a completeness
        profile S̃, `completeness` is required, and the weights are multiplied by S̃ / `completeness`.
        """
        inside = np.empty(len(stars), dtype=bool)
        distance = np.empty(len(stars))
        position = (stars.R, stars.phi, stars.z)
        for rows in iter_slices(len(stars), CHUNK_POINT_COUNT):
            R, phi, z = (np.asarray(x[rows], dtype=float) for x in position)
            inside[rows] = survey.volume.contains(R, phi, z, survey.frame)
            distance[rows] = survey.frame.compute_distance(R, phi, z)
        weights = np.ones(len(stars)) if weights is None else weights
        if survey.profile is not None:
            if completeness is None:
                raise ValueError("completeness is None, but the fit needs it with data.selection=column.")
            weights = weights * survey.profile.compute_weights(distance, completeness)
        selected = slice(None) if inside.all() else inside  # a slice avoids a copy
        return cls(*(np.asarray(column[selected], dtype=float) for column in (*position, distance, weights)))

    def apply_completeness(self, survey: SurveyExposure, by_azimuth: bool = False) -> Self:
        """Multiply the weights by `survey.compute_completeness`."""
        completeness = survey.compute_completeness(self.R, self.phi, self.z, by_azimuth)
        return replace(self, weight=self.weight * completeness)

    def take(self, rows: slice) -> WeightedPoints:
        """Return a view of `rows`."""
        return WeightedPoints(*(column[rows] for column in vars(self).values()))

    def subsample(self) -> WeightedPoints:
        """Return about CHUNK_POINT_COUNT evenly spaced rows."""
        return self.take(slice(None, None, max(len(self.R) // CHUNK_POINT_COUNT, 1)))

    def iter_chunks(self) -> Iterator[WeightedPoints]:
        """Yield consecutive views of at most CHUNK_POINT_COUNT rows."""
        return map(self.take, iter_slices(len(self.R), CHUNK_POINT_COUNT))


@dataclass(frozen=True)
class AsinhAxis:
    """`size` cells of equal width in asinh((x − centre) / scale): narrow at the centre, wide in the tails."""

    low: float
    high: float
    centre: float
    scale: float
    size: int

    def to_fraction(self, x: Array) -> Array:
        """Map coordinates to the unit interval, in which the cells have equal widths."""
        start, stop = self._get_asinh_limits()
        return (np.arcsinh((x - self.centre) / self.scale) - start) / (stop - start)

    def to_coordinate(self, fraction: Array) -> Array:
        """Invert `to_fraction`."""
        start, stop = self._get_asinh_limits()
        return self.centre + self.scale * np.sinh(start + fraction * (stop - start))

    def compute_jacobian(self, x: Array) -> Array:
        """Return dx / d(fraction)."""
        start, stop = self._get_asinh_limits()
        return np.sqrt(self.scale**2 + (x - self.centre) ** 2) * (stop - start)

    def get_index(self, x: Array) -> Array:
        """Return the index of the nearest cell. The closed form is faster than a search of the edges."""
        if self.size == 1:
            return np.zeros(np.shape(x), dtype=np.intp)
        return np.clip((self.to_fraction(x) * self.size).astype(np.intp), 0, self.size - 1)

    @property
    def centres(self) -> Array:
        return self.to_coordinate((np.arange(self.size) + 0.5) / self.size)

    @property
    def edges(self) -> Array:
        return np.clip(self.to_coordinate(np.linspace(0, 1, self.size + 1)), self.low, self.high)

    def _get_asinh_limits(self) -> list[float]:
        return [math.asinh((limit - self.centre) / self.scale) for limit in (self.low, self.high)]


@dataclass(frozen=True)
class CountGrid:
    """Columns in (R, φ, distance), each divided into layers in z. An unmodelled axis has one cell."""

    R: AsinhAxis
    phi: AsinhAxis
    distance: AsinhAxis
    z: AsinhAxis

    @classmethod
    def from_stars(
        cls, stars: WeightedPoints, volume: Volume, frame: Frame, by_azimuth: bool, by_distance: bool
    ) -> Self:
        """Span `volume`, with the finest cells where the stars are. The flags enable the optional axes."""
        box = _compute_bounding_box(volume, frame)
        max_distance = float(stars.distance.max())
        stars = stars.subsample()
        min_distance = float(np.quantile(stars.distance, MIN_DISTANCE_QUANTILE))
        # The median height is the mid-plane only in a survey that covers both sides of it.
        midplane = float(np.median(stars.z)) if min(box.z_max, -box.z_min) > 2 * stars.z.std() else 0.0

        def make_axis(x: Array, low: float, high: float, size: int) -> AsinhAxis:
            scale = max(2 * float(x.std()) or math.pi, 1e-3 * (high - low))  # φ is 0 in a table without it
            return AsinhAxis(low, high, float(np.median(x)), scale, size)

        mean_height = float(np.abs(stars.z - midplane).mean())
        distance_cell_count = DISTANCE_CELL_COUNT if by_distance else 1
        return cls(
            make_axis(stars.R, box.R_min, box.R_max, R_CELL_COUNT),
            make_axis(stars.phi, box.phi_min, box.phi_max, PHI_CELL_COUNT if by_azimuth else 1),
            AsinhAxis(min_distance, max_distance, 0.0, float(np.median(stars.distance)), distance_cell_count),
            AsinhAxis(box.z_min, box.z_max, midplane, mean_height / 2, Z_CELL_COUNT),
        )

    def get_column_centres(self) -> list[Array]:
        """Return R, φ and distance, each with shape (column,)."""
        mesh = np.meshgrid(self.R.centres, self.phi.centres, self.distance.centres, indexing="ij")
        return [coordinate.ravel() for coordinate in mesh]

    def bin_points(self, points: WeightedPoints) -> Array:
        """Return the sum of the weights in each cell, with shape (column, layer)."""
        cells = [np.empty(0, np.intp)]
        for chunk in points.iter_chunks():
            column = self.R.get_index(chunk.R) * self.phi.size + self.phi.get_index(chunk.phi)
            column = column * self.distance.size + self.distance.get_index(chunk.distance)
            cells.append(column * self.z.size + self.z.get_index(chunk.z))
        column_count = self.R.size * self.phi.size * self.distance.size
        return sum_by_cell(np.concatenate(cells), [points.weight], column_count, self.z.size)[0]


def build_quadrature(
    grid: CountGrid, survey: SurveyExposure, star_count: int, seed: int = 0
) -> WeightedPoints:
    """Return Sobol points inside the survey volume, each weighted by the kpc³ that it represents.

    Their error is well below the shot noise of `star_count` stars. Most follow the grid's cells.
    The rest concentrate near the Sun, as the stars of a magnitude-limited survey do, and the two sets are
    weighted as one mixture (Veach & Guibas 1995).
    """
    from scipy.stats import qmc

    min_count = min(8 * star_count, round(1000 * math.sqrt(star_count)), 2**21) / math.sqrt(2)
    rng = np.random.default_rng(seed)
    grid_sobol, sun_sobol = qmc.Sobol(3, rng=rng), qmc.Sobol(3, rng=rng)
    radius = grid.distance.scale
    chunks: list[tuple[Array, ...]] = []
    count = 0
    # A Sobol sequence is balanced only at a power of two.
    while len(chunks).bit_count() != 1 or (
        count < min_count and grid_sobol.num_generated < MAX_SOBOL_POINT_COUNT
    ):
        unit = grid_sobol.random(CHUNK_POINT_COUNT).T.copy()
        on_grid = [axis.to_coordinate(unit[i]) for axis, i in ((grid.R, 0), (grid.phi, 2), (grid.z, 1))]
        near_sun = _transform_near_sun(sun_sobol.random(NEAR_SUN_POINT_COUNT).T, radius, survey.frame)
        R, phi, z = np.hstack([on_grid, near_sun])
        inside = survey.volume.contains(R, phi, z, survey.frame)
        R, phi, z = R[inside], phi[inside], z[inside]
        distance = survey.frame.compute_distance(R, phi, z)
        area = R * grid.R.compute_jacobian(R) * grid.phi.compute_jacobian(phi)
        jacobian = area * grid.z.compute_jacobian(z)
        sun_density = 3 / (4 * np.pi * radius) * np.maximum(1 / distance - 1 / radius, 0) ** 2
        density = CHUNK_POINT_COUNT / jacobian + NEAR_SUN_POINT_COUNT * sun_density
        if not survey.has_azimuth:  # the stars of such a table are all at φ = 0, so the nodes move there too
            phi = np.zeros_like(phi)
            distance = survey.frame.compute_distance(R, phi, z)
        chunks.append((R, phi, z, distance, 1 / density))
        count += len(R)
    nodes = WeightedPoints(*(np.concatenate(column) for column in zip(*chunks, strict=True)))
    return replace(nodes, weight=nodes.weight / len(chunks))


def _compute_bounding_box(volume: Volume, frame: Frame) -> Volume:
    """Shrink the volume's box to its limits in distance and latitude."""
    if (radius := volume.max_distance) is None:
        return volume
    half_angle = math.asin(radius / frame.R_sun) if radius < frame.R_sun else math.pi
    tilt = abs(math.asin(frame.z0 / frame.R0))
    height = radius * math.sin(min(math.radians(volume.max_latitude) + tilt, math.pi / 2))
    return volume.crop_box(frame, radius, height).intersect(phi_min=-half_angle, phi_max=half_angle)


def _transform_near_sun(unit: Array, radius: float, frame: Frame) -> tuple[Array, Array, Array]:
    """Map the unit cube to isotropic (R, φ, z) whose distance d follows 3 (1 − d / radius)² / radius."""
    distance = radius * (1 - np.cbrt(unit[0]))
    sine, longitude = 2 * unit[1] - 1, 2 * np.pi * unit[2]
    in_plane = distance * np.sqrt(1 - sine**2)
    x, y = frame.R_sun + in_plane * np.cos(longitude), in_plane * np.sin(longitude)
    return np.hypot(x, y), np.arctan2(y, x), frame.z0 + distance * sine
