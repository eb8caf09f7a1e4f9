"""How strong the prior is in each layer, and how closely each x-step fits."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._support.tensors import Scalar, spread, squared, total
from ...functions import Function
from ...linalg.products import linear
from .capture import Capture, FirstEstimate
from .data_fit import fit_for
from .sensor import Sensor

_LEAST_PENALTY = 1e-3
"""Without noise the x-step is all but a projection. Less would magnify float32's rounding."""
_FIRST_THRESHOLD, _LAST_THRESHOLD = 1.2, 0.12
"""In units of the image's contrast, as are all sizes here."""
_FEATURES, _HIDDEN, _MOST_CHANGE = 6, 16, 2.0


class Plan(NamedTuple):
    """Layer k iterates on weights[k] · fit + the prior at thresholds[k], from `start` on.

    A last x-step has one more weight. The image is the result times `unit`, plus `level`.
    """

    fit: Function
    weights: Any
    thresholds: Any
    start: Tensor
    unit: Tensor
    level: Scalar


class Schedule(nn.Module):
    """Thresholds fall geometrically to the noise. A penalty is (noise / threshold)².

    A small network corrects both for each image, by a factor of e² at most. It sees the noise, how
    much the operator measures, and how rough the image is.

    Args:
        depth: The number of layers.
        least_share: The share of the noise that is removed if the operator measures very little.
    """

    def __init__(self, depth: int, least_share: float) -> None:
        super().__init__()
        self.least_share = least_share
        first = torch.randn(_HIDDEN, _FEATURES) / 2
        first[:, 0] = 0  # Trained without noise, it then leaves the rule for noise alone.
        self.first, self.first_bias = nn.Parameter(first), nn.Parameter(torch.zeros(_HIDDEN))
        self.last = nn.Parameter(torch.zeros(2 * depth + 1, _HIDDEN))

    def forward(self, capture: Capture, snr: float | None, noise: Any) -> Plan:
        sensor, first = capture.sensor, FirstEstimate(capture)
        by_layer = self._by_layer(sensor, first.start, first.relative_noise(snr, noise))
        thresholds, penalties = (spread(values, sensor.ndim) for values in by_layer)
        weights = 1 / (penalties * spread(sensor.gain, sensor.ndim).square())
        fit = fit_for(sensor, first.y)
        return Plan(fit, weights, thresholds, first.start, first.contrast, first.level)

    def _by_layer(self, sensor: Sensor, start: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The thresholds and the penalties, with the layers first."""
        depth, dims = len(self.last) // 2, tuple(range(-sensor.ndim, 0))
        roughness = total(squared(start.diff(dim=-1)), sensor.ndim)
        roughness = roughness + total(squared(start.diff(dim=-2)), sensor.ndim)
        features = [
            (noise / 0.02).log1p() / 2,
            (sensor.coverage + 0.01).log() / 2 + 0.5,
            *(2 * (sensor.spectrum / (sensor.spectrum + t)).mean(dims) - 1 for t in (0.01, 0.3)),
            (roughness / sensor.example.numel() + 0.01).log() / 2 + 0.5,
            torch.full_like(noise, float(start.is_complex())),
        ]
        first, bias, last = (p.to(noise.dtype) for p in (self.first, self.first_bias, self.last))
        hidden = linear(torch.stack(torch.broadcast_tensors(*features), -1), first, bias).tanh()
        factors = (_MOST_CHANGE * (linear(hidden, last) / _HIDDEN**0.5).tanh()).exp().movedim(-1, 0)

        noise = noise * (self.least_share + (1 - self.least_share) * sensor.coverage)
        left = torch.arange(depth - 1, -1, -1, dtype=noise.dtype, device=noise.device) / depth
        end = (noise.square() + _LAST_THRESHOLD**2).sqrt()
        thresholds = end * (1 + _FIRST_THRESHOLD / end) ** spread(left, factors.ndim - 1)
        shares = 1.5 * (noise / thresholds).square()
        penalties = _LEAST_PENALTY + torch.cat([shares, 10 * shares[-1:]])
        return thresholds * factors[:depth], penalties * factors[depth:]
