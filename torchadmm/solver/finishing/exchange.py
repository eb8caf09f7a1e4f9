"""Solves on a guess of the active set, and exchanges all entries that turn out wrong at once.

That needs a close guess, but no definite quadratic.
"""

import math

import numpy as np
import torch

from ..._support.tensors import Array, total
from ...core.run import Run
from ...core.state import State, multiplier_of
from ..slicing import merged, part_of
from .active_set import ActiveSet, onto_active_set, stays_free
from .structure import known_structure

_PASSES = 4
"""Solves, each on the active set that the last one leads to."""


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
