"""The direct extension of ADMM to any number of blocks."""

from typing import Any

import torch

from .._support.errors import warn_caller
from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import ForEachRow
from ..core.run import run_of
from ..core.state import State
from .base import Learn, Step


class DirectADMM(Step):
    """One sweep over all blocks, from Luo's lecture "ADMM 收敛性" (ADMM convergence).

        xᵢ⁺ = argmin L in xᵢ, given the new xⱼ for j < i
        λ⁺  = λ − βr⁺

    With one block it is the augmented Lagrangian method and with two it is ADMM. With three or
    more it can diverge, and warns so.

    Args:
        beta: The penalty; positive, and a number or one for each row.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()

    def __init__(self, beta: Scalar = 1.0, *, learn: Learn = False, strict: bool = True) -> None:
        super().__init__(beta=beta, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        (beta,) = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        for block in range(len(L.blocks)):
            L.minimize(block)
        L.ascend()
        return L.state()

    def _check_problem(self, problem: Any) -> None:
        super()._check_problem(problem)
        if len(problem.functions) > 2 and not torch.compiler.is_compiling():
            warn_caller(
                "DirectADMM can diverge with three or more blocks; PredictionCorrection always "
                "converges on convex problems."
            )
