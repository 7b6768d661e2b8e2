"""Measure how often the equilibrium test fails on kicked discs, and on steady discs, where it should not."""

import numpy as np
from context import BenchmarkContext
from pages import join_paragraphs, render_table
from runs import Row, evaluate_run, train_run

from galaccel.equilibrium.assessment import run_kinematic_subtests
from galaccel.equilibrium.kinematics import bin_kinematics
from galaccel.evaluation.tables import Evaluation
from galaccel.pipeline import split_stars
from galaccel.selection.sample import Sample
from galaccel.training.settings import RunSettings

MEMBER_COUNT = 8
KICKED_MOCKS = {
    "Kick of 20 km/s, 0 Myr": (1_000_000, "seed=1 kick.fraction=0.1"),
    "Kick of 20 km/s, 200 Myr": (1_000_000, "seed=1 kick.fraction=0.1 kick.time=200"),
    "Kick of 10 km/s, 0 Myr": (1_000_000, "seed=1 kick.fraction=0.1 kick.v_z=10"),
}
STEADY_MOCKS = {
    "The paper's": (1_000_000, "seed=1"),
    "The paper's, smaller": (50_000, "seed=3"),
    "The paper's, smallest": (10_000, "seed=4"),
    "Dark disc": (200_000, "seed=5 potential=dark_disc"),
    "Heavy disc": (200_000, "seed=6 potential=heavy"),
    "Fading survey": (200_000, "seed=100 fading.law=exponential"),
    "Half without radial velocities": (200_000, "seed=8 missing_rv=0.5"),
    "Errors of 25 µas and 1 km/s": (
        200_000,
        "seed=9 errors.parallax=0.025 errors.proper_motion=0.025 errors.radial_velocity=1",
    ),
}
SUBSET_SIZES = [10_000, 30_000, 100_000]  # of the mocks of a million stars


def compute_true_error(evaluation: Evaluation) -> float:
    """Compute the fractional rms error of a_z, weighted by the stars."""
    field = evaluation.validation.equilibrium.field
    true = evaluation.truth.acceleration(field.R[:, None], field.z).a_z
    return float(
        np.sqrt((field.weights * (field.mean[..., 1] - true) ** 2).sum() / (field.weights * true**2).sum())
    )


def count_subset_failures(evaluation: Evaluation, sizes: list[int]) -> list[tuple[int, int]]:
    """Count, for each size, the disjoint subsets that fail a kinematic subtest, and all the subsets."""
    (candidate,) = split_stars(RunSettings.from_plain(evaluation.solution.run.config)).candidates
    sample = candidate.sample
    vertical_potential = evaluation.validation.equilibrium.vertical_potential
    order = np.random.default_rng(0).permutation(len(sample.stars))

    def has_failure(rows: np.ndarray) -> bool:
        subset = Sample.from_stars(sample.stars.take(rows), sample.frame, sample.volume)
        kinematics = bin_kinematics([subset], float(np.median(subset.stars.z)))
        return any(subtest.failed for subtest in run_kinematic_subtests(kinematics, vertical_potential))

    partitions = [order[: len(order) // size * size].reshape(-1, size) for size in sizes]
    return [(sum(map(has_failure, subsets)), len(subsets)) for subsets in partitions]


def run_equilibrium_test(overrides: list[str], member_count: int, sizes: list[int]) -> Row:
    evaluation = evaluate_run(train_run(overrides, member_count))
    assessment = evaluation.validation.equilibrium
    strongest = max(assessment.subtests, key=lambda subtest: subtest.strength or 0)
    return {
        "stars": evaluation.summary["stars"],
        "failed": [subtest.name for subtest in assessment.failed_subtests],
        "tested": sum(subtest.strength is not None for subtest in assessment.subtests),
        "strongest": strongest.name,
        "strength": strongest.strength,
        "error": compute_true_error(evaluation),
        "subsets": count_subset_failures(evaluation, sizes) if sizes else [],
    }


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    member_count = context.get_member_count(MEMBER_COUNT)
    sizes = list(context.select_cases(SUBSET_SIZES))
    rows = []
    subsets = []
    for label, (star_count, settings) in [
        *context.select_cases([*KICKED_MOCKS.items()]),
        *context.select_cases([*STEADY_MOCKS.items()]),
    ]:
        overrides = context.get_mock_overrides(
            star_count, [f"data.{setting}" for setting in settings.split()]
        )
        row = context.cache.get_or_compute(
            run_equilibrium_test, overrides, member_count, sizes if star_count >= 1_000_000 else []
        )
        failed = ", ".join(row["failed"]) or "none"
        strongest = f"{row['strength']:.2f} ({row['strongest']})"
        rows.append([label, f"{row['stars']:,}", failed, row["tested"], strongest, f"{row['error']:.1%}"])
        if row["subsets"]:
            subsets.append([label, *(f"{failures} of {count}" for failures, count in row["subsets"])])
    columns = ["Mock", "Stars", "Subtests that fail", "Subtests run", "Largest signal / limit", "True error"]
    text = join_paragraphs(
        f"{context.format_provenance()} It trains {member_count} members on draws that the test "
        "was not designed on. "
        "A kick affects a tenth of the stars, and the other mocks are in equilibrium. "
        "The error is the rms in a_z, including noise.",
        render_table(columns, rows),
        "On disjoint subsets of the same catalogues, the last three subtests fail this often:",
        render_table(["Mock", *(f"{size:,} stars" for size in sizes)], subsets),
    )
    return {"equilibrium": text}
