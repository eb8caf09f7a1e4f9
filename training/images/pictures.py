"""Training pictures, of which only so many are kept in memory, and their random crops."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchadmm.nn.images.grids import mirrored

from ..files.folders import PictureFolder, read_stack
from ..files.reading import single
from ..runs.console import say
from ..runs.drawn_data import held_out_and_rest
from .measuring import peak_of

_HELD_OUT, _ONE_IN = 6, 12
_IN_MEMORY = 2**28
"""Pixels. The pictures of a folder beyond that are read whenever they are drawn."""
_FILES_AT_THE_START = 1500
_WHITE = 255


class Pictures:
    """The pictures of a folder, or of a file with an array.

    Attributes:
        held_out: One in twelve, and at most six.
        sizes: Of those in memory.
        on_disk: The other files.
        peak: 1, or the largest magnitude of images that are on another scale.
        real: Whether none is complex.
    """

    def __init__(self, source: str, name: str, grey: bool = True) -> None:
        self.on_disk: list[Path] = []
        if Path(source).is_dir():
            self._folder = PictureFolder(Path(source), name, grey)
            found, self.on_disk = self._folder.sample(_IN_MEMORY, _FILES_AT_THE_START)
            images = [_packed(single(found.pop(key)[0])) for key in list(found)]
        else:
            arrays, depths = read_stack(source, name, grey)
            images = [single(array) for array in arrays.values()]
            if not depths:
                images = [plane for x in images for plane in x.reshape(-1, *x.shape[-2:])]
        images = [image for image in images if image.any()]
        if not images or max(min(image.shape[-2:]) for image in images) < 8:
            raise ValueError(f"{name}: {source} holds nothing but black or tiny images")
        self.sizes = [tuple(image.shape[-2:]) for image in images]
        self.real = not any(image.is_complex() for image in images)
        self.peak = peak_of([_unpacked(image).abs().max() for image in images])
        every = max(_ONE_IN, math.ceil(len(images) / _HELD_OUT))
        held_out, self._images = held_out_and_rest(images, every)
        self.held_out = [_unpacked(image) for image in held_out]
        areas = np.array([math.prod(image.shape[-2:]) for image in self._images])
        self._chances = areas / areas.sum()

    def crop(self, shape: tuple[int, ...], scale: float, rng: np.random.Generator) -> Tensor:
        """Turned and flipped at random, and `scale` times smaller if the picture has the room."""
        place = rng.integers(len(self.on_disk) + len(self.sizes)) if self.on_disk else 0
        pages = self._read(self.on_disk[place]) if place < len(self.on_disk) else []
        if pages:
            image = single(pages[rng.integers(len(pages))])
        else:
            image = self._images[rng.choice(len(self._images), p=self._chances)]
        turns = int(rng.integers(4))
        wanted = shape[::-1] if turns % 2 else shape
        room = min(have / want for have, want in zip(image.shape[-2:], wanted, strict=True))
        sides = tuple(int(min(scale, max(room, 1)) * side) for side in wanted)
        crop = _unpacked(window(image, sides, tuple(rng.random(2)))).rot90(turns, (-2, -1))
        crop = crop.flip(-2) if rng.random() < 0.5 else crop
        return crop if crop.shape[-2:] == shape else _resized(crop, shape)

    def examples(self) -> list[Tensor]:
        """Those in memory, and the sizes of the other files, which could take hours to read."""
        sizes = torch.tensor([path.stat().st_size for path in self.on_disk])
        return [*self.held_out, *self._images, sizes]

    def _read(self, path: Path) -> list[Any]:
        """A damaged file must not end a run that is under way."""
        try:
            return [levels for levels, _ in self._folder.read(path).values()]
        except (OSError, ValueError) as error:
            say(f"warning: {error}; it is left out")
            return []


def window(image: Tensor, shape: tuple[int, ...], place: tuple[float, ...]) -> Tensor:
    """`place` is the share of the margin that lies before it. A small image is mirrored."""
    for dim, size, share in zip((-2, -1), shape, place, strict=True):
        image = mirrored(image, dim, -round(share * (image.shape[dim] - size)), size)
    return image


def _resized(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    if image.is_complex():
        return torch.complex(*_resized(torch.stack([image.real, image.imag]), shape))
    planes = image.reshape(1, -1, *image.shape[-2:])
    planes = torch.nn.functional.interpolate(planes, shape, mode="bicubic", antialias=True)
    return planes.reshape(*image.shape[:-2], *shape)


def _packed(image: Tensor) -> Tensor:
    """In 8 bits, if that loses nothing."""
    if image.is_complex():
        return image
    levels = (image * _WHITE).round().to(torch.uint8)
    return levels if _unpacked(levels).equal(image) else image


def _unpacked(image: Tensor) -> Tensor:
    return image / _WHITE if image.dtype == torch.uint8 else image
