"""Dense factorisations of a sum of scaled matrices, computed in double precision."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._support.parts import contents
from .._support.precision import cast
from .._support.tensors import Map, Scalar, finite_part, ratio, spread
from .._support.tracing import is_found
from ..linalg.decompositions import eigh
from ..linalg.products import matvec
from .base import Operator, factorisations_of

T = TypeVar("T")
Matrices = Callable[[], list[Tensor]]

_SINGULAR = 1e-13
"""Reciprocal condition number, after equilibration, below which a matrix counts as singular."""


class Inverse(NamedTuple):
    solve: Map
    adjoint: Map
    singular: Tensor


def diagonalised(
    operators: Sequence[Operator], scales: Sequence[Scalar], matrices: Matrices, example: Tensor
) -> Inverse:
    """For one or two semidefinite terms. The factorisation serves every scale."""
    basis, diagonals, singular = _kept(
        f"pencil {example.dtype}", operators, [], lambda: _diagonalise(matrices(), example)
    )
    weighted = [scale * diagonal for scale, diagonal in zip(scales, diagonals, strict=True)]
    factor = ratio(1.0, sum(weighted[1:], weighted[0]))

    adjoint = basis.mH

    def solve(rhs: Tensor) -> Tensor:
        return matvec(basis, factor * matvec(adjoint, rhs))

    return Inverse(solve, solve, singular)


def inverted(
    operators: Sequence[Operator], scales: Sequence[Scalar], matrices: Matrices, example: Tensor
) -> Inverse:
    inverse, singular = _kept(
        f"inverse {example.dtype}", operators, scales, lambda: _invert(matrices(), scales, example)
    )
    return Inverse(lambda rhs: matvec(inverse, rhs), lambda rhs: matvec(inverse.mH, rhs), singular)


def differentiable_inverse(
    matrices: list[Tensor], scales: Sequence[Scalar], example: Tensor
) -> Tensor:
    """For a traced graph or a transform, which can keep no factorisation."""
    scale, balanced = _equilibrate(_weighted_sum(matrices, scales))
    return cast(scale * torch.linalg.inv_ex(balanced).inverse * scale.mT, example.dtype)


def _kept(
    kind: str, operators: Sequence[Operator], scales: Sequence[Scalar], compute: Callable[[], T]
) -> T:
    store = factorisations_of(operators)
    assert store is not None
    layout, tensors = contents(operators)
    return store.factorise(f"{kind} {layout}", [*tensors, *scales], compute)


def _weighted_sum(matrices: list[Tensor], scales: Sequence[Scalar]) -> Tensor:
    weighted = [spread(scale, 1) * matrix for scale, matrix in zip(scales, matrices, strict=True)]
    return sum(weighted[1:], weighted[0])


def _equilibrate(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """S and S K S, which has a unit diagonal. A sample that is not finite gets NaN in S."""
    matrix, one_or_nan = finite_part(matrix)
    scale = ratio(1.0, matrix.detach().diagonal(dim1=-2, dim2=-1).abs().sqrt(), 1.0)
    return (scale * one_or_nan)[..., None], scale[..., None] * matrix * scale[..., None, :]


def _diagonalise(matrices: list[Tensor], example: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
    """A basis W in which one or two semidefinite matrices are diagonal: WᴴKW = diag(k)."""
    sizes = [m.diagonal(dim1=-2, dim2=-1).abs().sum(-1)[..., None, None] for m in matrices]
    units = [ratio(1.0, size) * matrix for size, matrix in zip(sizes, matrices, strict=True)]
    scale, balanced = _equilibrate(sum(units[1:], units[0]))
    values, vectors = eigh(balanced)
    kept = values > _SINGULAR * values[..., -1:]
    basis = scale * vectors * torch.where(kept, values.abs().rsqrt(), 0)[..., None, :]
    if len(matrices) == 2:
        first = finite_part(basis.mH @ units[0].to(basis.dtype) @ basis)[0]
        # The shift keeps the directions that were dropped from mixing with the others.
        basis = basis @ eigh(first - torch.diag_embed((~kept).double()))[1]
    diagonals = [(basis.conj() * (m.to(basis.dtype) @ basis)).sum(-2).real for m in matrices]
    return (
        cast(basis, example.dtype),
        [cast(diagonal.clamp(min=0), example.dtype) for diagonal in diagonals],
        (~kept.all(-1) & scale[..., 0, 0].isfinite()).any(),
    )


def _invert(
    matrices: list[Tensor], scales: Sequence[Scalar], example: Tensor
) -> tuple[Tensor, Tensor]:
    scale, balanced = _equilibrate(_weighted_sum(matrices, scales))
    inverse = torch.linalg.inv_ex(balanced).inverse
    singular = ~(inverse.abs().amax((-2, -1)) < 1 / _SINGULAR)
    found = (singular & scale[..., 0, 0].isfinite()).any()
    if is_found(found):
        pseudo = torch.linalg.pinv(balanced, rtol=_SINGULAR)
        inverse = torch.where(singular[..., None, None], pseudo, inverse)
    return cast(scale * inverse * scale.mT, example.dtype), found
