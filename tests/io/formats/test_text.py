import gzip

import numpy as np
import pytest

from galaccel import UserError, read_catalogue
from galaccel.io.formats import text

MISSING = [
    "",
    "nan",
    "NaN",
    "null",
    "NULL",
    "NA",
    "N/A",
    "#N/A",
    "None",
    "--",
    "?",
    "<NA>",
    "-999",
    "9999.99",
    "1e20",
]
VIZIER = ["Source", "RA_ICRS", "DE_ICRS", "Plx", "pmRA", "pmDE", "RVDR2"]
EDR3 = ["source_id", "ra", "dec", "parallax", "pmra", "pmdec", "dr2_radial_velocity"]
WITH_UNITS = ["Gaia DR3", "RA (deg)", "Dec (deg)", "Parallax [mas]", "pmra_masyr", "pmdec_masyr", "RV (km/s)"]


def format_cells(table, missing=""):
    return [[missing if cell is None else repr(cell) for cell in row] for row in table.as_array().tolist()]


@pytest.mark.parametrize("seed", range(60))
def test_formatting_variants_read_like_the_clean_file(seed, gaia, assert_true, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)

    def choose(*options):
        return options[rng.integers(len(options))]

    delimiter = choose(",", ";", "\t", "|", ", ")
    names = [choose(str, str.upper)(name) for name in choose(gaia.colnames, VIZIER, EDR3, WITH_UNITS)]
    rows, order = format_cells(gaia, choose(*MISSING)), rng.permutation(len(names))
    if "," not in delimiter and choose(True, False):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    rows = [[row[index] for index in order] for row in [names, *rows]]
    if choose(True, False):
        rows = [[str(index - 1) if index else "", *row] for index, row in enumerate(rows)]
    quote = choose("", '"') if delimiter != ", " else ""
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    for _ in range(3):
        lines.insert(rng.integers(2, len(lines)), choose("", delimiter * 6, "# checked", lines[0]))
    title = choose(
        [], ["Étoiles de Gaia, 2024", ""], ["# SELECT ra, dec, parallax", "# FROM gaia"], ["sep=;"]
    )
    content = choose("\n", "\r\n", "\r").join([*title, *lines, *choose([], [""], ["", "60 rows", ""])])
    (tmp_path / "a.csv").write_bytes(content.encode(choose("utf-8", "utf-8-sig", "cp1252")))
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", choose(1000, 1 << 20))
    catalogue = read_catalogue(tmp_path / "a.csv")
    assert_true(catalogue)
    assert catalogue["source_id"].tolist() == gaia["source_id"].tolist()


@pytest.mark.parametrize("delimiter", [";", "|", "\t"])
def test_vizier_file_of_several_tables(delimiter, gaia, assert_true, tmp_path):
    def format_section(name, names, units, rows):
        lines = [delimiter.join(row) for row in [names, units, ["-----"] * len(names), *rows]]
        return [f"#RESOURCE={name}", f"#Table\t{name}:", "#Column\tPlx\t(F9.4)\tParallax", *lines, ""]

    gaia["parallax"] *= 1000
    units = [" ", "deg", "deg", "uas", "mas/yr", "mas/yr", "km/s"]
    lines = format_section(
        "clusters", ["Name", "RA_ICRS", "DE_ICRS"], [" ", "deg", "deg"], [["M44", "130.1", "19.6"]]
    )
    lines += format_section("members", VIZIER, units, format_cells(gaia, "   ")[:25])
    lines += format_section("members", VIZIER, units, format_cells(gaia, "   ")[25:])
    lines += format_section("references", ["Ref", "Year"], [" ", "yr"], [["1", "2023"]])
    (tmp_path / "asu.tsv").write_text("\n".join(["#", "#   VizieR", "", *lines]))
    assert_true(read_catalogue(tmp_path / "asu.tsv"))


@pytest.mark.parametrize("column_name", ["RAJ2000", "RA [h]", "RA [deg]"])
@pytest.mark.parametrize("ra", ["12 30 00.0", "12:30:00", "12h30m00s", "187d30m00s"])
def test_sexagesimal_positions(column_name, ra, tmp_path):
    (tmp_path / "a").write_text(f"{column_name};DEJ2000;Plx;pmRA;pmDE\n{ra};-00 30 00;1;2;3\n")
    sky = read_catalogue(tmp_path / "a").sky
    assert (sky.ra[0], sky.dec[0]) == pytest.approx((187.5, -0.5))


def test_sexagesimal_degrees_are_not_taken_for_hours():
    with pytest.raises(UserError, match="more than 24 hours"):
        read_catalogue({"ra": ["187:30:00"], "dec": [1.0], "parallax": [1.0], "pmra": [2.0], "pmdec": [3.0]})


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("8,1;0.1;1;220;1", "mixes decimal points"),
        ("8.1 or so;0.1;1;220;1", "'8.1 or so', which is not a number"),
        ("8.1;0.1;1;220;1;7", "names 5 columns"),
    ],
)
def test_ambiguous_cells_are_refused(row, cause, tmp_path):
    (tmp_path / "a").write_text(f"R;z;v_R;v_phi;v_z\n8.2;0.1;1;220;1\n{row}\n")
    with pytest.raises(UserError, match=cause):
        read_catalogue(tmp_path / "a")


@pytest.mark.parametrize(
    ("header", "south", "north"),
    [
        ("RAh,RAm,RAs,DE-,DEd,DEm,DEs", "12,30,36,-,00,30,36", "12,30,36,,00,30,36"),
        ("RAh,RAm,DE-,DEd,DEm", "12,30.6,-,0,30.6", "12,30.6,+,0,30.6"),
        ("ra_h,ra_min,ra_sec,dec_deg,dec_min,dec_sec", "12,30,36,-00,30,36", "12,30,36,00,30,36"),
    ],
)
def test_sexagesimal_positions_in_separate_columns(header, south, north, tmp_path):
    (tmp_path / "a").write_text(f"{header},Plx,pmRA,pmDE\n{south},1,2,3\n{north},1,2,3\n")
    sky = read_catalogue(tmp_path / "a").sky
    np.testing.assert_allclose([sky.ra, sky.dec], [[187.65, 187.65], [-0.51, 0.51]])


def test_integer_degrees_without_sign_are_rejected():
    table = {name: [1, 2] for name in ("ra", "DEm", "DEs", "Plx", "pmRA", "pmDE")} | {"DEd": [0, -5]}
    with pytest.raises(UserError, match="cannot tell −00°"):
        read_catalogue(table)


def test_a_cds_table_is_read_by_its_readme(tmp_path):
    def format_description(files, *columns):
        column_name = " Bytes Format Units Label Explanations"
        return [f"Byte-by-byte Description of file: {files}", rule, column_name, rule, *columns, rule, ""]

    rule = "-" * 80
    stars = format_description(
        "north.dat s*.dat",
        "  1-  5  F5.1 deg       RAdeg  Right ascension",
        "  6- 10  F5.1 deg       DEdeg  Declination",
        " 11- 15  F5.3 arcsec    Plx    Parallax",
        " 16- 18  I3   mas/yr    pmRA   Proper motion",
        " 19- 21  I3   mas/yr    pmDE   Proper motion",
        " 22- 25  I4   km/s      RV     ? Velocity",
    )
    references = format_description("refs.dat", "  1-  2  I2 --- Ref Number", "  4-  7  I4 yr Year Year")
    (tmp_path / "ReadMe").write_text("\n".join(["Stars", "=" * 80, *references, *stars, "(End)"]))
    (tmp_path / "north.dat").write_text("187.5 20.50.002-10 12 -31\n")
    (tmp_path / "south.dat.gz").write_bytes(gzip.compress(b" 10.0-20.50.004  5-12\n"))
    (tmp_path / "refs.dat").write_text(" 1 2023\n")
    catalogue = read_catalogue(tmp_path)
    actual = [catalogue.sky.dec, catalogue.sky.parallax, catalogue.sky.radial_velocity]
    np.testing.assert_allclose(actual, [[20.5, -20.5], [2, 4], [-31, np.nan]])
    assert (catalogue.row_count, "refs.dat was not read" in catalogue.notes[0]) == (2, True)
    assert len(read_catalogue(tmp_path / "north.dat")) == 1
    with pytest.raises(UserError, match="columns are missing"):
        read_catalogue(tmp_path / "refs.dat")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_other_encodings_are_rejected_if_the_header_is_affected(encoding, tmp_path):
    (tmp_path / "a.csv").write_text("ra,dec,parallax [µas],pmra,pmdec\n1,2,3000,4,5\n", encoding=encoding)
    with pytest.raises(UserError, match="Save it as UTF-8"):
        read_catalogue(tmp_path / "a.csv")


def test_invalid_utf8_in_a_number_is_rejected(tmp_path):
    (tmp_path / "a.csv").write_text("ra,dec,parallax,pmra,pmdec\n1,–2,3,4,5\n", encoding="cp1252")
    with pytest.raises(UserError, match="Save the file as UTF-8"):
        read_catalogue(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "content",
    [
        "# ra,dec,parallax,pmra,pmdec\n1 2 3 4 5\n",
        "# ra dec parallax pmra pmdec\n1,2,3,4,5\n",
        "ra,\tdec,\tparallax,\tpmra,\tpmdec\n1,\t2,\t3,\t4,\t5\n",
        "ra\t\tdec parallax\tpmra pmdec\n1\t2  3 4\t5\n",
        "ra;dec;parallax;pmra;pmdec;note, if any\n1,0;2,0;3,0;4,0;5,0;a, b\n",
    ],
)
def test_mixed_delimiters(content, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    sky = read_catalogue(tmp_path / "a.txt").sky
    np.testing.assert_allclose(
        [sky.ra, sky.dec, sky.parallax, sky.pmra, sky.pmdec], [[1], [2], [3], [4], [5]]
    )
