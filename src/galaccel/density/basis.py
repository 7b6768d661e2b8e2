"""The basis functions of ln ν in R, φ and z, for numpy and torch, and those of ln S in distance."""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.density.grid import AsinhAxis

RADIAL_DEGREE = 6
AZIMUTHAL_ORDER = 3
VERTICAL_MODE_COUNT = 24  # cosines, and as many sines
FUNDAMENTAL_PERIOD = 3.0  # in units of the largest |u|; long enough to leave the ends unconstrained
ENVELOPE_EXPONENT = 0.7  # the modes grow as |z| to this power, nearly as ln ν does
SATURATION_MARGIN = 0.1  # fraction of a coordinate's range over which ν levels off outside the survey
TABLE_SIZE = 4096

# Columns of `DensityBasis.evaluate_vertical`.
CONSTANT, EXPONENTIAL, TILT = range(3)
COSINES = slice(3, 3 + VERTICAL_MODE_COUNT)
SINES = slice(COSINES.stop, COSINES.stop + VERTICAL_MODE_COUNT)

DISTANCE_TREND_COUNT = 3
DISTANCE_MODE_COUNT = 24
EDGE_WIDTHS = (0.015, 0.04)  # fractions of the distance axis, over which parallax errors blur the outer edge


@dataclass(frozen=True)
class DensityBasis:
    """Functions on a box in kpc and radians. `phi_scale` is None for an axisymmetric density.

    The vertical functions depend on u = asinh((z − midplane) / softening), which is linear near the plane,
    where a disc has fine structure, and logarithmic far from it. `xp` is the array module, numpy or torch.
    Each `evaluate_*` method appends an axis of functions to the shape of its coordinates.
    """

    R_min: float
    R_max: float
    phi_min: float
    phi_max: float
    z_min: float
    z_max: float
    midplane: float
    softening: float
    phi_scale: float | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of radial, azimuthal and vertical functions."""
        return RADIAL_DEGREE + 1, 1 if self.phi_scale is None else 2 * AZIMUTHAL_ORDER + 1, SINES.stop

    @property
    def fundamental_frequency(self) -> float:
        """The frequency of the lowest vertical mode, in radians per unit of u."""
        u_max = math.asinh(max(self.z_max - self.midplane, self.midplane - self.z_min) / self.softening)
        return 2 * math.pi / (FUNDAMENTAL_PERIOD * u_max)

    def evaluate_radial(self, R: Any, xp: ModuleType = np) -> Any:
        """Return the powers of R, which is rescaled to [−1, 1]."""
        R = _clip_smoothly(R, self.R_min, self.R_max, xp)
        x = (2 * R - self.R_min - self.R_max) / (self.R_max - self.R_min)
        powers = [xp.ones_like(x)]
        for _ in range(RADIAL_DEGREE):
            powers.append(powers[-1] * x)
        return xp.stack(powers, -1)

    def evaluate_azimuthal(self, phi: Any, xp: ModuleType = np) -> Any:
        """Return a Fourier basis, in a form that tends to the powers of φ in a narrow wedge."""
        functions = [xp.ones_like(phi)]
        if self.phi_scale is not None:
            if self.phi_max - self.phi_min < 2 * math.pi / (1 + 2 * SATURATION_MARGIN):
                phi = _clip_smoothly(phi, self.phi_min, self.phi_max, xp)
            odd, even = xp.sin(phi) / self.phi_scale, (2 * xp.sin(phi / 2) / self.phi_scale) ** 2
            for _ in range(AZIMUTHAL_ORDER):
                functions += [functions[-1] * odd, functions[-1] * even]
        return xp.stack(functions, -1)

    def evaluate_horizontal(self, R: Any, phi: Any, xp: ModuleType = np) -> Any:
        """Return all products of a radial and an azimuthal function."""
        products = self.evaluate_radial(R, xp)[..., :, None] * self.evaluate_azimuthal(phi, xp)[..., None, :]
        return products.reshape(*products.shape[:-2], self.shape[0] * self.shape[1])

    def evaluate_vertical(self, z: Any, xp: ModuleType = np) -> Any:
        """Return three trends, then the Fourier modes of a Gaussian process (Solin & Särkkä 2020)."""
        t = (_clip_smoothly(z, self.z_min, self.z_max, xp) - self.midplane) / self.softening
        root = xp.sqrt(1 + t**2)
        trends = xp.stack([xp.ones_like(t), root - 1, t], -1)
        modes = xp.arange(1, VERTICAL_MODE_COUNT + 1, dtype=t.dtype, device=t.device)
        phase = xp.asinh(t)[..., None] * modes * self.fundamental_frequency
        envelope = root[..., None] ** ENVELOPE_EXPONENT
        return xp.concatenate([trends, envelope * xp.cos(phase), envelope * xp.sin(phase)], -1)

    def compute_log_density(self, coefficients: Any, R: Any, phi: Any, z: Any, xp: ModuleType = np) -> Any:
        """Return ln ν for `coefficients` of shape (horizontal, vertical).

        Outside the box the functions level off, and ν declines exponentially in z.
        """
        profiles = self.evaluate_vertical(z, xp) @ coefficients.T
        overshoot = xp.abs(z - _clip_smoothly(z, self.z_min, self.z_max, xp)) / (self.z_max - self.z_min)
        return (self.evaluate_horizontal(R, phi, xp) * profiles).sum(-1) - 2 * overshoot / SATURATION_MARGIN


@dataclass(frozen=True)
class DensityFit:
    """ln ν = horizontal(R, φ) · coefficients · vertical(z), per kpc³. Positions are in kpc and radians."""

    basis: DensityBasis
    coefficients: Array

    def log_density(self, R: Array, phi: Array, z: Array) -> Array:
        """Return ln ν."""
        return self.basis.compute_log_density(self.coefficients, R, phi, z)

    def interpolate_log_density(self, R: Array, phi: Array, z: Array) -> Array:
        """Return ln ν inside the box from a table in z: ten times faster, and accurate to about 10⁻³."""
        layers, table = self._table
        return np.einsum("ij,ij->i", self.basis.evaluate_horizontal(R, phi), table[layers.get_index(z)])

    @cached_property
    def _table(self) -> tuple[AsinhAxis, Array]:
        basis = self.basis
        layers = AsinhAxis(basis.z_min, basis.z_max, basis.midplane, basis.softening, TABLE_SIZE)
        return layers, basis.evaluate_vertical(layers.centres) @ self.coefficients.T


def evaluate_distance_basis(axis: AsinhAxis, distance: Array) -> Array:
    """Return the functions of ln S at `distance` in kpc, along a new last axis.

    They are an exponential, a Gaussian and a power-law trend, then blurred outer edges, then cosines.
    """
    distance = np.clip(distance, axis.low, axis.high)
    x = distance / axis.scale
    fraction = axis.to_fraction(distance)[..., None]
    trends = np.stack([x - 1, x**2 - 1, np.log((1 + 4 * x**2) / 5)], axis=-1)
    cosines = np.cos(np.pi * fraction * np.arange(1, DISTANCE_MODE_COUNT + 1))
    return np.concatenate([trends, np.exp((fraction - 1) / np.array(EDGE_WIDTHS)), cosines], axis=-1)


def _clip_smoothly(x: Any, low: float, high: float, xp: ModuleType) -> Any:
    """Return `x` between the limits, and a bounded value with two continuous derivatives beyond them."""
    width = SATURATION_MARGIN * (high - low)
    clipped = xp.clip(x, low, high)
    return clipped + width * xp.tanh((x - clipped) / width)
