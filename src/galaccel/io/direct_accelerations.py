"""Read measured line-of-sight accelerations, such as those from the timing of pulsars."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units as u

from galaccel.coordinates.phase_space import Array
from galaccel.errors import UserError
from galaccel.io.column_names import get_stated_unit, split_unit
from galaccel.io.formats import open_tables
from galaccel.io.formats.raw import RawTable
from galaccel.io.settings import MAX_DISTANCE_SETTING_KPC
from galaccel.io.values import parse_numbers

# Each quantity's internal unit, and its name and unit in the table of Donlon et al. (2025, arXiv:2501.03409).
# Their accelerations from binary orbits are used, since those from spins depend on a model of the spin-down.
COLUMNS = {
    "l": ("deg", "gl", "deg"),
    "b": ("deg", "gb", "deg"),
    "distance": ("kpc", "dist", "kpc"),
    "distance_error": ("kpc", "dist_err", "kpc"),
    "a_los": ("km2 / (s2 kpc)", "alos_pb", "mm / (s yr)"),
    "a_los_error": ("km2 / (s2 kpc)", "alos_pb_err", "mm / (s yr)"),
    "proper_motion": ("km / (s kpc)", "pmtot", "mas / yr"),
}
OPTIONAL_COLUMNS = ("distance_error", "proper_motion")
QUANTITY_BY_NAME = {published: quantity for quantity, (_, published, _) in COLUMNS.items()}
QUANTITY_BY_NAME |= {quantity: quantity for quantity in ("name", *COLUMNS)}


@dataclass(frozen=True)
class DirectMeasurements:
    """Arrays of shape (N,), in degrees, kpc, km²/s²/kpc and km/s/kpc. An absent optional column is zero."""

    name: Array
    l: Array
    b: Array
    distance: Array
    distance_error: Array
    a_los: Array
    a_los_error: Array
    proper_motion: Array


def read_direct_accelerations(path: Path) -> DirectMeasurements:
    """Read the rows that have an acceleration. Equal rows, as of two pulsars in one binary, count once."""
    if not path.is_file():
        raise UserError(f"No such file: {path}. Check direct=.")
    with open_tables(path, lambda name: bool(_identify_column(name))) as tables:
        columns = _read_columns(tables[0])
        indices = np.flatnonzero(~np.isnan(columns["a_los"]))
        if not len(indices):
            raise UserError("No row has an acceleration.")
        numbers = np.column_stack([columns[quantity] for quantity in COLUMNS])
        is_valid = np.isfinite(numbers).all(1) & (np.abs(columns["b"]) <= 90)
        is_valid &= (columns["a_los_error"] > 0) & (columns["distance_error"] >= 0)
        is_valid &= (columns["distance"] > 0) & (columns["distance"] < MAX_DISTANCE_SETTING_KPC)
        if not is_valid[indices].all():
            raise UserError(
                f"Row {indices[np.argmin(is_valid[indices])] + 1} needs l, b within 90 degrees, a distance "
                f"from 0 to {MAX_DISTANCE_SETTING_KPC:g} kpc, and positive errors."
            )
    distinct = indices[np.sort(np.unique(numbers[indices], axis=0, return_index=True)[1])]
    return DirectMeasurements(**{quantity: column[distinct] for quantity, column in columns.items()})


def _identify_column(name: str) -> str | None:
    return QUANTITY_BY_NAME.get(split_unit(name)[0].lower())


def _read_columns(table: RawTable) -> dict[str, Array]:
    names = {quantity: name for name in table.names if (quantity := _identify_column(name))}
    if missing := [quantity for quantity in COLUMNS if quantity not in (*names, *OPTIONAL_COLUMNS)]:
        raise UserError(f"It needs l, b, distance, a_los and a_los_error, and lacks {', '.join(missing)}.")
    chunks = list(table.read_chunks(sorted(names.values())))
    columns = {}
    units: dict[str, str] = {}
    for quantity in filter(names.__contains__, COLUMNS):
        name = names[quantity]
        target_unit, published_name, published_unit = COLUMNS[quantity]
        # An error inherits its value's unit. Accelerations are quoted in too many units to have a default.
        default = "" if quantity == "a_los" and name.lower() != published_name else published_unit
        default = units.get(quantity.removesuffix("_error"), default)
        units[quantity] = get_stated_unit(name, table.units) or default
        values = np.concatenate([[], *(parse_numbers(chunk[name], name) for chunk in chunks)])
        columns[quantity] = values * _compute_unit_factor(units[quantity], target_unit, name)
    row_count = len(columns["l"])
    columns |= {key: np.nan_to_num(columns.get(key, np.zeros(row_count))) for key in OPTIONAL_COLUMNS}
    if "name" not in names:
        return columns | {"name": np.arange(1, row_count + 1).astype(str)}
    cells = (cell for chunk in chunks for cell in chunk[names["name"]].tolist())
    labels = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells)
    return columns | {"name": np.array([label.strip() for label in labels])}


def _compute_unit_factor(unit: str, target_unit: str, name: str) -> float:
    if not unit:
        raise UserError(f"Column {name} needs a unit. Save it as ECSV, or name it `{name} [mm/s/yr]`.")
    try:
        return float(u.Unit(unit).to(target_unit, equivalencies=u.dimensionless_angles()))
    except ValueError:
        raise UserError(
            f"Column {name} is in {unit!r}, which cannot be converted to {target_unit}."
        ) from None
