"""Render Markdown tables, and write them in the docs between `<!-- measured: NAME -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from galaccel.utils.files import write_atomically

SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def read_section(page: Path, name: str) -> str:
    """Read the text between the markers of section `name`."""
    return _split_at_markers(page.read_text(encoding="utf-8"), name, page)[1].strip()


def write_sections(page: Path, sections: Mapping[str, str]) -> None:
    """Replace the text of the named sections atomically, leaving the rest of the page unchanged."""
    text = page.read_text(encoding="utf-8")
    for name, section in sections.items():
        before, _, after = _split_at_markers(text, name, page)
        text = f"{before}\n\n{section.strip()}\n\n{after}"
    with write_atomically(page) as temporary_path:
        temporary_path.write_text(text, encoding="utf-8")


def _split_at_markers(text: str, name: str, page: Path) -> tuple[str, str, str]:
    opening = f"<!-- measured: {name} -->"
    closing = "<!-- end -->"
    before, _, remainder = text.partition(opening)
    inside, closed, after = remainder.partition(closing)
    if text.count(opening) != 1 or not closed or "<!-- measured:" in inside:
        raise ValueError(f"{page} needs one {opening}, and {closing} after it.")
    return before + opening, inside, closing + after


def render_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Render a Markdown table."""

    def format_line(cells: Sequence[object]) -> str:
        if len(cells) != len(columns):
            raise ValueError(f"The row {cells} does not fit the columns {columns}.")
        return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([format_line(columns), "|---" * len(columns) + "|", *map(format_line, rows)])


def join_paragraphs(*parts: str) -> str:
    """Join the non-empty paragraphs with blank lines."""
    return "\n\n".join(filter(None, parts))


def format_number(value: float, signed: bool = False) -> str:
    """Format with two significant digits, but all integer digits and at most two decimals. NaN is a dash."""
    if not math.isfinite(value):
        return "–"
    size = abs(float(f"{value:.2g}"))
    decimals = 0 if size >= 10 else 1 if size >= 1 else 2
    text = f"{value:{'+' if signed else ''}z,.{decimals}f}"
    return text.replace("-", "−")


def format_percentage(value: float) -> str:
    """Format a fraction in per cent. NaN is a dash."""
    return f"{value:.0%}" if math.isfinite(value) else "–"


def format_power_of_ten(count: int) -> str:
    """Format as 10⁶ or 1.3·10⁶."""
    mantissa, exponent = f"{count:.2e}".split("e")
    power = "10" + str(int(exponent)).translate(SUPERSCRIPTS)
    return re.sub(r"^1·", "", f"{float(mantissa):g}·{power}")
