"""The same settings must draw the same stars in every release: a stored run records only settings."""

import numpy as np
import pytest

from galaccel.mock.settings import MockSettings
from galaccel.mock.survey import generate_mock_table

SETTINGS = {
    "paper": {},
    "kick": {"seed": 3, "kick": {"fraction": 0.5, "time": 20}},
    "emcee": {"potential": "barred", "sampler": "emcee"},
    "observed": {
        "potential": "barred",
        "max_distance": 1.0,
        "errors": {"parallax": 0.03, "proper_motion": 0.05, "radial_velocity": 2},
        "missing_rv": 0.3,
        "fading": {"law": "magnitude"},
        "dust": {"fraction": 0.5},
    },
    "sky": {
        "populations": "dark_disc",
        "max_distance": 1.0,
        "errors": {"parallax": 0.025, "radial_velocity": 6.4},
        "sky": {"gap": 11, "binaries": 0.4, "keep_hot": True},
    },
}
COLUMNS = ("parallax", "pmra", "radial_velocity", "phot_g_mean_mag")
# The released means of those columns over 200 stars. A mock with no photometry has only the first three.
EXPECTED_MEANS = {
    "paper": [1.40010183, 0.50168159, -0.15119654],
    "kick": [1.22556461, -2.46168239, -3.29030640],
    "emcee": [1.05637098, -1.92233117, -0.37525270],
    "observed": [1.64787212, -2.77760684, -4.67693727, 12.81931784],
    "sky": [1.89907576, -1.93451378, -2.68810585, 13.50940280],
}


@pytest.mark.parametrize("name", SETTINGS)
def test_stars_match_release(name, tmp_path):
    table = generate_mock_table(MockSettings.from_plain(SETTINGS[name] | {"n_stars": 200}), tmp_path)
    means = [np.ma.mean(table[column]) for column in COLUMNS if column in table.colnames]
    assert means == pytest.approx(EXPECTED_MEANS[name], abs=1e-6)
