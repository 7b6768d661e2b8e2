"""Histograms of the stars' velocities, which a run stores for the test of equilibrium and for its report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.estimators.boltzmann import is_unmasked
from galaccel.selection.sample import Sample
from galaccel.utils import binning
from galaccel.utils.statistics import compute_robust_rms, subsample_rows

RADIAL, VERTICAL = 0, 1  # indices into `BinnedKinematics.velocity_sums`
CHUNK_STAR_COUNT = 250_000
SUBSAMPLE_STAR_COUNT = 100_000  # sets the bin edges and the clipping limits
ERROR_SUBSAMPLE_STAR_COUNT = 10_000
R_BIN_COUNT, Z_BIN_COUNT = 12, 24
L_Z_BIN_COUNT = 24
PHASE_BIN_COUNT = 64  # along z and along v_z
FACE_ON_BIN_COUNT = 24  # along x and along y
RING_BIN_COUNTS = (32, 16)  # along R and z; fewer would leave steps in the map of v_φ
AXIS_QUANTILE = 0.99  # the fraction of the stars that an axis spans
CLIP_SIGMA = 5.0  # limits the leverage of velocity outliers


@dataclass(frozen=True)
class BinnedKinematics:
    """Velocity sums in (R, z) and star counts in (L_z, z, v_z), in kpc and km/s.

    Heights are measured from `midplane`. The edges in z and in v_z are symmetric about zero.

    Attributes
    ----------
    star_counts : (R, z)
    velocity_sums, squared_velocity_sums : (component, R, z), of the clipped v_R and v_z
    L_z : the medians of equally populated bins
    phase_counts : (L_z, z, v_z). v_z is relative to its mean, so a wrong solar motion creates no spiral.
    error_variance_fraction : the variance of a velocity's measurement error, divided by the variance of v_z
    """

    midplane: float
    R_edges: Array
    z_edges: Array
    star_counts: Array
    velocity_sums: Array
    squared_velocity_sums: Array
    L_z: Array
    phase_z_edges: Array
    phase_v_edges: Array
    phase_counts: Array
    error_variance_fraction: float


@dataclass(frozen=True)
class FaceOnKinematics:
    """Velocity sums in the plane: x points from the Sun to the Galactic centre, y along the rotation (kpc).

    Attributes
    ----------
    star_counts : (x, y, side), with the side south of the mid-plane first
    velocity_sums, squared_velocity_sums : (component, x, y, side), of the clipped v_R, δv_φ and v_z, where
        δv_φ is v_φ minus its mean over the star's tracer at the same R and z
    """

    x_edges: Array
    y_edges: Array
    star_counts: Array
    velocity_sums: Array
    squared_velocity_sums: Array


def bin_kinematics(samples: Sequence[Sample], midplane: float) -> BinnedKinematics:
    """Bin all tracers together, which is valid because no subtest depends on the selection or the mixture."""
    tracers = [(sample, _find_velocity_rows(sample)) for sample in samples]
    star_count = sum(len(rows) for _, rows in tracers)
    stride = 1 + star_count // SUBSAMPLE_STAR_COUNT
    subsample = Stars.concatenate([sample.stars.take(rows[::stride]) for sample, rows in tracers])
    dispersions = compute_robust_rms([subsample.v_R, subsample.v_z])
    inner, outer = np.quantile(subsample.R, [(1 - AXIS_QUANTILE) / 2, (1 + AXIS_QUANTILE) / 2])
    R_edges = np.linspace(inner, outer, R_BIN_COUNT + 1)
    z_edges = _make_symmetric_edges(subsample.z - midplane, Z_BIN_COUNT)

    sums = np.zeros((5, R_BIN_COUNT, Z_BIN_COUNT))
    for stars in _iterate_chunks(tracers):
        velocities = np.clip([stars.v_R, stars.v_z], -CLIP_SIGMA * dispersions, CLIP_SIGMA * dispersions)
        sums += _sum_velocities([stars.R, stars.z - midplane], [R_edges, z_edges], velocities)
    mean_v_z = sums[2].sum() / max(sums[0].sum(), 1)

    # Even entries are the edges of the L_z bins, and odd entries their medians.
    L_z = binning.compute_quantile_edges(subsample.R * subsample.v_phi, 2 * L_Z_BIN_COUNT)
    phase_z_edges = _make_symmetric_edges(subsample.z - midplane, PHASE_BIN_COUNT)
    phase_v_edges = _make_symmetric_edges(subsample.v_z, PHASE_BIN_COUNT)
    phase_edges = [np.r_[-np.inf, L_z[2:-1:2], np.inf], phase_z_edges, phase_v_edges]
    phase_counts = np.zeros((L_Z_BIN_COUNT, PHASE_BIN_COUNT, PHASE_BIN_COUNT), np.int32)
    for stars in _iterate_chunks(tracers):
        # The masks must also be symmetric about the mean v_z, or they would imitate a spiral.
        mask = is_unmasked(replace(stars, v_z=2 * mean_v_z - stars.v_z), samples[0].velocity_masks)
        coordinates = [stars.R * stars.v_phi, stars.z - midplane, stars.v_z - mean_v_z]
        phase_counts += binning.compute_histograms(coordinates, phase_edges, [mask])[0].astype(np.int32)

    stride = 1 + star_count // ERROR_SUBSAMPLE_STAR_COUNT
    errors = np.hstack([_draw_velocity_errors(sample, rows[::stride]) for sample, rows in tracers])
    return BinnedKinematics(
        midplane=midplane,
        R_edges=R_edges,
        z_edges=z_edges,
        star_counts=sums[0],
        velocity_sums=sums[1:3],
        squared_velocity_sums=sums[3:],
        L_z=L_z[1::2],
        phase_z_edges=phase_z_edges,
        phase_v_edges=phase_v_edges,
        phase_counts=phase_counts,
        error_variance_fraction=float(np.fmin((errors / dispersions[VERTICAL]) ** 2, 1).mean()),
    )


def compute_mean_velocities(
    kinematics: BinnedKinematics, component: int, block: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Return the mean velocity, its noise (km/s, NaN without stars) and the star count, each as (R, z).

    `component` is `RADIAL` or `VERTICAL`, and `block` is the number of cells to merge along R and z.
    """
    counts = binning.sum_blocks(kinematics.star_counts, block)
    sums = binning.sum_blocks(kinematics.velocity_sums[component], block)
    squares = binning.sum_blocks(kinematics.squared_velocity_sums[component], block)
    divisor = np.where(counts > 0, counts, np.nan)
    return sums / divisor, np.sqrt(squares) / divisor, counts


def bin_face_on(samples: Sequence[Sample], midplane: float) -> FaceOnKinematics | None:
    """Bin all tracers together in (x, y). Return None if the azimuths are unknown or all equal."""
    subsamples = [
        next(_iterate_chunks([(sample, subsample_rows(_find_velocity_rows(sample), SUBSAMPLE_STAR_COUNT))]))
        for sample in samples
    ]
    pooled = Stars.concatenate(subsamples)
    if not samples[0].has_azimuth or not np.ptp(pooled.phi):
        return None
    frame = samples[0].frame
    x, y, _ = frame.compute_offset_from_sun(pooled.R, pooled.phi, pooled.z)
    low, high = np.quantile([x, y], [(1 - AXIS_QUANTILE) / 4, 1 - (1 - AXIS_QUANTILE) / 4], axis=1)
    x_edges, y_edges = np.linspace(low, high, FACE_ON_BIN_COUNT + 1, axis=1)
    edges = [x_edges, y_edges, np.array([-np.inf, midplane, np.inf])]
    sums = np.zeros((7, FACE_ON_BIN_COUNT, FACE_ON_BIN_COUNT, 2))
    for sample, subsample in zip(samples, subsamples, strict=True):
        for stars, velocities in _iterate_peculiar_velocities(sample, subsample):
            x, y, _ = frame.compute_offset_from_sun(stars.R, stars.phi, stars.z)
            sums += _sum_velocities([x, y, stars.z], edges, velocities)
    return FaceOnKinematics(x_edges, y_edges, sums[0], sums[1:4], sums[4:])


def _iterate_peculiar_velocities(sample: Sample, subsample: Stars) -> Iterator[tuple[Stars, Array]]:
    """Yield chunks of one tracer, with their clipped (v_R, δv_φ, v_z) as (component, star).

    Tracers differ in asymmetric drift and in depth, so subtracting one common mean would map their mixture.
    """
    centre = np.array([[0], [np.median(subsample.v_phi)], [0]])
    limit = CLIP_SIGMA * compute_robust_rms(_stack_velocities(subsample) - centre)
    edges = [*map(binning.compute_quantile_edges, (subsample.R, subsample.z), RING_BIN_COUNTS, strict=True)]

    def iterate_rings() -> Iterator[tuple[Stars, Array, Array]]:
        for stars in _iterate_chunks([(sample, _find_velocity_rows(sample))]):
            rings = binning.find_cells([stars.R, stars.z], edges)
            yield stars, rings, np.clip(_stack_velocities(stars) - centre, -limit, limit)

    totals = np.zeros((2, *RING_BIN_COUNTS))
    for stars, rings, velocities in iterate_rings():
        totals += binning.sum_by_cell(rings, [np.ones(len(stars)), velocities[1]], *RING_BIN_COUNTS)
    mean_v_phi = (totals[1] / np.maximum(totals[0], 1)).ravel()
    for stars, rings, velocities in iterate_rings():
        velocities[1] -= mean_v_phi[rings]
        yield stars, velocities


def _find_velocity_rows(sample: Sample) -> Array:
    return np.flatnonzero(sample.inside & sample.stars.has_velocity)


def _iterate_chunks(tracers: Sequence[tuple[Sample, Array]]) -> Iterator[Stars]:
    """Yield the given rows of each sample in chunks, without the stars in its velocity masks."""
    for sample, rows in tracers:
        for start in range(0, len(rows), CHUNK_STAR_COUNT):
            stars = sample.stars.take(rows[start : start + CHUNK_STAR_COUNT])
            yield stars.take(is_unmasked(stars, sample.velocity_masks)) if sample.velocity_masks else stars


def _stack_velocities(stars: Stars) -> Array:
    return np.array([stars.v_R, stars.v_phi, stars.v_z])


def _sum_velocities(coordinates: list[Array], edges: list[Array], velocities: Array) -> Array:
    """Return histograms of the star count, then of each velocity component, then of each square."""
    quantities = [np.ones(velocities.shape[1]), *velocities, *velocities**2]
    return binning.compute_histograms(coordinates, edges, quantities)


def _draw_velocity_errors(sample: Sample, rows: Array) -> Array:
    """Draw one realisation of the measurement errors, as (component, star) in km/s."""
    drawn = sample.draw(rows, np.random.default_rng(0))
    return _stack_velocities(drawn) - _stack_velocities(sample.draw(rows, None))


def _make_symmetric_edges(values: Array, bin_count: int) -> Array:
    """Return edges that are symmetric about zero and widen outward, where there are fewer stars."""
    softening, end = np.quantile(np.abs(values), [0.6, AXIS_QUANTILE])
    return softening * np.sinh(np.linspace(-1, 1, bin_count + 1) * np.arcsinh(end / softening))
