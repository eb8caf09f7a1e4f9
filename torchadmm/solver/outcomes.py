"""Collects each sample as it leaves the loop, and makes a `Solution` of them all."""

import numpy as np
import torch
from torch import Tensor

from .._support.parts import replace
from .._support.rounding import full_precision
from .._support.tensors import Array
from ..core.completion import completed
from ..core.state import tensors_of, with_tensors
from ..structure import is_convex_problem
from .batch import Batch
from .progress import as_history
from .solution import Solution, Status
from .stopping.judging import residuals_at


class Outcomes:
    """The results so far, with one row for each sample of the caller's flattened batch.

    Attributes:
        penalties: Those that the samples ended with.
        weights: The penalty's weights on the rows, as they were at the start.
    """

    def __init__(self, whole: Batch) -> None:
        self.settings, self.example = whole.settings, whole.run.example
        self.shape, self.size = whole.run.layout.batch, len(whole)
        self.status, self.iterations, self.finished_by = np.zeros((3, self.size), np.int64)
        self.residuals = np.zeros((self.size, 3))
        known, self.weights = whole.penalties, whole.run.penalty_weights
        self.penalties = replace(known, scale=known.scale.copy(), levels=known.levels.copy())
        self.convex = is_convex_problem(whole.run.problem)
        self._is_completion = whole.run.problem._is_completion
        self._tensors: list[Tensor] = []
        self._records: list[Tensor] = []

    def record(self, batch: Batch, running: Array | None = None) -> None:
        """Add a row to the history, if one was asked for. An ended sample repeats its last."""
        if not self.settings.history:
            return
        primal, dual, _ = residuals_at(batch, batch.state)
        values = torch.stack([primal, dual, batch.run.problem.objective(batch.state)])
        row = self._records[-1].clone() if self._records else values.new_zeros(3, self.size)
        index, targets = _places(batch, batch.running if running is None else running)
        row.index_copy_(1, targets, values.reshape(3, len(batch))[:, index].to(row.dtype))
        self._records.append(row)

    def collect(self, batch: Batch, ended: Array) -> None:
        if len(batch) and not ended.any():
            return
        if self.settings.history:  # A finisher may have changed the state since it was recorded.
            self.record(batch, ended)
            del self._records[-2]
        places = batch.places[ended]
        self.status[places], self.iterations[places] = batch.status[ended], batch.count
        self.finished_by[places] = batch.finished_by[ended]
        self.residuals[places] = batch.residuals[ended]
        self.penalties.scale[places] = batch.penalties.scale[ended]
        self.penalties.levels[places] = batch.penalties.levels[ended]
        self._collect_states(batch, ended)

    def _collect_states(self, batch: Batch, ended: Array) -> None:
        self._model, ndim = batch.state, len(batch.run.layout.batch)
        values = [v.reshape(len(batch), *v.shape[ndim:]) for v in tensors_of(batch.state)]
        if ended.sum() == self.size:
            self._tensors = values
            return
        self._tensors = self._tensors or [v.new_empty(self.size, *v.shape[1:]) for v in values]
        index, targets = _places(batch, ended)
        for k, value in enumerate(values):
            # Once some sample has gone on in float64, all are kept so.
            kept = self._tensors[k].to(torch.promote_types(self._tensors[k].dtype, value.dtype))
            self._tensors[k] = kept.index_copy_(0, targets, value[index].to(kept.dtype))

    def _tuning(self) -> Tensor:
        """On the CPU, for each sample: the factors on its penalty."""
        last, solved = self.penalties, (self.status == Status.CONVERGED)[:, None]
        factors = np.column_stack([last.scale / last.first, last.levels / last.even])
        table = np.where(solved, factors, 1)
        return torch.from_numpy(table).reshape(*self.shape, table.shape[1])

    def solution(self) -> Solution:
        """Its state is in float64 if any sample went on in that."""
        shape, device = self.shape, self.example.device
        state = with_tensors(
            self._model, [t.reshape((*shape, *t.shape[1:])) for t in self._tensors]
        )
        rows = np.stack([self.status, self.iterations, self.finished_by, *self.residuals.T])
        table = torch.from_numpy(rows).to(device).reshape(6, *shape)
        status, iterations, finished_by = table[:3].long()
        primal, dual, gap = table[3:].to(self.example.real.dtype)
        history = as_history(self._records, status, primal) if self.settings.history else None
        with full_precision():
            state = completed(state) if self._is_completion else state
        state = replace(state, tuning=self._tuning()) if self.settings.tuned else state
        return Solution(state, status, iterations, primal, dual, history, gap, finished_by)


def _places(batch: Batch, samples: Array) -> Tensor:
    """Where these stand in the batch, and where in the caller's."""
    both = np.stack([np.flatnonzero(samples), batch.places[samples]])
    return torch.from_numpy(both).to(batch.run.example.device)
