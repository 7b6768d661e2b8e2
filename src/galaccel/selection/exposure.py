"""A survey's exposure: the fraction of the stars at each position that its weighted sample represents.

It is zero outside the survey volume, and equals the completeness S inside. The density fit, the moment
estimator, the baselines and the flows' training weights all take it from here.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import Volume
from galaccel.selection.completeness_weights import CompletenessMap

STARS_PER_SHELL = 500
MAX_SHELL_COUNT = 40
MAX_COLUMN_WEIGHT = 30.0  # relative to the other stars at the same distance
INTEGRATION_SHELL_COUNT = 64


@dataclass(frozen=True)
class CompletenessProfile:
    """A completeness that depends only on the distance from the Sun, tabulated at `distance` in kpc."""

    distance: Array
    log_completeness: Array

    @classmethod
    def from_column(cls, distance: Array, completeness: Array) -> Self:
        """Fit a smooth S̃(distance) to a `completeness` that is known only at the stars.

        With weights 1 / S, the few faint stars would dominate the noise. So S̃ multiplies the exposure, and
        the weights are S̃ / S, which is unbiased for any S̃. The choice S̃ = Σ S⁻¹ / Σ S⁻² in each shell gives
        the weighted counts a variance equal to their mean, as the Poisson likelihood assumes.
        """
        shell_count = np.clip(len(distance) // STARS_PER_SHELL, 1, MAX_SHELL_COUNT)
        centres, values = [], []
        for rows in np.array_split(np.argsort(distance), shell_count):
            inverse = 1 / np.maximum(completeness[rows], np.median(completeness[rows]) / MAX_COLUMN_WEIGHT)
            centres.append(distance[rows].mean())
            values.append(inverse.sum() / (inverse @ inverse))
        if shell_count > 1:  # the last shell is wide where the counts decline, so extrapolate to its end
            slope = np.log(values[-1] / values[-2]) / (centres[-1] - centres[-2])
            values.append(values[-1] * np.exp(min(slope, 0) * (distance.max() - centres[-1])))
            centres.append(distance.max())
        return cls(np.array(centres), np.log(values))

    def __call__(self, distance: Array) -> Array:
        """Return the completeness at `distance` in kpc. It is constant beyond the ends of the table."""
        return np.exp(np.interp(distance, self.distance, self.log_completeness))

    def compute_weights(self, distance: Array, completeness: Array) -> Array:
        """Return the weights S̃ / S of stars at `distance` in kpc, capped at MAX_COLUMN_WEIGHT."""
        smooth = self(distance)
        return smooth / np.maximum(completeness, smooth / MAX_COLUMN_WEIGHT)


@dataclass(frozen=True)
class SurveyExposure:
    """A survey's volume and completeness. Positions are in kpc and radians.

    A weighted tracer has a `completeness_map`. A sample whose completeness is inferred, or given by a column,
    has a `profile`. A complete sample has neither.
    """

    frame: Frame
    volume: Volume
    has_azimuth: bool
    completeness_map: CompletenessMap | None = None
    profile: CompletenessProfile | None = None

    def compute_completeness(self, R: Array, phi: Array, z: Array, by_azimuth: bool = False) -> Array:
        """Return S, ignoring the volume. A map gives its mean along each ring, unless `by_azimuth`."""
        if self.completeness_map and by_azimuth:
            return self.completeness_map.interpolate(R, phi, z, self.frame)
        if self.completeness_map:
            return self.completeness_map.interpolate_ring_mean(R, z)
        return self.profile(self.frame.compute_distance(R, phi, z)) if self.profile else np.ones(R.shape)

    def evaluate(self, R: Array, phi: Array, z: Array) -> Array:
        """Return the local S inside the volume and 0 outside. Without azimuths, every point is inside."""
        inside = self.volume.contains(R, phi, z, self.frame) if self.has_azimuth else np.ones(R.shape, bool)
        exposure = np.zeros(R.shape)
        exposure[inside] = self.compute_completeness(R[inside], phi[inside], z[inside], by_azimuth=True)
        return exposure

    def integrate_over_azimuth(self, R: Array, z: Array, max_distance: float) -> Array:
        """Return ∫ S dφ over the volume in radians. A profile is integrated out to `max_distance` in kpc."""
        if self.profile is None:
            ring_mean = self.compute_completeness(R, np.zeros_like(R), z)
            return self.volume.compute_azimuth_range(R, z, self.frame) * ring_mean
        # Shells are thinnest near the Sun, where S is largest, so that distant outliers do not coarsen them.
        edges = max_distance * np.linspace(0, 1, INTEGRATION_SHELL_COUNT + 1) ** 2
        volumes = (replace(self.volume, max_distance=edge) for edge in edges)
        ranges = [volume.compute_azimuth_range(R, z, self.frame) for volume in volumes]
        return np.tensordot(self.profile((edges[1:] + edges[:-1]) / 2), np.diff(ranges, axis=0), axes=1)
