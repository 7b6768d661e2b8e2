"""The import of galpy, and the worker that calls it."""

import os
import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from galaccel.errors import UserError
from galaccel.mock.gravity import build_c_potential
from galaccel.mock.settings import GALAXIES
from galaccel.utils import galpy_import
from galaccel.utils.galpy_import import call_galpy, import_galpy

DRAW_SCRIPT = """
import pathlib, sys
from galaccel.mock.sampling import ParentPopulation
from galaccel.mock.settings import MockSettings
from galaccel.mock.truth import Truth
from galaccel.utils.galpy_import import call_galpy
stars = ParentPopulation(MockSettings(), pathlib.Path("cache")).draw_stars(1000)
assert not call_galpy(lambda: sys.modules["galpy"]._CHECK_VERSION_UPGRADE)
print(stars.v_z.sum(), Truth(MockSettings()).density(8.0, 0.0))
"""
ISOLATION_SCRIPT = """
import sys, torch
from galaccel.cli import evaluate, train
from galaccel.utils import galpy_import
galpy_import.HAS_OPENMP_CONFLICT = True
mock = ["data.n_stars=2000", "data.kick.fraction=0.01", "data.kick.time=5"]
train.train(["-m", "seed=0,1", "model.steps=5", "hydra/launcher=basic", *mock])
evaluate.main(["run=outputs/default"])
assert "galpy" not in sys.modules
assert galpy_import.call_galpy(lambda: {"galpy", "torch"} & set(sys.modules)) == {"galpy"}
"""


def test_mock_is_independent_of_galpyrc_and_thread_count(tmp_path, draw_stars):
    config = galpy_import.GALPY_CONFIGURATION.replace("8.", "9.5").replace("units = False", "units = True")
    config = config.replace("do-check = False", "do-check = True")  # for interactive use only
    (tmp_path / ".galpyrc").write_text(config)
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    result = subprocess.run(
        [sys.executable, "-c", DRAW_SCRIPT],
        cwd=tmp_path,
        env=os.environ | threads | {"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    total, density = map(float, result.stdout.split())
    assert total == pytest.approx(draw_stars(1000).v_z.sum(), abs=1e-6)
    assert density == pytest.approx(0.101, abs=0.001)
    assert (tmp_path / ".galpyrc").read_text() == config


def test_missing_c_extension_raises(monkeypatch):
    monkeypatch.setattr(import_galpy("util._load_extension_libs"), "load_libgalpy", lambda: (None, False))
    build_c_potential.cache_clear()
    with pytest.raises(UserError, match="C extension"):
        build_c_potential(GALAXIES["paper"])


def test_caller_thread_limit_does_not_apply_to_worker():
    def get_thread_counts():
        import_galpy("potential")
        return [
            pool["num_threads"]
            for pool in threadpool_info()
            if "galpy" in pool["filepath"] and pool["user_api"] == "openmp"
        ]

    expected = call_galpy(get_thread_counts)
    with threadpool_limits(max(expected, default=1) + 1, user_api="openmp"):
        assert call_galpy(get_thread_counts) == expected


def test_galpy_and_torch_never_share_a_process_if_openmp_conflicts(tmp_path):
    """Draw, train and evaluate as on macOS."""
    command = [sys.executable, "-c", ISOLATION_SCRIPT]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.rglob("report.html"))


@pytest.fixture
def worker_process(monkeypatch):
    monkeypatch.setattr(galpy_import, "HAS_OPENMP_CONFLICT", True)
    galpy_import._get_executor.cache_clear()
    yield
    galpy_import._get_executor(os.getpid()).shutdown()
    galpy_import._get_executor.cache_clear()


def test_worker_process_propagates_errors_and_restarts(worker_process):
    with pytest.raises(ValueError, match="invalid literal"):
        call_galpy(int, "x")
    first_process_id = call_galpy(os.getpid)
    with pytest.raises(UserError, match="terminated"):
        call_galpy(os._exit, 1)
    assert call_galpy(os.getpid) not in (first_process_id, os.getpid())
