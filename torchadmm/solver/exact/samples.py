"""The samples of a program one by one, in SciPy's matrices, for the interior-point method."""

from collections.abc import Iterator

import numpy as np
import torch

from ..._support.tensors import Array
from ...linalg.saddle import AFFORDABLE_WORK, Saddle, ScipyMatrix
from ...operators import Identity, Operator
from ...operators.to_scipy import as_array, to_scipy
from .interior_point import Sample, candidates
from .program import Point, Program

_SURELY_AFFORDABLE = 2000
"""Variables, up to which the work of a factorisation need not be estimated."""


class Samples:
    """A program's matrices and vectors on the host, from which each `Sample` is cut.

    Attributes:
        points: The guess, with a row for each sample as the kernel has them.
    """

    def __init__(self, program: Program, guess: Point) -> None:
        self.program, n, size = program, program.size, guess.t.shape[-1]
        self.points = as_array(torch.stack(guess, -2)).reshape(-1, 2, size)
        self.pieces = [as_array(program.flat(field, size)) for field in program.pieces()]
        self.q = as_array(program.flat(program.linear_cost(), n))
        self.P = self._matrices(
            program.A.gram_operator() if program.A else program.P or Identity(0)
        )
        self.R = program.R and self._matrices(program.R)

    def _matrices(self, A: Operator) -> list[ScipyMatrix]:
        """One for all samples, or one for each; none if they would be too large."""
        import scipy.sparse as sp

        program = self.program
        shared = to_scipy(A, program.size) if len(program.shape) == 1 else None
        if shared is not None or not program.fits_in_memory():
            return [] if shared is None else [shared]
        matrix = as_array(program.matrix(A))
        return [*map(sp.csr_array, matrix if matrix.ndim > 2 else [matrix])]

    def candidates(self, k: int) -> Iterator[Array]:
        """Answers to try for sample k, each in the form of a row of `points`."""
        import scipy.sparse as sp

        if not self.P or self.R == []:
            return
        P, n = self.P[k % len(self.P)], self.program.size
        G = sp.vstack([sp.eye_array(n), *((self.R and [self.R[k % len(self.R)]]) or [])], "csr")
        *pieces, slope = (field[k] for field in self.pieces)
        first = 0 if self.program.has_own else n
        sample = Sample(P, self.q[k] + G.T @ slope, G[first:], *(v[first:] for v in pieces))
        if n <= _SURELY_AFFORDABLE or Saddle(P, sample.G).work() <= AFFORDABLE_WORK:
            for x, s, y in candidates(sample, self.points[k, 0, :n]):
                yield np.stack([np.r_[x[:first], s], np.r_[np.zeros(first), y] + slope])
