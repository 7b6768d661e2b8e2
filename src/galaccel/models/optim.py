"""The training schedule of a flow, and the SOAP optimiser."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from galaccel.models.settings import ModelSettings

EPOCHS = 10  # the steps are divided into this many epochs, for logs and checkpoints
# These give the cheapest schedule, on mocks of 10⁴ to 10⁶ stars, whose own noise (the scatter of members that
# see the same stars) is well below the bootstrap's. The step count and the batch size scale as powers of the
# star count, and the batch size is then adjusted so that the averaged steps are complete rounds.
REFERENCE_STAR_COUNT = 1e6
REFERENCE_STEP_COUNT, STEPS_POWER = 640, 1 / 3
REFERENCE_BATCH_SIZE, BATCH_POWER = 4096, 0.6
MAX_STEP_COUNT = 1100
# With smaller batches, noise in the weights widens the flow, which biases a_z by 0.3% at 10⁴ stars.
MIN_BATCH_SIZE = 1536
MAX_BATCH_SIZE = 12_000  # beyond this, more stars only lengthen the averaged round
WARM_UP_FRACTION = 0.04
LEAD_IN_FRACTION = 0.3
AVERAGED_FRACTION = 0.3
FINAL_RATE_FACTOR = 0.3  # of the peak rate
APPROACH_SPLIT = 4
# A schedule shorter than the reference raises its rate in proportion, up to this factor. Otherwise a small
# tracer's flow does not learn how its dispersions grow with height, and a_z is 3% too strong at 0.2 kpc.
MAX_RATE_BOOST = 2.5


@dataclass(frozen=True)
class Schedule:
    """A round is one pass over the stars. The weights are averaged over the last `averaged_steps`.

    Every round has the same batches in the same order. So once the rate is steady, the weights circle the
    optimum with a period of one round, and the batches' noise cancels from their mean over complete rounds.
    The steps before that need only come near the optimum, and their batches are `split` times smaller.
    """

    steps_per_round: int
    steps_per_epoch: int
    epochs: int
    averaged_steps: int = 0
    settled_steps: int = 0  # the averaged steps, and a lead-in with the same batches and rate
    split: int = 1
    boost: float = 1.0  # of the learning rate

    @property
    def steps(self) -> int:
        return self.steps_per_epoch * self.epochs

    def get_batch_partition(self, step: int) -> tuple[int, int]:
        """Return (index, count): `step` trains on that one of `count` equal partitions of the stars."""
        remaining = self.steps - 1 - step
        if remaining < self.settled_steps:
            return remaining % self.steps_per_round, self.steps_per_round
        parts = self.steps_per_round * self.split
        return (remaining + self.settled_steps * (self.split - 1)) % parts, parts

    def get_rate_factor(self, step: int) -> float:
        """Return the factor on the learning rate: a linear warm-up, a linear decay, then a plateau."""
        decay = 1 - (1 - FINAL_RATE_FACTOR) * step / max(1, self.steps - self.settled_steps)
        warm_up = (step + 1) / max(1.0, WARM_UP_FRACTION * self.steps)
        return self.boost * min(warm_up, max(FINAL_RATE_FACTOR, decay))


def build_schedule(settings: ModelSettings, row_count: int, velocity_count: int) -> Schedule:
    """Build the schedule from `settings.steps` and `settings.batch_size`, or else from the sample's size.

    Parameters
    ----------
    settings
        The model's settings.
    row_count
        The number of training rows.
    velocity_count
        The number of stars with all three velocity components.
    """
    relative_size = max(velocity_count, 1) / REFERENCE_STAR_COUNT
    default_step_count = min(MAX_STEP_COUNT, round(REFERENCE_STEP_COUNT * relative_size**STEPS_POWER))
    step_count = settings.steps or default_step_count
    averaged = max(1, round(AVERAGED_FRACTION * step_count))
    batch_size = settings.batch_size or max(MIN_BATCH_SIZE, REFERENCE_BATCH_SIZE * relative_size**BATCH_POWER)
    steps_per_round = max(1, round(row_count / batch_size))
    rounds = round(averaged / steps_per_round)
    extra_steps = 0
    if not settings.batch_size:
        rounds = max(1, rounds)
        extra_steps = 0 if settings.steps else max(0, row_count // MAX_BATCH_SIZE - averaged)
        steps_per_round = max(1, averaged // rounds) + extra_steps
    averaged = rounds * steps_per_round or averaged
    epochs = min(EPOCHS, step_count)
    boost = min(max(REFERENCE_STEP_COUNT / step_count, 1.0), MAX_RATE_BOOST)
    return Schedule(
        steps_per_round,
        steps_per_epoch=math.ceil((step_count + extra_steps) / epochs),
        epochs=epochs,
        averaged_steps=averaged,
        settled_steps=averaged + round(LEAD_IN_FRACTION * step_count),
        split=1 if settings.batch_size else APPROACH_SPLIT,
        boost=1.0 if settings.steps else boost,
    )


# SOAP (Vyas et al. 2024, arXiv:2409.11321): Adam in the eigenbasis of each matrix's gradient covariances.
#
# For a matrix W with gradient G, let U and V hold the eigenvectors of the running means of G Gᵀ and Gᵀ G.
# With m and s the running means of Uᵀ G V and of its square, corrected for their start at zero,
#
#     W ← W − rate · U [m / (√s + ε)] Vᵀ.
#
# Every parameter is a stack of matrices, so the entire flow takes one batched step. On layers this small, a
# step that goes layer by layer costs several times the forward and backward pass.

BETAS = (0.9, 0.99)  # Adam's, with a memory of the variance that is short beside a few hundred steps
COVARIANCE_DECAY = 0.98
BASIS_INTERVAL = 20  # steps between eigendecompositions: at 10 they cost more and gain nothing
MAX_GRADIENT_NORM = 2.0  # limits the effect of an outlier on one step
EPSILON = 1e-7


class Soap(torch.optim.Optimizer):
    """Follows `schedule`, and leaves the weights at their mean over its last steps (Polyak averaging).

    Each stack comes with a factor on the learning rate for each of its matrices.
    """

    def __init__(self, stacks: Iterable[tuple[Tensor, Tensor]], lr: float, schedule: Schedule) -> None:
        super().__init__([{"params": [stack], "factors": factors} for stack, factors in stacks], {"lr": lr})
        self.schedule = schedule

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                (stack,) = group["params"]
                state = self.state[stack]
                rate = group["lr"] * self.schedule.get_rate_factor(state.get("steps", 0))
                direction = _compute_direction(state, _clip_gradient(stack.grad))
                stack.addcmul_(direction, group["factors"].to(stack.device), value=-rate)
                self._average(state, stack)
        return loss

    def _average(self, state: dict[str, Any], stack: Tensor) -> None:
        count = state["steps"] - (self.schedule.steps - self.schedule.averaged_steps)
        if count > 0:
            state["average"] = stack.clone() if count == 1 else state["average"].lerp_(stack, 1 / count)
            if count == self.schedule.averaged_steps:
                stack.copy_(state["average"])


def _clip_gradient(gradient: Tensor) -> Tensor:
    norm = 0.0 if gradient.is_meta else torch.linalg.vector_norm(gradient).item()
    if not math.isfinite(norm):
        raise FloatingPointError("the gradient is not finite")
    return gradient if norm <= MAX_GRADIENT_NORM else gradient * (MAX_GRADIENT_NORM / norm)


def _compute_direction(state: dict[str, Any], G: Tensor) -> Tensor:
    if not state:
        state.update(steps=0, left=G @ G.mT, right=G.mT @ G, m=torch.zeros_like(G), s=torch.zeros_like(G))
    state["left"].baddbmm_(G, G.mT, beta=COVARIANCE_DECAY, alpha=1 - COVARIANCE_DECAY)
    state["right"].baddbmm_(G.mT, G, beta=COVARIANCE_DECAY, alpha=1 - COVARIANCE_DECAY)
    if state["steps"] % BASIS_INTERVAL == 0:
        U, V = _compute_eigenvectors(state["left"]), _compute_eigenvectors(state["right"])
        if state["steps"]:
            # Rotate the variance with the mean. Otherwise a direction that had a small variance in the old
            # basis takes a step hundreds of times too long, and training diverges.
            left, right = U.mT @ state["U"], state["V"].mT @ V
            state.update(m=left @ state["m"] @ right, s=left.square() @ state["s"] @ right.square())
        state.update(U=U, V=V)
    state["steps"] += 1
    U, V, m, s = state["U"], state["V"], state["m"], state["s"]
    rotated_gradient = U.mT.bmm(G).bmm(V)
    m.lerp_(rotated_gradient, 1 - BETAS[0])
    s.lerp_(rotated_gradient.square_(), 1 - BETAS[1])
    m_bias, s_bias = (1 - beta ** state["steps"] for beta in BETAS)
    denominator = s.sqrt().mul_(m_bias / math.sqrt(s_bias)).add_(EPSILON)
    return U.bmm(m / denominator).bmm(V.mT)


def _compute_eigenvectors(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.to(covariance.dtype).contiguous()
