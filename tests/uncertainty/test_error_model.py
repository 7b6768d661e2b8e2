"""The draws, `measure`, the tables and the summary all use one error model."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units as u

import galaccel
from galaccel.errors import UserError
from galaccel.evaluation.tables import build_evaluation
from galaccel.potential.basis import G
from galaccel.potential.distortions import UNRESOLVED_HEIGHT_KPC
from galaccel.potential.mass import compute_slab_density

DRAW_COUNT = 4000  # their standard deviation is accurate to 1.1%, and a correlation to 0.016


def compute_total_error(quantity):
    return np.hypot((quantity["hi"] - quantity["lo"]) / 2, quantity["sys"])


@pytest.fixture(scope="module")
def draws(ensemble_with_frame_errors):
    return ensemble_with_frame_errors.potential(draws=DRAW_COUNT, seed=1)


@pytest.fixture(scope="module")
def primary_quantities(ensemble_with_frame_errors):
    slab = ensemble_with_frame_errors._measurement.local_mass.slab
    return {
        "v_circ": lambda p: p.v_circ(8.0),
        "surface_density": lambda p: p.surface_density(8.0, 1.1),
        "rho_midplane": lambda p: p.density(8.0, p.midplane),
        "rho_dark": lambda p: compute_slab_density(p, slab.low, slab.high) - slab.baryons,
    }


def test_measure_matches_summary_except_baryon_error(ensemble_with_frame_errors, primary_quantities):
    summary = ensemble_with_frame_errors.summary()
    for name, function in primary_quantities.items():
        result, expected = ensemble_with_frame_errors.measure(function), summary[name]
        assert result["budget"] == pytest.approx(expected["budget"] | {"baryons": 0}, rel=1e-6, abs=1e-9)
        for key in ("value", "lo", "hi"):
            assert result[key] == pytest.approx(expected[key])
    assert summary["rho_midplane"]["budget"]["resolution"] > 0 < summary["rho_dark"]["budget"]["baryons"]


def test_draws_match_summary_errors_and_correlations(ensemble_with_frame_errors, draws, primary_quantities):
    summary = ensemble_with_frame_errors.summary()
    drawn = np.array([function(draws) for function in primary_quantities.values()])
    drawn[3] += summary["rho_dark"]["budget"]["baryons"] * np.random.default_rng(0).normal(size=DRAW_COUNT)
    values, errors = np.transpose(
        [(summary[name]["value"], compute_total_error(summary[name])) for name in primary_quantities]
    )
    np.testing.assert_allclose((drawn.mean(1) - values) / errors, 0, atol=0.06)
    np.testing.assert_allclose(drawn.std(1), errors, rtol=0.04)
    matrix = [
        [summary["correlation"][row][column] for column in primary_quantities] for row in primary_quantities
    ]
    np.testing.assert_allclose(np.corrcoef(drawn), matrix, atol=0.06)


def test_table_errors_match_measure(ensemble_with_frame_errors):
    evaluation = build_evaluation(ensemble_with_frame_errors._measurement)
    rows = evaluation.accelerations["reliable"] & (evaluation.densities["R"].value == 8.0)
    rho, a = evaluation.densities[rows], evaluation.accelerations[rows]
    assert (np.abs(a["z"].value) < UNRESOLVED_HEIGHT_KPC).any()
    result = ensemble_with_frame_errors.measure(lambda p: p.density(8.0, rho["z"]))
    np.testing.assert_allclose(rho["rho_sys"].value, result["sys"], rtol=1e-6)
    # The map's errors are fractions of the map, which is within its noise of the potential.
    result = ensemble_with_frame_errors.measure(lambda p: p.a_R(8.0, a["z"]))
    np.testing.assert_allclose(a["a_R_sys"].value, result["sys"], rtol=0.1)


def test_correlated_error_cancels_in_ratio_and_doubles_in_square(ensemble_with_frame_errors):
    def compute_relative_error(function):
        result = ensemble_with_frame_errors.measure(function)
        return result["budget"]["solar_motion"] / result["value"]

    assert compute_relative_error(lambda p: p.v_circ(8.0)) == pytest.approx(3 / 220, rel=0.05)
    assert compute_relative_error(lambda p: p.v_circ(8.0) ** 2) == pytest.approx(2 * 3 / 220, rel=0.05)
    assert compute_relative_error(lambda p: p.v_circ(7.5) / p.v_circ(8.5)) < 1e-4


def test_unresolved_layer_satisfies_poisson_equation_and_conserves_mass(ensemble_with_frame_errors):
    jacobian = ensemble_with_frame_errors._measurement.errors.jacobian
    height = np.linspace(0, 0.1, 2001)
    rho, a_z = (method(8.3, jacobian.midplane + height)[-1] for method in (jacobian.density, jacobian.a_z))
    np.testing.assert_allclose(-np.gradient(a_z, height) / (4e9 * np.pi * G), rho, atol=2e-3 * rho[0])
    inner, outer = jacobian.surface_density(8.3, [0.03, 0.1])[-1]
    assert inner == pytest.approx(2e3 * np.trapezoid(rho[:601], height[:601]), rel=1e-3) and outer == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_exported_draw_approximates_that_draw():
    """On a stored run, since the part of a draw that is not curl-free varies with the members' noise."""
    draws = galaccel.load_ensemble(Path(__file__).parents[1] / "fixtures" / "format_3").potential(
        draws=30, seed=1
    )
    galaxies = [draws.to_galpy(member, ro=8, vo=1) for member in range(30)]
    speeds = [galaxy.vcirc(1.0, use_physical=False) for galaxy in galaxies]
    vertical_forces = [galaxy.zforce(1.0, 0.1, use_physical=False) / 8 for galaxy in galaxies]
    pairs = [(speeds, draws.v_circ(8.0)), (vertical_forces, draws.a_z(8.0, 0.8))]
    relative_residuals = [np.std(exported - drawn) / drawn.std() for exported, drawn in pairs]
    assert relative_residuals == pytest.approx([0.343, 0.041], abs=0.01)  # as in version 0.2.0


def test_seed_determines_draws(ensemble_with_frame_errors, draws):
    same, other = (ensemble_with_frame_errors.potential(draws=3, seed=seed).v_circ(8.0) for seed in (1, 2))
    np.testing.assert_allclose(same, draws.v_circ(8.0)[:3])
    assert np.abs(same - other).min() > 1e-3


def test_measure_preserves_shapes_and_units_and_warns_once(ensemble_with_frame_errors):
    with pytest.warns(UserWarning, match=r"\[extrapolated\]") as caught:
        result = ensemble_with_frame_errors.measure(lambda p: p.v_circ([8.0, 20.0]) * u.km / u.s)
    assert len(caught) == 1 and result["sys"].shape == (2,) and result["lo"].unit == u.km / u.s


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (3.0, "takes a function"),
        (lambda p: None, "real numbers"),
        (lambda p: p.v_circ(8.0) > 200, "real numbers"),
        (lambda p: (p.v_circ(8.0), p.v_circ([7.5, 8.5])), "real numbers"),
        (lambda p: p.v_circ(8.0).mean(), "first axis"),
        (lambda p: np.ones(4), "first axis"),
        (lambda p: p.v_circ(8.0) * np.nan, "not finite"),
    ],
)
def test_invalid_function_result_is_rejected(ensemble_with_frame_errors, function, message):
    with pytest.raises(UserError, match=message):
        ensemble_with_frame_errors.measure(function)


@pytest.mark.parametrize("keys", [{"draws": 0}, {"draws": 2.5}, {"draws": True}, {"draws": 5, "seed": -1}])
def test_invalid_draw_arguments_are_rejected(ensemble_with_frame_errors, keys):
    with pytest.raises(UserError, match=r"whole number|integer"):
        ensemble_with_frame_errors.potential(**keys)
