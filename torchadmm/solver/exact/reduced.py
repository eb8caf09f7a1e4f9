"""Hu − Aᵀv = rhs on the free entries and −Au = values on the active rows, for a batch."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._support.precision import epsilon
from ..._support.tensors import norm
from ...autodiff.error_control import DAMPING
from ...linalg.products import matvec

_BOOST = 1e6
"""An active row's penalty over the iteration's. The proximal term is as much weaker, squared."""
_CHUNK_ENTRIES, _CHUNK_VECTORS = 2e7, 6
"""Of the reduced matrices that are held at a time. On a GPU, at least so many whole iterates."""


class Entries(NamedTuple):
    """A matrix may be shared by all samples. `metric` gives each entry's unit."""

    H: Tensor
    rhs: Tensor
    free: Tensor
    metric: Tensor


class Rows(NamedTuple):
    """A row whose penalty is zero is not active."""

    A: Tensor
    values: Tensor
    penalty: Tensor


_Side = TypeVar("_Side", Entries, Rows)


def solve_on_free(
    entries: Entries, rows: Rows | None, damped: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """u, v, and for each sample whether they solve the system."""
    counts, height = entries.free.sum(-1).clamp(min=1), rows.A.shape[-2] if rows else 0
    vector = 0 if counts.is_cpu else len(counts) * (entries.rhs.shape[-1] + height)
    room = max(_CHUNK_ENTRIES, _CHUNK_VECTORS * vector)

    def at_a_time(size: int) -> int:
        return max(int(room // (size * max(size, height))), 1)

    size = int(counts.max()) if len(counts) else entries.rhs.shape[-1]
    if len(counts) <= at_a_time(size):
        return _gathered(entries, rows, size, damped)
    # In order of size, so that few samples are padded to the largest.
    sizes, order = counts.sort(descending=True)
    sizes, found, first = sizes.cpu(), [], 0
    while first < len(order):
        size = int(sizes[first])
        chunk = order[first : first + at_a_time(size)]
        found.append(_gathered(_part(entries, chunk), rows and _part(rows, chunk), size, damped))
        first += len(chunk)
    places = order.argsort()
    u, v, reached = (torch.cat(parts)[places] for parts in zip(*found, strict=True))
    return u, v, reached


def _part(side: _Side, samples: Tensor) -> _Side:
    matrix, *vectors = side
    return type(side)(
        matrix if matrix.ndim == 2 else matrix[samples], *(v[samples] for v in vectors)
    )


def _gathered(
    entries: Entries, rows: Rows | None, size: int, damped: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """In only `size` entries of each sample, among which are its free ones."""
    H, rhs, free, metric = entries
    if size == rhs.shape[-1]:
        return _refined(entries, rows, damped)
    order = free.to(torch.uint8).topk(size, sorted=False).indices  # A GPU selects byte by byte.
    if H.ndim == 2:
        H = H[order[:, :, None], order[:, None, :]]
    else:
        H = _columns(_columns(H, order).mT, order)
    u, v, reached = _refined(
        Entries(H, *(vector.gather(-1, order) for vector in (rhs, free, metric))),
        rows._replace(A=_columns(rows.A, order)) if rows else None,
        damped,
    )
    return torch.zeros_like(rhs).scatter(-1, order, u), v, reached


def _columns(matrix: Tensor, order: Tensor) -> Tensor:
    if matrix.ndim == 2:
        return matrix.mT[order].mT
    return matrix.gather(-1, order[:, None, :].expand(-1, matrix.shape[-2], -1))


def _refined(entries: Entries, rows: Rows | None, damped: bool) -> tuple[Tensor, Tensor, Tensor]:
    """A few proximal multiplier steps on one factorisation, which suits degenerate systems too."""
    H, rhs, free, metric = entries
    matrix, rhs = H, rhs * free
    u, v, error = rhs, rhs[:, :0], rhs
    if rows:
        A, penalty = rows.A, rows.penalty * (1 / DAMPING if damped else _BOOST)
        misfit = values = rows.values * penalty.sign()
        matrix, v = H + (A.mT * penalty[:, None, :]) @ A, torch.zeros_like(values)
    matrix = matrix * (free[:, :, None] * free[:, None, :])
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    if damped:
        diagonal.add_(metric, alpha=DAMPING)
    else:
        diagonal.mul_(1 + 30 * epsilon(H)).add_(metric, alpha=30 * epsilon(H) + _BOOST**-2)
    factor = torch.linalg.cholesky_ex(matrix).L
    for count in range(1 if damped else 3 if rows else 2):
        target = error - free * matvec(A.mT, penalty * misfit) if rows else error
        half = torch.linalg.solve_triangular(factor, target[..., None], upper=False)
        change = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        u = u + change if count else change
        error = rhs - matvec(H, u)
        if rows:
            misfit = values + matvec(A, u)
            v = v - penalty * misfit
            error = error + matvec(A.mT, v)
        error = error * free
    units = metric.rsqrt()
    left, wanted, goal = norm(error * units), norm(rhs * units), epsilon(H) ** 0.6
    if rows:
        root = (penalty / _BOOST).sqrt()
        left, wanted = left + norm(misfit * root), wanted + norm(values * root)
        goal = 30 * epsilon(H) * _BOOST  # v is the penalty times a misfit, rounding included.
    return u, v, (left <= goal * wanted) | wanted.isnan()
