"""Train the members of a run through any launcher, such that one that fails or crashes stops no other."""

import os
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from galaccel.errors import UserError
from galaccel.training.progress import SweepProgress
from galaccel.training.settings import MemberJob
from galaccel.training.workers import attach_to_sweep, count_workers, open_worker_pool

MAX_MEMBER_COUNT = 10_000  # in one sweep; an ensemble needs some tens
CRASHES_BEFORE_ISOLATION = 2


class MembersFailed(UserError):
    """Some members of a sweep failed, after all the others were trained."""


class Launcher(Protocol):
    """Where members are trained: in worker processes, or on a cluster."""

    is_queued: bool  # whether its members continue after the sweep's own process ends

    def setup(self, thread_count: int, member_count: int) -> str:
        """Start up before the stars are prepared, and describe the parallelism, as in ", 2 at a time"."""

    def launch(self, jobs: Sequence[MemberJob]) -> None:
        """Call `run_job` for each of `jobs`. Raise BrokenProcessPool if a worker dies."""


class JoblibLauncher:
    """The local pool without Hydra's command line, for `galaccel.fit`."""

    is_queued = False

    def setup(self, thread_count: int, member_count: int) -> str:
        return f", {count_workers(-1, thread_count, member_count)} at a time"

    def launch(self, jobs: Sequence[MemberJob]) -> None:
        import joblib

        with open_worker_pool(-1, jobs[0].settings.trainer.threads, len(jobs)) as options:
            calls = (joblib.delayed(run_job)(replace(job, sweep_pid=os.getpid())) for job in jobs)
            joblib.Parallel(backend="loky", **options)(calls)


def run_job(job: MemberJob) -> None:
    """Train one member. A failure is written to `job.error_file`, so that it does not stop the sweep."""
    if job.sweep_pid not in (None, os.getpid()):
        attach_to_sweep(job.sweep_pid)
    try:
        from galaccel.training.member import train_member  # only a worker imports torch

        train_member(job)
    except Exception as error:
        with suppress(OSError):  # the disk may be full
            job.progress_file.unlink(missing_ok=True)
            job.error_file.write_text(f"{_describe_failure(error)}\n\n{traceback.format_exc()}", "utf-8")


def train_members(jobs: Sequence[MemberJob], launcher: Launcher, announcement: str) -> str | None:
    """Train unfinished members of one run, and return a description of the failures, if there are any."""
    run = jobs[0].run
    progress = SweepProgress(jobs)
    for job in jobs:
        if run.get_member_file(job.seed).exists() and not run.is_finished(job.seed):
            progress.print_message(f"Member {job.seed} is damaged, and will be trained again.")
            run.get_member_file(job.seed).unlink(missing_ok=True)
    progress.print_message(announcement)
    with progress:
        causes = _launch_until_finished(jobs, launcher, progress.print_message)
    progress.print_message(f"Trained {format_member_count(len(jobs) - len(causes))} in {progress.elapsed}.")
    if not causes:
        return None
    seeds_by_cause = defaultdict(list)
    for seed, cause in sorted(causes.items()):
        seeds_by_cause[cause].append(str(seed))
    lines = [
        f"{format_member_count(len(causes))} of {run.path} failed. The same command tries again.",
        *(f"  seed {', '.join(seeds)}: {cause}" for cause, seeds in seeds_by_cause.items()),
        f"Details are in {run.log_directory}.",
    ]
    progress.log_message("\n".join(lines))
    return "\n".join(lines)


def format_member_count(member_count: int) -> str:
    """Format as "1 member" or "2 members"."""
    return "1 member" if member_count == 1 else f"{member_count} members"


def _launch_until_finished(
    jobs: Sequence[MemberJob], launcher: Launcher, report: Callable[[str], None]
) -> dict[int, str]:
    """Return the cause of each failure, by seed.

    When one worker dies, joblib drops all its jobs and cannot say which was at fault. So the unfinished ones
    are launched again, and any that were training during two crashes run alone.
    """
    failures: dict[int, str] = {}
    crash_counts: Counter[int] = Counter()
    while pending := [job for job in jobs if job.seed not in failures and not job.run.is_finished(job.seed)]:
        concurrent = [job for job in pending if crash_counts[job.seed] < CRASHES_BEFORE_ISOLATION]
        batch = concurrent or pending[:1]
        for job in batch:
            job.progress_file.unlink(missing_ok=True)
            job.error_file.unlink(missing_ok=True)
        try:
            launcher.launch(batch)
        except BrokenProcessPool:
            unfinished = [job for job in batch if not job.run.is_finished(job.seed)]
            started = [job for job in unfinished if job.progress_file.exists()]
            crash_counts.update(job.seed for job in started or unfinished)
            if concurrent:
                report("A worker died. Starting the unfinished members again.")
            else:
                failures[batch[0].seed] = "its process died, even when it ran alone (out of memory?)"
        else:
            failures |= {job.seed: _read_failure(job) for job in batch if not job.run.is_finished(job.seed)}
    return failures


def _describe_failure(error: Exception) -> str:
    from hydra.errors import InstantiationException

    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    is_descriptive = isinstance(error, UserError | FloatingPointError | InstantiationException)
    return " ".join(str(error).split()) if is_descriptive else f"{error!r:.200}"


def _read_failure(job: MemberJob) -> str:
    text = job.error_file.read_text("utf-8") if job.error_file.exists() else ""
    return text.partition("\n")[0] or "neither its checkpoint nor its error was written (is the disk full?)"
