"""The subtests of equilibrium that use the accelerations: the laws of gravity and the Boltzmann equation.

Each statistic is a sum of accelerations that cancels in equilibrium, as a percentage of their magnitudes.
The curl and the divergence are integrated over regions, because pointwise derivatives are dominated by noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from galaccel.coordinates.phase_space import Array, Distribution
from galaccel.equilibrium import significance
from galaccel.equilibrium.kinematics import BinnedKinematics
from galaccel.equilibrium.significance import BOTH, NORTH, SOUTH, SubtestResult, TestStatistic, list_regions
from galaccel.estimators.boltzmann import (
    SolverAssumptions,
    VelocityQuadrature,
    build_quadrature,
    compute_streaming_term,
    is_unmasked,
    stack_velocity_gradient,
)
from galaccel.estimators.field import AccelerationField
from galaccel.estimators.grid import EvaluationGrid
from galaccel.utils.binning import compute_bin_centres

# The floors cover the flows' model error, which all members share and their scatter therefore omits.
CURL_FLOOR_PERCENT = 0.5
DENSITY_FLOOR_PERCENT = 1.0
NORTH_SOUTH_FLOOR_PERCENT = 1.0
RESIDUAL_FLOORS_PERCENT = {"a_R": 3.0, "a_z": 8.0}
MIDPLANE_TOLERANCE_FRACTION = 0.004  # of the height that contains 99% of the stars
MAX_RADIUS_COUNT, MAX_HEIGHT_COUNT = 5, 18  # of the grid on which the Boltzmann residual is evaluated
VELOCITY_SPLITS = ("slow and fast stars", "leading and lagging stars")


@dataclass(frozen=True)
class FieldUnderTest:
    """An ensemble's input to the test. `field` and `supported` are given at the points of `grid`.

    `skip_reason` names a problem other than disequilibrium that would make the field subtests fail.
    """

    members: Sequence[Distribution]
    field: AccelerationField
    grid: EvaluationGrid
    supported: Array
    assumptions: SolverAssumptions
    skip_reason: str | None = None


class GriddedField:
    """(a_R, a_z) of a `measured` field, arranged on the axes of its grid.

    Attributes
    ----------
    members : (member, R, z, component), and 0 at unsupported nodes
    weights : (R, z), proportional to the star count around each supported node
    asymmetric_component : the odd part of each member's a_R and the even part of its a_z, in `height`
    paired_nodes : (R, z), the mask of supported nodes whose mirror images are also supported
    """

    def __init__(self, measured: FieldUnderTest, midplane: float) -> None:
        field, grid = measured.field, measured.grid
        self.R, self.z = grid.R_axis, grid.z_axis
        self.height = self.z - midplane
        self.members = np.zeros((len(field.members), *grid.inside.shape, 2))
        self.members[:, grid.inside] = field.members[..., :2]
        self.supported = (grid.as_map(measured.supported) == 1) & np.isfinite(self.members).all((0, 3))
        self.members[:, ~self.supported] = 0
        self.mean = self.members.mean(0)
        self.weights = self.supported * grid.stars_per_area * np.gradient(self.z)
        # This matrix interpolates values along z to the mirror image of each height.
        identity = np.eye(len(self.z))
        reflection = np.array([np.interp(-self.height, self.height, row, 0, 0) for row in identity])
        self.asymmetric_component = (self.members + (-1, 1) * (reflection.T @ self.members)) / 2
        self.paired_nodes = self.supported & (self.supported @ reflection > 1 - 1e-9)

    def compute_boundary_normals(self, region: significance.AveragingRegion) -> Array:
        """Return the outward normal times each node's length of boundary, as (R, z, component).

        The boundary encloses the cells of `region` whose four corners are supported.
        """
        nodes = self.supported
        cells = region.compute_signs(compute_bin_centres(self.R)[:, None], compute_bin_centres(self.height))
        cells *= nodes[1:, 1:] & nodes[1:, :-1] & nodes[:-1, 1:] & nodes[:-1, :-1]
        normal_R = -np.diff(np.pad(cells * np.diff(self.z), 1), axis=0)
        normal_z = -np.diff(np.pad(cells * np.diff(self.R)[:, None], 1), axis=1)
        return np.stack([normal_R[:, 1:] + normal_R[:, :-1], normal_z[1:] + normal_z[:-1]], axis=-1) / 2

    def compute_statistic(self, weights: Array, floor: float, message_template: str) -> TestStatistic:
        """Return Σ weights · a as a percentage of Σ |weights · a|, or NaN if all `weights` are zero."""
        scale = np.abs(weights * self.mean).sum() or np.nan
        values = 100 * (self.members * weights).sum((1, 2, 3)) / scale
        return TestStatistic.from_members(values, floor, message_template)


def run_curl_subtest(field: GriddedField, kinematics: BinnedKinematics) -> SubtestResult:
    """Test that ∮ a · dl = 0 (Stokes's theorem)."""
    statistics = []
    for region in list_regions(kinematics, NORTH, SOUTH):
        tangents = field.compute_boundary_normals(region)[..., ::-1] * (1, -1)
        template = f"{{}}% of the work round a closed path fails to cancel {region}"
        statistics.append(field.compute_statistic(tangents, CURL_FLOOR_PERCENT, template))
    return significance.evaluate_subtest(significance.CURL, statistics, len(field.members))


def run_density_subtest(field: GriddedField, kinematics: BinnedKinematics) -> SubtestResult:
    """Test that ∮ a · dS = −4πGM ≤ 0 (Gauss's theorem). This assumes axisymmetry."""
    statistics = []
    for region in list_regions(kinematics, NORTH, SOUTH, BOTH):
        normals = field.compute_boundary_normals(region) * field.R[:, None, None]
        template = f"the net outward flux of a is {{}}% of its total {region}"
        statistics.append(field.compute_statistic(normals, DENSITY_FLOOR_PERCENT, template))
    return significance.evaluate_subtest(significance.DENSITY, statistics, len(field.members), one_sided=True)


def run_north_south_subtest(field: GriddedField, kinematics: BinnedKinematics) -> SubtestResult:
    """Test that a_R is even in height and a_z is odd, with a tolerance for a small error in the mid-plane."""
    padded = np.pad(field.supported, ((0, 0), (1, 1)), constant_values=True)
    is_interior = field.supported & padded[:, 2:] & padded[:, :-2]
    slope = np.gradient(field.mean, field.z, axis=1) * is_interior[..., None]
    midplane_error = MIDPLANE_TOLERANCE_FRACTION * kinematics.z_edges[-1]
    statistics = []
    for region, (component, name) in product(list_regions(kinematics, NORTH), enumerate(["a_R", "a_z"])):
        weights = field.weights * field.paired_nodes * region.compute_signs(field.R[:, None], field.height)
        if scale := (weights * np.abs(field.mean[..., component])).sum():
            values = -100 * (weights * field.asymmetric_component[..., component]).sum((1, 2)) / scale
            tolerance = 100 * midplane_error * abs((weights * slope[..., component]).sum()) / scale
            template = f"|{name}| differs from the mean of both sides by {{}}% {region}"
            floor = NORTH_SOUTH_FLOOR_PERCENT + tolerance
            statistics.append(TestStatistic.from_members(values, floor, template))
    return significance.evaluate_subtest(significance.NORTH_SOUTH, statistics, len(field.members))


@dataclass(frozen=True)
class BoltzmannResiduals:
    """The residual of the Boltzmann equation for the solved field, at the points of a coarse `grid`.

    Attributes
    ----------
    acceleration : (point, component), the members' mean
    relative_rms : (point,), the rms over velocity of the mean residual, divided by that of the gravity term
    disagreement : (member, point, component, split), the difference in a between the two halves of the stars
        in each of `VELOCITY_SPLITS`
    """

    grid: EvaluationGrid
    acceleration: Array
    relative_rms: Array
    disagreement: Array


def compute_boltzmann_residuals(measured: FieldUnderTest) -> BoltzmannResiduals:
    """Evaluate the residuals on a subset of the grid. `measured.supported` must have a true entry."""
    members, grid = measured.members, measured.grid
    point_indices = np.cumsum(grid.inside).reshape(grid.inside.shape) - 1
    indices = np.where(grid.as_map(measured.supported) == 1, point_indices, -1)
    rows = _select_evenly_spaced(indices.max(1) >= 0, MAX_RADIUS_COUNT)
    columns = _select_evenly_spaced(indices.max(0) >= 0, MAX_HEIGHT_COUNT)
    indices = indices[np.ix_(rows, columns)]
    counts = grid.stars_per_area[np.ix_(rows, columns)]
    coarse = EvaluationGrid(grid.R_axis[rows], grid.z_axis[columns], indices >= 0, counts, grid.azimuth)
    nodes = build_quadrature(members[0], coarse.R, coarse.phi, coarse.z)
    accelerations = measured.field.members[:, indices[coarse.inside]]
    terms = map(partial(_compute_terms, nodes, measured.assumptions), members, accelerations, strict=True)
    weights, residual, gravity, disagreement = (np.stack(arrays) for arrays in zip(*terms, strict=True))
    residual_power = (weights.mean(0) * residual.mean(0) ** 2).sum(1)
    gravity_power = (weights.mean(0) * gravity.mean(0) ** 2).sum(1)
    relative_rms = np.sqrt(residual_power / np.maximum(gravity_power, 1e-300))
    return BoltzmannResiduals(coarse, accelerations.mean(0), relative_rms, disagreement)


def run_residual_subtest(residuals: BoltzmannResiduals, kinematics: BinnedKinematics) -> SubtestResult:
    """Test that the two halves of each velocity split give the same acceleration.

    In equilibrium one acceleration satisfies the equation at every velocity. The pointwise residual is not
    tested, because the flows' model error dominates it.
    """
    grid = residuals.grid
    root_counts = np.sqrt(grid.stars_per_area[grid.inside])
    regions = list_regions(kinematics, NORTH, SOUTH, BOTH)
    statistics = []
    for component, (name, floor) in enumerate(RESIDUAL_FLOORS_PERCENT.items()):
        a = residuals.acceleration[:, component]
        for region, (split, description) in product(regions, enumerate(VELOCITY_SPLITS)):
            weights = root_counts * region.compute_signs(grid.R, grid.z - kinematics.midplane) * a
            if weights.any():
                values = 100 * residuals.disagreement[..., component, split] @ weights / (weights @ a)
                template = f"{description} differ on {name} by {{}}% {region}"
                statistics.append(TestStatistic.from_members(values, floor, template))
    return significance.evaluate_subtest(significance.RESIDUAL, statistics, len(residuals.disagreement))


def _compute_terms(
    nodes: VelocityQuadrature, assumptions: SolverAssumptions, f: Distribution, a: Array
) -> tuple[Array, Array, Array, Array]:
    """Return one member's weights, residual and gravity term, each (point, node), and its disagreement."""
    gradients = f.gradients(nodes.points)
    slopes = stack_velocity_gradient(gradients, assumptions.axisymmetric)
    gravity = (slopes * a[:, None]).sum(-1)
    residual = compute_streaming_term(nodes.points, gradients, assumptions.pattern_speed) + gravity
    is_valid = np.isfinite(residual) & is_unmasked(nodes.points, assumptions.velocity_masks)
    weights = nodes.compute_weights(gradients.g)
    weights, residual, gravity = np.where(is_valid, [weights, residual, gravity], 0)
    leading = (1 + np.tanh(nodes.standardized[:, 1])) / 2
    disagreement = np.empty((len(a), 2, len(VELOCITY_SPLITS)))
    for component, speed in enumerate(nodes.standardized.T[::2]):
        slow = np.exp(-(speed**2) / 4)
        halves = np.array([[slow, leading], [1 - slow, 1 - leading]]) * speed
        response = halves @ np.where(is_valid, weights * slopes[..., component], 0).T
        shifts = -(halves @ (weights * residual).T) / np.where(response == 0, np.nan, response)
        disagreement[:, component] = (shifts[0] - shifts[1]).T
    return weights, residual, gravity, np.nan_to_num(disagreement)


def _select_evenly_spaced(mask: Array, max_count: int) -> Array:
    """Return at most `max_count` evenly spaced indices of the true entries of `mask`."""
    indices = np.flatnonzero(mask)
    return indices[np.unique(np.linspace(0, len(indices) - 1, max_count).round().astype(int))]
