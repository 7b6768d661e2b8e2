"""`pattern_speed=fit`, from the run to what is printed. tests/estimators tests the fit itself."""

import numpy as np
import pytest

import galaccel
from galaccel.cli.evaluate import _format_results
from galaccel.cli.train import train
from galaccel.estimators.flows import PatternSpeedFit
from galaccel.evaluation.solution import solve_run
from galaccel.evaluation.tables import build_evaluation
from galaccel.storage.run import Run
from galaccel.utils.statistics import Interval

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def unperturbed_run(toy_settings, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("unperturbed"))
        runs = train(
            ["-m", "seed=range(3)", *toy_settings, "model.axisymmetric=false", "hydra/launcher=basic"]
        )
        return runs[0].path.absolute()


def test_unperturbed_disc_warns_and_has_no_speed(unperturbed_run):
    ensemble = galaccel.load_ensemble(unperturbed_run, pattern_speed="fit")
    assert ensemble.summary()["pattern_speed"] is None
    assert any("No pattern speed was found" in warning.message for warning in ensemble.warnings)


def test_a_fitted_speed_is_used_stored_and_printed(unperturbed_run, monkeypatch):
    speed = Interval(*np.array([40.0, 39.0, 41.0]), {"misfit": np.float64(2.0)})
    monkeypatch.setattr("galaccel.evaluation.solution.fit_pattern_speed", lambda *_: PatternSpeedFit(speed))
    evaluation = build_evaluation(galaccel.load_ensemble(unperturbed_run, pattern_speed="fit")._measurement)
    given = solve_run(Run(unperturbed_run), pattern_speed=40)
    np.testing.assert_allclose(evaluation.solution.field.centre, given.field.centre, rtol=1e-4, atol=0.1)
    assert [evaluation.summary["pattern_speed"][key] for key in ("value", "hi", "sys")] == [40, 41, 2]
    assert evaluation.summary["provenance"]["settings"]["pattern_speed"] == "fit"
    assert any(line.endswith("40.0 ± 1.0 ± 2.0 km/s/kpc") for line in _format_results(evaluation))
