"""The disc basis: discs of finite mass with an exact potential and a positive density, and their fit.

Kuzmin (1956) made a razor-thin disc from the field of a point mass that lies at some depth on the far side of
the plane. Here the source is a ring, so the disc can peak at any radius, and |z| is replaced by a smooth
function, as Miyamoto & Nagai (1975) did, here the one that gives the vertical profile sech²(z/h):

    Φ(R, z) = Ψ(R, u),   u = depth + h + h ln cosh(z/h),   Ψ = −2GM K(m) / (π √P)
    P = (R + radius)² + u²,   Q = (R − radius)² + u²,   m = 1 − Q/P

Ψ obeys Laplace's equation, so 4πGρ = sech²(z/h) (∂Ψ/∂u / h − ∂²Ψ/∂u²), which is positive since u ≥ h.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.special import ellipe, ellipkm1

from galaccel.coordinates.phase_space import Array

G = 4.300917270e-6  # kpc km²/s²/M☉, from CODATA 2018 and the IAU's nominal GM☉
PC_PER_KPC = 1e3
POSITION_CHUNK_SIZE = 1024  # bounds the memory of the (position, disc) arrays


@dataclass(frozen=True)
class DiscBasis:
    """A set of discs. Each array has one entry per disc, in M☉ or kpc.

    `centre` is the height of the disc's plane, and `thickness` is h. The field names are arrays of
    potential.npz.
    """

    mass: Array
    radius: Array
    depth: Array
    thickness: Array
    centre: Array

    def __len__(self) -> int:
        return len(self.mass)

    def take(self, index: Array) -> DiscBasis:
        """Return the discs that `index`, a mask or an array of indices, selects."""
        return DiscBasis(*(column[index] for column in vars(self).values()))

    @staticmethod
    def concatenate(bases: Sequence[DiscBasis]) -> DiscBasis:
        """Join the discs of all `bases`, in order."""
        return DiscBasis(*map(np.concatenate, zip(*(vars(basis).values() for basis in bases), strict=True)))

    def apply_amplitudes(self, amplitudes: Array, shift: Array | float = 0.0) -> DiscBasis:
        """Multiply the masses by `amplitudes`, raise the centres by `shift` kpc, and drop massless discs."""
        return replace(self, mass=self.mass * amplitudes, centre=self.centre + shift).take(amplitudes != 0)

    def evaluate(self, quantity: str, R: Array, z: Array) -> Array:
        """Sum the `BasisResponse` property named `quantity` over the discs. R and z have one shape."""
        total = np.empty(R.size)
        for start in range(0, R.size, POSITION_CHUNK_SIZE):
            chunk = slice(start, start + POSITION_CHUNK_SIZE)
            total[chunk] = getattr(BasisResponse(self, R.flat[chunk], z.flat[chunk]), quantity).sum(-1)
        return total.reshape(R.shape)


class BasisResponse:
    """The contribution of each disc at (R, z), along a new last axis, in the module's notation."""

    def __init__(self, basis: DiscBasis, R: Array, z: Array) -> None:
        self.basis = basis
        self.R = np.asarray(R)[..., None]
        x = (np.asarray(z)[..., None] - basis.centre) / basis.thickness
        self.du_dz = np.tanh(x)
        self.u = basis.depth + basis.thickness * (1 + np.logaddexp(x, -x) - np.log(2))
        self.P = (self.R + basis.radius) ** 2 + self.u**2
        self.Q = (self.R - basis.radius) ** 2 + self.u**2
        self.K, self.E = ellipkm1(self.Q / self.P), ellipe(1 - self.Q / self.P)
        self.scale = 2 * G * basis.mass / (np.pi * np.sqrt(self.P))
        self.dPsi_du = self.scale * self.u * self.E / self.Q

    @property
    def potential(self) -> Array:
        """Φ in km²/s²."""
        return -self.scale * self.K

    @property
    def a_R(self) -> Array:
        """−∂Φ/∂R in km²/s²/kpc."""
        elliptic_term = self.K - self.E * (self.basis.radius**2 - self.R**2 + self.u**2) / self.Q
        return -self.scale * elliptic_term / (2 * np.where(self.R == 0, np.inf, self.R))

    @property
    def a_z(self) -> Array:
        """−∂Φ/∂z in km²/s²/kpc."""
        return -self.dPsi_du * self.du_dz

    @property
    def accelerations(self) -> Array:
        """a_R and a_z, as (..., component, disc)."""
        return np.stack([self.a_R, self.a_z], axis=-2)

    @property
    def density(self) -> Array:
        """ρ in M☉/pc³."""
        curvature = 1 / self.u - self.u * (2 / self.Q + (2 - self.K / self.E) / self.P)  # Ψ_uu / Ψ_u
        laplacian = self.dPsi_du * (1 - self.du_dz**2) * (1 / self.basis.thickness - curvature)
        return laplacian / (4 * np.pi * G * PC_PER_KPC**3)


def fit_amplitudes(
    design: Array, targets: Array, noise: Array | float = 1.0, *, non_negative: bool = True
) -> Array:
    """Fit the amplitudes m of a basis to each target t, by generalised least squares.

    The objective is (X m − t)ᵀ C⁻¹ (X m − t) + |m|². The second term is a weak prior, which resolves the
    degeneracy between similar discs. The constraint m ≥ 0 follows Lawson & Hanson (1974).

    Parameters
    ----------
    design : (equation, disc)
        X, the contribution of each disc at unit amplitude.
    targets : (target, equation)
    noise : float, (equation,) or (equation, equation)
        The standard deviation of each equation, or their covariance C.
    non_negative : bool
        Whether to require m ≥ 0, which keeps the density positive.

    Returns
    -------
    (target, disc)
    """
    system = np.c_[design, targets.T]
    if np.ndim(noise) == 2:
        system = solve_triangular(np.linalg.cholesky(noise), system, lower=True)
    else:
        system = system / np.reshape(noise, (-1, 1))
    equation_count, disc_count = design.shape
    q, r = np.linalg.qr(np.vstack([system[:, :disc_count], np.eye(disc_count)]))
    projections = system[:, disc_count:].T @ q[:equation_count]
    if not non_negative:
        return solve_triangular(r, projections.T).T
    return np.array([nnls(r, projection, maxiter=100 * disc_count)[0] for projection in projections])
