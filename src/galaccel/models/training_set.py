"""What a model learns from: one member's draw of one tracer's stars."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.density.plan import DensityPlan
from galaccel.io.settings import SelectionMode
from galaccel.models.scalings import Scalings
from galaccel.selection.sample import Sample

MIN_COMPLETENESS = 1e-2  # of the median: one star must not outweigh a batch
MEDIAN_STAR_COUNT = 100_000  # enough for a median


@dataclass(frozen=True)
class StarDraw:
    """Distinct stars in a random order, along the last axis. One with no radial velocity has 0 for it."""

    rows: Array  # in the sample
    position: Tensor  # R, φ, z
    velocity: Tensor  # v_R, v_φ, v_z
    weights: Tensor  # how often the bootstrap drew each
    has_velocity: Tensor

    @staticmethod
    def concatenate(draws: Sequence[StarDraw]) -> StarDraw:
        """Join `draws` along the axis of stars."""
        rows, *tensors = zip(*(vars(draw).values() for draw in draws), strict=True)
        return StarDraw(np.concatenate(rows), *(torch.cat(parts, -1) for parts in tensors))

    def take(self, mask: Tensor) -> StarDraw:
        """Select the stars where the boolean `mask` is True."""
        if mask.all():
            return self
        indices = np.flatnonzero(mask.numpy())
        rows, *tensors = vars(self).values()
        selected = (torch.from_numpy(tensor.numpy().take(indices, -1)) for tensor in tensors)
        return StarDraw(rows[indices], *selected)

    @property
    def has_proper_motion(self) -> Tensor:
        """False for a star of which only the position is used."""
        return self.velocity[0].isfinite()

    @property
    def stars(self) -> Stars:
        return Stars(*self.position.numpy(), *self.velocity.numpy())


@dataclass(frozen=True)
class TrainingSet:
    """The stars come in several `draws`, so that no temporary array is as long as the catalogue.

    `rng` is there for a member that bootstraps, which must then also draw from any prior that it uses.
    """

    sample: Sample
    density: DensityPlan
    scalings: Scalings
    draws: list[StarDraw]
    rng: np.random.Generator | None
    measured_star_count: int  # with all three velocities, each counted as often as it was drawn
    lacks_velocities: bool
    position_only: Sequence[StarDraw] = ()  # stars that count only toward the density

    def count_stars(self) -> Array:
        """Count the weighted stars in each cell of the density's grid."""
        completeness = self.sample.completeness
        chunk_counts = (
            self.density.count_stars(
                draw.stars, draw.weights.numpy(), None if completeness is None else completeness[draw.rows]
            )
            for draw in [*self.draws, *self.position_only]
        )
        return sum(chunk_counts, np.zeros_like(self.density.exposure))

    def compute_missing_directions(self, draw: StarDraw) -> Tensor:
        """Compute the line of sight, (3, stars), where the radial velocity is missing, and 0 elsewhere."""
        directions = np.zeros(draw.velocity.shape, np.float32)
        missing = np.flatnonzero(~draw.has_velocity.numpy())
        position = draw.position.numpy().take(missing, 1)
        directions[:, missing] = self.sample.frame.compute_line_of_sight(*position).T
        return torch.from_numpy(directions)

    def compute_volume_weights(self, draw: StarDraw) -> Tensor:
        """Divide the weights by the completeness S, for a model that learns ν from the stars' positions."""
        completeness = np.maximum(self._compute_completeness(draw.stars, draw.rows), self._min_completeness)
        return draw.weights / torch.from_numpy(completeness).float()

    @cached_property
    def _min_completeness(self) -> float:
        rows = np.arange(0, len(self.sample.stars), 1 + len(self.sample.stars) // MEDIAN_STAR_COUNT)
        completeness = self._compute_completeness(self.sample.stars.take(rows), rows)
        return MIN_COMPLETENESS * float(np.median(completeness))

    def _compute_completeness(self, stars: Stars, rows: Array) -> Array:
        if self.sample.completeness is not None and self.sample.selection is SelectionMode.COLUMN:
            return self.sample.completeness[rows]
        return self.density.build_fitted_survey(self.sample).compute_completeness(stars.R, stars.phi, stars.z)
