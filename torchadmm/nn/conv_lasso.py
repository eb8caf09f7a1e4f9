"""Convolutional sparse coding as a layer."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._support.conversion import as_tensor
from .._support.errors import as_shape, one_of, whole_number
from .._support.parts import Weight, replace
from .._support.tensors import Shape
from ..core.problem import Problem
from ..core.state import State
from ..functions import L1, Function, LeastSquares, NonNegative
from ..operators.dictionary import ConvDictionary
from ..solver.api import linearised_step
from ..solver.solution import Solution
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .layer import Layer, as_output


class _ConvLasso(Layer):
    _ndim: ClassVar[int]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Shape,
        weight: Any = 0.1,
        *,
        stride: int | Shape = 1,
        nonnegative: bool = False,
        padding_mode: str = "zeros",
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self.in_channels = whole_number(in_channels, "in_channels")
        self.out_channels = whole_number(out_channels, "out_channels")
        self.kernel_size = self._for_each_dimension(kernel_size, "kernel_size")
        self.stride = self._for_each_dimension(stride, "stride")
        self.padding_mode = one_of(padding_mode, "padding_mode", "zeros", "circular")
        self.nonnegative = nonnegative
        self._hold("weight", weight, Weight())
        draws = torch.randn(self.out_channels, self.in_channels, *self.kernel_size)
        self.filters = nn.Parameter(nn.functional.normalize(draws.flatten(1)).view_as(draws))
        if not self._is_circulant:
            self._plain = [linearised_step()]

    @property
    def _is_circulant(self) -> bool:
        return self.padding_mode == "circular" and set(self.stride) == {1}

    def _for_each_dimension(self, value: int | Shape, name: str) -> Shape:
        sizes = as_shape(value, name)
        if len(sizes) not in (1, self._ndim):
            raise ValueError(f"{name} must be one number, or {self._ndim} of them; got {value}")
        return sizes * (self._ndim // len(sizes))

    def problem(self, y: Any) -> Problem:
        """The problem that the layer solves for `y`, to pass to `solve`. Its `y` is the code."""
        y, ndim = as_tensor(y, "y"), self._ndim
        if y.shape[-ndim - 1 : -ndim] != (self.in_channels,) or 0 in y.shape[-ndim:]:
            raise ValueError(
                f"y must have shape (..., in_channels={self.in_channels}, "
                f"{'length' if ndim == 1 else 'height, width'}); got {tuple(y.shape)}"
            )
        if y.is_complex():
            raise ValueError("y must be real; give its real and imaginary parts as channels")
        shape, circular = tuple(map(int, y.shape[-ndim:])), self.padding_mode == "circular"
        D = ConvDictionary(self.filters, shape, self.stride, circular)
        penalty: Function = replace(L1(), weight=self.raw_weight)
        penalty = penalty + NonNegative() if self.nonnegative else penalty
        if self._is_circulant:
            return Problem([LeastSquares(D, y), penalty])
        return Problem([LeastSquares(1.0, y), penalty], [-1.0, D])

    def forward(self, y: Any, *, start: State | None = None) -> Tensor:
        y = as_tensor(y, "y")
        return as_output(self._state(self.problem(y), y, start).y, y)

    def solve(self, y: Any, start: State | None = None) -> Solution:
        """The whole `Solution`, with its gradients. Its state is a `start` for a later call."""
        y = as_tensor(y, "y")
        return self._solution(self.problem(y), y, start)


class ConvLasso2d(_ConvLasso):
    """Convolutional sparse coding of pictures of any size. The zeros of the result are exact.

    It minimises ½‖Dz − y‖² + weight · ‖z‖₁, where Dz is
    `conv_transpose2d(z, filters, stride=stride, padding=kernel_size // 2)` at the size of y.

    Args:
        in_channels: Of y.
        out_channels: Of z, and so the number of filters.
        kernel_size: One number, or a height and a width.
        weight: As in `Lasso`. One for each filter has shape (out_channels, 1, 1).
        stride: One number, or two.
        nonnegative: Demand z ≥ 0.
        padding_mode: "zeros", or "circular" for a picture that wraps around.
        step: On a circle with stride 1, any step solves its least squares by FFT. Otherwise the
            constraint is Dz = x, which calls for `LinearizedADMM`, the default, or
            `IndefiniteADMM`; other steps need an inner iteration.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Attributes:
        filters: A parameter with `Conv2d`'s shape. Each starts random, with unit length.

    Shape:
        (..., in_channels, H, W) to (..., out_channels, H / stride, W / stride), rounded up. As in
        `Conv2d`, an even size of filter with zeros at the edge adds 1 to H or W.

    Example:
        >>> ta.nn.ConvLasso2d(3, 8, 5, iterations=10)(torch.randn(2, 3, 16, 16)).shape
        torch.Size([2, 8, 16, 16])
    """

    _ndim = 2


class ConvLasso1d(_ConvLasso):
    """As `ConvLasso2d`, for signals.

    Shape:
        (..., in_channels, length) to (..., out_channels, length / stride), rounded up.
    """

    _ndim = 1
