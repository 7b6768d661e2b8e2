"""Read delimited UTF-8 text: CSV, ECSV, TSV and VizieR's layout, including spreadsheet exports."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile

import pyarrow as pa
from pyarrow import csv as arrow_csv

from galaccel.errors import UserError
from galaccel.io.formats.memory import wrap_in_memory_table
from galaccel.io.formats.raw import (
    OVERFLOW_PATTERN,
    SURVEY_KEY,
    Chunk,
    Opener,
    RawTable,
    parse_astropy_header,
)

HEAD_CHARACTERS = 1 << 20
BLOCK_CHARACTERS = 1 << 23
MAX_HEADER_LINE_COUNT = 100  # non-comment lines that are searched for the header
MAX_SUBHEADER_LINE_COUNT = 3  # between the header and the data: units, types and a rule
SECTION_HEAD_LINE_COUNT = 8
DELIMITERS = ";\t|,"  # in order of preference. The delimiter " " stands for any run of white space
NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
RULE = re.compile(r"[-=+|;,:\s]*(---|===)[-=+|;,:\s]*")  # the line of dashes under a header
COMMENT = r"[ \t]*#(?!N/?A|NULL!|NUM!|VALUE!|DIV/0!|REF!)"  # spreadsheet error values also start with #
# Signatures of the fixed-width formats, which astropy reads in one piece.
FIXED_WIDTH = {"cds": r"(?mi)^Byte-by-byte Description", "ipac": r"(?m)\A(\\.*\n|\s*\n)*(\|.*\n)+ [^|\n]*$"}


@dataclass(frozen=True)
class TextLayout:
    """The columns of a text table, and where its rows start."""

    names: list[str]
    units: dict[str, str]
    delimiter: str
    header_line: str  # repeats where files were concatenated
    first_row_index: int


def read_tables(opener: Opener, is_known: Callable[[str], bool], cds_description: str) -> list[RawTable]:
    """Return the tables of a text file.

    Parameters
    ----------
    opener
        Opens the file's bytes.
    is_known
        Recognises a column name, which distinguishes the header from a title.
    cds_description
        The file's byte-by-byte description from a CDS ReadMe, or "".
    """
    with _open_text(opener) as stream:
        head = stream.read(HEAD_CHARACTERS)
        if not re.search(FIXED_WIDTH["cds"], head):
            head = cds_description + head
        if len(re.findall(r"[\x00-\x08\x0e-\x19]", head[:4096])) > 2:
            raise UserError("It has no format that galaccel reads. Save it as FITS, Parquet or UTF-8 CSV.")
        for format_name, signature in FIXED_WIDTH.items():
            if re.search(signature, head):
                from astropy.io import ascii

                lines = [line for line in (head + stream.read()).split("\n") if line.strip()]
                return [wrap_in_memory_table(ascii.read(lines, format=format_name, guess=False))]
    lines = head.split("\n")[: -1 if len(head) == HEAD_CHARACTERS else None]
    units, survey = _parse_metadata(lines)
    sections = {0: lines}
    if any(RULE.fullmatch(line.strip()) for line in lines):
        with _open_text(opener) as stream:
            sections = _find_vizier_sections(stream) or sections
    tables: list[RawTable] = []

    def mark_if_truncated(text: str) -> None:
        if "#" in text and re.search(f"#.*({OVERFLOW_PATTERN})", text):
            for table in tables:
                table.is_truncated = True

    def read_chunks(layout: TextLayout, start: int, stop: int | None, names: list[str]) -> Iterator[Chunk]:
        with _open_text(opener) as stream:
            for block in _iter_blocks(stream, start + layout.first_row_index, stop):
                mark_if_truncated(block)
                yield _parse_block(layout, block, names)

    for (start, section_lines), stop in zip(sections.items(), [*list(sections)[1:], None], strict=True):
        layout = _find_layout(section_lines, is_known)
        reader = partial(read_chunks, layout, start, stop)
        tables.append(RawTable(layout.names, reader, units or layout.units, survey=survey))
    mark_if_truncated(head)
    return tables


def _open_text(opener: Opener) -> io.TextIOWrapper:
    """Decode as UTF-8. An invalid byte becomes U+FFFD, which is an error only in a header or a number."""
    return io.TextIOWrapper(opener(), encoding="utf-8-sig", errors="replace")


def _parse_metadata(lines: list[str]) -> tuple[dict[str, str], str | None]:
    """Return the units and the survey record, from an ECSV header or a comment."""
    preamble = takewhile(lambda line: line.startswith("#") or not line.strip(), lines)
    comments = [line[1:].removeprefix(" ") for line in preamble if re.match("#(?!#)", line)]
    if comments and comments[0].startswith("%ECSV"):
        return parse_astropy_header("\n".join(comments[1:]))
    record = re.search(rf"(?m)^# ?{SURVEY_KEY}:(.*)", "\n".join(lines))
    return {}, record[1] if record else None


def _find_vizier_sections(lines: Iterable[str]) -> dict[int, list[str]]:
    """Return the first lines of each table by their line index, or {} unless there are several tables.

    Each of VizieR's tables starts with names, units and a rule.
    """
    sections: dict[int, list[str]] = {}
    previous: deque[str] = deque(maxlen=2)
    section: list[str] = []
    for index, line in enumerate(lines):
        if "---" in line and RULE.fullmatch(line):
            header = [x for x in previous if x.strip("\n") and x[0] != "#" and not RULE.fullmatch(x)]
            header = [x for x in header if not _count_numbers(re.split(r"[\s;|,]+", x))]
            if header and header[-1] is previous[-1] and re.search(r"\w.*[\s;|,]\S", header[0].strip()):
                section = sections[index - len(header)] = header
        if section and len(section) < SECTION_HEAD_LINE_COUNT:
            section.append(line)
        previous.append(line)
    return sections if len(sections) > 1 else {}


def _find_layout(lines: list[str], is_known: Callable[[str], bool]) -> TextLayout:
    """Take as the header the line above numeric rows that has the most known column names."""
    nonblank = [index for index, line in enumerate(lines) if line.strip(' \t\n,;|"')]
    content = [index for index in nonblank if not re.match(COMMENT, lines[index])][:MAX_HEADER_LINE_COUNT]
    # numpy.savetxt and TOPCAT write the header as one of the last comments before the data.
    comments = [index for index in nonblank if content and index < content[0]][-MAX_SUBHEADER_LINE_COUNT:]
    indices = comments + content
    candidates = []
    for position, index in enumerate(indices[: len(comments) + MAX_HEADER_LINE_COUNT - 1]):
        for header_delimiter in _list_delimiters(lines[index]):
            # numpy.savetxt writes the header as typed, so its delimiter can differ from the rows'.
            for delimiter in _list_delimiters(lines[content[0]]) if index in comments else [header_delimiter]:
                if layout := _try_layout(lines, indices[position:], header_delimiter, delimiter):
                    known_count = sum(map(is_known, layout.names))
                    rank = (known_count, index in content, delimiter != " ", len(layout.names))
                    candidates.append((rank, layout))
    if not candidates:
        raise UserError(
            f"It holds no table: none of its first {MAX_HEADER_LINE_COUNT} lines has column names above rows "
            "of numbers. Add a header row, or put a CDS table beside its ReadMe."
        )
    layout = max(candidates, key=lambda candidate: candidate[0])[1]
    for label in [*layout.names, *layout.units.values()]:
        if "\ufffd" in label:
            raise UserError(f"Its header holds {label!r}, which is not valid UTF-8. Save it as UTF-8.")
    return layout


def _list_delimiters(line: str) -> list[str]:
    """Return the delimiter that `csv.Sniffer` finds in `line`, if any, and white space."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(DELIMITERS)
    try:
        return [sniffer.sniff(line.replace(",\t", ","), DELIMITERS).delimiter, " "]
    except csv.Error:
        return [" "]


def _try_layout(
    lines: list[str], indices: list[int], header_delimiter: str, delimiter: str
) -> TextLayout | None:
    """Return the layout with `lines[indices[0]]` as header, or None if the later `indices` contradict it."""
    header_line = lines[indices[0]].rstrip("\n")
    header = header_line.lstrip("#\ufeff")
    if header_delimiter == " ":
        header = re.sub(r"\s+(?=[\[(])", "", header)  # a unit in brackets belongs to the name before it
    names = _split_line(header, header_delimiter)
    if sum(map(bool, names)) < 2 or _count_numbers(names) > len(names) // 4 or RULE.fullmatch(header):
        return None
    units: dict[str, str] = {}
    for index in indices[1 : MAX_SUBHEADER_LINE_COUNT + 2]:
        cells = _split_line(lines[index].lstrip("#"), delimiter)
        if delimiter != header_delimiter and len(cells) != len(names):
            return None
        if _count_numbers(cells):
            if len(cells) == len(names) + 1 and cells[-1] and delimiter != " ":
                names = ["", *names]  # R writes a column of row names with no name of its own
            elif not len(names) / 2 < len(cells) <= len(names) + cells.count(""):
                return None
            return TextLayout(names, units, delimiter, header_line, index)
        is_type_row = set(cells) <= {"N", "S"}  # the second line of an RDB table
        if not units and len(cells) == len(names) and not is_type_row and not RULE.fullmatch(lines[index]):
            units = dict(zip(names, cells, strict=True))
    if len(indices) > MAX_SUBHEADER_LINE_COUNT + 1 or not any(map(str.isidentifier, names)):
        return None
    return TextLayout(names, units, delimiter, header_line, len(lines))  # a table with no rows


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell.strip()) is not None for cell in cells)


def _iter_blocks(stream: io.TextIOWrapper, start: int, stop: int | None) -> Iterator[str]:
    """Yield blocks of complete lines, from line index `start` up to `stop`."""
    deque(islice(stream, start), maxlen=0)
    if stop is not None:
        yield "".join(islice(stream, max(stop - start, 0)))
        return
    while block := stream.read(BLOCK_CHARACTERS):
        block += stream.readline(BLOCK_CHARACTERS)
        if block.count('"') % 2:  # a quoted cell may span several lines
            for line in islice(stream, 100):
                block += line
                if line.count('"') % 2:
                    break
        yield block


def _parse_block(layout: TextLayout, block: str, names: list[str]) -> Chunk:
    """Return the columns `names` as strings, skipping comments, blank rows, footers and repeated headers."""
    skipped_line = (
        rf"{COMMENT}[^\n]*|[-=+|;,\" \t\x1a]*|\ufeff?{re.escape(layout.header_line)}"
        r"|\"?[A-Za-z][^\n,;|\t]*[,;|\t]{4,}|\"?(?i:total|sum|mean|average)\b[^\n]*"
    )
    text = re.sub(rf"\n(?:{skipped_line})(?=\n)", "", f"\n{block}\n")
    if layout.delimiter == " " and any(gap in text for gap in ("  ", "\t", "\n ", " \n")):
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    indices = {name: layout.names.index(name) for name in names}
    keys = [str(index) for index in indices.values()]  # the names themselves may repeat or be empty
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=[str(i) for i in range(len(layout.names))], use_threads=False),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values='"' in text),
            arrow_csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string()), strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        rows = _parse_ragged_rows(text, layout, ends_with_newline=block.endswith("\n"))
        return {name: pa.array([row[index] for row in rows], pa.string()) for name, index in indices.items()}
    return {name: table[str(index)].combine_chunks() for name, index in indices.items()}


def _parse_ragged_rows(text: str, layout: TextLayout, ends_with_newline: bool) -> list[list[str]]:
    """Parse rows of unequal length, which Arrow rejects, and pad them to the header's length."""
    width = len(layout.names)
    lines = list(csv.reader(io.StringIO(text.strip("\n")), delimiter=layout.delimiter, skipinitialspace=True))
    if lines and not ends_with_newline and len(lines[-1]) < width and _count_numbers(lines[-1]):
        raise UserError(
            f"Its last row has {len(lines[-1])} of {width} columns: the file is truncated. Download it again."
        )
    rows = []
    for cells in lines:
        if len(cells) != width:
            if _count_numbers(cells) < 2:
                continue  # a line of prose
            # Trailing empty cells may be omitted, but in space-delimited text any cell could be missing.
            if layout.delimiter == " " or any(cell.strip() for cell in cells[width:]):
                raise UserError(
                    f"The header names {width} columns, but the row that starts "
                    f"{layout.delimiter.join(cells)[:40]!r} has {len(cells)}. Correct it, or save it as FITS."
                )
        rows.append(cells + [""] * (width - len(cells)))
    return rows
