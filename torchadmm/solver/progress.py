"""What a run shows and records on its way."""

import sys
from typing import Any

import torch
from torch import Tensor

from .solution import History


def is_watched(stream: Any) -> bool:
    """Whether it leads to a terminal or a notebook, and not to a pipe or a file."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return hasattr(stream, "isatty") and bool(stream.isatty())


class Bar:
    """A progress bar that costs nothing, not even an import, when it is off."""

    def __init__(self, total: int, shown: bool) -> None:
        self.bar: Any = None
        if shown and is_watched(sys.stderr):
            from tqdm.auto import tqdm

            self.bar = tqdm(total=total, desc="solve", unit="it")

    def advance(self) -> None:
        if self.bar is not None:
            self.bar.update()

    def note(self, unfinished: int) -> None:
        if self.bar is not None:
            self.bar.set_postfix(unfinished=unfinished, refresh=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.total = self.bar.n = max(self.bar.n, 1)  # The kernel may need no iteration.
            self.bar.close()


def as_history(records: list[Tensor], status: Tensor, example: Tensor) -> History:
    """From one tensor of (primal, dual, objective) × samples for each iteration."""
    table = torch.stack(records, 1) if records else example.new_zeros(3, 0, status.numel())
    return History(*table.reshape(3, len(records), *status.shape))
