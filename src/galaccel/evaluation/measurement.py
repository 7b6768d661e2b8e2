"""Stage 3 of an evaluation: the potential, the error budget, and the local mass estimates."""

from dataclasses import dataclass, replace

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.errors import AnalysisWarning
from galaccel.estimators.field import AccelerationField
from galaccel.evaluation.settings import EvaluationSettings, UncertaintySettings
from galaccel.evaluation.solution import FieldSolution
from galaccel.evaluation.validation import UNCORRECTED_FRACTION, ValidationResult
from galaccel.potential.distortions import build_jacobian, compute_distortions
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.fit import MeasuredField, compute_accelerations, fit_potential
from galaccel.potential.mass import LinearQuantity, LocalMassEstimates, estimate_local_mass
from galaccel.uncertainty.budget import BudgetInputs, compute_budget
from galaccel.uncertainty.error_model import ErrorModel
from galaccel.uncertainty.variations import propagate_variance
from galaccel.uncertainty.warning_policy import (
    MAX_RELIABLE_RELATIVE_ERROR,
    Suppression,
    get_warning_rule,
    select_suppressing_warnings,
)
from galaccel.utils.statistics import Interval, compute_interval, compute_rms


@dataclass(frozen=True)
class Measurement:
    """A fitted `potential`. `errors` propagates the members' scatter and the budget to its quantities.

    If `solution` is corrected for disequilibrium, `uncorrected` is the measurement without that correction.
    """

    solution: FieldSolution
    validation: ValidationResult
    settings: EvaluationSettings
    potential: EnsemblePotential
    errors: ErrorModel
    local_mass: LocalMassEstimates
    uncorrected: Measurement | None = None

    @property
    def mass_warnings(self) -> list[AnalysisWarning]:
        """The warnings about the mass, which `validation` does not include."""
        if self.solution.run.axisymmetric:
            return self.local_mass.warnings
        azimuth = self.solution.grid.azimuth
        summary = (
            f"The potential is axisymmetric, and is fitted to a_R and a_z at phi = {azimuth:g}. "
            "The circular speed is that of this azimuth, and the densities leave out the divergence of a_phi."
        )
        return [*self.local_mass.warnings, AnalysisWarning("mass_at_one_azimuth", summary)]

    @property
    def warnings(self) -> list[AnalysisWarning]:
        return [*self.validation.warnings, *self.mass_warnings]

    def estimate(self, quantity: LinearQuantity) -> Interval:
        """Estimate a linear quantity of the potential, with its statistical interval and its budget."""
        return self.errors.estimate(quantity(self.potential), quantity(self.errors.jacobian))

    def compute_correlation(
        self, results: dict[str, tuple[LinearQuantity, Interval]]
    ) -> dict[str, dict[str, float]] | None:
        """Compute the correlation of the total errors of `results`, by name, or None for a single member.

        An error that only the estimate includes, such as the baryon model's, is treated as independent.
        """
        if not results or len(self.potential.members) < 2:
            return None
        quantities, estimates = zip(*results.values(), strict=True)
        members = np.transpose([quantity(self.potential) for quantity in quantities])
        gradient = np.transpose([quantity(self.errors.jacobian) for quantity in quantities])
        totals = [estimate.total for estimate in estimates]
        matrix = self.errors.compute_covariance(members, gradient) / np.outer(totals, totals)
        np.fill_diagonal(matrix, 1.0)
        rows = (dict(zip(results, row, strict=True)) for row in matrix.round(6).tolist())
        return dict(zip(results, rows, strict=True))

    def estimate_from_moments(self, quantity: LinearQuantity) -> Interval | None:
        """Estimate `quantity` from the moments, with the same corrections, or return None if unavailable."""
        potential = self.solution.statistics.moment_potential
        if potential is None or not self.validation.uses_counts:
            return None
        bias = self.solution.run.catalogue_noise * self.solution.statistics.variations.error_bias
        if self.validation.perturbation and self.solution.perturbation_bias:
            bias = bias + self.validation.perturbation.moment_bias
        return compute_interval(quantity(potential) - quantity(build_jacobian(potential)).T @ bias)

    def estimate_accelerations(self, field: AccelerationField) -> dict[str, Interval]:
        """Estimate each component of `field`, by name, with its statistical interval and its budget."""
        gradient = self.errors.compute_field_gradient(field.centre, field.R, field.z)
        estimates = {
            name: self.errors.estimate(field.members[..., axis], gradient[..., axis], field.centre[:, axis])
            for axis, name in enumerate(field.components)
        }
        if self.validation.perturbation and self.solution.run.axisymmetric:
            # A perturbed disc's field departs from the potential on finer scales than the budget's modes.
            residuals = field.members - compute_accelerations(self.potential, field.R, field.z)
            excess = np.sqrt(np.maximum(residuals.mean(0) ** 2 - residuals.var(0), 0))
            for estimate, error in zip(estimates.values(), excess.T, strict=True):
                estimate.budget["disequilibrium"] = np.hypot(estimate.budget["disequilibrium"], error)
        return estimates

    def is_reliable(self, field: AccelerationField) -> Array:
        """Return whether each position is supported, has a small total error, and no warning suppresses it.

        a_z is zero in the plane, so its error there is compared with its rms over the stars.
        """
        a_R, a_z, *_ = self.estimate_accelerations(field).values()
        rms_a_z = compute_rms(self.solution.field.centre[:, 1], self.solution.weights)
        is_precise = a_R.total < MAX_RELIABLE_RELATIVE_ERROR * np.abs(a_R.value)
        is_precise &= a_z.total < MAX_RELIABLE_RELATIVE_ERROR * np.maximum(np.abs(a_z.value), rms_a_z)
        return self.solution.is_supported(field) & is_precise & self.validation.is_reliable


def measure_potential(
    solution: FieldSolution, validation: ValidationResult, settings: EvaluationSettings | None = None
) -> Measurement:
    """Fit the potential and estimate the local mass, with and without any correction for disequilibrium."""
    settings = settings or EvaluationSettings()
    budget = compute_budget(collect_budget_inputs(solution, validation, settings.uncertainty))
    perturbation = validation.perturbation

    def build_measurement(solution: FieldSolution, potential: EnsemblePotential | None = None) -> Measurement:
        measured = solution.build_measured_field(validation.uses_counts)
        if potential is None:
            variance = _compute_perturbation_variance(solution, validation, measured)
            potential = fit_potential(measured, solution.frame.R0, settings.symmetric, variance)
        errors = ErrorModel(potential, measured, budget)
        result = Measurement(solution, validation, settings, potential, errors, LocalMassEstimates())
        if select_suppressing_warnings(Suppression.MASS, validation.warnings):
            return result
        count_warnings = select_suppressing_warnings(Suppression.COUNTS, validation.warnings)
        skip_reason = get_warning_rule(count_warnings[0].code).title if count_warnings else None
        local_mass = estimate_local_mass(potential, settings.baryons, result.estimate, skip_reason)
        return replace(result, local_mass=local_mass)

    uncorrected = build_measurement(solution)
    if not (perturbation and perturbation.is_corrected and perturbation.fit and perturbation.map_bias):
        return uncorrected
    # The corrected moments' potential is symmetric. A fit to the field is noisier, but allows an asymmetry.
    potential = perturbation.fit.replace_members(uncorrected.potential) if settings.symmetric else None
    corrected = build_measurement(solution.with_perturbation_bias(perturbation.map_bias), potential)
    return replace(corrected, uncorrected=uncorrected)


def _compute_perturbation_variance(
    solution: FieldSolution, validation: ValidationResult, measured: MeasuredField
) -> Array | float:
    """Compute the mean square bias (position, component) of simulated discs that are equally perturbed."""
    if not validation.perturbation:
        return 0.0
    offset = measured.R - solution.frame.R0
    changes = compute_distortions(measured.members.mean(0), offset, measured.z - solution.midplane)
    return propagate_variance(validation.perturbation.prediction.second_moment, np.moveaxis(changes, -1, 0))


def collect_budget_inputs(
    solution: FieldSolution, validation: ValidationResult, uncertainty: UncertaintySettings
) -> BudgetInputs:
    """Extract what `compute_budget` needs from a solved and validated run."""
    statistics, perturbation = solution.statistics, validation.perturbation
    is_axisymmetric = solution.run.axisymmetric
    # Each tracer's residual is weighted by its contribution to a_z.
    squared_residuals = [tracer.selection_check.excess_residual**2 for tracer in statistics.tracers]
    tracer_weights = [comparison.weight[1] for comparison in solution.comparisons]
    is_comparable = is_axisymmetric and validation.uses_counts and len(solution.field.members) > 1
    is_comparable &= solution.estimator_name != "moments"
    # A correction for disequilibrium already includes the difference between the flows and the moments.
    compare_moments = is_comparable and not (perturbation and perturbation.map_bias)
    remaining_fraction = UNCORRECTED_FRACTION if validation.errors_are_corrected else 1
    vary_speed = perturbation and not is_axisymmetric
    field_bias = 0.0 if solution.is_corrected else solution.error_bias
    return BudgetInputs(
        field=solution.field,
        weights=solution.weights,
        frame=solution.frame,
        midplane=statistics.kinematics.midplane,
        variations=statistics.variations,
        warning_codes={warning.code for warning in validation.warnings},
        is_axisymmetric=is_axisymmetric,
        uses_counts=validation.uses_counts,
        frame_is_exact=statistics.frame_is_exact,
        count_residual=np.sqrt(np.average(squared_residuals, weights=tracer_weights)),
        remaining_error_bias=remaining_fraction * solution.error_bias,
        R0_error=uncertainty.R0,
        v_sun_error=uncertainty.v_sun,
        distance_error=uncertainty.distance_scale,
        perturbation_covariance=perturbation.error_covariance if perturbation else 0.0,
        partition_covariances=perturbation.prediction.partition_covariances if perturbation else {},
        pattern_speed_change=solution.vary_pattern_speed() if vary_speed else None,
        moment_potential=statistics.moment_potential if compare_moments else None,
        relative_error_bias=field_bias - solution.run.catalogue_noise * statistics.variations.error_bias,
    )
