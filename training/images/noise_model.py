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

from torchadmm.nn.images.grids import filtered
from torchadmm.nn.images.sensor import white

from .blocks import (
    SIDE,
    blank_pixels,
    block_means,
    in_bands,
    local_mean,
    size_in_the_gaps,
    spectra_of,
)

WHITE = "white noise"

_FEWEST_BLOCKS, _LEVELS = 30, 12
_LEAST_GROWTH, _WORST_FIT = 2.0, 0.25
"""A law must make the variance grow by this factor, and miss its logarithm by no more than that."""
_DETAILED = 4.0
"""A block holds detail if its spectrum falls by this factor more than that of the noise does."""
_LEAST_FALL, _MOST_FALL = 1.3, 3.0
"""Of the size of correlated noise, from the middle band to the highest."""
_FLATTEST_PICTURE = 1.5
"""The size of a sharp picture falls by more than this from the lowest band to the middle one."""
_MARGIN = 1.15
"""Noise may fall so much faster at first than later, since some of the picture is in it."""
_STEEP, _COLOURED = 3.5, 0.4
"""What falls as steeply as most pictures is noise only if it has this share in colour too."""
_SKEWNESS, _KURTOSIS = (-0.2, 0.5), (2.6, 5.2)
"""The ranges for noise. That of light has its longer tail above, and a texture's shadows below."""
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
        blank: The pixels that have none of it.
    """

    size: float
    law: Law | None
    is_correlated: bool
    blank: Tensor

    @property
    def kind(self) -> str:
        facts = ["grows with the signal"] * bool(self.law)
        facts += [
            "is correlated between neighbours, and as strong as white noise"
        ] * self.is_correlated
        return "noise that " + " and ".join(facts) if facts else WHITE


def noise_of(y: Tensor, kernel: Tensor) -> Noise | None:
    """Of a picture (planes, H, W) that this kernel blurred, with NaN in gaps; None if plain."""
    blocks = Blocks(y)
    size = blocks.correlated_size(kernel)
    if (law := blocks.law(size is not None)) is not None:
        size = size and Blocks(law.stabilised(y)).correlated_size(kernel)
        return Noise(size or 1.0, law, size is not None, blocks.blank)
    if size is not None:
        return Noise(size, None, True, blocks.blank)
    # If even its flattest areas are blank, as around print, it has no noise.
    has_blanks = blocks.blank.float().mean() > _BLANK
    return Noise(blocks.white_size() or 0.0, None, False, blocks.blank) if has_blanks else None


class Blocks:
    """Those of one picture, with shape (planes, H, W). NaN marks a pixel that is not known.

    Attributes:
        bands: For each plane and block, the mean energy of its known pixels in each band.
        blank: The pixels in areas of exactly one value, whose blocks are not `usable`.
    """

    def __init__(self, y: Tensor) -> None:
        self.luminance, self.blank = y.double().mean(0, True) * len(y) ** 0.5, blank_pixels(y)
        self.chroma = (y[:1] - y[2:]) / 2**0.5 if len(y) == 3 else None
        self.levels, self.shares, energies = spectra_of(y)
        at_top = block_means((y == y.nan_to_num(-math.inf).max()).double()) > 0.25
        self.usable = (block_means(self.blank.double()) == 0) & (self.shares >= 0.5) & ~at_top
        self.bands = in_bands(energies)

    def law(self, is_correlated: bool) -> Law | None:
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
        sharp = sizes / in_bands(spectra_of(probe)[2]).mean((0, 1, 2)).sqrt()
        if sharp[0] / sharp[2] > (_MARGIN * sharp[2] / sharp[4]).clamp(min=_FLATTEST_PICTURE):
            return None
        is_steep = sizes[0] > _STEEP * sizes[2] and sharp[0] > sharp[2]
        if is_steep and not self._colour_size() > _COLOURED * sizes[1]:
            return None
        size = float(sizes[1]) * min(fall, _MOST_FALL)
        is_everywhere = size_in_the_gaps(y[0], response) > _IN_THE_GAPS * sizes[2]
        return size if is_everywhere and _is_bell_shaped(y, size) else None

    def _colour_size(self) -> float:
        """Of red less blue, in the second band."""
        sizes = None if self.chroma is None else Blocks(self.chroma)._spectrum()
        return 0.0 if sizes is None else float(sizes[1])

    def _spectrum(self) -> Tensor | None:
        """The luminance's size in each band, in the blocks whose surroundings are flattest."""
        usable = self.usable.all(0)
        if usable.sum() < _FEWEST_BLOCKS:
            return None
        _, shares, energies = (t[0] for t in spectra_of(self.luminance))
        detail = (in_bands(energies)[..., 1:3].sum(-1) + 1e-300).log().where(usable, 0)
        around, share = (
            functional.avg_pool2d(v[None], 9, 1, 4)[0][usable] for v in (detail, usable.double())
        )
        flattest = (around / share).argsort()[: max(len(share) // 10, _FEWEST_BLOCKS)]
        energies, shares = energies[usable][flattest], shares[usable][flattest, None]
        # Gaps spread their share of the energy evenly over all frequencies.
        energies = (energies - (1 - shares) * energies.mean(1, True)) / shares
        bands = in_bands(energies).median(0).values
        return bands.clamp(min=1e-4 * float(bands.max())).sqrt()


def ray_weights(rays: Tensor) -> Tensor | None:
    """For line integrals, whose noise grows exponentially as fewer photons pass; or None.

    They go half the way to evening it out, since the pixels' own error is the same in all rays.
    """
    if rays.shape[-1] < 3 * SIDE:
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


def _is_bell_shaped(y: Tensor, size: float) -> bool:
    """Whether its flattest areas vary as noise does. The more would be erased, the more exactly."""
    detail = y - local_mean(y, 5)
    sizes = local_mean(local_mean(detail.square(), 9), 9).sqrt()
    is_known = (sizes > 0) & ~detail.isnan()
    z = (detail / sizes)[is_known][sizes[is_known] <= np.quantile(sizes[is_known], 0.3)]
    z = (z - z.mean()) / z.std()
    beyond_chance = functional.softshrink((z**3).mean(), 5 / len(z) ** 0.5)
    skewness, kurtosis = float(beyond_chance * size / y[is_known].std()), float((z**4).mean())
    return _SKEWNESS[0] < skewness < _SKEWNESS[1] and _KURTOSIS[0] < kurtosis < _KURTOSIS[1]
