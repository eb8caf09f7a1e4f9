"""The entries of a sparse operator, found by applying it."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.saddle import Array
from .._support.tensors import Shape, scattered
from .base import Operator, output_shape
from .to_scipy import as_array, to_scipy

_PERIODS = (3, 5, 9, 17, 33, 65)
"""Along each dimension. After the last, each entry gets a probe of its own."""
_MOST_PROBED = 4e7
"""Entries of all the probes together."""


def listed(A: Operator, example: Tensor, batch_ndim: int, most: float) -> Array | None:
    """A real operator on flattened samples, as a SciPy sparse array with `most` entries at most.

    None if it has more, differs between samples, or would take too long to probe.
    """
    vectors = example.ndim == len(output_shape(A, tuple(example.shape))) == 1
    matrix = to_scipy(A, len(example)) if vectors else None
    for period in (*_PERIODS, max(example.shape)) if matrix is None else ():
        colours = _colours(tuple(example.shape), period)
        if (int(colours.max()) + 1) * example.numel() > _MOST_PROBED:
            break
        matrix = _by_colours(A, example, batch_ndim, colours, most)
        if matrix is not None or period >= max(example.shape):
            break
    return matrix if matrix is not None and matrix.nnz <= most else None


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
) -> Array | None:
    """If no row meets two entries of one colour, one probe finds its value and one its column.

    A third, with scattered entries, shows whether that is so.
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
            return None
        values, moments, checked = images.reshape(3, height)
        # An FFT leaves rounding in place of zeros.
        least = noise * abs(checked).max(initial=0)
        rows = np.flatnonzero(abs(values) > least)
        columns = np.rint(moments[rows] / values[rows]).clip(0, size - 1).astype(int)
        checked[rows] -= values[rows] * check[columns]
        count += len(rows)
        if abs(checked).max(initial=0) > 10 * least:
            return None
        found.append((values[rows], rows, columns))
        if count > most:  # The caller refuses it, and tries no longer period.
            break
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_array((values, (rows, columns)), (height, size))
