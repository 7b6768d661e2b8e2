defaults:
  - _self_
  - data: mock
  - model: factorised
  - trainer: default
  - logger: csv
  - callbacks: null
  - experiment: null
  - override hydra/launcher: joblib
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

name: default # the run is written to outputs/NAME
seed: 0 # one member per seed: -m 'seed=range(20)'
callbacks: {} # by name, as in +callbacks.timer._target_=pytorch_lightning.callbacks.Timer

datamodule: # it also gets the prepared stars, the seed and the data keys
  _target_: galaccel.training.datamodule.StarDataModule
module: # it also gets the model keys
  _target_: galaccel.training.module.DistributionModule

hydra:
  output_subdir: null # run.json and each member already hold the config
  sweep:
    subdir: .
  help:
    template: |
      Train an ensemble, one member per seed, in outputs/NAME. Running it again trains what is missing.

        galaccel-train -m 'seed=range(20)' name=NAME
        galaccel-train -m 'seed=range(20)' name=NAME data=catalogue data.path=FILE

      Choose with group=option (add hydra/launcher=slurm on a cluster):

      $APP_CONFIG_GROUPS
      Change with key=value (`galaccel-train data=catalogue --help` lists a catalogue's keys):

      $CONFIG
