"""Data modules whose batches are drawn afresh, and are the same in a resumed run."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import lightning
import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

Batch: TypeAlias = dict[str, Any]

MATRIX, SPLIT, VALIDATION, TRAINING = range(4)


class DrawnData(lightning.LightningDataModule):
    """A batch depends only on the seed, the process's rank and its place in the run."""

    batches_in_an_epoch = 100
    batch_size: int
    seed: int

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """So many samples, from those that are not held out."""
        raise NotImplementedError

    def training_batch(self, rng: np.random.Generator) -> Batch:
        """What `stream` gives."""
        return self.draw(self.batch_size, rng)

    def validation_batch(self) -> Batch:
        """All that is held out."""
        raise NotImplementedError

    def examples(self) -> list[Tensor]:
        """What was read from files, which a resumed run must find unchanged."""
        raise NotImplementedError

    def stream(self, rank: int, epoch: int) -> Iterator[Batch]:
        """One process's batches in one epoch."""
        rng = self._rng(TRAINING, rank, epoch)
        return (self.training_batch(rng) for _ in range(self.batches_in_an_epoch))

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Stream(self), batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        batches: Any = [self.validation_batch()]
        return DataLoader(batches, batch_size=None)

    def test_dataloader(self) -> DataLoader[Any]:
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.val_dataloader()

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])


class _Stream(IterableDataset[Batch]):
    def __init__(self, data: DrawnData) -> None:
        self.data, self.passes = data, 0

    def __len__(self) -> int:
        return self.data.batches_in_an_epoch

    def __iter__(self) -> Iterator[Batch]:
        # A generator, so the epoch is read at the first batch, after a checkpoint is restored.
        trainer = self.data.trainer
        place = (
            (0, self.passes) if trainer is None else (trainer.global_rank, trainer.current_epoch)
        )
        self.passes += 1
        yield from self.data.stream(*place)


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
