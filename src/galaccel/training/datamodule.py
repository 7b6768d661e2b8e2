"""The LightningDataModule: one member's validation split, bootstrap and error draw, and its batches."""

import math
import mmap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from galaccel.coordinates.phase_space import Array
from galaccel.models.base import PhaseSpaceModel
from galaccel.models.training_set import StarDraw, TrainingSet
from galaccel.selection.sample import Sample
from galaccel.storage.prepared import TracerInputs, load_tracers
from galaccel.training.settings import DrawSettings

MAX_VALIDATION_STAR_COUNT = 20_000  # enough for a smooth loss curve
DRAW_CHUNK_ROW_COUNT = 1 << 17  # keeps temporary arrays small, while a batch is joined from few chunks

Stream = IntEnum("Stream", "SPLIT BOOTSTRAP ERRORS PRIOR ORDER LOSS", start=0)


# Lightning spends a millisecond on each batch, as long as a step takes. So one of its batches holds the steps
# of about this many stars, which is still often enough to show progress and to handle a signal.
LIGHTNING_BATCH_STAR_COUNT = 1 << 18


@dataclass(frozen=True)
class RandomStreams:
    """The random numbers of one tracer in one member, independent of all others."""

    seed: int
    tracer_index: int = 0

    def get_generator(self, stream: Stream, index: int = 0) -> np.random.Generator:
        """Return a generator that is determined by the member, the tracer, `stream` and `index`."""
        return np.random.default_rng([self.seed, stream, index, self.tracer_index])


def draw_member_stars(
    sample: Sample, streams: RandomStreams, settings: DrawSettings
) -> tuple[list[StarDraw], list[StarDraw], StarDraw]:
    """Draw the training stars, those that have only a position, and the validation stars.

    The validation stars are the same for every seed, have their measured values, and are never trained on.
    """
    row_count = len(sample.stars)
    validation_count = min(round(settings.validation_fraction * row_count), MAX_VALIDATION_STAR_COUNT)
    split_rng = RandomStreams(0, streams.tracer_index).get_generator(Stream.SPLIT)
    validation_rows = np.sort(split_rng.choice(row_count, validation_count, replace=False))
    bootstrap_rng = streams.get_generator(Stream.BOOTSTRAP)
    order_rng = streams.get_generator(Stream.ORDER)
    error_rng = streams.get_generator(Stream.ERRORS) if settings.resample_errors else None
    training, position_only, validation = [], [], []
    for start in range(0, row_count, DRAW_CHUNK_ROW_COUNT):
        count = min(DRAW_CHUNK_ROW_COUNT, row_count - start)
        copies = bootstrap_rng.poisson(1.0, count) if settings.bootstrap else np.ones(count)
        held_out_rows = validation_rows[(validation_rows >= start) & (validation_rows < start + count)]
        copies[held_out_rows - start] = 0
        indices = order_rng.permutation(np.flatnonzero(copies))
        draw = _draw_rows(sample, start + indices, copies[indices], error_rng)
        training.append(draw.take(draw.has_proper_motion))
        position_only.append(draw.take(~draw.has_proper_motion))
        validation.append(_draw_rows(sample, held_out_rows, np.ones(len(held_out_rows)), None))
        _release_pages(sample)
    held_out = StarDraw.concatenate(validation)
    return training, position_only, held_out.take(held_out.has_proper_motion)


def _draw_rows(
    sample: Sample, rows: Array, weights: Array, error_rng: np.random.Generator | None
) -> StarDraw:
    """Draw new errors for `rows`, and drop the stars that then lie outside the volume."""
    stars = sample.draw(rows, error_rng, zero_missing=True)
    weights = weights * sample.compute_weights(stars, rows)
    is_inside = sample.volume.contains(stars.R, stars.phi, stars.z, sample.frame) & (weights > 0)
    columns = torch.from_numpy(np.stack([*vars(stars).values(), weights], dtype=np.float32))
    has_velocity = torch.from_numpy(np.isfinite(sample.stars.v_R[rows]))
    draw = StarDraw(rows, columns[:3], columns[3:6], columns[6], has_velocity)
    return draw.take(torch.from_numpy(is_inside))


def _release_pages(sample: Sample) -> None:
    """Unmap the pages that were read, which would otherwise count toward this process's memory."""
    for array in (*vars(sample.stars).values(), *(vars(sample.sky).values() if sample.sky else ())):
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class StepBatches:
    """One tracer's features for a few successive optimizer steps, and the generator that its loss may use."""

    batches: list[Tensor]
    rng: np.random.Generator


class TracerData:
    """One member's training and validation stars of one tracer."""

    def __init__(self, inputs: TracerInputs, streams: RandomStreams, settings: DrawSettings) -> None:
        draws, position_only, self.validation = draw_member_stars(inputs.sample, streams, settings)
        self.training = TrainingSet(
            inputs.sample,
            inputs.density,
            inputs.scalings,
            draws,
            streams.get_generator(Stream.PRIOR) if settings.bootstrap else None,
            measured_star_count=sum(int(draw.weights @ draw.has_velocity.float()) for draw in draws),
            lacks_velocities=not all(draw.has_velocity.all() for draw in [*draws, self.validation]),
            position_only=position_only,
        )
        self.streams = streams

    def compute_features(self, model: PhaseSpaceModel) -> None:
        """Replace the training stars by the features of `model`, and adopt its schedule."""
        stars = self.training
        self._validation_features = model.compute_features(self.validation, stars)
        self._chunks = []
        while stars.draws:  # each draw is freed in turn, so that a large catalogue is never held twice
            self._chunks.append(model.compute_features(stars.draws.pop(0), stars).numpy())
        self._chunk_lengths = np.array([chunk.shape[1] for chunk in self._chunks])
        self.row_count = int(self._chunk_lengths.sum())
        self.schedule = model.build_schedule(self.row_count, stars.measured_star_count)

    def get_batch(self, step: int) -> Tensor:
        """Return (features, stars) for `step`: an equal fraction of each chunk, whose order is random."""
        index, count = self.schedule.get_batch_partition(step)
        starts, stops = ((end * self._chunk_lengths // count).tolist() for end in (index, index + 1))
        slices = [chunk[:, a:b] for chunk, a, b in zip(self._chunks, starts, stops, strict=True)]
        return torch.from_numpy(np.concatenate(slices, axis=1))

    def get_training_steps(self, index: int, count: int) -> StepBatches:
        """Return partition `index` of the schedule's steps, out of `count` equal partitions."""
        start, stop = (self.schedule.steps * end // count for end in (index, index + 1))
        batches = [self.get_batch(step) for step in range(start, stop)]
        return StepBatches(batches, self.streams.get_generator(Stream.LOSS, 1 + index))

    def get_validation_steps(self) -> StepBatches:
        """Return all the validation stars as one batch, or no batch if there are none."""
        features = self._validation_features
        return StepBatches([features] if features.shape[1] else [], self.streams.get_generator(Stream.LOSS))


class StarDataModule(LightningDataModule):
    """One member's draw of the prepared stars. A batch is a list with the `StepBatches` of each tracer.

    A batch depends only on `seed` and on its index, so a resumed member continues exactly. `source` is the
    directory of the prepared stars, or their tracers. `data_config` holds the `data` keys of `DrawSettings`.
    """

    def __init__(
        self, source: Path | Sequence[TracerInputs], seed: int, data_config: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.source = source
        self.seed = seed
        self.settings = DrawSettings.from_plain(data_config)
        self.tracers: list[TracerData] = []

    @property
    def epoch_count(self) -> int:
        return max(tracer.schedule.epochs for tracer in self.tracers)

    def setup(self, stage: str) -> None:
        tracers = load_tracers(self.source) if isinstance(self.source, Path) else self.source
        self.tracers = [
            TracerData(inputs, RandomStreams(self.seed, index), self.settings)
            for index, inputs in enumerate(tracers)
        ]

    def train_dataloader(self) -> _TrainingLoader:
        return _TrainingLoader(self)

    def val_dataloader(self) -> _ValidationLoader:
        return _ValidationLoader(self)

    def transfer_batch_to_device(
        self, batch: list[StepBatches], device: torch.device, dataloader_idx: int
    ) -> list[StepBatches]:
        return [
            StepBatches([features.to(device) for features in steps.batches], steps.rng) for steps in batch
        ]

    @torch.no_grad()
    def compute_held_out_log_likelihood(self, models: Sequence[PhaseSpaceModel]) -> tuple[float | None, int]:
        """Return the mean of ln f over the validation stars with full velocities, and their count.

        f is per kpc³ (km/s)³ and integrates to 1 over each tracer's volume, and the stars are weighted by the
        inverse of their completeness, so the result compares across models. It is None without such stars.
        """
        total = 0.0
        star_count = 0
        for model, tracer in zip(models, self.tracers, strict=True):
            stars = tracer.validation.take(tracer.validation.has_velocity)
            if len(stars.rows):
                weights = tracer.training.compute_volume_weights(stars).double()
                total += len(weights) * float(model(stars.position, stars.velocity) @ weights / weights.sum())
                star_count += len(weights)
        return (total / star_count if star_count and math.isfinite(total) else None), star_count


class _TrainingLoader:
    """Replaces a DataLoader, whose collation of single stars would cost more than the model."""

    def __init__(self, data: StarDataModule) -> None:
        self.data = data
        star_count = sum(
            tracer.row_count * tracer.schedule.steps_per_epoch / tracer.schedule.steps_per_round
            for tracer in data.tracers
        )
        self.batch_count = max(1, math.ceil(star_count / LIGHTNING_BATCH_STAR_COUNT))

    def __len__(self) -> int:
        return self.batch_count

    def __iter__(self) -> Iterator[list[StepBatches]]:
        start = self.batch_count * (self.data.trainer.current_epoch if self.data.trainer else 0)
        total_count = self.batch_count * self.data.epoch_count
        for index in range(start, start + self.batch_count):
            yield [tracer.get_training_steps(index, total_count) for tracer in self.data.tracers]


class _ValidationLoader:
    """One batch, with fresh generators in each epoch, or none if no tracer has validation stars."""

    def __init__(self, data: StarDataModule) -> None:
        self.data = data

    def __len__(self) -> int:
        return int(any(tracer.get_validation_steps().batches for tracer in self.data.tracers))

    def __iter__(self) -> Iterator[list[StepBatches]]:
        return iter([[tracer.get_validation_steps() for tracer in self.data.tracers]] * len(self))
