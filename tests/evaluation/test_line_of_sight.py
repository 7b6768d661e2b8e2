"""Accelerations relative to the Sun, and their comparison with measured ones."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import Galactocentric, SkyCoord

from galaccel.errors import UserError
from galaccel.estimators.field import AccelerationField
from galaccel.evaluation import line_of_sight
from galaccel.evaluation.line_of_sight import compare_direct, compute_line_of_sight_accelerations
from galaccel.io.direct_accelerations import DirectMeasurements

L, B = np.array([0.0, 100, 200, 300, 45, 170]), np.array([10.0, -30, 60, -5, 80, -20])
DISTANCE = np.array([0.6, 0.7, 0.5, 0.8, 0.9, 0.4])
SOURCES = SkyCoord(L, B, DISTANCE, unit="deg,deg,kpc", frame="galactic")


@pytest.fixture(scope="module")
def measurement(ensemble_with_frame_errors):
    return ensemble_with_frame_errors._measurement


def compute_expected_a_los(potential):
    """Compute a_los as (member, source), in astropy's Cartesian frame."""
    frame = Galactocentric(galcen_distance=8 * u.kpc, z_sun=10 * u.pc)
    x = np.c_[[-np.sqrt(64 - 1e-4), 0, 0.01], SOURCES.transform_to(frame).cartesian.xyz.to_value(u.kpc)]
    R = np.hypot(*x[:2])
    a_R, a_z = potential.a_R(R, x[2]), potential.a_z(R, x[2])
    a = np.stack([a_R * x[0] / R, a_R * x[1] / R, a_z], axis=1)
    return ((a[..., 1:] - a[..., :1]) * (x[:, 1:] - x[:, :1])).sum(1) / DISTANCE


def test_a_los_matches_potential_and_draws(ensemble_with_frame_errors):
    table = ensemble_with_frame_errors.line_of_sight(SOURCES.icrs)
    assert table.colnames == ["a_los", "a_los_lo", "a_los_hi", "a_los_sys", "reliable"]
    np.testing.assert_allclose(
        table["a_los"].value,
        compute_expected_a_los(ensemble_with_frame_errors.potential()).mean(0),
        atol=0.01,
    )
    total = np.hypot((table["a_los_hi"] - table["a_los_lo"]) / 2, table["a_los_sys"]).value
    np.testing.assert_allclose(
        total, compute_expected_a_los(ensemble_with_frame_errors.potential(draws=2000)).std(0), rtol=0.07
    )


def test_a_los_along_rotation_is_omega_squared_times_distance(measurement):
    """a_los = −Ω² d. The Sun's speed changes Ω, but R0 hardly does, since Sgr A*'s proper motion is fixed."""
    result = compute_line_of_sight_accelerations(
        measurement, np.array([90.0]), np.zeros(1), np.array([0.3])
    ).a_los
    speed, sun = measurement.local_mass.v_circ.value, measurement.solution.frame.v_sun[1]
    assert result.value == pytest.approx(-((speed / 8) ** 2) * 0.3, rel=0.01)
    assert result.budget["solar_motion"] / -result.value == pytest.approx(2 * 3 / speed, rel=0.03)
    assert result.budget["R0"] / -result.value == pytest.approx(2 * (sun / speed - 1) * 0.155 / 8, abs=0.001)


def test_uniform_acceleration_cancels(measurement, monkeypatch):
    def build_uniform_field(_, R, z, phi):
        members = np.tile(
            np.c_[900 * np.sin(phi) + 500 * np.cos(phi), 0 * z + 70, 900 * np.cos(phi) - 500 * np.sin(phi)],
            (4, 1, 1),
        )
        return AccelerationField(R, z, phi, members[0], members, members)

    monkeypatch.setattr(line_of_sight, "_compute_field", build_uniform_field)
    np.testing.assert_allclose(
        compute_line_of_sight_accelerations(measurement, L, B, DISTANCE).members, 0, atol=1e-9
    )


def test_source_outside_survey_is_unreliable(ensemble_with_frame_errors):
    with pytest.warns(UserWarning, match=r"\[extrapolated\] 1 of 2"):
        table = ensemble_with_frame_errors.line_of_sight(
            SkyCoord([90, 0], [0, 0], [0.4, 3], unit="deg,deg,kpc", frame="galactic")
        )
    assert table["reliable"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([30, 20, 1], "astropy SkyCoord"),
        (SkyCoord(30, 20, unit="deg"), "needs distances"),
        (SkyCoord(30, 20, np.nan, unit="deg,deg,kpc"), "not finite"),
        (SkyCoord(30, 20, 900, unit="deg,deg,kpc"), "Check the unit"),
        (SOURCES[:0], "empty"),
    ],
)
def test_invalid_sky_coord_is_rejected(ensemble_with_frame_errors, sources, message):
    with pytest.raises(UserError, match=message):
        ensemble_with_frame_errors.line_of_sight(sources)


def build_measurements(a_los, **columns):
    zero = np.zeros(len(L))
    return replace(DirectMeasurements(L.astype(str), L, B, DISTANCE, zero, a_los, zero + 10, zero), **columns)


def test_chi2_accounts_for_correlations(ensemble_with_frame_errors, measurement):
    """Draws from the error model give χ² with 6 degrees of freedom, whose mean is 6 and variance 12."""
    rng, galaxies = (
        np.random.default_rng(0),
        compute_expected_a_los(ensemble_with_frame_errors.potential(draws=60, seed=3)),
    )
    result = [compare_direct(measurement, build_measurements(rng.normal(a_los, 10))) for a_los in galaxies]
    assert np.mean([comparison.chi2 for comparison in result]) == pytest.approx(6, abs=1.3)
    # A shift that all the sources share is one error, and not six.
    variances, axes = np.linalg.eigh(np.cov(np.transpose(galaxies)))
    shared = result[0].predicted.a_los.value + np.sqrt(variances[-1]) * axes[:, -1]
    shifted = compare_direct(measurement, build_measurements(shared))
    assert shifted.chi2 < 0.8 * np.sum(shifted.normalised_residuals**2)


def test_distance_error_is_correlated_with_shklovskii_term(measurement):
    """Along the rotation ∂a_los/∂d = −Ω², so a proper motion of Ω makes the distance harmless."""
    omega, ones = measurement.local_mass.v_circ.value / 8, np.ones(len(L))
    along = {"l": 90 * ones, "b": 0 * ones, "distance": 0.3 * ones, "distance_error": 0.1 * ones}
    error = np.hypot(20, 0.1 * omega**2)
    measured = build_measurements(
        0 * ones, **along, a_los_error=error * ones, proper_motion=omega * (L > 150)
    )
    expected = np.where(L > 150, 20, np.hypot(error, 0.1 * omega**2))
    np.testing.assert_allclose(compare_direct(measurement, measured).sigma, expected, rtol=0.02)


def test_chi2_excludes_sources_outside_survey(measurement):
    a_los = compute_line_of_sight_accelerations(measurement, L, B, DISTANCE).a_los.value
    result = compare_direct(measurement, build_measurements(a_los, distance=np.where(L == 0, 4, DISTANCE)))
    assert result.to_dict() == pytest.approx({"sources": 6, "used": 5, "chi2": 0, "p_value": 1})
    assert compare_direct(measurement, build_measurements(a_los, distance=20 * DISTANCE)).chi2 is None
