"""Report sections on the mass: the error budget, the rotation curve, the surface density and the density."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from galaccel.coordinates.phase_space import Array
from galaccel.evaluation.plot_data import ComparedEstimate, FieldMaps, MassCurves, PlotData
from galaccel.evaluation.summary import PUBLISHED_VALUES, RESULT_LABELS, ScalarResult
from galaccel.evaluation.tables import Evaluation
from galaccel.potential.mass import COLUMN_HEIGHT_KPC
from galaccel.reporting import style
from galaccel.reporting.style import ReportFigure, ReportSection
from galaccel.reporting.text import format_uncorrected_value, format_with_error
from galaccel.uncertainty.budget import SYSTEMATIC_SOURCES

PUBLISHED_FORMAT = "{value:g} ± {error:g} ({source})"
DENSITY_TICKS_MSUN_PC3 = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)


def build_budget_section(evaluation: Evaluation) -> ReportSection:
    """Build the error budget of each primary result, with the step that would reduce its largest term."""
    results = {label: result for label, result in evaluation.primary_results.items() if result}
    if not results:
        return ReportSection("Error budget", ["No primary result could be measured."])
    names = np.array(["Statistical", *(source.label for source in SYSTEMATIC_SOURCES.values())])
    hints = ["Use more stars, from a deeper or wider catalogue."]
    hints += [source.hint for source in SYSTEMATIC_SOURCES.values()]
    table = [["Quantity", "Total error", "Largest term", "The step that would shrink it most"]]
    percentages = []
    for label, result in results.items():
        errors = np.r_[result.statistical_error, [result.budget.get(key, 0) for key in SYSTEMATIC_SOURCES]]
        percentages.append(100 * errors / (abs(result.value) or 1))
        total = 100 * evaluation.summary["details"]["relative_errors"][label]
        total_text = f"{total:.2g}%" if total < 10 else f"{total:.0f}%"
        table.append([label, total_text, names[errors.argmax()], hints[errors.argmax()]])

    (shown,) = np.any(percentages, axis=0).nonzero()
    figure, axes = style.create_category_panels(names[shown].tolist(), len(results), len(results))
    for ax, label, terms in zip(axes, results, percentages, strict=True):
        ax.barh(range(len(shown)), terms[shown], color=np.where(shown, style.ORANGE, style.BLUE))
        ax.set(title=label.replace("Surface density, |z|", f"Σ, {style.ABS_Z_LABEL}"), xlabel="Per cent")
    caption = "One standard deviation from each source. They add in quadrature. Those at zero are omitted."
    return ReportSection("Error budget", table=table, figures=[ReportFigure("budget", figure, caption)])


def build_mass_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection:
    """Build the section that sets the mass results beside a mock's truth or published values."""
    figures = [_plot_mass_profiles(evaluation, plot_data.curves)]
    if evaluation.validation.uses_counts:
        figures.append(_plot_density_maps(evaluation, plot_data.maps))
    return ReportSection("Mass", _describe_method(evaluation), _tabulate_results(evaluation), figures)


def _describe_method(evaluation: Evaluation) -> list[str]:
    measurement = evaluation.measurement
    details = evaluation.summary["details"]
    text = "A smooth potential of positive density is fitted to the accelerations"
    if not evaluation.validation.uses_counts:
        return [f"{text}, here those that ignore the star counts. They give a rotation curve but no density."]
    if measurement.uncorrected:
        text = (
            "The disc is perturbed, so a smooth potential of positive density is fitted to the stars' "
            "moments, weighted for both noise and disequilibrium. It also sets the map's smooth part"
        )
    if measurement.settings.symmetric:
        midplane = format_with_error(ScalarResult.from_dict(details["midplane"]))
        text += f". It is symmetric about a mid-plane, fitted at z = {midplane}"
    if measurement.uncorrected:
        text += (
            ". The uncorrected values come from the map, so they differ in method too. Those from the "
            "moments are corrected, but weighted for noise alone, and are no independent check. In perturbed "
            "mock surveys the surface density and the dark matter come out high more often than low"
        )
    elif moments := details["moments"]:
        text += (
            ". As a check, the same potential is fitted to the stars' moments, with no flow "
            f"(χ² = {moments['chi2']:.0f} for {moments['equations']} moments)"
        )
    paragraphs = [f"{text}."]
    if slab := measurement.local_mass.slab:
        paragraphs.append(
            f"The dark matter is the mean density {slab.low:.2f} to {slab.high:.2f} kpc from the plane, less "
            f"{slab.baryons:.4f} ± {slab.baryons_error:.4f} M☉/pc³ of baryons there (from "
            f"{measurement.settings.baryons.source}). That leaves {details['rho_dark_GeV_cm3']:.2f} GeV/cm³. "
            "A thin dark disc would count in the surface and mid-plane densities, and not here."
        )
    return paragraphs


def _tabulate_results(evaluation: Evaluation) -> list[list[str]]:
    details = evaluation.summary["details"]
    entries = {key: (label, evaluation.summary[key]) for key, label in RESULT_LABELS.items()}
    references = {key: PUBLISHED_FORMAT.format(**row) for key, row in PUBLISHED_VALUES.items()}
    if evaluation.truth:
        references = {key: f"{value:.4g}" for key, value in details["truth"].items()}
    elif details["solar_acceleration"]:
        entries["solar_acceleration"] = ("Acceleration of the Sun", details["solar_acceleration"])
    header = ["Quantity", "Corrected", "Not corrected for disequilibrium", "From the moments"]
    table = [[*header, "True" if evaluation.truth else "Published"]]
    for key, (label, entry) in entries.items():
        result = ScalarResult.from_dict(entry)
        from_moments = ScalarResult.from_dict((details["moments"] or {}).get(key))
        check = format_with_error(from_moments, show_unit=False) if result and from_moments else ""
        uncorrected = format_uncorrected_value(result)
        table.append([label, format_with_error(result), uncorrected, check, references.get(key, "")])
    if evaluation.measurement.uncorrected:
        return table
    table[0][1] = "From the flows" if evaluation.solution.uses_flows else "Measured"
    return [row[:2] + row[3:] for row in table]


def _plot_mass_profiles(evaluation: Evaluation, curves: MassCurves) -> ReportFigure:
    local_mass = evaluation.measurement.local_mass
    R0 = evaluation.solution.frame.R0
    figure, axes = style.create_panels(1, 3 if local_mass.rho_midplane else 1)
    _draw_curve(axes[0], curves.R, curves.v_circ, R0, "v_circ")
    axes[0].set(title="Rotation curve", xlabel=style.R_LABEL, ylabel="Circular speed (km/s)")
    for ax in axes[:2]:
        style.move_ylabel_inward(ax)
    bands = "Dark bands are statistical errors, and light ones total."
    if not local_mass.rho_midplane:
        axes[0].legend()
        return ReportFigure("mass_profiles", figure, f"The rotation curve. {bands}")

    ax = axes[1]
    _draw_curve(ax, curves.height, curves.surface_density, COLUMN_HEIGHT_KPC, "surface_density")
    ax.margins(x=0.03)
    ax.set(title="Surface density", xlabel=f"{style.ABS_Z_LABEL} (kpc)", ylabel="Σ (M☉/pc²)")
    ax.set(xlim=(0, None), ylim=(0, 1.2 * ax.get_ylim()[1]))
    # Without a frame, the legend's marker would look like a data point.
    ax.legend(*axes[0].get_legend_handles_labels(), loc="lower right", frameon=True, handlelength=1)

    ax = axes[2]
    _draw_curve(ax, curves.height, curves.density, 0, "rho_midplane")
    lines = ax.plot(curves.height, curves.baryons, color=style.ORANGE, label="Baryon model")
    if (slab := local_mass.slab) and (dark := local_mass.rho_dark):
        lines += ax.plot([slab.low, slab.high], [dark.value] * 2, color=style.GREEN, label="Dark matter")
    ax.set(title="Density", xlabel=f"{style.ABS_Z_LABEL} (kpc)", ylabel="ρ (M☉/pc³)", yscale="log")
    ax.set_yticks(DENSITY_TICKS_MSUN_PC3, [f"{tick:g}" for tick in DENSITY_TICKS_MSUN_PC3])
    ax.minorticks_off()
    ax.set_ylim(min(curves.density.flows.value.min() / 5, 2e-3), 4 * curves.density.flows.value.max())
    ax.legend(handles=lines, loc="upper right")
    caption = f"The rotation curve, and the mass against |z| from the mid-plane at R = {R0:g} kpc. {bands}"
    return ReportFigure("mass_profiles", figure, caption)


def _draw_curve(ax: Axes, x: Array, curve: ComparedEstimate, published_x: float, key: str) -> None:
    """Draw `curve` with a mock's truth, or else with the published value of `key` at `published_x`."""
    total = curve.flows.to_total_interval()
    ax.fill_between(x, total.lo, total.hi, color=style.BLUE, alpha=0.12, linewidth=0)
    style.draw_profile(ax, x, curve.flows)
    if curve.moments:
        ax.plot(x, curve.moments.value, color=style.PURPLE, linestyle=":", label="Moments")
    if curve.true is not None:
        style.draw_truth(ax, x, curve.true)
    else:
        published = PUBLISHED_VALUES[key]
        marker: dict[str, Any] = {"fmt": "o", "color": style.BLACK, "ms": 3, "lw": 0.8, "clip_on": False}
        ax.errorbar(published_x, published["value"], published["error"], label="Published", **marker)


def _plot_density_maps(evaluation: Evaluation, maps: FieldMaps) -> ReportFigure:
    density = maps.density.flows
    create_panel = partial(style.MapPanel.from_grid, evaluation.solution.grid, maps.reliable_density)
    panels = [
        create_panel(np.log10(density.value), "log10 density (M☉/pc³)"),
        create_panel(100 * density.total / density.value, "Total error (%)"),
    ]
    if (true := maps.density.true) is not None:
        panels.append(create_panel(100 * (density.value / true - 1), "Measured / true − 1 (%)", centred=True))
    caption = "The total density. It is hatched where mass.ecsv does not mark it reliable."
    return ReportFigure("mass_density", style.plot_maps([panels], height=2.1), caption)
