"""The correction for disequilibrium, from a run's stored statistics to its outputs."""

import json
from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from galaccel.cli.evaluate import _format_results
from galaccel.ensemble import Ensemble
from galaccel.equilibrium.bias_prediction import SUITE_FIELDS, KinematicFeatures, load_simulation_suite
from galaccel.equilibrium.velocity_moments import MOMENT_NAMES
from galaccel.errors import UserError
from galaccel.estimators.boltzmann import SolverAssumptions
from galaccel.estimators.field import Tracer
from galaccel.evaluation.measurement import measure_potential
from galaccel.evaluation.perturbation import assess_perturbation
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.evaluation.tables import build_evaluation, write_tables
from galaccel.evaluation.validation import validate_solution
from galaccel.pipeline import prepare_run_stars
from galaccel.reporting.text import format_results_table
from galaccel.storage.prepared import load_tracers
from galaccel.uncertainty.variations import fit_variations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def replace_statistics(solution, **changes):
    return replace(solution, statistics=replace(solution.statistics, **changes))


@pytest.fixture(scope="module")
def perturbed(solution):
    """The steady run with the moments of the most biased barred disc, at the precision of 10⁶ stars."""
    suite = load_simulation_suite()
    with prepare_run_stars(solution.run) as directory:
        tracers = [Tracer(tracer.sample, tracer.density) for tracer in load_tracers(directory)]
        variations = fit_variations(tracers, None, distances_are_exact=True, is_streaming=True)[1]
    moments = variations.velocity_moments
    barred = suite.take(suite.has_kind[:, 0] & (suite.has_kind.sum(1) == 1))
    barred = barred.take([np.abs(KinematicFeatures(moments, barred).biases[:, 0]).argmax()])
    means = np.vstack(
        [
            barred.sum_field(name, suite.compute_cell_weights(moments))
            for name in SUITE_FIELDS[: len(MOMENT_NAMES)]
        ]
    )
    moments = replace(moments, means=means, star_counts=moments.star_counts * 1e6 / moments.star_counts.sum())
    kinematics = solution.statistics.kinematics
    kinematics = replace(kinematics, velocity_sums=kinematics.velocity_sums + 3 * kinematics.star_counts)
    return replace_statistics(
        solution, kinematics=kinematics, variations=replace(variations, velocity_moments=moments)
    )


def open_ensemble(solution, **keys):
    return Ensemble(solution, EvaluationSettings.from_plain(keys))


def test_steady_disc_is_not_corrected(solution):
    speed = (summary := open_ensemble(solution).summary())["v_circ"]
    assert summary["details"]["stirring"] is None
    assert speed["uncorrected"] == speed["value"] and speed["budget"]["disequilibrium"] == 0


def test_correction_subtracts_predicted_bias(perturbed):
    corrected, allowed = open_ensemble(perturbed), open_ensemble(perturbed, disequilibrium="allow")
    corrected_summary, allowed_summary = corrected.summary(), allowed.summary()
    bias = corrected_summary["details"]["stirring"]["bias"]["a_R"]["value"] / 100
    assert abs(bias) > 0.01 and corrected_summary["details"]["stirring"]["corrected"]

    at_sun = [
        ensemble.acceleration(perturbed.frame.R0, 0)["a_R"].value[0] for ensemble in (allowed, corrected)
    ]
    assert at_sun[0] / at_sun[1] - 1 == pytest.approx(bias, rel=0.02)
    # The moments' bias is free of the map's noise.
    predicted = assess_perturbation(perturbed, uses_counts=True, correction_requested=True).moment_bias[0]
    assert allowed_summary["v_circ"]["value"] / corrected_summary["v_circ"]["value"] - 1 == pytest.approx(
        predicted / 2, rel=0.3
    )
    for key in ("v_circ", "rho_midplane", "rotation_slope"):
        assert (
            corrected_summary[key]["uncorrected"]
            == allowed_summary[key]["value"]
            == allowed_summary[key]["uncorrected"]
        )
    assert (
        corrected_summary["v_circ"]["budget"]["disequilibrium"]
        < allowed_summary["v_circ"]["budget"]["disequilibrium"]
    )
    assert "The results are corrected (disequilibrium=allow" in json.dumps(corrected_summary["warnings"])
    assert "Not corrected for disequilibrium &" in format_results_table(corrected_summary)
    assert "The values are not corrected" in format_results_table(allowed_summary)
    assert "not corrected, since disequilibrium=allow" in json.dumps(allowed_summary["warnings"])


def test_non_axisymmetric_run_gets_inflated_error(perturbed):
    run = copy(perturbed.run)
    run.config = run.config | {"model": run.config["model"] | {"axisymmetric": False}}
    inputs = [replace(data, assumptions=SolverAssumptions(False)) for data in perturbed.combination.inputs]
    solution = replace(perturbed, run=run, combination=replace(perturbed.combination, inputs=inputs))
    assessment = assess_perturbation(solution, uses_counts=True, correction_requested=True)
    assert (
        "no axisymmetry" in assessment.skip_reason
        and assessment.error_covariance[0, 0] > assessment.prediction.residual_covariance[0, 0]
    )


def test_run_without_velocity_moments_gets_inflated_error(perturbed):
    older = replace_statistics(
        perturbed, variations=replace(perturbed.statistics.variations, velocity_moments=None)
    )
    speed = (summary := open_ensemble(older).summary())["v_circ"]
    assert "no motions by azimuth" in summary["details"]["stirring"]["obstacle"]
    assert speed["uncorrected"] == speed["value"] and speed["budget"]["disequilibrium"] > 1


def test_run_without_ring_equations_gets_inflated_error(perturbed):
    non_streaming = replace_statistics(
        perturbed, variations=replace(perturbed.statistics.variations, ring_equations=None)
    )
    assessment = assess_perturbation(non_streaming, uses_counts=True, correction_requested=True)
    assert (
        "do not stream" in assessment.skip_reason
        and assessment.error_covariance[0, 0] > assessment.prediction.residual_covariance[0, 0]
    )


def test_tables_and_terminal_report_the_correction(perturbed, tmp_path):
    write_tables(
        evaluation := build_evaluation(measure_potential(perturbed, validate_solution(perturbed))), tmp_path
    )
    (line,) = (line for line in _format_results(evaluation) if "uncorrected" in line)
    speed = float(line.split(";")[0].split()[-1])
    assert speed == pytest.approx(evaluation.summary["v_circ"]["uncorrected"], abs=0.5)
    assert open_ensemble(perturbed).acceleration(8, 0).meta["corrected_for_disequilibrium"] is True
    for name in ("accelerations", "mass", "vertical", "rotation_curve"):
        assert Table.read(tmp_path / f"{name}.ecsv").meta["corrected_for_disequilibrium"] is True


def test_disequilibrium_key_rejects_unknown_value():
    with pytest.raises(UserError, match=r"disequilibrium.*allow"):
        EvaluationSettings.from_plain({"disequilibrium": "off"})
