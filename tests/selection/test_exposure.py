import numpy as np
import pytest

from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.volume import Volume
from galaccel.selection.exposure import CompletenessProfile, SurveyExposure

SPHERE = Volume(7, 9.3, -1.1, 1.1, max_distance=1.0)
EXPONENTIAL_PROFILE = CompletenessProfile(np.array([0.0, 1.0]), np.array([0.0, -2.0]))


@pytest.mark.parametrize("profile", [None, EXPONENTIAL_PROFILE])
def test_azimuthal_integral_matches_pointwise_exposure(profile):
    survey = SurveyExposure(Frame(), SPHERE, has_azimuth=True, profile=profile)
    R, z = np.array([7.5, 8.1, 8.6, 9.2]), np.array([0.3, 0.1, -0.5, 0.9])
    phi = np.linspace(-0.2, 0.2, 4001)
    pointwise = survey.evaluate(*np.broadcast_arrays(R[:, None], phi, z[:, None]))
    assert survey.integrate_over_azimuth(R, z, 1.0) == pytest.approx(np.trapezoid(pointwise, phi), rel=0.005)


def test_column_weights_restore_the_smooth_profile():
    rng = np.random.default_rng(0)
    distance = rng.uniform(0, 1, 20_000)
    completeness = EXPONENTIAL_PROFILE(distance) * rng.choice([0.5, 1.0], len(distance))
    profile = CompletenessProfile.from_column(distance, completeness)
    weights = profile.compute_weights(distance, completeness)
    np.testing.assert_allclose(weights * completeness, profile(distance))
    assert np.mean(weights**2) == pytest.approx(np.mean(weights), rel=0.02)
