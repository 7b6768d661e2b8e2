"""Run the benchmarks, and write their tables into docs/. The same command resumes a run that was stopped."""

import argparse
import contextlib
import importlib
import os
import shutil
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from context import BenchmarkContext, ExternalCatalogues
from machine import CORE_COUNT, get_processor_name
from pages import read_section, write_sections
from results import ResultCache, SourceChangedError, compute_package_checksum

from galaccel.storage.cache import OUTPUT_DIRECTORY, get_cache_directory
from galaccel.storage.provenance import get_versions

DOCS = Path(__file__).resolve().parents[1] / "docs"
# Each benchmark is a module here. Its `render_sections` returns the text for these markers of that page.
BENCHMARKS = {
    "speed": ("benchmarks.md", ["speed"]),
    "accuracy": ("benchmarks.md", ["accuracy", "map", "budget"]),
    "outside": ("benchmarks.md", ["outside"]),
    "stirred": ("disequilibrium.md", ["stirred"]),
    "real_stars": ("gaia.md", ["real_stars"]),
    "surveys": ("benchmarks.md", ["surveys", "errors"]),
    "small_samples": ("benchmarks.md", ["small_samples"]),
    "equilibrium": ("equilibrium.md", ["equilibrium"]),
    "pattern_speed": ("equilibrium.md", ["pattern_speed"]),
    "inference": ("inference.md", ["inference"]),
    "orbits": ("orbits.md", ["orbits"]),
    "reading": ("catalogues.md", ["reading"]),
}


def parse_options(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only these, of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="run at a small size, on copies of the pages")
    for flag, description in [
        ("--real", "catalogues of real stars. The first also serves for speed and orbits"),
        ("--outside", "mocks from other code, as for downloads.py. Each directory is one kind of sky"),
        ("--stirred", "deep, perturbed mocks from other code, likewise"),
    ]:
        parser.add_argument(flag, nargs="+", type=Path, default=[], metavar="FILE", help=description)
        parser.add_argument(f"{flag}-source", metavar="TEXT", help="where it came from, for the docs")
        parser.add_argument(
            f"{flag}-set", nargs="+", default=[], metavar="KEY", help="overrides that it needs"
        )
    parser.add_argument("--outside-deep", action="store_true", help="those mocks reach 2 kpc or more")
    parser.add_argument(
        "--pulsars", type=Path, metavar="FILE", help="their accelerations, for the real stars"
    )
    options = parser.parse_args(arguments)
    if unknown := [benchmark for benchmark in options.names if benchmark not in BENCHMARKS]:
        parser.error(f"There is no benchmark {unknown[0]}. Choose from: {', '.join(BENCHMARKS)}.")

    def parse_catalogues(name: str, is_deep: bool = False) -> ExternalCatalogues | None:
        files, source, overrides = (getattr(options, name + suffix) for suffix in ("", "_source", "_set"))
        if bool(files) != bool(source):
            parser.error(f"--{name} and --{name}-source must be given together: the docs cite each file.")
        truths = [file.with_name(f"{file.stem}_truth.ecsv") for file in files if name != "real"]
        if missing := [file for file in [*files, *truths] if not file.exists()]:
            parser.error(f"No such file: {missing[0]}")
        return (
            ExternalCatalogues([file.absolute() for file in files], source, overrides, is_deep)
            if files
            else None
        )

    options.real = parse_catalogues("real")
    options.outside = parse_catalogues("outside", options.outside_deep)
    options.stirred = parse_catalogues("stirred")
    options.pulsars = options.pulsars and options.pulsars.absolute()
    return options


def describe_environment() -> list[Any]:
    return [compute_package_checksum(), get_versions(), get_processor_name(), CORE_COUNT]


def prepare_page(benchmark: str, copy_directory: Path | None) -> Path:
    """Return the page, or its copy in `copy_directory`. A missing marker raises before any measurement."""
    name, sections = BENCHMARKS[benchmark]
    page = DOCS / name if copy_directory is None else Path(shutil.copy(DOCS / name, copy_directory))
    for section in sections:
        read_section(page, section)
    return page


def run_benchmark(context: BenchmarkContext) -> bool:
    """Return whether the benchmark succeeded. A failure is printed, so that the others still run."""
    print(f"{context.name}:", flush=True)
    try:
        sections = importlib.import_module(context.name).render_sections(context)
        write_sections(context.page, sections)
    except SourceChangedError as error:
        sys.exit(str(error))
    except Exception:
        traceback.print_exc()
        return False
    print(f"  Wrote {', '.join(sections)} in {context.page}" if sections else "  Skipped: no file given.")
    return True


def main(arguments: Sequence[str]) -> None:
    options = parse_options(arguments)
    directory = (OUTPUT_DIRECTORY / "benchmarks" / ("quick" if options.quick else "full")).absolute()
    directory.mkdir(parents=True, exist_ok=True)
    pages = {
        benchmark: prepare_page(benchmark, directory if options.quick else None)
        for benchmark in options.names or BENCHMARKS
    }
    cache = ResultCache(directory / "results", describe_environment)
    failed = []
    # Runs are written below the working directory, while mocks still use the user's cache.
    os.environ["GALACCEL_CACHE"] = str(get_cache_directory())
    with contextlib.chdir(directory):
        for benchmark, page in pages.items():
            files = options.real, options.outside, options.stirred, options.pulsars
            if not run_benchmark(BenchmarkContext(benchmark, page, cache, options.quick, *files)):
                failed.append(benchmark)
    if failed:
        sys.exit(f"These failed, and their tables are unchanged: {', '.join(failed)}.")
    shutil.rmtree(directory / OUTPUT_DIRECTORY, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1:])
