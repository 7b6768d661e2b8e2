import json
import shutil

import numpy as np
import pytest
from astropy.table import Table

from galaccel import pipeline
from galaccel.cli.compare import main

KEYS = ("surface_density", "rho_midplane", "rho_dark", "rotation_slope", "K_z")


def write_summary(directory, speed, settings, warnings=(), fingerprint="abc", **overrides):
    """Write a summary.json whose circular speed has a statistical error of 3 km/s and a systematic of 4."""
    v_circ = {"value": speed, "lo": speed - 3, "hi": speed + 3, "sys": 4.0, "budget": {"R0": 4.0}}
    summary = {"members": 20, "stars": 1000, "tracers": 1, "v_circ": v_circ | {"unit": "km / s"}}
    summary |= dict.fromkeys(KEYS) | {"warnings": [{"code": code} for code in warnings]}
    summary["details"] = {"inner_surface_density": None}
    summary["provenance"] = {"settings": settings, "input": None, "versions": {"galaccel": "1"}}
    summary["provenance"]["fingerprint"] = fingerprint
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "summary.json").write_text(json.dumps(summary | overrides))


@pytest.fixture(autouse=True)
def two_evaluations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    column = {"value": 70.0, "lo": None, "hi": None, "sys": 2.0, "budget": {}, "unit": "solMass / pc2"}
    write_summary(tmp_path / "a", 230.0, {"data.fraction": 1.0, "symmetric": True}, surface_density=column)
    write_summary(tmp_path / "#b $x^$", 220.0, {"data.fraction": 0.5, "symmetric": True}, ["too_shallow"])


def test_comparison_shows_differing_settings_and_shifts(tmp_path, capsys):
    main(["a", "#b $x^$/"])
    printed = " ".join(capsys.readouterr().out.split())
    for expected in (
        "From a to #b $x^$ data.fraction: 1.0 -> 0.5 gains the warning too_shallow Value",
        "#b $x^$ 220.0 ± 3.0 ± 4.0 km/s -10.0 -2.00",
        "a 70.0 Msun/pc² (no interval) #b $x^$ not measured",
    ):
        assert expected in printed
    directory = tmp_path / "outputs" / "comparison"
    table = Table.read(directory / "comparison.ecsv")
    assert list(table["run"]) == ["a", "#b $x^$", "a"]
    np.testing.assert_allclose(table["shift_in_errors"], [0, -2, 0])
    assert table.meta["differences"] == {"#b $x^$": {"data.fraction": [1.0, 0.5]}}
    assert (directory / "comparison.png").stat().st_size and (directory / "comparison.pdf").stat().st_size


def test_held_out_log_likelihoods_are_compared_only_on_the_same_stars(tmp_path, capsys):
    for name, value, star_count, fingerprint in [
        ("first", -15.0, 2000, "abc"),
        ("same_stars", -14.99, 2000, "abc"),
        ("other_count", -14.0, 1000, "abc"),
        ("other_stars", -14.0, 2000, "xyz"),
    ]:
        held_out = {"value": value, "scatter": 0.004, "star_count": star_count}
        write_summary(tmp_path / name, 230.0, {}, fingerprint=fingerprint, held_out_log_likelihood=held_out)
    main(["first", "same_stars", "other_count", "other_stars", "a"])
    printed = " ".join(capsys.readouterr().out.partition("Held-out log-likelihood")[2].split())
    for expected in (
        "same_stars -14.9900 ± 0.0040 +0.0100 +2.50",
        "other_count -14.0000 ± 0.0040 not comparable: the held-out stars differ (1,000 against 2,000)",
        "other_stars -14.0000 ± 0.0040 not comparable",
        "a not measured",
    ):
        assert expected in printed
    table = Table.read(tmp_path / "outputs" / "comparison" / "comparison.ecsv")
    np.testing.assert_allclose(table["shift"][-4:], [0, 0.01, np.nan, np.nan])


def test_run_is_evaluated_only_if_it_has_no_summary(tiny_run, tmp_path, monkeypatch):
    evaluated = []

    def evaluate(run, settings):
        evaluated.append(run.name)
        write_summary(run.path / "evaluation", 225.0, {})

    monkeypatch.setattr(pipeline, "evaluate", evaluate)
    (tmp_path / "run").mkdir()
    shutil.copy(tiny_run / "run.json", tmp_path / "run")
    main(["run", "a/summary.json"])
    with pytest.raises(SystemExit):
        main(["run", "run/evaluation"])  # the same evaluation twice
    assert evaluated == ["run"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a"], "two runs or more"),
        (["a", "nowhere"], "does not exist"),
        (["a", "./a"], "named twice"),
        (["a", "old"], "from an earlier version. Evaluate its run again"),
    ],
)
def test_invalid_arguments_print_a_one_line_error(arguments, cause, tmp_path, capsys):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "summary.json").write_text('{"members": 20}')
    with pytest.raises(SystemExit, match="1"):
        main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
