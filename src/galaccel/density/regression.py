"""Poisson regression of star counts under a Gaussian prior, whose variances maximise the evidence."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import minimize

from galaccel.coordinates.phase_space import Array
from galaccel.errors import UserError

MAX_NEWTON_STEP_COUNT = 300
TOLERANCE = 1e-4  # in ln posterior; corresponds to a hundredth of a standard error
HESSIAN_UPDATE_GAIN = 300.0  # the Hessian is recomputed after a larger gain in ln posterior
MAX_LOG_RATE = 200.0  # keeps exp() finite in cells outside the survey
MAX_HYPERPARAMETER_SIGMAS = 4.0  # bound on each hyperparameter, in standard deviations of its prior
HMC_DRAW_COUNT = 40
LEAPFROG_STEP_COUNT = 4
LEAPFROG_STEP_RANGE = (0.25, 0.55)


@dataclass(frozen=True)
class SeparableDesign:
    """A design matrix X whose term j is the table horizontal[:, factor[j]] ⊗ vertical[:, j].

    X is never formed: this is the array arithmetic of Currie, Durbán & Eilers (2006).
    """

    horizontal: Array  # (column, horizontal function)
    vertical: Array  # (layer, term)
    factor: Array  # (term,)

    def predict(self, theta: Array) -> Array:
        """Return X θ, with shape (column, layer)."""
        coefficients = np.zeros((self.horizontal.shape[1], len(theta)))
        coefficients[self.factor, np.arange(len(theta))] = theta
        return self.horizontal @ (coefficients @ self.vertical.T)

    def project(self, table: Array) -> Array:
        """Return Xᵀ `table`, with shape (term,)."""
        return np.einsum("jz,zj->j", (self.horizontal.T @ table)[self.factor], self.vertical)

    def compute_moments(self, weights: Array) -> Array:
        """Sum `weights` (column, layer) times each pair of horizontal functions, in each layer."""
        size = self.horizontal.shape[1]
        i, j = np.triu_indices(size)
        functions = np.ascontiguousarray(self.horizontal.T)
        moments = np.empty((size, size, weights.shape[1]))
        moments[i, j] = moments[j, i] = (functions[i] * functions[j]) @ weights
        return moments

    def compute_information(self, moments: Array) -> Array:
        """Return Xᵀ W X, given `compute_moments` of the weights W."""
        matrix = np.empty((len(self.factor), len(self.factor)))
        for factor in np.unique(self.factor):
            rows = self.factor == factor
            matrix[rows] = self.vertical[:, rows].T @ (moments[factor, self.factor].T * self.vertical)
        return matrix


def compute_expected_counts(log_rate: Array, exposure: Array) -> Array:
    """Return `exposure` × exp(`log_rate`), without overflow."""
    return exposure * np.exp(np.minimum(log_rate, MAX_LOG_RATE))


def compute_posterior_precision(information: Array, prior_sd: Array) -> Array:
    """Return the precision of θ / `prior_sd`, which stays well conditioned as a `prior_sd` tends to 0."""
    precision = information * prior_sd * prior_sd[:, None]
    precision[np.diag_indices_from(precision)] *= 1 + 1e-13  # exceeds the rounding error of collinear terms
    return precision + np.eye(len(prior_sd))


def find_posterior_mode(
    design: SeparableDesign, counts: Array, exposure: Array, prior_mean: Array, prior_sd: Array, start: Array
) -> Array:
    """Return the θ that maximises Σ_cells (n η − E exp η) − Σⱼ (θⱼ − mⱼ)² / 2sⱼ², with η = X θ.

    The problem is convex, so Newton's method with step halving finds its unique solution.

    Parameters
    ----------
    counts, exposure : n and E, (column, layer)
    prior_mean, prior_sd, start : m, s and the initial θ, (term,)
    """

    def evaluate(theta: Array) -> tuple[float, Array]:
        log_rate = design.predict(theta)
        expected = compute_expected_counts(log_rate, exposure)
        penalty = np.sum(((theta - prior_mean) / prior_sd) ** 2) / 2
        return np.vdot(counts, log_rate) - expected.sum() - penalty, expected

    theta = start
    value, expected = evaluate(theta)
    gain = np.inf
    for iteration in range(MAX_NEWTON_STEP_COUNT):
        if gain > HESSIAN_UPDATE_GAIN or iteration % 4 == 0:
            information = design.compute_information(design.compute_moments(expected))
            cholesky = cho_factor(compute_posterior_precision(information, prior_sd))
        gradient = prior_sd * design.project(counts - expected) - (theta - prior_mean) / prior_sd
        step = cho_solve(cholesky, gradient)
        gain = gradient @ step / 2
        if gain < TOLERANCE:
            return theta
        step *= prior_sd
        while (trial := evaluate(theta + step))[0] < value - TOLERANCE:
            step /= 2
        theta = theta + step
        value, expected = trial
    raise UserError(
        "No smooth disc fits the star counts. The stars must fill a volume, not a few beams or a cluster: "
        "check the catalogue's footprint, and drop clusters with data.exclude_ids."
    )


@dataclass(frozen=True)
class SmoothingPrior:
    """The terms' prior standard deviations, exp(offset + loadings @ h), for unit normal hyperparameters h.

    The methods take the log likelihood to be quadratic, score · θ − θ · information · θ / 2, which makes the
    integral over θ exact (MacKay 1992). `score` has shape (term,), and `information` (term, term).
    """

    offset: Array
    loadings: Array

    def compute_prior_sd(self, h: Array) -> Array:
        """Return the standard deviations, with shape (term,)."""
        return np.exp(self.offset + self.loadings @ h)

    def compute_evidence(self, h: Array, information: Array, score: Array) -> tuple[float, Array, Array]:
        """Return ln p(counts, h) up to a constant, its gradient in h, and the posterior mean of θ."""
        sd = self.compute_prior_sd(h)
        cholesky, _ = lapack.dpotrf(compute_posterior_precision(information, sd), lower=True)
        inverse, _ = lapack.dtrtri(cholesky, lower=True)
        whitened = inverse @ (sd * score)
        mean = whitened @ inverse
        value = whitened @ whitened / 2 - np.log(np.diag(cholesky)).sum() - h @ h / 2
        gradient = (mean**2 + np.einsum("ij,ij->j", inverse, inverse) - 1) @ self.loadings - h
        return value, gradient, sd * mean

    def maximize_evidence(self, information: Array, score: Array, start: Array) -> tuple[float, Array]:
        """Return the largest log evidence and its h, searching from h = `start`."""
        reference = self.compute_evidence(start, information, score)[0]

        def compute_loss(h: Array) -> tuple[float, Array]:
            value, gradient, _ = self.compute_evidence(h, information, score)
            return reference - value, -gradient

        bounds = [(-MAX_HYPERPARAMETER_SIGMAS, MAX_HYPERPARAMETER_SIGMAS)] * len(start)
        options = {"gtol": 0.1, "ftol": 1e-4, "maxfun": 60}
        result = minimize(compute_loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return reference - result.fun, result.x

    def sample_prior_sd(self, information: Array, score: Array, h: Array) -> Array:
        """Return standard deviations (draw, term) for posterior draws of h, starting at its mode `h`.

        The mode alone would imply that an undetected term is absent. The draws come from Hamiltonian Monte
        Carlo (Neal 2011), with the Fisher information of h as the mass matrix.
        """
        precision = compute_posterior_precision(information, self.compute_prior_sd(h))
        resolution = np.eye(len(self.offset)) - np.linalg.inv(precision)
        mass = 2 * self.loadings.T @ resolution**2 @ self.loadings + 2 * np.eye(len(h))
        whitening = np.linalg.inv(np.linalg.cholesky(mass))

        rng = np.random.default_rng(0)
        draws = []
        value, gradient, _ = self.compute_evidence(h, information, score)
        for _ in range(HMC_DRAW_COUNT):
            momentum = rng.normal(size=len(h))
            step = rng.uniform(*LEAPFROG_STEP_RANGE)
            energy = momentum @ momentum / 2 - value
            trial, trial_gradient = h, gradient
            for _ in range(LEAPFROG_STEP_COUNT):
                momentum = momentum + step / 2 * whitening @ trial_gradient
                trial = trial + step * momentum @ whitening
                trial = trial.clip(-MAX_HYPERPARAMETER_SIGMAS, MAX_HYPERPARAMETER_SIGMAS)
                trial_value, trial_gradient, _ = self.compute_evidence(trial, information, score)
                momentum = momentum + step / 2 * whitening @ trial_gradient
            if momentum @ momentum / 2 - trial_value - energy < rng.exponential():
                h, value, gradient = trial, trial_value, trial_gradient
            draws.append(self.compute_prior_sd(h))
        return np.array(draws)
