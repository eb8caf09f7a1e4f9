"""ADMM with two multiplier updates."""

from typing import Any

from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import GOLDEN_RATIO, Coupled, ForEachRow, Range, as_number, smaller
from ..core.run import run_of
from ..core.state import State
from .base import Learn, Step


def _gamma_given(tau: Any) -> Range:
    reach = smaller(1, 1 + tau - tau**2)
    return -smaller(tau, reach), reach, "()"


def _tau_given(gamma: Any) -> Range:
    return (abs(gamma) - gamma) / 2, (1 + (5 - 4 * abs(gamma)) ** 0.5) / 2, "()"


class SymmetricADMM(Step):
    """Updates the multiplier after each block. With τ = 1 it is ADMM over-relaxed by 1 + γ.

        x⁺ = argmin L(·, y, λ)
        λ' = λ − γβ(Ax⁺ + By − b)
        y⁺ = argmin L(x⁺, ·, λ')
        λ⁺ = λ' − τβ(Ax⁺ + By⁺ − b)

    Args:
        beta: The penalty; positive, and a number or one for each row.
        gamma: The length of the first multiplier update, in (−1, 1). By default 0.6, or that
            share of what a τ above 1 allows.
        tau: The length of the second, with τ > 0, γ + τ > 0 and |γ| < 1 + τ − τ².
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()
    gamma = Coupled(-1, 1, "tau", _gamma_given)
    tau = Coupled(0, GOLDEN_RATIO, "gamma", _tau_given)
    _block_count = 2

    def __init__(
        self,
        beta: Scalar = 1.0,
        gamma: Scalar | None = None,
        tau: Scalar = 1.0,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        if gamma is None:
            gamma = 0.6 * max(_gamma_given(as_number(tau, "tau"))[1], 0)
        super().__init__(beta=beta, gamma=gamma, tau=tau, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        beta, gamma, tau = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0)
        L.ascend(gamma)
        L.minimize(1)
        L.ascend(tau)
        return L.state()

    def _stationary(self, problem: Problem, state: State) -> State:
        # Plain ADMM has the same fixed points, and is cheaper to differentiate.
        L = Lagrangian(problem, state, run_of(problem).values(self)[0])
        L.minimize(0)
        L.minimize(1)
        L.ascend()
        return L.state()
