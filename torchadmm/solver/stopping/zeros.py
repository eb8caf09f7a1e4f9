"""A solution or multiplier of zero has no size to be measured against, so it must be exact."""

from typing import Any

from torch import Tensor

from ..._support.tensors import spread
from ...core.state import State, tensors_of, with_tensors


def negligible(blocks: Any, multiplier: Any, first: Any, share: float) -> tuple[Any, Any]:
    """Whether the blocks, and λ/β, are below this share of the other or of the first iterate."""
    return (
        (blocks <= share * multiplier) | (blocks <= share * first),
        (multiplier <= share * blocks) | (multiplier <= share * first),
    )


def zeroed(state: State, blocks: Tensor, multiplier: Tensor) -> State:
    """With the blocks set to zero for some samples, and the multiplier for some."""
    masks = [
        multiplier if k == len(state.blocks) else blocks for k in range(len(tensors_of(state)))
    ]
    pairs = zip(tensors_of(state), masks, strict=True)
    return with_tensors(state, [t.masked_fill(spread(m, t.ndim - m.ndim), 0) for t, m in pairs])
