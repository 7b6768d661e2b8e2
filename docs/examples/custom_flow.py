"""A flow of your own: a Gaussian in velocity, whose mean and width are a small network of R and z."""

import torch
from torch import nn

from galaccel.models.factorised import ConditionalModel


class GaussianFlow(ConditionalModel):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        width = self.settings.options["width"]  # a key of conf/model/gaussian.yaml
        self.network = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 6))

    def log_prob(self, inputs, context):
        """Compute ln q for standardized velocities (stars, 3), given standardized R and z (stars, 2)."""
        mean, log_sigma = self.network(context).chunk(2, dim=1)
        return torch.distributions.Normal(mean, log_sigma.exp()).log_prob(inputs).sum(1)
