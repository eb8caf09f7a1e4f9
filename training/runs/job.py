"""What `fit` needs of each kind of network."""

import math
from pathlib import Path
from typing import Any, Protocol

from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from matplotlib.figure import Figure
from torch import Tensor

from .drawn_data import Batch


class Job(Protocol):
    """One run's data and module.

    Attributes:
        limits: The trainer's settings that end a run to which the user has given no length.
        may_stop: Whether such a run ends once its validations gain nothing.
    """

    data: Any
    module: Any
    limits: dict[str, Any]
    may_stop: bool

    def plot(self, batch: Batch, before: Tensor) -> Figure: ...

    def conclude(self, batch: Batch, before: float, after: float, folder: Path) -> None: ...


def time_limit(trainer: Any) -> float:
    """In seconds, from the trainer's settings."""
    try:
        return Timer(trainer.max_time).time_remaining() or math.inf
    except MisconfigurationException:
        raise ValueError(
            f"--trainer.max_time must be DD:HH:MM:SS, such as 00:00:10:00; got {trainer.max_time}"
        ) from None
