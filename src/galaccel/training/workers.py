"""The local pool: joblib's worker processes, which start quickly and end with the sweep."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache

POLL_SECONDS = 0.1
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def count_workers(n_jobs: int, thread_count: int, member_count: int) -> int:
    """Count the members that train at once. `n_jobs` = -1 uses every core, and -2 all but one."""
    import joblib

    limit = n_jobs if n_jobs > 0 else (joblib.cpu_count() + 1 + n_jobs) // thread_count
    return max(1, min(limit, member_count))


@contextmanager
def open_worker_pool(n_jobs: int, thread_count: int, member_count: int) -> Iterator[dict[str, int]]:
    """Yield the arguments of joblib.Parallel, and stop its workers afterwards to free their memory."""
    from joblib.externals.loky import get_reusable_executor

    worker_count = count_workers(n_jobs, thread_count, member_count)
    with set_environment(dict.fromkeys(THREAD_VARIABLES, str(thread_count))):
        # With n_jobs=1, joblib would train in this process, and a crash would end the sweep.
        yield {
            "n_jobs": max(worker_count, 2),
            "pre_dispatch": 1 if worker_count == 1 else 2 * worker_count,
            "batch_size": 1,
        }
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def preload_workers(thread_count: int) -> None:
    """Start a fork server that imports torch and Lightning while this process prepares the stars.

    Each worker is a fork of it, so the imports are paid once. Forking is only safe on Linux.
    """
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    from joblib.externals.loky.backend.context import set_start_method

    forkserver.set_forkserver_preload(["galaccel.training.preload"])
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # inherited, so that Ctrl-C prints no traceback
    try:
        with set_environment(dict.fromkeys(THREAD_VARIABLES, str(thread_count))):
            forkserver.ensure_running()
    except OSError:  # TMPDIR may be too long a path for the server's socket
        return
    finally:
        signal.signal(signal.SIGINT, handler)
    set_start_method("forkserver", force=True)


@cache
def attach_to_sweep(sweep_pid: int) -> None:
    """Make this worker leave Ctrl-C to the process `sweep_pid`, and exit when that process does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Lightning would turn SIGTERM into a SystemExit, which joblib would raise in the sweep's process.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(1))
    threading.Thread(target=_exit_with_sweep, args=(sweep_pid,), daemon=True).start()


def exit_with_parent(parent_pid: int, cancelled: threading.Event) -> None:
    """Exit this process when its parent `parent_pid` ends, unless `cancelled` is set first."""
    while not cancelled.wait(POLL_SECONDS):
        if os.getppid() != parent_pid:
            os._exit(1)


@contextmanager
def set_environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for the duration of the block. None removes a variable."""

    def assign_variables(variables: Mapping[str, str | None]) -> None:
        for name, value in variables.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value

    original_values = {name: os.environ.get(name) for name in values}
    assign_variables(values)
    try:
        yield
    finally:
        assign_variables(original_values)


def _exit_with_sweep(sweep_pid: int) -> None:
    process = multiprocessing.parent_process()
    if process is not None and process.sentinel is not None:
        process.join()
        os._exit(1)
    exit_with_parent(sweep_pid, threading.Event())  # loky's own workers have no sentinel
