"""Jeans analysis: Naik et al. 2022 (MNRAS 511, 1609), Appendix A, after Salomon et al. 2020.

With x = R − R0, and z folded about the plane, these are fitted to binned stars:

    ν    = ν₀ sech²(z / h) exp(−x / d_ν)
    σ_z² = σ_z0² exp(−x / d_σz) + α z
    σ_R² = σ_R0² exp(−x / d_σR) + β z

Scale lengths are sampled as their inverses, which pass smoothly through a flat profile.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.estimators.baseline import (
    TooFewStarsError,
    UniformPrior,
    fold_into_cells,
    group_layers,
    sum_by_bin,
)
from galaccel.selection.exposure import CompletenessProfile
from galaccel.selection.sample import Sample
from galaccel.utils.binning import average_by_cell

RADIAL_BIN_COUNT = 3
HALF_WIDTH_KPC = 0.9  # the paper's three bins of 0.6 kpc
MAX_HEIGHT_KPC = 2.5  # the height of the paper's sample
STARS_PER_VERTICAL_BIN = 400  # the paper's, across all radii
MIN_VERTICAL_BIN_COUNT = 10  # a small sample gets fewer stars in each bin
RINGS_PER_BIN = 6  # over which the density is integrated
MIN_STARS_PER_BIN = 10  # below this a Gaussian likelihood is a poor approximation
INVERSE_LENGTH_PRIOR = UniformPrior(-5.0, 0.2, 5.0)  # 1/kpc


@dataclass(frozen=True)
class BinnedVariance:
    """A squared velocity dispersion in each bin, placed at the mean position of the stars that measure it."""

    x: Array
    z: Array
    value: Array
    error: Array

    @staticmethod
    def measure(bins: Array, x: Array, z: Array, v: Array) -> BinnedVariance:
        """Measure the variance of `v` in each well populated bin. All the arguments are (star,)."""
        star_counts = np.bincount(bins)
        is_populated = star_counts >= MIN_STARS_PER_BIN
        n = star_counts[is_populated]
        mean_x, mean_z, mean_v, mean_v2 = average_by_cell(bins, [x, z, v, v**2])[:, is_populated]
        # An error in proportion to the measurement favours bins that scatter low, by 4 parts in n.
        # Dividing by n − 5 in place of n − 1 cancels that.
        value = (mean_v2 - mean_v**2) * n / (n - 5)
        if len(n) < MIN_VERTICAL_BIN_COUNT or not np.all(value > 0):
            raise TooFewStarsError("too few of its bins have a measurable velocity dispersion")
        return BinnedVariance(mean_x, mean_z, value, value * np.sqrt(2 / n))

    def build_priors(self) -> list[UniformPrior]:
        """Build the priors of σ₀², the inverse scale length and the vertical slope."""
        median = float(np.median(self.value))
        slope = 20 * median / float(self.z.max())
        return [UniformPrior(0, median, 10 * median), INVERSE_LENGTH_PRIOR, UniformPrior(-slope, 0, slope)]

    def compute_residuals(self, theta: Array) -> Array:
        """Compute the normalised residuals (draw, bin) for those three parameters."""
        midplane, inverse_length, slope = theta.T[..., None]
        return (self.value - midplane * np.exp(-self.x * inverse_length) - slope * self.z) / self.error


class JeansModel:
    """Binned densities and dispersions, with the Gaussian likelihood of Sivertsson et al. 2018."""

    label: ClassVar[str] = "Jeans analysis"
    units: ClassVar[dict[str, str]] = {
        "nu_0": "1 / kpc3",
        "h": "kpc",
        "inverse_d_nu": "1 / kpc",
        "sigma_z0_squared": "km2 / s2",
        "inverse_d_sigma_z": "1 / kpc",
        "alpha": "km2 / (kpc s2)",
        "sigma_R0_squared": "km2 / s2",
        "inverse_d_sigma_R": "1 / kpc",
        "beta": "km2 / (kpc s2)",
    }

    def __init__(self, sample: Sample, completeness: CompletenessProfile | None) -> None:
        ring_count = RADIAL_BIN_COUNT * RINGS_PER_BIN
        cells = fold_into_cells(sample, completeness, HALF_WIDTH_KPC, MAX_HEIGHT_KPC, ring_count)
        stars = cells.stars
        has_velocity = stars.has_velocity
        self.R0 = sample.frame.R0
        x = stars.R - self.R0
        self.max_height = float(stars.z.max())
        self.R_offset = float(np.clip(0, x.min(), x.max()))

        stars_per_bin = min(STARS_PER_VERTICAL_BIN, int(has_velocity.sum()) // MIN_VERTICAL_BIN_COUNT)
        self._vertical_bin = group_layers(cells.layer[has_velocity], stars_per_bin)
        vertical_bin_count = self._vertical_bin[-1] + 1
        bins = cells.ring // RINGS_PER_BIN * vertical_bin_count + self._vertical_bin[cells.layer]
        measured = bins[has_velocity], x[has_velocity], stars.z[has_velocity]
        self._variance_z = BinnedVariance.measure(*measured, stars.v_z[has_velocity])
        self._variance_R = BinnedVariance.measure(*measured, stars.v_R[has_velocity])

        self._x, self._z = cells.R - self.R0, cells.z
        self._exposure = cells.exposure.T.reshape(RADIAL_BIN_COUNT, RINGS_PER_BIN, -1)
        counts, efficiency = cells.count_stars(bins, RADIAL_BIN_COUNT * vertical_bin_count)
        self._is_populated = np.bincount(bins, minlength=len(counts)) >= MIN_STARS_PER_BIN
        # Errors of √n favour bins that scatter low, by one star each.
        self._counts = counts[self._is_populated] + 1
        self._efficiency = efficiency[self._is_populated]

        h = 1.5 * float(stars.z.mean())
        ln_nu_0 = float(np.log(self._counts.sum() / self._predict_counts(np.array([[0, h, 0]])).sum()))
        self.priors = [
            UniformPrior(ln_nu_0 - 5, ln_nu_0, ln_nu_0 + 5),
            UniformPrior(h / 10, h, max(5.0, 10 * h)),
            INVERSE_LENGTH_PRIOR,
            *self._variance_z.build_priors(),
            *self._variance_R.build_priors(),
        ]

    def log_likelihood(self, theta: Array) -> Array:
        residuals = (
            (self._counts - self._predict_counts(theta[:, :3])) / np.sqrt(self._counts),
            self._variance_z.compute_residuals(theta[:, 3:6]),
            self._variance_R.compute_residuals(theta[:, 6:]),
        )
        return -0.5 * np.sum(np.hstack(residuals) ** 2, axis=1)

    def compute_chi_square(self, theta: Array) -> tuple[float, int]:
        return -2 * self.log_likelihood(theta).item(), len(self._counts) + 2 * len(self._variance_z.value)

    def compute_parameters(self, theta: Array) -> Array:
        return np.column_stack([np.exp(theta[:, 0]), theta[:, 1:]])

    def a_z(self, theta: Array, z: Array) -> Array:
        """Compute ∂(ν σ_z²)/∂z / ν + ∂(R ν σ_Rz²)/∂R / (R ν), with σ_Rz² = R z (σ_R² − σ_z²) / (R² − z²)."""
        _, h, k_nu, variance_z0, k_z, alpha, variance_R0, k_R, beta = theta.T[..., None]
        R, height = self.R0, np.abs(z)
        variance_z = variance_z0 + alpha * height
        anisotropy = variance_R0 + beta * height - variance_z
        pressure = alpha - 2 * variance_z * np.tanh(height / h) / h
        alignment = R * height / (R**2 - height**2)
        d_ln_R_nu_alignment = 2 / R - k_nu - 2 * R / (R**2 - height**2)
        d_anisotropy = k_z * variance_z0 - k_R * variance_R0
        return np.sign(z) * (pressure + alignment * (anisotropy * d_ln_R_nu_alignment + d_anisotropy))

    def _predict_counts(self, theta: Array) -> Array:
        """Integrate ν over the surveyed part of each bin."""
        ln_nu_0, h, inverse_length = theta.T[..., None]
        radial = np.exp(ln_nu_0 - self._x * inverse_length).reshape(-1, RADIAL_BIN_COUNT, RINGS_PER_BIN)
        by_layer = (radial.swapaxes(0, 1) @ self._exposure) / np.cosh(self._z / h) ** 2
        by_bin = sum_by_bin(by_layer, self._vertical_bin).swapaxes(0, 1).reshape(len(theta), -1)
        return by_bin[:, self._is_populated] * self._efficiency
