defaults:
  - _self_
  - logger: csv
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

run: ???             # a run directory, such as outputs/demo, or a directory of its checkpoints
model_class: null    # the dotted path of the members' class, if it is your own
out: null            # null: RUN/evaluation
points: null         # a table with R and z in kpc (and phi in radians), in place of the default grid
direct: null         # measured accelerations to compare with: l, b, distance, a_los, a_los_error
estimator: weighted  # or paper, or moments (no flows), or your own class: my_module.MyEstimator
baselines: []        # any of jeans, vertical_df
pattern_speed: 0     # km/s/kpc, or fit: for a run with model.axisymmetric=false
disequilibrium: correct  # or allow: leave the values as the steady equation gives them, with wider errors
symmetric: true      # the fitted potential is symmetric about a fitted mid-plane
baryons: null        # layers [[Msun/pc2, error, scale height in kpc, error], ...]; null: McKee et al. 2015

# One standard deviation of what was assumed, for the error budget.
uncertainty:
  R0: 0.155              # kpc: from the default 8.122 to the GRAVITY Collaboration's later 8.277
  v_sun: 1.0             # km/s along the rotation, at the given R0 (Drimmel & Poggio 2018)
  distance_scale: null   # a fraction at 1 kpc, so a parallax offset in mas; null: 0.01, or what the stars show

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/.multirun
    subdir: .
  help:
    template: |
      Turn a trained run into accelerations, mass and a report.

        galaccel-evaluate run=outputs/NAME

      Change with key=value, as in estimator=moments or logger=wandb. docs/evaluation.md describes each key:

      $CONFIG
