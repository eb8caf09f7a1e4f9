"""Batches of images and their measurements."""

import math

import numpy as np
import torch
from torch import Tensor

from torchadmm.operators import Operator

from ..runs.drawn_data import VALIDATION, Batch, DrawnData, check_sizes, held_out_and_rest
from ..runs.noise import snr_range
from .measuring import load_images, measure_images, peak_of
from .sensing import chosen_sensing

CROP_SIZE = 88

_HELD_OUT, _ONE_IN = 6, 12
_VALIDATION_SIDE = 192
_MOST_SHRINKING = 2.0


class ImageData(DrawnData):
    """Random crops of images, turned, flipped and shrunk, with their measurements.

    A batch is a dictionary of "signals", "measurements" and the "operator" between them. Give one
    of the four files.

    Args:
        images: A folder of pictures, which are read in grey, or a file with a real or complex
            array of them. One in twelve is held out, and at most six.
        fourier_mask: A file with the measured frequencies: y = mask · fft2(x, norm="ortho").
        block_matrix: A file with the m × b² matrix that measures each block of b × b pixels.
        kernel: A file with the kernel of a circular convolution.
        pixel_mask: A file with the pixels that are known.
        snr: The signal-to-noise ratio in dB, or a range [low, high]. By default, no noise.
        crop_size: The side of a crop; rounded up to whole blocks, and to twice a kernel's size.
        batch_size: Crops in a batch, for each process.
        seed: For the crops and the noise.

    Attributes:
        operator: For `ImageModule`: the one that measures whole images.
        peak: Of the PSNR: 1, or the largest magnitude of images that are on another scale.
    """

    batches_in_an_epoch = 500

    def __init__(
        self,
        images: str,
        *,
        fourier_mask: str | None = None,
        block_matrix: str | None = None,
        kernel: str | None = None,
        pixel_mask: str | None = None,
        snr: float | tuple[float, float] | None = None,
        crop_size: int = CROP_SIZE,
        batch_size: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(8, crop_size=crop_size)
        check_sizes(batch_size=batch_size)
        files = {"fourier_mask": fourier_mask, "block_matrix": block_matrix, "kernel": kernel}
        sensing = chosen_sensing(files | {"pixel_mask": pixel_mask}, "data.")
        if sensing is None:
            raise ValueError("give one of fourier_mask, block_matrix, kernel and pixel_mask")
        self.snr, self.batch_size, self.seed = snr_range(snr), batch_size, seed
        found = [image for image in load_images(images, "data.images").values() if image.any()]
        if not found or max(min(image.shape) for image in found) < 8:
            raise ValueError(f"data.images: {images} holds nothing but black or tiny images")
        self._real = not any(image.is_complex() for image in found)
        self._held_out, self._images = held_out_and_rest(
            found, max(_ONE_IN, math.ceil(len(found) / _HELD_OUT))
        )
        self.sizes = [tuple(image.shape) for image in found]
        self._sensing, self.peak = sensing, peak_of(found)
        self._shape = sensing.shape or (sensing.side_from(_VALIDATION_SIDE),) * 2
        side = sensing.side_from(crop_size)
        self.crop_shape = tuple(min(side, full) for full in sensing.shape or (side, side))
        self.operator = sensing.operator(self._shape, self._real)

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """A training batch."""
        areas = np.array([image.numel() for image in self._images])
        chosen = rng.choice(len(areas), count, p=areas / areas.sum())
        crops = [_random_crop(self._images[k], self.crop_shape, rng) for k in chosen]
        A = self._sensing.for_crop(self.crop_shape, rng).operator(self.crop_shape, self._real)
        return self._measured(A, crops, rng)

    def validation_batch(self) -> Batch:
        """The middles of the held-out images."""
        images = [_window(image, self._shape, (0.5, 0.5)) for image in self._held_out]
        return self._measured(self.operator, images, self._rng(VALIDATION))

    def _measured(self, A: Operator, images: list[Tensor], rng: np.random.Generator) -> Batch:
        signals = torch.stack(images)
        snr = None if self.snr is None else rng.uniform(*self.snr)
        return {
            "measurements": measure_images(A, signals, snr, rng),
            "signals": signals,
            "operator": A,
        }


def _random_crop(image: Tensor, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    image = image.rot90(int(rng.integers(4)))
    image = image.flip(0) if rng.random() < 0.5 else image
    # Shrinking shows the prior finer detail than the images have.
    room = min(have / want for have, want in zip(image.shape, shape, strict=True))
    factor = max(min(_MOST_SHRINKING ** rng.random(), room), 1)
    crop = _window(image, tuple(int(factor * side) for side in shape), tuple(rng.random(2)))
    planes = torch.view_as_real(crop).movedim(-1, 0) if crop.is_complex() else crop[None]
    planes = torch.nn.functional.interpolate(planes[None], shape, mode="bicubic", antialias=True)[0]
    return torch.complex(*planes) if crop.is_complex() else planes[0]


def _window(image: Tensor, shape: tuple[int, ...], place: tuple[float, ...]) -> Tensor:
    """`place` is the share of the margin that lies before it. A small image is mirrored."""
    for dim, (size, share) in enumerate(zip(shape, place, strict=True)):
        have = image.shape[dim]
        places = (torch.arange(size) + round(share * (have - size))) % (2 * have)
        image = image.index_select(dim, places.minimum(2 * have - 1 - places))
    return image
