"""galaccel-train: validate the sweep, prepare the stars once, and have Hydra train the missing members."""

import argparse
import shlex
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig

from galaccel import pipeline
from galaccel.cli.entry import HydraMain, exit_on_user_error, parse_command_line, run_hydra
from galaccel.cli.launch import HydraLauncher
from galaccel.config import compose_config, create_config_loader, expand_sweep, resolve_config
from galaccel.errors import UserError
from galaccel.settings import get_conf_directory
from galaccel.storage.cache import OUTPUT_DIRECTORY
from galaccel.storage.run import Run, list_config_differences, with_absolute_paths
from galaccel.training.settings import MemberJob, RunSettings
from galaccel.training.sweep import MAX_MEMBER_COUNT, MembersFailed, run_job

MAX_SEED = 2**32 - 1  # numpy's limit
MAX_NAME_BYTES = 200  # file systems allow 255


@hydra.main(config_path=str(get_conf_directory()), config_name="train", version_base="1.3")
def train_member(config: DictConfig) -> None:
    """Train the member `config.seed`. Hydra's launcher calls this once for each seed."""
    run_job(MemberJob.from_config(resolve_config(config)))


def main(task: HydraMain = train_member) -> None:
    """Run the sweep on the process's command line, with `task` as each member's job."""
    with exit_on_user_error():
        train(sys.argv[1:], task)


def train(arguments: Sequence[str], task: HydraMain = train_member) -> list[Run]:
    """Train the runs that the command-line `arguments` describe. Failures are raised at the end."""
    command = parse_command_line("train", arguments)
    if command.help or command.hydra_help or command.cfg or command.info or command.shell_completion:
        run_hydra(task, command)
        return []
    runs = []
    failures = []
    for request in _plan_sweep(command, task):
        try:
            pipeline.train(request.settings, request.path, request.seeds, request.launcher)
        except MembersFailed as failure:
            failures.append(str(failure))
        runs.append(Run(request.path))
        if runs[-1].list_stored_seeds():
            program = "python evaluate.py" if Path(sys.argv[0]).name == "train.py" else "galaccel-evaluate"
            print(f"Next: {program} {shlex.quote(f'run={request.path}')}", flush=True)
    if failures:
        raise UserError("\n".join(failures))
    return runs


@dataclass(frozen=True)
class _RunRequest:
    """The members that a sweep requests of one run."""

    path: Path
    seeds: list[int]
    settings: RunSettings
    launcher: HydraLauncher


def _plan_sweep(command: argparse.Namespace, task: HydraMain) -> list[_RunRequest]:
    """Group the sweep's jobs by run, and validate them all before anything is read or written."""
    loader = create_config_loader(command.config_path, command.config_dir)
    hydra_config = compose_config(command.config_name, command.overrides, loader, command.multirun).hydra
    overrides = command.overrides
    if command.multirun or hydra_config.mode == RunMode.MULTIRUN:
        parameters = hydra_config.sweeper.get("params") or {}
        overrides = [*(f"{key}={values}" for key, values in parameters.items()), *overrides]
    seeds_by_variant: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for job in expand_sweep(overrides, loader, MAX_MEMBER_COUNT):
        variant = tuple(override for override in job if not override.startswith("seed="))
        seeds_by_variant[variant] += [override[len("seed=") :] for override in job if override not in variant]

    requests: dict[str, _RunRequest] = {}
    for variant, seeds in seeds_by_variant.items():
        config = compose_config(command.config_name, variant, loader)
        depends_on_seed = "seed}" in str(config)
        request = None
        for seed in map(_parse_seed, seeds or [str(config.seed)]):
            if request is None or depends_on_seed:
                config.seed = seed
                launcher = HydraLauncher(task, command, variant, config.hydra.launcher)
                request = _register_request(requests, resolve_config(config), launcher)
            if seed not in request.seeds:
                request.seeds.append(seed)
    for request in requests.values():
        pipeline.check_run_directory(request.settings, request.path)
        pipeline.get_cache_entry(request.settings)  # raises for missing input files
    return list(requests.values())


def _register_request(
    requests: dict[str, _RunRequest], config: dict[str, Any], launcher: HydraLauncher
) -> _RunRequest:
    for group in ("data", "model", "trainer", "datamodule", "module"):
        if not isinstance(config.get(group), dict):
            raise UserError(f"The config has no {group}. Start from conf/train.yaml, which defines it.")
    name = _validate_name(config["name"])
    config |= {"name": name, "data": with_absolute_paths(config["data"])}
    if name not in requests:
        requests[name] = _RunRequest(OUTPUT_DIRECTORY / name, [], RunSettings.from_plain(config), launcher)
    request = requests[name]
    if changes := list_config_differences(request.settings.config, config, files_may_move=False):
        raise UserError(
            f"This sweep would mix members in {request.path} ({'; '.join(changes[:3])}). "
            "Give each its own name, as in 'name=mock_${data.n_stars}'."
        )
    return request


def _parse_seed(text: str) -> int:
    if not text.isdecimal() or int(text) > MAX_SEED:
        raise UserError(
            f"seed must be an integer from 0 to {MAX_SEED}, not {text}. For several: -m 'seed=range(20)'."
        )
    return int(text)


def _validate_name(name: Any) -> str:
    text = str(name) if isinstance(name, str | int | float) else ""
    is_directory_name = text.isprintable() and not {"/", "\\"} & set(text) and not text.startswith(".")
    if not (is_directory_name and text.strip() and len(text.encode()) <= MAX_NAME_BYTES):
        raise UserError(
            f"name={name!r} cannot name a directory in {OUTPUT_DIRECTORY}/. "
            f"Use 1 to {MAX_NAME_BYTES} characters, with no slash and no leading dot."
        )
    return text
