"""The one question of every step: find x with 0 ∈ ∂f(x) + Mx − c. Structure picks the method."""

import dataclasses

import torch
from torch import Tensor

from .._support.tensors import Scalar, is_uniform
from .._support.tracing import readable
from ..autodiff.implicit import find_root
from ..linalg.memo import Memo
from ..operators import Diagonal
from ..operators.systems import Context, System, Term, as_terms, entries
from .algebra import portion, smooth_and_rough, without
from .base import Function, Minimizer, accepts_diagonal, is_convex, prox_map
from .iterative import Extragradient, InnerIteration, Newton, Subproblem
from .splitting import Splitting


def prox(f: Function, v: Tensor, t: Scalar) -> Tensor:
    """In closed form, or else as a subproblem."""
    uniform = is_uniform(t, f.ndim)
    # The closed form of a convex function that couples its entries holds for one t only.
    near = prox_map(f, t) if uniform or accepts_diagonal(f) or not is_convex(f) else None
    if near is not None:
        return near(v)
    term = Term(1 / t, None, True) if uniform else Term(1.0, Diagonal(1 / t), True)
    M, context = System([term], v.new_empty(v.shape[-f.ndim :])), Context()
    solve, near = f.subproblem_solver(M, context)
    return solve(v / t, v) if near is None else near(v)


def choose(f: Function, M: System, context: Context) -> Minimizer:
    return _by_prox(f, M) or _by_structure(f, M, context)


def _by_prox(f: Function, M: System) -> Minimizer | None:
    diagonal = M.positive_diagonal()
    if diagonal is None or not (diagonal.operator is None or accepts_diagonal(f)):
        return None
    length = 1 / entries(diagonal)
    near = prox_map(f, length)
    return None if near is None else Minimizer(lambda c, start: near(c * length), near)


def _by_structure(f: Function, M: System, context: Context) -> Minimizer:
    """The quadratic terms join M. What is left is nothing, one prox, or an inner iteration."""
    hessian, offset, rest = context.memo.get(
        "quadratic", (f,), lambda: _quadratic(f, M.example, context.penalty_is_chosen)
    )
    if hessian is None:
        return _by_iteration(f, M, context)
    K = M.plus(
        hessian, symmetric=all(g.is_potential for g in f.as_summands() if g.offers_quadratic)
    )
    if rest is None:
        solve = K.inverse(context)
    else:
        solve = rest.subproblem_solver(K, nested(context, "rest")).solve
    if offset is None:
        return Minimizer(solve)
    return Minimizer(lambda c, start: solve(c - offset, start))


def _quadratic(
    f: Function, example: Tensor, may_read: bool
) -> tuple[list[Term] | None, Tensor | None, Function | None]:
    quadratic = portion(f, lambda term: term.offers_quadratic)
    if quadratic is None:
        return None, None, f
    # Diagonal terms go first, which leaves least squares its own solver.
    quadratic = portion(quadratic, lambda term: term.separable) or quadratic
    H, offset = quadratic.as_quadratic()
    # A term of zero would hide from the factorisation that the rest is singular.
    terms = [
        term
        for term in as_terms(H, example)
        if (not may_read or term.scale.any() if isinstance(term.scale, Tensor) else term.scale)
    ]
    return terms, offset, without(f, quadratic)


def nested(context: Context, name: str) -> Context:
    return dataclasses.replace(context, memo=context.memo.get(name, (), Memo))


def _by_iteration(f: Function, M: System, context: Context) -> Minimizer:
    smooth, rough = smooth_and_rough(f)
    closed = prox_map(f, 1.0) is not None
    equation: InnerIteration
    if smooth is None or closed:
        if not closed and not any(g.as_composition()[1] or g is not f for g in f.as_summands()):
            raise NotImplementedError(f"{type(f).__name__} must define prox(v, t) or gradient(x)")
        equation = Splitting(M.example.ndim, context)
    elif rough is None and smooth.is_potential and M.symmetric:
        equation = Newton(M.example.ndim, context)
    elif rough is None or (prox_map(rough, 1.0) is not None and _defined_at_zero(smooth, M)):
        equation = Extragradient(M.example.ndim, context)
    else:
        equation = Splitting(M.example.ndim, context)

    def solve(c: Tensor, start: Tensor) -> Tensor:
        data = Subproblem(f, M, c, start.detach())
        return equation.answer(find_root(equation, data), data)

    return Minimizer(solve)


def _defined_at_zero(smooth: Function, M: System) -> bool:
    """A projection lands on the boundary of a set, where an entropy has no gradient."""
    if not readable(M.example):
        return True
    with torch.no_grad():
        return bool(smooth.gradient(torch.zeros_like(M.example)).isfinite().all())
