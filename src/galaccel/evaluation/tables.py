"""The last stage of an evaluation: build its tables and summary, and write them."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from filelock import FileLock

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.units import ACCELERATION, DENSITY, SURFACE_DENSITY
from galaccel.equilibrium.spiral import SpiralFit, build_spiral_table, fit_spiral
from galaccel.errors import AnalysisWarning
from galaccel.estimators.field import AccelerationField
from galaccel.evaluation.line_of_sight import DirectComparison
from galaccel.evaluation.measurement import Measurement
from galaccel.evaluation.score import (
    AccuracyScore,
    get_max_scored_height,
    score_accelerations,
    select_scored_points,
)
from galaccel.evaluation.solution import FieldSolution
from galaccel.evaluation.summary import (
    PROFILE_STEP_KPC,
    ScalarResults,
    build_details,
    build_summary,
    get_primary_results,
    get_profile_heights,
    make_regular_grid,
)
from galaccel.evaluation.validation import ValidationResult
from galaccel.potential.mass import compute_vertical_force
from galaccel.preparation import TracerRecord
from galaccel.storage import codec
from galaccel.uncertainty.warning_policy import MAX_RELIABLE_RELATIVE_ERROR
from galaccel.utils.files import write_json
from galaccel.utils.statistics import Interval

if TYPE_CHECKING:
    from galaccel.estimators.baseline import BaselineResult
    from galaccel.mock.truth import Truth

# An earlier evaluation may have written these where the next one does not.
OPTIONAL_FIGURES = ["baselines", "completeness", "direct", "face_on_field", "face_on_motions", "mass_density"]
OPTIONAL_FIGURES += ["selection_function", "tracers"]
OPTIONAL_FILES = [f"figures/{name}.{suffix}" for name in OPTIONAL_FIGURES for suffix in ("png", "pdf")]
OPTIONAL_FILES += ["baselines.ecsv", "direct.ecsv"]
OFFSET_COLUMNS = ("a_R_offset", "a_R_offset_error", "a_z_offset", "a_z_offset_error")

type UnitEstimates = dict[str, tuple[Interval, u.UnitBase]]  # by column name


@dataclass(frozen=True)
class Evaluation:
    """All that an evaluation writes.

    `accelerations` and `densities` are at the requested points, and `summary` is summary.json.
    Only a mock has `truth`, which is used for `score` and for the figures, never for a measurement.
    """

    measurement: Measurement
    accelerations: QTable
    densities: QTable
    vertical: QTable
    rotation_curve: QTable
    tracers: QTable
    spiral: SpiralFit
    baselines: Sequence[BaselineResult]
    warnings: list[AnalysisWarning]
    summary: dict[str, Any]
    primary_results: ScalarResults
    truth: Truth | None
    score: AccuracyScore | None
    direct: DirectComparison | None = None

    @property
    def solution(self) -> FieldSolution:
        return self.measurement.solution

    @property
    def validation(self) -> ValidationResult:
        return self.measurement.validation


def build_evaluation(
    measurement: Measurement,
    points: tuple[Array, Array, Array] | None = None,
    baselines: Sequence[BaselineResult] = (),
    direct: DirectComparison | None = None,
) -> Evaluation:
    """Build the tables and the summary of `measurement`, at `points` (R, z, phi) or on the default grid."""
    solution = measurement.solution
    field = solution.field if points is None else solution.evaluate_field(*points)
    accelerations = build_acceleration_table(measurement, field)
    warnings = [*measurement.warnings, *(warning for result in baselines for warning in result.warnings)]
    tracers = _build_tracer_table(solution)
    truth = _load_truth(solution)
    score = _score_against_truth(measurement, truth) if truth else None
    spiral = fit_spiral(solution.statistics.kinematics, measurement.validation.equilibrium.vertical_potential)
    details = build_details(measurement, tracers, build_spiral_table(spiral), baselines, truth, score)
    return Evaluation(
        measurement=measurement,
        accelerations=accelerations,
        densities=_build_density_table(measurement, field, accelerations["reliable"]),
        vertical=_build_vertical_table(measurement),
        rotation_curve=_build_rotation_table(measurement),
        tracers=tracers,
        spiral=spiral,
        baselines=baselines,
        warnings=warnings,
        summary=build_summary(measurement, warnings, direct) | {"details": details},
        primary_results=get_primary_results(measurement),
        truth=truth,
        score=score,
        direct=direct,
    )


def build_acceleration_table(measurement: Measurement, field: AccelerationField) -> QTable:
    """Build the table of accelerations.ecsv, at the positions of `field`."""
    estimates = measurement.estimate_accelerations(field)
    table = _build_map_table(field, estimates, ACCELERATION, measurement.is_reliable(field))
    if not measurement.solution.run.axisymmetric:
        table.add_column(field.phi * u.rad, index=2, name="phi")
    return QTable(table, meta=_get_metadata(measurement))


def _get_metadata(measurement: Measurement) -> dict[str, bool]:
    return {"corrected_for_disequilibrium": measurement.uncorrected is not None}


def _build_map_table(
    field: AccelerationField, estimates: dict[str, Interval], unit: u.UnitBase, reliable: Array
) -> QTable:
    columns = {"R": field.R * u.kpc, "z": field.z * u.kpc}
    columns |= {name: estimate.value * unit for name, estimate in estimates.items()}
    for name, estimate in estimates.items():
        columns |= {f"{name}_lo": estimate.lo * unit, f"{name}_hi": estimate.hi * unit}
    columns["reliable"] = reliable
    return QTable(columns | {f"{name}_sys": estimate.sys * unit for name, estimate in estimates.items()})


def mask_reliable_density(measurement: Measurement, rho: Interval, reliable: Array) -> Array:
    """Return where the density `rho` is reliable, given where the accelerations are `reliable`."""
    return reliable & _has_small_error(rho) & measurement.validation.uses_counts


def _has_small_error(estimate: Interval) -> Array:
    return estimate.total < MAX_RELIABLE_RELATIVE_ERROR * estimate.value


def _build_density_table(measurement: Measurement, field: AccelerationField, reliable: Array) -> QTable:
    rho = measurement.estimate(lambda potential: potential.density(field.R, field.z))
    reliable = mask_reliable_density(measurement, rho, reliable)
    return _build_map_table(field, {"rho": replace(rho, lo=rho.lo.clip(min=0))}, DENSITY, reliable)


def _build_vertical_table(measurement: Measurement) -> QTable:
    z = get_profile_heights(measurement)
    K_z = measurement.estimate(lambda potential: compute_vertical_force(potential, z))
    surface_density = measurement.estimate(lambda potential: potential.surface_density(potential.R0, z))
    estimates = {"K_z": (K_z, ACCELERATION), "surface_density": (surface_density, SURFACE_DENSITY)}
    return _build_profile_table({"z": z * u.kpc}, estimates, measurement.validation.is_reliable)


def _build_rotation_table(measurement: Measurement) -> QTable:
    inner, outer = measurement.potential.fitted_R.min(), measurement.potential.fitted_R.max()
    step = PROFILE_STEP_KPC if outer - inner > 4 * PROFILE_STEP_KPC else PROFILE_STEP_KPC / 5
    R = make_regular_grid(inner, outer, step)
    estimates = {"v_circ": (measurement.estimate(lambda potential: potential.v_circ(R)), u.km / u.s)}
    return _build_profile_table({"R": R * u.kpc}, estimates, measurement.validation.is_reliable)


def _build_profile_table(columns: dict[str, Array], estimates: UnitEstimates, is_reliable: bool) -> QTable:
    for name, (estimate, unit) in estimates.items():
        by_suffix = {"": estimate.value, "_lo": estimate.lo, "_hi": estimate.hi, "_sys": estimate.sys}
        columns |= {name + suffix: values * unit for suffix, values in by_suffix.items()}
    has_small_errors = np.all([_has_small_error(estimate) for estimate, _ in estimates.values()], axis=0)
    return QTable(columns | {"reliable": has_small_errors & is_reliable})


def _build_tracer_table(solution: FieldSolution) -> QTable:
    """Build tracers.ecsv. An offset is the fraction by which a tracer's |a| exceeds that of the others."""
    rows = []
    for tracer, comparison in zip(solution.statistics.tracers, solution.comparisons, strict=True):
        offsets = comparison.offset[0], comparison.error[0], comparison.offset[1], comparison.error[1]
        values = tracer.selection_check.excess_residual, comparison.weight[1], *offsets
        rows.append(_build_tracer_row(tracer.record, values))
    rows += [_build_tracer_row(record) for record in solution.statistics.excluded_tracers]
    return QTable(rows=rows, units={"W_min": u.mag, "W_max": u.mag, "reach": u.kpc})


def _build_tracer_row(record: TracerRecord, comparison_values: Sequence[float] = ()) -> dict[str, object]:
    """Build a row of tracers.ecsv. A tracer that was not used has no `comparison_values`."""
    bright, faint = record.wesenheit_limits
    return {
        "name": record.name,
        "W_min": -np.inf if bright is None else bright,
        "W_max": np.inf if faint is None else faint,
        "stars": record.star_count,
        "with_radial_velocity": record.radial_velocity_count,
        "reach": np.nan if record.max_distance is None else record.max_distance,
        "used": bool(comparison_values),
        **dict(zip_longest(("count_misfit", "weight", *OFFSET_COLUMNS), comparison_values, fillvalue=np.nan)),
        "note": record.skip_reason,
    }


def _load_truth(solution: FieldSolution) -> Truth | None:
    if not solution.run.is_mock:
        return None
    from galaccel.mock.settings import MockSettings
    from galaccel.mock.truth import Truth

    return Truth(MockSettings.from_plain(solution.run.config["data"]))


def _score_against_truth(measurement: Measurement, truth: Truth) -> AccuracyScore | None:
    volume = measurement.solution.volume
    if (points := select_scored_points(volume, measurement.solution.frame)) is None:
        return None
    true = truth.acceleration(*points)
    table = build_acceleration_table(measurement, measurement.solution.evaluate_field(*points))
    return score_accelerations(table, true.a_R, true.a_z, get_max_scored_height(volume))


def write_tables(evaluation: Evaluation, directory: Path) -> None:
    """Write the ECSV tables, potential.npz and summary.json in `directory`."""
    for name, table in [
        ("accelerations", evaluation.accelerations),
        ("mass", evaluation.densities),
        ("vertical", evaluation.vertical),
        ("rotation_curve", evaluation.rotation_curve),
    ]:
        QTable(table, meta=_get_metadata(evaluation.measurement)).write(directory / f"{name}.ecsv")
    build_spiral_table(evaluation.spiral).write(directory / "spiral.ecsv")
    write_table_with_names(evaluation.tracers, directory / "tracers.ecsv")
    codec.save(directory / "potential.npz", evaluation.measurement.potential)
    if evaluation.baselines:
        from galaccel.estimators.baseline import tabulate_baselines

        tabulate_baselines(evaluation.baselines).write(directory / "baselines.ecsv")
    if evaluation.direct:
        write_table_with_names(evaluation.direct.to_table(), directory / "direct.ecsv")
    write_json(directory / "summary.json", evaluation.summary)


def write_table_with_names(table: QTable, path: Path) -> None:
    """Write `table` as ECSV, and quote names that start with #, whose rows would be read as comments."""
    table.write(text := io.StringIO(), format="ascii.ecsv")
    header, column_names, rows = text.getvalue().partition("\n" + " ".join(table.colnames))
    path.write_text(header + column_names + re.sub(r"(?m)^(#\S*)", r'"\1"', rows), encoding="utf-8")


@contextmanager
def replace_results(directory: Path) -> Iterator[Path]:
    """Yield an empty staging directory, whose files replace those in `directory` if the block succeeds.

    The user's own files are not touched. summary.json is removed first and moved last, so its presence marks
    a complete set of results.
    """
    directory.mkdir(parents=True, exist_ok=True)
    for stale in directory.glob(".partial-*/"):  # a killed evaluation no longer holds its lock
        with suppress(OSError), FileLock(stale / "lock", blocking=False):
            shutil.rmtree(stale)
    staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=directory))
    try:
        with FileLock(staging / "lock"):
            yield staging
            for name in ("summary.json", *OPTIONAL_FILES):
                (directory / name).unlink(missing_ok=True)
            for file in sorted(staging.rglob("*.*"), key=lambda file: file.name == "summary.json"):
                target = directory / file.relative_to(staging)
                target.parent.mkdir(exist_ok=True)
                file.replace(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
