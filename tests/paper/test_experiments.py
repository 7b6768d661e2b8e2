import pytest

from galaccel.config import compose_config, resolve_config
from galaccel.paper.experiments import EXPERIMENTS
from galaccel.settings import flatten_keys, get_conf_directory


def compose_experiment(experiment):
    return flatten_keys(resolve_config(compose_config("train", [f"experiment={experiment}"])))


def test_every_config_is_run_and_every_figure_has_data():
    assert {file.stem for file in (get_conf_directory() / "experiment").glob("*.yaml")} == set(EXPERIMENTS)
    assert {figure for figures in EXPERIMENTS.values() for figure in figures} == {1, 2, 3, 4, 5, 6}


KICK = {"data.kick.fraction": 0.1, "data.kick.v_z": 20}
PAPER = {
    "equilibrium": {"data.kick.fraction": 0, "data.missing_rv": 0, "data.errors.parallax": 0},
    "errors": {
        "data.errors.parallax": 0.025,
        "data.errors.proper_motion": 0.025,
        "data.errors.radial_velocity": 1,
        "data.errors.applied": False,
        "data.resample_errors": True,
        "data.bootstrap": False,
    },
    "missing_rv": {"data.missing_rv": 0.5, "model.kind": "factorised"},
    "missing_rv_two_flows": {"data.missing_rv": 0.5, "model.kind": "two_flows"},
    "kick_0": KICK | {"data.kick.time": 0},
    "kick_200": KICK | {"data.kick.time": 200},
    "kick_500": KICK | {"data.kick.time": 500},
    "spiral": KICK | {"data.kick.time": 200, "model.fine_structure": True},
}


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_config_matches_paper_settings(experiment):
    expected = PAPER[experiment] | {"name": f"paper_{experiment}", "data.n_stars": 10**6, "data.seed": 1}
    actual = compose_experiment(experiment)
    assert {key: actual[key] for key in expected} == expected
