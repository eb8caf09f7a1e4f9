"""Batches of images and their measurements."""

import math

import numpy as np
import torch
from torch import Tensor

from torchadmm._support.errors import one_of
from torchadmm.operators import Operator

from ..runs.batches import Batch
from ..runs.drawn_data import VALIDATION, DrawnData, check_sizes
from ..runs.noise import snr_range
from .measuring import measure_images
from .pictures import Pictures, window
from .sensing import BOUNDARIES, chosen_sensing

CROP_SIZE = 88

_VALIDATION_SIDE = 192
_PLACES = [(0.5, 0.5), (0.0, 0.0), (1.0, 1.0), (0.0, 1.0), (1.0, 0.0)]
_MOST_SHRINKING = 2.0
"""Shrinking shows the prior finer detail than the images have."""


class ImageData(DrawnData):
    """Random crops of images, turned, flipped and shrunk, with their measurements.

    A batch is a dictionary of "signals", "measurements" and the "operator" between them. Give one
    of the four files.

    Args:
        images: A folder of pictures, which are read in grey, or a file with a real or complex
            array of them. One in twelve is held out, and at most six.
        fourier_mask: A file with the measured frequencies: y = mask · fft2(x, norm="ortho").
        block_matrix: A file with the m × b² matrix that measures each block of b × b pixels.
        kernel: A file with the kernel of a convolution.
        pixel_mask: A file with the pixels that are known.
        snr: The signal-to-noise ratio in dB, or a range [low, high]. By default, no noise.
        crop_size: The side of a crop; rounded up to whole blocks, and to twice a kernel's size.
        batch_size: Crops in a batch, for each process.
        seed: For the crops and the noise.
        boundary: Of the convolution: "circular", or "open" for a scene that goes on beyond the
            frame, as in a photograph.

    Attributes:
        operator: For `ImageModule`: the one that measures whole images.
        peak: Of the PSNR: 1, or the largest magnitude of images that are on another scale.
    """

    _epoch_length = 500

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
        boundary: str = "circular",
    ) -> None:
        super().__init__()
        check_sizes(8, crop_size=crop_size)
        check_sizes(batch_size=batch_size)
        files = {"fourier_mask": fourier_mask, "block_matrix": block_matrix, "kernel": kernel}
        sensing = chosen_sensing(files | {"pixel_mask": pixel_mask}, "data.")
        if sensing is None:
            raise ValueError("give one of fourier_mask, block_matrix, kernel and pixel_mask")
        sensing = sensing._replace(boundary=one_of(boundary, "data.boundary", *BOUNDARIES))
        self.snr, self.batch_size, self.seed = snr_range(snr), batch_size, seed
        self.pictures = Pictures(images, "data.images")
        self.sizes, self.peak = self.pictures.sizes, self.pictures.peak
        sensing = sensing.for_shape(self.sizes[0])
        self._sensing, self._real = sensing, self.pictures.real
        self._shape = sensing.shape or (sensing.side_from(_VALIDATION_SIDE),) * 2
        side = sensing.side_from(crop_size)
        self.crop_shape = tuple(min(side, full) for full in sensing.shape or (side, side))
        self.operator = sensing.operator(self._shape, self._real)

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """A training batch."""
        scales = _MOST_SHRINKING ** rng.random(count)
        crops = [self.pictures.crop(self.crop_shape, scale, rng) for scale in scales]
        A = self._sensing.for_crop(self.crop_shape, rng).operator(self.crop_shape, self._real)
        return self._measured(A, crops, rng) | ({"noise": 0.0} if self.snr is None else {})

    def validation_batch(self) -> Batch:
        """The middles of the held-out images, and corners too if those would be too few pixels."""
        held_out = self.pictures.held_out
        count = math.ceil(_VALIDATION_SIDE**2 / (len(held_out) * math.prod(self._shape)))
        images = [window(x, self._shape, place) for place in _PLACES[:count] for x in held_out]
        return self._measured(self.operator, images, self._rng(VALIDATION))

    def examples(self) -> list[Tensor]:
        return self.pictures.examples()

    def _measured(self, A: Operator, images: list[Tensor], rng: np.random.Generator) -> Batch:
        signals = torch.stack(images)
        snr = None if self.snr is None else rng.uniform(*self.snr)
        return {
            "measurements": measure_images(A, signals, snr, rng),
            "signals": signals,
            "operator": A,
            "margin": self._sensing.margin,
        }
