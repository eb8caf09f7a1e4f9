"""A solution or multiplier of zero has no size to be measured against, so it must be exact."""

from typing import Any

from torch import Tensor

from ..._support.precision import epsilon
from ..._support.tensors import largest, spread
from ...core.state import State, tensors_of, with_tensors

_NOISE = 100.0


def negligible(blocks: Any, multiplier: Any, first: Any, share: float) -> tuple[Any, Any]:
    """Whether the blocks, and λ/β, are below this share of the other or of the first iterate."""
    return (
        (blocks <= share * multiplier) | (blocks <= share * first),
        (multiplier <= share * blocks) | (multiplier <= share * first),
    )


def zeroed(state: State, blocks: Tensor, multiplier: Tensor) -> State:
    """With the blocks set to zero for some samples, and the multiplier for some."""
    tensors = list(tensors_of(state))
    for k, t in enumerate(tensors):
        ndim = t.ndim - blocks.ndim
        mask = spread(blocks, ndim)
        if k == len(state.blocks):
            # Beside blocks of zero, the test has no floor that would excuse λ's rounding.
            noise = t.abs() <= _NOISE * epsilon(t) * spread(largest(t.abs(), ndim), ndim)
            mask = spread(multiplier, ndim) | (mask & noise)
        tensors[k] = t.masked_fill(mask, 0)
    return with_tensors(state, tensors)
