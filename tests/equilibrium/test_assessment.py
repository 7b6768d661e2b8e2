from dataclasses import replace

import numpy as np
import pytest

from galaccel.equilibrium import significance
from galaccel.equilibrium.assessment import FIELD_SUBTESTS, assess_equilibrium
from galaccel.equilibrium.field_tests import FieldUnderTest
from galaccel.equilibrium.significance import (
    CURL,
    DENSITY,
    NORTH_SOUTH,
    RESIDUAL,
    SUBTEST_NAMES,
    evaluate_subtest,
)
from galaccel.equilibrium.spiral import compute_phase_spiral_contrast
from galaccel.estimators.boltzmann import SolverAssumptions
from galaccel.evaluation.images import compute_curl_map, compute_density_map, compute_north_south_map


def assess_field(disc, kinematics, field, hot_gravity=1.0, **changes):
    members = [disc.make_distribution(hot_gravity)] * len(field.members)
    measured = FieldUnderTest(
        members, field, disc.make_grid(), np.ones(len(field.R), bool), SolverAssumptions()
    )
    return assess_equilibrium(kinematics, replace(measured, **changes))


def get_failed_names(assessment):
    return {subtest.name for subtest in assessment.failed_subtests}


def test_steady_disc_passes_every_subtest(disc, steady_kinematics):
    assessment = assess_field(disc, steady_kinematics, disc.make_field(member_count=6))
    assert tuple(subtest.name for subtest in assessment.subtests) == SUBTEST_NAMES
    assert all(subtest.strength < 1 for subtest in assessment.subtests)
    assert assessment.warning is None
    assert np.median(assessment.residuals.relative_rms) < 0.005


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        (CURL, lambda R, z: (-600 * np.abs(z), 0 * z)),
        (DENSITY, lambda R, z: (0 * R, 2000 * np.sign(z) * np.maximum(np.abs(z) - 0.45, 0))),
        (NORTH_SOUTH, lambda R, z: (0 * R, -300 * z**2 * np.exp(-(z**2)))),
    ],
)
def test_each_field_defect_fails_only_its_subtest(disc, steady_kinematics, name, extra):
    assessment = assess_field(disc, steady_kinematics, disc.make_field(extra, member_count=6, noise=0.5))
    assert get_failed_names(assessment) == {name}
    assert f"{name}: " in assessment.warning.message
    assert "wrong selection" in assessment.warning.message


def test_populations_in_different_potentials_fail_residual_subtest(disc, steady_kinematics):
    assert get_failed_names(
        assess_field(disc, steady_kinematics, disc.make_field(member_count=6), hot_gravity=1.5)
    ) == {RESIDUAL}


def test_offset_midplane_passes(disc, steady_stars):
    kinematics = disc.bin_stars(replace(steady_stars, z=steady_stars.z + 0.06), midplane=0.058)
    members = [ShiftedDistribution(disc.make_distribution(), 0.06)] * 6
    assert (
        assess_field(
            disc, kinematics, disc.make_field(midplane=0.06, member_count=6), members=members
        ).warning
        is None
    )


def test_uniform_drift_suggests_wrong_solar_motion(disc, steady_stars):
    kinematics = disc.bin_stars(replace(steady_stars, v_z=steady_stars.v_z + 2))
    assessment = assess_field(disc, kinematics, disc.make_field(member_count=3))
    assert "solar motion" in assessment.warning.message


def test_skip_reason_skips_only_field_subtests(disc, steady_stars):
    curled = disc.make_field(lambda R, z: (-600 * np.abs(z), 0 * z), member_count=1)
    kinematics = disc.bin_stars(disc.apply_kick(steady_stars, time=0))
    for changes in ({"skip_reason": "one member"}, {"supported": np.zeros(len(curled.R), bool)}):
        assessment = assess_field(disc, kinematics, curled, **changes)
        assert {subtest.name for subtest in assessment.subtests if subtest.strength is None} == set(
            FIELD_SUBTESTS
        )
        assert assessment.warning.code == "disequilibrium"
        assert assessment.outcome.endswith("of 3 parts; 4 not tested")


def test_maps_recover_curl_density_and_asymmetry(disc, steady_kinematics):
    field = assess_field(
        disc,
        steady_kinematics,
        disc.make_field(lambda R, z: (70 * z, 0 * z), member_count=1, noise=0),
        skip_reason="one",
    ).field
    np.testing.assert_allclose(compute_curl_map(field).values, 70)
    np.testing.assert_allclose(compute_north_south_map(field).values, 0, atol=1e-6)
    assert compute_density_map(field).values.max() == pytest.approx(1900 / 0.35 / 54047, rel=0.02)


@pytest.mark.parametrize("member_count", [3, 20])
def test_member_noise_fails_at_the_false_alarm_rate(member_count, monkeypatch):
    monkeypatch.setattr(significance, "SUBTEST_FALSE_ALARM_RATE", 0.1)
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, member_count))
    subtests = [
        evaluate_subtest(CURL, [significance.TestStatistic.from_members(values, 0, "{}")], member_count)
        for values in draws
    ]
    assert np.mean([subtest.failed for subtest in subtests]) == pytest.approx(0.1, abs=0.02)


class ShiftedDistribution:
    def __init__(self, f, height):
        self.f, self.height = f, height

    def log_f(self, points):
        return self.f.log_f(replace(points, z=points.z - self.height))

    def gradients(self, points):
        return self.f.gradients(replace(points, z=points.z - self.height))


class RippledDistribution:
    def __init__(self, amplitude):
        self.amplitude = amplitude

    def log_f(self, points):
        return np.log1p(self.amplitude * np.sin(3 * points.z + points.v_z / 20)) - points.z**2


def test_spiral_contrast_is_the_odd_part_of_mean_f():
    z, v_z = np.linspace(-1, 0.5, 7), np.linspace(-20, 50, 5)
    spiral = compute_phase_spiral_contrast(
        [RippledDistribution(0.1), RippledDistribution(0.5)], 8, 220, z, v_z
    )
    np.testing.assert_allclose(spiral, 0.3 * np.sin(3 * z[:, None] + v_z / 20), atol=1e-12)
