"""Hands a piecewise-quadratic sample on which ADMM stalls to PIQP, on the CPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import Array, PerSample
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...linalg.saddle import AFFORDABLE_WORK, Saddle, ScipyMatrix
from ...operators.base import Operator
from ...operators.diagonal import Identity
from ...operators.to_scipy import as_array, to_scipy
from ..batch import Batch
from ..solution import Finisher
from ..stopping.judging import propose
from ..tuning.precision import to_float64
from .costs import Costs
from .interior_point import Candidate, Program, candidates
from .structure import can_be_dense, dense_matrix, flat, known_structure, shared_or_flat

_RESCUE_FROM = 100
"""Before this count, a sample's rate says too little."""
_MOST_OVERRUN = 10
"""A sample that is running out of iterations may cost this many times as much as all of them.

Behind a fast transform, whose dense matrix would be factorised, it could cost hundreds of times.
"""
_SURELY_AFFORDABLE = 2000
"""Variables, up to which the work of a factorisation need not be estimated."""


class Rescue(PerSample):
    """The finisher. It waits until iterating has cost as much as it would, and tries once."""

    def __init__(self, samples: int, costs: Costs) -> None:
        self.costs, self.untried = costs, np.ones(samples, bool)
        self.spent, self.count = 0.0, 0

    def __call__(self, batch: Batch) -> None:
        costs, count, limit = self.costs, batch.count, batch.settings.limit
        self.spent += (count - self.count) * costs.iteration(len(batch))
        self.count = count
        if count < _RESCUE_FROM or batch.at_limit:
            return
        chosen = (
            self.untried & batch.unsolved & ~(batch.trend.remaining(batch.settings.tol) < count)
        )
        affordable = costs.rescue() <= _MOST_OVERRUN * limit * costs.iteration(1)
        due = self.spent >= chosen.sum() * costs.rescue() or (affordable and count >= limit // 4)
        if due and chosen.any():
            self.untried = self.untried & ~chosen
            rescue(batch, chosen)


def rescue(batch: Batch, chosen: Array) -> None:
    """Propose each sample's candidates in turn, until one passes."""
    to_float64(batch)
    programs = _Programs(batch.run, batch.state)
    streams = {k: programs.candidates(k) for k in np.flatnonzero(chosen).tolist()}
    while found := {k: c for k, stream in streams.items() if (c := next(stream, None))}:
        new = np.isin(np.arange(len(batch)), list(found))
        propose(batch, new, programs.state_with(found), Finisher.RESCUE)
        streams = {k: streams[k] for k in np.flatnonzero(new & batch.unsolved).tolist()}


class _Programs:
    """Each sample as a `Program`, whose rows are the constraint's and then the main block's own."""

    def __init__(self, run: Run, state: State) -> None:
        main, side, quadratic, polyhedra, _ = self.structure = known_structure(run)
        self.run, self.tensors = run, [*state.blocks, multiplier_of(state)]

        def arrays(value: object, block: int) -> Array:
            return as_array(flat(value, self.tensors[block], run.examples[block].ndim))

        self.point = [arrays(tensor, k) for k, tensor in enumerate(self.tensors)]
        H, q = (Identity(0.0), None) if quadratic is None else quadratic.as_quadratic()
        self.P, self.A = (self._matrices(M, run.examples[main]) for M in (H, run.operators[main]))
        self.q = arrays(0.0 if q is None else q, main)
        self.b = arrays(0.0 if run.b is None else run.b, -1)
        self.boxes = [[arrays(value, k) for value in box or ()] for k, box in enumerate(polyhedra)]
        self.B: Any = 0.0 if side is None else run.operators[side].as_diagonal()

    def _matrices(self, A: Operator, example: Tensor) -> list[ScipyMatrix]:
        """One for all samples, or one for each; none if they would be too large."""
        import scipy.sparse as sp

        shared = to_scipy(A, len(example)) if example.ndim == 1 else None
        if shared is not None or not can_be_dense(self.run, self.structure):
            return [] if shared is None else [shared]
        matrix = shared_or_flat(dense_matrix(A, example, len(self.run.layout.batch)), self.run)
        return [
            sp.csr_array(each) for each in as_array(matrix[None] if matrix.ndim == 2 else matrix)
        ]

    def candidates(self, k: int) -> Iterator[Candidate]:
        import scipy.sparse as sp

        if not self.P or not self.A:
            return
        main, side = self.structure[:2]
        P, G, b = self.P[k % len(self.P)], self.A[k % len(self.A)], self.b[k]
        q, rows = self.q[k], [b, b, 0 * b, b]
        if side is not None:
            # Ax = b − By, so the other block's bounds and kink are those of Ax.
            lower, upper, weight, kink, slope = (values[k] for values in self.boxes[side])
            ends = b - self.B * lower, b - self.B * upper
            rows = [np.minimum(*ends), np.maximum(*ends), weight / abs(self.B), b - self.B * kink]
            q = q - G.T @ slope / self.B
        if self.boxes[main]:
            *own, slope = (values[k] for values in self.boxes[main])
            rows = [np.concatenate(pair) for pair in zip(rows, own, strict=True)]
            q, G = q + slope, sp.vstack([G, sp.eye_array(len(q))])
        if len(q) <= _SURELY_AFFORDABLE or Saddle(P, G).work() <= AFFORDABLE_WORK:
            yield from candidates(Program(P, q, G.tocsr(), *rows), self.point[main][k])

    def state_with(self, found: dict[int, Candidate]) -> State:
        """The iterate, with these candidates in the places of their samples."""
        arrays = [array.copy() for array in self.point]
        for k, candidate in found.items():
            for array, values in zip(arrays, self._point_of(k, candidate), strict=True):
                array[k] = values
        pairs = zip(arrays, self.tensors, strict=True)
        *blocks, multiplier = (torch.from_numpy(a).reshape(t.shape).to(t) for a, t in pairs)
        return State(tuple(blocks), multiplier)

    def _point_of(self, k: int, found: Candidate) -> list[Array]:
        (main, side), count = self.structure[:2], self.b.shape[-1]
        blocks = [found.s[count:] if self.boxes[main] else found.x] * (len(self.point) - 1)
        if side is None:
            return [*blocks, -found.y[:count]]
        lower, upper, _, kink, slope = (values[k] for values in self.boxes[side])
        s, b = found.s[:count], self.b[k]
        # What lay on a bound or a kink must do so again, without rounding.
        corners = [lower, upper, kink]
        blocks[side] = np.select([s == b - self.B * c for c in corners], corners, (b - s) / self.B)
        return [*blocks, slope / self.B - found.y[:count]]
