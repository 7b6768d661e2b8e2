import re

import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame, Stars
from galaccel.coordinates.sky import to_sky
from galaccel.io.catalogue import read_catalogue

FRAME = Frame()


def draw_disc(count, seed=0, hot_fraction=0.1):
    rng = np.random.default_rng(seed)
    R, phi, z = rng.normal([[8.1], [0], [0]], [[0.5], [0.06], [0.3]], (3, count))
    v = rng.normal(0, [[30], [20], [16]], (3, count)) * np.where(rng.random(count) < hot_fraction, 2.2, 1)
    return Stars(R, phi, z, v[0], v[1] + 225, v[2])


def get_cut_warnings(stars):
    catalogue = read_catalogue(to_sky(stars, FRAME).get_columns(), parallax_zero_point=0.0)
    return [warning.message for warning in catalogue.warnings if warning.code == "velocity_cut"]


CUTS = {
    "v_z, at about -?5[0-9] ": lambda s: np.abs(s.v_z) < 55,
    "v_phi, at about 18[0-9] ": lambda s: s.v_phi > 180,
    "the radial velocity, at about -?(79|80) ": lambda s: np.abs(to_sky(s, FRAME).radial_velocity) < 80,
    "the speed about": lambda s: s.v_R**2 + (s.v_phi - 232) ** 2 + s.v_z**2 < 70**2,
}


@pytest.mark.parametrize("pattern", CUTS)
def test_warning_names_the_truncated_velocity(pattern):
    stars = draw_disc(100_000)
    (message,) = get_cut_warnings(stars.take(CUTS[pattern](stars)))
    assert re.search(pattern, message)


@pytest.mark.parametrize("count", [3000, 7000, 20_000, 100_000])
def test_gaussian_is_not_truncated(count):
    assert not any(get_cut_warnings(draw_disc(count, seed, hot_fraction=0)) for seed in range(5))


def test_fast_cluster_is_not_a_truncation():
    stars = draw_disc(100_000)
    for velocity, mean in [(stars.v_R, -300), (stars.v_phi, 10), (stars.v_z, 40)]:
        velocity[:150] = np.random.default_rng(1).normal(mean, 2, 150)
    assert not get_cut_warnings(stars)


def test_clipping_a_few_outliers_is_not_a_truncation():
    stars = draw_disc(100_000)
    assert (np.abs(stars.v_z) > 110).any()
    assert not get_cut_warnings(stars.take(np.abs(stars.v_z) < 110))
