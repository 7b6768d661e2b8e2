"""The fitted potentials of an ensemble's members."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.units import strip_units
from galaccel.errors import UserError
from galaccel.potential.basis import PC_PER_KPC, DiscBasis
from galaccel.potential.extended import ExtendedPotential

FORMAT_VERSION = 1  # of potential.npz
HEIGHT_NODE_COUNT = 48
EXTRAPOLATION_MARGIN_KPC = 0.05  # beyond the fitted points: about half of their spacing


@dataclass(frozen=True)
class EnsemblePotential:
    """A smooth potential for each member, from `Ensemble.potential`. Their scatter is the statistical error.

    Attributes
    ----------
    midplanes : numpy.ndarray
        The height of each member's mid-plane, in kpc.
    fitted_R, fitted_z : numpy.ndarray
        The positions whose accelerations were fitted, in kpc. Beyond them the potential is an extrapolation,
        and each call warns `[extrapolated]`.

    Examples
    --------
    >>> potential = ensemble.potential()
    """

    members: tuple[DiscBasis, ...]
    midplanes: Array
    R0: float
    fitted_R: Array
    fitted_z: Array
    frame: Frame | None = None  # the run's solar position and velocity, for orbits that start from the sky
    warn_on_extrapolation: bool = False  # set only for the user, since the tables have a `reliable` column
    total_errors: Array | None = None  # (fitted point, component): the tolerances of `extended`

    def __repr__(self) -> str:
        return f"<EnsemblePotential: {len(self.members)} members, fitted at {len(self.fitted_R)} points>"

    def a_R(self, R: ArrayLike, z: ArrayLike) -> Array:
        """Compute the radial acceleration, −∂Φ/∂R.

        Parameters
        ----------
        R, z : array_like or Quantity
            Galactocentric radius and height, in kpc. They broadcast together.

        Returns
        -------
        numpy.ndarray
            In km²/s²/kpc, with the members along the first axis.

        Examples
        --------
        >>> potential.a_R([7.8, 8.0, 8.2], 0.0).mean(axis=0) < 0
        array([ True,  True,  True])
        """
        return self._evaluate("a_R", *self._validate_positions(R, z))

    def a_z(self, R: ArrayLike, z: ArrayLike) -> Array:
        """Compute the vertical acceleration, −∂Φ/∂z.

        Parameters
        ----------
        R, z : array_like or Quantity
            Galactocentric radius and height, in kpc. They broadcast together.

        Returns
        -------
        numpy.ndarray
            In km²/s²/kpc, with the members along the first axis.

        Examples
        --------
        >>> potential.a_z(8.0, [-0.5, 0.5]).mean(axis=0) < 0
        array([False,  True])
        """
        return self._evaluate("a_z", *self._validate_positions(R, z))

    def density(self, R: ArrayLike, z: ArrayLike) -> Array:
        """Compute the density of all matter, ∇²Φ / 4πG.

        Parameters
        ----------
        R, z : array_like or Quantity
            Galactocentric radius and height, in kpc. They broadcast together.

        Returns
        -------
        numpy.ndarray
            In M☉/pc³, with the members along the first axis.

        Examples
        --------
        >>> in_plane, above = potential.density(8.0, [0.0, 0.8]).mean(axis=0)
        >>> print(in_plane > above)
        True
        """
        return self._evaluate("density", *self._validate_positions(R, z))

    def v_circ(self, R: ArrayLike) -> Array:
        """Compute the circular speed in the mid-plane, √(−R a_R), or zero where a_R is positive.

        Parameters
        ----------
        R : array_like or Quantity
            Galactocentric radius, in kpc.

        Returns
        -------
        numpy.ndarray
            In km/s, with the members along the first axis.

        Examples
        --------
        >>> print(potential.v_circ(8.0).mean().round(-1))
        220.0
        """
        return self._evaluate("v_circ", *self._validate_positions(R, self.midplane))

    def surface_density(self, R: ArrayLike, height: ArrayLike) -> Array:
        """Compute the surface density of all matter near the mid-plane.

        Parameters
        ----------
        R : array_like or Quantity
            Galactocentric radius, in kpc.
        height : array_like or Quantity
            The extent of the column on each side of the mid-plane, in kpc.

        Returns
        -------
        numpy.ndarray
            In M☉/pc², with the members along the first axis.

        Examples
        --------
        >>> print(40 < potential.surface_density(8.0, 1.1).mean() < 100)
        True
        """
        R, height = strip_units(R=(R, u.kpc), height=(height, u.kpc))
        if (height < 0).any():
            raise UserError(f"height is a distance and cannot be negative, but is {height.min():g} kpc.")
        return self._evaluate("surface_density", *self._validate_positions(R, self.midplane + height))

    @property
    def midplane(self) -> float:
        """The mean of `midplanes`, in kpc."""
        return float(self.midplanes.mean())

    def get_max_height(self, R: float) -> float:
        """Return the largest fitted |z − midplane| at `R`, in kpc: 0 beyond the fitted radii."""
        return float(np.interp(R, *self._outline, left=0, right=0))

    def to_galpy(self, member: int | None = None, *, ro: float | None = None, vo: float | None = None) -> Any:
        """Export the members' mean, or one member, to galpy. For orbits and actions, see `extended`.

        Parameters
        ----------
        member : int, optional
            The index of one member. By default, their mean.
        ro, vo : float or Quantity, optional
            galpy's units of length (kpc) and speed (km/s), which do not change the physics. By default, R0
            and the circular speed there.

        Returns
        -------
        galpy.potential.Potential
            Start an orbit from RA and Dec with its `orbit`, which uses the run's Sun and not galpy's.

        Examples
        --------
        >>> galaxy = potential.to_galpy(ro=8, vo=220)
        >>> print(round(galaxy.vcirc(1.0, use_physical=False), 1))
        1.0
        """
        from galaccel.potential.galpy_export import SheetPotential

        bounds = (self.fitted_R.min(), self.fitted_R.max(), self.fitted_z.min(), self.fitted_z.max())
        basis, _ = self._select_member(member)
        return SheetPotential(basis, *self._resolve_galpy_units(ro, vo), bounds, self.frame)

    def extended(self) -> ExtendedPotential:
        """Extend the potential for orbits: this one inside the survey, and a standard Milky Way outside.

        Returns
        -------
        ExtendedPotential
            Its `to_galpy` and `to_gala` give compiled potentials, with z measured from the fitted mid-plane.

        Examples
        --------
        >>> milky_way = potential.extended().to_galpy(ro=8, vo=220)
        >>> print(round(milky_way.vcirc(50 / 8, use_physical=False) * 220, -2))
        200.0
        """
        fitted = self.fitted_R, self.fitted_z, self.total_errors
        return ExtendedPotential(self._select_member, self._resolve_galpy_units, *fitted, self.frame)

    def to_dict(self) -> dict[str, Any]:
        """Return the arrays of potential.npz, in which the discs of all the members are concatenated."""
        return {
            "format_version": FORMAT_VERSION,
            "member": np.repeat(np.arange(len(self.members)), [len(member) for member in self.members]),
            **vars(DiscBasis.concatenate(self.members)),
            **{name: getattr(self, name) for name in ("midplanes", "R0", "fitted_R", "fitted_z")},
        }

    @staticmethod
    def from_dict(saved: dict[str, Array]) -> EnsemblePotential:
        """Rebuild a potential from the arrays of `to_dict`."""
        discs = DiscBasis(*(saved[field.name] for field in fields(DiscBasis)))
        midplanes = saved["midplanes"]
        members = tuple(discs.take(saved["member"] == index) for index in range(len(midplanes)))
        return EnsemblePotential(members, midplanes, float(saved["R0"]), saved["fitted_R"], saved["fitted_z"])

    def _select_member(self, member: int | None) -> tuple[DiscBasis, float]:
        """Return the discs and the mid-plane of one member or, for None, of the members' mean."""
        if member is None:
            discs = DiscBasis.concatenate(self.members)
            return replace(discs, mass=discs.mass / len(self.members)), self.midplane
        if member not in range(len(self.members)):
            raise UserError(f"member must be an integer from 0 to {len(self.members) - 1}, not {member!r}.")
        return self.members[int(member)], float(self.midplanes[int(member)])

    def _resolve_galpy_units(self, ro: float | None, vo: float | None) -> tuple[float, float]:
        """Return `ro` in kpc and `vo` in km/s, by default R0 and the circular speed at R0."""
        if vo is None:
            vo = replace(self, warn_on_extrapolation=False).v_circ(self.R0).mean()
        length, speed = strip_units(ro=(self.R0 if ro is None else ro, u.kpc), vo=(vo, u.km / u.s))
        return float(length), float(speed)

    @property
    def _outline(self) -> tuple[Array, Array]:
        """Each fitted radius, and the largest distance from the mid-plane that was fitted at that radius."""
        radii = np.unique(self.fitted_R)
        heights = np.abs(self.fitted_z - self.midplane)
        return radii, np.array([heights[self.fitted_R == radius].max() for radius in radii])

    def _validate_positions(self, R: ArrayLike, z: ArrayLike) -> tuple[Array, Array]:
        """Convert R and z to arrays of one shape in kpc, and warn of extrapolation if that is enabled."""
        R, z = strip_units(R=(R, u.kpc), z=(z, u.kpc))
        if not self.warn_on_extrapolation:
            return R, z
        radii, max_heights = self._outline
        nearest_R = R.clip(radii[0], radii[-1])
        max_height = np.interp(R, radii, max_heights)
        excess = np.maximum(np.abs(R - nearest_R), np.abs(z - self.midplane) - max_height)
        if (outside := excess > EXTRAPOLATION_MARGIN_KPC).any():
            first = outside.argmax()
            warnings.warn(
                f"[extrapolated] {outside.sum()} of {R.size} points lie outside the measured region. It "
                f"spans {radii[0]:.2f} < R < {radii[-1]:.2f} kpc, and at R = {nearest_R.flat[first]:.2f} kpc "
                f"ends {max_height.flat[first]:.2f} kpc from the plane. For any radius, use extended().",
                stacklevel=3,
            )
        return R, z

    def _evaluate(self, quantity: str, R: Array, z: Array) -> Array:
        """Compute the public method named `quantity` as (member, ...). For a column, z is its upper end."""
        if quantity == "v_circ":
            return np.sqrt(np.clip(-R * self._evaluate("a_R", R, z), 0, None))
        if quantity == "surface_density":
            return integrate_column(partial(self._evaluate, "density"), R, self.midplane, z - self.midplane)
        return np.array([member.evaluate(quantity, R, z) for member in self.members])


def integrate_column(density: Callable[..., Array], R: Array, midplane: float, height: Array) -> Array:
    """Integrate `density(R, z)` in M☉/pc³ over |z − midplane| < height in kpc, to give M☉/pc²."""
    # Squaring the Gauss-Legendre nodes concentrates them near the plane, where the thin discs are.
    nodes, weights = np.polynomial.legendre.leggauss(HEIGHT_NODE_COUNT)
    root = (nodes + 1) / 2
    radii, offsets = np.broadcast_arrays(R[..., None], np.multiply.outer(height, root**2))
    both_sides = density(radii, midplane + offsets) + density(radii, midplane - offsets)
    return both_sides @ (weights * root) * height * PC_PER_KPC
