"""Submission through the real submitit, to an sbatch that records what it gets and then refuses."""

import os
import re
from pathlib import Path

import pytest

from galaccel.cli.train import train
from galaccel.errors import UserError

SBATCH = """#!/bin/sh
env > submitted.env
cp "$1" submitted.sh
echo "sbatch: error: invalid partition specified: shrot" >&2
exit 1
"""


@pytest.fixture
def submit(tmp_path, monkeypatch, toy_settings):
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(SBATCH)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.chdir(tmp_path)

    def submit_and_get_error(*more):
        with pytest.raises(UserError) as refused:
            train(["-m", "seed=0,1", *toy_settings, "hydra/launcher=slurm", *more])
        return str(refused.value)

    return submit_and_get_error


def test_a_refused_submission_is_not_reported_as_running(submit):
    message = submit("hydra.launcher.partition=shrot")
    assert "did not take the sweep" in message and "invalid partition" in message
    assert "squeue" not in message


def test_an_interactive_job_passes_on_the_users_choices_but_not_its_own_shape(submit, monkeypatch):
    job_variables = {
        "SLURM_JOB_ID",
        "SLURM_CPU_BIND",
        "SLURM_MEM_PER_CPU",
        "SRUN_DEBUG",
        "CUDA_VISIBLE_DEVICES",
    }
    user_variables = {"SLURM_CONF", "SBATCH_ACCOUNT"}
    for name in job_variables | user_variables:
        monkeypatch.setenv(name, "1")
    submit()
    passed = {line.partition("=")[0] for line in Path("submitted.env").read_text().splitlines()}
    assert passed & (job_variables | user_variables) == user_variables
    assert job_variables <= set(os.environ)


def test_a_percent_sign_in_the_name_is_not_expanded(submit):
    submit("name=top10%tail%j")
    output = re.search(r"--output=(.*)/slurm/", Path("submitted.sh").read_text())[1]
    assert "%" not in output
    assert Path(output).samefile("outputs/top10%tail%j/logs")
    assert [path.name for path in Path("outputs").glob("top*")] == ["top10%tail%j"]
