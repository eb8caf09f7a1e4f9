"""Offers exact zeros in place of blocks, or a multiplier, that are negligible."""

import numpy as np

from ..batch import Batch
from ..solution import Finisher
from ..stopping.judging import propose
from ..stopping.zeros import negligible, zeroed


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
