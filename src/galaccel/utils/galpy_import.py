"""Import galpy without network access or the user's configuration, and call it safely alongside torch."""

import contextlib
import importlib
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType

from galaccel.errors import UserError

# The macOS wheels of galpy and torch each bundle LLVM's libomp, which aborts a process that initialises two
# copies. The Linux wheels bundle libgomp, whose copies coexist.
HAS_OPENMP_CONFLICT = sys.platform == "darwin"
# Has every key, since galpy rewrites a file that lacks a key.
GALPY_CONFIGURATION = """\
[normalization]
ro = 8.
vo = 220.
[astropy]
astropy-units = False
astropy-coords = True
[plot]
seaborn-bovy-defaults = False
[warnings]
verbose = False
[version-check]
do-check = False
check-non-interactive = False
check-non-interactive-every = 1
last-non-interactive-check = 2000-01-01
"""


def import_galpy(module: str) -> ModuleType:
    """Import a submodule of galpy, such as "potential". Use natural units, since ro and vo may differ."""
    _initialize_galpy()
    return importlib.import_module(f"galpy.{module}")


def call_galpy[*Ts, T](function: Callable[[*Ts], T], *arguments: *Ts) -> T:
    """Return `function(*arguments)`, computed in a worker: a process on macOS, and otherwise a thread."""
    try:
        return _get_executor(os.getpid()).submit(function, *arguments).result()
    except BrokenExecutor as error:
        _get_executor.cache_clear()
        raise UserError(
            "galpy's worker process terminated, perhaps for lack of memory. "
            "Run the command again: the stars drawn so far are cached."
        ) from error


@cache
def _get_executor(process_id: int) -> Executor:
    """Return the executor of `process_id`, so that a forked process starts its own worker."""
    if HAS_OPENMP_CONFLICT:
        # Unlike multiprocessing, loky needs no `__main__` guard in the user's script.
        return importlib.import_module("joblib.externals.loky").ProcessPoolExecutor(1)
    # OpenMP's thread limit is per thread, so the worker uses every core inside `threadpool_limits(1)`.
    return ThreadPoolExecutor(1)


@cache
def _initialize_galpy() -> None:
    # galpy prefers a .galpyrc in the current directory to the user's, and so does the child process that it
    # starts to probe OpenMP.
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        Path(".galpyrc").write_text(GALPY_CONFIGURATION, encoding="utf-8")
        loader = importlib.import_module("galpy.util._load_extension_libs")
        loader.load_libgalpy(check_openmp_issue=HAS_OPENMP_CONFLICT)
