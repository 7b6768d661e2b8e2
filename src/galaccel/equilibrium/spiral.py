"""The phase spiral in the star counts: its detection, its amplitude and phase against L_z, and its images.

A perturbation of age t leaves a pattern cos m(θ − Ωt) (Naik et al. 2022, section 4.2). θ = atan2(v_z, ±√(2Φ))
is the vertical phase, and the frequency Ω falls with the vertical energy E and with L_z. With n the count in
a cell of (z, v_z) and n′ that in its mirror cell, the model is

    (n − n′) / (n + n′) = A e(E) cos(mθ − θ₀ + t (Ω(E) − Ω₀)) + b(z) + c(v_z).

One least-squares fit serves two purposes:

- `run_spiral_subtest` mirrors v_z only. In equilibrium n − n′ is then Poisson noise for any selection and any
  mid-plane, so b = c = 0. All bins of L_z share one amplitude and phase.
- `fit_spiral` mirrors both z and v_z, which retains the full signal for m = 1, and fits each bin of L_z.
  b is free at each height and absorbs the selection. c is smooth and absorbs a mean v_z.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy.special import ndtr

from galaccel.coordinates.phase_space import Array, Distribution, Stars
from galaccel.equilibrium.kinematics import BinnedKinematics
from galaccel.equilibrium.significance import SPIRAL, SUBTEST_FALSE_ALARM_RATE, SubtestResult
from galaccel.utils.binning import compute_bin_centres, find_cells

SCALE_HEIGHTS_KPC = np.geomspace(0.05, 3.0, 24)
ENERGY_BIN_COUNT = 40
WINDINGS_RAD = np.arange(4.0, 60.0, 1.0)  # mΩt of the median star; a smaller value is streaming, not a spiral
WINDING_GRID_RAD = np.arange(2.0, 90.0, 0.5)  # Ω₀t of one bin of L_z
FREQUENCY_SLOPES = np.arange(0.0, 3.01, 0.25)  # −d ln Ω / d ln L_z, which is 1 for a spherical, flat v_circ
MIN_RELATIVE_L_Z = 0.4  # of the median; below it the stars are too few and too phase-mixed for a pattern
SPIRAL_FLOOR = 0.003  # in amplitude
SPIRAL_FLOOR_SLOPE = 0.5  # per unit of `error_variance_fraction`: errors along sightlines break the symmetry
DETECTION_SIGMA = 3.5  # at 3, noise would often be detected in some bin of an unperturbed disc

SLICE_COUNT = 3
SLICE_BIN_COUNT = 3  # L_z bins in one image; more would mix different phases
MIN_SLICE_SEPARATION_BINS = 5
PIXEL_COUNT = 96
SMOOTHING_WIDTHS = np.geomspace(0.025, 0.1, 13)  # fractions of each half axis
# Relative to the amplitude: a pixel is smoothed to the target noise, and blank above the maximum.
TARGET_NOISE_FRACTION, MAX_NOISE_FRACTION = 0.12, 0.4
COLOUR_LIMIT_FACTOR = 1.5  # times the amplitude
MIN_DISPLAY_AMPLITUDE = 0.1  # a weaker spiral is smoothed and coloured as this one, so that noise looks faint


@dataclass(frozen=True)
class VerticalPotential:
    """Φ(z) = K (√(z² + h²) − h), in kpc and km/s. A poor fit loses sensitivity but causes no false alarm."""

    K: float
    h: float

    @classmethod
    def fit(cls, height: Array, a_z: Array, weights: Array) -> VerticalPotential:
        """Fit K and h to `a_z` by weighted least squares. All arguments have shape (point,)."""
        templates = -height / np.hypot(height, SCALE_HEIGHTS_KPC[:, None])
        overlap = templates @ (weights * a_z)
        norm = templates**2 @ weights
        best = np.argmax(overlap**2 / norm)
        return cls(float(abs(overlap[best]) / norm[best]), float(SCALE_HEIGHTS_KPC[best]))

    def evaluate(self, height: Array) -> Array:
        """Return Φ in km²/s²."""
        return self.K * (np.hypot(height, self.h) - self.h)

    def compute_frequency(self, energy: Array) -> Array:
        """Return Ω in km/s/kpc, by integrating the time that an orbit takes to reach its maximum height."""
        z_max = np.sqrt((energy / self.K + self.h) ** 2 - self.h**2)[..., None]
        angle = (np.arange(16) + 0.5) * np.pi / 32
        speed = np.sqrt(2 * (self.evaluate(z_max) - self.evaluate(z_max * np.sin(angle))))
        return 1 / np.mean(z_max * np.cos(angle) / speed, axis=-1)


class _FoldedCounts:
    """Half of the (z, v_z) cells: z > 0 if `mirror_z`, and otherwise v_z > 0.

    `excess` = n − n′ and `total` = n + n′ are (L_z, cell). `energy_cdf` is tabulated at `sorted_energy`.
    """

    def __init__(self, kinematics: BinnedKinematics, potential: VerticalPotential, mirror_z: bool) -> None:
        axes = map(compute_bin_centres, (kinematics.phase_z_edges, kinematics.phase_v_edges))
        z, v_z = np.meshgrid(*axes, indexing="ij")
        half = (z if mirror_z else v_z) > 0
        counts = kinematics.phase_counts.astype(float)
        mirrored = np.flip(counts, (1, 2) if mirror_z else 2)
        self.excess = np.ascontiguousarray((counts - mirrored)[:, half])
        self.total = np.ascontiguousarray((counts + mirrored)[:, half])
        self.z, self.v_z = z[half], v_z[half]
        self.energy = potential.evaluate(self.z) + self.v_z**2 / 2
        self.angle = np.arctan2(self.v_z, np.sign(self.z) * np.sqrt(2 * potential.evaluate(self.z)))
        order = np.argsort(self.energy)
        self.sorted_energy = self.energy[order]
        self.energy_cdf = np.cumsum(self.total.sum(0)[order]) / max(self.total.sum(), 1)


def _compute_envelope(energy_quantile: Array) -> Array:
    """Return e, which reaches 1 at the median energy: a kick barely changes f at zero vertical energy."""
    return np.sqrt(np.minimum(2 * energy_quantile, 1))


def _compute_winding_laws(L_z: Array) -> Array:
    """Return the candidate power laws of mΩt in L_z, as (winding, slope, L_z) in radians."""
    relative_L_z = np.maximum(L_z / np.median(L_z), MIN_RELATIVE_L_Z)
    return WINDINGS_RAD[:, None, None] * relative_L_z ** -FREQUENCY_SLOPES[:, None]


def _fit_waves(waves: Array, excess: Array, variance: Array, nuisance: Array) -> tuple[Array, Array, Array]:
    """Fit `excess` / `variance` (cell,) by weighted least squares, once for each winding.

    Parameters
    ----------
    waves : (winding, 2, cell), the cosine and sine templates
    nuisance : (cell, term), templates that are marginalised

    Returns
    -------
    (A cos θ₀, A sin θ₀) as (winding, 2), their covariance (winding, 2, 2), and the decrease in χ² (winding,)
    """
    weighted = nuisance.T * variance
    inverse = np.linalg.pinv(weighted @ nuisance, hermitian=True)
    cross_terms = np.tensordot(waves, weighted.T, 1)
    normal = (waves * variance) @ waves.mT - cross_terms @ inverse @ cross_terms.mT
    overlap = waves @ excess - cross_terms @ (inverse @ (nuisance.T @ excess))
    covariance = np.linalg.pinv(normal, hermitian=True)
    coefficients = np.matvec(covariance, overlap)
    return coefficients, covariance, np.vecdot(coefficients, overlap)


def run_spiral_subtest(
    kinematics: BinnedKinematics, potential: VerticalPotential, arm_counts: Sequence[int] = (1, 2)
) -> SubtestResult:
    """Search for a spiral with a matched filter, over the winding laws and each m in `arm_counts`."""
    cells = _FoldedCounts(kinematics, potential, mirror_z=False)
    # Even entries are the edges of equally populated bins, and odd entries their medians.
    energies = np.interp(np.linspace(0, 1, 2 * ENERGY_BIN_COUNT + 1), cells.energy_cdf, cells.sorted_energy)
    energy_bins = find_cells([cells.energy], [energies[::2]])
    envelope = _compute_envelope((energy_bins + 0.5) / ENERGY_BIN_COUNT)
    frequency = potential.compute_frequency(energies[1::2])
    frequency /= frequency[ENERGY_BIN_COUNT // 2]
    # The power in two quadratures is χ² with 2 degrees of freedom, whose tail is exp(−χ²/2).
    trial_count = len(arm_counts) * len(FREQUENCY_SLOPES) * len(WINDINGS_RAD)
    threshold = np.sqrt(-2 * np.log(SUBTEST_FALSE_ALARM_RATE / trial_count))
    floor = SPIRAL_FLOOR + SPIRAL_FLOOR_SLOPE * kinematics.error_variance_fraction

    result = SubtestResult(SPIRAL, "too few stars")
    for m in arm_counts:
        # Summing e sin mθ over each bin of (L_z, energy) leaves only the phase Ωt to fit.
        projection = (envelope * np.sin(m * cells.angle))[:, None] * np.eye(ENERGY_BIN_COUNT)[energy_bins]
        excess = (cells.excess @ projection).ravel()
        variance = (cells.total @ projection**2).ravel()
        max_power = 0.0
        for laws in _compute_winding_laws(kinematics.L_z).swapaxes(0, 1):
            phase = (laws[..., None] * frequency).reshape(len(laws), -1).astype(np.float32)
            waves = np.stack([np.cos(phase), np.sin(phase)], axis=1)
            _, _, power = _fit_waves(waves, excess, variance, np.empty((len(excess), 0)))
            max_power = max(max_power, power.max())
        noise = np.sqrt(2 / max(variance.sum(), 1))
        amplitude = np.sqrt(max_power) * noise
        strength = float(amplitude / (floor + threshold * noise))
        if strength > (result.strength or 0):
            finding = (
                f"{('one arm', 'two arms')[m - 1]} of amplitude {100 * amplitude:.1f} ± {100 * noise:.1f}% "
                f"in the counts, within {kinematics.phase_z_edges[-1]:.2f} kpc of the plane"
            )
            result = SubtestResult(SPIRAL, finding, strength)
    return result


@dataclass(frozen=True)
class SpiralFit:
    """A one-armed spiral in each bin of `L_z`.

    Attributes
    ----------
    amplitude, phase, winding : (L_z,), A, θ₀ and Ω₀t, with angles in radians
    height : the maximum height in kpc of the orbits of frequency Ω₀
    excess : (L_z, z, v_z), n − n′ minus the fitted b and c
    arm : (L_z, z, v_z), the model of `excess`, which is zero in bins with no detection
    total : (L_z, z, v_z), n + n′
    """

    L_z: Array
    amplitude: Array
    amplitude_error: Array
    phase: Array
    phase_error: Array
    winding: Array
    height: float
    excess: Array
    arm: Array
    total: Array

    @property
    def detected(self) -> Array:
        return self.amplitude > DETECTION_SIGMA * self.amplitude_error


def fit_spiral(kinematics: BinnedKinematics, potential: VerticalPotential) -> SpiralFit:
    """Fit the amplitude and phase of one arm in each bin of L_z, with a power law for the winding."""
    cells = _FoldedCounts(kinematics, potential, mirror_z=True)
    heights = np.unique(cells.z)
    envelope = _compute_envelope(np.interp(cells.energy, cells.sorted_energy, cells.energy_cdf))
    frequency = potential.compute_frequency(cells.energy)
    # Ω₀ is the mean under the fit's weights, so that an error in t does not shift θ₀.
    pivot = np.average(frequency, weights=cells.total.sum(0) * envelope**2 + 1e-12)
    angles = cells.angle + WINDING_GRID_RAD[:, None] * (frequency / pivot - 1)
    waves = envelope * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    drift = cells.v_z / cells.v_z.max()
    nuisance = np.c_[cells.z[:, None] == heights, drift, np.tanh(3 * drift)]

    fits = [_fit_waves(waves, *counts, nuisance) for counts in zip(cells.excess, cells.total, strict=True)]
    coefficients, covariance, power = (np.array(arrays) for arrays in zip(*fits, strict=True))
    # A separate winding for each bin would find arms in noise.
    bins = np.arange(len(kinematics.L_z))
    laws = _compute_winding_laws(kinematics.L_z).reshape(-1, len(bins))
    candidates = np.searchsorted(WINDING_GRID_RAD[:-1], laws)
    best = candidates[power[bins, candidates].sum(1).argmax()]
    coefficients, covariance = coefficients[bins, best], covariance[bins, best]

    arm = cells.total * np.vecmat(coefficients, waves[best])
    # A real arm deviates from the model, so a reduced χ² above 1 inflates the errors.
    chi2 = _subtract_nuisance(cells.excess - arm, cells.total, nuisance) ** 2 / np.maximum(cells.total, 1)
    covariance *= np.maximum(chi2.sum(1) / np.maximum((cells.total > 0).sum(1), 1), 1)[:, None, None]

    modulus = np.hypot(*coefficients.T)
    phase = np.arctan2(coefficients[:, 1], coefficients[:, 0])
    directions = np.array([[np.cos(phase), np.sin(phase)], [-np.sin(phase), np.cos(phase)]])
    variances = np.einsum("dil,lij,djl->dl", directions, covariance, directions)
    parallel_error, transverse_error = np.sqrt(np.where(variances > 0, variances, np.nan))  # NaN if empty
    amplitude = np.sqrt(np.maximum(modulus**2 - transverse_error**2, 0))  # transverse noise adds length
    # An undetected arm can be large where b and c nearly cancel it, and must not be drawn.
    arm *= (amplitude > DETECTION_SIGMA * parallel_error)[:, None]

    def unfold(values: Array, parity: int) -> Array:
        north = values.reshape(len(bins), len(heights), -1)
        return np.hstack([parity * north[:, ::-1, ::-1], north])

    return SpiralFit(
        L_z=kinematics.L_z,
        amplitude=amplitude,
        amplitude_error=parallel_error,
        phase=phase,
        phase_error=np.minimum(transverse_error / np.maximum(modulus, 1e-12), np.pi),
        winding=WINDING_GRID_RAD[best],
        height=float(np.interp(-pivot, -potential.compute_frequency(potential.evaluate(heights)), heights)),
        excess=unfold(arm + _subtract_nuisance(cells.excess - arm, cells.total, nuisance), -1),
        arm=unfold(arm, -1),
        total=unfold(cells.total, 1),
    )


def _subtract_nuisance(excess: Array, total: Array, nuisance: Array) -> Array:
    """Return `excess` (L_z, cell) minus the best-fitting b and c of each bin of L_z."""
    inverse = np.linalg.pinv((nuisance.T * total[:, None]) @ nuisance, hermitian=True)
    return excess - total * (np.matvec(inverse, excess @ nuisance) @ nuisance.T)


def build_spiral_table(spiral: SpiralFit) -> QTable:
    """Return the table of spiral.ecsv, with one row for each bin of L_z."""
    names = "L_z", "amplitude", "amplitude_error", "phase", "phase_error", "winding", "height", "detected"
    columns = {name: np.full(len(spiral.L_z), getattr(spiral, name)) for name in names}
    angle_units = dict.fromkeys(("phase", "phase_error", "winding"), u.rad)
    return QTable(columns, units={"L_z": u.kpc * u.km / u.s, "height": u.kpc, **angle_units})


@dataclass(frozen=True)
class SpiralImage:
    """`values` (z, v_z) is n / n̄ − 1 in per cent, with n̄ = (n + n′) / 2, and NaN where it is too noisy.

    b and c are subtracted. `fitted` is the model with the same smoothing. `colour_limit` applies to both.
    """

    L_z: float
    z: Array
    v_z: Array
    values: Array
    fitted: Array
    colour_limit: float


def build_spiral_images(kinematics: BinnedKinematics, spiral: SpiralFit) -> list[SpiralImage]:
    """Return images of the slices of L_z with the highest signal-to-noise ratio, in order of L_z."""
    vectors = spiral.amplitude * np.exp(1j * spiral.phase)
    window = np.ones(SLICE_BIN_COUNT) / SLICE_BIN_COUNT
    scores = np.abs(np.convolve(vectors / np.nan_to_num(spiral.amplitude_error, nan=1.0), window, "valid"))
    amplitudes = np.abs(np.convolve(vectors * spiral.detected, window, "valid"))
    starts = []
    for _ in range(SLICE_COUNT):
        starts.append(int(np.argmax(scores)))
        scores[np.abs(np.arange(len(scores)) - starts[-1]) < MIN_SLICE_SEPARATION_BINS] = -1
    return [_build_image(kinematics, spiral, start, amplitudes[start]) for start in sorted(starts)]


def _build_image(
    kinematics: BinnedKinematics, spiral: SpiralFit, start: int, amplitude: float
) -> SpiralImage:
    """Smooth each pixel with the narrowest kernel that meets the target noise, to resolve the inner turns."""
    amplitude = max(amplitude, MIN_DISPLAY_AMPLITUDE)
    rows = slice(start, start + SLICE_BIN_COUNT)
    excess = np.array([spiral.excess[rows], spiral.arm[rows]]).sum(1)
    total = spiral.total[rows].sum(0)
    axes = (kinematics.phase_z_edges, kinematics.phase_v_edges)
    z, v_z = (compute_bin_centres(np.linspace(edges[0], edges[-1], PIXEL_COUNT + 1)) for edges in axes)
    contrast = np.zeros((2, PIXEL_COUNT, PIXEL_COUNT))
    noise = np.full((PIXEL_COUNT, PIXEL_COUNT), np.inf)
    for width in SMOOTHING_WIDTHS:
        # The mean of a Gaussian over each of the unequal cells.
        z_kernel, v_kernel = (
            np.diff(ndtr((edges - pixels[:, None]) / (width * edges[-1]))) / np.diff(edges)
            for edges, pixels in zip(axes, (z, v_z), strict=True)
        )
        counts = z_kernel @ total @ v_kernel.T + 1e-30
        is_noisy = noise > TARGET_NOISE_FRACTION * amplitude
        contrast[:, is_noisy] = (z_kernel @ excess @ v_kernel.T / counts)[:, is_noisy]
        noise[is_noisy] = (np.sqrt(z_kernel**2 @ (total + 1) @ v_kernel.T**2) / counts)[is_noisy]
    values, fitted = np.where(noise < MAX_NOISE_FRACTION * amplitude, 100 * contrast, np.nan)
    L_z = float(np.median(spiral.L_z[rows]))
    colour_limit = 100 * COLOUR_LIMIT_FACTOR * amplitude
    return SpiralImage(L_z, z + kinematics.midplane, v_z, values, fitted, colour_limit)


def compute_phase_spiral_contrast(
    distributions: Sequence[Distribution],
    R: float,
    v_phi: float,
    z_axis: Array,
    v_z_axis: Array,
    midplane: float = 0.0,
    phi: float = 0.0,
) -> Array:
    """Return f / f̄ − 1 as (z, v_z), where f is the mean of `distributions` at v_R = 0.

    f̄ is the mean of f and its rotation by 180° in the (z, v_z) plane (Naik et al. 2022, section 4.2).
    """
    z = np.concatenate([z_axis, 2 * midplane - z_axis])[:, None]
    v_z = np.repeat([v_z_axis, -v_z_axis], len(z_axis), axis=0).astype(float)
    radii, azimuths = np.full(z.shape, float(R)), np.full(z.shape, float(phi))
    points = Stars(radii, azimuths, z, np.zeros_like(v_z), np.full_like(v_z, v_phi), v_z)
    log_f, rotated_log_f = np.split(np.logaddexp.reduce([f.log_f(points) for f in distributions]), 2)
    return np.tanh((log_f - rotated_log_f) / 2)
