import numpy as np
import pytest

from galaccel.density.grid import CountGrid, WeightedPoints, build_quadrature
from galaccel.selection.exposure import SurveyExposure


@pytest.mark.parametrize(("radius", "tolerance"), [(1.5, 1e-3), (0.5, 3e-3), (0.01, 0.02)])
def test_quadrature_gives_volume_of_sun_centred_spheres(disc, sphere, radius, tolerance):
    sample = disc.draw_sample(5000, 0, sphere)
    survey = SurveyExposure(sample.frame, sphere, has_azimuth=True)
    stars = WeightedPoints.from_stars(sample.stars, survey, weights=None)
    grid = CountGrid.from_stars(stars, sphere, survey.frame, by_azimuth=False, by_distance=True)
    nodes = build_quadrature(grid, survey, star_count=40_000)
    volume = nodes.weight[nodes.distance <= radius].sum()
    assert volume == pytest.approx(4 / 3 * np.pi * radius**3, rel=tolerance)
