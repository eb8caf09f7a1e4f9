"""The entries of a sparse operator, found by applying it."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.tensors import Array, Shape, scattered
from ..linalg.saddle import ScipyMatrix
from .base import Dense, Operator, SparseMatrix, output_shape
from .to_scipy import as_array, to_scipy

FEW, _WORTH_SPARSE, _SPARSE = 4, 300, 0.05
"""A sparse form pays up to so many samples, from so many columns, up to this share of nonzeros."""
_PERIODS = (3, 5, 9, 17, 33, 65)
"""Along each dimension. After the last, each entry gets a probe of its own."""
_FAIR_SAMPLE = 16
"""So many colours tell how dense the others will be."""
_MOST_PROBED = 4e7
"""Entries of all the probes together."""


def is_mostly_zero(A: Dense) -> bool:
    """Whether it would be faster as a sparse matrix."""
    matrix = A.matrix
    plain = type(A) is Dense and matrix.ndim == 2 and matrix.is_cpu and not matrix.is_complex()
    large = plain and matrix.shape[1] >= _WORTH_SPARSE
    return large and bool(matrix.count_nonzero() <= _SPARSE * matrix.numel())


def explicit_entries(
    A: Operator, example: Tensor, batch_ndim: int, most: float
) -> ScipyMatrix | None:
    """A real operator on flattened samples, as a SciPy sparse array with `most` entries at most.

    None if it has more, differs between samples, or would take too long to probe.
    """
    vectors = example.ndim == len(output_shape(A, tuple(example.shape))) == 1
    matrix = to_scipy(A, len(example)) if vectors else None
    if matrix is None:
        # A user's callable may refuse probes that are batched otherwise than its own data.
        with contextlib.suppress(RuntimeError, ValueError, TypeError, IndexError), torch.no_grad():
            matrix = _probed(A, example, batch_ndim, most)
    return matrix if matrix is not None and matrix.nnz <= most else None


def as_sparse(A: Operator, example: Tensor, batch_ndim: int, most: float) -> SparseMatrix | None:
    """An operator on vectors as a matrix that differs from it by no more than its rounding."""
    matrix = explicit_entries(A, example, batch_ndim, most)
    if matrix is None:
        return None
    x = 2 - scattered(example.shape, example.dtype, example.device).square()
    image = as_array(A.apply(x.reshape(*[1] * batch_ndim, -1))).reshape(-1)
    rounding = 8 * epsilon(example) * (abs(matrix) @ as_array(x))
    if image.shape != rounding.shape or (abs(matrix @ as_array(x) - image) > rounding).any():
        return None
    return SparseMatrix(matrix)._prepared_for(example)


def _probed(A: Operator, example: Tensor, batch_ndim: int, most: float) -> ScipyMatrix | None:
    for period in (*_PERIODS, max(example.shape)):
        colours = _colours(tuple(example.shape), period)
        if (int(colours.max()) + 1) * example.numel() > _MOST_PROBED:
            return None
        matrix, too_dense = _by_colours(A, example, batch_ndim, colours, most)
        if matrix is not None or too_dense or period >= max(example.shape):
            break
    return matrix


def _colours(shape: Shape, period: int) -> Array:
    """Entries of one colour are a period apart, even around the edges."""
    colours = np.zeros((), int)
    for size in shape:
        # Each stretch is at least a period long, and is numbered from its start.
        count = max(size // period, 1)
        own = np.concatenate([np.arange(len(s)) for s in np.array_split(np.arange(size), count)])
        colours = colours[..., None] * (own.max() + 1) + own
    return colours.reshape(-1)


def _by_colours(
    A: Operator, example: Tensor, batch_ndim: int, colours: Array, most: float
) -> tuple[ScipyMatrix | None, bool]:
    """If no row meets two entries of one colour, one probe finds its value and one its column.

    A third, with scattered entries, shows whether that is so. Also returned: whether the entries
    so far promise more than `most`.
    """
    import scipy.sparse as sp

    size, height = example.numel(), math.prod(output_shape(A, tuple(example.shape)))
    noise = 1000 * epsilon(example)
    check = 1 + as_array(scattered((size,), torch.float64, torch.device("cpu")))
    weights = np.stack([np.ones(size), np.arange(size), check])
    found, count = [], 0
    for colour in range(colours.max() + 1):
        probes = torch.from_numpy(weights * (colours == colour)).to(example)
        images = as_array(A.apply(probes.reshape(3, *[1] * batch_ndim, *example.shape)))
        if images.size != 3 * height or not np.isfinite(images).all():
            return None, False
        values, moments, checked = images.reshape(3, height)
        # An FFT leaves rounding in place of zeros.
        least = noise * abs(checked).max(initial=0)
        rows = np.flatnonzero(abs(values) > least)
        columns = np.rint(moments[rows] / values[rows]).clip(0, size - 1).astype(int)
        checked[rows] -= values[rows] * check[columns]
        count += len(rows)
        if abs(checked).max(initial=0) > 10 * least:
            return None, False
        found.append((values[rows], rows, columns))
        if count > most * max(colour + 1, _FAIR_SAMPLE) / max(colours.max() + 1, _FAIR_SAMPLE):
            return None, True
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_array((values, (rows, columns)), (height, size)), False
