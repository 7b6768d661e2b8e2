"""Magnitudes, colours and labels, which split the stars into tracers."""

import numpy as np
import pytest
from astropy.table import Table

from galaccel.errors import UserError
from galaccel.io.catalogue import load_catalogue, read_catalogue
from galaccel.io.settings import CatalogueSettings

STARS = {"R": [8.1, 8.2, 8.3], "z": [0.2] * 3, "v_R": [9.0] * 3, "v_phi": [231.0] * 3, "v_z": [-4.0] * 3}
GAIA = {"phot_g_mean_mag": [9, 10, 11], "phot_bp_mean_mag": [10, 12, 99.99], "phot_rp_mean_mag": [9, 9, 9]}
JOHNSON = {"Vmag": [5, 6, 7], "B-V": ["0.5", "1.5", "3:x"]}


@pytest.mark.parametrize(
    ("extra", "overrides", "bands", "magnitude", "colour"),
    [
        (GAIA | JOHNSON, {}, "gaia", 9, [1, 3, np.nan]),
        (JOHNSON | {"Gmag": [9] * 3, "AG": [1] * 3}, {}, "johnson", 5, [0.5, 1.5, np.nan]),
        (GAIA | JOHNSON, {"magnitude": "Vmag"}, "johnson", 5, [0.5, 1.5, np.nan]),
        ({"G": [8] * 3, "BP-RP": [1] * 3}, {"phot_g_mean_mag": "G"}, "gaia", 8, [1, 1, 1]),
        (GAIA | {"J-K": [2] * 3}, {"colour": "J-K"}, None, 9, [2, 2, 2]),
    ],
)
def test_photometry_comes_from_one_system(extra, overrides, bands, magnitude, colour):
    catalogue = read_catalogue(STARS | extra, columns=overrides)
    assert (catalogue.bands, catalogue["magnitude"][0]) == (bands, magnitude)
    np.testing.assert_array_equal(catalogue["colour"], np.float32(colour), strict=True)
    assert "extinction" not in catalogue.extras


def test_label_codes_are_consistent_across_files(tmp_path):
    Table(STARS | {"bin": [2.0, np.nan, 1.0]}).write(tmp_path / "a.fits")
    Table(STARS | {"z": [0.1] * 3, "bin": ["thick", "1", ""]}).write(tmp_path / "b.csv")
    catalogue = load_catalogue(CatalogueSettings(path=(str(tmp_path),), tracers="bin"))
    assert catalogue.labels == ("1", "2", "thick")
    assert catalogue["label"].tolist() == [1, -1, 0, 2, 0, -1]
    with pytest.raises(UserError, match=r"no column age, which data\.tracers names"):
        load_catalogue(CatalogueSettings(path=(str(tmp_path),), tracers="age"))
    with pytest.raises(UserError, match="more than 20"):
        read_catalogue({name: c * 7 for name, c in STARS.items()} | {"n": range(21)}, columns={"label": "n"})


@pytest.mark.parametrize(
    ("sloan", "gaia"),
    [("gmag_1", "Gmag_2"), ("gmag", "Gmag"), ("gmag", "phot_g_mean_mag_x"), ("g_mag", "gmag_gaia")],
)
def test_sloan_g_is_not_read_as_gaia_g(sloan, gaia):
    table = STARS | {sloan: [13] * 3, "rmag": [11] * 3, "BP-RP": [1] * 3}
    catalogue = read_catalogue(table | {gaia: [12] * 3})
    assert (catalogue["magnitude"][0], catalogue["phot_g_mean_mag"][0]) == (12, 12)
    catalogue = read_catalogue(table)
    assert not {"magnitude", "phot_g_mean_mag"} & catalogue.extras.keys()
    assert f"data.columns.phot_g_mean_mag={sloan}" in catalogue.notes[0]


def test_ambiguous_magnitudes_are_rejected():
    table = STARS | {"gmag_1": [13] * 3, "gmag_2": [12] * 3}
    with pytest.raises(UserError, match="gmag_1 and gmag_2 could each be phot_g_mean_mag"):
        read_catalogue(table)
    for quantity in ("phot_g_mean_mag", "magnitude"):
        catalogue = read_catalogue(table, columns={quantity: "gmag_2"})
        assert (catalogue["magnitude"][0], catalogue["phot_g_mean_mag"][0]) == (12, 12)


def test_magnitude_of_zero_is_missing():
    table = STARS | {"Gmag": [0, 10, 11], "BPmag": [12, 0, 12], "RPmag": [11, 11, 12], "AG": [0] * 3}
    catalogue = read_catalogue(table)
    actual = [catalogue[quantity] for quantity in ("magnitude", "phot_g_mean_mag", "colour", "extinction")]
    np.testing.assert_array_equal(actual, [[np.nan, 10, 11], [np.nan, 10, 11], [1, np.nan, 0], [0, 0, 0]])
    assert [note.split(" were")[0] for note in catalogue.notes] == [
        f"1 values of exactly 0 in {name}" for name in ("Gmag", "BPmag")
    ]
