"""The Lightning callbacks and checkpoint plugin with which a member reports progress and resumes."""

import csv
import itertools
import time
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from galaccel.storage.checkpoint import METADATA_KEY, write_checkpoint
from galaccel.storage.provenance import get_versions
from galaccel.training.settings import MemberJob
from galaccel.utils.files import write_atomically

PROGRESS_INTERVAL_SECONDS = 0.5


class ProgressWriter(Callback):
    """Writes the trained fraction to `path`, from which the sweep draws its progress bar."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.last_write_time = time.monotonic()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if time.monotonic() - self.last_write_time > PROGRESS_INTERVAL_SECONDS:
            self.last_write_time = time.monotonic()
            epochs = trainer.current_epoch + (batch_idx + 1) / trainer.num_training_batches
            self.path.write_text(f"{epochs / (trainer.max_epochs or 1):.4f}")


class ResumeCheckpoint(ModelCheckpoint):
    """Saves `directory`/last.ckpt at the end of an epoch, at most once in `interval_seconds`.

    Lightning's own `train_time_interval` saves within an epoch, from where a resumed member would differ.
    """

    def __init__(self, directory: Path, interval_seconds: float) -> None:
        super().__init__(directory, "last", save_on_train_epoch_end=True, enable_version_counter=False)
        self.interval_seconds = interval_seconds
        self.last_save_time = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_last_epoch = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not is_last_epoch and time.monotonic() - self.last_save_time >= self.interval_seconds:
            super().on_train_epoch_end(trainer, pl_module)
            self.last_save_time = time.monotonic()


class MemberCheckpointIO(TorchCheckpointIO):
    """Writes each checkpoint atomically, with the identity of `job`, and updates logs/seed_N.csv."""

    def __init__(self, job: MemberJob) -> None:
        super().__init__()
        self.job = job
        self.metadata: dict[str, Any] = {
            "seed": job.seed,
            "config": job.config,
            "fingerprint": job.run.fingerprint,
            "source_checksum": get_versions()["galaccel_source"],
        }

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if any(tensor.isnan().any() for tensor in checkpoint["state_dict"].values()):
            raise FloatingPointError("training diverged: some weights are NaN")
        history = checkpoint[METADATA_KEY]["history"]
        with (
            write_atomically(self.job.run.log_directory / f"seed_{self.job.seed}.csv") as temporary_file,
            temporary_file.open("w", newline="", encoding="utf-8") as file,
        ):
            rows = enumerate(itertools.zip_longest(*history.values()))
            csv.writer(file).writerows([["epoch", *history], *([epoch, *row] for epoch, row in rows)])
        write_checkpoint(Path(path), checkpoint, checkpoint[METADATA_KEY] | self.metadata, self.job.run)
