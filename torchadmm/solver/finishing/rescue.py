"""Hands a piecewise-quadratic sample on which ADMM stalls to the CPU: the kernel, then PIQP."""

import numpy as np

from ..._support.tensors import Array, PerSample
from ..batch import Batch
from ..exact.compiled import point_of, solver_for
from ..exact.costs import Costs
from ..exact.recognition import recognised_in
from ..exact.samples import Samples
from ..solution import Finisher
from ..stopping.judging import propose
from ..tuning.precision import to_float64
from .active_set import by_kernel

_RESCUE_FROM = 100
"""Before this count, a sample's rate says too little."""
_MOST_OVERRUN = 10
"""A sample that is running out of iterations may cost this many times as much as all of them.

Behind a fast transform, whose dense matrix would be factorised, it could cost hundreds of times.
"""


class Rescue(PerSample):
    """The finisher. It waits until iterating has cost as much as it would, and tries once."""

    untried: Array

    def __init__(self, samples: int, costs: Costs) -> None:
        self.costs, self.untried = costs, np.ones(samples, bool)
        self.spent, self.count = 0.0, 0

    def __call__(self, batch: Batch) -> None:
        costs, count, limit = self.costs, batch.count, batch.settings.limit
        self.spent += (count - self.count) * costs.iteration(len(batch))
        self.count = count
        if count < _RESCUE_FROM or batch.at_limit:
            return
        chosen = self.untried & batch.unsolved & ~(batch.trend.remaining(batch.tol) < count)
        affordable = costs.rescue() <= _MOST_OVERRUN * limit * costs.iteration(1)
        due = self.spent >= chosen.sum() * costs.rescue() or (affordable and count >= limit // 4)
        if due and chosen.any():
            self.untried = self.untried & ~chosen
            program = recognised_in(batch.run).program
            if not (costs.on_cpu and program.suits_kernel()):  # There it has had its turns.
                by_kernel(batch, solver_for(program), chosen, costs.rescue(), costs.rescue())
            if (chosen := chosen & batch.unsolved).any():
                _by_interior_point(batch, chosen)


def _by_interior_point(batch: Batch, chosen: Array) -> None:
    """Propose each sample's candidates in turn, until one passes."""
    to_float64(batch)
    recognised = recognised_in(batch.run)
    samples = Samples(recognised.program, recognised.point_near(batch.state))
    streams = {k: samples.candidates(k) for k in np.flatnonzero(chosen).tolist()}
    while found := {k: c for k, stream in streams.items() if (c := next(stream, None)) is not None}:
        points, new = samples.points.copy(), np.isin(np.arange(len(batch)), list(found))
        points[new] = list(found.values())
        state = recognised.state_at(point_of(recognised.program, points), batch.state.x.dtype)
        propose(batch, new, state, Finisher.RESCUE)
        streams = {k: streams[k] for k in np.flatnonzero(new & batch.unsolved).tolist()}
