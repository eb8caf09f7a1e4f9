"""Random ways of measuring an image, with the faults that real instruments have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchadmm import operators as op

from ..runs.noise import normal
from . import patterns
from .patterns import COLOUR, COMPLEX, GREY, log_uniform, smooth_noise

_NO_NOISE = (1e-5, 1e-5)
_MORE = 1.75
"""The `crops` of an operator whose x-step is fast, as it needs no conjugate gradients."""


class Acquisition(NamedTuple):
    """One way of measuring.

    Attributes:
        operator: The one that the network is given.
        shape: Of the images, without any colours.
        kind: Grey, colour or complex.
        noise: The range of its standard deviation.
        truth: The one that measures, if `operator` is miscalibrated.
        colouring: A filter or weight on the noise, if that is not white.
        is_object: Whether the images have nothing around their middle.
        margin: The pixels along each edge that are hardly measured.
        crops: How many to draw, as a multiple of the batch size, so that all steps take as long.
    """

    operator: op.Operator
    shape: tuple[int, ...]
    kind: str
    noise: tuple[float, float]
    truth: op.Operator | None = None
    colouring: op.Operator | None = None
    is_object: bool = False
    margin: int = 0
    crops: float = 1.0


def denoising(side: int, rng: np.random.Generator, kind: str | None = None) -> Acquisition:
    kind = kind or str(rng.choice([GREY, COLOUR, COMPLEX], p=[0.6, 0.22, 0.18]))
    shape = (side, side)
    noise = (0.04, 0.25) if rng.random() < 0.5 else (0.006, 0.45)
    uneven = op.Diagonal((0.2 * smooth_noise(shape, 3, rng)).exp()) if rng.random() < 0.15 else None
    is_object = kind == COMPLEX and rng.random() < 0.5
    return Acquisition(op.Identity(), shape, kind, noise, colouring=uneven, is_object=is_object)


def _blur(side: int, rng: np.random.Generator) -> Acquisition:
    size = 2 * int(rng.integers(2, 12)) + 1
    kernel = (patterns.shake if rng.random() < 0.65 else patterns.defocus)(size, rng)
    is_valid, kind = rng.random() < 0.8, _grey_or_colour(rng)
    shape = (side + 8 * (size // 12 + 1) * is_valid,) * 2
    A, truth = (
        op.Convolution(k, shape, boundary="valid" if is_valid else "circular")
        for k in (patterns.mismeasured(kernel, rng), kernel)
    )
    sizes: dict[str, Any] = {
        "margin": size // 2 * is_valid,
        "crops": 0.5 if kind == COLOUR else 0.75,
    }
    if rng.random() < 0.5:
        noise = _NO_NOISE if rng.random() < 0.12 else (0.0015, 0.08)
        return Acquisition(truth, shape, kind, noise, **sizes)
    # A camera resamples its noise.
    tap = rng.uniform(0, 0.3)
    taps = torch.tensor([tap, 1, tap]) / (1 + 2 * tap**2) ** 0.5
    colouring = op.Convolution(taps.outer(taps), A.out_shape)
    return Acquisition(A, shape, kind, (0.001, 0.012), truth, colouring, **sizes)


def _enlarging(side: int, rng: np.random.Generator) -> Acquisition:
    shape, factor, kind = (side, side), int(rng.integers(2, 5)), _grey_or_colour(rng)
    kept = torch.arange(side) % factor == 0
    lens = op.Convolution(patterns.defocus(4 * factor - 1, rng), shape)
    A = op.Weighting(kept[:, None] & kept, shape) @ lens
    return Acquisition(A, shape, kind, _noise(0.03, rng))


def _pixels(side: int, rng: np.random.Generator) -> Acquisition:
    shape, kind = (side, side), COLOUR if rng.random() < 0.35 else GREY
    full = (3, *shape) if kind == COLOUR else shape
    if kind == COLOUR and rng.random() < 0.4:
        odd = torch.arange(side) % 2
        mask = torch.arange(3)[:, None, None] == odd[:, None] + odd  # Bayer's.
    elif rng.random() < 0.25:
        mask = patterns.holes(shape, rng)
    else:
        mask = torch.from_numpy(rng.random(full if rng.random() < 0.5 else shape))
        mask = mask < log_uniform(0.1, 0.9, rng)
    A = op.Weighting(mask.expand(full), full)
    return Acquisition(A, shape, kind, _noise(0.12, rng), crops=_MORE)


def _blocks(side: int, rng: np.random.Generator) -> Acquisition:
    block = int(rng.choice([8, 16]))
    shape, rows = (side // block * block,) * 2, round(block**2 * log_uniform(0.08, 0.5, rng))
    matrix = normal((block**2, rows), False, rng) / block
    matrix = torch.linalg.qr(matrix).Q if rng.random() < 0.7 else matrix
    return Acquisition(op.Blockwise(matrix.T, shape), shape, GREY, _noise(0.05, rng), crops=_MORE)


def _one_coil(side: int, rng: np.random.Generator) -> Acquisition:
    kind = GREY if rng.random() < 0.5 else COMPLEX
    A = op.MaskedFourier(_sampling(side, log_uniform(1.5, 7, rng), rng), real=kind == GREY)
    noise = _noise(0.1, rng)
    return Acquisition(A, A.in_shape, kind, noise, is_object=rng.random() < 0.7, crops=_MORE)


def _coils(side: int, rng: np.random.Generator) -> Acquisition:
    scan = op.MaskedFourier(_sampling(side, log_uniform(2, 8, rng), rng))
    shape = scan.in_shape
    maps = patterns.coil_maps(shape, int(rng.integers(3, 7)), rng)
    A, truth = scan @ op.Coils(maps), None
    if rng.random() < 0.5:
        errors = torch.stack(
            [smooth_noise(shape, 6, rng) + 1j * smooth_noise(shape, 6, rng) for _ in maps]
        )
        truth = scan @ op.Coils(maps * (1 + errors * log_uniform(0.003, 0.03, rng)))
    return Acquisition(A, shape, COMPLEX, (0.002, 0.08), truth, is_object=rng.random() < 0.8)


def _rays(side: int, rng: np.random.Generator) -> Acquisition:
    side = 3 * side // 4  # Rays are slow.
    count = round(side * log_uniform(0.08, 0.4, rng))
    sweep = 180 if rng.random() < 0.8 else rng.uniform(90, 160)
    angles = torch.arange(count) * (sweep / count) + rng.uniform(0, 180)
    low, high = _noise(0.06, rng)
    noise = (low * side**0.5, high * side**0.5)
    return Acquisition(
        op.Radon(angles, side), (side, side), GREY, noise, is_object=rng.random() < 0.85
    )


def _sampling(side: int, acceleration: float, rng: np.random.Generator) -> torch.Tensor:
    """Repeated samples off the grid count as a weight on it."""
    choice, shape = rng.random(), (side, side)
    if choice < 0.45:
        # In a whole image, the ghosts lie far apart.
        stretch = rng.choice([1, 1.5, 2])
        sides = [8 * round(side * factor / 8) for factor in rng.permutation([stretch, 1 / stretch])]
        return patterns.lines(tuple(sides), acceleration, rng)
    if choice < 0.72:
        return patterns.scattered_frequencies(shape, acceleration, rng)
    counts = patterns.trajectory_counts(shape, acceleration, rng)
    return counts > 0 if rng.random() < 0.5 else (counts / counts[counts > 0].median()).sqrt()


def _noise(most: float, rng: np.random.Generator) -> tuple[float, float]:
    return _NO_NOISE if rng.random() < 0.35 else (0.002, most)


def _grey_or_colour(rng: np.random.Generator) -> str:
    return COLOUR if rng.random() < 0.2 else GREY


FAMILIES: dict[Callable[[int, np.random.Generator], Acquisition], float] = {
    **{_blur: 6, _coils: 5, _one_coil: 3.5, _rays: 2},
    **{_pixels: 2, _blocks: 1.5, _enlarging: 1},
}
"""Each kind of acquisition, with its weight in the draw."""
