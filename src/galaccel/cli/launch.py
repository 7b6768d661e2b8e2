"""Launch a run's unfinished members as one Hydra multirun, with the stock sweeper and launchers."""

import argparse
import copy
import os
import shutil
import subprocess
from collections.abc import Sequence

from omegaconf import DictConfig

from galaccel.cli.entry import HydraMain, run_hydra
from galaccel.config import quote_value, skip_sweeper_validation
from galaccel.errors import UserError
from galaccel.storage.cache import OUTPUT_DIRECTORY
from galaccel.training.settings import MemberJob
from galaccel.training.workers import count_workers, open_worker_pool, preload_workers, set_environment

# These describe the submitting job. `srun` in the array would take them for its own, and fail.
JOB_VARIABLE_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_", "CUDA_VISIBLE_DEVICES")
CONTROLLER_VARIABLE_PREFIXES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")


class HydraLauncher:
    """Calls `task` with the flags of `command` and with `overrides`, which hold no sweep."""

    def __init__(
        self,
        task: HydraMain,
        command: argparse.Namespace,
        overrides: Sequence[str],
        launcher_config: DictConfig,
    ) -> None:
        self.task = task
        self.command = command
        self.overrides = overrides
        self.is_queued = launcher_config._target_.endswith(".SlurmLauncher")
        self.n_jobs = launcher_config.n_jobs if launcher_config._target_.endswith(".JoblibLauncher") else None
        if self.n_jobs == 0:
            raise UserError("hydra.launcher.n_jobs=0 would train nothing. Omit it to use every core.")
        if self.is_queued and not shutil.which("sbatch"):
            raise UserError("hydra/launcher=slurm needs Slurm, and there is no sbatch on this machine.")
        if self.is_queued and "%" in str(OUTPUT_DIRECTORY.absolute()):
            raise UserError(f"Slurm would expand the % in {OUTPUT_DIRECTORY.absolute()}. Work elsewhere.")

    def setup(self, thread_count: int, member_count: int) -> str:
        if self.is_queued:
            return ". Once Slurm takes the job array, it continues if this command stops: scancel ends it"
        if self.n_jobs is None:
            return ""
        preload_workers(thread_count)
        return f", {count_workers(self.n_jobs, thread_count, member_count)} at a time"

    def launch(self, jobs: Sequence[MemberJob]) -> None:
        if self.is_queued:
            self._submit_to_slurm(jobs)
        elif self.n_jobs is None:
            self._run_multirun(jobs, {})
        else:
            with open_worker_pool(self.n_jobs, jobs[0].settings.trainer.threads, len(jobs)) as options:
                overrides = {f"hydra.launcher.{key}": value for key, value in options.items()}
                self._run_multirun(jobs, overrides | {"+job.sweep_pid": os.getpid()})

    def _run_multirun(self, jobs: Sequence[MemberJob], extra_values: dict[str, object]) -> None:
        run = jobs[0].run
        values = {
            "name": run.name,
            "+job.run_directory": run.path,
            "+job.prepared_directory": jobs[0].prepared_directory,
            "hydra.sweep.dir": run.log_directory,
        } | extra_values
        command = copy.copy(self.command)
        command.flags = [*command.flags, "--multirun"]
        command.overrides = [*self.overrides, f"seed={','.join(str(job.seed) for job in jobs)}"]
        for key, value in values.items():
            literal = value if isinstance(value, int) else quote_value(str(value).replace("${", r"\${"))
            command.overrides.append(f"{key}={literal}")
        with skip_sweeper_validation():
            run_hydra(self.task, command)

    def _submit_to_slurm(self, jobs: Sequence[MemberJob]) -> None:
        run = jobs[0].run
        log_directory = run.log_directory
        if "%" in str(log_directory):  # Slurm and submitit expand %j and the like, so they get a link
            log_directory = OUTPUT_DIRECTORY.absolute() / f".logs-{run.id}"
            log_directory.unlink(missing_ok=True)
            log_directory.symlink_to(run.log_directory)
        inherited = [
            name
            for name in (os.environ if "SLURM_JOB_ID" in os.environ else ())
            if name.startswith(JOB_VARIABLE_PREFIXES) and not name.startswith(CONTROLLER_VARIABLE_PREFIXES)
        ]
        try:
            with set_environment(dict.fromkeys(inherited)):
                self._run_multirun(jobs, {"hydra.sweep.dir": log_directory})
        except RuntimeError as error:
            raise UserError(_describe_slurm_error(error, jobs)) from error


def _describe_slurm_error(error: RuntimeError, jobs: Sequence[MemberJob]) -> str:
    from submitit.core.utils import UncompletedJobError

    cause = " ".join(str(error).strip().splitlines()[:2])
    is_rejected = isinstance(error.__cause__, subprocess.CalledProcessError)  # submitit calls it a failed job
    if is_rejected or not isinstance(error, UncompletedJobError):
        return f"Slurm did not take the sweep, and nothing is queued: {cause}"
    unfinished = ", ".join(str(job.seed) for job in jobs if not job.run.is_finished(job.seed))
    return (
        f"Slurm ended a member: {cause}\nUnfinished: seed {unfinished}. Those still in squeue continue. "
        f"Check {jobs[0].run.log_directory / 'slurm'}, and then run the same command again."
    )
