"""A member of several tracers: one fit, one checkpoint."""

import numpy as np
import pytest
import torch

from galaccel.cli.train import train
from galaccel.errors import UserError
from galaccel.storage.checkpoint import load_members
from galaccel.storage.prepared import load_tracers
from galaccel.training import datamodule
from galaccel.training.module import DistributionModule


@pytest.fixture
def trained(toy_settings, tmp_path, monkeypatch):
    """Trains a member on that many copies of one tracer."""
    monkeypatch.chdir(tmp_path)

    def fit(name, copies):
        monkeypatch.setattr(datamodule, "load_tracers", lambda directory: load_tracers(directory) * copies)
        (run,) = train(
            [*toy_settings, f"name={name}", "trainer.checkpoint_seconds=0", "hydra/launcher=basic"]
        )
        return load_members(run).members[0]

    return fit


def test_each_tracer_has_its_own_draw_and_does_not_disturb_the_others(trained):
    (alone,), (first, second) = trained("one", 1).models, trained("two", 2).models
    torch.testing.assert_close(first.state_dict(), alone.state_dict(), rtol=0, atol=1e-4)
    assert not np.allclose(first.density.coefficients, second.density.coefficients)


def test_a_resumed_member_ends_with_the_same_weights(trained, monkeypatch, capsys):
    uninterrupted, step = trained("uninterrupted", 2), DistributionModule.training_step

    def run_failing_step(module, batch):
        if module.current_epoch == 8:  # among the steps that are averaged
            raise RuntimeError("stopped")
        return step(module, batch)

    with monkeypatch.context() as patch, pytest.raises(UserError, match="stopped"):
        patch.setattr(DistributionModule, "training_step", run_failing_step)
        trained("resumed", 2)
    resumed = trained("resumed", 2)
    assert "resumes after epoch 8" in capsys.readouterr().out
    assert resumed.history == uninterrupted.history
    for model, reference in zip(resumed.models, uninterrupted.models, strict=True):
        torch.testing.assert_close(model.state_dict(), reference.state_dict(), rtol=0, atol=0)
