"""The potential, actions and orbits of a mock galaxy, computed by galpy."""

import math
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.errors import UserError
from galaccel.mock.settings import BAR_KIND, Galaxy, MassComponent
from galaccel.utils.galpy_import import call_galpy, import_galpy

G = 4.300917270e-6  # kpc km²/s²/M☉, from CODATA 2018 and the IAU's nominal GM☉
MYR = 1 / 977.7922216807891  # in kpc / (km/s)
FOCAL_LENGTH = 0.45  # of the Stäckel approximation, in units of R0: the 3.6 kpc of Naik et al. 2022
TIME_STEP_RADIANS = 0.15  # of a vertical oscillation at R0: 2 Myr in the paper's galaxy
QUADRATURE_ORDER = 5  # gives actions to one part in 10⁶
UNBOUND_ACTION = 9999.0  # galpy returns 9999.99 for an orbit that has no actions
LENGTH_PARAMETERS = ("a", "b", "c", "core", "rc")
# The Plummer spheres that approximate a cut-off power law.
PLUMMER_SCALES = np.array([0.02, 0.31, 1.22, 1.32, 1.42])  # in units of its `rc`
PLUMMER_FIT_RADII = np.geomspace(0.08, 12.0, 200)  # in units of R0
PLUMMER_TOLERANCE = 2e-4  # as a fraction of the total force at R0


@dataclass(frozen=True)
class MockGravity:
    """The gravity of `galaxy`. R and z are in kpc, `phi` is in radians, and the three broadcast together."""

    galaxy: Galaxy

    def compute_potential(self, R: Array, z: Array, phi: Array | float = 0.0) -> Array:
        """Compute Φ in km²/s²."""
        return self._evaluate("__call__", R, z, phi) * self.galaxy.v_c**2

    def compute_a_R(self, R: Array, z: Array, phi: Array | float = 0.0) -> Array:
        """Compute the radial acceleration in km²/s²/kpc."""
        return self._evaluate("Rforce", R, z, phi) * self.galaxy.v_c**2 / self.galaxy.R0

    def compute_acceleration(self, R: Array, z: Array, phi: Array) -> tuple[Array, Array, Array]:
        """Compute a_R, a_φ and a_z in km²/s²/kpc."""
        a_phi = self._evaluate("phitorque", R, z, phi) * self.galaxy.v_c**2 / R
        a_z = self._evaluate("zforce", R, z, phi) * self.galaxy.v_c**2 / self.galaxy.R0
        return self.compute_a_R(R, z, phi), a_phi, a_z

    def compute_density(self, R: Array, z: Array, only_dark: bool = False) -> Array:
        """Compute the density at φ = 0 in M☉/pc³."""
        unit = (self.galaxy.v_c / self.galaxy.R0) ** 2 / G / 1e9
        return self._evaluate("dens", R, z, only_dark=only_dark) * unit

    def compute_frequencies(self, R: Array) -> tuple[Array, Array, Array]:
        """Compute Ω, κ and ν of circular orbits, in km/s/kpc."""
        unit = (self.galaxy.v_c / self.galaxy.R0) ** 2
        z = np.zeros_like(R)
        omega_squared = -self.compute_a_R(R, z) / R
        kappa_squared = self._evaluate("R2deriv", R, z) * unit + 3 * omega_squared
        nu_squared = self._evaluate("z2deriv", R, z) * unit
        return np.sqrt(omega_squared), np.sqrt(kappa_squared), np.sqrt(nu_squared)

    def compute_actions(self, stars: Stars) -> Array:
        """Compute J_R and J_z in the Stäckel approximation (Binney 2012).

        The result has shape (2, N), in kpc km/s, with NaN for an orbit that has no actions.
        """
        R0, v_c = self.galaxy.R0, self.galaxy.v_c
        actions = call_galpy(_compute_staeckel_actions, self.galaxy, _to_natural_units(stars, R0, v_c)[:5])
        return np.where(np.abs(actions) < UNBOUND_ACTION, actions, np.nan) * R0 * v_c

    def integrate_orbits(self, stars: Stars, time: float) -> Stars:
        """Integrate the orbits for `time` Myr, backward if it is negative.

        A fixed-step leapfrog conserves phase-space volume and is exactly reversible, so f evaluated by
        backward integration is the f of the stars that were integrated forward.
        """
        if time == 0 or len(stars) == 0:
            return stars
        R0, v_c = self.galaxy.R0, self.galaxy.v_c
        speed = math.copysign(v_c, time)  # backward integration is forward with the velocities reversed
        duration = abs(time) * MYR * v_c / R0
        nu = self.compute_frequencies(np.array([R0]))[2].item()
        # galpy rounds the step count down, so the step is shortened by one part in 10¹².
        step = duration / math.ceil(abs(time) * MYR * nu / TIME_STEP_RADIANS) * (1 - 1e-12)
        initial = np.ascontiguousarray(_to_natural_units(stars, R0, speed).T)
        R, v_R, v_phi, z, v_z, phi = call_galpy(_run_leapfrog, self.galaxy, initial, duration, step).T
        return Stars(R * R0, phi, z * R0, v_R * speed, v_phi * speed, v_z * speed)

    def _evaluate(
        self, method: str, R: Array, z: Array, phi: Array | float = 0.0, only_dark: bool = False
    ) -> Array:
        R, z, phi = np.broadcast_arrays(np.divide(R, self.galaxy.R0), np.divide(z, self.galaxy.R0), phi)
        total = call_galpy(_sum_components, self.galaxy, method, R.ravel(), z.ravel(), phi.ravel(), only_dark)
        return total.reshape(R.shape)


def _to_natural_units(stars: Stars, length: float, speed: float) -> Array:
    """Stack R, v_R, v_φ, z, v_z and φ, which is galpy's order, in units of `length` and `speed`."""
    R, z = stars.R / length, stars.z / length
    return np.stack([R, stars.v_R / speed, stars.v_phi / speed, z, stars.v_z / speed, stars.phi])


def _sum_components(galaxy: Galaxy, method: str, R: Array, z: Array, phi: Array, only_dark: bool) -> Array:
    """Sum a method of galpy's `Potential` over the components, in natural units."""
    total = np.zeros(R.size)
    for component in galaxy.components:
        if component.dark or not only_dark:
            evaluate = getattr(_build_component(component, galaxy.R0), method)
            total += evaluate(R, z, phi=phi, t=np.zeros(R.size), use_physical=False)  # the bar needs each t
    return total


def _compute_staeckel_actions(galaxy: Galaxy, coordinates: Array) -> Array:
    compute = import_galpy("actionAngle.actionAngleStaeckel_c").actionAngleStaeckel_c
    return compute(build_c_potential(galaxy), FOCAL_LENGTH, *coordinates, order=QUADRATURE_ORDER)[:2]


def _run_leapfrog(galaxy: Galaxy, initial: Array, duration: float, step: float) -> Array:
    """Return the final coordinates, with the shape (N, 6), order and natural units of `initial`."""
    potential = build_c_potential(galaxy)
    integrate = import_galpy("orbit.integrateFullOrbit").integrateFullOrbit_c
    times = np.array([0.0, duration])
    return integrate(potential, initial, times, "leapfrog_c", progressbar=False, dt=step)[0][:, -1]


@cache
def build_c_potential(galaxy: Galaxy) -> Any:
    """Build the total potential for galpy's C code, in natural units."""
    if not import_galpy("util._load_extension_libs").load_libgalpy()[1]:
        raise UserError(
            "galpy's C extension did not load, and the mock would take days without it. "
            "Reinstall galpy from a wheel: pip install --force-reinstall --only-binary galpy galpy"
        )
    terms = (term for component in galaxy.components for term in _expand_component(component, galaxy.R0))
    return reduce(add, terms)


@cache
def _build_component(component: MassComponent, R0: float) -> Any:
    parameters = {
        k: value / R0 if k in LENGTH_PARAMETERS else value for k, value in component.parameters.items()
    }
    if component.kind == BAR_KIND:
        parameters["omegab"] = 0.0  # the catalogue is a snapshot
    prefix, suffix, _ = component.kind.partition("wCutoff")
    potential_class = getattr(import_galpy("potential"), f"{prefix}Potential{suffix}")
    force = potential_class(**parameters).Rforce(1.0, 0.0, phi=0.0, use_physical=False)
    return potential_class(amp=component.share / math.fabs(force), **parameters)


def _expand_component(component: MassComponent, R0: float) -> list[Any]:
    """Expand a cut-off power law in Plummer spheres if that is accurate. Any other component is unchanged.

    The power law's incomplete gamma functions would take 90% of galpy's time.
    """
    exact = _build_component(component, R0)
    if component.kind != "PowerSphericalwCutoff":
        return [exact]
    r = PLUMMER_FIT_RADII
    scales = PLUMMER_SCALES * (component.parameters["rc"] / R0)
    force = exact.Rforce(r, np.zeros_like(r), use_physical=False)
    unit_forces = -r[:, None] / (r[:, None] ** 2 + scales**2) ** 1.5
    masses = np.linalg.lstsq(unit_forces / force[:, None], np.ones_like(r))[0]
    if np.abs(unit_forces @ masses / force - 1).max() * component.share >= PLUMMER_TOLERANCE:
        return [exact]
    plummer = import_galpy("potential").PlummerPotential
    return [plummer(amp=float(mass), b=float(b)) for mass, b in zip(masses, scales, strict=True)]
