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
_OVERSHOOT = 1e3
"""And at once if the residual grows so much, as on an exponential. Its slopes would be absurd."""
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
    slope, least = value + linear(x), None
    for _ in range(_STEPS):
        curvature = slopes + diagonal
        aim = x - slope / curvature
        new = prox(aim, 1 / curvature)
        move, there = new - x, field(new)
        if least is None:
            least = norm(move * curvature, ndim)
            goal = reduction * least
        # The prox gives a subgradient of g, so this is a true residual, however poor the slopes.
        slope = there + linear(new)
        size = norm(slope + (aim - new) * curvature, ndim)
        rounding = 4 * epsilon(x) * (norm(there, ndim) + norm(new * curvature, ndim))
        small = (size <= torch.maximum(goal, rounding)) & size.isfinite()
        still = spread(_STILL * norm(move, ndim), ndim).square() + tiny(x)
        slopes = (slopes + (there - value - slopes * move) * move / (move.square() + still)).relu()
        if small.all():
            return Secant(new, slopes, True)
        if not (small | (size <= _PROGRESS * least)).all():
            setbacks += 1
            if setbacks > _SETBACKS or not (small | (size <= _OVERSHOOT * least)).all():
                break
        x, value, least = new, there, torch.minimum(least, size)
    return start._replace(solved=False)
