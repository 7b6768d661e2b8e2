"""Convert a table's cells to usable rows, and accumulate them, counting every row that is dropped."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from galaccel.coordinates.phase_space import Array, StarColumns
from galaccel.coordinates.sky import (
    MIN_PARALLAX_MAS,
    TRANSFORM_CHUNK_SIZE,
    convert_galactic_to_icrs,
    convert_icrs_to_galactic,
)
from galaccel.errors import UserError
from galaccel.io.column_names import MEASURED, PHOTOMETRY
from galaccel.io.formats.raw import Chunk, RawTable
from galaccel.io.values import (
    NO_IDENTIFIER,
    coerce_numbers,
    encode_labels,
    parse_flags,
    parse_identifiers,
    parse_numbers,
)
from galaccel.utils.statistics import iter_slices

# Values that catalogues write, with either sign, for a missing value.
PLACEHOLDERS = np.array([999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999], dtype=np.float32)
MIN_OVERFLOW_VALUE = 1e15  # no real value is as large
MIN_VALID_MAG, MAX_VALID_MAG = -9, 50  # these exclude the placeholders −9.99 and 99.99
# Values that may be real, and are placeholders only if far more rows have them than have the values nearby.
ROUND_NUMBERS = np.array(
    [0, 99, 99.9, 99.99, 99.999, 100, 999, 1e3, 9999, 1e4, 99999, 1e5, 999999, 1e6], "f4"
)
MIN_SPIKE_COUNT = 5  # of rows, and also the least ratio to the count of any neighbouring value
NEIGHBOUR_COUNT = 10  # distinct values on each side
LENGTH_QUANTITIES = ("R", "x", "y", "z", "distance", "distance_error")
SINGLE_PRECISION_SUFFIXES = ("_error", "_corr", "ruwe", "_mag", *PHOTOMETRY)
SEARCH_BLOCK_SIZE = 1 << 20
MAX_DUPLICATE_OFFSET = 0.003  # degrees or kpc: more than a star moves between Gaia's releases
MIN_DUPLICATE_EXCESS = 3  # ratio of the equal rows to those that rounding alone gives
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes the bits evenly


@dataclass(frozen=True)
class ColumnMapping:
    """How one quantity is read from a table."""

    name: str
    scale: float  #: to the internal unit and sign
    has_unit: bool = False  #: False if the unit is only assumed
    has_user_unit: bool = False  #: the user gave the unit, which disables the checks on it
    mask_name: str | None = None  #: the column in which astropy marks missing values
    subtrahend: ColumnMapping | None = None  #: the redder magnitude of a colour, or the lower of two bounds
    bands: str | None = None  #: the photometric system, if the name identifies it
    is_optional: bool = False  #: non-numeric cells are missing values, and not errors
    is_magnitude: bool = False  #: an apparent magnitude, for which 0 means unknown
    is_corrected: bool = False  #: a parallax whose zero point is already removed
    exponent: float = 1  #: turns a variance or its inverse into an error, before `scale` is applied

    @property
    def display_name(self) -> str:
        return f"{self.name} - {self.subtrahend.name}" if self.subtrahend else self.name

    @property
    def source_names(self) -> list[str]:
        """All the columns of the table that it is computed from."""
        names = [self.name, self.mask_name] if self.mask_name else [self.name]
        return names + (self.subtrahend.source_names if self.subtrahend else [])


type Columns = dict[str, ColumnMapping]  # by quantity


def count_rows(values: StarColumns) -> int:
    """Return the length of the columns."""
    return len(next(iter(values.values()), ()))


def take_rows(values: StarColumns, indices: Array | slice) -> StarColumns:
    """Index every column with a mask, integer indices or a slice."""
    return {quantity: column[indices] for quantity, column in values.items()}


def subsample_columns(values: StarColumns, max_row_count: int) -> StarColumns:
    """Return a view of at most `max_row_count` evenly spaced rows."""
    return take_rows(values, slice(None, None, 1 + count_rows(values) // max_row_count))


def iter_values(
    table: RawTable, columns: Columns, label_codes: dict[str, int], note_counts: Counter[str]
) -> Iterator[StarColumns]:
    """Parse each chunk of `table` into an array for each quantity in `columns`, in internal units.

    New labels are added to `label_codes`, and the count of magnitudes of 0 to `note_counts`.
    """
    names = {name for column in columns.values() for name in column.source_names}
    for chunk in table.read_chunks(sorted(names)):
        values = {}
        zero_counts: dict[str, int] = {}  # by column name, since one column may serve several quantities
        for quantity, column in columns.items():
            if quantity == "source_id":
                values[quantity] = parse_identifiers(chunk[column.name], column.name)
            elif quantity == "label":
                values[quantity] = encode_labels(chunk[column.name], column.name, label_codes)
            else:
                values[quantity] = read_numbers(chunk, quantity, column, zero_counts)
        note_counts.update({_describe_placeholder(0, name): count for name, count in zero_counts.items()})
        if len({len(column) for column in values.values()}) > 1:
            raise UserError("Its columns differ in length.")
        yield values


def read_numbers(chunk: Chunk, quantity: str, column: ColumnMapping, zero_counts: dict[str, int]) -> Array:
    """Parse one column into the internal unit, with NaN for missing values.

    The count of magnitudes that are 0 is stored in `zero_counts`, under the column's name.
    """
    one_degree = 1 / abs(column.scale) if quantity in ("ra", "dec") else None
    try:
        numbers = parse_numbers(chunk[column.name], column.name, one_degree, in_hours=quantity == "ra")
    except ValueError, NotImplementedError:
        if not column.is_optional:
            raise
        numbers = coerce_numbers(chunk[column.name])
    if column.mask_name:
        numbers[parse_flags(chunk[column.mask_name])] = np.nan
    if column.exponent != 1:
        numbers = np.where(numbers > 0, numbers, np.nan) ** column.exponent
    if column.is_magnitude:
        zero_counts[column.name] = int(np.count_nonzero(is_zero := numbers == 0))
        numbers[is_zero] = np.nan
    if column.is_magnitude or quantity in PHOTOMETRY:
        numbers[(numbers > MAX_VALID_MAG) | (numbers < MIN_VALID_MAG)] = np.nan
    large_indices = np.flatnonzero(np.abs(numbers) >= PLACEHOLDERS[0])
    large = np.minimum(np.abs(numbers[large_indices]), MIN_OVERFLOW_VALUE)
    is_missing = large == MIN_OVERFLOW_VALUE
    if quantity not in LENGTH_QUANTITIES or abs(column.scale) == 1:  # 999 pc is a real length
        is_missing |= np.isin(large.astype(np.float32), PLACEHOLDERS)
    elif quantity == "distance":
        is_missing |= np.isin(large, ROUND_NUMBERS) & (large * abs(column.scale) > 0.99 / MIN_PARALLAX_MAS)
    numbers[large_indices[is_missing]] = np.nan
    numbers *= column.scale
    if column.subtrahend:
        return numbers - read_numbers(chunk, quantity, column.subtrahend, zero_counts)
    return numbers


def mask_placeholders(
    values: StarColumns, columns: Columns, placeholders: set[tuple[str, float]], note_counts: Counter[str]
) -> None:
    """Replace by NaN, in place, any round number that improbably many rows share.

    `placeholders` accumulates the (quantity, value) pairs, so that later chunks are masked too.
    """
    for quantity in filter(values.__contains__, (*MEASURED, "colour")):
        raw = (values[quantity] / columns[quantity].scale).astype(np.float32)
        candidates = raw[(np.abs(raw) >= ROUND_NUMBERS[1]) | (raw == 0)]
        numbers = ROUND_NUMBERS[1:] if quantity in ("parallax", "distance") else ROUND_NUMBERS
        distinct, counts = np.unique(candidates[np.isin(np.abs(candidates), numbers)], return_counts=True)
        for value, count in zip(distinct.tolist(), counts.tolist(), strict=True):
            if (quantity, value) in placeholders or _is_spike(raw, value, count, quantity):
                placeholders.add((quantity, value))
                values[quantity][raw == value] = np.nan
                note_counts[_describe_placeholder(value, columns[quantity].display_name)] += count


def _describe_placeholder(value: float, name: str) -> str:
    return f"values of exactly {value + 0:g} in {name} were treated as missing."


def _is_spike(numbers: Array, value: float, count: int, quantity: str) -> bool:
    """Return whether `count`, the number of rows with `value`, far exceeds that of each nearby value."""
    if count < MIN_SPIKE_COUNT:
        return False
    distinct, counts = np.unique(numbers[np.isfinite(numbers) & (numbers != value)], return_counts=True)
    if not len(distinct):
        # Stars may all be assigned one distance, but a constant radial velocity was never measured.
        return quantity == "radial_velocity" and count >= MIN_SPIKE_COUNT * (MIN_SPIKE_COUNT - 1)
    index = np.searchsorted(distinct, value)
    neighbour_counts = counts[max(index - NEIGHBOUR_COUNT, 0) : index + NEIGHBOUR_COUNT]
    return bool(count >= MIN_SPIKE_COUNT * neighbour_counts.max())


def filter_usable_rows(values: StarColumns, dropped_counts: Counter[str]) -> StarColumns:
    """Drop the rows that lack a coordinate, and convert sky columns to those of `Sky`.

    Each dropped row is added to `dropped_counts` under the first reason that applies.
    """

    def is_missing(*quantities: str) -> Array:
        return np.isnan(sum(values[quantity] for quantity in quantities if quantity in values))

    is_sky = "z" not in values
    if is_sky:
        depth = "parallax" if "parallax" in values else "distance"
        latitude = values["dec" if "dec" in values else "b"]
        invalid_masks = {
            "no_position": is_missing("ra", "dec", "l", "b") | (np.abs(latitude) > 90),
            f"no_{depth}": is_missing(depth),
            "no_proper_motion": is_missing("pmra", "pmdec", "pml", "pmb"),
            f"{depth}_not_positive": values[depth] <= 0,
        }
    else:
        invalid_masks = {
            "no_position": is_missing("R", "phi", "x", "y", "z") | (values.get("R", 1) <= 0),
            "no_velocity": is_missing("v_R", "v_phi", "v_x", "v_y", "v_z"),
        }
    mask = np.ones(count_rows(values), dtype=bool)
    for reason, is_invalid in invalid_masks.items():
        dropped_counts[reason] += int((mask & is_invalid).sum())
        mask &= ~is_invalid
    values = dict(values) if mask.all() else take_rows(values, mask)
    if is_sky:
        _convert_to_gaia_columns(values)
    suffixes = SINGLE_PRECISION_SUFFIXES if is_sky else PHOTOMETRY
    return {q: column.astype(np.float32) if q.endswith(suffixes) else column for q, column in values.items()}


def _convert_to_gaia_columns(values: StarColumns) -> None:
    for quantity in values:
        if quantity.endswith("_error"):
            values[quantity] = np.fmax(values[quantity], 0)
        elif quantity.endswith("_corr"):
            values[quantity] = np.clip(np.nan_to_num(values[quantity]), -1, 1)
    if "distance" in values:
        values["parallax"] = 1 / values.pop("distance")
        if "distance_error" in values:
            values["parallax_error"] = values.pop("distance_error") * values["parallax"] ** 2
    if "pml" in values and "l" not in values:
        values["l"], values["b"] = convert_icrs_to_galactic(values["ra"], values["dec"])
    if "l" in values:
        values["ra"], values["dec"], cos, sin = convert_galactic_to_icrs(values.pop("l"), values.pop("b"))
        if "pml" in values:
            pml, pmb = values.pop("pml"), values.pop("pmb")
            values["pmra"], values["pmdec"] = cos * pml + sin * pmb, cos * pmb - sin * pml
        if "pml_error" in values or "pmb_error" in values:
            l_error, b_error = (values.pop(key, np.zeros_like(cos)) for key in ("pml_error", "pmb_error"))
            values["pmra_error"] = np.hypot(cos * l_error, sin * b_error)
            values["pmdec_error"] = np.hypot(sin * l_error, cos * b_error)
            error_product = np.maximum(values["pmra_error"] * values["pmdec_error"], 1e-30)
            values["pmra_pmdec_corr"] = np.clip(cos * sin * (b_error**2 - l_error**2) / error_product, -1, 1)
    values.setdefault("radial_velocity", np.full(len(values["ra"]), np.nan))


class ColumnStore:
    """The rows read so far, in one array for each quantity, so that they are never held twice.

    The arrays double in size as they fill. Their unwritten part takes no memory.
    """

    def __init__(self) -> None:
        self.row_count = 0
        self.is_single_precision = False
        self.table_ends: list[int] = []  # the row count after each table
        self._arrays: StarColumns = {}

    @property
    def values(self) -> StarColumns:
        return take_rows(self._arrays, slice(self.row_count))

    def append(self, values: StarColumns) -> None:
        """Append rows. A quantity that only some rows have is filled in as missing for the others."""
        start, end = self.row_count, self.row_count + count_rows(values)
        for quantity in self._arrays | values:
            fill_value = 0 if quantity.endswith(("_error", "_corr")) else np.nan
            if quantity == "source_id":
                fill_value = NO_IDENTIFIER
            previous = self._arrays.get(quantity)
            if previous is None or len(previous) < end:
                dtype = values[quantity].dtype if previous is None else previous.dtype
                is_float32 = self.is_single_precision and dtype.kind == "f"
                self._arrays[quantity] = np.empty(2 * end, np.float32 if is_float32 else dtype)
                if start:
                    self._arrays[quantity][:start] = fill_value if previous is None else previous[:start]
            self._arrays[quantity][start:end] = values.get(quantity, fill_value)
        self.row_count = end

    def release(self) -> StarColumns:
        """Return the columns and drop the references to them, so that the caller can free each."""
        values = self.values
        self._arrays = {}
        return values

    def to_single_precision(self) -> None:
        """Convert the float64 columns to float32 in place, and store later rows likewise."""
        self.is_single_precision = True
        for quantity, array in self._arrays.items():
            if array.dtype == float:
                self._arrays[quantity] = array[: self.row_count].astype(np.float32)

    def filter_rows(self, mask: Array) -> None:
        """Retain the rows where `mask`, of shape (row_count,), is True."""
        for quantity, array in self._arrays.items():
            self._arrays[quantity] = array[: self.row_count][mask]
        self.table_ends = [int(np.count_nonzero(mask[:end])) for end in self.table_ends]
        self.row_count = int(np.count_nonzero(mask))

    def find_duplicates(self) -> Array:
        """Return a mask of the rows that repeat another's position, and its identifier or its motion.

        An identifier alone is not enough: spreadsheets round them, and simulations number each file from 0.
        """
        values = self.values

        def select(*quantities: str) -> list[Array]:
            return [values[quantity] for quantity in quantities if quantity in values]

        position = select("ra", "dec", "R", "phi", "x", "y", "z")
        motion = select("parallax", "pmra", "pmdec", "v_R", "v_phi", "v_x", "v_y", "v_z")
        lacks_velocity = np.isnan(values.get("radial_velocity", position[0]))
        is_duplicate = np.zeros(self.row_count, dtype=bool)
        has_identifier = np.zeros(self.row_count, dtype=bool)
        if "source_id" in values:
            has_identifier = values["source_id"] != NO_IDENTIFIER
            first, later = _find_equal_keys(values["source_id"], lacks_velocity)
            offsets = [np.abs(x[first] - x[later]) for x in select("ra", "dec", "R", "x", "z")]
            is_duplicate[later[np.max(offsets, axis=0) < MAX_DUPLICATE_OFFSET]] = True
        if len(self.table_ends) > 1:
            first, later = _find_equal_keys(_hash_rows([*position, *motion]), lacks_velocity)
            first_table, later_table = np.searchsorted(self.table_ends, [first, later], "right")
            is_duplicate[later[first_table != later_table]] = True
        if not has_identifier.all():
            # Some catalogues give both stars of a binary the same astrometry, but not the same magnitude.
            attributes = motion + select("magnitude")
            first, later = _find_equal_keys(_hash_rows([*position, *attributes]), lacks_velocity)
            copies = later[~(has_identifier[first] & has_identifier[later])]
            chance_count = _count_chance_matches(position, attributes) if len(copies) else 0
            if len(copies) > MIN_DUPLICATE_EXCESS * chance_count:
                is_duplicate[copies] = True
        return is_duplicate


class StridedSubsample:
    """Every nth row of a stream of chunks, where n doubles as needed to hold at most `max_row_count` rows."""

    def __init__(self, max_row_count: int) -> None:
        self.max_row_count = max_row_count
        self.stride = 1
        self.input_row_count = 0
        self.store = ColumnStore()

    def add(self, values: StarColumns) -> None:
        """Add the rows of a chunk that fall on the stride."""
        while self.store.row_count + count_rows(values) // self.stride > self.max_row_count:
            self.stride *= 2
            self.store.filter_rows(np.arange(self.store.row_count) % 2 == 0)
        self.store.append(take_rows(values, slice(-self.input_row_count % self.stride, None, self.stride)))
        self.input_row_count += count_rows(values)


def hash_to_unit_interval(values: StarColumns) -> Array:
    """Return a pseudo-random number in [0, 1) for each star, from a hash of its position and motion.

    It does not depend on the order of the rows, and a star that two files share gets the same number twice.
    """
    quantities = ("ra", "dec", "pmra", "pmdec", "R", "x", "y", "z", "v_R", "v_x", "v_z")
    columns = [values[quantity].astype(np.float32) for quantity in quantities if quantity in values]
    padding = [np.zeros(count_rows(values))] * 2  # extra rounds, so that the last column affects every bit
    return (_hash_rows([*columns, *padding]).view(np.uint64) >> np.uint64(11)) / 2.0**53


def _hash_rows(columns: list[Array]) -> Array:
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for rows in iter_slices(len(keys), TRANSFORM_CHUNK_SIZE):
        chunk = keys[rows]
        for column in columns:
            chunk ^= chunk >> np.uint64(29)
            chunk *= HASH_MULTIPLIER
            chunk += column[rows].astype(float, copy=False).view(np.uint64)
    return keys.view(np.int64)


def _count_chance_matches(position: list[Array], attributes: list[Array]) -> int:
    """Count the equal rows after shuffling `attributes` against `position`: those that rounding explains."""
    keys = _hash_rows(attributes)
    np.random.default_rng(0).shuffle(keys)
    keys += _hash_rows(position) * HASH_MULTIPLIER.astype(np.int64)
    keys.sort()
    return int(np.count_nonzero(keys[1:] == keys[:-1]))


def _find_equal_keys(keys: Array, is_low_priority: Array) -> tuple[Array, Array]:
    """Return index pairs (best, other) of rows with equal keys. The best is the first of high priority."""
    sorted_keys = np.sort(keys)
    repeated = sorted_keys[1:][(sorted_keys[1:] == sorted_keys[:-1]) & (sorted_keys[1:] != NO_IDENTIFIER)]
    del sorted_keys
    if not len(repeated):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    blocks = (keys[rows] for rows in iter_slices(len(keys), SEARCH_BLOCK_SIZE))
    masks = [repeated.take(repeated.searchsorted(block), mode="clip") == block for block in blocks]
    indices = np.flatnonzero(np.concatenate(masks))
    order = indices[np.lexsort((is_low_priority[indices], keys[indices]))]
    is_later = np.concatenate([[False], np.diff(keys[order]) == 0])
    first = np.maximum.accumulate(np.where(is_later, 0, np.arange(len(order))))
    return order[first[is_later]], order[is_later]
