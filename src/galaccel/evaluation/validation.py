"""Stage 2 of an evaluation: a solution's warnings. `uncertainty.warning_policy` defines their effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.assessment import EquilibriumAssessment, assess_equilibrium, is_steady
from galaccel.equilibrium.field_tests import FieldUnderTest
from galaccel.errors import AnalysisWarning, UserError
from galaccel.evaluation.perturbation import PerturbationAssessment, assess_perturbation
from galaccel.evaluation.solution import FieldSolution
from galaccel.io.settings import SelectionMode
from galaccel.selection.validation import compare_with_selection_free_field
from galaccel.uncertainty.warning_policy import Suppression, get_warning_rule, select_suppressing_warnings

RECOMMENDED_MIN_MEMBER_COUNT = 8
MIN_MEMBERS_FOR_INTERVAL = 3
SIGNIFICANT_BIAS_FRACTION = 0.01  # of a: twice the statistical error of 10⁶ stars
SIGNIFICANT_OFFSET_SIGMA = 3.5
UNCORRECTED_FRACTION = 0.3  # of the measurement-error correction, for its second order and misquoted errors


@dataclass(frozen=True)
class ValidationResult:
    """The warnings of a solution, and the assessments behind them."""

    warnings: list[AnalysisWarning]
    equilibrium: EquilibriumAssessment
    errors_are_corrected: bool  # whether the bias from measurement errors is removed from the potential
    perturbation: PerturbationAssessment | None = None  # None if no disequilibrium is detected

    @property
    def uses_counts(self) -> bool:
        """Whether the potential uses the star counts, which the densities require."""
        return not select_suppressing_warnings(Suppression.COUNTS, self.warnings)

    @property
    def is_reliable(self) -> bool:
        return not select_suppressing_warnings(Suppression.RELIABILITY, self.warnings)


def validate_solution(solution: FieldSolution, disequilibrium: str = "correct") -> ValidationResult:
    """Run every check. Equilibrium is tested last, since other problems could make that test fail.

    `disequilibrium` is "correct" or "allow", as in `EvaluationSettings`.
    """
    checks = _check_selection, _check_tracers, _check_parallax_offset, _check_ensemble, _check_rotating_frame
    warnings = [warning for check in checks for warning in check(solution)]
    count_warnings = select_suppressing_warnings(Suppression.COUNTS, warnings)
    if count_warnings and solution.estimator_name == "moments":
        raise UserError(
            f"estimator=moments needs the star counts, which the warning {count_warnings[0].code} excludes. "
            "Use estimator=weighted."
        )
    # The bias of the selection-free solution is not measured.
    is_corrected = solution.is_corrected and not count_warnings
    warnings += _check_error_bias(solution, is_corrected)

    # The residuals need one f for each row of the field. Unpaired rows are plotted, and are not tested.
    distributions = list(islice(cycle(solution.get_distributions()), len(solution.field.members)))
    skip_reason = _explain_skipped_field_tests(solution, warnings, is_corrected)
    tested = FieldUnderTest(
        distributions, solution.field, solution.grid, solution.supported, solution.assumptions, skip_reason
    )
    equilibrium = assess_equilibrium(solution.statistics.kinematics, tested)
    perturbation = None
    if equilibrium.warning or any(get_warning_rule(w.code).inflates == "disequilibrium" for w in warnings):
        perturbation = assess_perturbation(solution, not count_warnings, disequilibrium == "correct")
        if warning := equilibrium.warning:
            warnings.append(replace(warning, summary=f"{warning.summary} {perturbation.message}"))
        warnings += perturbation.warnings
    warnings = [replace(w, details=(*get_warning_rule(w.code).consequences, *w.details)) for w in warnings]
    return ValidationResult(warnings, equilibrium, is_corrected, perturbation)


def _explain_skipped_field_tests(
    solution: FieldSolution, warnings: list[AnalysisWarning], is_corrected: bool
) -> str | None:
    """Return a reason why the field cannot test equilibrium, as a clause, or None if it can."""
    codes = [warning.code for warning in select_suppressing_warnings(~Suppression.NOTHING, warnings)]
    if not is_corrected and _compute_rms_error_bias(solution).max() > 2 * SIGNIFICANT_BIAS_FRACTION:
        codes.append("large_errors")
    if codes:
        title = get_warning_rule(codes[0]).title
        return title[0].lower() + title[1:]
    return None if solution.uses_flows else "the field is not derived from the flows"


def _check_selection(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    if solution.run.description.selection is SelectionMode.UNKNOWN:
        yield AnalysisWarning(
            "selection_unknown",
            "With data.selection=unknown the accelerations use only the shape of the velocity distribution.",
            "Where the catalogue has a magnitude and a colour, leave data.selection unset.",
        )
    elif contradiction := next(_find_selection_contradictions(solution), None):
        yield contradiction
    else:
        yield from _check_count_residuals(solution)


def _find_selection_contradictions(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    """Yield the evidence against the assumed selection, from the sky coverage, counts and velocities."""
    yield from (warning for warning in solution.run.description.warnings if warning.code == "selection")
    checks = [tracer.selection_check for tracer in solution.statistics.tracers]
    yield from (AnalysisWarning("selection", c.message, c.hint) for c in checks if c.unbounded)
    # Streaming or large errors would look the same in the velocities.
    is_diagnostic = (
        is_steady(solution.statistics.kinematics, solution.run.axisymmetric)
        and _compute_rms_error_bias(solution).max() < SIGNIFICANT_BIAS_FRACTION
    )
    if is_diagnostic or not all(check.tested for check in checks):
        field = solution.field
        arrays = field.R, field.members, field.selection_free, field.centre
        for summary in compare_with_selection_free_field(*arrays, solution.weights):
            yield AnalysisWarning("selection", summary, "Check data.selection, or set it to unknown.")


def _check_count_residuals(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    checks = [tracer.selection_check for tracer in solution.statistics.tracers]
    uneven = [check for check in checks if check.contradicted]
    if uneven and len(checks) == 1:
        yield AnalysisWarning("uneven_counts", uneven[0].message, uneven[0].hint)
    elif uneven:
        low, high = (f"{extreme(check.excess_residual for check in uneven):.0%}" for extreme in (min, max))
        yield AnalysisWarning(
            "uneven_counts",
            f"The counts of {len(uneven)} of the {len(checks)} tracers depart from a smooth disc, by "
            f"{low if low == high else f'{low} to {high}'} rms. Clusters, spiral arms, waves and dust all do "
            "this.",
        )


def _check_tracers(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    """Yield the warnings from reading the catalogue and from splitting it into tracers."""
    if excluded := solution.statistics.excluded_tracers:
        names = "; ".join(record.name for record in excluded)
        summary = f"These were too small, or failed the test of their counts: {names}."
        yield AnalysisWarning("tracers_left_out", summary, "tracers.ecsv says why.")
    yield from (warning for warning in solution.run.description.warnings if warning.code != "selection")


def _check_parallax_offset(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    offset = solution.statistics.variations.parallax_offset
    if offset and abs(offset.value) > SIGNIFICANT_OFFSET_SIGMA * offset.error:
        direction, action = ("small", "Lower") if offset.value > 0 else ("large", "Raise")
        size = f"{abs(offset.value):.3f}"
        yield AnalysisWarning(
            "parallax_offset",
            f"By the stars' motions, the parallaxes are too {direction} by {size} ± {offset.error:.3f} mas.",
            f"{action} data.parallax_zero_point by {size}.",
        )


def _check_ensemble(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    if errors := solution.member_errors:
        yield AnalysisWarning("members_left_out", errors[0], details=tuple(errors[1:]))
    if (member_count := len(solution.field.members)) < RECOMMENDED_MIN_MEMBER_COUNT:
        count = "1 member" if member_count == 1 else f"{member_count} members"
        hint = "Train 20: -m 'seed=range(20)', or members=20 in Python."
        yield AnalysisWarning("few_members", f"With {count} the intervals are themselves uncertain.", hint)
    if member_count < MIN_MEMBERS_FOR_INTERVAL:
        yield AnalysisWarning("no_intervals", f"An interval needs {MIN_MEMBERS_FOR_INTERVAL} members.")
    if solution.uses_flows and not solution.run.bootstrap:
        summary = "With data.bootstrap=false the members share their noise, so the intervals are too narrow."
        yield AnalysisWarning("no_bootstrap", summary)


def _check_rotating_frame(solution: FieldSolution) -> Iterator[AnalysisWarning]:
    """Warn that without axisymmetry the equilibrium test allows streaming, and cannot confirm a frame."""
    if solution.run.axisymmetric:
        return
    if solution.pattern and not solution.pattern.speed:
        yield AnalysisWarning(
            "no_pattern_speed",
            f"No pattern speed was found. {solution.pattern.skip_reason} The frame is assumed to be at rest.",
            "Use more stars or members, or give a speed in km/s/kpc, as in pattern_speed=40.",
        )
    elif not solution.assumptions.pattern_speed:
        yield AnalysisWarning(
            "no_pattern_speed",
            "The stars are assumed to be steady in a frame at rest.",
            "If a bar or arm rotates, give pattern_speed=fit, or its speed in km/s/kpc: pattern_speed=40.",
        )
    if not is_steady(solution.statistics.kinematics):
        yield AnalysisWarning(
            "streaming",
            "The stars stream. They are steady only if every perturbation rotates at "
            f"{solution.assumptions.pattern_speed:.4g} km/s/kpc, and no test here can show that it does.",
        )


def _check_error_bias(solution: FieldSolution, is_corrected: bool) -> Iterator[AnalysisWarning]:
    radial, vertical = _compute_rms_error_bias(solution)
    threshold = SIGNIFICANT_BIAS_FRACTION / (UNCORRECTED_FRACTION if is_corrected else 2)
    if max(radial, vertical) > threshold:
        status = "corrected to first order" if is_corrected else "not corrected"
        hint = "Keep nearer stars (data.max_distance) or better measured ones"
        if solution.run.resample_errors:
            hint += ", or reduce it with data.resample_errors=false"
        summary = f"Measurement errors bias a_R by about {radial:.1%} and a_z by {vertical:.1%}."
        yield AnalysisWarning("large_errors", f"{summary} That is {status}.", f"{hint}.")


def _compute_rms_error_bias(solution: FieldSolution) -> Array:
    """Compute the fractions by which measurement errors change a_R and a_z, rms over the stars."""
    change = solution.compute_error_bias(solution.field)
    weights = solution.weights
    return np.sqrt(weights @ change**2 / (weights @ solution.field.centre**2))[:2]
