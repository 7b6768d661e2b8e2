"""Evaluate a flow from its packed weights: with a C kernel on a CPU, and otherwise with nflows."""

import ctypes
import functools
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from galaccel.models import maf
from galaccel.models.maf import ConditionalFlow, FlowShape
from galaccel.utils.files import compute_digest, write_atomically

KERNEL_SOURCE = Path(__file__).with_name("kernel.c")
COMPILER_FLAGS = ["-O2", "-std=gnu11", "-ffp-contract=fast", "-shared", "-fPIC"]
ARCHITECTURE_FLAGS = [["-march=native"], ["-mcpu=native"], []]  # compilers spell "this processor" differently

# The quadrature of `impute_velocities`.
NODE_COUNT = 6  # each costs a forward pass. They are 0.8 σ apart at the centre, enough for the cold stars
NODE_RANGE = 2.4  # in s = asinh t, which reaches 5.5 σ

# The log ratio of hot to cold stars changes by several units with height, and all other weights by tenths. At
# the common rate it does not converge, which biases a_z by several per cent. For a mixture of σ_z = 12 to
# 25 km/s (benchmarks/small_samples.py), factors of 8 and 25 do equally well.
LOGITS_RATE_FACTOR = 8.0
# To follow the phase spiral, the means must vary by a full dispersion with height. With a factor of 1, the
# correlation with the exact spiral (the paper's figure 5) is only 0.44.
MEANS_RATE_FACTOR = 4.0

log = logging.getLogger(__name__)


class FlowKernel:
    """The compiled kernel.c. It takes float32 CPU tensors, with inputs and context as (features, stars)."""

    def __init__(self, library: Path) -> None:
        self._library = ctypes.CDLL(str(library))
        self._library.draw.argtypes = [ctypes.c_void_p] * 5 + [ctypes.c_int64, ctypes.c_int, ctypes.c_float]
        self._library.log_prob.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_int64] + [ctypes.c_void_p] * 4

    def log_prob(self, stack: Tensor, inputs: Tensor, context: Tensor) -> Tensor:
        """Return ln p for each star. `stack` holds the masked weights."""
        log_p = stack.new_empty(inputs.shape[1])
        self._call("log_prob", stack, inputs, context, None, len(log_p), log_p, None, None, None)
        return log_p

    def compute_parameter_gradient(
        self, stack: Tensor, inputs: Tensor, context: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return ln p, and the gradient of Σ weights · ln p with respect to `stack`."""
        log_p, gradient = map(stack.new_empty, (weights.shape, stack.shape))
        self._call("log_prob", stack, inputs, context, weights, len(log_p), log_p, gradient, None, None)
        return log_p, gradient

    def compute_input_gradients(self, stack: Tensor, inputs: Tensor, context: Tensor) -> tuple[Tensor, ...]:
        """Return ln p, and its gradients with respect to `inputs` and `context`."""
        log_p, *gradients = map(stack.new_empty, (inputs.shape[1:], inputs.shape, context.shape))
        self._call("log_prob", stack, inputs, context, None, len(log_p), log_p, None, *gradients)
        return log_p, *gradients

    def draw(
        self, stack: Tensor, inputs: Tensor, direction: Tensor, context: Tensor, uniforms: Tensor
    ) -> Tensor:
        """Return `inputs` moved along `direction`, as `impute_velocities` describes."""
        moved = inputs.float().clone(memory_format=torch.contiguous_format)
        self._call("draw", stack, moved, direction, context, uniforms, moved.shape[1], NODE_COUNT, NODE_RANGE)
        return moved

    def _call(self, name: str, *arguments: Tensor | float | None) -> None:
        """Call a C function, with each tensor as a pointer. Outputs must be contiguous and float32."""
        values = [x.float().contiguous() if isinstance(x, Tensor) else x for x in arguments]
        if getattr(self._library, name)(*(x.data_ptr() if isinstance(x, Tensor) else x for x in values)):
            raise MemoryError("cannot allocate the flow kernel's work buffer")


@functools.cache
def load_kernel(shape: FlowShape) -> FlowKernel | None:
    """Load the kernel for `shape`, compiling it on first use. Return None if there is no C compiler."""
    _, rows, columns = maf.get_stack_shape(shape)
    constants = asdict(shape) | {"rows": rows, "columns": columns}
    sizes = [f"-D{name.upper()}={int(value)}" for name, value in constants.items()]
    command = [*shlex.split(os.environ.get("CC") or "cc"), *COMPILER_FLAGS, *sizes]
    # The processor is part of the name, since a cluster's nodes can share a cache but not instruction sets.
    digest = compute_digest([KERNEL_SOURCE.read_text(encoding="utf-8"), command, _describe_processor()])
    name = f"flow-{digest}.so"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "galaccel"
    with suppress(OSError):
        return FlowKernel(cache / name)
    with suppress(OSError):  # the cache may be read-only, or mounted noexec
        return _compile(command, cache / name)
    with tempfile.TemporaryDirectory() as directory, suppress(OSError):
        return _compile(command, Path(directory) / name)
    log.warning("No working C compiler (cc, or $CC): using torch, which is much slower.")
    return None


def _compile(command: list[str], library: Path) -> FlowKernel:
    with write_atomically(library) as temporary_file:
        files = [str(KERNEL_SOURCE), "-o", str(temporary_file)]
        builds = ([*command, *flags, *files] for flags in ARCHITECTURE_FLAGS)
        if not any(subprocess.run(build, capture_output=True).returncode == 0 for build in builds):
            raise OSError("the kernel did not compile")
    return FlowKernel(library)


def _describe_processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.system()} {platform.machine()} {features or platform.node()}"


class PackedFlow(nn.Module):
    """A trainable copy of a flow's weights. Inputs and context are (features, stars)."""

    mask: Tensor
    flow: ConditionalFlow

    def __init__(self, flow: ConditionalFlow) -> None:
        super().__init__()
        self.stack = nn.Parameter(maf.pack_parameters(flow))
        self.register_buffer("mask", maf.pack_masks(flow), persistent=False)
        self.__dict__["flow"] = flow  # not a submodule: its owner stores and moves it

    def log_prob(self, inputs: Tensor, context: Tensor) -> Tensor:
        """Return ln p, differentiable with respect to `inputs` and `context`."""
        if (kernel := self.get_kernel()) is None:
            return self._evaluate_with_nflows(self.stack.detach(), inputs, context)
        if not (inputs.requires_grad or context.requires_grad):
            return kernel.log_prob(self.get_masked_stack(), inputs, context)
        log_p, by_input, by_context = kernel.compute_input_gradients(self.get_masked_stack(), inputs, context)
        return log_p + linearize(inputs, by_input).sum(0) + linearize(context, by_context).sum(0)

    def log_likelihood(self, inputs: Tensor, context: Tensor, weights: Tensor) -> Tensor:
        """Return Σ weights · ln p, differentiable with respect to the flow's parameters."""
        if (kernel := self.get_kernel()) is None:
            return self._evaluate_with_nflows(self.stack, inputs, context) @ weights
        if not torch.is_grad_enabled():
            return kernel.log_prob(self.get_masked_stack(), inputs, context) @ weights
        log_p, gradient = kernel.compute_parameter_gradient(self.get_masked_stack(), inputs, context, weights)
        return _KnownGradient.apply(self.stack, log_p @ weights, gradient.mul_(self.mask))

    def get_rate_factors(self) -> Tensor:
        """Return the learning rate factor for each matrix of the stack, with shape (layers, 1, 1)."""
        factors = torch.ones(len(self.stack), 1, 1)
        factors[maf.LOGITS_LAYER], factors[maf.MEANS_LAYER] = LOGITS_RATE_FACTOR, MEANS_RATE_FACTOR
        return factors

    def get_masked_stack(self) -> Tensor:
        """Return the detached weights, with the autoregressive masks applied."""
        return self.stack.detach() * self.mask

    def update_flow(self) -> None:
        """Copy the packed weights back into the nflows flow."""
        self.flow.load_state_dict(maf.unpack_parameters(self.flow, self.get_masked_stack()), strict=False)

    def get_kernel(self) -> FlowKernel | None:
        """Return the C kernel, or None unless the weights are float32 on a CPU and it compiled."""
        usable = self.stack.device.type == "cpu" and self.stack.dtype == torch.float32
        return load_kernel(self.flow.shape) if usable else None

    def _evaluate_with_nflows(self, stack: Tensor, inputs: Tensor, context: Tensor) -> Tensor:
        return functional_call(self.flow, maf.unpack_parameters(self.flow, stack), (inputs.T, context.T))


class _KnownGradient(torch.autograd.Function):
    """A scalar `value` with a given `gradient` with respect to `x`. It is faster than `linearize`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream * ctx.gradient, None, None


def linearize(x: Tensor, slope: Tensor) -> Tensor:
    """Return zeros whose derivative with respect to `x` is `slope`, to give autograd a known gradient."""
    return slope * (x - x.detach())


@torch.no_grad()
def impute_velocities(
    flow: PackedFlow, known: Tensor, direction: Tensor, context: Tensor, rng: np.random.Generator
) -> Tensor:
    """Draw each scaled velocity from the flow on its line `known` + t `direction`, with shape (3, stars).

    The gradient of ln ∫ p dv_los is the mean gradient of ln p under p(v_los | proper motion, position)
    (Fisher's identity). So training on a draw from the current flow marginalises a missing radial velocity.

    t = sinh s is one of `NODE_COUNT` values, evenly spaced in s with a common random shift, and chosen in
    proportion to p cosh s. Over the shifts this samples p, up to the square of the trapezoid rule's error.
    """
    uniforms = torch.from_numpy(rng.random((2, known.shape[1]), dtype=np.float32)).to(known.device)
    if kernel := flow.get_kernel():
        return kernel.draw(flow.get_masked_stack(), known, direction, context, uniforms)
    missing = (direction != 0).any(0).nonzero()[:, 0]
    shift, quantile = uniforms[:, missing]
    spacing = 2 * NODE_RANGE / NODE_COUNT
    nodes = (torch.arange(NODE_COUNT, device=shift.device)[:, None] + shift) * spacing - NODE_RANGE
    candidates = known[:, None, missing] + direction[:, None, missing] * nodes.sinh()
    log_p = flow.log_prob(candidates.flatten(1), context[:, missing].repeat(1, NODE_COUNT)).view(nodes.shape)
    cumulative = (log_p.softmax(0) * nodes.cosh()).cumsum(0)
    chosen = (cumulative[:-1] < quantile * cumulative[-1]).sum(0, keepdim=True)
    return known.index_add(1, missing, direction[:, missing] * nodes.gather(0, chosen).sinh())
