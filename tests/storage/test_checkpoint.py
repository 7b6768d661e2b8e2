import json
import shutil
from pathlib import Path

import pytest
import torch

from galaccel.errors import UserError
from galaccel.storage.checkpoint import METADATA_KEY, load_members, write_checkpoint
from galaccel.storage.run import FORMAT_VERSION, Run


@pytest.fixture
def run(tiny_run, tmp_path):
    return Run(shutil.copytree(tiny_run, tmp_path / "moved (1)"))


def update_manifest(run, **changes):
    file = run.path / "run.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_a_moved_run_loads_from_its_directory_or_its_members_directory(run):
    for source in (run, run.path, run.member_directory):
        loaded = load_members(source)
        assert [member.seed for member in loaded.members] == [0, 1, 2, 3]
        assert not loaded.problems


def test_a_member_is_a_lightning_checkpoint_of_json_values(run):
    checkpoint = torch.load(run.get_member_file(2), weights_only=True)
    assert {"state_dict", "epoch", "pytorch-lightning_version"} <= set(checkpoint)
    assert "optimizer_states" not in checkpoint
    metadata = checkpoint[METADATA_KEY]
    assert (metadata["format"], metadata["seed"], metadata["config"]["seed"]) == (FORMAT_VERSION, 2, 2)
    assert metadata["fingerprint"] == run.fingerprint


def delete(file):
    file.unlink()


def truncate(file):
    file.write_bytes(file.read_bytes()[:2000])


def replace_by_neighbour(file):
    shutil.copy(file.with_name("seed_0.ckpt"), file)


def get_first_weights(checkpoint):
    return next(tensor for tensor in checkpoint["state_dict"].values() if tensor.is_floating_point())


def perturb_weight(file):
    checkpoint = torch.load(file, weights_only=True)
    get_first_weights(checkpoint).add_(1)
    torch.save(checkpoint, file)


def make_rewriting_fault(change):
    """A fault that comes with a correct checksum."""

    def apply_fault(file):
        checkpoint = torch.load(file, weights_only=True)
        change(checkpoint)
        write_checkpoint(file, checkpoint, checkpoint[METADATA_KEY], Run(file.parent))

    return apply_fault


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (delete, "is missing"),
        (truncate, "is damaged"),
        (perturb_weight, "checksum"),
        (replace_by_neighbour, "a copy of member 0"),
        (make_rewriting_fault(lambda stored: get_first_weights(stored).fill_(float("nan"))), "NaN"),
        (make_rewriting_fault(lambda stored: stored[METADATA_KEY].update(fingerprint="0")), "other stars"),
        (
            make_rewriting_fault(lambda stored: stored[METADATA_KEY]["config"]["model"].update(hidden=3)),
            "model.hidden",
        ),
        (
            make_rewriting_fault(
                lambda stored: stored[METADATA_KEY]["model"]["settings"].update(target="os.system")
            ),
            "rebuilt",
        ),
    ],
)
def test_a_bad_member_is_named_and_the_others_load(run, fault, words):
    fault(run.get_member_file(1))
    loaded = load_members(run)
    assert [member.seed for member in loaded.members] == [0, 2, 3]
    (problem,) = loaded.problems
    assert problem.startswith("Member 1 ")
    assert words in problem


def test_nothing_stored_is_executed(run, tmp_path):
    marker_file = tmp_path / "executed"

    class Pickled:
        def __reduce__(self):
            return Path.touch, (marker_file,)

    torch.save({"state_dict": Pickled()}, run.get_member_file(1))
    update_manifest(run, config=run.config | {"_target_": "builtins.open", "_args_": [str(marker_file), "w"]})
    assert len(load_members(run.path).members) == 3
    assert not marker_file.exists()


def test_a_newer_format_asks_for_an_upgrade(run):
    make_rewriting_fault(lambda stored: stored[METADATA_KEY].update(format=99))(run.get_member_file(1))
    with pytest.raises(UserError, match=r"seed_1\.ckpt has format version 99.*Upgrade"):
        load_members(run)
    update_manifest(run, format=99)
    with pytest.raises(UserError, match=r"run\.json has format version 99.*Upgrade"):
        Run(run.path)


def test_what_is_not_a_usable_run_is_refused_with_the_cause(run):
    with pytest.raises(UserError, match=r"does not exist\. Runs in .*: moved \(1\)"):
        Run(run.path.with_name("mvoed"))
    with pytest.raises(UserError, match="is not a run"):
        Run(run.log_directory)
    shutil.rmtree(run.member_directory)
    with pytest.raises(UserError, match="no usable member"):
        load_members(run)
    (run.path / "run.json").write_text("<html>")
    with pytest.raises(UserError, match="is damaged"):
        Run(run.path)
