"""The error budget: the covariance that each source of systematic error contributes.

Every covariance is in the modes of `potential.distortions`, so one budget serves any quantity. The constants
are calibrated on simulated surveys and validated on others, as docs/budget.md describes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame
from galaccel.estimators.field import AccelerationField
from galaccel.io.zero_point import DEFAULT_ZERO_POINT_MAS
from galaccel.potential.distortions import FITTED_MODE_COUNT, MODES, compute_distortions, make_mode_vector
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.fit import compute_accelerations
from galaccel.uncertainty.variations import ParameterShift, SystematicVariations, propagate_variance

SUBSAMPLE_SOURCES = ("tracers", "sectors", "north_south", "reach")  # measured with the star counts
FRAME_SOURCES = ("distance_scale", "R0", "solar_motion")  # zero for a mock
MIN_COMMON_VARIANCE_FRACTION = 0.3  # of the selection's variance, which is common to all the subsamples

# The flows' error on clean mocks in excess of their intervals, with axisymmetry and without.
METHOD_ERROR = make_mode_vector(radial=0.0005, vertical=0.008, vertical_inner=0.025)
METHOD_ERROR_6D = make_mode_vector(
    radial=0.003, radial_slope=0.003, vertical=0.015, vertical_inner=0.06, vertical_slope=0.01
)
# Per unit of rms residual in the counts. The residual omits the part of a defect that a smooth ν absorbs.
ERROR_PER_COUNT_RESIDUAL = make_mode_vector(
    radial=0.25, radial_slope=0.4, vertical=2.2, vertical_inner=3.0, vertical_slope=1.0
)
TRACER_RESIDUAL_FRACTION = 0.3  # of that error, if the volumes follow from the magnitudes and are also varied
# The error of the solution that ignores the counts, and its increase per unit of their residual: where dust
# or a magnitude limit shapes the counts, the mixture of populations changes too.
SELECTION_FREE_ERROR = make_mode_vector(
    radial=0.015, radial_slope=0.02, radial_height=0.02, vertical=0.07, vertical_inner=0.08
)
SELECTION_FREE_SLOPE = make_mode_vector(radial=0.05, radial_slope=0.25, radial_height=0.1, vertical=0.17)
MAX_COUNT_RESIDUAL = 0.3
ALTERNATIVE_VARIANCE_FRACTION = 0.5  # of the squared shift between two equally plausible choices
GAIA_RESIDUAL_OFFSET_MAS = 0.01  # after the official zero point (Lindegren et al. 2021; Zinn 2021)
# The response of a Gaia-like mock to a rescaling of the distances, for runs that cannot refit their own.
DEFAULT_DISTANCE_RESPONSE = make_mode_vector(
    radial=-0.1, radial_slope=0.7, vertical_inner=1.7, vertical_middle=0.3, vertical_slope=0.7
)


@dataclass(frozen=True, kw_only=True)
class BudgetInputs:
    """The measurements that set the size of each source. Vectors and covariances are in `MODES`."""

    field: AccelerationField  #: on the evaluation grid
    weights: Array  #: stars per area at the points of `field`, and zero where unsupported
    frame: Frame
    midplane: float  #: kpc
    variations: SystematicVariations
    warning_codes: set[str]
    is_axisymmetric: bool
    uses_counts: bool
    frame_is_exact: bool
    count_residual: float  #: the rms fractional residual of the star counts from the fitted density
    remaining_error_bias: Array  #: the bias from measurement errors that is not corrected
    R0_error: float  #: kpc
    v_sun_error: float  #: km/s
    distance_error: float | None  #: the user's fractional error at 1 kpc, if given
    perturbation_covariance: Array | float  #: 0 for a disc in equilibrium
    #: For each of `SUBSAMPLE_SOURCES`, the covariance between its subsamples that the perturbation explains.
    #: `disequilibrium` includes the perturbation's effect, so every other source treats it as noise.
    partition_covariances: Mapping[str, Array]
    pattern_speed_change: Array | None  #: (position, component): of `field`, per error of the pattern speed
    moment_potential: EnsemblePotential | None  #: None if the flows are not to be compared with it
    relative_error_bias: Array  #: the bias from measurement errors in `field`, less that in the moments

    @cached_property
    def distortions(self) -> Array:
        """δa_R and δa_z at the points of `field`, as (position, component, mode)."""
        field = self.field
        return compute_distortions(field.centre[:, :2], field.R - self.frame.R0, field.z - self.midplane)

    @property
    def v_circ(self) -> float:
        """The rms circular speed over the stars, in km/s."""
        return np.sqrt(np.abs(np.average(self.field.R * self.field.centre[:, 0], weights=self.weights)))

    def project_onto_modes(self, fields: Array) -> Array:
        """Fit the amplitudes (field, mode) of `fields` (field, position, component) by least squares."""
        mean_square = np.mean(self.field.centre[self.weights > 0, :2] ** 2, axis=0)
        weights = np.sqrt(self.weights[:, None] / mean_square)
        design = (self.distortions * weights[..., None]).reshape(weights.size, -1)[:, :FITTED_MODE_COUNT]
        amplitudes = (fields[..., :2] * weights).reshape(len(fields), -1) @ np.linalg.pinv(design).T
        return np.pad(amplitudes, [(0, 0), (0, len(MODES) - FITTED_MODE_COUNT)])


def _compute_outer(change: Array) -> Array:
    """Compute the covariance of an error whose modes are fully correlated."""
    return np.outer(change, change)


def _compute_selection_covariance(inputs: BudgetInputs) -> Array:
    if not inputs.uses_counts:
        residual = min(inputs.count_residual, MAX_COUNT_RESIDUAL)
        return np.diag((SELECTION_FREE_ERROR + residual * SELECTION_FREE_SLOPE) ** 2)
    covariance = np.diag((inputs.count_residual * ERROR_PER_COUNT_RESIDUAL) ** 2)
    if not inputs.variations.shifts:
        return covariance
    reddening = inputs.variations.shifts["reddening_ratio"].covariance
    return TRACER_RESIDUAL_FRACTION**2 * covariance + _compare_volumes("volumes", inputs) + reddening


def _compare_volumes(name: str, inputs: BudgetInputs) -> Array | float:
    """Compute the covariance implied by the shift from the full volume to the smaller volume `name`."""
    if not (shift := inputs.variations.shifts.get(name)):
        return 0.0
    noise = ALTERNATIVE_VARIANCE_FRACTION * (shift.noise + inputs.partition_covariances.get("reach", 0.0))
    return ParameterShift(np.sqrt(ALTERNATIVE_VARIANCE_FRACTION) * shift.change, noise).covariance


def _compare_subsamples(name: str, inputs: BudgetInputs) -> Array | float:
    """Compute the covariance implied by the disagreement between the subsamples of the partition `name`."""
    subsamples = inputs.variations.subsample_variances.get(name)
    if not subsamples or (name == "sectors" and not inputs.is_axisymmetric):
        return 0.0
    count = len(subsamples.estimates)  # Bessel's correction, since each subsample is part of the full sample
    noise = count / (count - 1) * inputs.partition_covariances.get(name, 0.0)
    return replace(subsamples, covariances=subsamples.covariances + noise).covariance


def _compute_disequilibrium_covariance(inputs: BudgetInputs) -> Array | float:
    """No pattern speed reduces this: a wrong one, or one that fits only the bar, leaves as much bias."""
    if inputs.pattern_speed_change is None:
        return inputs.perturbation_covariance
    (change,) = inputs.project_onto_modes(inputs.pattern_speed_change[None])
    return inputs.perturbation_covariance + _compute_outer(change)


def _compute_distance_covariance(inputs: BudgetInputs) -> Array:
    response, offset = inputs.variations.distance_response, inputs.variations.parallax_offset
    error = GAIA_RESIDUAL_OFFSET_MAS if inputs.distance_error is None else inputs.distance_error
    if "no_zero_point" in inputs.warning_codes:
        error = np.hypot(error, DEFAULT_ZERO_POINT_MAS)
    if offset and inputs.warning_codes & {"no_zero_point", "parallax_offset"}:
        error = max(error, np.hypot(offset.value, offset.error))  # the measurement overrides the prior
    elif offset and inputs.distance_error is None:
        error = offset.compute_posterior_rms(error)
    return _compute_outer(error * (response if response.any() else DEFAULT_DISTANCE_RESPONSE))


def _compute_solar_radius_covariance(inputs: BudgetInputs) -> Array:
    """The Sun's speed is R0 times the proper motion of Sgr A*, and positions are fixed relative to the Sun.

    With a_R = −v² / R, δa_R / a_R = 2 δv / v − δR0 / R0, where δv = v_sun δR0 / R0.
    """
    radius_change = inputs.R0_error / inputs.frame.R0
    speed_change = radius_change * inputs.frame.v_sun[1] / inputs.v_circ
    return _compute_outer(make_mode_vector(radial=2 * speed_change - radius_change, radius=radius_change))


def _compute_method_covariance(inputs: BudgetInputs) -> Array:
    """Add the flows' departure from the moments' potential, the only test of a poor model, to the floor.

    The two share their stars, so the sum of their covariances overstates the noise, and good models pass.
    """
    floor = np.diag((METHOD_ERROR if inputs.is_axisymmetric else METHOD_ERROR_6D) ** 2)
    if inputs.moment_potential is None:
        return floor
    field = inputs.field
    flows = inputs.project_onto_modes(field.members)
    moments = inputs.project_onto_modes(compute_accelerations(inputs.moment_potential, field.R, field.z))
    # The residual that the non-negative masses leave in the moments' fit is not an error of the flows.
    residual = inputs.variations.residual or ParameterShift(make_mode_vector(), np.cov(moments.T))
    change = flows.mean(0) - moments.mean(0) - inputs.relative_error_bias - residual.change
    # The two estimators weight the tracers differently.
    noise = np.cov(flows.T) + residual.noise + inputs.partition_covariances.get("tracers", 0.0)
    return floor + ParameterShift(change, noise).covariance


@dataclass(frozen=True)
class SystematicSource:
    """One row of the budget. `hint` is the action that would reduce it most."""

    label: str
    hint: str
    compute_covariance: Callable[[BudgetInputs], Array | float] = lambda _: 0.0


SYSTEMATIC_SOURCES = {
    "selection": SystematicSource(
        "Selection and dust",
        "Keep to nearer or less dusty stars (data.max_distance), or check data.reddening_ratio.",
        _compute_selection_covariance,
    ),
    "tracers": SystematicSource(
        "Tracers disagree",
        "Check data.parallax_zero_point, since tracers lie at different distances. Do not drop the outlier.",
        partial(_compare_subsamples, "tracers"),
    ),
    "sectors": SystematicSource(
        "Halves of the sky disagree",
        "Use a deeper catalogue, which averages over more of the disc's arms and waves.",
        partial(_compare_subsamples, "sectors"),
    ),
    "north_south": SystematicSource(
        "North and south disagree",
        "Use a deeper catalogue, which averages over more of the disc's waves.",
        partial(_compare_subsamples, "north_south"),
    ),
    "reach": SystematicSource(
        "Near and far stars disagree",
        "Check data.parallax_zero_point, and use a deeper catalogue, which averages over more of the disc.",
        partial(_compare_volumes, "reach"),
    ),
    "disequilibrium": SystematicSource(
        "Disequilibrium",
        "Use a deeper catalogue, which averages over more of the disc's arms and waves.",
        _compute_disequilibrium_covariance,
    ),
    "measurement_errors": SystematicSource(
        "Measurement errors",
        "Keep better measured stars, or set data.resample_errors=false.",
        lambda inputs: _compute_outer(inputs.remaining_error_bias),
    ),
    "distance_scale": SystematicSource(
        "Distance scale",
        "Give each star its own zero point (data.parallax_zero_point), or set uncertainty.distance_scale.",
        _compute_distance_covariance,
    ),
    "R0": SystematicSource(
        "R0",
        "Adopt a newer R0 and solar motion (data.frame), with their errors (uncertainty.R0).",
        _compute_solar_radius_covariance,
    ),
    "solar_motion": SystematicSource(
        "The Sun's motion",
        "Adopt a newer solar motion (data.frame.v_sun), with its error (uncertainty.v_sun).",
        # Every star's v_φ changes with the Sun's, so δa_R / a_R = 2 δv / v.
        lambda inputs: _compute_outer(make_mode_vector(radial=2 * inputs.v_sun_error / inputs.v_circ)),
    ),
    "method": SystematicSource(
        "The estimator",
        "If the flows are far from the moments, train longer (model.steps). The rest is the method's floor.",
        _compute_method_covariance,
    ),
    # The last two are not distortions of the field. `ErrorModel` and `estimate_local_mass` add them.
    "resolution": SystematicSource(
        "A layer too thin to resolve",
        "Quote the column to 0.1 kpc, from vertical.ecsv, which does not depend on the layer's thickness.",
    ),
    "baryons": SystematicSource(
        "Baryon model", "Give a better model of the baryons (baryons=), or use stars farther from the plane."
    ),
}


def compute_budget(inputs: BudgetInputs) -> dict[str, Array]:
    """Compute the covariance (mode, mode) of each of `SYSTEMATIC_SOURCES`, or zero if it does not apply."""
    excluded = set(FRAME_SOURCES if inputs.frame_is_exact else ())
    excluded.update(() if inputs.uses_counts else SUBSAMPLE_SOURCES)
    covariances = {name: np.zeros((len(MODES), len(MODES))) for name in SYSTEMATIC_SOURCES}
    for name in covariances.keys() - excluded:
        covariances[name] += SYSTEMATIC_SOURCES[name].compute_covariance(inputs)

    # Selection errors also make the subsamples disagree. To avoid counting them twice, reduce `selection`
    # by the variance of a_R, and of a_z, that those disagreements contribute, averaged over the stars.
    selection, *disagreements = (
        propagate_variance(covariances[name], inputs.distortions.T) @ inputs.weights
        for name in ("selection", *SUBSAMPLE_SOURCES)
    )
    fractions = 1 - sum(disagreements) / np.maximum(selection, 1e-100)
    radial, vertical = np.sqrt(np.maximum(fractions, MIN_COMMON_VARIANCE_FRACTION))
    scales = np.where([mode.startswith("vertical") for mode in MODES], vertical, radial)
    covariances["selection"] *= _compute_outer(scales)
    return covariances
