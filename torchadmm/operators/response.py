"""Frequency responses of circular convolutions."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.precision import cast
from .._support.tensors import Shape


class Filter(NamedTuple):
    """A shift-invariant map, as a matrix over channels at each frequency.

    Attributes:
        response: Shape (..., output channels, input channels, *grid), in the order of `fftn`.
        ndim: The number of dimensions of the grid.
        real: Whether it takes real signals to real ones.
    """

    response: Tensor
    ndim: int
    real: bool


def apply_filter(found: Filter, x: Tensor, in_shape: Shape, out_shape: Shape) -> Tensor:
    response, ndim, real = found
    dims, grid = tuple(range(-ndim, 0)), in_shape[-ndim:]
    inputs = response.shape[-ndim - 1]
    x = x.reshape(*x.shape[: x.ndim - len(in_shape)], 1, inputs, *grid)
    half = real and not x.is_complex()
    if x.numel() == 0:  # The FFT back ends refuse an empty batch.
        y = (x * (response.real if half else response)).sum(-ndim - 1)
    else:
        spectrum = torch.fft.rfftn(x, dim=dims) if half else torch.fft.fftn(x, dim=dims)
        spectrum = spectrum * cast(response[..., : spectrum.shape[-1]], x.dtype, x.device)
        spectrum = spectrum if inputs == 1 else spectrum.sum(-ndim - 1, keepdim=True)
        y = (torch.fft.irfftn if half else torch.fft.ifftn)(spectrum, grid, dim=dims)
        y = y.squeeze(-ndim - 1)
    return y.reshape(*y.shape[: -ndim - 1], *out_shape)


def adjoint_filter(found: Filter) -> Filter:
    flipped = found.response.conj().transpose(-found.ndim - 2, -found.ndim - 1)
    return Filter(flipped, found.ndim, found.real)


def power_spectrum(found: Filter) -> Tensor:
    """|response|², still complex: a real view of every channel would be twice as large."""
    return found.response * found.response.conj()


def on_reals(found: Filter) -> Filter:
    """x ↦ Re(filter(x)) for real x: the response, averaged with its mirror image."""
    dims = tuple(range(-found.ndim, 0))
    mirrored = found.response.flip(dims).roll((1,) * found.ndim, dims).conj()
    return Filter((found.response + mirrored) / 2, found.ndim, True)
