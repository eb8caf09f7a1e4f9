"""Descent proximal ADMM, for monotone variational inequalities."""

from .._support.tensors import Scalar, inner, ratio, spread
from ..core.lagrangian import Lagrangian
from ..core.penalty import Penalty
from ..core.problem import Problem
from ..core.ranges import Definite, Interval, MatrixPenalty
from ..core.run import run_of
from ..core.state import State, multiplier_of
from ..functions.terms import domain_of, terms_of
from ..linalg.cache import remembered
from ..operators.systems import Context, System
from ..structure import Minimizer, is_nonsmooth, is_smooth
from ..subproblems.choice import subproblem_solver
from .base import Learn, Step


class DescentADMM(Step):
    """The method of Wang, Lu and He (2014). With w = (x, y, λ) and G = diag(R, BᵀHB + S, H⁻¹):

        w̃  = one ProximalADMM(beta=H, Dx=R, D=S) iteration from w
        α  = (‖w − w̃‖²_G + (λ − λ̃)ᵀB(y − ỹ)) / ‖w − w̃‖²_G
        q  = G(w − w̃) + (0, g(ỹ) − Bᵀλ̃ − S(y − ỹ), 0)
        w⁺ = the projection, in the G norm, of w − γαG⁻¹q onto X × Y × ℝʳ

    Each matrix is a number, a vector (its diagonal) or a matrix. Where g is not differentiable,
    g(ỹ) is the subgradient that the y-step found, so that the second term of q vanishes.

    Args:
        beta: The penalty H; positive definite.
        gamma: The relaxation of the step length, in (0, 2).
        R: Positive definite.
        S: Positive definite.
        projected: If false, w⁺ = w − γα(w − w̃), the method that the paper compares with.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = MatrixPenalty()
    gamma = Interval(0, 2)
    R = Definite()
    S = Definite()
    _block_count = 2

    def __init__(
        self,
        beta: Scalar = 1.0,
        gamma: Scalar = 1.5,
        R: Scalar = 0.1,
        S: Scalar = 0.1,
        projected: bool = True,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        super().__init__(beta=beta, gamma=gamma, R=R, S=S, learn=learn, strict=strict)
        self.projected = projected

    def forward(self, problem: Problem, state: State) -> State:
        (_, gamma, R, S), L = run_of(problem).values(self), self._predict(problem, state)
        Gx, Gy, proximal = _metrics(L.penalty, R, S)
        dx, dy = state.x - L.blocks[0], state.y - L.blocks[1]
        dl = multiplier_of(state) - L.multiplier
        B, ndim = problem.operators[1], len(problem.layout.dual_shape)
        in_x, in_y = (inner(d, G.apply(d), G.example.ndim) for d, G in ((dx, Gx), (dy, Gy)))
        distance = in_x + in_y + inner(dl, L.residual(), ndim)
        length = gamma * (1 + ratio(inner(dl, B.apply(dy), ndim), distance))

        x = state.x - spread(length, Gx.example.ndim) * dx
        y = state.y - spread(length, Gy.example.ndim) * dy
        if self.projected:
            smooth = terms_of(problem.functions[1], is_smooth)
            nonsmooth = terms_of(problem.functions[1], is_nonsmooth)
            push: Scalar = 0.0
            if nonsmooth is not None and nonsmooth._is_set:
                excess = -B.adjoint(L.multiplier) - proximal.apply(dy)
                excess = excess if smooth is None else excess + smooth.gradient(L.blocks[1])
                push = spread(length, Gy.example.ndim) * excess
            onto_x, onto_y = _projections(L.penalty, Gx, Gy)
            x = x if onto_x is None else onto_x.solve(Gx.apply(x), x)
            y = y if onto_y is None else onto_y.solve(Gy.apply(y) - push, y)
        return State((x, y), multiplier_of(state) - spread(length, ndim) * dl)

    def _predict(self, problem: Problem, state: State) -> Lagrangian:
        beta, _, R, S = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0, R)
        L.minimize(1, S)
        L.ascend()
        return L

    def _stationary(self, problem: Problem, state: State) -> State:
        # α has no derivative at a solution; the predictor has the same fixed points.
        return self._predict(problem, state).state()


@remembered
def _metrics(penalty: Penalty, R: Scalar, S: Scalar) -> tuple[System, System, System]:
    """The first two blocks of G, and S."""
    return penalty.metric(0, R, 0.0), penalty.metric(1, S), penalty.metric(1, S, 0.0)


@remembered
def _projections(penalty: Penalty, *metrics: System) -> list[Minimizer | None]:
    """Onto each block's set, if it has one, in the norm of its metric."""
    domains = [domain_of(block.function) for block in penalty.run.blocks]
    pairs = zip(domains, metrics, strict=True)
    return [None if X is None else subproblem_solver(X, G, Context()) for X, G in pairs]
