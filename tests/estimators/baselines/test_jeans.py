import numpy as np
import pytest

from galaccel.estimators.jeans import BinnedVariance, JeansModel


@pytest.mark.parametrize("name", ["jeans"])
def test_acceleration_solves_the_jeans_equation_with_its_tilt_term(galaxy, survey):
    z = np.array([-2.0, -0.1, 0.4, 1.5])
    theta = np.array([[0.0, *galaxy.parameters.values()]])
    np.testing.assert_allclose(
        JeansModel(survey(galaxy, 5000), None).a_z(theta, z)[0], galaxy.a_z(z), rtol=1e-6
    )


def test_small_bins_do_not_bias_the_fitted_variance():
    bins = np.arange(400_000) // 20
    v = np.random.default_rng(0).normal(3, 10, len(bins))
    variance = BinnedVariance.measure(bins, 0 * v, 0 * v, v)
    assert np.average(variance.value, weights=variance.error**-2) == pytest.approx(100, rel=0.015)
