"""Counts of operations, which decide when an exact method pays. Being off by two changes little.

The unit is one multiplication in a dense matrix product.
"""

import functools
from typing import Any

import torch

from ..._support.parts import find
from ...operators import Dense, SparseMatrix
from ...operators.probing import FEW, is_mostly_zero
from .program import Program

HEAD_START = 100
"""For an exact answer, the kernel may cost so many iterations more than ADMM has taken."""
_ITERATION = 1.5e7
"""The fixed overhead of an iteration."""
_VECTOR_ENTRY, _SPARSE_ENTRY, _GATHERED_ENTRY = 50, 500, 1250
"""The cost of reading an entry: of the state, of a sparse matrix, and into a reduced system."""
_IN_THE_KERNEL = 12
"""The cost of a multiplication in the kernel, which works on vectors and not on matrices."""
_LEAST_BUDGET = 2e7
"""The kernel may spend so many of its multiplications on any sample."""
_FEWEST_ROWS = 10
"""A product with fewer samples still has to read the whole matrix."""
_SMALL_BATCH = 64
"""Any batch up to this size is treated alike, so that its samples do not affect each other."""
_KKT, _RESCUE = 5e7, 5e8
"""The fixed overhead of a solve on the active set, and of a rescue."""
_ACCELERATION, _BOOKKEEPING = 200, 2000
"""A GPU's arithmetic is so much faster. The host's work for each sample and iteration is not."""
_FACTORISATIONS, _FILL = 100, 1e5
"""The cost of a rescue: as so many dense factorisations; or for each nonzero, if it is sparse."""
_HOST_VECTORS, _HOST_MATRICES = 2**16, 2**21
"""Entries that the host deals with while ADMM launches its kernels: the first for each thread."""


class Costs:
    """Of an iteration of ADMM on one program, and of each exact method."""

    def __init__(self, program: Program) -> None:
        operators = program.P, program.A, program.R
        matrices = find(operators, Dense)
        self.size, self.rows = program.size, program.height(program.R)
        self.dense = sum(A.matrix.shape[-2:].numel() for A in matrices)
        self.nonzeros = sum(len(A.matrix.values()) for A in find(operators, SparseMatrix))
        self._matrices = matrices if program.R else []
        self._entries = sum(A.matrix.numel() for A in matrices)
        self.on_cpu = program.example.is_cpu

    def is_for_the_host(self, samples: int, rescue: bool = True) -> bool:
        """Whether so many samples are there already, or may go and would not fill a GPU."""
        return self.on_cpu or (
            rescue
            and samples * (self.size + self.rows) <= _HOST_VECTORS * torch.get_num_threads()
            and self._entries + self.nonzeros <= _HOST_MATRICES
        )

    def iteration(self, samples: int) -> float:
        each = _SPARSE_ENTRY * self.nonzeros + 3 * _VECTOR_ENTRY * (self.size + self.rows)
        return _ITERATION + 2 * self.dense * max(samples, _FEWEST_ROWS) + each * samples

    def kernel(self, samples: int, iterations: float) -> tuple[float, float]:
        """What so many iterations pay for: each sample's budget, and the set-up.

        A dense matrix adds to the latter, since ADMM would have to factorise it.
        """
        few = min(samples, _SMALL_BATCH)
        budget = max(iterations * self.iteration(few) / few / _IN_THE_KERNEL, _LEAST_BUDGET)
        if self._matrices and samples <= FEW and self._is_sparse:
            return budget, iterations * _ITERATION
        factorising = _FACTORISATIONS * self._entries * min(self.size, self.dense / self.size)
        return budget, iterations * self.iteration(samples) + factorising

    @functools.cached_property
    def _is_sparse(self) -> bool:
        """Whether ADMM would take the dense matrices of a program with rows as sparse ones."""
        return all(map(is_mostly_zero, self._matrices))

    def kkt(self, samples: int, free: Any) -> Any:
        """In iterations, for one solve in so many free entries."""
        samples = max(samples, _SMALL_BATCH)
        work = samples * free**2 * (_GATHERED_ENTRY + free / 3 + self.rows)
        if self.on_cpu:
            return (_KKT + work) / self.iteration(samples)
        iteration = _ITERATION + _BOOKKEEPING * samples + self.iteration(samples) / _ACCELERATION
        return (_KKT + work / _ACCELERATION) / iteration

    def rescue(self) -> float:
        """Of one sample."""
        dense = 0 if self.nonzeros else self.size**2 * (self.size / 3 + self.rows)
        return _RESCUE + _FILL * self.nonzeros + _FACTORISATIONS * dense
