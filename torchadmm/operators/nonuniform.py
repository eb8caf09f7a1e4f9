"""The Fourier transform at frequencies off the grid, by FINUFFT."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import as_shape
from .._support.extras import from_extra
from .._support.parts import Data
from .._support.precision import complex_dtype, epsilon
from .._support.tensors import Shape, is_uniform, tensor_like, widened
from .._support.tracing import readable
from ..autodiff.linear import LinearMap, applied
from .base import Normal, Operator, Shaped
from .filters import circulant
from .windows import Pad

_ROUNDING = 1e-15
"""For each pixel of the longest side. FINUFFT refuses an accuracy that rounding would spoil."""
_HIGHEST = 1.0
"""In cycles a pixel. Real trajectories pass 0.5 a little; beyond this they are in other units."""


class NonuniformFourier(
    Shaped, declares={"trajectory": Data(lambda A: len(A.out_shape) + 1, decides=False)}
):
    """The Fourier transform at any frequencies k, as in spiral and radial MRI.

    It is Σₙ x[n] exp(−2πi k·(n − shape // 2)) / √(the number of pixels). On the grid, that is the
    unitary transform of a centred image. Its Gram matrix is Toeplitz, and is applied by FFT.
    It needs `pip install 'torchadmm[nufft]'`.

    Args:
        trajectory: Shape (*samples, len(shape)), in cycles a pixel and in the order of the image's
            dimensions, so from −0.5 to 0.5. It is the same for all images.
        shape: The shape of one signal, image or volume.

    Shape:
        (..., *shape) to (..., *samples).
    """

    _makes_complex = True

    def __init__(self, trajectory: Any, shape: Shape | int) -> None:
        self.trajectory, self.in_shape = as_tensor(trajectory, "trajectory"), as_shape(shape)
        k, ndim = self.trajectory, len(self.in_shape)
        if not 1 <= ndim <= 3:
            raise ValueError(f"shape must have one to three sizes; got {self.in_shape}")
        if k.ndim < 2 or k.shape[-1] != ndim or k.is_complex() or not k.numel():
            raise ValueError(
                f"trajectory must be real, with shape (..., {ndim}) for the shape {self.in_shape}; "
                f"got {k.dtype} of shape {tuple(k.shape)}"
            )
        self.out_shape = tuple(k.shape[:-1])
        if readable(k) and not (highest := float(k.detach().abs().max())) <= _HIGHEST:
            raise ValueError(
                f"trajectory must be in cycles a pixel, within ±0.5, but reaches {highest:.3g}. "
                "Divide radians by 2π, and BART's or SigPy's units by the shape."
            )

    def apply(self, x: Tensor) -> Tensor:
        return self._product(x, self.in_shape, adjoint=False).unflatten(-1, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y.flatten(-len(self.out_shape)), self.in_shape, adjoint=True)

    def gram_operator(self) -> Operator:
        return self._toeplitz(1.0)

    def _weighted_gram(self, weight: Operator) -> Operator:
        values = weight.as_diagonal()
        if values is None or is_uniform(values, len(self.out_shape)):
            return super()._weighted_gram(weight)
        return self._toeplitz(values)

    def _toeplitz(self, weights: Any) -> Operator:
        """A circular convolution on a grid of twice the size, with the point-spread function."""
        ndim, doubled = len(self.in_shape), tuple(2 * n for n in self.in_shape)
        weights = tensor_like(weights, self.trajectory.double())
        rows = widened(weights, self.out_shape).flatten(-len(self.out_shape))
        spread = self._product(rows, doubled, adjoint=True)
        dims, scale = tuple(range(-ndim, 0)), math.sqrt(2**ndim / math.prod(self.in_shape))
        symbol = scale * torch.fft.fftn(torch.fft.ifftshift(spread, dims), dim=dims)
        symbol = symbol if weights.is_complex() else symbol.real
        return Normal(Pad(self.in_shape, doubled, 0), circulant(symbol, ndim))

    def _product(self, v: Tensor, shape: Shape, adjoint: bool) -> Tensor:
        """In float64, since FINUFFT in float32 is off by 2e-5 already at 360 pixels a side."""
        k = self.trajectory.to(v.device, torch.float64).reshape(-1, len(shape))
        transform = _Transform(shape, max(epsilon(v), _ROUNDING * max(*shape, 10)))
        # FINUFFT would write outside its grid for a frequency that training has made infinite.
        radians, one_or_nan = 2 * math.pi * k.T.nan_to_num(0, 0, 0), 1 + 0 * k.detach().sum()
        result = transform.product(radians, v.to(torch.complex128), adjoint)
        return (result * (one_or_nan / math.sqrt(math.prod(shape)))).to(complex_dtype(v.dtype))


class _Transform:
    """Without the scale, and for frequencies in radians with shape (len(shape), samples)."""

    def __init__(self, shape: Shape, accuracy: float) -> None:
        self.shape, self.options = shape, {"modeord": 0, "eps": accuracy}
        self.library = from_extra("pytorch_finufft", "nufft", "NonuniformFourier").functional

    def product(self, radians: Tensor, v: Tensor, adjoint: bool = False) -> Tensor:
        # The library's own backward pass would give zero for a second derivative.
        kernels = LinearMap(self._to_samples, self._to_grid, self._gradient_in_frequencies)
        return applied(kernels, radians, v, adjoint)

    def _to_samples(self, radians: Tensor, x: Tensor) -> Tensor:
        if not x.numel():
            return x.new_zeros(*x.shape[: -len(self.shape)], radians.shape[1])
        return self.library.finufft_type2(*_plain(radians, x), isign=-1, **self.options)

    def _to_grid(self, radians: Tensor, y: Tensor) -> Tensor:
        if not y.numel():
            return y.new_zeros(*y.shape[:-1], *self.shape)
        return self.library.finufft_type1(*_plain(radians, y), self.shape, isign=1, **self.options)

    def _gradient_in_frequencies(self, radians: Tensor, x: Tensor, y: Tensor) -> Tensor:
        rows = []
        for d, n in enumerate(self.shape):
            places = torch.arange(n, device=x.device).view(n, *[1] * (len(self.shape) - d - 1))
            slopes = self.product(radians, -1j * x * (places - n // 2))
            rows.append((y.conj() * slopes).real.reshape(-1, radians.shape[1]).sum(0))
        return torch.stack(rows)


def _plain(radians: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """As FINUFFT reads them."""
    return radians.contiguous(), v.resolve_conj().resolve_neg().contiguous()
