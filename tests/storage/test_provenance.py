import hashlib
import json

import numpy as np
import pytest

import galaccel
from galaccel.cli.train import train
from galaccel.storage import provenance
from galaccel.storage.run import Run


def test_a_run_records_its_input_and_the_code_that_trained_each_member(
    toy_settings, toy_catalogue, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    command, today = [*toy_settings, "model.steps=2", "hydra/launcher=basic"], provenance.get_versions()
    train(["-m", "seed=0,1", *command])
    monkeypatch.setattr(provenance, "get_versions", lambda: today | {"galaccel": "99"})
    (run,) = train(["-m", "seed=0,1,2", *command])

    content = toy_catalogue.read_bytes()
    assert run.provenance["input"] == [
        {"path": str(toy_catalogue), "bytes": len(content), "sha256": hashlib.sha256(content).hexdigest()}
    ]
    versions = [(each["seeds"], each["versions"]["galaccel"]) for each in run.provenance["training"]]
    assert versions == [([0, 1], galaccel.__version__), ([2], "99")]
    assert today["numpy"] == np.__version__


def test_seeds_trained_by_the_same_code_share_an_entry():
    first = provenance.update_provenance(provenance.EMPTY_PROVENANCE, [], [3])
    assert [each["seeds"] for each in provenance.update_provenance(first, [], [1])["training"]] == [[1, 3]]


@pytest.mark.parametrize(
    "stored", [None, "text", {"input": [1], "training": []}, {"input": [], "training": [{}]}]
)
def test_a_damaged_record_is_refused_in_a_line(tiny_run, tmp_path, stored):
    manifest = json.loads((tiny_run / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"provenance": stored}))
    with pytest.raises(galaccel.UserError, match="is damaged"):
        Run(tmp_path)
