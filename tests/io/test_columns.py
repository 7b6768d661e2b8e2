"""Column matching in tables where the names alone are ambiguous or misleading."""

import astropy.units as u
import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from pyarrow import parquet

from galaccel import UserError, read_catalogue
from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.sky import to_sky
from galaccel.io.formats import raw

STAR_COUNT = 120


def draw_uniform(low, high):
    return np.random.default_rng(1).uniform(low, high, STAR_COUNT)


@pytest.fixture(scope="module")
def stars(disc):
    return disc(STAR_COUNT, seed=2)


@pytest.fixture
def sky(stars):
    return to_sky(stars, Frame()).get_columns()


@pytest.fixture(scope="module")
def coordinates(stars):
    sky = to_sky(stars, Frame())
    motion = {"pm_ra_cosdec": sky.pmra * u.mas / u.yr, "pm_dec": sky.pmdec * u.mas / u.yr}
    radial = {"distance": u.kpc / sky.parallax, "radial_velocity": sky.radial_velocity * u.km / u.s}
    return SkyCoord(sky.ra * u.deg, sky.dec * u.deg, **motion, **radial)


@pytest.fixture
def read_and_check(stars):
    def read(source, **options):
        catalogue = read_catalogue(source, **options)
        for name, expected in vars(stars).items():
            np.testing.assert_allclose(catalogue[name], expected, atol=1e-3)
        return catalogue

    return read


def to_cartesian(frame):
    position, velocity = frame.cartesian.xyz.to_value("kpc"), frame.velocity.d_xyz.to_value("km/s")
    return dict(zip(["x", "y", "z", "v_x", "v_y", "v_z"], [*position, *velocity], strict=True))


def rename_columns(columns, **names):
    return {names.get(name, name): column for name, column in columns.items()}


def test_magnitudes_are_not_read_as_coordinates(stars, read_and_check):
    table = {"r": draw_uniform(10, 15), "z": draw_uniform(10, 15)} | rename_columns(
        vars(stars), R="R_gal", z="z_gal"
    )
    assert "R_gal was used, and not r" in read_and_check(table).notes[0]
    with pytest.raises(UserError, match=r"z is typically 12.* kpc. It was read with r as R"):
        read_catalogue({name: column for name, column in table.items() if "gal" not in name})


def test_extinction_ratio_is_not_a_velocity(sky, read_and_check):
    read_and_check(rename_columns(sky, radial_velocity="vlos") | {"R_V": draw_uniform(2.9, 3.3)})
    with pytest.raises(UserError, match="R_V as radial_velocity"):
        read_catalogue(rename_columns(sky, radial_velocity="other") | {"R_V": draw_uniform(2, 6)})


def test_cone_separation_is_not_a_distance(sky, read_and_check):
    parsecs = 1000 / sky.pop("parallax")
    read_and_check(sky | {"dist": draw_uniform(0, 5), "distance_gspphot": parsecs})
    with pytest.raises(UserError, match="dist and d could each be distance"):
        read_catalogue(sky | {"dist": draw_uniform(0, 5), "d": parsecs / 1000})
    cone = SkyCoord(draw_uniform(80, 83), draw_uniform(20, 23)[::-1], unit="deg")
    angles = {"ra": cone.ra.deg, "dec": cone.dec.deg, "dist": cone.separation(cone[0]).deg}
    with pytest.raises(UserError, match="dist is the angle from the centre of a cone search"):
        read_catalogue(sky | angles)


def test_proper_motion_with_cosine_is_preferred(sky, read_and_check):
    without = sky["pmra"] / np.cos(np.radians(sky["dec"]))
    read_and_check({"pm_ra": without} | rename_columns(sky, pmra="pm_ra_cosdec"))
    assert "cosine" in read_and_check(rename_columns(sky, pmra="pm_ra")).notes[0]


@pytest.mark.parametrize(
    ("velocity", "error"),
    [
        ("VHELIO_AVG", "VERR"),
        ("rv_galah", "e_rv_galah"),
        ("rv_comp_1", "e_rv_comp_1"),
        ("HRV", "eHRV"),
        ("hrv_sparv", "hrv_error_sparv"),
        ("rv_lamost", "rv_lamost_err"),
        ("radial_velocity_y", "radial_velocity_error_y"),
    ],
)
def test_survey_velocity_is_matched_with_its_error(velocity, error, sky, read_and_check):
    empty = {"radial_velocity_x": np.full(STAR_COUNT, np.nan), "radial_velocity_error_x": draw_uniform(1, 2)}
    catalogue = read_and_check(
        empty | rename_columns(sky, radial_velocity=velocity) | {error: draw_uniform(4, 5)}
    )
    assert catalogue.columns["radial_velocity_error"] == error


def test_join_suffixes(sky, read_and_check):
    other = {"ra_lamost": sky["ra"].round(2), "dec_lamost": sky["dec"].round(2)}
    twice = {"radial_velocity_x": sky["radial_velocity"]}
    names = {"ra": "ra_gaia", "dec": "dec_gaia", "radial_velocity": "radial_velocity_y"}
    assert not read_and_check(other | twice | rename_columns(sky, **names)).notes


def test_similar_names_are_suggested(sky):
    with pytest.raises(UserError, match=r"Names like ra: ra_mine\."):
        read_catalogue(rename_columns(sky, ra="ra_mine") | {"ra_error": draw_uniform(0, 1)})
    (note,) = read_catalogue(rename_columns(sky, radial_velocity="rv_mine")).notes
    assert "rv_mine" in note


def test_alternative_with_more_values_is_noted(sky):
    sparse = np.where(np.arange(STAR_COUNT) < 25, sky["radial_velocity"], np.nan)
    (note,) = read_catalogue(sky | {"radial_velocity": sparse, "rv": sky["radial_velocity"] + 1}).notes
    assert "not rv, which has more values: 120 against 25" in note


def test_error_is_matched_to_the_selected_value(sky):
    sky |= {
        "radial_velocity_error": draw_uniform(0.2, 0.4),
        "rv": sky["radial_velocity"] + draw_uniform(-9, 9),
    }
    sky |= {
        "parallax_error": draw_uniform(0.02, 0.03),
        "corrected": sky["parallax"] + draw_uniform(0.02, 0.04),
    }
    overrides = {"radial_velocity": "rv", "parallax": "corrected"}
    catalogue = read_catalogue(sky | {"rv_err": draw_uniform(4, 5)}, columns=overrides)
    assert catalogue.columns["radial_velocity_error"] == "rv_err"
    assert catalogue.columns["parallax_error"] == "parallax_error"
    catalogue = read_catalogue(sky, columns=overrides)
    assert catalogue.sky.radial_velocity_error is None
    assert "radial_velocity_error belongs to radial_velocity" in catalogue.notes[0]


@pytest.mark.parametrize(
    "factors",
    [
        {"r_med_geo": 1000, "r_lo_geo": 920, "r_hi_geo": 1080},
        {"rpgeo": 1000, "b_rpgeo": 920, "B_rpgeo": 1080},
        {"distance_gspphot": 1000, "distance_gspphot_lower": 920, "distance_gspphot_upper": 1080},
        {"dist50": 1, "dist16": 0.92, "dist84": 1.08},
        {"dist_pc": 1000, "dist_err": 80},
    ],
    ids=lambda factors: next(iter(factors)),
)
def test_distance_bounds_are_errors(factors, sky, read_and_check):
    parallax = sky.pop("parallax")
    catalogue = read_and_check(sky | {name: factor / parallax for name, factor in factors.items()})
    np.testing.assert_allclose(catalogue.sky.parallax_error / parallax, 0.08, rtol=1e-5)


@pytest.mark.parametrize(("placeholder", "count"), [(100000, 1), (9999, 12), (1000, 12)])
def test_placeholder_distances_are_dropped(placeholder, count, sky):
    parsecs = 1000 / sky.pop("parallax")
    parsecs[:count] = placeholder
    assert read_catalogue(sky | {"dist_pc": parsecs}).dropped == {"no_distance": count}


def test_round_distances_in_rounded_data_are_retained(sky):
    del sky["parallax"]
    assert read_catalogue(sky | {"dist_pc": draw_uniform(500, 1500).round(-2)}).dropped == {}


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (-1, -1)], ids=["astropy", "galpy", "rotated"])
def test_galactocentric_cartesian(signs, coordinates, read_and_check):
    table = to_cartesian(coordinates.galactocentric)
    for axis, sign in zip("xy", signs, strict=True):
        table |= {name: sign * table[name] for name in (axis, f"v_{axis}")}
    read_and_check(table)


def test_heliocentric_cartesian(coordinates, read_and_check):
    table = rename_columns(to_cartesian(coordinates.galactic), x="X", y="Y", z="Z", v_x="U", v_y="V", v_z="W")
    assert "X, Y, Z were read as heliocentric" in read_and_check(table).notes[0]
    centred = to_cartesian(coordinates.galactocentric)
    read_and_check(table | {axis.upper(): centred[axis] for axis in "xyz"})
    with pytest.raises(UserError, match="different origins"):
        read_catalogue([centred, centred, centred, table])


def test_megaparsecs_are_not_read_as_heliocentric_kpc(coordinates):
    table = to_cartesian(coordinates.galactocentric)
    with pytest.raises(UserError, match="x=x:Mpc"):
        read_catalogue(table | {axis: table[axis] / 1000 for axis in "xyz"})


def test_entire_galaxy_is_not_read_as_heliocentric(stars):
    phi = draw_uniform(-np.pi, np.pi)
    x, y = -stars.R * np.cos(phi), stars.R * np.sin(phi)
    v_x, v_y = (stars.v_R * x + stars.v_phi * y) / stars.R, (stars.v_R * y - stars.v_phi * x) / stars.R
    catalogue = read_catalogue({"x": x, "y": y, "z": stars.z, "vx": v_x, "vy": v_y, "vz": stars.v_z})
    np.testing.assert_allclose([catalogue.phi, catalogue.v_phi], [phi, stars.v_phi])


def test_spherical_columns_are_not_read_as_cylindrical(stars, coordinates, read_and_check):
    r = np.hypot(stars.R, stars.z)
    spherical = {"r": r, "v_r": (stars.R * stars.v_R + stars.z * stars.v_z) / r, "v_phi": stars.v_phi}
    read_and_check(spherical | to_cartesian(coordinates.galactocentric))
    with pytest.raises(UserError, match="seem to be spherical"):
        read_catalogue(spherical | {"z": stars.z, "v_z": stars.v_z, "v_theta": -stars.v_z})


def test_vector_columns(coordinates, read_and_check, tmp_path):
    position, velocity = np.split(
        np.column_stack(list(to_cartesian(coordinates.galactocentric).values())), 2, 1
    )
    table = Table({"pos": 1000 * position, "vel": velocity}, units={"pos": "pc"})
    for name in ("a.fits", "a.parquet", "a.hdf5"):
        table.write(tmp_path / name, **{"path": "t", "serialize_meta": True} if "hdf5" in name else {})
        read_and_check(tmp_path / name)
    read_and_check(table)
    np.savez(tmp_path / "a.npz", pos=position, vel=velocity)
    read_and_check(tmp_path / "a.npz")
    with h5py.File(tmp_path / "snapshot", "w") as file:
        for group, scale in (("PartType1", 2), ("PartType4", 1)):
            file[f"{group}/Coordinates"], file[f"{group}/Velocities"] = scale * position, velocity
    read_and_check(tmp_path / "snapshot")


@pytest.mark.parametrize(("between_names", "delimiter"), [(" ", ","), (",", " "), (", ", "\t")])
def test_savetxt_with_another_delimiter_in_the_header(
    between_names, delimiter, stars, read_and_check, tmp_path
):
    rows = np.column_stack(list(vars(stars).values()))
    np.savetxt(tmp_path / "a", rows, delimiter=delimiter, header=between_names.join(vars(stars)))
    read_and_check(tmp_path / "a")


def test_in_memory_objects(sky, coordinates, read_and_check):
    class Stream:
        __arrow_c_stream__ = staticmethod(pa.table(sky).__arrow_c_stream__)

    frames = (coordinates, coordinates.galactic, coordinates.galactocentric, coordinates.frame)
    for source in (*frames, QTable({"c": coordinates}), pa.table(sky), Stream(), pa.table(sky).to_pylist()):
        read_and_check(source)


def test_skycoord_defaults_are_not_read_as_data(coordinates):
    position = {"ra": coordinates.ra, "dec": coordinates.dec}
    motion = {"pm_ra_cosdec": coordinates.pm_ra_cosdec, "pm_dec": coordinates.pm_dec}
    moving = SkyCoord(**position, **motion, distance=coordinates.distance)
    for source in (moving, moving.galactic):
        assert not read_catalogue(source).stars.has_velocity.any()
    with pytest.raises(UserError, match="missing: parallax"):
        read_catalogue(SkyCoord(**position, **motion, radial_velocity=coordinates.radial_velocity))


@pytest.mark.parametrize(
    ("name", "unit", "power", "factor"),
    [
        ("pmra_ivar", None, -2, 1),
        ("PMRA_IVAR", "yr2 / mas2", -2, 1),
        ("pmra_ivar [1/(mas/yr)^2]", None, -2, 1),
        ("ivar_pmra", "yr2 / arcsec2", -2, 1e6),
        ("pmra_var", None, 2, 1),
    ],
)
def test_variance_or_inverse_variance_gives_the_error(name, unit, power, factor, sky):
    errors = draw_uniform(0.01, 0.05)
    table = Table(sky | {name: factor * errors**power}, units={name: unit})
    table[name][0] = errors[0] = 0
    np.testing.assert_allclose(read_catalogue(table).sky.pmra_error, errors, rtol=1e-6)


@pytest.mark.parametrize(("quantity", "size"), [("parallax", 0.02), ("pmra", 0.015), ("radial_velocity", 2)])
def test_errors_in_another_unit_than_their_values(quantity, size, sky, monkeypatch):
    monkeypatch.setattr(raw, "CHUNK_ROWS", 50)
    key, errors = f"{quantity}_error", size * draw_uniform(0.5, 1.5)
    small = {"parallax": "uas", "pmra": "uas/yr", "radial_velocity": "m/s"}[quantity]
    for table in (
        sky | {key: 1000 * errors},
        Table(sky | {quantity: 1000 * sky[quantity], key: errors}, units={quantity: small}),
    ):
        catalogue = read_catalogue(table)
        np.testing.assert_allclose(getattr(catalogue.sky, key), errors, rtol=1e-6)
        assert len(catalogue.notes) == 1
    mislabelled = Table(sky | {key: 1000 * errors}, units={key: 1000 * u.Unit(small)})
    with pytest.raises(UserError, match=f"data.columns.{key}={key}:{small}"):
        read_catalogue(mislabelled)
    catalogue = read_catalogue(mislabelled, columns={key: f"{key}:{small}"})
    np.testing.assert_allclose(getattr(catalogue.sky, key), errors, rtol=1e-6)


def test_nested_columns(sky, read_and_check, tmp_path):
    rows = [
        {
            "gaia": {"position": {"ra": star["ra"], "dec": star["dec"]}},
            "pm": {"ra": star["pmra"], "dec": star["pmdec"]},
            "parallax": {"value": star["parallax"], "error": 0.02},
            "spectrum": {"rv": star["radial_velocity"]},
        }
        for star in pa.table(sky).to_pylist()
    ]
    parquet.write_table(table := pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    for source in (tmp_path / "a.parquet", rows, table.to_pandas()):
        assert read_and_check(source).columns["parallax_error"] == "parallax.error"
    rows[0]["spectrum"] = None
    assert read_catalogue(pa.Table.from_pylist(rows)).stars.has_velocity.sum() == STAR_COUNT - 1


def test_unequal_masses_are_noted(stars):
    assert not read_catalogue(vars(stars) | {"Masses": np.full(STAR_COUNT, 1e38)}).notes
    (note,) = read_catalogue(vars(stars) | {"Masses": draw_uniform(1e38, 3e38)}).notes
    assert "masses in Masses differ" in note
