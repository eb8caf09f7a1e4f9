"""With the entries that sit on a bound or a kink held there, the optimality conditions are linear.

Solving them finishes a sample exactly, and their derivative is that of the solution.
"""

import torch
from torch import Tensor

from ..._support.parts import replace
from ..._support.tensors import Scalar, combine, is_number, spread, tensor_like
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...functions import Box
from ...functions.penalties import soft_threshold
from ...functions.piecewise_linear import PiecewiseLinear
from ...functions.quadratic import hessian_of
from ...operators import Identity, Operator
from ...operators.base import adjoint_image, scale_and_image
from ..tuning.equilibration import column_weights
from .reduced import Entries, Rows, solve_on_free
from .structure import Structure, dense_matrix, flat, shared_or_flat


class ActiveSet:
    """The one that `state` lies on. Vectors come as a list: each block's, then the multiplier's."""

    def __init__(self, run: Run, structure: Structure, state: State) -> None:
        self.run, self.structure, self.point = run, structure, [*state.blocks, multiplier_of(state)]
        self.free = [
            None if box is None else is_free(x, box)
            for x, box in zip(state.blocks, structure.polyhedra, strict=True)
        ]

    def residual(self) -> list[Tensor]:
        """Of the conditions at the state: differentiable in it, and in the problem's data."""
        blocks, found = self.point[:-1], []
        for x, slope, box, free in zip(
            blocks,
            slopes(self.run, self.structure, self.point),
            self.structure.polyhedra,
            self.free,
            strict=True,
        ):
            if box is None or free is None:
                found.append(-slope)
                continue
            moved = off_kink = _less(x, box.kink)
            if _is_bounded(box):
                lower, upper = tensor_like(box.lower, x), tensor_like(box.upper, x)
                on_upper = (x == upper) & ((x != lower) | (slope > 0))
                moved = torch.where(on_upper, x - upper, torch.where(x == lower, x - lower, moved))
            found.append(torch.where(free, box.weight * off_kink.detach().sign() - slope, moved))
        rows = _negated_sum(self.run, blocks)
        return [*found, rows if self.run.b is None else rows + self.run.b]

    def invert(
        self, vectors: list[Tensor], adjoint: bool, damped: bool = False
    ) -> tuple[list[Tensor], Tensor]:
        """The inverse of the residual's derivative in the state, or its adjoint.

        Also, for each sample of the flattened batch, whether that is exact.
        """
        masks = [*self.free, None]
        if adjoint:
            found, reached = self._solve(vectors, damped)
            each = zip(found, masks, vectors, self._symmetric(found), strict=True)
            return [u if m is None else torch.where(m, u, g - s) for u, m, g, s in each], reached
        held = [
            torch.zeros_like(g) if m is None else ~m * g
            for g, m in zip(vectors, masks, strict=True)
        ]
        rest = [g - s for g, s in zip(vectors, self._symmetric(held), strict=True)]
        found, reached = self._solve(rest, damped)
        return [u + h for u, h in zip(found, held, strict=True)], reached

    def solution(self) -> tuple[list[Tensor], Tensor]:
        """Of the linear conditions, and whether there is one. Held entries stay where they are."""
        step, reached = self._solve(self.residual(), damped=False)
        return [x - change for x, change in zip(self.point, step, strict=True)], reached

    def _symmetric(self, vectors: list[Tensor]) -> list[Tensor]:
        """(Hu − Aᵀv, −Au): the derivative if every entry were free."""
        negated = -vectors[-1]
        found = [adjoint_image(A, negated) for A in self.run.operators]
        main, quadratic = self.structure.main, self.structure.quadratic
        if quadratic is not None:
            found[main] = found[main] + _hessian(self.run, self.structure).apply(vectors[main])
        return [*found, _negated_sum(self.run, vectors[:-1])]

    def _solve(self, vectors: list[Tensor], damped: bool) -> tuple[list[Tensor], Tensor]:
        """The symmetric system in the free entries and the multiplier, and whether it holds."""
        run, (main, side, _, _, tied) = self.run, self.structure
        A, rhs, rows = run.operators[main], vectors[main], vectors[-1]
        if side is None:
            x, multiplier, reached = self._reduced(rhs, self.free[main], rows, None, damped)
            return [x, multiplier], reached
        # A free entry of the other block fixes its row's multiplier, and absorbs the row.
        free, a, b = self.free[side], A.as_diagonal(), run.operators[side].as_diagonal()
        assert free is not None
        assert b is not None
        known, fixed = _over(vectors[side] * free, -b), ~free
        rhs = rhs + adjoint_image(A, known)
        if tied:
            assert a is not None
            held, H = _over(rows * fixed, -a), _hessian(run, self.structure)
            x, _, reached = self._reduced(rhs - H.apply(held), free, None, None, damped)
            x = x + held
            multiplier = _over(fixed * (H.apply(x) - vectors[main]), a)
        else:
            x, multiplier, reached = self._reduced(rhs, self.free[main], rows, fixed, damped)
        other = _over(free * (rows + (x if is_number(a, 1) else A.apply(x))), -b)
        return [*((x, other) if main < side else (other, x)), multiplier + known], reached

    def _reduced(
        self,
        rhs: Tensor,
        free: Tensor | None,
        rows: Tensor | None,
        active: Tensor | None,
        damped: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Hu − Aᵀv = rhs on the free entries, and −Au = rows on the active ones."""
        run, main, scale = self.run, self.structure.main, _scale(self.run)
        x, ndim = self.point[main], run.examples[main].ndim
        multiplier, dual_ndim = self.point[-1], run.examples[-1].ndim
        H, A = _matrices(run, self.structure)
        metric = spread(scale, ndim) * column_weights(run, main, run.penalty_weights)
        rhs, mask, metric = (
            flat(v, x, ndim).to(H.dtype) for v in (rhs, 1.0 if free is None else free, metric)
        )
        constraints = None
        if A is not None and rows is not None:
            weights = 1.0 if run.penalty_weights is None else run.penalty_weights.values
            penalty = spread(scale, dual_ndim) * weights
            penalty = penalty if active is None else penalty * active
            rows, penalty = (flat(v, multiplier, dual_ndim).to(H.dtype) for v in (rows, penalty))
            constraints = Rows(shared_or_flat(A, run), rows, penalty)
        u, v, reached = solve_on_free(
            Entries(shared_or_flat(H, run), rhs, mask, metric), constraints, damped
        )
        v = v if constraints is None else v.to(x.dtype).reshape(multiplier.shape)
        return u.to(x.dtype).reshape(x.shape), v, reached


def _over(v: Tensor, number: Scalar) -> Tensor:
    """Most operators here are ±1, and on a device each product costs a launch."""
    return v if is_number(number, 1) else v / number


def _less(v: Tensor, number: Scalar) -> Tensor:
    return v if is_number(number, 0) else v - number


def stays_free(x: Tensor, y: Tensor, box: PiecewiseLinear) -> Tensor:
    """Whether y is free, and on the same side of the kink as x."""
    return is_free(y, box) & (box.weight * _less(x, box.kink) * _less(y, box.kink) >= 0)


def is_free(x: Tensor, box: PiecewiseLinear) -> Tensor:
    free = (x != box.kink) | (box.weight == 0)
    for bound in box[:2]:
        free = free & (x != bound) if isinstance(bound, Tensor) or abs(bound) < torch.inf else free
    return free


def _is_bounded(box: PiecewiseLinear) -> bool:
    return not (is_number(box.lower, -torch.inf) and is_number(box.upper, torch.inf))


def _hessian(run: Run, structure: Structure) -> Operator:
    f = structure.quadratic
    return Identity(0.0) if f is None else run.memo.get("hessian", (f,), lambda: hessian_of(f))


def _matrices(run: Run, structure: Structure) -> tuple[Tensor, Tensor | None]:
    """H, and A unless it only ties two blocks. A penalty on rows needs the range of float64."""
    A = run.operators[structure.main]
    H = _hessian(run, structure)
    example = run.examples[structure.main]

    def listed() -> tuple[Tensor, Tensor | None]:
        hessian = dense_matrix(H, example, len(run.layout.batch))
        if structure.tied:
            return hessian, None
        return hessian.double(), dense_matrix(A, example, len(run.layout.batch)).double()

    return run.memo.get("matrices", (A, H), listed)


def _scale(run: Run) -> Tensor:
    return tensor_like(1.0 if run.penalty_scale is None else run.penalty_scale, run.example)


def _negated_sum(run: Run, blocks: list[Tensor]) -> Tensor:
    terms = [(-scale, image) for scale, image in map(scale_and_image, run.operators, blocks)]
    return combine(*zip(*sorted(terms, key=lambda term: term[0] != 1), strict=True))


def slopes(run: Run, structure: Structure, point: list[Tensor]) -> list[Tensor]:
    """Aᵀλ less the smooth terms' gradient: at a solution, each block's subgradient of the rest."""
    found = [
        _less(adjoint_image(A, point[-1]), box.slope if box else 0.0)
        for A, box in zip(run.operators, structure.polyhedra, strict=True)
    ]
    if structure.quadratic is not None:
        found[structure.main] = found[structure.main] - structure.quadratic.gradient(
            point[structure.main]
        )
    return found


def onto_active_set(run: Run, structure: Structure, point: list[Tensor]) -> State:
    """One prox-gradient step in each block that has bounds or weights. A solution stays put."""
    blocks = point[:-1]
    for i, (slope, box) in enumerate(
        zip(slopes(run, structure, point), structure.polyhedra, strict=True)
    ):
        if box is not None:
            x, weights = blocks[i], run.penalty_weights
            columns = column_weights(run, i, weights)
            t = 1 / (spread(_scale(run), run.examples[i].ndim) * columns)
            v = x.addcmul(slope, t)
            if not is_number(box.weight, 0):
                v = _less(soft_threshold(_less(v, box.kink), t * box.weight), -box.kink)
            bounds = replace(Box(), lower=box.lower, upper=box.upper)
            blocks[i] = bounds.project(v) if _is_bounded(box) else v
    return State(tuple(blocks), point[-1])
