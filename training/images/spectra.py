"""What a Cartesian scan's frequencies show of the conventions that they follow."""

import math

import torch
from torch import Tensor

from ..runs.console import say

_MOST_COILS = 128
_ECHO = 4
"""Frequencies on each side of its peak that estimating maps needs."""
_ASYMMETRY = 0.05
"""The relative difference of y(k) and y(−k)* up to which the image is taken to be real."""


def is_centred(y: Tensor, name: str, centred_image: bool) -> bool:
    """Whether zero frequency lies in the middle."""
    if not y.is_complex():
        raise ValueError(f"measurements: {name} is real, but mask · fft2(x) is complex")
    if not _lowest(torch.fft.ifftshift(y, (-2, -1))) > 3 * _lowest(y):
        return False
    advice = ". If the result's quadrants are swapped, give --centred_image" * (not centred_image)
    say(f"{name} has zero frequency in the middle, so it is shifted{advice}")
    return True


def in_fft_order(y: Tensor, centred: bool, centred_image: bool) -> Tensor:
    """So that `ifft2` gives the image as it is to be seen."""
    y = torch.fft.ifftshift(y, (-2, -1)) if centred else y
    for dim in (-2, -1) if centred_image else ():
        size = y.shape[dim]
        turns = torch.arange(size) * (size // 2) % size / size
        y = (y.movedim(dim, -1) * torch.exp(-2j * math.pi * turns)).movedim(-1, dim)
    return y


def echo_of(y: Tensor) -> list[int]:
    """The frequency at which a scan peaks, along each side that is measured in full around that."""
    energy = y.abs().square().reshape(-1, *y.shape[-2:]).sum(0)
    peak = [int(k) for k in torch.unravel_index(energy.argmax(), energy.shape)]
    around = energy.roll((_ECHO - peak[0], _ECHO - peak[1]), (0, 1))
    lines = around[: 2 * _ECHO, _ECHO % y.shape[-1]], around[_ECHO % y.shape[-2], : 2 * _ECHO]
    sides = zip(peak, energy.shape, lines, strict=True)
    return [k if min(k, n - k) > 2 and line.all() else 0 for k, n, line in sides]


def looks_like_a_scan(y: Tensor) -> bool:
    """Whether y is k-space and not a complex image. Of the two, k-space is the sparser."""
    y = y.nan_to_num()
    return y.is_complex() and bool(y.abs().sum() < torch.fft.fft2(y, norm="ortho").abs().sum())


def looks_like_coils(y: Tensor) -> bool:
    """Whether y holds a few scans that are measured at the same frequencies."""
    if y.ndim < 3 or not 1 < y.shape[-3] <= _MOST_COILS or not looks_like_a_scan(y):
        return False
    return float(((y != 0).any(-3) != (y != 0).all(-3)).float().mean()) < 0.01


def looks_real(y: Tensor) -> bool:
    """A real image has y(−k) = y(k)*, where both are measured."""
    opposite = y.flip((-2, -1)).roll((1, 1), (-2, -1)).conj()
    paired = (y != 0) & (opposite != 0)
    paired[..., 0, 0] = False
    return _size((y - opposite) * paired) < _ASYMMETRY * _size(y * paired)


def _lowest(y: Tensor) -> float:
    """The size of the low frequencies, widely taken, since an echo may lie off the centre."""
    down, across = (max(n // 5, 1) for n in y.shape[-2:])
    return _size(y.roll((down, across), (-2, -1))[..., : 2 * down + 1, : 2 * across + 1])


def _size(y: Tensor) -> float:
    return float(torch.linalg.vector_norm(y.nan_to_num(), dtype=torch.complex128)) / math.sqrt(
        y.numel()
    )
