"""The measurement and tables of a small trained ensemble."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from galaccel.evaluation.measurement import measure_potential
from galaccel.evaluation.settings import EvaluationSettings, UncertaintySettings
from galaccel.evaluation.solution import solve_run
from galaccel.evaluation.summary import compute_true_mass
from galaccel.evaluation.tables import build_evaluation
from galaccel.evaluation.validation import validate_solution
from galaccel.potential.basis import G
from galaccel.potential.distortions import make_mode_vector
from galaccel.potential.mass import compute_circular_speed, compute_column_density
from galaccel.storage import codec
from galaccel.storage.checkpoint import load_members
from galaccel.storage.run import Run


def measure_solution(solution, **settings):
    return measure_potential(solution, validate_solution(solution), EvaluationSettings(**settings))


@pytest.fixture(scope="module")
def evaluation(solution):
    return build_evaluation(measure_solution(solution))


def test_flows_and_moments_are_both_near_the_truth(evaluation):
    """The limits are about three multiple the noise of 20,000 stars, whatever errors are quoted."""
    true, measurement = compute_true_mass(evaluation.truth, 8.0), evaluation.measurement
    for key, quantity, limit in [
        ("v_circ", compute_circular_speed, 0.025),
        ("surface_density", compute_column_density, 0.3),
    ]:
        assert evaluation.summary[key]["value"] == pytest.approx(true[key], rel=limit)
        assert measurement.estimate_from_moments(quantity).value == pytest.approx(true[key], rel=limit)
    assert evaluation.summary["rho_midplane"]["value"] == pytest.approx(true["rho_midplane"], rel=0.4)


def test_clean_mock_has_only_method_error(evaluation):
    budget = evaluation.summary["v_circ"]["budget"]
    assert [budget[source] for source in ("R0", "solar_motion", "distance_scale", "disequilibrium")] == [
        0
    ] * 4
    speed = evaluation.summary["v_circ"]
    assert 0 < budget["method"] < speed["hi"] - speed["value"]


def test_midplane_density_has_resolution_error(evaluation):
    density, column = (evaluation.summary[key] for key in ("rho_midplane", "surface_density"))
    assert 0 < density["budget"]["resolution"] < 0.15 * density["value"]
    assert column["budget"]["resolution"] == 0


def test_difference_from_moments_enters_method_error(solution):
    field = replace(solution.field, centre=1.2 * solution.field.centre, members=1.2 * solution.field.members)
    speed = measure_solution(replace(solution, field=field)).local_mass.v_circ
    assert speed.budget["method"] == pytest.approx(0.09 * 220, rel=0.2)


def test_solar_motion_error_propagates_to_v_circ(solution):
    real = replace(solution, statistics=replace(solution.statistics, frame_is_exact=False))
    speed = measure_solution(real, uncertainty=UncertaintySettings(R0=0.08, v_sun=3.0)).local_mass.v_circ
    assert speed.budget["solar_motion"] == pytest.approx(3.0, rel=0.03)
    assert speed.budget["R0"] == pytest.approx(0.01 * solution.frame.v_sun[1], rel=0.03)


@pytest.mark.parametrize(
    ("applied", "resampled", "multiple"),
    [(True, True, 2), (True, False, 1), (False, True, 1), (False, False, 0)],
)
def test_error_bias_is_subtracted_once_per_noise_draw(
    solution, tiny_run, tmp_path, applied, resampled, multiple
):
    path = shutil.copytree(tiny_run, tmp_path / "run")
    variations = replace(solution.statistics.variations, error_bias=make_mode_vector(vertical=0.04))
    codec.save(path / "findings" / "refits.npz", variations)
    run = Run(path)
    members = load_members(run)
    run.config["data"] |= {"resample_errors": resampled, "errors": {"applied": applied}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("galaccel.evaluation.solution.load_members", lambda _: members)
        noisy = solve_run(run)
    np.testing.assert_allclose(
        noisy.field.centre, solution.field.centre * [1, 1 - 0.04 * multiple], rtol=1e-6
    )
    clean, check = (
        measure_solution(item).estimate_from_moments(lambda p: p.a_z(8.0, 0.5)).value
        for item in (solution, noisy)
    )
    assert check / clean == pytest.approx(0.96 if applied else 1, abs=0.001)


def test_profiles_agree_with_summary_and_poisson_equation(evaluation):
    vertical, curve, summary = evaluation.vertical, evaluation.rotation_curve, evaluation.summary
    np.testing.assert_allclose(np.diff(vertical["z"].value), 0.1)
    (row,), (sun,) = vertical[vertical["z"].value == 1.1], curve[curve["R"].value == 8.0]
    assert row["surface_density_sys"].value == pytest.approx(summary["surface_density"]["sys"])
    assert sun["v_circ"].value == pytest.approx(summary["v_circ"]["value"])
    assert row["K_z"].value / (2e6 * np.pi * G) == pytest.approx(row["surface_density"].value, rel=0.3)


def test_points_outside_the_survey_are_finite_and_unreliable(evaluation):
    points = (np.array([30.0, 8.0, 8.0]), np.array([0.0, 9.0, 0.3]), np.zeros(3))
    table = build_evaluation(evaluation.measurement, points).densities
    assert list(table["R"].value) == [30, 8, 8]
    assert not table["reliable"][:2].any()
    assert (table["rho_lo"] >= 0).all() and (table["rho_lo"] <= table["rho"]).all()
    assert (table["rho"] < table["rho_hi"]).all()
