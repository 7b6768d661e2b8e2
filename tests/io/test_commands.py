import json
import subprocess
import sys

import numpy as np
import pytest
from astropy.table import Table

from galaccel import read_catalogue
from galaccel.cli import inspect, query


def test_inspect_prints_json_without_torch(gaia, true_stars, tmp_path):
    gaia.write(tmp_path / "result (1).csv")
    script = "import sys; from galaccel.cli.inspect import main; main(); assert 'torch' not in sys.modules"
    command = [sys.executable, "-c", script, tmp_path / "result (1).csv", "--json"]
    description = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    assert [description[key] for key in ("rows", "stars", "with_radial_velocity", "dropped")] == [
        60,
        60,
        48,
        {},
    ]
    assert description["median"]["v_phi"] == pytest.approx(
        np.median(true_stars.v_phi[np.arange(60) % 5 != 4])
    )
    assert description["range"]["R"] == pytest.approx(np.quantile(true_stars.R, [0.005, 0.995]))


def test_inspect_lists_the_tracers(disc, tmp_path, capsys):
    table = Table(vars(disc(4000)) | {"age": ["old"] * 3900 + ["young"] * 100})
    table.write(path := str(tmp_path / "stars.fits"))
    inspect.main([path, "data.tracers=age", "--json"])
    tracers = json.loads(capsys.readouterr().out)["tracers"]
    assert [(tracer["name"], tracer["used"]) for tracer in tracers] == [("old", True), ("young", False)]
    inspect.main([path, "data.tracers=age"])
    assert f"{tracers[0]['stars']:,}" in capsys.readouterr().out


def test_sky_coverage(disc, observe):
    sky = observe(disc(4000))
    north = {name: column[sky["dec"] > 0] for name, column in sky.items()}
    assert read_catalogue(sky).describe()["sky_coverage"] > 0.9
    assert 0.5 < read_catalogue(north).describe()["sky_coverage"] < 0.65


def test_inspect_accepts_the_keys_that_its_errors_suggest(gaia, tmp_path, capsys):
    gaia.rename_column("parallax", "varpi")
    gaia.write(path := str(tmp_path / "stars.csv"))
    with pytest.raises(SystemExit):
        inspect.main([path])
    assert "data.columns.parallax=NAME" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        inspect.main([path, "columns.parallax=varpi"])
    assert "Did you mean data.columns.parallax?" in capsys.readouterr().err
    frame = ["data.frame.v_sun=[11,432,7]", "data.frame.R0=8.2", "data.frame.z0=null"]
    inspect.main([path, "data.columns.parallax=varpi", *frame])
    lines = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines() if line.startswith("  "))
    assert lines["parallax"] == "varpi"
    assert float(lines["v_phi"]) > 380


def test_inspect_takes_a_list_of_files_as_training_does(gaia, tmp_path, capsys):
    gaia[:25].write(north := tmp_path / "north.fits")
    gaia[25:].write(south := tmp_path / "south.fits")
    inspect.main([f"data.path=[{north},{south}]", "--json"])
    assert json.loads(capsys.readouterr().out)["stars"] == 60


def test_the_query_cuts_only_in_distance_and_apparent_magnitude(capsys):
    query.main([])
    selected, conditions = capsys.readouterr().out.split("FROM gaiadr3.gaia_source")
    assert conditions.split() == ["WHERE", "parallax", ">", "0.586667", "AND", "phot_g_mean_mag", "<", "14"]
    star = {name: [1.0] for name in selected.replace(",", " ").split()[1:]}
    catalogue = read_catalogue(star, parallax_zero_point="lindegren")
    assert {"magnitude", "colour", "extinction"} <= catalogue.extras.keys()
    assert set(catalogue.columns.values()) == star.keys()


def test_query_applies_its_flags(capsys):
    query.main(["--max-distance", "1", "--fraction", "0.1", "--magnitude-limit", "12.5"])
    adql = capsys.readouterr().out
    assert "parallax > 0.920000" in adql
    assert "phot_g_mean_mag < 12.5" in adql
    assert "random_index < 181170977" in adql


def test_query_sphere_is_complete_after_zero_point_subtraction(capsys):
    query.main(["--max-distance", "1.5"])
    cut = float(capsys.readouterr().out.split("parallax > ")[1].split()[0])
    rng, count = np.random.default_rng(0), 2000
    ranges = {"ra": (0, 360), "dec": (-90, 90), "pmra": (-9, 9), "pmdec": (-9, 9), "ecl_lat": (-90, 90)}
    ranges |= {
        "phot_g_mean_mag": (6, 14),
        "nu_eff_used_in_astrometry": (1.1, 1.9),
        "pseudocolour": (1.3, 1.7),
    }
    stars_at_cut = {name: rng.uniform(*bounds, count) for name, bounds in ranges.items()}
    stars_at_cut |= {
        "parallax": np.full(count, cut),
        "astrometric_params_solved": rng.choice([31, 95], count),
    }
    distances = 1 / read_catalogue(stars_at_cut, parallax_zero_point="lindegren").sky.parallax
    assert 1.5 < distances.min() < 1.53


def test_query_selects_draft_columns_from_dr4(capsys):
    query.main(["--table", "gaiadr4.gaia_source"])
    words = set(capsys.readouterr().out.replace(",", " ").split())
    assert {"ag", "astrometric_params", "tentative_parallax_bias"} <= words
    assert not {"ag_gspphot", "astrometric_params_solved"} & words


def test_query_quotes_table_name(capsys):
    query.main(["--table", 'user_me.my "best" stars; --'])
    assert 'FROM user_me."my ""best"" stars; --"\n' in capsys.readouterr().out
    with pytest.raises(SystemExit):
        query.main(["--max-distance", "nan"])
