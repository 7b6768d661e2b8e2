"""Measure time and memory from file to report, against the authors' recipe. Use an idle machine."""

import contextlib
import io
import math
import shutil
import sys
import time
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from astropy.table import Table
from context import REAL_ROW_LABEL, BenchmarkContext, get_file_signature
from large_download import MAX_DISTANCE_KPC, compute_true_a_z, write_download
from machine import CORE_COUNT, measure_command, run_in_new_processes
from pages import format_number, format_power_of_ten, join_paragraphs, render_table
from runs import (
    Row,
    build_sweep_arguments,
    compose_settings,
    compute_rms,
    get_run_name,
    iterate_optimizer_steps,
)
from scipy import stats

from galaccel.cli import mock
from galaccel.evaluation.score import MAX_SCORED_HEIGHT_KPC, MIN_SCORED_HEIGHT_KPC
from galaccel.pipeline import get_cache_entry, prepare_stars
from galaccel.storage.cache import OUTPUT_DIRECTORY, discard_entry
from galaccel.storage.run import Run
from galaccel.training.datamodule import StarDataModule
from galaccel.training.module import DistributionModule

CHECKOUT = Path(__file__).resolve().parents[1]
CLEAN_STAR_COUNT = 1_000_000
CLEAN_SEED = 1
DOWNLOAD_ROW_COUNT = 2_000_000
AUTHORS_EPOCHS = 300
WARM_UP_STEPS = 5
TIMED_STEPS = 60
QUICK_TIMED_STEPS = 2
MIN_ROUND_COUNT = 3
MAX_ROUND_COUNT = 8
TOLERANCE = 0.1  # rounds are added until the 95% interval of the ratio has this relative half-width


def measure_pipeline(
    overrides: list[str], member_count: int, file_signatures: list[int] | None = None
) -> Row:
    """Time train.py and evaluate.py, with nothing prepared or trained beforehand."""
    path = OUTPUT_DIRECTORY / get_run_name(overrides, member_count)
    shutil.rmtree(path, ignore_errors=True)
    discard_entry(get_cache_entry(compose_settings(overrides)))
    training, training_peak = measure_command(
        [sys.executable, str(CHECKOUT / "train.py"), *build_sweep_arguments(overrides, member_count)]
    )
    evaluation, evaluation_peak = measure_command(
        [sys.executable, str(CHECKOUT / "evaluate.py"), f"run={path}"]
    )
    return {
        "stars": Run(path).description.counts["stars"],
        "training": training,
        "evaluation": evaluation,
        "total": training + evaluation,
        "memory": max(training_peak, evaluation_peak),
    }


def measure_paper_epoch(overrides: list[str], step_count: int) -> float:
    """Measure an epoch in seconds from steady-state steps, without start-up, validation or checkpoints."""
    torch.set_num_threads(1)
    settings = compose_settings([*overrides, "model=paper"])
    with prepare_stars(settings) as prepared:
        data = StarDataModule(prepared.directory, seed=0, data_config={"bootstrap": False})
        data.setup("fit")
    steps = iterate_optimizer_steps(DistributionModule(settings.config["model"]), data)
    end_times = [time.perf_counter() for _ in islice(steps, WARM_UP_STEPS + step_count)]
    steps_per_epoch = data.tracers[0].schedule.steps_per_epoch
    return (end_times[-1] - end_times[WARM_UP_STEPS - 1]) / step_count * steps_per_epoch


def measure_clean_round(
    star_count: int, training: list[str], member_count: int, step_count: int, round_index: int
) -> Row:
    """Time the default model and then the authors', so that drift in the machine's speed cancels."""
    file = (OUTPUT_DIRECTORY / "clean.parquet").absolute()
    with contextlib.redirect_stdout(io.StringIO()):
        mock.main(
            [
                f"out={file}",
                "coordinates=galactocentric",
                f"data.n_stars={star_count}",
                f"data.seed={CLEAN_SEED}",
            ]
        )
    overrides = ["data=catalogue", f"data.path={file}"]
    process_count = min(CORE_COUNT, member_count)
    timing = measure_pipeline([*overrides, *training], member_count)
    epoch = np.mean(run_in_new_processes(measure_paper_epoch, [(overrides, step_count)] * process_count))
    return timing | {
        "epoch": epoch,
        "authors": epoch * AUTHORS_EPOCHS * math.ceil(member_count / process_count),
    }


def compute_speedup(rounds: list[Row]) -> tuple[float, float]:
    """Return the mean speedup and the relative half-width of its 95% interval, which is NaN for one round."""
    ratios = np.array([timing["authors"] / timing["total"] for timing in rounds])
    if len(ratios) == 1:
        return ratios[0], math.nan
    return ratios.mean(), stats.t.ppf(0.975, len(ratios) - 1) * stats.sem(ratios) / ratios.mean()


def measure_clean_rounds(context: BenchmarkContext, step_count: int) -> list[Row]:
    rounds = []
    star_count = context.get_star_count(CLEAN_STAR_COUNT)
    for round_index in context.select_cases(range(MAX_ROUND_COUNT)):
        rounds.append(
            context.cache.get_or_compute(
                measure_clean_round,
                star_count,
                context.get_training_overrides(),
                context.get_member_count(),
                step_count,
                round_index,
            )
        )
        if len(rounds) >= MIN_ROUND_COUNT and compute_speedup(rounds)[1] <= TOLERANCE:
            break
    return rounds


def measure_download(row_count: int, training: list[str], member_count: int) -> Row:
    """Time a large catalogue, and check the rms error of its a_z in per cent."""
    file = (OUTPUT_DIRECTORY / f"download_{row_count}.parquet").absolute()
    write_download(file, row_count)
    overrides = ["data=catalogue", f"data.path={file}", *training]
    timing = measure_pipeline(overrides, member_count)
    file.unlink()
    table = Table.read(
        OUTPUT_DIRECTORY / get_run_name(overrides, member_count) / "evaluation" / "accelerations.ecsv"
    )
    table = table[
        table["reliable"]
        & (abs(table["z"]) >= MIN_SCORED_HEIGHT_KPC)
        & (abs(table["z"]) <= MAX_SCORED_HEIGHT_KPC)
    ]
    error = (
        compute_rms(table["a_z"].value / compute_true_a_z(table["z"].value) - 1) if len(table) else math.nan
    )
    return timing | {"a_z": 100 * error}


def format_timing_cells(timing: Row) -> list[str]:
    seconds = [f"{timing[key]:.0f} s" for key in ("training", "evaluation", "total")]
    return [f"{timing['stars']:,.0f}", *seconds, f"{format_number(timing['memory'])} GB"]


def get_real_rows(context: BenchmarkContext, clean: Row) -> tuple[list[list[str]], str]:
    if context.real is None:
        rows, note = context.read_previous_real_rows("speed")
        return rows or [[REAL_ROW_LABEL, *[""] * 5, "not measured: it needs `--real`"]], note
    file = context.real.files[0]
    overrides = [*context.real.get_overrides(file), *context.get_training_overrides()]
    real = context.cache.get_or_compute(
        measure_pipeline, overrides, context.get_member_count(), get_file_signature(file)
    )
    ratio = f"{format_number(real['total'] / clean['total'])} times as long as the clean stars"
    return [[REAL_ROW_LABEL, *format_timing_cells(real), ratio]], context.format_real_note()


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    step_count = QUICK_TIMED_STEPS if context.is_quick else TIMED_STEPS
    member_count = context.get_member_count()
    rounds = measure_clean_rounds(context, step_count)
    clean = {key: np.mean([timing[key] for timing in rounds]) for key in rounds[0]}
    clean["memory"] = max(timing["memory"] for timing in rounds)
    ratio, uncertainty = compute_speedup(rounds)
    speedup_text = f"{round(ratio, -1):,.0f} times as fast as the authors' recipe"
    if math.isfinite(uncertainty):
        speedup_text += f", ± {uncertainty:.0%}"
    print(f"  {speedup_text}")
    real, real_note = get_real_rows(context, clean)
    row_count = context.get_star_count(DOWNLOAD_ROW_COUNT)
    small, large = (
        context.cache.get_or_compute(measure_download, n, context.get_training_overrides(), member_count)
        for n in (row_count, 10 * row_count)
    )
    slowdown = format_number(large["total"] / small["total"])
    scaling_text = f"{slowdown} times as long as {format_power_of_ten(row_count)} rows"
    lines = [
        [
            f"{format_power_of_ten(context.get_star_count(CLEAN_STAR_COUNT))} clean stars",
            *format_timing_cells(clean),
            speedup_text,
        ],
        *real,
        [
            f"A deep download of {format_power_of_ten(10 * row_count)} rows",
            *format_timing_cells(large),
            scaling_text,
        ],
    ]
    warning = f" **The timings were too unsteady for {TOLERANCE:.0%}.**" if uncertainty > TOLERANCE else ""
    text = join_paragraphs(
        f"{context.format_provenance()} Each run has {member_count} members, and starts from a file. "
        "Start-up, reading, preparing, the budget and the report all count. "
        "Memory is the peak of the largest process.",
        render_table(
            ["From file to report", "Stars used", "Training", "Evaluation", "Total", "Memory", "Ratio"], lines
        ),
        f"The first row is the mean of {len(rounds)} rounds. Each also times {step_count} steady steps of "
        "`model=paper`, the authors' recipe, on the same stars and on every core at once. An epoch takes "
        f"{format_number(clean['epoch'])} s. **Extrapolated** to their {AUTHORS_EPOCHS}, "
        f"the members would take {format_number(clean['authors'] / 3600)} hours. "
        "The ± is the 95% interval from the rounds' scatter." + warning,
        f"The download is a simple isothermal disc seen through dust to {MAX_DISTANCE_KPC} kpc, "
        f"whose a_z comes out right to {format_number(large['a_z'])}%. "
        f"A tenth of it takes {small['total']:.0f} s and "
        f"{format_number(small['memory'])} GB.",
        real_note,
    )
    return {"speed": text}
