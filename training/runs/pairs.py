"""Arrays of inputs and targets as a data module."""

from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset


class PairData(lightning.LightningDataModule):
    """For `NetworkModule`. A tenth is held out, for validating, testing and predicting.

    Args:
        inputs: An array or tensor with one sample along its first dimension.
        targets: Likewise, as many.
        batch_size: Pairs in a batch, for each process.
        seed: For the choice of those held out.
    """

    def __init__(self, inputs: Any, targets: Any, batch_size: int = 64, seed: int = 0) -> None:
        super().__init__()
        if not len(inputs) == len(targets) >= 2:
            raise ValueError(
                f"inputs and targets must be equally many, and at least two; got {len(inputs)} "
                f"and {len(targets)}"
            )
        pairs = TensorDataset(torch.as_tensor(inputs), torch.as_tensor(targets))
        order = torch.randperm(len(pairs), generator=torch.Generator().manual_seed(seed)).tolist()
        held, self.batch_size = max(len(pairs) // 10, 1), batch_size
        self._held_out, self._training = Subset(pairs, order[:held]), Subset(pairs, order[held:])

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._training, batch_size=self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._held_out, batch_size=self.batch_size)

    def test_dataloader(self) -> DataLoader[Any]:
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.val_dataloader()
