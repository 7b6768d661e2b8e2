"""Read the usable rows of a file, directory, glob or in-memory table."""

import csv
import glob
import os
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array, StarColumns
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.axes import MIN_STAR_COUNT_FOR_SCATTER, CartesianAxes
from galaccel.io.column_names import MissingColumnsError, is_known_column, rank_columns
from galaccel.io.columns import ColumnMatcher, build_column_mapping
from galaccel.io.formats import find_cds_description, open_tables, wrap_read_errors
from galaccel.io.formats.memory import is_records, wrap_in_memory_table
from galaccel.io.formats.raw import INCOMPLETE_MARKER, RawTable, add_derived_columns, check_row_count
from galaccel.io.rows import (
    Columns,
    ColumnStore,
    StridedSubsample,
    count_rows,
    filter_usable_rows,
    iter_values,
    mask_placeholders,
    take_rows,
)
from galaccel.io.validation import VALIDATED_QUANTITIES, correct_error_units, validate_stars
from galaccel.io.values import parse_identifiers
from galaccel.io.zero_point import AUTO, build_no_zero_point_warning, subtract_zero_point
from galaccel.utils.progress import create_progress_bar

# Files that accompany the data in a directory.
NOT_DATA_PREFIXES = (".", "_", "~$", "readme", "licen", "md5sum", "sha256sum", "thumbs.db", "desktop.ini")
# Files that accompany the partitions of a HATS catalogue.
HATS_FILES = re.compile(
    r"(\w+\.)?properties|partition_(join_)?info\.csv|(point_map|skymap[.\d]*)\.fits"
    r"|(catalog|provenance)_info\.json|(data_thumbnail|per_pixel_statistics)\.parquet"
)
HATS_PARTITION = re.compile(r"(.*?)(?:/dataset)?/Norder=(\d+)/Dir=\d+/Npix=(\d+)(?:[./].*)?")
NOT_DATA_SUFFIXES = {
    *(".md", ".rst", ".pdf", ".png", ".jpg", ".log"),
    *(".py", ".ipynb", ".sh", ".sql", ".adql", ".yaml"),
}
PARTIAL_DOWNLOAD_SUFFIXES = {".crdownload", ".part", ".download"}
MAX_QUOTE_CHARACTERS = 600
MAX_STAR_COUNT = 200_000_000  # after the cuts: 13 to 16 GB
VALIDATION_ROWS = 20_000
VALIDATION_ROWS_PER_FILE = 600
# The Gaia archive's row limits, which leave no mark in a FITS or CSV file. The limit for anonymous users has
# reportedly fallen from 3,000,000, and older files are still in use.
SYNC_QUERY_ROW_LIMIT = 2000
ANONYMOUS_ROW_LIMITS = (50_000, 3_000_000)
MIN_GAIA_SOURCE_ID = 10**15  # nearly all of Gaia's are larger, and a mock's are smaller
TRUNCATION_HINT = (
    "The missing stars are not a random subset. Fetch them all with galaccel-query --download, which "
    "can split the query; or take a random subset with galaccel-query --fraction."
)

# Takes a chunk, and whether the catalogue is large. Yields each cut's name and the mask of rows that pass it.
RowFilter = Callable[[StarColumns, bool], Iterator[tuple[str, Array]]]


@dataclass
class CatalogueReader:
    """Reads tables one chunk at a time, and stores only the stars that pass `row_filter`.

    The first five fields are options. `read` fills the others.
    """

    column_overrides: dict[str, str]
    zero_point: float | str = 0.0
    row_filter: RowFilter = lambda values, is_large: iter(())
    excluded_columns: Collection[str] = ()  # optional columns that are dropped to save memory
    single_precision_threshold: float = np.inf  # the star count above which values are stored as float32

    store: ColumnStore = field(default_factory=ColumnStore)
    row_count: int = 0
    dropped_counts: Counter[str] = field(default_factory=Counter)
    cut_counts: Counter[str] = field(default_factory=Counter)
    columns: Columns = field(default_factory=dict)  # the first file's, where files differ
    label_codes: dict[str, int] = field(default_factory=dict)
    bands: set[str | None] = field(default_factory=set)
    surveys: list[str | None] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: dict[str, AnalysisWarning] = field(default_factory=dict)  # the first for each code
    has_particles: bool = False

    _note_counts: Counter[str] = field(default_factory=Counter)  # by the text that follows the count
    _origins_by_row_limit: dict[int, list[str]] = field(default_factory=dict)
    _unread_bytes: Counter[str] = field(default_factory=Counter)  # by file suffix
    _skipped_file_errors: list[UserError] = field(default_factory=list)
    _placeholders: set[tuple[str, float]] = field(default_factory=set)
    _validation_sample: StridedSubsample = field(default_factory=partial(StridedSubsample, VALIDATION_ROWS))
    _files: list[tuple[str, Columns, StridedSubsample]] = field(default_factory=list)

    def read(self, source: Any) -> None:
        """Read, validate and deduplicate `source`: a path, a glob, an in-memory table, or a list of them."""
        sources = source if isinstance(source, list | tuple) and not is_records(source) else [source]
        skipped: list[Path] = []
        inputs: list[Any] = []  # listed first, so that a missing file is reported before a long read
        for item in sources:
            inputs += list_catalogue_files(item, skipped) if isinstance(item, str | os.PathLike) else [item]
        files = [item for item in inputs if isinstance(item, Path)]
        for file in files:
            self._unread_bytes[file.suffix] += file.stat().st_size
        self._report_skipped_directories(skipped, set(files))
        with create_progress_bar("Reading", unit=" rows", unit_scale=True) as bar:
            for number, item in enumerate(inputs, 1):
                if isinstance(item, Path):
                    self._add_file(item, bar)
                    continue
                with wrap_read_errors("the table"):
                    origin = f"Table {number} of {len(inputs)}" if len(inputs) > 1 else "The table"
                    self._add_tables([wrap_in_memory_table(item)], origin, bar)
        if self._skipped_file_errors and not self.row_count:
            raise self._skipped_file_errors[0]
        if not self.row_count:
            is_one_path = len(sources) == 1 and isinstance(sources[0], str | os.PathLike)
            raise UserError(f"{sources[0] if is_one_path else 'The catalogue'} is empty: it has no rows.")
        self._validate()
        if (is_duplicate := self.store.find_duplicates()).any():
            self.dropped_counts["duplicate"] = int(is_duplicate.sum())
            self.store.filter_rows(~is_duplicate)
        self.notes += [_describe_row_limit(*item) for item in self._origins_by_row_limit.items()]
        self.notes += [f"{count:,} {text}" for text, count in self._note_counts.items() if count]

    def warn(self, warning: AnalysisWarning) -> None:
        """Record `warning`, and add its message to the notes."""
        self.notes.append(warning.message)
        self.warnings.setdefault(warning.code, warning)

    def _report_skipped_directories(self, directories: list[Path], files: set[Path]) -> None:
        unread = ", ".join(
            str(directory)
            for directory in directories
            if any(file not in files and _is_data_file(file) for file in _expand_glob(directory / "**"))
        )
        if unread:
            self.notes.append(
                f"These directories were not read: {textwrap.shorten(unread, MAX_QUOTE_CHARACTERS)}. "
                "To read one, list it in data.path as well."
            )

    def _add_file(self, file: Path, bar: Any) -> None:
        rows_before = self.row_count
        try:
            with open_tables(file, partial(is_known_column, overrides=self.column_overrides)) as tables:
                self._add_tables(tables, str(file), bar)
        except UserError as error:
            # A CDS catalogue also has tables of notes and references.
            if not (isinstance(error.__cause__, MissingColumnsError) and find_cds_description(file)):
                raise
            self._skipped_file_errors.append(error)
            self.notes.append(f"{file} was not read, since it lacks the columns of a table of stars.")
        size = file.stat().st_size
        self._unread_bytes[file.suffix] -= size
        remaining_rows = (self.row_count - rows_before) * self._unread_bytes[file.suffix] / size
        check_row_count(self.row_count, estimated_total=self.row_count + remaining_rows)

    def _add_tables(self, tables: list[RawTable], origin: str, bar: Any) -> None:
        for matcher, columns in self._select_star_tables(tables):
            table = matcher.table
            self.has_particles |= matcher.has_particles
            check_row_count(self.row_count + (table.row_count or 0))
            if self.columns and any((key in columns) != (key in self.columns) for key in ("R", "phi", "x")):
                raise UserError("It has other coordinates than the files before it. Read them separately.")
            self.columns = columns | self.columns
            self.bands |= {columns[key].bands for key in ("magnitude", "colour") if key in columns}
            self.surveys.append(table.survey)
            bar.total = None if self._files else table.row_count
            self._files.append((origin, columns, StridedSubsample(VALIDATION_ROWS_PER_FILE)))
            rows_before = self.row_count
            is_gaia = False
            for values in iter_values(table, columns, self.label_codes, self._note_counts):
                if self.row_count == rows_before and not table.survey:
                    self.notes += correct_error_units(values, columns)
                self.row_count += count_rows(values)
                check_row_count(self.row_count)
                bar.update(count_rows(values))
                is_gaia |= "source_id" in values and bool((values["source_id"] > MIN_GAIA_SOURCE_ID).any())
                self._add_chunk(values, matcher)
            self.store.table_ends.append(self.store.row_count)
            if matcher.zero_point == AUTO and self.row_count > rows_before:
                self.warn(build_no_zero_point_warning(matcher.is_dr4))
            self._report_truncation(table, self.row_count - rows_before, is_gaia)

    def _select_star_tables(self, tables: list[RawTable]) -> list[tuple[ColumnMatcher, Columns]]:
        """Return a file's table with the most usable columns, and any others that have the same columns."""
        matches = []
        failures = []
        for table in tables:
            add_derived_columns(table)
            try:
                matcher = ColumnMatcher(table, self.column_overrides, self.zero_point)
                matches.append((matcher, matcher.match()))
            except MissingColumnsError as error:
                known_count = sum(is_known_column(name, self.column_overrides) for name in table.names)
                failures.append((known_count, error))
        if not matches:
            raise max(failures, key=lambda pair: pair[0])[1] if failures else UserError("It holds no table.")
        best, _ = max(matches, key=lambda match: ("radial_velocity" in match[1], len(match[1])))
        selected = [match for match in matches if match[0].table.names == best.table.names]
        self.notes += best.notes
        if len(selected) < len(matches):
            self.notes.append(f"A file holds {len(matches)} tables of stars, and the most complete was read.")
        return selected

    def _add_chunk(self, values: StarColumns, matcher: ColumnMatcher) -> None:
        _, columns, file_sample = self._files[-1]
        mask_placeholders(values, columns, self._placeholders, self._note_counts)
        validated = {key: column for key, column in values.items() if key in VALIDATED_QUANTITIES}
        file_sample.add(validated)
        # The combined sample takes only files with the first file's quantities, apart from radial velocity.
        if (VALIDATED_QUANTITIES & self._files[0][1].keys()) ^ validated.keys() <= {"radial_velocity"}:
            self._validation_sample.add(validated)
        if (ratio := values.pop("parallax_over_error", None)) is not None:
            values["parallax_error"] = values["parallax"] / np.where(ratio == 0, np.nan, ratio)
        if matcher.zero_point != AUTO:
            subtract_zero_point(values, matcher.zero_point, matcher.is_dr4, self._note_counts)
        excluded = set(self.excluded_columns) - {"source_id"}  # still needed to find duplicates
        values = {key: column for key, column in values.items() if key not in excluded}
        values = filter_usable_rows(values, self.dropped_counts)
        mask = self._apply_row_filter(values)
        self.store.append(values if mask.all() else take_rows(values, mask))
        if self.store.row_count > self.single_precision_threshold and not self.store.is_single_precision:
            self.store.to_single_precision()
            self.store.filter_rows(self._apply_row_filter(self.store.values))
        if self.store.row_count > MAX_STAR_COUNT:
            raise UserError(
                f"More than {MAX_STAR_COUNT:,} stars pass the cuts, which is the limit. Set "
                "data.max_distance or data.min_parallax_over_error."
            )

    def _apply_row_filter(self, values: StarColumns) -> Array:
        mask = np.ones(count_rows(values), dtype=bool)
        for key, passes in self.row_filter(values, self.store.is_single_precision):
            self.cut_counts[key] += int((mask & ~passes).sum())
            mask &= passes
        return mask

    def _report_truncation(self, table: RawTable, row_count: int, is_gaia: bool) -> None:
        origin, columns, _ = self._files[-1]
        could_be_query_result = "z" not in columns and not (table.survey or table.is_complete)
        if table.is_truncated:
            summary = f"{origin} was truncated by the archive after {row_count:,} rows (marked OVERFLOW)."
            self.warn(AnalysisWarning("cut_short", f"{summary} {TRUNCATION_HINT}"))
        elif could_be_query_result and row_count in (SYNC_QUERY_ROW_LIMIT, *ANONYMOUS_ROW_LIMITS):
            self._origins_by_row_limit.setdefault(row_count, []).append(origin)
            # Users also choose 2000 rows deliberately, and any size for a mock.
            if is_gaia and row_count in ANONYMOUS_ROW_LIMITS:
                warning = AnalysisWarning("cut_short", _describe_row_limit(row_count, [origin]))
                self.warnings.setdefault(warning.code, warning)

    def _validate(self) -> None:
        """Validate each file as well as all, since overall medians hide one small file in another unit."""
        files = [
            (origin, columns, sample.store.values)
            for origin, columns, sample in self._files
            if sample.store.row_count >= MIN_STAR_COUNT_FOR_SCATTER and len(self._files) > 1
        ]
        errors = []
        for origin, columns, values in files:
            try:
                validate_stars(values, columns, is_complete=False)
            except UserError as error:
                errors.append(f"{origin} is unlike the rest. Convert it, or read it alone: {error}")
        axes = (CartesianAxes.from_columns(filter_usable_rows(values, Counter())) for *_, values in files)
        if "x" in self.columns and len(set(axes)) > 1:
            errors.append("The files measure x, y and z from different origins. Convert them to one.")
        if self._validation_sample.store.row_count and not 0 < len(errors) < len(files) / 2:
            validate_stars(self._validation_sample.store.values, self.columns)
        if errors:
            raise UserError(errors[0])


def _describe_row_limit(row_count: int, origins: list[str]) -> str:
    subject = f"{origins[0]} has"
    if len(origins) > 1:
        subject = f"{len(origins):,} tables, such as {origins[0]}, have"
    summary = f"{subject} exactly {row_count:,} rows, a limit of the Gaia archive, so may be truncated."
    return f"{summary} {TRUNCATION_HINT}"


def list_catalogue_files(
    source: str | os.PathLike[str], skipped_directories: list[Path] | None = None
) -> list[Path]:
    """Return the sorted data files that a path, directory or glob refers to.

    Subdirectories that are not searched are appended to `skipped_directories`.
    """
    path = Path(source).expanduser()
    if path.is_file():
        files = [path]
    else:
        entries = path.iterdir() if path.is_dir() else _expand_glob(path)
        files = _find_data_files(entries, [] if skipped_directories is None else skipped_directories)
        _require_partitions(files)
    for directory in sorted({path if path.is_dir() else path.parent, *(file.parent for file in files)}):
        if (marker := directory / INCOMPLETE_MARKER).is_file():
            text = textwrap.shorten(marker.read_text("utf-8", errors="replace"), MAX_QUOTE_CHARACTERS)
            raise UserError(f'{directory} is an unfinished download. Its {INCOMPLETE_MARKER} says: "{text}"')
    if not files:
        if path.is_dir():
            raise UserError(f"The directory {source} holds no catalogue files.")
        raise UserError(f"No such file or directory: {source}. Check data.path.")
    for file in files:
        if file.suffix in PARTIAL_DOWNLOAD_SUFFIXES:
            raise UserError(f"{file} is an unfinished download. Let it finish, or remove it.")
    return files


def _find_data_files(entries: Iterable[Path], skipped_directories: list[Path]) -> list[Path]:
    """Return the data files among `entries`, or those in their subdirectories if there are none."""
    visible = sorted(entry for entry in entries if not entry.name.startswith("."))
    files = set(filter(_is_data_file, visible))
    has_own_files = bool(files)
    is_hats = any(entry.name.endswith("properties") for entry in visible)
    for directory in filter(Path.is_dir, visible):
        if (not has_own_files or (is_hats and directory.name == "dataset")) and not _is_auxiliary(directory):
            files.update(_find_data_files(directory.iterdir(), skipped_directories))
        else:
            skipped_directories.append(directory)
    return sorted(files)


def _require_partitions(files: list[Path]) -> None:
    """Raise `UserError` if `files` lack a partition that their HATS catalogue lists."""
    present: dict[str, set[tuple[str, ...]]] = {}
    for file in files:
        if partition := HATS_PARTITION.fullmatch(file.absolute().as_posix()):
            present.setdefault(partition[1], set()).add(partition.groups()[1:])
    for root, partitions in present.items():
        if not (listing := Path(root, "partition_info.csv")).is_file():
            continue
        with wrap_read_errors(listing):
            rows = csv.DictReader(listing.read_text("utf-8-sig").splitlines())
            expected = {(row["Norder"].strip(), row["Npix"].strip()) for row in rows}
        if missing := sorted(expected - partitions):
            raise UserError(
                f"Of the {len(expected):,} partitions of the HATS catalogue {root}, data.path lacks "
                f"{len(missing):,}, such as Norder={missing[0][0]} Npix={missing[0][1]}. Add them, or to use "
                f"this part of the sky alone, move {listing.name} away."
            )


def _is_auxiliary(directory: Path) -> bool:
    """Return True for a writer's temporary directory, or the margins or index of a HATS collection."""
    return directory.name.startswith("_") or any(
        re.search(rb"dataproduct_type\s*=\s*(margin|index|association)", file.read_bytes())
        for file in directory.glob("*properties")
    )


def read_identifiers(file: Path) -> Array:
    """Read the source_id column of a table, as int64."""
    with open_tables(file, is_known_column) as tables:
        for table in tables:
            for name in rank_columns("source_id", table.names):
                chunks = table.read_chunks([name])
                return np.concatenate([parse_identifiers(chunk[name], name) for chunk in chunks])
        raise UserError("It has no source_id column.")


def read_positions(file: Path) -> StarColumns:
    """Read the columns R, z and, if present, phi, in kpc and radians and in the file's row order."""
    with open_tables(file, is_known_column) as tables:
        for table in tables:
            columns = {
                quantity: build_column_mapping(quantity, names[0], table)
                for quantity in ("R", "z", "phi")
                if (names := list(rank_columns(quantity, table.names)))
            }
            if {"R", "z"} <= columns.keys() and (chunks := list(iter_values(table, columns, {}, Counter()))):
                return {key: np.concatenate([chunk[key] for chunk in chunks]) for key in columns}
        raise UserError("It needs the columns R and z, in kpc, and at least one row.")


def _expand_glob(pattern: Path) -> Iterator[Path]:
    """Expand `pattern`, treating its existing parent directories literally, as `run [2]` requires."""
    directory = next((parent for parent in pattern.parents if parent.is_dir()), pattern.parent)
    names = glob.glob(str(pattern.relative_to(directory)), root_dir=directory, recursive=True)  # noqa: PTH207
    return (directory / name for name in names)


def _is_data_file(file: Path) -> bool:
    name = file.name.lower()
    is_other = name.startswith(NOT_DATA_PREFIXES) or file.suffix.lower() in NOT_DATA_SUFFIXES
    return not is_other and not HATS_FILES.fullmatch(name) and file.is_file()
