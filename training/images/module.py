"""Training an `ImageRecovery`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchadmm as ta

from ..runs.drawn_data import Batch
from ..runs.network_module import NetworkModule
from ..runs.scores import squared
from .measuring import psnr

_GOOD_ENOUGH = 2e-5
"""A mean squared error, at 47 dB. Flat crops would otherwise have as much say as detailed ones."""
_SHARE_OF_THE_RATE = 0.5


class ImageModule(NetworkModule):
    """Trains an `ImageRecovery`, which is `self.network`, on the batches of `ImageData`.

    The loss is the logarithm of each crop's squared error, as the PSNR is. What it logs as an
    error in dB is minus the PSNR.

    Args:
        network: The `ta.nn.ImageRecovery`.
        peak: Of the PSNR.
        learning_rate: At the start of its cosine decay.
    """

    def __init__(
        self, network: ta.nn.ImageRecovery, peak: float = 1.0, learning_rate: float = 0.03
    ) -> None:
        super().__init__(network, learning_rate=learning_rate)
        self.peak = peak

    def errors(self, batch: Batch) -> Tensor:
        """Minus the mean PSNR, as a vector of one."""
        return -psnr(self._estimates(batch), batch["signals"], self.peak).mean(0, keepdim=True)

    def assess(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        estimates, images = self._estimates(batch), batch["signals"]
        errors = squared((estimates - images) / self.peak).mean((-2, -1))
        typical = 10 ** (-psnr(estimates.detach(), images, self.peak).mean() / 10)
        return (errors + _GOOD_ENOUGH).log().mean(), typical, torch.ones_like(typical)

    def make_optimizer(self) -> torch.optim.Optimizer:
        matrices = self.network.prior.matrices()
        others = [p for p in self.parameters() if not any(p is matrix for matrix in matrices)]
        adam = torch.optim.Adam(others, betas=(0.9, 0.99), foreach=True)
        both = _Together([adam, torch.optim.Muon(matrices, weight_decay=0, momentum=0.9)])
        for group in both.param_groups:
            group["share"] = _SHARE_OF_THE_RATE
        return both

    def _estimates(self, batch: Batch) -> Tensor:
        return self.network(batch["measurements"], batch.get("operator"))


class _Together(torch.optim.Optimizer):
    """Several optimisers of one group each as one, which is all that Lightning drives by itself."""

    def __init__(self, optimizers: list[torch.optim.Optimizer]) -> None:
        super().__init__([optimizer.param_groups[0] for optimizer in optimizers], {})
        self.optimizers = optimizers

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for optimizer, group in zip(self.optimizers, self.param_groups, strict=True):
            # Loading a checkpoint replaces both.
            optimizer.param_groups, optimizer.state = [group], self.state
            optimizer.step()
        return loss
