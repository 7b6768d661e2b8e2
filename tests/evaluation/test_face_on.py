from dataclasses import replace

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.volume import Volume
from galaccel.equilibrium.kinematics import bin_face_on
from galaccel.evaluation.images import build_mean_velocity_maps, compute_non_axisymmetry
from galaccel.selection.sample import Sample
from galaccel.storage.prepared import load_statistics
from galaccel.storage.run import Run

FRAME, MIDPLANE = Frame(), 0.05


def make_tracer(half_azimuth, lag, seed):
    """Draw stars whose rotation falls with R and |z|, with a different gradient in each mapped velocity."""
    rng = np.random.default_rng(seed)
    count = 60_000
    R = rng.uniform(7, 9, count)
    phi = rng.uniform(-1, 1, count) * half_azimuth
    height = rng.normal(0, 0.3, count)
    x, y, _ = FRAME.compute_offset_from_sun(R, phi, height)
    means = [3 * x, 220 - lag - 10 * R - 20 * np.abs(height) + 4 * y, 2 * y - x * np.sign(height)]
    stars = Stars(R, phi, height + MIDPLANE, *rng.normal(means, 5))
    return Sample.from_stars(stars, FRAME, Volume(7, 9, -4, 4))


def test_maps_recover_gradients_despite_tracer_mixture():
    maps = build_mean_velocity_maps(
        bin_face_on([make_tracer(0.12, 0, 0), make_tracer(0.05, 30, 1)], MIDPLANE)
    )
    x, y = np.meshgrid(maps[0][0].x, maps[0][0].y, indexing="ij")
    for (image, _), expected in zip(maps, [3 * x, 4 * y, 2 * y, -x], strict=True):
        assert np.isfinite(image.values).mean() > 0.9
        assert np.sqrt(np.nanmean((image.values - expected) ** 2)) < 0.35


def test_stars_without_azimuths_have_no_map():
    assert bin_face_on([replace(make_tracer(0.1, 0, 0), has_azimuth=False)], MIDPLANE) is None
    assert bin_face_on([make_tracer(0.0, 0, 0)], MIDPLANE) is None


def test_run_stores_the_histogram(tiny_run):
    assert load_statistics(Run(tiny_run)).face_on.star_counts.sum() == pytest.approx(20_000, rel=0.02)


def test_non_axisymmetry_averages_both_sides():
    reference = np.array([[-6000.0, 1000, 0], [-6000, -1000, 0]])
    a = np.array([[-6100.0, 1000, 306], [-6140, -900, 306]])
    np.testing.assert_allclose(compute_non_axisymmetry(a, reference), [[2], [-5], [5]])
