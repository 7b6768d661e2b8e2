"""Evaluate a trained model on numpy arrays: ln f, its gradients by automatic differentiation, and samples."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from galaccel.coordinates.phase_space import Array, Frame, Gradients, Stars
from galaccel.coordinates.volume import Volume
from galaccel.models.base import PhaseSpaceModel
from galaccel.models.region import RejectionSampler


class LearnedDistribution:
    """A trained model as a distribution function f, per d³x d³v in kpc and km/s."""

    def __init__(self, model: PhaseSpaceModel) -> None:
        self.model = model

    @torch.no_grad()
    def log_f(self, points: Stars) -> Array:
        """Return ln f with shape (P, V), for `points` with V velocities at each of P positions."""
        position = _stack_positions(points)
        context = self.model.compute_context(*position).float()
        flow = self.model.log_flow(_stack_velocities(points), context[..., None])
        return self.model.log_spatial(*position).numpy()[:, None] + flow.numpy()

    @torch.no_grad()
    def sample(self, count: int, volume: Volume, frame: Frame, rng: np.random.Generator) -> Stars:
        """Draw `count` independent stars from f, within `volume`."""
        sampler = RejectionSampler(volume, frame, rng)
        batches: list[Tensor] = []
        while sum(batch.shape[1] for batch in batches) < count:
            batches.append(self.model.draw_stars(sampler))
        return Stars(*torch.cat(batches, 1)[:, :count].numpy())

    @torch.inference_mode(False)
    @torch.enable_grad()
    def gradients(self, points: Stars) -> Gradients:
        """Return g = ln f and its gradients, each with shape (P, V).

        ∂g/∂x = ∂(log_spatial)/∂x + Σₖ ∂(log_flow)/∂cₖ ∂cₖ/∂x, where c is the context.
        """
        position = _stack_positions(points).requires_grad_()
        spatial = self.model.log_spatial(*position)
        context, context_jacobian = self._compute_context_jacobian(position.detach())
        flow, velocity_gradient, context_gradient = self.model.compute_flow_gradients(
            _stack_velocities(points), context[..., None]
        )
        flow_gradient = context_jacobian.permute(2, 0, 1) @ context_gradient.transpose(0, 1)
        spatial_gradient = _compute_gradient(spatial, position)[..., None]
        position_gradient = flow_gradient.transpose(0, 1).numpy() + spatial_gradient.numpy()
        log_f = spatial.detach().numpy()[:, None] + flow.numpy()
        return Gradients(log_f, *position_gradient, *velocity_gradient.numpy())

    def _compute_context_jacobian(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return c and ∂c/∂x, with shape (3, terms, positions). One copy of x per term allows one pass."""
        copies = position.repeat(1, self._term_count).requires_grad_()
        terms = self.model.compute_context(*copies).view(self._term_count, self._term_count, -1)
        context = terms.diagonal().T
        jacobian = _compute_gradient(context, copies).view(3, self._term_count, -1)
        return context.detach().float(), jacobian.float()

    @cached_property
    def _term_count(self) -> int:
        return len(self.model.compute_context(*torch.ones(3, 1, dtype=torch.float64)))


def _stack_positions(points: Stars) -> Tensor:
    return torch.from_numpy(np.stack([points.R[:, 0], points.phi[:, 0], points.z[:, 0]], dtype=np.float64))


def _stack_velocities(points: Stars) -> Tensor:
    return torch.from_numpy(np.stack([points.v_R, points.v_phi, points.v_z], dtype=np.float32))


def _compute_gradient(values: Tensor, position: Tensor) -> Tensor:
    """Return each value's gradient. Each depends only on its own position, so their sum suffices."""
    return torch.autograd.grad(values.sum(), position)[0]
