"""The survey's volume as a model uses it: for rejection sampling, and for its azimuthal extent."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import Volume
from galaccel.models.fused import linearize
from galaccel.models.scalings import Scalings

CANDIDATE_COUNT = 1 << 14  # per batch: enough that their largest weight bounds nearly all weights
DIFFERENCE_STEP_KPC = 1e-6
MIN_AZIMUTH_RAD = 1e-6  # keeps the logarithm finite outside the survey


@dataclass(frozen=True)
class RejectionSampler:
    """Proposes and accepts positions within `volume`, for drawing stars from a model."""

    volume: Volume
    frame: Frame
    rng: np.random.Generator

    def propose_positions(self, scalings: Scalings) -> tuple[Tensor, Tensor]:
        """Return candidates (R, φ, z) in the volume, with shape (3, N), and their unnormalised ln density.

        They are uniform in R, φ and u = asinh((z − z₀) / s), so their density per d³x is 1 / (R cosh u).
        """
        volume = self.volume
        centre, scale = scalings.z_centre, scalings.z_scale
        R = self.rng.uniform(volume.R_min, volume.R_max, CANDIDATE_COUNT)
        low, high = (math.asinh((z - centre) / scale) for z in (volume.z_min, volume.z_max))
        u = self.rng.uniform(low, high, CANDIDATE_COUNT)
        position = torch.from_numpy(np.stack([R, self.draw_azimuths(), centre + scale * np.sinh(u)]))
        inside = self.contains(position)
        return position[:, inside], torch.from_numpy(-np.log(R * np.cosh(u)))[inside]

    def draw_azimuths(self) -> Array:
        """Draw `CANDIDATE_COUNT` azimuths in radians, uniformly over the range that the volume may cover."""
        distance_ratio = (self.volume.max_distance or math.inf) / self.frame.R_sun
        max_azimuth = math.asin(distance_ratio) if distance_ratio < 1 else math.pi
        low, high = max(self.volume.phi_min, -max_azimuth), min(self.volume.phi_max, max_azimuth)
        return self.rng.uniform(low, high, CANDIDATE_COUNT)

    def contains(self, position: Tensor) -> Tensor:
        """Return the mask of the positions (R, φ, z), with shape (3, N), that are in the volume."""
        R, phi, z = position.numpy()
        return torch.from_numpy(self.volume.contains(R, phi, z, self.frame))

    def draw_acceptance_mask(self, log_weight: Tensor) -> Tensor:
        """Accept each candidate with a probability proportional to exp(`log_weight`)."""
        max_log_weight = np.max(log_weight.numpy(), initial=-np.inf)
        return torch.from_numpy(self.rng.random(len(log_weight))) < (log_weight - max_log_weight).exp()


class Footprint:
    """Converts a density in the (R, z) plane to one per d³x, by the surveyed arc length R Δφ."""

    def __init__(self, frame: dict[str, Any], volume: dict[str, Any]) -> None:
        self.frame = Frame(**frame)
        self.volume = Volume.from_dict(volume)

    @staticmethod
    def describe(frame: Frame, volume: Volume) -> dict[str, Any]:
        """Return the constructor's arguments, for a checkpoint."""
        return {"frame": asdict(frame), "volume": asdict(volume)}

    def compute_log_arc_length(self, R: Tensor, z: Tensor) -> Tensor:
        """Return ln(R Δφ) at `R` and `z` in kpc, linearised so that autograd gives its first derivatives."""
        volume = self.volume

        def evaluate(dR: float, dz: float) -> Tensor:
            radius, height = R.numpy(force=True) + dR, z.numpy(force=True) + dz
            nearest = radius.clip(volume.R_min, volume.R_max), height.clip(volume.z_min, volume.z_max)
            azimuth_range = np.maximum(volume.compute_azimuth_range(*nearest, self.frame), MIN_AZIMUTH_RAD)
            return torch.from_numpy(np.log(radius * azimuth_range))

        step = DIFFERENCE_STEP_KPC
        slope_R = (evaluate(step, 0) - evaluate(-step, 0)) / (2 * step)
        slope_z = (evaluate(0, step) - evaluate(0, -step)) / (2 * step)
        return evaluate(0, 0).to(R) + linearize(R, slope_R.to(R)) + linearize(z, slope_z.to(R))
