import numpy as np
import pytest

from galaccel.estimators.baseline import LAYER_COUNT, fold_into_cells, group_layers


class UniformGalaxy:
    def compute_density(self, R, z):
        return np.ones(np.broadcast(R, z).shape)

    def draw_velocities(self, R, z, rng):
        return np.zeros((2, len(R)))


@pytest.mark.parametrize(
    ("completeness", "fraction"),
    [(None, 1), (lambda distance: 1 - distance / 0.8, 1 / 4)],
)
def test_exposure_sums_to_sphere_without_low_latitudes(survey, completeness, fraction):
    sample = survey(UniformGalaxy(), 200_000, max_distance=0.8, min_latitude=30)
    cells = fold_into_cells(sample, completeness, half_width=1, z_max=1, ring_count=18)
    assert cells.exposure.sum() == pytest.approx(fraction * 4 / 3 * np.pi * 0.8**3 / 2, rel=0.005)


def test_every_vertical_bin_is_full():
    layer = np.minimum(np.random.default_rng(0).exponential(25, 5000).astype(int), LAYER_COUNT - 1)
    stars = np.bincount(group_layers(layer, 400)[layer])
    assert 400 <= stars.min() <= stars.max() < 1000
