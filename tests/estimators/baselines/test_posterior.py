import numpy as np

from galaccel.estimators import baseline
from galaccel.estimators.baseline import UniformPrior


def test_chain_converges_on_truncated_gaussian(monkeypatch):
    monkeypatch.setattr(baseline, "INITIAL_STEP_COUNT", 200)

    def log_likelihood(theta):
        return -0.5 * (((theta[:, 0] - 30) / 0.1) ** 2 + theta[:, 1] ** 2)

    posterior = baseline.sample_posterior(
        log_likelihood, [UniformPrior(0, 5, 100), UniformPrior(0, 4, 10)], seed=0
    )
    assert posterior.converged
    assert len(posterior.draws) > 200 // baseline.STEPS_PER_DRAW * baseline.WALKER_COUNT
    np.testing.assert_allclose(posterior.draws.mean(axis=0), [30, np.sqrt(2 / np.pi)], atol=0.04)
    np.testing.assert_allclose(posterior.draws.std(axis=0), [0.1, np.sqrt(1 - 2 / np.pi)], rtol=0.06)
