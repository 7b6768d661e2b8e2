from dataclasses import replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, VelocityMask
from galaccel.coordinates.sky import to_sky
from galaccel.coordinates.volume import Volume
from galaccel.equilibrium import kinematics as kinematics_module
from galaccel.equilibrium.assessment import run_kinematic_subtests
from galaccel.equilibrium.kinematics import BinnedKinematics, bin_kinematics
from galaccel.equilibrium.significance import MEAN_V_R, MEAN_V_Z, SPIRAL
from galaccel.equilibrium.spiral import VerticalPotential, run_spiral_subtest
from galaccel.selection.sample import Sample
from galaccel.storage import codec


def find_failed_subtests(disc, stars, axisymmetric=True, **kinematics):
    return {
        subtest.name
        for subtest in run_kinematic_subtests(
            disc.bin_stars(stars, **kinematics), disc.potential, axisymmetric
        )
        if subtest.failed
    }


def test_steady_disc_strengths_are_below_but_near_the_limit(disc):
    realisations = [disc.bin_stars(disc.draw_stars(5000, seed)) for seed in range(25)]
    strengths = np.array(
        [
            [subtest.strength for subtest in run_kinematic_subtests(kinematics, disc.potential)]
            for kinematics in realisations
        ]
    )
    assert (strengths > 1).sum() <= 1
    assert (np.median(strengths, axis=0) > 0.4).all()


def test_recent_kick_fails_mean_v_z(disc, steady_stars):
    assert find_failed_subtests(disc, disc.apply_kick(steady_stars, time=0, v_z=10)) == {MEAN_V_Z}


@pytest.mark.parametrize("potential", [VerticalPotential(1900, 0.35), VerticalPotential(1900, 0.2)])
def test_old_kick_fails_spiral_subtest_even_with_wrong_potential(disc, steady_stars, potential):
    subtest = run_spiral_subtest(disc.bin_stars(disc.apply_kick(steady_stars, time=0.3)), potential)
    assert subtest.failed
    assert subtest.finding.startswith("one arm")


def test_spatial_selection_and_midplane_offset_cause_no_false_alarm(disc, steady_stars):
    mask = np.random.default_rng(1).random(len(steady_stars)) < 0.6 + 0.4 * np.sin(
        9 * steady_stars.z + steady_stars.R
    )
    assert not find_failed_subtests(disc, steady_stars.take(mask), midplane=0.05)


def test_wrong_solar_motion_creates_no_spiral(disc, steady_stars):
    moved = replace(steady_stars, v_R=steady_stars.v_R + 3, v_z=steady_stars.v_z - 3)
    assert find_failed_subtests(disc, moved) == {MEAN_V_R, MEAN_V_Z}


def test_steady_bar_passes_without_axisymmetry(disc, steady_stars):
    barred = replace(steady_stars, v_R=steady_stars.v_R + 5, v_z=steady_stars.v_z + 4 * steady_stars.z)
    assert find_failed_subtests(disc, barred) >= {MEAN_V_R, MEAN_V_Z}
    assert not find_failed_subtests(disc, barred, axisymmetric=False)
    assert SPIRAL in find_failed_subtests(disc, disc.apply_kick(barred, time=0.3), axisymmetric=False)


def test_masked_moving_group_is_excluded(disc, steady_stars):
    group = np.arange(len(steady_stars)) < 5000
    stars = replace(
        steady_stars, v_R=np.where(group, 40, steady_stars.v_R), v_z=np.where(group, 12, steady_stars.v_z)
    )
    assert find_failed_subtests(disc, stars) >= {MEAN_V_R, MEAN_V_Z}
    assert not find_failed_subtests(disc, stars, masks=(VelocityMask(v_R=(30, 50), v_z=(5, 20)),))


def test_missing_and_outlying_velocities_do_not_bias_sums(disc, steady_stars):
    v_R = steady_stars.v_R.copy()
    v_R[::3], v_R[1] = np.nan, 1e7
    kinematics = disc.bin_stars(replace(steady_stars, v_R=v_R))
    assert kinematics.star_counts.sum() == pytest.approx(2 / 3 * len(v_R), rel=0.03)
    assert abs(kinematics.velocity_sums[0].sum() / kinematics.star_counts.sum()) < 0.5


def test_kinematics_are_unchanged_by_chunking_and_storage(
    disc, steady_stars, steady_kinematics, monkeypatch, tmp_path
):
    monkeypatch.setattr(kinematics_module, "CHUNK_STAR_COUNT", 7000)
    codec.save(tmp_path / "tally.npz", disc.bin_stars(steady_stars))
    for name, values in vars(codec.load(tmp_path / "tally.npz", BinnedKinematics)).items():
        np.testing.assert_allclose(values, getattr(steady_kinematics, name), err_msg=name)


def test_vertical_potential_is_recovered_and_harmonic_at_low_energy(disc):
    height = np.linspace(-1, 1, 41)
    fitted = VerticalPotential.fit(height, disc.compute_a_z(height), np.ones(41))
    np.testing.assert_allclose(disc.compute_a_z(height, fitted), disc.compute_a_z(height), rtol=0.06)
    assert disc.potential.compute_frequency(np.array([0.01])) == pytest.approx(np.sqrt(1900 / 0.35), rel=1e-4)


def test_measurement_errors_raise_the_limits(disc, steady_stars):
    sample = Sample.from_stars(disc.apply_kick(steady_stars, time=0), Frame(), Volume(7, 9, -4, 4))
    zero = np.zeros(len(steady_stars))
    errors = {
        "parallax_error": zero,
        "pmra_error": zero,
        "pmdec_error": zero,
        "radial_velocity_error": zero + 6,
    }
    sky = replace(to_sky(sample.stars, sample.frame), **errors)
    exact, noisy = (bin_kinematics([variant], 0.0) for variant in (sample, replace(sample, sky=sky)))
    assert exact.error_variance_fraction == 0
    assert noisy.error_variance_fraction == pytest.approx(6**2 / 3 / sample.stars.v_z.var(), rel=0.1)
    for before, after in zip(
        run_kinematic_subtests(exact, disc.potential),
        run_kinematic_subtests(noisy, disc.potential),
        strict=True,
    ):
        assert after.strength < before.strength
