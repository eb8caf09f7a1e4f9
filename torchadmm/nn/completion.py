"""Nonnegative matrix completion as a layer."""

from typing import Any

from torch import Tensor

from .._support.errors import whole_number
from .._support.rounding import full_precision
from ..core.completion import Completed, Completion, completed, known_entries
from ..core.state import State
from ..solver.solution import Solution
from ..steps import CompletionADMM, Step
from ..unrolling.unrolled import Unrolled
from .layer import Layer, as_output


class NonnegativeCompletion(Layer):
    """Fits UV, with nonnegative factors, to the known entries of each matrix. A local method.

    Args:
        rank: The inner size of the factors.
        step: A `CompletionADMM`; by default its penalties follow each matrix's size.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        A matrix and a mask of shape (..., m, n), to UV of that shape.
    """

    _plain_step = CompletionADMM

    def __init__(
        self,
        rank: int,
        *,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self.rank = whole_number(rank, "rank")

    def problem(self, matrix: Any, mask: Any = None) -> Completion:
        """The problem that the layer solves, to pass to `solve`, whose state holds the factors."""
        matrix, mask = known_entries(matrix) if mask is None else (matrix, mask)
        return Completion(matrix, mask, self.rank)

    def forward(self, matrix: Any, mask: Any = None, *, start: State | None = None) -> Tensor:
        """`mask` is true where an entry is known.

        By default the unknown entries are those that are NaN, masked in a NumPy masked array, or
        not stored in a sparse matrix.
        """
        problem = self.problem(matrix, mask)
        state = self._state(problem, problem.matrix, start)
        with full_precision():
            state = state if isinstance(state, Completed) else completed(state)
        return as_output(state.product, problem.matrix)

    def solve(self, matrix: Any, mask: Any = None, start: State | None = None) -> Solution:
        """The whole `Solution`, with its gradients. Its state is a `start` for a later call."""
        problem = self.problem(matrix, mask)
        return self._solution(problem, problem.matrix, start)
