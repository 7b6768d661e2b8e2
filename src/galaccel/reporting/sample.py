"""Report sections on the stars: the cuts, the tracers, and the completeness."""

import math
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from galaccel.coordinates.volume import (
    LONGITUDE_CELL_COUNT,
    SIGHTLINE_COUNT,
    RaggedVolume,
    Volume,
    compute_sightline_directions,
)
from galaccel.evaluation.plot_data import PlotData
from galaccel.evaluation.tables import Evaluation
from galaccel.io.settings import SelectionMode
from galaccel.preparation import UsedTracer
from galaccel.reporting import style
from galaccel.reporting.style import MapPanel, ReportFigure, ReportSection
from galaccel.selection.dust import DustMap
from galaccel.selection.photometry import ColourMagnitudeDiagram, convert_modulus_to_distance
from galaccel.selection.selection_function import SelectionFunction
from galaccel.selection.validation import CompletenessCurve
from galaccel.utils.binning import compute_bin_centres
from galaccel.utils.statistics import Interval

CUT_LABELS = {
    "outside_volume": "Outside the volume",
    "in_no_tracer": "Outside every tracer's volume",
    "no_photometry": "No magnitude or colour",
    "no_completeness": "No completeness given",
    "exclude_ids": "Listed in data.exclude_ids",
}
SELECTION_ASSUMPTIONS = {
    SelectionMode.COMPLETE: "The completeness was assumed to be uniform over the volume.",
    SelectionMode.COLUMN: "Each star's completeness was taken from the catalogue.",
    SelectionMode.INFER: "The completeness was fitted to the star counts, as a function of distance alone.",
    SelectionMode.UNKNOWN: "The completeness was assumed only to be independent of velocity.",
}
COMPLETENESS_CAPTIONS = {
    SelectionMode.INFER: "The completeness that was fitted and used, relative to the nearest stars.",
    SelectionMode.COLUMN: "The trend with distance that the column leaves; it should be flat.",
    SelectionMode.COMPLETE: "The completeness against distance that fits the counts best; it should be flat.",
    SelectionMode.UNKNOWN: "The completeness against distance that fits the counts best; it was not used.",
}
SKY_LABELS = ("Galactic longitude (°)", "Galactic latitude (°)")
MIN_LINEAR_COMPLETENESS = 0.03  # a curve that falls below this gets a logarithmic axis
EXAMPLE_COLOURS_MAG = (0.3, 0.7, 1.3)  # hot stars, solar-type stars, and the red clump


def build_sample_section(evaluation: Evaluation) -> ReportSection:
    """Build the section on the stars' source, volume and frame, and the rows that each cut removed."""
    run = evaluation.solution.run
    description = run.description
    data = run.config["data"]
    source = f"The stars were read from {data['path']}." if "path" in data else "The stars are a mock's."
    if evaluation.solution.statistics.frame_is_exact and not run.is_mock:
        source += (
            " They are taken to be simulated, so the budget has no error of R0, of the Sun's motion or of "
            "the distance scale."
        )
    if not description.has_errors:
        source += " They come with no measurement errors."
    elif run.resample_errors:
        source += " Each member resampled their measurement errors."
    else:
        source += " Their measurement errors were not resampled."
    frame = description.frame
    paragraphs = [
        source,
        f"The stars lie in this volume: {_describe_volume(description.volume)}.",
        *description.notes,
        f"The Sun is {frame.R0:g} kpc from the Galactic centre and {1000 * frame.z0:g} pc above the plane. "
        "It moves at {:g} km/s inward, {:g} along the rotation and {:g} northward.".format(*frame.v_sun),
    ]
    for mask in description.velocity_masks:
        ranges = (f"{ends[0]:g} < {name} < {ends[1]:g} km/s" for name, ends in vars(mask).items() if ends)
        paragraphs.append(f"The estimator excludes {' and '.join(ranges)}, and the mirror images of that.")

    counts = description.counts
    table = [["Step", "Removed", "Remaining"], ["Rows read", "", f"{counts['rows']:,}"]]
    for step in evaluation.summary["details"]["sample"]["steps"]:
        reason = step["reason"]
        cells = ["{removed:,} ({share:.1%})".format(**step), f"{step['left']:,}"]
        if step["kind"] == "cut":
            table.append([CUT_LABELS.get(reason) or f"Cut: data.{reason}={data.get(reason)}", *cells])
        elif step["removed"]:
            table.append([f"Dropped: {reason.replace('_', ' ')}", *cells])
    table.append(["Stars used", "", f"{counts['stars']:,}"])
    table.append(["Of those, with a radial velocity", "", f"{counts['with_radial_velocity']:,}"])
    return ReportSection("The sample", paragraphs, table)


def _describe_volume(volume: Volume) -> str:
    limits = [] if volume.max_distance is None else [f"within {volume.max_distance:.3g} kpc of the Sun"]
    limits.append(f"{volume.R_min:.3g} < R < {volume.R_max:.3g} kpc")
    limits.append(f"{volume.z_min:.3g} < z < {volume.z_max:.3g} kpc")
    if volume.phi_max - volume.phi_min < 2 * math.pi - 1e-6:
        limits.append(f"{volume.phi_min:.3g} < φ < {volume.phi_max:.3g} rad")
    if volume.min_distance:
        limits.append(f"at least {volume.min_distance:.3g} kpc from the Sun")
    if volume.min_latitude > 0:
        limits.append(f"|b| > {volume.min_latitude:.3g}°")
    if volume.max_latitude < 90:
        limits.append(f"|b| < {volume.max_latitude:.3g}°")
    return ", ".join(limits)


def build_completeness_section(evaluation: Evaluation) -> ReportSection:
    """Build the section on the assumed completeness, and its test against the first tracer's counts."""
    tracer, *other_tracers = evaluation.solution.statistics.tracers
    check = tracer.selection_check
    mode = evaluation.solution.run.description.selection
    assumption = SELECTION_ASSUMPTIONS[mode]
    if tracer.star_counts.completeness is not None:
        assumption = "The stars are weighted by the selection function (see Tracers), then taken as complete."
    prefix = f"For the most distant tracer, {tracer.record.name}: " if other_tracers else ""
    paragraphs = [
        f"{assumption} A wrong completeness biases the accelerations without changing the loss, so every "
        "run tests its own.",
        f"{prefix}{check.message} {check.hint}".strip(),
    ]
    if not check.unbounded and any(warning.code == "selection" for warning in evaluation.warnings):
        paragraphs.append("Other evidence contradicts it, however: see the warning at the top.")
    if not (panel_count := (check.completeness is not None) + (check.sky is not None)):
        return ReportSection("Completeness", paragraphs)
    figure, axes = style.create_panels(1, panel_count, colour_bars=True)
    caption = ""
    if check.completeness is not None:
        _draw_completeness(axes[0], check.completeness)
        caption += COMPLETENESS_CAPTIONS[mode]
    if (sky := check.sky) is not None:
        l, b = compute_bin_centres(sky.l_edges), compute_bin_centres(sky.b_edges)
        title = "Observed / expected − 1 (%)"
        style.draw_map(axes[-1], MapPanel(l, b, 100 * sky.residual.T, title, centred=True, labels=SKY_LABELS))
        axes[-1].set(xlim=sky.l_edges[[-1, 0]], xticks=np.linspace(sky.l_edges[0], sky.l_edges[-1], 5))
        caption += (
            " The counts on the sky against those of the fitted smooth disc, blank where stars are few. "
            "Single cells are noisy. Dust shows as a wide blue patch."
        )
    return ReportSection("Completeness", paragraphs, figures=[ReportFigure("completeness", figure, caption)])


def _draw_completeness(ax: Axes, curve: CompletenessCurve) -> None:
    style.draw_profile(ax, curve.distance, Interval(curve.value, curve.lo, curve.hi))
    ax.axhline(1, color=style.BLACK, linewidth=0.5)
    ax.set(title="Relative completeness", xlabel="Distance from the Sun (kpc)")
    values = np.r_[curve.value[curve.value > 0], 1]
    y_max = 1.2 * max(np.percentile(values, 95), 1)  # not the maximum: the nearest nodes have almost no stars
    if values.min() > MIN_LINEAR_COMPLETENESS:
        ax.set_ylim(0, y_max)
    else:
        ax.set(yscale="log", ylim=(values.min() / 2, 2 * y_max))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()


def build_tracers_section(evaluation: Evaluation, plot_data: PlotData) -> ReportSection | None:
    """Build the section on the tracers and their agreement. Return None for one population with no dust."""
    statistics = evaluation.solution.statistics
    if len(statistics.tracers) + len(statistics.excluded_tracers) == 1 and statistics.dust is None:
        return None
    paragraphs = ["Each tracer has its own density and flow. The map is their mean, weighted by precision."]
    caption = "Each tracer's own a_z at R0, with its statistical interval, before the correction for errors."
    if (dust := statistics.dust) and (diagram := statistics.diagram):
        paragraphs.append(
            f"They are ranges of W = {diagram.magnitude_column} − {diagram.reddening_ratio:g} "
            f"({diagram.colour_column}) − μ, which dust does not change. Each is used where the survey's "
            f"completeness is known well enough. The dust is from {dust.source}."
        )
        caption = (
            "The stars as observed, with each tracer's band; dust moves a star along the bands. The fitted "
            "extinction. Each tracer's maximum distance in the plane (solid) and at high latitude (dotted). "
        ) + caption
        figure, axes = style.create_panels(2, 2, height=2.4, colour_bars=True)
        _draw_diagram(axes[0], diagram, statistics.tracers)
        _draw_sightlines(axes[1], axes[2], dust, statistics.tracers)
    else:
        figure, axes = style.create_panels(1, 1, height=2.4)
    ax = axes[-1]
    for a_z, colour in zip(plot_data.tracer_profiles, cycle(style.PALETTE)):
        style.draw_profile(ax, evaluation.solution.grid.z_axis, a_z, colour=colour)
    ax.set(title="Vertical acceleration", xlabel=style.Z_LABEL, ylabel=f"a_z ({style.ACCELERATION_UNIT})")
    ax.legend(ax.lines, [tracer.record.name for tracer in statistics.tracers], loc="upper right", fontsize=7)
    figures = [ReportFigure("tracers", figure, caption)]
    if statistics.selection_function and statistics.diagram:
        figures.append(_plot_selection_function(statistics.selection_function, statistics.diagram))
    for record in statistics.excluded_tracers:
        paragraphs.append(f"{record.name} was left out. {record.skip_reason}")
    return ReportSection("Tracers", paragraphs, _tabulate_tracers(evaluation), figures)


def _tabulate_tracers(evaluation: Evaluation) -> list[list[str]]:
    header = ["Tracer", "Stars", "Max. distance (kpc)", "Weight", "Excess residual of counts"]
    table = [[*header, "a_R against others", "a_z against others"]]
    for row in evaluation.tracers[evaluation.tracers["used"]]:
        cells = [row["name"], f"{row['stars']:,}", f"{row['reach'].value:.2f}", f"{row['weight']:.0%}"]
        cells.append(f"{row['count_misfit']:.1%}" if row["count_misfit"] else "none")
        for name in ("a_R_offset", "a_z_offset"):
            offset, error = row[name], row[f"{name}_error"]
            cells.append(f"{100 * offset:+.1f} ± {error:.1%}" if np.isfinite(offset + error) else "")
        table.append(cells)
    return table


def _draw_diagram(ax: Axes, diagram: ColourMagnitudeDiagram, tracers: list[UsedTracer]) -> None:
    x_limits, y_limits = diagram.colour_edges[[0, -1]], diagram.absolute_edges[[-1, 0]]
    ax.imshow(np.log1p(diagram.counts.T), extent=(*x_limits, *y_limits), aspect="auto", cmap="Greys")
    for tracer, colour in zip(tracers, cycle(style.PALETTE)):
        bright, faint = (-50 if limit is None else limit for limit in tracer.record.wesenheit_limits)
        extinction = diagram.reddening_ratio * x_limits
        ax.fill_between(x_limits, bright + extinction, faint + extinction, color=colour, alpha=0.3, lw=0)
    ax.set(title="Colour and magnitude", xlim=x_limits, ylim=y_limits)
    ax.set(xlabel=diagram.colour_column, ylabel=f"{diagram.magnitude_column} − μ")


def _draw_sightlines(dust_ax: Axes, distance_ax: Axes, dust: DustMap, tracers: list[UsedTracer]) -> None:
    """Draw the extinction on the sky, and each tracer's maximum distance against longitude."""
    x, y, z = compute_sightline_directions(np.arange(SIGHTLINE_COUNT))
    longitudes = np.degrees(np.arctan2(y, x)) % 360
    sightlines = np.arange(SIGHTLINE_COUNT).reshape(LONGITUDE_CELL_COUNT, -1)
    sightlines = sightlines[np.argsort(longitudes[sightlines[:, 0]])]  # (longitude, latitude)
    l, b = longitudes[sightlines[:, 0]], np.degrees(np.arcsin(z[sightlines[0]]))
    title = f"Extinction to {convert_modulus_to_distance(dust.moduli[-1]):.2f} kpc (mag)"
    style.draw_map(dust_ax, MapPanel(l, b, dust.extinction[sightlines, -1], title, labels=SKY_LABELS))
    for tracer, colour in zip(tracers, cycle(style.PALETTE)):
        if isinstance(tracer.volume, RaggedVolume):
            distances = tracer.volume.max_distances[sightlines]
            distance_ax.plot(l, distances[:, np.abs(b) < 3].mean(1), color=colour, linewidth=0.8)
            distance_ax.axhline(np.median(distances[:, np.abs(b) > 45]), color=colour, ls=":", linewidth=0.8)
    distance_ax.set(title="Maximum distance", xlabel=SKY_LABELS[0], ylabel="Distance (kpc)", ylim=(0, None))
    for ax in (dust_ax, distance_ax):
        ax.set(xlim=(360, 0), xticks=range(0, 361, 90))


def _plot_selection_function(function: SelectionFunction, diagram: ColourMagnitudeDiagram) -> ReportFigure:
    figure, (map_ax, curve_ax) = style.create_panels(1, 2, height=2.4, colour_bars=True)
    # Show the central 99% of the stars' magnitudes, and 0.6 mag beyond.
    weights = function.star_counts.sum(0)
    bright, faint = np.quantile(function.magnitudes, (0.005, 0.995), weights=weights, method="inverted_cdf")
    shown = (function.magnitudes > bright - 0.6) & (function.magnitudes < faint + 0.6)
    magnitudes = function.magnitudes[shown]
    table = function.table[:, shown]
    labels = diagram.magnitude_column, diagram.colour_column
    panel = MapPanel(magnitudes, function.colours, table.T, "Completeness", limits=(0, 1), labels=labels)
    style.draw_map(map_ax, panel)
    map_ax.set_ylim(*diagram.colour_edges[[0, -1]].clip(function.colours[0], function.colours[-1]))
    for target, colour in zip(EXAMPLE_COLOURS_MAG, (style.BLUE, style.GREEN, style.RED), strict=True):
        row = np.abs(function.colours - target).argmin()
        label = f"{diagram.colour_column} = {function.colours[row]:.1f}"
        curve_ax.plot(magnitudes, table[row], color=colour, label=label, drawstyle="steps-mid")
    curve_ax.set(title="At three colours", xlabel=labels[0], ylabel="Completeness", ylim=(0, 1.05))
    curve_ax.legend(loc="lower left")
    for ax in (map_ax, curve_ax):
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    caption = (
        "The completeness that was inferred from the counts, relative to its plateau. It should show the "
        "survey's limits and any gap, and little else. Colours with few stars share one curve with their "
        "neighbours, and where there are almost none it is extrapolated."
    )
    return ReportFigure("selection_function", figure, caption)
