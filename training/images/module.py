"""Training an `ImageRecovery`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchadmm as ta
from torchadmm._support.allocator import retain_freed_memory
from torchadmm._support.tensors import squared

from ..runs.batches import Batch
from ..runs.network_module import NetworkModule
from .measuring import psnr

_ERROR_FLOOR = 2e-5
"""A mean squared error, at 47 dB. Flat crops would otherwise have as much say as detailed ones."""
_ACTIVATIONS = 2**17
"""About the entries of one activation of the prior, for the allocator to keep blocks of."""
_WEIGHT_DECAY = 0.02


class ImageModule(NetworkModule):
    """Trains an `ImageRecovery`, which is `self.network`, on the batches of `ImageData`.

    The loss is the logarithm of each crop's squared error, as the PSNR is. What it logs as an
    error in dB is minus the PSNR.

    Args:
        network: The `ta.nn.ImageRecovery`.
        peak: Of the PSNR.
        learning_rate: At the start of its cosine decay.
    """

    _rate_multiple = 0.5

    def __init__(
        self, network: ta.nn.ImageRecovery, peak: float = 1.0, learning_rate: float = 0.03
    ) -> None:
        super().__init__(network, learning_rate=learning_rate)
        self.peak = peak

    def errors(self, batch: Batch) -> Tensor:
        """Minus the mean PSNR, as a vector of one entry."""
        scores = [psnr(*self._compared(part), self.peak).mean() for part in _parts(batch)]
        return -torch.stack(scores).mean(0, keepdim=True)

    def assess(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        losses, scores = [], []
        for part in _parts(batch):
            estimates, images = self._compared(part)
            errors = squared((estimates - images) / self.peak).flatten(1).mean(1)
            losses.append((errors + _ERROR_FLOOR + part.get("floor", 0)).log().mean())
            scores.append(psnr(estimates.detach(), images, self.peak).mean())
        typical = 10 ** (-torch.stack(scores).mean() / 10)
        return torch.stack(losses).mean(), typical, torch.ones_like(typical)

    def on_fit_start(self) -> None:
        self._use_bfloat16(self.trainer.precision == "bf16-mixed")
        retain_freed_memory(_ACTIVATIONS)

    def on_fit_end(self) -> None:
        self._use_bfloat16(False)

    def _optimizer(self) -> torch.optim.Optimizer:
        matrices = self.network.prior.matrices()
        others = [p for p in self.parameters() if not any(p is matrix for matrix in matrices)]
        adam = torch.optim.Adam(others, betas=(0.9, 0.99), foreach=True)
        muon = torch.optim.Muon(matrices, weight_decay=_WEIGHT_DECAY, momentum=0.9)
        return _Combined([adam, muon])

    def _compared(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The estimates and the truth, without a margin that is hardly measured."""
        network = self.network
        found = network(
            batch["measurements"],
            batch.get("operator"),
            noise=batch.get("noise") if network.snr is None else None,
            colour=batch.get("colour", False),
        )
        inside = slice(batch.get("margin"), -batch.get("margin", 0) or None)
        return found[..., inside, inside], batch["signals"][..., inside, inside]

    def _use_bfloat16(self, enabled: bool) -> None:
        if self.network.denoiser == "unet":
            self.network.prior.rounds = enabled


def _parts(batch: Batch) -> list[Batch]:
    """One batch for each operator."""
    return [batch, *batch.get("others", ())]


class _Combined(torch.optim.Optimizer):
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
