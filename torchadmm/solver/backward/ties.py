"""Pivots end at a corner of the set of solutions, from where it looks like a single point."""

from typing import Any

import torch

from ..._support.tensors import largest, spread
from ...core.run import Run
from ...core.state import State, multiplier_of
from ..finishing.staircase import staircase
from ..finishing.structure import structure_of

_TIE = 1e-10
"""A slope this close to the end of its range, beside the largest term of the gradient, is on it."""


_FAR_BELOW = 1e4
"""The move is so much smaller still, relatively, and so changes no derivative."""


def with_ties_freed(run: Run, state: State) -> State:
    """With the entries that could leave their kinks at no cost moved just off them.

    If the solution is not unique, the system of its derivative is then singular, as it should be.
    """
    structure = structure_of(run)
    if structure is None or not structure.tied or structure.quadratic is None:
        return state
    side, ndim = 1 - structure.main, run.examples[-1].ndim
    y, box = state.blocks[side], structure.polyhedra[side]
    assert box is not None
    stairs = staircase(box)
    slope = stairs.nearest_slope(y, run.operators[side].adjoint(multiplier_of(state)))
    terms = run.operators[side].adjoint(structure.quadratic.gradient(torch.zeros_like(y)))
    gain: Any = run.operators[structure.main].as_diagonal()
    near, step = (_TIE * spread(largest(t.abs(), ndim), ndim) for t in (terms / gain, y))
    up, down = (stairs.nearest_slope(y, slope + d) != slope + d for d in (near, -near))
    blocks = list(state.blocks)
    blocks[side] = y + step * (up.to(y.dtype) - down.to(y.dtype)) / _FAR_BELOW
    return State(tuple(blocks), state.multiplier)
