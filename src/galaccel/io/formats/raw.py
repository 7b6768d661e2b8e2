"""The table interface that every format implements, and helpers that the formats share."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np

from galaccel.errors import UserError
from galaccel.io.column_names import find_sexagesimal_columns
from galaccel.io.values import join_sexagesimal_columns
from galaccel.utils.statistics import iter_slices

MAX_ROW_COUNT = 1_000_000_000
ESTIMATE_MARGIN = 1.2  # bytes per row vary between files. All of Gaia DR3 is 1.8 times the limit
CHUNK_ROWS = 1 << 18
BLOCK_BYTES = 1 << 24
SURVEY_KEY = "galaccel"  # the metadata entry in which galaccel-mock records its frame and volume
DOWNLOAD_KEY = "galaccel_download"  # the metadata entry that marks a part written by galaccel-query
INCOMPLETE_MARKER = "INCOMPLETE.txt"  # exists in a download's directory until every part does
OVERFLOW_PATTERN = r"QUERY_STATUS\W+OVERFLOW|truncated result"  # how TAP and VizieR mark a truncated result

Chunk = dict[str, Any]  # a numpy (perhaps masked) or Arrow array for each requested column
Opener = Callable[[], IO[bytes]]  # opens a new stream of a file's decompressed content


@dataclass
class RawTable:
    """A table in any format, whose columns are read on demand."""

    names: list[str]
    read_chunks: Callable[[list[str]], Iterator[Chunk]]  # yields the requested columns, in row order
    units: dict[str, str] = field(default_factory=dict)
    row_count: int | None = None  # if the header states it
    survey: str | None = None  # the JSON under SURVEY_KEY
    vector_names: Collection[str] = ()  # the columns with three values in each row
    is_truncated: bool = False  # by the archive. Text marks it after the rows, so `read_chunks` may set it
    is_complete: bool = False  # the download was verified, so a round row count does not suggest a limit


def create_sliced_table(
    columns: Mapping[str, Any], row_count: int, units: dict[str, str], survey: str | None
) -> RawTable:
    """Create a table from columns that support slicing, in memory or on disk."""

    def read_chunks(names: list[str]) -> Iterator[Chunk]:
        return ({name: columns[name][rows] for name in names} for rows in iter_slices(row_count, CHUNK_ROWS))

    vector_names = [name for name, column in columns.items() if getattr(column, "shape", ())[1:] == (3,)]
    return RawTable(list(columns), read_chunks, units, row_count, survey, vector_names)


def add_derived_columns(table: RawTable) -> None:
    """Split an N × 3 column `pos` into `pos_x` to `pos_z`, and join `RAh`, `RAm` and `RAs`, in place."""
    derived: dict[str, tuple[list[str], Callable[[Chunk], Any]]] = {}  # source columns, and their converter
    read_source_chunks = table.read_chunks
    table.units = dict(table.units)  # the tables of one file may share the mapping
    for vector in table.vector_names:
        for index, axis in enumerate("xyz"):
            derived[f"{vector}_{axis}"] = [vector], partial(_get_component, vector, index)
            table.units[f"{vector}_{axis}"] = table.units.get(vector, "")
    for angle, parts in find_sexagesimal_columns(table.names).items():
        name = f"{angle} ({' '.join(parts.values())})"
        derived[name] = list(parts.values()), partial(join_sexagesimal_columns, parts)
        table.units[name] = "deg"

    def read_chunks(names: list[str]) -> Iterator[Chunk]:
        required = {source for name in names for source in (derived[name][0] if name in derived else [name])}
        for chunk in read_source_chunks(sorted(required)):
            yield chunk | {name: derived[name][1](chunk) for name in names if name in derived}

    replaced = {source for sources, _ in derived.values() for source in sources}
    table.names = [*(name for name in table.names if name not in replaced), *derived]
    table.read_chunks = read_chunks


def _get_component(name: str, index: int, chunk: Chunk) -> Any:
    if isinstance(chunk[name], np.ndarray):
        return chunk[name][:, index]
    from pyarrow import compute

    return compute.list_element(chunk[name], index)


def join_nested_name(parent: str, member: str) -> str:
    """Return the name of a nested column: `parent.member`, or just `parent` for its member `value`."""
    return parent if member.lower() == "value" else f"{parent}.{member}"


def create_record_table(
    opener: Opener, offset: int, record: np.dtype, row_count: int, convert: Callable[[str, Any], Any]
) -> RawTable:
    """Create a table of `row_count` fixed-size records, which start at the byte `offset` of a file.

    `convert` maps a column's name and its stored values to the cells.
    """

    def read_chunks(names: list[str]) -> Iterator[Chunk]:
        step = max(1, BLOCK_BYTES // record.itemsize)
        with opener() as stream:
            stream.seek(offset)
            for start in range(0, row_count, step):
                size = min(step, row_count - start) * record.itemsize
                block = stream.read(size)
                if len(block) < size:
                    complete_count = start + len(block) // record.itemsize
                    raise EOFError(f"it ends after {complete_count:,} of {row_count:,} rows")
                yield {name: convert(name, np.frombuffer(block, record)[name]) for name in names}

    field_names = list(record.names or ())
    vector_names = [name for name in field_names if record[name].shape == (3,)]
    return RawTable(field_names, read_chunks, row_count=row_count, vector_names=vector_names)


def check_row_count(row_count: int, estimated_total: float = 0) -> None:
    """Raise `UserError` beyond `MAX_ROW_COUNT`. `estimated_total`, for all files, lets it fail early."""
    hint = "Cut the catalogue down first, or download only the required stars with galaccel-query."
    if row_count > MAX_ROW_COUNT:
        raise UserError(f"There are more than {MAX_ROW_COUNT:,} rows, the limit. {hint}")
    if estimated_total > ESTIMATE_MARGIN * MAX_ROW_COUNT:
        raise UserError(
            f"By their sizes, the files hold about {estimated_total:,.0f} rows, and the limit is "
            f"{MAX_ROW_COUNT:,}. {hint}"
        )


def parse_astropy_header(text: str) -> tuple[dict[str, str], str | None]:
    """Return the units and the survey record from astropy's YAML header in ECSV, Parquet or HDF5."""
    import yaml

    # The base loader builds only strings, lists and dicts, whatever tags the text holds.
    header = yaml.load(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    meta = header.get("meta") or {}
    if isinstance(meta, list):
        meta = {key: value for entry in meta for key, value in entry.items()}
    return {column["name"]: column.get("unit", "") for column in header["datatype"]}, meta.get(SURVEY_KEY)
