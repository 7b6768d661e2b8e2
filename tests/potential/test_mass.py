from dataclasses import replace

import numpy as np
import pytest

from galaccel.errors import UserError
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.potential.fit import fit_potential
from galaccel.potential.mass import SOLAR_NEIGHBOURHOOD, BaryonModel, estimate_local_mass
from galaccel.utils.statistics import compute_interval


def estimate_mass(potential, baryons=SOLAR_NEIGHBOURHOOD, skip_reason=None):
    return estimate_local_mass(
        potential, baryons, lambda quantity: compute_interval(quantity(potential)), skip_reason
    )


def test_dark_matter_matches_halo_density(galaxy, potential):
    estimates = estimate_mass(potential)
    assert estimates.rho_dark.value == pytest.approx(galaxy.compute_halo_density(8.0, 1.4), rel=0.2)
    assert estimates.warnings == []


def test_baryons_and_their_error_enter_dark_matter(potential):
    no_baryons, exact, uncertain = (
        estimate_mass(potential, BaryonModel.from_dict([[column, error, 10, 0]])).rho_dark
        for column, error in [(0, 0), (46, 0), (46, 69)]
    )
    assert no_baryons.value - exact.value == pytest.approx(0.002, rel=0.04)
    assert uncertain.budget["baryons"] == pytest.approx(0.003, rel=0.04)
    assert uncertain.sigma == pytest.approx(exact.sigma)  # sigma is only statistical


def test_baryon_mean_and_error_match_monte_carlo():
    rng, z = np.random.default_rng(0), np.linspace(1.0, 1.6, 200)
    drawn = [
        BaryonModel.from_dict([[rng.normal(30, 2), 0, rng.normal(0.4, 0.02), 0]]).compute_density(z).mean()
        for _ in range(1000)
    ]
    mean, error = BaryonModel.from_dict([[30, 2, 0.4, 0.02]]).compute_mean_density(1.0, 1.6)
    assert mean == pytest.approx(np.mean(drawn), rel=0.02)
    assert error == pytest.approx(np.std(drawn), rel=0.08)


def test_shallow_sample_has_no_column_or_dark_matter(galaxy):
    estimates = estimate_mass(fit_potential(galaxy.measure(max_height=0.6), 8.0))
    assert estimates.surface_density is None and estimates.rho_dark is None
    assert estimates.rho_midplane.value == pytest.approx(galaxy.compute_density(8.0, 0.0), rel=0.1)
    assert [warning.code for warning in estimates.warnings] == ["too_shallow"]


def test_dark_matter_is_suppressed_near_zero_density(galaxy):
    suppressed_count = 0
    for seed in range(8):
        measured = galaxy.measure(seed, noise=3)
        assert estimate_mass(fit_potential(measured, 8.0)).rho_dark is not None
        # The halo is replaced by a point mass, so that the density is low far from the plane.
        R, z = measured.R, measured.z
        change = 180**2 * (1 / (R**2 + z**2 + 25) - 6 / (R**2 + z**2) ** 1.5)
        without_halo = replace(measured, members=measured.members + np.c_[R, z] * change[:, None])
        estimates = estimate_mass(fit_potential(without_halo, 8.0))
        codes = [warning.code for warning in estimates.warnings]
        assert codes == ["mass_not_measured"] * (estimates.rho_dark is None)
        suppressed_count += estimates.rho_dark is None
    assert suppressed_count >= 2


def test_no_estimates_if_R0_is_outside_survey(galaxy):
    estimates = estimate_mass(fit_potential(galaxy.measure(radii=(9, 11)), 8.0))
    assert estimates.v_circ is None and estimates.rho_midplane is None
    assert "outside" in estimates.warnings[0].message


def test_skip_reason_leaves_only_circular_speed(galaxy, potential):
    estimates = estimate_mass(potential, skip_reason="Dust")
    assert estimates.v_circ.value == pytest.approx(galaxy.compute_v_circ(8.0), rel=0.005)
    assert (estimates.surface_density, estimates.rho_midplane, estimates.rho_dark) == (None, None, None)
    assert estimates.warnings[0].message.startswith("Dust.")


@pytest.mark.parametrize(
    "baryons",
    [
        *["mckee", 47, [], [30, 3, 0.3, 0.1], [[30, 0.3]], ["1234"]],
        *[[[30, 3, 0, 0]], [[-1, 0, 1, 0]], [[30, 3, 300, 50]]],
    ],
)
def test_invalid_baryons_are_rejected(baryons):
    with pytest.raises(UserError, match="baryons is a list"):
        EvaluationSettings.from_plain({"symmetric": True, "baryons": baryons})


def test_non_boolean_symmetric_is_rejected():
    with pytest.raises(UserError, match="true or false"):
        EvaluationSettings.from_plain({"symmetric": "no", "baryons": None})
