"""The decision rule of each subtest of equilibrium: the strongest of its statistics over several regions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.special import ndtri, stdtrit

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.kinematics import BinnedKinematics

SUBTEST_NAMES = RESIDUAL, CURL, DENSITY, NORTH_SOUTH, MEAN_V_R, MEAN_V_Z, SPIRAL = (
    "Boltzmann residual",
    "Curl",
    "Negative density",
    "North-south difference",
    "Mean v_R",
    "Mean v_z",
    "Phase spiral",
)
# Bonferroni's bound: the rate is divided equally among the subtests, and then among their statistics.
FALSE_ALARM_RATE = 0.01
SUBTEST_FALSE_ALARM_RATE = FALSE_ALARM_RATE / len(SUBTEST_NAMES)
SLAB_COUNT = 3  # on each side of the mid-plane
TOO_FEW_STARS = "too few stars lie away from the survey's edges"


@dataclass(frozen=True)
class SubtestResult:
    """The outcome of one subtest. The field names are keys of summary.json.

    `strength` is the largest statistic divided by its limit, and `finding` gives its value and region.
    For a skipped subtest, `strength` is None and `finding` gives the reason.
    """

    name: str
    finding: str
    strength: float | None = None

    @property
    def failed(self) -> bool:
        return self.strength is not None and self.strength > 1


@dataclass(frozen=True)
class TestStatistic:
    """A value that is zero in equilibrium, up to `noise` and a systematic error of `systematic_floor`.

    `message_template` has one {} placeholder for the value.
    """

    value: float
    noise: float
    systematic_floor: float
    message_template: str

    @classmethod
    def from_members(cls, values: Array, systematic_floor: float, message_template: str) -> TestStatistic:
        """Average n members' `values`. Their mean adds 1/n of the bootstrap variance to the noise."""
        noise = values.std(ddof=1) * math.sqrt(1 + 1 / len(values))
        return cls(float(values.mean()), float(noise), systematic_floor, message_template)


def evaluate_subtest(
    name: str, statistics: Sequence[TestStatistic], member_count: int | None = None, one_sided: bool = False
) -> SubtestResult:
    """Compare each of `statistics` with its limit, and report the strongest.

    Parameters
    ----------
    member_count : if the noise was estimated from this many members, Student's t replaces the Gaussian
    one_sided : if true, only a positive value can fail
    """
    valid = [statistic for statistic in statistics if statistic.noise > 0 and math.isfinite(statistic.value)]
    if not valid:
        return SubtestResult(name, TOO_FEW_STARS)
    tail = SUBTEST_FALSE_ALARM_RATE / len(valid) / (1 if one_sided else 2)
    threshold = -(ndtri(tail) if member_count is None else stdtrit(member_count - 1, tail))

    def compute_strength(statistic: TestStatistic) -> float:
        signal = statistic.value if one_sided else abs(statistic.value)
        return float(signal / (statistic.systematic_floor + threshold * statistic.noise))

    strongest = max(valid, key=compute_strength)
    digits = max(1, -math.floor(math.log10(strongest.noise)))
    number = f"{strongest.value:+.{digits}f} ± {strongest.noise:.{digits}f}"
    finding = strongest.message_template.format(number)
    return SubtestResult(name, finding, max(0.0, compute_strength(strongest)))


@dataclass(frozen=True)
class SideSigns:
    """The weights of the two sides of the mid-plane in a statistic."""

    north: int
    south: int
    description: str


NORTH = SideSigns(1, 0, "above the plane")
SOUTH = SideSigns(0, 1, "below the plane")
BOTH = SideSigns(1, 1, "from the plane")
OPPOSITE = SideSigns(1, -1, "above the plane, and the reverse below")


@dataclass(frozen=True)
class AveragingRegion:
    """The ranges of R and |z| (kpc) over which a statistic is summed."""

    radii: tuple[float, float]
    heights: tuple[float, float]
    sides: SideSigns

    def compute_signs(self, R: Array, height: Array) -> Array:
        """Return each position's weight, which is 0 outside the region. `height` is from the mid-plane."""
        inside = (self.radii[0] <= R) & (self.radii[1] > R)
        inside = inside & (np.abs(height) >= self.heights[0]) & (np.abs(height) < self.heights[1])
        return np.where(inside, np.where(height > 0, self.sides.north, self.sides.south), 0)

    def __str__(self) -> str:
        inner, outer = self.radii
        low, high = self.heights
        return f"at R = {inner:.2f} to {outer:.2f} kpc, {low:.2f} to {high:.2f} kpc {self.sides.description}"


def list_regions(kinematics: BinnedKinematics, *sides: SideSigns) -> list[AveragingRegion]:
    """Combine the full R range and its halves with the full |z| range and its slabs, for each of `sides`."""
    radii = kinematics.R_edges[:: (len(kinematics.R_edges) - 1) // 2]
    north_edges = np.abs(kinematics.z_edges[len(kinematics.z_edges) // 2 :])
    heights = north_edges[:: (len(north_edges) - 1) // SLAB_COUNT]
    annuli, slabs = ([(edges[0], edges[-1]), *pairwise(edges)] for edges in (radii, heights))
    return [AveragingRegion(*combination) for combination in product(annuli, slabs, sides)]
