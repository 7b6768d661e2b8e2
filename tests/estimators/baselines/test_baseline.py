"""The behaviour that every registered baseline must have."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

from galaccel.coordinates.phase_space import VelocityMask
from galaccel.errors import UserError
from galaccel.estimators import baseline
from galaccel.estimators.baseline import tabulate_baselines
from galaccel.estimators.registry import BASELINES, get_baseline

Z = np.array([-0.8, -0.3, 0.0, 0.3, 0.8])
SPHERE = {"max_distance": 1.2, "min_distance": 0.1}


def compute_completeness(distance):
    return np.exp(-(distance**2))


def get_codes(result):
    return [warning.code for warning in result.warnings]


def assert_recovers(result, galaxy, precision):
    assert result.converged
    assert result.warnings == ()
    assert len(result.parameters) == 9
    for key, truth in galaxy.parameters.items():
        estimate, _ = result.parameters[key]
        assert abs(estimate.value - truth) < 3.5 * (estimate.hi - estimate.lo) / 2, key
    error = (result.a_z_hi - result.a_z_lo) / 2
    assert np.all(np.abs(result.a_z - galaxy.a_z(Z)) <= 3.5 * error)
    assert 0 < error[-1] < precision * abs(galaxy.a_z(Z)[-1])
    np.testing.assert_allclose(result.get_interval("a_z").value, result.a_z)
    np.testing.assert_allclose(result.a_z_lo, -result.a_z_hi[::-1])


@pytest.fixture
def short_chain(monkeypatch):
    monkeypatch.setattr(baseline, "INITIAL_STEP_COUNT", 50)
    monkeypatch.setattr(baseline, "MAX_STEP_COUNT", 50)


def test_recovers_parameters_in_box(name, galaxy, survey):
    assert_recovers(BASELINES[name].fit(survey(galaxy, 300_000), Z), galaxy, precision=0.02)


def test_recovers_parameters_with_incompleteness_and_missing_velocities(name, galaxy, survey):
    sample = survey(
        galaxy, 600_000, compute_completeness, velocity_fraction=lambda z: np.exp(-abs(z)), **SPHERE
    )
    result = BASELINES[name].fit(replace(sample, selection="infer"), Z, completeness=compute_completeness)
    assert_recovers(result, galaxy, precision=0.06)


def test_recovers_parameters_with_completeness_column_and_asymmetric_volume(name, galaxy, survey):
    sample = survey(galaxy, 600_000, compute_completeness, min_latitude=15, z_min=-0.5, **SPHERE)
    column = compute_completeness(
        sample.frame.compute_distance(sample.stars.R, sample.stars.phi, sample.stars.z)
    )
    sample = replace(sample, selection="column", completeness=column)
    assert_recovers(BASELINES[name].fit(sample, Z), galaxy, precision=0.06)


@pytest.mark.usefixtures("short_chain")
class TestWarnings:
    def test_short_chain_warns_and_is_deterministic(self, name, galaxy, survey):
        sample = survey(galaxy, 10_000)
        first, again, other = (replace(BASELINES[name], seed=seed).fit(sample, Z) for seed in (0, 0, 1))
        assert not first.converged
        assert get_codes(first) == ["baseline_not_converged"]
        assert np.array_equal(first.a_z, again.a_z)
        assert not np.array_equal(first.a_z, other.a_z)

    def test_a_shallow_survey_is_extrapolated(self, name, galaxy, survey):
        result = BASELINES[name].fit(survey(galaxy, 200_000, max_distance=0.2), Z)
        assert np.all(np.isfinite([result.a_z, result.a_z_lo, result.a_z_hi]))
        assert "baseline_extrapolated" in get_codes(result)

    def test_off_centre_survey_is_extrapolated(self, name, galaxy, survey):
        assert "baseline_extrapolated" in get_codes(BASELINES[name].fit(survey(galaxy, 10_000, R_min=8.4), Z))

    @pytest.mark.parametrize("change", [{"selection": "unknown"}, {"velocity_masks": (VelocityMask(),)}])
    def test_ignored_selection_warns(self, name, galaxy, survey, change):
        assert "baseline_selection" in get_codes(
            BASELINES[name].fit(replace(survey(galaxy, 10_000), **change), Z)
        )

    def test_gap_in_counts_fails_chi_square(self, name, galaxy, survey):
        sample = survey(galaxy, 50_000)
        with_gap = replace(sample, inside=np.abs(np.abs(sample.stars.z) - 0.2) > 0.02)
        assert "baseline_misfit" in get_codes(BASELINES[name].fit(with_gap, Z))

    def test_no_stars_near_sun_give_masked_column(self, name, galaxy, survey, tmp_path):
        result = BASELINES[name].fit(survey(galaxy, 10_000, R_min=10, R_max=11), Z)
        assert get_codes(result) == ["baseline_not_fitted"]
        assert not result.converged
        tabulate_baselines([result]).write(tmp_path / "baselines.ecsv")
        assert "nan" not in (tmp_path / "baselines.ecsv").read_text()
        assert QTable.read(tmp_path / "baselines.ecsv")[f"a_z_{name}"].mask.all()

    @pytest.mark.parametrize("name", ["jeans"])
    def test_table(self, galaxy, survey):
        sample = survey(galaxy, 10_000)
        results = [BASELINES[name].fit(sample, Z) for name in BASELINES]
        table = tabulate_baselines(results)
        assert table.colnames == ["z", *(f"a_z_{n}{end}" for n in BASELINES for end in ("", "_lo", "_hi"))]
        np.testing.assert_array_equal(table["z"].to_value(u.kpc), Z)
        for result in results:
            np.testing.assert_array_equal(
                table[f"a_z_{result.name}_lo"].to_value("km2/(s2 kpc)"), result.a_z_lo
            )
        with pytest.raises(ValueError, match="same heights"):
            tabulate_baselines([results[0], replace(results[1], z=2 * Z)])


def test_invalid_input_raises_user_error(name, galaxy, survey):
    with pytest.raises(UserError, match=r"'jean'.*baselines=\[jeans,vertical_df\]"):
        get_baseline("jean")
    with pytest.raises(UserError, match="kpc"):
        BASELINES[name].fit(survey(galaxy, 100), np.array([300.0]))
