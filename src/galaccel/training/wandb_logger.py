"""Lightning's logger for Weights & Biases, changed so that it never prompts and never stops the training."""

import netrc
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import wandb
from pytorch_lightning.loggers import WandbLogger

HOST_ALIASES = {"api.forge.coreweave.com": "api.wandb.ai"}  # wandb also accepts a login to the second
TIMEOUT_SECONDS = 30  # for the server's first answer, and for the final uploads


class ResilientWandbLogger(WandbLogger):
    """One wandb run with the id `version`, in the group `name`. It logs offline if it cannot log online."""

    def __init__(
        self, save_dir: str, name: str, version: str, offline: bool = False, **arguments: Any
    ) -> None:
        label = version.rpartition("-")[0]
        preferred_mode = "offline"
        with tolerate_wandb_errors():
            preferred_mode = choose_wandb_mode(offline)
        settings = wandb.Settings(
            silent=True,
            console="off",
            init_timeout=TIMEOUT_SECONDS,
            finish_timeout=TIMEOUT_SECONDS,
            # Surveying the machine and its packages takes about as long as training a member.
            x_disable_meta=True,
            x_disable_stats=True,
            x_save_requirements=False,
        )
        defaults: dict[str, Any] = {
            "reinit": "create_new",
            "group": name,
            "job_type": "evaluation" if label == "evaluation" else "member",
        }
        for mode in (preferred_mode, "offline", "disabled"):
            options: dict[str, Any] = {
                "mode": mode,
                "resume": "allow" if mode == "online" else None,
                "settings": settings,
            }
            super().__init__(f"{name}-{label}", save_dir, version, **defaults | options | arguments)
            with tolerate_wandb_errors():
                _ = self.experiment  # starts the run
                return
            with tolerate_wandb_errors():
                wandb.teardown()  # releases the id

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with tolerate_wandb_errors():
            super().log_metrics(metrics, step)


def choose_wandb_mode(offline: bool) -> str:
    """Choose online only with a login, so that wandb never prompts, and never against `wandb offline`."""
    user_settings = wandb.setup(wandb.Settings(silent=True)).settings  # from their files and environment
    if user_settings.mode == "disabled":
        return "disabled"
    is_online = user_settings.mode == "online" and not offline and _has_login(user_settings.base_url)
    return "online" if is_online else "offline"


def finish_wandb_run(logger: WandbLogger, exit_code: int) -> None:
    """End the run of `logger`. Otherwise this worker's next member would log into it."""
    with tolerate_wandb_errors():
        logger.experiment.finish(exit_code)
    with tolerate_wandb_errors():
        wandb.teardown()  # only this flushes an offline run


@contextmanager
def tolerate_wandb_errors() -> Iterator[None]:
    """Print an exception of the block as one line, and continue."""
    try:
        yield
    except Exception as error:
        print(f"wandb failed, and galaccel continues: {error!s:.200}", file=sys.stderr)


def _has_login(server_url: str) -> bool:
    """Return True if wandb would find a key, in the environment or where `wandb login` stores it."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        hosts = netrc.netrc(os.environ.get("NETRC", Path.home() / ".netrc")).hosts
    except OSError, netrc.NetrcParseError:
        return False
    host = urlparse(server_url).netloc
    return host in hosts or HOST_ALIASES.get(host) in hosts
