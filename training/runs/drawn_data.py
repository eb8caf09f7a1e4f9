"""Data modules whose batches are drawn afresh, and are the same in a resumed run."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import lightning
import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .batches import Batch, length, take

MATRIX, SPLIT, VALIDATION, TRAINING = range(4)
"""Each use of random numbers has its own stream."""
MOST_HELD_OUT = 1000


class DrawnData(lightning.LightningDataModule):
    """A batch depends only on the seed, the process's rank and its place in the run."""

    _epoch_length = 100
    batch_size: int
    seed: int

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """So many samples, from those that are not held out."""
        raise NotImplementedError

    def validation_batch(self) -> Batch:
        """All that is held out."""
        raise NotImplementedError

    def examples(self) -> list[Tensor]:
        """What was read from files, which a resumed run must find unchanged."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Stream(self._epoch, self._epoch_length), batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        batches: Any = [self.validation_batch()]
        return DataLoader(batches, batch_size=None)

    def test_dataloader(self) -> DataLoader[Any]:
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.val_dataloader()

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def _training_batch(self, rng: np.random.Generator) -> Batch:
        return self.draw(self.batch_size, rng)

    def _epoch(self, passes: int) -> Iterator[Batch]:
        # A generator, so the epoch is read at the first batch, after a checkpoint is restored.
        trainer = self.trainer
        place = (0, passes) if trainer is None else (trainer.global_rank, trainer.current_epoch)
        rng = self._rng(TRAINING, *place)
        batches = (self._training_batch(rng) for _ in range(self._epoch_length))
        # A run that resumes within an epoch passes over those that it has seen.
        seen = trainer.fit_loop.epoch_loop.batch_idx + 1 if trainer and trainer.training else 0
        yield from itertools.islice(batches, seen, None)

    def _split(self, table: Batch) -> tuple[Batch, Batch]:
        """A random tenth of the rows to hold out, and the others."""
        order = self._rng(SPLIT).permutation(length(table))
        held = np.clip(len(order) // 10, 1, MOST_HELD_OUT)
        return take(table, order[:held]), take(table, order[held:])


class _Stream(IterableDataset[Batch]):
    def __init__(self, epoch: Callable[[int], Iterator[Batch]], length: int) -> None:
        self.epoch, self.length, self.passes = epoch, length, itertools.count()

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        yield from self.epoch(next(self.passes))


def held_out_and_rest(images: Sequence[Tensor], every: int) -> tuple[list[Tensor], list[Tensor]]:
    """One picture in `every` is held out. Of a single picture, a third along its longer side."""
    if len(images) > 1:
        return list(images[::every]), [image for k, image in enumerate(images) if k % every]
    (image,) = images
    side = -1 if image.shape[-1] > image.shape[-2] else -2
    held, rest = image.tensor_split([image.shape[side] // 3], side)
    return [held], [rest]


def check_sizes(least: int = 1, **sizes: int | None) -> None:
    for name, size in sizes.items():
        if size is not None and size < least:
            raise ValueError(f"data.{name} must be at least {least}; got {size}")
