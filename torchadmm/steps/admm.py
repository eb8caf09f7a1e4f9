"""Classical ADMM."""

from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import GOLDEN_RATIO, ForEachRow, Interval
from ..core.run import run_of
from ..core.state import State
from .base import Learn, Step


class ADMM(Step):
    """ADMM with a dual step length, as in Luo's lecture "ADMM 收敛性" (ADMM convergence).

        x⁺ = argmin L(·, y, λ)
        y⁺ = argmin L(x⁺, ·, λ)
        λ⁺ = λ − τβ(Ax⁺ + By⁺ − b)

    It converges on convex problems. With `Sparse`, `Rank` or `Boolean` it is a heuristic.

    Args:
        beta: The penalty, the lecture's ρ; positive, and a number or one for each row.
        tau: The dual step length, in (0, (1 + √5)/2).
        learn: See `Step`.
        strict: See `Step`.

    Example:
        >>> problem = ta.Problem([fn.LeastSquares(torch.eye(2), [4.0, 1.0]), fn.L1(1.0)])
        >>> ta.ADMM(beta=1.0)(problem).y.tolist()
        [1.0, 0.0]
    """

    beta = ForEachRow()
    tau = Interval(0, GOLDEN_RATIO)
    _block_count = 2

    def __init__(
        self, beta: Scalar = 1.0, tau: Scalar = 1.0, *, learn: Learn = False, strict: bool = True
    ) -> None:
        super().__init__(beta=beta, tau=tau, learn=learn, strict=strict)

    def forward(self, problem: Problem, state: State) -> State:
        beta, tau = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0)
        L.minimize(1)
        L.ascend(tau)
        return L.state()
