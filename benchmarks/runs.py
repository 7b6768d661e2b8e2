"""Train an ensemble as a user would, and evaluate it."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from results import compute_package_checksum
from threadpoolctl import threadpool_limits

from galaccel.cli.train import train
from galaccel.config import compose_config, resolve_config
from galaccel.evaluation.measurement import measure_potential
from galaccel.evaluation.solution import solve_run
from galaccel.evaluation.tables import Evaluation, build_evaluation
from galaccel.evaluation.validation import validate_solution
from galaccel.storage.run import Run
from galaccel.training.datamodule import StarDataModule, Stream
from galaccel.training.module import DistributionModule
from galaccel.training.settings import RunSettings
from galaccel.utils import statistics
from galaccel.utils.files import compute_digest

type Row = dict[str, Any]


def compose_settings(overrides: Sequence[str]) -> RunSettings:
    """Compose the training config with `overrides`, and validate it."""
    return RunSettings.from_plain(resolve_config(compose_config("train", overrides)))


def get_run_name(overrides: Sequence[str], member_count: int) -> str:
    """Return a name that depends only on the inputs, so that equal runs are shared and resumed."""
    return f"benchmark_{compute_digest([overrides, member_count, compute_package_checksum()])}"


def build_sweep_arguments(overrides: Sequence[str], member_count: int, name: str | None = None) -> list[str]:
    """Build the command-line arguments of train.py."""
    return [
        "-m",
        f"seed=range({member_count})",
        f"name={name or get_run_name(overrides, member_count)}",
        *overrides,
    ]


def train_run(overrides: Sequence[str], member_count: int, name: str | None = None) -> Run:
    """Train the members, discarding the standard output."""
    with contextlib.redirect_stdout(io.StringIO()):
        (run,) = train(build_sweep_arguments(overrides, member_count, name))
    return run


def iterate_optimizer_steps(module: DistributionModule, data: StarDataModule) -> Iterator[None]:
    """Train the one tracer of `data` without a Trainer, yielding after each step. `data` must be set up."""
    module.build_models(data)
    (model,) = module.models
    (tracer,) = data.tracers
    optimizer = model.build_optimizer(tracer.schedule)
    rng = tracer.streams.get_generator(Stream.LOSS, 1)
    for step in range(tracer.schedule.steps):
        optimizer.zero_grad()
        model.compute_loss(tracer.get_batch(step), rng).backward()
        optimizer.step()
        yield


def evaluate_run(run: Run, **options: Any) -> Evaluation:
    """Evaluate the run without writing files. `options` go to `solve_run`."""
    with threadpool_limits(1):
        solution = solve_run(run, **options)
        return build_evaluation(measure_potential(solution, validate_solution(solution)))


def compute_rms(values: ArrayLike) -> float:
    """Compute the rms of a list or an array."""
    return statistics.compute_rms(np.asarray(values))
