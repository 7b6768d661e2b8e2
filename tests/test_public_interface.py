"""What users rely on. A later release may add to these lists, and must not take from them."""

import contextlib
import inspect
import json
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.table import QTable
from omegaconf import OmegaConf

import galaccel
from galaccel.cli import evaluate
from galaccel.cli.entry import parse_command_line
from galaccel.cli.train import train
from galaccel.config import compose_config
from galaccel.ensemble import Ensemble
from galaccel.errors import UserError
from galaccel.io.catalogue import Catalogue
from galaccel.mock.settings import MockSettings
from galaccel.mock.truth import Truth
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.extended import ExtendedPotential
from galaccel.potential.galpy_export import SheetPotential
from galaccel.settings import flatten_keys
from galaccel.storage.checkpoint import load_members
from galaccel.storage.run import FORMAT_VERSION
from galaccel.uncertainty.warning_policy import WARNING_POLICY
from galaccel.utils.files import build_once

TESTS = Path(__file__).parent
KEYS = yaml.safe_load((TESTS / "fixtures" / "released_keys.yaml").read_text())
SURVEY = TESTS / "fixtures" / "format_1_survey"


def test_the_commands_exist():
    scripts = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]["scripts"]
    for command in ("train", "evaluate", "mock", "inspect", "query", "compare"):
        module, function = scripts[f"galaccel-{command}"].split(":")
        assert callable(getattr(import_module(module), function))


@pytest.mark.parametrize("choice", KEYS)
def test_the_keys_exist(choice):
    config_name, *overrides = choice.split()
    config = OmegaConf.to_container(
        compose_config(config_name, parse_command_line(config_name, overrides).overrides)
    )
    assert set(KEYS[choice].split()) <= set(flatten_keys(config))


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("inspect", "--json"),
        ("query", "--max-distance --fraction --table --download --service"),
        ("paper", "--members --name"),
    ],
)
def test_the_flags_exist(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        import_module(f"galaccel.cli.{command}").main(["--help"])
    assert set(flags.split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def test_the_paper_runs_as_a_module():
    done = subprocess.run([sys.executable, "-m", "galaccel.cli.paper", "--members", "0"], capture_output=True)
    assert done.returncode == 1 and b"--members" in done.stderr


def test_the_calls_keep_their_arguments():
    """Those before the | are needed. All keep their places, but for those after a *, which are named."""
    for call, arguments in [
        (galaccel.read_catalogue, "source | * columns frame parallax_zero_point"),
        (galaccel.load_ensemble, "run | * estimator pattern_speed symmetric baryons uncertainty direct"),
        (galaccel.fit, "source | members out * data model trainer"),
        (Ensemble.acceleration, "self R z | phi"),
        (Ensemble.potential, "self | symmetric * draws seed"),
        (Ensemble.measure, "self function |"),
        (Ensemble.log_likelihood, "self galpy_potential |"),
        (Ensemble.line_of_sight, "self sky_coord |"),
        (Ensemble.sample, "self n | * tracer seed"),
        (Ensemble.log_prob, "self R z v_R v_phi v_z | phi * tracer"),
        (Ensemble.summary, "self |"),
        (Ensemble.report, "self | folder"),
        (SheetPotential.orbit, "self stars |"),
        (Catalogue.to_table, "self |"),
        *((getattr(EnsemblePotential, name), "self R z |") for name in ("a_R", "a_z", "density")),
        (EnsemblePotential.v_circ, "self R |"),
        (EnsemblePotential.surface_density, "self R height |"),
        (EnsemblePotential.to_galpy, "self | member * ro vo"),
        (EnsemblePotential.extended, "self |"),
        (ExtendedPotential.to_galpy, "self | member * ro vo"),
        (ExtendedPotential.to_gala, "self | member"),
        (Truth.acceleration, "self R z | phi"),
        *((getattr(Truth, name), "self R z |") for name in ("density", "dark_density")),
        (Truth.v_circ, "self R |"),
        (Truth.surface_density, "self R z_max |"),
    ]:
        signature, (placed, _, named) = inspect.signature(call), arguments.replace("|", "").partition("*")
        assert list(signature.parameters)[: len(placed.split())] == placed.split()
        signature.bind(*placed.split(), **dict.fromkeys(named.split()))
        signature.bind(*arguments.partition("|")[0].split())


def test_the_warnings_keep_their_codes():
    codes = (
        "selection selection_unknown uneven_counts disequilibrium large_errors no_bootstrap no_intervals "
        "few_members members_left_out few_stars tracers_left_out no_colour cut_short no_pattern_speed "
        "too_shallow mass_not_measured mass_at_one_azimuth extrapolated baseline_not_fitted "
        "baseline_not_converged baseline_misfit baseline_extrapolated baseline_selection"
    )
    assert set(codes.split()) <= WARNING_POLICY.keys()


def test_a_catalogue_and_its_inspection_keep_their_fields(toy_catalogue, capsys):
    stars = galaccel.read_catalogue(toy_catalogue)
    assert len(stars.R) == len(stars["v_phi"]) == len(stars.to_table()) == 6000
    assert (stars.dropped, stars.columns["R"]) == ({}, "R")
    import_module("galaccel.cli.inspect").main([str(toy_catalogue), "--json"])
    fields = {"rows", "stars", "with_radial_velocity", "dropped", "columns", "median", "notes"}
    fields |= {"range", "sky_coverage", "tracers"}
    assert fields <= set(json.loads(capsys.readouterr().out))


def test_the_truth_of_a_mock_is_as_documented():
    truth = Truth(MockSettings.from_plain({"potential": "dark_disc"}))
    assert truth.surface_density(8.0, 1.1) == pytest.approx(67.5, abs=0.05)
    pull = truth.acceleration(8.0, 0.0)
    assert (pull.a_R, pull.a_z, pull.a_phi) == pytest.approx((-(truth.v_circ(8.0) ** 2) / 8, 0, 0), abs=1e-3)
    assert 0 < truth.dark_density(8.0, 0.0) < truth.density(8.0, 0.0)
    assert callable(truth.distribution.log_f) and callable(truth.distribution.gradients)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_stored_run_still_gives_its_tracers_and_budget(version, tmp_path):
    stored = shutil.copytree(TESTS / "fixtures" / f"format_{version}", tmp_path / "stored")
    expected, ensemble = json.loads((stored / "expected.json").read_text()), galaccel.load_ensemble(stored)
    np.testing.assert_allclose(ensemble.log_prob(**expected["stars"]), expected["log_prob"], atol=1e-3)
    summary = ensemble.summary()
    assert summary["tracers"] == expected["summary"]["tracers"] > 1
    for key in ("v_circ", "rho_midplane"):
        stored_values, values = expected["summary"][key], summary[key]
        assert values["value"] == pytest.approx(
            stored_values["value"], abs=0.1 * (stored_values["hi"] - stored_values["lo"])
        )
        assert (
            values.keys() >= stored_values.keys()
            and values["budget"].keys() >= stored_values["budget"].keys()
        )
    assert summary.keys() >= expected["summary"].keys() | {"rotation_slope", "K_z", "details", "provenance"}
    recorded = {"run", "id", "versions", "training", "input", "fingerprint", "settings"}
    assert summary["provenance"].keys() >= recorded
    assert all(warning.keys() >= {"code", "message"} for warning in summary["warnings"])
    assert [member.seed for member in ensemble.members] == [0, 1, 2]
    potential = ensemble.potential()
    assert len(potential.midplanes) == 3 and len(potential.fitted_R) == len(potential.fitted_z)
    directory = ensemble.report(tmp_path / "results").parent
    ends = ("", "_lo", "_hi", "_sys")
    columns = {
        "accelerations": {"a_R_sys", "a_z_sys"},
        "vertical": {"z", "reliable", *(name + end for name in ("K_z", "surface_density") for end in ends)},
        "rotation_curve": {"R", "reliable", *(f"v_circ{end}" for end in ends)},
        "mass": {"rho_sys"},
        "spiral": {
            "L_z",
            "amplitude",
            "amplitude_error",
            "phase",
            "phase_error",
            "winding",
            "height",
            "detected",
        },
        "tracers": {
            *("name", "W_min", "W_max", "stars", "with_radial_velocity", "reach", "used", "note", "weight"),
            *("count_misfit", "a_R_offset", "a_R_offset_error", "a_z_offset", "a_z_offset_error"),
        },
    }
    for name, expected_columns in columns.items():
        assert expected_columns <= set(QTable.read(directory / f"{name}.ecsv").colnames), name


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stored_run_of_a_perturbed_disc_is_still_corrected(tmp_path):
    stored = shutil.copytree(TESTS / "fixtures" / "format_3_stirred", tmp_path / "stored")
    stored_values = json.loads((stored / "expected.json").read_text())["summary"]["v_circ"]
    summary = galaccel.load_ensemble(stored).summary()
    assert summary["details"]["stirring"]["corrected"]
    for key in ("value", "uncorrected"):  # a later library may move the first, within its error
        tolerance = (
            stored_values["sys"] if key == "value" else 0.1 * (stored_values["hi"] - stored_values["lo"])
        )
        assert summary["v_circ"][key] == pytest.approx(stored_values[key], abs=tolerance)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_of_format_1_still_gives_its_numbers(tmp_path):
    stored = shutil.copytree(TESTS / "fixtures" / "format_1", tmp_path / "stored")
    expected = json.loads((stored / "expected.json").read_text())
    ensemble = galaccel.load_ensemble(stored)
    assert len(ensemble.members) == 3
    np.testing.assert_allclose(ensemble.log_prob(**expected["stars"]), expected["log_prob"], atol=1e-3)

    assert ensemble.log_prob(R=8.0, z=0.1, v_R=0, v_phi=220, v_z=[0, 20], phi=0).shape == (2,)
    assert all(warning.code and warning.message for warning in ensemble.warnings)

    table = ensemble.acceleration(R=8.0, z=[0.3, 0.6])
    assert {"R", "z", "a_R", "a_z", "a_R_lo", "a_R_hi", "a_z_lo", "a_z_hi", "reliable"} <= set(table.colnames)
    np.testing.assert_allclose(table["a_R"].to_value("km2 / (s2 kpc)"), -(220**2) / 8, rtol=0.15)


@pytest.fixture(scope="module")
def survey(shared_directory):
    """The released run of an incomplete survey, evaluated."""

    def build(directory):
        run = shutil.copytree(SURVEY, directory / "outputs" / "survey")
        with contextlib.chdir(directory):
            evaluate.main([f"run={run}"])

    return build_once(shared_directory / "released", build) / "outputs" / "survey"


class TestAReleasedSurvey:
    """Its statistical results may move by a small part of their intervals, as the estimator is refined."""

    def test_it_gives_its_accelerations(self, survey):
        stored_values, values = (
            QTable.read(survey / name / "accelerations.ecsv") for name in ("expected", "evaluation")
        )
        assert set(stored_values.colnames) <= set(values.colnames)
        np.testing.assert_allclose(
            [values["R"].value, values["z"].value], [stored_values["R"].value, stored_values["z"].value]
        )
        assert np.mean(stored_values["reliable"] == values["reliable"]) > 0.9
        stored_values, values = stored_values[stored_values["reliable"]], values[stored_values["reliable"]]
        for name in ("a_R", "a_z"):
            old, new = ((table[f"{name}_hi"] - table[f"{name}_lo"]) / 2 for table in (stored_values, values))
            shift = np.abs(values[name] - stored_values[name]) / old
            assert np.median(shift) < 0.15 and np.quantile(shift, 0.95) < 0.5
            assert float(np.median(new / old)) == pytest.approx(1, abs=0.15)

    def test_it_gives_its_summary(self, survey):
        stored_values, values = (
            json.loads((survey / name / "summary.json").read_text()) for name in ("expected", "evaluation")
        )
        assert [values[key] for key in ("members", "stars", "R0")] == [4, 30000, 8]
        for name in ("v_circ", "surface_density", "rho_midplane", "rho_dark"):
            old, new = stored_values[name], values[name]
            assert new["unit"] == old["unit"]
            for key in ("value", "lo", "hi"):
                assert new[key] == pytest.approx(old[key], abs=0.3 * (old["hi"] - old["value"]))
        assert "few_members" in [warning["code"] for warning in values["warnings"] if warning["message"]]

    def test_the_files_keep_their_columns(self, survey):
        out = survey / "evaluation"
        assert {"R", "z", "rho", "rho_lo", "rho_hi", "reliable"} <= set(
            QTable.read(out / "mass.ecsv").colnames
        )
        arrays = "member mass radius depth thickness centre midplanes fitted_R fitted_z R0 format_version"
        assert set(arrays.split()) <= set(np.load(out / "potential.npz", allow_pickle=False))
        figures = [
            f"figures/{name}.{kind}" for name in ("equilibrium", "phase_spiral") for kind in ("png", "pdf")
        ]
        for name in ("report.html", "results.tex", *figures):
            assert (out / name).stat().st_size


@pytest.mark.parametrize("run_format", [1, 2])
def test_runs_of_early_formats_are_not_extended(run_format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(TESTS / "fixtures" / f"format_{run_format}", tmp_path / "outputs" / "default")
    with pytest.raises(UserError, match="can be evaluated but not extended"):
        train(["seed=3"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_of_format_3_can_be_extended(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = shutil.copytree(TESTS / "fixtures" / "format_3_stirred", tmp_path / "outputs" / "fixture")
    settings = (
        "name=fixture data.n_stars=60000 data.max_distance=1 data.kick.fraction=0.15 model.transforms=2"
    )
    train([*settings.split(), "model.hidden=8", "seed=3", "hydra/launcher=basic"])
    loaded = load_members(stored)
    assert ([member.seed for member in loaded.members], loaded.problems) == ([0, 1, 2, 3], [])
    expected = json.loads((stored / "expected.json").read_text())["summary"]["v_circ"]["value"]
    assert galaccel.load_ensemble(stored).summary()["v_circ"]["value"] == pytest.approx(expected, rel=0.01)
