"""The 1D distribution fit: Naik et al. 2022 (MNRAS 511, 1609), Appendix B, after Widmark et al. 2021.

    f(z, v_z) = Σ_j c_j (2π σ_j²)^(−1/2) exp(−(v_z² + 2 Φ(z)) / (2 σ_j²))
    ρ(z)      = Σ_i ρ_i sech²(z / h_i) + ρ₄

The paper's likelihood is a product over stars. Here it is split into ν(z), to which every star contributes,
and p(v_z | z), which needs a radial velocity but no selection function. Both are binned finely, and
integrated over each bin, so that their cost does not grow with the catalogue.
"""

from typing import ClassVar

import astropy.units as u
import numpy as np
from astropy.constants import G
from scipy.special import erfc

from galaccel.coordinates.phase_space import Array
from galaccel.estimators.baseline import (
    LAYER_COUNT,
    UniformPrior,
    fold_into_cells,
    group_layers,
    is_near_solar_radius,
    sum_by_bin,
)
from galaccel.selection.exposure import CompletenessProfile
from galaccel.selection.sample import Sample

FOUR_PI_G = float((4 * np.pi * G * u.Msun / u.pc**3).to_value(u.km**2 / u.s**2 / u.kpc**2))  # per M☉/pc³
SCALE_HEIGHTS_KPC = np.array([[0.04], [0.1], [0.3]])  # the paper's h_i
MAX_HEIGHT_KPC = 2.0  # the paper's
HALF_WIDTHS_KPC = (0.2, 0.3, 0.4, 0.5)  # the paper's band about R0, then wider ones for a small sample
TARGET_VELOCITY_COUNT = 5000  # the band widens until it has this many
RING_COUNT = 8
STARS_PER_COUNT_BIN = 50
LAYERS_PER_VELOCITY_ROW = 8
SPEED_EDGES = np.append(0.6 * np.sinh(np.linspace(0, 3.2, 24)), np.inf)  # of |v_z|, in dispersions
GAUSSIAN_MEDIAN_SPEED = 0.6745  # median |v| of a unit Gaussian
MIN_EXPECTED_COUNT = 5  # stars in a bin that counts toward χ²
MAX_LN_RATIO = 5  # of a population's σ to the mean, which only a vanishing weight can reach
COUNT_FLOOR = 1e-100  # keeps logarithms finite far from the optimum


def compute_unit_potentials(z: Array) -> Array:
    """Compute Φ(z) of each of the four mass components at 1 M☉/pc³, with shape (4, heights)."""
    ln_cosh = np.logaddexp(z / SCALE_HEIGHTS_KPC, -z / SCALE_HEIGHTS_KPC) - np.log(2)
    return FOUR_PI_G * np.vstack([SCALE_HEIGHTS_KPC**2 * ln_cosh, z**2 / 2])


class VerticalDFModel:
    """Three isothermal populations in the potential of three sech² discs and a uniform halo.

    The sampled parameters are ρ₁…ρ₄, then the five of `_decode_populations`.
    """

    label: ClassVar[str] = "1D distribution fit"
    units: ClassVar[dict[str, str]] = {
        **{f"rho_{i}": "solMass / pc3" for i in (1, 2, 3, 4)},
        **{f"sigma_{j}": "km / s" for j in (1, 2, 3)},
        **{f"c_{j}": "" for j in (1, 2)},
    }

    def __init__(self, sample: Sample, completeness: CompletenessProfile | None) -> None:
        cells = fold_into_cells(sample, completeness, _choose_half_width(sample), MAX_HEIGHT_KPC, RING_COUNT)
        self.max_height = float(cells.stars.z.max())
        self.R_offset = float(np.average(cells.R, weights=cells.exposure.sum(axis=0))) - sample.frame.R0
        self._potentials = compute_unit_potentials(cells.z)

        self._count_bin = group_layers(cells.layer, STARS_PER_COUNT_BIN)
        self._counts, efficiency = cells.count_stars(self._count_bin[cells.layer], self._count_bin[-1] + 1)
        self._exposure = cells.exposure.sum(axis=1) * efficiency[self._count_bin]

        layer = cells.layer[cells.stars.has_velocity]
        speed = np.abs(cells.stars.v_z[cells.stars.has_velocity])
        sigma = max(float(np.median(speed)) / GAUSSIAN_MEDIAN_SPEED, 1.0)
        self._speed_edges = sigma * SPEED_EDGES
        self._velocity_row = np.arange(LAYER_COUNT) // LAYERS_PER_VELOCITY_ROW
        row_edges = np.arange(self._velocity_row[-1] + 2)
        self._speeds = np.histogram2d(self._velocity_row[layer], speed, (row_edges, self._speed_edges))[0]
        self._velocities_per_layer = np.bincount(layer, minlength=LAYER_COUNT)

        self.priors = [
            *[UniformPrior(0, 0.02, 1)] * 3,
            UniformPrior(0, 0.01, 0.3),
            UniformPrior(np.log(sigma / 4), np.log(sigma), np.log(2 * sigma)),
            UniformPrior(0, 0.3, 1.5),
            UniformPrior(0, 0.5, 1),
            UniformPrior(0, 0.3, 1),
            UniformPrior(0, 0.8, 1),
        ]

    def log_likelihood(self, theta: Array) -> Array:
        counts, speeds = self._predict_counts(theta)
        return np.log(counts) @ self._counts + np.log(speeds).reshape(len(theta), -1) @ self._speeds.ravel()

    def compute_chi_square(self, theta: Array) -> tuple[float, int]:
        expected = np.concatenate([counts.ravel() for counts in self._predict_counts(theta)])
        observed = np.concatenate([self._counts, self._speeds.ravel()])
        used = expected >= MIN_EXPECTED_COUNT
        fixed_totals = 1 + np.count_nonzero(used[len(self._counts) :].reshape(self._speeds.shape).any(axis=1))
        chi_square = np.sum((observed - expected)[used] ** 2 / expected[used])
        return float(chi_square), int(used.sum() - fixed_totals)

    def compute_parameters(self, theta: Array) -> Array:
        sigma, c = _decode_populations(theta)
        return np.column_stack([theta[:, :4], sigma, c[:, :2]])

    def a_z(self, theta: Array, z: Array) -> Array:
        """Compute −4πG (Σ_i ρ_i h_i tanh(z / h_i) + ρ₄ z). The paper misprints the last term's sign."""
        return -FOUR_PI_G * theta[:, :4] @ np.vstack([SCALE_HEIGHTS_KPC * np.tanh(z / SCALE_HEIGHTS_KPC), z])

    def _predict_counts(self, theta: Array) -> tuple[Array, Array]:
        """Predict the counts by height given their total, and by height and speed given the heights."""
        sigma, c = (values[..., None] for values in _decode_populations(theta))
        potential = (theta[:, :4] @ self._potentials)[:, None]
        populations = c * np.exp(np.maximum(potential * (-1 / sigma**2), np.log(COUNT_FLOOR)))
        nu = populations.sum(axis=1)
        counts = sum_by_bin(nu * self._exposure, self._count_bin)
        counts *= self._counts.sum() / counts.sum(axis=1, keepdims=True)
        row_counts = sum_by_bin(populations * (self._velocities_per_layer / nu)[:, None], self._velocity_row)
        survival = erfc(self._speed_edges / (np.sqrt(2) * sigma))
        speeds = row_counts.swapaxes(1, 2) @ (survival[..., :-1] - survival[..., 1:])
        return counts + COUNT_FLOOR, speeds + COUNT_FLOOR


def _decode_populations(theta: Array) -> tuple[Array, Array]:
    """Return σ_j, in increasing order, and c_j, each as (draw, 3).

    The data constrain a mixture's moments far better than its components, and a chain in σ_j and c_j stalls
    on nearly isothermal stars. So the parameters are the mean and scatter of ln σ under the weights c_j, the
    position of σ₂ between its neighbours, and two numbers in (0, 1) that map uniformly onto the weights.
    """
    mean, scatter, middle, warm_squared, split = theta[:, 4:].T[..., None]
    warm = np.sqrt(warm_squared)
    c = np.hstack([1 - warm, warm * split, warm * (1 - split)])
    offsets = np.array([0, 0, 1]) + middle * np.array([0, 1, 0])
    offsets -= np.vecdot(c, offsets)[:, None]
    offsets *= scatter / np.sqrt(np.vecdot(c, offsets**2))[:, None]
    return np.exp(mean + np.clip(offsets, -MAX_LN_RATIO, MAX_LN_RATIO)), c


def _choose_half_width(sample: Sample) -> float:
    for half_width in HALF_WIDTHS_KPC:
        rows = is_near_solar_radius(sample, half_width, MAX_HEIGHT_KPC)
        if np.count_nonzero(rows & sample.stars.has_velocity) >= TARGET_VELOCITY_COUNT:
            break
    return half_width
