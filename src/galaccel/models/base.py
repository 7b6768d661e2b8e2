"""The interface of a learned distribution: to the trainer, to a checkpoint and to the estimators."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from galaccel.errors import UserError
from galaccel.models.optim import Schedule, build_schedule
from galaccel.models.region import RejectionSampler
from galaccel.models.scalings import Scalings
from galaccel.models.settings import BUILT_IN_MODELS, ModelSettings
from galaccel.models.training_set import StarDraw, TrainingSet


class PhaseSpaceModel(nn.Module, ABC):
    """ln f(x, v) = `log_spatial(x)` + `log_flow(v, compute_context(x))`, with f per kpc³ (km/s)³.

    A checkpoint holds the constructor's three arguments as JSON values, and the state dict. `spatial` is
    whatever describes the subclass's spatial factor. For a flow of your own, start from `ConditionalModel`.
    """

    PREFERS_GPU = False  #: whether trainer.accelerator=auto takes a GPU

    v_centre: Tensor
    v_scale: Tensor

    def __init__(self, settings: ModelSettings, scalings: Scalings, spatial: dict[str, Any]) -> None:
        super().__init__()
        self.settings = settings
        self.scalings = scalings
        self.spatial = spatial
        self.register_buffer("v_centre", torch.tensor(scalings.v_centre)[:, None], persistent=False)
        self.register_buffer("v_scale", torch.tensor(scalings.v_scale)[:, None], persistent=False)

    def forward(self, position: Tensor, velocity: Tensor) -> Tensor:
        """Compute ln f, (stars,), from (3, stars) of R, φ, z in kpc and radians, and of v in km/s."""
        position = position.double()
        context = self.compute_context(*position).float()
        return (
            self.log_spatial(*position) + self.log_flow(velocity.float()[..., None], context[..., None])[:, 0]
        )

    def describe(self) -> dict[str, Any]:
        """Return the constructor's arguments as JSON values."""
        return {"settings": asdict(self.settings), "scalings": asdict(self.scalings), "spatial": self.spatial}

    def standardize_velocity(self, velocity: Tensor) -> Tensor:
        """Compute (v − v₀) / s, as (3, stars), with the sample's own centre and scale."""
        return (velocity.flatten(1) - self.v_centre) / self.v_scale

    @classmethod
    @abstractmethod
    def from_stars(cls, settings: ModelSettings, stars: TrainingSet) -> Self:
        """Create a model, and fit whatever needs no gradient descent."""

    @abstractmethod
    def compute_features(self, draw: StarDraw, stars: TrainingSet) -> Tensor:
        """Compute, once, all that `compute_loss` needs of the usable stars in `draw`: (features, stars)."""

    @abstractmethod
    def compute_loss(self, features: Tensor, rng: np.random.Generator) -> Tensor:
        """Compute the mean negative log-likelihood of a batch. Random numbers may come only from `rng`."""

    def build_schedule(self, row_count: int, measured_star_count: int) -> Schedule:
        """Plan the steps for `row_count` rows of features, of which `measured_star_count` have full v."""
        return build_schedule(self.settings, row_count, measured_star_count)

    def build_optimizer(self, schedule: Schedule) -> Optimizer:
        """Create the optimizer, which takes `schedule.steps` steps."""
        return Adam(self.parameters(), lr=self.settings.learning_rate)

    def build_plateau_scheduler(self, optimizer: Optimizer) -> ReduceLROnPlateau | None:
        """Create an optional scheduler, which gets each epoch's loss. Training ends at its minimum rate."""
        return None

    @abstractmethod
    def log_spatial(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        """Compute the term of ln f that depends only on position, in float64."""

    @abstractmethod
    def compute_context(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        """Compute all that `log_flow` needs of each position, as (terms, positions)."""

    @abstractmethod
    def log_flow(self, velocity: Tensor, context: Tensor) -> Tensor:
        """Compute the rest of ln f in float32, as (P, V) for V velocities at each of P positions.

        `velocity` is (3, P, V) in km/s, and `context` is (terms, P, 1) or (terms, P, V).
        """

    def compute_flow_gradients(self, velocity: Tensor, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Compute `log_flow`, and its gradients at each velocity with respect to `velocity` and `context`."""
        leaves = velocity.requires_grad_(), context.expand(-1, *velocity.shape[1:]).requires_grad_()
        flow = self.log_flow(*leaves)
        velocity_gradient, context_gradient = torch.autograd.grad(flow.sum(), leaves, materialize_grads=True)
        return flow.detach(), velocity_gradient, context_gradient

    def draw_stars(self, sampler: RejectionSampler) -> Tensor:
        """Draw some stars from f within the volume, as (6, stars): R, φ, z and v. Optional in a subclass."""
        raise UserError(f"{type(self).__name__} cannot be sampled, since it has no method draw_stars.")


def check_built_in(target: str | None) -> None:
    """Raise UserError unless the stored dotted path `target` is that of a built-in model."""
    if target not in BUILT_IN_MODELS.values():
        raise UserError(
            f"The members are of the class {target}, and galaccel runs no code that a stored run names. "
            f"If you trust it, pass model_class={target}."
        )


def restore_model(
    description: Mapping[str, Any], state_dict: Mapping[str, Tensor], model_class: Any = None
) -> PhaseSpaceModel:
    """Rebuild a frozen model from its `describe()`, as a `model_class` or else as a built-in model."""
    settings = ModelSettings.from_plain(description["settings"])
    if model_class is None:
        check_built_in(settings.target)
        model_class = settings.import_model_class()
    model = model_class(settings, Scalings(**description["scalings"]), description["spatial"])
    model.load_state_dict(state_dict)
    return model.requires_grad_(False).eval()
