"""Layers that give each entry of each sample its own penalty.

ADMM's one penalty suits columns that are nearly orthogonal. Where they are not, the x-step must
know which entries are likely to be zero. The update is that of Tipping, "Sparse Bayesian Learning
and the Relevance Vector Machine", 2001, with a learned correction.
"""

import math

import torch
from torch import Tensor, nn

from .._support.precision import cast
from .._support.rounding import full_precision
from .._support.tensors import norm, ratio, squared
from .._support.tracing import traced
from ..linalg.products import matmul, matvec

_NEIGHBOURS, _FEATURES, _HIDDEN = 3, 5, 16
_NOISE_UNIT, _UNIT = 4.0, 0.1
"""Parameters are in units that let one learning rate serve these layers and ADMM's."""
_CHUNK_ENTRIES = 4_000_000


class Reweighting(nn.Module):
    """Each layer minimises ‖Ax − y‖²/noise + Σ |x|²/variance, and then revises the variances.

    One small network, shared by all entries and layers, sees each entry and its neighbours. So it
    can learn that entries come in blocks, or have one sign.

    Attributes:
        caution: A layer takes its learned noise or, if that is more, this multiple of the noise
            that the last layer saw. The variances soon fit noise, and so hide most of it.
    """

    caution: Tensor

    def __init__(self, depth: int) -> None:
        super().__init__()
        self.log_noise = nn.Parameter(torch.linspace(-3, -8, depth) / _NOISE_UNIT)
        self.pace, self.shift = (nn.Parameter(torch.zeros(depth)) for _ in range(2))
        self.register_buffer("caution", torch.linspace(0.5, 9, depth).clamp(max=4.5))
        self.layer_bias = nn.Parameter(torch.zeros(depth, _HIDDEN))
        self.first, self.second = (
            nn.Parameter(torch.randn(size, _HIDDEN) / math.sqrt(3 * size) / _UNIT)
            for size in (_FEATURES * (2 * _NEIGHBOURS + 1), _HIDDEN)
        )
        self.second_bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.last = nn.Parameter(torch.zeros(_HIDDEN, 2))

    def forward(self, A: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each layer's x, and the variance of the last one's error, for an A with unit columns."""
        scale = norm(y)[..., None] / math.sqrt(len(A))
        rows = (y * ratio(1.0, scale)).reshape(-1, len(A))
        chunks = [rows] if traced() else rows.split(max(_CHUNK_ENTRIES // A.numel(), 1))
        with full_precision():
            x = torch.cat([self._layers(A, chunk) for chunk in chunks], 1)
        x = x.reshape(len(x), *y.shape[:-1], A.shape[1]) * scale
        return x[:-1], squared(x[-1])

    def schedule(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each layer: the noise's share of the power, and the length and bias of its update."""
        noise, pace, shift = (cast(p, p.dtype) for p in (self.log_noise, self.pace, self.shift))
        return (_NOISE_UNIT * noise).clamp(-18, 3).exp(), 1 + _UNIT * pace, _UNIT * shift

    def _layers(self, A: Tensor, y: Tensor) -> Tensor:
        """Each layer's x, and then the last one's standard error."""
        dtype, (m, n), estimates = y.real.dtype, A.shape, []
        noises, paces, shifts = (values.to(dtype) for values in self.schedule())
        logs = y.real.new_full((y.shape[0], n), math.log(m / n))
        seen = torch.zeros_like(logs[:, 0])
        for k in range(len(noises)):
            variance, noise = logs.exp(), (self.caution[k].to(dtype) * seen).maximum(noises[k])
            correlation, precision, seen = _posterior(A, y, variance, noise)
            x = variance * correlation
            # Tipping's γ: how well the data, and not the prior, determine each entry.
            determined = (variance * precision).clamp(1e-6, 1 - 1e-4)
            posterior_variance = (1 - determined) / precision
            score = correlation / (precision * posterior_variance.sqrt())
            sign = torch.zeros_like(posterior_variance) if score.is_complex() else _soft_sign(score)
            features = [
                logs / 5 + 1,
                squared(score).log1p() / 4,
                2 * determined - 1,
                posterior_variance.log() / 5 + 1,
            ]
            change, gain = self._correction(torch.stack([*features, sign], -1), k).unbind(-1)
            estimates.append(x * (1 + gain) if k + 1 == len(noises) else x)
            wanted = ((squared(x) / determined + 1e-9).log() - logs).clamp(-5, 5)
            logs = (logs + paces[k] * wanted + 2 * change + shifts[k]).clamp(-18, 6)
        return torch.stack([*estimates, (variance * (1 - determined)).sqrt()])

    def _correction(self, features: Tensor, k: int) -> Tensor:
        first, bias, second, second_bias, last = (
            _UNIT * p.to(features.dtype)
            for p in (self.first, self.layer_bias[k], self.second, self.second_bias, self.last)
        )
        padded, n = nn.functional.pad(features, (0, 0, _NEIGHBOURS, _NEIGHBOURS)), features.shape[1]
        window = torch.cat([padded[:, i : i + n] for i in range(2 * _NEIGHBOURS + 1)], -1)
        hidden = nn.functional.silu(matmul(window, first) + bias)
        return matmul(nn.functional.silu(matmul(hidden, second) + second_bias), last)


def _posterior(A: Tensor, y: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """aᴴC⁻¹y and aᴴC⁻¹a for each column a, where C = A diag(variance) Aᴴ + noise; and a likelier
    noise, by one step of Fisher's scoring.

    In float64, as the variances soon span more orders of magnitude than float32 can add up.
    """
    dtype = variance.dtype
    A, y, variance, noise = (cast(t, torch.float64) for t in (A, y, variance, noise))
    white = noise[:, None, None] * torch.eye(len(A), dtype=noise.dtype, device=A.device)
    inverse = torch.linalg.inv_ex((A * variance[:, None, :]) @ A.mH + white).inverse
    weighted = matvec(inverse, y)
    precision = ((inverse @ A) * A.conj()).sum(-2).real.clamp(min=1e-6)
    score = (squared(weighted) - inverse.diagonal(0, 1, 2).real).sum(1)
    seen = noise + score / squared(inverse).sum((1, 2))
    return tuple(cast(t, dtype) for t in (matvec(A.mH, weighted), precision, seen))


def _soft_sign(score: Tensor) -> Tensor:
    return score / (squared(score) + 9).sqrt()
