"""Orthogonal transforms: Fourier, with a mask; cosine; and wavelet."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.conversion import as_tensor, as_variable
from .._support.errors import as_shape, whole_number
from .._support.parts import Data
from .._support.precision import cast
from .._support.tensors import Scalar, Shape, broadcast, tensor_like, widened
from .base import Diagonal, Filtering, Identity, Operator, Shaped
from .filters import circulant
from .response import on_reals


class MaskedFourier(Shaped, declares={"mask": Data(lambda A: A.ndim, decides=False)}):
    """The unitary Fourier transform, times a mask.

    Args:
        mask: True, or a real weight, at each measured frequency, in the order of `torch.fft.fftn`.
        ndim: How many trailing dimensions are transformed; by default, all of the mask's.
        real: The variable is real, as a photograph is. Otherwise it is complex.
        shape: The shape of one signal or image, if the mask only broadcasts against it. A mask of
            shape (W,) or (1, W) then picks whole columns, as in Cartesian MRI.
    """

    _makes_complex = True

    def __init__(
        self,
        mask: Any,
        ndim: int | None = None,
        *,
        real: bool = False,
        shape: Shape | int | None = None,
    ) -> None:
        self.mask = as_tensor(mask, "mask")
        given = None if shape is None else as_shape(shape)
        ndim = whole_number(len(given or self.mask.shape) if ndim is None else ndim, "ndim")
        if (given is None and ndim > self.mask.ndim) or self.mask.is_complex():
            raise ValueError(
                f"mask must be real, with at least {ndim} dimensions; "
                f"got {self.mask.dtype} of shape {tuple(self.mask.shape)}"
            )
        self.ndim, self.real, self.real_input = ndim, real, real
        own = tuple(self.mask.shape[-ndim:])
        if given is not None and (len(given) != ndim or broadcast(own, given) != given):
            raise ValueError(
                f"shape must have ndim={ndim} sizes, against which the mask's {own} broadcast; "
                f"got {given}"
            )
        self.in_shape = self.out_shape = given or own

    def apply(self, x: Tensor) -> Tensor:
        if self.real and x.is_complex():
            raise ValueError("x must be real for MaskedFourier(mask, real=True); got a complex x")
        return tensor_like(self.mask, x) * self._transform(torch.fft.fftn, x)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._transform(torch.fft.ifftn, tensor_like(self.mask, y) * y)
        return x.real if self.real else x

    def gram_operator(self) -> Operator:
        gram = circulant(self._squares(), self.ndim)
        if self.real:
            return Filtering(on_reals(gram._filter(self.mask)), self.in_shape, self.in_shape)
        return gram

    def cogram_operator(self) -> Operator:
        if self.real:
            return super().cogram_operator()
        return Diagonal(self._squares())

    def _squares(self) -> Tensor:
        return widened(as_variable(self.mask, "mask").square(), self.in_shape)

    def _transform(self, fft: Any, x: Tensor) -> Tensor:
        dims = tuple(range(-self.ndim, 0))
        return fft(x, dim=dims, norm="ortho") if x.numel() else x * 1j


class _Orthogonal(Shaped):
    def norm(self) -> Scalar:
        return 1.0

    def gram_operator(self) -> Operator:
        return Identity()

    cogram_operator = gram_operator


class DCT(_Orthogonal, declares={}):
    """The orthonormal cosine transform of type II along each dimension, as `scipy.fft.dctn`.

    Args:
        shape: The shape of one signal or image.
    """

    def __init__(self, shape: Shape | int) -> None:
        self.in_shape = self.out_shape = as_shape(shape)

    def apply(self, x: Tensor) -> Tensor:
        for d in range(-len(self.in_shape), 0) if x.numel() else ():
            row, n = x.movedim(d, -1), x.shape[d]
            y = torch.fft.fft(torch.cat([row, row.flip(-1)], -1))[..., :n] * _twiddles(n, x)
            x = (y if x.is_complex() else y.real).movedim(-1, d)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for d in range(-len(self.in_shape), 0) if y.numel() else ():
            row, n = y.movedim(d, -1), y.shape[d]
            both = torch.fft.ifft(row * _twiddles(n, y).conj(), 2 * n, norm="forward")
            x = both[..., :n] + both[..., n:].flip(-1)
            y = (x if y.is_complex() else x.real).movedim(-1, d)
        return y


def _twiddles(n: int, example: Tensor) -> Tensor:
    k = torch.arange(n, dtype=torch.float64, device=example.device)
    size = ((k > 0).double() + 1).sqrt() / (2 * math.sqrt(n))
    return cast(torch.polar(size, -math.pi / (2 * n) * k), example.dtype)


class Wavelet(_Orthogonal, declares={}):
    """The orthonormal Daubechies wavelet transform, with periodic edges.

    The coefficients have the signal's shape, with the coarsest band first along each dimension.
    Any size works: a level of odd length passes its last entry on to the coarse band.

    Args:
        shape: The shape of one signal or image.
        moments: Vanishing moments, from 1 to 10. 1 is Haar's wavelet, and 4 is "db4".
        levels: How many times the coarse band is split; by default, until it has about 8 entries
            along its longest side.
    """

    def __init__(self, shape: Shape | int, moments: int = 4, levels: int | None = None) -> None:
        self.in_shape = self.out_shape = as_shape(shape)
        self.moments = whole_number(moments, "moments")
        if moments > 10:
            raise ValueError(f"moments must be at most 10; got {moments}")
        default = max(max(self.in_shape).bit_length() - 4, 1)
        self.levels = whole_number(default if levels is None else levels, "levels")
        self._taps = _daubechies(self.moments)

    def apply(self, x: Tensor) -> Tensor:
        for level in range(self.levels):
            x = self._on_coarse_band(x, level, self._analyse)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for level in range(self.levels - 1, -1, -1):
            y = self._on_coarse_band(y, level, self._synthesise)
        return y

    def _on_coarse_band(self, x: Tensor, level: int, change: Any) -> Tensor:
        corner: Any = (..., *(slice(-(-n // 2**level)) for n in self.in_shape))
        band = x[corner]
        for d in range(-len(self.in_shape), 0):
            if band.shape[d] > 1:
                band = change(band.movedim(d, -1)).movedim(-1, d)
        if level == 0:
            return band
        x = x.clone()
        x[corner] = band
        return x

    def _pairs(self) -> list[tuple[float, float, float, float]]:
        """For each shift: what the even and odd entries give the coarse band, then the fine."""
        low, high = self._taps, [(-1) ** k * tap for k, tap in enumerate(self._taps[::-1])]
        return list(zip(low[::2], low[1::2], high[::2], high[1::2], strict=True))

    def _analyse(self, x: Tensor) -> Tensor:
        end = x.shape[-1] // 2 * 2
        even, odd = x[..., 0:end:2], x[..., 1:end:2]
        coarse = fine = torch.zeros_like(even)
        for a, b, c, d in self._pairs():
            coarse = coarse.add(even, alpha=a).add(odd, alpha=b)
            fine = fine.add(even, alpha=c).add(odd, alpha=d)
            even, odd = even.roll(-1, -1), odd.roll(-1, -1)
        return torch.cat([coarse, x[..., end:], fine], -1)

    def _synthesise(self, y: Tensor) -> Tensor:
        half = y.shape[-1] // 2
        coarse, last, fine = y.split([half, y.shape[-1] % 2, half], -1)
        even = odd = torch.zeros_like(coarse)
        for a, b, c, d in self._pairs():
            even = even.add(coarse, alpha=a).add(fine, alpha=c)
            odd = odd.add(coarse, alpha=b).add(fine, alpha=d)
            coarse, fine = coarse.roll(1, -1), fine.roll(1, -1)
        return torch.cat([torch.stack([even, odd], -1).flatten(-2), last], -1)


@functools.cache
def _daubechies(moments: int) -> tuple[float, ...]:
    """The low-pass filter of least phase, by factorising the half-band polynomial."""
    halves = np.roots([math.comb(moments - 1 + k, k) for k in range(moments)][::-1])
    zeros = [min(np.roots([1, 4 * y - 2, 1]), key=abs) for y in halves]
    taps = np.poly([-1.0] * moments + zeros).real
    return tuple((taps * math.sqrt(2) / taps.sum()).tolist())
