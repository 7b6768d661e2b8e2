import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.table import Table

from galaccel import UserError, read_catalogue
from galaccel.coordinates.phase_space import Frame
from galaccel.io.catalogue import load_catalogue
from galaccel.io.column_names import COLUMN_SPECS
from galaccel.io.formats import raw
from galaccel.io.settings import CatalogueSettings, SampleSettings
from galaccel.selection.sample import Sample, select_sample
from galaccel.selection.tracers import choose_selection_strategy
from galaccel.storage import codec

DEFAULTS = yaml.safe_load((Path(__file__).parents[2] / "conf/data/catalogue.yaml").read_text())


def describe_sample(sample):
    return codec.encode(sample, len), sample.fingerprint


def select_one_population(catalogue, settings):
    settings = replace(settings, tracers="none")
    return select_sample(catalogue, settings, choose_selection_strategy(catalogue, settings).selection)


def load_sample(settings):
    return select_one_population(load_catalogue(settings), settings)


@pytest.fixture(scope="module")
def table(disc, observe):
    stars, rng = disc(30_000), np.random.default_rng(1)
    table = Table(observe(stars.take(Frame().compute_distance(stars.R, stars.phi, stars.z) < 1.5)))
    count = len(table)
    table["source_id"] = 2**60 + np.arange(count)
    table["radial_velocity"][::4] = np.nan
    table["pmra_error"], table["radial_velocity_error"], table["parallax_pmra_corr"] = 0.05, 2.0, 0.5
    table["ruwe"], table["seen"] = rng.lognormal(0, 0.3, count), rng.uniform(0.2, 1, count)
    table["phot_g_mean_mag"] = rng.uniform(0, 6, count) + 10 - 5 * np.log10(table["parallax"])
    return table


@pytest.fixture(scope="module")
def sample_with(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "stars.fits"
    table.write(path)
    return lambda **keys: load_sample(CatalogueSettings.from_plain(DEFAULTS | {"path": str(path)} | keys))


def test_default_settings_cut_nothing_and_list_every_column(sample_with):
    sample = sample_with()
    assert (sample.selection, list(sample.counts["cuts"])) == ("infer", ["outside_volume"])
    assert [warning.code for warning in sample.warnings] == ["no_zero_point", "few_stars"]
    assert set(DEFAULTS["columns"]) == set(COLUMN_SPECS) - {"completeness", "label", "zero_point"}


def test_each_cut_is_counted(sample_with, table):
    magnitude = table["phot_g_mean_mag"] + 5 * np.log10(table["parallax"]) - 10
    cuts = {
        "min_parallax_over_error": (35, table["parallax"] < 35 * table["parallax_error"]),
        "absolute_magnitude": ([1, 5], np.abs(magnitude - 3) > 2),
        "max_magnitude": (14, table["phot_g_mean_mag"] > 14),
        "exclude_ids": ([2**60 + 1, f"Gaia DR3 {2**60 + 3}"], np.isin(np.arange(len(table)), [1, 3])),
    }
    for key, (value, fails) in cuts.items():
        counts = sample_with(**{key: value}).counts
        assert counts["cuts"][key] == fails.sum()
        assert counts["stars"] + sum(counts["cuts"].values()) == len(table)


@pytest.mark.parametrize("on_sky", [True, False])
def test_fraction_is_unbiased_and_independent_of_order_and_duplicates(on_sky, table, disc, monkeypatch):
    if not on_sky:
        table = Table(vars(disc(len(table))) | {"source_id": table["source_id"]})

    def load_fraction(fraction, *tables):
        settings = CatalogueSettings(fraction=fraction, exclude_ids=(1,))  # which keeps the identifiers
        return load_catalogue(settings, list(tables))

    full, subset = read_catalogue(table), load_fraction(0.3, table)
    assert len(subset) + subset.cuts["fraction"] == len(table)
    is_selected = np.isin(full["source_id"], subset["source_id"])
    for column in (full.R, full.z, full.v_z, full["source_id"]):
        for quarter in np.array_split(is_selected[np.argsort(column)], 4):
            assert quarter.mean() == pytest.approx(0.3, abs=0.03)
    assert set(load_fraction(0.1, table)["source_id"]) < set(subset["source_id"])
    monkeypatch.setattr(raw, "CHUNK_ROWS", 3000)
    monkeypatch.setattr("galaccel.io.catalogue.LARGE_STAR_COUNT", 1500)
    assert sorted(load_fraction(0.3, table[::-1], table[:4000])["source_id"]) == list(subset["source_id"])


def test_max_magnitude_requires_magnitude_column(table):
    with pytest.raises(UserError, match=r"max_magnitude needs the column magnitude.*data\.columns"):
        load_catalogue(
            CatalogueSettings(max_magnitude=12), table[[name for name in table.colnames if "mag" not in name]]
        )


def test_max_ruwe_masks_velocities_and_retains_positions(sample_with, table):
    full, cut = sample_with(), sample_with(max_ruwe=1.4)
    np.testing.assert_array_equal(cut.stars.z, full.stars.z)
    assert cut.counts["cuts"]["max_ruwe"] == 0
    velocity_fraction = cut.counts["with_radial_velocity"] / full.counts["with_radial_velocity"]
    assert velocity_fraction == pytest.approx(np.mean(table["ruwe"] <= 1.4), abs=0.01)


@pytest.mark.parametrize("layout", ["{}\n{}\n", "# Hyades\nsource_id\n{}\n{}", "p,source_id\n0.9,{}\n1,{}\n"])
def test_exclude_ids_reads_file(layout, sample_with, tmp_path):
    (tmp_path / "members").write_text(layout.format(2**60 + 1, 2**60 + 5))
    assert sample_with(exclude_ids=str(tmp_path / "members")).counts["cuts"]["exclude_ids"] == 2


def test_latitude_cut_limits_volume(sample_with):
    sample = sample_with(min_latitude=15, max_distance=1.3)
    stars = sample.stars.take(sample.inside)
    position = (stars.R, stars.phi, stars.z)
    assert np.min(np.abs(Frame().compute_height(*position)) / Frame().compute_distance(*position)) > np.sin(
        np.radians(15)
    )
    assert sample.volume.compute_azimuth_range(np.array([8.6]), np.array([0.05]), Frame()) == 0


def test_saved_sample_draws_same_stars(sample_with, tmp_path):
    sample = sample_with(
        completeness_column="seen", exclude_velocities=[{"v_R": [15, 50], "v_phi": [180, 205]}]
    )
    codec.save(tmp_path, sample)
    loaded, rows = codec.load(tmp_path, Sample), np.arange(0, 2000, 3)
    assert describe_sample(loaded) == describe_sample(sample)
    assert (loaded.selection, loaded.velocity_masks) == ("column", sample.velocity_masks)
    assert loaded.velocity_masks[0].contains(np.array([20, 20]), np.array([190, 220]), 0).tolist() == [
        True,
        False,
    ]
    np.testing.assert_array_equal(loaded.completeness, sample.completeness)
    first, second, other = (
        s.draw(rows, np.random.default_rng(n)) for s, n in ((sample, 0), (loaded, 0), (sample, 1))
    )
    np.testing.assert_array_equal(first.v_R, second.v_R)
    assert not np.allclose(first.R, other.R)
    script = (
        "import sys, pathlib, galaccel.storage.codec as c, galaccel.selection.sample as s; "
        f"c.load(pathlib.Path({str(tmp_path)!r}), s.Sample)"
    )
    subprocess.run([sys.executable, "-c", script + "; assert 'astropy' not in sys.modules"], check=True)


def test_draw_handles_missing_velocities(sample_with):
    sample = sample_with()
    rows, has_velocity = np.arange(len(sample.stars)), sample.stars.has_velocity
    np.testing.assert_array_equal(sample.draw(rows, np.random.default_rng(0)).has_velocity, has_velocity)
    zeroed = sample.draw(rows, None, zero_missing=True)
    assert zeroed.has_velocity.all()
    np.testing.assert_allclose(zeroed.v_z[has_velocity], sample.stars.v_z[has_velocity], atol=1e-3)


def test_fingerprint_depends_on_stars_and_assumptions(sample_with, table):
    changes = [{}, {"correlations": False}, {"parallax_zero_point": -0.017}, {"frame": {"R0": 8.2}}]
    fingerprints = [sample_with(**keys).fingerprint for keys in changes]
    assert len(set(fingerprints)) == len(changes)
    assert select_one_population(read_catalogue(table), SampleSettings()).fingerprint == fingerprints[0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"path": None}, "needs data.path"),
        ({"max_distance": 0.1}, "Too few stars.*outside_volume.*kpc from the Sun.*data.max_distance"),
        ({"max_distance": 1500}, "data.max_distance must be a number from 0 to 50 kpc"),
        ({"max_distance": 1, "min_distance": 2}, "above data.min_distance"),
        ({"max_ruwe": "low"}, "data.max_ruwe must be a number"),
        ({"fraction": 10}, "data.fraction must be a number from 1e-06 to 1"),
        ({"fraction": 0.01}, "Too few stars.*Removed: fraction"),
        ({"max_magnitude": 1}, "Too few stars.*Removed: max_magnitude"),
        ({"selection": "all"}, "must be complete, column, infer or unknown"),
        ({"selection": "column"}, "needs data.completeness_column"),
        ({"completeness_column": "ruwe"}, "fractions from 0 to 1"),
        ({"completeness_column": "absent"}, "no column absent"),
        ({"absolute_magnitude": [5, 1]}, "must be a range"),
        ({"exclude_velocities": [{"U": [0, 1]}]}, "ranges of v_R"),
        ({"exclude_ids": "absent.txt"}, "No such file"),
        ({"parallax_zero_point": -17}, "data.parallax_zero_point"),
        ({"frame": {"R0": 8122}}, "data.frame.R0"),
        ({"frame": {"v_sun": [11.1, 12.2, 7.3]}}, "rotation"),
    ],
    ids=str,
)
def test_invalid_settings_raise_error(keys, cause, sample_with):
    with pytest.raises(UserError, match=cause):
        sample_with(**keys)


@pytest.mark.parametrize(
    ("absent", "cause"), [("radial_velocity", "no radial velocities"), ("ruwe", "column ruwe")]
)
def test_missing_column_raises_error(absent, cause, table):
    catalogue = read_catalogue(table[[name for name in table.colnames if name != absent]])
    with pytest.raises(UserError, match=cause):
        select_one_population(catalogue, SampleSettings(max_ruwe=1.4))


def test_cuts_applied_while_reading_give_same_sample(table, monkeypatch):
    monkeypatch.setattr(raw, "CHUNK_ROWS", 1000)
    settings = CatalogueSettings(max_ruwe=1.4, min_parallax_over_error=30, parallax_zero_point=0.0)
    catalogue = load_catalogue(settings, table)
    assert len(catalogue) + sum(catalogue.cuts.values()) == len(table)
    full = select_one_population(read_catalogue(table), settings)
    assert describe_sample(select_one_population(catalogue, settings)) == describe_sample(full)


def test_large_catalogue_is_reduced_unless_tracers_is_none(table, monkeypatch):
    monkeypatch.setattr(raw, "CHUNK_ROWS", 1000)
    monkeypatch.setattr("galaccel.io.catalogue.LARGE_STAR_COUNT", 2500)
    settings = CatalogueSettings(max_distance=0.9)
    reduced, exact = (load_catalogue(s, table) for s in (settings, replace(settings, tracers="none")))
    assert (reduced.R.dtype, exact.R.dtype, len(exact)) == (np.float32, np.float64, len(table))
    assert len(reduced) == len(table) - reduced.cuts["far_beyond_volume"] < 0.8 * len(table)
    reduced_sample, exact_sample = (
        select_one_population(catalogue, settings) for catalogue in (reduced, exact)
    )
    np.testing.assert_allclose(reduced_sample.stars.v_phi, exact_sample.stars.v_phi, atol=1e-3)


def test_star_limit_applies_after_cuts(table, monkeypatch):
    monkeypatch.setattr("galaccel.io.sources.MAX_STAR_COUNT", len(table) - 1)
    assert len(load_catalogue(CatalogueSettings(min_parallax_over_error=35), table)) < len(table)
    with pytest.raises(UserError, match="stars pass the cuts, which is the limit"):
        read_catalogue(table)


def test_catalogue_at_archive_row_limit_warns(table, monkeypatch):
    monkeypatch.setattr("galaccel.io.sources.ANONYMOUS_ROW_LIMITS", (len(table),))
    assert select_one_population(read_catalogue(table), SampleSettings()).warnings[0].code == "cut_short"
