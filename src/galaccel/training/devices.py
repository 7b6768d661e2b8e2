"""Choose the device on which a member trains."""

import getpass
import itertools
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from galaccel.errors import UserError

MAX_MEMBERS_PER_GPU = 1
POLL_SECONDS = 0.1


@contextmanager
def acquire_gpu(accelerator: str, prefers_gpu: bool) -> Iterator[int | None]:
    """Yield the index of the CUDA GPU with the fewest members, or None to train on the CPU.

    `accelerator` is cpu, gpu or auto, which takes a working GPU only if the model `prefers_gpu`. The slots
    are file locks, so they hold across sweeps, and a killed member frees its own.
    """
    # Lightning asks torch only to count the cards. One whose driver is too old is then "available", and even
    # training on the CPU fails as it saves that card's random state.
    os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)
    with warnings.catch_warnings(action="ignore"):
        gpu_count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if accelerator == "cpu" or (accelerator == "auto" and not prefers_gpu):
        gpu_count = 0
    unusable: set[int] = set()
    while len(unusable) < gpu_count:
        for slot, index in itertools.product(range(MAX_MEMBERS_PER_GPU), range(gpu_count)):
            if index not in unusable and (lock := _try_lock_slot(index, slot)):
                with lock:
                    if _is_usable(index):
                        yield index
                        return
                unusable.add(index)
        time.sleep(POLL_SECONDS)
    if accelerator == "gpu":
        raise UserError("trainer.accelerator=gpu, but torch finds no CUDA GPU that works. Use cpu or auto.")
    yield None


def _try_lock_slot(index: int, slot: int) -> Any:
    directory = Path(tempfile.gettempdir()) / f"galaccel-gpus-{getpass.getuser()}"
    directory.mkdir(mode=0o700, exist_ok=True)
    uuid = torch.cuda.get_device_properties(index).uuid  # unlike the index, the same in every process
    with suppress(Timeout):
        return FileLock(directory / f"{uuid}-{slot}.lock").acquire(blocking=False)
    return None


def _is_usable(index: int) -> bool:
    """Run one operation, since the card may be too old for torch, or have no free memory."""
    try:
        return (torch.ones(2, device=f"cuda:{index}") * 2).sum().item() == 4
    except RuntimeError:
        return False
