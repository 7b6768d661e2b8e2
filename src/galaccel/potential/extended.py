"""The measured potential, extended for orbits: a standard Milky Way, and a few discs that correct it.

galpy and gala both implement every component in C. The discs are those of Miyamoto & Nagai (1975),

    Φ = −GM / √(R² + (a + s)²),   s = √(z² + b²),

which are spheres for a = 0. The corrections' masses may have either sign, so they can cancel at large radii.
They minimise the residual of the measured field inside the survey plus, with a much lower weight, the change
of the standard model outside it, subject to a positive density.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.errors import UserError
from galaccel.potential.basis import BasisResponse, DiscBasis, G
from galaccel.utils.galpy_import import import_galpy

# Of a_R and of a_z. They cap larger errors, so that v_circ and the vertical frequency are the measured ones.
MAX_RELATIVE_TOLERANCE = np.array([0.01, 0.04])
MAX_DEVIATION_SIGMA = 0.5  # of the total error. A larger deviation issues a warning

# The (a, b) of the candidate discs. Each selected disc slows an orbit, so the fit starts with few.
CANDIDATE_SCALES_KPC = list(product([0, *np.geomspace(1, 30, 14)], np.geomspace(0.05, 10, 24)))
MIN_DISC_COUNT, MAX_DISC_COUNT = 4, 10
MASS_UNIT_MSUN = 1e11
MASS_PRIOR_MSUN = 1e13  # a weak prior against large masses that cancel
EXCHANGE_PASS_COUNT = 4  # in each pass, every selected disc is tested against all the candidates

# Residuals are in units of their tolerance.
TARGET_RMS_RESIDUAL = 0.1
MAX_RESIDUAL = 0.4
MAX_ITERATION_COUNT = 14
MAX_WEIGHT_GROWTH = 4.0  # unless the point's residual exceeds what its error allows

# The points at which the standard model is preserved, with weights that rise with distance from the survey.
OUTER_R_KPC = np.geomspace(0.2, 200, 40)
OUTER_Z_KPC = np.r_[0, np.geomspace(0.05, 200, 20)]
BLEND_DISTANCE_KPC = 12.0
# Fractions of the standard model's values.
ACCELERATION_TOLERANCE = 0.2
DENSITY_TOLERANCE = 2.0
MIN_DENSITY_FRACTION = 0.15  # above zero, so that the density is also positive between the points


@dataclass(frozen=True)
class MilkyWayModel:
    """A model that is symmetric about z = 0. Masses are in M☉ and lengths in kpc.

    Attributes
    ----------
    discs : (disc, 3)
        M, a and b of each Miyamoto-Nagai disc.
    bulges : tuple of (M, c)
        Hernquist spheres, Φ = −GM / (r + c).
    halo : (M, c)
        An NFW halo, Φ = −GM ln(1 + r / c) / r.
    """

    discs: Array
    bulges: tuple[tuple[float, float], ...]
    halo: tuple[float, float]

    def compute_accelerations(self, R: Array, z: Array) -> Array:
        """Compute a_R and a_z as (position, component), in km²/s²/kpc."""
        r = np.hypot(R, z)
        halo_mass, halo_scale = self.halo
        enclosed = halo_mass * (np.log1p(r / halo_scale) - r / (r + halo_scale))
        enclosed += sum(mass * (r / (r + c)) ** 2 for mass, c in self.bulges)
        spherical = -(G * enclosed / r**3)[:, None] * np.c_[R, z]
        return _compute_disc_accelerations(self.discs, R, z).sum(-1) + spherical

    def compute_density(self, R: Array, z: Array) -> Array:
        """Compute the density at each position, in M☉/kpc³."""
        r = np.hypot(R, z)
        halo_mass, halo_scale = self.halo
        spherical = halo_mass / (4 * np.pi * r * (r + halo_scale) ** 2)
        spherical += sum(mass * c / (2 * np.pi * r * (r + c) ** 3) for mass, c in self.bulges)
        return _compute_disc_densities(self.discs, R, z).sum(-1) + spherical


# gala's MilkyWayPotential2022 (Price-Whelan 2017), which follows the rotation curve of Eilers et al. (2019).
# Its three discs approximate an exponential disc with scales of 2.6 and 0.3 kpc.
STANDARD_MILKY_WAY = MilkyWayModel(
    discs=np.c_[
        [7.872307e9, -2.75625222e11, 3.20618419e11], [1.5259432, 6.78276444, 5.89479962], [0.20663743] * 3
    ],
    bulges=((5e9, 1.0), (1.8142e9, 0.0688867)),
    halo=(5.5427e11, 15.626),
)


@dataclass(frozen=True, repr=False)
class ExtendedPotential:
    """The measured field inside the survey and a standard Milky Way outside, from `extended`.

    It is symmetric about its plane z = 0, which is the fitted mid-plane.

    Examples
    --------
    >>> galaxy = ensemble.potential().extended()
    """

    select_member: Callable[[int | None], tuple[DiscBasis, float]]  # returns the discs and their mid-plane
    resolve_galpy_units: Callable[[float | None, float | None], tuple[float, float]]
    R: Array
    z: Array
    errors: Array | None  # (position, component): the total errors of the accelerations
    frame: Frame | None

    def __repr__(self) -> str:
        return f"<ExtendedPotential: a standard Milky Way that follows {len(self.R)} measured points>"

    def to_galpy(self, member: int | None = None, *, ro: float | None = None, vo: float | None = None) -> Any:
        """Export to galpy, using only potentials that it implements in C.

        Parameters
        ----------
        member : int, optional
            The index of one member, or of one draw. By default, their mean.
        ro, vo : float or Quantity, optional
            galpy's units of length (kpc) and speed (km/s), which do not change the physics. By default, R0
            and the circular speed there.

        Returns
        -------
        galpy.potential.CompositePotential
            Start an orbit from RA and Dec with its `orbit`, which uses the run's Sun and not galpy's.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy import units as u
        >>> milky_way = galaxy.to_galpy()
        >>> orbit = milky_way.orbit([120.0, 30.0, 0.4, -5.0, -8.0, 20.0])
        >>> orbit.integrate(np.linspace(0, 1, 200) * u.Gyr, milky_way, method="dop853_c")
        >>> print(6 < orbit.rap(quantity=False) < 12)
        True
        """
        from galaccel.potential.galpy_export import CompiledPotential, galpy

        ro, vo = self.resolve_galpy_units(ro, vo)
        model, midplane = self._fit_model(member)
        unit_mass = ro * vo**2 / G  # an amplitude is GM in natural units
        halo_mass, halo_scale = model.halo
        components = [galpy.NFWPotential(halo_mass / unit_mass, halo_scale / ro, ro=ro, vo=vo)]
        for mass, scale in model.bulges:  # the mass of galpy's Hernquist sphere is half of its amplitude
            components.append(galpy.HernquistPotential(2 * mass / unit_mass, scale / ro, ro=ro, vo=vo))
        for mass, a, b in model.discs.tolist():
            components.append(galpy.MiyamotoNagaiPotential(mass / unit_mass, a / ro, b / ro, ro=ro, vo=vo))
        potential = CompiledPotential(components)
        potential._frame = self.frame and replace(self.frame, z0=self.frame.z0 - midplane)
        return potential

    def to_gala(self, member: int | None = None) -> Any:
        """Export to gala, which must be installed: ``pip install gala``.

        Parameters
        ----------
        member : int, optional
            The index of one member, or of one draw. By default, their mean.

        Returns
        -------
        gala.potential.CCompositePotential
            In gala's Galactic units: kpc, Myr and M☉.

        Examples
        --------
        >>> print(200 < galaxy.to_gala().circular_velocity([8.0, 0, 0])[0].value < 250)
        True
        """
        import_galpy("potential")  # otherwise gala imports it, and galpy checks online for updates
        try:
            from gala import potential as gala
            from gala.units import galactic
        except ImportError as error:
            raise UserError(f"to_gala requires gala ({error}). Install it: pip install gala") from None
        model, _ = self._fit_model(member)
        components = {"halo": gala.NFWPotential(*model.halo, units=galactic)}
        for index, bulge in enumerate(model.bulges):
            components[f"bulge_{index}"] = gala.HernquistPotential(*bulge, units=galactic)
        for index, disc in enumerate(model.discs.tolist()):
            components[f"disc_{index}"] = gala.MiyamotoNagaiPotential(*disc, units=galactic)
        return gala.CCompositePotential(**components)

    def _fit_model(self, member: int | None) -> tuple[MilkyWayModel, float]:
        """Fit a Milky Way model to one member or to the mean. Return it with the mid-plane in kpc."""
        basis, midplane = self.select_member(member)
        height = self.z - midplane
        measured = BasisResponse(basis, self.R, self.z).accelerations.sum(-1)
        # a_z is zero in the plane, so its tolerance there is relative to its rms.
        tolerance = MAX_RELATIVE_TOLERANCE * np.maximum(np.abs(measured), np.sqrt(np.mean(measured**2, 0)))
        errors = tolerance if self.errors is None else np.where(np.isnan(self.errors), tolerance, self.errors)
        model = fit_milky_way(self.R, height, measured, errors, np.minimum(errors, tolerance))
        deviations = (np.abs(model.compute_accelerations(self.R, height) - measured) / errors).max(1)
        if deviations.max() > MAX_DEVIATION_SIGMA:
            index = deviations.argmax()
            warnings.warn(
                f"The extended potential departs from the measured one by {deviations[index]:.1f} times the "
                f"total error at R = {self.R[index]:.2f} and z = {self.z[index]:.2f} kpc. It cannot fit an "
                "asymmetric disc, a galaxy unlike the Milky Way, or a draw whose density is negative.",
                stacklevel=3,
            )
        return model, midplane


def fit_milky_way(R: Array, z: Array, measured: Array, errors: Array, tolerance: Array) -> MilkyWayModel:
    """Fit corrections to the standard model, so that it reproduces the `measured` accelerations.

    Each iteration that leaves a large residual allows one more disc, and increases that point's weight.

    Parameters
    ----------
    R, z : (position,)
        In kpc, with z measured from the mid-plane.
    measured, errors, tolerance : (position, component)
        In km²/s²/kpc. Staying within `errors` takes priority. The tighter `tolerance` is traded against the
        change outside the survey.
    """
    # The standard model's own discs are always selected, since changing their masses does not slow an orbit.
    standard = list(range(len(STANDARD_MILKY_WAY.discs)))
    scales = np.r_[STANDARD_MILKY_WAY.discs[:, 1:], CANDIDATE_SCALES_KPC]
    candidates = np.c_[np.full(len(scales), MASS_UNIT_MSUN), scales]
    inner = (_compute_disc_accelerations(candidates, R, z) / tolerance[..., None]).reshape(tolerance.size, -1)
    outer, density_changes = _compute_outer_changes(candidates, R, z)
    design = np.vstack([inner, outer])
    difference = measured - STANDARD_MILKY_WAY.compute_accelerations(R, z)
    target = np.pad((difference / tolerance).ravel(), (0, len(outer)))
    tolerance_per_error = np.pad((tolerance / errors).ravel(), (0, len(outer)))
    prior = np.eye(len(candidates)) * MASS_UNIT_MSUN / MASS_PRIOR_MSUN

    point_counts = np.repeat([len(inner), len(density_changes)], [len(inner), len(outer)])
    weights = 1 / (TARGET_RMS_RESIDUAL * np.sqrt(point_counts))
    max_weights = MAX_WEIGHT_GROWTH * weights
    added: list[int] = []
    fits = []
    for iteration in range(MAX_ITERATION_COUNT):
        weighted_design = np.vstack([design * weights[:, None], prior])
        weighted_target = np.pad(target * weights, (0, len(prior)))
        added_count = min(MIN_DISC_COUNT + iteration, MAX_DISC_COUNT)
        added = _select_columns(weighted_design, weighted_target, standard, added, added_count)
        selected = standard + added
        constraints = density_changes[:, selected], MIN_DENSITY_FRACTION - 1
        amplitudes = _solve_constrained(weighted_design[:, selected], weighted_target, *constraints)
        masses = MASS_UNIT_MSUN * amplitudes + np.pad(STANDARD_MILKY_WAY.discs[:, 0], (0, added_count))
        residuals = np.abs(design[:, selected] @ amplitudes - target) / MAX_RESIDUAL
        cost = max((residuals * tolerance_per_error).max(), 1), residuals.max()
        fits.append((cost, np.c_[masses, scales[selected]]))
        if residuals.max() < 1:
            break
        can_grow = (weights < max_weights) | (2 * residuals * tolerance_per_error > 1)
        weights = np.where(can_grow, weights * np.clip(2 * residuals, 1, 2), weights)
    return replace(STANDARD_MILKY_WAY, discs=min(fits, key=lambda fit: fit[0])[1])


def _compute_disc_accelerations(discs: Array, R: Array, z: Array) -> Array:
    """Compute a_R and a_z as (position, component, disc)."""
    mass, a, b = discs.T
    R, z = R[:, None], z[:, None]
    s = np.hypot(z, b)
    omega_squared = G * mass / (R**2 + (a + s) ** 2) ** 1.5
    return np.stack([-omega_squared * R, -omega_squared * z * (a + s) / s], axis=1)


def _compute_disc_densities(discs: Array, R: Array, z: Array) -> Array:
    """Compute ρ as (position, disc), in M☉/kpc³ (Binney & Tremaine 2008, equation 2.69b)."""
    mass, a, b = discs.T
    R, z = R[:, None], z[:, None]
    s = np.hypot(z, b)
    profile = (a * R**2 + (a + 3 * s) * (a + s) ** 2) / (R**2 + (a + s) ** 2) ** 2.5 / s**3
    return mass * b**2 / (4 * np.pi) * profile


def _compute_outer_changes(candidates: Array, R: Array, z: Array) -> tuple[Array, Array]:
    """Compute each disc's change to the standard model: as weighted equations, and as a density fraction."""
    outer_R, outer_z = (axis.ravel() for axis in np.meshgrid(OUTER_R_KPC, OUTER_Z_KPC))
    distance = np.hypot(outer_R[:, None] - R, outer_z[:, None] - np.abs(z)).min(1, keepdims=True)
    weights = distance**2 / (distance**2 + BLEND_DISTANCE_KPC**2)
    norm = np.linalg.norm(STANDARD_MILKY_WAY.compute_accelerations(outer_R, outer_z), axis=1, keepdims=True)
    accelerations = _compute_disc_accelerations(candidates, outer_R, outer_z).swapaxes(0, 1) / norm
    densities = _compute_disc_densities(candidates, outer_R, outer_z)
    densities /= STANDARD_MILKY_WAY.compute_density(outer_R, outer_z)[:, None]
    changes = [*accelerations / ACCELERATION_TOLERANCE, densities / DENSITY_TOLERANCE]
    return np.vstack([weights * rows for rows in changes]), densities


def _select_columns(design: Array, target: Array, fixed: list[int], free: list[int], count: int) -> list[int]:
    """Grow `free` to `count` columns that fit `target` with `fixed`, by greedy search and exchange."""
    gram = design.T @ design
    overlap = design.T @ target

    def find_best_column(selected: list[int]) -> int:
        """A column reduces χ² by (c · target)² / |c|², where c is its part orthogonal to the `selected`."""
        projection = np.linalg.solve(gram[np.ix_(selected, selected)], gram[selected])
        squared_norms = gram.diagonal() - (gram[selected] * projection).sum(0)
        squared_norms[selected] = np.inf
        return int(np.argmax((overlap - overlap[selected] @ projection) ** 2 / squared_norms))

    while len(free) < count:
        free = [*free, find_best_column(fixed + free)]
    for _ in range(EXCHANGE_PASS_COUNT * count):
        free = [*free[1:], find_best_column(fixed + free[1:])]
    return free


def _solve_constrained(design: Array, target: Array, constraints: Array, bound: float) -> Array:
    """Minimise |design x − target| subject to constraints x ≥ bound (Lawson & Hanson 1974, chapter 23).

    With design = QR and y = Rx − Qᵀ target, this is the shortest feasible y, whose dual problem is NNLS.
    """
    q, r = np.linalg.qr(design)
    unconstrained = solve_triangular(r, q.T @ target)
    dual = np.vstack([solve_triangular(r, constraints.T, trans="T"), bound - constraints @ unconstrained])
    dual_target = np.eye(len(dual))[-1]
    residual = dual @ nnls(dual, dual_target)[0] - dual_target
    return unconstrained - solve_triangular(r, residual[:-1] / residual[-1])
