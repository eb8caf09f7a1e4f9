"""Subproblems whose terms each have a solver, but whose sum has none: Douglas–Rachford."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import Map, Scalar, is_uniform, ratio, respread, tensor_like
from ..autodiff.implicit import Root
from ..linalg.cache import Memo
from ..operators import Diagonal, Identity, Operator
from ..operators.base import output_shape
from ..operators.estimates import diagonal_of
from ..operators.stack import Stack
from ..operators.systems import Context, Solver, System, Term, as_terms, entries
from ..structure import (
    BaseFunction,
    Minimizer,
    accepts_diagonal,
    composition,
    is_convex,
    is_quadratic,
    portion,
    smooth_and_nonsmooth,
    summands,
    without,
)
from ..subproblems.inner import fixed_point
from .iterative import InnerIteration, Subproblem, sample_mean

_SolverFor = Callable[[BaseFunction, System, Context], Minimizer]


class _Sides(NamedTuple):
    """f(x) = g(Ax) + the others, with a solver for each side under this `penalty`."""

    A: Operator | None
    penalty: Scalar
    near: Map
    others: BaseFunction | None
    solve_others: Solver


class Splitting(InnerIteration):
    """The root is the argument of g's prox, flattened to as many dimensions as the variable has.

    Args:
        solver: Gives the solver of each side's own subproblem.
    """

    def __init__(self, ndim: int, context: Context, solver: _SolverFor) -> None:
        super().__init__(ndim, context)
        self.solver = solver

    def solve(self, data: Subproblem) -> Root:
        (A, penalty, _, others, _), x = self._sides(data), data.start
        ndim, reduction = len(self._shape(data)), 0.0
        if A is None:
            # If the start is the answer and the others are smooth, this is the root.
            smooth = others and smooth_and_nonsmooth(others)[0]
            gradient = 0 if smooth is None else smooth.gradient(x).nan_to_num(0, 0, 0)
            guess = x + (data.c - data.M.apply(x) - gradient) / penalty
            reduction = self.context.reduction if others is None or is_quadratic(others) else 0.0
        else:
            guess = A.apply(x)
        root = fixed_point(lambda w: self._sweep(w, data)[0], guess, ndim, reduction)
        return (root.flatten(-ndim)[(..., *[None] * (self.ndim - 1))],)

    def answer(self, root: Root, data: Subproblem) -> Tensor:
        sides, w = self._sides(data), self._shaped(root[0], data)
        if sides.A is None:
            return sides.near(w)  # The prox's own output has that term's zeros and bounds.
        x = self._sweep(w, data)[1]
        sets = portion(data.f, lambda term: term._is_set and composition(term)[1] is None)
        project = None if sets is None else sets.prox_map(1.0)
        return x if project is None else project(x).detach() + (x - x.detach())

    def residual(self, root: Root, data: Subproblem) -> Tensor:
        image = self._sweep(self._shaped(root[0], data), data)[0]
        return root[0] - image.reshape(root[0].shape)

    def _shape(self, data: Subproblem) -> tuple[int, ...]:
        return output_shape(self._sides(data).A or Identity(), tuple(data.M.example.shape))

    def _shaped(self, flat: Tensor, data: Subproblem) -> Tensor:
        return flat.reshape(*flat.shape[: -self.ndim], *self._shape(data))

    def _sweep(self, w: Tensor, data: Subproblem) -> tuple[Tensor, Tensor]:
        A, penalty, near, _, solve_others = self._sides(data)
        z = near(w)
        reflected = penalty * (2 * z - w)
        x = solve_others(data.c + (reflected if A is None else A.adjoint(reflected)), data.start)
        return w + (x if A is None else A.apply(x)) - z, x

    def _sides(self, data: Subproblem) -> _Sides:
        memo = self.context.memo.get("others", (), Memo)
        return self.memo.get(
            "sides", (data.f, data.M), lambda: _sides(data.f, data.M, memo, self.solver)
        )


def _sides(f: BaseFunction, M: System, memo: Memo, solver: _SolverFor) -> _Sides:
    example = image = M.example
    taken, g, A = _apart(f, example)
    if A is None:
        metric = _metric(M, g)
        penalty, terms = entries(metric), [metric]
    else:
        gram = as_terms(A.gram_operator(), example)
        sizes = [sample_mean(system.diagonal(), example) for system in (M, System(gram, example))]
        scale = ratio(sizes[0], sizes[1], 1.0)
        image = example.new_empty(output_shape(A, tuple(example.shape)))
        penalty = respread(scale, example.ndim, image.ndim)
        terms, metric = [Term(scale * s, B) for s, B, _ in gram], Term(penalty, None, True)
    solve, near = solver(g, System([metric], image), Context())
    others, K, context = without(f, taken), M.plus(terms), Context(memo=memo)
    solve_others = K.inverse(context) if others is None else solver(others, K, context).solve
    return _Sides(A, penalty, near or (lambda w: solve(penalty * w, w)), others, solve_others)


def _apart(f: BaseFunction, example: Tensor) -> tuple[BaseFunction, BaseFunction, Operator | None]:
    """The terms of f that go to the prox's side, and those as g and A."""
    nonsmooth = smooth_and_nonsmooth(f)[1] or f
    for terms in (f, nonsmooth):
        if terms.prox_map(1.0) is not None:
            return terms, terms, None
    pairs = [composition(term) for term in summands(nonsmooth)]
    if len(pairs) == 1:
        return nonsmooth, *pairs[0]
    if len(pairs) == 2 and all(A is None for _, A in pairs):
        last = sorted(summands(nonsmooth), key=lambda term: term._is_set)[-1]
        return last, last, None
    stack = Stack([A or Identity() for _, A in pairs], tuple(example.shape))
    return nonsmooth, nonsmooth._stacked(stack.shapes), stack


def _metric(M: System, g: BaseFunction) -> Term:
    """Between the least and the greatest curvature of M; like its last term if g allows."""
    example, last, shape = M.example, M.terms[-1].operator, None
    if accepts_diagonal(g) and last is not None:
        values = tensor_like(diagonal_of(last, example), example).detach()
        if not is_uniform(values, example.ndim):
            reuse = last.as_diagonal() is not None and M.terms[-1].definite
            shape = last if reuse else Diagonal(torch.where(values > 0, values, 1))
    unit = entries(Term(1.0, shape))
    high = sample_mean(M.diagonal() / unit, example)
    low = high / 10
    if M.entrywise is not None:
        least = sample_mean(System([M.entrywise], example).diagonal() / unit, example)
        low = torch.where(least > 0, least, low)
    scale = (low * high).sqrt() if is_convex(g) else 2 * high
    return Term(torch.where(scale > 0, scale, 1), shape, True)
