"""The fit of a smooth potential of positive density to each member's accelerations.

No disc's mass may be negative, and that constraint is the regularisation: the density can only decrease away
from the mid-plane, as a mixture of sech² profiles, and each member's data select the thinnest disc.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.potential.basis import BasisResponse, DiscBasis, fit_amplitudes
from galaccel.potential.ensemble import EnsemblePotential

MIN_POINT_COUNT = 40

# The candidate discs scale with the survey, and assume no model of the Galaxy.
# (radius, depth) in units of the survey's mean radius, where their surface densities have logarithmic slopes
# from about −5 to +1. The last two rings peak near that radius, so that the profile can curve either way.
# Without them only additional mass can fit a curvature, which biases the dark matter high by 15%.
RADIAL_SHAPES = [(0, 0), (0, 0.35), (0, 0.8), (0, 2.0), (0.55, 0.1), (1.4, 0.6), (0.7, 0.2), (1.0, 0.4)]
MIN_THICKNESS_FRACTION = 0.2  # of the stars' mean distance from the plane
# Nearby tracers lower the mean height, which would admit discs that the map does not resolve. Since no mass
# is negative, noise would then bias the mid-plane density high by 10%.
MULTI_TRACER_MIN_THICKNESS_KPC = 0.065
# Fractions of the mean radius. Within the survey, a disc of intermediate thickness is degenerate with these
# two, and would only fit noise, which adds mass.
MAX_THICKNESS_FRACTION = 0.16
HALO_THICKNESS_FRACTION = 2.0
THICKNESS_RATIO = 1.4  # between consecutive discs
CENTRE_OFFSET_FRACTIONS = (-0.4, 0.0, 0.4)  # of the thickness, in an asymmetric fit

# Fractions of the rms acceleration. With one member, only the dependence on the star counts affects the fit.
MIN_RELATIVE_SCATTER = 1e-5
SINGLE_MEMBER_RELATIVE_SCATTER = 0.01
# Of the members' errors: as a fraction of the survey's radial extent, and in asinh(z / mean height).
CORRELATION_LENGTHS = np.array([0.35, 0.5])
WAVE_COUNT = 64
MAX_RESIDUAL_TO_SCATTER = 1.25  # a larger residual is not noise, and belongs to the systematic errors
MIN_MEMBER_COUNT_FOR_NOISE = 8  # fewer cannot estimate the noise in a residual, so the full residual is used

ITERATION_COUNT = 4  # the mid-plane and the excess residual both depend on the fit
INDEPENDENT_POINT_COUNT = 20  # the effective size of a map, whose errors are correlated
SHIFT_PRIOR_FRACTION = 0.1  # of the stars' mean height. It damps each update of the mid-plane
SHIFT_STEP_KPC = 1e-4  # of a finite difference


@dataclass(frozen=True)
class MeasuredField:
    """The accelerations to which a potential is fitted.

    Attributes
    ----------
    R, z : (position,), in kpc
    members : (member, position, component)
        a_R and a_z, in km²/s²/kpc.
    stars_per_area : (position,), per kpc² of the (R, z) plane
    min_thickness : float
        The lower limit on the thickness of a disc, in kpc.
    """

    R: Array
    z: Array
    members: Array
    stars_per_area: Array
    min_thickness: float = 0.0

    def select_supported(self, supported: Array) -> MeasuredField:
        """Select the positions in the mask `supported` or, if they are too few, the better populated half."""
        if supported.sum() < MIN_POINT_COUNT:
            supported = self.stars_per_area >= np.median(self.stars_per_area)
        mask = supported & np.isfinite(self.members).all(axis=(0, 2))
        columns = self.R[mask], self.z[mask], self.members[:, mask], self.stars_per_area[mask]
        return MeasuredField(*columns, self.min_thickness)

    def average_over_stars(self, values: Array) -> float:
        """Average `values`, one per position, weighted by the number of stars around each position."""
        heights, height_index = np.unique(self.z, return_inverse=True)
        cell_heights = np.gradient(heights)[height_index] if len(heights) > 1 else 1.0
        return float(np.average(values, weights=self.stars_per_area * cell_heights))

    @property
    def scaled_positions(self) -> Array:
        """(position, 2): the coordinates in which the correlation lengths of the errors are uniform."""
        radial = (self.R - self.R.mean()) / (np.ptp(self.R) or 1.0)
        return np.c_[radial, np.arcsinh(self.z / self.average_over_stars(np.abs(self.z)))]


def build_candidate_basis(measured: MeasuredField, midplane: float, symmetric: bool) -> DiscBasis:
    """Build the candidate discs about `midplane` (kpc), each with the largest mass that the field allows.

    Unless `symmetric`, discs that are displaced from the mid-plane are included.
    """
    radius = measured.average_over_stars(measured.R)
    mean_height = measured.average_over_stars(np.abs(measured.z - midplane))
    min_thickness = max(MIN_THICKNESS_FRACTION * mean_height, measured.min_thickness)
    log_thicknesses = np.arange(*np.log([min_thickness, MAX_THICKNESS_FRACTION * radius, THICKNESS_RATIO]))
    thicknesses = np.r_[np.exp(log_thicknesses), HALO_THICKNESS_FRACTION * radius]
    offsets = [0.0] if symmetric else CENTRE_OFFSET_FRACTIONS
    rows = [
        (1.0, ring * radius, depth * radius, thickness, midplane + offset * thickness)
        for (ring, depth), thickness, offset in product(RADIAL_SHAPES, thicknesses, offsets)
    ]
    basis = DiscBasis(*np.array(rows).T)
    unit_norms = np.linalg.norm(BasisResponse(basis, measured.R, measured.z).accelerations, axis=0)
    measured_norms = np.linalg.norm(measured.members.mean(0), axis=0)
    return replace(basis, mass=1 / np.hypot(*unit_norms / measured_norms[:, None]))


def estimate_member_scatter(measured: MeasuredField) -> Array:
    """Estimate the members' standard deviation as (position, component).

    The sample variance of a few members is noisy, so its logarithm is smoothed by a polynomial regression.
    """
    members = measured.members
    rms = np.sqrt(np.mean(members**2, axis=(0, 1)))
    relative_counts = np.maximum(measured.stars_per_area / measured.stars_per_area.max(), 1e-6)
    if len(members) == 1:
        return SINGLE_MEMBER_RELATIVE_SCATTER * rms / np.cbrt(relative_counts)[:, None]
    variance = members.var(0, ddof=1) + (MIN_RELATIVE_SCATTER * rms) ** 2
    x, y = measured.scaled_positions.T
    y = np.abs(y)
    design = np.c_[np.ones_like(x), x, x**2, y, y**2, x * y, x**2 * y, np.log(relative_counts)]
    smoothed = np.exp(design @ np.linalg.lstsq(design, np.log(variance))[0])
    return np.sqrt(smoothed * np.mean(variance / smoothed, axis=0))


def compute_excess_residual(residuals: Array, sigma: Array) -> Array:
    """Compute, for each component, the rms of the mean residual in excess of the members' scatter.

    `residuals` is (member, position, component). `sigma` (position, component) sets the weights.
    """
    noise_variance = residuals.var(0, ddof=1) if len(residuals) > 1 else 0.0
    excess = np.average(residuals.mean(0) ** 2 - noise_variance, axis=0, weights=sigma**-2)
    return np.sqrt(excess.clip(min=0))


def fit_potential(
    measured: MeasuredField, R0: float, symmetric: bool = True, budgeted_variance: Array | float = 0.0
) -> EnsemblePotential:
    """Fit the discs' masses and the height of the mid-plane to each member's accelerations.

    Parameters
    ----------
    measured : MeasuredField
    R0 : float
        The Sun's Galactocentric radius, in kpc.
    symmetric : bool
        Whether the potential is symmetric about its mid-plane.
    budgeted_variance : float or (position, component)
        The variance of the errors that the error budget already includes.
    """
    scatter = sigma = estimate_member_scatter(measured)
    shift_unit = SHIFT_PRIOR_FRACTION * measured.average_over_stars(np.abs(measured.z))
    midplane = 0.0
    shift_response = np.zeros_like(sigma)
    for _ in range(ITERATION_COUNT):
        basis = build_candidate_basis(measured, midplane, symmetric=True)
        amplitudes, shifts, residuals = _fit_members(basis, shift_response, measured, sigma)
        shift_response = shift_unit * _compute_shift_response(basis, amplitudes.mean(0), measured)
        midplane += shift_unit * shifts.mean()
        sigma = np.hypot(scatter, compute_excess_residual(residuals, sigma))

    basis = build_candidate_basis(measured, midplane, symmetric)
    if not symmetric:
        shift_response = np.zeros_like(sigma)
    *_, residuals = _fit_members(basis, shift_response, measured, sigma)
    inflated = measured.members + _draw_absorbed_errors(measured, residuals, sigma, budgeted_variance)
    amplitudes, shifts, _ = _fit_members(basis, shift_response, replace(measured, members=inflated), sigma)
    members = tuple(map(basis.apply_amplitudes, amplitudes, shift_unit * shifts, strict=True))
    return EnsemblePotential(members, midplane + shift_unit * shifts, R0, measured.R, measured.z)


def compute_accelerations(potential: EnsemblePotential, R: Array, z: Array) -> Array:
    """Compute a_R and a_z as (member, position, component), the layout of `MeasuredField.members`."""
    return np.stack([potential.a_R(R, z), potential.a_z(R, z)], axis=-1)


def _fit_members(
    basis: DiscBasis, shift_response: Array, measured: MeasuredField, sigma: Array
) -> tuple[Array, Array, Array]:
    """Return each member's amplitudes, its vertical shift in units of `shift_response`, and its residuals."""
    accelerations = BasisResponse(basis, measured.R, measured.z).accelerations
    # A shift may have either sign, so it is the difference of two non-negative amplitudes.
    design = np.dstack([accelerations, shift_response, -shift_response]).reshape(sigma.size, -1)
    noise = sigma.ravel() * np.sqrt(len(sigma) / INDEPENDENT_POINT_COUNT)
    amplitudes = fit_amplitudes(design, measured.members.reshape(-1, sigma.size), noise)
    residuals = measured.members - (amplitudes @ design.T).reshape(measured.members.shape)
    return amplitudes[:, :-2], amplitudes[:, -2] - amplitudes[:, -1], residuals


def _compute_shift_response(basis: DiscBasis, amplitudes: Array, measured: MeasuredField) -> Array:
    """Differentiate the accelerations (position, component) with respect to the height of all the discs."""
    original, shifted = (
        BasisResponse(basis.apply_amplitudes(amplitudes, shift), measured.R, measured.z).accelerations
        for shift in (0.0, SHIFT_STEP_KPC)
    )
    return (shifted - original).sum(-1) / SHIFT_STEP_KPC


def _draw_absorbed_errors(
    measured: MeasuredField, residuals: Array, sigma: Array, budgeted_variance: Array | float
) -> Array:
    """Draw a random field for each member, with zero mean over the members and the excess residual's rms.

    An error that leaves a residual also has a part that the fit absorbs, which these fields represent. Half
    of their variance is in smooth waves, and half in a change of scale, which leaves no residual. They
    exclude the noise, which the members' scatter already includes, and `budgeted_variance`.
    """
    member_count = len(residuals)
    if member_count == 1:
        return np.zeros_like(residuals)

    def average(variance: Array | float) -> Array:
        return np.average(np.broadcast_to(variance, sigma.shape), axis=0, weights=sigma**-2)

    def standardize(draws: Array) -> Array:
        return (draws - draws.mean(0)) / np.sqrt(average(draws.var(0, ddof=1)))

    rng = np.random.default_rng(0)
    wavenumbers = rng.normal(size=(2, WAVE_COUNT)) / CORRELATION_LENGTHS[:, None]
    phase = measured.scaled_positions @ wavenumbers
    waves = np.c_[np.cos(phase), np.sin(phase)] @ rng.normal(size=(member_count, 2 * WAVE_COUNT, 2))
    scalings = measured.members.mean(0) * rng.normal(size=(member_count, 1, 2))

    variance = average(residuals.mean(0) ** 2)
    if member_count >= MIN_MEMBER_COUNT_FOR_NOISE:
        variance = compute_excess_residual(residuals, sigma) ** 2
    max_variance = MAX_RESIDUAL_TO_SCATTER**2 * average(residuals.var(0, ddof=1)) * (1 + 1 / member_count)
    variance = np.maximum(np.minimum(variance, max_variance) - average(budgeted_variance), 0)
    return np.sqrt(variance / 2) * (standardize(waves) + standardize(scalings))
