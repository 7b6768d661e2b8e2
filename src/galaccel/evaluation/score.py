"""Score measured accelerations against a mock's true ones, by their relative errors on a fixed grid."""

from dataclasses import dataclass

import numpy as np
from astropy.table import QTable

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.coordinates.volume import Volume
from galaccel.utils.statistics import compute_rms

SCORING_RADII_KPC = np.round(np.linspace(7.4, 8.6, 7), 1)
SCORING_HEIGHTS_KPC = np.round(np.linspace(-1.5, 1.5, 31), 1)
MIN_SCORED_HEIGHT_KPC = 0.2  # for a_z, which is too small to divide by nearer the plane
MAX_SCORED_HEIGHT_KPC = 1.0
MAX_SCORED_HEIGHT_IN_SPHERE_KPC = 0.8


@dataclass(frozen=True)
class AccuracyScore:
    """`details.score` of summary.json: five errors in per cent, then fractions of the scored points."""

    a_R_rms: float
    a_z_median: float
    a_z_rms: float
    a_z_mean: float
    a_z_high_rms: float  # above the maximum scored height
    a_R_coverage: float
    a_z_coverage: float
    a_R_coverage_doubled: float
    a_z_coverage_doubled: float
    reliable: float
    reliable_but_wrong: float  # the fraction of reliable points with an error above 4σ in either component


def make_scoring_grid() -> tuple[Array, Array]:
    """Return R and z of the scoring grid in kpc, flattened."""
    R, z = np.meshgrid(SCORING_RADII_KPC, SCORING_HEIGHTS_KPC, indexing="ij")
    return R.ravel(), z.ravel()


def get_max_scored_height(volume: Volume) -> float:
    """Return the largest scored |z| in kpc, which is lower if `volume` has a maximum distance."""
    return MAX_SCORED_HEIGHT_KPC if volume.max_distance is None else MAX_SCORED_HEIGHT_IN_SPHERE_KPC


def select_scored_points(volume: Volume, frame: Frame) -> tuple[Array, Array] | None:
    """Return R and z of the grid points in `volume`, or None if it lacks one below the maximum height."""
    R, z = make_scoring_grid()
    inside = volume.compute_azimuth_range(R, z, frame) > 0
    return (R[inside], z[inside]) if inside[np.abs(z) <= get_max_scored_height(volume)].all() else None


def score_accelerations(
    table: QTable, true_a_R: Array, true_a_z: Array, max_height: float = MAX_SCORED_HEIGHT_KPC
) -> AccuracyScore:
    """Score `table`, which has the columns of accelerations.ecsv, up to |z| = `max_height` kpc.

    `true_a_R` and `true_a_z` are (rows,), in km²/s²/kpc.
    """
    height = np.abs(table["z"].value)
    reliable = np.asarray(table["reliable"])
    scored = height <= max_height + 1e-9
    scored_a_z = scored & (height >= MIN_SCORED_HEIGHT_KPC - 1e-9)

    def compute_errors(name: str, true: Array) -> tuple[Array, Array]:
        error = table[name].value - true
        sigma = (table[f"{name}_hi"] - table[f"{name}_lo"]).value / 2
        return 100 * error / np.where(true == 0, np.nan, true), np.abs(error) / sigma

    a_R_percent, a_R_sigmas = compute_errors("a_R", true_a_R)
    a_z_percent, a_z_sigmas = compute_errors("a_z", true_a_z)
    is_outlier = reliable & (np.maximum(a_R_sigmas, a_z_sigmas) > 4)
    return AccuracyScore(
        a_R_rms=compute_rms(a_R_percent[scored]),
        a_z_median=float(np.median(np.abs(a_z_percent[scored_a_z]))),
        a_z_rms=compute_rms(a_z_percent[scored_a_z]),
        a_z_mean=float(np.mean(a_z_percent[scored_a_z])),
        a_z_high_rms=np.nan if scored.all() else compute_rms(a_z_percent[~scored]),
        a_R_coverage=float(np.mean(a_R_sigmas[scored] <= 1)),
        a_z_coverage=float(np.mean(a_z_sigmas[scored_a_z] <= 1)),
        a_R_coverage_doubled=float(np.mean(a_R_sigmas[scored] <= 2)),
        a_z_coverage_doubled=float(np.mean(a_z_sigmas[scored_a_z] <= 2)),
        reliable=float(np.mean(reliable[scored])),
        reliable_but_wrong=float(is_outlier.sum() / max(1, reliable.sum())),
    )
