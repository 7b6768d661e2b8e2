"""Two-dimensional images for the report: face-on maps, the subtests of equilibrium, and slices through f."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.coordinates.volume import convert_offset_to_cylindrical
from galaccel.equilibrium.assessment import EquilibriumAssessment
from galaccel.equilibrium.field_tests import GriddedField
from galaccel.equilibrium.kinematics import (
    RADIAL,
    VERTICAL,
    BinnedKinematics,
    FaceOnKinematics,
    compute_mean_velocities,
)
from galaccel.equilibrium.spiral import compute_phase_spiral_contrast
from galaccel.estimators.field import COMPONENTS
from galaccel.evaluation.solution import FieldSolution
from galaccel.evaluation.summary import compute_face_on_height, compute_slice_centre
from galaccel.evaluation.tables import Evaluation
from galaccel.potential.basis import G
from galaccel.utils.binning import compute_bin_centres, sum_blocks
from galaccel.utils.statistics import compute_rms

MIN_STARS_FOR_FINE_CELLS = 200_000  # in the maps of mean velocity
MIN_STARS_PER_CELL = 20
SLICE_PLANES = (("R", "z"), ("v_R", "v_phi"), ("z", "v_z"))
SLICE_HALF_WIDTHS_KM_S = {"v_R": 100.0, "v_phi": 100.0, "v_z": 80.0}  # about the local standard of rest
MIN_SLICE_POPULATION = 100.0  # f / f(centre) times the star count, below which a slice is hatched

TARGET_STARS_PER_CELL = 600
MAX_BLOCK_SIZE = 4  # cells are merged, up to this many along each axis, to reach the target
FIELD_BIN_COUNT = 15
# In units of a map's median noise.
MIN_COLOUR_LIMIT_SIGMA = 4.0  # so that noise looks faint
MAX_RELATIVE_NOISE = 2.5  # a noisier cell is blank


class GridImage(NamedTuple):
    """`values` (x, y) at the cell centres `x` and `y`, with NaN where they are unknown."""

    x: Array
    y: Array
    values: Array


@dataclass(frozen=True)
class DistributionSlice:
    """f (x, y) over the two coordinates `names`, relative to f at the centre, and NaN outside the survey."""

    names: tuple[str, str]
    x: Array
    y: Array
    points: Stars
    learned: Array
    populated: Array
    true: Array | None

    @property
    def residual(self) -> Array:
        """The error of the learned f, in per cent."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 * (self.learned / self.true - 1)


def compute_subtest_maps(assessment: EquilibriumAssessment) -> list[GridImage]:
    """Compute a map over (R, z) for each of the first six subtests of equilibrium."""
    grid = assessment.residuals.grid
    return [
        GridImage(grid.R_axis, grid.z_axis, 100 * grid.as_map(assessment.residuals.relative_rms)),
        compute_curl_map(assessment.field),
        compute_density_map(assessment.field),
        compute_north_south_map(assessment.field),
        *(_compute_mean_velocity_map(assessment.kinematics, component) for component in (RADIAL, VERTICAL)),
    ]


def compute_curl_map(field: GriddedField) -> GridImage:
    """Compute ∂a_R/∂z − ∂a_z/∂R, in km²/s²/kpc²."""
    d_dR, d_dz = _differentiate(field, field.mean)
    return GridImage(compute_bin_centres(field.R), compute_bin_centres(field.z), d_dz[..., 0] - d_dR[..., 1])


def compute_density_map(field: GriddedField) -> GridImage:
    """Compute −∇ · a / 4πG of the raw accelerations, in M☉/pc³."""
    R, z = compute_bin_centres(field.R), compute_bin_centres(field.z)
    d_dR, d_dz = _differentiate(field, field.mean * field.R[:, None, None])
    divergence = (d_dR[..., 0] + d_dz[..., 1]) / R[:, None]
    return GridImage(R, z, -divergence / (4 * np.pi * G * 1e9))  # 10⁹ pc³ per kpc³


def _differentiate(field: GriddedField, values: Array) -> tuple[Array, Array]:
    """Return the derivatives of `values` (R, z, component) by R and by z, at the centres of the cells."""
    values = np.where(field.supported[..., None], values, np.nan)
    d_dR = np.diff(values, axis=0) / np.diff(field.R)[:, None, None]
    d_dz = np.diff(values, axis=1) / np.diff(field.z)[:, None]
    return (d_dR[:, 1:] + d_dR[:, :-1]) / 2, (d_dz[1:] + d_dz[:-1]) / 2


def compute_north_south_map(field: GriddedField) -> GridImage:
    """Compute the excess of |a_z| over the mean of both sides, in per cent of its rms over the stars."""
    excess = -np.sign(field.height) * field.asymmetric_component[..., 1].mean(0)
    rms = compute_rms(field.mean[..., 1], field.weights)
    return GridImage(field.R, field.z, np.where(field.paired_nodes, 100 * excess / rms, np.nan))


def _compute_mean_velocity_map(kinematics: BinnedKinematics, component: int) -> GridImage:
    block = (2, 1) if kinematics.star_counts.sum() > MIN_STARS_FOR_FINE_CELLS else (3, 3)
    mean, _, star_counts = compute_mean_velocities(kinematics, component, block)
    R = compute_bin_centres(kinematics.R_edges[:: block[0]])
    z = compute_bin_centres(kinematics.z_edges[:: block[1]]) + kinematics.midplane
    return GridImage(R, z, np.where(star_counts >= MIN_STARS_PER_CELL, mean, np.nan))


def compute_learned_spiral(solution: FieldSolution, L_z: float) -> GridImage:
    """Compute f / f̄ − 1 in per cent over (z, v_z), at `L_z` kpc km/s, the middle radius and v_R = 0."""
    kinematics = solution.statistics.kinematics
    R = float(kinematics.R_edges.mean())
    z = compute_bin_centres(kinematics.phase_z_edges) + kinematics.midplane
    v_z = compute_bin_centres(kinematics.phase_v_edges)
    contrast = compute_phase_spiral_contrast(
        solution.get_distributions(), R, L_z / R, z, v_z, kinematics.midplane, solution.grid.azimuth
    )
    return GridImage(z, v_z, 100 * contrast)


def compute_slices(
    evaluation: Evaluation, cell_count: int, z_max: float | None = None
) -> list[DistributionSlice]:
    """Slice the first tracer's f, with `cell_count` cells per axis.

    The slices span ± `z_max` kpc, by default the heights of the grid.
    """
    solution = evaluation.solution
    volume = solution.volume
    tracer, *other_tracers = solution.statistics.tracers
    truth = None if other_tracers else evaluation.truth  # the true f is that of all stars
    centre = compute_slice_centre(solution)
    ranges = {name: centre[name] + np.array([-half, half]) for name, half in SLICE_HALF_WIDTHS_KM_S.items()}
    ranges["R"] = np.array([volume.R_min, volume.R_max])
    ranges["z"] = np.array([-z_max, z_max]) if z_max else solution.grid.z_axis[[0, -1]]
    central_log_f = solution.log_f(Stars(**{name: np.array(centre[name]) for name in centre}), tracer=0)
    slices = []
    for names in SLICE_PLANES:
        x, y = (np.interp(np.arange(cell_count) + 0.5, (0, cell_count), ranges[name]) for name in names)
        coordinates = {name: np.full((cell_count, cell_count), value) for name, value in centre.items()}
        points = Stars(**coordinates | dict(zip(names, np.meshgrid(x, y, indexing="ij"), strict=True)))
        inside = volume.compute_azimuth_range(points.R, points.z, solution.frame) > 0
        learned = np.where(inside, np.exp(solution.log_f(points, tracer=0) - central_log_f), np.nan)
        true = np.where(inside, np.exp(truth.distribution.log_f(points)), np.nan) if truth else None
        populated = learned * tracer.record.star_count > MIN_SLICE_POPULATION
        slices.append(DistributionSlice(names, x, y, points, learned, populated, true))
    if not truth:
        return slices
    # The true f is unnormalised, so scale it to the same sum over all slices.
    true_values = np.array([plane.true for plane in slices])
    true_values *= np.nansum([plane.learned for plane in slices]) / np.nansum(true_values)
    return [replace(plane, true=true) for plane, true in zip(slices, true_values, strict=True)]


@dataclass(frozen=True)
class FaceOnFieldMaps:
    """Images of the three quantities of `compute_non_axisymmetry`, and the (x, y) mask of reliable cells."""

    measured: list[GridImage]
    true: list[GridImage] | None
    reliable: Array


def build_mean_velocity_maps(binned: FaceOnKinematics) -> list[tuple[GridImage, float]]:
    """Map v_R, δv_φ, bending and breathing in km/s, each with the limit of its colour scale.

    The last two are (north ± south) / 2 of the mean v_z.
    """
    mean_count = binned.star_counts.sum() / max(binned.star_counts.any(-1).sum(), 1)
    block = 1 + sum(size**2 * mean_count < TARGET_STARS_PER_CELL for size in range(1, MAX_BLOCK_SIZE))
    counts, sums, squares = (
        sum_blocks(np.moveaxis(values, -1, 0), (block, block))  # the side is now the first axis
        for values in (binned.star_counts, binned.velocity_sums, binned.squared_velocity_sums)
    )
    planar, planar_variance = _compute_means(counts.sum(0), sums[:, :2].sum(0), squares[:, :2].sum(0))
    (south, north), vertical_variance = _compute_means(counts, sums[:, 2], squares[:, 2])
    means = [*planar, (north + south) / 2, (north - south) / 2]
    variances = [*planar_variance, *[vertical_variance.sum(0) / 4] * 2]
    x, y = compute_bin_centres(binned.x_edges[::block]), compute_bin_centres(binned.y_edges[::block])
    maps = []
    for mean, noise in zip(means, np.sqrt(np.maximum(variances, 0)), strict=True):
        median_noise = float(np.nanmedian(noise)) if np.isfinite(noise).any() else 1.0
        mask = noise <= MAX_RELATIVE_NOISE * median_noise
        signal = float(np.quantile(np.abs(mean[mask]), 0.95)) if mask.any() else 0.0
        colour_limit = max(signal, MIN_COLOUR_LIMIT_SIGMA * median_noise)
        maps.append((GridImage(x, y, np.where(mask, mean, np.nan)), colour_limit))
    return maps


def _compute_means(counts: Array, sums: Array, squares: Array) -> tuple[Array, Array]:
    """Return each cell's mean and the variance of that mean, or NaN below `MIN_STARS_PER_CELL`."""
    counts = np.where(counts >= MIN_STARS_PER_CELL, counts, np.nan)
    return sums / counts, (squares / counts - (sums / counts) ** 2) / counts


def build_face_on_field_maps(evaluation: Evaluation) -> FaceOnFieldMaps | None:
    """Map the field at the stars' median height, averaged over both sides. Return None if axisymmetric."""
    solution = evaluation.solution
    if solution.run.axisymmetric:
        return None
    frame = solution.frame
    x, y = _make_map_axes(solution)
    heights = solution.midplane + compute_face_on_height(solution) * np.array([-1, 1])
    offsets = np.array(np.meshgrid(x, y, heights - frame.z0, indexing="ij"))
    R, phi, z = convert_offset_to_cylindrical(offsets, frame)
    masks = [tracer.volume.contains(R, phi, z, frame).all(-1) for tracer in solution.statistics.tracers]
    inside = np.any(masks, axis=0)
    if not inside.any():
        return None
    R, phi, z = R[inside].ravel(), phi[inside].ravel(), z[inside].ravel()
    reference_phi = np.full(len(R), solution.grid.azimuth)

    def build_images(a: Array, reference: Array) -> list[GridImage]:
        excesses = compute_non_axisymmetry(a, reference)
        return [GridImage(x, y, scatter_values(values, inside)) for values in excesses]

    true_images = None
    if evaluation.truth:
        fields = [evaluation.truth.acceleration(R, z, azimuth) for azimuth in (phi, reference_phi)]
        true_images = build_images(*(np.stack([getattr(a, name) for name in COMPONENTS], 1) for a in fields))
    field = solution.evaluate_field(R, z, phi)
    images = build_images(field.centre, solution.evaluate_field(R, z, reference_phi).centre)
    reliable = np.logical_and(*evaluation.measurement.is_reliable(field).reshape(-1, 2).T)
    return FaceOnFieldMaps(images, true_images, scatter_values(reliable, inside, False))


def scatter_values(values: Array, mask: Array, fill_value: float = np.nan) -> Array:
    """Return an array of the shape of `mask`, with `values` where it is true and `fill_value` elsewhere."""
    filled = np.full(mask.shape, fill_value, values.dtype)
    filled[mask] = values
    return filled


def compute_non_axisymmetry(a: Array, reference: Array) -> list[Array]:
    """Return the excess of a_R and of a_z over `reference`, and a_φ / |a_R|, each in per cent.

    `a` and `reference` are (position, component). Their rows alternate between south and north, and each
    pair is averaged.
    """
    a_R, a_z, a_phi = (a[::2] + a[1::2] * (1, -1, 1)).T
    reference_R, reference_z, _ = (reference[::2] + reference[1::2] * (1, -1, 1)).T
    return [100 * (a_R / reference_R - 1), 100 * (a_z / reference_z - 1), 100 * a_phi / np.abs(a_R)]


def _make_map_axes(solution: FieldSolution) -> list[Array]:
    """Return cell centres in x and y that span the stars, or the volume if they were not binned."""
    if binned := solution.statistics.face_on:
        spans = [binned.x_edges, binned.y_edges]
    else:
        volume = solution.volume
        radii = np.linspace(volume.R_min, volume.R_max, 50)
        R, phi = np.meshgrid(radii, np.linspace(volume.phi_min, volume.phi_max, 721))
        x, y, _ = solution.frame.compute_offset_from_sun(R, phi, np.zeros_like(R))
        max_distance = volume.max_distance or np.inf
        spans = [x.clip(-max_distance, max_distance), y.clip(-max_distance, max_distance)]
    return [compute_bin_centres(np.linspace(span.min(), span.max(), FIELD_BIN_COUNT + 1)) for span in spans]
