"""A callback of your own: it logs the norm of the weights after each epoch."""

import torch
from pytorch_lightning import Callback


class WeightNorm(Callback):
    def on_train_epoch_end(self, trainer, pl_module):
        weights = torch.cat([tensor.flatten() for tensor in pl_module.state_dict().values()])
        pl_module.log("weight_norm", weights.norm())
