"""Counts of operations, which decide when finishing pays. Being off by two changes little.

The unit is one multiplication in a dense matrix product.
"""

from typing import Any

import numpy as np
import torch

from ..._support.parts import find
from ..._support.tensors import Array
from ...core.run import Run
from ...operators.dense import Dense
from ...operators.sparse import SparseMatrix
from .structure import Structure

_ITERATION = {torch.float64: 1.5e7, torch.float32: 5e6}
"""The fixed overhead of an iteration. In float32 its checks are left out: that holds polishing
back, which is inexact there."""
_VECTOR_ENTRY, _SPARSE_ENTRY, _GATHERED_ENTRY = 50, 500, 1250
"""What is bound by memory, for each entry: of the state, of a sparse matrix, of a reduced one."""
_FEWEST_ROWS = 10
"""A product with fewer samples still has to read the whole matrix."""
SMALL_BATCH = 64
"""Any batch up to this size is treated alike, so that its samples do not affect each other."""
_POLISH, _RESCUE = 5e7, 5e8
"""The fixed overhead of a solve on the active set, and of a rescue."""
_WORKING_SET, _WORKING_SET_ROUNDS = 5e8, 10
"""For each sample: its fixed overhead, and its products with the whole matrix."""
_PIVOT, _PRICED_ENTRY, _SLOT, _INVERSE_ENTRY = 2e7, 100, 2000, 60
"""A pivot's fixed overhead; and for each of a sample's entries, free ones, and pairs of those."""
_PIVOTS_FOR_EACH, _PIVOTS_FROM_A_GUESS, _STRAGGLING = 1.5, 6, 2.5
"""Pivots for each entry that has to move, or in all; and the slowest sample's over the typical."""
_WRONGLY_GUESSED = 7.0
"""The share of a guess that is wrong and takes a pivot, over the iterate's speed."""
_PIVOT_LAUNCHES = 9
"""On an accelerator, in iterations."""
_LAUNCHES, _ACCELERATED = 60, 0.1
"""On an accelerator: a solve's kernels and waits in iterations, and the share of its arithmetic."""
_FACTORISATIONS, _FILL = 100, 1e5
"""A rescue in dense factorisations; and for each entry of a sparse problem."""


class Costs:
    def __init__(self, run: Run, structure: Structure) -> None:
        self.size = run.examples[structure.main].numel()
        self.rows = 0 if structure.tied else run.examples[-1].numel()
        self.dense = sum(A.matrix.shape[-2:].numel() for A in find(run.problem, Dense))
        self.nonzeros = sum(len(A.matrix.values()) for A in find(run.problem, SparseMatrix))
        self.entries = sum(example.numel() for example in run.examples)
        self.on_cpu, self.overhead = run.example.is_cpu, _ITERATION[run.example.dtype]

    def iteration(self, samples: int) -> float:
        each = _SPARSE_ENTRY * self.nonzeros + _VECTOR_ENTRY * self.entries
        return self.overhead + self.dense * max(samples, _FEWEST_ROWS) + each * samples

    def active_set(self, samples: int, free: Any) -> Any:
        """In iterations, for one solve in so many free entries."""
        samples = max(samples, SMALL_BATCH)
        work = samples * free**2 * (_GATHERED_ENTRY + free / 3 + self.rows)
        if self.on_cpu:
            return (_POLISH + work) / self.iteration(samples)
        return _LAUNCHES + _ACCELERATED * work / self.iteration(samples)

    def pivots(self, samples: int, free: Any, moved: Any, near: Array, speed: Array) -> Any:
        """In iterations: from a guess where that is `near`, or else moving so many entries."""
        samples, entries = max(samples, SMALL_BATCH), self.rows or self.size
        wrong = np.maximum(_PIVOTS_FROM_A_GUESS, _WRONGLY_GUESSED * speed * free)
        count = np.where(near, wrong, _PIVOTS_FOR_EACH * moved)
        each = count * (entries * (_PRICED_ENTRY + free) + free * (_SLOT + _INVERSE_ENTRY * free))
        each = each + near * free**2 * (_GATHERED_ENTRY + 8 * free)
        work = samples * each + entries**2 * self.size
        if self.on_cpu:
            return (_POLISH + _STRAGGLING * count * _PIVOT + work) / self.iteration(samples)
        return _STRAGGLING * count * _PIVOT_LAUNCHES + _ACCELERATED * work / self.iteration(samples)

    def working_set(self, samples: int) -> float:
        """In iterations."""
        each = _WORKING_SET + _WORKING_SET_ROUNDS * (self.iteration(1) - self.overhead)
        return samples * each / self.iteration(samples)

    def rescue(self) -> float:
        """Of one sample."""
        dense = 0 if self.nonzeros else self.size**2 * (self.size / 3 + self.rows)
        return _RESCUE + _FILL * self.nonzeros + _FACTORISATIONS * dense
