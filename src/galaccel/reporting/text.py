"""Format results as plain text, and as the LaTeX table of results.tex."""

import itertools
import math
import re
import string
import unicodedata
from collections.abc import Iterable
from typing import Any

from galaccel.evaluation.summary import ScalarResult
from galaccel.uncertainty.budget import SYSTEMATIC_SOURCES

DISPLAY_UNITS = {
    "km / s": "km/s",
    "solMass / pc2": "M☉/pc²",
    "solMass / pc3": "M☉/pc³",
    "km / (kpc s)": "km/s/kpc",
    "km2 / (kpc s2)": "km²/s²/kpc",
    "1e-10 m / s2": "× 10⁻¹⁰ m/s²",
}
# The symbol and the unit of each column. AASTeX and MNRAS have different macros for ☉, so neither is used.
LATEX_COLUMNS = {
    "v_circ": (r"$v_\mathrm{c}$", r"$\mathrm{km\,s^{-1}}$"),
    "rotation_slope": (r"$\mathrm{d}v_\mathrm{c}/\mathrm{d}R$", r"$\mathrm{km\,s^{-1}\,kpc^{-1}}$"),
    "K_z": (r"$K_{z,1.1}$", r"$\mathrm{km^2\,s^{-2}\,kpc^{-1}}$"),
    "surface_density": (r"$\Sigma_{1.1}$", r"$\mathrm{M_\odot\,pc^{-2}}$"),
    "rho_midplane": (r"$\rho_0$", r"$\mathrm{M_\odot\,pc^{-3}}$"),
    "rho_dark": (r"$\rho_\mathrm{DM}$", r"$\mathrm{M_\odot\,pc^{-3}}$"),
}
# Unicode combining marks, and the corresponding TeX accents.
TEX_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
MAX_CHARACTERS_PER_LINE = 40  # before escaping: TeX limits the length of a source line


def format_with_error(result: ScalarResult | None, show_unit: bool = True) -> str:
    """Format `result` as "value ± statistical ± systematic unit"."""
    if result is None:
        return "not measured (see the warnings)"
    unit = f" {DISPLAY_UNITS.get(result.unit, result.unit)}" if show_unit else ""
    if not result.statistical_error:
        return f"{result.value:.{count_decimals(result)}f}{unit} (no interval)"
    numbers = [result.value, result.statistical_error, *([result.sys] if result.budget else [])]
    return " ± ".join(f"{number:.{count_decimals(result)}f}" for number in numbers) + unit


def format_uncorrected_value(result: ScalarResult | None) -> str:
    """Format `result.uncorrected` with the precision of the value. Return "" if there is none."""
    if result is None or result.uncorrected is None:
        return ""
    return f"{result.uncorrected:.{count_decimals(result)}f}"


def count_decimals(result: ScalarResult) -> int:
    """Return the decimals for two significant figures of the larger error, and one of the statistical error.

    With no interval, return those for three significant figures of the value.
    """

    def locate_first_digit(number: float) -> int:
        return -math.floor(math.log10(abs(number) or 1))

    if not (statistical := result.statistical_error):
        return max(0, locate_first_digit(result.value) + 2)
    return max(0, locate_first_digit(max(statistical, result.sys)) + 1, locate_first_digit(statistical))


def format_results_table(summary: dict[str, Any]) -> str:
    """Format the contents of summary.json as a LaTeX table that is pure ASCII and needs no package."""
    results = {key: ScalarResult.from_dict(summary[key]) for key in LATEX_COLUMNS}
    symbols = {key: symbol for key, (symbol, _) in LATEX_COLUMNS.items()}
    if inner := ScalarResult.from_dict(summary["details"]["inner_surface_density"]):
        results["surface_density"] = inner
        symbols["surface_density"] = rf"$\Sigma_{{{inner.height:g}}}$"
    columns = [_format_column(result) if result else {} for result in results.values()]

    def format_row(label: str, cells: Iterable[str]) -> str:
        return " & ".join([label, *cells]) + r" \\"

    def format_numbers(label: str, key: str) -> str:
        return format_row(label, (column.get(key, "--") for column in columns))

    provenance = summary["provenance"]
    is_corrected = (summary["details"]["stirring"] or {}).get("corrected")
    lines = [
        "% Written by galaccel {galaccel} (source {galaccel_source}).".format(**provenance["versions"]),
        "% summary.json has these numbers in full, with their settings and the input's checksum.",
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_format_caption(summary)}}}",
        rf"\label{{tab:galaccel-{re.sub('[^A-Za-z0-9]+', '-', provenance['run']).strip('-') or 'results'}}}",
        rf"\begin{{tabular}}{{l{'c' * len(columns)}}}",
        r"\hline",
        format_row("", symbols.values()),
        format_row("", (unit for _, unit in LATEX_COLUMNS.values())),
        r"\hline",
        format_numbers("Value", "value"),
        *([format_numbers("Not corrected for disequilibrium", "uncorrected")] if is_corrected else []),
        format_numbers("Statistical error", "statistical"),
        format_numbers("Systematic error", "sys"),
        r"\hline",
    ]
    for key, source in SYSTEMATIC_SOURCES.items():
        if any(key in column for column in columns):
            lines.append(format_numbers(r"\quad " + source.label.replace("R0", "$R_0$"), key))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table*}", ""])


def _format_column(result: ScalarResult) -> dict[str, str]:
    """Format the value and every other non-zero number of `result`, all with the same precision."""
    optional = {"statistical": result.statistical_error, "sys": result.sys, "uncorrected": result.uncorrected}
    numbers = {key: number for key, number in {**optional, **result.budget}.items() if number}
    numbers["value"] = result.value
    return {key: f"${number:.{count_decimals(result)}f}$" for key, number in numbers.items()}


def _format_caption(summary: dict[str, Any]) -> str:
    star_count = f"{summary['stars']:,}".replace(",", r"\,")
    lines = [
        f"Results of the run {format_verbatim(summary['provenance']['run'])},",
        f"from {star_count} stars and an ensemble of {summary['members']}, at $R_0 = {summary['R0']:g}$~kpc.",
        "Subscripts of $K_z$ and $\\Sigma$ are heights in kpc.",
        "Errors are one standard deviation, and the terms of the systematic error add in quadrature.",
        "A dash marks what was not measured or does not apply.",
    ]
    if perturbation := summary["details"]["stirring"]:
        verb = "are" if perturbation["corrected"] else "are not"
        lines.append(f"The values {verb} corrected for disequilibrium.")
    if codes := dict.fromkeys(warning["code"] for warning in summary["warnings"]):
        lines.append("Warnings: " + ",\n".join(map(format_verbatim, codes)) + ".")
    return "\n".join(lines)


def format_verbatim(text: str) -> str:
    """Escape `text` for LaTeX in typewriter type, whose fonts all have ASCII punctuation at its own code."""
    escaped = map(_escape_character, unicodedata.normalize("NFC", text))
    lines = map("".join, itertools.batched(escaped, MAX_CHARACTERS_PER_LINE, strict=False))
    return r"\texttt{" + "%\n\\allowbreak{}".join(lines) + "}"


def _escape_character(character: str) -> str:
    if character.isascii() and character.isalnum():
        return character
    if character == " ":
        return "\\ "
    if character in string.punctuation:  # by its code, which no package can redefine; {} prevents a ligature
        return rf"\symbol{{{ord(character)}}}{{}}"
    decomposed = unicodedata.normalize("NFD", character)
    if decomposed[0] in string.ascii_letters and decomposed[1:] in TEX_ACCENTS:
        return rf"\{TEX_ACCENTS[decomposed[1:]]}{{{decomposed[0]}}}"
    return f"(U+{ord(character):04X})"  # pdfLaTeX has no glyph for most of Unicode
