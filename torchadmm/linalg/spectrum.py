"""The one factorisation of a matrix that serves every beta."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.precision import cast, is_inexact, real_dtype
from .._support.tensors import finite_part, ratio
from .._support.tracing import readable
from .cache import Factorisations
from .decompositions import eigh, svd

_SMALL = 64 * 64
"""Entries, below which an SVD costs no more than finding out whether it is needed."""


class Spectrum(NamedTuple):
    """A W^(-1/2) = U S Vᴴ on the smaller side k of A, in the pieces that an iteration needs."""

    rotate: Tensor
    """Uᴴ, k × m."""
    reduced: Tensor
    """Uᴴ A, k × n."""
    lift: Tensor
    """W⁻¹ Aᴴ U, n × k."""
    squares: Tensor
    """S², in ascending order."""


def spectrum(matrix: Tensor, weights: Tensor | None, store: Factorisations | None) -> Spectrum:
    inputs = [matrix] if weights is None else [matrix, weights]
    store = store or Factorisations(matrix)
    return store.factorise(f"spectrum {len(inputs)}", inputs, lambda: _decompose(*inputs))


def _decompose(matrix: Tensor, weights: Tensor | None = None) -> Spectrum:
    dtype = real_dtype(matrix.dtype)
    scaled = cast(matrix, torch.float64)
    if weights is not None:
        root = cast(weights, torch.float64).rsqrt()[..., None, :]
        scaled = scaled * root
    scaled, one_or_nan = finite_part(scaled)
    # The Gram matrix is several times faster. In double precision it loses nothing of float32
    # data, nor of float64 data that is well conditioned.
    wide = scaled.shape[-2] <= scaled.shape[-1]
    exacting = dtype == torch.float64 or not is_inexact(matrix)
    gram = scaled @ scaled.mH if wide else scaled.mH @ scaled
    if exacting and (scaled.shape[-2:].numel() < _SMALL or not _is_well_conditioned(gram)):
        left, values, right = svd(scaled)
        rotate, squares = left.flip(-1).mH, values.flip(-1).square()
        reduced = (values[..., None] * right).flip(-2)
    elif wide:
        squares, left = eigh(gram)
        rotate, reduced = left.mH, left.mH @ scaled
    else:
        squares, right = eigh(gram)
        values = torch.where(squares > 1e-14 * squares[..., -1:], squares, 0).sqrt()[..., None]
        rotate, reduced = (ratio(1.0, values) * right.mH) @ scaled.mH, values * right.mH
    lift = reduced
    if weights is not None:
        reduced, lift = reduced / root, reduced * root
    # Both products are fastest with the smaller side contiguous, and then share their memory.
    reduced, lift = (cast(t, dtype).mT.contiguous().mT for t in (reduced, lift))
    lift = reduced if weights is None else lift
    return Spectrum(
        cast(rotate, dtype), reduced, lift.mH, cast(squares.clamp(min=0) * one_or_nan, dtype)
    )


def _is_well_conditioned(gram: Tensor) -> bool:
    """Whether its least eigenvalue is above a thousandth of a bound on the greatest."""
    if not readable(gram):
        return False
    shift = torch.diag_embed(
        gram.abs().sum(-1).amax(-1, keepdim=True).expand(gram.shape[:-1]) / 1e3
    )
    return not torch.linalg.cholesky_ex(gram - shift).info.any()
