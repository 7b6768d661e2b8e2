"""The inputs of every benchmark: its size, the cache of results, and any external catalogues."""

import platform
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from machine import CORE_COUNT, get_processor_name
from pages import read_section
from results import ResultCache

import galaccel

MEMBER_COUNT = 20
QUICK_MEMBER_COUNT = 3
QUICK_STAR_COUNT = 30_000
QUICK_STEP_COUNT = 40
REAL_ROW_LABEL = "Real stars"
REAL_NOTE_PREFIX = "The real stars are"


@dataclass(frozen=True)
class ExternalCatalogues:
    """Catalogues that the repository cannot generate, with their source and the overrides that they need."""

    files: Sequence[Path]
    source: str
    overrides: Sequence[str] = ()
    is_deep: bool = False

    def get_overrides(self, file: Path) -> list[str]:
        """Return the overrides that train on `file`."""
        return ["data=catalogue", f"data.path={file}", *self.overrides]

    def format_flags(self, flag: str, placeholder: str) -> str:
        """Format the command-line flags for the docs, with `placeholder` instead of the local paths."""
        overrides = f" {flag}-set {shlex.join(self.overrides)}" if self.overrides else ""
        deep = f" {flag}-deep" if self.is_deep else ""
        return f"{flag} {placeholder} {flag}-source TEXT{overrides}{deep}"


@dataclass(frozen=True)
class BenchmarkContext:
    """The inputs of one benchmark. `is_quick` reduces every size."""

    name: str
    page: Path
    cache: ResultCache
    is_quick: bool = False
    real: ExternalCatalogues | None = None
    outside: ExternalCatalogues | None = None
    stirred: ExternalCatalogues | None = None
    pulsars: Path | None = None

    def get_member_count(self, count: int = MEMBER_COUNT) -> int:
        """Return `count`, or the quick run's count."""
        return QUICK_MEMBER_COUNT if self.is_quick else count

    def get_star_count(self, count: int) -> int:
        """Return `count`, limited in a quick run."""
        return min(count, QUICK_STAR_COUNT) if self.is_quick else count

    def select_cases[T](self, cases: Sequence[T]) -> Sequence[T]:
        """Return all `cases`, or only the first in a quick run."""
        return cases[:1] if self.is_quick else cases

    def get_training_overrides(self) -> list[str]:
        """Return the overrides that shorten training in a quick run."""
        return [f"model.steps={QUICK_STEP_COUNT}"] if self.is_quick else []

    def get_mock_overrides(self, star_count: int, overrides: Sequence[str]) -> list[str]:
        """Return `overrides` with the star count and the training overrides appended."""
        return [*overrides, f"data.n_stars={self.get_star_count(star_count)}", *self.get_training_overrides()]

    def format_provenance(self, flags: str = "") -> str:
        """Format the sentence that gives the command, the versions and the hardware."""
        command = f"python benchmarks/run.py {self.name} {'--quick ' if self.is_quick else ''}{flags}".strip()
        cores = "1 core" if CORE_COUNT == 1 else f"{CORE_COUNT} cores"
        return (
            f"From `{command}`, with galaccel {galaccel.__version__} and Python {platform.python_version()}, "
            f"on {cores} of {get_processor_name()}."
        )

    def format_real_note(self) -> str:
        """Format the provenance of the real stars' rows."""
        assert self.real is not None
        provenance = self.format_provenance(self.real.format_flags("--real", "FILE"))
        name = self.real.files[0].name
        return f"{REAL_NOTE_PREFIX} [`{name}`](gaia.md#a-demonstration-on-real-stars). {provenance}"

    def read_previous_real_rows(self, section: str) -> tuple[list[list[str]], str]:
        """Read the real stars' rows and note from the page, for a run without `--real`."""
        lines = read_section(self.page, section).splitlines()
        rows = [line[2:-2].split(" | ") for line in lines if line.startswith(f"| {REAL_ROW_LABEL}")]
        return rows, "".join(line for line in lines if line.startswith(REAL_NOTE_PREFIX))


def get_file_signature(file: Path) -> list[int]:
    """Return the size and modification time, which invalidate a cached result when the file changes."""
    statuses = [item.stat() for item in ([file] if file.is_file() else file.rglob("*"))]
    return [sum(item.st_size for item in statuses), max(item.st_mtime_ns for item in statuses)]
