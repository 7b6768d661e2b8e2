"""Read numpy's .npy (a record array) and .npz (one array per column)."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from galaccel.errors import UserError
from galaccel.io.formats.raw import Chunk, Opener, RawTable, create_record_table

MAX_HEADER_BYTES = 1 << 20  # numpy's own limit is too small for the names of a wide table
PICKLE_MESSAGE = (
    "It holds Python objects as a pickle, which could run code and is never loaded. Save it as Parquet."
)


def read_tables(opener: Opener, stack: ExitStack) -> list[RawTable]:
    """Return the single table of an .npy or .npz file. Object arrays are rejected."""
    stream = stack.enter_context(opener())
    is_archive = stream.read(2) == b"PK"
    stream.seek(0)
    if is_archive:
        return [_create_archive_table(stack.enter_context(np.load(stream, allow_pickle=False)))]
    shape, record = _read_header(stream)
    if record.hasobject:
        raise UserError(PICKLE_MESSAGE)
    if not record.names or len(shape) != 1:
        raise UserError("It is an array with no column names. Save a record array with a field per column.")
    return [create_record_table(opener, stream.tell(), record, shape[0], lambda name, stored: stored)]


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, record = read_header(stream, max_header_size=MAX_HEADER_BYTES)
    return shape, record


def _create_archive_table(arrays: Any) -> RawTable:
    headers = {name: _read_header(arrays.zip.open(f"{name}.npy")) for name in arrays.files}

    def read_chunks(names: list[str]) -> Iterator[Chunk]:
        if any(headers[name][1].hasobject for name in names):
            raise UserError(PICKLE_MESSAGE)
        yield {name: arrays[name] for name in names}

    vector_names = [name for name, (shape, _) in headers.items() if shape[1:] == (3,)]
    return RawTable(arrays.files, read_chunks, vector_names=vector_names)
