"""Export of the potentials to galpy, whose natural units are lengths in ro and speeds in vo."""

import traceback
import warnings
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.errors import UserError
from galaccel.potential.basis import PC_PER_KPC, DiscBasis, G
from galaccel.utils.galpy_import import import_galpy

galpy: Any = import_galpy("potential")

STEP_RO = 1e-6  # in ro: the half-width of the central differences that give second derivatives


class SolarFrameMixin:
    """Adds `orbit` to a galpy potential, for the frame in which the potential was measured."""

    _frame: Frame | None = None
    _ro: float
    _vo: float

    def orbit(self, stars: Any) -> Any:
        """Initialise orbits from sky coordinates, with the solar position and velocity of the run.

        galpy's own ``Orbit(..., radec=True)`` assumes other solar parameters, so its stars start in a
        different frame from the one in which this potential was measured.

        Parameters
        ----------
        stars : SkyCoord or array_like, shape (6,) or (N, 6)
            With distances and velocities. As numbers: RA and Dec (degrees, ICRS), distance (kpc), the proper
            motions μ_α cos δ and μ_δ (mas/yr), and the radial velocity (km/s).

        Returns
        -------
        galpy.orbit.Orbit
            In this potential's units, ready to integrate. Its `ra`, `dec` and the like see it from the run's
            Sun, provided that `ro` was left at R0.

        Examples
        --------
        >>> import numpy as np
        >>> galaxy = ensemble.potential().to_galpy()
        >>> orbit = galaxy.orbit([120.0, 30.0, 0.4, -5.0, -8.0, 20.0])
        >>> orbit.integrate(np.linspace(0, 0.1, 3), galaxy, method="odeint")
        >>> round(float(orbit.ra(quantity=False)), 1)
        120.0
        """
        if self._frame is None:
            raise UserError("This potential has no solar frame. Export it from ensemble.potential().")
        Orbit = import_galpy("orbit").Orbit
        U, V, W = self._frame.v_sun
        sun = {"vo": self._vo, "zo": self._frame.z0, "solarmotion": [-U, V - self._vo, W]}
        # galpy's ro is also the Sun's radius, so convert with that radius and then rescale to this ro.
        initial = Orbit(stars, radec=True, ro=self._frame.R_sun, **sun)
        scale = self._frame.R_sun / self._ro
        rescaled = initial.vxvv * [scale, 1, 1, scale, 1, 1]  # R, v_R, v_T, z, v_z, φ
        return Orbit(rescaled.reshape(*initial.shape, 6), ro=self._ro, **sun)


class CompiledPotential(SolarFrameMixin, galpy.CompositePotential):
    """A sum of galpy's own potentials, from ``extended().to_galpy()``."""


class SheetPotential(SolarFrameMixin, galpy.Potential):
    """A galpy Potential, from `to_galpy`. Its first use beyond the measured region issues a warning."""

    def __init__(
        self, basis: DiscBasis, ro: float, vo: float, bounds: tuple[float, ...], frame: Frame | None
    ) -> None:
        super().__init__(amp=1.0, ro=ro, vo=vo)
        self._basis = basis
        self._bounds = bounds  # R_min, R_max, z_min and z_max of the measured region, in kpc
        self._frame = frame
        self._has_warned = False
        # galpy lets a user change _ro and _vo, which rescales the potential. These copies are constant.
        self._length, self._speed = self._ro, self._vo

    def __repr__(self) -> str:
        return f"<SheetPotential: {len(self._basis)} discs, ro = {self._ro:g} kpc, vo = {self._vo:g} km/s>"

    @property
    def hasC(self) -> bool:
        """False. Warns if the caller is galpy's Stäckel action finder, whose Python fallback is faulty."""
        callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
        if "galpy.actionAngle.actionAngleStaeckel" in callers:
            warnings.warn(
                "Actions in this potential are slow. Given ro and vo and several stars, galpy 1.12's "
                "actionAngleStaeckel also makes them ro × vo too large. Use potential().extended().",
                stacklevel=1,
            )
        return False

    @hasC.setter
    def hasC(self, _: bool) -> None:
        """Ignore the assignment in galpy's constructor."""

    def _evaluate(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return self._sum_discs("potential", R, z) / self._speed**2

    def _Rforce(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return self._sum_discs("a_R", R, z) * self._length / self._speed**2

    def _zforce(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return self._sum_discs("a_z", R, z) * self._length / self._speed**2

    def _dens(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return self._sum_discs("density", R, z) * G * PC_PER_KPC**3 * (self._length / self._speed) ** 2

    def _R2deriv(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return (self._Rforce(R - STEP_RO, z) - self._Rforce(R + STEP_RO, z)) / (2 * STEP_RO)

    def _z2deriv(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return (self._zforce(R, z - STEP_RO) - self._zforce(R, z + STEP_RO)) / (2 * STEP_RO)

    def _Rzderiv(self, R: Array, z: Array, phi: float = 0.0, t: float = 0.0) -> Array:
        return (self._zforce(R - STEP_RO, z) - self._zforce(R + STEP_RO, z)) / (2 * STEP_RO)

    def _sum_discs(self, quantity: str, R: Array, z: Array) -> Array:
        """Evaluate `quantity` in physical units, at R and z in natural units."""
        R, z = np.broadcast_arrays(np.multiply(R, self._length), np.multiply(z, self._length))
        R_min, R_max, z_min, z_max = self._bounds
        if not self._has_warned and ((R_min > R) | (R_max < R) | (z_min > z) | (z_max < z)).any():
            self._has_warned = True
            warnings.warn(
                f"This potential was measured at {R_min:g} < R < {R_max:g} and {z_min:g} < z < {z_max:g} "
                "kpc. Beyond that it is an extrapolation. For the whole Galaxy, use potential().extended().",
                stacklevel=1,
            )
        return self._basis.evaluate(quantity, R, z)[()]
