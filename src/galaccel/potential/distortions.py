"""The modes of systematic error of an acceleration map, and a potential's first-order response to them.

A systematic error is written δa = Σ cₖ δaₖ. With x = 2 tanh((R − R0) / 2 kpc), t = z² / (z² + h²), and z
measured from the mid-plane,

    δa_R / a_R = c₀ + c₁ x + c₂ t
    δa_z / a_z = c₃ + c₄ (1 − t) + c₅ 4t (1 − t) + c₆ x

Two further modes are never fitted: a uniform δa_z, and a rescaling of all radii at fixed acceleration.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.potential.basis import PC_PER_KPC, DiscBasis, G
from galaccel.potential.ensemble import EnsemblePotential, integrate_column

MODES = (
    *("radial", "radial_slope", "radial_height"),
    *("vertical", "vertical_inner", "vertical_middle", "vertical_slope"),
    *("vertical_offset", "radius"),
)
FITTED_MODE_COUNT = 7  # the leading entries of MODES
THIN_DISC_HEIGHT_KPC = 0.3  # h
VERTICAL_OFFSET_KM2_S2_KPC = 1000.0  # about |a_z| at z = h, so that every cₖ is a fraction
DIVERGENCE_STEP_KPC = 2e-3
UNRESOLVED_HEIGHT_KPC = 0.07  # about the thickness of the thinnest disc


def make_mode_vector(**amplitudes: float) -> Array:
    """Build a vector c from amplitudes named as in `MODES`. The other modes are zero."""
    vector = np.zeros(len(MODES))
    vector[[MODES.index(name) for name in amplitudes]] = list(amplitudes.values())
    return vector


def compute_distortions(a: Array, offset: Array, height: Array) -> Array:
    """Compute δaₖ as (..., component, mode).

    Parameters
    ----------
    a : (..., component)
        a_R, a_z and optionally a_φ, in km²/s²/kpc. No mode changes a_φ.
    offset, height : (...)
        R − R0, and the height above the mid-plane, in kpc.
    """
    x, t = np.broadcast_arrays(2 * np.tanh(offset / 2), height**2 / (height**2 + THIN_DISC_HEIGHT_KPC**2))
    uniform = np.ones_like(x)
    changes = np.zeros((*a.shape, len(MODES)))
    changes[..., 0, :3] = a[..., :1] * np.stack([uniform, x, t], axis=-1)
    changes[..., 1, 3:7] = a[..., 1:2] * np.stack([uniform, 1 - t, 4 * t * (1 - t), x], axis=-1)
    changes[..., 1, 7] = VERTICAL_OFFSET_KM2_S2_KPC
    return changes


@dataclass(frozen=True, kw_only=True)
class LinearisedPotential(EnsemblePotential):
    """Linear combinations of a fitted potential's members and of its response to each mode of error.

    Row j of any quantity q is Σᵢ member_weights[j, i] qᵢ + Σₖ mode_weights[j, k] ∂q/∂cₖ. Identity mode
    weights alone give the Jacobian (`build_jacobian`), and random weights give draws of the errors. The modes
    are `MODES`, followed by the unresolved layer.

    A mode need not be curl-free, so no discs represent it exactly. `members` is used only to export a draw.

    Attributes
    ----------
    mean : DiscBasis
        The mean of the `fitted` members, about which the modes are taken.
    layer_fraction : float
        The amplitude of the unresolved layer, as a fraction of the mid-plane density.
    """

    fitted: EnsemblePotential
    mean: DiscBasis
    layer_fraction: float
    mode_weights: Array
    member_weights: Array | None = None

    def __repr__(self) -> str:
        return f"<EnsemblePotential: {len(self.mode_weights)} draws, fitted at {len(self.fitted_R)} points>"

    @property
    def midplane(self) -> float:
        return self.fitted.midplane

    def _select_member(self, member: int | None) -> tuple[DiscBasis, float]:
        # The errors have zero mean, and the fitted members have far fewer discs than the draws.
        return self.fitted._select_member(None) if member is None else super()._select_member(member)

    def _resolve_galpy_units(self, ro: float | None, vo: float | None) -> tuple[float, float]:
        return self.fitted._resolve_galpy_units(ro, vo)

    def _evaluate(self, quantity: str, R: Array, z: Array) -> Array:
        responses = [*self._evaluate_distortions(quantity, R, z), self.evaluate_layer(quantity, R, z)]
        values = np.tensordot(self.mode_weights, responses, 1)
        if self.member_weights is not None:
            values += np.tensordot(self.member_weights, self.fitted._evaluate(quantity, R, z), 1)
        return values

    def _evaluate_distortions(self, quantity: str, R: Array, z: Array) -> Array:
        """Compute ∂q/∂cₖ for each of `MODES`, as (mode, ...)."""
        a_R, a_z, density = (partial(self._evaluate_distortions, name) for name in ("a_R", "a_z", "density"))
        if quantity == "surface_density":
            return integrate_column(density, R, self.midplane, z - self.midplane)
        if quantity == "density":  # 4πG δρ = −(1/R) ∂(R δa_R)/∂R − ∂δa_z/∂z
            step = DIVERGENCE_STEP_KPC
            radial = (R + step) * a_R(R + step, z) - (R - step) * a_R(R - step, z)
            divergence = (radial / R + a_z(R, z + step) - a_z(R, z - step)) / (2 * step)
            return -divergence / (4 * np.pi * G * PC_PER_KPC**3)
        if quantity == "v_circ":  # v² = −R a_R, so δv / v = (δa_R / a_R + δR / R) / 2
            mean_a_R = self.mean.evaluate("a_R", R, z)
            fractions = a_R(R, z) / mean_a_R
            fractions[MODES.index("radius")] = 1
            return np.sqrt(np.abs(R * mean_a_R)) * fractions / 2
        a = np.repeat(self.mean.evaluate(quantity, R, z)[..., None], 2, axis=-1)
        changes = compute_distortions(a, R - self.R0, z - self.midplane)
        return np.moveaxis(changes[..., ("a_R", "a_z").index(quantity), :], -1, 0)

    def evaluate_layer(self, quantity: str, R: Array, z: Array) -> Array:
        """Compute one standard deviation of q from the density profile within h = UNRESOLVED_HEIGHT_KPC.

        The stars measure the column within h, and the basis determines the profile inside it. With x = z / h,

            δρ = δρ₀ (1 − x²)² (1 − 7x²),    δΣ = 2 δρ₀ h x (1 − x²)³,    δa_z = −2πG δΣ,

        which moves mass into the peak and conserves the column.
        """
        x = (z - self.midplane) / UNRESOLVED_HEIGHT_KPC
        peak = np.zeros_like(R)
        if quantity not in ("a_R", "v_circ") and (inside := np.abs(x) < 1).any():
            peak[inside] = self.layer_fraction * self.fitted.density(R[inside], self.midplane).mean(0)
        if quantity == "density":
            return peak * (1 - x**2) ** 2 * (1 - 7 * x**2)
        column = 2 * peak * UNRESOLVED_HEIGHT_KPC * PC_PER_KPC * x * (1 - x**2) ** 3
        return -2 * np.pi * G * PC_PER_KPC**2 * column if quantity == "a_z" else column


def build_jacobian(potential: EnsemblePotential, include_layer: bool = False) -> LinearisedPotential:
    """Build the potential whose quantities are ∂q/∂cₖ, with the modes in place of the members.

    It has a row for each of `MODES` and, if `include_layer`, a last row for the unresolved layer.
    """
    # The members share their candidate discs, which are merged about the mean mid-plane.
    discs = DiscBasis.concatenate(potential.members)
    offsets = discs.centre - np.repeat(potential.midplanes, [len(member) for member in potential.members])
    shapes = np.c_[discs.radius, discs.depth, discs.thickness, offsets.round(9) + potential.midplane]
    shapes, shape_index = np.unique(shapes, axis=0, return_inverse=True)
    mean = DiscBasis(np.bincount(shape_index.ravel(), discs.mass) / len(potential.members), *shapes.T)

    column = potential.surface_density(potential.R0, UNRESOLVED_HEIGHT_KPC).mean()
    peak = potential.density(potential.R0, potential.midplane).mean()
    fraction = abs(1 - column / (2 * UNRESOLVED_HEIGHT_KPC * PC_PER_KPC * peak))
    identity = np.eye(len(MODES) + include_layer, len(MODES) + 1)
    return LinearisedPotential(
        **vars(potential), fitted=potential, mean=mean, layer_fraction=fraction, mode_weights=identity
    )
