"""What `fit` needs of each kind of network."""

import abc
import math
from typing import Any

from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from matplotlib.figure import Figure
from torch import Tensor

from .batches import Batch


class Job(abc.ABC):
    """One run's data and module, made from the parsed options.

    Attributes:
        limits: The trainer's settings that end a run to which the user has given no length.
        may_stop: Whether such a run stops early. Most networks gain most at the end, as the rate
            falls, and so must not.
        shortfall: Set by `report`, if a simple method is better than the trained model.
    """

    data: Any
    module: Any
    limits: dict[str, Any]
    may_stop = False
    shortfall: str | None = None

    def finish(self, batch: Batch) -> None:  # noqa: B027
        """Whatever the trained model still needs of the held-out data, before it is saved."""

    @abc.abstractmethod
    def report(self, figure: Figure, batch: Batch, before: Tensor, after: Tensor) -> list[str]:
        """Draw report.png and give the lines to print, from `module.errors` on held-out data."""


def given(settings: Any, *names: str) -> dict[str, Any]:
    """Those of these settings that are set, so that the others keep a constructor's defaults."""
    return {name: settings[name] for name in names if settings[name] is not None}


def time_limit(trainer: Any) -> float:
    """In seconds, from the trainer's settings."""
    try:
        return Timer(trainer.max_time).time_remaining() or math.inf
    except MisconfigurationException:
        raise ValueError(
            f"--trainer.max_time must be DD:HH:MM:SS, such as 00:00:10:00; got {trainer.max_time}"
        ) from None
