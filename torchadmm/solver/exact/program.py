"""The one description of a piecewise-quadratic program, and of a point of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.parts import find
from ..._support.tensors import (
    Scalar,
    Shape,
    is_bound,
    is_number,
    norm,
    ratio,
    tensor_like,
    widened,
)
from ...functions.piecewise_linear import PiecewiseLinear, joined
from ...operators import Dense, Diagonal, Operator, SparseMatrix
from ...operators.base import Composite, output_shape
from ...operators.stack import Stack

_LARGEST_MATRIX = 2e7
"""Entries, of one that is made dense."""
_TINY_OPERATOR = 2**16
"""Entries, up to which a matrix is as fast as any transform."""


class Point(NamedTuple):
    """At a solution, ∇f(x) + Rᵀy + w = 0.

    Attributes:
        t: x and then Rx, within the bounds.
        y: A subgradient of the piecewise-linear functions there: w, and then the rows' multipliers.
    """

    t: Tensor
    y: Tensor


def chosen_point(mask: Tensor, first: Point, second: Point) -> Point:
    """The first for the samples of the mask, and the second for the others."""
    return Point(*(torch.where(mask[..., None], *pair) for pair in zip(first, second, strict=True)))


class Norm(NamedTuple):
    """x ↦ weight · ‖operator x − centre‖₂, for vectors."""

    operator: Operator
    weight: Scalar
    centre: Scalar

    def argument(self, x: Tensor) -> Tensor:
        return self.operator.apply(x) - self.centre

    def slope(self, x: Tensor) -> Tensor:
        """The derivative in its argument."""
        u = self.argument(x)
        return u * ratio(self.weight, norm(u)[..., None])


class Program(NamedTuple):
    """min f(x) + own(x) + rows(Rx), with f(x) = ½xᵀPx + qᵀx + ½‖Ax − target‖² + constant.

    It has P or the fit A, or neither. All is in float64. Vectors are flat, and broadcast against
    the batch; the operators act on samples of `shape`.

    Attributes:
        rounding: The machine epsilon of the caller's data.
        example: A float64 tensor on the program's device.
        own: The bounds and kinks on x itself, and `rows` those on Rx.
        norms: Further terms of f, which only `norms.py` can solve for.
    """

    shape: Shape
    batch: Shape
    rounding: float
    example: Tensor
    P: Operator | None = None
    q: Scalar = 0.0
    A: Operator | None = None
    target: Scalar = 0.0
    constant: Scalar = 0.0
    own: PiecewiseLinear = PiecewiseLinear()
    R: Operator | None = None
    rows: PiecewiseLinear = PiecewiseLinear()
    norms: tuple[Norm, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_own(self) -> bool:
        """Whether x itself may have bounds or kinks."""
        lower, upper, weight = self.own[:3]
        return is_bound(lower) or is_bound(upper) or not is_number(weight, 0)

    def height(self, operator: Operator | None) -> int:
        """Its number of rows."""
        return 0 if operator is None else math.prod(output_shape(operator, self.shape))

    def pieces(self) -> PiecewiseLinear:
        """`own` and `rows` as one function of t = (x, Rx)."""
        if self.R is None:
            return self.own
        return joined([self.own, self.rows], [(self.size,), (self.height(self.R),)], self.example)

    def apply(self, operator: Operator | None, x: Tensor) -> Tensor:
        if operator is None:
            return x[..., :0]
        image = operator.apply(x.unflatten(-1, self.shape))
        return image.flatten(-len(output_shape(operator, self.shape)))

    def adjoint(self, operator: Operator, y: Tensor) -> Tensor:
        shape = output_shape(operator, self.shape)
        return operator.adjoint(y.unflatten(-1, shape)).flatten(-len(self.shape))

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """∇f(x) + Rᵀy."""
        terms = [] if self.P is None else [self.apply(self.P, x)]
        if self.A is not None:
            terms.append(self.adjoint(self.A, self.apply(self.A, x) - self.target))
        terms += [term.operator.adjoint(term.slope(x)) for term in self.norms]
        terms += [] if self.R is None else [self.adjoint(self.R, y)]
        terms += [] if terms and is_number(self.q, 0) else [self.q + torch.zeros_like(x)]
        return sum(terms[1:], terms[0])

    def linear_cost(self) -> Tensor:
        """∇f(0)."""
        q = tensor_like(self.q, self.example)
        return q if self.A is None else q - self.adjoint(self.A, tensor_like(self.target, q))

    def homogeneous(self) -> "Program":
        return self._replace(q=0.0, target=0.0, constant=0.0)

    def flat(self, value: Scalar, size: int) -> Tensor:
        """One row for each sample of the flattened batch."""
        tensor = tensor_like(value, self.example).expand(*self.batch, size)
        return tensor.reshape(math.prod(self.batch), size)

    def matrix(self, operator: Operator, columns: Tensor | None = None) -> Tensor:
        """Its entries, or these columns: one matrix, or one for each of the flattened batch."""
        if type(operator) is Dense and len(self.shape) == 1:
            matrix = operator.matrix if columns is None else operator.matrix[..., columns]
        else:
            index = torch.arange(self.size, device=self.example.device)
            basis = (index == (index if columns is None else columns)[:, None]).to(self.example)
            basis = basis.reshape(len(basis), *[1] * len(self.batch), self.size)
            matrix = self.apply(operator, basis).movedim(0, -1)
        tail = matrix.shape[-2:]
        if matrix.shape[:-2].numel() == 1:
            return matrix.reshape(tail)
        return widened(matrix, (*self.batch, 1, 1)).reshape(math.prod(self.batch), *tail)

    def matrix_count(self) -> int:
        """The number of samples if their matrices differ, or else 1."""
        if not self.batch:
            return 1
        x = self.example.new_zeros(*[1] * len(self.batch), self.size)
        images = [self.apply(operator, x) for operator in (self.P, self.A, self.R)]
        return math.prod(self.batch) if any(v.shape[:-1].numel() > 1 for v in images) else 1

    def fits_in_memory(self) -> bool:
        """Whether its Hessian and its rows may be made dense."""
        return self.size * max(self.size, self.height(self.R)) <= _LARGEST_MATRIX

    def suits_kernel(self) -> bool:
        """Whether the kernel should try it before ADMM, as it does on a CPU."""
        return 0 not in self.batch and not self.has_fast_operator()

    def has_fast_operator(self) -> bool:
        """Whether making it dense would spoil a transform or a convolution."""
        explicit = (Dense, SparseMatrix, Diagonal, Composite, Stack)
        return any(
            self.size * self.height(operator) > _TINY_OPERATOR
            and not all(isinstance(part, explicit) for part in find(operator, Operator))
            for operator in (self.P, self.A, self.R)
        )
