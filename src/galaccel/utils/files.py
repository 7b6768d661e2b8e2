"""Atomic writes, which a killed process or a full disk cannot leave incomplete."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix; it becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary_path = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary_path
        with temporary_path.open("rb+") as written:
            os.fsync(written.fileno())
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)


@contextmanager
def report_write_errors(directory: Path, alternative: str = "") -> Iterator[None]:
    """Add `directory` and a hint to an OSError of the block. `alternative` says how to choose another."""
    try:
        yield
    except OSError as error:
        # numpy's short writes and shutil's failed copies have no `strerror`.
        reason = error.strerror or "the disk seems to be full"
        hint = "Free some space or allow writing there" + (f", or {alternative}" if alternative else "")
        raise OSError(
            f"Cannot write in {directory}: {reason}. {hint}, and run the same command again."
        ) from error


def build_once(directory: Path, build: Callable[[Path], object]) -> Path:
    """Let exactly one process fill `directory` through `build`, while the others wait for it.

    The kernel releases the lock if its process terminates.
    """
    if directory.is_dir():
        return directory
    directory.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(directory.with_name(f".{directory.name}.lock")):
        if not directory.is_dir():
            temporary_path = directory.with_name(f".partial-{directory.name}")
            shutil.rmtree(temporary_path, ignore_errors=True)
            temporary_path.mkdir()
            try:
                build(temporary_path)
                temporary_path.rename(directory)
            finally:
                shutil.rmtree(temporary_path, ignore_errors=True)
    return directory


def write_text(path: Path, text: str) -> None:
    """Write `text` atomically as UTF-8. Undecodable bytes of a file name in it are written unchanged."""
    with write_atomically(path) as temporary_path:
        temporary_path.write_text(text, encoding="utf-8", errors="surrogateescape")


def write_json(path: Path, content: Any) -> None:
    """Write `content` atomically. NaN raises ValueError."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def compute_digest(settings: Any) -> str:
    """Hash JSON values to 16 hex digits, which are the same in every process."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
