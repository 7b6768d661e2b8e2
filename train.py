"""Train an ensemble: python train.py -m 'seed=range(20)' name=NAME"""

import hydra
from omegaconf import DictConfig

from galaccel.cli.train import main
from galaccel.config import resolve_config
from galaccel.training.settings import MemberJob
from galaccel.training.sweep import run_job


@hydra.main(config_path="conf", config_name="train", version_base="1.3")
def train(config: DictConfig) -> None:
    """Train the member `config.seed`. galaccel/training/member.py instantiates and fits it."""
    run_job(MemberJob.from_config(resolve_config(config)))


if __name__ == "__main__":
    main(train)  # prepares the stars once, and sweeps over the seeds that the run lacks
