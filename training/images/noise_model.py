"""The noise of a picture, from the cosine spectra of its flattest blocks.

Its variance may grow with the signal, as a count of photons does, and neighbours may be correlated,
as after demosaicking or JPEG. Blocks that are masked, clipped or letterboxed say nothing of it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchadmm import operators as op
from torchadmm.nn.images.grids import filtered
from torchadmm.nn.images.sensor import white

_SIDE, _MOST_BLOCKS = 8, 2**16
_RINGS = 0.5, 1.6, 3.1, 5.0, 7.2, 10.0
"""Of the bands, in half-cycles a block. They are about an octave wide at first."""
_FEWEST_BLOCKS, _LEVELS = 30, 12
_LEAST_GROWTH, _WORST_FIT = 2.0, 0.25
"""A law must make the variance grow by this factor, and miss its logarithm by no more than that."""
_DETAILED = 4.0
"""A block holds detail if its spectrum falls by this factor more than that of the noise does."""
_LEAST_FALL, _MOST_FALL = 1.3, 3.0
"""Of the size of correlated noise, from the middle band to the highest."""
_FLATTEST_PICTURE = 1.5
"""The size of a sharp picture falls by more than this from the lowest band to the middle one."""
_IN_THE_GAPS = 0.7
"""Noise keeps at least this share of its size where a blur passes least."""
_UNEVEN_RAYS, _LEAST_WEIGHT = 3.0, 0.1
"""The factor by which their noise must grow for weights to pay, and the least weight."""
_BLANK = 0.01
"""With a larger share of blank pixels, a network's own estimate of white noise is too low."""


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


class Noise(NamedTuple):
    """Noise that is not plain white noise over the whole picture.

    Attributes:
        size: Of the white noise that would hide as much; with a law, a factor on its deviation.
    """

    size: float
    law: Law | None
    is_correlated: bool

    @property
    def kind(self) -> str:
        facts = ["grows with the signal"] * bool(self.law)
        facts += [
            "is correlated between neighbours, and as strong as white noise"
        ] * self.is_correlated
        return "noise that " + " and ".join(facts) if facts else "white noise"


def noise_of(y: Tensor, kernel: Tensor) -> Noise | None:
    """Of a picture (planes, H, W) that this kernel blurred, with NaN in gaps; None if plain."""
    blocks = Blocks(y)
    size = blocks.correlated_size(kernel)
    if (law := blocks.law(size is not None)) is not None:
        size = size and Blocks(law.stabilised(y)).correlated_size(kernel)
        return Noise(size or 1.0, law, size is not None)
    if size is not None:
        return Noise(size, None, True)
    size = blocks.white_size() if blocks.blank.float().mean() > _BLANK else None
    return Noise(size, None, False) if size else None


class Blocks:
    """Those of one picture, with shape (planes, H, W). NaN marks a pixel that is not known.

    Attributes:
        bands: For each plane and block, the mean energy of its known pixels in each band.
        blank: The pixels in areas of exactly one value, whose blocks are not `usable`.
    """

    def __init__(self, y: Tensor) -> None:
        self.luminance, self.blank = y.double().mean(0, True) * len(y) ** 0.5, blank_pixels(y)
        self.levels, self.shares, energies = _spectra(y)
        at_top = _mean((y == y.nan_to_num(-math.inf).max()).double()) > 0.25
        self.usable = (_mean(self.blank.double()) == 0) & (self.shares >= 0.5) & ~at_top
        self.bands = _in_bands(energies)

    def law(self, is_correlated: bool = False) -> Law | None:
        """None unless the variance plainly grows in proportion to the level."""
        levels, bands = self.levels[self.usable].numpy(), self.bands[self.usable].numpy()
        if len(levels) < 3 * _FEWEST_BLOCKS or not np.ptp(levels):
            return None
        gaps = 1 - self.shares[self.usable].numpy()
        fall = np.median(bands[:, 2] / bands[:, 4]) if is_correlated else 1
        places = np.sqrt((levels - levels.min()) / np.ptp(levels))
        points = []
        for group in range(_LEVELS):
            (members,) = np.nonzero(np.minimum(_LEVELS * places, _LEVELS - 1).astype(int) == group)
            if len(members) < _FEWEST_BLOCKS:
                continue
            flat = members[bands[members, :2].sum(1).argsort()[: len(members) // 2]]
            low, _, middle, *high = bands[flat].mean(0)
            # Gaps spread an edge over all bands, where it would pass for noise.
            if max(middle, low * gaps[flat].mean()) < _DETAILED * fall * high[-1]:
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

    def white_size(self) -> float | None:
        """From the high frequencies of the blocks that have the least of the low ones."""
        bands = self.bands[self.usable]
        if len(bands) < _FEWEST_BLOCKS:
            return None
        flat = bands[:, :2].sum(1).argsort()[: len(bands) // 3]
        return float(bands[flat, 3:].mean().sqrt())

    def correlated_size(self, kernel: Tensor) -> float | None:
        """Of the white noise that would hide as much; None if the noise is white.

        The spectrum of a sharp picture falls as a power. That of such noise is level at first, and
        then falls faster. Unlike a fine texture, it also shows where the blur passes least.
        """
        sizes = self._spectrum()
        if sizes is None or not (fall := float(sizes[2] / sizes[4])) > _LEAST_FALL:
            return None
        y = self.luminance
        response = torch.fft.fft2(kernel.to(y), y.shape[1:]).abs()
        probe = filtered(white(y.shape, y), response)
        sharp = sizes / _in_bands(_spectra(probe)[2]).mean((0, 1, 2)).sqrt()
        if sharp[0] / sharp[2] > (sharp[2] / sharp[4]).clamp(min=_FLATTEST_PICTURE):
            return None
        is_noise = _size_in_the_gaps(y[0], response) > _IN_THE_GAPS * sizes[2]
        return float(sizes[1]) * min(fall, _MOST_FALL) if is_noise else None

    def _spectrum(self) -> Tensor | None:
        """The luminance's size in each band, in the blocks whose surroundings are flattest."""
        usable = self.usable.all(0)
        if usable.sum() < _FEWEST_BLOCKS:
            return None
        _, shares, energies = (t[0] for t in _spectra(self.luminance))
        detail = (_in_bands(energies)[..., 1:3].sum(-1) + 1e-300).log().where(usable, 0)
        around, share = (
            functional.avg_pool2d(v[None], 9, 1, 4)[0][usable] for v in (detail, usable.double())
        )
        flattest = (around / share).argsort()[: max(len(share) // 10, _FEWEST_BLOCKS)]
        energies, shares = energies[usable][flattest], shares[usable][flattest, None]
        # Gaps spread their share of the energy evenly over all frequencies.
        energies = (energies - (1 - shares) * energies.mean(1, True)) / shares
        bands = _in_bands(energies).median(0).values
        return bands.clamp(min=1e-4 * float(bands.max())).sqrt()


def ray_weights(rays: Tensor) -> Tensor | None:
    """For line integrals, whose noise grows exponentially as fewer photons pass; or None.

    They go half the way to evening it out, since the pixels' own error is the same in all rays.
    """
    if rays.shape[-1] < 3 * _SIDE:
        return None
    levels = functional.avg_pool1d(rays.flatten(0, -2), 5, 1, 2, count_include_pad=False)
    inner, order = levels[:, 2:-2].flatten().sort()
    level, size = (
        torch.stack([part.median() for part in values.tensor_split(_LEVELS)])
        for values in (inner, rays.diff(4).abs().flatten()[order])
    )
    # The median slope (Theil, 1950), since some levels occur only on edges.
    slope = ((size[:, None] / size).log() / (level[:, None] - level)).nanmedian()
    if not (size.all() and slope * (inner[-1] - inner[0]) > math.log(_UNEVEN_RAYS)):
        return None
    weights = (slope / 2 * (inner[0] - levels)).exp().clamp(min=_LEAST_WEIGHT)
    return (weights / weights.square().mean().sqrt()).view_as(rays)


def has_blocks(y: Tensor) -> bool:
    return not y.is_complex() and min(y.shape[-2:]) >= 3 * _SIDE


def _spectra(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each block: its mean, the share of it that is known, and its squared coefficients."""
    cosines = op.DCT((_SIDE, _SIDE)).H(torch.eye(_SIDE**2).double().view(-1, 1, _SIDE, _SIDE))
    values, known = (
        functional.conv2d(t.double()[:, None], cosines, stride=_stride(y)).movedim(1, -1)
        for t in (y.nan_to_num(), ~y.isnan())
    )
    levels, shares = values[..., :1] / known[..., :1], known[..., :1] / _SIDE
    return levels[..., 0], shares[..., 0], (values - levels * known).square() / shares


def _size_in_the_gaps(y: Tensor, response: Tensor) -> Tensor:
    """At the tenth of the middle band's frequencies that has the least response."""
    down, across = map(torch.fft.fftfreq, y.shape)
    radii = 2 * _SIDE * down[:, None].hypot(across)
    window = torch.outer(*map(torch.hann_window, y.shape))
    band = (radii > _RINGS[2]) & (radii <= _RINGS[3])
    gaps = band & (response <= np.quantile(response[band], 0.1))
    spectrum = torch.fft.fft2(window * (y - y.nanmean()).nan_to_num())
    size: Tensor = spectrum[gaps].abs().square().mean().sqrt() / window.norm()
    return size


def _in_bands(energies: Tensor) -> Tensor:
    radii = torch.arange(_SIDE).double().hypot(torch.arange(_SIDE)[:, None]).view(-1, 1)
    rings = (radii > torch.tensor(_RINGS[:-1])) & (radii <= torch.tensor(_RINGS[1:]))
    return energies @ (rings / rings.sum(0)).double()


def _mean(values: Tensor) -> Tensor:
    return functional.avg_pool2d(values, _SIDE, _stride(values))


def _stride(y: Tensor) -> int:
    """The blocks of a large picture lie further apart, or their spectra would take gigabytes."""
    return max(math.isqrt(y[0].numel() // _MOST_BLOCKS), 2)


def blank_pixels(y: Tensor) -> Tensor:
    """The known pixels in a square of 7 × 7 that has one value throughout."""
    highest, lowest = (
        sign * functional.max_pool2d((sign * y).nan_to_num(-math.inf), 7, 1, 3) for sign in (1, -1)
    )
    return (functional.max_pool2d((highest == lowest).double(), 7, 1, 3) > 0) & ~y.isnan()
