"""Random ingredients of simulated measurements: images, blurs, sampling patterns and coils."""

import math

import numpy as np
import torch
from torch import Tensor

from ..runs.noise import normal

GREY, COLOUR, COMPLEX = "grey", "colour", "complex"


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def smooth_noise(shape: tuple[int, ...], cells: int, rng: np.random.Generator) -> Tensor:
    """Smooth noise of about unit size, with so many cells along a side."""
    coarse = normal((1, 1, cells, cells), False, rng)
    return torch.nn.functional.interpolate(coarse, shape, mode="bicubic", align_corners=True)[0, 0]


def scene(crop: Tensor, kind: str, is_object: bool, rng: np.random.Generator) -> Tensor:
    """A grey, colour or complex image from any crop. An object has black around it, as in MRI."""
    shape = tuple(crop.shape[-2:])
    colours = crop.expand(3, *shape)
    colours = 1 - colours if rng.random() < 0.15 else colours
    if kind == COLOUR:
        return colours[rng.permutation(3)] if rng.random() < 0.5 else colours
    grey = torch.tensordot(torch.from_numpy(rng.dirichlet([2, 4, 1])).float(), colours, 1)
    if is_object:
        down, across = (torch.linspace(-1, 1, n) for n in shape)
        radius = down[:, None].hypot(across)
        depth = rng.uniform(0.7, 1.1) - radius + rng.uniform(0, 0.15) * smooth_noise(shape, 4, rng)
        inside = (depth * max(shape) * rng.uniform(0.7, 3)).sigmoid()
        grey = (grey - rng.random() * grey.min()) * inside
    if kind == GREY:
        return grey
    phase = smooth_noise(shape, int(rng.integers(2, 5)), rng) * log_uniform(0.1, 1.5, rng)
    if rng.random() < 0.5:  # Tissues differ in phase too.
        other = torch.tensordot(normal((3,), False, rng), colours, 1)
        phase = phase + other / (other.std() + 0.02) * log_uniform(0.02, 0.5, rng)
    return grey * torch.exp(1j * (phase + rng.uniform(0, 2 * math.pi)))


def shake(side: int, rng: np.random.Generator) -> Tensor:
    """A motion blur along a random path with inertia."""
    kicks = rng.normal(size=(200, 2)).cumsum(0) * rng.uniform(0.05, 0.4)
    path = (kicks - rng.random() * kicks.mean(0) + rng.normal(size=2) * rng.random()).cumsum(0)
    path = path - (path.max(0) + path.min(0)) / 2
    path = torch.from_numpy(path / abs(path).max() * (side / 2 - 1.5)).float()
    down, across = _gaussian(_offsets(side) - path.T[..., None], rng.uniform(0.35, 0.8))
    kernel: Tensor = down.T @ across
    return kernel / kernel.sum()


def defocus(side: int, rng: np.random.Generator) -> Tensor:
    """A slightly elliptic disc or Gaussian kernel."""
    offsets, reach = _offsets(side), side / 2 - 0.5
    distance = (offsets[:, None] * rng.uniform(1, 1.3)).hypot(offsets * rng.uniform(1, 1.3))
    if rng.random() < 0.4:
        kernel = (0.7 * reach - distance + 0.5).clamp(0, 1)
    else:
        kernel = _gaussian(distance, reach * rng.uniform(0.2, 0.4))
    return kernel / kernel.sum()


def mismeasured(kernel: Tensor, rng: np.random.Generator) -> Tensor:
    """The kernel with the errors of a calibration or an estimate."""
    grain = torch.from_numpy(rng.normal(size=kernel.shape)).float()
    error = (
        grain * (kernel / kernel.max()).sqrt()
        + smooth_noise(kernel.shape, 3, rng) * kernel / kernel.max()
    )
    wrong = (kernel + error * kernel.max() * log_uniform(0.01, 0.15, rng)).clamp(min=0)
    return wrong / wrong.sum()


def scattered_frequencies(
    shape: tuple[int, ...], acceleration: float, rng: np.random.Generator
) -> Tensor:
    """A mask of one frequency in `acceleration`, denser or complete around zero."""
    down, across = (torch.fft.fftfreq(n) for n in shape)
    density = (down[:, None].hypot(across) + 0.03) ** -rng.uniform(0, 2)
    centre = down[:, None].abs().maximum(across.abs()) < rng.uniform(0.025, 0.07)
    return centre | (
        torch.from_numpy(rng.random(shape)) < density / (acceleration * density.mean())
    )


def lines(shape: tuple[int, ...], acceleration: float, rng: np.random.Generator) -> Tensor:
    """Whole lines across the longer side, evenly or at random, and all of those around zero."""
    dim = int(rng.integers(2) if shape[0] == shape[1] else np.argmax(shape))
    places = torch.fft.fftfreq(shape[dim], 1 / shape[dim]).round()
    if rng.random() < 0.5:
        kept = (places + rng.integers(8)) % round(acceleration) == 0
    else:
        density = (places.abs() / len(places) + 0.05) ** -rng.uniform(0, 1.5)
        kept = torch.from_numpy(rng.random(len(places))) < density / (acceleration * density.mean())
    kept = kept | (places.abs() < len(places) * rng.uniform(0.025, 0.08))
    return (kept if dim else kept[:, None]).expand(shape)


def trajectory_counts(
    shape: tuple[int, ...], acceleration: float, rng: np.random.Generator
) -> Tensor:
    """How often spokes or spirals pass each frequency."""
    side, twist = max(shape), log_uniform(3, 30, rng) * (rng.random() < 0.5)
    count = max(round(math.pi * side / (acceleration * math.hypot(1, twist))), 2)
    radii = torch.linspace(0, 1, round(2 * side * (1 + twist / 2))) ** (0.6 if twist else 1)
    angles = 2 * math.pi * (torch.arange(count)[:, None] / count + rng.random()) + twist * radii
    rows, columns = (
        (radii * wave * n / 2).round().long().flatten() % n
        for wave, n in zip((angles.sin(), angles.cos()), shape, strict=True)
    )
    return (rows * shape[1] + columns).bincount(minlength=math.prod(shape)).view(shape).float()


def coil_maps(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Tensor:
    """The sensitivities of coils in a ring, scaled so that their squares sum to 1."""
    down, across = (torch.linspace(-1, 1, n) for n in shape)
    turns = (torch.arange(count) + torch.from_numpy(rng.normal(0, 0.15, count))) / count
    places = rng.uniform(1.1, 1.6) * torch.exp(2j * math.pi * (turns.float() + rng.random()))
    offsets = torch.complex(down[:, None], across) - places[:, None, None]
    maps = offsets.abs() ** -rng.uniform(1, 2.5) * offsets.sgn()
    maps = maps / torch.linalg.vector_norm(maps, dim=0)
    return maps * maps[0].sgn().conj()


def holes(shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    """A pixel mask that is false on blots or scratches."""
    field = smooth_noise(shape, int(rng.integers(3, 12)), rng)
    if rng.random() < 0.5:
        return field < field.quantile(rng.uniform(0.7, 0.97))
    return field.abs() > field.abs().quantile(rng.uniform(0.05, 0.3))


def _offsets(side: int) -> Tensor:
    return torch.arange(side) - (side - 1) / 2


def _gaussian(distance: Tensor, width: float) -> Tensor:
    return (-(distance / width).square() / 2).exp()
