"""Serialise frozen dataclasses, guided by their annotations. Nothing that is stored is executed.

Decoding is strict: an unknown or missing key raises `SchemaError`, unless the caller's migration resolves it
first. A class may define its own `to_dict` and `from_dict`.
"""

import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path
from types import NoneType
from typing import Any, TypeAliasType, Union, get_args, get_origin, get_type_hints, is_typeddict

import numpy as np

from galaccel.settings import flatten_keys, unflatten_keys
from galaccel.utils.files import write_atomically, write_json

INDEX_FILE = "contents.json"
EMPTY_KEY = "@empty"  # in an .npz file: the values that no array can hold, as JSON

# (class name, stored fields) -> the fields in the current format
type Migrate = Callable[[str, Mapping[str, Any]], Mapping[str, Any]]


class SchemaError(ValueError):
    """The stored keys differ from the fields of the class that is decoded."""


def encode(value: Any, encode_array: Callable[[np.ndarray], Any] | None = None) -> Any:
    """Convert `value` to JSON types, with null for NaN. Arrays become lists, or `encode_array(array)`."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name), encode_array) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: encode(item, encode_array) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item, encode_array) for item in value]
    if isinstance(value, np.ndarray) and encode_array:
        return encode_array(value)
    if isinstance(value, np.ndarray | np.generic):
        return encode(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def decode(annotation: Any, data: Any, migrate: Migrate | None = None) -> Any:
    """Invert `encode` for a value of the type `annotation`, applying `migrate` to each stored object."""
    while isinstance(origin := get_origin(annotation) or annotation, TypeAliasType):  # such as NDArray
        annotation = origin.__value__
    arguments = get_args(annotation)
    if origin is Union:
        return None if data is None and NoneType in arguments else decode(arguments[0], data, migrate)
    if is_dataclass(annotation) or is_typeddict(annotation):
        return _decode_object(annotation, data, migrate)
    if origin is np.ndarray:
        array = np.asarray(data)
        return array.astype(float) if array.dtype == object else array
    if origin is dict:
        return {key: decode(arguments[1], item, migrate) for key, item in data.items()}
    if origin is list:
        return [decode(arguments[0], item, migrate) for item in data]
    if origin in (tuple, Sequence):
        is_uniform = origin is Sequence or arguments[-1] is ...
        item_types = [arguments[0]] * len(data) if is_uniform else arguments
        return tuple(decode(*pair, migrate) for pair in zip(item_types, data, strict=True))
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return annotation(data)
    if annotation is float and data is None:
        return math.nan
    return data.item() if isinstance(data, np.ndarray) else data


def save(path: Path, value: Any) -> None:
    """Write `value` as NAME.json, as NAME.npz, or else as a directory whose arrays can be memory-mapped."""
    if path.suffix == ".json":
        write_json(path, encode(value))
    elif path.suffix == ".npz":
        entries = flatten_keys(encode(value, np.asarray), keep_empty=True)
        empty = {key: item for key, item in entries.items() if item is None or isinstance(item, Mapping)}
        arrays = {key: item for key, item in entries.items() if key not in empty}
        if empty:
            arrays[EMPTY_KEY] = json.dumps(empty)
        with write_atomically(path) as temporary_file:
            np.savez_compressed(temporary_file, allow_pickle=False, **arrays)
    else:
        _save_directory(path, value)


def load[T](path: Path, annotation: type[T], migrate: Migrate | None = None) -> T:
    """Read what `save` wrote. The arrays of a directory are memory-mapped."""

    def map_array(entry: dict[str, Any]) -> Any:
        return np.load(path / entry["@"], mmap_mode="r", allow_pickle=False) if "@" in entry else entry

    if path.suffix == ".json":
        data = json.loads(path.read_bytes())
    elif path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            entries = dict(archive)
        empty = json.loads(str(entries.pop(EMPTY_KEY, "{}")))
        data = unflatten_keys(entries | empty)
    else:
        data = json.loads((path / INDEX_FILE).read_bytes(), object_hook=map_array)
    return decode(annotation, data, migrate)


def _decode_object(cls: Any, data: Mapping[str, Any], migrate: Migrate | None) -> Any:
    if migrate:
        data = migrate(cls.__name__, data)
    if hasattr(cls, "from_dict"):
        value = cls.from_dict(data)
        _check_keys(cls, data, encode(value))
        return value
    hints = get_type_hints(cls)
    _check_keys(cls, data, [field.name for field in fields(cls)] if is_dataclass(cls) else hints)
    return cls(**{name: decode(hints[name], item, migrate) for name, item in data.items()})


def _check_keys(cls: type, stored: Collection[str], expected: Collection[str]) -> None:
    unknown = sorted(set(stored) - set(expected))
    missing = sorted(set(expected) - set(stored))
    if unknown or missing:
        raise SchemaError(f"{cls.__name__} has unknown keys {unknown} and missing keys {missing}")


def _save_directory(directory: Path, value: Any) -> None:
    file_names: list[str] = []

    def write_array(array: np.ndarray) -> dict[str, str]:
        file_names.append(f"{len(file_names)}.npy")
        with write_atomically(directory / file_names[-1]) as temporary_file:
            np.save(temporary_file, array, allow_pickle=False)
        return {"@": file_names[-1]}

    write_json(directory / INDEX_FILE, encode(value, write_array))
