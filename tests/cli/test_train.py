"""The training command, with its members trained in this process."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.table import Table

from galaccel import pipeline
from galaccel.cli import train as command
from galaccel.coordinates.sky import to_sky
from galaccel.errors import UserError
from galaccel.io.catalogue import read_catalogue
from galaccel.storage.checkpoint import load_members
from galaccel.training.module import DistributionModule


@pytest.fixture
def train(tmp_path, monkeypatch, toy_settings):
    monkeypatch.chdir(tmp_path)
    return lambda *more: command.train(["hydra/launcher=basic", *toy_settings, "model.steps=3", *more])


def test_a_single_run_trains_seed_zero_and_prints_the_next_command(train, capsys):
    (run,) = train("name=my run")
    assert run.path == Path("outputs/my run").absolute()
    assert run.list_stored_seeds() == run.expected_seeds == [0]
    assert capsys.readouterr().out.endswith("galaccel-evaluate 'run=outputs/my run'\n")
    with (run.log_directory / "seed_0.csv").open() as log:
        logged = [float(row["val_loss"]) for row in csv.DictReader(log)]
    assert logged == load_members(run).members[0].history["val_loss"]
    assert "Trained 1 member in" in (run.log_directory / "sweep.log").read_text()
    assert not run.get_resume_directory(0).exists()


def test_running_again_trains_only_what_is_missing_or_damaged(train, capsys, monkeypatch):
    (run,) = train("-m", "seed=0,1")
    first_time = run.get_member_file(0).stat().st_mtime_ns
    second = run.get_member_file(1).read_bytes()
    second_weights = torch.load(run.get_member_file(1))["state_dict"]
    monkeypatch.setattr(pipeline, "build_cache_entry", lambda *_: pytest.fail("the catalogue was read again"))
    train("-m", "seed=0,1", "trainer.checkpoint_seconds=5")
    assert "Nothing to train" in capsys.readouterr().out

    run.get_member_file(1).write_bytes(second[:-500])
    (run,) = train("-m", "seed=range(3)")
    assert "Member 1 is damaged" in capsys.readouterr().out
    assert run.get_member_file(0).stat().st_mtime_ns == first_time
    torch.testing.assert_close(
        torch.load(run.get_member_file(1))["state_dict"], second_weights, rtol=0, atol=0
    )
    assert run.list_stored_seeds() == run.expected_seeds == [0, 1, 2]


def test_a_name_is_bound_to_its_stars_and_model(train, toy_catalogue):
    train()
    with pytest.raises(UserError, match=r"model\.hidden: \d+ -> 5"):
        train("model.hidden=5")
    with pytest.raises(UserError, match=r"data\.bootstrap: true -> false"):
        train("data.bootstrap=false")

    moved = Path(shutil.copy(toy_catalogue, "result (1), déjà.csv"))
    (run,) = train(f"data.path={moved}", "seed=1")
    assert run.config["data"]["path"] == str(moved.absolute())
    assert not load_members(run).problems

    moved.write_text("".join(moved.read_text().splitlines(keepends=True)[:-50]))
    with pytest.raises(UserError, match=r"the stars: .*fingerprint"):
        train(f"data.path={moved}", "seed=2")


def test_a_list_of_files_and_a_file_of_identifiers_may_move_too(train, toy_catalogue):
    header, *rows = toy_catalogue.read_text().splitlines()
    rows = [f"{index},{row}" for index, row in enumerate(rows)]
    Path("old").mkdir()
    for name, part in (("a", rows[:3000]), ("b", rows[3000:])):
        Path(f"old/{name}.csv").write_text("\n".join([f"source_id,{header}", *part, ""]))
    Path("old/ids.txt").write_text("5\n4000\n")
    (run,) = train("data.path=[old/a.csv,old/b.csv]", "data.exclude_ids=old/ids.txt")
    assert run.description.counts["cuts"]["exclude_ids"] == 2

    Path("old").rename("new")
    moved = "data.path=[new/a.csv,new/b.csv]"
    (run,) = train(moved, "data.exclude_ids=new/ids.txt", "seed=1")
    assert len(load_members(run).members) == 2
    with pytest.raises(UserError, match="fingerprint"):
        train(moved, "data.exclude_ids=[5]", "seed=2")


def test_without_axisymmetry_a_sky_catalogue_is_complete_by_default(train, toy_catalogue):
    toy = read_catalogue(toy_catalogue)
    Table(to_sky(toy.stars, toy.frame).get_columns() | {"seen": np.full(len(toy), 0.5)}).write("sky.fits")

    def get_selection(name, *more):
        return train("data.path=sky.fits", f"name={name}", *more)[0].description.selection

    free = "model.axisymmetric=false"
    assert get_selection("usual") == "infer"
    assert get_selection("free", free) == "complete"
    assert get_selection("known", free, "data.completeness_column=seen") == "column"
    with pytest.raises(UserError, match="without axisymmetry"):
        get_selection("refused", free, "data.selection=infer")


def test_a_sweep_over_exclusions_needs_a_name_for_each(train):
    with pytest.raises(UserError, match=r"would mix members.*data\.exclude_ids"):
        train("-m", "data.exclude_ids=[1],[2]")


def test_a_sweep_may_fill_several_runs(train):
    runs = train("-m", "model.hidden=4,6", "name=h${model.hidden}")
    assert [(run.name, run.config["model"]["hidden"]) for run in runs] == [("h4", 4), ("h6", 6)]


def test_an_experiment_of_ones_own_may_bring_its_seeds(train):
    Path("mine/experiment").mkdir(parents=True)
    overlay = {"name": "pair", "hydra": {"sweeper": {"params": {"seed": "3,4"}}}}
    Path("mine/experiment/pair.yaml").write_text("# @package _global_\n" + json.dumps(overlay))
    (run,) = train("-m", "--config-dir", "mine", "experiment=pair")
    assert (run.name, run.list_stored_seeds()) == ("pair", [3, 4])


def test_members_that_diverge_or_crash_are_named_and_stop_no_other(train, monkeypatch):
    step = DistributionModule.training_step

    def run_faulty_step(module, batch):
        seed = module.trainer.datamodule.seed
        if seed == 1:
            raise IndexError("a bug")
        if seed == 0:
            batch[0].batches[0].fill_(float("nan"))
        return step(module, batch)

    monkeypatch.setattr(DistributionModule, "training_step", run_faulty_step)
    with pytest.raises(UserError, match=r"(?s)2 members .* failed.*seed 0: .*seed 1: IndexError\('a bug'\)"):
        train("-m", "seed=range(3)")
    loaded = load_members("outputs/default")
    assert [member.seed for member in loaded.members] == [2]
    assert [problem[:19] for problem in loaded.problems] == ["Member 0 is missing", "Member 1 is missing"]
    assert "run_faulty_step" in Path("outputs/default/logs/seed_1.error.txt").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["data.nstars=5"], "Did you mean data.n_stars?"),
        (["+model.hiden=5"], "Did you mean model.hidden?"),
        (["data.path=a.csv"], "a key of data=catalogue"),
        (["model=flow"], "Choose from: factorised, paper, two_flows"),
        (["logger=null"], "Choose from: csv, tensorboard, wandb"),
        (["model=[factorised,paper]"], "Choose from: factorised"),
        (["~data"], "no data"),
        (["+trainer.devices=2"], "one device"),
        (["trainer.precision=64"], "+trainer.precision="),
        (["model._target_=absent.Flow"], "cannot be imported"),
        (["hydra.launcher.n_jobs=two"], "Integer"),
        (["data=catalogue"], "needs data.path="),
        (["data=catalogue", "data.path=no such (1).csv"], "no such (1).csv"),
        (["seed=range(4)"], "-m"),
        (["-m", "seed=range(1000000000)"], "1 to 10000 members"),
        (["-m", "seed=0,-1"], "seed must be an integer"),
        (["-m", "model.hidden=4,6"], "would mix members"),
        (["name=../outside"], "cannot name a directory"),
        (["name=.."], "cannot name a directory"),
        (["gaia.fits"], "key=value"),
        (["outputs/gaia"], "run=outputs/gaia"),
        (["data.bootstrap=maybe"], "true or false"),
        (["trainer.threads=0"], "trainer.threads"),
    ],
)
def test_bad_input_gets_one_line_before_anything_is_written(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["galaccel-train", *arguments])
    with pytest.raises(SystemExit, match="1"):
        command.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_the_sweeps_own_process_imports_no_heavy_library(toy_settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GALACCEL_CACHE", str(tmp_path / "cache"))
    script = "import sys; from galaccel.cli.train import main; main(); print(*sys.modules, file=sys.stderr)"
    arguments = [sys.executable, "-c", script, *toy_settings, "model.steps=3"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "Preparing the stars" in done.stdout and "Trained 1 member" in done.stdout
    assert not {"torch", "galpy", "matplotlib", "wandb"} & set(done.stderr.split())


def test_the_workers_server_imports_what_a_member_needs():
    """The server passes over an ImportError in silence, and every worker would then import for itself."""
    script = "import sys, galaccel.training.preload; assert 'nflows' in sys.modules; print(1, flush=True)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stdout == b"1\n"
