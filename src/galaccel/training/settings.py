"""The settings of a run, and the job of training one of its members."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from galaccel.errors import UserError
from galaccel.io.settings import CatalogueSettings, SampleSettings
from galaccel.mock.settings import MockSettings
from galaccel.models.settings import ModelSettings
from galaccel.settings import Between, Settings, StrictBool, load_group_options
from galaccel.storage.run import Run

# A member trains on one device, and galaccel supplies these arguments of its Trainer.
RESERVED_TRAINER_KEYS = {"devices", "num_nodes", "strategy", "plugins", "callbacks", "logger"}


@dataclass(frozen=True)
class TrainerSettings(Settings):
    """The `trainer` keys that galaccel reads. The others are passed to Lightning's Trainer."""

    GROUP = "trainer"
    SHARES_GROUP = True

    accelerator: Literal["auto", "cpu", "gpu"] = "auto"
    threads: Annotated[int, Between(1, 1024)] = 1  #: for each member
    checkpoint_seconds: Annotated[float, Between(0)] = 60  #: the minimum time between two checkpoints


@dataclass(frozen=True)
class DrawSettings(Settings):
    """How each member draws its own stars from the prepared ones."""

    GROUP = "data"
    SHARES_GROUP = True

    bootstrap: StrictBool = True
    resample_errors: StrictBool = True
    validation_fraction: Annotated[float, Between(0, 0.5)] = 0.01


def parse_logger_config(config: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a logger's config. Python callers name an option of conf/logger/ with the key `kind`."""
    config = dict(config or {})
    if "_target_" in config:
        return config
    options = load_group_options("logger")
    kind = config.pop("kind", "csv")
    if kind not in [*options]:
        raise UserError(f"There is no logger {kind!r}. Choose from: {', '.join(options)}.")
    return options[kind] | config


@dataclass(frozen=True)
class RunSettings:
    """All that the members of a run share. `config` is the resolved config, which is stored with them."""

    sample: SampleSettings  # a CatalogueSettings, unless there is a mock
    mock: MockSettings | None
    model: ModelSettings
    trainer: TrainerSettings
    config: dict[str, Any]

    @classmethod
    def from_plain(cls, config: Mapping[str, Any]) -> RunSettings:
        """Validate a config with the groups of conf/train.yaml."""
        data = config["data"]
        if data.get("kind") != ("catalogue" if "path" in data else "mock"):
            raise UserError("Choose the stars with data=mock or data=catalogue, not with data.kind.")
        if reserved := sorted(RESERVED_TRAINER_KEYS.intersection(config.get("trainer", ()))):
            raise UserError(
                f"trainer.{reserved[0]} cannot be set. Each member trains on one device, "
                "and takes its callbacks and logger from callbacks= and logger=."
            )
        DrawSettings.from_plain(data)
        is_mock = data["kind"] == "mock"
        return cls(
            sample=(SampleSettings if is_mock else CatalogueSettings).from_plain(data),
            mock=MockSettings.from_plain(data) if is_mock else None,
            model=ModelSettings.from_config(config["model"]),
            trainer=TrainerSettings.from_plain(config.get("trainer")),
            config={key: value for key, value in config.items() if key != "seed"},
        )


@dataclass(frozen=True)
class MemberJob:
    """All that a worker needs to train one member."""

    run: Run
    seed: int
    prepared_directory: Path
    settings: RunSettings
    sweep_pid: int | None = None  # of a local sweep, which its workers must not outlive

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> MemberJob:
        """Build the job from a member's resolved config, to which the sweep has added the node `job`."""
        job = config["job"]
        run = Run(job["run_directory"])
        shared = {key: value for key, value in config.items() if key != "job"} | {"data": run.config["data"]}
        prepared_directory = Path(job["prepared_directory"])
        return cls(
            run, config["seed"], prepared_directory, RunSettings.from_plain(shared), job.get("sweep_pid")
        )

    @property
    def config(self) -> dict[str, Any]:
        """The config that is stored with the member."""
        return self.settings.config | {"seed": self.seed}

    @property
    def progress_file(self) -> Path:
        """The trained fraction. It exists from the moment that a worker starts the member."""
        return self.run.get_resume_directory(self.seed) / "progress"

    @property
    def error_file(self) -> Path:
        """The cause of a failure on the first line, and then the traceback."""
        return self.run.log_directory / f"seed_{self.seed}.error.txt"
