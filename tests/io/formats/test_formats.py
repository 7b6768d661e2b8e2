import bz2
import gzip
import json
import lzma
import pickle
import re
import zipfile
from dataclasses import asdict

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.io.votable import from_table
from astropy.table import Table, vstack
from pyarrow import parquet

from galaccel import UserError, read_catalogue
from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.volume import Volume
from galaccel.io.formats import raw, votable


def to_records(table):
    return table.filled(np.nan).as_array()


def write_hdf5_columns(table, path):
    with h5py.File(path, "w") as file:
        for name in table.colnames:
            file[f"stars/{name}"] = to_records(table)[name]


def write_hdf5_vaex(table, path):
    with h5py.File(path, "w") as file:
        for name in table.colnames:
            file[f"table/columns/{name}/data"] = np.asarray(table[name])
            file[f"table/columns/{name}/mask"] = np.ma.getmaskarray(table[name])


def write_hdf5_pandas(table, path):
    with h5py.File(path, "w") as file:
        for block, names in enumerate([table.colnames[:1], table.colnames[1:]]):
            file[f"df/block{block}_items"] = np.array(names, "S")
            file[f"df/block{block}_values"] = np.column_stack([to_records(table)[name] for name in names])


def write_hdf5_pandas_table(table, path):
    blocks = [table.colnames[:1], table.colnames[1:]]
    values = [np.column_stack([to_records(table)[name] for name in names]) for names in blocks]
    records = np.zeros(
        len(table), [(f"values_block_{i}", v.dtype, v.shape[1:]) for i, v in enumerate(values)]
    )
    for field, block in zip(records.dtype.names, values, strict=True):
        records[field] = block
    with h5py.File(path, "w") as file:
        file["df/table"] = records
        for field, names in zip(records.dtype.names, blocks, strict=True):
            file["df/table"].attrs[f"{field}_kind"] = np.bytes_(pickle.dumps(names, 0))


def write_archive_json(table, path):
    metadata = [{"name": name, "unit": str(table[name].unit or "")} for name in table.colnames]
    path.write_text(json.dumps({"metadata": metadata, "data": table.as_array().tolist()}))


def write_second_extension(table, path):
    fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(Table({"a": [1]})), fits.table_to_hdu(table)]).writeto(
        path
    )


def create_stream_writer(save):
    def write(table, path):
        with path.open("wb") as stream:
            save(stream, to_records(table))

    return write


def create_astropy_writer(name, **options):
    return lambda table, path: table.write(path, format=name, **options)


WRITERS = {
    **{
        name: create_astropy_writer(name)
        for name in ("fits", "votable", "parquet", "ascii.ecsv", "ascii.csv")
    },
    **{name: create_astropy_writer(name) for name in ("ascii.basic", "ascii.tab", "ascii.commented_header")},
    **{name: create_astropy_writer(name) for name in ("ascii.fixed_width", "ascii.ipac", "ascii.rdb")},
    "hdf5": create_astropy_writer("hdf5", path="stars", serialize_meta=True),
    "binary2": lambda table, path: from_table(table).to_xml(str(path), tabledata_format="binary2"),
    "feather": lambda table, path: table.to_pandas().to_feather(path),
    "pandas csv": lambda table, path: table.to_pandas().to_csv(path),
    "npy": create_stream_writer(np.save),
    "npz": create_stream_writer(
        lambda stream, array: np.savez(stream, **{n: array[n] for n in array.dtype.names})
    ),
    **{
        f.__name__: f
        for f in (write_hdf5_columns, write_hdf5_vaex, write_hdf5_pandas, write_hdf5_pandas_table)
    },
    **{f.__name__: f for f in (write_archive_json, write_second_extension)},
}


@pytest.mark.parametrize("name", WRITERS)
def test_format_is_identified_from_content(name, gaia, assert_true, tmp_path):
    path = tmp_path / "result (1) [a].dat"
    WRITERS[name](gaia, path)
    catalogue = read_catalogue(path)
    assert_true(catalogue)
    assert catalogue["source_id"].tolist() == gaia["source_id"].tolist()


@pytest.mark.parametrize("name", ["fits", "votable", "ascii.ecsv", "npy", "parquet"])
@pytest.mark.parametrize("compression", [gzip, bz2, lzma, zipfile], ids=lambda module: module.__name__)
def test_compressed_files(name, compression, gaia, assert_true, tmp_path):
    WRITERS[name](gaia, tmp_path / "uncompressed")
    if compression is zipfile:
        with zipfile.ZipFile(tmp_path / "a.csv.gz", "w") as archive:
            archive.write(tmp_path / "uncompressed", "uncompressed")
    else:
        (tmp_path / "a.csv.gz").write_bytes(compression.compress((tmp_path / "uncompressed").read_bytes()))
    assert_true(read_catalogue(tmp_path / "a.csv.gz"))


@pytest.mark.parametrize("name", ["fits", "parquet", "hdf5", "ascii.ecsv"])
def test_units_frame_and_volume_in_the_file_are_honoured(name, gaia, tmp_path, monkeypatch):
    frame, volume = Frame(8.0, 0.01, (11.0, 232.0, 7.0)), Volume(7, 9, -2, 2)
    expected = read_catalogue(gaia, frame=frame)
    gaia["parallax"] = gaia["parallax"].to("arcsec")
    gaia.meta["galaccel"] = json.dumps({"frame": asdict(frame), "volume": asdict(volume)})
    WRITERS[name](gaia, tmp_path / "stars")
    monkeypatch.setattr(raw, "CHUNK_ROWS", 7)
    monkeypatch.setattr(raw, "BLOCK_BYTES", 500)
    catalogue = read_catalogue(tmp_path / "stars")
    assert (catalogue.frame, catalogue.stated_volume) == (frame, volume)
    np.testing.assert_allclose(catalogue.v_phi, expected.v_phi)
    moved = read_catalogue(tmp_path / "stars", frame={"R0": 8.3})
    assert (moved.frame, moved.stated_volume) == (Frame(8.3, 0.01, frame.v_sun), None)


@pytest.mark.parametrize(
    "name", ["fits", "votable", "parquet", "hdf5", "npy", "npz", "feather", "write_archive_json"]
)
def test_truncated_files_are_refused(name, gaia, tmp_path):
    path = tmp_path / "stars"
    WRITERS[name](vstack([gaia] * 4), path)
    original = path.read_bytes()
    for content in (
        original[: len(original) // 10],
        original[: len(original) * 2 // 3],
        gzip.compress(original)[:900],
    ):
        path.write_bytes(content)
        with pytest.raises(UserError, match="truncated"):
            read_catalogue(path)


@pytest.mark.parametrize("name", ["fits", "votable", "parquet", "npy", "ascii.ecsv", "ascii.csv"])
def test_random_damage_is_read_or_refused_but_never_crashes(name, gaia, tmp_path):
    path, rng = tmp_path / "stars", np.random.default_rng(0)
    WRITERS[name](gaia, path)
    original = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(15):
        damaged = original.copy()
        damaged[rng.integers(len(original), size=3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        try:
            catalogue = read_catalogue(path)
        except UserError as error:
            assert "\n" not in str(error)
        else:
            assert len(catalogue) + sum(catalogue.dropped.values()) == catalogue.row_count


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"ra,dec,parallax,pmra,pmdec\n", "no rows"),
        (b"\n<!DOCTYPE html><html><body>Please log in</body></html>", "web page"),
        (b'{"error": "session expired"}', "no table"),
        (b"Service unavailable\n", "missing|no table"),
        (b"1,2,3\n4,5,6\n", "column names"),
        (bytes(range(256)) * 9, "no format"),
        (pickle.dumps({"ra": [1.0]}), "pickle"),
        (b"ra,dec,parallax,pmra,pmdec\n1,2,3,4,5\n1,2,3", "truncated"),
        (
            b'<VOTABLE><TABLE><DATA><BINARY><STREAM href="rows.bin"/></BINARY></DATA></TABLE></VOTABLE>',
            "outside",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_files_are_refused_with_the_cause(content, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stars.csv").write_bytes(content)
    with pytest.raises(UserError, match=f"stars.csv.*({cause})"):
        read_catalogue("stars.csv")


def test_objects_in_a_numpy_file_are_never_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    objects = np.array([Marker()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", **dict.fromkeys(["R", "z", "v_R", "v_phi", "v_z"], objects))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(UserError, match="pickle"):
            read_catalogue(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_the_column_names_of_a_pandas_table_are_never_unpickled(gaia, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    write_hdf5_pandas_table(gaia, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["df/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps([Marker()], 0))
    with pytest.raises(UserError, match="not plain text"):
        read_catalogue(tmp_path / "a.h5")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("layout", ["tabledata", "binary", "binary2"])
@pytest.mark.parametrize("label", ["thick", "a<b>"])
def test_votable_read_in_blocks_matches_astropy(layout, label, gaia, tmp_path, monkeypatch):
    gaia["parallax"] = gaia["parallax"].astype(np.float32)
    gaia.add_column(np.array([label, "", "thin"] * 20, object), 2, "kind")
    gaia.add_columns([np.ones((60, 2)), np.arange(60) % 2 == 0], [1, 1], ["pair", "flag"])
    from_table(gaia).to_xml(str(path := tmp_path / "stars"), tabledata_format=layout)
    expected = read_catalogue(Table.read(path, format="votable"), columns={"label": "kind"})
    monkeypatch.setattr(votable, "BLOCK_BYTES", 701)
    catalogue = read_catalogue(path, columns={"label": "kind"})
    assert set(catalogue.labels) == {label, "thin"}
    for name in ("R", "v_phi", "source_id", "label"):
        np.testing.assert_allclose(catalogue[name], expected[name], rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "end", "mark"),
    [
        ("votable", "</RESOURCE>", '<INFO name="QUERY_STATUS" value="OVERFLOW"/>'),
        ("ascii.tab", r"\Z", "#INFO\tWarning=truncated result (maxtup=60)\n"),
    ],
)
def test_overflow_marker_raises_warning(name, end, mark, gaia, tmp_path):
    WRITERS[name](gaia, path := tmp_path / "stars")
    assert read_catalogue(path).warnings == ()
    path.write_text(re.sub(f"(?={end})", mark, path.read_text()))
    (warning,) = read_catalogue(path).warnings
    assert (warning.code, "split the query" in warning.message) == ("cut_short", True)


@pytest.mark.parametrize("name", ["fits", "ascii.csv"])
def test_the_row_limit(name, gaia, tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "MAX_ROW_COUNT", 50)
    WRITERS[name](gaia, tmp_path / "stars")
    with pytest.raises(UserError, match="more than 50 rows"):
        read_catalogue(tmp_path / "stars")


def test_row_limit_is_estimated_from_first_file(gaia, tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "MAX_ROW_COUNT", 100)
    gaia.write(first := tmp_path / "a.csv")
    for name in ("b.csv", "c.csv"):
        (tmp_path / name).write_bytes(bytes(first.stat().st_size))  # refused otherwise, if it were opened
    with pytest.raises(UserError, match=r"about 180 rows.*galaccel-query"):
        read_catalogue(tmp_path)


def test_a_votable_that_takes_its_fields_from_another(gaia, assert_true, tmp_path):
    WRITERS["votable"](gaia, path := tmp_path / "stars")
    text = re.sub("<TABLE( [^>]*)?>", '<TABLE ID="first">', path.read_text())
    second = '</TR></TABLEDATA></DATA></TABLE><TABLE ref="first"><DATA><TABLEDATA>'
    path.write_text(text.replace("</TR>", second, 1))
    assert_true(read_catalogue(path))
    path.write_text(path.read_text().replace('ID="first"', ""))
    with pytest.raises(UserError, match="columns from first, which is absent"):
        read_catalogue(path)


@pytest.mark.parametrize(("rows", "warnings"), [(2000, []), (50_000, ["cut_short"])])
def test_row_count_at_archive_limit_is_reported(rows, warnings, disc, observe, tmp_path):
    table = pa.table(observe(disc(rows)) | {"source_id": 10**18 + np.arange(rows)})
    parquet.write_table(table, path := tmp_path / "a.parquet")
    catalogue = read_catalogue(path)
    assert [warning.code for warning in catalogue.warnings] == warnings
    for notes in (catalogue.notes, read_catalogue(table.drop_columns("source_id")).notes):
        assert f"exactly {rows:,} rows" in notes[0]
    parquet.write_table(table.replace_schema_metadata({"galaccel_download": "{}"}), path)
    catalogue = read_catalogue(path)
    assert (catalogue.notes, catalogue.warnings) == ((), ())
