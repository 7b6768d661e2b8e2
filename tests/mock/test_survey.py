import json
from typing import get_args

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from galaccel.coordinates.sky import to_sky
from galaccel.errors import UserError
from galaccel.io.settings import SampleSettings
from galaccel.mock.settings import CompletenessLaw, MockSettings
from galaccel.mock.survey import detect_stars, generate_mock_table, prepare_mock, simulate_measurements
from galaccel.selection.tracers import split_catalogue

FRAME = MockSettings().frame
ERRORS = {"parallax": 0.03, "parallax_fraction": 0.02, "proper_motion": 0.05, "radial_velocity": 2.0}


@pytest.fixture
def make_sample(cache_directory):
    def make_sample(**data):
        settings = SampleSettings.from_plain(data)
        catalogue, strategy, volume = prepare_mock(MockSettings.from_plain(data), settings, cache_directory)
        (candidate,) = split_catalogue(catalogue, settings, strategy, volume).candidates
        return candidate.sample

    return make_sample


def test_perfect_survey_returns_true_stars(make_sample, draw_stars):
    sample = make_sample(n_stars=5000)
    assert sample.stars.v_z == pytest.approx(draw_stars(5000).v_z, abs=1e-4)
    assert (sample.selection, sample.has_errors, sample.counts["stars"]) == ("complete", False, 5000)
    assert 0 < sample.volume.z_max - np.abs(sample.stars.z).max() <= 0.1


def test_errors_have_quoted_size_unless_not_applied(draw_stars):
    stars = draw_stars(10_000)
    true = to_sky(stars, FRAME)
    sky = simulate_measurements(stars, MockSettings.from_plain({"errors": ERRORS, "missing_rv": 0.3}))
    quoted = simulate_measurements(stars, MockSettings.from_plain({"errors": ERRORS | {"applied": False}}))
    for name in ("parallax", "pmra", "pmdec", "radial_velocity"):
        pulls = (getattr(sky, name) - getattr(true, name)) / getattr(sky, f"{name}_error")
        assert np.nanstd(pulls) == pytest.approx(1, abs=0.04)
        assert np.array_equal(getattr(quoted, name), getattr(true, name))
    assert quoted.parallax_error == pytest.approx(np.hypot(0.03, 0.02 * true.parallax))
    assert np.isnan(sky.radial_velocity).mean() == pytest.approx(0.3, abs=0.02)


def test_stars_scatter_both_into_and_out_of_the_volume(make_sample, draw_stars):
    galaxy = {"potential": "barred", "max_distance": 0.5}  # quick to draw
    sample = make_sample(n_stars=40_000, errors={"parallax_fraction": 0.05}, **galaxy)
    assert sample.counts["stars"] == 40_000

    def compute_edge_fraction(stars):
        return np.mean(FRAME.compute_distance(stars.R, stars.phi, stars.z) > 0.475)

    expected = compute_edge_fraction(draw_stars(40_000, **galaxy))
    assert compute_edge_fraction(sample.stars.take(sample.inside)) == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize("law", get_args(CompletenessLaw))
def test_detection_rate_matches_completeness(law, draw_stars):
    stars = draw_stars(20_000)
    settings = MockSettings.from_plain({"fading": {"law": law, "scale": 1.2}, "dust": {"fraction": 0.5}})
    detected, columns = detect_stars(stars, settings)
    edges = [0, 0.5, 0.8, 1.1, 1.4]
    true = np.histogram(FRAME.compute_distance(stars.R, stars.phi, stars.z), edges)[0]
    distance = FRAME.compute_distance(detected.R, detected.phi, detected.z)
    assert np.histogram(distance, edges, weights=1 / columns["completeness"])[0] == pytest.approx(
        true, rel=0.08
    )
    assert len(detected) < 0.8 * len(stars)


def test_dust_cloud_has_configured_position(draw_stars):
    stars = draw_stars(5000)
    sky = to_sky(stars, FRAME)
    offset = SkyCoord(sky.ra * u.deg, sky.dec * u.deg).separation(
        SkyCoord(200, -25, unit="deg", frame="galactic")
    )
    behind = (offset.deg < 30) & (1 / sky.parallax > 0.4)
    cloud = {"fraction": 1, "l": 200, "b": -25, "radius": 30, "distance": 0.4}
    detected, _ = detect_stars(stars, MockSettings.from_plain({"dust": cloud}))
    assert behind.sum() > 100
    assert np.sum(np.isin(stars.R, detected.R) == behind) <= 1


def test_incomplete_sphere_has_requested_count_and_inferred_selection(make_sample, cache_directory):
    data = {"n_stars": 3000, "potential": "barred", "max_distance": 1.0, "fading": {"law": "magnitude"}}
    sample = make_sample(**data)
    assert (sample.selection, sample.counts["stars"], sample.completeness) == ("infer", 3000, None)
    assert make_sample(selection="column", **data).completeness.min() == pytest.approx(0.5, abs=0.01)
    table = generate_mock_table(MockSettings.from_plain(data), cache_directory)
    assert len(table) == 3000
    assert table["parallax"].min() >= 1
    assert table["phot_g_mean_mag"].max() == pytest.approx(14.5, abs=0.02)
    assert json.loads(table.meta["galaccel"])["volume"]["max_distance"] == 1


def test_low_detected_fraction_raises(make_sample):
    with pytest.raises(UserError, match=r"data\.fading\.scale"):
        make_sample(fading={"law": "gaussian", "scale": 0.05})


def test_selection_column_without_completeness_raises(make_sample):
    with pytest.raises(UserError, match=r"data\.fading\.law"):
        make_sample(selection="column")
