"""Real worker processes and real faults. Whatever happens, the members end as those of a sweep left alone."""

import os
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import torch

from galaccel.cli.train import train
from galaccel.errors import UserError
from galaccel.storage.checkpoint import load_members
from galaccel.storage.run import Run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's view of other processes")
TIMEOUT_SECONDS = 300  # seconds: only a hang should exceed it
RUN = Path("outputs/default")


@pytest.fixture(scope="module")
def settings(toy_settings):
    return ["-m", *toy_settings, "seed=range(3)", "trainer.checkpoint_seconds=0", "hydra.launcher.n_jobs=2"]


@pytest.fixture(scope="module")
def undisturbed(settings, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("undisturbed"))
        return load_members(train(settings)[0]).members


@pytest.fixture(autouse=True)
def use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_finished_as(expected):
    loaded = load_members(RUN)
    assert not loaded.problems
    for member, reference in zip(loaded.members, expected, strict=True):
        assert member.history == reference.history
        torch.testing.assert_close(
            member.models[0].state_dict(), reference.models[0].state_dict(), rtol=0, atol=0
        )


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def find_worker(seed):
    """The process below this one that holds the member's lock."""
    lock = str((RUN / ".locks" / f"seed_{seed}").absolute())
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if any(file.path == lock for file in process.open_files()):
                return process
    return None


@contextmanager
def kill_worker_repeatedly(seed, times, trigger_file):
    killed, stop = set(), threading.Event()

    def poll_and_kill():
        while len(killed) < times and not stop.wait(0.005):
            if (RUN / "resume" / f"seed_{seed}" / trigger_file).exists() and (worker := find_worker(seed)):
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
                    killed.add(worker.pid)

    thread = threading.Thread(target=poll_and_kill)
    thread.start()
    try:
        yield killed
    finally:
        stop.set()
        thread.join()


@contextmanager
def start_sweep_and_suspend_member(settings):
    """The command in a process group of its own, at a moment when its last member is half trained."""
    # Tests that are started in the background inherit an ignored SIGINT, which a terminal's command has not.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", f"{script}; from galaccel.cli.train import main; main()", *settings]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as sweep:
        try:
            wait_until(lambda: (RUN / "resume/seed_2/last.ckpt").exists() or sweep.poll() is not None)
            descendants = psutil.Process(sweep.pid).children(recursive=True)
            find_worker(2).suspend()  # so that it cannot finish before the fault
            yield sweep, descendants
        finally:
            with suppress(ProcessLookupError):
                os.killpg(sweep.pid, signal.SIGKILL)


def test_sigkill_leaves_no_worker_and_the_rerun_resumes(settings, undisturbed):
    with start_sweep_and_suspend_member(settings) as (sweep, descendants):
        sweep.kill()
        sweep.wait()
        os.killpg(sweep.pid, signal.SIGCONT)
        wait_until(lambda: not any(map(is_running, descendants)))
    run = Run(RUN)
    assert 2 not in run.list_stored_seeds()
    finished = {seed: run.get_member_file(seed).stat().st_mtime_ns for seed in run.list_stored_seeds()}
    train(settings)
    assert_finished_as(undisturbed)
    assert finished
    assert finished == {seed: run.get_member_file(seed).stat().st_mtime_ns for seed in finished}
    assert not list(RUN.rglob(".partial*"))


def test_ctrl_c_stops_every_worker_without_a_traceback(settings, undisturbed):
    with start_sweep_and_suspend_member(settings) as (sweep, descendants):
        os.killpg(sweep.pid, signal.SIGINT)  # a terminal signals the whole group
        assert sweep.wait(TIMEOUT_SECONDS) == 130
        wait_until(lambda: not any(map(is_running, descendants)))
        assert sweep.stderr.read().strip() == "Interrupted."
    train(settings)
    assert_finished_as(undisturbed)


def test_a_killed_worker_is_replaced_within_the_sweep(settings, undisturbed, capsys):
    with kill_worker_repeatedly(seed=1, times=1, trigger_file="last.ckpt") as killed:
        train(settings)
    assert killed
    assert "A worker died" in capsys.readouterr().out
    assert_finished_as(undisturbed)


def test_a_member_that_always_kills_its_worker_is_the_only_one_lost(settings):
    with (
        kill_worker_repeatedly(seed=0, times=99, trigger_file="progress"),
        pytest.raises(UserError) as raised,
    ):
        train(settings)
    assert "seed 0: its process died" in str(raised.value)
    assert Run(RUN).list_stored_seeds() == [1, 2]


@contextmanager
def limit_file_size(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_nothing_half_written(settings, undisturbed, monkeypatch, tmp_path):
    monkeypatch.setenv("GALACCEL_CACHE", str(tmp_path / "cache"))
    in_process = [*settings[:-1], "hydra/launcher=basic"]
    with (
        pytest.raises(OSError, match=r"Cannot write in \S*cache: .*GALACCEL_CACHE"),
        limit_file_size(10_000),
    ):
        train(in_process)
    assert not [path for path in (tmp_path / "cache").iterdir() if path.is_dir()]

    train([*in_process, "seed=0"])
    with pytest.raises(UserError, match="seed 1, 2: File too large"), limit_file_size(10_000):
        train(in_process)
    assert Run(RUN).list_stored_seeds() == [0]
    train(in_process)
    assert_finished_as(undisturbed)


def test_a_damaged_cache_is_rebuilt(settings, undisturbed, monkeypatch, tmp_path):
    monkeypatch.setenv("GALACCEL_CACHE", str(tmp_path / "cache"))
    in_process = [*settings[:-1], "hydra/launcher=basic"]
    train([*in_process, "seed=0"])
    file = max(
        (tmp_path / "cache").glob("prepared-*/tracer_0/sample/*"), key=lambda path: path.stat().st_size
    )
    file.write_bytes(file.read_bytes()[:-4000] + bytes(4000))
    train(in_process)
    assert_finished_as(undisturbed)


def test_two_sweeps_may_fill_one_run_at_the_same_time(settings, undisturbed):
    other = [sys.executable, "-c", "from galaccel.cli.train import main; main()", *settings, "seed=1,2"]
    with ThreadPoolExecutor() as pool:
        finished = pool.submit(subprocess.run, other, check=True, timeout=TIMEOUT_SECONDS)
        wait_until(lambda: (RUN / "resume/seed_1/progress").exists() or finished.done())
        train([*settings, "seed=0,1"])
        finished.result()
    assert Run(RUN).expected_seeds == [0, 1, 2]
    assert_finished_as(undisturbed)
