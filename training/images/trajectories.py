"""The frequencies of a spiral or radial scan, and what follows from them."""

import math

import torch
from torch import Tensor

from torchadmm import operators as op

from ..files.reading import read_grid, single
from ..runs.console import say

_UNITS = [
    (0.6, 1, "cycles a pixel"),
    (1.1, 2, "half-cycles a pixel"),
    (3.5, 2 * math.pi, "radians"),
]
"""The highest frequency that each may reach, and a cycle a pixel in it."""
_OF_THE_GRID = "cycles an image"
_SWEEPS = 12
_WIDEST, _COARSE_PIXEL = 1280, 10
"""The field of view in which an object is looked for, and the resolution of that search."""
_BLUR = 0.012
"""In cycles a pixel. So low, even a sparse trajectory leaves few streaks."""
_DARK = 0.05
"""As a share of the brightest pixel."""


class Trajectory:
    """As a file holds it: in cycles a pixel, or in BART's and SigPy's cycles an image.

    Attributes:
        points: Shape (*samples, 2), in cycles a pixel.
        shape: That of the image, if the trajectory tells it.
    """

    def __init__(self, source: str, shape: list[int] | None) -> None:
        points = single(read_grid(source, "--trajectory"))
        if points.is_complex():
            points = torch.view_as_real(points)
        elif points.shape[-1] not in (2, 3) and len(points) in (2, 3):
            points = points.movedim(0, -1)
        if points.shape[-1] not in (2, 3) or points[..., 2:].any() or not points.any():
            raise ValueError(
                f"--trajectory: {source} must hold two frequencies for each sample, not all zero, "
                f"with shape (..., 2); got {tuple(points.shape)}"
            )
        # A list of complex numbers is read as a table of one row.
        points = points[0, :, :2] if points.shape[:-2] == (1,) else points[..., :2]
        highest = float(points.abs().max())
        self.shape: tuple[int, ...] | None = None
        unit, name = next(
            ((u, n) for most, u, n in _UNITS if highest <= most), (None, _OF_THE_GRID)
        )
        if unit is None:
            self.shape = tuple(shape or [2 * math.ceil(highest - 1e-3)] * 2)
        if unit != 1:
            say(f"{source} reaches {highest:.3g}, so it is taken to be in {name}")
        self.points = points / torch.tensor(unit or self.shape)
        self.shape = self.shape or _even_readout(self.points)

    def checked(self, y: Tensor, name: str) -> Tensor:
        samples = self.points.shape[:-1]
        if y.shape[-len(samples) :] != samples or not y.is_complex():
            raise ValueError(
                f"measurements: {name} must be complex and end in the trajectory's shape "
                f"{tuple(samples)}; got {y.dtype} of shape {tuple(y.shape[1:])}"
            )
        return y

    def density(self, shape: tuple[int, ...]) -> Tensor:
        return _density(self.points, shape)

    def field_of_view(self, y: Tensor) -> tuple[int, ...]:
        """A square that holds the object in a blurred image. Its ghosts lie beyond a dark ring."""
        radii, side = self.points.norm(dim=-1), _WIDEST // _COARSE_PIXEL
        low = radii < 0.5 / _COARSE_PIXEL
        if not low.any():
            raise ValueError("the trajectory has no low frequencies; give the image's --shape")
        points = self.points[low] * _COARSE_PIXEL
        weights = _density(points, (side, side)) * (-(radii[low] / _BLUR).square() / 2).exp()
        images = op.NonuniformFourier(points, (side, side)).H(weights * y[..., low])
        image = images.to(torch.complex128).reshape(-1, side**2).norm(dim=0)
        offsets = torch.arange(side) - side // 2
        rings = offsets[:, None].float().hypot(offsets.float()).round().long().flatten()
        brightest = image.new_zeros(side).scatter_reduce(0, rings, image, "amax")[: side // 2]
        peak = int(brightest.argmax())
        dark = brightest[peak:] <= max(_DARK * brightest[peak], 1.2 * brightest[peak:].min())
        return (8 * math.ceil((peak + int(dark.int().argmax()) + 1) * _COARSE_PIXEL / 4),) * 2


def _density(points: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Each sample's share of the frequencies around it, and 1 for one that stands alone.

    Pipe and Menon, "Sampling Density Compensation in MRI", 1999.
    """
    wide = op.NonuniformFourier(points, tuple(2 * n for n in shape))
    down, across = (1 - (torch.arange(2 * n) - n).abs() / n for n in shape)
    weights, window = torch.ones(points.shape[:-1]), 4 * down[:, None] * across
    for _ in range(_SWEEPS):
        weights = weights / wide(window * wide.H(weights)).abs()
    return weights


def _even_readout(points: Tensor) -> tuple[int, ...] | None:
    """Spokes are sampled at one cycle an image."""
    steps = points.diff(dim=-2).norm(dim=-1)
    if not steps.numel() or not (step := float(steps.median())):
        return None
    # In one list of all spokes, the step from each to the next is longer.
    is_even = ((steps / step - 1).abs() < 0.01).float().mean() > 0.9
    turns = points.diff(n=2, dim=-2).norm(dim=-1)
    is_straight = points.ndim > 2 or (turns.numel() > 0 and turns.median() < 0.01 * step)
    return (
        (round(1 / step),) * 2
        if is_even and is_straight and 1 < round(1 / step) <= _WIDEST
        else None
    )
