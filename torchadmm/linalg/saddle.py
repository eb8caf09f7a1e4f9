"""Sparse factorisations of P + diag(d) + GᵀWG, by QDLDL on a CPU. They work on NumPy arrays."""

import contextlib
from typing import Any, TypeAlias

import numpy as np

from .._support.tensors import Array

ScipyMatrix: TypeAlias = Any
"""A sparse array. SciPy ships no types."""

AFFORDABLE_WORK = 3e10
"""The `Saddle.work` beyond which an iteration is likely to be the cheaper way."""


_SMALL = 600
"""Up to this size even full factors are cheap."""


class Saddle:
    """Factorises [[P + diag(d), Gᵀ], [G, −W⁻¹]], which stays sparse where GᵀWG would not.

    The ordering is found once, and serves every d and W.
    """

    def __init__(self, P: ScipyMatrix, G: ScipyMatrix) -> None:
        import scipy.sparse as sp

        (self.rows, self.size), P, G = G.shape, P.tocoo(), G.tocoo()
        above, diagonal = P.row < P.col, np.arange(self.size + self.rows)
        row = np.concatenate([P.row[above], G.col, diagonal])
        column = np.concatenate([P.col[above], G.row + self.size, diagonal])
        values = np.concatenate([P.data[above], G.data, np.ones(len(diagonal))])
        self.matrix = sp.csc_array((values, (row, column)), (len(diagonal),) * 2)
        self.own = P.diagonal()
        self.solver: Any = None
        self._pivots: Array | None = None

    def factorise_stably(self, d: Array, W: Array) -> None:
        """With the least multiple of d under which no pivot has the wrong sign.

        The pivots come in any order, which only enough regularisation makes stable.
        """
        for safety in (1, 1e2, 1e4):
            with contextlib.suppress(np.linalg.LinAlgError):
                self.factorise(safety * d, W)
                if (self.pivots() > 0).sum() == self.size:
                    return
        self.factorise(1e8 * d, W)

    def factorise(self, d: Array, W: Array) -> None:
        """Both must be positive. A zero pivot is a `LinAlgError`, and leaves no factors."""
        import qdldl

        # The diagonal is the last entry of each column of an upper triangle.
        self.matrix.data[self.matrix.indptr[1:] - 1] = np.concatenate([self.own + d, -1 / W])
        solver, self.solver, self._pivots = self.solver, None, None
        if solver is None:
            try:
                solver = qdldl.Solver(self.matrix, upper=True)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
        else:
            # It stops at a zero pivot without a word, and keeps the rest of the old factors.
            solver.update(self.matrix, upper=True)
            self._pivots = solver.factors()[1]
            if not self._pivots.all():
                raise np.linalg.LinAlgError("the sparse factorisation met a zero pivot")
        self.solver = solver

    def solve(self, top: Array, bottom: Array | None = None) -> tuple[Array, Array]:
        both = self.solver.solve(
            np.concatenate([top, np.zeros(self.rows) if bottom is None else bottom])
        )
        return both[: self.size], both[self.size :]

    def pivots(self) -> Array:
        return self.solver.factors()[1] if self._pivots is None else self._pivots

    def work(self) -> float:
        """Multiplications in a banded factorisation, which a good ordering beats by far."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if self.matrix.shape[0] <= _SMALL:
            return float(self.matrix.shape[0] ** 3 / 3)
        pattern = (self.matrix + self.matrix.T).tocsr()
        degrees = np.diff(pattern.indptr)
        # A few full rows go last, where each costs one pass over the rest.
        thin = degrees <= 10 * np.sqrt(10 * degrees.mean())
        pattern, full = pattern[thin][:, thin], len(thin) - int(thin.sum())
        if not pattern.nnz:
            return float(full) ** 3
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        place = np.argsort(order)
        widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
        return float(np.square(widths + full, dtype=float).sum() + float(full) ** 3)
