"""A finished measurement is reused, until anything that could change it does."""

import runpy

import numpy as np
import pytest
from results import ResultCache, SourceChangedError, collect_definitions, compute_checksum

CALLS = []


@pytest.fixture(autouse=True)
def clear_calls():
    CALLS.clear()


def draw_value(seed):
    CALLS.append(seed)
    return {"value": np.random.default_rng(seed).random(dtype=np.float32), "count": np.int64(seed)}


def raise_on_second_call(seed):
    CALLS.append(seed)
    if CALLS == [0, 1]:
        raise KeyboardInterrupt
    return seed


def test_interrupted_run_repeats_only_unfinished_measurements(tmp_path):
    def run_measurements():
        results = ResultCache(tmp_path, lambda: "same")
        return [results.get_or_compute(raise_on_second_call, seed) for seed in range(3)]

    with pytest.raises(KeyboardInterrupt):
        run_measurements()
    assert run_measurements() == [0, 1, 2]
    assert CALLS == [0, 1, 1, 2]


def test_changed_arguments_or_environment_invalidate_result(tmp_path):
    first = ResultCache(tmp_path, lambda: "old").get_or_compute(draw_value, 1)
    assert ResultCache(tmp_path, lambda: "old").get_or_compute(draw_value, 1) == first
    assert ResultCache(tmp_path, lambda: "old").get_or_compute(draw_value, 2) != first
    ResultCache(tmp_path, lambda: "new").get_or_compute(draw_value, 1)
    assert CALLS == [1, 2, 1]


def test_result_is_discarded_if_source_changes_during_measurement(tmp_path):
    with pytest.raises(SourceChangedError):
        ResultCache(tmp_path, lambda: len(CALLS)).get_or_compute(draw_value, 1)
    assert not list(tmp_path.iterdir())


def test_checksum_includes_data_files_and_excludes_bytecode(tmp_path):
    (tmp_path / "discs.npz").write_text("1")
    before = compute_checksum(tmp_path)
    (tmp_path / "__pycache__").mkdir()
    (tmp_path / "__pycache__" / "a.pyc").write_text("")
    assert compute_checksum(tmp_path) == before
    (tmp_path / "discs.npz").write_text("2")
    assert compute_checksum(tmp_path) != before


def test_definitions_include_only_used_constants(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    script = tmp_path / "part.py"
    script.write_text("from scaling import scaled\n\ndef measure():\n    return scaled(1)\n")

    def collect_with(scale, title):
        source = f"SCALE = {scale}\nTITLE = {title!r}\n\ndef scaled(x):\n    return SCALE * x\n"
        (tmp_path / "scaling.py").write_text(source)
        return collect_definitions(runpy.run_path(str(script))["measure"])

    assert collect_with(2, "Error") == collect_with(2, "Bias") != collect_with(3, "Error")
