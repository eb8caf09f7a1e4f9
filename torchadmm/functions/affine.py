"""The solutions of a linear system, whose rows may depend on each other."""

import functools
from typing import Any, Self

import torch
from torch import Tensor

from .._support.parts import Data, is_self_contained, replace, tensors_in
from .._support.precision import cast, epsilon, is_inexact
from .._support.tensors import (
    Map,
    finite_part,
    is_number,
    largest,
    norm,
    ratio,
    spread,
    tensor_like,
)
from .._support.tracing import demand_values, tracked
from ..autodiff.implicit import Equation, Root, find_root
from ..linalg.cache import Memo
from ..linalg.products import matvec
from ..linalg.rank import DEPENDENT, independent_rows
from ..operators import Dense, Diagonal, Operator, SparseMatrix
from ..operators.base import Normal, as_operator, factorisations_of, simplified
from ..operators.estimates import diagonal_of, row_lengths
from ..structure import Polyhedral, as_one_term
from .quadratic import image_data
from .sets import Set, indicator

_SLACK = 1e-10
"""A row may be off by this share in float64: the rounding of a projection at a condition of 1e6."""
_MOST_ITERATIONS = 20_000
_SMALL = 250_000
"""Entries, of a sparse matrix whose dense pseudoinverse is cheaper than iterating."""


class Affine(Set, declares={"b": Data(lambda f: f.A.out_shape and len(f.A.out_shape))}):
    """Ax = b. Rows may depend on each other; a sample for which they conflict is infeasible.

    Args:
        A: A matrix, which may be sparse, a number or an `Operator`.
        b: Shape (..., m), or a number.
    """

    _memo: Memo | None = None

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        self.A = as_operator(A, "A")
        self.b = image_data(b, self.A, ("A", "b"))
        self.shape = self.A.in_shape or getattr(self.A, "shape", None)
        self.ndim, self.real_input = len(self.shape or (1,)), self.A.real_input
        self.separable = self.shape is None and is_number(self.A.as_diagonal(), 1)  # One point.
        self._rounding = 0.0

    def _prepared_for(self, example: Tensor) -> Self:
        # Rows that depend on each other up to float32's rounding must still do so in float64.
        known = [epsilon(t) for t in (example, *tensors_in(self)) if is_inexact(t)]
        rounding = max([self._rounding, *known])
        return replace(super()._prepared_for(example), _rounding=rounding, _memo=Memo())

    def _composition(self) -> tuple[Any, Operator | None]:
        return (self, None) if self.separable else (Affine(1.0, self.b), self.A)

    def as_polyhedral(self) -> Polyhedral | None:
        return Polyhedral(self.b, self.b) if self.separable and not self.b.is_complex() else None

    def _project(self, v: Tensor) -> Tensor:
        if self.separable:
            return self.b + torch.zeros_like(v)
        example = v.new_empty(v.shape[-self.ndim :])
        set_up = functools.partial(_projection, self.A, self.b, example, self._rounding)
        return (self._memo or Memo()).get(v.dtype, (self.A, self.b), set_up)(v)

    def _values(self, x: Tensor) -> Tensor:
        ndim, example = len(self.A.out_shape or (1,)), x.new_empty(x.shape[-self.ndim :])
        reach = row_lengths(self.A, example) * spread(largest(x.abs(), self.ndim), ndim)
        excess = (self.A.apply(x) - self.b).abs() - max(1000 * self._rounding, _SLACK) * reach
        if self.separable:
            return indicator(~(excess > 0), x)
        return as_one_term(indicator(~(largest(excess, ndim) > 0), x), self.ndim)


def _projection(A: Operator, b: Tensor, example: Tensor, rounding: float) -> Map:
    """v ↦ v − A⁺(Av − b)."""
    squares = A.cogram_operator().as_diagonal()
    if squares is not None:
        gain = ratio(1.0, tensor_like(squares, example).real)
        return lambda v: v - A.adjoint(gain * (A.apply(v) - b))
    A = simplified(A, example)
    if type(A) is SparseMatrix and A.matrix.shape.numel() <= _SMALL:
        A = Dense(A.matrix.to_dense())
    if type(A) is Dense:
        matrix, store = cast(A.matrix, torch.float64), factorisations_of(A)
        invert = functools.partial(_pseudoinverse, matrix, rounding)
        if store is None or tracked(matrix):
            lift = invert()
        else:
            lift = store.factorise("pseudoinverse", [A.matrix, rounding], invert)
        return lambda v: (v - matvec(lift, matvec(matrix, v) - b)).to(v.dtype)
    # A user's callable may know no other precision.
    dtype = torch.float64 if is_self_contained(A) else example.dtype
    A = A._prepared_for(cast(example, dtype))
    equation = _Cogram(A, cast(example, dtype), rounding)

    def project(v: Tensor) -> Tensor:
        point = cast(v, dtype)
        return (point - A.adjoint(find_root(equation, (A, A.apply(point) - b))[0])).to(v.dtype)

    return project


def _pseudoinverse(matrix: Tensor, rounding: float) -> Tensor:
    """With the rank that the matrix has once its rows and columns are equilibrated."""
    matrix, one_or_nan = finite_part(matrix)
    independent = independent_rows(matrix.detach(), rounding)[0]
    inverse: Tensor = torch.linalg.pinv(independent @ matrix)
    return inverse @ independent * one_or_nan[..., None]


class _Cogram(Equation):
    """AAᴴy = r for the data (A, r), in the sense of least squares on rows of unit length."""

    def __init__(self, A: Operator, example: Tensor, rounding: float) -> None:
        self.ndim, self.columns = len(A.out_shape or (1,)), example.ndim
        self.rows = ratio(1.0, row_lengths(A, example))
        # As for a matrix, a short column must not make rows look dependent.
        squares = diagonal_of(Normal(A, Diagonal(self.rows.square())), example)
        self.units = ratio(1.0, tensor_like(squares, example).detach().real.sqrt())
        self.least = max(DEPENDENT * rounding, 30 * epsilon(example))

    def residual(self, root: Root, data: Any) -> Tensor:
        return data[0].apply(data[0].adjoint(root[0])) - data[1]

    def solve(self, data: Any) -> Root:
        return (self.solve_linear((), data, data[1], False),)

    def solve_linear(self, root: Root, data: Any, rhs: Tensor, adjoint: bool) -> Tensor:
        """By CGLS, which unlike conjugate gradients on AAᴴ stands an inconsistent r."""
        demand_values(rhs)
        A, rows, ndim = data[0], self.rows, self.ndim
        unit = spread(largest((rows * rhs).abs(), ndim), ndim)
        residual = rows * rhs * ratio(1.0, unit)
        y = torch.zeros_like(residual)
        direction, image, before = y, 0.0, torch.zeros_like(norm(y, ndim))
        active = torch.ones_like(before, dtype=torch.bool)
        for _ in range(_MOST_ITERATIONS):
            gradient = A.adjoint(rows * residual)
            slope, left = norm(gradient, self.columns), norm(residual, ndim)
            reducible = norm(gradient * self.units, self.columns) > self.least * left
            active = active & (left > epsilon(rhs)) & reducible
            if not active.any():
                return rows * y * unit
            momentum = ratio(slope, before).square() * active
            direction = residual + spread(momentum, ndim) * direction
            image = gradient + spread(momentum, self.columns) * image
            change, before = rows * A.apply(image), slope
            length = spread(ratio(slope, norm(change, ndim)).square() * active, ndim)
            y, residual = y + length * direction, residual - length * change
        raise RuntimeError(
            "the projection onto Affine(A, b) did not reach working precision: A is very "
            "ill-conditioned, or its adjoint is wrong. Use ta.split, which needs no projection."
        )
