"""Infer the origin and orientation of a table's Cartesian axes, and the Sun's azimuth in it."""

import math
from dataclasses import dataclass

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, StarColumns
from galaccel.coordinates.sky import build_galactic_to_galactocentric_matrix
from galaccel.errors import UserError
from galaccel.io.rows import ColumnMapping, Columns
from galaccel.utils.statistics import subsample_rows

MAX_AXES_SAMPLE_SIZE = 100_000
MIN_STAR_COUNT_FOR_SCATTER = 50
# Most disc stars are slower than this relative to the Sun, and faster relative to the Galactic centre.
HALF_ROTATION_SPEED_KM_S = 110.0
MAX_ORIGIN_OFFSET_KPC = 3.0  # well below the Sun's distance from the centre


@dataclass(frozen=True)
class CartesianAxes:
    """The origin of Cartesian columns. Heliocentric axes are those of Galactic l and b."""

    has_heliocentric_positions: bool
    has_heliocentric_velocities: bool
    is_mirrored: bool = False  #: seen from +z, the disc rotates anticlockwise

    @staticmethod
    def from_columns(values: StarColumns) -> CartesianAxes:
        """Infer the axes from the medians of x, y, v_x and v_y, in kpc and km/s."""
        x, y, v_x, v_y = (values[quantity] for quantity in ("x", "y", "v_x", "v_y"))
        if not len(x):
            return CartesianAxes(False, False)
        rotation = np.median((y * v_x - x * v_y) / np.maximum(np.hypot(x, y), 1e-30))
        streaming = np.median(v_y)
        is_fast = np.median(np.hypot(v_x, v_y)) > HALF_ROTATION_SPEED_KM_S
        is_central = math.hypot(np.median(x), np.median(y)) < MAX_ORIGIN_OFFSET_KPC
        # An entire galaxy surrounds the origin too, but rotates about it. The Sun's neighbours stream past.
        is_rotating = is_fast or abs(rotation) > HALF_ROTATION_SPEED_KM_S / 2
        is_galaxy = is_central and is_rotating and abs(streaming) < HALF_ROTATION_SPEED_KM_S
        is_around_sun = is_central and not is_galaxy
        includes_rotation = is_fast or is_galaxy
        is_mirrored = includes_rotation and (streaming if is_around_sun else rotation) < 0
        return CartesianAxes(bool(is_around_sun), not includes_rotation, bool(is_mirrored))

    def to_cylindrical(self, values: StarColumns, frame: Frame) -> StarColumns:
        """Convert x, y, z, v_x, v_y and v_z to the Galactocentric R, phi, z, v_R, v_phi and v_z."""
        position = np.stack([values[axis] for axis in "xyz"])
        velocity = np.stack([values[f"v_{axis}"] for axis in "xyz"])
        rotation = build_galactic_to_galactocentric_matrix(frame)
        if self.has_heliocentric_positions:
            position = rotation @ position + np.array([[-frame.R_sun], [0], [frame.z0]])
        if self.has_heliocentric_velocities:
            velocity = rotation @ velocity + np.array(frame.v_sun)[:, None]
        (x, y, z), (v_x, v_y, v_z) = position, velocity
        sign = -1 if self.is_mirrored else 1
        R = np.maximum(np.hypot(x, y), 1e-30)
        v_R, v_phi = (x * v_x + y * v_y) / R, sign * (y * v_x - x * v_y) / R
        return {"R": R, "phi": sign * np.arctan2(y, -x), "z": z, "v_R": v_R, "v_phi": v_phi, "v_z": v_z}

    def describe(self, columns: Columns) -> str:
        """Describe the assumed origins, for the catalogue's notes."""
        positions, velocities = (", ".join(columns[p + axis].name for axis in "xyz") for p in ("", "v_"))
        return (
            f"{positions} were read as {'helio' if self.has_heliocentric_positions else 'Galacto'}centric, "
            f"and {velocities} as {'helio' if self.has_heliocentric_velocities else 'Galacto'}centric."
        )


def normalise_azimuth(values: StarColumns, column: ColumnMapping | None) -> list[str]:
    """Convert `values["phi"]` to radians in [−π, π] with the Sun at 0, and return notes on any assumptions.

    `column` is the column that phi was read from, or None if it was computed from x and y.
    """
    phi = values["phi"]
    notes = []
    if column and not column.has_unit and max(np.abs(phi).max(), np.ptp(phi)) > 2.01 * math.pi:
        phi = np.radians(phi)
        notes.append("phi has no unit and exceeds or spans over 2π, so it was assumed to be in degrees.")
    elif column and not column.has_unit and _is_spherical_in_degrees(values["R"], phi):
        raise UserError(
            "phi has no unit, and the stars would fill a sphere if it were in degrees. "
            f"Set data.columns.phi={column.name}:deg, or {column.name}:rad if it is in radians."
        )
    sample = subsample_rows(phi, MAX_AXES_SAMPLE_SIZE)
    mean = math.atan2(np.sin(sample).mean(), np.cos(sample).mean())
    half_width = np.quantile(np.abs(_wrap_angle(sample - mean)), 0.99) + 0.05
    if (len(phi) >= MIN_STAR_COUNT_FOR_SCATTER or not column) and abs(mean) > half_width:
        if math.pi - abs(mean) >= half_width:
            phi = phi - mean
            notes.append(f"The Sun was assumed to be at the stars' mean azimuth, {math.degrees(mean):.1f}°.")
        elif column:
            phi = math.pi - phi
            notes.append("phi is near 180°, so it was read as astropy's, which decreases along the rotation.")
        else:
            phi = phi - math.pi
            notes.append("The Sun was assumed to lie on the positive x axis.")
    values["phi"] = np.where(np.abs(phi) > math.pi, _wrap_angle(phi), phi)
    return notes


def is_around_galactic_centre(phi: Array) -> bool:
    """Return whether over a quarter of the stars are on the Galaxy's far side, as in no real survey."""
    is_far_side = np.abs(subsample_rows(phi, MAX_AXES_SAMPLE_SIZE)) > math.pi / 2
    return len(phi) >= MIN_STAR_COUNT_FOR_SCATTER and bool(is_far_side.mean() > 0.25)


def _is_spherical_in_degrees(R: Array, phi: Array) -> bool:
    """Detect a sphere within 0.4 kpc of the Sun, whose azimuths in degrees look like a ring's in radians."""
    if len(phi) < MIN_STAR_COUNT_FOR_SCATTER:
        return False
    is_isotropic = 0.7 * R.std() < R.mean() * math.radians(phi.std()) < 1.4 * R.std()
    # A ring has a fifth of its stars in the outer fifth of its range of phi, and a sphere has fewer.
    is_outer = np.abs(phi - (phi.max() + phi.min()) / 2) > 0.4 * np.ptp(phi)
    return bool(is_isotropic and is_outer.mean() < 0.13)


def _wrap_angle(angle: Array) -> Array:
    return (angle + math.pi) % (2 * math.pi) - math.pi
