"""Report sections on the accelerations: maps, profiles, baseline methods and direct measurements."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.units import ACCELERATION
from galaccel.estimators.grid import EvaluationGrid
from galaccel.evaluation.line_of_sight import DirectComparison
from galaccel.evaluation.plot_data import AccelerationProfile, FieldMaps, PlotData
from galaccel.evaluation.score import MIN_SCORED_HEIGHT_KPC, get_max_scored_height
from galaccel.evaluation.tables import Evaluation
from galaccel.reporting import style
from galaccel.reporting.style import ACCELERATION_UNIT, MapPanel, ReportFigure, ReportSection
from galaccel.utils.statistics import Interval

if TYPE_CHECKING:
    from galaccel.estimators.baseline import BaselineResult

COMPONENT_NAMES = {"a_z": "Vertical", "a_R": "Radial", "a_phi": "Azimuthal"}  # in the order of the maps
MIN_DIVISOR_FRACTION = 0.15  # of the largest true value: a relative error diverges where a_z crosses zero
MAX_LABELLED_SOURCE_COUNT = 60
MAX_SOURCE_NAME_LENGTH = 11  # characters that fit the margin


def build_accelerations_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection:
    """Build the maps and profiles of the acceleration, with the errors against the truth for a mock."""
    solution = evaluation.solution
    paragraphs = [
        f"In {ACCELERATION_UNIT}, from the collisionless Boltzmann equation of a steady "
        f"{'and axisymmetric ' if solution.run.axisymmetric else ''}disc. They are positive outward and "
        "northward, so an acceleration toward the centre is negative. The numbers are in accelerations.ecsv."
    ]
    if not solution.run.axisymmetric:
        paragraphs.append(
            "The azimuthal component is positive along the rotation. The maps are at an azimuth of "
            f"{solution.grid.azimuth:.3g} rad from the Sun."
        )
    table = []
    if score := evaluation.score:
        z_limit = f"|z| ≤ {get_max_scored_height(solution.volume):g} kpc"
        columns = f"Radial, {z_limit}", f"Vertical, {MIN_SCORED_HEIGHT_KPC:g} ≤ {z_limit}"
        table = [
            ["Against the truth, at 7.4 ≤ R ≤ 8.6 kpc", *columns],
            ["Relative error, rms", f"{score.a_R_rms:.2f}%", f"{score.a_z_rms:.2f}%"],
            ["Relative error, median", "", f"{score.a_z_median:.2f}%"],
            ["Coverage of the intervals", f"{score.a_R_coverage:.0%}", f"{score.a_z_coverage:.0%}"],
        ]
    caption = "The acceleration, and its total error."
    if evaluation.truth:
        caption = (
            "The measured acceleration, the mock's true one, and the residual. The vertical residual "
            "is blank in the plane, where the truth is too small to divide by."
        )
    caption += " Hatched cells are unreliable: at the edge, with a total error over 15%, or by a warning."
    maps = style.plot_maps(build_acceleration_maps(solution.grid, plot_data.maps))
    profiles = plot_profiles(plot_data.profiles)
    figures = [
        ReportFigure("acceleration_maps", maps, caption),
        ReportFigure("acceleration_profiles", profiles, "Profiles, with statistical intervals as bands."),
    ]
    return ReportSection("Accelerations", paragraphs, table, figures)


def compute_percent_error(values: Array, true: Array) -> Array:
    """Return 100 (`values` / `true` − 1), with NaN where `true` is too small to divide by."""
    is_divisible = np.abs(true) > MIN_DIVISOR_FRACTION * np.nanmax(np.abs(true))
    return 100 * (values / np.where(is_divisible, true, np.nan) - 1)


def _compute_residual(values: Array, true: Array, component: str) -> Array:
    """Return the absolute error for a_φ, which is zero in an axisymmetric galaxy, or else the percentage."""
    return values - true if component == "a_phi" else compute_percent_error(values, true)


def _format_residual_label(component: str) -> str:
    return f"Residual ({ACCELERATION_UNIT})" if component == "a_phi" else "Measured / true − 1 (%)"


def build_acceleration_maps(grid: EvaluationGrid, maps: FieldMaps) -> list[list[MapPanel]]:
    """Build a row per component: measured, true and residual maps for a mock, or else measured and error."""
    create_panel = partial(MapPanel.from_grid, grid, maps.reliable)
    rows = []
    for component in (name for name in COMPONENT_NAMES if name in maps.components):
        estimate = maps.components[component].flows
        title = f"{COMPONENT_NAMES[component]} ({ACCELERATION_UNIT})"
        measured = create_panel(estimate.value, title, centred=component != "a_R")
        if (true := maps.components[component].true) is None:
            error = create_panel(estimate.total, f"Total error ({ACCELERATION_UNIT})")
            rows.append([measured, error] if np.isfinite(estimate.sigma).any() else [measured])
            continue
        limits = style.compute_colour_limits(true if true.any() else estimate.value, measured.centred)
        truth = create_panel(true, f"True ({ACCELERATION_UNIT})", measured.centred)
        residual = _compute_residual(estimate.value, true, component)
        error = create_panel(residual, _format_residual_label(component), centred=True)
        rows.append([replace(measured, limits=limits), replace(truth, limits=limits, reliable=None), error])
    return rows


def plot_profiles(
    profiles: Sequence[AccelerationProfile], residual_limit_percent: float | None = None
) -> Figure:
    """Plot `profiles` side by side. For a mock, add residuals that span ± `residual_limit_percent`."""
    has_truth = profiles[0].true is not None
    figure, axes = style.create_panels(1 + has_truth, len(profiles), height=1.9 if has_truth else 2.2)
    for column, profile in enumerate(profiles):
        ax = axes[column]
        _draw_curves(ax, profile)
        ax.set(title=profile.title, ylabel=f"{COMPONENT_NAMES[profile.component]} ({ACCELERATION_UNIT})")
        if profile.true is not None:
            style.draw_truth(ax, profile.x, profile.true)
            _draw_residuals(axes[len(profiles) + column], profile, profile.true, residual_limit_percent)
    if has_truth or len(profiles[0].curves) > 1:
        axes[0].legend(loc="upper right" if profiles[0].component == "a_z" else "upper left")
    return figure


def _draw_curves(ax: Axes, profile: AccelerationProfile) -> None:
    for index, (label, curve) in enumerate(profile.curves.items()):
        reliable = None if index else profile.reliable
        style.draw_profile(ax, profile.x, curve, label, style.PALETTE[index], reliable)
    ax.set_xlabel(style.Z_LABEL if profile.component == "a_z" else style.R_LABEL)


def _draw_residuals(ax: Axes, profile: AccelerationProfile, true: Array, limit: float | None) -> None:
    to_residual = partial(_compute_residual, true=true, component=profile.component)
    residuals = {label: curve.transform(to_residual) for label, curve in profile.curves.items()}
    _draw_curves(ax, replace(profile, curves=residuals))
    values = np.array([(curve.lo, curve.value, curve.hi) for curve in residuals.values()])
    values = values[..., profile.reliable] if profile.reliable.any() else values
    limit = limit or 1.3 * style.compute_colour_limits(values, centred=True)[1]
    ax.axhline(0, color=style.BLACK, linewidth=0.5)
    ax.set(ylim=(-limit, limit), ylabel=_format_residual_label(profile.component))


def build_baselines_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection | None:
    """Build the comparison with the baseline methods. Return None if none was requested."""
    if not evaluation.baselines:
        return None
    paragraphs = [
        "Parametric methods, fitted to the same stars. Their intervals include sampling noise, but not the "
        "error of their assumed forms. The numbers are in baselines.ecsv."
    ]
    rows = []
    for result in evaluation.baselines:
        if not result.parameters:
            paragraphs += [warning.message for warning in result.warnings]
        for index, (name, (fit, unit)) in enumerate(result.parameters.items()):
            method = "" if index else format_curve_label(result.label)
            rows.append([method, name, f"{fit.value:.4g}", f"{fit.lo:.4g} to {fit.hi:.4g}", unit])
    if not rows:
        return ReportSection("Other methods", paragraphs)
    table = [["Method", "Parameter", "Median", "Interval", "Unit"], *rows]
    figure = plot_profiles([add_baseline_curves(plot_data.profiles[0], evaluation.baselines)])
    caption = "The vertical acceleration by each method. Grey marks where the first is not reliable."
    return ReportSection("Other methods", paragraphs, table, [ReportFigure("baselines", figure, caption)])


def add_baseline_curves(a_z: AccelerationProfile, results: Sequence[BaselineResult]) -> AccelerationProfile:
    """Return the profile `a_z` with an additional curve for each baseline that could be fitted."""
    fits = [result for result in results if result.parameters]
    curves = {format_curve_label(fit.label): Interval(fit.a_z, fit.a_z_lo, fit.a_z_hi) for fit in fits}
    return replace(a_z, curves=a_z.curves | curves)


def format_curve_label(label: str) -> str:
    """Capitalise the first letter of a baseline's `label`, and leave the rest unchanged."""
    return label[0].upper() + label[1:]


def build_direct_section(evaluation: Evaluation) -> ReportSection | None:
    """Build the comparison with directly measured accelerations. Return None if none were given."""
    if (direct := evaluation.direct) is None:
        return None
    paragraphs = [
        "These line-of-sight accelerations, relative to the Sun, assume no equilibrium, so they are an "
        f"independent check of the map. The result: {direct.description.replace('chi-squared', 'χ²')}.",
        "The χ² counts the sources inside the survey. It includes the errors of their distances, and the "
        "map's errors with their correlations. direct.ecsv has every source.",
    ]
    caption = (
        "Each source's acceleration away from the Sun, nearest first. The measured error includes that of "
        "the distance, and the map's is the total. Grey rows lie outside the survey, and are not in the χ²."
    )
    figure = ReportFigure("direct", _plot_direct_comparison(direct), caption)
    return ReportSection("Direct measurements", paragraphs, figures=[figure])


def _plot_direct_comparison(direct: DirectComparison) -> Figure:
    measured = direct.measured
    predicted = direct.predicted.a_los
    ranks = np.argsort(np.argsort(measured.distance, kind="stable"))
    height = 0.9 + 0.12 * min(max(len(ranks), 8), MAX_LABELLED_SOURCE_COUNT)
    figure, (left, right) = style.create_panels(1, 2, height)
    scale = ACCELERATION.to(u.mm / u.s / u.yr)
    for y, value, error, colour, fmt, label in [
        (ranks - 0.18, measured.a_los, direct.sigma, style.BLACK, "o", "Measured"),
        (ranks + 0.18, predicted.value, predicted.total, style.BLUE, "s", "From the stars"),
    ]:
        left.errorbar(scale * value, y, xerr=scale * error, fmt=fmt, ms=2, lw=0.7, color=colour, label=label)
    # The limits ignore the error bars, of which a few are much longer than the rest.
    limit = 1.3 * scale * np.abs([measured.a_los, predicted.value]).max() or 1.0
    left.set(xlim=(-limit, limit), xlabel="Acceleration along the line of sight (mm/s/yr)")
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderpad=0, borderaxespad=0.3)

    right.plot(direct.normalised_residuals, ranks, "o", ms=2.5, color=style.BLACK)
    limit = 1.1 * max(3, np.abs(direct.normalised_residuals).max())
    right.set(xlim=(-limit, limit), xlabel="(Measured − predicted) / error")
    names = [name.removeprefix("PSR").strip()[:MAX_SOURCE_NAME_LENGTH] for name in measured.name]
    for ax, labels in [(left, names), (right, [f"{distance:.2f} kpc" for distance in measured.distance])]:
        ax.axvline(0, color=style.GREY, linewidth=0.5, zorder=0)
        for rank in ranks[~direct.predicted.inside]:
            ax.axhspan(rank - 0.5, rank + 0.5, **style.GREY_BAND)
        ax.set_ylim(len(ranks) - 0.5, -0.5)
        if len(ranks) <= MAX_LABELLED_SOURCE_COUNT:
            ax.set_yticks(ranks, labels, fontsize=6)
            ax.tick_params(axis="y", length=0)
        else:
            ax.set_ylabel("Rank in distance")
    return figure
