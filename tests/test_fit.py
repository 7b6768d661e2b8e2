import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy import units as u
from astropy.table import Table

import galaccel
from galaccel import fitting
from galaccel.cli.train import train
from galaccel.storage.checkpoint import load_members

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
UNGUARDED = """
import sys, galaccel
print("script started", flush=True)
keys = {"data": {"frame.R0": 8.0}, "model": {"steps": 40, "batch_size": 128}}
print(len(galaccel.fit(sys.argv[1], members=2, out="outputs/script", **keys).members))
"""


@pytest.fixture(autouse=True)
def use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_script_with_no_guard_trains_the_members_of_the_command_line(toy_catalogue, toy_settings, capsys):
    Path("script.py").write_text(UNGUARDED)
    done = subprocess.run([sys.executable, "script.py", toy_catalogue], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("script started") == 1 and done.stdout.endswith("\n2\n")

    settings = [*toy_settings, "data.frame.R0=8.0", "hydra/launcher=basic"]
    from_script = load_members("outputs/script").members[1]
    (from_command,) = load_members(train([*settings, "seed=1"])[0]).members
    assert from_script.config == from_command.config | {"name": "script"}
    weights = (
        torch.load(f"outputs/{name}/members/seed_1.ckpt")["state_dict"] for name in ("script", "default")
    )
    torch.testing.assert_close(*weights, rtol=0, atol=0)

    # The command extends the run, and the same stars as a table find it finished.
    train([*settings, "name=script", "seed=2"])
    keys = {"data": {"frame": {"R0": np.float32(8)}}, "model": {"steps": 40, "batch_size": 128}}
    ensemble = galaccel.fit(Table.read(toy_catalogue), members=3, out=Path("outputs/script"), **keys)
    assert "Nothing to train" in capsys.readouterr().out
    assert len(ensemble.members) == 3


def test_with_no_out_each_catalogue_has_a_run_of_its_own(toy_catalogue, monkeypatch):
    monkeypatch.setattr(fitting.pipeline, "train", lambda *_: None)
    monkeypatch.setattr("galaccel.ensemble.load_ensemble", lambda path, **_: path)
    table = Table.read(toy_catalogue)
    first, again, fewer = (galaccel.fit(source) for source in (toy_catalogue, table, table[:5000]))
    assert first == again != fewer
    assert galaccel.fit(toy_catalogue, model={"kind": "two_flows"}) != first


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"members": 0}, "members must be an integer from 1"),
        ({"data": {"max_distanse": 1}}, "Did you mean data.max_distance"),
        ({"data": {"max_distance": 1.5 * u.kpc}}, "plain numbers, in kpc"),
        ({"data": {"path": "x"}}, "first argument"),
        ({"data": "mock"}, "data must be"),
        ({"model": {"kind": "flow"}}, "Choose from: factorised"),
        ({"trainer": {"threads": 0}}, "trainer.threads must be"),
        ({"out": 3}, "out must be"),
        ({}, "No such file"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, cause):
    with pytest.raises(galaccel.UserError, match=cause):
        galaccel.fit("absent.fits", **arguments)
    assert not list(Path().iterdir())


def test_tab_completion_finds_the_public_calls():
    assert {
        "DistributionModule",
        "fit",
        "load_ensemble",
        "read_catalogue",
        "UserError",
        "__version__",
    } == set(dir(galaccel))
