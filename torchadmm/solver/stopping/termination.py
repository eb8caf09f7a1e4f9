"""Whether a state solves a problem. It sees nothing of the step's progress or of any tuning.

With r = Ax − b and, for f = ½xᵀPx + qᵀx, s = Px + q − Aᵀλ and c = |P||x| + |q|, the tests are
|r| ≤ tol · (|A||x| + |b| + floor), |s| ≤ tol · (|A|ᵀ|λ| + c + floor), and
Σ|λ||r| + Σ|s||x| ≤ tol · |objective|. Their fine print:

- The floor of a row is 0.1 · min(u, Σ|A| · max|x|), summed along the row. The unit u is 1, or the
  least terms of a row with a constant, as far as x varies by that much. The floor is raised where
  needed to let 1e-13 · Σ|A| · max|x| pass, the rounding of a solve in float64. That of an entry is
  0.1 · min(1, |f(x)| / max|x|). A row such as x₁ − x₂ = 5 gets none, since its terms are never less
  than 5. The same holds where q, or a bound that x sits on, is not zero.
- With a prox and no gradient, s = (x − prox(x + tAᵀλ, t)) / t, which is zero exactly where the
  condition holds. The length is t = |x| / (|A|ᵀ|λ| + c), which does not depend on beta.
- With a diagonal curvature h, an entry is at most |s|/h from its optimum. The third test then uses
  min(|x|, |s|/h) in place of |x|.
- An offset must not loosen them. So a row's terms count for at most four times what the variation
  of x gives them, and the third test is held against the lesser of the objective and the rise of
  the Lagrangian from x to its mean. `Rounding` says what is excused.
- The second test is tightened down to max(tol², 1e-8): by the condition number of a tall or square
  matrix, and fully where an entry has a cost and no curvature. An exact fit skips the third.
- A monotone map has no objective, and the third test's right side is then tol · Σ|x||Aᵀλ|.
- An operator without explicit entries has ‖row‖ · max|x| in place of |A||x|.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.precision import ROUNDING, epsilon, tiny
from ..._support.tensors import (
    Map,
    Scalar,
    Shape,
    inner,
    is_bound,
    is_number,
    largest,
    norm,
    ratio,
    spread,
    total,
    widened,
)
from ...core.completion import Completion, misfit
from ...core.penalty import Penalty
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...functions import Function
from ...functions.piecewise_linear import piecewise_linear
from ...functions.quadratic import LeastSquares, has_constant_term, hessian_of
from ...functions.terms import domain_of
from ...linalg.cache import remembered
from ...linalg.products import matmul
from ...operators import Operator
from ...operators.base import adjoint_image, scale_and_image
from ...steps.base import Processes
from ...structure import (
    accepts_diagonal,
    is_convex,
    is_quadratic,
    is_smooth,
    smooth_and_nonsmooth,
    summands,
    value_of,
)
from ...subproblems.choice import prox
from ..tolerances import DOUBLE_TOLERANCE, FLOOR, SOLVE_ROUNDING

_OFFSET = 4.0
"""Terms count for at most so many times their variation."""


class Residuals(NamedTuple):
    """For each sample. It has converged if all three are within the tolerance."""

    primal: Tensor
    dual: Tensor
    gap: Tensor

    @property
    def worst(self) -> Tensor:
        return torch.maximum(torch.maximum(self.primal, self.dual), self.gap)


class Rounding(NamedTuple):
    """What the tests put down to rounding, each as a share of a residual's terms.

    Attributes:
        residuals: In the first two tests.
        gap: In the third. If negative it counts against a sample, which float64 must then decide.
        data: A fit that leaves only this share of its data is exact.
    """

    residuals: float
    gap: float
    data: float

    @staticmethod
    def of(x: Tensor, data: float, may_use_float64: bool = False) -> "Rounding":
        """For an iterate like x, and data with this machine epsilon."""
        eps = epsilon(x)
        if eps < 1e-10:
            # Far below the data's rounding, since a chain of differences adds up its residuals.
            return Rounding(ROUNDING * eps, max(data / 1e4, SOLVE_ROUNDING), max(data, 1e-11))
        if may_use_float64:
            return Rounding(ROUNDING * eps, -eps / 10, eps)
        return Rounding(ROUNDING * eps, eps, ROUNDING * eps)


def judge(
    run: Run, state: State, processes: Processes, tol: float, rounding: Rounding
) -> Residuals:
    if isinstance(run.problem, Completion):
        found = _completion(run.problem, state)
    else:
        found = _optimality(run, state, processes, tol, rounding)
    # A residual that rounds to zero does not show more accuracy than the dtype has.
    agreed = processes.largest(torch.stack(torch.broadcast_tensors(*found)))
    return Residuals(*agreed.clamp(min=epsilon(state.x)))


class _Constants(NamedTuple):
    """What the tests need of one block, whatever the state."""

    row_sums: Scalar
    bounds: list[Scalar]
    """Those that are not zero, if the block meets the constraint entry by entry."""
    terms: list["_Term"]


@remembered
def _constants(run: Run) -> list[_Constants]:
    found = []
    for block in run.blocks:
        f, example, sizes = block.function, block.example, block.magnitudes()
        sums = sizes.as_diagonal()
        domain = None if sums is None else domain_of(f)
        box = None if domain is None else piecewise_linear(domain, example)
        bounds = [
            torch.where(bound == 0, torch.nan, bound) if isinstance(bound, Tensor) else bound
            for bound in (box[:2] if box else ())
            if is_bound(bound) and not is_number(bound, 0)
        ]
        sums = sizes.apply(torch.ones_like(example.real)) if sums is None else sums
        found.append(_Constants(sums, bounds, [_Term(piece, example) for piece in block.pieces()]))
    return found


def _optimality(
    run: Run, state: State, processes: Processes, tol: float, rounding: Rounding
) -> Residuals:
    multiplier, ndim, b, constants = multiplier_of(state), run.dual.ndim, run.b, _constants(run)
    residual, row_terms = (None, None) if b is None else (-b, b.abs())
    has_constant, reaches, points = [] if b is None else [b != 0], [], []
    for i, (block, x) in enumerate(zip(run.blocks, state.blocks, strict=True)):
        (row_sums, bounds, summed), A, sizes = constants[i], block.operator, block.magnitudes()
        size = x.abs()
        residual, row_terms = _plus(residual, A, x), _plus(row_terms, sizes, size)
        reaches.append(spread(largest(size, block.ndim), ndim) * row_sums)
        has_constant += [x == bound for bound in bounds]
        acting = processes.total(multiplier) if i else multiplier
        slope, terms = adjoint_image(A, acting), adjoint_image(sizes, acting.abs())
        points += [term.at(x, size, slope, terms, _inverse_step(run, i, term)) for term in summed]

    # Each row: |r| ≤ tol · its own terms.
    assert residual is not None
    assert row_terms is not None
    residual, reach = residual.abs(), functools.reduce(_least_positive, reaches)
    fixed = functools.reduce(torch.logical_or, has_constant) if has_constant else None
    # An offset in x enlarges the terms, but not by how much they vary.
    x, own = state.x, run.blocks[0].ndim
    varying = spread(largest((x - _mean(x, own)).abs(), own), ndim) * constants[0].row_sums
    unit: Scalar = 1.0
    if fixed is not None:  # Where all constants are large, so is the least amount that matters.
        least = -largest(torch.where(fixed, -row_terms, -torch.inf), ndim)
        unit = varying.minimum(spread(least.nan_to_num(posinf=1), ndim)).clamp(min=1)
    floor = _floor(reach, fixed, SOLVE_ROUNDING / max(tol, 1e-8), unit)
    varying = varying.add(row_terms, alpha=abs(rounding.gap) / min(max(tol, 1e-16), 1e-4))
    counted = row_terms.minimum((_OFFSET * varying).maximum(row_terms - 2 * reaches[0])) + floor
    primal = largest(_relative(residual - rounding.residuals * reach, counted), ndim)

    # Each entry of Aᵀλ ∈ ∂f(x), likewise.
    value = _sum([v for point in points for v in point.values] or [0 * primal]).abs()
    known, work = all(p.has_value for p in points), _sum([point.work for point in points])
    size = torch.maximum(value, work.clamp(max=1) if known else work)
    top_term = functools.reduce(
        torch.maximum, [p.top_term for p in points if p.top_term is not None] or [0 * value]
    )
    errors = [point.errors(torch.maximum(size, top_term), rounding) for point in points]
    worst, costs, net_costs = zip(*errors, strict=True)
    dual = functools.reduce(torch.maximum, worst)

    # What the residuals may cost in the objective: as they are, and net of their rounding.
    weights = multiplier.abs()
    whole = total(weights * residual, ndim) + _sum(costs)
    net_residual = residual.sub(row_terms, alpha=rounding.gap).relu()
    gap = total(weights * net_residual, ndim) + _sum(net_costs)
    at_zero = _sum([v for point in points for v in point.term.at_zero] or [0 * value])
    # A huge iterate has huge terms, and must not be forgiven for that.
    gap = torch.maximum(gap, whole - tol * torch.maximum(at_zero, value).clamp(min=1))
    noise = (rounding.residuals * (total(weights * reach, ndim) + top_term)).clamp(max=tol)
    vanishes = (value if known else size) <= noise.add(at_zero, alpha=rounding.data**2)
    variation = _sum([point.variation() for point in points])
    relative = _relative(gap, torch.where(variation < size, variation, size))
    if rounding.gap > 0:  # A level solution has no variation, and is held to float64's tolerance.
        is_level = variation <= (rounding.residuals * work).add(top_term, alpha=rounding.data**2)
        strict = torch.maximum(primal, dual) * min(max(tol / DOUBLE_TOLERANCE, 1), 1e4)
        relative = torch.where(is_level, _relative(gap, size).maximum(strict), relative)
    return Residuals(primal, dual, torch.where(vanishes, 0, relative))


class _Term:
    """The function of one variable: a whole block, or one of the copies that `split` joined."""

    def __init__(self, piece: tuple[Function, Shape, Map], example: Tensor) -> None:
        self.f, self.shape, self.view = piece
        self.ndim = len(self.shape)
        example = (example.real if self.f.real_input else example).new_empty(self.shape)
        self.smooth, self.nonsmooth = smooth_and_nonsmooth(self.f)
        self.domain = domain_of(self.f)
        self.has_constant: Tensor | None = None
        self.curvature: Scalar | None = None
        pairs = [
            (g, value_of(g, torch.zeros_like(example))) for g in summands(self.f) if not g._is_set
        ]
        self.at_zero = [
            total(v, self.ndim - g.ndim).abs().nan_to_num(0, 0) for g, v in pairs if v is not None
        ]
        if self.smooth is not None:
            self._gradient_terms = self.smooth._gradient_terms(example)
            if is_quadratic(self.smooth):
                self.has_constant = has_constant_term(self.smooth, example)
                self.curvature = hessian_of(self.smooth).as_diagonal()

    def at(
        self, x: Tensor, size: Tensor, slope: Tensor, terms: Tensor, inverse_step: Tensor | None
    ) -> "_TermAtPoint":
        """`slope` is Aᴴλ, and `terms` is |A|ᵀ|λ|."""
        x, size, slope, terms = map(self.view, (x, size, slope, terms))
        if self.f.real_input:
            x, slope = x.real, slope.real
        work = total(size * slope.abs(), self.ndim)
        pull, top_term, values, valued = slope, None, [], summands(self.f)
        if self.smooth is not None:
            if type(self.smooth) is LeastSquares:
                value, gradient = self.smooth._value_and_gradient(x)
                values, valued = [value], [g for g in valued if g is not self.smooth]
            else:
                gradient = self.smooth.gradient(x)
            sizes = self._gradient_terms(x)
            slope, terms = slope - gradient, terms + sizes
            top_term = largest(sizes * size, self.ndim)
        valued = [g for g in valued if not g._is_set]
        found = [value_of(g, x) for g in valued]
        # On its way, an iterate may lie just outside the domain of a logarithm.
        values += [v.nan_to_num(0, 0, 0) for v in found if v is not None]
        values = [total(v, v.ndim - work.ndim) for v in values]
        has_value = all(v is not None for v in found)
        kinked = [(g, v) for g, v in zip(valued, found, strict=True) if not is_smooth(g)]
        return _TermAtPoint(
            self,
            x,
            size,
            slope,
            terms,
            inverse_step,
            work,
            pull,
            kinked,
            top_term,
            values,
            has_value,
        )


class _TermAtPoint(NamedTuple):
    """A term at its variable's value.

    Attributes:
        size: |x|.
        slope: Aᴴλ less the smooth part's gradient; a subgradient of the rest at a solution.
        terms: |A|ᵀ|λ| + c, the size of what cancels in that.
        work: Σ|x| |Aᴴλ|, the terms that may cancel in the objective.
        pull: Aᴴλ.
        kinked: The summands that are neither smooth nor sets, each with its value.
        top_term: The largest term of the smooth part's value, before any cancellation.
    """

    term: _Term
    x: Tensor
    size: Tensor
    slope: Tensor
    terms: Tensor
    inverse_step: Tensor | None
    work: Tensor
    pull: Tensor
    kinked: list[tuple[Function, Tensor | None]]
    top_term: Tensor | None
    values: list[Tensor]
    has_value: bool

    def variation(self) -> Tensor:
        """How much higher the Lagrangian is where all entries have their mean; NaN if unknown.

        Unlike the objective, this stays the same when the data gains an offset or a constant.
        """
        x, term = self.x, self.term
        level = _mean(x, term.ndim).expand_as(x)
        level = level if term.domain is None else prox(term.domain, level, 1.0)
        # For the smooth part this is twice the rise, and has no difference of large values.
        slope = self.pull if term.smooth is None else self.pull - term.smooth.gradient(level)
        rise = inner(slope, x - level, term.ndim)
        for g, value in self.kinked:
            there = value_of(g, level)
            if value is None or there is None:
                return torch.nan * rise
            rise = rise + total(there - value, value.ndim - rise.ndim)
        return rise.abs()

    def errors(self, objective: Tensor, rounding: Rounding) -> tuple[Tensor, Tensor, Tensor]:
        """The worst entry's relative residual; what all may cost; and that, net of rounding."""
        ndim, nonsmooth = self.term.ndim, self.term.nonsmooth
        top = spread(largest(self.size, ndim), ndim)
        reach, unit = ratio(spread(objective, ndim), top).clamp(max=1), _floor(top, None)
        terms = self.terms + _floor(reach, self.term.has_constant)
        if nonsmooth is None:
            residual = self.slope.abs()
        else:
            # A step that moves x by about its own size shows the errors of both equally well.
            # A variable that is all zero has no size, so no bound may count as nearly met.
            unit_or_least = torch.where(unit > 0, unit, tiny(terms) ** 0.25)
            extent = _shared(nonsmooth, self.size + unit_or_least, ndim)
            terms = _shared(nonsmooth, terms, ndim)
            # With no multiplier at all, a long step finds the function's own minimum.
            terms = torch.maximum(terms, tiny(terms) ** 0.4 * extent)
            t = longest = extent / terms
            if self.inverse_step is not None:
                t = 1 / _shared(nonsmooth, self.inverse_step, ndim)
                longest = torch.minimum(t, longest)
            residual = (self.x - prox(nonsmooth, self.x.addcmul(self.slope, t), t)).abs() / longest
        excess = residual - rounding.residuals * torch.maximum(reach, terms)
        unit, curvature = unit.reshape(unit.shape[: max(unit.ndim - ndim, 0)]), self.term.curvature

        def cost(residual: Tensor, excess: Tensor) -> Tensor:
            distance = self.size
            if curvature is not None and not is_number(curvature, 0):
                # Curvature bounds how far the entry can be from its optimum.
                distance = distance.minimum((residual / curvature).real.nan_to_num(math.inf))
            # An entry at zero adds nothing to the sum, but its optimum may lie a unit away.
            return total(residual * distance, ndim).addcmul(largest(excess, ndim).relu(), unit)

        net = residual.sub(terms, alpha=rounding.gap).relu()
        worst = largest(_relative(excess, terms), ndim)
        return worst, cost(residual, excess), cost(net, excess.minimum(net))


def _inverse_step(run: Run, block: int, term: _Term) -> Tensor | None:
    """The fixed points of a nonconvex prox depend on its step length: take the step's own."""
    if term.nonsmooth is None or is_convex(term.nonsmooth) or term.nonsmooth.weak_convexity is None:
        return None
    penalty: Penalty | None = run.penalty
    solver = None if penalty is None else penalty.solvers[block]
    example = run.blocks[block].example
    values = torch.ones_like(example.real) if solver is None else solver.M.diagonal()
    return term.view(widened(values, example.shape))


def _shared(f: Function, values: Tensor, ndim: int) -> Tensor:
    """The entries of a function that is not separable share the largest of their values."""
    return values if accepts_diagonal(f) else spread(largest(values, ndim), ndim)


def _mean(x: Tensor, ndim: int) -> Tensor:
    return spread(total(x, ndim), ndim) / max(x.shape[x.ndim - ndim :].numel(), 1)


def _floor(
    reach: Tensor, has_constant: Tensor | None, least: float = 0.0, unit: Any = 1.0
) -> Tensor:
    """None is needed where the terms include a constant that is not zero."""
    floor = FLOOR * reach.clamp(max=unit)
    floor = torch.maximum(floor, least * reach) if least else floor
    return floor if has_constant is None else floor * ~has_constant


def _relative(excess: Tensor, terms: Tensor) -> Tensor:
    return excess / terms.clamp(min=tiny(terms))


def _least_positive(first: Tensor, second: Tensor) -> Tensor:
    """The lesser of two nonnegative values, or the other if that is zero."""
    least = torch.minimum(first, second)
    return least + (1 - least.sign()) * (first + second)


def _sum(values: Sequence[Tensor]) -> Tensor:
    return sum(values[1:], values[0])


def _plus(known: Tensor | None, A: Operator, x: Tensor) -> Tensor:
    scale, image = scale_and_image(A, x)
    if known is not None:
        return known.add(image, alpha=scale)
    return image if scale == 1 else scale * image


def _completion(problem: Completion, state: State) -> Residuals:
    """X = U and Y = V, and the projected gradient of the misfit at (U, V). It is not convex."""
    X, Y, _, U, V = state.blocks
    error, factors = misfit(problem, state), torch.cat([U, V.mT], -2)
    gradient = torch.cat([matmul(error, V.mT), matmul(error.mT, U)], -2)
    size, data = norm(factors, 2), norm(problem.matrix, 2)
    size = torch.maximum(size, 0.01 * data.sqrt())  # The factors may be zero.
    primal = ratio(norm(torch.cat([X, Y.mT], -2) - factors, 2), size)
    dual = ratio(norm(torch.minimum(gradient, factors * spread(data, 2)), 2), data * size)
    return Residuals(primal, dual, torch.zeros_like(dual))
