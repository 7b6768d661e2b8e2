"""Turn a trained run into accelerations, mass and a report: python evaluate.py run=outputs/NAME"""

import hydra
from omegaconf import DictConfig

from galaccel.cli.entry import exit_on_user_error, run_command
from galaccel.cli.evaluate import evaluate
from galaccel.config import resolve_config


@hydra.main(config_path="conf", config_name="evaluate", version_base="1.3")
@exit_on_user_error()
def main(config: DictConfig) -> None:
    evaluate(resolve_config(config))


if __name__ == "__main__":
    run_command(main, "evaluate")
