import pytest

from galaccel.mock.sampling import ParentPopulation
from galaccel.mock.settings import MockSettings


@pytest.fixture(scope="session")
def cache_directory(shared_directory):
    return shared_directory / "cache"


@pytest.fixture(scope="session")
def draw_stars(cache_directory):
    """A function that draws the first `count` true stars of the mock with the given `data` keys."""

    def draw_stars(count, **data):
        return ParentPopulation(MockSettings.from_plain(data), cache_directory).draw_stars(count)

    return draw_stars
