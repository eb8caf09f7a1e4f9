"""A solution or multiplier of zero has no size to be measured against, so it must be exact."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._support.tensors import spread
from ...core.state import State, tensors_of, with_tensors
from ..batch import Batch
from ..solution import Finisher
from ..stopping.judging import propose


def try_zeros(batch: Batch) -> None:
    """The finisher: first with the blocks at zero, and then with the multiplier too."""
    movement = batch.trend.movement
    sizes = movement.size, movement.multiplier, batch.trend.first
    blocks, multiplier = negligible(*sizes, batch.settings.tol)
    due, nobody = batch.judged | (blocks & multiplier), np.zeros(len(batch), bool)
    for samples, without_multiplier in ((blocks, nobody), (multiplier, multiplier)):
        if (samples & due & batch.unsolved).any():
            state = zeroed(batch.state, *map(batch.run.upload, (blocks, without_multiplier)))
            propose(batch, samples & due, state, Finisher.ADMM)


def negligible(blocks: Any, multiplier: Any, first: Any, share: float) -> tuple[Any, Any]:
    """Whether the blocks, and λ/β, are below this share of the other or of `first`."""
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
