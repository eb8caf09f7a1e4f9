"""Convex quadratic programs as a layer."""

import math
from typing import Any

from torch import Tensor

from .._support.conversion import as_scalar, as_tensor
from ..core.problem import Problem
from ..core.state import State
from ..functions import Box, Quadratic
from ..solver.shortcut import Attempt
from ..solver.solution import Solution
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .layer import Layer, as_output


class QP(Layer):
    """Minimises ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, for each row q.

    The constraints hold to the tolerance. Equal bounds make an equality. An `nn.Parameter` is
    trained; nothing keeps P semidefinite, so to learn it pass `P=R @ R.mT` to each call.

    Args:
        P: Positive semidefinite: (..., n, n), a diagonal or a number. Give the whole
            matrix, not a triangle. It may be sparse, and so may A.
        A: (..., m, n), or a number for bounds on x itself.
        lower: A number or (..., m); may be −inf.
        upper: A number or (..., m); may be inf.
        step: See `Lasso`.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        (..., n) to (..., n).

    Example:
        >>> layer = ta.nn.QP(torch.eye(2), torch.ones(1, 2), lower=1.0, upper=1.0)
        >>> layer(torch.tensor([-1.0, -0.5])).round(decimals=2)
        tensor([0.7500, 0.2500])
    """

    def __init__(
        self,
        P: Any,
        A: Any = 1.0,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        *,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self._hold_matrix("P", P)
        self._hold_matrix("A", A)
        self._hold("lower", lower)
        self._hold("upper", upper)
        self.problem(0.0)  # Reports data that does not fit now, not at the first call.

    def problem(
        self, q: Any, *, P: Any = None, A: Any = None, lower: Any = None, upper: Any = None
    ) -> Problem:
        """The problem that the layer solves, to pass to `solve`."""
        objective = Quadratic(self._raw("P") if P is None else P, q)
        box = Box(self.lower if lower is None else lower, self.upper if upper is None else upper)
        return Problem([objective, box], [self._raw("A") if A is None else A, -1.0])

    def forward(
        self,
        q: Any,
        *,
        P: Any = None,
        A: Any = None,
        lower: Any = None,
        upper: Any = None,
        start: State | None = None,
    ) -> Tensor:
        """The solution. P, A, lower and upper replace the layer's own for this call."""
        q = as_tensor(q, "q")
        attempt = self._attempt_with(q, start, P, A, lower, upper)
        if attempt is not None and attempt.is_solved:
            return attempt.x()
        problem = self.problem(q, P=P, A=A, lower=lower, upper=upper)
        return as_output(self._state(problem, q, start, attempt).x, q)

    def solve(self, q: Any, start: State | None = None, **data: Any) -> Solution:
        """The whole `Solution`, whose state is a later `start`. `data` is as for `problem`."""
        q = as_tensor(q, "q")
        attempt = self._attempt_with(q, start, **data)
        if attempt is not None and attempt.is_solved:
            return attempt.solution()
        return self._solution(self.problem(q, **data), q, start, attempt)

    def _attempt_with(
        self,
        q: Tensor,
        start: State | None,
        P: Any = None,
        A: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> Attempt | None:
        if P is not None or A is not None or self.iterations is not None:
            return None
        given = {"lower": lower, "upper": upper}
        bounds = {name: as_scalar(b, name) for name, b in given.items() if b is not None}
        return self._attempt("q", q, start, **bounds)
