"""Accuracy and error budgets on catalogue files, each NAME.parquet beside its NAME_truth.ecsv.

A truth table has R, z, a_R and a_z on the scoring grid, and the true primary results in its metadata.
With no files, the package's own mock skies are used.
"""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from context import MEMBER_COUNT
from pages import render_table
from runs import Row, compute_rms, evaluate_run, train_run
from skies import DEEP, DEEP_MAX_HEIGHT_KPC, GAPPED, SHALLOW

from galaccel.evaluation.score import (
    MAX_SCORED_HEIGHT_IN_SPHERE_KPC,
    MIN_SCORED_HEIGHT_KPC,
    make_scoring_grid,
    score_accelerations,
)
from galaccel.evaluation.summary import compute_true_mass
from galaccel.evaluation.tables import Evaluation, build_acceleration_table
from galaccel.storage.cache import OUTPUT_DIRECTORY
from galaccel.storage.run import MANIFEST_FILE, Run

PRIMARY_RESULTS = {"v_circ": "v", "surface_density": "Σ", "rho_midplane": "ρ", "rho_dark": "dark"}
FIELD_COLUMNS = ["map a_R", "map a_z", "fit a_R", "fit a_z"]
ACCURACY_COLUMNS = ["stars", "tracers", *FIELD_COLUMNS, *PRIMARY_RESULTS.values(), "68%", "reliable"]
BUDGET_COLUMNS = [f"{name} {kind}" for name in PRIMARY_RESULTS.values() for kind in ("total", "pull")] + [
    "points covered"
]
PERTURBATION_COLUMNS = [f"{name} uncorrected" for name in PRIMARY_RESULTS.values()] + ["ood_score"]
FRAME_SOURCES = ("R0", "solar_motion")  # excluded from the total errors, since a mock's Sun is known


def score_evaluation(
    evaluation: Evaluation, true: Table, max_height: float = MAX_SCORED_HEIGHT_IN_SPHERE_KPC
) -> Row:
    """Score the evaluation against the truth table `true`, up to |z| = `max_height` kpc, in per cent."""
    true = true[np.abs(true["z"]) <= max_height + 1e-6]
    R, z, a_R, a_z = (np.asarray(true[name]) for name in ("R", "z", "a_R", "a_z"))
    solution = evaluation.solution
    measurement = evaluation.measurement
    field = solution.evaluate_field(R, z)
    is_off_plane = np.abs(z) >= MIN_SCORED_HEIGHT_KPC - 1e-6
    score = score_accelerations(build_acceleration_table(measurement, field), a_R, a_z, max_height)
    reliable = measurement.is_reliable(field)
    radial, vertical, *_ = measurement.estimate_accelerations(field).values()
    is_covered = [
        np.abs(radial.value - a_R) <= 2 * radial.total,
        np.abs(vertical.value - a_z) <= 2 * vertical.total,
    ]
    row = {
        "stars": evaluation.summary["stars"],
        "tracers": len(solution.statistics.tracers),
        "map a_R": score.a_R_rms,
        "map a_z": score.a_z_rms,
        "mean a_z": score.a_z_mean,
        "fit a_R": 100 * compute_rms(measurement.potential.a_R(R, z).mean(0) / a_R - 1),
        "fit a_z": 100
        * compute_rms(measurement.potential.a_z(R, z).mean(0)[is_off_plane] / a_z[is_off_plane] - 1),
        "68%": float(
            np.average([score.a_R_coverage, score.a_z_coverage], weights=[len(R), is_off_plane.sum()])
        ),
        "68% a_R": score.a_R_coverage,
        "68% a_z": score.a_z_coverage,
        "reliable": score.reliable,
        "warnings": [warning.code for warning in evaluation.validation.warnings],
        "points covered": float(np.all(is_covered, axis=0)[reliable].mean()) if reliable.any() else np.nan,
    }
    for key, name in PRIMARY_RESULTS.items():
        estimate = getattr(measurement.local_mass, key)
        value = true.meta[key]
        offset = total = np.nan
        if estimate is not None:
            budget = {source: size for source, size in estimate.budget.items() if source not in FRAME_SOURCES}
            offset = estimate.value - value
            total = replace(estimate, budget=budget).total
        row |= {
            name: 100 * offset / value,
            f"{name} total": 100 * total / value,
            f"{name} pull": offset / total,
        }
        uncorrected = getattr((measurement.uncorrected or measurement).local_mass, key)
        row[f"{name} uncorrected"] = 100 * (uncorrected.value / value - 1) if uncorrected else np.nan
    perturbation = evaluation.validation.perturbation
    return row | {"ood_score": perturbation.prediction.ood_score if perturbation else np.nan}


def build_truth_table(evaluation: Evaluation) -> Table:
    """Build the truth table of an evaluated mock."""
    truth = evaluation.truth
    (R, z) = make_scoring_grid()
    a = truth.acceleration(R, z)
    primary_results = {
        key: float(value) for key, value in compute_true_mass(truth, evaluation.solution.frame.R0).items()
    }
    return Table({"R": R, "z": z, "a_R": a.a_R, "a_z": a.a_z}, meta=primary_results)


def get_truth_path(file: Path) -> Path:
    """Return the path of the catalogue's truth table."""
    return file.with_name(f"{file.stem}_truth.ecsv")


def print_tables(rows: dict[str, Row], warnings: dict[str, str]) -> None:
    def format_cells(values: list[float]) -> list[str]:
        return [f"{value:.3f}" if isinstance(value, float) else str(value) for value in values]

    tables = {"Error in %": ACCURACY_COLUMNS, "Total error in %, and error / total": BUDGET_COLUMNS}
    if any("disequilibrium" in codes for codes in warnings.values()):
        tables["Error in %, with disequilibrium=allow"] = PERTURBATION_COLUMNS
    for title, columns in tables.items():
        lines = [
            [name, *format_cells([row[key] for key in columns]), warnings[name]] for name, row in rows.items()
        ]
        for label, statistic in {"Mean": np.mean, "Rms": compute_rms}.items():
            lines.append(
                [
                    label,
                    *format_cells([statistic([row[key] for row in rows.values()]) for key in columns]),
                    "",
                ]
            )
        print(f"\n{render_table([title, *columns, 'warnings'], lines)}")
    pulls = np.array([row[f"{name} pull"] for row in rows.values() for name in PRIMARY_RESULTS.values()])
    covered_count = (abs(pulls) <= 2).sum()
    total_count = np.isfinite(pulls).sum()
    print(f"\nPrimary results within twice the total error: {covered_count} of {total_count}")


def load_or_train_run(name: str, overrides: list[str], member_count: int, resume: bool) -> Run:
    """Train the run. With `resume`, load a finished run instead, whichever code trained it."""
    path = OUTPUT_DIRECTORY / name
    if not resume:
        shutil.rmtree(path, ignore_errors=True)
    elif (path / MANIFEST_FILE).exists() and all(map(Run(path).is_finished, range(member_count))):
        return Run(path)
    return train_run(overrides, member_count, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--members", type=int, default=MEMBER_COUNT)
    parser.add_argument("--deep", action="store_true", help="the catalogues reach 2 kpc or more")
    parser.add_argument(
        "--set", nargs="+", default=[], help="further overrides, such as data.selection=unknown"
    )
    parser.add_argument("--resume", action="store_true", help="reuse the runs of an earlier benchmark")
    options = parser.parse_args()
    sources = {file.stem: (["data=catalogue", f"data.path={file}"], file) for file in options.files}
    skies, max_height = (
        ([DEEP, GAPPED], DEEP_MAX_HEIGHT_KPC)
        if options.deep
        else ([SHALLOW], MAX_SCORED_HEIGHT_IN_SPHERE_KPC)
    )
    sources = sources or {
        f"{sky.label} {number}": ([*overrides, f"data.n_stars={sky.star_count}"], None)
        for sky in skies
        for number, overrides in enumerate(sky.list_overrides(), 1)
    }
    rows = {}
    warnings = {}
    for name, (overrides, file) in sources.items():
        label = "".join(filter(str.isalnum, "_".join([name, *options.set])))
        run = load_or_train_run(
            f"benchmark_{label}", [*overrides, *options.set], options.members, options.resume
        )
        evaluation = evaluate_run(run)
        true = Table.read(get_truth_path(file)) if file else build_truth_table(evaluation)
        rows[name] = score_evaluation(evaluation, true, max_height)
        warnings[name] = ", ".join(rows[name]["warnings"]) or "none"
    print_tables(rows, warnings)


if __name__ == "__main__":
    main()
