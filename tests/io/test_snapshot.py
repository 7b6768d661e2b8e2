"""A simulation's snapshot is distinguished from observed stars, and has no errors from the solar frame."""

import numpy as np
import pytest

from galaccel import read_catalogue
from galaccel.io.settings import CatalogueSettings
from galaccel.selection.tracers import choose_selection_strategy, split_catalogue

COUNT = 3000
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("columns", "is_snapshot"),
    [
        ({}, False),
        ({"mass": RNG.uniform(0.5, 3, COUNT)}, False),
        ({"mass": RNG.uniform(4e3, 7e3, COUNT)}, True),
        ({"Masses": np.ones(COUNT)}, True),
        ({"phi": RNG.uniform(-np.pi, np.pi, COUNT)}, True),
    ],
    ids=["observed", "stellar masses", "heavy particles", "equal particles", "full ring"],
)
def test_only_a_snapshot_has_an_exact_frame(toy_catalogue, columns, is_snapshot):
    stars = np.genfromtxt(toy_catalogue, delimiter=",", names=True, max_rows=COUNT)
    catalogue = read_catalogue({name: stars[name] for name in stars.dtype.names} | columns)
    settings = CatalogueSettings.from_plain({})
    split = split_catalogue(catalogue, settings, choose_selection_strategy(catalogue, settings, True))
    assert split.frame_is_exact == is_snapshot
