"""The primary results of a fitted potential at R0, and the baryon model that separates the dark matter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.errors import AnalysisWarning, UserError
from galaccel.potential.basis import PC_PER_KPC
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.utils.statistics import Interval

MAX_SCALE_HEIGHT_KPC = 10.0  # a larger value was probably given in pc
COLUMN_HEIGHT_KPC = 1.1  # the convention since Kuijken & Gilmore (1991)
MAX_BARYON_DENSITY_MSUN_PC3 = 0.005  # in the slab: about half of the published densities of dark matter
MIN_SLAB_THICKNESS_KPC = 0.2
MIN_SLAB_HEIGHT_FRACTION = 0.65  # of the largest fitted height
MAX_MIDPLANE_GAP_KPC = 0.1  # between the mid-plane and the nearest fitted point

type LinearQuantity = Callable[[EnsemblePotential], Array]  # returns (member, ...)


@dataclass(frozen=True)
class BaryonModel:
    """The baryons that are subtracted from the total density. `source` is their citation in the report.

    Each layer has ρ ∝ exp(−|z| / h) at R0, and is given as (Σ, its error, h, its error) in M☉/pc² and kpc.
    """

    layers: tuple[tuple[float, ...], ...]
    source: str

    @classmethod
    def from_dict(cls, rows: Any) -> BaryonModel:
        """Parse the key `baryons`: None for the default, or the four numbers of each layer."""
        if rows is None:
            return SOLAR_NEIGHBOURHOOD
        try:
            numbers = np.array(rows, float)
        except TypeError, ValueError:
            numbers = np.empty(0)
        is_valid = numbers.shape[1:] == (4,) and numbers.size and 0 <= numbers.min() <= numbers.max() < np.inf
        if not (is_valid and numbers[:, 2].min() > 0 and numbers[:, 2:].max() <= MAX_SCALE_HEIGHT_KPC):
            raise UserError(
                "baryons is a list of exponential layers, each [surface density in Msun/pc2, its error, "
                f"scale height in kpc (at most {MAX_SCALE_HEIGHT_KPC:g}), its error], none negative, as in "
                f"'baryons=[[30,3,0.3,0.05],[4,1,0.9,0.2]]', not {rows!r:.60}."
            )
        return cls(tuple(map(tuple, numbers.tolist())), "the key baryons")

    def compute_density(self, z: Array) -> Array:
        """Compute the density in M☉/pc³ at the heights `z` (kpc) above the mid-plane."""
        column, _, height, _ = np.transpose(self.layers)
        return np.exp(-np.abs(z)[..., None] / height) @ (column / (2 * PC_PER_KPC * height))

    def compute_mean_density(self, low: float, high: float) -> tuple[float, float]:
        """Compute the mean density over low < |z| < high (kpc) and its error, in M☉/pc³."""
        column, column_error, height, height_error = np.transpose(self.layers)
        above_low, above_high = np.exp(-low / height), np.exp(-high / height)
        fraction = above_low - above_high
        fraction_error = (low * above_low - high * above_high) / height**2 * height_error
        error = np.linalg.norm([column_error * fraction, column * fraction_error])
        width = 2 * (high - low) * PC_PER_KPC
        return float(column @ fraction / width), float(error / width)


# Stars with their remnants, 33.4 ± 3, and gas, 13.7 ± 1.6 M☉/pc²: McKee, Parravano & Hollenbach (2015).
# The stars' scale heights, accurate to 20%, and a thick disc 12% as dense as the thin: Jurić et al. (2008).
# That fraction is disputed, so the thick disc has an error of 50%.
# The gas's scale height is approximate and has a wide error. The gas contributes little in the slab.
SOLAR_NEIGHBOURHOOD = BaryonModel(
    ((24.6, 3.0, 0.3, 0.06), (8.8, 4.4, 0.9, 0.18), (13.7, 1.6, 0.15, 0.075)),
    "McKee et al. 2015, with the stellar discs of Jurić et al. 2008",
)


def compute_circular_speed(potential: EnsemblePotential) -> Array:
    """Compute each member's circular speed at R0, in km/s."""
    return potential.v_circ(potential.R0)


def compute_column_density(potential: EnsemblePotential) -> Array:
    """Compute each member's surface density at R0 within `COLUMN_HEIGHT_KPC`, in M☉/pc²."""
    return potential.surface_density(potential.R0, COLUMN_HEIGHT_KPC)


def compute_midplane_density(potential: EnsemblePotential) -> Array:
    """Compute each member's density at R0 in the mid-plane, in M☉/pc³."""
    return potential.density(potential.R0, potential.midplane)


def compute_slab_density(potential: EnsemblePotential, low: float, high: float) -> Array:
    """Compute (Σ(high) − Σ(low)) / 2 (high − low) at R0: the slab's mean density, in M☉/pc³."""
    inner, outer = potential.surface_density(potential.R0, [low, high]).T
    return (outer - inner) / (2 * (high - low) * PC_PER_KPC)


def compute_vertical_force(potential: EnsemblePotential, height: Array) -> Array:
    """Compute K_z at R0 in km²/s²/kpc: the acceleration toward the mid-plane, averaged over ±`height`."""
    below, above = (potential.a_z(potential.R0, potential.midplane + side * height) for side in (-1, 1))
    return (below - above) / 2


@dataclass(frozen=True)
class DarkMatterSlab:
    """The heights low < |z| < high (kpc) at which the dark matter is measured, and their baryons (M☉/pc³).

    The field names are keys of summary.json.
    """

    low: float
    high: float
    baryons: float
    baryons_error: float

    def compute_total_density(self, potential: EnsemblePotential) -> Array:
        """Compute each member's mean density in the slab, in M☉/pc³."""
        return compute_slab_density(potential, self.low, self.high)


@dataclass(frozen=True)
class LocalMassEstimates:
    """Estimates in km/s, M☉/pc² and M☉/pc³. One that the data do not support is None, with a warning."""

    v_circ: Interval | None = None
    surface_density: Interval | None = None
    rho_midplane: Interval | None = None
    rho_dark: Interval | None = None
    slab: DarkMatterSlab | None = None
    warnings: list[AnalysisWarning] = field(default_factory=list)


def estimate_local_mass(
    potential: EnsemblePotential,
    baryons: BaryonModel,
    estimate: Callable[[LinearQuantity], Interval],
    skip_reason: str | None = None,
) -> LocalMassEstimates:
    """Estimate the circular speed and the densities at R0, as far as the fitted points cover them.

    Parameters
    ----------
    potential : EnsemblePotential
    baryons : BaryonModel
    estimate : callable
        Returns a quantity of `potential` with its errors.
    skip_reason : str, optional
        Why a_z is unreliable. If given, only the circular speed is estimated.
    """
    max_height = potential.get_max_height(potential.R0)
    if max_height == 0:
        message = (
            f"R0 = {potential.R0:g} kpc lies outside the well-sampled radii, {potential.fitted_R.min():g} to "
            f"{potential.fitted_R.max():g} kpc, so the circular speed and the densities at R0 are not given."
        )
        return LocalMassEstimates(warnings=[AnalysisWarning("mass_not_measured", message)])
    v_circ = estimate(compute_circular_speed)
    if skip_reason:
        message = f"{skip_reason}. So the surface density and the densities are not given."
        return LocalMassEstimates(v_circ, warnings=[AnalysisWarning("mass_not_measured", message)])

    column = midplane = dark = slab = None
    requirements, warnings = [], []
    if max_height >= COLUMN_HEIGHT_KPC:
        column = estimate(compute_column_density)
    else:
        requirements.append(f"The surface density needs {COLUMN_HEIGHT_KPC} kpc.")

    if (gap := np.abs(potential.fitted_z - potential.midplane).min()) <= MAX_MIDPLANE_GAP_KPC:
        midplane = estimate(compute_midplane_density)
    else:
        message = f"No stars measure gravity within {gap:.2f} kpc of the plane, so its density is not given."
        warnings.append(AnalysisWarning("mass_not_measured", message))

    heights = np.linspace(0, MAX_SCALE_HEIGHT_KPC, 1001)
    min_height = float(heights[(baryons.compute_density(heights[:-1]) > MAX_BARYON_DENSITY_MSUN_PC3).sum()])
    if max_height < (required := min_height + MIN_SLAB_THICKNESS_KPC):
        requirements.append(f"The dark matter needs {required:.2f} kpc, to lie above the baryons.")
    else:
        low = max(min_height, MIN_SLAB_HEIGHT_FRACTION * max_height)
        slab = DarkMatterSlab(low, max_height, *baryons.compute_mean_density(low, max_height))
        total = estimate(slab.compute_total_density)
        # The non-negativity constraint truncates the members' distribution near zero, and shrinks its width.
        if total.value < total.sigma:
            slab = None
            message = "The density far from the plane is consistent with 0, so the dark matter is not given."
            warnings.append(AnalysisWarning("mass_not_measured", f"{message} It needs more stars there."))
        else:
            dark = Interval(total.value - slab.baryons, total.lo - slab.baryons, total.hi - slab.baryons)
            dark.budget.update(total.budget, baryons=np.array(slab.baryons_error))

    if requirements:
        message = f"At R0 the stars measure gravity only to {max_height:.2f} kpc from the plane."
        warnings.insert(0, AnalysisWarning("too_shallow", message, details=tuple(requirements)))
    return LocalMassEstimates(v_circ, column, midplane, dark, slab, warnings)
