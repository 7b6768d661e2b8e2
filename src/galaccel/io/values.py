"""Convert columns of cells, as files store them, to numbers, identifiers, labels and flags."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.errors import UserError

NO_IDENTIFIER = NO_LABEL = -1
MAX_LABEL_COUNT = 20
MAX_EXACT_FLOAT = 2**53
CELL_PADDING = " \t\xa0\"'="  # spreadsheets write ="123" to preserve digits
# A cell with no digit is missing, as are the error values of spreadsheets and old C libraries.
MISSING = r"^\D*$|^#DIV/0!$|^-?1\.#"
DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
SEXAGESIMAL = re.compile(r"([-+]?)(\d+)([ :hd°])\s*(\d+)[ :m']\s*(\d+\.?\d*)[s\"]?")
DEGREES_PER_HOUR = 15.0
MIN_UNSIGNED_ZERO_COUNT = 10  # this many stars at 0° and none at −0° has a probability of 0.001


def parse_numbers(cells: Any, name: str, degree: float | None = None, in_hours: bool = False) -> Array:
    """Return `cells` as a new float64 array, with NaN for missing values.

    Parameters
    ----------
    cells
        A numpy or Arrow array of numbers or strings, with shape (N,).
    name
        The column's name, for error messages.
    degree
        1° in the column's unit. If it is given, the cells may be sexagesimal.
    in_hours
        Whether a sexagesimal 01:00:00 means 15°.
    """
    numeric = _to_numeric_array(cells, name)
    if numeric is not None:
        return np.ma.filled(numeric.astype(np.float64), np.nan)
    import pyarrow as pa
    import pyarrow.compute as pc

    text = pc.utf8_trim(_to_string_array(cells), CELL_PADDING)
    try:
        return parse_numbers(text.cast(pa.float64()), name)
    except pa.ArrowInvalid:
        text = pc.utf8_normalize(text, "NFKC")  # converts full-width digits and special spaces to ASCII
        text = pc.if_else(pc.match_substring_regex(text, MISSING), pa.nulls(len(text), text.type), text)
    text = pc.replace_substring_regex(text, "[−–]", "-")
    text = pc.replace_substring_regex(text, r"(\d)[dD]([-+]\d+)$", r"\1e\2")  # Fortran's exponent
    text = _normalise_decimal_mark(text, name)
    invalid = text.filter(pc.invert(pc.match_substring_regex(text, DECIMAL)))
    if len(invalid) == 0:
        return parse_numbers(text.cast(pa.float64()), name)
    if degree and len(invalid) == len(text) - text.null_count:
        return degree * np.array([_parse_sexagesimal(cell, name, in_hours) for cell in text.to_pylist()])
    raise _create_number_error(name, invalid[0].as_py())


def parse_identifiers(cells: Any, name: str) -> Array:
    """Return `cells` as int64, with `NO_IDENTIFIER` where a value is missing or was rounded by a float."""
    numeric = _to_numeric_array(cells, name)
    if numeric is None:
        import pyarrow as pa
        import pyarrow.compute as pc

        text = pc.utf8_trim(_to_string_array(cells), CELL_PADDING)
        text = pc.replace_substring_regex(text, r"(?i)^Gaia[ _]?E?DR\d[ _]", "")
        try:
            return parse_identifiers(text.cast(pa.int64()), name)
        except pa.ArrowInvalid:
            strings = [cell or "" for cell in text.to_pylist()]
            # A value that no float can represent proves that the column's ".0" is only formatting.
            matches = (re.fullmatch(r"(\d{1,19})\.0*", cell) for cell in strings)
            is_exact = any(match and float(match[1]) != int(match[1]) for match in matches)
            return np.array([_parse_identifier(cell, is_exact) for cell in strings], dtype=np.int64)
    if numeric.dtype.kind == "f":
        numeric = np.ma.filled(numeric, np.nan)
        max_exact = 2.0 ** (np.finfo(numeric.dtype).nmant + 1)
        numeric = np.where(np.abs(numeric) < max_exact, numeric, NO_IDENTIFIER)
    return np.ma.filled(numeric.astype(np.int64), NO_IDENTIFIER)


def encode_labels(cells: Any, name: str, codes: dict[str, int]) -> Array:
    """Return each cell's int32 code, or `NO_LABEL`. New labels are added to `codes`."""
    numeric = _to_numeric_array(cells, name)
    if numeric is None:
        encoded = _to_string_array(cells).fill_null("").dictionary_encode()
        distinct, indices = encoded.dictionary.to_pylist(), _to_numeric_array(encoded.indices, name)
    else:
        distinct, indices = np.unique(np.ma.filled(numeric.astype(float), np.nan), return_inverse=True)
    distinct_codes = []
    for label in map(_normalise_label, distinct):
        distinct_codes.append(NO_LABEL if label is None else codes.setdefault(label, len(codes)))
        if len(codes) > MAX_LABEL_COUNT:
            raise UserError(
                f"Column {name} has more than {MAX_LABEL_COUNT} different values, and data.tracers makes a "
                "tracer of each. Bin them into a column of a few labels."
            )
    return np.array(distinct_codes, np.int32)[indices]


def _normalise_label(cell: Any) -> str | None:
    """Return one spelling for labels that formats write differently: 1 and 1.0, True and true."""
    text = str(cell).strip()
    if re.match(DECIMAL, text):
        number = float(text)
        return str(int(number)) if number.is_integer() else f"{number:.6g}"
    if text.lower() in ("", "--", "nan", "none", "null", "<na>"):
        return None
    return text.lower() if text.lower() in ("true", "false") else text


def coerce_numbers(cells: Any) -> Array:
    """Convert like `parse_numbers`, but return NaN for non-numeric cells instead of raising."""
    try:
        return parse_numbers(cells, "")
    except ValueError, NotImplementedError:
        items = cells.tolist()
        return np.array([float(c) if re.match(DECIMAL, str(c).strip()) else np.nan for c in items])


def parse_flags(cells: Any) -> Array:
    """Return `cells` as a boolean array."""
    if isinstance(cells, np.ndarray):
        return cells.astype(bool)
    return parse_numbers(cells.cast("bool").cast("int8"), "mask") == 1


def _parse_identifier(cell: str, is_exact: bool) -> int:
    if match := re.fullmatch(r"\+?(\d{1,19})(\.0*)?", cell):
        limit = MAX_EXACT_FLOAT if match[2] and not is_exact else 2**63
        return int(match[1]) if int(match[1]) < limit else NO_IDENTIFIER
    if re.search(MISSING, cell) or re.match(DECIMAL, cell.replace(",", ".")):
        return NO_IDENTIFIER
    return int.from_bytes(hashlib.blake2b(cell.encode(), digest_size=7).digest())


def _to_numeric_array(cells: Any, name: str) -> Array | None:
    """Return `cells` as a numpy array, perhaps masked, or None if they are text."""
    if isinstance(cells, np.ndarray):
        if cells.ndim != 1:
            raise UserError(f"Column {name} has several values in each row.")
        return cells if cells.dtype.kind in "iuf" else None
    import pyarrow as pa

    if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        return None
    # Read the buffers directly: Arrow's conversion imports pandas, and passes integers through floats.
    cells = cells.cast(pa.int64() if pa.types.is_integer(cells.type) else pa.float64())
    valid, data = cells.buffers()
    rows = slice(cells.offset, cells.offset + len(cells))
    values = np.frombuffer(data or b"", np.int64 if cells.type == pa.int64() else np.float64, rows.stop)[rows]
    if not cells.null_count:
        return values
    is_valid = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows]
    return np.ma.array(values, mask=is_valid == 0)


def _to_string_array(cells: Any) -> Any:
    import pyarrow as pa

    if isinstance(cells, np.ndarray):
        items = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells.tolist()]
        return pa.array(items, pa.string())
    return cells.cast(pa.string())


def _normalise_decimal_mark(text: Any, name: str) -> Any:
    """Decide from all cells whether a comma marks decimals or thousands, and convert to decimal points."""
    import pyarrow.compute as pc

    def filter_matches(pattern: str) -> Any:
        return text.filter(pc.match_substring_regex(text, pattern))

    text = pc.replace_substring_regex(text, r"^([-+]?\d{1,3})[ '](\d{3}([.,]\d*)?)$", r"\1\2")
    with_comma = filter_matches(",")
    if len(with_comma) == 0:
        return text
    if len(filter_matches(r"\.")) == 0 or len(filter_matches(r"\.\d{3},")):
        return pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    if len(filter_matches(r"^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$")) == len(with_comma):
        return pc.replace_substring(text, ",", "")
    raise UserError(
        f"Column {name} mixes decimal points with commas, as in {with_comma[0].as_py()!r}. Use only one."
    )


def _parse_sexagesimal(cell: str | None, name: str, in_hours: bool) -> float:
    if cell is None:
        return np.nan
    if not (parts := SEXAGESIMAL.fullmatch(cell)):
        raise _create_number_error(name, cell)
    sign, leading, separator, minutes, seconds = parts.groups()
    angle = (-1 if sign == "-" else 1) * (int(leading) + int(minutes) / 60 + float(seconds) / 3600)
    if separator in "d°" or not (in_hours or separator == "h"):
        return angle
    if abs(angle) > 24:
        raise UserError(
            f"Column {name} holds {cell!r}: more than 24 hours. Write degrees as 187.5 or 187d30m00s."
        )
    return DEGREES_PER_HOUR * angle


def join_sexagesimal_columns(parts: Mapping[str, str], chunk: Mapping[str, Any]) -> Array:
    """Return the angle in degrees from the columns `parts`, as found by `find_sexagesimal_columns`."""
    name = parts.get("hours") or parts["degrees"]
    leading = parse_numbers(chunk[name], name)
    minutes = parse_numbers(chunk[parts["minutes"]], parts["minutes"])
    seconds = np.zeros_like(leading)
    if "seconds" in parts:  # blank in low-precision positions
        seconds = np.nan_to_num(parse_numbers(chunk[parts["seconds"]], parts["seconds"]))
    angle = np.abs(leading) + np.abs(minutes) / 60 + np.abs(seconds) / 3600
    if "hours" in parts:
        return DEGREES_PER_HOUR * angle
    is_south = (np.signbit(leading) | (minutes < 0) | (seconds < 0)) & np.isfinite(angle)
    if "sign" in parts:
        signs = _to_string_array(chunk[parts["sign"]]).to_pylist()
        is_south |= [bool(re.match(r"\s*[-−–Ss]", sign or "")) for sign in signs]
    elif is_south.any() and not is_south[leading == 0].any():
        stored = _to_numeric_array(chunk[name], name)
        has_integers = stored is not None and stored.dtype.kind != "f"  # which cannot hold −0
        if np.sum(leading == 0) >= (1 if has_integers else MIN_UNSIGNED_ZERO_COUNT):
            raise UserError(f"Column {name} cannot tell −00° from +00°. Add the sign as a column named DE-.")
    return np.where(is_south, -angle, angle)


def _create_number_error(name: str, cell: str) -> UserError:
    hint = "Save the file as UTF-8." if "\ufffd" in cell else "Correct it, or see data.columns."
    return UserError(f"Column {name} holds {cell[:40]!r}, which is not a number. {hint}")
