"""f = ν(x) p(v | x): a smooth fit to the star counts, times a conditional flow."""

from abc import abstractmethod
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from galaccel.density.basis import DensityBasis
from galaccel.models.base import PhaseSpaceModel
from galaccel.models.scalings import Scalings
from galaccel.models.settings import ModelSettings
from galaccel.models.training_set import StarDraw, TrainingSet
from galaccel.models.velocity import VelocityModel


class SmoothDensity(nn.Module):
    """ln ν per kpc³, normalised to 1 over the survey volume."""

    coefficients: Tensor

    def __init__(self, basis: DensityBasis) -> None:
        super().__init__()
        self.basis = basis
        radial, azimuthal, vertical = basis.shape
        self.register_buffer("coefficients", torch.zeros(radial * azimuthal, vertical, dtype=torch.float64))

    def forward(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        coefficients = self.coefficients.double()
        return self.basis.compute_log_density(coefficients, R.double(), phi.double(), z.double(), torch)


class SmoothDensityModel(PhaseSpaceModel):
    """A model whose ν is fitted to the star counts before training. `spatial` holds its `DensityBasis`."""

    def __init__(self, settings: ModelSettings, scalings: Scalings, spatial: dict[str, Any]) -> None:
        super().__init__(settings, scalings, spatial)
        self.density = SmoothDensity(DensityBasis(**spatial))

    @classmethod
    def from_stars(cls, settings: ModelSettings, stars: TrainingSet) -> Self:
        fit = stars.density.fit_counts(stars.count_stars(), stars.rng)
        model = cls(settings, stars.scalings, asdict(fit.basis))
        model.density.coefficients.copy_(torch.from_numpy(fit.coefficients))
        return model

    def log_spatial(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        return self.density(R, phi, z)


class FactorisedModel(SmoothDensityModel, VelocityModel):
    """The default model."""

    @classmethod
    def from_stars(cls, settings: ModelSettings, stars: TrainingSet) -> Self:
        model = super().from_stars(settings, stars)
        model.tilt.fit(stars.draws)
        return model

    def compute_features(self, draw: StarDraw, stars: TrainingSet) -> Tensor:
        usable = draw if self.settings.marginalise else draw.take(draw.has_velocity)
        return super().compute_features(usable, stars)


class ConditionalModel(SmoothDensityModel):
    """The base for a user's own flow, which defines its layers in `__init__`, and `log_prob`."""

    @abstractmethod
    def log_prob(self, inputs: Tensor, context: Tensor) -> Tensor:
        """Compute ln q(u | c), (stars,), from standardized velocities (stars, 3) and R and z (stars, 2)."""

    def compute_context(self, R: Tensor, phi: Tensor, z: Tensor) -> Tensor:
        scalings = self.scalings
        return torch.stack(
            [(R - scalings.R_centre) / scalings.R_scale, (z - scalings.z_centre) / scalings.z_scale]
        )

    def log_flow(self, velocity: Tensor, context: Tensor) -> Tensor:
        context = context.expand(-1, *velocity.shape[1:]).flatten(1)
        log_q = self.log_prob(self.standardize_velocity(velocity).T, context.T)
        return log_q.view(velocity.shape[1:]) - self.v_scale.log().sum()

    def compute_features(self, draw: StarDraw, stars: TrainingSet) -> Tensor:
        """Stack the weight, u and c of the stars with full velocities."""
        draw = draw.take(draw.has_velocity)
        inputs = self.standardize_velocity(draw.velocity)
        return torch.cat([draw.weights[None], inputs, self.compute_context(*draw.position)])

    def compute_loss(self, features: Tensor, rng: np.random.Generator) -> Tensor:
        return -(self.log_prob(features[1:4].T, features[4:].T) @ features[0]) / features[0].sum()
