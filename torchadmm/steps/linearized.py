"""ADMM whose second block is one prox, whatever its operator."""

from typing import Any

import numpy as np
from torch import Tensor

from .._support.tensors import Scalar, reflect
from ..core.lagrangian import Lagrangian
from ..core.penalty import Penalty
from ..core.problem import Problem
from ..core.ranges import ForEachRow, Interval, Positive, as_number
from ..core.run import run_of
from ..core.state import State
from ..linalg.cache import remembered
from ..operators.systems import Term
from .base import Learn, Step

_JUST_ABOVE = 1.01


def minimize_indefinite(L: Lagrangian, block: int, D: Scalar | None, tau: Scalar) -> None:
    """The update with the proximal matrix D − (1 − τ)βAᵀA. D = None makes it one prox."""
    if D is None:
        L.minimize(block, _least_weight(L.penalty, block, tau), tau=0.0)
    else:
        L.minimize(block, D, tau=tau)


@remembered
def _least_weight(penalty: Penalty, block: int, tau: Scalar) -> Term:
    """Of the proximal term: just above τβ‖AᵀA‖."""
    return Term(_JUST_ABOVE * tau * penalty.lipschitz(block)[0], None, True)


@remembered
def _given_weight(penalty: Penalty, tau: Scalar, r: Scalar, strict: bool) -> Scalar:
    """τr, once r is checked."""
    estimate, margin = penalty.lipschitz(1)
    short = r <= estimate / margin
    message = "r must exceed beta·‖BᵀB‖ on this problem. Raise it, or let r=None choose it."
    if strict and isinstance(short, Tensor):
        penalty.run.warn(short, message, error=True)
    elif strict and short:
        raise ValueError(message)
    return tau * r


class _MultipleOfBeta(Positive):
    """r. Its bound β‖BᵀB‖ depends on the problem, so learning keeps r/β from falling."""

    _optional = True

    def _store(self, step: Any, values: dict[str, Any]) -> None:
        moves = values["r"] is not None and ("beta" in step.learn or "r" in step.learn)
        if moves and np.ndim(values["beta"]):
            raise ValueError("to learn beta or r with a beta for each row or sample, leave r=None")
        step.least_ratio = (
            as_number(values["r"], "r") / as_number(values["beta"], "beta") if moves else None
        )
        super()._store(step, values)

    def _anchors(self, step: Any) -> dict[str, str]:
        return {"_least_ratio": "least_ratio"}

    def __get__(self, step: Any, owner: type | None = None) -> Any:
        if step is None or step.least_ratio is None or "r" in step.learn:
            return super().__get__(step, owner)
        return step.least_ratio * step.beta

    def _constrain(self, step: Any, raw: Tensor) -> Tensor:
        return step.least_ratio * step.beta * (1 + reflect(raw))

    def _release(self, step: Any, value: Tensor) -> Tensor:
        return value * 0


class LinearizedADMM(Step):
    """`ProximalADMM` with the indefinite D = τrI − βBᵀB, from Wang, Ou and Li (2018).

        x⁺ = argmin L(·, y, λ)
        y⁺ = prox of g, with t = 1/τr, at y + tBᵀ(λ − β(Ax⁺ + By − b))
        λ⁺ = λ − β(Ax⁺ + By⁺ − b)

    Args:
        beta: The penalty; positive, and a number or one for each row.
        tau: The share of r that is used, in (0.75, 1].
        r: The paper's γ; greater than β‖BᵀB‖, and by default just so. That bound is not known
            before there is a problem, so r keeps its ratio to a learned beta, and a learned r
            does not go below that ratio.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()
    tau = Interval(0.75, 1, "(]")
    r = _MultipleOfBeta()
    _block_count = 2
    least_ratio: float | None

    def __init__(
        self,
        beta: Scalar = 1.0,
        tau: Scalar = 0.8,
        r: Scalar | None = None,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        super().__init__(beta=beta, tau=tau, r=r, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        beta, tau, r = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0)
        if r is None:
            minimize_indefinite(L, 1, None, tau)
        else:
            L.minimize(1, _given_weight(L.penalty, tau, r, self.strict), tau=0.0)
        L.ascend()
        return L.state()
