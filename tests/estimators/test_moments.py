"""`estimator=moments` on trained runs. tests/uncertainty/test_variations.py tests the fit on exact discs."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import QTable

import galaccel
from galaccel.cli.evaluate import main
from galaccel.errors import UserError
from galaccel.estimators.boltzmann import SolverAssumptions
from galaccel.estimators.moments import NOISE_DRAW_COUNT, MomentEstimator
from galaccel.evaluation.solution import solve_run
from galaccel.evaluation.summary import compute_true_mass
from galaccel.evaluation.validation import validate_solution
from galaccel.io.settings import SelectionMode
from galaccel.mock.settings import MockSettings
from galaccel.mock.truth import Truth
from galaccel.storage.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def ensemble(tiny_run):
    return galaccel.load_ensemble(tiny_run, estimator="moments")


@pytest.fixture(scope="module")
def truth(tiny_run):
    return Truth(MockSettings.from_plain(Run(tiny_run).config["data"]))


def test_accelerations_match_truth_within_their_intervals(ensemble, truth):
    R, z = np.array([7.6, 8.0, 8.0, 8.5]), np.array([0.3, -0.6, 1.0, -0.2])
    table = ensemble.acceleration(R, z)
    for name, max_relative_error in (("a_R", 0.05), ("a_z", 0.15)):
        expected = getattr(truth.acceleration(R, z), name)
        sigma = (table[f"{name}_hi"] - table[f"{name}_lo"]).value / 2
        assert np.all(np.abs(table[name].value - expected) < 3 * sigma)
        assert np.all(sigma < max_relative_error * np.abs(expected))


def test_summary_matches_truth_and_the_stored_fit(ensemble, truth):
    summary = ensemble.summary()
    expected = compute_true_mass(truth, summary["R0"])
    for key in ("v_circ", "surface_density", "rho_midplane"):
        value = summary[key]["value"]
        sigma = summary[key]["hi"] - value
        assert value == pytest.approx(expected[key], abs=3 * sigma)
        assert value == pytest.approx(summary["details"]["moments"][key]["value"], abs=0.5 * sigma)


def test_errors_come_from_noise_draws_and_not_from_members(ensemble):
    assert len(ensemble.potential().members) == NOISE_DRAW_COUNT
    assert "few_members" not in [warning.code for warning in ensemble.warnings]


def test_command_corrects_a_perturbed_disc_as_the_default_does(tmp_path):
    run = shutil.copytree(FIXTURES / "format_3_stirred", tmp_path / "run")
    main([f"run={run}", "estimator=moments"])
    summary = json.loads((run / "evaluation" / "summary.json").read_text())
    assert summary["provenance"]["settings"]["estimator"] == "moments"
    assert summary["details"]["stirring"]["corrected"]
    default = galaccel.load_ensemble(run).summary()["v_circ"]
    assert summary["v_circ"]["value"] == pytest.approx(default["value"], abs=default["hi"] - default["value"])
    assert np.isfinite(QTable.read(run / "evaluation" / "accelerations.ecsv")["a_z_sys"]).all()


def test_joint_fit_reports_no_offsets_between_tracers():
    comparisons = solve_run(Run(FIXTURES / "format_3"), "moments").comparisons
    assert np.isnan([comparison.offset for comparison in comparisons]).all()
    assert sum(comparison.weight for comparison in comparisons) == pytest.approx([1, 1])


def test_format_1_raises_user_error():
    with pytest.raises(UserError, match=r"estimator=moments.*format 1"):
        galaccel.load_ensemble(FIXTURES / "format_1", estimator="moments")


def test_non_axisymmetric_run_raises_user_error(solution):
    data = replace(solution.combination.inputs[0], assumptions=SolverAssumptions(axisymmetric=False))
    with pytest.raises(UserError, match="axisymmetric=true"):
        MomentEstimator().estimate_field(data, *np.array([[8.0], [0.3], [0.0]]))


def test_unknown_selection_raises_user_error(tiny_run, monkeypatch):
    run = Run(tiny_run)
    monkeypatch.setattr(run, "description", replace(run.description, selection=SelectionMode.UNKNOWN))
    with pytest.raises(UserError, match="needs the star counts"):
        validate_solution(solve_run(run, "moments"))
