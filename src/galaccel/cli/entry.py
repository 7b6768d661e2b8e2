"""What every command shares: its command line, and its exit on bad input."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from galaccel.errors import UserError
from galaccel.training.workers import set_environment

INTERRUPTED_EXIT_STATUS = 130  # the shell's status for Ctrl-C
# At Python's default of 2,000, the collector repeatedly scans the million permanent objects of the imports.
OBJECTS_BETWEEN_COLLECTIONS = 200_000

type HydraMain = Callable[[], None]  # a function decorated with @hydra.main


@contextmanager
def exit_on_user_error() -> Iterator[None]:
    """Exit with one line on bad input, a full disk or Ctrl-C. HYDRA_FULL_ERROR=1 keeps the traceback."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(_skip_final_collection)
    try:
        yield
    except (UserError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED_EXIT_STATUS)


def run_command(task: HydraMain, config_name: str, arguments: Sequence[str] | None = None) -> None:
    """Run `task`, whose config is `config_name`, on `arguments` or else on the process's command line."""
    with exit_on_user_error():
        run_hydra(task, parse_command_line(config_name, arguments))


def parse_command_line(config_name: str, arguments: Sequence[str] | None = None) -> argparse.Namespace:
    """Parse Hydra's flags. In the result, `overrides` are normalised, and `flags` lists all other words."""
    from galaccel.config import normalise_override, parse_hydra_flags

    arguments = sys.argv[1:] if arguments is None else arguments
    command = parse_hydra_flags(arguments)
    command.flags = [word for word in arguments if word not in command.overrides]
    command.config_name = command.config_name or config_name
    if not command.shell_completion:
        command.overrides = [normalise_override(override) for override in command.overrides]
    for directory in (command.config_dir, command.config_path):
        if directory and not Path(directory).is_dir():
            raise UserError(f"The config directory {directory} does not exist.")
    if command.config_path:  # Hydra would resolve it against the task's source file
        command.config_path = str(Path(command.config_path).resolve())
        command.flags += ["--config-path", command.config_path]
    return command


def run_hydra(task: HydraMain, command: argparse.Namespace) -> None:
    """Call `task` with `command` as its command line. Errors are raised, where Hydra would print them."""
    from galaccel.config import allow_lazy_help, translate_hydra_errors

    original_arguments = sys.argv[1:]
    # Hydra raises only with HYDRA_FULL_ERROR=1. Within a job, the variable keeps the user's value.
    restore_variable = f"++hydra.job.env_set.HYDRA_FULL_ERROR='{os.environ.get('HYDRA_FULL_ERROR', 0)}'"
    sys.argv[1:] = [
        *([] if command.shell_completion else [restore_variable]),
        *command.overrides,
        *command.flags,
    ]
    try:
        with (
            allow_lazy_help(),
            set_environment({"HYDRA_FULL_ERROR": "1"}),
            translate_hydra_errors(command.config_name, command.overrides),
        ):
            task()
    finally:
        sys.argv[1:] = original_arguments


def _skip_final_collection() -> None:
    """Save the second that collecting torch's objects takes at exit. triton would report them as leaks."""
    if "triton" not in sys.modules:
        gc.freeze()
