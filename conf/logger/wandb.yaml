# One Weights & Biases run for each member, grouped by the run's name. It takes WandbLogger's arguments.
_target_: galaccel.training.wandb_logger.ResilientWandbLogger
project: galaccel
entity: null # null: your default
offline: false # with no login, it is offline in any case
