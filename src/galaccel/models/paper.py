"""The two models of Naik et al. (2022): a joint 5D MAF, and separate flows for ν and p(v | x)."""

import math
from typing import Any, Self

import numpy as np
import torch
from nflows.flows import MaskedAutoregressiveFlow
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from galaccel.models.base import PhaseSpaceModel
from galaccel.models.fused import PackedFlow
from galaccel.models.maf import ConditionalFlow, FlowShape, invert_flow
from galaccel.models.optim import Schedule
from galaccel.models.region import Footprint, RejectionSampler
from galaccel.models.scalings import Scalings
from galaccel.models.settings import ModelSettings
from galaccel.models.training_set import StarDraw, TrainingSet
from galaccel.models.velocity import VelocityModel

MAX_HEIGHT_KPC = 2.5  # the authors train on no star beyond this
VELOCITY_UNIT_KM_S = 100.0  # positions stay in kpc
RESIDUAL_BLOCK_COUNT = 2
EDGE_MARGIN = 1e-4  # of the radial range, so that a star on the edge maps to a finite number


class JointFlowModel(PhaseSpaceModel):
    """`spatial` describes the survey's `Footprint`."""

    PREFERS_GPU = True

    def __init__(self, settings: ModelSettings, scalings: Scalings, spatial: dict[str, Any]) -> None:
        super().__init__(settings, scalings, spatial)
        self.footprint = Footprint(**spatial)
        self.v_scale.fill_(VELOCITY_UNIT_KM_S)
        self.flow = MaskedAutoregressiveFlow(5, settings.hidden, settings.transforms, RESIDUAL_BLOCK_COUNT)

    @classmethod
    def from_stars(cls, settings: ModelSettings, stars: TrainingSet) -> Self:
        return cls(settings, stars.scalings, Footprint.describe(stars.sample.frame, stars.sample.volume))

    def compute_features(self, draw: StarDraw, stars: TrainingSet) -> Tensor:
        """Stack the weight and the flow's five inputs."""
        draw = draw.take(draw.has_velocity & (draw.position[2].abs() < MAX_HEIGHT_KPC))
        weights = stars.compute_volume_weights(draw)[None]
        velocity = self.standardize_velocity(draw.velocity)
        return torch.cat([weights, self.compute_context(*draw.position), velocity])

    def compute_loss(self, features: Tensor, rng: np.random.Generator) -> Tensor:
        return -(self.flow.log_prob(features[1:].T.contiguous()) @ features[0]) / features[0].sum()

    def build_schedule(self, row_count: int, measured_star_count: int) -> Schedule:
        """Make each epoch one pass over the stars, unless `steps` is set."""
        schedule = super().build_schedule(row_count, measured_star_count)
        per_round = schedule.steps_per_round
        return schedule if self.settings.steps else Schedule(per_round, per_round, self.settings.max_epochs)

    def build_plateau_scheduler(self, optimizer: Optimizer) -> ReduceLROnPlateau:
        """Halve the learning rate on a plateau, with the authors' parameters."""
        return ReduceLROnPlateau(optimizer, factor=0.5, patience=5, cooldown=10, min_lr=2e-6)

    def log_spatial(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        """Compute −ln(R Δφ), since the flow is a density in (R, z, v)."""
        return -self.footprint.compute_log_arc_length(R, z)

    def compute_context(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        return torch.stack([R - self.scalings.R_centre, z - self.scalings.z_centre])

    def log_flow(self, velocity: Tensor, context: Tensor) -> Tensor:
        context = context.expand(-1, *velocity.shape[1:]).flatten(1)
        log_q = self.flow.log_prob(torch.cat([context, self.standardize_velocity(velocity)]).T.contiguous())
        return log_q.view(velocity.shape[1:]) - 3 * math.log(VELOCITY_UNIT_KM_S)

    def draw_stars(self, sampler: RejectionSampler) -> Tensor:
        """Draw R, z and v from the flow, with uniform φ, and accept in proportion to 1 / Δφ."""
        phi = torch.from_numpy(sampler.draw_azimuths())
        noise = sampler.rng.standard_normal((len(phi), 5), np.float32)
        drawn = invert_flow(self.flow, torch.from_numpy(noise)).T
        position = torch.stack([drawn[0] + self.scalings.R_centre, phi, drawn[1] + self.scalings.z_centre])
        stars = torch.cat([position, self.v_centre + self.v_scale * drawn[2:]])[:, sampler.contains(position)]
        return stars[:, sampler.draw_acceptance_mask(self.log_spatial(*stars[:3]) + stars[0].log())]


class TwoFlowModel(VelocityModel):
    """`spatial` describes the survey's `Footprint`."""

    def __init__(self, settings: ModelSettings, scalings: Scalings, spatial: dict[str, Any]) -> None:
        super().__init__(settings, scalings, spatial)
        self.footprint = Footprint(**spatial)
        shape = FlowShape(2, settings.transforms, settings.hidden, settings.components, context=1, smooth=1)
        self.position_flow = ConditionalFlow(shape)
        self.packed_positions = PackedFlow(self.position_flow)

    @classmethod
    def from_stars(cls, settings: ModelSettings, stars: TrainingSet) -> Self:
        model = cls(settings, stars.scalings, Footprint.describe(stars.sample.frame, stars.sample.volume))
        model.tilt.fit(stars.draws)
        return model

    def compute_features(self, draw: StarDraw, stars: TrainingSet) -> Tensor:
        """Stack the weight and the two inputs of the flow for ν, and the features of the velocity flow."""
        inputs, _ = self._transform_position(draw.position[0], draw.position[2])
        weights = stars.compute_volume_weights(draw)[None]
        return torch.cat([weights, inputs, super().compute_features(draw, stars)])

    def compute_loss(self, features: Tensor, rng: np.random.Generator) -> Tensor:
        weights, inputs = features[0] / features[0].sum(), features[1:3]
        positions = self.packed_positions.log_likelihood(inputs, torch.zeros_like(weights)[None], weights)
        return super().compute_loss(features[3:], rng) - positions

    def log_spatial(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        """Compute ln ν = ln p(R, z) − ln(R Δφ)."""
        inputs, log_jacobian = self._transform_position(R, z)
        log_p = self.packed_positions.log_prob(inputs.float(), R.new_zeros(1, len(R)).float())
        return log_p + log_jacobian - self.footprint.compute_log_arc_length(R, z)

    def _transform_position(self, R: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the flow's inputs and their log-Jacobian. A probit maps the radial edges to infinity."""
        volume = self.footprint.volume
        scalings = self.scalings
        width = (volume.R_max - volume.R_min) * (1 + 2 * EDGE_MARGIN)
        fraction = ((R - volume.R_min) / width + EDGE_MARGIN).clamp(EDGE_MARGIN / 2, 1 - EDGE_MARGIN / 2)
        probit = torch.special.ndtri(fraction)
        log_jacobian = probit**2 / 2 + math.log(math.sqrt(2 * math.pi) / (width * scalings.z_scale))
        return torch.stack([probit, (z - scalings.z_centre) / scalings.z_scale]), log_jacobian
