from dataclasses import replace

import numpy as np
import pytest

from galaccel.equilibrium.spiral import build_spiral_images, build_spiral_table, fit_spiral

AMPLITUDE, AGE = 0.3, 0.3  # the age is in kpc/(km/s)


def compute_true_phase(L_z):
    return 1.0 + (L_z - 1700) / 400


def compute_arm(potential, stars, z, v_z, L_z, height):
    """Return δf / f, with the phase given for the orbits whose maximum height is `height`."""
    energy = potential.evaluate(z) + v_z**2 / 2
    ranked = np.sort(potential.evaluate(stars.z) + stars.v_z**2 / 2)
    envelope = np.sqrt(np.minimum(2 * np.searchsorted(ranked, energy) / len(ranked), 1))
    angle = np.arctan2(v_z, np.sign(z) * np.sqrt(2 * potential.evaluate(z)))
    lag = AGE * (
        potential.compute_frequency(energy)
        - potential.compute_frequency(potential.evaluate(np.array(height)))
    )
    return AMPLITUDE * envelope * np.cos(angle - compute_true_phase(L_z) + lag)


@pytest.fixture(scope="module")
def spiral_fit(disc, steady_kinematics):
    """The kinematics and fit of a known spiral, with a quarter of the northern stars removed."""
    stars = disc.draw_stars(400_000, seed=3)
    height = fit_spiral(steady_kinematics, disc.potential).height
    excess = compute_arm(disc.potential, stars, stars.z, stars.v_z, stars.R * stars.v_phi, height)
    probability = (1 + excess) / (1 + AMPLITUDE) * np.where(stars.z > 0.1, 0.75, 1)
    kinematics = disc.bin_stars(stars.take(np.random.default_rng(0).random(len(stars)) < probability))
    return kinematics, fit_spiral(kinematics, disc.potential)


def test_fit_recovers_amplitude_and_phase_within_errors(disc, spiral_fit):
    table = build_spiral_table(spiral_fit[1])
    phase_error_rad = np.angle(np.exp(1j * (table["phase"].value - compute_true_phase(table["L_z"].value))))
    assert table["detected"].all() and np.mean(table["amplitude"]) == pytest.approx(AMPLITUDE, rel=0.05)
    assert abs(phase_error_rad.mean()) < 0.1
    for z_scores in (
        (table["amplitude"] - AMPLITUDE) / table["amplitude_error"],
        phase_error_rad / table["phase_error"].value,
    ):
        assert 0.6 < np.std(z_scores) < 1.5
    frequency = disc.potential.compute_frequency(disc.potential.evaluate(table["height"].value))
    np.testing.assert_allclose(table["winding"].value, AGE * frequency, rtol=0.1)


def test_images_correlate_with_true_spiral(disc, steady_stars, spiral_fit):
    images = build_spiral_images(*spiral_fit)
    assert len({image.L_z for image in images}) == 3
    for image in images:
        true = compute_arm(
            disc.potential, steady_stars, image.z[:, None], image.v_z, image.L_z, spiral_fit[1].height
        )
        mask = np.isfinite(image.values)
        assert mask.mean() > 0.5 and np.corrcoef(image.values[mask], true[mask])[0, 1] > 0.75


def test_harmonic_potential_draws_no_arm_from_noise(disc, steady_kinematics):
    harmonic = replace(disc.potential, K=15000.0, h=3.0)
    images = build_spiral_images(steady_kinematics, fit_spiral(steady_kinematics, harmonic))
    assert max(np.nanstd(image.values) for image in images) < 4


def test_steady_disc_has_no_detection_despite_selection_and_warp(disc, steady_stars):
    selected = steady_stars.take(
        np.random.default_rng(0).random(len(steady_stars)) < 0.8 + 0.2 * np.sin(9 * steady_stars.z)
    )
    warped = replace(selected, v_z=selected.v_z + (selected.R * selected.v_phi - 1700) / 200)
    assert fit_spiral(disc.bin_stars(warped), disc.potential).detected.sum() <= 1
