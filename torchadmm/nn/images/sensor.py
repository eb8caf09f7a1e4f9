"""An operator's gain, coverage and spectrum, estimated from one fixed random image."""

import math

import torch
from torch import Tensor

from ..._support.tensors import Map, Scalar, Shape, inner, norm, scattered, spread, squared
from ..._support.tracing import readable
from ...operators import Operator
from .grids import filtered

_NEIGHBOURS = 5
"""The side of the square of frequencies over which the probe's response is averaged."""
_LEAST_RESPONSE = 0.05
"""As a share of gain². Amplifying weaker frequencies would fill the null space with error."""


def white(shape: Shape, like: Tensor) -> Tensor:
    """Noise of unit variance, the same in every call."""
    parts = (scattered((2, *shape), like.real.dtype, like.device) - 0.5) * math.sqrt(12)
    return torch.complex(*parts) / math.sqrt(2) if like.is_complex() else parts[0]


class Sensor:
    """An operator that is prepared for one call. Its attributes are differentiable in it.

    Args:
        A: From images of `shape` to measurements of `rows` dimensions.
        y: Measurements, for their dtype and device.

    Attributes:
        example: An image.
        measured: False at the entries of y that are zero whatever the image, as outside a mask.
        gain: The root of a typical nonzero eigenvalue of AᴴA: of tr (AᴴA)² / tr AᴴA.
        coverage: tr AᴴA / gain², for each pixel. For a mask, the share that it measures.
        spectrum: The size of AᴴA / gain² at each frequency.
    """

    def __init__(self, A: Operator, shape: Shape, rows: int, y: Tensor) -> None:
        self.shape, self.ndim, self.rows = shape, len(shape), rows
        self.example = A.adjoint(y.new_zeros(y.shape[-rows:])).new_empty(shape)
        self.A = A._prepared_for(self.example)
        self.gram = self.A.gram_operator()._prepared_for(self.example)

        probe = white(shape, self.example)
        with torch.no_grad():
            self.measured = self.A.apply(probe + 1) != 0
        # The mean would outweigh all else in a wide blur.
        probe = probe - probe.mean() if probe.numel() > 1 else probe
        image, length = self.normal(probe), norm(probe, self.ndim)
        peak = image.detach().abs().amax(tuple(range(-self.ndim, 0)))
        if readable(peak) and not ((peak > 0) & peak.isfinite()).all():
            raise ValueError("operator must be finite and not zero")
        image = image / spread(peak, self.ndim)
        trace = inner(probe, image, self.ndim)
        square = inner(image, image, self.ndim) / trace
        self.gain, self.coverage = (square * peak).sqrt(), trace / (square * length**2)
        power = _local_power(image / spread(square, self.ndim)) / _local_power(probe)
        self.spectrum = (power + 1e-12).sqrt()

    def normal(self, x: Tensor) -> Tensor:
        """AᴴAx."""
        image = self.gram.apply(x)
        return image if x.is_complex() else image.real

    def inverse(self, shift: Scalar) -> Map:
        """About (AᴴA + shift)⁻¹, as one filter. `shift` may vary with the frequency."""
        square = spread(self.gain, self.ndim).square()
        response = 1 / (square * (self.spectrum + _LEAST_RESPONSE) + shift)
        return lambda x: filtered(x, response)


def _local_power(x: Tensor) -> Tensor:
    power = squared(torch.fft.fft2(x, norm="ortho"))
    for dim in (-2, -1):
        first, *others = (power.roll(k - _NEIGHBOURS // 2, dim) for k in range(_NEIGHBOURS))
        power = sum(others, first)
    return power + 1e-12
