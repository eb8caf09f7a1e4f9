"""ADMM with an indefinite proximal term and an early multiplier update."""

import numpy as np

from .._support.errors import whole_number
from .._support.rounding import full_precision
from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import Coupled, Definite, ForEachRow, as_number
from ..core.run import Run, run_of
from ..core.state import State, multiplier_of
from .base import Learn, Step
from .linearized import minimize_indefinite


class IndefiniteADMM(Step):
    """Algorithm 1 of Wang, Ou and Li (2018), in a wider range than the paper's.

        x⁺ = argmin L(·, y, λ)
        λ⁺ = λ − γβ(Ax⁺ + By − b)
        y⁺ = argmin L(x⁺, ·, λ⁺) + ½‖· − y‖²_D₀,    D₀ = D − (1 − τ)βBᵀB

    By default τ and γ lie at the corner of the paper's range, γ = 2/(1 + β) and τ = 1/(2 − γ);
    for β ≤ 1, where that range is empty, and for a β for each row, at the corner for β = 2.

    Args:
        beta: The penalty; positive, and a number or one for each row.
        tau: The share of the penalty that stays in the y-step, in [1/(2 − γ), 1).
        gamma: The dual step length, in (0, 1).
        D: Positive definite: a number, a diagonal or a matrix. None means ρI − τβBᵀB with ρ
            just above τβ‖BᵀB‖, which makes the y-step one prox.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()
    gamma = Coupled(0, 1, "tau", lambda tau: (0, 2 - 1 / tau, "(]"))
    tau = Coupled(0.5, 1, "gamma", lambda gamma: (1 / (2 - gamma), 1, "[)"))
    D = Definite(optional=True)
    _block_count = 2

    def __init__(
        self,
        beta: Scalar = 2.0,
        tau: Scalar | None = None,
        gamma: Scalar | None = None,
        D: Scalar | None = None,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        b = 1.0 if np.ndim(beta) else as_number(beta, "beta")
        t, g = as_number(tau, "tau"), as_number(gamma, "gamma")
        corner = 2 / (1 + b) if b > 1 else 2 / 3
        if gamma is None:
            gamma = g = corner if t is None or t <= 0.5 else min(corner, 2 - 1 / t)
        if tau is None:
            tau = 1 / (2 - (g if corner < g < 1 else corner))
        super().__init__(beta=beta, gamma=gamma, tau=tau, D=D, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        beta, gamma, tau, D = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0)
        L.ascend(gamma)
        minimize_indefinite(L, 1, D, tau)
        return L.state()

    def average(self, problem: Problem, iterations: int, start: State | None = None) -> State:
        """The running average of (x⁺, y⁺, λ̃), at which Theorem 1 bounds the gap by O(1/t).

        λ̃ = λ − β(Ax⁺ + By − b) is the multiplier after a full step.
        """
        self._check_problem(problem)
        with full_precision():
            run = Run(problem, start)
            state, gamma = run.start, run.values(self)[1]
            mean = [*state.blocks, multiplier_of(state)]
            for count in range(1, whole_number(iterations, "iterations") + 1):
                previous, state = multiplier_of(state), self(run.for_step(), state)
                point = [*state.blocks, previous + (multiplier_of(state) - previous) / gamma]
                mean = [old + (new - old) / count for old, new in zip(mean, point, strict=True)]
        run.report()
        return State(tuple(mean[:2]), mean[2])
