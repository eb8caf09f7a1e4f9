"""The secant method, entry by entry, for 0 ∈ F(x) + Mx − c + ∂g(x).

A step takes one value of F and no derivative. It converges fast where F acts on each entry nearly
by itself, as losses and travel times do, and soon gives up elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.precision import epsilon, tiny
from .._support.tensors import Map, norm, spread

_STEPS = 30
_PROGRESS, _SETBACKS = 0.7, 2
"""It gives up once more than so many steps have left more than this share of the residual."""
_STILL = 1e-3
"""An entry that moved by less than this share of the whole step says little of its own slope."""


class Secant(NamedTuple):
    """A point, for each entry about the slope of F there, and whether that solves every sample."""

    x: Tensor
    slopes: Tensor
    solved: bool


def secant(
    field: Map,
    linear: Map,
    prox: Callable[[Tensor, Tensor], Tensor],
    diagonal: Tensor,
    start: Secant,
    ndim: int,
    reduction: float,
) -> Secant:
    """`field` is F, and `linear` is x ↦ Mx − c, where M has about this `diagonal`."""
    (x, slopes, _), value, setbacks = start, field(start.x), 0
    least: Tensor | None = None
    for _ in range(_STEPS):
        curvature = slopes + diagonal
        new = prox(x - (value + linear(x)) / curvature, 1 / curvature)
        move = new - x
        size = norm(move * curvature, ndim)
        rounding = 2 * epsilon(x) * (norm(value, ndim) + norm(x * curvature, ndim))
        if least is None:  # The slopes are still a guess, so even a short step is tested.
            goal, least = reduction * size, size
        else:
            small = (size <= torch.maximum(goal, rounding)) & size.isfinite()
            if small.all():
                return Secant(new, slopes, True)
            setbacks += not (small | (size <= _PROGRESS * least)).all()
            least = torch.minimum(least, size)
        if setbacks > _SETBACKS:
            break
        there, still = field(new), spread(_STILL * norm(move, ndim), ndim).square() + tiny(x)
        surprise = there - value - slopes * move
        slopes = (slopes + surprise * move / (move.square() + still)).relu()
        x, value = new, there
    return start._replace(solved=False)
