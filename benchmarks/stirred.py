"""Measure the gain from the disequilibrium correction, on perturbed discs from other code."""

import numpy as np
from accuracy import RESULT_COLUMN_NAMES, compute_mean, get_finite_values
from context import BenchmarkContext, get_file_signature
from downloads import PRIMARY_RESULTS, get_truth_path
from outside import score_file
from pages import format_number, format_percentage, join_paragraphs, render_table
from runs import Row, compute_rms
from skies import DEEP_MAX_HEIGHT_KPC

from galaccel.evaluation.score import MAX_SCORED_HEIGHT_IN_SPHERE_KPC

MEMBER_COUNT = 6  # the corrected results come from the moments, so more members only refine their errors
DISTANCE_CUTS = {
    "In full": ([], DEEP_MAX_HEIGHT_KPC),
    "To 1.5 kpc": (["data.max_distance=1.5"], MAX_SCORED_HEIGHT_IN_SPHERE_KPC),
}


def format_rows(label: str, draws: list[Row]) -> list[list[str]]:
    def format_cells(suffix: str) -> list[str]:
        errors = [get_finite_values(draws, name + suffix) or [np.nan] for name in PRIMARY_RESULTS.values()]
        return [
            f"{format_number(np.mean(values), signed=True)}, {format_number(compute_rms(values))}"
            for values in errors
        ]

    names = PRIMARY_RESULTS.values()
    pulls = [np.abs(get_finite_values(draws, f"{name} pull")) for name in names]
    return [
        [label, "Mean and rms error, `uncorrected`", *format_cells(" uncorrected")],
        ["", "Mean and rms error", *format_cells("")],
        ["", "Mean total error", *(format_number(compute_mean(draws, f"{name} total")) for name in names)],
        [
            "",
            "Within twice the total error",
            *(f"{(values <= 2).sum()} of {len(values)}" for values in pulls),
        ],
    ]


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    if (catalogues := context.stirred) is None:
        return {}
    member_count = context.get_member_count(MEMBER_COUNT)
    rows = []
    coverage = []
    for label, (cut_overrides, max_height) in DISTANCE_CUTS.items():
        draws = []
        for file in catalogues.files:
            overrides = [*catalogues.get_overrides(file), *cut_overrides, *context.get_training_overrides()]
            truth_path = get_truth_path(file)
            file_signatures = [get_file_signature(file), get_file_signature(truth_path)]
            draws.append(
                context.cache.get_or_compute(
                    score_file, overrides, member_count, str(truth_path), max_height, file_signatures
                )
            )
        rows += format_rows(label, draws)
        coverage.append(format_percentage(compute_mean(draws, "points covered")))
    provenance = context.format_provenance(catalogues.format_flags("--stirred", "FILES"))
    text = join_paragraphs(
        f"{provenance} The {len(catalogues.files)} files: "
        f"{catalogues.source.rstrip('.')}. Each has {member_count} members. "
        "Errors are in per cent, without R0 and the Sun's motion.",
        render_table(["Stars", "", *RESULT_COLUMN_NAMES], rows),
        "Twice the total error covers {} of the reliable points, and {} at 1.5 kpc.".format(*coverage),
    )
    return {"stirred": text}
