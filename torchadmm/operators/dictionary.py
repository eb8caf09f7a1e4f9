"""The dictionary of convolutional sparse coding, for signals or pictures with channels."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from .._support.parts import Data, replace
from .._support.precision import tiny
from .._support.tensors import Shape, tensor_like
from ..linalg.cache import recorded
from ..linalg.convolutions import convolved, transposed
from ..linalg.products import matmul
from .base import Filtering, Operator, Shaped
from .response import Filter

_OVERSAMPLING = 8
"""Frequencies that the norm looks at, for each degree of the filters' polynomials."""
_SQUARINGS = 4
"""The Frobenius norm of a matrix's 16th power bounds its top eigenvalue to a few percent."""


class ConvDictionary(Shaped, declares={"filters": Data(lambda A: len(A.in_shape) + 1)}):
    """The adjoint of torch's convolution with `padding=size // 2`: from codes to a signal.

    Args:
        filters: Shape (codes, channels, *sizes), with one or two sizes.
        shape: Of one signal, without its channels.
        circular: Whether the signal wraps around. Otherwise it is zero beyond its edges.
    """

    _is_linearised = True

    def __init__(self, filters: Tensor, shape: Shape, stride: Shape, circular: bool) -> None:
        self.filters, self.stride, self.circular = filters, stride, circular
        # A circle has as many places as entries, whatever the filters' size.
        extra = [0 if circular else 1 - k % 2 for k in filters.shape[2:]]
        grid = [-(-(n + e) // s) for n, e, s in zip(shape, extra, stride, strict=True)]
        self.in_shape, self.out_shape = (filters.shape[0], *grid), (filters.shape[1], *shape)

    def apply(self, x: Tensor) -> Tensor:
        filters, stride, padding = self._in_two_dimensions(x)
        size, sizes = (1, *self.out_shape[1:])[-2:], filters.shape[2:]
        padded = tuple(n + k - 1 if self.circular else n for n, k in zip(size, sizes, strict=True))
        y = transposed(_as_pictures(x, self.in_shape), filters, stride, padding, padded)
        for dim, places in self._wrapped(sizes, x):
            shape = list(y.shape)
            shape[dim] = size[dim]
            y = y.new_zeros(shape).index_add(dim, places, y)
        return y.reshape(*x.shape[: -len(self.in_shape)], *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        filters, stride, padding = self._in_two_dimensions(y)
        pictures = _as_pictures(y, self.out_shape)
        for dim, places in self._wrapped(filters.shape[2:], y):
            pictures = pictures.index_select(dim, places)
        codes = convolved(pictures, filters, stride, padding)
        return codes.reshape(*y.shape[: -len(self.out_shape)], *self.in_shape)

    def atoms(self) -> tuple[Tensor, Tensor]:
        """For each place, the pixels that a filter covers; and the filters, flat.

        Pixels count from 1, and 0 stands for any beyond the edge.
        """
        filters, stride, padding = self._in_two_dimensions(self.filters.detach())
        pixels = torch.arange(1, math.prod(self.out_shape) + 1, device=filters.device).to(filters)
        pixels = _as_pictures(pixels, self.out_shape)[0]
        for dim, places in self._wrapped(filters.shape[2:], filters):
            pixels = pixels.index_select(dim, places)
        patches = functional.unfold(pixels, filters.shape[2:], 1, padding, stride).mT
        return patches.int().contiguous(), filters.flatten(1).contiguous()

    def entrywise_power(self, power: int) -> Operator:
        return replace(self, filters=self.filters.abs() ** power)

    def cogram_operator(self) -> Operator:
        if not self.circular or set(self.stride) != {1}:
            return super().cogram_operator()
        grid = self.out_shape[1:]
        response = torch.complex(*_responses(self.filters, grid))
        matrices = matmul(response.mT, response.conj()).movedim(0, -1).unflatten(-1, grid)
        return Filtering(Filter(matrices, len(grid), True), self.out_shape, self.out_shape)

    def norm(self) -> Tensor:
        """An upper bound for every size of signal: the largest gain at any frequency."""
        pairs = zip(self.out_shape[1:], self.stride, strict=True)
        # On a circle that a stride does not divide, the first and last places are closer.
        stride = [1 if self.circular and n % s else s for n, s in pairs]
        return recorded("norm", [self.filters], lambda: _largest_gain(self.filters, stride))

    def _in_two_dimensions(self, example: Tensor) -> tuple[Tensor, Shape, Shape]:
        """The filters, the stride and the padding with zeros. A signal is a picture of one row."""
        filters = tensor_like(self.filters, example)
        filters = filters if filters.ndim == 4 else filters.unsqueeze(2)
        padding = tuple(0 if self.circular else k // 2 for k in filters.shape[2:])
        return filters, (1, *self.stride)[-2:], padding

    def _wrapped(self, sizes: Shape, example: Tensor) -> list[tuple[int, Tensor]]:
        """For each dimension that wraps around, the entries of the padded signal."""
        dims = range(1 - len(self.out_shape), 0) if self.circular else ()
        spans = [(d, self.out_shape[d], sizes[d]) for d in dims]
        return [
            (d, torch.arange(-(k // 2), n + (k - 1) // 2, device=example.device) % n)
            for d, n, k in spans
        ]


def _as_pictures(x: Tensor, shape: Shape) -> Tensor:
    return x.reshape(-1, shape[0], *(1, *shape[1:])[-2:])


def _responses(filters: Tensor, grid: Shape) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts, with shape (frequencies, codes, channels)."""
    turns = filters.new_zeros(1, 1)
    for n, k in zip(grid, filters.shape[2:], strict=True):
        frequencies, places = (torch.arange(m, device=filters.device) for m in (n, k))
        own = (frequencies[:, None] * places % n).to(filters.dtype) / n
        turns = (turns[:, None, :, None] + own[:, None, :]).flatten(2).flatten(0, 1)
    taps, angles = filters.flatten(2).flatten(0, 1).mT, -2 * math.pi * turns
    real, imaginary = (matmul(wave, taps) for wave in (angles.cos(), angles.sin()))
    return real.unflatten(1, filters.shape[:2]), imaginary.unflatten(1, filters.shape[:2])


def _largest_gain(filters: Tensor, stride: list[int]) -> Tensor:
    for dim, step in enumerate(stride, 2):  # Each phase of a stride becomes a channel.
        padding = [0, 0] * (filters.ndim - 1 - dim) + [0, -filters.shape[dim] % step]
        phases = functional.pad(filters, padding).unflatten(dim, (-1, step))
        filters = phases.movedim(dim + 1, 2).flatten(1, 2)
    grid = tuple(max(_OVERSAMPLING * (k - 1), 1) for k in filters.shape[2:])
    real, imaginary = _responses(filters, grid)
    # Opposite frequencies have the same gain. As a real matrix, each has every gain twice.
    real, imaginary = (
        part[: (grid[0] // 2 + 1) * math.prod(grid[1:])] for part in (real, imaginary)
    )
    blocks = torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)
    peak = _top_square(blocks.detach()).argmax(0, keepdim=True)
    between = (2 / (1 + math.cos(math.pi / _OVERSAMPLING))) ** len(grid)
    return (between * _top_square(blocks.index_select(0, peak))[0]).sqrt()


def _top_square(blocks: Tensor) -> Tensor:
    """A bound on the square of each one's norm, by Gram iteration (Delattre et al., 2023)."""
    blocks = blocks if blocks.shape[1] < blocks.shape[2] else blocks.mT
    unit = blocks.detach().abs().amax().clamp(min=tiny(blocks) ** 0.25)
    power, bound = blocks / unit, unit.square()
    for count in range(_SQUARINGS + 1):
        power = matmul(power, power.mT)
        size = (power.square().sum((1, 2)) / 2).clamp(min=tiny(blocks) ** 0.5).sqrt()
        power, bound = power / size[:, None, None], bound * size ** (0.5**count)
    return bound
