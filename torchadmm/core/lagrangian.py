"""The updates that all steps are written in."""

from typing import Any

from torch import Tensor

from .._support.tensors import Scalar, combine, is_number, respread
from ..linalg.cache import same
from ..operators.systems import Term, entries
from ..structure import Update
from .penalty import Penalty
from .run import run_of
from .state import State


class Lagrangian:
    """L = Σ fᵢ(xᵢ) − λᵀr + (β/2)‖r‖², with r = Σ Aᵢxᵢ − b, at a point that a step moves.

    A step builds one from the state that it is given, calls `minimize` and `ascend` in its
    paper's order, and returns `state()`. No tensor that a step can see is changed in place.

    Args:
        problem: As passed to the step's `forward`.
        state: Likewise.
        beta: A number, or a positive definite matrix given as its diagonal or in full.

    Attributes:
        blocks: The current xᵢ.
        multiplier: The current λ.
        penalty: What stands for β, with the solver of each block.
    """

    def __init__(self, problem: Any, state: State | None, beta: Scalar) -> None:
        self._alone = problem._run is None
        run = run_of(problem, state) if self._alone else problem._run
        state = run.start if self._alone or state is None else state
        penalty = run.penalty
        if penalty is None or not (penalty.beta is beta or same(penalty.beta, beta)):
            penalty = run.penalty = Penalty(run, beta)
        self.penalty: Penalty = penalty
        self.blocks = list(state.blocks)
        self.multiplier: Tensor = state.multiplier  # type: ignore[assignment]
        self._run = run
        self._products: list[Tensor | None] = [None] * len(self.blocks)
        self._last_prox: tuple[int, Tensor, Tensor] | None = None

    def minimize(
        self, block: int, D: Scalar | Term = 0.0, *, tau: Scalar = 1.0, center: Tensor | None = None
    ) -> None:
        """Minimise L + ½‖x − center‖² in the norm of D − (1 − tau)βAᵀA over one block.

        With tau = 0 and a number for D, that is one prox whatever A is.

        Args:
            block: The index of x.
            D: A number, a diagonal or a matrix.
            tau: The share of the block's own penalty that stays in the subproblem.
            center: By default, the block's current value.
        """
        plain = type(D) is type(tau) is float and D == 0 and tau == 1
        shortcut = self.penalty.shortcut(block) if plain else None
        if shortcut is not None and self._products[shortcut[0]] is None:
            # Small problems spend their time in Python, so the commonest update takes no detour.
            other, pull, near = shortcut
            x = self.blocks[other]
            if isinstance(pull, float):
                nearest = x.add(self.multiplier, alpha=pull)
            else:
                nearest = x.addcmul(self.multiplier, pull)
            point: Tensor | None = nearest
            self.blocks[block] = near(nearest)
        else:
            self.blocks[block], point = self._solve(block, D, tau, center)
        self._products[block] = None
        self._last_prox = None if point is None else (block, point, self.multiplier)

    def argmin(
        self, block: int, D: Scalar | Term = 0.0, *, tau: Scalar = 1.0, center: Tensor | None = None
    ) -> Tensor:
        """What `minimize` would move the block to."""
        return self._solve(block, D, tau, center)[0]

    def ascend(self, length: Scalar = 1.0) -> None:
        """λ ← λ − length · βr."""
        penalty, last, self._last_prox = self.penalty, self._last_prox, None
        if (
            last is not None
            and last[2] is self.multiplier
            and type(length) is float
            and length == 1
        ):
            # That prox moved its point by r − λ/β. Where it moved nothing, λ is now exactly zero.
            block, point, _ = last
            x, number = self.blocks[block], self._run.blocks[block].number
            moved = point - x if number > 0 else x - point
            scale = penalty.factor if abs(number) == 1 else abs(number) * penalty.factor
            self.multiplier = moved if type(scale) is float and scale == 1 else moved * scale
            return
        r = self.residual() if penalty.full is None else penalty.full(self.residual())
        if type(length) is float and isinstance(penalty.factor, Tensor):
            self.multiplier = self.multiplier.addcmul(r, penalty.factor, value=-length)
        else:
            self.multiplier = combine((1.0, -length * penalty.factor), (self.multiplier, r))

    def move(self, block: int, value: Tensor, product: Tensor | None = None) -> None:
        """Put a block at `value`. If given, `product` stands in for A times it."""
        self.blocks[block], self._products[block], self._last_prox = value, product, None

    def product(self, block: int) -> Tensor:
        """Aᵢxᵢ."""
        scale, tensor = self._term(block)
        return tensor if scale == 1 else scale * tensor

    def residual(self) -> Tensor:
        """r at the current point."""
        return combine(*self._terms(None, 1.0))

    def state(self) -> State:
        """The current point."""
        state = object.__new__(State)  # Its checks would take a tenth of a small iteration.
        vars(state).update(blocks=tuple(self.blocks), multiplier=self.multiplier, tuning=None)
        return state

    def _solve(
        self, block: int, D: Scalar | Term, tau: Scalar, center: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The minimiser and, if it was a plain prox, that prox's point."""
        penalty, run, x = self.penalty, self._run, self.blocks[block]
        _, _, (solve, near), M, proximal, pull = penalty.solver(block, D, tau)
        if self._alone:
            run.report()
        if pull is not None and near is not None:
            scales, tensors = self._terms(block, -1 / run.blocks[block].number)
            point = combine((*scales, pull), (*tensors, self.multiplier))
            value = near(point)
            if run.adapts:
                run.updates[block] = Update(point, value)
            return value, point
        # The block is to bring A x close to `aim`.
        scales, tensors = self._terms(block, -1.0)
        scales.append(penalty.reciprocal)
        tensors.append(
            self.multiplier if penalty.inverse is None else penalty.inverse(self.multiplier)
        )
        if not is_number(tau, 1):
            scale, product = self._term(block)
            scales.append((tau - 1) * scale)
            tensors.append(product)
        A, aim = run.blocks[block].operator, penalty.times(combine(scales, tensors))
        x = x if center is None else center
        is_linearised = is_number(tau, 0) and M.entrywise and M.entrywise.operator is None
        if is_linearised and near is not None and not run.adapts:
            # One prox. Its step length is applied where that costs no pass over the block.
            ndims = M.example.ndim, run.dual.ndim
            return near(x + A.adjoint(aim / respread(M.terms[0].scale, *ndims))), None
        c = A.adjoint(aim)
        if proximal is not None:
            c = c + proximal.apply(x)
        if near is None or M.entrywise is None or not run.adapts:
            return solve(c, x), None
        point = c / entries(M.entrywise)
        update = run.updates[block] = Update(point, near(point))
        return update.value, None

    def _term(self, block: int) -> tuple[float, Tensor]:
        """Aᵢxᵢ, with a plain number left unmultiplied: a sign then costs no pass over memory."""
        product = self._products[block]
        if product is None:
            own, x = self._run.blocks[block], self.blocks[block]
            if own.number:
                return own.number, x
            product = self._products[block] = own.product(x)
        return 1.0, product

    def _terms(self, without: int | None, factor: float) -> tuple[list[Scalar], list[Tensor]]:
        """Those of factor · r, but for one block's."""
        scales: list[Scalar] = []
        tensors = []
        for block in range(len(self.blocks)):
            if block != without:
                scale, tensor = self._term(block)
                scales.append(factor * scale)
                tensors.append(tensor)
        if self._run.b is not None:
            scales.append(-factor)
            tensors.append(self._run.b)
        return scales, tensors
