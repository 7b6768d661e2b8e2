# Every logged metric, in outputs/NAME/logs/metrics/. The losses are always in logs/seed_N.csv.
_target_: pytorch_lightning.loggers.CSVLogger
name: metrics
