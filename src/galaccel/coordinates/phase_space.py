"""Phase space in Galactocentric cylindrical coordinates: points, distributions, and the Sun's frame."""

import math
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
StarColumns = dict[str, Array]  # an array of shape (N,) for each quantity, in internal units


@dataclass(frozen=True)
class Stars:
    """Positions in kpc and radians, velocities in km/s.

    φ is zero at the Sun and grows along the rotation, v_R is positive outward and z points to the north
    Galactic pole. A star with no radial velocity has NaN in all three velocities.
    """

    R: Array
    phi: Array
    z: Array
    v_R: Array
    v_phi: Array
    v_z: Array

    def __len__(self) -> int:
        return len(self.R)

    def take(self, indices: Array | slice) -> Stars:
        """Select stars by a mask, integer indices or a slice."""
        return Stars(*(getattr(self, field.name)[indices] for field in fields(self)))

    @property
    def has_velocity(self) -> Array:
        return np.isfinite(self.v_R)

    @staticmethod
    def concatenate(chunks: list[Stars]) -> Stars:
        """Concatenate several sets of stars."""
        return Stars(*(np.concatenate([getattr(c, field.name) for c in chunks]) for field in fields(Stars)))


@dataclass(frozen=True)
class Gradients:
    """g = ln f, and its partial derivative by each coordinate (∂g/∂φ is per radian)."""

    g: Array
    R: Array
    phi: Array
    z: Array
    v_R: Array
    v_phi: Array
    v_z: Array


class Distribution(Protocol):
    """The interface to a distribution function f, per d³x d³v and up to a constant factor.

    `points` holds P positions, of shape (P, 1), and V velocities at each, of shape (P, V). Every result has
    shape (P, V).
    """

    def log_f(self, points: Stars) -> Array:
        """Compute ln f."""

    def gradients(self, points: Stars) -> Gradients:
        """Compute ln f and its partial derivatives."""


@dataclass(frozen=True)
class VelocityMask:
    """A box of velocities in km/s to avoid, such as a moving group. A component may have no range."""

    v_R: tuple[float, float] | None = None
    v_phi: tuple[float, float] | None = None
    v_z: tuple[float, float] | None = None

    def contains(self, v_R: Array, v_phi: Array, v_z: Array) -> Array:
        """Return a mask of the velocities, in km/s, that lie inside the box."""
        mask = np.ones(np.broadcast(v_R, v_phi, v_z).shape, dtype=bool)
        for limits, velocity in ((self.v_R, v_R), (self.v_phi, v_phi), (self.v_z, v_z)):
            if limits is not None:
                mask &= (velocity >= limits[0]) & (velocity <= limits[1])
        return mask


@dataclass(frozen=True)
class Frame:
    """The Galactocentric frame, in kpc and km/s. The defaults are astropy's `Galactocentric` v4.0."""

    R0: float = 8.122  # distance to the Galactic centre
    z0: float = 0.0208
    v_sun: tuple[float, float, float] = (12.9, 245.6, 7.78)  # inward, along the rotation, northward

    def __post_init__(self) -> None:
        object.__setattr__(self, "v_sun", tuple(self.v_sun))  # JSON gives a list, which cannot be hashed

    @property
    def R_sun(self) -> float:
        """The Sun's cylindrical radius."""
        return math.sqrt(self.R0**2 - self.z0**2)

    def compute_distance(self, R: Array, phi: Array, z: Array) -> Array:
        """Compute the distance from the Sun in kpc, for R and z in kpc and phi in radians."""
        azimuthal_term = 4 * R * self.R_sun * np.sin(phi / 2) ** 2
        return np.sqrt((R - self.R_sun) ** 2 + azimuthal_term + (z - self.z0) ** 2)

    def compute_offset_from_sun(self, R: Array, phi: Array, z: Array) -> tuple[Array, Array, Array]:
        """Compute the Cartesian offset from the Sun in kpc: inward, along the rotation, and north."""
        return self.R_sun - R * np.cos(phi), R * np.sin(phi), z - self.z0

    def compute_height(self, R: Array, phi: Array, z: Array) -> Array:
        """Compute d sin b in kpc: the height above the plane b = 0, through the Sun and the centre."""
        return (z * self.R_sun - R * np.cos(phi) * self.z0) / self.R0

    def compute_line_of_sight(self, R: Array, phi: Array, z: Array) -> Array:
        """Compute unit vectors from the Sun, of shape (..., 3), in each star's own (R, φ, z) basis."""
        offset = np.stack([R - self.R_sun * np.cos(phi), self.R_sun * np.sin(phi), z - self.z0], axis=-1)
        return offset / np.linalg.norm(offset, axis=-1, keepdims=True)
