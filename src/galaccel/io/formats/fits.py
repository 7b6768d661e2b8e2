"""Read FITS tables. astropy parses the headers, and the rows are streamed to limit memory."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from astropy.io import fits

from galaccel.io.formats.raw import SURVEY_KEY, Opener, RawTable, create_record_table, create_sliced_table


def read_tables(opener: Opener, stack: ExitStack) -> list[RawTable]:
    """Return a table for each table extension of a FITS file."""
    hdus = list(stack.enter_context(fits.open(stack.enter_context(opener()), memmap=False)))
    tables = [_create_table(hdu, opener) for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    if not tables:
        raise ValueError("this FITS file holds no complete table")
    return tables


def _create_table(hdu: Any, opener: Opener) -> RawTable:
    units = {column.name: column.unit or "" for column in hdu.columns}
    row_count = hdu.header["NAXIS2"]
    survey = hdu.header.get(SURVEY_KEY)
    if isinstance(hdu, fits.TableHDU):
        return create_sliced_table({name: hdu.data[name] for name in units}, row_count, units, survey)
    record = hdu.columns.dtype.newbyteorder(">")
    if record.itemsize != hdu.header["NAXIS1"]:
        raise ValueError("NAXIS1 in the FITS header differs from the sum of the column widths")

    def convert_column(name: str, stored: Any) -> Any:
        # TOPCAT's column-oriented FITS has one row, each of whose cells is an entire column.
        is_column_oriented = row_count == 1 and not table.vector_names
        return _to_physical_values(stored.ravel() if is_column_oriented else stored, hdu.columns[name])

    table = create_record_table(opener, hdu.fileinfo()["datLoc"], record, row_count, convert_column)
    table.units, table.survey = units, survey
    return table


def _to_physical_values(stored: Any, column: Any) -> Any:
    """Apply a column's TNULL, TZERO and TSCAL, and convert logical values to booleans."""
    if column.format.endswith("L"):
        return stored == ord("T")
    if stored.dtype.kind not in "iuf":
        return stored
    missing = stored == column.null if isinstance(column.null, int) else np.ma.nomask
    if column.bzero == 2**63:  # how FITS stores unsigned 64-bit integers
        stored = stored.astype(np.uint64) + np.uint64(2**63)
    elif column.bzero or column.bscale not in (None, "", 1):
        stored = stored.astype(float) * (column.bscale or 1) + (column.bzero or 0)
    return np.ma.array(stored, mask=missing)
