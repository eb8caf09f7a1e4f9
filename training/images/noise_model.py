"""The noise of a picture, from the cosine spectra of its flattest blocks.

Its variance may grow with the signal, as a count of photons does, and neighbours may be correlated,
as after demosaicking or JPEG. Blocks that are masked, clipped or letterboxed say nothing of it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchadmm import operators as op

_SIDE, _STRIDE = 8, 2
_RINGS = 0.5, 1.6, 3.1, 5.0, 7.2, 10.0
"""Of the bands, in half-cycles a block. They are about an octave wide at first."""
_FEWEST_BLOCKS, _LEVELS = 30, 12
_LEAST_GROWTH, _WORST_FIT = 2.0, 0.25
"""A law must make the variance grow by this factor, and miss its logarithm by no more than that."""
_LEVEL = 4.0
"""Blocks of white noise have at most so many times the energy in the middle band as in the last."""
_FALL = 2.0
"""Correlated noise is at least this much weaker in the highest band than in the middle one."""
_PLATEAU = 3.0
"""The white noise that a prior must expect, over correlated noise in the second band."""


class Law(NamedTuple):
    """variance = gain · (level − zero), as for photons that a sensor counts above its offset."""

    gain: float
    zero: float

    def deviation(self, level: Tensor) -> Tensor:
        """Half a photon stands in for darkness."""
        return (self.gain * (level - self.zero).clamp(min=self.gain / 2)).sqrt()

    def stabilised(self, y: Tensor) -> Tensor:
        """With noise of size 1 (Anscombe, 1948)."""
        return 2 * ((y - self.zero) / self.gain + 3 / 8).relu().sqrt()

    def restored(self, t: Tensor) -> Tensor:
        return self.gain * (t.relu().square() / 4 - 3 / 8) + self.zero


class Blocks:
    """Those of one picture, with shape (planes, H, W). NaN marks a pixel that is not known.

    Attributes:
        bands: For each plane and block, the mean energy in each band.
        blank: The pixels in areas of exactly one value, whose blocks are not `usable`.
    """

    def __init__(self, y: Tensor, blank: Tensor | None = None) -> None:
        y = y.double()
        self.blank = _blank(y) if blank is None else blank
        known = y.nan_to_num()
        at_top = _mean((known == known.max()).double()) > 0.25
        self.usable = (_mean((self.blank | y.isnan()).double()) == 0) & ~at_top
        self.levels = _mean(known)
        cosines = op.DCT((_SIDE, _SIDE))(torch.eye(_SIDE**2).double().view(-1, _SIDE, _SIDE))
        radii = torch.arange(_SIDE).double().hypot(torch.arange(_SIDE)[:, None]).flatten()
        rings = (radii[:, None] > torch.tensor(_RINGS[:-1])) & (
            radii[:, None] <= torch.tensor(_RINGS[1:])
        )
        filters = cosines.flatten(1).mT.reshape(-1, 1, _SIDE, _SIDE)
        energies = functional.conv2d(known[:, None], filters, stride=_STRIDE).square()
        self.bands = energies.movedim(1, -1) @ (rings / rings.sum(0)).double()

    def law(self) -> Law | None:
        """None unless the variance plainly grows in proportion to the level."""
        levels, bands = self.levels[self.usable].numpy(), self.bands[self.usable].numpy()
        if len(levels) < 3 * _FEWEST_BLOCKS or not np.ptp(levels):
            return None
        places = np.sqrt((levels - levels.min()) / np.ptp(levels))
        points = []
        for group in range(_LEVELS):
            (members,) = np.nonzero(np.minimum(_LEVELS * places, _LEVELS - 1).astype(int) == group)
            if len(members) < _FEWEST_BLOCKS:
                continue
            flat = members[bands[members, :2].sum(1).argsort()[: len(members) // 2]]
            middle, *high = bands[flat, 2:].mean(0)
            if middle < _LEVEL * high[-1]:  # Otherwise they hold detail, as around a star.
                points.append((levels[flat].mean(), np.mean(high), len(flat)))
        if len(points) < 2:
            return None
        level, variance, count = np.array(points).T
        gain, constant = np.polyfit(level, variance, 1, w=count.clip(max=200) ** 0.5 / variance)
        fitted = gain * level + constant
        if gain <= 0 or fitted[-1] < _LEAST_GROWTH * fitted[0]:
            return None
        misfit = np.median(abs(np.log(fitted.clip(1e-300) / variance)))
        return Law(float(gain), float(-constant / gain)) if misfit < _WORST_FIT else None

    def spectrum(self, plane: int) -> Tensor | None:
        """The size in each band, in the tenth of the blocks whose surroundings are flattest."""
        bands, usable = self.bands[plane], self.usable.all(0)
        if usable.sum() < _FEWEST_BLOCKS:
            return None
        detail = (bands[..., 1:3].sum(-1) + 1e-300).log() * usable
        around, share = (
            functional.avg_pool2d(v[None], 9, 1, 4)[0][usable] for v in (detail, usable.double())
        )
        flattest = (around / share).argsort()[: max(len(share) // 10, _FEWEST_BLOCKS)]
        return bands[usable][flattest].median(0).values.sqrt()

    def white_level(self) -> float | None:
        """From the high frequencies of the blocks that have the least of the low ones."""
        bands = self.bands[self.usable]
        if len(bands) < _FEWEST_BLOCKS:
            return None
        flat = bands[:, :2].sum(1).argsort()[: len(bands) // 3]
        return float(bands[flat, 3:].mean().sqrt())

    def correlated_levels(self) -> Tensor | None:
        """For each plane, the white noise as strong at low frequencies; None if it is white.

        The spectrum of a picture falls as a power. That of such noise is level at first, and then
        falls faster. The first plane decides, and so should be the luminance.
        """
        first = self.spectrum(0)
        if first is None or not first[2] > first[4] * (first[0] / first[2]).clamp(min=_FALL):
            return None
        others = [self.spectrum(k) for k in range(1, len(self.bands))]
        # Colours are smooth, so even their lowest band is mostly noise.
        chroma = [max(min(s[0], 3 * s[1]), first[2] / 2) for s in others if s is not None]
        return _PLATEAU * torch.stack([first[1], *chroma])


def has_blocks(y: Tensor) -> bool:
    return not y.is_complex() and min(y.shape[-2:]) >= 3 * _SIDE


def _mean(values: Tensor) -> Tensor:
    return functional.avg_pool2d(values, _SIDE, _STRIDE)


def _blank(y: Tensor) -> Tensor:
    """The pixels in a square of 7 × 7 that has one value throughout."""
    highest, lowest = (sign * functional.max_pool2d(sign * y, 7, 1, 3) for sign in (1, -1))
    return functional.max_pool2d((highest == lowest).double(), 7, 1, 3) > 0
