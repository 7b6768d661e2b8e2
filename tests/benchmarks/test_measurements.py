"""The measurements that use the package's internals run, at sizes too small to check their accuracy."""

import importlib

import accuracy
import equilibrium
import large_download
import numpy as np
import orbits
import pytest
import reading
import run
import runs
import small_samples
import speed
import surveys

from galaccel.storage.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def evaluation(tiny_run):
    return runs.evaluate_run(Run(tiny_run))


@pytest.fixture
def reuse_tiny_run(tiny_run, evaluation, monkeypatch):
    for module in (accuracy, equilibrium, surveys):
        monkeypatch.setattr(module, "evaluate_run", lambda *_, **__: evaluation)
    for module in (accuracy, equilibrium, orbits, surveys):
        monkeypatch.setattr(module, "train_run", lambda *_: Run(tiny_run))


@pytest.mark.parametrize("name", run.BENCHMARKS)
def test_benchmark_imports(name):
    assert callable(importlib.import_module(name).render_sections)


def test_mock_is_scored_and_tabulated(reuse_tiny_run):
    row = accuracy.score_mock([], 4, 1.0)
    assert row["stars"] == 20_000
    assert row["map a_R"] < 10
    for render in (accuracy.render_results_table, accuracy.render_map_table, accuracy.render_budget_table):
        assert "| Tiny |" in render({"Tiny": [row]})


def test_equilibrium_test_counts_disjoint_subsets(reuse_tiny_run):
    row = equilibrium.run_equilibrium_test([], 4, [10_000])
    assert [subset_count for _, subset_count in row["subsets"]] == [2]


def test_error_bias_is_zero_for_identical_runs(reuse_tiny_run):
    np.testing.assert_allclose(surveys.measure_error_bias([], [], 4), np.zeros((2, 2)), atol=1e-9)


def test_extended_potential_residuals_are_finite(reuse_tiny_run):
    assert np.isfinite(orbits.compute_residuals([], 4)["residuals"]).all()


def test_small_sample_member_has_finite_errors():
    pool = small_samples.StarPool(["model.steps=20"], 2000, seed=0)
    rows = slice(2000)
    errors, controls = pool.train_member(pool.prepare_tracer(rows), rows, seed=0)
    assert errors.shape == (3, len(pool.R))
    assert np.isfinite(errors).all() and np.isfinite(controls).all()


def test_paper_epoch_is_timed(toy_catalogue):
    assert speed.measure_paper_epoch(["data=catalogue", f"data.path={toy_catalogue}"], 1) > 0


def test_generated_download_is_readable(tmp_path):
    large_download.write_download(tmp_path / "stars.parquet", 1000)
    assert 900 < reading.measure_read(tmp_path / "stars.parquet", {})[0] <= 1000
