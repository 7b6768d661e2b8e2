"""With the real wandb client: offline, or against a broken server on loopback."""

import http.server
import json
import shutil
import struct
import threading

import numpy as np
import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from galaccel.cli.train import train
from galaccel.errors import UserError
from galaccel.storage.checkpoint import load_members
from galaccel.storage.run import Run
from galaccel.training import loggers, wandb_logger
from galaccel.training.module import DistributionModule
from galaccel.training.settings import parse_logger_config

BLOCK, HEADER, FULL_RECORD, LAST_PART = 32768, 7, 1, 4  # of LevelDB's log format, which .wandb files use


@pytest.fixture(autouse=True)
def use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def settings(toy_settings):
    return ["-m", *toy_settings, "model.steps=4", "logger=wandb", "name=disc", "hydra/launcher=basic"]


def iterate_records(file):
    content, position, parts = file.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if (left := BLOCK - position % BLOCK) < HEADER:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        parts += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (FULL_RECORD, LAST_PART):
            yield Record.FromString(parts)
            parts = b""


def read_offline_runs(run):
    """For each directory that wandb wrote, oldest first: the run's identity, and its rows."""
    runs = []
    for file in sorted(
        run.log_directory.glob("wandb/offline-run-*/*.wandb"), key=lambda file: file.stat().st_mtime
    ):
        stored = list(iterate_records(file))
        rows = [
            {".".join(item.nested_key) or item.key: json.loads(item.value_json) for item in r.history.item}
            for r in stored
            if r.HasField("history")
        ]
        runs.append((next(record.run for record in stored if record.HasField("run")), rows))
    return runs


def test_each_member_is_one_run_of_the_group_and_a_resumed_one_keeps_its_id(settings, monkeypatch, capsys):
    step = DistributionModule.training_step
    epochs_trained = []

    def step_until_crash(module, batch):
        epochs_trained.append(module.current_epoch)
        if len(epochs_trained) == 3:
            raise MemoryError
        return step(module, batch)

    monkeypatch.setattr(DistributionModule, "training_step", step_until_crash)
    with pytest.raises(UserError, match="seed 0: MemoryError"):
        train([*settings, "seed=0,1", "trainer.checkpoint_seconds=0"])
    (run,) = train([*settings, "seed=0,1"])
    assert epochs_trained == [0, 1, 2, 0, 1, 2, 3, 2, 3]
    assert "wandb sync" in capsys.readouterr().out

    logged = read_offline_runs(run)
    assert {identity.run_group for identity, _ in logged} == {"disc"}
    assert len({identity.run_id for identity, _ in logged}) == 2
    for member in load_members(run).members:
        parts = [part for part in logged if part[0].display_name == f"disc-seed_{member.seed}"]
        assert len({identity.run_id for identity, _ in parts}) == 1
        for loss in ("train_loss", "val_loss"):
            assert [row[loss] for row in parts[-1][1] if loss in row] == pytest.approx(member.history[loss])


def test_a_broken_server_does_not_stop_training(settings, monkeypatch, capsys):
    requests = []

    class Broken(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.path)
            self.send_error(400)

    with http.server.HTTPServer(("127.0.0.1", 0), Broken) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        (run,) = train(settings)
        server.shutdown()
    assert requests
    assert "wandb failed" in capsys.readouterr().err
    assert run.list_stored_seeds() == [0]
    ((_, rows),) = read_offline_runs(run)
    assert sum("train_loss" in row for row in rows) == 4


def test_a_failure_while_logging_does_not_stop_training(settings, monkeypatch):
    def raise_error(*_, **__):
        raise ConnectionError

    monkeypatch.setattr(wandb.Run, "log", raise_error)
    monkeypatch.setattr(wandb.Run, "finish", raise_error)
    assert train(settings)[0].list_stored_seeds() == [0]


def test_the_evaluation_joins_the_group_with_its_numbers_and_figures(tiny_run, tmp_path):
    from PIL import Image

    run = Run(shutil.copytree(tiny_run, tmp_path / "copy"))
    Image.fromarray(np.zeros((4, 4, 3), np.uint8)).save("map.png")
    summary = {
        "members": 4,
        "v_circ": {"value": 220.0, "lo": 219.0, "hi": 221.0, "sys": 2.5},
        "rho_dark": None,
    }
    loggers.publish_evaluation(parse_logger_config({"kind": "wandb"}), run, summary, [tmp_path / "map.png"])
    ((identity, (row, _)),) = read_offline_runs(run)
    assert identity.run_group == "copy"
    assert (row["members"], row["v_circ"], row["v_circ_hi"], row["v_circ_sys"]) == (4, 220, 221, 2.5)
    assert list(run.log_directory.glob("wandb/offline-run-*/files/media/images/map*.png"))


def test_going_online_needs_a_login_to_the_users_server_and_respects_wandb_offline(tmp_path, monkeypatch):
    def get_mode(offline=False):
        try:
            return wandb_logger.choose_wandb_mode(offline)
        finally:
            wandb.teardown()

    (tmp_path / "netrc").write_text("machine 127.0.0.1:9 login user password none\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    assert get_mode() == "offline"
    (tmp_path / "settings").write_text("[default]\nbase_url = http://127.0.0.1:9\n")  # by wandb login --host
    assert get_mode() == "online"
    assert get_mode(offline=True) == "offline"
    (tmp_path / "wandb").mkdir(exist_ok=True)
    (tmp_path / "wandb" / "settings").write_text("[default]\nmode = offline\n")  # by wandb offline
    assert get_mode() == "offline"


def test_a_login_to_wandbs_former_host_counts_for_its_new_one_alone(tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password none\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    assert wandb_logger._has_login("https://api.forge.coreweave.com")
    assert not wandb_logger._has_login("http://127.0.0.1:9")
