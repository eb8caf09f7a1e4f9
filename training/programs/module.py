"""Training a `LearnedQP`."""

import math
from typing import Any

import torch
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch
from ..runs.network_module import NetworkModule
from .exact import squared_errors

_WEIGHTS = {0.25: 0.1, 0.5: 0.2, 0.75: 0.3, 1.0: 1.0, 1.5: 0.5, 2.0: 0.5}
"""In the loss, of the error after so many times the depth. Those beyond 1 train the last layer."""
_ERROR_FLOOR = 1e-4
"""A relative error. Easy samples would otherwise gain digits at the cost of hard ones."""
_EVENNESS = 0.1
"""The weight of the spread of log β over the rows. It spares rows that are seldom active."""
_FIRST_SHIFTS = range(-12, 21)
"""The powers of 2 on all penalties, of which the best starts the training."""


def log_penalties(network: ta.nn.LearnedQP) -> Tensor:
    """With a row for each layer."""
    layers: Any = network.step.layers
    return torch.stack([layer.beta for layer in layers]).log()


class ProgramModule(NetworkModule):
    """Trains a `LearnedQP`, which is `self.network`, on the batches of `ProgramData`.

    The loss is the logarithm of the mean relative error in x, at several counts of iterations up
    to twice the depth. It logs that error in dB, averaged over the counts from the depth on.

    Args:
        network: The `ta.nn.LearnedQP`.
        learning_rate: At the start of its cosine decay.
    """

    _rate_multiple = 2.0

    def __init__(self, network: ta.nn.LearnedQP, learning_rate: float = 0.03) -> None:
        super().__init__(network, learning_rate=learning_rate)
        self._counts = [math.ceil(share * network.depth) for share in _WEIGHTS]

    def forward(self, batch: Batch) -> Tensor:  # type: ignore[override]
        return self.network(batch["q"], batch["lower"], batch["upper"])

    def predict_step(self, batch: Batch, index: int = 0) -> Tensor:
        return self.forward(batch)

    def errors(self, batch: Batch) -> Tensor:
        """The error that it logs, in dB, as a vector of one entry."""
        return 10 * self.assess(batch)[1].log10()[None]

    def assess(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        errors = squared_errors(self.network, batch, self._counts)
        logs = (errors + _ERROR_FLOOR**2).sqrt().mean(1).log()
        loss = logs @ logs.new_tensor(list(_WEIGHTS.values()))
        loss = loss + _EVENNESS * log_penalties(self.network).var(1, correction=0).mean()
        error = (2 * logs[list(_WEIGHTS).index(1.0) :].mean()).exp().detach()
        return loss, error, torch.ones_like(error)

    def _is_usable(self, batch: Batch) -> bool:
        return True  # Each sample has a solution; its q may be zero, and its bounds infinite.

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        super().on_train_batch_start(batch, index)
        if self.global_step == index == 0:
            self._scale_penalties(batch)

    @torch.no_grad()
    def _scale_penalties(self, batch: Batch) -> None:
        """Far from the best scale the error hardly falls, and gives no gradient to follow."""
        shared = self.network.step[0].row_term
        first, errors = shared.clone(), []
        for power in _FIRST_SHIFTS:
            shared.copy_(first + power * math.log(2))
            errors.append(self.errors(batch).nan_to_num(math.inf))
        best = int(self.trainer.strategy.reduce(torch.cat(errors)).argmin())
        shared.copy_(first + _FIRST_SHIFTS[best] * math.log(2))
