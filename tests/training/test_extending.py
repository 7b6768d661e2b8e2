"""The examples of docs/extending.md, and Lightning's and Hydra's stock interfaces."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import galaccel
from galaccel.cli import evaluate
from galaccel.cli.train import train
from galaccel.coordinates.phase_space import Stars
from galaccel.errors import UserError
from galaccel.models.learned import LearnedDistribution
from galaccel.storage.checkpoint import load_members
from galaccel.storage.run import Run

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "docs" / "examples"
pytestmark = pytest.mark.filterwarnings(r"ignore:\[")


@pytest.fixture
def train_toy(toy_settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda *arguments: train([*toy_settings, "hydra/launcher=basic", *arguments])[0]


def read_metrics(run):
    (file,) = run.log_directory.glob("metrics/seed_0-*/metrics.csv")
    return list(csv.DictReader(file.read_text().splitlines()))


def test_custom_callback_logs_through_the_stock_logger(train_toy):
    run = train_toy("+callbacks.norm._target_=custom_callback.WeightNorm")
    assert len([row for row in read_metrics(run) if float(row["weight_norm"] or 0) > 0]) == 10


def test_stock_callbacks_monitor_val_loss(train_toy):
    stop = "{_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:val_loss,min_delta:99,patience:2}"
    best = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:val_loss,dirpath:best}"
    run = train_toy(f"+callbacks.stop={stop}", f"+callbacks.best={best}")
    assert len(load_members(run).members[0].history["val_loss"]) == 3
    (checkpoint,) = Path("best").glob("*.ckpt")
    assert len(galaccel.DistributionModule.load_from_checkpoint(checkpoint).models) == 1


def test_trainer_arguments_reach_the_trainer(train_toy):
    run = train_toy("trainer.max_epochs=4", "+trainer.check_val_every_n_epoch=2", "~logger")
    history = load_members(run).members[0].history
    assert (len(history["train_loss"]), len(history["val_loss"])) == (4, 2)
    assert not (run.log_directory / "metrics").exists()
    with pytest.raises(UserError, match="max_epoks"):
        train_toy("name=typo", "+trainer.max_epoks=4")


def test_config_name_selects_a_primary_config(train_toy):
    Path("mine").mkdir()
    Path("mine/small.yaml").write_text("defaults: [train, _self_]\nname: small\nmodel: {hidden: 4}\n")
    run = train_toy("--config-dir", "mine", "--config-name", "small", "~data.bootstrap")
    assert (run.name, run.config["model"]["hidden"], run.bootstrap) == ("small", 4, True)


def test_custom_flow_trains_and_loads_only_with_its_class(train_toy, capsys):
    run = train_toy(
        "-m", "seed=0,1", "--config-dir", str(EXAMPLES / "conf"), "model=gaussian", "model.steps=300"
    )
    from custom_flow import GaussianFlow

    z = np.array([-0.4, 0.4])
    a_z = galaccel.load_ensemble(run.path, model_class=GaussianFlow).acceleration(R=8.0, z=z)["a_z"].value
    np.testing.assert_allclose(a_z, -(20**2) * np.tanh(z / 0.4) / 0.2, rtol=0.15)  # σ² ∂ ln ν/∂z

    checkpoint = run.get_member_file(0)
    module = galaccel.DistributionModule.load_from_checkpoint(checkpoint, model_class=GaussianFlow)
    assert isinstance(module.models[0], GaussianFlow)
    with pytest.raises(UserError, match=r"model_class=custom_flow\.GaussianFlow"):
        galaccel.DistributionModule.load_from_checkpoint(checkpoint)
    with pytest.raises(UserError, match=r"model_class=custom_flow\.GaussianFlow"):
        galaccel.load_ensemble(run.path)
    evaluate.main([f"run={run.path}", "model_class=custom_flow.GaussianFlow"])
    assert "Circular speed" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["format_1", "format_3"])
def test_load_from_checkpoint_gives_the_members_log_f(name):
    directory = CHECKOUT / "tests" / "fixtures" / name
    module = galaccel.DistributionModule.load_from_checkpoint(directory / "members" / "seed_1.ckpt")
    coordinates = np.array([[8.1, 0.0, 0.3, 10.0, 210.0, -5.0]]).T
    member = LearnedDistribution(load_members(directory).members[1].models[0])
    expected = member.log_f(Stars(*coordinates[..., None]))[0]
    np.testing.assert_allclose(module(*torch.from_numpy(coordinates).split(3)), expected, rtol=1e-6)


def test_held_out_log_likelihood_is_comparable_across_seeds_and_models(train_toy):
    settings = ["-m", "seed=0,1", "data.validation_fraction=0.2", "model.steps=200"]
    members = [
        member
        for model in ("factorised", "two_flows")
        for member in load_members(train_toy(*settings, f"model={model}", f"name={model}")).members
    ]
    assert len({member.held_out_star_count for member in members}) == 1
    # Minus the entropy of the toy disc: Gaussian in v, logistic in z, and uniform in R and φ.
    expected = -(np.log(35 * 25 * 20 * (2 * np.pi * np.e) ** 1.5) + np.log(0.2) + 2 + np.log(2 * 8 * 0.2))
    np.testing.assert_allclose([member.held_out_log_likelihood for member in members], expected, atol=0.2)


def test_copied_checkpoints_give_the_runs_results(tiny_run, tmp_path):
    directory = shutil.copytree(Run(tiny_run).member_directory, tmp_path / "copied checkpoints")
    command = [sys.executable, CHECKOUT / "evaluate.py", f"run={directory}"]
    subprocess.run(command, check=True, cwd=tmp_path)
    summary = json.loads((directory / "evaluation" / "summary.json").read_text())
    expected = galaccel.load_ensemble(tiny_run).summary()
    assert summary["v_circ"]["value"] == pytest.approx(expected["v_circ"]["value"], rel=1e-6)
    assert summary["held_out_log_likelihood"] == expected["held_out_log_likelihood"] is not None


def test_copied_checkpoints_of_format_3_name_the_missing_files(tmp_path):
    directory = shutil.copytree(CHECKOUT / "tests/fixtures/format_3/members", tmp_path / "copied")
    with pytest.raises(UserError, match=r"run\.json and findings/"):
        Run(directory)
