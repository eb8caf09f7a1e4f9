"""Sums of square operators, and the cheapest exact way to invert each kind."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._support.parts import Part, tensors_in
from .._support.precision import cast
from .._support.tensors import Map, Scalar, combine, is_uniform, norm, ratio, respread, tensor_like
from .._support.tracing import demand_values, is_found, readable, tracked
from ..autodiff.implicit import Equation, Root, find_root
from ..linalg.cache import Memo, recorded
from ..linalg.krylov import conjugate_gradients
from ..linalg.products import matvec
from . import pencils
from .base import Diagonal, Operator, OperatorSum, Product, matrix_of, simplified
from .estimates import diagonal_of
from .real import RealPart
from .response import Filter, apply_filter
from .sparse_factors import probed_factors, sparse_factors

_PRODUCTS_OF_PROBING = 1000
"""Once conjugate gradients have taken so many in a run, a sparse form is worth looking for."""

Solver: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From a right-hand side and a warm start to the solution."""


@dataclasses.dataclass(frozen=True)
class Context:
    """What a run tells those who set up one block's solver.

    Attributes:
        reduction: An inner iteration may stop once its first residual has fallen by this factor.
        on_singular: Is told whether a system is singular. Its solution is then one of least norm.
        memo: For what serves every beta.
        penalty_is_chosen: `solve` tunes the penalty, so the iterates need not be the paper's.
        one_sample: Whether that is so, and the batch has only one.
    """

    reduction: float = 0.0
    on_singular: Callable[[Tensor], None] | None = None
    memo: Memo = dataclasses.field(default_factory=Memo)
    penalty_is_chosen: bool = False
    one_sample: bool = False

    def report(self, singular: Tensor) -> None:
        if self.on_singular is not None:
            self.on_singular(singular)


class Term(NamedTuple):
    """scale × operator. The scale is one number for each sample; None is the identity."""

    scale: Scalar
    operator: Operator | None = None
    definite: bool = False
    """Whether it is known to be positive definite, so that no value need be read to tell."""


def as_terms(A: Operator, example: Tensor, scale: Scalar = 1.0) -> list[Term]:
    """A square operator as a sum, with its scales apart so that they cost no factorisation."""
    match A:
        case Product() if (left := A.left.as_diagonal()) is not None:
            if is_uniform(left, example.ndim):
                return as_terms(A.right, example, scale * left)
        case OperatorSum(_offers_matrix=False):
            return as_terms(A.first, example, scale) + as_terms(A.second, example, scale)
        case RealPart(_offers_matrix=False):
            terms = as_terms(A.operator, example, scale)
            return [Term(s.real, B and simplified(RealPart(B), example), d) for s, B, d in terms]
    A = A if A._offers_matrix and tensors_in(A) and A._self_contained else simplified(A, example)
    values = A.as_diagonal()
    if values is not None and is_uniform(values, example.ndim):
        return [Term(scale * values, None, not isinstance(values, Tensor) and values > 0)]
    return [Term(scale, A)]


class System(Part, declares={}):
    """A sum of terms, which acts on variables with the shape and dtype of `example`.

    Attributes:
        coupled: The terms that are not diagonal.
        entrywise: The sum of the others, if any.
    """

    def __init__(self, terms: Sequence[Term], example: Tensor, symmetric: bool = True) -> None:
        self.example, self.symmetric = example, symmetric
        self.coupled: list[Term] = []
        self.entrywise: Term | None = None
        for term in terms:
            if term.operator is not None and term.operator.as_diagonal() is None:
                self.coupled.append(term)
            else:
                self.entrywise = term if self.entrywise is None else _added(self.entrywise, term)
        self.terms = self.coupled + ([] if self.entrywise is None else [self.entrywise])

    def plus(self, terms: Sequence[Term], symmetric: bool = True) -> "System":
        return System([*terms, *self.terms], self.example, self.symmetric and symmetric)

    def times(self, factor: Scalar) -> "System":
        terms = [Term(factor * scale, A, definite) for scale, A, definite in self.terms]
        return System(terms, self.example, self.symmetric)

    def apply(self, x: Tensor) -> Tensor:
        return self._combined([x if A is None else A.apply(x) for _, A, _ in self.terms])

    def adjoint(self, x: Tensor) -> Tensor:
        return self._combined([x if A is None else A.adjoint(x) for _, A, _ in self.terms])

    def _combined(self, images: list[Tensor]) -> Tensor:
        return combine([term.scale for term in self.terms], images)

    def diagonal(self) -> Tensor:
        """Or an estimate of it, without gradients."""
        parts = [s * (1 if A is None else diagonal_of(A, self.example)) for s, A, _ in self.terms]
        return tensor_like(sum(parts[1:], parts[0]), self.example).real.detach()

    def positive_diagonal(self) -> Term | None:
        """The whole system, if it is a diagonal with no zero: its subproblem is then one prox."""
        term = self.entrywise
        if self.coupled or term is None or term.definite:
            return None if self.coupled else term
        return None if is_found(entries(term) <= 0) else term

    def method(self) -> str:
        """How `inverse` works: "diagonal", "fft", "matrix" or "iteration"."""
        if not self.coupled:
            return "diagonal"
        operators = [A for _, A, _ in self.terms if A is not None]
        filters = [A.as_filter(self.example) for A in operators]
        if all(_is_circulant(found, filters[0]) for found in filters):
            return "fft"
        explicit = all(A is not None and A._offers_matrix for _, A, _ in self.coupled)
        return "matrix" if explicit else "iteration"

    def inverse(self, context: Context) -> Solver:
        method = self.method()
        if method == "diagonal":
            assert self.entrywise is not None
            factor = self._reciprocal(entries(self.entrywise), context)
            return lambda rhs, start: factor * rhs
        if method == "fft":
            return self._by_fft(context)
        if method == "matrix":
            return self._by_factorisation(context)
        equation = _Krylov(self.example.ndim, context)
        return lambda rhs, start: find_root(equation, (self, rhs, start.detach()))[0]

    def _reciprocal(self, eigenvalues: Scalar, context: Context) -> Tensor:
        eigenvalues = tensor_like(eigenvalues, self.example)
        if eigenvalues.is_complex() and not self.symmetric:
            return 1 / eigenvalues
        if not any(term.definite for term in self.terms):
            context.report((eigenvalues.real <= 0).any())
        return ratio(1.0, eigenvalues.real)

    def _by_fft(self, context: Context) -> Solver:
        key, data = f"filter {tuple(self.example.shape)}", tensors_in(self.terms)
        found = recorded(key, data, lambda: self._inverse_filter(context))
        shape = tuple(self.example.shape[-found.ndim :])
        return lambda rhs, start: apply_filter(found, rhs, shape, shape)

    def _inverse_filter(self, context: Context) -> Filter:
        filters = [None if A is None else A.as_filter(self.example) for _, A, _ in self.terms]
        ndim, real = next(f.ndim for f in filters if f), all(f.real for f in filters if f)
        symbols = [1 if f is None else f.response.squeeze((-ndim - 2, -ndim - 1)) for f in filters]
        parts = [term.scale * symbol for term, symbol in zip(self.terms, symbols, strict=True)]
        factor = self._reciprocal(sum(parts[1:], parts[0]), context)
        return Filter(factor.unsqueeze(-ndim - 1).unsqueeze(-ndim - 1), ndim, real)

    def _by_factorisation(self, context: Context) -> Solver:
        operators = [A or Diagonal(1.0) for _, A, _ in self.terms]
        scales, tensors = [term.scale for term in self.terms], tensors_in(operators)
        double = cast(self.example.new_empty(()), torch.float64)

        def matrices() -> list[Tensor]:
            return [
                matrix_of(A._prepared_for(double), self.example.shape[-1], double)
                for A in operators
            ]

        # Two symmetric terms have one factorisation, in which the scales stay differentiable.
        pencil = self.symmetric and len(operators) <= 2
        varying = tracked(*tensors, *([] if pencil else scales))
        if varying and not readable(self.example):
            inverse = pencils.differentiable_inverse(matrices(), scales, self.example)
            return lambda rhs, start: matvec(inverse, rhs)
        factorise = pencils.diagonalised if pencil else pencils.inverted
        solve, adjoint, singular = factorise(operators, scales, matrices, self.example)
        context.report(singular)
        if not varying:
            return lambda rhs, start: solve(rhs)
        equation = Factorised(self.example.ndim, solve, adjoint)
        return lambda rhs, start: find_root(equation, (self, rhs))[0]


def entries(term: Term) -> Scalar:
    """The diagonal of an entrywise term."""
    values = None if term.operator is None else term.operator.as_diagonal()
    return term.scale if values is None else term.scale * values


def _added(first: Term, second: Term) -> Term:
    definite = first.definite or second.definite
    if first.operator is second.operator:
        return Term(first.scale + second.scale, first.operator, definite)
    return Term(1.0, Diagonal(entries(first) + entries(second)), definite)


def _is_circulant(found: Filter | None, first: Filter | None) -> bool:
    if found is None or first is None or found.ndim != first.ndim:
        return False
    return found.response.shape[-found.ndim - 2 : -found.ndim] == (1, 1)


_Data: TypeAlias = tuple[System, Tensor, *tuple[Tensor, ...]]
"""A system, its right-hand side and, for an iteration, the start."""


class _Linear(Equation):
    """Mx = rhs, for a system M."""

    def residual(self, root: Root, data: _Data) -> Tensor:
        return data[0].apply(root[0]) - data[1]


class Factorised(_Linear):
    """Differentiates the system: the derivatives of its factors fail at repeated eigenvalues."""

    def __init__(self, ndim: int, inverse: Map, adjoint: Map) -> None:
        self.ndim, self.inverse, self.adjoint = ndim, inverse, adjoint

    def solve(self, data: _Data) -> Root:
        return (self.inverse(data[1]),)

    def solve_linear(self, root: Root, data: _Data, rhs: Tensor, adjoint: bool) -> Tensor:
        return (self.adjoint if adjoint else self.inverse)(rhs)


class _Krylov(_Linear):
    """Conjugate gradients or GMRES, preconditioned by sparse factors if there are any."""

    def __init__(self, ndim: int, context: Context) -> None:
        self.ndim, self.context, self.memo = ndim, context, Memo()

    def solve(self, data: _Data) -> Root:
        system, (rhs, start) = data[0], torch.broadcast_tensors(*data[1:])
        demand_values(rhs)
        if system.symmetric:
            return (self._conjugate_gradients(system, rhs, start, self.context.reduction),)
        return (start + self.solve_linear((start,), data, rhs - system.apply(start), False),)

    def solve_linear(self, root: Root, data: _Data, rhs: Tensor, adjoint: bool) -> Tensor:
        if data[0].symmetric:
            return self._conjugate_gradients(data[0], rhs, torch.zeros_like(rhs), 0.0)
        return super().solve_linear(root, data, rhs, adjoint)

    def jacobian(self, root: Root, data: _Data, adjoint: bool) -> Map:
        return data[0].adjoint if adjoint else data[0].apply

    def _conjugate_gradients(
        self, system: System, rhs: Tensor, start: Tensor, reduction: float
    ) -> Tensor:
        operators = [A for _, A, _ in system.terms]
        scales, memo = [term.scale for term in system.terms], self.context.memo
        factors = memo.get("factors", operators, lambda: sparse_factors(operators, system.example))
        if factors is not None and reduction:
            return factors.solve(scales, rhs, start)

        products, ndim = memo.get("products", (), Counter[str]), self.ndim
        if factors is None and self.context.one_sample and products["all"] > _PRODUCTS_OF_PROBING:
            factors = probed_factors(operators, system.example, rhs.ndim - ndim, memo)

        def precondition(v: Tensor) -> Tensor:
            products["all"] += 1
            if factors is not None:
                flat = [respread(scale, ndim, 1) for scale in scales]
                return factors.solve(flat, v.flatten(-ndim)).reshape(v.shape)
            return v * self.memo.get(
                "diagonal", (system,), lambda: ratio(1.0, system.diagonal(), 1.0)
            )

        if factors is not None and reduction:
            x = _one_step(system, rhs, start, precondition, reduction)
            if x is not None:
                return x
        x, reached = conjugate_gradients(
            system.apply, rhs, start, precondition, self.ndim, reduction
        )
        if not reached:
            raise RuntimeError(
                "conjugate gradients did not reach working precision: the subproblem is singular "
                "or very ill-conditioned, or an operator's adjoint is wrong. Try a larger beta or "
                "a proximal term."
            )
        return x


def _one_step(
    system: System, rhs: Tensor, start: Tensor, inverse: Map, reduction: float
) -> Tensor | None:
    """With an inverse from probed entries. Those may be rounded, so None if it falls short."""
    residual, ndim = rhs - system.apply(start), system.example.ndim
    step = inverse(residual)
    left = norm(residual - system.apply(step), ndim)
    return start + step if (left <= reduction * norm(residual, ndim)).all() else None
