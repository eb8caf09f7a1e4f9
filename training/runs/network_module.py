"""Training any network towards targets."""

import math
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from torchadmm._support.tensors import squared

from .scores import decibels

WIND_DOWN_STEPS = 100
_WARM_UP_STEPS = 10
_MOST_SKIPS = 10
_LAST_SHARE_OF_TIME = 0.15
"""Of `max_time`, in which the rate falls to zero however many steps are left."""


def rate_factor(step: int, steps: float) -> float:
    """A linear warm-up, and then a cosine decay."""
    return min((step + 1) / _WARM_UP_STEPS, 1) * (1 + math.cos(math.pi * step / max(steps, 1))) / 2


class NetworkModule(lightning.LightningModule):
    """Trains any layer or network so that `network(inputs)` comes close to the targets.

    A batch is a pair (inputs, targets), as `PairData` or a `TensorDataset` gives. Of several
    outputs, the first counts. It logs the NMSE as `train_db`, `validation_db` and `test_db`. A
    batch that is all zero or not finite is skipped, and a loss that is not finite is an error.

    A checkpoint holds no code, so load one with `load_from_checkpoint(path, network=…)`.

    Args:
        network: Any module with something to learn.
        loss: From the network's output and the targets to a number. By default the squared error.
        learning_rate: Adam's, at the start of its cosine decay.

    Attributes:
        wind_down_from: If set, the step from which the rate falls to zero within 100 steps.
    """

    _rate_multiple = 1.0
    """On `learning_rate`, so that one default suits every kind of network."""

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Any, Any], Tensor] | None = None,
        learning_rate: float = 0.03,
    ) -> None:
        super().__init__()
        if not learning_rate > 0:
            raise ValueError(f"model.learning_rate must be positive; got {learning_rate}")
        if not any(p.requires_grad for p in network.parameters()):
            raise ValueError(
                "the network has nothing to learn: give it an nn.Parameter, such as its weight, or "
                "a step with learn=True and iterations="
            )
        self.network: Any = network
        self.learning_rate, self._loss = learning_rate, loss
        self.wind_down_from: int | None = None
        self._skips, self._usable, self._totals = 0, True, torch.zeros(2, dtype=torch.float64)

    def forward(self, measurements: Tensor) -> Tensor:
        return self.network(measurements)

    def assess(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, and the squared error and squared size of the targets, whose ratio is logged.

        Override it to train on other batches, or towards another goal.
        """
        inputs, targets = _tensors(batch)
        output = self.network(inputs)
        estimate = output[0] if isinstance(output, tuple) else output
        if estimate.shape != targets.shape:
            raise ValueError(
                f"the network gives shape {tuple(estimate.shape)}, but the targets have shape "
                f"{tuple(targets.shape)}"
            )
        error, size = squared(estimate - targets).sum(), squared(targets).sum()
        loss = error / targets.numel() if self._loss is None else self._loss(output, targets)
        return loss, error, size

    def _is_usable(self, batch: Any) -> bool:
        return all(bool(t.isfinite().all() & t.any()) for t in _tensors(batch))

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        # Set anew in each step, so that a resumed run takes a new rate or length.
        factor = rate_factor(self.global_step, self.trainer.estimated_stepping_batches)
        if self.wind_down_from is not None:
            factor *= max(1 - (self.global_step - self.wind_down_from) / WIND_DOWN_STEPS, 0)
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                factor *= min(max(left / (left + timer.time_elapsed()), 0) / _LAST_SHARE_OF_TIME, 1)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = factor * self._rate_multiple * self.learning_rate

    def training_step(self, batch: Any, index: int) -> Tensor:
        self._usable = self._is_usable(batch)
        # Some parameters reach no output, and DDP wants a gradient for everything.
        nothing = 0 * torch.cat([p.flatten().real for p in self.parameters()]).sum()
        if not self._usable:
            # The NaN reaches the other processes too, so that all skip this step.
            return nothing * torch.nan
        loss, error, size = self.assess(batch)
        if not loss.isfinite():
            raise ValueError(self._diverged("its loss is"))
        self.log("train_db", decibels(error, size), prog_bar=True)
        return loss + nothing

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad.flatten() for p in self.parameters() if p.grad is not None]
        if torch.cat(gradients).isfinite().all():
            self._skips = 0
        elif getattr(self.trainer.precision_plugin, "scaler", None) is None:  # A scaler skips it.
            optimizer.zero_grad()
            self._skips += self._usable
            if self._skips >= _MOST_SKIPS:
                raise ValueError(self._diverged("its gradients are"))

    def validation_step(self, batch: Any, index: int) -> None:
        self._totals = self._totals + torch.stack(self.assess(batch)[1:]).cpu()

    def test_step(self, batch: Any, index: int) -> None:
        self.validation_step(batch, index)

    def on_validation_epoch_end(self) -> None:
        self._log_totals("validation_db")

    def on_test_epoch_end(self) -> None:
        self._log_totals("test_db")

    def predict_step(self, batch: Any, index: int = 0) -> Any:
        if isinstance(batch, dict):
            return self(batch["measurements"])
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def configure_optimizers(self) -> Any:
        if not 0 <= self.trainer.estimated_stepping_batches < math.inf:
            raise ValueError("set trainer.max_steps or trainer.max_epochs: the decay needs an end")
        return self._optimizer()

    def _optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate, foreach=True)

    def _log_totals(self, name: str) -> None:
        totals, self._totals = self._totals, torch.zeros_like(self._totals)
        error, size = self.trainer.strategy.reduce(totals.to(self.device), reduce_op="sum")
        self.log(name, decibels(error, size).float(), prog_bar=True, sync_dist=True)

    def _diverged(self, subject: str) -> str:
        return (
            f"training diverged in step {self.global_step + 1}: {subject} not finite; lower "
            "model.learning_rate"
        )


def _tensors(batch: Any) -> list[Tensor]:
    """The inputs and the targets. A batch of measurements may have no targets."""
    if isinstance(batch, dict):
        return [batch[key] for key in ("measurements", "signals") if key in batch]
    if not isinstance(batch, (tuple, list)) or len(batch) != 2:
        raise TypeError("a batch must be a pair of tensors: the inputs, and the targets")
    return list(batch)
