"""Units at the public boundary. Internal arrays are unitless, in kpc, km/s, km²/s²/kpc and M☉/pc³."""

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike

from galaccel.coordinates.phase_space import Array
from galaccel.errors import UserError

ACCELERATION = u.km**2 / u.s**2 / u.kpc
DENSITY, SURFACE_DENSITY = u.solMass / u.pc**3, u.solMass / u.pc**2
MAX_UNITLESS_LENGTH_KPC = 200.0  # a larger number is probably in pc
POSITIVE_ARGUMENTS = {
    "R": "the distance from the Galaxy's axis",
    "ro": "galpy's unit of length",
    "vo": "galpy's unit of speed",
}


def strip_units(**arguments: tuple[ArrayLike, u.UnitBase]) -> list[Array]:
    """Convert each `name=(value, unit)` to finite floats in that unit, and broadcast them together.

    A value with no unit is assumed to be in `unit`. Invalid input raises a UserError that names the argument.
    """
    arrays = []
    for name, (value, unit) in arguments.items():
        try:
            array = np.asarray(u.Quantity(value, unit, dtype=float).value)
        except (TypeError, ValueError) as error:
            raise UserError(f"{name} must be numbers in {unit}, or a convertible Quantity.") from error
        if np.ma.is_masked(value) or not np.isfinite(array).all():
            raise UserError(f"{name} has values that are missing or not finite. Remove them.")
        if name in POSITIVE_ARGUMENTS and (array <= 0).any():
            raise UserError(f"{name} is {POSITIVE_ARGUMENTS[name]}, and must be positive.")
        if unit == u.kpc and not hasattr(value, "unit") and (np.abs(array) > MAX_UNITLESS_LENGTH_KPC).any():
            raise UserError(
                f"{name} exceeds {MAX_UNITLESS_LENGTH_KPC:g}. Plain numbers are kpc: for pc, pass a Quantity."
            )
        arrays.append(array)
    try:
        return [np.array(array) for array in np.broadcast_arrays(*arrays)]
    except ValueError as error:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(arguments, arrays, strict=True))
        raise UserError(f"The shapes do not match: {shapes}. For a grid, pass R[:, None] and z.") from error
