"""What made a result: the versions of the code, and the checksums of the files that were read."""

import hashlib
import platform
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import galaccel

# Those that can change a number.
LIBRARIES = (
    "astropy",
    "gaiadr3-zeropoint",
    "galpy",
    "nflows",
    "numpy",
    "pytorch-lightning",
    "scipy",
    "torch",
)
EMPTY_PROVENANCE: Mapping[str, Any] = {"input": None, "training": []}  # of a run that recorded none


@cache
def get_versions() -> dict[str, str | None]:
    """Return the versions in use. `galaccel_source` is a checksum that distinguishes commits."""
    package = Path(galaccel.__file__).parent
    source = hashlib.sha256()
    for file in sorted([*package.rglob("*.py"), *package.rglob("*.c")]):
        source.update(file.read_bytes())
    versions = {"galaccel": galaccel.__version__, "galaccel_source": source.hexdigest()[:16]}
    return versions | {"python": platform.python_version()} | {name: _get_version(name) for name in LIBRARIES}


def update_provenance(
    before: Mapping[str, Any], files: Sequence[Path], untrained: Iterable[int]
) -> dict[str, Any]:
    """Add to the provenance `before` that this code trains the seeds `untrained`, on the stars in `files`."""
    training = list(before["training"])
    seeds = set(untrained)
    if training and training[-1]["versions"] == get_versions():
        seeds |= set(training.pop()["seeds"])
    return {
        "input": [_describe_file(file) for file in files] if before["input"] is None else before["input"],
        "training": [*training, {"seeds": sorted(seeds), "versions": get_versions()}],
    }


def is_provenance(stored: Any) -> bool:
    """Return True if `stored` has the structure that `update_provenance` returns."""
    try:
        has_checksums = all(entry.keys() >= {"path", "bytes", "sha256"} for entry in stored["input"] or [])
        return has_checksums and all(
            "galaccel" in entry["versions"] and entry["seeds"] for entry in stored["training"]
        )
    except AttributeError, KeyError, TypeError:
        return False


def _describe_file(file: Path) -> dict[str, Any]:
    with file.open("rb") as content:
        checksum = hashlib.file_digest(content, "sha256").hexdigest()
    return {"path": str(file), "bytes": file.stat().st_size, "sha256": checksum}


def _get_version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:  # on the path, but not installed
        return None
