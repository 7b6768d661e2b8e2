"""How a setting is declared: once, as a dataclass field with its type, limits, default and meaning.

    @dataclass(frozen=True)
    class KickSettings(Settings):
        GROUP = "data.kick"
        time: Annotated[float, Between(0, 5000, "Myr")] = 0.0  #: since the kick

`from_plain` has pydantic check the values, and reports its first error in one sentence. A rule that joins
several keys goes in `__post_init__`, and raises UserError.
"""

import difflib
import math
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, get_args

import yaml
from pydantic import ConfigDict, GetCoreSchemaHandler, Strict, TypeAdapter, ValidationError
from pydantic_core import CoreSchema, ErrorDetails, core_schema

from galaccel.errors import UserError

StrictBool = Annotated[bool, Strict()]


@dataclass(frozen=True)
class Expect:
    """For any invalid value, report that it must be `description`."""

    description: str

    def __get_pydantic_core_schema__(self, kind: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return _with_expectation(handler(kind), self.description)


@dataclass(frozen=True)
class Between:
    """A finite number within these limits, both included. An `int` may be written as 1e6."""

    low: float
    high: float = math.inf
    unit: str = ""

    def __get_pydantic_core_schema__(self, kind: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        schema: CoreSchema = core_schema.float_schema(
            ge=self.low, le=self.high, strict=True, allow_inf_nan=False
        )
        description = "a number"
        if int in (kind, *get_args(kind)):
            description = "an integer"
            schema = core_schema.chain_schema([schema, core_schema.int_schema()])
        limits = f"from {self.low:.10g} " + (f"to {self.high:.10g}" if self.high < math.inf else "up")
        return _with_expectation(schema, f"{description} {limits} {self.unit}".strip())


@dataclass(frozen=True)
class Settings:
    """The base of every group of settings. A field may itself be such a group."""

    GROUP: ClassVar[str] = ""  # what comes before its keys on the command line
    SHARES_GROUP: ClassVar[bool] = False  # if so, it picks its own keys and leaves the rest to other classes
    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @classmethod
    def from_plain(cls, values: Mapping[str, Any] | None) -> Self:
        """Validate the values of a config. A key that is absent or null has its default."""
        given = _drop_nulls({} if values is None else values)
        if cls.SHARES_GROUP:
            given = {field.name: given[field.name] for field in fields(cls) if field.name in given}
        return validate_value(cls.GROUP, given, cls)


def validate_value(key: str, value: Any, annotation: Any) -> Any:
    """Convert `value` to the type `annotation`, or raise a UserError that names `key`."""
    try:
        return _get_adapter(annotation).validate_python(value)
    except ValidationError as error:
        raise UserError(_describe_error(key, error.errors()[0])) from None


def find_nearest_key(key: str, known: Collection[str]) -> str | None:
    """Return the dotted key of `known` that most resembles `key`, if any does."""
    same_ending = [name for name in known if name.endswith(f".{key}")]
    matches = same_ending or difflib.get_close_matches(
        key, [*known, *{k.split(".")[0] for k in known}], 1, 0.7
    )
    return matches[0] if matches else None


def flatten_keys(settings: Mapping[str, Any], prefix: str = "", keep_empty: bool = False) -> dict[str, Any]:
    """Map dotted keys to the values of nested `settings`. With `keep_empty`, an empty mapping is a value."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and (value or not keep_empty):
            flat |= flatten_keys(value, f"{prefix}{key}.", keep_empty)
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def merge_mappings(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Merge `given` into a copy of `defaults`, recursively."""
    result = {**defaults, **given}
    for key in defaults.keys() & given.keys():
        if isinstance(defaults[key], Mapping) and isinstance(given[key], Mapping):
            result[key] = merge_mappings(defaults[key], given[key])
    return result


def unflatten_keys(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Invert `flatten_keys`: {"frame.R0": 8} is {"frame": {"R0": 8}}."""
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        group, dot, rest = key.partition(".")
        tree = merge_mappings(tree, {group: unflatten_keys({rest: value}) if dot else value})
    return tree


def get_conf_directory() -> Path:
    """Return conf/, which is inside an installed package, and beside src/ in a checkout."""
    package = Path(__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def load_group_options(group: str) -> dict[str, dict[str, Any]]:
    """Load each file in conf/<group>/, by its name."""
    return deepcopy(_read_group(group))


@cache
def _read_group(group: str) -> dict[str, dict[str, Any]]:
    files = sorted((get_conf_directory() / group).glob("*.yaml"))
    return {file.stem: yaml.safe_load(file.read_text(encoding="utf-8")) for file in files}


@cache
def _get_adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _with_expectation(schema: CoreSchema, description: str) -> CoreSchema:
    return core_schema.custom_error_schema(schema, "expected", custom_error_message=description)


def _drop_nulls(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    return {key: _drop_nulls(value) for key, value in values.items() if value is not None}


def _describe_error(group: str, error: ErrorDetails) -> str:
    context = error.get("ctx", {})
    kind = error["type"]
    if isinstance(context.get("error"), UserError):
        return str(context["error"])
    key = (group + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"])).lstrip(".")
    if kind == "unexpected_keyword_argument":
        return f"There is no key {key}. Run with --help to list the keys."
    if kind == "missing":
        return f"{key} is needed."
    expected = {
        "expected": error["msg"],
        "bool_type": "true or false",
        "dataclass_type": "a mapping of keys to values",
        **dict.fromkeys(("enum", "literal_error"), str(context.get("expected")).replace("'", "")),
    }.get(kind, error["msg"].removeprefix("Input should be "))
    return f"{key} must be {expected}, not {error['input']!r:.80}."
