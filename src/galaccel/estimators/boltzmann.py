"""The collisionless Boltzmann equation, as one linear equation for a at each velocity.

With g = ln f, the equation at one position leaves the residual

    r(v) = a · ∇_v g + s(v),    s = `compute_streaming_term`,

which is zero at every velocity for the true f and a. Its weak form is ∫ f ψ r d³v = 0. This module holds the
terms of r, the test functions ψ and the quadrature in v, which the estimators and the diagnostics share.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from galaccel.coordinates.phase_space import Array, Distribution, Gradients, Stars, VelocityMask

# The shape of ψ, in local dispersions. Any values give the same a for an exact f, so they set only the noise:
# tests/estimators/test_test_functions.py checks that it is below that of the Jeans equations.
TEST_FUNCTION_WIDTH = 2.0
STEADY_TEST_FUNCTION_OFFSET = 2.0  # favours the cold stars, which rotate faster and constrain a best
PERTURBED_TEST_FUNCTION_OFFSET = 0.0  # cold stars also respond most strongly to a perturbation
VERTICAL_BOOST = 1 / 7  # extra weight at high |v_z| makes a_R less sensitive to the ellipsoid's noisy tilt

INITIAL_CENTRE_KM_S = (0.0, 200.0, 0.0)
INITIAL_SCALE_KM_S = (50.0, 70.0, 35.0)  # broad enough to cover any disc
# Along v_R, v_φ and v_z. For 10⁶ stars, twice as many nodes change a by a tenth of the members' scatter.
NODE_COUNTS = (6, 8, 6)
REFINEMENT_NODE_COUNTS = (6, 6, 6)
REFINEMENT_ITERATION_COUNT = 3
NODE_SPACING = 2.1  # the step in t is this over √n, so more nodes are both denser and wider


@dataclass(frozen=True)
class SolverAssumptions:
    """The form of the equation that is solved. `pattern_speed` is in km/s/kpc."""

    axisymmetric: bool = True
    pattern_speed: float = 0.0
    velocity_masks: tuple[VelocityMask, ...] = ()
    test_function_offset: float = STEADY_TEST_FUNCTION_OFFSET


def compute_streaming_term(points: Stars, dg: Gradients, pattern_speed: float = 0.0) -> Array:
    """Compute every term of dg/dt but gravity's, so that a · ∇_v g = −s (Binney & Tremaine 2008, eq. 4.12):

        s = v_R ∂g/∂R + (v_φ/R − Ω) ∂g/∂φ + v_z ∂g/∂z + (v_φ/R) (v_φ ∂g/∂v_R − v_R ∂g/∂v_φ).

    f is steady in a frame rotating at `pattern_speed` (km/s/kpc): ∂g/∂t = −Ω ∂g/∂φ. Velocities are inertial.
    """
    v_R, v_phi, v_z = points.v_R, points.v_phi, points.v_z
    angular_speed = v_phi / points.R
    advection = v_R * dg.R + (angular_speed - pattern_speed) * dg.phi + v_z * dg.z
    return advection + angular_speed * (v_phi * dg.v_R - v_R * dg.v_phi)


def stack_velocity_gradient(dg: Gradients, axisymmetric: bool) -> Array:
    """Stack the coefficients of (a_R, a_z), or of (a_R, a_z, a_φ), along a new last axis."""
    return np.stack([dg.v_R, dg.v_z] if axisymmetric else [dg.v_R, dg.v_z, dg.v_phi], axis=-1)


def is_unmasked(points: Stars, masks: Sequence[VelocityMask]) -> Array:
    """Return True outside `masks` and their mirror images in v_R and v_z, so that ψ stays odd."""
    unmasked = np.ones(points.v_R.shape, dtype=bool)
    for mask, radial_sign, vertical_sign in product(masks, (1, -1), (1, -1)):
        unmasked &= ~mask.contains(radial_sign * points.v_R, points.v_phi, vertical_sign * points.v_z)
    return unmasked


def evaluate_test_functions(
    u_R: Array, u_phi: Array, u_z: Array, offset: float = STEADY_TEST_FUNCTION_OFFSET
) -> Array:
    """Evaluate (ψ_R, ψ_z), along a new first axis, at the standardized velocity u = (v − ⟨v⟩) / σ:

        ψ_R = u_R L B,    ψ_z = u_z L C,
        L = exp(−(u_φ − ℓ)² / 2w²),    B = 1 + b u_z²,    C = exp(−u_R² / 2w²),

    where w, ℓ and b are `TEST_FUNCTION_WIDTH`, `offset` and `VERTICAL_BOOST`. ψ = (u_R, u_z) would give the
    Jeans equations. Like those, ψ_R is odd in v_R and ψ_z in v_z, which cancels the part of f that
    equilibrium forbids: no symmetry need be built into f.
    """
    L, B, C = _compute_factors(u_R, u_phi, u_z, offset)
    return np.array([u_R * L * B, u_z * L * C])


def differentiate_test_functions(
    u_R: Array, u_phi: Array, u_z: Array, offset: float = STEADY_TEST_FUNCTION_OFFSET
) -> Array:
    """Compute ∂ψᵢ/∂uⱼ, with i along the first axis and j along the second."""
    L, B, C = _compute_factors(u_R, u_phi, u_z, offset)
    dL = -L * (u_phi - offset) / TEST_FUNCTION_WIDTH**2
    dB = 2 * VERTICAL_BOOST * u_z
    dC = -C * u_R / TEST_FUNCTION_WIDTH**2
    return np.array([[L * B, u_R * dL * B, u_R * L * dB], [u_z * L * dC, u_z * dL * C, L * C]])


def _compute_factors(u_R: Array, u_phi: Array, u_z: Array, offset: float) -> tuple[Array, Array, Array]:
    L, C = (np.exp(-((u / TEST_FUNCTION_WIDTH) ** 2) / 2) for u in (u_phi - offset, u_R))
    return L, 1 + VERTICAL_BOOST * u_z**2, C


@dataclass(frozen=True)
class VelocityQuadrature:
    """Nodes for integrals over velocity at several positions."""

    points: Stars  # positions are (position, 1), and velocities (position, node)
    standardized: Array  # (node, 3): the velocities in local dispersions
    log_volume: Array  # (node,): ln Δ³v, up to a constant

    def compute_weights(self, g: Array) -> Array:
        """Compute f Δ³v / Σ f Δ³v from g = ln f, as (position, node). A g that is not finite gets 0."""
        log_weight = np.where(np.isfinite(g), g + self.log_volume, -np.inf)
        weight = np.exp(log_weight - log_weight.max(1, keepdims=True, initial=-1e30))
        return weight / np.maximum(weight.sum(1, keepdims=True), 1e-300)


def build_quadrature(
    f: Distribution, R: Array, phi: Array, z: Array, node_counts: Sequence[int] = NODE_COUNTS
) -> VelocityQuadrature:
    """Build nodes, symmetric in v_R and v_z, that follow the mean and dispersions of `f` at each position."""
    centre = np.tile(INITIAL_CENTRE_KM_S, (len(R), 1))
    scale = np.tile(INITIAL_SCALE_KM_S, (len(R), 1))
    for _ in range(REFINEMENT_ITERATION_COUNT):
        coarse = _build_sinh_quadrature(R, phi, z, centre, scale, REFINEMENT_NODE_COUNTS)
        weights = coarse.compute_weights(f.log_f(coarse.points))
        mean = weights @ coarse.standardized * (0, 1, 0)
        std = np.sqrt(np.maximum(weights @ coarse.standardized**2 - mean**2, 0))
        centre = centre + scale * mean
        scale = scale * np.clip(std, 0.5, 2)
    return _build_sinh_quadrature(R, phi, z, centre, scale, node_counts)


def _build_sinh_quadrature(
    R: Array, phi: Array, z: Array, centre: Array, scale: Array, node_counts: Sequence[int]
) -> VelocityQuadrature:
    """Set v = centre + scale · u, with u = 2 sinh(t / 2) and t evenly spaced, so that Δ³v ∝ Π cosh(t / 2).

    For a smooth f this trapezoid rule converges exponentially.
    """
    axes = [(np.arange(n) - (n - 1) / 2) * NODE_SPACING / np.sqrt(n) for n in node_counts]
    t = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    u = 2 * np.sinh(t / 2)
    velocities = np.ascontiguousarray(centre.T[..., None] + scale.T[..., None] * u.T[:, None])
    points = Stars(R[:, None], phi[:, None], z[:, None], *velocities)
    return VelocityQuadrature(points, u, np.log(np.cosh(t / 2)).sum(1))
