"""The optimiser and its schedule, on least squares whose answer is known."""

import pytest
import torch

from galaccel.models.optim import BASIS_INTERVAL, Soap, build_schedule
from galaccel.models.settings import ModelSettings

ROW_COUNT = 6000
SCHEDULE = build_schedule(ModelSettings(steps=300), ROW_COUNT, 10**6)


@pytest.fixture
def problem():
    """Strongly correlated inputs, which slow coordinate-wise optimisers, the outputs, and the optimum."""
    torch.manual_seed(0)
    x = torch.linalg.qr(torch.randn(6, 6)).Q @ (
        torch.logspace(0, -1.5, 6)[:, None] * torch.randn(6, ROW_COUNT)
    )
    y = 0.3 * torch.randn(4, 6) @ x + torch.randn(4, ROW_COUNT)
    return x, y, torch.linalg.lstsq(x.T, y.T).solution.T


def compute_excess_loss(problem, make_optimiser):
    """Return the final loss above the optimum, in units of the excess loss from sampling noise."""
    x, y, optimum = problem
    weights = torch.zeros(1, *optimum.shape, requires_grad=True)
    optimiser = make_optimiser(weights)
    for step in range(SCHEDULE.steps):
        index, count = SCHEDULE.get_batch_partition(step)
        rows = slice(index * ROW_COUNT // count, (index + 1) * ROW_COUNT // count)
        optimiser.zero_grad()
        ((weights[0] @ x[:, rows] - y[:, rows]) ** 2).mean().backward()
        optimiser.step()
    return ((weights.detach()[0] - optimum) @ x).square().sum().item() / optimum.numel()


def test_soap_excess_loss_is_below_sampling_noise_and_adam(problem):
    soap = compute_excess_loss(
        problem, lambda weights: Soap([(weights, torch.ones(1, 1, 1))], 0.05, SCHEDULE)
    )
    adam = min(
        compute_excess_loss(problem, lambda w, r=rate: torch.optim.Adam([w], r)) for rate in (0.005, 0.02)
    )
    assert soap < 1e-3 and soap < adam / 100


def test_rate_factors_apply_per_matrix_and_non_finite_gradient_raises_error():
    weights = torch.zeros(2, 1, 1, requires_grad=True)
    optimiser = Soap([(weights, torch.tensor([1.0, 12.0]).view(2, 1, 1))], 0.05, SCHEDULE)
    weights.grad = torch.full_like(weights, 0.3)
    optimiser.step()
    first = -0.05 * SCHEDULE.get_rate_factor(0)
    assert weights.flatten().tolist() == pytest.approx([first, 12 * first], rel=1e-4)
    weights.grad[0] = torch.nan
    with pytest.raises(FloatingPointError):
        optimiser.step()


@pytest.mark.parametrize("stars", [1000, 30_000, 10**6, 3 * 10**7])
def test_averaged_steps_are_complete_rounds(stars):
    schedule = build_schedule(ModelSettings(), round(0.63 * stars), stars)
    assert schedule.averaged_steps > 0 and schedule.averaged_steps % schedule.steps_per_round == 0
    rounds = sum(1 / schedule.get_batch_partition(step)[1] for step in range(schedule.steps))
    assert stars < 10**6 or rounds < 2.5


def test_step_size_is_bounded_after_basis_update():
    weights = torch.zeros(1, 6, 6, requires_grad=True)
    optimiser, step_sizes = Soap([(weights, torch.ones(1, 1, 1))], 1.0, SCHEDULE), []
    for step in range(BASIS_INTERVAL + 2):  # two directions have no gradient whenever the basis is updated
        sizes = [0.1, 0.2, 0.3] if step % BASIS_INTERVAL else [0.1, 0.0, 0.0]
        weights.grad, before = torch.diag(torch.tensor([*sizes, 0, 0, 0]))[None], weights.detach().clone()
        optimiser.step()
        step_sizes.append((weights - before).abs().max().item() / SCHEDULE.get_rate_factor(step))
    assert max(step_sizes) < 2
