import inspect
import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable

import galaccel
from galaccel.ensemble import Ensemble
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.evaluation.solution import solve_run
from galaccel.mock.settings import MockSettings
from galaccel.mock.truth import Truth
from galaccel.storage.checkpoint import METADATA_KEY, read_checkpoint, write_checkpoint
from galaccel.storage.run import Run


@pytest.fixture(scope="module")
def ensemble(tiny_run):
    with pytest.warns(UserWarning, match="few_members"):
        return galaccel.load_ensemble(tiny_run)


@pytest.mark.parametrize("estimator", ["weighted", "paper"])
def test_accelerations_match_truth(tiny_run, estimator):
    table = Ensemble(solve_run(Run(tiny_run), estimator)).acceleration(R=8.1, z=[-0.5, 0.4])
    true = Truth(MockSettings()).acceleration(8.1, [-0.5, 0.4])
    np.testing.assert_allclose(table["a_R"].to_value("km2 / (s2 kpc)"), true.a_R, rtol=0.08)
    np.testing.assert_allclose(table["a_z"].value, true.a_z, rtol=0.2)
    assert (table["a_z_lo"] < table["a_z"]).all() and (table["a_z"] < table["a_z_hi"]).all()


def test_acceleration_is_independent_of_units_and_batch(ensemble):
    alone, batched = ensemble.acceleration(8100 * u.pc, 300 * u.pc), ensemble.acceleration([7.5, 8.1], 0.3)
    assert alone["a_z"][0].value == pytest.approx(batched["a_z"][1].value, rel=1e-5)


def test_unsupported_points_are_finite_and_unreliable(ensemble):
    with pytest.warns(UserWarning, match=r"\[extrapolated\] 4 of 5 points"):
        table = ensemble.acceleration([8.0, 7.02, 12.0, 8.0, 8.0], [0.2, 0.2, 0.2, 2.8, 40.0])
    assert table["reliable"].tolist() == [True, False, False, False, False]
    assert np.isfinite(table["a_R"]).all() and np.isfinite(table["a_z_hi"]).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_well_sampled_points_do_not_warn(ensemble):
    assert ensemble.acceleration(8.0, 0.2)["reliable"].all()


def test_log_prob_is_normalised(ensemble):
    axes = [
        np.linspace(*limits)
        for limits in [(7.1, 8.9, 10), (-2, 2, 15), (-160, 160, 9), (50, 330, 11), (-80, 80, 9)]
    ]
    R, *others = np.meshgrid(*axes, indexing="ij")
    cell = np.prod([axis[1] - axis[0] for axis in axes]) * 2 * np.pi / 25
    with pytest.warns(UserWarning, match="far from any star"):
        assert (np.exp(ensemble.log_prob(R, *others)) * R).sum() * cell == pytest.approx(1, abs=0.04)
    assert np.ndim(ensemble.log_prob(8, 0, 0, 220 * u.km / u.s, 0)) == 0


@pytest.mark.parametrize(
    ("R", "z", "message"),
    [
        (8 * u.km / u.s, 0, "R must be"),
        (8, np.nan, "z has"),
        (-8, 0, "positive"),
        (8100, 300, "Plain numbers are kpc"),
        ([7, 8], [0, 1, 2], "shapes"),
    ],
)
def test_invalid_points_are_rejected(ensemble, R, z, message):
    with pytest.raises(galaccel.UserError, match=message):
        ensemble.acceleration(R, z)


@pytest.mark.filterwarnings("error::UserWarning")
def test_log_prob_warns_only_far_from_stars(ensemble):
    ensemble.log_prob([7.1, 8.9], [1.0, -0.5], [60, 0], [150, 250], [0, 40])
    with pytest.warns(UserWarning, match=r"\[extrapolated\] 3 of 4"):
        ensemble.log_prob([8, 9.2, 8, 8], [0, 0, 20, 0], 0, 220, [0, 0, 0, 900])


@pytest.fixture(scope="module")
def two_tracers():
    return Ensemble(solve_run(Run(Path(__file__).parent / "fixtures" / "format_3")))


@pytest.mark.filterwarnings("error::UserWarning")
def test_single_tracer_is_smooth_where_mixture_is_discontinuous(two_tracers):
    z = np.linspace(0.1, 1.0, 91)
    with pytest.warns(UserWarning, match="mixture is discontinuous.*tracer="):
        mixture = two_tracers.log_prob(8, z, 0, 220, 0)
    assert np.abs(np.diff(mixture, 2)).max() > 0.1
    assert np.abs(np.diff(two_tracers.log_prob(8, z, 0, 220, 0, tracer=0), 2)).max() < 0.02
    with pytest.warns(UserWarning, match="extrapolated"):
        assert np.abs(np.diff(two_tracers.log_prob(8, z, 0, 220, 0, tracer=1), 2)).max() < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_samples_follow_log_prob_within_tracer_volume(two_tracers):
    """⟨q / f⟩ = 1 over stars from f, for any normalised q within it: here the nearer tracer's."""
    near, mixed = two_tracers.sample(500, tracer=1), two_tracers.sample(8000, seed=1)
    frame, volume = two_tracers._solution.frame, two_tracers._solution.statistics.tracers[1].volume
    assert volume.contains(*(near[name].value for name in ("R", "phi", "z")), frame).all()
    inside = volume.contains(*(mixed[name].value for name in ("R", "phi", "z")), frame)
    stars = dict(mixed.columns)
    ratio = np.exp(two_tracers.log_prob(**stars, tracer=1) - two_tracers.log_prob(**stars))
    assert np.mean(ratio * inside) == pytest.approx(1, abs=0.05)
    assert (near == two_tracers.sample(500, tracer=1)).all()
    for tracer in (2, -1, "0", 0.5):
        with pytest.raises(galaccel.UserError, match="from 0 to 1"):
            two_tracers.sample(10, tracer=tracer)


def test_load_ensemble_accepts_every_evaluation_key(tiny_run):
    parameters = inspect.signature(galaccel.load_ensemble).parameters
    assert {key.name for key in fields(EvaluationSettings)} <= set(parameters)
    with pytest.raises(galaccel.UserError, match=r"uncertainty\.R0 must be"):
        galaccel.load_ensemble(tiny_run, uncertainty={"R0": -1})


def test_python_results_match_output_files(ensemble, tiny_run, tmp_path, monkeypatch):
    solution = ensemble._solution
    monkeypatch.setattr("galaccel.ensemble.solve_run", lambda *_: solution)
    direct, out = tmp_path / "pulsars.csv", tmp_path / "results"
    direct.write_text("l,b,distance,a_los [mm/s/yr],a_los_error\n0,90,0.5,-1.5,0.2\n0,0,4,5,1\n")
    with pytest.warns(UserWarning, match="few_members"):
        ensemble = galaccel.load_ensemble(tiny_run, baryons=[[30, 0, 0.3, 0]], direct=direct, out=out)
    page = ensemble.report()
    assert ensemble.summary()["rho_dark"]["budget"]["baryons"] == 0
    assert ensemble.summary()["direct"]["chi2"] < 4 and "for 1 of 2 sources" in page.read_text("utf-8")
    assert QTable.read(out / "direct.ecsv")["used"].tolist() == [True, False]
    assert (out / "figures" / "direct.pdf").exists()
    assert page == tmp_path / "results" / "report.html" and page.exists()
    assert ensemble.summary() == json.loads(page.with_name("summary.json").read_text())
    assert f"{ensemble.summary()['v_circ']['value']:.1f}"[:3] in ensemble._repr_html_()


def test_outlying_and_missing_members_are_reported_and_excluded(tiny_run, tmp_path):
    path = shutil.copytree(tiny_run, tmp_path / "moved")
    manifest = json.loads((path / "run.json").read_text())
    (path / "run.json").write_text(json.dumps(manifest | {"seeds": list(range(6))}))
    run = Run(path)
    checkpoint = read_checkpoint(run.get_member_file(0), run, 0)
    record = checkpoint[METADATA_KEY] | {"seed": 4}
    record["model"]["scalings"]["v_scale"][2] *= 2
    write_checkpoint(run.get_member_file(4), checkpoint, record, run)
    ensemble = Ensemble(solve_run(run))
    (message,) = [warning.message for warning in ensemble.warnings if warning.code == "members_left_out"]
    assert "Member 4 is an outlier" in message and "Member 5 is missing" in message
    assert [member.seed for member in ensemble.members] == [0, 1, 2, 3]
