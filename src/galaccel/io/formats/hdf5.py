"""Read HDF5 in the layouts of astropy, pandas, vaex, h5py and simulation snapshots."""

import math
import pickletools
import re
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from galaccel.errors import UserError
from galaccel.io.formats.raw import SURVEY_KEY, Opener, RawTable, create_sliced_table, parse_astropy_header

ASTROPY_HEADER = ".__table_column_meta__"
STAR_GROUPS = ("(?i)star|PartType4", "(?i)dis[ck]|PartType2")  # particle types, by preference


@dataclass(frozen=True)
class _DatasetColumn:
    """One column of a dataset or of its field, read only when it is sliced."""

    dataset: Any
    index: int | None = None  # of the column, within one of pandas' blocks
    mask: Any = None
    shape: tuple[int, ...] = ()

    def __getitem__(self, rows: slice) -> Any:
        if self.index is not None and isinstance(self.dataset, h5py.Dataset):
            return self.dataset[rows, self.index]
        values = self.dataset[rows]
        if self.index is not None:  # a field cannot be indexed on disk
            return values.reshape(len(values), -1)[:, self.index].copy()
        return values if self.mask is None else np.ma.array(values, mask=self.mask[rows])


def read_tables(opener: Opener, stack: ExitStack) -> list[RawTable]:
    """Return a table for each compound dataset, and for each group's datasets of equal length."""
    file = stack.enter_context(h5py.File(stack.enter_context(opener()), "r"))
    datasets = {}

    def collect(path: str, item: Any) -> None:
        # External and virtual datasets would read other files.
        if isinstance(item, h5py.Dataset) and item.shape and not item.external and not item.is_virtual:
            datasets[path] = item

    file.visititems(collect)
    record_tables = []
    groups: dict[tuple[str, int], dict[str, _DatasetColumn]] = defaultdict(dict)
    units: dict[str, dict[str, str]] = defaultdict(dict)
    for path, dataset in datasets.items():
        group, _, name = path.rpartition("/")
        if dataset.dtype.names:
            record_tables.append(_create_record_table(path, datasets))
        elif name.endswith("_values") and (items := path.removesuffix("values") + "items") in datasets:
            if dataset.ndim == 2:  # pandas stores columns in blocks. A block of objects is a 1D pickle
                for index, label in enumerate(datasets[items][:]):
                    groups[group, len(dataset)][_decode_attribute(label)] = _DatasetColumn(dataset, index)
        elif dataset.shape[1:] in ((), (3,)):
            attributes = dict(dataset.attrs)
            mask = None
            if name == "data" and "columns/" in group:  # vaex gives each column a group
                attributes |= dict(dataset.parent.attrs)
                mask = datasets.get(f"{group}/mask")
                group, _, name = group.rpartition("/")
            groups[group, len(dataset)][name] = _DatasetColumn(dataset, mask=mask, shape=dataset.shape)
            units[group][name] = _decode_attribute(attributes.get("unit", attributes.get("units", "")))
    survey = _decode_attribute(file.attrs.get(SURVEY_KEY, "")) or None
    group_tables = [
        (group, create_sliced_table(columns, row_count, units[group], survey))
        for (group, row_count), columns in groups.items()
    ]
    particle_groups = {group for group, table in group_tables if len(table.vector_names) >= 2}
    excluded_groups = _find_non_stellar_groups(particle_groups)
    return record_tables + [table for group, table in group_tables if group not in excluded_groups]


def _find_non_stellar_groups(groups: set[str]) -> set[str]:
    """Return the groups of gas and dark matter, which have the same columns as a snapshot's stars."""
    for pattern in STAR_GROUPS:
        if stars := {group for group in groups if re.search(pattern, group)}:
            return groups - stars
    if len(groups) > 1:
        raise UserError(
            f"It holds several particle types ({', '.join(sorted(groups))}), and none is named as stars. "
            "Save the stars in a file of their own."
        )
    return set()


def _create_record_table(path: str, datasets: dict[str, Any]) -> RawTable:
    dataset = datasets[path]
    units: dict[str, str] = {}
    survey = _decode_attribute(dataset.attrs.get(SURVEY_KEY, "")) or None
    if (header := datasets.get(path + ASTROPY_HEADER)) is not None:
        units, survey = parse_astropy_header("\n".join(_decode_attribute(line) for line in header[:]))
    columns: dict[str, Any] = {}
    for name in dataset.dtype.names:
        if _decode_attribute(dataset.attrs.get(f"{name}_meta", "")) == "category":
            continue  # pandas stores its codes here, not its values
        if name.startswith("values_block_"):
            columns |= _split_pandas_block(dataset, name)
        else:
            shape = (len(dataset), *dataset.dtype[name].shape)
            columns[name] = _DatasetColumn(dataset.fields(name), shape=shape)
    return create_sliced_table(columns, len(dataset), units, survey)


def _split_pandas_block(dataset: Any, block: str) -> dict[str, _DatasetColumn]:
    """Return a block's columns. Their names are scanned from pandas' pickle, which is never loaded."""
    opcodes = pickletools.genops(bytes(dataset.attrs[f"{block}_kind"]))
    labels = [argument for _, argument, _ in opcodes if isinstance(argument, str)]
    if len(labels) != math.prod(dataset.dtype[block].shape):
        raise UserError("pandas stored column names that are not plain text. Save it as Parquet.")
    return {label: _DatasetColumn(dataset.fields(block), index) for index, label in enumerate(labels)}


def _decode_attribute(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
