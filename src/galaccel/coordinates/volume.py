"""The region of space that a survey covers, and the grid of sightlines on which it can be tabulated.

The grid's cells are uniform in longitude and in asinh(sin b / SIN_LATITUDE_SCALE), so they are about 1° tall
in the plane, where dust varies fastest. Latitude is measured from the plane through the Sun that is parallel
to the disc. Stored runs depend on this grid.
"""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame

LONGITUDE_CELL_COUNT, LATITUDE_CELL_COUNT = 96, 40
SIGHTLINE_COUNT = LONGITUDE_CELL_COUNT * LATITUDE_CELL_COUNT  # numbered with latitude fastest
SIN_LATITUDE_SCALE = 0.12
MAX_SCALED_LATITUDE = math.asinh(1 / SIN_LATITUDE_SCALE)
DISTANCE_LEVEL_COUNT = 255  # a ragged volume stores one byte for each sightline
COVERAGE_GRID_SHAPE = (49, 96, 97)  # in R, φ and z: the grid that gives a ragged volume's range of azimuth


def locate_sightlines(R: Array, phi: Array, z: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the index of each position's sightline, and its distance from the Sun in kpc."""
    x, y, height = frame.compute_offset_from_sun(R, phi, z)
    distance = np.sqrt(x**2 + y**2 + height**2)
    u = np.arctan2(y, x) / (2 * np.pi) + 0.5  # u and v are the grid's coordinates, from 0 to 1
    v = np.arcsinh(height / (SIN_LATITUDE_SCALE * distance + 1e-12)) / (2 * MAX_SCALED_LATITUDE) + 0.5
    with np.errstate(invalid="ignore"):  # a position that is not finite has no finite distance either
        column = np.clip((u * LONGITUDE_CELL_COUNT).astype(np.intp), 0, LONGITUDE_CELL_COUNT - 1)
        row = np.clip((v * LATITUDE_CELL_COUNT).astype(np.intp), 0, LATITUDE_CELL_COUNT - 1)
    return column * LATITUDE_CELL_COUNT + row, distance


def compute_sightline_directions(
    sightline: Array, longitude_fraction: Array | float = 0.5, latitude_fraction: Array | float = 0.5
) -> Array:
    """Return unit vectors (inward, along the rotation, north) of shape (3, N), for N sightline indices.

    The fractions, from 0 to 1, give the position within each cell.
    """
    u = (sightline // LATITUDE_CELL_COUNT + longitude_fraction) / LONGITUDE_CELL_COUNT
    v = (sightline % LATITUDE_CELL_COUNT + latitude_fraction) / LATITUDE_CELL_COUNT
    longitude = 2 * np.pi * (u - 0.5)
    sin_b = SIN_LATITUDE_SCALE * np.sinh(2 * MAX_SCALED_LATITUDE * (v - 0.5))
    cos_b = np.sqrt(np.maximum(1 - sin_b**2, 0))
    return np.stack([cos_b * np.cos(longitude), cos_b * np.sin(longitude), sin_b])


def compute_cell_solid_angle(sin_b: Array) -> Array:
    """Compute a cell's solid angle in steradians, from the grid's Jacobian at `sin_b`."""
    cell_height = 2 * MAX_SCALED_LATITUDE / LATITUDE_CELL_COUNT
    return (2 * np.pi / LONGITUDE_CELL_COUNT) * np.hypot(SIN_LATITUDE_SCALE, sin_b) * cell_height


def convert_offset_to_cylindrical(offset: Array, frame: Frame) -> tuple[Array, Array, Array]:
    """Return R, φ and z for offsets from the Sun in kpc, of shape (3, ...): inward, rotation, north."""
    outward = frame.R_sun - offset[0]
    return np.hypot(outward, offset[1]), np.arctan2(offset[1], outward), offset[2] + frame.z0


@dataclass(frozen=True)
class Volume:
    """A box in (R, φ, z), cut further by distance from the Sun and by |b|. kpc, radians; |b| in degrees."""

    R_min: float
    R_max: float
    z_min: float
    z_max: float
    phi_min: float = -math.pi
    phi_max: float = math.pi
    min_distance: float = 0.0
    max_distance: float | None = None
    min_latitude: float = 0.0
    max_latitude: float = 90.0

    @staticmethod
    def from_dict(values: Mapping[str, Any]) -> Volume:
        """Rebuild a volume of either class from its fields."""
        return RaggedVolume(**values) if "reach" in values else Volume(**values)

    @property
    def is_box(self) -> bool:
        sky_cuts = (self.min_distance, self.max_distance, self.min_latitude, self.max_latitude)
        return sky_cuts == (0.0, None, 0.0, 90.0)

    @property
    def sightline_mask(self) -> Array:
        """Whether the survey covers each sightline."""
        return np.ones(SIGHTLINE_COUNT, dtype=bool)

    def contains(self, R: Array, phi: Array, z: Array, frame: Frame) -> Array:
        """Return a mask of the positions inside the volume, for R and z in kpc and phi in radians."""
        inside = self._is_in_rectangle(R, z) & (phi >= self.phi_min) & (phi <= self.phi_max)
        if self.is_box:
            return inside
        near, far = self._compute_distance_limits(frame.compute_height(R, phi, z))
        distance = frame.compute_distance(R, phi, z)
        return inside & (distance >= near) & (distance <= far)

    def compute_azimuth_range(self, R: Array, z: Array, frame: Frame) -> Array:
        """Compute the range of azimuth, in radians, that is covered at each (R, z).

        Latitude limits are evaluated at φ = 0, which is accurate to a parsec within 2 kpc of the Sun.
        """
        near, far = self._compute_distance_limits(frame.compute_height(R, np.zeros_like(R), z))
        closest = frame.compute_distance(R, np.zeros_like(R), z)

        def compute_range_within(distance: Array) -> Array:
            with np.errstate(divide="ignore", invalid="ignore"):
                sin_squared = np.clip((distance**2 - closest**2) / (4 * R * frame.R_sun), 0, 1)
                half_range = 2 * np.arcsin(np.sqrt(sin_squared))
            return (np.minimum(half_range, self.phi_max) - np.maximum(-half_range, self.phi_min)).clip(0)

        covered = np.clip(compute_range_within(far) - compute_range_within(near), 0, None)
        return np.where(self._is_in_rectangle(R, z), covered, 0.0)

    def intersect(self, **limits: float) -> Volume:
        """Return a copy with the tighter of its own and the given value, for each field in `limits`."""
        for name, limit in limits.items():
            if (current := getattr(self, name)) is not None:
                limits[name] = max(current, limit) if "min" in name else min(current, limit)
        return replace(self, **limits)

    def crop_box(self, frame: Frame, radius: float, height: float | None = None) -> Volume:
        """Limit R to within `radius` of the Sun, and z to within `height` (by default `radius`), in kpc."""
        height = radius if height is None else height
        volume = self.intersect(R_min=frame.R_sun - radius, R_max=frame.R_sun + radius)
        return volume.intersect(z_min=frame.z0 - height, z_max=frame.z0 + height)

    def _is_in_rectangle(self, R: Array, z: Array) -> Array:
        return (self.R_min <= R) & (self.R_max >= R) & (z >= self.z_min) & (z <= self.z_max)

    def _compute_distance_limits(self, height: Array) -> tuple[Array, Array]:
        """Return the distance limits at d sin b = `height`, where a limit on |b| is one on distance."""
        near = np.full(np.shape(height), self.min_distance)
        far = np.full(np.shape(height), np.inf if self.max_distance is None else self.max_distance)
        if self.max_latitude < 90:
            near = np.maximum(near, np.abs(height) / math.sin(math.radians(self.max_latitude)))
        if self.min_latitude > 0:
            far = np.minimum(far, np.abs(height) / math.sin(math.radians(self.min_latitude)))
        return near, far


@dataclass(frozen=True)
class RaggedVolume(Volume):
    """A volume that ends at its own distance along each sightline.

    `reach` holds those distances as fractions of `max_distance`, packed as text to fit in a manifest.
    """

    reach: str = field(default="", repr=False)

    @staticmethod
    def from_distances(volume: Volume, distances: Array, frame: Frame) -> RaggedVolume:
        """Truncate `volume` at `distances`, in kpc and of shape (SIGHTLINE_COUNT,)."""
        distances = np.where(volume.sightline_mask, distances, 0)
        radius = float(min(distances.max(), volume.max_distance or math.inf))
        levels = np.floor(np.minimum(distances / radius, 1) * DISTANCE_LEVEL_COUNT).astype(np.uint8)
        packed = base64.b64encode(zlib.compress(levels.tobytes())).decode()
        limits: dict[str, Any] = {"max_distance": radius, "reach": packed}
        return RaggedVolume(**asdict(volume.crop_box(frame, radius)) | limits)

    @cached_property
    def max_distances(self) -> Array:
        """The limit of each sightline, in kpc."""
        levels = np.frombuffer(zlib.decompress(base64.b64decode(self.reach)), np.uint8)
        return levels * ((self.max_distance or 0) / DISTANCE_LEVEL_COUNT)

    @property
    def sightline_mask(self) -> Array:
        return self.max_distances > 0

    def contains(self, R: Array, phi: Array, z: Array, frame: Frame) -> Array:
        sightline, distance = locate_sightlines(R, phi, z, frame)
        inside = (distance <= self.max_distances[sightline]) & (distance >= self.min_distance)
        if self.min_latitude > 0 or self.max_latitude < 90:
            return inside & super().contains(R, phi, z, frame)
        return inside & self._is_in_rectangle(R, z) & (phi >= self.phi_min) & (phi <= self.phi_max)

    def compute_azimuth_range(self, R: Array, z: Array, frame: Frame) -> Array:
        """Multiply the enclosing sphere's range by the fraction of it that the sightlines cover."""
        return super().compute_azimuth_range(R, z, frame) * _build_coverage_interpolator(self, frame)((R, z))


@lru_cache(maxsize=64)
def _build_coverage_interpolator(volume: RaggedVolume, frame: Frame) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    radii = np.linspace(volume.R_min, volume.R_max, COVERAGE_GRID_SHAPE[0])
    heights = np.linspace(volume.z_min, volume.z_max, COVERAGE_GRID_SHAPE[2])
    max_phi = math.asin(min((volume.max_distance or math.inf) / frame.R_sun, 1))
    azimuths = np.linspace(-max_phi, max_phi, COVERAGE_GRID_SHAPE[1])
    R, phi, z = np.meshgrid(radii, azimuths, heights, indexing="ij")
    enclosed_count = Volume.contains(volume, R, phi, z, frame).sum(1)
    coverage = volume.contains(R, phi, z, frame).sum(1) / np.maximum(enclosed_count, 1)
    return RegularGridInterpolator((radii, heights), coverage, bounds_error=False, fill_value=0.0)
