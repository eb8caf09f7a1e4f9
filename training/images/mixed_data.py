"""Batches for a prior that is to serve any operator and any noise."""

import math

import numpy as np
import torch
from torch import Tensor

from torchadmm import operators as op

from ..runs.batches import Batch
from ..runs.drawn_data import VALIDATION, DrawnData, check_sizes
from ..runs.noise import normal
from .data import CROP_SIZE
from .patterns import COLOUR, COMPLEX, GREY, log_uniform, scene
from .pictures import Pictures, window
from .random_operators import FAMILIES, Acquisition, denoising

OPERATORS = ("identity", "mixed")
_VALIDATION_SIDE = 128
_NOISE_GIVEN, _NOISE_ERROR = 0.25, 0.08
"""The share of batches that are given the noise level, and the relative error of that."""
_ERROR_FLOOR = 0.1
"""A squared error that is this share of the noise's variance counts as small."""


class MixedData(DrawnData):
    """Crops in grey, in colour or with a phase, each batch measured in a new way.

    Args:
        images: A folder of pictures, or a file with a real array of them.
        operators: "identity" for denoising alone, or "mixed" for that and a drawn one in each step.
        crop_size: The side of a crop.
        batch_size: Crops for a drawn operator. Twice as many are denoised beside them, or four
            times as many alone, since those pass the prior only once.
        seed: For the crops, the operators and the noise.
    """

    _epoch_length = 500
    operator = op.Identity()

    def __init__(
        self,
        images: str,
        operators: str,
        crop_size: int = CROP_SIZE,
        batch_size: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(32, crop_size=crop_size)
        check_sizes(batch_size=batch_size)
        if operators not in OPERATORS:
            raise ValueError(f"data.operators must be {' or '.join(OPERATORS)}; got {operators!r}")
        self.pictures = Pictures(images, "data.images", grey=False)
        if not self.pictures.real:
            raise ValueError("data.operators takes real pictures, and gives them a phase itself")
        self.batch_size, self.seed, self.peak = batch_size, seed, 1.0
        self.crop_shape = (crop_size, crop_size)
        self._side, self._families = crop_size, FAMILIES if operators == "mixed" else {}

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """A training batch, which holds those of further operators as "others"."""
        setups = [(denoising(self._side, rng), count * (2 if self._families else 4))]
        if self._families:
            shares = np.array(list(self._families.values()))
            family = list(self._families)[rng.choice(len(shares), p=shares / shares.sum())]
            setup = family(self._side, rng)
            setups.append((setup, math.ceil(count * setup.crops)))
        first, *others = (
            _measured(setup, [self._crop(setup, rng) for _ in range(n)], rng) for setup, n in setups
        )
        return first | {"others": others}

    def validation_batch(self) -> Batch:
        """The middles of the held-out pictures, under one operator of each family."""
        rng, batches = self._rng(VALIDATION), []
        setups = [denoising(_VALIDATION_SIDE, rng, kind) for kind in (GREY, COLOUR, COMPLEX)]
        for setup in setups + [family(_VALIDATION_SIDE, rng) for family in self._families]:
            crops = [window(x, setup.shape, (0.5, 0.5)) for x in self.pictures.held_out]
            batches.append(_measured(setup, [x / self.pictures.peak for x in crops], rng))
        return batches[0] | {"others": batches[1:]}

    def examples(self) -> list[Tensor]:
        return self.pictures.examples()

    def _crop(self, setup: Acquisition, rng: np.random.Generator) -> Tensor:
        scale = 1.0 if rng.random() < 0.5 else log_uniform(0.55, 1.6, rng)
        return self.pictures.crop(setup.shape, scale, rng) / self.pictures.peak


def _measured(setup: Acquisition, crops: list[Tensor], rng: np.random.Generator) -> Batch:
    signals = torch.stack([scene(crop, setup.kind, setup.is_object, rng) for crop in crops])
    clean, is_copy = (setup.truth or setup.operator)(signals), setup.operator.as_diagonal() == 1.0
    sizes = torch.tensor([log_uniform(*setup.noise, rng) for _ in crops])
    noise = normal(clean.shape, clean.is_complex(), rng)
    noise = noise if setup.colouring is None else setup.colouring(noise)
    batch = {
        "measurements": clean + sizes.view(-1, *[1] * (clean.ndim - 1)) * noise,
        "signals": signals,
        "operator": setup.operator,
        "margin": setup.margin,
        "colour": setup.kind == COLOUR,
    }
    if is_copy:
        batch["floor"] = _ERROR_FLOOR * sizes.square()
    if is_copy or (setup.truth is None and rng.random() < _NOISE_GIVEN):
        batch["noise"] = sizes * (_NOISE_ERROR * normal(sizes.shape, False, rng)).exp()
    return batch
