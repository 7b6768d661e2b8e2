import numpy as np
import pytest

from galaccel.mock.gravity import MYR, MockGravity
from galaccel.mock.sampling import can_reach_radii
from galaccel.mock.settings import GALAXIES, MockSettings
from galaccel.mock.truth import Truth
from galaccel.utils.galpy_import import import_galpy


@pytest.fixture(scope="module")
def gravity():
    return MockGravity(GALAXIES["paper"])


@pytest.mark.filterwarnings("ignore:Using C implementation", "ignore:libgalpy_actionAngleTorus")
def test_orbits_match_galpy_and_are_reversible(gravity, draw_stars):
    stars = draw_stars(40)
    final = gravity.integrate_orbits(stars, 200)
    initial = [stars.R / 8, stars.v_R / 220, stars.v_phi / 220, stars.z / 8, stars.v_z / 220, stars.phi]
    orbits = import_galpy("orbit").Orbit(np.transpose(initial))
    end = 200 * MYR * 220 / 8
    potential = import_galpy("potential").MWPotential2014
    orbits.integrate(np.array([0, end]), potential, method="dop853_c", progressbar=False, numcores=1)
    assert np.median(np.abs(final.R - 8 * orbits.R(end))) < 0.01
    assert np.median(np.abs(final.z - 8 * orbits.z(end))) < 0.01
    assert gravity.integrate_orbits(final, -200).v_z == pytest.approx(stars.v_z, abs=1e-6)


def test_prefiltered_stars_never_reach_the_volume(gravity, draw_stars):
    stars = draw_stars(1000)
    can_reach = can_reach_radii(gravity, stars, 9.5, 10.0)
    assert 0.1 < can_reach.mean() < 0.9
    for time in (20, 40, 60, 100, 140):
        assert gravity.integrate_orbits(stars.take(~can_reach), time).R.max() < 9.5


def test_kick_at_time_zero_shifts_mean_v_z(draw_stars):
    assert draw_stars(20_000, kick={"fraction": 0.1}).v_z.mean() == pytest.approx(2, abs=0.6)


def test_forward_sampling_matches_backward_integrated_f(draw_stars):
    data = {"kick": {"fraction": 0.5, "time": 60}}
    perturbed = Truth(MockSettings.from_plain(data)).distribution
    steady = Truth(MockSettings()).distribution

    def compute_ratio(stars):
        return np.exp(perturbed.log_f(stars) - steady.log_f(stars))

    # The mean of any function over the kicked stars is its mean over the unkicked, weighted by the ratio.
    kicked_ratio, steady_ratio = compute_ratio(draw_stars(10_000, **data)), compute_ratio(draw_stars(10_000))
    expected = np.average(np.log(steady_ratio), weights=steady_ratio)
    assert np.log(kicked_ratio).mean() == pytest.approx(expected, abs=0.02)
    assert expected - np.log(steady_ratio).mean() > 0.1
