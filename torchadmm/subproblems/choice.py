"""The one question of every step: find x with 0 ∈ ∂f(x) + Mx − c. Structure picks the method.

- M a multiple of I, or diagonal with f separable: one prox.
- Dense least squares, M diagonal: a spectral factorisation on the smaller side. It takes two
  products for any β, or one up to 64 columns.
- Two symmetric dense terms: both diagonalised at once, for any β. Other dense affine systems: a
  cached inverse.
- Diagonal in Fourier space: an FFT. Sparse, on a CPU: QDLDL.
- Matrix-free: warm-started conjugate gradients. If one sample takes very many, the sparse form that
  probing finds preconditions them.
- Affine plus a prox: Douglas–Rachford.
- A smooth function, or a nonlinear map plus a prox: the secant method in each entry. Where that
  fails, Newton's method for the first and extragradient for the second.
"""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.tensors import Scalar, Shape, is_uniform, respread
from .._support.tracing import readable
from ..autodiff.implicit import find_root
from ..linalg.cache import Memo
from ..operators import Diagonal
from ..operators.diagonal import diagonal_pieces
from ..operators.systems import Context, System, Term, as_terms, entries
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
from .iterative import Extragradient, InnerIteration, Newton, Subproblem
from .splitting import Splitting


def subproblem_solver(f: BaseFunction, M: System, context: Context) -> Minimizer:
    return f._minimizer(M, context) or _by_prox(f, M) or _by_structure(f, M, context)


def prox(f: BaseFunction, v: Tensor, t: Scalar) -> Tensor:
    """In closed form, or else as a subproblem."""
    uniform = is_uniform(t, f.ndim)
    # The closed form of a convex function that couples its entries holds for one t only.
    near = f.prox_map(t) if uniform or accepts_diagonal(f) or not is_convex(f) else None
    if near is not None:
        return near(v)
    term = Term(1 / t, None, True) if uniform else Term(1.0, Diagonal(1 / t), True)
    solve, near = subproblem_solver(f, System([term], v.new_empty(v.shape[-f.ndim :])), Context())
    return solve(v / t, v) if near is None else near(v)


def piecewise_solvers(
    functions: Sequence[BaseFunction], shapes: Sequence[Shape], M: System, context: Context
) -> list[Minimizer] | None:
    """For functions of separate variables in a row; None if M couples them."""
    diagonal = M.positive_diagonal()
    if diagonal is None:
        return None
    weights, found = diagonal_pieces(diagonal.operator or Diagonal(1.0), shapes), []
    for k, (g, shape, W) in enumerate(zip(functions, shapes, weights, strict=True)):
        scale, example = respread(diagonal.scale, 1, len(shape)), M.example.new_empty(shape)
        uniform = is_uniform(W.values, len(shape))
        term = Term(scale * W.values, None, True) if uniform else Term(scale, W, True)
        system = System([term], example.real if g.real_input else example)
        found.append(subproblem_solver(g, system, nested(context, f"piece {k}")))
    return found


def _by_prox(f: BaseFunction, M: System) -> Minimizer | None:
    diagonal = M.positive_diagonal()
    if diagonal is None or not (diagonal.operator is None or accepts_diagonal(f)):
        return None
    length = 1 / entries(diagonal)
    near = f.prox_map(length)
    return None if near is None else Minimizer(lambda c, start: near(c * length), near)


def _by_structure(f: BaseFunction, M: System, context: Context) -> Minimizer:
    """The quadratic terms join M. What is left is nothing, one prox, or an inner iteration."""
    hessian, offset, rest = context.memo.get(
        "quadratic", (f,), lambda: _quadratic(f, M.example, context.penalty_is_chosen)
    )
    if hessian is None:
        return _by_iteration(f, M, context)
    K = M.plus(hessian, symmetric=all(g._is_potential for g in summands(f) if is_quadratic(g)))
    if rest is None:
        solve = K.inverse(context)
    else:
        solve = subproblem_solver(rest, K, nested(context, "rest")).solve
    if offset is None:
        return Minimizer(solve)
    return Minimizer(lambda c, start: solve(c - offset, start))


def _quadratic(
    f: BaseFunction, example: Tensor, may_read: bool
) -> tuple[list[Term] | None, Tensor | None, BaseFunction | None]:
    quadratic = portion(f, is_quadratic)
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


def _by_iteration(f: BaseFunction, M: System, context: Context) -> Minimizer:
    smooth, nonsmooth = smooth_and_nonsmooth(f)
    closed = f.prox_map(1.0) is not None
    equation: InnerIteration
    if smooth is None or closed:
        if not closed and not any(composition(g)[1] or g is not f for g in summands(f)):
            raise NotImplementedError(f"{type(f).__name__} must define prox(v, t) or gradient(x)")
        equation = Splitting(M.example.ndim, context, subproblem_solver)
    elif nonsmooth is None and smooth._is_potential and M.symmetric:
        equation = Newton(M.example.ndim, context)
    elif nonsmooth is None or (nonsmooth.prox_map(1.0) is not None and _defined_at_zero(smooth, M)):
        equation = Extragradient(M.example.ndim, context)
    else:
        equation = Splitting(M.example.ndim, context, subproblem_solver)

    def solve(c: Tensor, start: Tensor) -> Tensor:
        data = Subproblem(f, M, c, start.detach())
        return equation.answer(find_root(equation, data), data)

    return Minimizer(solve)


def _defined_at_zero(smooth: BaseFunction, M: System) -> bool:
    """A projection lands on the boundary of a set, where an entropy has no gradient."""
    if not readable(M.example):
        return True
    with torch.no_grad():
        return bool(smooth.gradient(torch.zeros_like(M.example)).isfinite().all())
