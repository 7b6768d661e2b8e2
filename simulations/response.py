"""The response of one galaxy to a perturbation: its velocity moments, and the bias of the steady equation.

f is constant along orbits. A fixed set of present-day points, weighted by the unperturbed f at their origins,
therefore samples the perturbed disc. Each result is a sum over them, minus that for the unperturbed disc.
"""

from dataclasses import replace

import numpy as np
from galaxy import Galaxy
from perturbations import R0, PerturbationTerm
from scipy import sparse, stats

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.equilibrium.bias_prediction import (
    MAX_AZIMUTH_RAD,
    NODE_HEIGHTS_KPC,
    NODE_OFFSETS_KPC,
    NODE_SECTOR_COUNT,
    find_bracketing_nodes,
)
from galaccel.equilibrium.velocity_moments import centre_vertex_moment, compute_star_moments
from galaccel.estimators.boltzmann import PERTURBED_TEST_FUNCTION_OFFSET
from galaccel.estimators.moments import VelocityTestFunctions

# The values of |R − R0| and |z| at which the outermost nodes' windows reach zero.
MAX_OFFSET_KPC = 3.5
MAX_HEIGHT_KPC = 2.6
NODE_SHAPE = (len(NODE_OFFSETS_KPC), NODE_SECTOR_COUNT, len(NODE_HEIGHTS_KPC))
# A point that comes from a much higher f would dominate the noise, so its weight is capped at this multiple
# of its neighbours' mean.
MAX_WEIGHT_RATIO = 25.0
TIME_STEP = 0.005  # kpc/(km/s), of the finite difference: a sixteenth of a vertical oscillation


class ResponseEstimator:
    """Evaluates each point twice, ± `TIME_STEP` / 2 along its axisymmetric orbit in (R, z)."""

    def __init__(self, galaxy: Galaxy, count: int, rng: np.random.Generator) -> None:
        self.galaxy = galaxy
        self.points, self.density = sample_points(count, rng)
        self.pair = [galaxy.advance_stars(self.points, side * TIME_STEP / 2) for side in (-1, 1)]
        self.even = _build_tent_matrix(self.points, flat_at_plane=True)
        self.odd = _build_tent_matrix(self.points, flat_at_plane=False)
        self.mixtures = [_MixtureSums(self, pair) for pair in self.compute_weights([])]
        self.unperturbed_weights = np.array([mixture.unperturbed_weights for mixture in self.mixtures])

    def compute_weights(self, terms: list[PerturbationTerm]) -> Array:
        """Return the importance weights as (mixture, earlier or later, point)."""
        f = [self.galaxy.evaluate_df(self.galaxy.integrate_backward(points, terms)) for points in self.pair]
        return (np.stack(f, axis=1) / self.density).astype(np.float32)

    def measure_fields(self, terms: list[PerturbationTerm]) -> Array:
        """Return the `SUITE_FIELDS` of the perturbed disc as (field, mixture, R, φ, |z|)."""
        fields = [
            mixture.measure_fields(pair)
            for mixture, pair in zip(self.mixtures, self.compute_weights(terms), strict=True)
        ]
        return np.stack(fields, axis=1).reshape(-1, len(fields), *NODE_SHAPE)

    def measure_streaming(self, terms: list[PerturbationTerm]) -> float:
        """Return the rms, over the radii within 2 kpc of R0, of the cold mixture's mean v_R in km/s."""
        weights = (
            self.galaxy.evaluate_df(self.galaxy.integrate_backward(self.points, terms))[0] / self.density
        )
        weights = np.minimum(weights, self.mixtures[0].max_weights)
        flux, stars = (
            (self.even @ x).reshape(NODE_SHAPE).sum((1, 2)) for x in (weights * self.points.v_R, weights)
        )
        return float(np.sqrt(np.mean((flux / stars)[np.abs(NODE_OFFSETS_KPC) <= 2] ** 2)))

    def average_at_nodes(self, values: Array) -> Array:
        """Average `values` (point,) over the unperturbed stars, and return (mixture, R, φ, |z|)."""
        P = self.even
        return np.array([P @ (w * values) / (P @ w) for w in self.unperturbed_weights]).reshape(
            -1, *NODE_SHAPE
        )


class _MixtureSums:
    """The sums for one mixture of populations.

    The bias is that of `galaccel.estimators.moments`, with H = P V and P a node's tent function. Along an
    orbit in the true, axisymmetric field a, at fixed azimuth, a perturbed f changes at the rate Df. The
    estimator assumes Df = 0, and therefore finds (1 + c) a, with

        c = ∫ P V Df / ∫ P f a · ∂V/∂v.

    By parts the numerator is −∫ f dH/dt, which needs no second set of orbits but has ten times the noise.
    The asymmetric part of c, which is odd in z, uses P with the opposite parity.
    """

    def __init__(self, estimator: ResponseEstimator, pair: Array) -> None:
        stars = estimator.points
        weights = pair.mean(0)
        self.P = estimator.even
        self.moments = np.vstack([np.ones(len(stars)), compute_star_moments(stars, weights)]).T.astype(
            np.float32, order="C"
        )
        neighbours = self.P.T @ (self.P @ weights / self.P.sum(1)) / np.maximum(self.P.sum(0), 1e-9)
        self.max_weights = np.maximum(MAX_WEIGHT_RATIO * neighbours, 1e-30).astype(np.float32)
        self.unperturbed_weights = weights = np.minimum(weights, self.max_weights)

        local_weights = weights * np.exp(-(((stars.R - R0) / 1.5) ** 2), dtype=float)
        subsample = stars.take(
            np.random.default_rng(0).choice(len(stars), 30_000, p=local_weights / local_weights.sum())
        )
        V, _, dV_dv = replace(
            VelocityTestFunctions.from_stars(subsample, midplane=0.0),
            test_function_offset=PERTURBED_TEST_FUNCTION_OFFSET,
        ).evaluate(stars)
        a_R, a_z = estimator.galaxy.compute_acceleration(stars.R, stars.z)
        gravity = a_R * dV_dv[:, 0] + a_z * dV_dv[:, 2]
        side = np.sign(stars.z)
        even, odd = estimator.even, estimator.odd
        self.test_functions = _stack_rows([even * V[0], odd * (side * V[1]), odd * (side * V[0]), odd * V[1]])
        self.gravity_terms = _stack_rows([even * gravity[0], odd * (side * gravity[1]), odd * gravity[0]])
        self.steady = self._compute_sums(pair)

    def measure_fields(self, pair: Array) -> Array:
        means, bias = (
            perturbed - steady
            for perturbed, steady in zip(self._compute_sums(pair), self.steady, strict=True)
        )
        return np.vstack([centre_vertex_moment(means), bias])

    def _compute_sums(self, pair: Array) -> tuple[Array, Array]:
        """Return the mean moments and c, each as (field, node)."""
        earlier, later = pair * (self.max_weights / np.maximum(pair.mean(0), self.max_weights))
        weights = (earlier + later) / 2
        rate = (later - earlier) / TIME_STEP
        total, *sums = (self.P @ (self.moments * weights[:, None])).T
        radial, vertical, radial_off_plane = (self.gravity_terms @ weights).reshape(-1, len(total))
        residuals = (self.test_functions @ rate).reshape(-1, len(total))
        return np.array(sums) / total, residuals / [radial, vertical, radial_off_plane, vertical]


def _stack_rows(rows: list[sparse.csc_array]) -> sparse.csc_array:
    return sparse.vstack(rows).tocsc().astype(np.float32)


def sample_points(count: int, rng: np.random.Generator) -> tuple[Stars, Array]:
    """Return `count` quasi-random points, concentrated like a survey's stars, and their sampling density."""
    u = stats.qmc.Sobol(6, rng=rng).random(count).T.clip(1e-7, 1 - 1e-7)
    radial, azimuthal = (
        stats.truncnorm(-1.75, 1.75, scale=end / 1.75) for end in (MAX_OFFSET_KPC, MAX_AZIMUTH_RAD)
    )
    R = R0 + radial.ppf(u[0])
    phi = azimuthal.ppf(u[1])
    core = 0.6
    height = 1 / (1 / core - np.abs(2 * u[2] - 1) * (1 / core - 1 / (core + MAX_HEIGHT_KPC))) - core
    t = np.hypot(height, 0.2)
    # Velocities are logistic. Lagging stars come from the hot inner disc and have wide tails. Any proposal
    # that covers f gives the same sums, and this one gives nearly uniform weights.
    logit = np.log(u[3:] / (1 - u[3:]))
    scales = np.array([35 + 28 * t, 24 + 20 * t, 13 + 25 * t]) * np.exp((R0 - R) / 11)
    scales[[0, 2]] *= np.exp(-np.tanh(logit[1] / 4) / 2)
    tails = np.array([0.02 + 0 * t, np.where(logit[1] > 0, 0.02, 0.48), 0.33 + 0 * t])
    v_R, v_phi, v_z = scales * np.sinh(tails * logit) / tails / 2
    density = radial.pdf(R - R0) * azimuthal.pdf(phi) / R / (core + height) ** 2
    density *= np.prod(u[3:] * (1 - u[3:]) / (scales * np.cosh(tails * logit)), axis=0)
    return Stars(R, phi, height * np.sign(u[2] - 0.5), v_R, v_phi + 237 - 27 * t, v_z), density


def _build_tent_matrix(stars: Stars, flat_at_plane: bool) -> sparse.csc_array:
    """Return P as (node, star): a tent function in R and |z|, within one sector of azimuth."""
    i, radial = find_bracketing_nodes(stars.R - R0, np.r_[-MAX_OFFSET_KPC, NODE_OFFSETS_KPC, MAX_OFFSET_KPC])
    k, vertical = find_bracketing_nodes(np.abs(stars.z), np.r_[0, NODE_HEIGHTS_KPC, MAX_HEIGHT_KPC])
    j = ((stars.phi / MAX_AZIMUTH_RAD + 1) / 2 * NODE_SECTOR_COUNT).astype(int).clip(0, NODE_SECTOR_COUNT - 1)
    i, k = np.broadcast_arrays(i[:, None] - 1, np.maximum(k - 1, 0 if flat_at_plane else -1))
    is_valid = (i >= 0) & (i < NODE_SHAPE[0]) & (k >= 0) & (k < NODE_SHAPE[2])
    indices = np.ravel_multi_index((i, j, k), NODE_SHAPE, mode="clip")[is_valid], is_valid.nonzero()[-1]
    heights = (radial[:, None] * vertical)[is_valid].astype(np.float32)
    return sparse.csc_array((heights, indices), (np.prod(NODE_SHAPE), len(stars)))
