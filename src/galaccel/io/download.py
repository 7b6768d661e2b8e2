"""Download the result of a Gaia query in parts, into a directory of Parquet files.

A part is a range of `random_index`, which numbers Gaia's sources in a random order. So the parts are
disjoint, and one small range predicts the row count of any other. The service counts each part before it
sends it, since a row limit can truncate a result without marking it.

Each file records its query and its range, and is written atomically. The remaining work is therefore the gaps
between the files, however the last run ended.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from filelock import FileLock, Timeout
from pyarrow import parquet
from tqdm import tqdm

from galaccel.errors import UserError
from galaccel.io.formats import open_tables
from galaccel.io.formats.raw import DOWNLOAD_KEY, INCOMPLETE_MARKER
from galaccel.io.tap import ServiceFailureError, TapClient, TruncatedResultError, clean_message, print_status
from galaccel.utils.files import write_atomically, write_text
from galaccel.utils.progress import create_progress_bar, show_elapsed_time

PART_NAME = re.compile(r"part-\d+-\d+\.parquet")
STATE_DIRECTORY = ".download"  # holds the lock, the running job's URL, and its partial result
INTEGER_COLUMNS = {"source_id", "astrometric_params_solved", "astrometric_params"}

PART_ROWS = 500_000  # unless the service allows fewer
ROW_BYTES = 110  # Gaia's types: 7 columns of 8 bytes, 13 of 4, and a flag
FIRST_PROBE_SOURCES = 10_000
PROBE_ROWS = 1000  # enough to estimate the total to 3%
MAX_CONSECUTIVE_SPLITS = 8  # beyond this, the part's size is not the cause of the failure


@dataclass(frozen=True)
class DownloadPart:
    """The rows of `query` with start ≤ random_index < stop, of a table with first ≤ random_index < end.

    It is stored as JSON in the part's Parquet metadata, so the field names are a file format.
    """

    query: str
    first: int
    end: int
    start: int
    stop: int
    rows: int


def download_query(query: str, table: str, directory: Path, url: str, command: str) -> int:
    """Download the rows of `query`, or resume the download, and return the row count.

    Parameters
    ----------
    query
        ADQL that has FROM at the start of a line, and ends in a WHERE clause that AND can extend.
    table
        The table that it selects from, quoted as in the query.
    directory
        A new or empty directory, or one with parts of the same query.
    url
        The TAP service.
    command
        The shell command that resumes the download, for the marker file.
    """
    client = TapClient(url, directory / STATE_DIRECTORY / "job")
    marker = directory / INCOMPLETE_MARKER
    with _lock_directory(directory), client.session:
        parts, damaged_files = _load_parts(directory, query)
        if not parts or damaged_files or _find_gaps(parts, parts[0].first, parts[0].end):
            write_text(marker, f"This download is unfinished. To resume it, run: {command}\n")
            for file in damaged_files:
                print_status(f"{file} is damaged, and will be fetched again.")
                file.unlink()
            try:
                parts += _PartDownloader(client, query, directory).fetch_missing(table, parts)
            except TruncatedResultError as error:
                hint = "" if client.session.login else " A login in ~/.netrc may raise the service's limits."
                raise ServiceFailureError(client.url, error, hint) from error
        marker.unlink(missing_ok=True)
    return sum(part.rows for part in parts)


@contextmanager
def _lock_directory(directory: Path) -> Iterator[None]:
    """Lock `directory`, delete the temporary files of a killed run, and translate write errors."""
    try:
        (directory / STATE_DIRECTORY).mkdir(parents=True, exist_ok=True)
        with FileLock(directory / STATE_DIRECTORY / "lock", timeout=0):
            for name in ("part-*.parquet", INCOMPLETE_MARKER):
                for temporary_file in directory.glob(f".partial-*-{name}"):
                    temporary_file.unlink()
            yield
    except Timeout:
        raise UserError(f"Another download is writing to {directory}. Let it finish, or stop it.") from None
    except NotADirectoryError, FileExistsError:
        raise UserError(f"Cannot create the directory {directory}: its path includes a file.") from None
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else clean_message(error)
        raise UserError(
            f"Cannot write to {directory}: {cause}. The finished parts are kept: free some space or move the "
            "directory, and run the command again."
        ) from error


def _load_parts(directory: Path, query: str) -> tuple[list[DownloadPart], list[Path]]:
    """Return the intact parts and the damaged files. Reject other files, which would be read as data."""
    parts = []
    damaged_files = []
    files = [file for file in sorted(directory.iterdir()) if file.is_file() and not file.name.startswith(".")]
    part_files = [file for file in files if PART_NAME.fullmatch(file.name)]
    if files and not part_files and directory / INCOMPLETE_MARKER not in files:
        raise UserError(f"{directory} holds other files, such as {files[0].name}. Choose a new directory.")
    for file in create_progress_bar("Checking the parts", part_files):
        try:
            stars = parquet.read_table(file, page_checksum_verification=True)
            parts.append(DownloadPart(**json.loads(stars.schema.metadata[DOWNLOAD_KEY.encode()])))
        except (OSError, ValueError, KeyError, TypeError) as error:
            if getattr(error, "errno", None):  # a system error, not corruption
                raise UserError(f"Cannot read {file}: {clean_message(error)}") from error
            damaged_files.append(file)
    if any(part.query != query for part in parts):
        raise UserError(
            f"{directory} holds the stars of another query. Choose a new directory, or give the original "
            f"flags, which {INCOMPLETE_MARKER} lists while the download is unfinished."
        )
    return parts, damaged_files


def _find_gaps(parts: list[DownloadPart], first: int, end: int) -> list[range]:
    gaps = []
    covered_until = first
    for part in sorted(parts, key=lambda part: part.start):
        gaps.append(range(covered_until, part.start))
        covered_until = max(covered_until, part.stop)
    return [gap for gap in [*gaps, range(covered_until, end)] if gap]


@dataclass(frozen=True)
class _PartDownloader:
    """Fetches ranges of `random_index`. A `TruncatedResultError` escapes only when splitting cannot help."""

    client: TapClient
    query: str
    directory: Path

    def fetch_missing(self, table: str, existing: list[DownloadPart]) -> list[DownloadPart]:
        """Fetch and save the ranges that the `existing` parts do not cover, and return the new parts."""
        self.client.connect()
        first, end = self._query_index_range(table)  # before any progress bar, which would hide a prompt
        if any((part.first, part.end) != (first, end) for part in existing):
            raise UserError(
                f"{table} at {self.client.url} is not the table that the stars in {self.directory} came "
                "from. Give the same --service as before, or choose a new directory."
            )
        with show_elapsed_time("Counting"):
            rows_per_source = self._estimate_rows_per_source(first, end)
        gaps = _find_gaps(existing, first, end)
        existing_rows = sum(part.rows for part in existing)
        missing_rows = round(rows_per_source * sum(map(len, gaps)))
        if existing:
            print_status(f"Resuming after {existing_rows:,} rows.")
        size = tqdm.format_sizeof(missing_rows * ROW_BYTES, "B")
        print_status(f"Expect about {missing_rows:,} rows and {size} on disk.")

        parts = []
        style = {"unit": " rows", "unit_scale": True, "miniters": 0, "smoothing": 0, "initial": existing_rows}
        with create_progress_bar("Downloading", None, total=existing_rows + missing_rows, **style) as bar:
            # Refresh the elapsed time at each poll of a long job. A hook's result would replace the response.
            self.client.session.hooks["response"] = [lambda response, **_: (bar.update(0), response)[1]]
            for sources, stars in self._iter_parts(gaps, min(PART_ROWS / rows_per_source, end - first)):
                parts.append(DownloadPart(self.query, first, end, sources.start, sources.stop, len(stars)))
                self._save_part(stars, parts[-1])
                bar.update(len(stars))
        return parts

    def _query_index_range(self, table: str) -> tuple[int, int]:
        lowest, highest = self._query_row(
            f"SELECT MIN(random_index) AS lowest, MAX(random_index) AS highest FROM {table}"
        )
        if lowest is None:
            raise UserError(f"{table} has no rows with a random_index. Check --table.")
        return int(lowest), int(highest) + 1

    def _estimate_rows_per_source(self, first: int, end: int) -> float:
        """Count ever wider ranges, until one has `PROBE_ROWS` rows or exceeds the service's time limit."""
        estimate = None
        width = FIRST_PROBE_SOURCES
        while True:
            sources = range(first, min(first + width, end))
            try:
                row_count = self._count_rows(sources)
            except TruncatedResultError:
                if estimate:
                    return estimate
                if len(sources) < 10:
                    raise
                width = len(sources) // 10
                continue
            if not row_count and sources.stop == end:
                raise UserError("No star passes the query. Raise --max-distance or --magnitude-limit.")
            estimate = max(row_count, 1) / len(sources)
            if row_count >= PROBE_ROWS or sources.stop == end:
                return estimate
            width *= 10

    def _iter_parts(self, gaps: list[range], max_width: float) -> Iterator[tuple[range, pa.Table]]:
        """Fill `gaps` in order, with the widest ranges that the service sends complete."""
        width = max_width
        split_count = 0
        for remaining in gaps:
            while remaining:
                sources = remaining[: max(1, int(width))]
                try:
                    stars = self._fetch_part(sources)
                except TruncatedResultError as error:
                    split_count += 1
                    if split_count > MAX_CONSECUTIVE_SPLITS:
                        raise
                    print_status(f"A part was truncated ({error}). Splitting it.")
                    if error.received_fraction is None:
                        width = len(sources) / 2
                    else:  # a row limit is permanent, so stay below it by more than the counts' scatter
                        width = max_width = len(sources) * max(0.85 * error.received_fraction, 1 / 16)
                    continue
                yield sources, stars
                remaining = remaining[len(sources) :]
                split_count = 0
                width = min(1.05 * width, max_width)  # a timeout may have come from temporary load

    def _fetch_part(self, sources: range) -> pa.Table:
        expected = self._count_rows(sources)
        # Without MAXREC a service applies its default limit, which may be far below its maximum.
        stars = self._query_table(self._restrict_query(sources), max_row_count=expected + 1)
        if len(stars) < expected:
            raise TruncatedResultError(f"{len(stars):,} of {expected:,} rows arrived", len(stars) / expected)
        if len(stars) > expected:
            raise ServiceFailureError(self.client.url, "it sent more rows than it had counted")
        return stars

    def _save_part(self, stars: pa.Table, part: DownloadPart) -> None:
        stars = stars.replace_schema_metadata({DOWNLOAD_KEY: json.dumps(asdict(part))})
        with write_atomically(self.directory / f"part-{part.start:010d}-{part.stop:010d}.parquet") as file:
            parquet.write_table(stars, file, use_dictionary=False, write_page_checksum=True)

    def _count_rows(self, sources: range) -> int:
        from_and_where = self._restrict_query(sources).partition("\nFROM ")[2]
        return int(self._query_row(f"SELECT COUNT(*) AS n FROM {from_and_where}")[0])

    def _restrict_query(self, sources: range) -> str:
        return f"{self.query}\n  AND random_index >= {sources.start} AND random_index < {sources.stop}"

    def _query_row(self, adql: str) -> list[Any]:
        """Return the single row of an aggregate query."""
        result = self._query_table(adql, max_row_count=2)
        if len(result) != 1:
            raise TruncatedResultError(f"an aggregate query returned {len(result)} rows")
        return [column[0].as_py() for column in result.columns]

    def _query_table(self, adql: str, max_row_count: int) -> pa.Table:
        result_file = self.directory / STATE_DIRECTORY / "result"
        try:
            self.client.run_query(adql, max_row_count, result_file)
            return _read_result(result_file)
        finally:
            result_file.unlink(missing_ok=True)


def _read_result(file: Path) -> pa.Table:
    """Read a job's result with the catalogue reader, which is much faster than pyvo's astropy parser."""
    try:
        with open_tables(file, lambda name: True) as tables:
            result = tables[0]
            chunks = list(result.read_chunks(result.names))
    except UserError as error:  # a service that fails in mid-response can only stop, or append an error
        raise TruncatedResultError("its result is incomplete, or is not a table") from error
    schema, columns = [], []
    for name in dict.fromkeys(result.names):
        columns.append(_convert_column(name.lower(), [chunk[name] for chunk in chunks]))
        schema.append(pa.field(name.lower(), columns[-1].type, metadata={"unit": result.units.get(name, "")}))
    return pa.table(columns, schema=pa.schema(schema))


def _convert_column(name: str, chunks: list[Any]) -> pa.ChunkedArray:
    """Convert to int64 for `INTEGER_COLUMNS`, and to floats of the precision received for the others."""
    default_type = pa.int64() if name in INTEGER_COLUMNS else pa.float64()
    arrays = []
    for cells in chunks:
        if isinstance(cells, np.ndarray):
            cells = pa.array(cells.astype(cells.dtype.newbyteorder("=")))
        is_float = pa.types.is_floating(cells.type)
        if is_float and name == "source_id":
            raise UserError("The service sends source_id as a float, which loses digits. Change --service.")
        try:
            arrays.append(cells if is_float and name not in INTEGER_COLUMNS else cells.cast(default_type))
        except pa.ArrowException as error:
            raise UserError(f"The service's column {name} is not numeric. Check --table.") from error
    return pa.chunked_array(arrays, arrays[0].type if arrays else default_type)
