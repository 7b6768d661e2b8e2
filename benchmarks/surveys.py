"""Measure the errors from imperfect surveys, and from a wrong choice of `data.selection`."""

from dataclasses import replace

import numpy as np
from accuracy import score_mock
from context import BenchmarkContext
from pages import format_number, format_power_of_ten, join_paragraphs, render_table
from runs import evaluate_run, train_run

from galaccel.evaluation.score import MAX_SCORED_HEIGHT_IN_SPHERE_KPC

STAR_COUNT = 500_000
SEEDS = (271, 272, 273)
MAGNITUDE_LIMIT = "data.fading.law=magnitude data.fading.scale=1.0"
SURVEYS = {
    "Complete": "",
    "Complete, in six dimensions": "model.axisymmetric=false",
    "A magnitude limit, inferred": MAGNITUDE_LIMIT,
    "The same, `data.selection=column`": f"{MAGNITUDE_LIMIT} data.selection=column",
    "The same, `data.selection=unknown`": f"{MAGNITUDE_LIMIT} data.selection=unknown",
    "The same, `data.selection=complete`": f"{MAGNITUDE_LIMIT} data.selection=complete",
    "A patch of dust, with no photometry": "data.dust.fraction=0.5",
    "70% with no radial velocity": "data.missing_rv=0.7",
    "The same, `model.marginalise=false`": "data.missing_rv=0.7 model.marginalise=false",
}
LARGE_ERRORS = "data.errors.radial_velocity=5 data.errors.parallax_fraction=0.1"


def get_sphere_overrides(context: BenchmarkContext, seed: int, overrides: str = "") -> list[str]:
    return context.get_mock_overrides(
        STAR_COUNT, ["data.max_distance=1.5", f"data.seed={seed}", *overrides.split()]
    )


def measure_error_bias(exact: list[str], observed: list[str], member_count: int) -> list[list[float]]:
    """Measure the per cent bias, of shape (uncorrected or corrected, component), on the same true stars."""
    R, z = (axis.ravel() for axis in np.meshgrid([7.6, 7.8, 8, 8.2, 8.4], [-0.6, -0.4, -0.2, 0.2, 0.4, 0.6]))
    clean, solution = (
        evaluate_run(train_run(overrides, member_count)).solution for overrides in (exact, observed)
    )
    fields = [replace(solution, is_corrected=False).evaluate_field(R, z), solution.evaluate_field(R, z)]
    reference = clean.evaluate_field(R, z)
    return [(100 * np.mean(field.centre / reference.centre - 1, axis=0)).tolist() for field in fields]


def render_surveys_section(context: BenchmarkContext) -> str:
    rows = []
    for label, overrides in SURVEYS.items():
        row = context.cache.get_or_compute(
            score_mock,
            get_sphere_overrides(context, SEEDS[0], overrides),
            context.get_member_count(),
            MAX_SCORED_HEIGHT_IN_SPHERE_KPC,
        )
        warnings = ", ".join(f"`{code}`" for code in row["warnings"]) or "none"
        rows.append([label, format_number(row["map a_R"]), format_number(row["map a_z"]), warnings])
    return join_paragraphs(
        f"{context.format_provenance()} Each row is one draw of "
        f"{format_power_of_ten(context.get_star_count(STAR_COUNT))} stars within "
        f"1.5 kpc of the Sun, with {context.get_member_count()} members, so small differences are noise.",
        render_table(["Survey", "a_R rms", "a_z rms", "Warnings"], rows),
    )


def render_errors_section(context: BenchmarkContext) -> str:
    pairs = [
        (get_sphere_overrides(context, seed), get_sphere_overrides(context, seed, LARGE_ERRORS))
        for seed in context.select_cases(SEEDS)
    ]
    biases = np.array(
        [
            context.cache.get_or_compute(measure_error_bias, *pair, context.get_member_count())
            for pair in pairs
        ]
    )

    def format_cell(draws: np.ndarray) -> str:
        return "{} ({} to {})".format(
            *(format_number(statistic(draws), signed=True) for statistic in (np.mean, np.min, np.max))
        )

    labels = ["Uncorrected", "[Corrected](method.md#measurement-errors)"]
    return join_paragraphs(
        f"{context.format_provenance()} The bias is the mean change in **a** near the Sun when the same "
        f"{format_power_of_ten(context.get_star_count(STAR_COUNT))} stars are given errors of "
        "5 km/s in radial velocity and 10% in "
        f"parallax. It is the mean of {len(pairs)} draws, with their range.",
        render_table(
            ["", "a_R", "a_z"],
            [[label, *map(format_cell, biases[:, row].T)] for row, label in enumerate(labels)],
        ),
    )


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    return {"surveys": render_surveys_section(context), "errors": render_errors_section(context)}
