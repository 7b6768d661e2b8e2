"""Read Parquet, Feather, and in-memory tables that export an Arrow stream."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
from pyarrow import ipc, parquet

from galaccel.io.formats.raw import (
    CHUNK_ROWS,
    DOWNLOAD_KEY,
    SURVEY_KEY,
    Chunk,
    Opener,
    RawTable,
    join_nested_name,
    parse_astropy_header,
)

BUFFER_BYTES = 1 << 20  # with no buffer, Arrow loads an entire row group, which may be the file


def read_tables(opener: Opener, stack: ExitStack) -> list[RawTable]:
    """Return the single table of a Parquet or Feather file, which stays open until `stack` closes."""
    stream = stack.enter_context(opener())
    is_parquet = stream.read(4) == b"PAR1"
    stream.seek(0)
    if not is_parquet:
        feather = ipc.open_file(stream)
        indices = range(feather.num_record_batches)
        return [_create_table(feather.schema, None, lambda _: map(feather.get_batch, indices))]
    file = parquet.ParquetFile(stream, pre_buffer=False, buffer_size=BUFFER_BYTES)

    def iter_batches(names: list[str]) -> Iterable[Any]:
        return file.iter_batches(CHUNK_ROWS, columns=names, use_threads=False)

    return [_create_table(file.schema_arrow, file.metadata.num_rows, iter_batches)]


def read_arrow_stream(source: Any) -> RawTable:
    """Read an object that has `__arrow_c_stream__`, as in pyarrow, polars and DuckDB."""
    table = pa.RecordBatchReader.from_stream(source).read_all()
    return _create_table(table.schema, len(table), lambda names: table.select(names).to_batches(CHUNK_ROWS))


def _create_table(
    schema: Any, row_count: int | None, iter_batches: Callable[[list[str]], Iterable[Any]]
) -> RawTable:
    metadata = schema.metadata or {}
    metadata = {key.decode(): value.decode(errors="replace") for key, value in metadata.items()}
    leaves = {name: path for field in schema for name, path in _iter_leaf_fields(field.name, [field])}
    units = {name: (path[-1].metadata or {}).get(b"unit", b"").decode() for name, path in leaves.items()}
    survey = metadata.get(SURVEY_KEY)
    if "table_meta_yaml" in metadata:
        units, survey = parse_astropy_header(metadata["table_meta_yaml"])
    vector_names = [name for name, path in leaves.items() if _get_list_size(path[-1], variable_size=3) == 3]

    def read_chunks(names: list[str]) -> Iterator[Chunk]:
        for batch in iter_batches(list(dict.fromkeys(leaves[name][0].name for name in names))):
            yield {name: _extract_leaf(batch, leaves[name]) for name in names}

    table = RawTable(list(leaves), read_chunks, units, row_count, survey, vector_names)
    table.is_complete = DOWNLOAD_KEY in metadata
    return table


def _iter_leaf_fields(name: str, path: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    """Yield the name of each non-struct column within the field `path[-1]`, and its path of fields."""
    if not pa.types.is_struct(path[-1].type):
        yield name, path
        return
    for member in path[-1].type:
        if _get_list_size(member, variable_size=0) != 0:  # lists of variable length are epochs or spectra
            yield from _iter_leaf_fields(join_nested_name(name, member.name), [*path, member])


def _get_list_size(field: Any, variable_size: int) -> int | None:
    """Return the length of a field's lists, `variable_size` if it varies, or None if it holds no lists."""
    return getattr(field.type, "list_size", variable_size) if "List" in type(field.type).__name__ else None


def _extract_leaf(batch: Any, path: list[Any]) -> Any:
    cells = batch.column(path[0].name)
    for member in path[1:]:
        cells = cells.flatten()[cells.type.get_field_index(member.name)]  # `field` ignores a null struct
    return cells
