"""galaccel-compare: show the settings that differ between runs, and the shift of each result."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from galaccel import pipeline
from galaccel.cli.entry import exit_on_user_error
from galaccel.errors import UserError
from galaccel.storage.cache import OUTPUT_DIRECTORY
from galaccel.storage.run import Run
from galaccel.utils.files import report_write_errors

COMPARISON_DIRECTORY = OUTPUT_DIRECTORY / "comparison"
SUMMARY_FILE_NAME = "summary.json"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of the process."""
    parser = argparse.ArgumentParser(
        prog="galaccel-compare",
        description="Show the settings that differ from those of the first run, and how each result shifts.",
        epilog=f"A run with no evaluation is evaluated first. The output is in {COMPARISON_DIRECTORY}.",
    )
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run, or the out= of an evaluation")
    paths = [Path(name).expanduser() for name in parser.parse_args(arguments).runs]
    with exit_on_user_error():
        if len(paths) < 2:
            raise UserError(f"Give two runs or more, not only {paths[0]}. Each is compared with the first.")
        sources = [_open_source(path) for path in paths]  # validate the paths before the slow imports

        from galaccel.evaluation.comparison import build_comparison_table, read_variants
        from galaccel.reporting.comparison import format_comparison, write_comparison_figure

        variants = read_variants(paths, [_ensure_summary(source) for source in sources])
        if not any(variant.results for variant in variants):
            raise UserError("None of these runs has a measured result. See the warnings in their reports.")
        print(format_comparison(variants).replace("☉", "sun"))  # not every terminal has this glyph
        table_file = COMPARISON_DIRECTORY / "comparison.ecsv"
        with report_write_errors(COMPARISON_DIRECTORY, "run the command in another directory"):
            figure_file = write_comparison_figure(variants, COMPARISON_DIRECTORY / "comparison")
            build_comparison_table(variants).write(table_file, overwrite=True)
        print(f"\nTable: {table_file}\nFigure: {figure_file}, and as PDF")


def _open_source(path: Path) -> Path | Run:
    """Return the summary file if `path` is an evaluation or its summary, and otherwise the run."""
    file = path if path.name == SUMMARY_FILE_NAME and path.is_file() else path / SUMMARY_FILE_NAME
    return file if file.is_file() else Run(path)


def _ensure_summary(source: Path | Run) -> Path:
    """Return the summary file of `source`, after evaluating a run that has none."""
    from galaccel.evaluation.settings import EvaluationSettings

    if isinstance(source, Path):
        return source
    settings = EvaluationSettings()
    file = pipeline.get_results_directory(source, settings) / SUMMARY_FILE_NAME
    if not file.exists():
        print(f"Evaluating {source.path}.", flush=True)
        pipeline.evaluate(source, settings)
    return file
