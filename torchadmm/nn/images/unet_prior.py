"""The prior of `ImageRecovery.pretrained`."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._support.rounding import full_precision
from .grids import mirrored

_PATCH, _PLANES = 6, 3


class _Convolution(nn.Module):
    """Its kernels are the rows of a matrix, as Muon wants them, with the channels last."""

    def __init__(self, inputs: int, outputs: int, side: int, zero: bool = False) -> None:
        super().__init__()
        self.side, size = side, side * side * inputs
        self.matrix = nn.Parameter(torch.randn(outputs, size) * (0 if zero else size**-0.5))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        """A side of 2 halves the size; an odd one keeps it."""
        kernels = self.matrix.to(x.dtype).view(len(self.matrix), self.side, self.side, -1)
        if self.side == 2 and (x.shape[-2] % 2 or x.shape[-1] % 2):
            x = functional.pad(x, (0, x.shape[-1] % 2, 0, x.shape[-2] % 2))
        stride, padding = 2 - self.side % 2, (self.side - 1) // 2
        kernels = kernels.movedim(-1, 1)
        if x.dtype == torch.float64:  # Its convolution fails under vmap with the channels last.
            x, kernels = (t.flatten().view(t.shape) for t in (x, kernels))
        return functional.conv2d(x, kernels, self.bias.to(x.dtype), stride, padding)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = _Convolution(width, width, 3)
        self.second = _Convolution(width, width, 3, zero=True)

    def forward(self, x: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(x).relu())
        return x + change


class _Scale(nn.Module):
    """One level of the U, with all coarser ones inside it."""

    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        width, *coarser = widths
        self.before, self.down = _Residual(width), _Convolution(width, coarser[0], 2)
        self.inner = _Scale(coarser) if coarser[1:] else _Residual(coarser[0])
        self.up, self.after = _Convolution(coarser[0], 4 * width, 1), _Residual(width)

    def forward(self, x: Tensor) -> Tensor:
        x = self.before(x)
        coarse = functional.pixel_shuffle(self.up(self.inner(self.down(x))), 2)
        result: Tensor = self.after(x + coarse[..., : x.shape[-2], : x.shape[-1]])
        return result


class UNetPrior(nn.Module):
    """Removes noise of unit size by v − V(g · Wv + h), where a U-Net gives the gates g, and h.

    W analyses overlapping patches, and is blind to their mean. All layers share all but a bias.

    Args:
        depth: The number of layers.
        width: The channels at the U-Net's finest scale.

    Attributes:
        rounds: Whether the U-Net computes in bfloat16, as `--trainer.precision bf16-mixed` asks.
    """

    least_share = 1.0
    """See `Schedule`."""

    def __init__(self, depth: int, width: int) -> None:
        super().__init__()
        filters, size = 2 * width, _PLANES * _PATCH**2
        self.analysis = nn.Parameter(torch.randn(filters, size) / _PATCH)
        self.from_sizes, self.from_values = (_Convolution(filters, width, 1) for _ in range(2))
        self.unet = _Scale([width, 2 * width, 3 * width])
        self.gates, self.shifts = (_Convolution(width, filters, 1, zero=True) for _ in range(2))
        self.synthesis = _Convolution(filters, 4 * _PLANES, 3, zero=True)
        self.slopes = nn.Parameter(torch.full((filters, 1, 1), -1.5))
        self.layer_bias = nn.Parameter(torch.zeros(depth + 1, width, 1, 1))
        self.kind_bias = nn.Parameter(torch.zeros(_PLANES, width, 1, 1))
        nn.init.constant_(self.gates.bias, 1.5)
        self.rounds = False

    def matrices(self) -> list[nn.Parameter]:
        """The parameters that Muon trains."""
        return [p for p in self.parameters() if p.ndim == 2]

    def forward(self, v: Tensor, k: int, colour: bool) -> Tensor:
        """Layer k, or with k = depth the plain denoiser.

        Args:
            v: Shape (..., H, W). If it is complex, most of it should lie in the real part.
            k: The layer.
            colour: Whether dimension −3 holds one luminance and two chrominance channels.
        """
        if v.is_complex():
            return torch.complex(*self._denoised(torch.stack([v.real, v.imag], -3), k).unbind(-3))
        return self._denoised(v, k) if colour else self._denoised(v.unsqueeze(-3), k).squeeze(-3)

    def _denoised(self, v: Tensor, k: int) -> Tensor:
        planes, height, width = v.shape[-3:]
        # Each layer lays its grid of patches elsewhere.
        top, left = k % 2, k // 2 % 2
        padded = v.reshape(-1, planes, height, width)
        for dim, size, shift in ((2, height, top), (3, width, left)):
            padded = mirrored(padded, dim, 2 + shift, 2 * math.ceil((size + shift) / 2) + 4)
        filters = self.analysis.to(v.dtype).view(-1, _PLANES, _PATCH, _PATCH)[:, :planes]
        with full_precision():  # A checkpoint runs this again in the backward pass.
            values = functional.conv2d(padded, filters - filters.mean((2, 3), True), stride=2)
            dtype = torch.bfloat16 if self.rounds else v.dtype
            channels_last = values.to(dtype).movedim(1, -1).contiguous().movedim(-1, 1)
            noise = self._noise(channels_last, k, planes)
        return v - noise[:, :planes, top : top + height, left : left + width].reshape(v.shape)

    def _noise(self, values: Tensor, k: int, planes: int) -> Tensor:
        sizes = (values * values).log1p()
        bias = self.layer_bias[-1] + self.kind_bias[planes - 1]
        bias = (bias + self.layer_bias[k] if k + 1 < len(self.layer_bias) else bias).to(
            values.dtype
        )
        # Edges are thousands of times the noise, so the U-Net sees them compressed.
        compressed = values * (-0.35 * sizes).exp()
        hidden = self.unet(self.from_sizes(sizes) + self.from_values(compressed) + bias)
        gates = self.gates(hidden).addcmul(sizes, self.slopes.to(values.dtype)).sigmoid()
        return functional.pixel_shuffle(
            self.synthesis(self.shifts(hidden).addcmul(gates, values)), 2
        )
