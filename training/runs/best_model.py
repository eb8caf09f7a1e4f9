"""Records the validations, keeps the best model, and stops early."""

import copy
import math
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities import move_data_to_device

from torchadmm._support.atomic import replacing

from .batches import Batch
from .console import say
from .folder import METRICS_HEADER
from .network_module import WIND_DOWN_STEPS

_LEAST_GAIN, _PATIENCE = 0.1, 2
"""A run may stop after so many validations in a row that gain less than this, in dB."""


class BestModel(lightning.Callback):
    """Writes each validation to metrics.csv, and restores the best weights at the end.

    Its state is part of the checkpoint, so a resumed run keeps both.

    Args:
        held_out: For the last model, which Lightning may not have validated.
        untrained: The error at the start.
        metrics: The file to write.
        may_stop: Once the run has gained and then stalls, decay the rate to zero and stop.
    """

    def __init__(self, held_out: Batch, untrained: float, metrics: Path, may_stop: bool) -> None:
        self.held_out, self.untrained, self.metrics = held_out, untrained, metrics
        self.may_stop = may_stop
        self.state: dict[str, Any] = {"error": math.inf, "stalls": 0, "wind_down": None, "rows": {}}

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._record(trainer, module, None if trainer.global_step else self.untrained)
        module.wind_down_from = self.state["wind_down"] if self.may_stop else None

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.sanity_checking:
            return
        self._record(trainer, module, float(trainer.callback_metrics["validation_db"]))
        if self.may_stop and self.state["stalls"] >= _PATIENCE and module.wind_down_from is None:
            module.wind_down_from = self.state["wind_down"] = trainer.global_step
        if module.wind_down_from is not None:
            trainer.should_stop |= trainer.global_step >= module.wind_down_from + WIND_DOWN_STEPS

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._record(trainer, module, None)
        if "weights" in self.state:
            module.load_state_dict(self.state["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    def _record(self, trainer: lightning.Trainer, module: Any, error: float | None) -> None:
        """Record the error at this step; if it is None, compute it."""
        state, step = self.state, trainer.global_step
        if step in state["rows"]:
            return
        if error is None:
            with torch.no_grad():
                error = float(module.errors(move_data_to_device(self.held_out, module.device))[-1])
        # While the rate is high, a few failed signals can keep a model behind the untrained one.
        has_stalled = state.get("best_step") and not error < state["error"] - _LEAST_GAIN
        state["stalls"] = state["stalls"] + 1 if has_stalled else 0
        if error < state["error"]:
            state.update(error=error, best_step=step, weights=copy.deepcopy(module.state_dict()))
        train = trainer.callback_metrics.get("train_db")
        state["rows"][step] = f"{step},{'' if train is None else f'{train:.3f}'},{error:.3f}\n"
        if step and trainer.progress_bar_callback is None:
            say(f"step {step}: {error:.1f} dB")
        if trainer.is_global_zero:
            with replacing(self.metrics) as file:
                file.write("".join([METRICS_HEADER, *state["rows"].values()]).encode())
