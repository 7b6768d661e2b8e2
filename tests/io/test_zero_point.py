import numpy as np
import pytest
from zero_point import zpt

from galaccel import UserError, read_catalogue
from galaccel.io.catalogue import load_catalogue
from galaccel.io.settings import CatalogueSettings

ASTROMETRY = {
    "ra": [10.0] * 5,
    "dec": [20.0] * 5,
    "parallax": [1.0] * 5,
    "pmra": [2.0] * 5,
    "pmdec": [3.0] * 5,
}
# Five parameters, six, too bright, too red, and no colour.
INPUTS = {
    "phot_g_mean_mag": [13.8, 12.0, 4.0, 12.0, 12.0],
    "nu_eff_used_in_astrometry": [1.5, np.nan, 1.5, 1.0, np.nan],
    "pseudocolour": [np.nan, 1.4, np.nan, np.nan, np.nan],
    "ecl_lat": [14.0] * 5,
    "astrometric_params_solved": [31, 95, 31, 31, 31],
}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lindegren_corrects_each_star_and_drops_none():
    catalogue = read_catalogue(ASTROMETRY | INPUTS, parallax_zero_point="lindegren")
    zpt.load_tables()
    official = zpt.get_zpt([13.8, 12, 6, 12], [1.5, np.nan, 1.5, 1.1], [1.4] * 4, [14] * 4, [31, 95, 31, 31])
    np.testing.assert_allclose(1 - catalogue.sky.parallax, [*official, -0.03], atol=1e-9)
    assert official[0] == pytest.approx(-0.038, abs=0.006)
    assert [note[:14] for note in catalogue.notes] == ["2 stars lie ou", "1 stars have n"]


def test_zero_point_column():
    table = ASTROMETRY | {"zp": [-10, -20, -30, -40, np.nan]}
    catalogue = read_catalogue(table, parallax_zero_point="zp:uas")
    np.testing.assert_allclose(catalogue.sky.parallax, [1.01, 1.02, 1.03, 1.04, 1.03])
    for zero_point, cause in [
        ("zp", "NAME:uas"),
        ("z", "data.parallax_zero_point names"),
        ("lindegren", "ecl_lat"),
    ]:
        with pytest.raises(UserError, match=cause):
            read_catalogue(table, parallax_zero_point=zero_point)


def load_with_defaults(table, **columns):
    return load_catalogue(CatalogueSettings(columns=columns), table)


@pytest.mark.parametrize("solved", [INPUTS["astrometric_params_solved"], [np.nan] * 5, [""] * 5])
def test_default_is_lindegren_and_solution_type_is_inferred(solved):
    catalogue = load_with_defaults(ASTROMETRY | INPUTS | {"astrometric_params_solved": solved})
    official = read_catalogue(ASTROMETRY | INPUTS, parallax_zero_point="lindegren")
    np.testing.assert_array_equal(catalogue.sky.parallax, official.sky.parallax)
    assert catalogue.warnings == ()


def test_uncorrected_parallaxes_raise_a_warning(gaia, true_stars):
    catalogue = load_with_defaults(gaia)
    np.testing.assert_array_equal(catalogue.sky.parallax, gaia["parallax"])
    (warning,) = catalogue.warnings
    assert (warning.code, "data.parallax_zero_point=-0.03" in warning.message) == ("no_zero_point", True)
    assert load_with_defaults([ASTROMETRY | INPUTS, ASTROMETRY | {"ra": [11.0] * 5}]).warnings == (warning,)
    assert load_catalogue(CatalogueSettings(parallax_zero_point=0.0), gaia).warnings == ()
    assert load_with_defaults(vars(true_stars)).warnings == ()
    gaia["dist"] = 1 / gaia["parallax"].value
    assert load_with_defaults(gaia, distance="dist").warnings == ()
    gaia.meta["galaccel"] = '{"frame": {}, "volume": {"R_min": 6, "R_max": 10, "z_min": -2, "z_max": 2}}'
    assert load_with_defaults(gaia).warnings == ()


def test_dr4_uses_its_column_and_never_the_dr3_formula():
    table = ASTROMETRY | {name.removesuffix("_solved"): column for name, column in INPUTS.items()}
    catalogue = load_with_defaults(
        table | {"tentative_parallax_bias": [-0.01] * 4 + [np.nan], "ag": [0.5] * 5}
    )
    np.testing.assert_allclose(catalogue.sky.parallax, [1.01] * 4 + [1])
    assert (catalogue.warnings, catalogue.columns["extinction"]) == ((), "ag")
    for without in (table, table | {"tentative_parallax_bias": [np.nan] * 5}):
        catalogue = load_with_defaults(without)
        assert catalogue.sky.parallax.tolist() == [1] * 5
        assert "tentative_parallax_bias" in catalogue.warnings[0].message
        assert "0.03" not in " ".join(catalogue.notes)
    with pytest.raises(UserError, match="made for DR3"):
        read_catalogue(ASTROMETRY | {"astrometric_params": [31] * 5}, parallax_zero_point="lindegren")


@pytest.fixture
def biased(gaia):
    """With the formula's inputs, and parallaxes that are too small. The true ones are in `truth`."""
    gaia.update({name: [column[0]] * len(gaia) for name, column in INPUTS.items()})
    gaia["truth"], gaia["parallax_error"] = gaia["parallax"], 0.01
    gaia["parallax"] -= np.linspace(0.01, 0.05, len(gaia))
    return gaia


@pytest.mark.parametrize(
    ("raw", "corrected"),
    [
        ("parallax", "parallax_corr"),
        ("Plx", "Plxzpcorr"),
        ("parallax", "corrected_parallax"),
        ("parallax_uncorrected", "parallax"),
        ("other", "parallax_corrected"),
    ],
)
def test_corrected_parallax_is_used_and_not_corrected_again(raw, corrected, biased, assert_true):
    biased.rename_columns(["parallax", "truth"], [raw, corrected])
    catalogue = load_with_defaults(biased)
    assert_true(catalogue)
    assert (catalogue.warnings, catalogue.columns["parallax_error"]) == ((), "parallax_error")


def test_user_parallax_or_zero_point_takes_precedence(biased, assert_true):
    assert_true(load_with_defaults(biased, parallax="truth"))
    biased.rename_column("truth", "parallax_corr")
    catalogue = read_catalogue(biased, parallax_zero_point=-0.02)
    np.testing.assert_allclose(catalogue.sky.parallax, biased["parallax"] + 0.02)
    assert "data.columns.parallax=parallax_corr" in catalogue.notes[0]
    assert read_catalogue(biased, columns={"parallax": "parallax"}).columns["parallax"] == "parallax"


def test_column_of_offsets_is_not_a_parallax(gaia, assert_true):
    gaia["parallax_corr"] = 0.03
    assert_true(read_catalogue(gaia))
