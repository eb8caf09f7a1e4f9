"""Normalised measurements, and a first estimate of the image, its contrast and the noise."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._support.conversion import as_weight
from ..._support.tensors import (
    Shape,
    broadcast,
    inner,
    is_uniform,
    ratio,
    spread,
    squared,
    tensor_like,
    total,
)
from ..._support.tracing import readable
from ...operators import Operator
from .grids import blurred, cell_means
from .noise import estimated_noise
from .sensor import Sensor
from .smoothing import level_of, smooth_fit

_CONTRAST_CELL, _DARK_CELL = 16, 4


class Capture:
    """One call's measurements.

    Attributes:
        scale: What y was divided by, for each image. All else is in those units.
        y: Zero where nothing is measured.
        is_copy: Whether y is a multiple of the image, plus noise.
    """

    def __init__(self, A: Operator, shape: Shape, rows: int, y: Tensor) -> None:
        self.given, self.sensor = A, Sensor(A, shape, rows, y)
        y = torch.where(self.sensor.measured, y, 0)
        self.scale = y.detach().abs().amax(tuple(range(-rows, 0))) / self.sensor.gain.detach()
        self.y = ratio(y, spread(self.scale, rows))
        values = A.as_diagonal()
        self.is_copy = values is not None and is_uniform(values, len(shape))

    def noise_at(self, snr: float) -> Tensor:
        """`snr` dB below the standard deviation of the measured values without it."""
        measured, rows = self.sensor.measured, self.sensor.rows
        count = total(measured, rows)
        deviations = (self.y - spread(total(self.y, rows) / count, rows)) * measured
        share = 1 / math.hypot(1, 10 ** min(snr / 20, 100))
        return (total(squared(deviations), rows) / count + 1e-24).sqrt() * share

    def given_noise(self, noise: Any) -> Tensor:
        """A standard deviation in the caller's units, checked and converted to those of `y`."""
        noise = tensor_like(as_weight(noise, "noise"), self.scale)
        if readable(noise) and noise.isinf().any():
            raise ValueError("noise must be finite")
        if broadcast(noise.shape, self.scale.shape) != self.scale.shape:
            raise ValueError(
                "noise must be a number, or one for each image, with shape "
                f"{tuple(self.scale.shape)}; got {tuple(noise.shape)}"
            )
        return ratio(noise, self.scale)


class FirstEstimate:
    """A smooth image that fits a capture.

    Attributes:
        level: The darkest level of a real image. The network sees what lies above it.
        contrast: The image's deviation from its local mean, which a crop of it shares.
        start: The image above that level, in units of the contrast.
        y: The measurements of that part of the image, in the same units.
    """

    def __init__(self, capture: Capture) -> None:
        self._capture, sensor = capture, capture.sensor
        A, ndim, is_real = sensor.A, sensor.ndim, not sensor.example.is_complex()
        ones, zero = sensor.example.new_ones(sensor.shape), capture.scale.new_zeros(())
        # The mean is taken out first, so that a pedestal costs no precision.
        mean = level_of(sensor, capture.y) if is_real else zero
        self._varying = capture.y - A.apply(mean * ones)
        if capture.is_copy:
            self._smooth, x = None, A.adjoint(self._varying) / spread(sensor.gain, ndim).square()
        else:
            self._smooth = x = smooth_fit(sensor, self._varying)
        darkest = cell_means(x, _DARK_CELL).amin(tuple(range(-ndim, 0)), True) if is_real else zero
        detail, least = x - blurred(x, _CONTRAST_CELL), 10 * torch.finfo(zero.dtype).eps
        self.contrast = (inner(detail, detail, ndim) / ones.numel() + least**2).sqrt()
        self.level, self.start = mean + darkest, ratio(x - darkest, spread(self.contrast, ndim))
        self.y = ratio(self._varying - A.apply(darkest * ones), spread(self.contrast, sensor.rows))

    def noise(self) -> Tensor:
        """The estimated standard deviation of one value of the capture."""
        sensor = self._capture.sensor
        smooth = smooth_fit(sensor, self._varying) if self._smooth is None else self._smooth
        return estimated_noise(sensor, self._varying, smooth)

    def relative_noise(self, snr: float | None, noise: Any) -> Tensor:
        """The noise in the image, over its contrast: as given, at the SNR, or else estimated."""
        if noise is not None:
            noise = self._capture.given_noise(noise)
        else:
            noise = self.noise() if snr is None else self._capture.noise_at(snr)
        return ratio(noise, self._capture.sensor.gain * self.contrast)
