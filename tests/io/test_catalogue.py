import csv
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from galaccel import UserError, read_catalogue
from galaccel.coordinates.phase_space import Frame

GAIA_FILES = Path(__file__).parents[3] / "shared" / "gaia"


@pytest.mark.skipif(not GAIA_FILES.is_dir(), reason="no real Gaia files beside the checkout")
def test_real_gaia_files():
    for expected in csv.DictReader((GAIA_FILES / "expected.csv").read_text().splitlines()):
        summary = read_catalogue(GAIA_FILES / expected["file"]).describe()
        for count in ("rows", "stars", "with_radial_velocity"):
            assert summary[count] == int(expected[count]), expected["file"]
        assert (summary["median"] is None) == (expected["R"] == "")
        for name, median in (summary["median"] or {}).items():
            assert median == pytest.approx(float(expected[name]), abs=6e-3 if "v" in name else 6e-5)
    with pytest.raises(UserError, match="missing: ra, dec, parallax, pmra, pmdec"):
        read_catalogue(GAIA_FILES / "archive_few_columns.vot.gz")


def test_tables_in_memory(gaia, assert_true):
    frame = gaia.to_pandas()
    for table in (gaia, QTable(gaia), frame, frame.convert_dtypes(), frame.set_index("source_id")):
        catalogue = read_catalogue(table)
        assert_true(catalogue)
        assert catalogue["source_id"].tolist() == gaia["source_id"].tolist()
    assert "60 stars, 48 with a radial velocity" in repr(catalogue)
    assert catalogue.to_table()["v_phi"].unit == u.km / u.s
    np.testing.assert_array_equal(
        read_catalogue(catalogue.to_table()).R, catalogue.R[catalogue.stars.has_velocity]
    )


def test_galactic_coordinates_with_a_distance(gaia, assert_true):
    columns = QTable(gaia)
    motion = {"pm_ra_cosdec": columns["pmra"], "pm_dec": columns["pmdec"]}
    galactic = SkyCoord(columns["ra"], columns["dec"], **motion).galactic
    table = gaia[["radial_velocity"]]
    table.update({"GLON": galactic.l.deg, "GLAT": galactic.b.deg, "r_med_geo": 1000 / gaia["parallax"].value})
    table.update({"pm_l": galactic.pm_l_cosb, "pm_b": galactic.pm_b})
    assert_true(read_catalogue(table), tolerance=1e-5)


def test_every_dropped_row_is_counted(gaia):
    gaia["ra"][0], gaia["dec"][1], gaia["parallax"][2], gaia["pmra"][3] = np.nan, 95, np.inf, np.nan
    gaia["parallax"][5:7] = -0.1, 0
    gaia.add_row(gaia[10])
    catalogue = read_catalogue(gaia)
    reasons = {
        "no_position": 2,
        "no_parallax": 1,
        "no_proper_motion": 1,
        "parallax_not_positive": 2,
        "duplicate": 1,
    }
    assert (catalogue.row_count, len(catalogue), catalogue.dropped) == (61, 54, reasons)


@pytest.mark.parametrize("with_identifiers", [True, False])
def test_overlapping_files_are_deduplicated(with_identifiers, gaia, tmp_path):
    table = gaia if with_identifiers else gaia[gaia.colnames[1:]]
    (directory := tmp_path / "gaia [2]").mkdir()
    table[:40].write(directory / "a.fits")
    table[30:].write(directory / "b.csv")
    (directory / "README.txt").write_text("Two downloads.")
    for source in (directory, directory / "*.*s*", tmp_path / "**" / "*.*s*"):
        catalogue = read_catalogue(source)
        assert (catalogue.row_count, len(catalogue), catalogue.dropped) == (70, 60, {"duplicate": 10})


def test_rounded_identifiers_are_not_duplicates(gaia):
    for identifiers in (gaia["source_id"].astype(float), gaia["source_id"] // 10_000 * 10_000):
        gaia.replace_column("source_id", identifiers)
        assert len(read_catalogue(gaia)) == len(gaia)


def test_decimal_identifiers_are_parsed_unless_rounded(gaia, tmp_path):
    identifiers = gaia["source_id"].tolist()
    rounded = [int(float(identifier)) for identifier in identifiers]
    for written, expected in ((identifiers, identifiers), (rounded, [-1] * len(gaia))):
        gaia.replace_column("source_id", [f"{identifier}.0" for identifier in written])
        gaia.write(tmp_path / "stars.csv", overwrite=True)
        assert read_catalogue(tmp_path / "stars.csv")["source_id"].tolist() == expected


@pytest.mark.parametrize("zero_point", [-0.017, -17 * u.uas])
def test_zero_point_and_placeholder_velocities(gaia, zero_point):
    gaia["radial_velocity"][:30] = 0
    catalogue = read_catalogue(gaia, parallax_zero_point=zero_point)
    np.testing.assert_allclose(catalogue.sky.parallax, gaia["parallax"] + 0.017)
    assert catalogue.stars.has_velocity.sum() == 24


@pytest.mark.parametrize("convert", [lambda phi: phi % (2 * np.pi), np.degrees, lambda phi: np.pi - phi])
def test_azimuth_conventions(convert, true_stars):
    catalogue = read_catalogue(vars(true_stars) | {"phi": convert(true_stars.phi)})
    np.testing.assert_allclose(catalogue.phi, true_stars.phi, atol=1e-12)


def test_small_azimuths_in_degrees_are_not_read_as_radians(disc):
    stars = disc(200_000)
    distance = Frame().compute_distance(stars.R, stars.phi, stars.z)
    wide, narrow = (stars.take(distance < radius) for radius in (0.7, 0.4))
    np.testing.assert_allclose(read_catalogue(vars(wide) | {"phi": np.degrees(wide.phi)}).phi, wide.phi)
    with pytest.raises(UserError, match=r"data\.columns\.phi=phi:deg"):
        read_catalogue(vars(narrow) | {"phi": np.degrees(narrow.phi)})
    ring = vars(stars.take(np.abs(stars.R - 8.122) < 0.45))
    ring["phi"] = np.linspace(-np.pi, np.pi, len(ring["R"]))
    for radians in (ring, vars(narrow)):
        np.testing.assert_allclose(read_catalogue(radians).phi, radians["phi"])


@pytest.mark.parametrize(("name", "factor"), [("radial_velocity", 1000), ("parallax", 0.001), ("pmra", 1000)])
def test_one_file_in_another_unit_is_rejected(name, factor, gaia):
    rescaled = gaia.copy()
    rescaled[name] *= factor
    with pytest.raises(UserError, match=f"Table 3 of 3.*{name}"):
        read_catalogue([gaia, gaia, rescaled])


def test_one_file_with_reversed_rotation_is_rejected(true_stars):
    columns = vars(true_stars)
    with pytest.raises(UserError, match=r"Table 1 of 3.*v_phi"):
        read_catalogue([columns | {"v_phi": -true_stars.v_phi}, columns, columns])


def test_frame_recorded_by_only_some_files_is_noted(gaia):
    recorded = gaia.copy()
    recorded.meta["galaccel"] = '{"frame": {"R0": 8.0}, "volume": {}}'
    catalogue = read_catalogue([recorded, gaia])
    assert catalogue.frame == Frame()
    assert "data.frame" in catalogue.notes[0]


def test_missing_and_ambiguous_columns_name_the_key(gaia, assert_true):
    gaia.rename_column("parallax", "varpi")
    with pytest.raises(UserError, match=r"missing: parallax.*data\.columns\.parallax=NAME"):
        read_catalogue(gaia)
    assert_true(read_catalogue(gaia, columns={"parallax": "varpi"}))
    with pytest.raises(UserError, match=r"Did you mean data\.columns\.parallax"):
        read_catalogue(gaia, columns={"paralax": "varpi"})
    gaia["Plx"], gaia["PLX"] = gaia["varpi"], 1.1 * gaia["varpi"]
    with pytest.raises(UserError, match="Plx and PLX could each be parallax"):
        read_catalogue(gaia)
    with pytest.raises(UserError, match="No such file"):
        read_catalogue("nowhere/*.fits")


@pytest.mark.parametrize("identifiers", [float, None])
def test_duplicates_are_dropped_without_identifiers(identifiers, gaia):
    joined = gaia[[*range(60), 3, 3, 7]]
    joined["radial_velocity"][-1] += 1  # a second spectrum
    if identifiers:
        joined["source_id"] = joined["source_id"].astype(identifiers)
    else:
        del joined["source_id"]
    catalogue = read_catalogue(joined)
    assert catalogue.dropped == {"duplicate": 3}
    np.testing.assert_array_equal(catalogue.sky.ra, gaia["ra"])


def test_binary_components_are_not_duplicates(gaia):
    pair = gaia[gaia.colnames[1:]][[*range(60), 0, 0]]
    pair["Gmag"] = [9.0] * 60 + [10.0] * 2
    assert read_catalogue(pair)["magnitude"].tolist() == [9] * 60 + [10]


def test_rows_equal_by_rounding_are_not_duplicates(disc):
    stars = disc(5000)
    table = {
        name: getattr(stars, name).round(-1 if "v" in name else 0)
        for name in ("R", "z", "v_R", "v_phi", "v_z")
    }
    assert read_catalogue(table).dropped == {}


def write_parts(table, *paths):
    for rows, path in zip(np.array_split(np.arange(len(table)), len(paths)), paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        table[rows].write(path)


def test_hats_catalogue_and_collection(gaia, assert_true, tmp_path):
    stars, margin = tmp_path / "stars", tmp_path / "stars_margin"
    write_parts(gaia, *(stars / f"dataset/Norder={order}/Dir=0/Npix=4.parquet" for order in (0, 1)))
    write_parts(gaia[:5], stars / "dataset/data_thumbnail.parquet", margin / "dataset/Npix=4.parquet")
    (stars / "properties").write_text("dataproduct_type=object")
    (stars / "partition_info.csv").write_text("Norder,Npix\n0,4\n1,4\n")
    (margin / "hats.properties").write_text("dataproduct_type=margin")
    for source in (stars, stars / "dataset", stars / "**", tmp_path):
        assert_true(catalogue := read_catalogue(source))
        assert len(catalogue.notes) == (1 if source == tmp_path else 0)


@pytest.mark.parametrize("ending", [".parquet", "/part_0.parquet"])
def test_hats_catalogue_with_missing_partition_is_rejected(ending, gaia, assert_true, tmp_path):
    stars = tmp_path / "stars"
    parts = [stars / f"dataset/Norder=1/Dir=0/Npix={pixel}{ending}" for pixel in (4, 7)]
    write_parts(gaia, *parts)
    (listing := stars / "partition_info.csv").write_text("Norder,Npix\n1,4\n1,7\n")
    assert_true(read_catalogue(stars))
    listing.write_text("Norder,Npix\n1,4\n1,7\n1,40\n")
    for source in (stars, stars / "dataset", stars / "**/*.parquet", tmp_path):
        with pytest.raises(
            UserError, match=r"3 partitions.*lacks 1, such as Norder=1 Npix=40.*partition_info"
        ):
            read_catalogue(source)
    assert len(read_catalogue(parts[0])) == 30
    listing.unlink()
    assert_true(read_catalogue(stars))


def test_skipped_subdirectory_is_noted(gaia, assert_true, tmp_path):
    write_parts(gaia, tmp_path / "a.csv", tmp_path / "more/b.csv")
    for source in (tmp_path, tmp_path / "*"):
        catalogue = read_catalogue(source)
        assert (len(catalogue), str(tmp_path / "more") in catalogue.notes[0]) == (30, True)
    assert_true(catalogue := read_catalogue([tmp_path, tmp_path / "more"]))
    assert not catalogue.notes


def test_incomplete_download_is_rejected(gaia, assert_true, tmp_path):
    parts = [tmp_path / "gaia" / name for name in ("a.parquet", "b.parquet")]
    write_parts(gaia, *parts)
    write_parts(gaia, tmp_path / "gaia/.state/c.parquet", tmp_path / "gaia/.d.parquet")
    assert_true(catalogue := read_catalogue(tmp_path / "gaia"))
    assert not catalogue.notes
    (tmp_path / "gaia/INCOMPLETE.txt").write_text("2 of 9 parts.\nRun it again.\n")
    for source in (tmp_path, tmp_path / "gaia", tmp_path / "*/*.parquet", tmp_path / "gaia/*.fits", parts):
        with pytest.raises(UserError, match=r"unfinished download.*2 of 9 parts\. Run it again"):
            read_catalogue(source)
