"""The paper's experiments, the measurements that it needs from each, and its six figures."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from galaccel import pipeline
from galaccel.coordinates.phase_space import Array, Distribution
from galaccel.equilibrium.spiral import compute_phase_spiral_contrast
from galaccel.errors import UserError
from galaccel.estimators.field import AccelerationField
from galaccel.evaluation.images import DistributionSlice, compute_slices
from galaccel.evaluation.plot_data import (
    FLOWS_LABEL,
    AccelerationProfile,
    compute_field_maps,
    compute_radial_profile,
    compute_vertical_profile,
)
from galaccel.evaluation.score import AccuracyScore
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.evaluation.solution import solve_run
from galaccel.evaluation.tables import Evaluation
from galaccel.reporting.accelerations import add_baseline_curves, build_acceleration_maps, plot_profiles
from galaccel.reporting.distribution import AXIS_LABELS, build_slice_maps
from galaccel.reporting.style import MapPanel, plot_maps, save_figure, use_report_style
from galaccel.storage import codec
from galaccel.storage.run import Run
from galaccel.utils.files import compute_digest
from galaccel.utils.statistics import Interval

# The configs in conf/experiment, and the figures that use each.
EXPERIMENTS = {
    "equilibrium": (1, 2, 6),
    "errors": (3,),
    "missing_rv": (3,),
    "missing_rv_two_flows": (3,),
    "kick_0": (4,),
    "kick_200": (4, 5),
    "kick_500": (4, 6),
    "spiral": (5,),
}
HEIGHTS_KPC = np.round(np.linspace(-2, 2, 41), 1)
RADII_KPC = np.round(np.linspace(7.05, 8.95, 39), 2)
SLICE_CELL_COUNT = 64
SLICE_HEIGHT_KPC = 2.5
SPIRAL_R, SPIRAL_V_PHI = 8.0, 220.0  # kpc, km/s: the paper's slice
SPIRAL_Z, SPIRAL_V_Z = np.linspace(-1, 1, 64), np.linspace(-60, 60, 64)

DPI = 225
SPIRAL_LIMIT_PERCENT = 20.0
OBSERVATION_LABELS = {
    "missing_rv": "50% of RVs",
    "errors": "Gaia-like errors",
    "missing_rv_two_flows": "50% of RVs, two flows",
}
SNAPSHOT_TITLES = {"kick_0": "At the kick", "kick_200": "200 Myr later", "kick_500": "500 Myr later"}
COMPARISON_TITLES = {"equilibrium": "In equilibrium", "kick_500": "500 Myr after the kick"}


@dataclass(frozen=True)
class ExperimentResult:
    """The measurements of one experiment. The last four fields are empty unless their figure uses it."""

    signature: str  # a hash of the run's id and its members' seeds
    model: str
    star_count: int
    member_count: int
    data_seed: int
    warnings: list[str]
    score: AccuracyScore
    vertical: AccelerationProfile
    radial: AccelerationProfile
    shell_a_z: Array  # at HEIGHTS_KPC, by the paper's estimator
    slices: list[DistributionSlice]  # figure 1
    maps: list[list[MapPanel]]  # figure 2
    spirals: dict[str, Array]  # figure 5: "learned" and "exact"
    methods: list[AccelerationProfile]  # figure 6


type ExperimentResults = Mapping[str, ExperimentResult]


def evaluate_experiment(experiment: str, run: Run, directory: Path) -> ExperimentResult:
    """Evaluate `run`, unless `directory` holds an intact result for exactly its current members."""
    path = directory / "measured" / f"{experiment}.json"
    signature = compute_digest([run.id, run.list_stored_seeds()])
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        if (result := codec.load(path, ExperimentResult)).signature == signature:
            return result
    figures = EXPERIMENTS[experiment]
    baselines = ("jeans", "vertical_df") if 6 in figures else ()
    settings = EvaluationSettings(baselines=baselines, disequilibrium="allow")  # the paper measures the bias
    result = _measure_experiment(pipeline.evaluate(run, settings), figures, signature)
    codec.save(path, result)
    print(f"Report: {pipeline.get_results_directory(run, settings) / 'report.html'}")
    return result


def _measure_experiment(evaluation: Evaluation, figures: tuple[int, ...], signature: str) -> ExperimentResult:
    if evaluation.truth is None or evaluation.score is None:
        raise UserError("The paper's experiments need a mock that covers 7.4 < R < 8.6 kpc and |z| < 1 kpc.")
    solution = evaluation.solution
    run = solution.run
    model = run.config["model"]
    get_interval = AccelerationField.get_interval if run.bootstrap else _compute_percentile_interval
    shell = solve_run(run, "paper").evaluate_field(np.full(len(HEIGHTS_KPC), solution.frame.R0), HEIGHTS_KPC)
    spirals, methods = {}, []
    if 5 in figures:
        spirals["learned"] = _compute_spiral(*solution.get_distributions())
        spirals["exact"] = _compute_spiral(evaluation.truth.distribution)
    if 6 in figures:
        methods.append(add_baseline_curves(compute_vertical_profile(evaluation), evaluation.baselines))
    return ExperimentResult(
        signature=signature,
        model=f"{model['kind']}, fine structure" if model.get("fine_structure") else model["kind"],
        star_count=run.description.counts["stars"],
        member_count=len(solution.members),
        data_seed=run.config["data"]["seed"],
        warnings=[warning.code for warning in evaluation.warnings],
        score=evaluation.score,
        vertical=compute_vertical_profile(evaluation, HEIGHTS_KPC, get_interval),
        radial=compute_radial_profile(evaluation, "a_R", RADII_KPC, get_interval),
        shell_a_z=shell.get_interval("a_z").value,
        slices=compute_slices(evaluation, SLICE_CELL_COUNT, SLICE_HEIGHT_KPC) if 1 in figures else [],
        maps=build_acceleration_maps(solution.grid, compute_field_maps(evaluation)) if 2 in figures else [],
        spirals=spirals,
        methods=methods,
    )


def _compute_percentile_interval(field: AccelerationField, component: str) -> Interval:
    """Summarise, as the paper does, members that differ only in their seed and their resampled errors."""
    return Interval(*np.percentile(field.get_member_values(component), [50, 16, 84], axis=0))


def _compute_spiral(*distributions: Distribution) -> Array:
    return compute_phase_spiral_contrast(distributions, SPIRAL_R, SPIRAL_V_PHI, SPIRAL_Z, SPIRAL_V_Z)


def write_figures(results: ExperimentResults, directory: Path) -> None:
    """Write figure1 to figure6 in `directory`, as PNG and PDF."""
    vertical = {label: results[name].vertical for name, label in OBSERVATION_LABELS.items()}
    radial = {label: results[name].radial for name, label in OBSERVATION_LABELS.items()}
    snapshots = [replace(results[name].vertical, title=title) for name, title in SNAPSHOT_TITLES.items()]
    methods = [replace(results[name].methods[0], title=title) for name, title in COMPARISON_TITLES.items()]
    with use_report_style():
        figures = [
            plot_maps(build_slice_maps(results["equilibrium"].slices)),
            plot_maps(results["equilibrium"].maps),
            plot_profiles([_combine_profiles(vertical), _combine_profiles(radial)]),
            plot_profiles(snapshots, residual_limit_percent=25),
            plot_maps([_build_spiral_maps(results)]),
            plot_profiles(methods, residual_limit_percent=30),
        ]
        for number, figure in enumerate(figures, 1):
            save_figure(figure, directory / f"figure{number}", DPI)


def _combine_profiles(profiles: Mapping[str, AccelerationProfile]) -> AccelerationProfile:
    first = next(iter(profiles.values()))
    return replace(first, curves={label: profile.curves[FLOWS_LABEL] for label, profile in profiles.items()})


def _build_spiral_maps(results: ExperimentResults) -> list[MapPanel]:
    panels = {
        "Exact f / f̄ − 1": results["spiral"].spirals["exact"],
        "Fine-structure model": results["spiral"].spirals["learned"],
        "Default model": results["kick_200"].spirals["learned"],
    }
    limits = (-SPIRAL_LIMIT_PERCENT, SPIRAL_LIMIT_PERCENT)
    labels = (AXIS_LABELS["z"], AXIS_LABELS["v_z"])
    return [
        MapPanel(SPIRAL_Z, SPIRAL_V_Z, 100 * contrast, f"{title} (%)", True, limits, labels=labels)
        for title, contrast in panels.items()
    ]
