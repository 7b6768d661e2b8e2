"""Progress reports: a bar on a terminal or in a notebook, and a periodic line in a pipe or log."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 1.0  # work that ends sooner shows no bar
LOG_INTERVAL_SECONDS = 30.0  # between two lines of a log
REFRESH_SECONDS = 0.5


def create_progress_bar(description: str, items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """Create a tqdm bar, to iterate over or to `update`, which is erased on closing. `options` are tqdm's.

    >>> with create_progress_bar("Reading", total=2000, unit=" rows", unit_scale=True) as bar:
    ...     _ = bar.update(2000)
    """
    bar = import_module("tqdm.notebook").tqdm if _is_in_notebook() and find_spec("ipywidgets") else tqdm
    defaults: dict[str, Any] = {"leave": False, "delay": DELAY_SECONDS, "dynamic_ncols": True}
    if not is_interactive():
        intervals = dict.fromkeys(("delay", "mininterval", "maxinterval"), LOG_INTERVAL_SECONDS)
        defaults = {"leave": False, "file": _LineWriter(), "position": 0, "ncols": 0, **intervals}
    return bar(items, description, **defaults | options)


@contextmanager
def show_elapsed_time(description: str) -> Iterator[None]:
    """Show the elapsed time while the block runs, for a task whose total is unknown."""
    done = threading.Event()

    def refresh_bar() -> None:
        while not done.wait(REFRESH_SECONDS):
            bar.update()

    with create_progress_bar(description, bar_format="{desc}: {elapsed}", miniters=1) as bar:
        thread = threading.Thread(target=refresh_bar, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def is_interactive() -> bool:
    """Return True in a notebook, or if stderr is a terminal."""
    return _is_in_notebook() or sys.stderr.isatty()


def _is_in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "get_kernel")


class _LineWriter:
    """An output stream for tqdm that prints each update on a separate line."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
