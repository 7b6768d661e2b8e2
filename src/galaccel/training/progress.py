"""A sweep's progress and remaining time, read from the run's files, so that it works with any launcher."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from galaccel.training.settings import MemberJob
from galaccel.utils.progress import LOG_INTERVAL_SECONDS, create_progress_bar, is_interactive

REFRESH_SECONDS = 0.5


def format_duration(seconds: float) -> str:
    """Format as "4 s", "1 min 00 s" or "1 h 02 min"."""
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours} h {minutes:02} min"
    return f"{minutes} min {seconds:02} s" if minutes else f"{seconds} s"


class EtaEstimator:
    """Extrapolates from the first progress seen, which excludes imports, queueing and earlier attempts."""

    def __init__(self) -> None:
        self._first_sample: tuple[float, float] | None = None

    def estimate_remaining_seconds(self, now: float, fraction: float) -> float | None:
        """Estimate the time left, given the completed `fraction` at the time `now`. None if too early."""
        if self._first_sample is None and fraction > 0:
            self._first_sample = now, fraction
        if self._first_sample is None or not self._first_sample[1] < fraction < 1:
            return None
        start_time, start_fraction = self._first_sample
        return (now - start_time) * (1 - fraction) / (fraction - start_fraction)


class SweepProgress:
    """While entered, updates a bar on a terminal. A pipe and logs/sweep.log get a line for each member."""

    def __init__(self, jobs: Sequence[MemberJob]) -> None:
        self._jobs = jobs
        self._log_file = jobs[0].run.log_directory / "sweep.log"
        self._bar = create_progress_bar(
            "", total=1, bar_format="{bar:20} {desc}", miniters=0, disable=not is_interactive()
        )
        self._stopped = threading.Event()
        self._watcher = threading.Thread(target=self._watch_members, daemon=True)
        self._start_time = time.monotonic()

    def __enter__(self) -> SweepProgress:
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._watcher.join()
        self._bar.close()

    @property
    def elapsed(self) -> str:
        return format_duration(time.monotonic() - self._start_time)

    def print_message(self, message: str) -> None:
        """Print `message` above the bar, and log it."""
        with self._bar.external_write_mode():
            print(message, flush=True)
        self.log_message(message)

    def log_message(self, message: str) -> None:
        """Append `message` to logs/sweep.log."""
        with suppress(OSError):  # the members report a full disk
            self._log_file.parent.mkdir(exist_ok=True)
            with self._log_file.open("a", encoding="utf-8") as log:
                log.write(f"{datetime.now():%Y-%m-%d %H:%M:%S}  {message}\n")

    def _watch_members(self) -> None:
        estimator = EtaEstimator()
        reported_count = 0
        reported_time = self._start_time
        while not self._stopped.wait(REFRESH_SECONDS):
            now = time.monotonic()
            fractions = [_read_trained_fraction(job) for job in self._jobs]
            finished_count = fractions.count(1)
            fraction = sum(fractions) / len(fractions)
            line = f"{finished_count}/{len(fractions)} members, {int(100 * fraction)}% done, {self.elapsed}"
            if (remaining := estimator.estimate_remaining_seconds(now, fraction)) is not None:
                line += f", about {format_duration(remaining)} left"
            self._bar.set_description_str(line, refresh=False)
            self._bar.update(fraction - self._bar.n)
            if finished_count > reported_count or now - reported_time > LOG_INTERVAL_SECONDS:
                reported_count = finished_count
                reported_time = now
                (self.log_message if is_interactive() else self.print_message)(line)


def _read_trained_fraction(job: MemberJob) -> float:
    """Return 1 only once the member is stored."""
    for _ in range(3):  # the worker may be rewriting the file
        try:
            return min(float(job.progress_file.read_text()), 0.999)
        except ValueError:
            time.sleep(0.001)
        except OSError:
            break
    return float(job.run.get_member_file(job.seed).exists())
