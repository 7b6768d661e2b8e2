"""galaccel-mock: write a mock catalogue."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import hydra
from omegaconf import DictConfig

from galaccel.cli.entry import exit_on_user_error, run_command
from galaccel.config import resolve_config
from galaccel.errors import UserError
from galaccel.mock.settings import MockSettings
from galaccel.settings import get_conf_directory, validate_value
from galaccel.storage.cache import MOCK_ENTRY_PATTERN, acquire_lease, get_cache_directory, trim_cache


@hydra.main(config_path=str(get_conf_directory()), config_name="mock", version_base="1.3")
@exit_on_user_error()
def write_catalogue(hydra_config: DictConfig) -> None:
    """Write the mock that the `data` keys describe to the file `out`."""
    config = resolve_config(hydra_config)
    if config["data"]["kind"] != "mock":
        raise UserError("galaccel-mock writes only data=mock or data=sky.")
    coordinates = validate_value("coordinates", config["coordinates"], Literal["sky", "galactocentric"])
    settings = MockSettings.from_plain(config["data"])
    path = Path(str(config["out"])).expanduser()

    from galaccel.mock.survey import write_mock

    with acquire_lease(MOCK_ENTRY_PATTERN):
        print(write_mock(settings, path, get_cache_directory(), on_sky=coordinates == "sky"))
    trim_cache()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of the command line."""
    run_command(write_catalogue, "mock", arguments)
