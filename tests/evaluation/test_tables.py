from pathlib import Path

import pytest
from astropy.table import QTable
from matplotlib.figure import Figure

from galaccel.evaluation.tables import replace_results, write_table_with_names
from galaccel.reporting.style import save_figure
from galaccel.utils.files import report_write_errors


def test_staging_directory_is_removed_only_if_its_evaluation_was_killed(tmp_path):
    (tmp_path / ".partial-killed" / "figures").mkdir(parents=True)
    with replace_results(tmp_path) as first:
        with replace_results(tmp_path) as second:
            (second / "mass.ecsv").touch()
        (first / "summary.json").touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mass.ecsv", "summary.json"]


def test_obsolete_figures_are_removed_and_user_files_stay(tmp_path):
    (tmp_path / "figures").mkdir()
    for name in ("selection_function.png", "tracers.pdf", "user.png"):
        (tmp_path / "figures" / name).touch()
    with replace_results(tmp_path):
        pass
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["user.png"]


def test_names_that_start_with_a_comment_sign_round_trip(tmp_path):
    names = ["#1", "# 2", 'a "b"', "old"]
    write_table_with_names(QTable({"name": names, "stars": [1, 2, 3, 4]}), tmp_path / "tracers.ecsv")
    assert list(QTable.read(tmp_path / "tracers.ecsv")["name"]) == names


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_full_disk_error_names_the_output_directory(tmp_path):
    (tmp_path / "map.pdf").symlink_to("/dev/full")
    with pytest.raises(OSError, match=f"Cannot write in {tmp_path}: No space"), report_write_errors(tmp_path):
        save_figure(Figure(), tmp_path / "map")
