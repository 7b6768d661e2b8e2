import numpy as np
import pytest

from galaccel.potential.basis import BasisResponse, DiscBasis, G, fit_amplitudes

STEP = 1e-5


@pytest.fixture
def basis():
    rng = np.random.default_rng(0)
    radius, depth = rng.uniform(0, 12, (2, 40)) * rng.integers(0, 2, (2, 40))
    return DiscBasis(np.full(40, 1e10), radius, depth, np.geomspace(0.05, 10, 40), rng.normal(0, 0.1, 40))


@pytest.fixture
def points():
    return np.random.default_rng(1).uniform([0.5, -2], [15, 2], (50, 2)).T


def differentiate(basis, quantity, R, z):
    def evaluate(R, z):
        return getattr(BasisResponse(basis, R, z), quantity)

    return (evaluate(R + STEP, z) - evaluate(R - STEP, z)) / (2 * STEP), (
        evaluate(R, z + STEP) - evaluate(R, z - STEP)
    ) / (2 * STEP)


def test_force_is_minus_potential_gradient(basis, points):
    response, (radial, vertical) = BasisResponse(basis, *points), differentiate(basis, "potential", *points)
    np.testing.assert_allclose(response.a_R, -radial, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(response.a_z, -vertical, rtol=1e-5, atol=1e-5)


def test_density_satisfies_poisson_equation(basis, points):
    response = BasisResponse(basis, *points)
    divergence = differentiate(basis, "a_R", *points)[0] + response.a_R / points[0][:, None]
    divergence += differentiate(basis, "a_z", *points)[1]
    np.testing.assert_allclose(response.density, -divergence / (4 * np.pi * G * 1e9), rtol=1e-5, atol=1e-9)


def test_density_is_non_negative(basis):
    R, z = np.meshgrid(np.r_[0, np.geomspace(0.01, 1e3, 60)], np.sinh(np.linspace(-7, 7, 61)) / 20)
    assert (BasisResponse(basis, R, z).density >= 0).all()


def test_far_field_is_point_mass(basis):
    np.testing.assert_allclose(BasisResponse(basis, 3e5, 4e5).potential, -G * 1e10 / 5e5, rtol=1e-4)


def test_radial_force_vanishes_on_axis(basis):
    assert (BasisResponse(basis, 0.0, 1.0).a_R == 0).all()


def test_fit_amplitudes_solves_generalised_ridge_regression():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(12, 4))
    targets = rng.normal(size=(3, 12))
    sigma = rng.uniform(0.5, 2, 12)
    correlated = np.diag(sigma**2) + 0.3
    for noise, covariance in [(2.0, 4 * np.eye(12)), (sigma, np.diag(sigma**2)), (correlated, correlated)]:
        weighted = design.T @ np.linalg.inv(covariance)
        expected = np.linalg.solve(weighted @ design + np.eye(4), weighted @ targets.T).T
        np.testing.assert_allclose(fit_amplitudes(design, targets, noise, non_negative=False), expected)


def test_fit_amplitudes_clips_at_zero():
    np.testing.assert_allclose(fit_amplitudes(np.eye(2), np.array([[4.0, -4.0]])), [[2, 0]])
