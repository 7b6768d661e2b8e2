"""Parse overrides and compose configs from conf/ with Hydra, and translate its errors into one line.

All uses of Hydra's private API are here. tests/test_config.py guards them.
"""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.sweeper import Sweeper
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from galaccel.errors import UserError
from galaccel.settings import find_nearest_key, flatten_keys, get_conf_directory, load_group_options

HYDRA_VERSION = "1.3"
OPEN_GROUPS = ("model", "trainer", "logger", "callbacks")  # these accept new keys, as +group.key=value


# These values are literal text: "007" is not a number, and "a,b.csv" is not a sweep.
TEXT_KEYS = frozenset({"name", "run", "out", "points", "data.path"})
GROUPS = frozenset({"data", "model", "trainer", "logger", "experiment", "hydra/launcher"})


@contextmanager
def _disable_method(cls: type, name: str) -> Iterator[None]:
    method = getattr(cls, name)
    setattr(cls, name, lambda *_: None)
    try:
        yield
    finally:
        setattr(cls, name, method)


def allow_lazy_help() -> AbstractContextManager[None]:
    """Disable the check with which Python 3.14's argparse rejects Hydra's lazy help (Hydra's #3121)."""
    return _disable_method(argparse.ArgumentParser, "_check_help")


def parse_hydra_flags(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse -m, --help, --config-dir and the overrides with Hydra's own parser."""
    with allow_lazy_help():
        return get_args_parser().parse_intermixed_args(arguments)


def create_config_loader(config_path: str | None = None, config_dir: str | None = None) -> ConfigLoaderImpl:
    """Create the loader that @hydra.main would, without the global state that the caller's own Hydra uses."""
    version.setbase(HYDRA_VERSION)
    setup_globals()
    search_path = create_config_search_path(config_path or str(get_conf_directory()))
    if config_dir:
        search_path.prepend("command-line", f"file://{Path(config_dir).resolve()}", SearchPathQuery("schema"))
    return ConfigLoaderImpl(search_path)


def compose_config(
    config_name: str, overrides: Sequence[str], loader: ConfigLoaderImpl | None = None, multirun: bool = False
) -> DictConfig:
    """Compose a config, with its `hydra` node. With `multirun`, the swept overrides are not applied."""
    mode = RunMode.MULTIRUN if multirun else RunMode.RUN
    with translate_hydra_errors(config_name, overrides):
        return (loader or create_config_loader()).load_configuration(config_name, list(overrides), mode)


def expand_sweep(overrides: Sequence[str], loader: ConfigLoaderImpl, max_job_count: int) -> list[list[str]]:
    """List the overrides of each job that Hydra's basic sweeper would launch."""
    parsed = OverridesParser.create(loader).parse_overrides(list(overrides))
    value_counts = {}
    for override in parsed:
        if override.is_sweep_override() and override.is_discrete_sweep():
            values = islice(override.sweep_iterator(), max_job_count + 1)
            value_counts[override.key_or_group] = len(list(values))
    if not 0 < prod(value_counts.values()) <= max_job_count:
        raise UserError(
            f"The sweep over {', '.join(value_counts)} must have 1 to {max_job_count} members. 20 are usual."
        )
    with translate_hydra_errors("train", overrides):
        return BasicSweeper.split_arguments(parsed, None)[0]


def skip_sweeper_validation() -> AbstractContextManager[None]:
    """Stop the sweeper from composing every job's config before the launch, which is serial and slow.

    It is only for a sweep whose jobs the caller has validated.
    """
    return _disable_method(Sweeper, "validate_batch_is_legal")


def resolve_config(config: DictConfig) -> dict[str, Any]:
    """Convert `config` to a dict with its interpolations resolved, and without the `hydra` node."""
    task_config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    OmegaConf.copy_cache(config, task_config)
    try:
        values = OmegaConf.to_container(task_config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is needed: add {error.full_key}=... to the command.") from error
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    OmegaConf.copy_cache(task_config, config)  # so that ${now:...} is the same for every member
    return cast(dict[str, Any], values)


@contextmanager
def translate_hydra_errors(config_name: str, overrides: Sequence[str]) -> Iterator[None]:
    """Raise errors from composing `config_name` with `overrides` as a UserError of one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise UserError(_describe_error(error, config_name, overrides)) from error


def _describe_error(error: Exception, config_name: str, overrides: Sequence[str]) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return f"There is no {group}={option}. Choose from: {', '.join(error.options)}."
    if match := re.match(r"Could not override '([^']+)'", text):
        return _describe_unknown_key(match[1], config_name, overrides)
    if match := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{match[1]} gives several values. Sweep over them with -m, or write a list as [a,b]."
    if text.startswith("Error merging override") and error.__cause__:
        text += f": {str(error.__cause__).splitlines()[0]}"
    return " ".join(text.split("\n\n")[0].split())


def _describe_unknown_key(key: str, config_name: str, overrides: Sequence[str]) -> str:
    group = key.split(".")[0]
    for option, content in load_group_options(group).items():
        if key in flatten_keys({group: content}):
            return f"{key} is a key of {group}={option}: add that to the command."
    selections = [override for override in overrides if override.startswith(f"{group}=") and group != key]
    try:
        config = create_config_loader().load_configuration(config_name, selections, RunMode.RUN)
        known_keys = flatten_keys(cast(dict[str, Any], OmegaConf.to_container(config)))
    except HydraException:
        known_keys = {}
    nearest = find_nearest_key(key, known_keys)
    hint = f"Did you mean {nearest}?" if nearest else "Run with --help to list the keys."
    return f"There is no key {key}. {hint}" + (f" To add it, write +{key}=." if group in OPEN_GROUPS else "")


def normalise_override(override: str) -> str:
    """Quote a value that Hydra would reject or misread, such as `result (1).csv`."""
    if override.startswith("~"):
        return override
    prefixed_key, separator, value = override.partition("=")
    if not separator:
        hint = f" For a run directory, write run={override}." if override.startswith("outputs/") else ""
        raise UserError(f"Settings are written key=value, and {override!r} has no '='.{hint}")
    key = prefixed_key.lstrip("+")
    is_declared = key.count(".") < 2 or key.startswith(("data.columns.", "data.frame."))
    if is_declared and not key.startswith(("hydra", *(f"{group}." for group in OPEN_GROUPS))):
        prefixed_key = key  # with "+", a misspelt key would be added to the config and then ignored
    parsed = _parse_override(f"{prefixed_key}={value}")
    if not parsed or (key in TEXT_KEYS and _is_unquoted_text(value)) or _is_invalid_option(key, parsed):
        value = quote_value(value)
    if not _parse_override(f"{prefixed_key}={value}"):
        raise UserError(f"{key!r} is not a key. Run with --help to list the keys.")
    return f"{prefixed_key}={value}"


def quote_value(text: str) -> str:
    """Quote `text` as one string in Hydra's grammar."""
    return QuotedString(text, Quote.single).with_quotes()


def parse_override_value(override: str) -> Any:
    """Return the value that training would read from `key=value`."""
    parsed = _parse_override(normalise_override(override))
    if parsed is None or parsed.is_sweep_override():
        raise UserError(f"{override} must give one value. Write a list as [a,b], and no commas in a number.")
    return parsed.value()


def _is_unquoted_text(value: str) -> bool:
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    is_list = value.startswith("[") and value.endswith("]") and not Path(value).exists()
    return not (is_quoted or is_list or value == "null")


def _is_invalid_option(key: str, override: Override) -> bool:
    """Detect `logger=null`, on which Hydra crashes, and `model=[a,b]`, which it would merge into one."""
    if key not in GROUPS or override.is_sweep_override():
        return False
    return not isinstance(override.value(), (str, list) if key == "experiment" else str)


def _parse_override(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(override)
    except HydraException:
        return None
