import re
from pathlib import Path

import pytest
import yaml

from galaccel.errors import UserError
from galaccel.mock.sampling import ParentPopulation
from galaccel.mock.settings import GALAXIES, POPULATIONS, IsothermalPopulation, MockSettings, SkySettings

DISC = {"kind": "MiyamotoNagai", "share": 1, "a": 3, "b": 0.3}


def test_mock_config_matches_defaults():
    data = yaml.safe_load((Path(__file__).parents[2] / "conf/data/mock.yaml").read_text())
    assert MockSettings.from_plain(data) == MockSettings.from_plain({}) == MockSettings()


def test_sky_config_matches_defaults():
    data = yaml.safe_load((Path(__file__).parents[2] / "conf/data/sky.yaml").read_text())
    assert MockSettings.from_plain(data).sky == SkySettings()


@pytest.mark.parametrize(
    ("data", "released"),
    [
        ({}, "mock-d8be531137e736e3"),
        (
            {"potential": [DISC], "populations": [{"h_R": 3, "sigma_R": 40}], "R0": 8, "max_distance": 1},
            "mock-0b4e6ed81cdc0465",
        ),
    ],
)
def test_cache_keys_match_release(data, released):
    """The key also seeds the draw, so a different key would change the stars of a stored run."""
    assert ParentPopulation(MockSettings.from_plain(data), Path()).streams[0].directory.name == released


def test_named_galaxy_supplies_absent_keys():
    settings = MockSettings.from_plain({"potential": "heavy", "R0": 8.5, "n_stars": 1e5})
    assert settings.galaxy.populations == POPULATIONS["heavy"]
    assert (settings.galaxy.v_c, settings.volume.R_min, settings.volume.R_max, settings.frame.R0) == (
        240,
        7.5,
        9.5,
        8.5,
    )
    assert settings.n_stars == 100_000
    assert isinstance(settings.n_stars, int)


def test_lists_define_a_galaxy():
    galaxy = MockSettings.from_plain({"potential": [DISC], "populations": [{"sigma": 30}]}).galaxy
    assert galaxy.components[0].parameters == {"a": 3, "b": 0.3}
    assert galaxy.populations == (IsothermalPopulation(1, 30),)


@pytest.mark.parametrize("name", GALAXIES)
def test_component_shares_sum_to_one(name):
    assert sum(component.share for component in GALAXIES[name].components) == pytest.approx(1)


@pytest.mark.parametrize(
    ("data", "expected_text"),
    [
        ({"n_stars": 0}, "data.n_stars"),
        ({"n_stars": 1e9}, "100000000"),
        ({"n_stars": 10.5}, "an integer"),
        ({"n_stars": "many"}, "data.n_stars"),
        ({"seed": True}, "data.seed"),
        ({"sampler": "gibbs"}, "exact or emcee"),
        ({"R_min": 9, "R_max": 7}, "data.R_max"),
        ({"z_max": float("nan")}, "data.z_max"),
        ({"max_distance": 1500}, "data.max_distance"),
        ({"potential": "milky_way"}, "dark_disc"),
        ({"potential": DISC}, "data.potential"),
        ({"potential": []}, "1 to 20"),
        ({"potential": ["NFW"]}, "data.potential[0] must be a mapping"),
        ({"potential": [{"share": 1}]}, "data.potential[0].kind"),
        (
            {"potential": [DISC | {"_target_": "galpy.potential.NFWPotential"}]},
            "no key data.potential[0]._target_",
        ),
        ({"potential": [DISC | {"share": 0.5}]}, "add up to 0.5"),
        ({"potential": [DISC | {"b": None}]}, "data.potential[0].b"),
        ({"populations": [{"sigma": 30}, {"sigma_R": 30}]}, "data.populations[1].sigma"),
        ({"potential": "barred", "populations": "paper"}, "data.populations=isothermal"),
        ({"pattern_speed": 20}, "data.populations=isothermal"),
        ({"kick": 0.1}, "data.kick must be a mapping"),
        ({"kick": {"fraction": 0.1}, "sampler": "emcee"}, "data.sampler=exact"),
        ({"kick": {"fraction": 0.1}, "potential": "barred"}, "data.kick.fraction=0"),
        ({"errors": {"parallax": 25}}, "data.errors.parallax"),
        ({"errors": {"applied": "no"}}, "true or false"),
        ({"fading": {"law": "linear"}}, "data.fading.law"),
        ({"R0": 5, "max_distance": 4.5}, "at most R0 - 1"),
        ({"sky": {"limit": 140}, "max_distance": 1}, "data.sky.limit"),
        ({"sky": {}}, "data.max_distance"),
        ({"sky": {}, "potential": "barred"}, "isothermal"),
    ],
)
def test_invalid_settings_raise_and_name_the_key(data, expected_text):
    with pytest.raises(UserError, match=re.escape(expected_text)):
        MockSettings.from_plain(data)
