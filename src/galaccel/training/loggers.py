"""Instantiate the configured Lightning logger, for a member or for an evaluation."""

import inspect
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from galaccel.storage.run import Run


@contextmanager
def open_logger(config: Mapping[str, Any] | None, run: Run, label: str) -> Iterator[Any]:
    """Yield the logger that `config` describes, or None without one.

    If the class takes `save_dir`, `name` or `version` and `config` has none, they are the run's log
    directory, its name, and `label` with the run's id. A resumed member therefore keeps its version.
    """
    if not config:
        yield None
        return
    from hydra.utils import instantiate

    run.log_directory.mkdir(exist_ok=True)
    factory = instantiate(config, _partial_=True, _convert_="all")
    defaults = {"save_dir": str(run.log_directory), "name": run.name, "version": f"{label}-{run.id[:8]}"}
    accepted = inspect.signature(factory.func).parameters.keys()
    logger = factory(**{key: defaults[key] for key in defaults.keys() & accepted if config.get(key) is None})
    exit_code = 1
    try:
        yield logger
        logger.finalize("success")
        exit_code = 0
    finally:
        if type(logger).__name__.endswith("WandbLogger"):
            from galaccel.training.wandb_logger import finish_wandb_run

            finish_wandb_run(logger, exit_code)


def publish_evaluation(
    config: Mapping[str, Any], run: Run, summary: Mapping[str, Any], figures: Sequence[Path]
) -> None:
    """Log the numbers of summary.json, with their errors, and the PNG `figures` if it can."""
    if config["_target_"].endswith(".CSVLogger"):  # the evaluation's own files hold them all
        return
    metrics = {key: value for key, value in summary.items() if isinstance(value, int | float)}
    for key, result in summary.items():
        if isinstance(result, Mapping) and result.get("value") is not None:
            metrics[key] = result["value"]
            metrics |= {f"{key}_{end}": result[end] for end in ("lo", "hi", "sys") if end in result}
    with open_logger(config, run, "evaluation") as logger:
        logger.log_hyperparams(run.config)
        logger.log_metrics(metrics)
        for figure in figures if hasattr(logger, "log_image") else ():
            logger.log_image(figure.stem, [str(figure)])
    print_sync_hint(run)


def print_sync_hint(run: Run) -> None:
    """Print the command that uploads the run's offline wandb logs, if it has any."""
    directory = run.log_directory / "wandb"
    if any(directory.glob("offline-run-*")):
        pattern = f"{shlex.quote(str(directory))}/offline-run-*"
        print(f"wandb was offline. To upload: wandb login && wandb sync {pattern}")
