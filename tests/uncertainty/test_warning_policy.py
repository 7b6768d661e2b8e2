"""Every warning code has the excess_residual that `WARNING_POLICY` specifies, in the files and in Python."""

import ast
import re
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import galaccel
from galaccel.cli.evaluate import format_warning
from galaccel.ensemble import Ensemble
from galaccel.equilibrium.significance import MEAN_V_Z
from galaccel.errors import AnalysisWarning
from galaccel.evaluation.measurement import collect_budget_inputs, measure_potential
from galaccel.evaluation.settings import UncertaintySettings
from galaccel.evaluation.tables import build_evaluation
from galaccel.evaluation.validation import validate_solution
from galaccel.io.settings import SelectionMode
from galaccel.io.zero_point import build_no_zero_point_warning
from galaccel.potential.distortions import make_mode_vector
from galaccel.uncertainty.budget import compute_budget
from galaccel.uncertainty.parallax_offset import ParallaxOffset
from galaccel.uncertainty.warning_policy import WARNING_POLICY

PACKAGE = Path(galaccel.__file__).parent


def with_description(solution, **changes):
    run = copy(solution.run)
    run.description = replace(run.description, **changes)
    return replace(solution, run=run)


def with_selection_check(solution, **changes):
    (tracer,) = solution.statistics.tracers
    tracer = replace(tracer, selection_check=replace(tracer.selection_check, contradicted=True, **changes))
    return replace(solution, statistics=replace(solution.statistics, tracers=[tracer]))


def with_streaming(solution, v_R, v_z):
    kinematics = solution.statistics.kinematics
    sums = kinematics.velocity_sums + np.multiply.outer([v_R, v_z], kinematics.star_counts)
    variations = replace(solution.statistics.variations, velocity_moments=None)
    statistics = replace(
        solution.statistics, kinematics=replace(kinematics, velocity_sums=sums), variations=variations
    )
    return replace(solution, statistics=statistics)


def with_out_of_distribution_motions(solution):
    moments = solution.statistics.variations.velocity_moments
    jumps = np.random.default_rng(0).normal(0, 0.3, (len(moments.means), 1))
    means = moments.means + np.sign(moments.phi) * jumps
    perturbed = with_streaming(solution, 3, 3).statistics
    variations = replace(perturbed.variations, velocity_moments=replace(moments, means=means))
    return replace(solution, statistics=replace(perturbed, variations=variations))


def with_pattern_speed(solution, speed):
    run = copy(solution.run)
    run.config = run.config | {"model": run.config["model"] | {"axisymmetric": False}}
    return replace(solution, run=run, combination=solution.combination.with_pattern_speed(speed))


def with_frame_errors(solution):
    return replace(solution, statistics=replace(solution.statistics, frame_is_exact=False))


def with_offset(solution, value):
    variations = replace(solution.statistics.variations, parallax_offset=ParallaxOffset(value, 0.004))
    return with_frame_errors(
        replace(solution, statistics=replace(solution.statistics, variations=variations))
    )


def measure(solution):
    return measure_potential(solution, validate_solution(solution))


FAULT_INJECTORS = {
    "selection_unknown": lambda solution: with_description(solution, selection=SelectionMode.UNKNOWN),
    "uneven_counts": lambda solution: with_selection_check(solution, bounded=True, excess_residual=0.02),
    "disequilibrium": lambda solution: with_streaming(solution, 3, 3),
    "streaming": lambda solution: with_pattern_speed(with_streaming(solution, 3, 0), 0),
    "unfamiliar_stirring": with_out_of_distribution_motions,
    "no_zero_point": lambda solution: with_description(
        with_frame_errors(solution), warnings=(build_no_zero_point_warning(False),)
    ),
    "parallax_offset": lambda solution: with_offset(solution, 0.04),
    "large_errors": lambda solution: replace(
        solution, error_bias=make_mode_vector(radial=0.06, vertical=0.1)
    ),
}


@pytest.fixture(scope="module")
def baseline(solution):
    measurement = measure(solution)
    assert [warning.code for warning in measurement.validation.warnings] == ["few_members"]
    return measurement


@pytest.mark.parametrize("code", [code for code, rule in WARNING_POLICY.items() if rule.inflates])
def test_bounded_error_inflates_its_source(baseline, code):
    faulty, source = measure(FAULT_INJECTORS[code](baseline.solution)), WARNING_POLICY[code].inflates
    (warning,) = [warning for warning in faulty.validation.warnings if warning.code == code]
    assert "The systematic errors allow for that." in warning.message
    assert faulty.local_mass.v_circ.budget[source] > baseline.local_mass.v_circ.budget[source] + 0.1


@pytest.mark.parametrize(
    ("code", "is_reliable", "has_densities"),
    [
        ("selection", False, False),
        ("selection_unknown", True, False),
        ("no_intervals", False, True),
        ("no_bootstrap", False, True),
        ("few_stars", True, True),
    ],
)
def test_unbounded_error_suppresses_results(solution, code, is_reliable, has_densities):
    faulty = with_description(solution, warnings=(AnalysisWarning(code, "So it is."),))
    evaluation = build_evaluation(measure(faulty))
    assert evaluation.rotation_curve["reliable"].any() == is_reliable
    assert is_reliable or not evaluation.accelerations["reliable"].any()
    assert (evaluation.summary["rho_midplane"] is not None) == (len(evaluation.vertical) > 0) == has_densities
    if not has_densities:
        with pytest.warns(UserWarning, match="are not given. This potential still returns such numbers"):
            Ensemble(faulty).potential()


def test_contradicted_selection_uses_selection_free_circular_speed(baseline):
    field = baseline.solution.field
    inconsistent = replace(baseline.solution, field=replace(field, selection_free=1.21 * field.members))
    speed = measure(with_selection_check(inconsistent, bounded=False)).local_mass.v_circ.value
    assert speed == pytest.approx(1.1 * baseline.local_mass.v_circ.value, rel=0.03)


def test_selection_free_circular_speed_is_reported_as_uncorrected(solution):
    noisy = replace(solution, error_bias=make_mode_vector(radial=0.04), is_corrected=True)
    for faulty, expected_text, remaining_fraction in [
        (noisy, "is corrected", 0.3),
        (with_selection_check(noisy, bounded=False), "is not corrected", 1),
    ]:
        measurement = measure(faulty)
        assert expected_text in next(
            warning.message for warning in measurement.validation.warnings if warning.code == "large_errors"
        )
        speed = measurement.local_mass.v_circ
        assert speed.budget["measurement_errors"] == pytest.approx(
            remaining_fraction * 0.02 * speed.value, rel=0.02
        )


def test_measured_offset_narrows_default_distance_error(solution):
    def compute_error(stars, **uncertainty):
        inputs = collect_budget_inputs(stars, validate_solution(stars), UncertaintySettings(**uncertainty))
        return np.sqrt(compute_budget(inputs)["distance_scale"].trace())

    assumed, baseline = compute_error(with_frame_errors(solution)), with_offset(solution, 0.0)
    assert compute_error(baseline) / assumed == pytest.approx(4 / np.hypot(4, 10))
    assert compute_error(baseline, distance_scale=0.02) / assumed == pytest.approx(2)
    (warning,) = [
        warning
        for warning in validate_solution(with_offset(solution, -0.02)).warnings
        if warning.code == "parallax_offset"
    ]
    assert "Raise data.parallax_zero_point by 0.020" in warning.message


def test_pattern_speed_does_not_reduce_disequilibrium_error(solution):
    measurements = [
        measure(with_pattern_speed(with_streaming(solution, 6, 0), speed)) for speed in (0, 0.001, 45)
    ]
    at_rest, *rotating = (result.local_mass.v_circ.budget["disequilibrium"] for result in measurements)
    assert at_rest > 3 and rotating == pytest.approx([at_rest] * 2, rel=0.02)


def test_streaming_is_detected_with_one_member(solution):
    field = replace(solution.field, members=solution.field.members[:1])
    single_member = replace(with_streaming(solution, 0, 3), members=solution.members[:1], field=field)
    assessment = validate_solution(single_member).equilibrium
    assert [subtest.name for subtest in assessment.failed_subtests] == [MEAN_V_Z]
    assert assessment.outcome.endswith("4 not tested")


def test_every_raised_code_is_in_policy_and_docs():
    calls = [node for file in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(file.read_bytes()))]
    raised = {
        call.args[0].value
        for call in calls
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "AnalysisWarning" and call.args
        if isinstance(call.args[0], ast.Constant)
    }
    assert len(raised) > 12 and raised <= WARNING_POLICY.keys()
    documentation = (Path(__file__).parents[2] / "docs" / "budget.md").read_text(encoding="utf-8")
    assert [code for code in WARNING_POLICY if f"`{code}`" not in documentation] == []


@pytest.mark.parametrize("count", [0, 3, 12])
def test_terminal_warning_has_three_lines_and_includes_hint(count):
    details = tuple(f"Detail {n} takes many, many, many expected_text." for n in range(count))
    lines = format_warning(AnalysisWarning("selection", "It is so.", "Do this.", details))
    text = re.sub(" +", " ", " ".join(lines))
    assert len(lines) <= 3 and "It is so." in lines[0] and "Do this." in text
    assert ("More in the report" in text) == (count == 12)


def test_velocity_cut_suppresses_all_results(solution):
    evaluation = build_evaluation(
        measure(with_description(solution, warnings=(AnalysisWarning("velocity_cut", "They were cut."),)))
    )
    assert [evaluation.summary[key] for key in ("v_circ", "surface_density", "rho_midplane")] == [None] * 3
    assert not evaluation.accelerations["reliable"].any()
