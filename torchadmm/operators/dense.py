"""Matrices, and the one factorisation that serves every beta."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._support.conversion import as_tensor, as_variable
from .._support.parts import Data, find, replace
from .._support.precision import cast, is_inexact, real_dtype, unrounded
from .._support.tensors import Scalar, finite_part, norm, ratio
from .._support.tracing import readable, tracked
from ..linalg.cache import Factorisations
from ..linalg.products import matvec
from .base import Operator

FEW, _WORTH_SPARSE, _SPARSE = 4, 300, 0.05
"""A sparse form pays up to so many samples, from so many columns, up to this share of nonzeros."""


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


class Dense(Operator, declares={"matrix": Data(2)}):
    """A matrix. A two-dimensional tensor given as an operator means this.

    Args:
        matrix: Shape (..., m, n); leading dimensions give each sample its own matrix.
    """

    factorisations: Factorisations | None = None

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_tensor(matrix, "matrix")
        if self.matrix.ndim < 2 or self.matrix.shape[-1] == 0:
            raise ValueError(f"matrix must have shape (..., m, n); got {tuple(self.matrix.shape)}")
        self.out_shape, self.in_shape = (self.matrix.shape[-2],), (self.matrix.shape[-1],)

    def prepared_for(self, example: Tensor) -> Self:
        # The cast of a run is gone after it, so the factorisations stay with the original.
        return replace(super().prepared_for(example), factorisations=factorisations_of(self))

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return matvec(self.matrix.mH, y)

    def norm(self) -> Scalar:
        if tracked(self.matrix) or not self.matrix.shape[-2]:
            finite, one_or_nan = finite_part(as_variable(self.matrix, "matrix"))
            return unrounded(lambda A: torch.linalg.matrix_norm(A, 2), finite) * one_or_nan[..., 0]
        top = spectrum(self, None).lift[..., -1]
        return norm(matvec(self.matrix, top * ratio(1.0, norm(top))[..., None]))

    def as_matrix(self) -> Tensor:
        return self.matrix

    def entrywise_power(self, power: int) -> Operator:
        return Dense(self.matrix.abs() if power == 1 else self.matrix.abs() ** power)

    def __repr__(self) -> str:
        return f"Dense({' × '.join(map(str, self.matrix.shape))})"


def is_mostly_zero(A: Dense) -> bool:
    """Whether it would be faster as a sparse matrix."""
    matrix = A.matrix
    plain = type(A) is Dense and matrix.ndim == 2 and matrix.is_cpu and not matrix.is_complex()
    return (
        plain
        and matrix.shape[1] >= _WORTH_SPARSE
        and bool(matrix.count_nonzero() <= _SPARSE * matrix.numel())
    )


def factorisations_of(tree: Any) -> Factorisations | None:
    """Those of the first matrix in it, with which whatever is derived from it is kept."""
    matrices = find(tree, Dense)
    if not matrices:
        return None
    return matrices[0].factorisations or Factorisations(matrices[0].matrix)


def derived(matrix: Tensor, source: Any) -> Dense:
    """An operator for a matrix that is computed from `source` in each run."""
    return replace(
        Dense(matrix), factorisations=factorisations_of(source) or Factorisations(matrix)
    )


def spectrum(A: Dense, weights: Tensor | None) -> Spectrum:
    inputs = [A.matrix] if weights is None else [A.matrix, weights]
    store = A.factorisations or Factorisations(A.matrix)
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
    if exacting and not _is_well_conditioned(gram):
        left, values, right = torch.linalg.svd(scaled, full_matrices=False)
        rotate, squares = left.flip(-1).mH, values.flip(-1).square()
        reduced = (values[..., None] * right).flip(-2)
    elif wide:
        squares, left = torch.linalg.eigh(gram)
        rotate, reduced = left.mH, left.mH @ scaled
    else:
        squares, right = torch.linalg.eigh(gram)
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
    if gram.shape[-1] < 64 or not readable(gram):
        return False
    shift = torch.diag_embed(
        gram.abs().sum(-1).amax(-1, keepdim=True).expand(gram.shape[:-1]) / 1e3
    )
    return not torch.linalg.cholesky_ex(gram - shift).info.any()
