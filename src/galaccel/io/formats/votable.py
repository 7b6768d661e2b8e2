"""Read VOTable in blocks of rows. The XML parser is slow, so it sees only the markup around the rows.

The layouts are those of the IVOA's VOTable 1.4, section 5: TABLEDATA, BINARY and BINARY2.
"""

import base64
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galaccel.errors import UserError
from galaccel.io.formats.raw import OVERFLOW_PATTERN, SURVEY_KEY, Chunk, Opener, RawTable

BLOCK_BYTES = 1 << 23
MAX_TAG_BYTES = 256
ROWS_START = re.compile(rb"<((?:\w+:)?(?:TABLEDATA|STREAM))(?:\s[^>]*)?(?<!/)>")
NUMBER_TYPES = {
    "unsignedByte": "u1",
    "short": ">i2",
    "int": ">i4",
    "long": ">i8",
    "float": ">f4",
    "double": ">f8",
}
BYTES_PER_ELEMENT = {
    "bit": 1 / 8,
    "boolean": 1,
    "char": 1,
    "unicodeChar": 2,
    "floatComplex": 8,
    "doubleComplex": 16,
} | {name: np.dtype(code).itemsize for name, code in NUMBER_TYPES.items()}
LENGTH_BYTES = 4  # before each cell of varying length


@dataclass
class VOTableField:
    """A FIELD element."""

    name: str
    unit: str
    datatype: str
    arraysize: str
    null: str | None = None

    @property
    def is_number(self) -> bool:
        return self.datatype in NUMBER_TYPES and self.arraysize in ("", "1")

    @property
    def size(self) -> int | None:
        """The cell's size in a binary row in bytes, or None if it varies."""
        if self.arraysize.endswith("*"):
            return None
        element_count = math.prod(map(int, (self.arraysize or "1").split("x")))
        return math.ceil(BYTES_PER_ELEMENT[self.datatype] * element_count)


@dataclass
class VOTableHeader:
    """A TABLE element without its rows."""

    row_count: int | None
    identifier: str | None
    ref: str | None  # the identifier of the table whose fields this one has
    fields: list[VOTableField] = field(default_factory=list)
    layout: str = ""
    section: int = 0  # the 1-based index of its block of rows in the file, or 0 if it has none


def read_tables(opener: Opener, stack: ExitStack) -> list[RawTable]:
    """Return the tables that have rows, or all tables if none has. External data are rejected."""
    headers: list[VOTableHeader] = []
    notices: list[tuple[str, str]] = []
    path: list[str] = []

    def handle_start_tag(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag := tag.rpartition(":")[2])
        if tag == "TABLE":
            rows = int(attributes.get("nrows", 0)) or None
            headers.append(VOTableHeader(rows, attributes.get("ID"), attributes.get("ref")))
        elif tag == "FIELD":
            properties = (attributes.get(key, "") for key in ("unit", "datatype", "arraysize"))
            headers[-1].fields.append(VOTableField(attributes.get("name") or attributes["ID"], *properties))
        elif path[-2:] == ["FIELD", "VALUES"]:
            headers[-1].fields[-1].null = attributes.get("null")
        elif tag in ("INFO", "PARAM"):
            notices.append((attributes.get("name", ""), attributes.get("value", "")))
        elif tag in ("TABLEDATA", "BINARY", "BINARY2", "FITS"):
            headers[-1].layout = tag
        elif tag == "STREAM" and "href" in attributes:
            reject_external_data()

    def reject_external_data(*_: Any) -> None:
        raise UserError(
            "It refers to data outside the file, which are never fetched. Save it with its rows inline."
        )

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = handle_start_tag, lambda _: path.pop()
    parser.EntityDeclHandler = reject_external_data
    for section, piece in _iter_sections(opener):
        if section:
            headers[-1].section = section
        else:
            parser.Parse(piece)
    parser.Parse(b"", True)
    is_truncated = any(re.search(OVERFLOW_PATTERN, "=".join(notice)) for notice in notices)
    if ("QUERY_STATUS", "ERROR") in notices and not is_truncated:
        raise UserError("It is the archive's report of a query that failed. Run the query again.")
    fields = {header.identifier: header.fields for header in headers if header.fields}
    for header in headers:
        if header.ref and not header.fields:
            if header.ref not in fields:
                raise UserError(
                    f"A table takes its columns from {header.ref}, which is absent. Download it again."
                )
            header.fields = fields[header.ref]

    def read_chunks(header: VOTableHeader, names: list[str]) -> Iterator[Chunk]:
        if not header.section:
            return iter(())
        if header.layout == "FITS":
            raise UserError("It is a VOTable with embedded FITS. Save it as a FITS file.")
        pieces = (piece for section, piece in _iter_sections(opener) if section == header.section)
        column_indices = {name: [field.name for field in header.fields].index(name) for name in names}
        iter_chunks = _iter_tabledata_chunks if header.layout == "TABLEDATA" else _iter_binary_chunks
        return iter_chunks(pieces, header, column_indices)

    survey = dict(notices).get(SURVEY_KEY)

    def create_table(header: VOTableHeader) -> RawTable:
        names = [field.name for field in header.fields]
        units = {field.name: field.unit for field in header.fields}
        reader = partial(read_chunks, header)
        return RawTable(names, reader, units, header.row_count, survey, is_truncated=is_truncated)

    return [create_table(header) for header in [header for header in headers if header.section] or headers]


def _iter_sections(opener: Opener) -> Iterator[tuple[int, bytes]]:
    """Yield the file in pieces, each with the 1-based index of its block of rows, or 0 outside any."""
    section_count = 0
    end_tag = text = b""
    with opener() as stream:
        while block := stream.read(BLOCK_BYTES):
            text += block
            while True:
                if end_tag and (offset := text.find(end_tag)) >= 0:
                    yield section_count, text[:offset]
                    end_tag, text = b"", text[offset:]
                elif not end_tag and (tag := ROWS_START.search(text)):
                    yield 0, text[: tag.end()]
                    section_count, end_tag, text = section_count + 1, b"</" + tag[1], text[tag.end() :]
                else:
                    break
            yield section_count if end_tag else 0, text[:-MAX_TAG_BYTES]
            text = text[-MAX_TAG_BYTES:]
    if end_tag:
        raise EOFError("it ends inside the table's data")
    yield 0, text


def _iter_tabledata_chunks(
    pieces: Iterable[bytes], header: VOTableHeader, column_indices: dict[str, int]
) -> Iterator[Chunk]:
    text = b""
    width = len(header.fields)
    for piece in pieces:
        text += piece
        if last_row := re.match(rb"(?s).*</(\w+:)?TR\s*>", text):
            rows, text = text[: last_row.end()], text[last_row.end() :]
            cells, order = _split_regular_cells(rows, width) or _parse_cells(rows, width)
            yield {
                name: _convert_cells(cells.take(order[index::width]), header.fields[index])
                for name, index in column_indices.items()
            }
    if re.search(rb"<(\w+:)?TD", text):
        raise EOFError("its last row is incomplete")


def _split_regular_cells(rows: bytes, width: int) -> tuple[Any, Any] | None:
    """Return the text between all tags and the indices of the cells, if the rows hold only TR and TD tags."""
    if b"!" in rows or b"&" in rows:
        return None
    characters = np.frombuffer(rows, np.uint8)
    opens, closes = (np.flatnonzero(characters == ord(mark)) for mark in "<>")
    is_start = characters[opens + 1] == ord("T")
    cells, starts = (np.flatnonzero(is_start & (characters[opens + 2] == ord(letter))) for letter in "DR")
    is_regular = len(cells) == width * len(starts) > 0 and (cells[::width] == starts + 1).all()
    if len(opens) != len(closes) or not is_regular:
        return None
    edges = np.column_stack([opens, closes + 1]).ravel().astype(np.int32)
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(rows)]
    return pa.Array.from_buffers(pa.string(), len(edges) - 1, buffers), 2 * cells + 1


def _parse_cells(rows: bytes, width: int) -> tuple[Any, Any]:
    """Return the same as `_split_regular_cells`, for rows that need the XML parser."""
    cells: list[str] = []
    text: list[str] = []
    row: list[str] = []

    def handle_end_tag(tag: str) -> None:
        if tag.endswith("TD"):
            row.append("".join(text))
        elif tag.endswith("TR"):
            if len(row) != width:
                raise ValueError(f"a row has {len(row)} of {width} cells")
            cells.extend(row)
            row.clear()

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: text.clear(), handle_end_tag
    parser.CharacterDataHandler = text.append
    parser.Parse(f"<rows>{rows.decode(errors='replace')}</rows>", True)
    return pa.array(cells, pa.string()), np.arange(len(cells))


def _convert_cells(text: Any, field: VOTableField) -> Any:
    text = pc.ascii_trim_whitespace(text)
    text = pc.if_else(pc.is_in(text, pa.array(["", field.null or ""])), pa.scalar(None, pa.string()), text)
    if field.is_number and field.datatype == "float":
        with suppress(pa.ArrowInvalid):  # the same value as in the binary layouts
            return text.cast(pa.float64()).cast(pa.float32())
    return text


def _iter_binary_chunks(
    pieces: Iterable[bytes], header: VOTableHeader, column_indices: dict[str, int]
) -> Iterator[Chunk]:
    fields = header.fields
    flag_bytes = math.ceil(len(fields) / 8) if header.layout == "BINARY2" else 0
    # A row consists of fixed-size runs. Each run but the last ends with the length of a variable-size cell.
    widths: list[float] = []
    runs = [flag_bytes]
    starts = []
    for column in fields:
        starts.append((len(widths), runs[-1]))
        runs[-1] += LENGTH_BYTES if column.size is None else column.size
        if column.size is None:
            runs.append(0)
            widths.append(BYTES_PER_ELEMENT[column.datatype])
    text = data = b""
    for piece in pieces:
        text += piece.translate(None, b" \t\r\n")
        aligned_length = len(text) - len(text) % 4
        # Some writers encode each row or line by itself, and a decoder stops at the first padding.
        parts = re.split(rb"(?<==)(?!=)", text[:aligned_length]) if b"=" in text else [text[:aligned_length]]
        data += b"".join(base64.b64decode(part, validate=True) for part in parts)
        text = text[aligned_length:]
        offsets = _compute_run_offsets(data, runs, widths)
        if not len(offsets):
            continue
        chunk = {}
        for name, index in column_indices.items():
            column = fields[index]
            run, start = starts[index]
            first = offsets[:, run] + start
            if column.is_number:
                cells = _gather_values(data, first, NUMBER_TYPES[column.datatype])
                missing = cells == int(column.null) if column.null and cells.dtype.kind != "f" else False
            elif column.datatype in ("char", "unicodeChar", "boolean"):
                last = offsets[:, run + 1] if column.size is None else first + column.size
                if column.size is None:
                    first += LENGTH_BYTES
                spans = zip(first.tolist(), last.tolist(), strict=True)
                cells, missing = np.array([data[a:b].replace(b"\0", b"") for a, b in spans]), False
            else:
                raise UserError(f"Column {name} has several values in each row.")
            if flag_bytes:
                missing |= _gather_values(data, offsets[:, 0] + index // 8, "u1") & (0x80 >> index % 8) > 0
            chunk[name] = np.ma.array(cells, mask=missing)
        yield chunk
        data = data[offsets[-1, -1] + runs[-1] :]
    if text or data:
        raise EOFError("its last row is incomplete")


def _compute_run_offsets(data: bytes, runs: list[int], widths: list[float]) -> Any:
    """Return the byte offset of each run of each complete row, with shape (rows, runs)."""
    if not widths:
        return np.arange(len(data) // runs[0])[:, None] * runs[0]

    def iter_run_lengths() -> Iterator[int]:
        offset = 0
        while offset <= len(data):
            for run, width in zip(runs, [*widths, 0], strict=True):
                length = int.from_bytes(data[offset + run - LENGTH_BYTES : offset + run]) if width else 0
                offset += (step := run + math.ceil(width * length))
                yield step

    offsets = np.fromiter(accumulate(iter_run_lengths(), initial=0), np.int64)
    return offsets[: -1 - len(runs)].reshape(-1, len(runs))  # the last row is the one that overran


def _gather_values(data: bytes, offsets: Any, dtype: str) -> Any:
    size = np.dtype(dtype).itemsize
    return np.ndarray(len(data) - size + 1, dtype, data, strides=(1,))[offsets]
