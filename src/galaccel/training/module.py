"""The LightningModule: one member's model of each tracer."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import torch
from pytorch_lightning import LightningModule

from galaccel.models.base import PhaseSpaceModel
from galaccel.models.optim import Schedule
from galaccel.models.settings import ModelSettings
from galaccel.storage.checkpoint import METADATA_KEY, describe_models, get_model_key, restore_models
from galaccel.training.datamodule import StarDataModule, StepBatches


class DistributionModule(LightningModule):
    """Learns the distribution function of each tracer, and logs `train_loss` and `val_loss`.

    The tracers share no weights, and each has its own optimizer and number of steps. A logged loss is the
    mean of theirs.

    Parameters
    ----------
    model_config : dict, optional
        The `model` keys, for training. A checkpoint describes its own models.
    model_class : type, optional
        For `load_from_checkpoint`, if the member is not of a built-in model. A checkpoint never names code.

    Attributes
    ----------
    models : list of PhaseSpaceModel
        One for each tracer, the farthest-reaching first.

    Examples
    --------
    >>> import torch
    >>> module = galaccel.DistributionModule.load_from_checkpoint("outputs/demo/members/seed_0.ckpt")
    >>> position, velocity = torch.tensor([[8.0], [0.0], [0.1]]), torch.tensor([[0.0], [220.0], [0.0]])
    >>> module(position, velocity).shape
    torch.Size([1])
    """

    def __init__(
        self, model_config: Mapping[str, Any] | None = None, model_class: type[PhaseSpaceModel] | None = None
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="model_class", logger=False)
        self.automatic_optimization = False  # one of Lightning's batches holds several optimizer steps
        self.model_class = model_class
        self.models: list[PhaseSpaceModel] = []
        self.schedules: list[Schedule] = []
        self.history: dict[str, list[float]] = {"train_loss": [], "val_loss": []}

    def forward(self, position: torch.Tensor, velocity: torch.Tensor, tracer: int = 0) -> torch.Tensor:
        """Compute ln f of one tracer: see `PhaseSpaceModel.forward`."""
        return self.models[tracer](position, velocity)

    def setup(self, stage: str) -> None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        self.build_models(datamodule)
        limit = self.trainer.max_epochs or -1
        epoch_count = datamodule.epoch_count
        self.trainer.fit_loop.max_epochs = epoch_count if limit < 0 else min(limit, epoch_count)

    def build_models(self, datamodule: StarDataModule) -> None:
        """Initialise a model for each tracer, and have `datamodule` compute that model's features."""
        settings = ModelSettings.from_config(self.hparams["model_config"])
        model_class = self.model_class or settings.import_model_class()
        torch.manual_seed(datamodule.seed)
        for tracer in datamodule.tracers:
            self._add_model(model_class.from_stars(settings, tracer.training))
            tracer.compute_features(self.models[-1])
            self.schedules.append(tracer.schedule)

    def configure_optimizers(self) -> Any:
        pairs = list(zip(self.models, self.schedules, strict=True))
        optimizers = [model.build_optimizer(schedule) for model, schedule in pairs]
        self._plateau_schedulers = [
            model.build_plateau_scheduler(optimizer)
            for model, optimizer in zip(self.models, optimizers, strict=True)
        ]
        self._epoch_losses: list[list[torch.Tensor]] = [[] for _ in self.models]
        return optimizers, [scheduler for scheduler in self._plateau_schedulers if scheduler]

    def on_train_start(self) -> None:
        self.trainer.should_stop |= self._has_converged()
        for logger in self.loggers:  # a resumed member's logger may have lost the earlier epochs
            for epoch in range(self.current_epoch):
                losses = {name: values[epoch] for name, values in self.history.items() if values}
                step = (epoch + 1) * int(self.trainer.num_training_batches) - 1
                logger.log_metrics(losses | {"epoch": epoch}, step)

    def training_step(self, batch: list[StepBatches]) -> None:
        optimizers: Any = self.optimizers() if len(self.models) > 1 else [self.optimizers()]
        for index, steps in enumerate(batch):
            optimizer = optimizers[index]
            parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            for features in () if self._has_converged(index) else steps.batches:
                for parameter in parameters:  # zero_grad costs a twentieth of a step
                    parameter.grad = None
                loss = self.models[index].compute_loss(features, steps.rng)
                loss.backward()
                # Only the last step goes through Lightning's wrapper, whose hooks are slow.
                (optimizer if features is steps.batches[-1] else optimizer.optimizer).step()
                self._epoch_losses[index].append(loss.detach())

    def validation_step(self, batch: list[StepBatches]) -> None:
        losses = [
            model.compute_loss(features, steps.rng).item()
            for model, steps in zip(self.models, batch, strict=True)
            for features in steps.batches
        ]
        if not self.trainer.sanity_checking:
            self._log_loss("val_loss", losses)

    def on_train_epoch_end(self) -> None:
        mean_losses = []
        for losses, scheduler in zip(self._epoch_losses, self._plateau_schedulers, strict=True):
            if losses:
                mean_losses.append(torch.stack(losses).mean().item())
                losses.clear()
                if scheduler:
                    scheduler.step(mean_losses[-1])
        self._log_loss("train_loss", mean_losses)
        self.trainer.should_stop |= self._has_converged()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[METADATA_KEY] = describe_models(self.models) | {"history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint[METADATA_KEY]["history"]
        for model in () if self.models else restore_models(checkpoint, self.model_class):
            self._add_model(model)

    def _add_model(self, model: PhaseSpaceModel) -> None:
        self.add_module(get_model_key(len(self.models)), model)
        self.models.append(model)

    def _has_converged(self, index: int | None = None) -> bool:
        """Return True if the learning rate of the tracer `index`, or of every tracer, is at its minimum."""
        schedulers = self._plateau_schedulers if index is None else [self._plateau_schedulers[index]]
        return all(s is not None and s.optimizer.param_groups[0]["lr"] <= s.min_lrs[0] for s in schedulers)

    def _log_loss(self, name: str, losses: list[float]) -> None:
        if not math.isfinite(loss := fmean(losses)):
            raise FloatingPointError(f"{name} is {loss} in epoch {self.current_epoch + 1}")
        self.history[name].append(loss)
        self.log(name, loss, batch_size=1)
