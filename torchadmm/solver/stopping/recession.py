"""The test of a direction of recession: the constraint allows it and the objective falls along it.

A function's slope at infinity is f(sd)/s for a huge s, and prox(sd, st)/s is that slope's own prox.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.parts import find
from ..._support.precision import epsilon
from ..._support.tensors import inner, largest, ratio, spread, total
from ...core.run import Run
from ...functions import Function, LeastSquares
from ...operators import Operator
from ...operators.estimates import magnitudes
from ...structure import (
    accepts_diagonal,
    composition,
    is_quadratic,
    is_smooth,
    summands,
    value_of,
)
from ...subproblems.choice import prox


class Tolerances(NamedTuple):
    """How exactly a direction must pass the test.

    Attributes:
        zero: Entries below this share of the largest are set to zero first.
        floor: Each entry counts as at least this share of the largest.
        error: For each row of a constraint and each entry of a domain, relative to its terms.
        rounding: For the curvature along the direction, relative to its terms.
        descent: The slope must be below minus this share of its terms.
    """

    zero: float
    floor: float
    error: float
    rounding: float
    descent: float


ROUGH = Tolerances(0.01, 1.0, 0.03, 0.03, 0.0)
"""For an iterate's movement. It only decides whether to look for a certificate."""


def exact(eps: float) -> list[Tolerances]:
    """For a direction in float64, of data that was rounded to `eps`. Either one certifies it.

    A small entry may be an error or may be needed, so it is tried both ways.
    """
    return [Tolerances(zero, 1e-20, 1e-13, eps, max(100 * eps, 1e-8)) for zero in (1e-9, 1e-14)]


def normalised(
    run: Run, direction: Sequence[Tensor], tol: Tolerances
) -> tuple[list[Tensor], list[Tensor]]:
    """With a largest entry of 1 in the constraint's units; and the size that each counts as."""
    units = [block.column_weights(run.penalty_weights).rsqrt() for block in run.blocks]
    triples = list(zip(direction, units, (block.ndim for block in run.blocks), strict=True))
    top = functools.reduce(torch.maximum, [largest(d.abs() / u, n) for d, u, n in triples])
    scaled = [(d * spread(ratio(1.0, top), n), u) for d, u, n in triples]
    kept = [(d * (d.abs() >= tol.zero * u), u) for d, u in scaled]
    return [d for d, _ in kept], [d.abs() + tol.floor * u for d, u in kept]


def recedes(run: Run, direction: Sequence[Tensor], tol: Tolerances) -> Tensor:
    """For each sample, whether the objective falls without end along these blocks."""
    direction, sizes = normalised(run, direction, tol)
    blocks, batch = list(zip(run.blocks, direction, sizes, strict=True)), len(run.layout.batch)
    images = [(b.operator.apply(d), b.magnitudes().apply(size)) for b, d, size in blocks]
    residual, reach = (sum(each[1:], each[0]) for each in zip(*images, strict=True))
    holds = _within(residual.abs(), tol.error * reach, batch)
    terms = [
        term
        for block, d, size in blocks
        for g, _, view in block.pieces()
        for term in _terms(g, view(d), view(size), batch, tol)
    ]
    slope = work = torch.zeros_like(holds, dtype=run.example.real.dtype)
    # The quadratic terms go first, since their linear costs tell what is small for the others.
    for g, d, size in sorted(terms, key=lambda term: not is_quadratic(term[0])):
        if not holds.any():
            break
        if is_quadratic(g):
            allowed, rates = _of_quadratic(g, d, size, batch, tol)
        else:
            allowed, rates = _of_other(g, d, size, batch, tol, work)
        holds = holds & allowed
        slope, work = (
            s + total(r, r.ndim - batch) for s, r in ((slope, rates), (work, rates.abs()))
        )
    return holds & (slope < -tol.descent * work)


def _within(error: Tensor, bound: Tensor, batch: int) -> Tensor:
    return largest(error - bound, error.ndim - batch) <= 0


def _image(A: Operator, d: Tensor, size: Tensor, batch: int) -> tuple[Tensor, Tensor]:
    return A.apply(d), magnitudes(A, d.new_empty(d.shape[batch:])).apply(size)


def _terms(
    f: Function, d: Tensor, size: Tensor, batch: int, tol: Tolerances
) -> Iterator[tuple[Function, Tensor, Tensor]]:
    """Each summand, without its operator, and with the direction and sizes that reach it."""
    for term in summands(f):
        g, A = composition(term)
        own = d.real if term.real_input else d
        if A is None:
            yield g, own, size
        else:
            image, reach = _image(A, own, size, batch)
            yield from _terms(g, image * (image.abs() > tol.error * reach), reach, batch, tol)


def _of_quadratic(
    f: Function, d: Tensor, size: Tensor, batch: int, tol: Tolerances
) -> tuple[Tensor, Tensor]:
    """Whether it is flat along d, and the terms of its slope."""
    ndim = d.ndim - batch
    for fit in find(f, LeastSquares):  # AᴴA would lose half of the digits.
        image, reach = _image(fit.A, d, size, batch)
        return _within(image.abs(), tol.error * reach, batch), torch.zeros_like(size)
    H, q = f.as_quadratic()
    image, reach = _image(H, d, size, batch)
    flat = _within(image.abs(), max(tol.error, 8 * tol.rounding) * reach, batch)
    flat = flat & (inner(d, image, ndim) <= tol.rounding * inner(size, reach, ndim))
    return flat, torch.zeros_like(size) if q is None else (q.conj() * d).real


def _of_other(
    f: Function, d: Tensor, size: Tensor, batch: int, tol: Tolerances, work: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether its domain allows d and its slope there is finite, and that slope."""
    ndim, huge = d.ndim - batch, torch.finfo(work.dtype).max
    size = size if accepts_diagonal(f) else spread(largest(size, ndim), ndim)
    # A step that measures a slope: short, but well above rounding.
    t = epsilon(d) ** 0.4 * size.square() / spread(torch.where(work > 0, work, 1), ndim)
    slopes = []
    for s in (huge**0.25, huge**0.4):
        far = s * d if is_smooth(f) else prox(f, s * d, epsilon(d) ** 4)
        value = torch.zeros_like(work) if f._is_set else value_of(f, far)
        slope = work * torch.nan if value is None else total(value, value.ndim - batch) / s
        noise = work * torch.where(slope.isfinite(), epsilon(d) ** 2, max(tol.descent, tol.error))
        if is_smooth(f) and value is None:
            slope = inner(f.gradient(far), d, ndim)
        elif not is_smooth(f) and not slope.isfinite().all():
            change = far / s - prox(f, far, s * t) / s
            short = _within(change.abs(), 0.01 * size, batch)
            estimate = torch.where(short, inner(change / t, d, ndim), torch.inf)
            slope = torch.where(slope.isfinite(), slope, estimate)
        slopes.append(slope)
    allowed = _within((far / s - d).abs(), tol.error * size, batch)
    # The slope of x log x is moderate at any distance, but still grows.
    return allowed & (slope - slopes[0] <= 0.01 * slope.abs() + noise), slope
