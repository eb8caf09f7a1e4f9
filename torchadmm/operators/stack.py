"""Several operators on one variable, with their outputs in a row."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.tensors import Shape, broadcast
from .base import Operator, OperatorSum, Product, output_shape
from .diagonal import diagonal_pieces
from .real import Real


def join(pieces: Sequence[Tensor], shapes: Sequence[Shape]) -> Tensor:
    """Samples of these shapes as one vector each."""
    flat = [piece.flatten(-len(shape)) for piece, shape in zip(pieces, shapes, strict=True)]
    if len(flat) == 1:
        return flat[0]
    batch: Shape = ()
    for piece in flat:
        batch = broadcast(batch, piece.shape[:-1]) or ()
    return torch.cat([piece.expand(*batch, piece.shape[-1]) for piece in flat], -1)


def cut(vector: Tensor, shapes: Sequence[Shape]) -> list[Tensor]:
    """The inverse of `join`."""
    pieces = vector.split([math.prod(shape) for shape in shapes], -1)
    return [piece.unflatten(-1, shape) for piece, shape in zip(pieces, shapes, strict=True)]


class Stack(Operator, declares={}):
    """x ↦ (A₁x, A₂x, …), flattened and joined.

    Attributes:
        shapes: Of each output, before it is flattened.
    """

    in_shape: Shape

    def __init__(self, operators: Sequence[Operator], in_shape: Shape) -> None:
        self.operators, self.in_shape = tuple(operators), in_shape
        self.shapes = tuple(output_shape(A, in_shape) for A in operators)
        self.out_shape = (sum(map(math.prod, self.shapes)),)
        self.real_input = any(A.real_input for A in operators)

    def apply(self, x: Tensor) -> Tensor:
        return join([A.apply(x) for A in self.operators], self.shapes)

    def adjoint(self, y: Tensor) -> Tensor:
        terms = [A.adjoint(v) for A, v in zip(self.operators, cut(y, self.shapes), strict=True)]
        return sum(terms[1:], terms[0])

    def gram_operator(self) -> Operator:
        return self._sum([A.gram_operator() for A in self.operators])

    def _weighted_gram(self, weight: Operator) -> Operator:
        if weight.as_diagonal() is None:
            return super()._weighted_gram(weight)
        pairs = zip(self.operators, diagonal_pieces(weight, self.shapes), strict=True)
        return self._sum([A._weighted_gram(piece) for A, piece in pairs])

    def _sum(self, grams: list[Operator]) -> Operator:
        return functools.reduce(OperatorSum, grams)


def stack_in(A: Operator) -> Stack | None:
    """The stack that `split` made, on a complex or a real variable."""
    match A:
        case Product(right=Real()):
            return stack_in(A.left)
        case Stack():
            return A
    return None
