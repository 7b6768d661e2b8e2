"""Identify the processor, and measure the time and memory of commands."""

import contextlib
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import joblib
import psutil

CORE_COUNT = joblib.cpu_count()  # the count that a sweep uses
POLL_SECONDS = 0.2


def get_processor_name() -> str:
    """Return the processor's model name."""
    if sys.platform == "darwin":
        return subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
    cpu_info = dict(re.findall(r"^(.+?)\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    name = cpu_info.get("model name", platform.machine())
    # A virtual machine gives every generation the same name.
    if "cpu family" in cpu_info:
        name += f" (family {cpu_info['cpu family']}, model {cpu_info['model']})"
    return name


def get_peak_gigabytes(process: psutil.Process) -> float:
    """Return the peak resident size on Linux. Other systems do not isolate it, so return the current size."""
    with contextlib.suppress(OSError, psutil.Error):
        if sys.platform != "linux":
            return process.memory_info().rss / 1e9
        if peak := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return int(peak[1]) * 1024 / 1e9
    return 0.0  # the process has just exited


def measure_command(command: Sequence[str]) -> tuple[float, float]:
    """Run the command, and return its wall time in seconds and the peak GB of its largest process."""
    start = time.perf_counter()
    peak = 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        process = psutil.Process(child.pid)
        while child.returncode is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, *map(get_peak_gigabytes, [process, *process.children(recursive=True)]))
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(POLL_SECONDS)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return time.perf_counter() - start, peak


def run_in_new_processes(function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
    """Call `function` with each entry of `calls` as arguments, each in a new process, one for each core."""
    with ProcessPoolExecutor(CORE_COUNT, get_context("spawn"), max_tasks_per_child=1) as pool:
        return [call.result() for call in [pool.submit(function, *arguments) for arguments in calls]]
