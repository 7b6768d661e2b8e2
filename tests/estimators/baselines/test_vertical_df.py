from copy import copy

import numpy as np
import pytest

from galaccel.estimators.registry import BASELINES


@pytest.mark.parametrize("name", ["vertical_df"])
def test_converges_on_isothermal_stars_with_unconstrained_weights(name, galaxy, survey):
    isothermal = copy(galaxy)
    isothermal.sigma = np.full(3, 24.0)
    z = np.array([0.3, 1.0])
    result = BASELINES[name].fit(survey(isothermal, 200_000), z)
    assert result.converged
    assert result.parameters["sigma_2"][0].value == pytest.approx(24, rel=0.02)
    error = (result.a_z_hi - result.a_z_lo) / 2
    assert np.all(np.abs(result.a_z - isothermal.a_z(z)) < 3.5 * error)
    assert np.all(error < 0.03 * np.abs(result.a_z))
