"""The four ways of measuring an image that the command line knows."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchadmm import operators as op
from torchadmm._support.tensors import broadcast

from ..files.formats import PICTURE, signed_format
from ..files.reading import locate, read_grid, single, take_option
from ..runs.console import say

KINDS = {
    "fourier_mask": "the measured frequencies of fft2, as in MRI",
    "block_matrix": "the matrix that measures each square block of pixels",
    "kernel": "the kernel of a blur",
    "pixel_mask": "the pixels that are known",
}
BOUNDARIES = {"circular": "circular", "open": "valid"}
"""As the command line and as `Convolution` name them."""
_ORDERS = ("centred", "uncentred")


class Sensing(NamedTuple):
    """One of `KINDS`, with its mask, matrix or kernel."""

    kind: str
    values: Tensor
    boundary: str = "circular"

    @property
    def margin(self) -> int:
        """The pixels along each edge that lie beyond the frame."""
        return max(self.values.shape) // 2 * (self.kind == "kernel" and self.boundary == "open")

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of the images, if a mask fixes it."""
        return tuple(self.values.shape) if self.kind.endswith("mask") else None

    @property
    def block(self) -> int:
        """The side of a block, or 1. The images' sides are multiples of it."""
        return math.isqrt(self.values.shape[1]) if self.kind == "block_matrix" else 1

    def side_from(self, size: int) -> int:
        """The least side of at least `size` that an image can have."""
        size = max(size, 2 * max(self.values.shape)) if self.kind == "kernel" else size
        return -(-size // self.block) * self.block

    def operator(self, shape: tuple[int, ...], real: bool) -> op.Operator:
        if self.kind == "fourier_mask":
            return op.MaskedFourier(self.values, real=real)
        if self.kind == "pixel_mask":
            return op.Weighting(self.values, self.values.shape)
        if self.kind == "kernel":
            return op.Convolution(self.values, shape, boundary=BOUNDARIES[self.boundary])
        return op.Blockwise(self.values, shape)

    def for_shape(self, shape: tuple[int, ...]) -> "Sensing":
        """A mask of lines, repeated. It fits whichever side has its length: columns, if both do."""
        if self.kind != "fourier_mask" or 1 not in self.values.shape:
            return self
        for values in (self.values, self.values.T):
            if broadcast(values.shape, shape) == shape:
                return self._replace(values=values.expand(shape))
        raise ValueError(f"the mask has {self.values.numel()} lines, and the images shape {shape}")

    def for_crop(self, shape: tuple[int, ...], rng: np.random.Generator) -> "Sensing":
        """What measures a smaller image much as this measures a whole one."""
        values = self.values
        for dim, (size, full) in enumerate(zip(shape, self.shape or (), strict=False)):
            if self.kind == "pixel_mask":
                values = values.narrow(dim, int(rng.integers(full - size + 1)), size)
            elif size < full:
                # Each frequency of the crop stands for several; a fixed choice could alias with a
                # regular pattern. Opposite frequencies stay opposite, as real images tie them.
                steps = (np.arange(size) + size // 2) % size - size // 2
                jitter = rng.uniform(-0.5, 0.5, size)[abs(steps)] * np.sign(steps)
                values = values.index_select(
                    dim, torch.from_numpy(((steps + jitter) * full / size).round()).long() % full
                )
        return self._replace(values=values if values.any() else torch.ones_like(values))


def chosen_sensing(sources: dict[str, str | None], prefix: str) -> Sensing | None:
    """The one that is given, read and checked. `prefix` is that of its flag."""
    given = {kind: source for kind, source in sources.items() if source is not None}
    if len(given) > 1:
        raise ValueError(f"give one of {' and '.join(prefix + kind for kind in given)}, not both")
    return next((_read(kind, source, prefix + kind) for kind, source in given.items()), None)


def _read(kind: str, source: str, name: str) -> Sensing:
    source, order = take_option(source, name, _ORDERS if kind == "fourier_mask" else ())
    array, path = read_grid(source, name), locate(source, name)[0]
    is_picture = signed_format(path) == PICTURE
    while array.ndim > 2 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if is_picture and array.ndim == 3 and len(array) == 3:
        if kind.endswith("mask") and ((array != 0).any(0) != (array != 0).all(0)).any():
            raise ValueError(f"{name}: {path} must be the same in all colours")
        array = array.mean(0)
    if array.ndim != 2 or not array.any() or (kind == "pixel_mask" and 1 in array.shape):
        found = f"it has shape {array.shape}" if array.any() else "it is all zero"
        raise ValueError(f"{name}: {path} must have rows and columns, and not be zero; {found}")
    if kind.endswith("mask"):
        array = _as_mask(array, f"{name}: {path}")
    if kind == "fourier_mask":
        array = _in_fft_order(array, order, source)
    if kind == "kernel" and _has_origin_in_corner(array):
        array = _trimmed(np.fft.fftshift(array))
        say(f"{path} has its origin in its corner, as for an FFT, so it is shifted to the middle")
    if kind == "kernel" and is_picture:
        array = array / array.sum()
        say(f"{path} is a picture, so the kernel is scaled to a sum of 1")
    if kind == "block_matrix":
        _check_blocks(array.shape, name, source)
    return Sensing(kind, single(array))


def _has_origin_in_corner(kernel: Any) -> bool:
    """Whether it lies far closer around its first entry, with wrapping, than around its middle."""
    offsets = np.meshgrid(*(np.arange(n) - n // 2 for n in kernel.shape), indexing="ij")
    squares = offsets[0] ** 2 + offsets[1] ** 2
    energy = abs(kernel) ** 2
    return (
        min(kernel.shape) > 3
        and 4 * (np.fft.fftshift(energy) * squares).sum() < (energy * squares).sum()
    )


def _trimmed(kernel: Any) -> Any:
    """Without the zeros that pad it, as far as its middle stays in place."""
    places = np.nonzero(abs(kernel) > 1e-6 * abs(kernel).max())
    reaches = [(n // 2, abs(p - n // 2).max()) for p, n in zip(places, kernel.shape, strict=True)]
    return kernel[tuple(slice(middle - reach, middle + reach + 1) for middle, reach in reaches)]


def _as_mask(array: Any, subject: str) -> Any:
    levels = np.unique(array[array != 0])
    if len(levels) > 1 or np.iscomplexobj(array) or levels[0] < 0:
        raise ValueError(
            f"{subject} must be 0 where nothing is measured and one value elsewhere, but has "
            f"{len(levels)} others, from {levels[0]:.3g} to {levels[-1]:.3g}"
        )
    return array != 0


def _in_fft_order(mask: Any, order: str, source: str | Path) -> Any:
    if order == "centred" or (not order and looks_centred(mask)):
        mask = np.fft.ifftshift(mask)
        if not order:
            say(
                f"{source} has zero frequency in the middle, so it is shifted to the order of "
                f"fft2. If that is wrong, give {source}:uncentred"
            )
    if not mask[0, 0]:
        say(f"warning: {source} leaves out zero frequency, so the mean level cannot be recovered")
    return mask


def looks_centred(mask: Any) -> bool:
    """Whether zero frequency is in the middle. Masks are densest around it, and include it."""
    shifted, side = np.fft.ifftshift(mask), min((n for n in mask.shape if n > 1), default=1)

    def around_zero(values: Any) -> list[float]:
        radii = [r for r in (1, 2, 4, 8, 16) if 4 * r <= max(side, 4)]
        return [np.roll(values, r, (0, 1))[: 2 * r + 1, : 2 * r + 1].mean() for r in radii]

    middle, corner = around_zero(shifted), around_zero(mask)
    more_complete = middle.count(1) > max(corner.count(1), 1) or (shifted[0, 0] and not mask[0, 0])
    return bool(np.mean(middle) - np.mean(corner) > (0.05 if more_complete else 0.35))


def _check_blocks(shape: tuple[int, ...], name: str, source: str) -> None:
    rows, columns = (math.isqrt(size) ** 2 == size for size in shape)
    if not columns:
        raise ValueError(
            f"{name} must have a column for each pixel of a square block; {source} has shape "
            f"{shape}" + f". If it is transposed, give {source}:transpose" * rows
        )
    if shape[0] > shape[1]:
        say(f"warning: {source} has more rows than columns; if it is transposed, add :transpose")
