"""Check that `pattern_speed=fit` recovers a bar's speed, and returns none without a bar."""

from context import BenchmarkContext
from pages import format_power_of_ten, join_paragraphs, render_table
from runs import Row, evaluate_run, train_run

from galaccel.evaluation.summary import ScalarResult
from galaccel.reporting.text import format_with_error

MEMBER_COUNT = 6
MOCKS = [(1_000_000, 24.0), (1_000_000, 27.5), (1_000_000, 31.0), (200_000, 27.5), (1_000_000, None)]
FIRST_SEED = 281


def fit_pattern_speed(overrides: list[str], member_count: int) -> Row | None:
    return evaluate_run(train_run(overrides, member_count), pattern_speed="fit").summary["pattern_speed"]


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    rows = []
    member_count = context.get_member_count(MEMBER_COUNT)
    for seed, (star_count, speed) in enumerate(context.select_cases(MOCKS), FIRST_SEED):
        bar = ["data.potential=barred", f"data.pattern_speed={speed}"] if speed else []
        overrides = context.get_mock_overrides(
            star_count, [*bar, "model.axisymmetric=false", f"data.seed={seed}"]
        )
        result = context.cache.get_or_compute(fit_pattern_speed, overrides, member_count)
        fitted = format_with_error(ScalarResult(**result)) if result else "`null`"
        rows.append([format_power_of_ten(context.get_star_count(star_count)), speed or "no bar", fitted])
    text = join_paragraphs(
        f"{context.format_provenance()} Each run has {member_count} members.",
        render_table(["Stars", "True speed", "Fitted ± statistical ± systematic"], rows),
    )
    return {"pattern_speed": text}
