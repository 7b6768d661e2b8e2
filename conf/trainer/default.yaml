# Lightning's Trainer. Add any of its arguments with +trainer.NAME=VALUE.
_target_: pytorch_lightning.Trainer
accelerator: auto # cpu, gpu or auto, which takes a GPU for model=paper
max_epochs: -1 # -1: as many as the model's schedule has
num_sanity_val_steps: 0
enable_progress_bar: false # the sweep shows one bar for all members
enable_model_summary: false

# Read by galaccel.
threads: 1 # for each member; cores / threads members train at once
checkpoint_seconds: 60 # a killed member loses at most this long, and the epoch under way
