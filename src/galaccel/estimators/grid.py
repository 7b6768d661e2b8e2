"""The positions at which a run is evaluated unless the user gives others."""

from dataclasses import dataclass, replace

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import Volume
from galaccel.density.plan import StarCountMap

ROUND_STEPS_KPC = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0])
MAX_R_STEP_COUNT = 32
MAX_Z_STEP_COUNT = 50
EXTRA_HEIGHT_FACTORS = np.array([1.05, 1.1, 1.15, 1.25, 1.35, 1.5])  # of the grid's largest height
HEIGHT_QUANTILE = 0.995  # the grid reaches the height below which this fraction of the stars lies
FINE_ZONE_FRACTION = 0.25  # of that height. Within it the steps are halved, since a_z changes quickly
PROBE_POINT_COUNT = 24
PROBE_MARGIN_FRACTION = 0.12  # of the radii, at each end


@dataclass(frozen=True)
class EvaluationGrid:
    """The nodes of `R_axis` × `z_axis` that lie in the survey. `R`, `z` and `phi` list them, z fastest."""

    R_axis: Array
    z_axis: Array
    inside: Array
    stars_per_area: Array  # per kpc², at every node
    azimuth: float = 0.0

    @property
    def R(self) -> Array:
        return self.R_axis[self.inside.nonzero()[0]]

    @property
    def z(self) -> Array:
        return self.z_axis[self.inside.nonzero()[1]]

    @property
    def phi(self) -> Array:
        return np.full(self.inside.sum(), self.azimuth)

    def as_map(self, values: Array) -> Array:
        """Reshape `values` (point,) to (R, z), with NaN outside the survey."""
        image = np.full(self.inside.shape, np.nan)
        image[self.inside] = values
        return image

    def select_probe_points(self) -> EvaluationGrid:
        """Select a few points in the denser half, away from the radial edges, where any member is noisy."""
        central = np.zeros_like(self.inside)
        radii = np.flatnonzero(self.inside.any(1))
        margin = int(PROBE_MARGIN_FRACTION * len(radii))
        rows = radii[margin : len(radii) - margin]
        central[rows] = self.inside[rows]
        dense = np.flatnonzero(central & (self.stars_per_area >= np.median(self.stars_per_area[central])))
        inside = np.zeros_like(self.inside)
        inside.flat[dense[np.linspace(0, len(dense) - 1, PROBE_POINT_COUNT).astype(int)]] = True
        return replace(self, inside=inside)


def build_default_grid(counts: StarCountMap, volume: Volume, frame: Frame) -> EvaluationGrid:
    """Build a grid with round steps that spans `volume` in R, and `HEIGHT_QUANTILE` of `counts` in z."""
    radii = np.linspace(volume.R_min, volume.R_max, 60)
    heights = np.linspace(volume.z_min, volume.z_max, 2000)
    cumulative = np.cumsum(counts.interpolate_counts(radii[:, None], heights).sum(0))
    tail = (1 - HEIGHT_QUANTILE) / 2
    low, high = np.interp([tail, 1 - tail], cumulative / cumulative[-1], heights)
    max_height = max(-low, high)

    R_step = _round_step((volume.R_max - volume.R_min) / MAX_R_STEP_COUNT)
    R_axis = _list_multiples(R_step, volume.R_min, volume.R_max)
    z_step = _round_step(2 * max_height / MAX_Z_STEP_COUNT)
    coarse = _list_multiples(z_step, max(-max_height, volume.z_min), min(max_height, volume.z_max))
    fine = _list_multiples(z_step / 2, -FINE_ZONE_FRACTION * max_height, FINE_ZONE_FRACTION * max_height)
    z_axis = np.union1d(coarse, fine)
    R, z = np.meshgrid(R_axis, z_axis, indexing="ij")
    azimuth = 0.0 if volume.phi_min <= 0 <= volume.phi_max else (volume.phi_min + volume.phi_max) / 2
    inside = volume.compute_azimuth_range(R, z, frame) > 0
    return EvaluationGrid(R_axis, z_axis, inside, counts.interpolate_counts(R, z), azimuth)


def get_points_beyond_grid(grid: EvaluationGrid, volume: Volume, frame: Frame) -> tuple[Array, Array]:
    """Return R and z of a few rows above and below `grid`, where stars are sparse but so are the baryons."""
    heights = np.abs(grid.z_axis).max() * np.r_[-EXTRA_HEIGHT_FACTORS, EXTRA_HEIGHT_FACTORS]
    R, z = np.meshgrid(grid.R_axis, heights, indexing="ij")
    inside = volume.compute_azimuth_range(R, z, frame) > 0
    return R[inside], z[inside]


def _round_step(min_step: float) -> float:
    return float(ROUND_STEPS_KPC[np.searchsorted(ROUND_STEPS_KPC[:-1], min_step)])


def _list_multiples(step: float, low: float, high: float) -> Array:
    return np.round(np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step, 6) + 0.0
