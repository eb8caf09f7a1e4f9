"""ADMM for nonnegative matrix completion."""

import torch
from torch import Tensor

from .._support.rounding import unrounded
from .._support.tensors import Scalar, spread, tensor_like
from ..core.completion import Completion
from ..core.ranges import GOLDEN_RATIO, ForEachSample, Interval, Positive, is_per_sample
from ..core.run import run_of
from ..core.state import State, multiplier_of
from ..linalg.products import matmul
from .base import Learn, Step


class CompletionADMM(Step):
    """Solves a `Completion`, as in Luo's lecture "ADMM 收敛性". Nonconvex, so with no guarantee.

    In the lecture's sign, where (Λ, Π) is minus the state's multiplier:

        X⁺ = (ZYᵀ + αU − Λ)(YYᵀ + αI)⁻¹     Y⁺ = (X⁺ᵀX⁺ + βI)⁻¹(X⁺ᵀZ + βV − Π)
        Z⁺ = the matrix where known, else X⁺Y⁺
        U⁺ = max(X⁺ + Λ/α, 0)               V⁺ = max(Y⁺ + Π/β, 0)
        Λ⁺ = Λ + τα(X⁺ − U⁺)                Π⁺ = Π + τβ(Y⁺ − V⁺)

    Args:
        alpha: The penalty on X = U; positive.
        beta: The penalty on Y = V; positive.
        tau: The dual step length, in (0, (1 + √5)/2).
        learn: See `Step`.
        strict: See `Step`.
    """

    alpha = Positive()
    beta = ForEachSample()
    tau = Interval(0, GOLDEN_RATIO)
    _problem_type = Completion

    def __init__(
        self,
        alpha: Scalar = 1.0,
        beta: Scalar = 1.0,
        tau: Scalar = 1.0,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        super().__init__(alpha=alpha, beta=beta, tau=tau, learn=learn, strict=strict)

    def forward(self, problem: Completion, state: State) -> State:
        run = run_of(problem)
        alpha, beta, tau = run.values(self)
        beta = spread(run.per_sample(beta), 2) if is_per_sample(beta) else beta
        if run.penalty_scale is not None:
            scale = spread(tensor_like(run.penalty_scale, run.example), 2)
            alpha, beta = alpha * scale, beta * scale
        X, Y, Z, U, V = state.blocks
        stacked, rows = -multiplier_of(state), X.shape[-2]
        Lambda, Pi = stacked[..., :rows, :], stacked[..., rows:, :].mT

        X = _ridge(matmul(Y, Y.mT), alpha, matmul(Y, Z.mT) + (alpha * U - Lambda).mT).mT
        Y = _ridge(matmul(X.mT, X), beta, matmul(X.mT, Z) + beta * V - Pi)
        Z = torch.where(problem.mask, problem.matrix, matmul(X, Y))
        U, V = (X + Lambda / alpha).relu(), (Y + Pi / beta).relu()
        Lambda, Pi = Lambda + tau * alpha * (X - U), Pi + tau * beta * (Y - V)
        return State((X, Y, Z, U, V), -torch.cat([Lambda, Pi.mT], -2))


def _ridge(gram: Tensor, penalty: Scalar, rhs: Tensor) -> Tensor:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = unrounded(lambda M: torch.linalg.inv_ex(M).inverse, gram + penalty * identity)
    return matmul(inverse, rhs)
