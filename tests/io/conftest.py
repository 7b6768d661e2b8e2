"""Small catalogues with known coordinates."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.sky import to_sky

UNITS = {"ra": "deg", "dec": "deg", "parallax": "mas", "pmra": "mas/yr", "pmdec": "mas/yr"}


@pytest.fixture(scope="session")
def true_stars(disc):
    return disc(60)


@pytest.fixture
def gaia(true_stars):
    """`true_stars` as the archive lists them. Every fifth has no radial velocity."""
    sky, count = to_sky(true_stars, Frame()), len(true_stars)
    table = Table({"source_id": 4161585441691080449 + 2 * np.arange(count)} | sky.get_columns(), units=UNITS)
    table["radial_velocity"] = MaskedColumn(sky.radial_velocity, mask=np.arange(count) % 5 == 4, unit="km/s")
    return table


@pytest.fixture
def assert_true(true_stars):
    """Return a function that checks that a catalogue holds the stars of the `gaia` fixture."""

    def check(catalogue, tolerance=1e-6):
        assert (catalogue.row_count, catalogue.dropped) == (len(true_stars), {})
        for name, expected in vars(true_stars).items():
            if name.startswith("v_"):
                expected = np.where(np.arange(len(expected)) % 5 == 4, np.nan, expected)
            np.testing.assert_allclose(catalogue[name], expected, atol=tolerance, rtol=0)

    return check
