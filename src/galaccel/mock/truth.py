"""The exact distribution function and gravity of a mock. They draw and score it: no estimator uses them."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from galaccel.coordinates.phase_space import Array, Gradients, Stars
from galaccel.mock.gravity import MockGravity
from galaccel.mock.settings import KICKED_RADII_KPC, Galaxy, MockSettings

ROTATION_SCALE_KPC_KM_S = 10.0  # L0 in the factor 1 + tanh(L_z / L0): galpy's default
GUIDING_RADII = np.geomspace(1e-4, 100, 600)  # in units of R0
# Half-widths of the central differences, in kpc, radians and km/s
DIFFERENCE_STEPS = {"R": 1e-3, "phi": 1e-4, "z": 1e-3, "v_R": 0.05, "v_phi": 0.05, "v_z": 0.05}
HEIGHT_NODE_COUNT = 64

type LogDistributionFunction = Callable[[Stars], Array]  # ln f of N stars, with −inf where f is zero


def build_equilibrium_distribution(gravity: MockGravity) -> LogDistributionFunction:
    """Build ln f, up to a constant, of the galaxy's populations."""
    return (IsothermalDistribution if gravity.galaxy.is_isothermal else QuasiIsothermalDistribution)(gravity)


class QuasiIsothermalDistribution:
    """A weighted sum of quasi-isothermal populations (Binney 2010, 2012), with Stäckel actions.

    f = Σ w · Ω / (π κ σ_R²) · exp((R0 − R_g) / h_R) · (1 + tanh(L_z / L0)) · exp(−κ J_R / σ_R²)
          · ν / (2π σ_z²) · exp(−ν J_z / σ_z²),  and 0 for L_z ≤ 0.
    """

    def __init__(self, gravity: MockGravity) -> None:
        self.gravity = gravity
        self.galaxy = gravity.galaxy
        R_g = GUIDING_RADII * self.galaxy.R0
        omega, kappa, nu = gravity.compute_frequencies(R_g)
        self.circular_orbit = CubicSpline(np.log(omega * R_g**2), np.log([R_g, omega, kappa, nu]), axis=1)

    def __call__(self, stars: Stars) -> Array:
        log_f = np.full(len(stars), -np.inf)
        rows = np.flatnonzero((stars.v_phi > 0) & (stars.R > 0))
        if len(rows):
            prograde = stars.take(rows)
            J_R, J_z = self.gravity.compute_actions(prograde)
            bound = np.isfinite(J_R + J_z)
            L_z = prograde.R * prograde.v_phi
            log_f[rows[bound]] = self._compute_log_f(J_R[bound], L_z[bound], J_z[bound])
        return log_f

    def _compute_log_f(self, J_R: Array, L_z: Array, J_z: Array) -> Array:
        log_L_z = np.clip(np.log(L_z), *self.circular_orbit.x[[0, -1]])
        R_g, omega, kappa, nu = np.exp(self.circular_orbit(log_L_z))
        weight, h_R, sigma_R, sigma_z, h_sigma = _stack_population_fields(self.galaxy)
        radial_offset = R_g - self.galaxy.R0
        # ln of σ²(R0) / σ²(R_g), clipped against overflow.
        log_variance_ratio = np.minimum(2 * radial_offset / h_sigma, 200.0)
        terms = (
            np.log(weight / (2 * np.pi**2 * sigma_R**2 * sigma_z**2))
            - radial_offset / h_R
            + 2 * log_variance_ratio
            - np.exp(log_variance_ratio) * (kappa * J_R / sigma_R**2 + nu * J_z / sigma_z**2)
        )
        rotation_factor = 1 + np.tanh(L_z / ROTATION_SCALE_KPC_KM_S)
        return compute_logsumexp(terms) + np.log(omega * nu / kappa * rotation_factor)


class IsothermalDistribution:
    """f = Σ w exp(−E_J / σ²) / σ³, which is steady in the frame that rotates with the potential.

    E_J = v²/2 + Φ − Ω_p L_z is the Jacobi energy (Binney & Tremaine 2008, section 3.3.2).
    """

    def __init__(self, gravity: MockGravity) -> None:
        self.gravity = gravity
        R0, omega = gravity.galaxy.R0, gravity.galaxy.pattern_speed
        self.reference_energy = gravity.compute_potential(np.array(R0), np.array(0.0)) - (omega * R0) ** 2 / 2

    def __call__(self, stars: Stars) -> Array:
        galaxy = self.gravity.galaxy
        energy = (
            (stars.v_R**2 + stars.v_phi**2 + stars.v_z**2) / 2
            + self.gravity.compute_potential(stars.R, stars.z, stars.phi)
            - galaxy.pattern_speed * stars.R * stars.v_phi
        )
        weight, sigma = _stack_population_fields(galaxy)
        return compute_logsumexp(np.log(weight / sigma**3) - (energy - self.reference_energy) / sigma**2)


def _stack_population_fields(galaxy: Galaxy) -> Array:
    """Stack the fields of the populations, with shape (fields, populations, 1) to broadcast against stars."""
    return np.array([astuple(population) for population in galaxy.populations]).T[..., None]


def compute_logsumexp(terms: Array) -> Array:
    """Compute ln Σ exp of finite terms over the first axis, at a fifth of the cost of scipy's."""
    maximum = terms.max(axis=0)
    return maximum + np.log(np.exp(np.maximum(terms - maximum, -50.0)).sum(axis=0))


def is_in_kicked_disc(stars: Stars) -> Array:
    """Return the mask of the stars at radii where the kick acts."""
    return (KICKED_RADII_KPC[0] <= stars.R) & (KICKED_RADII_KPC[1] >= stars.R)


def apply_kick(stars: Stars, v_z: float) -> Stars:
    """Add `v_z` km/s to the vertical velocities."""
    return replace(stars, v_z=stars.v_z + v_z)


@dataclass(frozen=True)
class Acceleration:
    """The cylindrical components of an acceleration, in km²/s²/kpc."""

    a_R: Array
    a_phi: Array
    a_z: Array


class ExactDistribution:
    """The distribution function of a mock, including any kick.

    Where f is zero, ln f is −inf. There, and within one difference step, the gradient is returned as zero.
    """

    def __init__(self, settings: MockSettings) -> None:
        self.axisymmetric = not settings.galaxy.is_barred
        self._kick = settings.kick
        self._gravity = MockGravity(settings.galaxy)
        self._equilibrium = build_equilibrium_distribution(self._gravity)

    def log_f(self, points: Stars) -> Array:
        """Compute ln f, up to a constant, at points whose coordinates broadcast together."""
        coordinates = np.broadcast_arrays(*vars(points).values())
        stars = Stars(*(coordinate.astype(float).ravel() for coordinate in coordinates))
        log_f = self._equilibrium(stars)
        if fraction := self._kick.fraction:
            # f is constant along orbits, so a kicked star has the f of its position just before the kick.
            initial = apply_kick(self._gravity.integrate_orbits(stars, -self._kick.time), -self._kick.v_z)
            with np.errstate(divide="ignore"):
                log_kicked = np.log(fraction * is_in_kicked_disc(initial)) + self._equilibrium(initial)
                log_f = np.logaddexp(np.log1p(-fraction) + log_f, log_kicked)
        return log_f.reshape(coordinates[0].shape)

    def gradients(self, points: Stars) -> Gradients:
        """Compute ln f and its partial derivatives, by central differences."""
        g = self.log_f(points)
        derivatives = {name: np.zeros_like(g) for name in DIFFERENCE_STEPS}
        for name, step in DIFFERENCE_STEPS.items():
            if name != "phi" or not self.axisymmetric:
                upper = self.log_f(replace(points, **{name: getattr(points, name) + step}))
                lower = self.log_f(replace(points, **{name: getattr(points, name) - step}))
                is_finite = np.isfinite(g + upper + lower)
                derivatives[name][is_finite] = (upper[is_finite] - lower[is_finite]) / (2 * step)
        return Gradients(g, **derivatives)


class Truth:
    """The true gravity and mass of a mock. Methods with no `phi` evaluate a bar at the Sun's azimuth.

    Parameters
    ----------
    settings : MockSettings
        The mock.

    Attributes
    ----------
    distribution : ExactDistribution
        ln f of all the stars, detected or not, up to a constant, and its gradients.

    Examples
    --------
    >>> from galaccel.mock.settings import MockSettings
    >>> from galaccel.mock.truth import Truth
    >>> truth = Truth(MockSettings.from_plain({"potential": "paper"}))
    """

    def __init__(self, settings: MockSettings) -> None:
        self._gravity = MockGravity(settings.galaxy)
        self.distribution = ExactDistribution(settings)

    def acceleration(self, R: ArrayLike, z: ArrayLike, phi: ArrayLike = 0.0) -> Acceleration:
        """Compute the gravitational acceleration.

        Parameters
        ----------
        R : array_like
            Cylindrical radius, in kpc.
        z : array_like
            Height, in kpc.
        phi : array_like
            Azimuth from the Sun, in radians.

        Returns
        -------
        Acceleration
            With the arrays `a_R`, `a_phi` and `a_z`, in km²/s²/kpc.

        Examples
        --------
        >>> print(truth.acceleration(8.0, 0.5).a_z.round())
        -1510.0
        """
        return Acceleration(*self._gravity.compute_acceleration(*np.broadcast_arrays(R, z, phi)))

    def density(self, R: ArrayLike, z: ArrayLike) -> Array:
        """Compute the density of all matter.

        Parameters
        ----------
        R : array_like
            Cylindrical radius, in kpc.
        z : array_like
            Height, in kpc.

        Returns
        -------
        ndarray
            In M☉/pc³.

        Examples
        --------
        >>> print(truth.density(8.0, 0.0).round(3))
        0.101
        """
        return self._gravity.compute_density(np.asarray(R), np.asarray(z))

    def dark_density(self, R: ArrayLike, z: ArrayLike) -> Array:
        """Compute the density of the components marked dark: the halo and any dark disc.

        Parameters
        ----------
        R : array_like
            Cylindrical radius, in kpc.
        z : array_like
            Height, in kpc.

        Returns
        -------
        ndarray
            In M☉/pc³.

        Examples
        --------
        >>> print(truth.dark_density(8.0, 0.0).round(4))
        0.0075
        """
        return self._gravity.compute_density(np.asarray(R), np.asarray(z), only_dark=True)

    def v_circ(self, R: ArrayLike) -> Array:
        """Compute the circular speed in the plane.

        Parameters
        ----------
        R : array_like
            Cylindrical radius, in kpc.

        Returns
        -------
        ndarray
            In km/s.

        Examples
        --------
        >>> truth.v_circ([7.0, 8.0]).round()
        array([223., 220.])
        """
        return np.sqrt(-np.asarray(R) * self.acceleration(R, 0.0).a_R)

    def surface_density(self, R: ArrayLike, z_max: ArrayLike) -> Array:
        """Compute the surface density of all matter within a height of the plane.

        Parameters
        ----------
        R : array_like
            Cylindrical radius, in kpc.
        z_max : array_like
            Height of the column on each side of the plane, in kpc.

        Returns
        -------
        ndarray
            In M☉/pc².

        Examples
        --------
        >>> print(truth.surface_density(8.0, 1.1).round())
        68.0
        """
        nodes, weights = np.polynomial.legendre.leggauss(HEIGHT_NODE_COUNT)
        heights = np.multiply.outer(np.asarray(z_max), (nodes + 1) / 2)
        return self.density(np.expand_dims(R, -1), heights) @ weights * np.asarray(z_max) * 1e3
