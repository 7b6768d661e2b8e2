"""Solve the Boltzmann equation on the members' learned distributions, for the field and the pattern speed.

Each estimator minimises the residual r of `boltzmann` at each position separately, and assumes no potential.
An unknown completeness S(x) adds −v · ∇ ln S to r. The selection-free solution has ∇ ln S as a further
unknown, and so does not depend on the gradient of the density.

If f is steady in a frame that rotates at the pattern speed Ω, then  a · ∇_v g + s = Ω ∂g/∂φ,  where g = ln f
and s is the streaming term at rest. The mean of that equation over f, with a smooth test function ψ(v),
depends only on moments of f, which a flow reproduces. Three such means give a at each position. The others
are then independent of gravity:

    Sₖ = Ω Tₖ,

where Tₖ is the change with azimuth of the density (ψ = 1, as in Tremaine & Weinberg 1984) or of the velocity
ellipsoid. The noise in S includes v_φ/R times that in T, which biases least squares to Ω = v_φ/R. The
members' scatter measures that noise, and it is subtracted from both sums:

    Ω = Σ w (S T − Cov(S, T)) / Σ w (T² − Var T).
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from galaccel.coordinates.phase_space import Array, Distribution, Gradients, Stars, VelocityMask
from galaccel.estimators.boltzmann import (
    TEST_FUNCTION_WIDTH,
    SolverAssumptions,
    VelocityQuadrature,
    build_quadrature,
    compute_streaming_term,
    evaluate_test_functions,
    is_unmasked,
)
from galaccel.estimators.field import AccelerationField, EstimatorInput
from galaccel.utils.statistics import Interval, compute_interval, iter_slices

POSITION_CHUNK_SIZE = 128  # the arrays of one chunk fit in the CPU cache
RELATIVE_RIDGE = 1e-12  # prevents a LinAlgError on a singular system

# The velocity shell of Naik et al. (2022), section 2.2.
SHELL_CENTRE_KM_S = (0.0, 220.0, 0.0)
SHELL_RADII_KM_S = (10.0, 50.0)
SHELL_NODE_COUNT = 1000
PLASTIC_RATIO = 1.324717957244746  # the real root of x³ = x + 1

# The pattern speed.
SATURATION_SIGMA = 3.0  # ψ saturates at this many dispersions, where f is poorly constrained
ELLIPSOID = ((0, 0), (1, 1), (2, 2), (0, 1))  # the products of (u_R, u_φ, u_z) that a bar or an arm changes
ITERATION_COUNT = 3  # the weights depend a little on Ω
MIN_MEMBER_COUNT = 3
# T² over its variance is about 1 in an axisymmetric disc, but few members may measure that variance too low.
MIN_CONTRAST = 3.0
SMALL_ENSEMBLE_CONTRAST = 14.0  # divided by n − 1, and added to the threshold
MAX_ERROR_KM_S_KPC = 7.0  # a quarter of the Sun's own angular speed
MAX_DISAGREEMENT_SIGMA = 2.5  # between the speeds with and without the counts
MAX_LEVERAGE = 0.9
VARIANCE_FLOOR = 1e-30


class WeightedEstimator:
    """The default estimator, `solve_weighted` for each member."""

    def estimate_field(self, data: EstimatorInput, R: Array, z: Array, phi: Array) -> AccelerationField:
        """Solve each member's equations on quadrature nodes that follow the first member."""

        def solve_chunk(rows: slice) -> Array:
            quadrature = build_quadrature(data.distributions[0], R[rows], phi[rows], z[rows])
            return np.stack([solve_weighted(f, quadrature, data.assumptions) for f in data.distributions], 1)

        with_counts, selection_free = _map_chunks(solve_chunk, len(R))
        members = with_counts if data.uses_counts else selection_free
        return AccelerationField(R, z, phi, members.mean(0), members, selection_free)


class PaperEstimator:
    """The estimator of Naik et al. (2022), section 2.2: a minimises Σ (f r)² over a shell of velocities."""

    def estimate_field(self, data: EstimatorInput, R: Array, z: Array, phi: Array) -> AccelerationField:
        """Solve for each member's f, and for their mean f, which gives the field's `centre`."""

        def solve_chunk(rows: slice) -> Array:
            points = build_velocity_shell(R[rows], phi[rows], z[rows])
            solutions = []
            log_sum = np.full(points.v_R.shape, -np.inf)  # ln Σ f over the members so far
            slopes = np.zeros((6, *log_sum.shape))  # its gradient
            for f in data.distributions:
                dg = f.gradients(points)
                solutions.append(_solve_least_squares(points, dg, data.assumptions))
                log_sum = np.logaddexp(log_sum, dg.g)
                member_slopes = np.stack([dg.R, dg.phi, dg.z, dg.v_R, dg.v_phi, dg.v_z])
                slopes += np.exp(dg.g - log_sum) * (member_slopes - slopes)
            solutions.append(_solve_least_squares(points, Gradients(log_sum, *slopes), data.assumptions))
            return np.stack(solutions, 1)

        with_counts, selection_free = _map_chunks(solve_chunk, len(R))
        selected = with_counts if data.uses_counts else selection_free
        return AccelerationField(R, z, phi, selected[-1], selected[:-1], selection_free[:-1])


def solve_weighted(f: Distribution, quadrature: VelocityQuadrature, assumptions: SolverAssumptions) -> Array:
    """Solve the weak form by the Petrov-Galerkin method: for each of the test functions ψₖ,

        ∫ f ψₖ r d³v = 0,   that is   Σⱼ aⱼ ⟨ψₖ ∂g/∂vⱼ⟩ = −⟨ψₖ s⟩,

    where ⟨·⟩ is the mean over f at that position. Least squares would take ψ = ∇_v g, whose errors bias |a|
    low. By parts ⟨ψ ∇_v g⟩ = −⟨∇_v ψ⟩, so a smooth ψ depends only on moments of f, which a fit reproduces.
    docs/method.md derives this.

    Returns
    -------
    (2, position, component), in km²/s²/kpc: the solution with the star counts, then the selection-free one.
    The second has more test functions than unknowns, and uses two-stage least squares.
    """
    points = quadrature.points
    dg = f.gradients(points)
    columns, weights = _assemble_equations(points, dg, quadrature.compute_weights(dg.g), assumptions)
    columns *= weights
    tests, instruments = _stack_test_functions(quadrature.standardized, assumptions)
    size = tests.shape[1]
    means = np.moveaxis(columns @ np.hstack([tests, instruments]), 0, -1)  # (position, test function, column)
    test_means, instrument_means = np.split(means, [size], axis=1)
    with_counts = _solve_normal_equations(test_means[..., :size].mT @ test_means, size)

    products = (instruments[:, :, None] * instruments[:, None]).reshape(len(instruments), -1)
    gram = (weights @ products).reshape(len(weights), instruments.shape[1], -1)
    normal = instrument_means.mT @ _solve_with_ridge(gram, instrument_means)
    return np.stack([with_counts, _solve_normal_equations(normal, 2 * size)[:, :size]])


def build_velocity_shell(R: Array, phi: Array, z: Array) -> Stars:
    """Build (position, node) velocities, isotropic about the local standard of rest and uniform in speed."""
    # A Kronecker lattice in the unit cube. scipy's samplers take 0.5 s to import.
    index = np.arange(SHELL_NODE_COUNT) + 0.5
    speed = np.interp(index / SHELL_NODE_COUNT, (0, 1), SHELL_RADII_KM_S)
    cosine = 2 * ((index / PLASTIC_RATIO**2 + 0.1) % 1) - 1
    angle = 2 * np.pi * ((index / PLASTIC_RATIO + 0.25) % 1)
    sine = np.sqrt(1 - cosine**2)
    directions = np.stack([sine * np.cos(angle), sine * np.sin(angle), cosine], axis=1)
    velocities = SHELL_CENTRE_KM_S + speed[:, None] * directions
    return Stars(R[:, None], phi[:, None], z[:, None], *np.repeat(velocities.T[:, None], len(R), axis=1))


def _map_chunks(solve_chunk: Callable[[slice], Array], position_count: int) -> Array:
    """Solve chunks of positions in threads, and join the results, which are (..., position, component)."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = pool.map(solve_chunk, iter_slices(position_count, POSITION_CHUNK_SIZE))
        return np.concatenate(list(results), axis=-2)


def _stack_test_functions(u: Array, assumptions: SolverAssumptions) -> tuple[Array, Array]:
    """Return ψ as (node, component), and the instruments of the selection-free solution as (node, function).

    The instruments are u_R and u_z times 1, tanh(u_φ / w) and each exp(−uⱼ² / 2w²), which separate ∇_v g
    from v. Without axisymmetry there is also ψ_φ = u_φ.
    """
    u_R, u_phi, u_z = u.T
    tests = list(evaluate_test_functions(u_R, u_phi, u_z, assumptions.test_function_offset))
    scaled = u.T / TEST_FUNCTION_WIDTH
    shapes = [np.ones_like(u_phi), np.tanh(scaled[1]), *np.exp(-(scaled**2) / 2)]
    instruments = [odd * shape for odd, shape in product((u_R, u_z), shapes)]
    if not assumptions.axisymmetric:
        tests.append(u_phi)
        instruments += [*shapes, u_phi]
    return np.stack(tests, axis=1), np.stack(instruments, axis=1)


def _solve_least_squares(points: Stars, dg: Gradients, assumptions: SolverAssumptions) -> Array:
    """Minimise Σ (f r)², and return both solutions as `solve_weighted` does."""
    f_squared = np.exp(2 * (dg.g - dg.g.max(1, keepdims=True)))
    columns, weights = _assemble_equations(points, dg, f_squared, assumptions)
    normal = (columns * weights).transpose(1, 0, 2) @ columns.transpose(1, 2, 0)
    size = len(columns) // 2
    return np.stack([_solve_normal_equations(normal, count)[:, :size] for count in (size, 2 * size)])


def _assemble_equations(
    points: Stars, dg: Gradients, weights: Array, assumptions: SolverAssumptions
) -> tuple[Array, Array]:
    """Return the columns (∇_v g, v, −s) of a · ∇_v g − v · ∇ ln S = −s on a new first axis, and the weights.

    A node that is masked, or at which a term is not finite, gets zero weight.
    """
    gravity = [dg.v_R, dg.v_z]
    selection = [points.v_R, points.v_z]
    if not assumptions.axisymmetric:
        gravity.append(dg.v_phi)
        selection.append(points.v_phi - assumptions.pattern_speed * points.R)
    columns = np.stack([*gravity, *selection, -compute_streaming_term(points, dg, assumptions.pattern_speed)])
    usable = np.isfinite(columns[-1] + dg.v_z + weights) & is_unmasked(points, assumptions.velocity_masks)
    if usable.all():
        return columns, weights
    return np.where(usable, columns, 0), np.where(usable, weights, 0)


def _solve_normal_equations(normal: Array, count: int) -> Array:
    """Solve for the first `count` unknowns, with the others at 0. The last column is the right-hand side."""
    return _solve_with_ridge(normal[:, :count, :count], normal[:, :count, -1:])[..., 0]


def _solve_with_ridge(symmetric: Array, right: Array) -> Array:
    diagonal = np.einsum("...ii->...i", symmetric)
    ridge = (RELATIVE_RIDGE * diagonal + np.finfo(float).tiny ** 0.5)[..., None] * np.eye(diagonal.shape[-1])
    return np.linalg.solve(symmetric + ridge, right)


@dataclass(frozen=True)
class PatternSpeedFit:
    """`speed` is in km/s/kpc, or None for the reason in `skip_reason`.

    In its budget, `misfit` is the equations' disagreement, which arises if no single frame is steady, and
    `selection` is the undetectable shift that dust could cause, if the star counts were used.
    `contrast` is the power in the ellipsoid's change with azimuth, over that of its noise.
    """

    speed: Interval | None
    contrast: float = np.nan
    skip_reason: str = ""


def build_steadiness_equations(
    members: Sequence[Distribution], positions: Stars, masks: Sequence[VelocityMask] = ()
) -> Array:
    """Build (S, T) as (2, member, ψ, mode) for one tracer, whose stars lie at `positions`. ψ = 1 is first.

    The modes are the mean over the positions, and the slopes in R and φ. Finer ones are far noisier.
    """
    nodes = build_quadrature(members[0], positions.R, positions.phi, positions.z)
    modes = np.linalg.qr(np.c_[np.ones(len(positions)), positions.R, np.sin(positions.phi)])[0]
    return np.einsum("mpks,pn->smkn", [_eliminate_gravity(f, nodes, masks) for f in members], modes)


def _eliminate_gravity(f: Distribution, nodes: VelocityQuadrature, masks: Sequence[VelocityMask]) -> Array:
    """Return the equations with a eliminated, as (position, ψ, S or T)."""
    dg = f.gradients(nodes.points)
    columns = np.stack([dg.v_R, dg.v_phi, dg.v_z, compute_streaming_term(nodes.points, dg), dg.phi], axis=-1)
    usable = np.isfinite(columns).all(-1) & is_unmasked(nodes.points, masks)
    weights = nodes.compute_weights(np.where(usable, dg.g, -np.inf))
    u = SATURATION_SIGMA * np.tanh(nodes.standardized / SATURATION_SIGMA)
    tests = np.c_[u, np.ones(len(u)), *(u[:, i] * u[:, j] for i, j in ELLIPSOID)]
    # Once centred, they depend on the density's gradient, and so on the selection, only through f's skewness.
    centred = tests - (weights @ tests)[:, None] * (np.arange(tests.shape[1]) != 3)
    means = (centred * weights[..., None]).mT @ np.where(usable[..., None], columns, 0)
    return means[:, 3:, 3:] - means[:, 3:, :3] @ np.linalg.pinv(means[:, :3, :3]) @ means[:, :3, 3:]


def fit_pattern_speed(tracers: Sequence[Array], uses_counts: bool = True) -> PatternSpeedFit:
    """Fit Ω to each tracer's `build_steadiness_equations`. ψ = 1 is used only if `uses_counts`."""
    S, T = np.stack(tracers, axis=2)  # (member, tracer, ψ, mode)
    if len(S) < MIN_MEMBER_COUNT:
        reason = f"Its noise cannot be measured with under {MIN_MEMBER_COUNT} members."
        return PatternSpeedFit(None, skip_reason=reason)
    # Dust also makes the counts vary with azimuth, which always gives Ω = v_φ/R. So the velocities alone must
    # detect the speed. The counts may reduce its statistical error, and the reduction becomes systematic.
    kinematic_T = T[:, :, 1:]
    contrast = float((kinematic_T.mean(0) ** 2 / _smooth_variance(kinematic_T)).mean((1, 2)).max())
    if not contrast > MIN_CONTRAST + SMALL_ENSEMBLE_CONTRAST / (len(S) - 1):
        return PatternSpeedFit(None, contrast, "The velocities show no significant change with azimuth.")
    speed = _solve_speed(S[:, :, 1:], kinematic_T)
    if speed is None or not speed.total < MAX_ERROR_KM_S_KPC:
        return PatternSpeedFit(None, contrast, "The velocities change with azimuth, but fit no one speed.")
    joint = _solve_speed(S, T) if uses_counts else None
    tolerance = MAX_DISAGREEMENT_SIGMA * speed.sigma
    if joint and abs(joint.value - speed.value) < tolerance and joint.sigma < speed.sigma:
        speed = replace(joint, budget=speed.budget | {"selection": np.sqrt(speed.sigma**2 - joint.sigma**2)})
    return PatternSpeedFit(speed, contrast)


def _solve_speed(S: Array, T: Array) -> Interval | None:
    """Solve for Ω, or return None if T is all noise. The misfit is a jackknife over ψ, minus its noise."""
    power = T.mean(0) ** 2 - _compute_covariance(T, T)
    cross_power = S.mean(0) * T.mean(0) - _compute_covariance(S, T)
    speed = 0.0
    for _ in range(ITERATION_COUNT):
        weights = 1 / _smooth_variance(S - speed * T)
        numerators = (weights * cross_power).sum((0, 2))  # (ψ,)
        denominators = (weights * power).sum((0, 2))
        total = denominators.sum()
        speed = numerators.sum() / total
    if not total > 0:
        return None
    # Σ w T (S − Ω T) for each member and ψ. Its scatter over the members is noise, and over ψ also misfit.
    influence = (weights * T.mean(0) * (S - speed * T)).sum((1, 3)) / total
    # A ψ with leverage h shows only 1 − h of its misfit.
    leverage = np.clip(denominators / total, 0, MAX_LEVERAGE)
    residuals = influence - leverage * influence.sum(1, keepdims=True)
    excess = ((numerators - speed * denominators) / total) ** 2 - _compute_covariance(residuals, residuals)
    misfit = np.sqrt(np.maximum(np.sum(excess / (1 - leverage) ** 2), 0))
    return replace(compute_interval(speed + influence.sum(1), np.asarray(speed)), budget={"misfit": misfit})


def _compute_covariance(a: Array, b: Array) -> Array:
    """Return the covariance of the members' means, which for bootstraps is their own times 1 + 1/n."""
    n = len(a)
    return ((a - a.mean(0)) * (b - b.mean(0))).sum(0) / (n - 1) * (1 + 1 / n)


def _smooth_variance(values: Array) -> Array:
    """Model each tracer's variance as a factor for ψ times one for the mode, to reduce its noise."""
    variance = _compute_covariance(values, values) + VARIANCE_FLOOR
    by_test = variance.mean(2, keepdims=True)
    return by_test * (variance / by_test).mean(1, keepdims=True)
