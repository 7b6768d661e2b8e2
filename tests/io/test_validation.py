"""A misread table is rejected, and any keys that the error suggests give the correct reading."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from galaccel import UserError, read_catalogue
from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.sky import convert_galactic_to_icrs, convert_icrs_to_galactic, to_sky

CASES = Path(__file__).parents[3] / "shared" / "cases"


@pytest.fixture(scope="module")
def stars(disc):
    return disc(300, seed=3)


@pytest.fixture
def sky(stars):
    return to_sky(stars, Frame()).get_columns()


def get_suggested_overrides(source):
    with pytest.raises(UserError) as error:
        read_catalogue(source)
    return dict(re.findall(r"data\.columns\.(\w+)=(\S+)", str(error.value)))


def assert_corrected(table, stars):
    catalogue = read_catalogue(table, columns=get_suggested_overrides(table))
    for name, expected in vars(stars).items():
        np.testing.assert_allclose(catalogue[name], expected, atol=1e-4)


@pytest.mark.parametrize(
    "factors",
    [
        {"R": 1000, "z": 1000},
        {"z": 1000},
        {"v_phi": -1},
        {"v_R": 1000, "v_phi": 1000, "v_z": 1000},
        {"R": 1000},
        {"R": 1 / 8, "z": 1 / 8, "v_R": 1 / 220, "v_phi": 1 / 220, "v_z": 1 / 220},
        {"parallax": 0.001},
        {"parallax": 1000},
        {"pmra": 0.001, "pmdec": 0.001},
        {"parallax": 0.001, "pmra": 0.001, "pmdec": 0.001},
        {"parallax": 1000, "pmra": 1000, "pmdec": 1000},
        {"radial_velocity": 1000},
        {"radial_velocity": -1},
        {"pmra": -1},
        {"ra": np.pi / 180, "dec": np.pi / 180},
        {"ra": 1 / 15},
    ],
    ids=lambda factors: " ".join(f"{name}*{factor:.3g}" for name, factor in factors.items()),
)
def test_wrong_unit_or_sign_is_corrected_by_the_suggested_keys(factors, sky, stars):
    table = sky if factors.keys() <= sky.keys() else vars(stars)
    assert_corrected({name: column * factors.get(name, 1) for name, column in table.items()}, stars)


@pytest.mark.parametrize(
    "factors",
    [
        {"R": 1000, "z": 1000, "v_phi": -1},
        {"v_phi": 1000},
        {"ra": 1 / 15, "parallax": 0.001},
        {"pmra": -0.001, "pmdec": 0.001},
        {"radial_velocity": -1000},
    ],
    ids=str,
)
def test_no_key_is_suggested_that_corrects_only_some_errors(factors, sky, stars):
    table = sky if factors.keys() <= sky.keys() else vars(stars)
    assert get_suggested_overrides({name: x * factors.get(name, 1) for name, x in table.items()}) == {}


def test_swapped_columns(sky, stars):
    assert_corrected(sky | {"pmra": sky["pmdec"], "pmdec": sky["pmra"]}, stars)
    l, b = convert_icrs_to_galactic(sky["ra"], sky["dec"])
    assert_corrected(sky | {"ra": l, "dec": b}, stars)
    cos, sin = convert_galactic_to_icrs(l, b)[2:]
    pml, pmb = cos * sky["pmra"] - sin * sky["pmdec"], sin * sky["pmra"] + cos * sky["pmdec"]
    assert_corrected(sky | {"pmra": pml, "pmdec": pmb}, stars)


def test_errors_without_a_key_are_named_and_can_be_overridden(sky, stars):
    without_cosine = sky | {"pmra": sky["pmra"] / np.cos(np.radians(sky["dec"]))}
    with pytest.raises(UserError, match=r"pmra lacks the factor cos\(dec\)"):
        read_catalogue(without_cosine)
    assert len(read_catalogue(without_cosine, columns={"pmra": "pmra:mas/yr"})) == len(stars)
    at_rest = to_sky(stars, Frame(v_sun=(0, 0, 0)))
    with pytest.raises(UserError, match="radial_velocity is corrected for the Sun's motion"):
        read_catalogue(sky | {"radial_velocity": at_rest.radial_velocity})


def test_mismatched_radial_velocities_are_rejected(disc):
    stars = disc(60_000)
    sky = to_sky(
        stars.take(Frame().compute_distance(stars.R, stars.phi, stars.z) < 0.8), Frame()
    ).get_columns()
    with pytest.raises(UserError, match="the radial velocities do not"):
        read_catalogue(sky | {"radial_velocity": np.roll(sky["radial_velocity"], 1)})


def test_no_key_is_suggested_unless_it_gives_a_disc(stars):
    assert get_suggested_overrides(vars(stars) | {"v_phi": stars.v_phi - 230}) == {}
    assert get_suggested_overrides(vars(stars) | {"R": stars.R + 50_000}) == {}


def test_lsr_velocities_are_not_read_as_heliocentric():
    position, motion = np.random.default_rng(0).normal(size=(2, 3, 1000))
    table = dict(zip("XYZUVW", [*(0.2 * position), *(motion * [[35], [25], [18]])], strict=True))
    with pytest.raises(UserError, match="local standard of rest"):
        read_catalogue(table)
    # The stars do not show whether X is reversed too, so the error names both and suggests no key.
    table |= {"U": table["U"] + 11, "V": table["V"] - 20, "W": table["W"] - 7}
    with pytest.raises(UserError, match="If x or U points away from the Galactic centre"):
        read_catalogue(table)
    assert get_suggested_overrides(table) == {}
    assert len(read_catalogue(table, columns={"v_x": "-U"})) == 1000


def test_halo_and_cluster_stars_are_accepted(stars):
    rng = np.random.default_rng(0)
    halo = Stars(stars.R, stars.phi, 5 * stars.z, *rng.normal(0, [[150], [90], [80]], (3, len(stars))))
    members = np.repeat(np.array(list(vars(stars).values()))[:, :30], 50, axis=1)
    clusters = Stars(*rng.normal(members, [[0.003], [0.0004], [0.003], [1], [1], [1]]))
    for real in (halo, clusters, clusters.take(slice(50))):
        np.testing.assert_allclose(read_catalogue(to_sky(real, Frame()).get_columns()).v_phi, real.v_phi)


@pytest.mark.skipif(not CASES.is_dir(), reason="no test catalogues beside the checkout")
def test_irregular_files_of_real_stars():
    ambiguous_names = {"galpy.csv", "ra_hours.csv", "units_cancel.csv"}
    for expected in csv.DictReader((CASES / "expected.csv").read_text().splitlines()):
        name = expected["file"]
        overrides = (
            get_suggested_overrides(CASES / name)
            if name in ambiguous_names
            else {"radial_velocity": "rv"}
            if "two_rv" in name
            else {}
        )
        summary = read_catalogue(CASES / name, columns=overrides).describe()
        for count in ("rows", "stars", "with_radial_velocity"):
            assert summary[count] == int(expected[count]), name
        for quantity, median in summary["median"].items():
            assert median == pytest.approx(
                float(expected[quantity]), abs=6e-3 if "v" in quantity else 6e-5
            ), name
