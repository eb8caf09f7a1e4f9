"""Convolutions, which the FFT diagonalises if they are circular."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import as_shape, one_of
from .._support.parts import Data, replace
from .._support.precision import cast
from .._support.tensors import Scalar, Shape, tensor_like
from .base import ByFFT, Filtering, Operator, Shaped
from .response import Filter, adjoint_filter, apply_filter
from .windows import Crop


def circulant(symbol: Tensor, ndim: int) -> Filtering:
    """The operator with these eigenvalues, in FFT order."""
    shape = tuple(symbol.shape[-ndim:])
    response = symbol.unsqueeze(-ndim - 1).unsqueeze(-ndim - 1)
    return Filtering(Filter(response, ndim, real=False), shape, shape)


class _Kernels(ByFFT, declares={"response": Data(lambda A: len(A.in_shape) + 2, decides=False)}):
    """What `Convolution` and `FilterBank` share. A run transforms the kernels once."""

    response: Tensor | None = None

    def _kernels(self) -> Tensor:
        """Shape (..., channels, *sizes)."""
        raise NotImplementedError

    def _check_fit(self, tensor: Tensor, name: str, channels: int) -> None:
        ndim = len(self.in_shape)
        if tensor.ndim < ndim + channels or any(
            not 0 < k <= n for k, n in zip(tensor.shape[-ndim:], self.in_shape, strict=True)
        ):
            raise ValueError(
                f"{name} must have {ndim + channels} dimensions and fit into {self.in_shape}; "
                f"got {tuple(tensor.shape)}"
            )

    def _prepared_for(self, example: Tensor) -> Self:
        plain = replace(super()._prepared_for(example), response=None)
        return replace(plain, response=_Kernels._filter(plain, example).response)

    def _filter(self, example: Tensor) -> Filter:
        response, ndim = self.response, len(self.in_shape)
        if response is None:
            dims, kernels = tuple(range(-ndim, 0)), tensor_like(self._kernels(), example)
            padding = [p for d in dims[::-1] for p in (0, self.in_shape[d] - kernels.shape[d])]
            shifts = [-(kernels.shape[d] // 2) for d in dims]
            centred = torch.nn.functional.pad(kernels, padding).roll(shifts, dims)
            response = torch.fft.fftn(centred, dim=dims).unsqueeze(-ndim - 1)
        return Filter(response, ndim, not self._kernels().is_complex())


class Convolution(_Kernels, declares={"kernel": Data(lambda A: len(A.in_shape))}):
    """Convolution, with the kernel's entry `size // 2` as its centre.

    Args:
        kernel: Its last `len(shape)` dimensions are the kernel; any others are batch dimensions.
        shape: The shape of one signal or image.
        boundary: "circular" wraps around the edges, so that the FFT solves its least squares.
            "valid" is SciPy's mode of that name, and is how a camera blurs: the scene, of `shape`,
            goes on beyond the frame, which is shorter by the kernel's size less one.
    """

    def __init__(self, kernel: Any, shape: Shape | int, *, boundary: str = "circular") -> None:
        self.kernel = as_tensor(kernel, "kernel")
        self.boundary = one_of(boundary, "boundary", "circular", "valid")
        self.in_shape = as_shape(shape)
        self._check_fit(self.kernel, "kernel", 0)
        self.out_shape = tuple(n - m for n, m in zip(self.in_shape, self._margins(), strict=True))

    def apply(self, x: Tensor) -> Tensor:
        if self.boundary == "circular":
            return super().apply(x)
        blurred = apply_filter(self._filter(x), x, self.in_shape, self.in_shape)
        return frame_of(self.in_shape, self.out_shape).apply(blurred)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.boundary == "circular":
            return super().adjoint(y)
        scene = frame_of(self.in_shape, self.out_shape).adjoint(y)
        return apply_filter(adjoint_filter(self._filter(y)), scene, *[self.in_shape] * 2)

    def as_filter(self, example: Tensor) -> Filter | None:
        return self._filter(example) if self.boundary == "circular" else None

    def for_output(self, shape: Shape) -> Operator:
        size = shape[-len(self.in_shape) :]
        if size == self.out_shape or len(size) != len(self.in_shape):
            return self
        scene = tuple(n + m for n, m in zip(size, self._margins(), strict=True))
        return Convolution(self.kernel, scene, boundary=self.boundary)

    def _margins(self) -> Shape:
        """By how much the input is longer than the output."""
        sizes = self.kernel.shape[-len(self.in_shape) :]
        return tuple(0 if self.boundary == "circular" else size - 1 for size in sizes)

    def _kernels(self) -> Tensor:
        return self.kernel.unsqueeze(-len(self.in_shape) - 1)


def frame_of(scene: Shape, frame: Shape) -> Crop:
    """Keeps the entries of a circular convolution that the wrapping does not reach."""
    return Crop(scene, frame, tuple((n - k) // 2 for n, k in zip(scene, frame, strict=True)))


class FilterBank(_Kernels, declares={"filters": Data(lambda A: len(A.out_shape))}):
    """Circular convolutions of one signal with several kernels, each centred as in `Convolution`.

    Its adjoint sums filtered channels: `FilterBank(atoms, shape).H` is the dictionary of
    convolutional sparse coding, whose least squares the FFT solves exactly too.

    Args:
        filters: Shape (..., channels, *sizes), with one size for each dimension of `shape`.
        shape: The shape of one signal or image.

    Shape:
        (..., *shape) to (..., channels, *shape).
    """

    def __init__(self, filters: Any, shape: Shape | int) -> None:
        self.filters, self.in_shape = as_tensor(filters, "filters"), as_shape(shape)
        self._check_fit(self.filters, "filters", 1)
        self.out_shape = (self.filters.shape[-len(self.in_shape) - 1], *self.in_shape)

    def _kernels(self) -> Tensor:
        return self.filters


class FiniteDifference(Shaped, declares={}):
    """Forward differences along each dimension.

    Args:
        shape: The shape of one signal or image.
        periodic: Wrap around at the edges, so that subproblems are solved by FFT. If false,
            the last difference along each dimension is zero and conjugate gradients solve them.

    Shape:
        (..., *shape) to (..., len(shape), *shape).
    """

    def __init__(self, shape: Shape | int, *, periodic: bool = True) -> None:
        self.in_shape = as_shape(shape)
        self.out_shape = (len(self.in_shape), *self.in_shape)
        self.periodic = periodic

    def apply(self, x: Tensor) -> Tensor:
        ndim = len(self.in_shape)
        differences = torch.stack([x.roll(-1, d) - x for d in range(-ndim, 0)], -ndim - 1)
        return differences if self.periodic else differences * inside(self.in_shape, x)

    def adjoint(self, y: Tensor) -> Tensor:
        ndim = len(self.in_shape)
        pieces = (y if self.periodic else y * inside(self.in_shape, y)).unbind(-ndim - 1)
        terms = [piece.roll(1, d - ndim) - piece for d, piece in enumerate(pieces)]
        return sum(terms[1:], terms[0])

    def norm(self) -> Scalar:
        turns = [n // 2 / n if self.periodic else (n - 1) / (2 * n) for n in self.in_shape]
        return math.sqrt(sum(4 * math.sin(math.pi * turn) ** 2 for turn in turns))

    def as_filter(self, example: Tensor) -> Filter | None:
        if not self.periodic:
            return None
        ndim, channels = len(self.in_shape), []
        for d, n in enumerate(self.in_shape):
            half = math.pi / n * torch.arange(n, dtype=torch.float64, device=example.device)
            # e^(iω) − 1, free of cancellation at low frequencies.
            parts = (cast(t, example.dtype) for t in (-2 * half.sin().square(), (2 * half).sin()))
            response = torch.complex(*parts).reshape(n, *[1] * (ndim - d - 1))
            channels.append(response.expand(1, *self.in_shape))
        return Filter(torch.stack(channels), ndim, True)


def inside(shape: Shape, example: Tensor) -> Tensor:
    """For each forward difference, 0 if it wraps around an edge and 1 otherwise."""
    masks = []
    for d, n in enumerate(shape):
        mask = (torch.arange(n, device=example.device) < n - 1).to(example.real.dtype)
        masks.append(mask.reshape(n, *[1] * (len(shape) - d - 1)).expand(shape))
    return torch.stack(masks)
