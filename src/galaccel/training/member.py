"""Train one member: instantiate the data, the module, the callbacks, the logger and the trainer, then fit."""

import gc
import logging
import shutil
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from galaccel.storage.checkpoint import METADATA_KEY, CheckpointError, read_checkpoint
from galaccel.storage.provenance import get_versions
from galaccel.training.callbacks import MemberCheckpointIO, ProgressWriter, ResumeCheckpoint
from galaccel.training.devices import acquire_gpu
from galaccel.training.loggers import open_logger
from galaccel.training.settings import MemberJob


def train_member(job: MemberJob) -> None:
    """Store the finished member in the run. If another sweep is training it, wait for that one."""
    run = job.run
    with run.get_member_lock(job.seed):
        if run.is_finished(job.seed):
            return
        job.progress_file.parent.mkdir(parents=True, exist_ok=True)
        job.progress_file.write_text("0")
        # A fixed count, and not the idle cores: the number of threads changes the last digits of a sum.
        torch.set_num_threads(job.settings.trainer.threads)
        model_class = job.settings.model.import_model_class()
        with (
            warnings.catch_warnings(),
            acquire_gpu(job.settings.trainer.accelerator, model_class.PREFERS_GPU) as gpu_index,
            open_logger(job.config.get("logger"), run, f"seed_{job.seed}") as logger,
        ):
            _suppress_lightning_messages()
            _fit_member(job, gpu_index, logger)
        gc.collect()  # the Trainer's reference cycles hold this member's stars
        shutil.rmtree(run.get_resume_directory(job.seed), ignore_errors=True)
        for temporary_file in run.path.glob(f"*/.partial-*-seed_{job.seed}.*"):  # of a killed write
            temporary_file.unlink()


def _fit_member(job: MemberJob, gpu_index: int | None, logger: Any) -> None:
    config = job.config
    settings = job.settings.trainer
    datamodule = _build_factory(config["datamodule"])(job.prepared_directory, job.seed, config["data"])
    module = _build_factory(config["module"])(config["model"])
    callbacks = [
        *(
            instantiate(callback, _convert_="all")
            for callback in (config.get("callbacks") or {}).values()
            if callback
        ),
        ProgressWriter(job.progress_file),
        ResumeCheckpoint(job.run.get_resume_directory(job.seed), settings.checkpoint_seconds),
    ]
    checkpoint_io = MemberCheckpointIO(job)
    trainer_config = {key: value for key, value in config["trainer"].items() if key not in vars(settings)}
    trainer = _build_factory({"default_root_dir": str(job.run.log_directory)} | trainer_config)(
        accelerator="cpu" if gpu_index is None else "cuda",
        devices=1 if gpu_index is None else [gpu_index],
        callbacks=callbacks,
        logger=logger or False,
        plugins=[LightningEnvironment(), checkpoint_io],  # Lightning's Slurm handling conflicts with submitit
    )
    if logger:
        logger.log_hyperparams(config)
    try:
        trainer.fit(module, datamodule=datamodule, ckpt_path=_find_resume_checkpoint(job), weights_only=True)
    except SIGTERMException:  # which would end the process with status 0
        sys.exit(128 + signal.SIGTERM)

    log_likelihood, star_count = datamodule.compute_held_out_log_likelihood(module.models)
    if logger and log_likelihood is not None:
        logger.log_metrics({"held_out_log_likelihood": log_likelihood})
    checkpoint_io.metadata |= {"held_out_log_likelihood": log_likelihood, "held_out_star_count": star_count}
    trainer.save_checkpoint(job.run.get_member_file(job.seed), weights_only=True)


def _build_factory(config: dict[str, Any]) -> Any:
    """Bind the keys of `config` to its `_target_`, for a call that adds the run-time arguments."""
    return instantiate(config, _partial_=True, _convert_="all")


def _find_resume_checkpoint(job: MemberJob) -> Path | None:
    """Return the last checkpoint if it is intact and this code wrote it. A restart gives the same member."""
    path = job.run.get_resume_directory(job.seed) / "last.ckpt"
    try:
        checkpoint = read_checkpoint(path, job.run, job.seed)
    except CheckpointError:
        return None
    if checkpoint[METADATA_KEY].get("source_checksum") != get_versions()["galaccel_source"]:
        return None
    print(f"Member {job.seed} resumes after epoch {checkpoint['epoch'] + 1}.", flush=True)
    return path


def _suppress_lightning_messages() -> None:
    """Hide the notes on devices and loader workers, which every member would repeat."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
        warnings.filterwarnings("ignore", module=name)
