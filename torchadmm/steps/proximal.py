"""ADMM with proximal terms and a matrix penalty."""

from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import Definite, MatrixPenalty
from ..core.run import run_of
from ..core.state import State
from .base import Learn, Step


class ProximalADMM(Step):
    """Equation (3) of Wang, Ou and Li (2018), and (4) of Wang, Lu and He (2014).

        x⁺ = argmin L(·, y, λ) + ½‖· − x‖²_Dx
        y⁺ = argmin L(x⁺, ·, λ) + ½‖· − y‖²_D
        λ⁺ = λ − β(Ax⁺ + By⁺ − b)

    Each matrix is a number, a vector (its diagonal) or a matrix.

    Args:
        beta: The penalty, H in the second paper; positive definite.
        D: Positive semidefinite.
        Dx: Positive semidefinite.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = MatrixPenalty()
    D = Definite(zero=True)
    Dx = Definite(zero=True)
    _block_count = 2

    def __init__(
        self,
        beta: Scalar = 1.0,
        D: Scalar = 0.1,
        Dx: Scalar = 0.0,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        super().__init__(beta=beta, D=D, Dx=Dx, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        beta, D, Dx = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0, Dx)
        L.minimize(1, D)
        L.ascend()
        return L.state()
