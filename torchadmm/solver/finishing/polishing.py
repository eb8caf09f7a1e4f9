"""Finishing a sample by a linear solve on its active set, on the tensors' device."""

import math
from typing import Any

import numpy as np
import torch

from ..._support.tensors import Array, PerSample, to_host, total
from ...core.run import Run
from ...core.state import State, multiplier_of
from ..batch import Batch
from ..slicing import merged, part_of
from ..solution import Finisher
from ..stopping.judging import propose
from .active_set import ActiveSet, onto_active_set, stays_free
from .costs import Costs
from .structure import known_structure

_PASSES, _TYPICAL_PASSES = 4, 1.5
"""Solves, each on the active set that the last one leads to: at most, and as a rule."""
_NEAR = 3e-3
"""The speed below which few entries still change sides."""
_EXTRA_BUDGET = 30
"""A try may cost as much as the iterations so far, and so many more."""


class Polishing(PerSample):
    """The finisher, for the samples that a solve would finish sooner than iterating.

    Attributes:
        due: The count from which a sample may be tried again.
    """

    def __init__(self, samples: int, costs: Costs) -> None:
        self.costs, self.due = costs, np.zeros(samples)

    def __call__(self, batch: Batch) -> None:
        count, trend = batch.count, batch.trend
        chosen = batch.unsolved & (count >= self.due) & (trend.speed < _NEAR)
        if batch.at_limit or not chosen.any():
            return
        budget = np.minimum(trend.remaining(batch.settings.tol), count + _EXTRA_BUDGET)

        def pays(free: Any) -> Any:
            return _TYPICAL_PASSES * self.costs.active_set(len(batch), free) < budget

        # The free entries are counted only if even a tenth of all would leave a gain.
        chosen &= pays(self.costs.size / 10)
        if chosen.any():
            chosen &= pays(_free_entries(batch.run, batch.state))
            self.due = np.where(chosen, 2 * count, self.due)
            propose(
                batch,
                chosen,
                batch.state,
                Finisher.ACTIVE_SET,
                lambda run, state: polished(run, state, batch.sliceable)[0],
            )


def polished(run: Run, state: State, sliceable: bool) -> tuple[State, Array]:
    """The solution on the active set, and for each sample whether that set was the right one."""
    point = [*state.blocks, multiplier_of(state)]
    return _passes(run, onto_active_set(run, known_structure(run), point), sliceable, _PASSES)


def _passes(run: Run, start: State, sliceable: bool, count: int) -> tuple[State, Array]:
    structure = known_structure(run)
    known = ActiveSet(run, structure, start)
    point, reached = known.solution()
    state, code = onto_active_set(run, structure, point), ~reached
    for free, x, y, box, example in zip(
        known.free, start.blocks, state.blocks, structure.polyhedra, run.examples, strict=False
    ):
        if free is not None and box is not None:
            changed = torch.where(free, ~stays_free(x, y, box), x != y)
            code = code.add(total(changed, example.ndim).reshape(-1), alpha=2)
    # One read tells both whether a sample is exact, 0, and whether its set has changed, above 1.
    codes = code.cpu().numpy()
    moved, exact = np.flatnonzero(codes > 1), codes == 0
    if count == 1 or not len(moved):
        return state, exact
    if not sliceable or len(moved) == math.prod(run.layout.batch):
        return _passes(run, state, sliceable, count - 1)
    rest, exact[moved] = _passes(*part_of(run, state, moved), sliceable, count - 1)
    return merged(state, rest, moved, np.arange(len(moved)), run), exact


def _free_entries(run: Run, state: State) -> Array | int:
    structure = known_structure(run)
    block = structure.side if structure.tied and structure.side is not None else structure.main
    free, example = ActiveSet(run, structure, state).free[block], run.examples[block]
    return example.numel() if free is None else to_host(total(free, example.ndim), run.layout.batch)
