import doctest
import sys
import time

import pytest

from galaccel.utils import progress as module
from galaccel.utils.progress import create_progress_bar, show_elapsed_time


@pytest.fixture
def impatient(monkeypatch):
    for name in ("DELAY_SECONDS", "LOG_INTERVAL_SECONDS", "REFRESH_SECONDS"):
        monkeypatch.setattr(module, name, 0.01)


def test_the_example_runs():
    assert tuple(doctest.testmod(module)) == (0, 1)


def test_short_work_is_silent(capsys):
    with show_elapsed_time("Preparing"):
        assert list(create_progress_bar("Reading", range(3))) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")


def test_a_log_gets_complete_lines_and_no_control_codes(impatient, capsys):
    with show_elapsed_time("Preparing"):
        for _ in create_progress_bar("Reading", range(4)):
            time.sleep(0.05)
    lines = capsys.readouterr().err.split("\n")
    assert {line.partition(":")[0] for line in lines} == {"Preparing", "Reading", ""}
    assert all(line.isprintable() for line in lines)


def test_a_terminal_gets_one_line_that_is_redrawn(impatient, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for _ in create_progress_bar("Reading", range(2), dynamic_ncols=False):
        time.sleep(0.11)
    shown = capsys.readouterr().err
    assert "\rReading:  50%" in shown and "\n" not in shown
