"""The properties for which the default estimator's test functions were chosen."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Gradients
from galaccel.estimators import flows
from galaccel.estimators.field import EstimatorInput
from galaccel.estimators.registry import get_estimator

R0, V_C, A_Z = 8.0, 220.0, -1200.0
TRUE_ACCELERATION = np.array([-(V_C**2) / R0, A_Z])
POPULATIONS = np.array([[30.0, 15.0], [55.0, 35.0]])  # σ_R and σ_z of a cold and a hot one, equally common


@dataclass(frozen=True)
class TwoPopulations:
    """Steady at R0: f is a function of L_z and of the planar and vertical energies. `corrupt` alters it."""

    corrupt: object = None

    def log_f(self, points):
        return self.gradients(points).g

    def gradients(self, points):
        sigma_R, sigma_z = POPULATIONS.T[..., None, None]
        lag = points.v_phi - (V_C - sigma_R**2 / 80)  # the hot stars' asymmetric drift is the larger
        log_terms = -(points.v_R**2 + 2 * lag**2) / (2 * sigma_R**2) - points.v_z**2 / (2 * sigma_z**2)
        log_terms -= np.log(sigma_R**2 * sigma_z)
        g = np.logaddexp(*log_terms)
        dg_dR = (TRUE_ACCELERATION[0] + (points.v_phi - 2 * lag) * points.v_phi / R0) / sigma_R**2
        slopes = [dg_dR, 0, A_Z / sigma_z**2, -points.v_R / sigma_R**2, -2 * lag / sigma_R**2]
        slopes.append(-points.v_z / sigma_z**2)
        exact = Gradients(g, *((np.exp(log_terms - g) * slope).sum(0) for slope in slopes))
        return self.corrupt(points, exact) if self.corrupt else exact


def compute_errors(corrupt, estimator="weighted", position_count=1):
    R, zero = np.full(position_count, R0), np.zeros(position_count)
    data = EstimatorInput([TwoPopulations(corrupt)])
    return get_estimator(estimator).estimate_field(data, R, zero + 0.5, zero).centre / TRUE_ACCELERATION - 1


def test_term_forbidden_by_equilibrium_cancels():
    """A spurious ∂g/∂z that is odd in v_z, as a breathing disc has, leaves a as it is."""
    np.testing.assert_allclose(compute_errors(None), 0, atol=1e-9)
    np.testing.assert_allclose(compute_errors(lambda v, dg: replace(dg, z=dg.z + v.v_z / 20)), 0, atol=1e-9)


def test_gradient_noise_attenuates_only_least_squares():
    rng = np.random.default_rng(0)

    def add_noise(points, dg):
        return replace(dg, v_z=dg.v_z + rng.normal(0, 0.02, dg.v_z.shape))

    assert compute_errors(add_noise, position_count=200)[:, 1].mean() == pytest.approx(0, abs=0.01)
    assert compute_errors(add_noise, "paper", position_count=20)[:, 1].mean() < -0.05


def test_density_gradient_error_is_smaller_than_in_jeans_equations(monkeypatch):
    """δa = σ² δ∇ln ν, with σ the dispersion of the stars that the test functions favour."""

    def add_density_gradient(points, dg):
        return replace(dg, R=dg.R + 0.05, z=dg.z + 0.05)

    default_errors = compute_errors(add_density_gradient)
    monkeypatch.setattr(flows, "evaluate_test_functions", lambda u_R, u_phi, u_z, offset: [u_R, u_z])
    assert (np.abs(default_errors / compute_errors(add_density_gradient)) < [0.97, 0.9]).all()
