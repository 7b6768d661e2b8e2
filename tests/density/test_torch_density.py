import json
from dataclasses import asdict

import numpy as np
import pytest
import torch

from galaccel.density.basis import DensityBasis
from galaccel.density.plan import build_density_plan
from galaccel.models.factorised import SmoothDensity


@pytest.mark.parametrize("axisymmetric", [True, False])
def test_restored_module_matches_fit_and_gradient(disc, axisymmetric):
    sample = disc.draw_sample(5000, 0)
    plan = build_density_plan(sample, axisymmetric)
    fit = plan.fit_counts(plan.count_stars(sample.stars))
    density = SmoothDensity(DensityBasis(**json.loads(json.dumps(asdict(fit.basis)))))
    density.load_state_dict({"coefficients": torch.from_numpy(fit.coefficients)})

    # Most of these points lie outside the survey.
    points = np.random.default_rng(0).uniform([5, -1, -6], [11, 1, 6], (200, 1, 3)).transpose(2, 0, 1)
    R, phi, z = (torch.tensor(x, requires_grad=True) for x in points)
    log_density = density(R, phi, z)
    slopes = torch.stack(torch.autograd.grad(log_density.sum(), (R, z)))
    np.testing.assert_allclose(log_density.detach(), fit.log_density(*points), atol=1e-9)
    for slope, step in zip(slopes, 1e-5 * np.eye(3)[[0, 2], :, None, None], strict=True):
        difference = fit.log_density(*np.add(points, step)) - fit.log_density(*np.subtract(points, step))
        np.testing.assert_allclose(slope, difference / 2e-5, atol=1e-5)
    assert log_density.max() < 2
