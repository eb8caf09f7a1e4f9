"""Photographs as signals, one patch each."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..files.folders import read_stack
from ..runs.drawn_data import held_out_and_rest


def read_images(folder: str | Path, patch_size: int) -> list[Tensor]:
    """The folder's pictures in the order of their names, in grey levels from 0 to 1."""
    if not Path(folder).is_dir():
        raise FileNotFoundError(f"data.images: there is no folder {folder}")
    pictures = read_stack(str(folder), "data.images", grey=True)[0]
    for name, levels in pictures.items():
        if min(levels.shape) < patch_size:
            raise ValueError(
                f"data.images: {Path(folder, name)} is smaller than a patch of {patch_size} pixels "
                "a side"
            )
    return [torch.from_numpy(levels) for levels in pictures.values()]


def held_out_patches(images: list[Tensor], size: int) -> tuple[Tensor, list[Tensor]]:
    """The patches of every fourth picture, and the other pictures."""
    held, rest = held_out_and_rest(images, 4)
    if min(held[0].shape) < size:
        raise ValueError("data.images: one picture this small leaves no patch to hold out")
    return torch.cat([tile(image, size) for image in held]), rest


def tile(image: Tensor, size: int) -> Tensor:
    """The patches that tile a picture, one a row. A remainder at the edges is left out."""
    return image.unfold(0, size, size).unfold(1, size, size).reshape(-1, size * size)


def random_patches(
    images: Sequence[Tensor], size: int, count: int, rng: np.random.Generator
) -> Tensor:
    patches = []
    for index in rng.integers(len(images), size=count):
        top, left = (rng.integers(side - size + 1) for side in images[index].shape)
        patches.append(images[index][top : top + size, left : left + size].flatten())
    return torch.stack(patches)
