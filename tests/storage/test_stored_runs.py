"""Runs of every format open with their numbers, and decode strictly."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml

import galaccel
from galaccel.storage import codec
from galaccel.storage.prepared import load_statistics
from galaccel.storage.run import Run

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = yaml.safe_load((FIXTURES / "primary_results.yaml").read_text())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("format_*")))
def test_stored_run_gives_its_primary_results(name, tmp_path):
    summary = galaccel.load_ensemble(shutil.copytree(FIXTURES / name, tmp_path / name)).summary()
    expected_results = dict(EXPECTED[name])
    assert sorted(warning["code"] for warning in summary["warnings"]) == expected_results.pop("warnings")
    for quantity, expected in expected_results.items():
        if expected is None:
            assert summary[quantity] is None
        else:
            tolerance = 0.002 * (expected["hi"] - expected["lo"] + expected["sys"])
            assert {key: summary[quantity][key] for key in expected} == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("file_name", "old_key", "new_key"),
    [
        ("refits.npz", "lead", "unknown_name"),
        ("refits.npz", "lead", None),
        ("refits.npz", "by_rings.free", None),
        ("moments_potential.npz", "R0", "unknown_name"),
        ("tally.npz", "blur", None),
    ],
)
def test_unknown_or_missing_array_is_an_error(file_name, old_key, new_key, tmp_path):
    run = Run(shutil.copytree(FIXTURES / "format_3_stirred", tmp_path / "run"))
    arrays = dict(np.load(run.statistics_directory / file_name))
    arrays[new_key] = arrays.pop(old_key)
    arrays.pop(None, None)
    np.savez(run.statistics_directory / file_name, **arrays)
    with pytest.raises(galaccel.UserError, match="damaged"):
        load_statistics(run)


@pytest.mark.parametrize(("group", "key"), [("frame", "R0"), ("volume", "max_distance"), ("counts", "rows")])
def test_missing_manifest_key_is_an_error(group, key, tmp_path):
    manifest = json.loads((FIXTURES / "format_3" / "run.json").read_text())
    del manifest["sample"][group][key]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(galaccel.UserError, match=f"missing keys \\['{key}'\\]"):
        Run(tmp_path)


@dataclass(frozen=True)
class Record:
    values: np.ndarray
    scalar: float
    optional: float | None
    mapping: dict[str, float]


def test_npz_round_trip_retains_nan_none_and_empty_mappings(tmp_path):
    codec.save(tmp_path / "record.npz", Record(np.arange(3), np.nan, None, {}))
    record = codec.load(tmp_path / "record.npz", Record)
    assert record.values.tolist() == [0, 1, 2]
    assert np.isnan(record.scalar)
    assert (record.optional, record.mapping) == (None, {})
