"""Matrices and signals of the kinds that people bring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = Any
Rng = np.random.Generator


def normal(rng: Rng, shape: tuple[int, int], complex: bool = False) -> Array:
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape)) / np.sqrt(2) if complex else values


def gaussian(rng: Rng, m: int, n: int, complex: bool = False) -> Array:
    matrix = normal(rng, (m, n), complex)
    return matrix / np.linalg.norm(matrix, axis=0)


def fourier(rng: Rng, m: int, n: int) -> Array:
    return np.fft.fft(np.eye(n))[rng.choice(n, m, replace=False)] / np.sqrt(m)


def stacked_fourier(rng: Rng, m: int, n: int) -> Array:
    rows = fourier(rng, m // 2, n)
    return np.vstack([rows.real, rows.imag])


def convolution(kernel: Callable[[Array], Array]) -> Callable[[Rng, int, int], Array]:
    return lambda rng, m, n: kernel(np.arange(m)[:, None] * n / m - np.arange(n))


def ricker(t: Array) -> Array:
    a = (0.08 * np.pi * t) ** 2
    return (1 - 2 * a) * np.exp(-a)


def steering(rng: Rng, m: int, n: int) -> Array:
    """A line of m/2 sensors, and n directions."""
    angles = np.linspace(-1.2, 1.2, n)
    return np.exp(1j * np.pi * np.arange(m // 2)[:, None] * np.sin(angles))


def sparse(density: float, block: int = 1, complex: bool = False) -> Callable[..., Array]:
    def draw(rng: Rng, count: int, n: int) -> Array:
        support = (rng.random((count, -(-n // block))) < density).repeat(block, 1)[:, :n]
        return normal(rng, (count, n), complex) * support

    return draw


class Family(NamedTuple):
    matrix: Callable[[Rng, int, int], Array]
    signals: Callable[[Rng, int, int], Array]
    nonnegative: bool = False


FAMILIES = {
    "spike deconvolution": Family(convolution(ricker), sparse(0.04)),
    "blur": Family(convolution(lambda t: np.exp(-((t / 2.5) ** 2) / 2)), sparse(0.04)),
    "steering vectors": Family(steering, sparse(0.04, complex=True)),
    "Gaussian": Family(gaussian, sparse(0.1)),
    "partial Fourier, stacked": Family(stacked_fourier, sparse(0.1)),
    "partial Fourier, complex": Family(fourier, sparse(0.15, complex=True)),
    "nonnegative": Family(gaussian, lambda *shape: abs(sparse(0.25)(*shape)), nonnegative=True),
    "blocks of 6": Family(gaussian, sparse(0.2, block=6)),
}
