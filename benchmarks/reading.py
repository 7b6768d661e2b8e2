"""Measure the CPU time and peak memory of reading a sky catalogue in each large format."""

import base64
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from context import BenchmarkContext
from machine import get_peak_gigabytes, run_in_new_processes
from pages import join_paragraphs, render_table
from pyarrow import compute, csv, parquet

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.sky import to_sky
from galaccel.io.catalogue import load_catalogue
from galaccel.io.settings import CatalogueSettings

BATCH_SIZE = 250_000
ROW_COUNT = 1_000_000
DR3_ROW_COUNT = 33_000_000  # the stars with radial velocities: a file of 3 GB
VOTABLE_TYPES = {"int64": "long", "float": "float", "double": "double"}
ERRORS = {"parallax_error": 0.02, "pmra_error": 0.02, "pmdec_error": 0.02, "radial_velocity_error": 3}


def generate_batches(row_count):
    """Generate stars of a Gaussian disc, in 14 columns of the types that the Gaia archive uses."""
    rng = np.random.default_rng(0)
    for start in range(0, row_count, BATCH_SIZE):
        count = min(BATCH_SIZE, row_count - start)
        mean = [8.1, 0, 0, 0, 225, 0]
        std = [1, 0.12, 0.3, 35, 25, 18]
        sky = to_sky(Stars(*rng.normal(mean, std, (count, 6)).T), Frame()).get_columns()
        mean_values = ERRORS | {"phot_g_mean_mag": 12, "bp_rp": 1, "ag_gspphot": 0.3}
        float32_columns = {name: size * rng.uniform(0.8, 1.2, count) for name, size in mean_values.items()}
        float32_columns["radial_velocity"] = sky.pop("radial_velocity")
        float32_columns = {name: column.astype(np.float32) for name, column in float32_columns.items()}
        yield pa.table({"source_id": 2**60 + np.arange(start, start + count)} | sky | float32_columns)


def make_arrow_writer(writer):
    def write(path, row_count):
        with writer(path, next(generate_batches(1)).schema) as file:
            for batch in generate_batches(row_count):
                file.write_table(batch)

    return write


def write_votable(path, row_count, opening, encode, closing):
    """Write the XML directly, since astropy takes minutes for a million rows."""
    schema = next(generate_batches(1)).schema
    fields = "".join(f'<FIELD name="{f.name}" datatype="{VOTABLE_TYPES[str(f.type)]}"/>' for f in schema)
    with path.open("w") as file:
        file.write(f"<VOTABLE><RESOURCE><TABLE>{fields}<DATA>{opening}")
        file.writelines(map(encode, generate_batches(row_count)))
        file.write(f"{closing}</DATA></TABLE></RESOURCE></VOTABLE>")


def encode_tabledata(batch):
    cells = compute.binary_join_element_wise(*(c.cast(pa.string()) for c in batch.columns), "</TD><TD>")
    return "".join(f"<TR><TD>{row}</TD></TR>\n" for row in cells.to_pylist())


def encode_binary2(batch):
    columns = [np.zeros(len(batch), np.uint16), *(column.to_numpy() for column in batch.columns)]
    records = np.rec.fromarrays([column.astype(column.dtype.newbyteorder(">")) for column in columns])
    return base64.encodebytes(records.tobytes()).decode()


WRITERS = {
    "Parquet": make_arrow_writer(parquet.ParquetWriter),
    "CSV": make_arrow_writer(csv.CSVWriter),
    "VOTable, TABLEDATA": lambda *arguments: write_votable(
        *arguments, "<TABLEDATA>", encode_tabledata, "</TABLEDATA>"
    ),
    "VOTable, BINARY2": lambda *arguments: write_votable(
        *arguments, '<BINARY2><STREAM encoding="base64">', encode_binary2, "</STREAM></BINARY2>"
    ),
}


def measure_read(path: Path, overrides: dict[str, float]) -> list[float]:
    """Return the star count, the CPU seconds, the retained GB and the peak GB."""
    start = time.process_time()
    catalogue = load_catalogue(CatalogueSettings(path=(str(path),), **overrides))
    seconds = time.process_time() - start
    arrays = [catalogue.R, catalogue.phi, catalogue.z, *catalogue.sky.get_columns().values()]
    retained = sum({id(array): array.nbytes for array in [*arrays, *catalogue.extras.values()]}.values())
    return [len(catalogue), seconds, retained / 1e9, get_peak_gigabytes(psutil.Process())]


def measure_format(file_format: str, row_count: int, settings: list[dict[str, float]]) -> list[list[float]]:
    with tempfile.TemporaryDirectory(dir=".") as directory:  # the system's default may be a RAM disk
        WRITERS[file_format](path := Path(directory).absolute() / "stars", row_count)
        return [run_in_new_processes(measure_read, [(path, overrides)])[0] for overrides in settings]


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    cases = [(file_format, ROW_COUNT, [{}]) for file_format in WRITERS]
    cases.append(("Parquet", DR3_ROW_COUNT, [{}, {"max_distance": 0.5}]))
    lines = []
    for file_format, full_row_count, settings in cases:
        row_count = context.get_star_count(full_row_count)
        measurements = context.cache.get_or_compute(measure_format, file_format, row_count, settings)
        for overrides, (star_count, seconds, retained, peak) in zip(settings, measurements, strict=True):
            label = " ".join(f"`data.{key}={value}`" for key, value in overrides.items())
            costs = [f"{seconds:.1f}", f"{retained:.2f}", f"{peak:.2f}"]
            lines.append([file_format, f"{row_count:,}", label, f"{star_count:,}", *costs])
    text = join_paragraphs(
        f"{context.format_provenance()} The files have 14 columns, with errors and photometry.",
        render_table(["Format", "Rows", "Keys", "Stars held", "CPU seconds", "GB held", "Peak GB"], lines),
    )
    return {"reading": text}
