"""Sparse coding with any penalty."""

import numbers
from typing import Any

from torch import Tensor

from .._support.conversion import as_tensor
from ..core.problem import Problem
from ..core.state import State
from ..functions import Function, LeastSquares
from ..functions.base import as_function
from ..operators import Dense
from ..operators.base import as_operator
from ..solver.solution import Solution
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .layer import Layer, as_output


class Coder(Layer):
    """What `SparseCoder` and `Lasso` share."""

    def _hold_dictionary(self, dictionary: Any) -> None:
        operator = as_operator(dictionary, "dictionary")
        if isinstance(dictionary, numbers.Number):
            raise TypeError(
                f"dictionary must be an m × n matrix or an Operator, not a size; got {dictionary}. "
                "To learn one, pass nn.Parameter(torch.randn(m, n))."
            )
        self._hold("dictionary", operator.matrix if type(operator) is Dense else operator)

    def _penalty(self) -> Function:
        raise NotImplementedError

    def problem(self, y: Any) -> Problem:
        """The problem that the layer solves for `y`, to pass to `solve`."""
        A, y = as_operator(self._raw("dictionary"), "dictionary"), as_tensor(y, "y")
        if A.out_shape is not None and y.shape[-len(A.out_shape) :] != A.out_shape:
            raise ValueError(
                f"y must end in shape {A.out_shape}, to match the rows of dictionary; "
                f"got {tuple(y.shape)}"
            )
        return Problem([LeastSquares(A, y), self._penalty()])

    def forward(self, y: Any, *, start: State | None = None) -> Tensor:
        y = as_tensor(y, "y")
        attempt = self._attempt("target", y, start)
        if attempt is not None and attempt.is_solved:
            return attempt.x()
        return as_output(self._state(self.problem(y), y, start, attempt).y, y)

    def solve(self, y: Any, start: State | None = None) -> Solution:
        """The whole `Solution`, with its gradients. Its state is a `start` for a later call."""
        y = as_tensor(y, "y")
        attempt = self._attempt("target", y, start)
        if attempt is not None and attempt.is_solved:
            return attempt.solution()
        return self._solution(self.problem(y), y, start, attempt)


class SparseCoder(Coder):
    """Minimises ½‖Ax − y‖² + penalty(x) for each row y. With a nonconvex penalty, locally.

    Args:
        dictionary: A, as an m × n matrix or an `Operator`. An `nn.Parameter` is trained.
        penalty: Any function or set, such as `MCP`, `SCAD`, `GroupL1` or `Sparse`. An
            `nn.Parameter` or a module that is a public attribute of it is trained, and a weight
            stays positive.
        step: See `Lasso`.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        (..., m) to (..., n).

    Example:
        >>> ta.nn.SparseCoder(torch.eye(3), fn.Sparse(1))(torch.tensor([1.0, -4, 1])).round().abs()
        tensor([0., 4., 0.])
    """

    def __init__(
        self,
        dictionary: Any,
        penalty: Function,
        *,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self._hold_dictionary(dictionary)
        self._hold("penalty", as_function(penalty, "penalty"))

    def _penalty(self) -> Function:
        return self._raw("penalty")
