"""Figure style, fixed layouts, and the map and profile panels that all figures share.

Axes, ticks and text dominate the drawing time, and every figure is drawn twice (PNG and PDF). So labels use
no mathtext, ticks are few, colour bars have no axes of their own, and no layout engine runs.
"""

import io
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, override

import matplotlib as mpl
import numpy as np
from matplotlib import transforms
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path as PolygonPath
from matplotlib.ticker import MaxNLocator

from galaccel.coordinates.phase_space import Array
from galaccel.estimators.grid import EvaluationGrid
from galaccel.utils.binning import compute_bin_centres
from galaccel.utils.statistics import Interval

# The palette of Okabe & Ito (2008), which is safe for all common forms of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
BLACK, GREY = "#1A1A1A", "#8C8C8C"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK, GREY)
GREY_BAND: dict[str, Any] = {"color": GREY, "alpha": 0.18, "linewidth": 0, "zorder": 0}

R_LABEL, Z_LABEL = "R (kpc)", "z (kpc)"
ABS_Z_LABEL = "∣z∣"  # U+2223, because the ASCII bar of STIX looks like the letter l
ACCELERATION_UNIT = "km²/s²/kpc"

# Figures are drawn at their printed size. A column is 3.32 inches wide in MNRAS, and 3.35 in AASTeX.
COLUMN_WIDTH_INCHES = 3.3
DPI = 150
BOTTOM_MARGIN_INCHES, TOP_MARGIN_INCHES = 0.36, 0.22
MAP_MARGINS_INCHES = (0.55, 0.53)  # left, and right with the colour bar
PROFILE_MARGINS_INCHES = (0.62, 0.06)  # left, for tick labels as long as −10000, and right
MAX_STACKED_HEIGHT_INCHES = 2.5  # three stacked panels of this height leave room on a page for the caption
MAX_PIXEL_COUNT = 600  # along an axis with uneven cells

RC_PARAMS = {
    # STIX matches the journals' Times, and embeds four times faster than DejaVu, the fallback font.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed position avoids measuring every tick label
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    **{f"{axis}tick.major.pad": 2 for axis in "xy"},
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.0,
    "hatch.linewidth": 0.4,
    "text.parse_math": False,  # user-supplied names may contain $
    "pdf.compression": 1,
    "pdf.fonttype": 42,  # TrueType: journals reject the default, Type 3
    "ps.fonttype": 42,  # matplotlib 3.11 sizes a PDF's font subsets by this key, and embeds fonts twice at 3
}


@dataclass(frozen=True)
class ReportFigure:
    """A figure of the report, saved as figures/NAME.png and figures/NAME.pdf."""

    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class ReportSection:
    """A section of the report. Text is unescaped, and the first row of `table` is its header."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)
    figures: list[ReportFigure] = field(default_factory=list)


@dataclass(frozen=True)
class MapPanel:
    """A colour map of `values` (x, y) at the cell centres `x` and `y`, which may be unevenly spaced.

    NaN is left blank, and cells where `reliable` (x, y) is false are greyed and hatched. `centred` selects a
    diverging colour map, with default `limits` that are symmetric about zero. `title` should give the unit.
    """

    x: Array
    y: Array
    values: Array
    title: str
    centred: bool = False
    limits: tuple[float, float] | None = None
    reliable: Array | None = None
    labels: Sequence[str] = (R_LABEL, Z_LABEL)

    @classmethod
    def from_grid(
        cls, grid: EvaluationGrid, reliable: Array, values: Array, title: str, centred: bool = False
    ) -> Self:
        """Create a map over (R, z) from `reliable` and `values`, which are (points of `grid`,)."""
        return cls(grid.R_axis, grid.z_axis, grid.as_map(values), title, centred, None, grid.as_map(reliable))


def use_report_style() -> AbstractContextManager[None]:
    """Return the context in which to create and save figures. It overrides the user's matplotlibrc."""
    settings: Any = {**mpl.rcParamsDefault, **RC_PARAMS}
    del settings["backend"]
    return mpl.rc_context(settings)


class TickLocator(MaxNLocator):
    """Round tick values, without those outside the limits, for which matplotlib would build unused ticks."""

    def __init__(self, max_interval_count: int = 5) -> None:
        super().__init__(max_interval_count, steps=[1, 2, 5, 10])

    @override
    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[np.abs(2 * ticks - vmin - vmax) <= (1 + 1e-9) * abs(vmax - vmin)]


class PanelFigure(Figure):
    """A grid of equal-sized axes with fixed margins."""

    def __init__(self, panel_count: int, row_height: float, margins: tuple[float, float]) -> None:
        super().__init__(dpi=DPI)
        self.row_height = row_height
        self.side_margins = margins
        for _ in range(panel_count):
            ax = self.add_axes((0, 0, 1, 1))
            ax.xaxis.set_major_locator(TickLocator())
            ax.yaxis.set_major_locator(TickLocator())
            ax.xaxis.set_label_coords(0.5, 0, transforms.offset_copy(ax.transAxes, self, y=-0.19))
            ax.yaxis.set_label_coords(0, 0.5, transforms.offset_copy(ax.transAxes, self, x=0.14 - margins[0]))

    def set_grid(self, column_count: int) -> None:
        """Lay out the axes in `column_count` columns, and resize the figure to fit them."""
        row_count = len(self.axes) // column_count
        self.is_stackable = row_count == 1 and self.row_height <= MAX_STACKED_HEIGHT_INCHES
        self.set_size_inches(min(column_count, 2) * COLUMN_WIDTH_INCHES, row_count * self.row_height)
        _set_axes_positions(self, column_count, self.row_height, self.side_margins)


def create_panels(
    row_count: int, column_count: int, height: float = 2.1, colour_bars: bool = False
) -> tuple[Figure, list[Axes]]:
    """Create a figure, and return it with its axes in row-major order.

    `height` is that of one row, in inches. `draw_map` needs `colour_bars`, which widens the right margins.
    """
    margins = MAP_MARGINS_INCHES if colour_bars else PROFILE_MARGINS_INCHES
    figure = PanelFigure(row_count * column_count, height, margins)
    figure.set_grid(column_count)
    return figure, figure.axes


def create_category_panels(
    names: Sequence[str], panel_count: int, column_count: int
) -> tuple[Figure, list[Axes]]:
    """Create panels in which y = 0, 1, ... are `names`, from the top. Only the first column is labelled."""
    column_count = min(column_count, panel_count)
    row_height = TOP_MARGIN_INCHES + 0.14 * max(len(names), 3) + BOTTOM_MARGIN_INCHES
    width = min(column_count, 2) * COLUMN_WIDTH_INCHES
    figure = Figure((width, -(-panel_count // column_count) * row_height), DPI)
    for index in range(panel_count):
        ax = figure.add_axes((0, 0, 1, 1), ylim=(len(names) - 0.4, -0.6))
        labels = [] if index % column_count else names
        ax.set_yticks(range(len(labels)), labels)
        ax.xaxis.set_major_locator(TickLocator(4))
    label_width = min(0.2 + 0.054 * max(map(len, names)), width / 2)
    _set_axes_positions(figure, column_count, row_height, (0, 0.2), label_width)
    return figure, figure.axes


def _set_axes_positions(
    figure: Figure, column_count: int, row_height: float, margins: tuple[float, float], indent: float = 0
) -> None:
    """Lay out the axes on a grid that starts at `indent`, with left and right `margins`, all in inches."""
    width, height = figure.get_size_inches()
    column_width = (width - indent) / column_count
    size = column_width - sum(margins), row_height - BOTTOM_MARGIN_INCHES - TOP_MARGIN_INCHES
    for index, ax in enumerate(figure.axes):
        row, column = divmod(index, column_count)
        left = indent + column * column_width + margins[0]
        bottom = height - (row + 1) * row_height + BOTTOM_MARGIN_INCHES
        ax.set_position((left / width, bottom / height, size[0] / width, size[1] / height))


def plot_maps(rows: Sequence[Sequence[MapPanel]], height: float = 2.0) -> Figure:
    """Plot a grid of maps, in rows of `height` inches."""
    figure, axes = create_panels(len(rows), len(rows[0]), height, colour_bars=True)
    for ax, panel in zip(axes, (panel for row in rows for panel in row), strict=True):
        draw_map(ax, panel)
    return figure


def draw_map(ax: Axes, panel: MapPanel) -> None:
    """Draw `panel` and its colour bar on axes from `create_panels(colour_bars=True)`."""
    values = panel.values
    finite = np.isfinite(values)
    reliable = finite if panel.reliable is None else finite & (np.nan_to_num(panel.reliable) > 0)
    limits = panel.limits or _choose_map_limits(values[finite], reliable[finite], panel.centred)
    colour_map = mpl.colormaps["RdBu_r" if panel.centred else "viridis"]
    image = colour_map(Normalize(*limits)(np.ma.masked_invalid(values)))
    grey_opacity = 0.65 if reliable.any() else 0.35  # a map with no reliable cell must stay legible
    image[~reliable, :3] += grey_opacity * (0.68 - image[~reliable, :3])

    x_edges, y_edges = _compute_cell_edges(panel.x), _compute_cell_edges(panel.y)
    pixels = (255 * image).astype(np.uint8)[np.ix_(_locate_pixels(x_edges), _locate_pixels(y_edges))]
    extent = (x_edges[0], x_edges[-1], y_edges[0], y_edges[-1])
    ax.imshow(pixels.swapaxes(0, 1), extent=extent, origin="lower", aspect="auto", interpolation="none")
    ax.set(title=panel.title, xlabel=panel.labels[0], ylabel=panel.labels[1])
    if (finite & ~reliable).any():
        _draw_hatching(ax, x_edges, y_edges, finite & ~reliable, reliable)
        if not reliable.any():
            _label_unreliable(ax)
    _draw_colour_bar(ax, colour_map, limits, values)


def _choose_map_limits(values: Array, reliable: Array, centred: bool) -> tuple[float, float]:
    """Span all reliable values, and also 99% of all values if at most half of them are reliable."""
    spans = [compute_colour_limits(values[reliable], centred, clip_percent=0)] if reliable.any() else []
    if 2 * reliable.sum() <= len(values):
        spans.append(compute_colour_limits(values, centred))
    return float(np.min(spans)), float(np.max(spans))


def _draw_hatching(ax: Axes, x_edges: Array, y_edges: Array, hatched: Array, reliable: Array) -> None:
    """Hatch the `hatched` cells, since grey could be a colour of the map, and outline the `reliable` ones."""
    i, j = np.nonzero(hatched)
    corners = np.stack([x_edges[i[:, None] + [0, 1, 1, 0]], y_edges[j[:, None] + [0, 0, 1, 1]]], axis=-1)
    cells = PolygonPath.make_compound_path_from_polys(corners)
    ax.add_artist(PathPatch(cells, fill=False, linewidth=0, edgecolor="0.35", hatch="////"))
    # Side k of a cell runs from corner k to corner k + 1: bottom, right, top, left.
    sides = np.stack([corners, np.roll(corners, -1, axis=1), np.full(corners.shape, np.nan)], axis=2)
    is_border = np.pad(reliable, 1)[i[:, None] + [1, 2, 1, 0], j[:, None] + [0, 1, 2, 1]]
    ax.add_artist(Line2D(*sides[is_border].reshape(-1, 2).T, color=BLACK, linewidth=0.5))


def _draw_colour_bar(ax: Axes, colour_map: Colormap, limits: tuple[float, float], values: Array) -> None:
    """Draw a colour bar to the right of `ax`, with a pointed end wherever `values` exceed `limits`."""
    figure = ax.figure
    # x is in inches from the right edge of the axes, and y runs from 0 to 1 along the bar.
    transform = transforms.blended_transform_factory(
        figure.dpi_scale_trans + transforms.ScaledTranslation(1, 0, ax.transAxes),  # type: ignore[arg-type]
        transforms.Affine2D().scale(1, 0.9).translate(0, 0.05) + ax.transAxes,
    )
    left, right = 0.05, 0.12
    box = transforms.TransformedBbox(transforms.Bbox([[left, 0], [right, 1]]), transform)
    gradient = colour_map(np.linspace(0, 1, 128), bytes=True)[:, None]
    figure.add_artist(BboxImage(box, data=gradient, origin="lower", interpolation="nearest"))
    for end, tip, is_exceeded in [(0.0, -0.05, values < limits[0]), (1.0, 1.05, values > limits[1])]:
        if is_exceeded.any():
            triangle = [(left, end), (right, end), ((left + right) / 2, tip)]
            figure.add_artist(Polygon(triangle, color=colour_map(end), linewidth=0, transform=transform))
    ticks = TickLocator().tick_values(*limits)
    heights = np.interp(ticks, limits, (0, 1))
    marks = Line2D([right] * len(ticks), heights, ls="", color="k", marker=1, markersize=2.5)  # 1: TICKRIGHT
    marks.set(transform=transform, markeredgewidth=0.6)
    figure.add_artist(marks)
    for tick, height in zip(ticks, heights, strict=True):
        label = f"{round(tick, 12) or 0:g}".replace("-", "−")
        figure.text(right + 0.06, height, label, transform=transform, va="center_baseline")


def compute_colour_limits(values: Array, centred: bool, clip_percent: float = 1.0) -> tuple[float, float]:
    """Return the range that excludes `clip_percent` of the finite `values`, symmetric if `centred`."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return -1.0, 1.0
    if centred:
        limit = float(np.percentile(np.abs(finite), 100 - clip_percent)) or 1.0
        return -limit, limit
    low, high = np.percentile(finite, [clip_percent / 2, 100 - clip_percent / 2])
    return (low, high) if high > low else (low - 1, high + 1)


def draw_profile(
    ax: Axes,
    x: Array,
    estimate: Interval,
    label: str = "Measured",
    colour: str = BLUE,
    reliable: Array | None = None,
) -> None:
    """Draw `estimate` against `x` as a line and a band, on a grey background where `reliable` is false."""
    ax.fill_between(x, estimate.lo, estimate.hi, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, estimate.value, color=colour, label=label)
    ax.margins(x=0)
    if reliable is not None and len(x) > 1:
        transitions = np.flatnonzero(np.diff(np.r_[True, np.asarray(reliable, bool), True]))
        for start, stop in _compute_cell_edges(x)[transitions].reshape(-1, 2):
            ax.axvspan(start, stop, **GREY_BAND)
        if not np.any(reliable):
            _label_unreliable(ax)


def draw_truth(ax: Axes, x: Array, true: Array) -> None:
    """Draw a mock's true profile as a dashed line."""
    ax.plot(x, true, color=BLACK, linestyle="--", linewidth=0.8, label="True")


def move_ylabel_inward(ax: Axes) -> None:
    """Move the y label next to tick labels of up to three digits, and away from the neighbouring panel."""
    ax.yaxis.set_label_coords(0, 0.5, transforms.offset_copy(ax.transAxes, ax.get_figure(root=True), x=-0.3))


def save_figure(figure: Figure, stem: Path, dpi: int = DPI, stack: bool = False) -> Path:
    """Write `stem`.png and `stem`.pdf, and return the path of the PNG.

    With `stack`, a single row of panels is rearranged in the PDF to fit a journal's column.
    """
    stem.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(stem.with_suffix(".png"), dpi=dpi, pil_kwargs={"compress_level": 3})
    if stack and isinstance(figure, PanelFigure) and figure.is_stackable:
        figure.set_grid(1)
    # Write to memory first: on a full disk the PDF writer fails again during cleanup, which hides the cause.
    figure.savefig(pdf := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    stem.with_suffix(".pdf").write_bytes(pdf.getbuffer())
    return stem.with_suffix(".png")


def _label_unreliable(ax: Axes) -> None:
    """Mark the panel itself, because a figure may be used without the report's warnings."""
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 2}
    ax.text(0.98, 0.04, "not reliable", transform=ax.transAxes, ha="right", bbox=box)


def _compute_cell_edges(centres: Array) -> Array:
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05])
    midpoints = compute_bin_centres(centres)
    return np.r_[2 * centres[0] - midpoints[0], midpoints, 2 * centres[-1] - midpoints[-1]]


def _locate_pixels(edges: Array) -> Array:
    """Return the cell index of each evenly spaced pixel. An image draws much faster than a mesh."""
    is_even = np.allclose(np.diff(edges), edges[1] - edges[0])
    bounds = np.linspace(edges[0], edges[-1], len(edges) if is_even else MAX_PIXEL_COUNT + 1)
    return np.searchsorted(edges, compute_bin_centres(bounds)) - 1
