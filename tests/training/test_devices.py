"""The choice of device, with simulated GPUs."""

import os
import tempfile
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import torch

from galaccel.cli.train import train
from galaccel.config import compose_config, resolve_config
from galaccel.errors import UserError
from galaccel.models.settings import BUILT_IN_MODELS
from galaccel.pipeline import prepare_stars
from galaccel.training import devices
from galaccel.training.datamodule import StarDataModule
from galaccel.training.module import DistributionModule
from galaccel.training.settings import RunSettings


@pytest.fixture
def simulate_gpus(monkeypatch, tmp_path):
    def install_gpus(*are_usable):
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(are_usable))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(are_usable))
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: SimpleNamespace(uuid=index))
        monkeypatch.setattr(devices, "_is_usable", lambda index: are_usable[index])

    return install_gpus


def acquire_gpus(member_count, accelerator="gpu", prefers_gpu=False):
    with ExitStack() as stack:
        return [
            stack.enter_context(devices.acquire_gpu(accelerator, prefers_gpu)) for _ in range(member_count)
        ]


def test_members_spread_evenly_over_the_usable_gpus_and_release_them(simulate_gpus, monkeypatch):
    monkeypatch.setattr(devices, "MAX_MEMBERS_PER_GPU", 3)
    simulate_gpus(True, False, True)
    assert acquire_gpus(5) == [0, 2, 0, 2, 0]
    assert acquire_gpus(1) == [0]


def test_a_member_waits_while_every_slot_is_taken(simulate_gpus, monkeypatch):
    simulate_gpus(True)
    monkeypatch.setattr(devices, "MAX_MEMBERS_PER_GPU", 1)
    with ExitStack() as first_member:
        first_member.enter_context(devices.acquire_gpu("gpu", False))
        waits = []
        monkeypatch.setattr(devices.time, "sleep", lambda seconds: waits.append(first_member.close()))
        assert acquire_gpus(1) == [0]
    assert len(waits) == 1


def test_auto_takes_a_gpu_only_for_a_model_that_prefers_one(simulate_gpus):
    simulate_gpus(True)
    assert acquire_gpus(1, "auto", prefers_gpu=True) == [0]
    assert acquire_gpus(1, "auto") == acquire_gpus(1, "cpu", prefers_gpu=True) == [None]


@pytest.mark.parametrize("are_usable", [(), (False,)])
def test_without_a_usable_gpu_auto_takes_the_cpu_and_gpu_is_an_error(simulate_gpus, are_usable):
    simulate_gpus(*are_usable)
    assert acquire_gpus(1, "auto", prefers_gpu=True) == [None]
    with pytest.raises(UserError, match="no CUDA GPU"):
        acquire_gpus(1)


def test_an_old_driver_does_not_stop_training_on_the_cpu(toy_settings, tmp_path, monkeypatch):
    def raise_driver_error():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTORCH_NVML_BASED_CUDA_CHECK", "1")  # as importing Lightning leaves it
    monkeypatch.setattr(torch.cuda, "is_available", lambda: "PYTORCH_NVML_BASED_CUDA_CHECK" in os.environ)
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", raise_driver_error)
    (run,) = train([*toy_settings, "model.steps=2", "trainer.accelerator=cpu", "hydra/launcher=basic"])
    assert run.list_stored_seeds() == [0]


@pytest.mark.parametrize(
    ("kind", "missing"), [*((kind, 0.0) for kind in BUILT_IN_MODELS), ("factorised", 0.5)]
)
def test_a_training_step_has_no_tensor_tied_to_the_cpu(kind, missing, monkeypatch):
    """Like a GPU, the meta device rejects operations between its tensors and the CPU's."""
    overrides = ["data.n_stars=4000", f"data.missing_rv={missing}", f"model={kind}", "model.steps=2"]
    config = resolve_config(compose_config("train", overrides))
    with prepare_stars(RunSettings.from_plain(config)) as stars:
        data = StarDataModule(stars.directory, seed=0)
        data.setup("fit")
    meta = torch.device("meta")
    module = DistributionModule(config["model"])
    module.build_models(data)
    module.to(meta)
    # Meta tensors hold no values, so treat every star as one with no radial velocity.
    monkeypatch.setattr(torch.Tensor, "nonzero", lambda mask: torch.arange(len(mask), device=meta)[:, None])
    (optimizer,), _ = module.configure_optimizers()
    monkeypatch.setattr(
        module,
        "optimizers",
        lambda: SimpleNamespace(
            optimizer=optimizer, param_groups=optimizer.param_groups, step=optimizer.step
        ),
    )
    module.training_step(data.transfer_batch_to_device([data.tracers[0].get_training_steps(0, 1)], meta, 0))
    gradient = optimizer.param_groups[0]["params"][0].grad
    assert {tensor.device for tensor in [gradient, *module.state_dict().values()]} == {meta}
