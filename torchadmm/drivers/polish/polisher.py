"""When to try for an exact answer. The verdict decides whether to keep it."""

import math

import numpy as np
import torch

from ..._support.saddle import Array
from ..._support.tensors import total
from ...core.run import Run
from ...core.state import State, multiplier_of
from ..slicing import merged, part_of
from .active_set import ActiveSet, onto_active_set, stays_free
from .costs import Costs
from .structure import Structure, can_be_dense, structure_of

_PASSES, _TYPICAL_PASSES = 4, 1.5
_SETTLED = 3e-3
"""The movement below which few entries still change sides."""
_STUBBORN_FROM = 100
_MOST_OVERRUN = 10
"""A sample that is running out of iterations may cost this many times as much as all of them.

Behind a fast transform, whose dense matrix would be factorised, it could cost hundreds of times.
"""


class Polisher:
    """
    Attributes:
        due: For each sample, the count from which its active set may be tried.
        untried: For each sample, whether the method of multipliers is still to be tried.
    """

    def __init__(self, run: Run, structure: Structure, samples: int) -> None:
        self.costs, dense = Costs(run, structure), can_be_dense(run, structure)
        self.due = np.full(
            samples, 0 if dense and not (self.costs.nonzeros and self.costs.size > 200) else np.inf
        )
        self.untried, self.spent = np.full(samples, dense or self.costs.nonzeros > 0), 0.0

    def keep(self, index: Array) -> None:
        self.due, self.untried = self.due[index], self.untried[index]

    def settled(self, run: Run, state: State, count: int, speed: Array, remaining: Array) -> Array:
        """The samples that a solve on their active set would finish sooner than iterating."""
        costs, samples = self.costs, len(speed)
        # The free entries are counted only if even a tenth of all would leave a gain.
        chosen = (count >= self.due) & (speed < _SETTLED)
        least = _TYPICAL_PASSES * costs.active_set(samples, costs.size / 10)
        chosen &= (remaining > least) & (least < count + 30)
        if chosen.any():
            cost = _TYPICAL_PASSES * costs.active_set(samples, _free_entries(run, state))
            chosen &= (remaining > cost) & (cost < count + 30)
            self.due = np.where(chosen, 2 * count, self.due)
        return chosen

    def stubborn(self, count: int, limit: int, interval: int, remaining: Array) -> Array:
        """The samples for the method of multipliers, once iterating has cost as much."""
        self.spent += interval * self.costs.iteration(len(remaining))
        chosen = self.untried & ~(remaining < count)
        affordable = self.costs.multipliers() <= _MOST_OVERRUN * limit * self.costs.iteration(1)
        overdue = affordable and count >= limit // 4
        if count < _STUBBORN_FROM or (
            self.spent < chosen.sum() * self.costs.multipliers() and not overdue
        ):
            return np.zeros_like(chosen)
        self.untried = self.untried & ~chosen
        return chosen


def polished(run: Run, state: State, sliceable: bool) -> State:
    """The solution on the active set, which is corrected a few times if it was not quite right."""
    return polished_and_checked(run, state, sliceable)[0]


def polished_and_checked(run: Run, state: State, sliceable: bool) -> tuple[State, Array]:
    """And for each sample, whether it solves its conditions and keeps its active set."""
    point = [*state.blocks, multiplier_of(state)]
    return _passes(run, onto_active_set(run, _structure(run), point), sliceable, _PASSES)


def _passes(run: Run, start: State, sliceable: bool, count: int) -> tuple[State, Array]:
    structure = _structure(run)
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


def _free_entries(run: Run, state: State) -> Array:
    structure = _structure(run)
    block = structure.side if structure.tied and structure.side is not None else structure.main
    free, example = ActiveSet(run, structure, state).free[block], run.examples[block]
    return example.numel() if free is None else total(free, example.ndim).cpu().numpy().reshape(-1)


def _structure(run: Run) -> Structure:
    structure = structure_of(run)
    assert structure is not None
    return structure
