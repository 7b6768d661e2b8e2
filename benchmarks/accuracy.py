"""Measure the errors of the primary results and of the map, and their coverage, for each kind of sky."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from context import BenchmarkContext
from downloads import PRIMARY_RESULTS, build_truth_table, score_evaluation
from pages import format_number, format_percentage, format_power_of_ten, join_paragraphs, render_table
from runs import Row, compute_rms, evaluate_run, train_run
from skies import SKIES

from galaccel.evaluation.score import MAX_SCORED_HEIGHT_KPC, make_scoring_grid
from galaccel.evaluation.tables import Evaluation

type DrawsByLabel = Mapping[str, Sequence[Row]]  # the draws of each kind of sky
RESULT_COLUMN_NAMES = [f"`{key}`" for key in PRIMARY_RESULTS]
# The column names of the map's table, by the key of a scored row.
MAP_ERRORS = {
    "map a_R": "Map a_R rms",
    "map a_z": "Map a_z rms",
    "mean a_z": "Map a_z mean",
    "fit a_R": "Potential a_R rms",
    "fit a_z": "Potential a_z rms",
}
MAP_FRACTIONS = {"68% a_R": "a_R coverage", "68% a_z": "a_z coverage", "reliable": "Points reliable"}


def score_mock(overrides: list[str], member_count: int, max_height: float, pattern_speed: float = 0.0) -> Row:
    """Train, evaluate and score a mock up to |z| = `max_height` kpc. `pattern_speed` is in km/s/kpc."""
    evaluation = evaluate_run(train_run(overrides, member_count), pattern_speed=pattern_speed)
    row = score_evaluation(evaluation, build_truth_table(evaluation), max_height)
    if not evaluation.solution.run.axisymmetric:
        row["a_phi"] = compute_azimuthal_error(evaluation)
    return row


def compute_azimuthal_error(evaluation: Evaluation) -> float:
    """Compute the rms error of a_φ in per cent of a_R, since a_φ may be zero."""
    R, z = (axis[np.abs(make_scoring_grid()[1]) <= MAX_SCORED_HEIGHT_KPC] for axis in make_scoring_grid())
    estimate = evaluation.solution.evaluate_field(R, z).get_interval("a_phi").value
    true = evaluation.truth.acceleration(R, z)
    return 100 * compute_rms((estimate - true.a_phi) / true.a_R)


def get_finite_values(draws: Sequence[Row], key: str) -> list[float]:
    """Return the finite values of `key` in the draws."""
    return [draw[key] for draw in draws if np.isfinite(draw[key])]


def compute_mean(draws: Sequence[Row], key: str) -> float:
    """Compute the mean of the finite values of `key`, or NaN if there are none."""
    return float(np.mean(get_finite_values(draws, key) or np.nan))


def render_results_table(draws_by_label: DrawsByLabel) -> str:
    """Render the errors and pulls of the primary results, in three rows for each kind of sky."""

    def format_cells(draws: Sequence[Row], name: str) -> list[str]:
        if not (errors := get_finite_values(draws, name)):
            return ["not given"] * 3
        note = "" if len(errors) == len(draws) else f" (given in {len(errors)})"
        pulls = get_finite_values(draws, f"{name} pull")
        mean_error = format_number(np.mean(errors), signed=True) + note
        return [mean_error, format_number(compute_rms(errors)), format_number(compute_rms(pulls))]

    rows = []
    for label, draws in draws_by_label.items():
        columns = [[label, "", ""], [len(draws), "", ""], ["Mean error, %", "rms error, %", "rms pull"]]
        rows += zip(*columns, *(format_cells(draws, name) for name in PRIMARY_RESULTS.values()), strict=True)
    return render_table(["Sky", "Draws", "Statistic", *RESULT_COLUMN_NAMES], rows)


def render_map_table(draws_by_label: DrawsByLabel) -> str:
    """Render the mean errors and coverage of the acceleration map, in one row for each kind of sky."""
    rows = [
        [
            label,
            *(format_number(compute_mean(draws, key), signed=key == "mean a_z") for key in MAP_ERRORS),
            *(format_percentage(compute_mean(draws, key)) for key in MAP_FRACTIONS),
        ]
        for label, draws in draws_by_label.items()
    ]
    return render_table(["Sky", *MAP_ERRORS.values(), *MAP_FRACTIONS.values()], rows)


def render_budget_table(draws_by_label: DrawsByLabel) -> str:
    """Render the mean total errors, their coverage and the warnings, for each kind of sky."""

    def format_row(label: str, draws: Sequence[Row]) -> list[str]:
        pulls = [
            pull for name in PRIMARY_RESULTS.values() for pull in get_finite_values(draws, f"{name} pull")
        ]
        warnings = Counter(code for draw in draws for code in set(draw["warnings"]))
        return [
            label,
            *(format_number(compute_mean(draws, f"{name} total")) for name in PRIMARY_RESULTS.values()),
            f"{sum(abs(pull) <= 2 for pull in pulls)} of {len(pulls)}",
            format_percentage(compute_mean(draws, "points covered")),
            ", ".join(f"`{code}` in {count}" for code, count in sorted(warnings.items())) or "none",
        ]

    columns = ["Sky", *RESULT_COLUMN_NAMES, "Results covered", "Reliable points covered", "Warnings"]
    return join_paragraphs(
        "The first four columns are mean total errors, in per cent.",
        render_table(columns, [format_row(*kind) for kind in draws_by_label.items()]),
    )


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    draws_by_label = {
        f"{sky.label}, {format_power_of_ten(context.get_star_count(sky.star_count))}": [
            context.cache.get_or_compute(
                score_mock,
                context.get_mock_overrides(sky.star_count, overrides),
                context.get_member_count(),
                sky.max_height,
                sky.pattern_speed,
            )
            for overrides in context.select_cases(sky.list_overrides())
        ]
        for sky in SKIES
    }
    barred = [draw for draws in draws_by_label.values() for draw in draws if "a_phi" in draw]
    method = (
        f"Each draw has {context.get_member_count()} members, and the number of rows that is shown. "
        "`benchmarks/skies.py` has their keys. The complete and the dusty skies take the three "
        "[galaxies](mock.md#the-galaxy) in turn. The deeper dusty ones have binaries and hot stars with no "
        "velocity, and those with a gap in magnitude end at G = 13. The kicks are the paper's three, and "
        "the barred galaxy is solved in six dimensions at its true pattern speed."
    )
    provenance = f"{context.format_provenance()} The draws are [those above](#accuracy)."
    return {
        "accuracy": join_paragraphs(
            f"{context.format_provenance()} {method}", render_results_table(draws_by_label)
        ),
        "map": join_paragraphs(
            f"{provenance} Each figure is their mean.",
            render_map_table(draws_by_label),
            f"With the bar, the rms error of a_φ is {format_number(compute_mean(barred, 'a_phi'))}% of a_R.",
        ),
        "budget": join_paragraphs(provenance, render_budget_table(draws_by_label)),
    }
