"""Operators that cut an image: to a window, or into blocks."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .._support.errors import as_shape, as_tuple
from .._support.parts import replace
from .._support.tensors import Scalar, Shape
from ..linalg.products import matmul
from .base import Dense, Diagonal, Identity, Operator, Shaped, derived


class _Window(Shaped):
    """A small shape inside a large one."""

    _one: Tensor | None = None

    def _place(self, small: Shape, large: Shape, start: Shape | int | None) -> None:
        if len(small) != len(large):
            raise ValueError(
                f"shape and size must have equally many entries; "
                f"got {self.in_shape} and {self.out_shape}"
            )
        centred = tuple(n // 2 - k // 2 for k, n in zip(small, large, strict=True))
        self.start = tuple(map(int, as_tuple(centred if start is None else start, len(small))))
        if len(self.start) != len(small) or any(
            not 0 <= first <= n - k for first, k, n in zip(self.start, small, large, strict=True)
        ):
            raise ValueError(f"a window of {small} at {self.start} does not fit into {large}")
        self._small, self._large = small, large

    @property
    def size(self) -> Shape:
        """The shape of one sample of the output."""
        return self.out_shape

    def norm(self) -> Scalar:
        return 1.0

    def entrywise_power(self, power: int) -> Operator:
        return self

    def _cut(self, x: Tensor) -> Tensor:
        for dim, (start, size) in enumerate(zip(self.start, self._small, strict=True)):
            x = x.narrow(dim - len(self.start), start, size)
        return x

    def _fill(self, x: Tensor) -> Tensor:
        sides = [
            (a, n - k - a) for a, k, n in zip(self.start, self._small, self._large, strict=True)
        ]
        return torch.nn.functional.pad(x, [p for pair in sides[::-1] for p in pair])

    def _prepared_for(self, example: Tensor) -> Self:
        return replace(self, _one=example.real.new_ones(()))

    def _mask(self) -> Operator:
        one = torch.ones(()) if self._one is None else self._one
        return Diagonal(self._fill(one.expand(self._small)))


class Crop(_Window, declares={}):
    """Keeps a window of a signal or image.

    Args:
        shape: The shape of one sample of the input.
        size: The shape of the window.
        start: Its first index along each dimension. By default the entries `size // 2` and
            `shape // 2` coincide.
    """

    def __init__(
        self, shape: Shape | int, size: Shape | int, start: Shape | int | None = None
    ) -> None:
        self.in_shape, self.out_shape = as_shape(shape), as_shape(size, "size")
        self._place(self.out_shape, self.in_shape, start)

    def apply(self, x: Tensor) -> Tensor:
        return self._cut(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._fill(y)

    def gram_operator(self) -> Operator:
        return self._mask()

    def cogram_operator(self) -> Operator:
        return Identity()


class Pad(_Window, declares={}):
    """Surrounds a signal or image with zeros: the adjoint of `Crop(size, shape, start)`.

    Args:
        shape: The shape of one sample of the input.
        size: The shape with the zeros.
        start: As in `Crop`.
    """

    def __init__(
        self, shape: Shape | int, size: Shape | int, start: Shape | int | None = None
    ) -> None:
        self.in_shape, self.out_shape = as_shape(shape), as_shape(size, "size")
        self._place(self.in_shape, self.out_shape, start)

    def apply(self, x: Tensor) -> Tensor:
        return self._fill(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._cut(y)

    def gram_operator(self) -> Operator:
        return Identity()

    def cogram_operator(self) -> Operator:
        return self._mask()


class Blockwise(Shaped, declares={}):
    """Applies one matrix to each block of an image, flattened row by row.

    Args:
        matrix: Shape (m, the pixels of a block).
        shape: The shape of one image, in whole blocks. `Pad` makes it so.
        block: The shape of a block; by default, square.

    Shape:
        (..., H, W) to (..., H / block height, W / block width, m); likewise in other dimensions.
    """

    def __init__(self, matrix: Any, shape: Shape | int, block: Shape | int | None = None) -> None:
        self.each, self.in_shape = Dense(matrix), as_shape(shape)
        (*batch, rows, pixels), ndim = self.matrix.shape, len(self.in_shape)
        block = round(pixels ** (1 / ndim)) if block is None else block
        self.block = as_shape(block, "block", ndim)
        if batch or len(self.block) != ndim or math.prod(self.block) != pixels:
            raise ValueError(
                f"matrix must have two dimensions, and a column for each pixel of a block of "
                f"{self.block}; got shape {tuple(self.matrix.shape)}"
            )
        if any(n % k for n, k in zip(self.in_shape, self.block, strict=True)):
            raise ValueError(
                f"shape {self.in_shape} is not in whole blocks of {self.block}; "
                "use Blockwise(matrix, padded) @ Pad(shape, padded, 0)"
            )
        self.out_shape = (*(n // k for n, k in zip(self.in_shape, self.block, strict=True)), rows)

    @property
    def matrix(self) -> Tensor:
        return self.each.matrix

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return self.each.in_shape or ()

    def apply(self, x: Tensor) -> Tensor:
        ndim, lead = len(self.block), x.ndim - len(self.block)
        sizes = [size for pair in zip(self.out_shape, self.block, strict=False) for size in pair]
        inside = list(range(lead + 1, lead + 2 * ndim, 2))
        blocks = x.reshape(*x.shape[:lead], *sizes).movedim(inside, list(range(-ndim, 0)))
        return self.each.apply(blocks.flatten(-ndim))

    def adjoint(self, y: Tensor) -> Tensor:
        ndim, lead = len(self.block), y.ndim - len(self.out_shape)
        blocks = self.each.adjoint(y).unflatten(-1, self.block)
        inside = list(range(lead + 1, lead + 2 * ndim, 2))
        return blocks.movedim(list(range(-ndim, 0)), inside).reshape(
            *y.shape[:lead], *self.in_shape
        )

    def norm(self) -> Scalar:
        return self.each.norm()

    def for_output(self, shape: Shape) -> Operator:
        counts = shape[-len(self.out_shape) : -1]
        if counts == self.out_shape[:-1] or len(counts) != len(self.block):
            return self
        size = tuple(n * k for n, k in zip(counts, self.block, strict=True))
        return Blockwise(self.matrix, size, self.block)

    def cogram_operator(self) -> Operator:
        return derived(matmul(self.matrix, self.matrix.mH), self.each)
