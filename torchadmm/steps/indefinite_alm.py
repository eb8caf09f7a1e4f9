"""The augmented Lagrangian method with an indefinite proximal term."""

from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import Coupled, Definite, ForEachRow, as_number
from ..core.run import run_of
from ..core.state import State
from .base import Learn, Step
from .linearized import minimize_indefinite


class IndefiniteALM(Step):
    """Equation (4) of Wang, Ou and Li (2018), for one block.

        x⁺ = argmin L(·, λ) + ½‖· − x‖²_D₀,    D₀ = D − (1 − τ)βAᵀA
        λ⁺ = λ − γβ(Ax⁺ − b)

    Args:
        beta: The penalty; positive, and a number or one for each row.
        tau: The share of the penalty that stays in the subproblem, in ((2 + γ)/4, 1). By default
            0.8 for γ = 1, and as far into its range for any other γ.
        gamma: The dual step length, in (0, 2). By default 1, or less if `tau` demands it.
        D: Positive definite: a number, a diagonal or a matrix. None means ρI − τβAᵀA with ρ
            just above τβ‖AᵀA‖, which makes the update one prox.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()
    gamma = Coupled(0, 2, "tau", lambda tau: (0, 4 * tau - 2, "()"))
    tau = Coupled(0.5, 1, "gamma", lambda gamma: ((2 + gamma) / 4, 1, "()"))
    D = Definite(optional=True)
    _block_count = 1

    def __init__(
        self,
        beta: Scalar = 1.0,
        tau: Scalar | None = None,
        gamma: Scalar | None = None,
        D: Scalar | None = None,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        if gamma is None:
            t = as_number(tau, "tau")
            gamma = (t - 0.5) / 0.3 if t is not None and 0.5 < t < 0.8 else 1.0
        tau = 0.6 + as_number(gamma, "gamma") / 5 if tau is None else tau
        super().__init__(beta=beta, gamma=gamma, tau=tau, D=D, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        beta, gamma, tau, D = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        minimize_indefinite(L, 0, D, tau)
        L.ascend(gamma)
        return L.state()
