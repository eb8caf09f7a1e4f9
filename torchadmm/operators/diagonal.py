"""Further operators that scale each entry."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import as_shape, whole_number
from .._support.parts import Data
from .._support.tensors import (
    Scalar,
    Shape,
    broadcast,
    has_dimensions,
    is_uniform,
    squared,
    tensor_like,
    widened,
)
from .base import Diagonal, Operator, Shaped


class Segments(Diagonal, declares={"levels": Data(1)}):
    """A diagonal with one level for each segment of a vector, which spoils no structure there.

    Args:
        levels: Shape (..., segments).
        sizes: Their lengths.
        rows: For each segment, None or a further factor for each of its entries.
    """

    def __init__(
        self, levels: Tensor, sizes: Sequence[int], rows: Sequence[Tensor | None] = ()
    ) -> None:
        self.levels, self._segments = levels, tuple(sizes)
        self._rows = tuple(rows) or (None,) * len(sizes)
        pairs = zip(self.pieces(), sizes, strict=True)
        super().__init__(torch.cat([widened(piece, (size,)) for piece, size in pairs], -1))

    def pieces(self) -> list[Tensor]:
        pairs = zip(self.levels.split(1, -1), self._rows, strict=True)
        return [level if factors is None else level * factors for level, factors in pairs]


def diagonal_pieces(diagonal: Operator, shapes: Sequence[Shape]) -> list[Diagonal]:
    """A diagonal on a vector that holds samples of these shapes in a row, as one for each."""
    values = diagonal.as_diagonal()
    assert values is not None
    if not has_dimensions(values):
        return [Diagonal(values)] * len(shapes)
    pieces: Sequence[Tensor] = [values] * len(shapes)
    if isinstance(diagonal, Segments):
        pieces = diagonal.pieces()
    elif not is_uniform(values, 1):
        pieces = values.split([math.prod(shape) for shape in shapes], -1)
    return [
        Diagonal(piece.unflatten(-1, (1,) * len(shape) if is_uniform(piece, 1) else shape))
        for piece, shape in zip(pieces, shapes, strict=True)
    ]


class Weighting(Shaped, declares={"weights": Data(lambda A: len(A.out_shape))}):
    """Multiplies a signal by several sets of weights, such as the sensitivities of coils.

    Args:
        weights: Shape (..., channels, *shape); sizes of 1 broadcast.
        shape: The shape of one signal or image.
        ndim: How many trailing dimensions of `weights` belong to one sample; by default, all.

    Shape:
        (..., *shape) to (..., channels, *shape).
    """

    def __init__(self, weights: Any, shape: Shape | int, ndim: int | None = None) -> None:
        self.weights, self.in_shape = as_tensor(weights, "weights"), as_shape(shape)
        self.ndim = whole_number(self.weights.ndim if ndim is None else ndim, "ndim")
        joint = broadcast(self.weights.shape[-self.ndim :], self.in_shape)
        if joint is None or joint[-len(self.in_shape) :] != self.in_shape:
            raise ValueError(
                f"weights of shape {tuple(self.weights.shape)} do not broadcast against the "
                f"shape {self.in_shape}"
            )
        self.out_shape = joint

    def apply(self, x: Tensor) -> Tensor:
        for _ in self._channels():
            x = x.unsqueeze(-len(self.in_shape) - 1)
        return tensor_like(self.weights, x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._summed(tensor_like(self.weights, y).conj() * y)

    def norm(self) -> Scalar:
        squares = self._summed(squared(self.weights + 0.0))
        return squares.amax(tuple(range(-min(len(self.in_shape), squares.ndim), 0))).sqrt()

    def entrywise_power(self, power: int) -> Operator:
        return Weighting(self.weights.abs() ** power, self.in_shape, self.ndim)

    def gram_operator(self) -> Operator:
        return Diagonal(self._summed(squared(self.weights)))

    def _channels(self) -> tuple[int, ...]:
        return tuple(range(-len(self.out_shape), -len(self.in_shape)))

    def _summed(self, y: Tensor) -> Tensor:
        return y.sum(self._channels()) if self._channels() else y
