"""Prepared stars and mock draws, kept for the next run up to a size, the least recently used going first."""

import fnmatch
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

from filelock import FileLock

from galaccel.settings import Between, validate_value
from galaccel.utils.files import compute_digest, report_write_errors

OUTPUT_DIRECTORY = Path("outputs")
DEFAULT_GB = 10.0  # a hundred samples of 10⁶ stars, or a few of all Gaia's radial velocities
QUEUE_DAYS = 30  # longer than any cluster's queue and time limit
ENTRY_PREFIXES = ("prepared-", "mock-")  # nothing else in the directory may be removed
MOCK_ENTRY_PATTERN = "mock-*"  # for a lease: the mock decides which draws it needs
CHECKSUM_FILE = "checksum"
TEMPORARY_PREFIXES = (".partial-prepared-", ".removed-")


def get_cache_directory() -> Path:
    """Return GALACCEL_CACHE, or else outputs/.cache."""
    return Path(os.environ.get("GALACCEL_CACHE") or OUTPUT_DIRECTORY / ".cache").expanduser().absolute()


def get_cache_limit_bytes() -> float:
    """Return the size limit from GALACCEL_CACHE_GB."""
    gigabytes: Any = os.environ.get("GALACCEL_CACHE_GB") or DEFAULT_GB
    with suppress(ValueError):
        gigabytes = float(gigabytes)
    return 1e9 * validate_value("GALACCEL_CACHE_GB", gigabytes, Annotated[float, Between(0)])


def report_cache_write_errors() -> AbstractContextManager[None]:
    """Add the cache directory and a hint to an OSError of the block."""
    return report_write_errors(get_cache_directory(), "set GALACCEL_CACHE to another directory")


def write_checksum(entry: Path) -> None:
    """Store a CRC-32 of the files in `entry`, for `verify_checksum`."""
    (entry / CHECKSUM_FILE).write_text(_compute_checksum(entry), encoding="utf-8")


def verify_checksum(entry: Path) -> bool:
    """Return True if the stored CRC-32 matches the files, and False if it differs or is unreadable."""
    try:
        return (entry / CHECKSUM_FILE).read_bytes() == _compute_checksum(entry).encode()
    except OSError:
        return False


def _compute_checksum(entry: Path) -> str:
    total = 0
    for path in sorted(path for path in entry.rglob("*.*") if path.is_file()):
        with path.open("rb") as file:
            while block := file.read(1 << 22):
                total = zlib.crc32(block, total)
    return str(total)


@contextmanager
def acquire_lease(pattern: str) -> Iterator[None]:
    """Keep the entries whose names match `pattern` until the block or the process ends."""
    file = get_cache_directory() / f".lease-{uuid.uuid4().hex}"
    liveness_lock = FileLock(file.with_suffix(".lock"))
    with report_cache_write_errors(), _get_cache_lock():
        file.write_text(pattern, encoding="utf-8")
        liveness_lock.acquire()
    try:
        yield
    finally:
        file.unlink(missing_ok=True)
        liveness_lock.release()
        Path(liveness_lock.lock_file).unlink(missing_ok=True)


@contextmanager
def acquire_queue_lease(name: str, sweep: Any) -> Iterator[None]:
    """Keep an entry for members in a queue, which go on if the block is left by an error or a kill.

    The lease then lasts until the same `sweep` (any JSON value) next finishes, or for QUEUE_DAYS.
    """
    file = get_cache_directory() / f".queued-{compute_digest([name, sweep])}"
    file.write_text(name, encoding="utf-8")
    yield
    file.unlink(missing_ok=True)


def trim_cache() -> None:
    """Remove entries with no lease, the least recently used first, until the cache is within its limit."""
    limit = get_cache_limit_bytes()
    with _get_cache_lock():
        leased = list(_iterate_leased_patterns())

        def is_free(name: str) -> bool:
            return not any(fnmatch.fnmatch(name, pattern) for pattern in leased)

        directories = [path for path in get_cache_directory().iterdir() if path.is_dir()]
        usage = {
            entry: _get_last_use_and_size(entry)
            for entry in directories
            if entry.name.startswith(ENTRY_PREFIXES)
        }
        excess = sum(size for _, size in usage.values()) - limit
        for entry in sorted(usage, key=usage.__getitem__):
            if excess > 0 and is_free(entry.name):
                discard_entry(entry)
                excess -= usage[entry][1]
        for directory in directories:  # left by a kill during a build or a removal
            if directory.name.startswith(TEMPORARY_PREFIXES) and is_free(
                directory.name.removeprefix(".partial-")
            ):
                shutil.rmtree(directory, ignore_errors=True)


def discard_entry(entry: Path) -> None:
    """Remove `entry`, renaming it first so that a kill cannot leave a partial entry under its name."""
    with suppress(OSError):  # it may be another user's, or never have been made
        entry.with_name(f".{entry.name}.lock").unlink(missing_ok=True)
        shutil.rmtree(entry.rename(entry.with_name(f".removed-{uuid.uuid4().hex}")))


def mark_used(entry: Path) -> None:
    """Set the time by which `trim_cache` orders `entry`."""
    with suppress(OSError):
        os.utime(entry)


def _get_cache_lock() -> FileLock:
    get_cache_directory().mkdir(parents=True, exist_ok=True)
    return FileLock(get_cache_directory() / ".lock")


def _iterate_leased_patterns() -> Iterator[str]:
    """Yield the pattern of each active lease, and remove the expired ones."""
    for file in get_cache_directory().iterdir():
        if file.name.startswith((".lease-", ".queued-")) and not file.suffix:
            with suppress(FileNotFoundError):  # it may end meanwhile
                if _is_current(file):
                    yield file.read_text(encoding="utf-8")
                else:
                    file.unlink()
                    file.with_suffix(".lock").unlink()


def _is_current(file: Path) -> bool:
    if file.name.startswith(".queued-"):
        return time.time() - file.stat().st_mtime < QUEUE_DAYS * 86400
    try:
        with FileLock(file.with_suffix(".lock"), blocking=False):
            return False
    except OSError:  # it is held, or another user's
        return True


def _get_last_use_and_size(entry: Path) -> tuple[float, int]:
    size = 0
    for file in entry.rglob("*"):
        with suppress(OSError):  # a mock may be being drawn
            size += file.stat().st_size
    return entry.stat().st_mtime, size
