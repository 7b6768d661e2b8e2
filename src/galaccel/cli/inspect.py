"""galaccel-inspect: show how galaccel reads a catalogue."""

import argparse
import json
from pathlib import Path
from typing import Any

from galaccel.cli.entry import exit_on_user_error
from galaccel.config import parse_override_value
from galaccel.errors import UserError
from galaccel.io.catalogue import load_catalogue
from galaccel.io.column_names import COLUMN_SPECS
from galaccel.io.settings import CatalogueSettings
from galaccel.selection.tracers import describe_tracers

KEY_PREFIXES = (
    *("data.columns.", "data.frame.", "data.parallax_zero_point=", "data.completeness_column="),
    *("data.tracers=", "data.reddening_ratio="),
)
KEYS_HELP = (
    "data.columns.NAME=, data.frame.R0=, data.frame.z0=, data.frame.v_sun=, data.parallax_zero_point=, "
    "data.completeness_column=, data.tracers= and data.reddening_ratio="
)


def main(arguments: list[str] | None = None) -> None:
    """Run galaccel-inspect with `arguments`, or else `sys.argv`."""
    parser = argparse.ArgumentParser(
        prog="galaccel-inspect",
        description="Show how galaccel reads a catalogue: its columns, stars, ranges and tracers.",
        epilog=f"Settings are those of training: {KEYS_HELP}. No cuts are applied.",
    )
    parser.add_argument(
        "inputs", nargs="+", metavar="FILE", help="files, directories or globs, then settings"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    options = parser.parse_intermixed_args(arguments)
    with exit_on_user_error():
        description = _describe_catalogue(CatalogueSettings.from_plain(_parse_data_config(options.inputs)))
        print(json.dumps(description, indent=2) if options.json else _format_description(description))


def _describe_catalogue(settings: CatalogueSettings) -> dict[str, Any]:
    catalogue = load_catalogue(settings)
    description = catalogue.describe()
    try:
        description["tracers"] = describe_tracers(catalogue, settings)
    except UserError as error:  # the catalogue can still be described
        description["tracers"] = []
        description["notes"].append(f"Training would find no tracers. {error}")
    return description


def _parse_data_config(arguments: list[str]) -> dict[str, Any]:
    paths: list[str] = []
    data: dict[str, Any] = {"columns": {}, "frame": {}}
    for argument in arguments:
        key, is_setting, _ = argument.lstrip("+").partition("=")
        if is_setting and f"data.{key}=".startswith(KEY_PREFIXES) and not Path(argument).exists():
            raise UserError(f"There is no key {key}. Did you mean data.{key}?")
        if not (is_setting and key.partition(".")[0] == "data"):
            paths.append(argument)
        elif key == "data.path":
            paths += value if isinstance(value := parse_override_value(argument), list) else [value]
        elif argument.lstrip("+").startswith(KEY_PREFIXES):
            group, _, name = key.removeprefix("data.").partition(".")
            (data[group] if name else data)[name or group] = parse_override_value(argument)
        elif argument != "data=catalogue":
            raise UserError(f"{key} has no effect here. The settings are {KEYS_HELP}.")
    return data | {"path": paths}


def _format_description(description: dict[str, Any]) -> str:
    lines = []
    for key in ("rows", "stars", "with_radial_velocity"):
        lines.append(f"{key.replace('_', ' '):<28}{description[key]:>12,}")
    for reason, count in description["dropped"].items():
        lines.append(f"{'dropped: ' + reason.replace('_', ' '):<32}{count:>8,}")
    lines += ["", "columns"]
    lines += [f"  {quantity:<27}{name}" for quantity, name in description["columns"].items()]
    lines += ["", f"{'':<12}{'median':>10}{'99% of the stars':>24}"]
    for name, (low, high) in description["range"].items():
        median = f"{description['median'][name]:.3f}" if name in (description["median"] or {}) else ""
        lines.append(f"  {name:<10}{median:>10}{low:>12.3f} to{high:>9.3f} {COLUMN_SPECS[name].unit}")
    if description["median"] is None:
        lines.append("No star has a radial velocity, so this catalogue cannot be trained on.")
    else:
        lines.append("The medians are over the stars with a radial velocity.")
    if description["sky_coverage"] is not None:
        lines.append(f"The stars cover {description['sky_coverage']:.0%} of the sky.")
    if description["tracers"]:
        lines += ["", f"{'tracers, before their counts are tested':<42}{'stars':>10}{'reach':>10}"]
    for tracer in description["tracers"]:
        outcome = f"{tracer['stars']:>10,}{tracer['reach']:>6.2f} kpc" if tracer["used"] else tracer["note"]
        lines.append(f"  {tracer['name']:<40}{outcome}")
    warnings = {
        " ".join(filter(None, (warning["finding"], warning["remedy"]))): warning["code"]
        for warning in description["warnings"]
    }
    if notes := [note for note in description["notes"] if note not in warnings]:
        lines += ["", "notes", *notes]
    lines += [f"WARNING [{code}] {message}" for message, code in warnings.items()]
    return "\n".join(lines)
