import numpy as np
import pytest
import torch

from galaccel.models.fused import PackedFlow, impute_velocities, load_kernel
from galaccel.models.maf import ConditionalFlow, FlowShape, unpack_parameters
from galaccel.models.velocity import project_out_line_of_sight

SHAPES = [
    FlowShape(dims=3, transforms=3, hidden=16, components=6, context=7, smooth=3),
    FlowShape(dims=2, transforms=2, hidden=5, components=1, context=1, smooth=1),
]
STAR_COUNT = 301  # not a multiple of the block size


@pytest.fixture(params=["kernel", "no compiler"])
def backend(request, monkeypatch):
    load_kernel.cache_clear()
    if request.param == "no compiler":
        monkeypatch.setenv("CC", "no-such-compiler")
        assert load_kernel(SHAPES[0]) is None
    elif load_kernel(SHAPES[0]) is None:
        pytest.skip("no C compiler")
    yield
    load_kernel.cache_clear()


def create_random_flow(shape):
    torch.manual_seed(1)
    flow = ConditionalFlow(shape)
    packed = PackedFlow(flow)
    packed.stack.data += 0.15 * torch.randn_like(packed.stack)
    packed.update_flow()
    return flow, packed, torch.randn(shape.dims, STAR_COUNT), torch.randn(shape.context, STAR_COUNT)


@pytest.mark.parametrize("shape", SHAPES)
def test_matches_nflows_in_value_and_input_gradients(shape, backend):
    flow, packed, inputs, context = create_random_flow(shape)
    leaves = inputs.requires_grad_(), context.requires_grad_()
    reference, fused = flow.log_prob(inputs.T, context.T), packed.log_prob(inputs, context)
    torch.testing.assert_close(fused, reference, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(
        packed.log_prob(inputs.detach(), context.detach()), reference, rtol=1e-4, atol=1e-4
    )
    expected = torch.autograd.grad(reference.sum(), leaves)
    torch.testing.assert_close(torch.autograd.grad(fused.sum(), leaves), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_matches_nflows_in_weight_gradients(shape, backend):
    flow, packed, inputs, context = create_random_flow(shape)
    weights = torch.rand(STAR_COUNT) / STAR_COUNT
    (flow.log_prob(inputs.T, context.T) @ weights).backward()
    packed.log_likelihood(inputs, context, weights).backward()
    for name, gradient in unpack_parameters(flow, packed.stack.grad).items():
        torch.testing.assert_close(gradient, flow.get_parameter(name).grad, rtol=1e-3, atol=1e-4)


def test_is_normalised():
    _, packed, _, _ = create_random_flow(SHAPES[1])
    axis = torch.linspace(-15, 15, 301)
    grid = torch.cartesian_prod(axis, axis).T
    total = packed.log_prob(grid, torch.full((1, grid.shape[1]), 0.3)).exp().sum() * 0.1**2
    assert total.item() == pytest.approx(1, abs=1e-3)


def test_nan_propagates(backend):
    _, packed, inputs, context = create_random_flow(SHAPES[0])
    inputs[1, 7] = float("nan")
    assert packed.log_prob(inputs, context).isnan().nonzero().flatten().tolist() == [7]


def test_imputed_velocities_follow_flow_along_line_of_sight(backend):
    _, packed, _, _ = create_random_flow(SHAPES[0])
    count, t = 30_000, torch.linspace(-10, 10, 2001)
    known, direction = project_out_line_of_sight(
        torch.tensor([[0.8], [-0.3], [0.5]]), torch.tensor([[1.0], [2.0], [-1.0]])
    )
    p = packed.log_prob(known + direction * t, torch.full((7, len(t)), 0.2)).softmax(0)
    mean, missing = (p @ t).item(), torch.arange(count) % 3 > 0
    std = (p @ (t - mean) ** 2).sqrt().item()

    context, rng = torch.full((7, count), 0.2), np.random.default_rng(0)
    moved = impute_velocities(packed, known.repeat(1, count), direction * missing, context, rng) - known
    along = direction[:, 0] @ moved
    torch.testing.assert_close(moved, direction * along, rtol=0, atol=1e-5)
    assert not moved[:, ~missing].any()
    assert along[missing].mean().item() == pytest.approx(mean, abs=0.02 * std)
    assert along[missing].std().item() == pytest.approx(std, rel=0.02)
