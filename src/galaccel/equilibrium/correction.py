"""The correction of a perturbed disc's potential and acceleration map.

Where a perturbation biases the field by the fraction c, the equations of `estimators.moments` become

    e + X m + B c = noise,

with constant term e and basis masses m. The simulation suite predicts B c, and the covariance S of that
prediction's error. The masses are fitted by generalised least squares with the covariance 1 + S. Each tracer,
radius and height is thus weighted for both its noise and its disequilibrium, and a ripple that a perturbation
could cause is not attributed to mass.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.bias_prediction import ASYMMETRIC_BIAS_FIELDS, BIAS_FIELDS, KinematicFeatures
from galaccel.equilibrium.velocity_moments import BinnedVelocityMoments
from galaccel.potential.basis import DiscBasis, fit_amplitudes
from galaccel.potential.distortions import THIN_DISC_HEIGHT_KPC
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.fit import MeasuredField, estimate_member_scatter
from galaccel.utils.statistics import compute_symmetric_root

ERROR_DRAW_COUNT = 400  # gives an error bar to 4%
# The suite's error in each ring, as a fraction of the rms bias. simulations/tune.py scans it.
RING_MISMATCH_FRACTION = 0.6
RADIAL_NODE_COUNT = 8
LEVEL_STEP = 0.5  # the nodes' spacing in asinh(|z| / THIN_DISC_HEIGHT_KPC)
KERNEL_WIDTH_STEPS = 0.7  # in units of the nodes' spacing
NODE_PRIOR_SIGMA = 0.1  # of a node's deviation from the mean bias; it matters only for nodes without data
MIN_BIAS_FACTOR = 0.5


@dataclass(frozen=True)
class RingEquations:
    """The moment equations of all tracers, whitened so that each has noise of unit variance.

    Attributes
    ----------
    constant_term : (equation,), e
    mass_design : (equation, disc), X for the masses of `basis`
    mode_design : (equation, mode), the response to each mode of `potential.distortions`
    ring_design : (field, equation, tracer ring), B for `BIAS_FIELDS` and then `ASYMMETRIC_BIAS_FIELDS`
    """

    constant_term: Array
    basis: DiscBasis
    mass_design: Array
    mode_design: Array
    ring_design: Array


@dataclass(frozen=True)
class CorrectedFit:
    """Fitted amplitudes, as multiples of the masses of `basis`.

    Attributes
    ----------
    best : (disc,)
    members : (member, disc), refits with resampled noise
    errors : (draw, disc), the changes in `best` caused by draws of the unpredicted bias
    """

    basis: DiscBasis
    best: Array
    members: Array
    errors: Array

    def replace_members(self, flows: EnsemblePotential) -> EnsemblePotential:
        """Return `flows` with this fit's masses. Each member retains its mid-plane, which is not refitted."""
        shifts = flows.midplanes[:, None] - self.basis.centre
        members = tuple(map(self.basis.apply_amplitudes, self.members, shifts, strict=True))
        return replace(flows, members=members)


def fit_corrected_masses(
    equations: RingEquations,
    velocity_moments: BinnedVelocityMoments,
    features: KinematicFeatures,
    error_bias: Array,
    member_count: int,
) -> CorrectedFit:
    """Fit the basis masses to `equations`, with the predicted bias subtracted.

    Parameters
    ----------
    velocity_moments : the cells whose rings index `equations.ring_design`
    error_bias : (mode,), the bias caused by the stars' measurement errors
    member_count : the number of refits with resampled noise
    """
    predicted_bias, covariance = _predict_equation_bias(equations, velocity_moments, features)
    rng = np.random.default_rng(0)
    equation_count = len(equations.constant_term)
    noise = rng.standard_normal((member_count, equation_count))
    errors = rng.standard_normal((ERROR_DRAW_COUNT, equation_count)) @ compute_symmetric_root(covariance)
    target = -(equations.constant_term + equations.mode_design @ error_bias + predicted_bias)
    targets = target + np.vstack([np.zeros(equation_count), noise - noise.mean(0), errors])
    amplitudes = fit_amplitudes(equations.mass_design, targets, np.eye(equation_count) + covariance)
    best, members, biased = np.split(amplitudes, [1, 1 + member_count])
    return CorrectedFit(equations.basis, best[0], members, biased - best)


def _predict_equation_bias(
    equations: RingEquations, velocity_moments: BinnedVelocityMoments, features: KinematicFeatures
) -> tuple[Array, Array]:
    """Return B c and S, which is the error on held-out kinds plus an independent error in each ring."""
    suite, regression = features.suite, features.regression
    ring_weights = suite.compute_ring_weights(velocity_moments)
    targets = np.zeros((len(suite.has_kind), len(equations.constant_term)))
    mismatch = np.zeros((len(equations.constant_term),) * 2)
    for field, B in zip(BIAS_FIELDS + ASYMMETRIC_BIAS_FIELDS, equations.ring_design, strict=True):
        c = suite.sum_field(field, ring_weights)
        targets += c @ B.T
        mismatch += RING_MISMATCH_FRACTION**2 * B * regression.compute_mean_square(c) @ B.T
    covariance = regression.estimate_error_covariance(targets, suite.has_kind) + mismatch
    return regression.predict(targets), covariance


class MapBias:
    """The smooth fractional difference between the flows' map and the corrected potential.

    A perturbation concentrates the stars in rings, which a flow resolves less well than the counts do. That
    error is as large as the steady equation's bias, no simulation predicts it, and the moments lack it.
    The map therefore retains its fine structure and takes its smooth part from the moments' potential.

    δa / a = Σ βₖ Nₖ(R, |z|), where the Nₖ are Gaussians about the nodes, normalised to sum to 1, so it is
    constant far outside the nodes. `coefficients` is β as (member, component, node).
    """

    def __init__(self, measured: MeasuredField, fitted: Array, midplane: float) -> None:
        """Fit each member's excess over `fitted` (member, position, component) by weighted least squares."""
        self.midplane = midplane
        self.radii = np.linspace(measured.R.min(), measured.R.max(), RADIAL_NODE_COUNT)
        self.levels = np.arange(0, self._compute_level(measured.z).max() + LEVEL_STEP / 2, LEVEL_STEP)
        kernels = self._evaluate_kernels(measured.R, measured.z)
        sigma = estimate_member_scatter(measured)
        prior = (np.eye(kernels.shape[1]) - 1 / kernels.shape[1]) / NODE_PRIOR_SIGMA**2
        design = kernels * (fitted.mean(0) / sigma).T[..., None]  # (component, position, node)
        excess = ((measured.members - fitted) / sigma).T  # (component, position, member)
        solution = np.linalg.solve(design.mT @ design + prior, design.mT @ excess)
        self.coefficients = np.moveaxis(solution, -1, 0)

    def compute_factors(self, R: Array, z: Array) -> Array:
        """Return 1 + δa / a as (member, position, component), for `R` and `z` (position,) in kpc."""
        return np.maximum(1 + self._evaluate_kernels(R, z) @ self.coefficients.mT, MIN_BIAS_FACTOR)

    def _compute_level(self, z: Array) -> Array:
        return np.arcsinh(np.abs(z - self.midplane) / THIN_DISC_HEIGHT_KPC)

    def _evaluate_kernels(self, R: Array, z: Array) -> Array:
        """Return Nₖ as (position, node)."""
        radial = (R[:, None] - self.radii) / (self.radii[1] - self.radii[0] or 1)
        vertical = (self._compute_level(z)[:, None] - self.levels) / LEVEL_STEP
        squared_steps = (radial[:, :, None] ** 2 + vertical[:, None] ** 2).reshape(len(R), -1)
        return softmax(-squared_steps / (2 * KERNEL_WIDTH_STEPS**2), axis=1)
