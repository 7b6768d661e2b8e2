import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from galaccel.cli.train import main, train
from galaccel.errors import UserError
from galaccel.storage import cache

HOLDER = """
from galaccel.storage.cache import acquire_lease
with acquire_lease("prepared-old"):
    print(flush=True)
    input()
"""


@pytest.fixture
def cache_directory(tmp_path, monkeypatch):
    """Three entries of 1 kB and a directory of the user's, with room for two entries."""
    monkeypatch.setenv("GALACCEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("GALACCEL_CACHE_GB", "2e-6")
    for moment, name in enumerate(["mine", "prepared-old", "mock-middle", "prepared-new"]):
        (tmp_path / "cache" / name).mkdir(parents=True)
        (tmp_path / "cache" / name / "file").write_bytes(bytes(1000))
        os.utime(tmp_path / "cache" / name, (moment, moment))
    return tmp_path / "cache"


def trim_and_list_entries(cache_directory):
    cache.trim_cache()
    return {path.name for path in cache_directory.iterdir() if path.is_dir()}


def test_trim_removes_the_oldest_entry_and_no_foreign_directory(cache_directory):
    cache.mark_used(cache_directory / "prepared-old")
    assert trim_and_list_entries(cache_directory) == {"mine", "prepared-old", "prepared-new"}


def test_a_killed_preparation_is_cleared_away_but_not_one_under_way(cache_directory):
    for name in ("killed", "busy"):
        (cache_directory / f".partial-prepared-{name}").mkdir()
    with cache.acquire_lease("prepared-busy"):
        assert {name for name in trim_and_list_entries(cache_directory) if "partial" in name} == {
            ".partial-prepared-busy"
        }


def test_what_another_process_uses_stays_until_it_dies(cache_directory, monkeypatch):
    monkeypatch.setenv("GALACCEL_CACHE_GB", "0")
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as user:
        user.stdout.readline()
        assert trim_and_list_entries(cache_directory) == {"mine", "prepared-old"}
        user.kill()
    assert trim_and_list_entries(cache_directory) == {"mine"}
    assert not list(cache_directory.glob(".lease*"))


def test_what_a_queue_needs_outlasts_the_command_but_not_for_ever(cache_directory, monkeypatch):
    monkeypatch.setenv("GALACCEL_CACHE_GB", "0")
    with pytest.raises(KeyboardInterrupt), cache.acquire_queue_lease("prepared-old", "sweep"):
        raise KeyboardInterrupt
    assert trim_and_list_entries(cache_directory) == {"mine", "prepared-old"}
    expired_time = time.time() - (cache.QUEUE_DAYS + 1) * 86400
    os.utime(next(cache_directory.glob(".queued-*")), (expired_time, expired_time))
    assert trim_and_list_entries(cache_directory) == {"mine"}


def test_a_sweep_trims_the_cache_and_keeps_stars_that_exceed_it(cache_directory, toy_settings, monkeypatch):
    monkeypatch.chdir(cache_directory.parent)
    settings = [*toy_settings, "model.steps=2", "hydra/launcher=basic"]
    assert train(settings)[0].list_stored_seeds() == [0]
    assert not (cache_directory / "prepared-new").exists()
    monkeypatch.setenv("GALACCEL_CACHE_GB", "lots")
    with pytest.raises(UserError, match="GALACCEL_CACHE_GB must be a number"):
        train(settings)


def test_a_read_only_cache_gets_one_line_and_a_hint_that_works(
    cache_directory, toy_settings, monkeypatch, capsys
):
    """Permissions do not bind root, so the error is simulated."""
    original_open = Path.open

    def open_read_only(path, mode="r", *rest, **options):
        if cache_directory in path.parents and "r" not in mode:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))
        return original_open(path, mode, *rest, **options)

    monkeypatch.chdir(cache_directory.parent)
    monkeypatch.setattr(Path, "open", open_read_only)
    monkeypatch.setattr(sys, "argv", ["train.py", *toy_settings, "model.steps=2", "hydra/launcher=basic"])
    with pytest.raises(SystemExit, match="1"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{cache_directory}: Read-only file system" in line and "set GALACCEL_CACHE" in line
    monkeypatch.setenv("GALACCEL_CACHE", str(cache_directory.with_name("other")))
    main()
    assert "Trained 1 member" in capsys.readouterr().out
