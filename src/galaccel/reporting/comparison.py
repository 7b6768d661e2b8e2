"""The text and the figure of galaccel-compare."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from galaccel.evaluation.comparison import LIKELIHOOD_LABEL, RunVariant, list_measured_labels
from galaccel.reporting import style
from galaccel.reporting.text import DISPLAY_UNITS, count_decimals, format_with_error

MAX_NAME_LENGTH = 30  # characters in the figure
MAX_VALUE_LENGTH = 60  # characters of a setting in the text; comparison.ecsv has it in full


def format_comparison(variants: Sequence[RunVariant]) -> str:
    """Format how the settings, warnings and results of each variant differ from those of the first."""
    return "\n".join([*_format_differences(variants), "", *_format_results(variants)])


def _format_differences(variants: Sequence[RunVariant]) -> Iterator[str]:
    def format_value(value: Any) -> str:
        text = json.dumps(value, ensure_ascii=False).encode(errors="replace").decode()
        return text if len(text) <= MAX_VALUE_LENGTH else f"...{text[-MAX_VALUE_LENGTH:]}"

    reference = variants[0]
    for variant in variants[1:]:
        differences = variant.find_differences(reference)
        lines = [f"{key}: {' -> '.join(map(format_value, pair))}" for key, pair in differences.items()]
        old, new = reference.warning_codes, variant.warning_codes
        lines += [f"gains the warning {code}" for code in new if code not in old]
        lines += [f"loses the warning {code}" for code in old if code not in new]
        yield "\n  ".join([f"From {reference.name} to {variant.name}", *(lines or ["no setting differs"])])


def _format_results(variants: Sequence[RunVariant]) -> Iterator[str]:
    reference = variants[0]
    name_width = max(len(variant.name) for variant in variants)
    yield f"Value ± statistical ± systematic, then the shift, and that in total errors of {reference.name}."
    for label in list_measured_labels(variants):
        yield label
        for variant in variants:
            result = variant.results.get(label)
            text = format_with_error(result) if result else "not measured"
            line = f"  {variant.name:<{name_width}}  {text:<36}"
            shift, shift_in_errors = variant.compute_shift(reference, label)
            if result and not variant.is_comparable(reference, label):
                counts = f"{variant.held_out_star_count:,} against {reference.held_out_star_count:,}"
                line += f"not comparable: the held-out stars differ ({counts})"
            elif result and variant is not reference and math.isfinite(shift):
                line += f"{shift:+10.{count_decimals(result)}f}"
                line += f"{shift_in_errors:+8.2f}" if math.isfinite(shift_in_errors) else ""
            yield line.rstrip()


def write_comparison_figure(variants: Sequence[RunVariant], stem: Path) -> Path:
    """Write a panel for each result to `stem`.png and `stem`.pdf, and return the path of the PNG."""
    labels = list_measured_labels(variants)
    names = [_truncate_name(variant.name) for variant in variants]
    with style.use_report_style():
        figure, axes = style.create_category_panels(names, len(labels), 3)
        for ax, label in zip(axes, labels, strict=True):
            _draw_result(ax, label, variants)
        return style.save_figure(figure, stem)


def _draw_result(ax: Axes, label: str, variants: Sequence[RunVariant]) -> None:
    """Draw thick bars for statistical errors, thin bars for total errors, and a band for the reference."""
    for row, variant in enumerate(variants):
        result = variant.results.get(label)
        if result is None or not variant.is_comparable(variants[0], label):
            text = "not comparable" if result else "not measured"
            transform = ax.get_yaxis_transform()
            ax.text(0.5, row, text, color=style.GREY, transform=transform, ha="center", va="center")
            continue
        value = result.value
        colour = style.BLUE if row else style.BLACK
        if row == 0:
            ax.axvspan(value - result.total_error, value + result.total_error, **style.GREY_BAND)
            ax.axvline(value, color=style.GREY, linewidth=0.5, zorder=1)
        for error, width in [(result.total_error, 0.6), (result.statistical_error, 2.0)]:
            ax.plot([value - error, value + error], [row, row], color=colour, lw=width, solid_capstyle="butt")
        ax.plot(value, row, "o", color=colour, markersize=3, markerfacecolor="white", markeredgewidth=0.7)
        ax.set_xlabel(DISPLAY_UNITS.get(result.unit, result.unit))
    ax.set_title(label.replace("|z|", style.ABS_Z_LABEL))
    if label == LIKELIHOOD_LABEL:
        ax.set_xlabel("Mean ln f")
        ax.locator_params(axis="x", nbins=2)  # the tick labels have many digits


def _truncate_name(name: str) -> str:
    half = MAX_NAME_LENGTH // 2
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[: half - 1]}…{name[-half:]}"
