"""Measure the tables of accuracy.py on mocks from other code. Each directory is one kind of sky."""

from collections import defaultdict
from pathlib import Path

from accuracy import render_budget_table, render_map_table, render_results_table
from astropy.table import Table
from context import BenchmarkContext, get_file_signature
from downloads import get_truth_path, score_evaluation
from pages import join_paragraphs
from runs import Row, evaluate_run, train_run
from skies import DEEP_MAX_HEIGHT_KPC

from galaccel.evaluation.score import MAX_SCORED_HEIGHT_IN_SPHERE_KPC


def score_file(
    overrides: list[str],
    member_count: int,
    truth_path: str,
    max_height: float,
    file_signatures: list[list[int]],
) -> Row:
    """Train, evaluate and score a catalogue. `file_signatures` only enters the cache key."""
    evaluation = evaluate_run(train_run(overrides, member_count))
    return score_evaluation(evaluation, Table.read(Path(truth_path)), max_height)


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    if (catalogues := context.outside) is None:
        return {}
    max_height = DEEP_MAX_HEIGHT_KPC if catalogues.is_deep else MAX_SCORED_HEIGHT_IN_SPHERE_KPC
    draws_by_label = defaultdict(list)
    for file in catalogues.files:
        overrides = [*catalogues.get_overrides(file), *context.get_training_overrides()]
        truth_path = get_truth_path(file)
        row = context.cache.get_or_compute(
            score_file,
            overrides,
            context.get_member_count(),
            str(truth_path),
            max_height,
            [get_file_signature(file), get_file_signature(truth_path)],
        )
        draws_by_label[file.parent.name.replace("_", " ")].append(row)
    provenance = context.format_provenance(catalogues.format_flags("--outside", "FILES"))
    method = (
        f"{provenance} The files: {catalogues.source.rstrip('.')}. "
        f"Each has {context.get_member_count()} members, and is scored to |z| = {max_height} kpc."
    )
    return {
        "outside": join_paragraphs(
            method,
            render_results_table(draws_by_label),
            render_map_table(draws_by_label),
            render_budget_table(draws_by_label),
        )
    }
