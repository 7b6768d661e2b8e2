import shutil
import string
import subprocess

import pytest

from galaccel.reporting.text import LATEX_COLUMNS, format_results_table, format_verbatim

RUN_NAMES = [
    string.punctuation,
    "a\nb\n\n\t\\end{document}\\input{x} ^^M--!`",
    "Põder çé ☉ 星 🌌 \udcff",
    "_" * 255,
]
CLASS_OPTIONS = {"aastex631": "[twocolumn]", "mnras": ""}


def make_summary(name="gaia", **changes):
    speed = {"value": 233.81, "lo": 232.11, "hi": 235.51, "sys": 8.33, "budget": {"R0": 4.72, "reach": 0.0}}
    speed["unit"] = "km / s"
    slope = {"unit": "km / (kpc s)"}
    slope |= {"value": -1.234, "lo": None, "hi": None, "sys": 0.5, "budget": {"solar_motion": 0.5}}
    summary = dict.fromkeys(LATEX_COLUMNS) | {"v_circ": speed, "rotation_slope": slope}
    summary |= {"stars": 1234567, "members": 20, "R0": 8.122, "warnings": [{"code": "too_shallow"}]}
    summary["details"] = {"stirring": None, "inner_surface_density": speed | {"height": 0.4}}
    summary["provenance"] = {"run": name, "versions": {"galaccel": "1", "galaccel_source": "abc"}}
    return summary | changes


def test_table_rounds_values_to_the_precision_of_their_errors():
    table = format_results_table(make_summary())
    for row in (
        r"Value & $233.8$ & $-1.23$ & -- & $233.8$ & -- & -- \\",
        r"Statistical error & $1.7$ & -- &",
        r"Systematic error & $8.3$ & $0.50$ &",
        r"\quad $R_0$ & $4.7$ & -- &",
        r"$\Sigma_{0.4}$",
    ):
        assert row in table
    assert "Near and far" not in table


def test_run_name_is_escaped():
    assert format_verbatim("é_%星") == r"\texttt{\'{e}\symbol{95}{}\symbol{37}{}(U+661F)}"
    assert all(format_results_table(make_summary(name)).isascii() for name in RUN_NAMES)


@pytest.mark.parametrize("document_class", CLASS_OPTIONS)
def test_table_compiles_with_any_run_name(document_class, tmp_path):
    if (
        not shutil.which("pdflatex")
        or subprocess.run(["kpsewhich", f"{document_class}.cls"], capture_output=True).returncode
    ):
        pytest.skip(f"Requires LaTeX with {document_class}.cls")
    for index, name in enumerate(RUN_NAMES):
        (tmp_path / f"results{index}.tex").write_text(format_results_table(make_summary(name)))
    tables = "".join(rf"\input{{results{index}}}" for index in range(len(RUN_NAMES)))
    document = rf"\documentclass{CLASS_OPTIONS[document_class]}{{{document_class}}}"
    document += rf"\begin{{document}}Text.{tables}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert process.returncode == 0, process.stdout[-2000:]
