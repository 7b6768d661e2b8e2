"""From stars to a report: the one way, for the commands, Python and the benchmarks.

Each step imports what it needs when it runs, so that bad input is refused before any slow import. The steps
run threads of their own, on matrices so small that BLAS's threads would only get in their way.
"""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from functools import cache, partial
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from galaccel.errors import UserError
from galaccel.io.settings import CatalogueSettings
from galaccel.storage import codec
from galaccel.storage.cache import (
    MOCK_ENTRY_PATTERN,
    acquire_lease,
    acquire_queue_lease,
    discard_entry,
    get_cache_directory,
    get_cache_limit_bytes,
    mark_used,
    report_cache_write_errors,
    trim_cache,
    verify_checksum,
    write_checksum,
)
from galaccel.storage.run import (
    FORMAT_VERSION,
    MANIFEST_FILE,
    STATISTICS_DIRECTORY,
    Run,
    SampleDescription,
    check_compatibility,
    open_run,
)
from galaccel.training.loggers import print_sync_hint, publish_evaluation
from galaccel.training.settings import MemberJob, RunSettings
from galaccel.training.sweep import Launcher, MembersFailed, format_member_count, train_members
from galaccel.utils.files import build_once, compute_digest, report_write_errors
from galaccel.utils.progress import show_elapsed_time

if TYPE_CHECKING:
    from galaccel.estimators.baseline import BaselineResult
    from galaccel.estimators.field import Tracer
    from galaccel.evaluation.settings import EvaluationSettings
    from galaccel.evaluation.solution import FieldSolution
    from galaccel.evaluation.tables import Evaluation
    from galaccel.selection.tracers import CatalogueSplit

# The prepared stars do not depend on these packages.
NON_PREPARING_PACKAGES = ("cli", "training", "evaluation", "reporting", "paper")


@dataclass(frozen=True)
class PreparedStars:
    """`description` goes into the run's manifest, and so does a copy of `directory`/findings."""

    directory: Path
    description: SampleDescription


def split_stars(settings: RunSettings, table: Any = None) -> CatalogueSplit:
    """Split the mock, the catalogue, or `table` in place of its files, into candidate tracers."""
    from galaccel.io.catalogue import load_catalogue
    from galaccel.selection.tracers import choose_selection_strategy, split_catalogue

    sample, axisymmetric, volume = settings.sample, settings.model.axisymmetric, None
    if settings.mock is not None:
        from galaccel.mock.survey import prepare_mock

        catalogue, strategy, volume = prepare_mock(settings.mock, sample, get_cache_directory(), axisymmetric)
    else:
        assert isinstance(sample, CatalogueSettings)
        catalogue = load_catalogue(sample, table)
        strategy = choose_selection_strategy(catalogue, sample, axisymmetric)
    return split_catalogue(catalogue, sample, strategy, volume)


def build_cache_entry(settings: RunSettings, table: Any, entry: Path) -> None:
    """Write all that members share. Of the model only `axisymmetric` may count, so all models share it."""
    from galaccel.preparation import choose_tracers
    from galaccel.storage.prepared import store_candidates, store_tracers

    print("Preparing the stars, once for all members.", flush=True)
    with (
        show_elapsed_time("Preparing"),
        acquire_lease(MOCK_ENTRY_PATTERN) if settings.mock else nullcontext(),
        threadpool_limits(1),
    ):
        split = store_candidates(split_stars(settings, table), entry)
        tracers, statistics = choose_tracers(split, settings.model.axisymmetric)
        codec.save(entry / "about.json", store_tracers(tracers, statistics, entry))
    write_checksum(entry)


@contextmanager
def prepare_stars(settings: RunSettings, table: Any = None) -> Iterator[PreparedStars]:
    """Read and prepare the stars, unless the cache has them for the same settings, files and code.

    The cache is trimmed to its size, and keeps these stars until the block ends.
    """
    entry = get_cache_entry(settings, table)
    with acquire_lease(entry.name):
        try:
            if entry.is_dir() and not verify_checksum(entry):
                discard_entry(entry)
                if entry.is_dir():
                    raise UserError(
                        f"The cache {entry} is damaged. Delete it, or set GALACCEL_CACHE elsewhere."
                    )
            with report_cache_write_errors():
                mark_used(build_once(entry, partial(build_cache_entry, settings, table)))
            description = codec.load(entry / "about.json", SampleDescription)
            trim_cache()
            yield PreparedStars(entry, description)
        finally:
            if table is not None:
                discard_entry(entry)


def check_run_directory(settings: RunSettings, path: Path) -> None:
    """Raise UserError unless a run with `settings` can be created or extended in `path`."""
    if path.is_file():
        raise UserError(f"{path} is a file, and a run needs a directory.")
    get_cache_limit_bytes()
    if not settings.model.is_built_in:
        settings.model.import_model_class()
    if (path / MANIFEST_FILE).exists():
        check_compatibility(Run(path), settings.config)


def train(
    settings: RunSettings,
    path: Path,
    seeds: Sequence[int],
    launcher: Launcher,
    stars: PreparedStars | None = None,
) -> Run:
    """Train those of `seeds` that the run in `path` lacks. MembersFailed is raised once the rest finish.

    `stars` are prepared here, unless the caller has done so.
    """
    check_run_directory(settings, path)
    missing = list(seeds)
    if (path / MANIFEST_FILE).exists():
        missing = list(filterfalse(Run(path).is_finished, seeds))
    parallelism = launcher.setup(settings.trainer.threads, len(missing)) if missing else ""
    with nullcontext(stars) if stars else prepare_stars(settings) as stars:
        with report_write_errors(path):
            statistics_directory = stars.directory / STATISTICS_DIRECTORY
            files = _list_input_files(settings) if settings.config["data"].get("path") else []
            run = open_run(
                path, settings.config, stars.description, statistics_directory, seeds, missing, files
            )
        if not missing:
            print(f"Nothing to train: {path} already has {format_member_count(len(seeds))} of this sweep.")
            return run
        star_count = run.description.counts["stars"]
        announcement = f"Training {format_member_count(len(missing))} on {star_count:,} stars in {path}"
        announcement += parallelism
        announcement += (
            f" ({len(seeds) - len(missing)} already finished)." if len(seeds) > len(missing) else "."
        )
        jobs = [MemberJob(run, seed, stars.directory, settings) for seed in missing]
        queue_lease = acquire_queue_lease(stars.directory.name, [run.id, *seeds])
        with queue_lease if launcher.is_queued else nullcontext():
            failures = train_members(jobs, launcher, announcement)
    print_sync_hint(run)
    if failures:
        raise MembersFailed(failures)
    return run


def evaluate(run: Run | FieldSolution, settings: EvaluationSettings) -> Evaluation:
    """Take a run through each stage of the evaluation, and write the results in `results_directory`.

    One that is solved already keeps its own estimator and pattern speed.
    """
    from galaccel.evaluation.settings import read_points
    from galaccel.io.direct_accelerations import read_direct_accelerations

    points = None if settings.points is None else read_points(settings.points)
    measured = None if settings.direct is None else read_direct_accelerations(settings.direct)

    from galaccel.evaluation.line_of_sight import compare_direct
    from galaccel.evaluation.measurement import measure_potential
    from galaccel.evaluation.plot_data import compute_plot_data
    from galaccel.evaluation.solution import solve_run
    from galaccel.evaluation.tables import build_evaluation, replace_results, write_tables
    from galaccel.evaluation.validation import validate_solution
    from galaccel.reporting.page import write_report

    with threadpool_limits(1):
        solved = (
            solve_run(run, settings.estimator, settings.pattern_speed, load_run_tracer)
            if isinstance(run, Run)
            else run
        )
        measurement = measure_potential(solved, validate_solution(solved, settings.disequilibrium), settings)
        direct = None if measured is None else compare_direct(measurement, measured)
        evaluation = build_evaluation(measurement, points, _fit_baselines(solved, settings.baselines), direct)
        out = get_results_directory(solved.run, settings)
        with report_write_errors(out, "give another directory with out="), replace_results(out) as directory:
            write_tables(evaluation, directory)
            write_report(evaluation, compute_plot_data(evaluation), directory)
    if settings.logger:
        figures = sorted((out / "figures").glob("*.png"))
        publish_evaluation(settings.logger, solved.run, evaluation.summary, figures)
    return evaluation


def _fit_baselines(solved: FieldSolution, names: Sequence[str]) -> list[BaselineResult]:
    from galaccel.estimators.field import EstimatorInput
    from galaccel.estimators.registry import get_baseline

    data = EstimatorInput(load_tracer=cache(partial(load_run_tracer, solved.run, 0)))
    z = solved.grid.z_axis
    return [get_baseline(name).estimate_field(data, 0 * z + solved.frame.R0, z, 0 * z) for name in names]


def load_run_tracer(run: Run, index: int) -> Tracer:
    """Load the stars of one of the tracers that `run` was trained on, for an estimator that needs them."""
    from galaccel.estimators.field import Tracer
    from galaccel.storage.prepared import load_tracers

    with prepare_run_stars(run) as directory:
        inputs = load_tracers(directory)[index]
    return Tracer(inputs.sample, inputs.density)


def get_results_directory(run: Run, settings: EvaluationSettings) -> Path:
    """Return the directory in which `evaluate` writes."""
    return settings.out or run.path / "evaluation"


@contextmanager
def prepare_run_stars(run: Run) -> Iterator[Path]:
    """Yield the directory of the prepared stars that `run` was trained on."""
    settings = RunSettings.from_plain(run.config)
    if settings.mock is None and run.config["data"]["path"] is None:
        raise UserError("Baselines need the run's catalogue, which was a table. Save it, and fit that file.")
    try:
        get_cache_entry(settings)
    except UserError as error:
        raise UserError(f"Baselines need the catalogue that the run was trained on. {error}") from error
    with prepare_stars(settings) as stars:
        # An earlier format chose other tracers from the same rows.
        has_same_rows = stars.description.counts["rows"] == run.description.counts["rows"]
        if not (run.has_stars(stars.description) or (run.format < FORMAT_VERSION and has_same_rows)):
            raise UserError(
                "The catalogue has changed since this run was trained. Restore it, or omit baselines=."
            )
        yield stars.directory


def get_cache_entry(settings: RunSettings, table: Any = None) -> Path:
    """Return the directory of the prepared stars. A `table` in memory gets a new one each time."""
    files = _list_input_files(settings) if table is None else []
    signatures = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    stars = [asdict(settings.sample), settings.mock and asdict(settings.mock), signatures]
    key = [stars, settings.model.axisymmetric, _compute_code_version(), table is None or uuid.uuid4().hex]
    return get_cache_directory() / f"prepared-{compute_digest(key)}"


def _list_input_files(settings: RunSettings) -> list[Path]:
    if not isinstance(data := settings.sample, CatalogueSettings):
        return []
    from galaccel.io.sources import list_catalogue_files

    files = [file for source in data.sources for file in list_catalogue_files(source)]
    if isinstance(data.exclude_ids, str) and Path(data.exclude_ids).is_file():
        files.append(Path(data.exclude_ids))
    return files


@cache
def _compute_code_version() -> str:
    """Hash the code that prepares the stars, so that any change to it invalidates the cache."""
    package = Path(__file__).parent
    sources = sorted(
        f for f in package.rglob("*.py") if f.relative_to(package).parts[0] not in NON_PREPARING_PACKAGES
    )
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
