"""The flows' estimators, on analytic distributions that are exactly steady."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from galaccel.coordinates.phase_space import Gradients, VelocityMask
from galaccel.estimators.boltzmann import SolverAssumptions, compute_streaming_term, stack_velocity_gradient
from galaccel.estimators.field import EstimatorInput
from galaccel.estimators.flows import build_velocity_shell
from galaccel.estimators.registry import get_estimator
from galaccel.evaluation.score import make_scoring_grid
from galaccel.mock.settings import MockSettings
from galaccel.mock.truth import Truth
from galaccel.selection.validation import compare_with_selection_free_field

R, Z, PHI = np.array([7.3, 8.0, 8.0, 9.1]), np.array([-0.9, 0.05, 0.4, 1.3]), np.array([0.1, 0.0, -0.2, 0.3])


@dataclass(frozen=True)
class AnalyticDistribution:
    """Two populations, functions of E and L_z; with a bar, of the Jacobi energy. Each is exactly steady."""

    bar: float = 0.0
    pattern_speed: float = 0.0
    completeness_slope: float = 0.0  # −∂ ln S/∂R and −∂ ln S/∂|z|, per kpc

    def compute_potential(self, R, phi, z):
        asymmetry = 60 * torch.tanh(z)  # north differs from south
        disc = -3e5 / torch.sqrt(R**2 + (3 + torch.sqrt(z**2 + 0.09)) ** 2)
        return 9000 * torch.log(R**2 + z**2) + disc + asymmetry + self.bar * torch.cos(2 * phi + 0.5)

    def compute_log_f(self, R, phi, z, v_R, v_phi, v_z):
        energy = (v_R**2 + v_phi**2 + v_z**2) / 2 + self.compute_potential(R, phi, z)
        circular = (self.pattern_speed or 27) * R * v_phi
        rest = (energy - circular + 15500) / 100
        hot = -rest / 16 if self.bar else -rest / 16 - ((R * v_phi - 1600) / 500) ** 2
        return torch.logaddexp(-rest / 6, hot) - self.completeness_slope * (R + z.abs())

    def log_f(self, points):
        return self.gradients(points).g

    def gradients(self, points):
        leaves = [torch.tensor(a, requires_grad=True) for a in np.broadcast_arrays(*vars(points).values())]
        g = self.compute_log_f(*leaves)
        return Gradients(g.detach().numpy(), *(d.numpy() for d in torch.autograd.grad(g.sum(), leaves)))

    def compute_acceleration(self):
        leaves = [torch.tensor(a, requires_grad=True) for a in (R, PHI, Z)]
        d_dR, d_dphi, d_dz = (
            d.numpy() for d in torch.autograd.grad(self.compute_potential(*leaves).sum(), leaves)
        )
        return -np.stack([d_dR, d_dz, d_dphi / R], axis=1)


class CorruptedDistribution(AnalyticDistribution):
    """Wrong in a moving group, and not finite far in the tail."""

    def gradients(self, points):
        exact = super().gradients(points)
        in_group = (points.v_R > 10) & (points.v_R < 40) & (points.v_phi > 200)
        return replace(exact, z=np.where(points.v_z == points.v_z.max(), np.nan, exact.z + 5 * in_group))


def solve_field(distributions, estimator="weighted", positions=(R, Z, PHI), **options):
    return get_estimator(estimator).estimate_field(EstimatorInput(distributions, **options), *positions)


@pytest.mark.parametrize("estimator", ["weighted", "paper"])
def test_analytic_distribution_recovers_acceleration(estimator):
    f = AnalyticDistribution()
    field = solve_field([f, f], estimator)
    np.testing.assert_allclose(field.centre, f.compute_acceleration()[:, :2], rtol=1e-6)
    np.testing.assert_allclose(field.members[1], f.compute_acceleration()[:, :2], rtol=1e-6)


@pytest.mark.parametrize("estimator", ["weighted", "paper"])
def test_rotating_bar_gives_all_three_components(estimator):
    f = AnalyticDistribution(bar=800, pattern_speed=27)
    field = solve_field([f], estimator, assumptions=SolverAssumptions(False, 27))
    np.testing.assert_allclose(field.centre, f.compute_acceleration(), rtol=1e-6)


def test_residual_vanishes_only_at_pattern_speed():
    f = AnalyticDistribution(bar=800, pattern_speed=27)
    points = build_velocity_shell(R, PHI, Z)
    dg = f.gradients(points)
    gravity = np.einsum(
        "pvc,pc->pv", stack_velocity_gradient(dg, axisymmetric=False), f.compute_acceleration()
    )
    assert np.abs(gravity + compute_streaming_term(points, dg, 27)).max() < 1e-9
    assert np.abs(gravity + compute_streaming_term(points, dg, 0)).min() > 1


def compare_fields(field):
    return compare_with_selection_free_field(
        field.R, field.members, field.selection_free, field.centre, np.ones(4)
    )


def test_selection_free_solution_is_unbiased_and_detects_incompleteness():
    incomplete, expected = (
        AnalyticDistribution(completeness_slope=0.8),
        AnalyticDistribution().compute_acceleration()[:, :2],
    )
    selection_free = solve_field([incomplete], uses_counts=False)
    np.testing.assert_allclose(selection_free.centre, expected, rtol=1e-4)
    biased = solve_field([incomplete] * 4)
    assert "a_R differs" in compare_fields(biased)[0]
    assert not compare_fields(solve_field([AnalyticDistribution()] * 4))


@pytest.mark.parametrize(("noise", "is_evidence"), [(0.02, True), (0.0001, False)])
def test_unconstrained_selection_free_solution_is_not_evidence(noise, is_evidence):
    exact = solve_field([AnalyticDistribution()] * 20)
    count_noise, selection_free = np.random.default_rng(0).standard_normal((2, 20, 1, 1))
    field = replace(
        exact,
        members=exact.members * (1 + noise * count_noise),
        selection_free=exact.members * (1.7 + 0.12 * selection_free),
    )
    assert bool(compare_fields(field)) == is_evidence


def test_masked_and_non_finite_nodes_are_excluded():
    expected = AnalyticDistribution().compute_acceleration()[:, :2]
    mask = VelocityMask(v_R=(10, 40), v_phi=(200, 1000))
    masked = solve_field([CorruptedDistribution()], assumptions=SolverAssumptions(velocity_masks=(mask,)))
    np.testing.assert_allclose(masked.centre, expected, rtol=1e-6)
    assert np.abs(solve_field([CorruptedDistribution()]).centre / expected - 1).max() > 0.05


def test_mock_distribution_reaches_staeckel_accuracy():
    truth, (radii, z) = Truth(MockSettings()), make_scoring_grid()
    north = (z >= 0) & (z <= 1)  # the south is its mirror image
    radii, z = radii[north], z[north]
    a_R, a_z = solve_field([truth.distribution], positions=(radii, z, 0 * z)).centre.T
    expected = truth.acceleration(radii, z)
    assert np.sqrt(np.average((a_R / expected.a_R - 1) ** 2, weights=1 + (z > 0))) < 0.002
    assert np.sqrt(np.mean((a_z[z >= 0.2] / expected.a_z[z >= 0.2] - 1) ** 2)) < 0.001
