import numpy as np
from scipy.optimize import approx_fprime

from galaccel.density.regression import SeparableDesign, SmoothingPrior, find_posterior_mode

RNG = np.random.default_rng(0)
DESIGN = SeparableDesign(RNG.normal(size=(6, 3)), RNG.normal(size=(5, 4)), np.array([0, 2, 0, 1]))
MATRIX = (DESIGN.horizontal[:, None, DESIGN.factor] * DESIGN.vertical).reshape(30, 4)
COUNTS = RNG.poisson(20, (6, 5)).astype(float)
INFORMATION = MATRIX.T @ (MATRIX * COUNTS.reshape(30, 1))


def test_information_matches_full_design_matrix():
    np.testing.assert_allclose(DESIGN.compute_information(DESIGN.compute_moments(COUNTS)), INFORMATION)


def test_posterior_mode_has_zero_gradient_from_poor_start():
    mean, sd = np.array([0.1, 0, -0.1, 0]), np.array([0.01, 1, 0.1, 1e-9])
    theta = find_posterior_mode(DESIGN, COUNTS, np.full((6, 5), 15.0), mean, sd, np.array([1.0, 2, -1, 0]))
    gradient = MATRIX.T @ (COUNTS.ravel() - 15 * np.exp(MATRIX @ theta)) - (theta - mean) / sd**2
    assert np.abs(gradient / np.sqrt(np.diag(INFORMATION) + sd**-2)).max() < 0.02


def test_evidence_gradient_matches_finite_differences():
    smoothing = SmoothingPrior(np.full(4, -3.0), np.array([[1.0, 0], [1, 1], [0, 2], [0, 0]]))
    score = np.r_[50.0, 9, -80, 3]
    h = np.array([0.3, -0.2])
    numerical = approx_fprime(h, lambda x: smoothing.compute_evidence(x, INFORMATION, score)[0], 1e-6)
    np.testing.assert_allclose(smoothing.compute_evidence(h, INFORMATION, score)[1], numerical, atol=1e-4)
