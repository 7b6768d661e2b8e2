"""A conditional masked autoregressive flow (Papamakarios et al. 2017) over a Gaussian mixture, in nflows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from nflows.distributions import Distribution
from nflows.flows import Flow
from nflows.transforms import CompositeTransform, MaskedAffineAutoregressiveTransform, Permutation
from torch import Tensor, nn
from torch.nn import functional

# The next five definitions hold every assumption about nflows' internals. test_nflows_private.py checks them.

BASE_ATTRIBUTE = "_distribution"  # a Flow's base distribution


class BaseDistribution(Distribution):
    """A flow's base, whose `forward(inputs, context)` gives ln p."""

    def _log_prob(self, inputs: Tensor, context: Tensor) -> Tensor:
        return self(inputs, context)


def invert_flow(flow: Flow, points: Tensor, context: Tensor | None = None) -> Tensor:
    """Return the inputs that the transforms of `flow` map to `points` of its base, with shape (N, dims)."""
    return flow._transform.inverse(points, context)[0]


def iter_maf_layers(index: int) -> Iterator[tuple[str, ...]]:
    """Yield the names of the linear modules of transform `index`, a MAF layer with one residual block.

    The outputs of the modules in one tuple are summed. The last module gives each input a raw scale and a
    shift, in that order, and the scale is softplus(raw) + 0.001.
    """
    net = f"_transform._transforms.{index}.autoregressive_net"
    yield (f"{net}.initial_layer",)
    yield (f"{net}.context_layer",)
    yield (f"{net}.blocks.0.linear_layers.0", f"{net}.blocks.0.context_layer")
    yield (f"{net}.blocks.0.linear_layers.1",)
    yield (f"{net}.final_layer",)


def get_autoregressive_masks(flow: nn.Module) -> dict[str, Tensor]:
    """Return each mask, keyed by the name of the weight that it multiplies."""
    masks = ((name, mask) for name, mask in flow.named_buffers() if name.endswith(".mask"))
    return {name.removesuffix("mask") + "weight": mask for name, mask in masks}


UNIT_SOFTPLUS = math.log(math.e - 1)  # softplus of this is 1, so a transform starts as the identity


@dataclass(frozen=True)
class FlowShape:
    """A flow's dimensions, which are also the kernel's compile-time constants.

    The first `smooth` of the `context` terms enter every layer, and the others only the base.
    """

    dims: int
    transforms: int
    hidden: int
    components: int
    context: int
    smooth: int


class GaussianMixture(BaseDistribution):
    """The flow's base. A disc is a mix of populations whose weights change quickly with height while
    their kinematics change slowly, and an affine MAF alone is poor at the heavy tails of such a mix.

    p(u | c) = Σₖ πₖ Πⱼ λₖⱼ exp(−λₖⱼ² (uⱼ − μₖⱼ)² / 2) / √(2π),  with ln π, μ and ln λ linear in c.
    """

    def __init__(self, shape: FlowShape) -> None:
        super().__init__()
        self.shape = shape
        self.logits = nn.Linear(shape.context, shape.components)
        self.means = nn.Linear(shape.context, shape.components * shape.dims)
        self.log_precisions = nn.Linear(shape.context, shape.components * shape.dims)
        with torch.no_grad():
            for layer in (self.logits, self.means, self.log_precisions):
                layer.weight.zero_()
            self.logits.bias.zero_()
            self.means.bias.normal_(0, 0.1)
            # Start with some narrow components, since only those can resolve the phase spiral.
            initial_log_precisions = torch.linspace(1.2, -0.4, shape.components)
            self.log_precisions.bias.copy_(initial_log_precisions.repeat_interleave(shape.dims))

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        means = self.means(context).unflatten(1, (-1, self.shape.dims))
        log_precisions = self.log_precisions(context).unflatten(1, (-1, self.shape.dims))
        offsets = (inputs[:, None] - means) * log_precisions.exp()
        component_log_probs = (log_precisions - 0.5 * offsets**2 - 0.5 * math.log(2 * math.pi)).sum(2)
        return (self.logits(context).log_softmax(1) + component_log_probs).logsumexp(1)

    def draw(self, context: Tensor, rng: np.random.Generator) -> Tensor:
        """Draw one point for each row of `context`."""
        star_count = len(context)
        shape = self.shape
        uniform = torch.from_numpy(rng.random((star_count, 1)))
        component = (self.logits(context).softmax(1).cumsum(1)[:, :-1] < uniform).sum(1)
        mean, log_precision = (
            layer(context).view(star_count, shape.components, shape.dims)[torch.arange(star_count), component]
            for layer in (self.means, self.log_precisions)
        )
        return mean + torch.from_numpy(rng.standard_normal(mean.shape, np.float32)) / log_precision.exp()


class SmoothContextTransform(MaskedAffineAutoregressiveTransform):
    """One MAF layer. SiLU, unlike nflows' default ReLU, keeps ∇ ln f continuous."""

    def __init__(self, shape: FlowShape) -> None:
        super().__init__(shape.dims, shape.hidden, shape.smooth, num_blocks=1, activation=functional.silu)
        self.smooth = shape.smooth

    def forward(self, inputs: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        return super().forward(inputs, context[:, : self.smooth])

    def inverse(self, inputs: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        return super().inverse(inputs, context[:, : self.smooth])


class ConditionalFlow(Flow):
    """ln q(u | c) = ln p(u′ | c) + Σ ln α, where each layer maps uⱼ to αⱼ uⱼ + βⱼ, with α and β functions of
    c and of the u before uⱼ (Papamakarios et al. 2017). It starts close to the identity."""

    def __init__(self, shape: FlowShape) -> None:
        layers = []
        for _ in range(shape.transforms):
            layers += [Permutation(torch.arange(shape.dims).roll(-1)), SmoothContextTransform(shape)]
        super().__init__(CompositeTransform(layers), GaussianMixture(shape))
        self.shape = shape
        for index in range(1, len(layers), 2):
            _, _, (_, context), _, (final,) = iter_maf_layers(index)
            with torch.no_grad():
                self.get_parameter(f"{context}.bias").zero_()  # redundant with the parallel layer's bias
                self.get_parameter(f"{final}.weight").mul_(0.1)
                self.get_parameter(f"{final}.bias").view(-1, 2).copy_(torch.tensor([UNIT_SOFTPLUS, 0.0]))

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        return self.log_prob(inputs, context)

    def draw(self, context: Tensor, rng: np.random.Generator) -> Tensor:
        """Draw one u for each row of `context`, from shape (N, terms) to shape (N, dims)."""
        return invert_flow(self, getattr(self, BASE_ATTRIBUTE).draw(context, rng), context)


# A flow's weights as one stack of matrices, for the fused kernel and for a batched optimiser.
#
# Each layer is a matrix with its bias in column 0, padded with zeros to a common size.

LOGITS_LAYER, MEANS_LAYER = -3, -2  # the layers that give the mixture's weights and means


def get_stack_shape(shape: FlowShape) -> tuple[int, int, int]:
    """Return the (layers, rows, columns) of the packed weights."""
    rows = max(shape.hidden, shape.components * shape.dims, 2 * shape.dims)
    columns = 1 + max(shape.hidden + shape.smooth, shape.context, shape.dims)
    return len(list(_iter_layers(shape))), rows, columns


def pack_parameters(flow: ConditionalFlow) -> Tensor:
    """Copy the flow's parameters into one stack of matrices."""
    return _stack(flow, dict(flow.named_parameters()))


def pack_masks(flow: ConditionalFlow) -> Tensor:
    """Return a stack that is 1 for each weight that the autoregressive masks allow, and 0 elsewhere."""
    masks = {name: torch.ones_like(value) for name, value in flow.named_parameters()}
    return _stack(flow, masks | get_autoregressive_masks(flow))


def unpack_parameters(flow: ConditionalFlow, stack: Tensor) -> dict[str, Tensor]:
    """Return views of `stack`, keyed by the flow's parameter names."""
    views = {}
    for layer, modules in enumerate(_iter_layers(flow.shape)):
        column = 1
        for module in modules:
            outputs, inputs = flow.get_parameter(f"{module}.weight").shape
            views[f"{module}.weight"] = stack[layer, :outputs, column : column + inputs]
            column += inputs
        views[f"{modules[0]}.bias"] = stack[layer, :outputs, 0]
    return views


def _stack(flow: ConditionalFlow, values: dict[str, Tensor]) -> Tensor:
    stack = next(flow.parameters()).new_zeros(get_stack_shape(flow.shape))
    for name, view in unpack_parameters(flow, stack).items():
        view.copy_(values[name].detach())
    return stack


def _iter_layers(shape: FlowShape) -> Iterator[tuple[str, ...]]:
    """Yield the linear modules of each layer, in the kernel's order. The first of each holds the bias."""
    for index in range(shape.transforms):
        yield from iter_maf_layers(2 * index + 1)  # a permutation comes before each
    for head in ("logits", "means", "log_precisions"):
        yield (f"{BASE_ATTRIBUTE}.{head}",)
