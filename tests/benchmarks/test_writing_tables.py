"""Tables are written between their markers in the docs, and nothing else changes."""

import math
import sys
from types import SimpleNamespace

import pytest
import run
from context import BenchmarkContext
from pages import format_number, format_power_of_ten, read_section, render_table, write_sections

PAGE = """Before
<!-- measured: a -->
old
<!-- end -->
Between
<!-- measured: b -->
unchanged
<!-- end -->
"""


@pytest.fixture
def page(tmp_path):
    (tmp_path / "docs").mkdir()
    (path := tmp_path / "docs" / "page.md").write_text(PAGE, encoding="utf-8")
    return path


def test_writing_changes_only_named_section_and_is_idempotent(page):
    for _ in range(2):
        write_sections(page, {"a": render_table(["|z|", "Σ"], [[1, r"\1"]])})
    new = "\n\n| \\|z\\| | Σ |\n|---|---|\n| 1 | \\1 |\n\n"
    assert page.read_text(encoding="utf-8") == PAGE.replace("\nold\n", new)


@pytest.mark.parametrize("text", [PAGE.replace(": a", ": c"), PAGE.replace("<!-- end -->", "", 1), PAGE * 2])
def test_missing_or_duplicate_marker_leaves_page_unchanged(page, text):
    page.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match="needs one"):
        write_sections(page, {"b": "new", "a": "new"})
    assert page.read_text(encoding="utf-8") == text


def test_number_formats():
    values = [0.034, -1.26, 9.96, 2904.2, math.nan]
    assert [format_number(value) for value in values] == ["0.03", "−1.3", "10", "2,904", "–"]
    assert [format_number(value, signed=True) for value in (0.5, -0.001)] == ["+0.50", "+0.00"]
    assert [format_power_of_ten(count) for count in (10**6, 1_300_000, 20_000)] == ["10⁶", "1.3·10⁶", "2·10⁴"]


def test_previous_real_rows_and_note_are_read_back(page):
    rows = [["Real stars", "", "5 s"]]
    note = "The real stars are `a.parquet`: from somewhere."
    write_sections(
        page, {"a": f"{render_table(['Run', 'Keys', 'Time'], [['Mock', '', '1 s'], *rows])}\n\n{note}"}
    )
    assert BenchmarkContext("part", page, cache=None).read_previous_real_rows("a") == (rows, note)


def test_docs_have_marker_for_every_section():
    for name, sections in run.BENCHMARKS.values():
        assert all(read_section(run.DOCS / name, section) for section in sections)


@pytest.fixture
def stub_benchmarks(page, monkeypatch):
    monkeypatch.chdir(page.parents[1])
    monkeypatch.setattr(run, "DOCS", page.parent)
    monkeypatch.setattr(run, "describe_environment", list)
    monkeypatch.setattr(run, "BENCHMARKS", {"failing": ("page.md", ["b"]), "passing": ("page.md", ["a"])})
    monkeypatch.setitem(sys.modules, "failing", SimpleNamespace(render_sections=lambda context: 1 / 0))
    monkeypatch.setitem(sys.modules, "passing", SimpleNamespace(render_sections=lambda context: {"a": "new"}))


def test_quick_run_writes_only_a_copy(page, stub_benchmarks):
    run.main(["passing", "--quick"])
    assert page.read_text(encoding="utf-8") == PAGE
    assert read_section(page.parents[1] / "outputs/benchmarks/quick/page.md", "a") == "new"


def test_failed_benchmark_keeps_its_table_and_others_run(page, stub_benchmarks):
    with pytest.raises(SystemExit, match="failing"):
        run.main([])
    assert [read_section(page, name) for name in "ab"] == ["new", "unchanged"]


def test_file_requires_source_flag(page, stub_benchmarks, capsys):
    with pytest.raises(SystemExit):
        run.main(["--real", str(page)])
    assert "--real-source" in capsys.readouterr().err
