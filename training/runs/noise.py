"""Random numbers that depend on a seed alone, and the ranges that they are drawn from."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


def normal(shape: tuple[int, ...], is_complex: bool, rng: np.random.Generator) -> Tensor:
    if is_complex:
        return torch.view_as_complex(normal((*shape, 2), False, rng)) / math.sqrt(2)
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def as_range(value: Any, name: str, wanted: str, low: float, high: float) -> tuple[float, float]:
    first, last = np.broadcast_to(value, 2).tolist()
    if not low < first <= last <= high:
        raise ValueError(f"data.{name} must {wanted}, as one number or as [low, high]; got {value}")
    return first, last


def snr_range(snr: Any) -> tuple[float, float] | None:
    return None if snr is None else as_range(snr, "snr", "be finite", -math.inf, 1e300)


def noise_for(clean: Tensor, values: Tensor, snr: float, rng: np.random.Generator) -> Tensor:
    """For each sample, `snr` dB below the standard deviation of its row of `values`."""
    level = values.std(-1, correction=0) * 10 ** (-snr / 20)
    level = level[(..., *[None] * (clean.ndim - level.ndim))]
    return level * normal(clean.shape, clean.is_complex(), rng)
