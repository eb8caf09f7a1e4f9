"""Spectral decompositions of a batch of any size. Each makes the host wait for a GPU."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support.ambient import AMBIENT
from .._support.precision import cast
from .._support.rounding import SINGLE
from .._support.tracing import traced

_MOST_MATRICES = 2**14
"""In one call. cuSOLVER's batched `eigh` is reported to fail from about twice as many."""
_LARGEST_IN_SINGLE = 32
"""Rows or columns. Beyond, a GPU's Jacobi sweeps leave a float32 error of 1e-6 for each."""


def eigh(matrix: Tensor) -> Sequence[Tensor]:
    return _in_parts(torch.linalg.eigh, matrix)


def eigvalsh(matrix: Tensor) -> Tensor:
    return _in_parts(lambda part: [torch.linalg.eigvalsh(part)], matrix)[0]


def svd(matrix: Tensor) -> Sequence[Tensor]:
    """The thin one."""
    return _in_parts(lambda part: torch.linalg.svd(part, full_matrices=False), matrix)


def svdvals(matrix: Tensor) -> Tensor:
    return _in_parts(lambda part: [torch.linalg.svdvals(part)], matrix)[0]


def _in_parts(decompose: Callable[[Tensor], Sequence[Tensor]], matrix: Tensor) -> Sequence[Tensor]:
    large = max(matrix.shape[-2:]) > _LARGEST_IN_SINGLE
    if large and matrix.dtype in SINGLE and not matrix.is_cpu:
        results = _in_parts(decompose, cast(matrix, torch.float64))
        return [cast(result, torch.float32) for result in results]
    if traced():  # The size of its batch may be open.
        return decompose(matrix)
    if AMBIENT.hidden and AMBIENT.playback is not None:
        AMBIENT.playback[0].decomposes = True
    batch = matrix.shape[:-2]
    if batch.numel() <= _MOST_MATRICES:
        return decompose(matrix)
    parts = map(decompose, matrix.flatten(0, -3).split(_MOST_MATRICES))
    return [torch.cat(results).unflatten(0, batch) for results in zip(*parts, strict=True)]
