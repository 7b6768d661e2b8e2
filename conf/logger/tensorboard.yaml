# Event files in outputs/NAME/logs/tensorboard/. It needs `pip install tensorboard`.
_target_: pytorch_lightning.loggers.TensorBoardLogger
name: tensorboard
