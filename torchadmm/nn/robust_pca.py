"""Robust principal component analysis as a layer."""

from typing import Any

from torch import Tensor

from .._support.conversion import as_tensor
from .._support.parts import Weight, replace
from ..core.problem import Problem
from ..core.state import State
from ..functions import L1, Nuclear
from ..solver.solution import Solution
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .layer import Layer, as_output


class RobustPCA(Layer):
    """Splits each matrix into L + S, minimising ‖L‖_* + weight · ‖S‖₁.

    Args:
        weight: As in `Lasso`; by default 1/√max(m, n).
        step: See `Lasso`.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        (..., m, n) to the pair (L, S), each of that shape.
    """

    def __init__(
        self,
        weight: Any = None,
        *,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self._hold("weight", weight, Weight())

    def problem(self, matrix: Any) -> Problem:
        """The problem that the layer solves, to pass to `solve`."""
        matrix, weight = as_tensor(matrix, "matrix"), self._raw("weight")
        if matrix.ndim < 2:
            raise ValueError(f"matrix must have shape (..., m, n); got {tuple(matrix.shape)}")
        weight = max(matrix.shape[-2:]) ** -0.5 if weight is None else weight
        return Problem([Nuclear(1.0), replace(L1(), weight=weight)], [1.0, 1.0], matrix)

    def forward(self, matrix: Any, *, start: State | None = None) -> tuple[Tensor, Tensor]:
        matrix = as_tensor(matrix, "matrix")
        state = self._state(self.problem(matrix), matrix, start)
        return as_output(state.x, matrix), as_output(state.y, matrix)

    def solve(self, matrix: Any, start: State | None = None) -> Solution:
        """The whole `Solution`, with its gradients. Its state is a `start` for a later call."""
        matrix = as_tensor(matrix, "matrix")
        return self._solution(self.problem(matrix), matrix, start)
