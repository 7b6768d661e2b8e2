"""Selecting an estimator, including a user's own from outside the package."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import galaccel
from galaccel.cli.evaluate import main
from galaccel.errors import UserError
from galaccel.estimators.field import AccelerationField, Estimator
from galaccel.estimators.flows import WeightedEstimator
from galaccel.estimators.registry import BASELINES, ESTIMATORS, get_estimator, get_estimator_name

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "custom_estimator.py"


class StarsOnlyEstimator:
    """Takes v_circ to be the stars' mean v_φ, with more draws than the run has members."""

    def estimate_field(self, data, R, z, phi):
        speed = np.nanmean(data.load_tracer().sample.stars.v_phi)
        a = np.c_[-(speed**2) / R, -1500 * np.tanh(z / 0.4)]
        return AccelerationField.from_members(R, z, phi, np.linspace(0.99, 1.01, 9)[:, None, None] * a)


class ArrayEstimator:
    def estimate_field(self, data, R, z, phi):
        return np.zeros((4, len(R), 2))


class TransposedEstimator:
    def estimate_field(self, data, R, z, phi):
        return AccelerationField.from_members(R, z, phi, np.zeros((4, 2, len(R))))


def test_built_in_estimators_implement_the_protocol():
    assert all(isinstance(estimator, Estimator) for estimator in (ESTIMATORS | BASELINES).values())
    assert [get_estimator_name(get_estimator(name)) for name in ESTIMATORS] == list(ESTIMATORS)


def test_example_estimator_recovers_the_circular_speed(tiny_run):
    estimator = runpy.run_path(str(EXAMPLE))["FlowJeansEstimator"]()
    summary = galaccel.load_ensemble(tiny_run, estimator=estimator).summary()
    assert summary["v_circ"]["value"] == pytest.approx(220, rel=0.03)


@pytest.mark.parametrize(
    "choice",
    ["custom_estimator.FlowJeansEstimator", "{_target_:custom_estimator.FlowJeansEstimator,node_count:6}"],
)
def test_command_imports_estimator_by_dotted_path(tiny_run, tmp_path, monkeypatch, choice):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    main([f"run={tiny_run}", f"out={tmp_path}", f"estimator={choice}"])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["provenance"]["settings"]["estimator"] == "custom_estimator.FlowJeansEstimator"
    assert summary["v_circ"]["value"] == pytest.approx(220, rel=0.03)


def test_estimator_can_load_stars_and_return_its_own_draws(tiny_run):
    potential = galaccel.load_ensemble(tiny_run, estimator=StarsOnlyEstimator()).potential()
    assert len(potential.members) == 9
    assert 190 < potential.v_circ(8.0).mean() < 220  # the asymmetric drift is neglected


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("jeans", r"baselines=\[jeans\]"),
        (BASELINES["jeans"], r"baselines=\[jeans\]"),
        ("galaccel.estimators.flows.WeightedEstimator", "weighted, paper, moments or an instance"),
        (WeightedEstimator, "an instance"),
        (ArrayEstimator(), "must return an AccelerationField.*ndarray"),
        (TransposedEstimator(), r"shape \(members, \d+, 2\), not \(4, 2,"),
    ],
)
def test_invalid_estimator_raises_user_error(tiny_run, estimator, message):
    with pytest.raises(UserError, match=message):
        galaccel.load_ensemble(tiny_run, estimator=estimator)
