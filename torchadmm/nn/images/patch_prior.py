"""The small prior of `ImageRecovery`, which is useful untrained and learns in minutes."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._support.rounding import full_precision
from ...linalg.products import linear, matmul
from ...operators import DCT
from .grids import mirrored

_PATCH, _STRIDE, _FILTERS = 6, 2, 48
_OVERLAP = (_PATCH // _STRIDE) ** 2
"""The patches that cover each pixel."""


class PatchPrior(nn.Module):
    """Denoises by v − Vᵀ(g · Wv), where W analyses overlapping patches and each g lies in (0, 1).

    W and V start as the cosine basis without its mean, and g as a smooth threshold. A small network
    learns to correct g from the energies of a patch's coefficients and of its neighbours'. As it
    sees no signs, what it learns on real images holds for complex ones.

    The matrices serve all layers, which learns faster than a set for each. The thresholds, slopes
    and biases are each layer's own.

    Args:
        depth: The number of layers. Each starts with a threshold of 1.
        width: The hidden channels of the network.
    """

    least_share = 0.4
    """See `Schedule`. Shrinking for all of the noise blurs what few measurements leave."""

    def __init__(self, depth: int, width: int) -> None:
        super().__init__()
        pixels = _PATCH**2
        cosines = DCT((_PATCH, _PATCH)).adjoint(torch.eye(pixels).view(-1, _PATCH, _PATCH))
        cosines, spare = cosines.flatten(1), torch.randn(_FILTERS - pixels, pixels) / _PATCH
        self.analysis = nn.Parameter(torch.cat([cosines, spare - spare.mean(1, keepdim=True)]))
        self.synthesis = nn.Parameter(functional.pad(cosines[1:], (0, 0, 1, len(spare))))
        self.first, self.second = (
            nn.Parameter(torch.randn(width, size) / math.sqrt(size))
            for size in (_FILTERS, 9 * width)
        )
        self.last = nn.Parameter(torch.zeros(_FILTERS, width))

        self.log_thresholds = nn.Parameter(torch.zeros(depth, _FILTERS))
        self.first_bias, self.second_bias, self.last_bias, self.slopes, self.gains = (
            nn.Parameter(torch.full((depth, size), start))
            for size, start in [(width, 0.0)] * 2 + [(_FILTERS, 1.5), (_FILTERS, -1.5), (1, 1.4)]
        )

    def matrices(self) -> list[nn.Parameter]:
        """The parameters that all layers share."""
        return [self.analysis, self.synthesis, self.first, self.second, self.last]

    def forward(self, v: Tensor, k: int, colour: bool) -> Tensor:
        """Layer k, for images of shape (..., H, W). It takes colours one by one."""
        planes = torch.stack([v.real, v.imag]) if v.is_complex() else v[None]
        # Each layer lays its grid of patches elsewhere.
        top, left = (_PATCH - _STRIDE + shift % _STRIDE for shift in (k, k // _STRIDE))
        padded = _padded(_padded(planes.flatten(0, -3), 1, top), 2, left)
        patches = padded.unfold(1, _PATCH, _STRIDE).unfold(2, _PATCH, _STRIDE).flatten(-2)

        unit = self.log_thresholds[k, :, None].exp()
        coefficients = linear(patches, (self.analysis / unit).to(planes.dtype))
        if v.is_complex():
            energies = coefficients.square().unflatten(0, (2, -1)).sum(0)
            gates = self._gates(energies.log1p(), k).repeat(2, 1, 1, 1)
        else:
            gates = self._gates((coefficients * coefficients).log1p(), k)
        atoms = (self.synthesis * unit * (self.gains[k] / _OVERLAP)).to(planes.dtype)
        pieces = matmul(atoms.T, (gates * coefficients).flatten(1, 2).mT)
        noise = functional.fold(pieces, padded.shape[1:], _PATCH, stride=_STRIDE)
        noise = noise[..., top : top + v.shape[-2], left : left + v.shape[-1]].reshape(planes.shape)
        return v - (torch.complex(*noise) if v.is_complex() else noise[0])

    def _gates(self, sizes: Tensor, k: int) -> Tensor:
        """Shape (images, rows, columns, filters), like `sizes`."""
        first, second, last = (p.to(sizes.dtype) for p in (self.first, self.second, self.last))
        first_bias, second_bias, last_bias, slopes = (
            p[k].to(sizes.dtype)
            for p in (self.first_bias, self.second_bias, self.last_bias, self.slopes)
        )
        hidden = functional.silu(linear(sizes, first, first_bias))
        kernels = second.view(len(second), 3, 3, -1).movedim(-1, 1)
        with full_precision():  # A checkpoint runs this again in the backward pass.
            hidden = functional.conv2d(hidden.movedim(-1, 1), kernels, second_bias, padding=1)
        correction = linear(functional.silu(hidden.movedim(1, -1)), last, last_bias)
        return correction.addcmul(sizes, slopes).sigmoid()


def _padded(images: Tensor, dim: int, before: int) -> Tensor:
    """Long enough for each pixel to lie in all its patches."""
    length = (before + images.shape[dim] - 1) // _STRIDE * _STRIDE + _PATCH
    return mirrored(images, dim, before, length)
