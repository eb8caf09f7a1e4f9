"""What can be said of an operator's entries: exactly if they are explicit, or else by probing."""

import math

import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.tensors import (
    Map,
    Scalar,
    inner,
    largest,
    like,
    norm,
    scattered,
    spread,
    squared,
    total,
    widened,
)
from .base import Dense, Normal, Operator, OperatorSum, Product, SparseMatrix, output_shape
from .real import Real, RealPart
from .response import power_spectrum
from .stack import Stack

_PROBES = 8


def magnitudes(A: Operator, example: Tensor) -> Operator:
    """The operator with entries |Aᵢⱼ|, or a stand-in, for variables like `example`."""
    match A:
        case Stack():
            return Stack([magnitudes(B, example) for B in A.operators], A.in_shape)
        case Product(right=Real()):
            return magnitudes(A.left, example)
    return A.entrywise_power(1) or _Envelope(A, example)


class _Envelope(Operator):
    """The length of each row times the largest entry of x. It is not linear."""

    in_shape: tuple[int, ...]
    out_shape: tuple[int, ...]

    def __init__(self, A: Operator, example: Tensor) -> None:
        self.in_shape = tuple(example.shape)
        self.out_shape = output_shape(A, self.in_shape)
        found = A.as_filter(example)
        if found is None or example.ndim != found.ndim:
            self.rows, image = _lengths(A.apply, example)
            self.columns = _lengths(A.adjoint, image.new_empty(self.out_shape))[0]
            return
        energy = power_spectrum(found).mean(tuple(range(-found.ndim, 0))).real[..., 0]
        channels = energy if len(self.out_shape) > found.ndim else energy[..., 0]
        self.rows = spread(channels.sqrt(), found.ndim)
        self.columns = spread(energy.sum(-1).sqrt(), found.ndim)

    def apply(self, x: Tensor) -> Tensor:
        top = spread(largest(x, len(self.in_shape)), len(self.out_shape))
        return widened(self.rows * top, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        top = spread(largest(y, len(self.out_shape)), len(self.in_shape))
        return widened(self.columns * top, self.in_shape)


def _probe(example: Tensor, count: int = 1) -> Tensor:
    """Entries of mean 0 and variance 1."""
    values = scattered((count, *example.shape), example.real.dtype, example.device)
    return ((values - 0.5) * math.sqrt(12)).to(example.dtype)


def _lengths(apply: Map, example: Tensor) -> tuple[Tensor, Tensor]:
    images = [apply(probe) for probe in _probe(example, _PROBES)]
    return (sum(map(squared, images[1:]), squared(images[0])) / _PROBES).sqrt(), images[0]


def row_lengths(A: Operator, example: Tensor) -> Tensor:
    """From the entries if they are explicit, and estimated otherwise."""
    squares = A.entrywise_power(2)
    if squares is None:
        return _lengths(A.apply, example)[0].detach()
    return squares.apply(torch.ones_like(example.real)).detach().sqrt()


def diagonal_of(A: Operator, example: Tensor) -> Scalar:
    """The diagonal of a square operator, or else an estimate of its mean."""
    values, ndim = A.as_diagonal(), example.ndim
    if values is not None:
        return like(values, example).real
    if type(A) is Dense:
        return A.matrix.diagonal(dim1=-2, dim2=-1).real
    if type(A) is SparseMatrix:
        entries = A.matrix.detach().coalesce()
        (row, column), values = entries.indices(), entries.values().real
        return values.new_zeros(len(entries)).index_add(0, row, values * (row == column))
    match A:
        case OperatorSum():
            return diagonal_of(A.first, example) + diagonal_of(A.second, example)
        case RealPart():
            return diagonal_of(A.operator, example)
        case Normal(factor=factor, weight=None) if type(factor) is Dense:
            return squared(factor.matrix).sum(-2)
        case Normal() if (squares := A.factor.entrywise_power(2)) is not None:
            rows = example.real.new_ones(output_shape(A.factor, tuple(example.shape)))
            return squares.adjoint(rows if A.weight is None else rows * diagonal_of(A.weight, rows))
    found = A.as_filter(example)
    if found is not None and found.response.shape[-found.ndim - 1] == 1:
        return spread(found.response.real.mean(tuple(range(-found.ndim - 2, 0))), found.ndim)
    probe = _probe(example)[0]
    return spread(inner(probe, A.apply(probe), ndim) / total(squared(probe), ndim), ndim)


def adjoint_error(A: Operator, example: Tensor) -> Tensor:
    """By how much ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ beyond rounding, relative to their size; else 0."""
    x, other = _probe(example, 2)
    x = x + 1j * other if x.is_complex() else x
    image, ndim = A.apply(x), example.ndim
    shape = output_shape(A, tuple(example.shape))
    noise = _probe(image.new_empty(shape), 3)[2]
    # Along the image a wrong scale shows best, and a wrong arrangement in any other direction.
    y = image + noise * spread(
        norm(image, len(shape)) / math.sqrt(max(noise.numel(), 1)), len(shape)
    )
    forward, backward = inner(image, y, len(shape)), inner(x, A.adjoint(y), ndim)
    error = (forward - backward).abs() / (norm(image, len(shape)) * norm(y, len(shape)))
    # The callables may compute in single precision whatever they are given.
    return torch.where(error > max(300 * epsilon(x), 1e-6), error, 0).max()
