"""Follows the validations: records them, keeps the best model, and stops in time."""

import copy
import math
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities import move_data_to_device

from torchadmm._support.atomic import replacing

from .drawn_data import Batch
from .folder import METRICS_HEADER
from .network_module import WIND_DOWN_STEPS

_WORTHWHILE = 0.1
"""In dB."""
_PATIENCE = 2


class MetricsTable(lightning.Callback):
    """Writes metrics.csv. Its rows travel in the checkpoint, so a resumed run keeps them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[list[Any]] = []

    def add(self, step: int, train: Any, validation: Any) -> None:
        self.rows = [row for row in self.rows if row[0] < step]
        self.rows.append(
            [step, *("" if v is None else f"{float(v):.3f}" for v in (train, validation))]
        )
        text = METRICS_HEADER + "".join(",".join(map(str, row)) + "\n" for row in self.rows)
        with replacing(self.path) as file:
            file.write(text.encode())

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]


class BestModel(lightning.Callback):
    """Records each validation, and puts the best weights back at the end.

    Args:
        held_out: For the untrained model and the last one, which Lightning does not validate.
        table: Where to record.
        may_stop: After a gain and then two validations without one, wind down and stop.

    Attributes:
        untrained: The error at the start, if it is known already.
    """

    def __init__(self, held_out: Batch, table: MetricsTable, may_stop: bool) -> None:
        self.held_out, self.table, self.may_stop = held_out, table, may_stop
        self.untrained: float | None = None
        self.state: dict[str, Any] = {"error": math.inf, "idle": 0, "step": -1, "wind_down": None}

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._note(trainer, module, None if trainer.global_step else self.untrained)
        module.wind_down_from = self.state["wind_down"] if self.may_stop else None

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.sanity_checking:
            return
        self._note(trainer, module, float(trainer.callback_metrics["validation_db"]))
        if self.may_stop and self.state["idle"] >= _PATIENCE and module.wind_down_from is None:
            module.wind_down_from = self.state["wind_down"] = trainer.global_step
        if module.wind_down_from is not None:
            trainer.should_stop |= trainer.global_step >= module.wind_down_from + WIND_DOWN_STEPS

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._note(trainer, module, None)
        if "weights" in self.state:
            module.load_state_dict(self.state["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    def _note(self, trainer: lightning.Trainer, module: Any, error: float | None) -> None:
        state = self.state
        if state["step"] == trainer.global_step:
            return
        if error is None:
            with torch.no_grad():
                batch = move_data_to_device(self.held_out, module.device)
                error = float(module.errors(batch)[-1])
        state["step"] = trainer.global_step
        state["idle"] = 0 if error < state["error"] - _WORTHWHILE else state["idle"] + 1
        # While the rate is high, a few failed signals can keep a model behind the untrained one.
        if not state.get("best_step"):
            state["idle"] = 0
        if error < state["error"]:
            state["best_step"] = trainer.global_step
            state["error"], state["weights"] = error, copy.deepcopy(module.state_dict())
        if trainer.is_global_zero:
            self.table.add(trainer.global_step, trainer.callback_metrics.get("train_db"), error)
