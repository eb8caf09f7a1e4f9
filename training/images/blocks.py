"""Measurements of a picture's small blocks, from which its noise is told. NaN marks a gap."""

import math

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn import functional

from torchadmm import operators as op

SIDE, _MOST_BLOCKS = 8, 2**16
_RINGS = 0.5, 1.6, 3.1, 5.0, 7.2, 10.0
"""Of the bands, in half-cycles a block. They are about an octave wide at first."""
_FLATTEST = 0.2
"""The share of a picture that bounds its noise. A smaller one could lie in a smooth overlay."""


def has_blocks(y: Tensor) -> bool:
    return not y.is_complex() and min(y.shape[-2:]) >= 3 * SIDE


def spectra_of(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each block: its mean, the share of it that is known, and its squared coefficients."""
    cosines = op.DCT((SIDE, SIDE)).H(torch.eye(SIDE**2).double().view(-1, 1, SIDE, SIDE))
    values, known = (
        functional.conv2d(t.double()[:, None], cosines, stride=_stride(y)).movedim(1, -1)
        for t in (y.nan_to_num(), ~y.isnan())
    )
    levels, shares = values[..., :1] / known[..., :1], known[..., :1] / SIDE
    return levels[..., 0], shares[..., 0], (values - levels * known).square() / shares


def local_mean(y: Tensor, side: int) -> Tensor:
    """Of the known pixels in the square around each."""
    values, shares = (
        functional.avg_pool2d(t, side, 1, side // 2) for t in (y.nan_to_num(), (~y.isnan()).to(y))
    )
    return values / shares.clamp(min=1e-6)


def size_in_the_gaps(y: Tensor, response: Tensor) -> Tensor:
    """At the tenth of the middle band's frequencies that has the least response."""
    down, across = map(torch.fft.fftfreq, y.shape)
    radii = 2 * SIDE * down[:, None].hypot(across)
    window = torch.outer(*map(torch.hann_window, y.shape))
    band = (radii > _RINGS[2]) & (radii <= _RINGS[3])
    gaps = band & (response <= np.quantile(response[band], 0.1))
    spectrum = torch.fft.fft2(window * (y - y.nanmean()).nan_to_num())
    size: Tensor = spectrum[gaps].abs().square().mean().sqrt() / window.norm()
    return size


def most_white_noise(y: Tensor) -> float:
    """A bound from squares of 2 × 2, which fit between the strokes of dense print.

    A picture can only raise the quantiles of their variance above those of the noise (Anderson,
    1955). Squares that may be clipped are left out, since they would lower them.
    """
    values = y[~y.isnan()]
    inside = y.where((y > values.min()) & (y < values.max()) & ~blank_pixels(y), torch.nan)
    variances = inside.unfold(1, 2, _stride(y)).unfold(2, 2, _stride(y)).var((-2, -1))
    if (~variances.isnan()).sum() < SIDE**2:
        return math.inf
    return math.sqrt(3 * variances.nanquantile(_FLATTEST) / chdtri(3, 1 - _FLATTEST))


def in_bands(energies: Tensor) -> Tensor:
    radii = torch.arange(SIDE).double().hypot(torch.arange(SIDE)[:, None]).view(-1, 1)
    rings = (radii > torch.tensor(_RINGS[:-1])) & (radii <= torch.tensor(_RINGS[1:]))
    return energies @ (rings / rings.sum(0)).double()


def block_means(values: Tensor) -> Tensor:
    return functional.avg_pool2d(values, SIDE, _stride(values))


def _stride(y: Tensor) -> int:
    """The blocks of a large picture lie further apart, or their spectra would take gigabytes."""
    return max(math.isqrt(y[0].numel() // _MOST_BLOCKS), 2)


def blank_pixels(y: Tensor) -> Tensor:
    """The known pixels in a square of 7 × 7 that has one value throughout."""
    highest, lowest = (sign * _highest_around((sign * y).nan_to_num(-math.inf)) for sign in (1, -1))
    return (_highest_around((highest == lowest).float()) > 0) & ~y.isnan()


def _highest_around(y: Tensor) -> Tensor:
    """In the square of 7 × 7. Along rows and then columns, which is much faster than at once."""
    padded = functional.pad(y, (3, 3, 3, 3), value=-math.inf)
    return padded.unfold(-1, 7, 1).amax(-1).unfold(-2, 7, 1).amax(-1)
