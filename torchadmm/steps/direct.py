"""The direct extension of ADMM to any number of blocks."""

import warnings

import torch

from .._support.errors import ConvergenceWarning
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
        if len(L.blocks) > 2 and not torch.compiler.is_compiling():
            run_of(problem).memo.get("direct warning", (), _warn)
        for block in range(len(L.blocks)):
            L.minimize(block)
        L.ascend()
        return L.state()


def _warn() -> None:
    warnings.warn(
        "DirectADMM can diverge with three or more blocks; PredictionCorrection always converges "
        "on convex problems.",
        ConvergenceWarning,
        stacklevel=2,
    )
