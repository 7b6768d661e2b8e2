"""Wrap in-memory tables: astropy, pandas, Arrow, a SkyCoord, records, a dict of columns, or loaded JSON."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from galaccel.errors import UserError
from galaccel.io.formats.raw import SURVEY_KEY, Opener, RawTable, create_sliced_table, join_nested_name


def read_tables(opener: Opener, stack: ExitStack) -> list[RawTable]:
    """Load a JSON file: a list of records, or the Gaia archive's `metadata` and `data`."""
    document = json.load(stack.enter_context(opener()))
    if isinstance(document, list):
        return [wrap_in_memory_table(document)]
    if "metadata" not in document or "data" not in document:
        raise UserError("It is JSON with no table: perhaps an error message saved instead of the data.")
    units = {column["name"]: column.get("unit") or "" for column in document["metadata"]}
    rows = document["data"]
    columns = {name: np.fromiter((row[i] for row in rows), object, len(rows)) for i, name in enumerate(units)}
    return [create_sliced_table(columns, len(rows), units, None)]


def is_records(source: Any) -> bool:
    """Return True for a list with one dict per star, and False for a list of tables."""
    first = source[0] if isinstance(source, list | tuple) and source else None
    return isinstance(first, Mapping) and any(
        isinstance(cell, Mapping) or np.isscalar(getattr(cell, "value", cell)) for cell in first.values()
    )


def wrap_in_memory_table(table: Any) -> RawTable:
    """Wrap a table of any supported type, with its units and its survey record."""
    if hasattr(table, "transform_to"):
        columns = _from_coordinates(table)
    elif is_records(table):
        columns = _from_records(table)
    elif hasattr(table, "colnames"):
        columns = {}
        for name, column in ((name, table[name]) for name in table.colnames):
            is_coordinates = hasattr(column, "transform_to")
            columns = _from_coordinates(column) | columns if is_coordinates else columns | {name: column}
    elif hasattr(table, "iloc") and hasattr(table, "columns"):
        has_named_index = table.index.name is not None and table.index.name not in table.columns
        frame = table.reset_index() if has_named_index else table
        columns = {str(name): _from_pandas(series) for name, series in frame.items()}
    elif isinstance(table, np.ndarray) and table.dtype.names:
        columns = {name: table[name] for name in table.dtype.names}
    elif isinstance(table, Mapping):
        columns = {
            str(name): _from_pandas(column) if hasattr(column, "iloc") else np.asanyarray(column)
            for name, column in table.items()
        }
    elif hasattr(table, "__arrow_c_stream__"):
        from galaccel.io.formats.arrow import read_arrow_stream

        return read_arrow_stream(table)
    else:
        raise UserError(f"A catalogue is a path, a table or a SkyCoord, not {type(table).__name__}.")
    columns = _flatten_structs(columns)
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        raise UserError(f"The columns differ in length: {sorted(lengths)}.")
    units = {name: str(getattr(column, "unit", None) or "") for name, column in columns.items()}
    meta = table.meta if hasattr(table, "colnames") else {}
    survey = meta.get(SURVEY_KEY) or meta.get(SURVEY_KEY.upper())
    columns = {name: _strip_units(column) for name, column in columns.items()}
    return create_sliced_table(columns, sum(lengths), units, survey)


def _from_coordinates(coordinates: Any) -> dict[str, Any]:
    """Return only the components that were given, since astropy defaults distance to 1 and motion to 0."""
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(coordinates).reshape(-1)
    motion = sky.data.differentials.get("s")
    component_count = 0 if motion is None else len(motion.components)  # 1 is radial, 2 is proper motion
    icrs = sky.icrs.copy()
    icrs.representation_type, icrs.differential_type = "spherical", "sphericalcoslat"
    columns = {"ra": icrs.ra, "dec": icrs.dec}
    if icrs.distance.unit.is_equivalent("pc"):
        columns["distance"] = icrs.distance
    if component_count >= 2:
        columns |= {"pmra": icrs.pm_ra_cosdec, "pmdec": icrs.pm_dec}
    if component_count in (1, 3):
        columns["radial_velocity"] = icrs.radial_velocity
    return columns


def _from_records(records: Any) -> dict[str, Any]:
    records = [record if isinstance(record, Mapping) else {} for record in records]
    names = dict.fromkeys(name for record in records for name in record)
    return {str(name): _from_cells([record.get(name) for record in records]) for name in names}


def _flatten_structs(columns: dict[str, Any]) -> dict[str, Any]:
    """Expand each column of dicts, which is how JSON and pandas hold a struct, into a column per key."""
    flat: dict[str, Any] = {}
    for name, column in columns.items():
        holds_objects = isinstance(column, np.ndarray) and column.dtype == object
        if holds_objects and isinstance(next((cell for cell in column if cell is not None), None), Mapping):
            members = _flatten_structs(_from_records(column))
            flat |= {join_nested_name(name, member): cells for member, cells in members.items()}
        else:
            flat[name] = column
    return flat


def _from_cells(cells: list[Any]) -> Any:
    if unit := next((cell.unit for cell in cells if hasattr(cell, "unit")), None):
        return np.array([np.nan if cell is None else cell.to_value(unit) for cell in cells]) * unit
    return np.fromiter(cells, object, len(cells))


def _strip_units(column: Any) -> Any:
    """Return the values and their mask, without a unit."""
    if hasattr(column, "unmasked"):
        return np.ma.array(np.asarray(column.unmasked), mask=column.mask)
    if isinstance(column, np.ma.MaskedArray):
        return np.ma.array(np.asarray(column), mask=np.ma.getmask(column))
    return np.asarray(column) if isinstance(column, np.ndarray) else column


def _from_pandas(series: Any) -> Any:
    if not isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        # A nullable integer would otherwise pass through a float, which cannot hold a source_id.
        values = series.to_numpy(f"{series.dtype.kind}8", na_value=0)
        return np.ma.array(values, mask=series.isna().to_numpy())
    return series.to_numpy()
