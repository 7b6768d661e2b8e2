"""The claims, on synthetic results whose errors are known."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Stars
from galaccel.evaluation.images import DistributionSlice
from galaccel.evaluation.plot_data import AccelerationProfile
from galaccel.evaluation.score import AccuracyScore
from galaccel.paper.claims import (
    METHODS,
    Claim,
    check_approximately,
    check_upper_limit,
    measure_claims,
    render_claims_table,
)
from galaccel.paper.experiments import HEIGHTS_KPC, SPIRAL_V_Z, SPIRAL_Z, ExperimentResult
from galaccel.utils.statistics import Interval

TRUE = -2000 * np.tanh(HEIGHTS_KPC / 0.4)
PHASE = SPIRAL_Z[:, None] / 0.8 + 1j * SPIRAL_V_Z / 45
SPIRAL = 0.1 * np.cos(np.angle(PHASE) + 8 * np.abs(PHASE))


def make_profile(*errors):
    curves = {name: Interval(*[TRUE * (1 + e / 100)] * 3) for name, e in zip(METHODS, errors, strict=False)}
    return AccelerationProfile("", "a_z", HEIGHTS_KPC, curves, np.ones(len(HEIGHTS_KPC), bool), TRUE)


def make_result(error=0.5, high_error=1.0, jeans=15.0, fit=4.0, warnings=(), spiral=SPIRAL):
    mean_error = float(np.mean(np.abs(error)))
    score = replace(AccuracyScore(*[mean_error] * len(fields(AccuracyScore))), a_z_high_rms=high_error)
    # Of these three cells only the first is scored: the others exceed the limits on speed and |z|.
    points = Stars(*np.array([[8, 0, 0, 0, 220, 0], [8, 0, 0, 50, 270, 0], [8, 0, 2.4, 0, 220, 0]]).T)
    section = DistributionSlice(
        ("R", "z"), None, None, points, np.array([1 + 2 * mean_error / 100, 2, 2]), None, np.ones(3)
    )
    profile = make_profile(error)
    return ExperimentResult(
        "",
        *("model", 10**6, 20, 1, list(warnings), score, profile, profile, TRUE),
        slices=[section],
        maps=[],
        spirals={"learned": spiral, "exact": SPIRAL},
        methods=[make_profile(error, jeans, fit)],
    )


PAPER_RESULTS = {
    "equilibrium": make_result(),
    "errors": make_result(),
    "missing_rv": make_result(),
    "missing_rv_two_flows": make_result(high_error=10),
    "kick_0": make_result(10),
    "kick_200": make_result(np.where(np.abs(HEIGHTS_KPC) >= 0.5, 5, 0.5), warnings=["disequilibrium"]),
    "kick_500": make_result(fit=-10),
    "spiral": make_result(),
}


def find_disagreements(**changed):
    claims = measure_claims(PAPER_RESULTS | changed)
    return [(claim.figure, claim.check[1]) for claim in claims if claim.check[1] != "yes"]


def test_results_equal_to_the_paper_agree():
    assert find_disagreements() == []


LARGER, SMALLER, NO = "**no**, ours is larger", "**no**, ours is smaller", "**no**"


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ({"equilibrium": make_result(2)}, [(1, LARGER), (2, LARGER)]),
        ({"errors": make_result(1.1)}, [(3, LARGER)]),
        ({"missing_rv": make_result(high_error=2.1)}, [(3, LARGER)]),
        ({"missing_rv_two_flows": make_result(high_error=2)}, [(3, SMALLER)]),
        ({"kick_0": make_result(-10)}, [(4, SMALLER)]),
        ({"kick_200": make_result(5)}, [(4, LARGER), (5, NO)]),
        ({"kick_500": make_result(3, fit=10)}, [(4, LARGER)]),
        ({"spiral": make_result(spiral=-SPIRAL)}, [(5, NO)]),
        ({"spiral": make_result(spiral=SPIRAL / 2)}, [(5, SMALLER)]),
        ({"equilibrium": make_result(fit=-20)}, [(6, NO), (6, LARGER)]),
    ],
)
def test_different_result_is_reported(changed, expected):
    assert find_disagreements(**changed) == expected


def test_nan_is_reported_as_not_measured():
    assert check_upper_limit(1, 0.5, math.nan)[1] == check_approximately(10, math.nan)[1] == "not measured"


def test_pipe_character_is_escaped():
    table = render_claims_table([Claim(1, "|z| < 2", "1%", "model", check_upper_limit(1, 1))])
    assert {line.replace(r"\|", "").count("|") for line in table.splitlines()} == {7}
