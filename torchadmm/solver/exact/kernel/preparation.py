"""From a program's matrices to the arrays that the kernel works on. It is all on the CPU."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._support.parts import find
from ...._support.tensors import Array, norm, ratio
from ....linalg.rank import DEPENDENT, independent_rows
from ....operators import Operator, SparseMatrix
from ....operators.to_scipy import to_scipy
from ..kkt import curvatures
from ..program import Program
from .active_set import Hessian
from .dual import Dual
from .matrices import Matrix
from .primal import Primal
from .samples import Matrices

_SPARSE = 0.2
"""With a smaller share of nonzeros, compressed rows are the faster."""
_PENALTY = 1e4
"""Of an equality in the primal form, over the curvature: about what each round gains."""
_DEFINITE, _RIDGE = 1e-9, 1e-6
"""With a squared pivot below the first share of its diagonal, P gets the second as a ridge."""
_GRAM_ERROR = 1e-10
"""That a Gram matrix may leave in x, beyond the data's rounding."""
_ROUNDING = 1e-14

ABSENT = Matrix(0, np.empty((1, 0)), np.zeros((1, 1), np.int64), np.empty((1, 0), np.uint32))


class Prepared:
    """A program's matrices, copied. Each has a first dimension for the samples, or of size 1.

    Args:
        with_gram: Whether a fit gets its Gram matrix.
    """

    def __init__(self, program: Program, with_gram: bool) -> None:
        self.size, self.rounding, self.rank = program.size, program.rounding, program.size
        self.least_pivot = _ROUNDING / (_GRAM_ERROR + self.rounding)
        n, fit, P = program.size, ABSENT, ABSENT
        self.R = _dense(program, program.R) if program.R else np.empty((1, 0, n))
        self.P = np.empty((1, 0, 0))
        if program.A is None:
            self.P = _dense(program, program.P) if program.P else np.zeros((1, n, n))
            P = _compressed(self.P)
        elif (sparse := _sparse(program, program.A)) is not None:
            columns = sparse.T.tocsr(copy=True)
            starts, indices = columns.indptr.astype(np.int64), columns.indices.astype(np.uint32)
            fit = Matrix(n, columns.data[None], starts[None], indices[None])
            self.squares = columns.power(2).sum(1)[None]
            self.P = (columns @ sparse).toarray()[None] if with_gram else self.P
        else:
            columns = _dense(program, program.A, transposed=True)
            if with_gram:
                fit, self.P = _whole(columns), _gram(torch.from_numpy(columns))
            else:
                fit, self.squares = _compressed(columns), np.einsum("sij,sij->si", columns, columns)
        if program.A is not None:
            self.rank, P = min(n, program.height(program.A)), _whole(self.P)
        self.matrices = Matrices(P, fit, _compressed(self.R), abs(self.R).sum(-1))

    @functools.cached_property
    def inverse(self) -> Tensor | None:
        """Of the first sample's Hessian, if that is well conditioned."""
        if self.rank < self.size:
            return None
        P = torch.from_numpy(self.P[0])
        factor, failed = torch.linalg.cholesky_ex(P)
        pivots = factor.diagonal().square() / P.diagonal()
        is_regular = not failed and pivots.min() > self.least_pivot
        return torch.cholesky_inverse(factor) if is_regular else None

    def primal(self) -> Primal:
        """For rows that are all equalities."""
        gram, factor, penalties = self.P, self.matrices.fit, np.empty((1, 0))
        if self.R.size:
            P, R = torch.from_numpy(gram), torch.from_numpy(self.R)
            weights = _PENALTY * ratio(1.0, (R.square() / curvatures(P)[:, None]).amax(-1))
            gram = (P + R.mT * weights[:, None] @ R).numpy()
            factor, penalties = ABSENT, weights.numpy()
        squares = gram.diagonal(0, 1, 2) if gram.size else self.squares
        rank = min(self.rank + self.R.shape[1], self.size)
        return Primal(_hessian(gram, factor, squares), penalties, rank, self.least_pivot)

    def dual(self, equal: Array, has_own: bool) -> Dual:
        """`equal` marks the equalities. A sample whose matrices spoil this will fail its test."""
        P, R = (torch.from_numpy(M).nan_to_num(0, 0, 0) for M in (self.P, self.R))
        n, units, rows = self.size, curvatures(P).rsqrt(), R[:, ~equal]
        if equal.any():
            null, lift = _eliminated(R[:, equal], units, self.rounding)
            reduced = null @ P @ null.mT + torch.diag_embed(~null.any(-1))
        else:
            null, lift = torch.diag_embed(units), R[:, equal]
            reduced = units[..., None] * P * units[:, None]
        factor, failed = torch.linalg.cholesky_ex(reduced)
        pivots = factor.diagonal(0, 1, 2).square()
        singular = (failed != 0) | ~(pivots > _DEFINITE).all(-1)
        if singular.any():
            reduced.diagonal(0, 1, 2).add_(_RIDGE * singular[:, None])
            factor = torch.linalg.cholesky_ex(reduced).L
        basis = torch.linalg.solve_triangular(factor, null, upper=False)
        lift = lift - lift @ P @ basis.mT @ basis  # So that it does not disturb the minimum.
        B = rows @ basis.mT
        if equal.any():  # A row that the equalities fix, up to rounding, becomes exactly zero.
            of_data = DEPENDENT * self.rounding * norm(rows.abs() @ null.mT.abs())
            of_null = _ROUNDING * norm(rows * units[:, None])
            B = B * (norm(rows @ null.mT) > of_data + of_null)[..., None]
        if has_own:
            own = basis.mT * (norm(null.mT) / units > _ROUNDING)[..., None]
            B = torch.cat([own.expand(len(B), -1, -1), B], 1)
        gram, unequal = _gram(B), np.r_[np.arange(n * has_own), n + np.flatnonzero(~equal)]
        careful = self.matrices.fit is not ABSENT and not (pivots > self.least_pivot).all()
        return Dual(
            _hessian(gram, _compressed(B.numpy()), gram.diagonal(0, 1, 2)),
            _compressed(basis.numpy()),
            _compressed(lift.numpy()),
            unequal[None],
            n + np.flatnonzero(equal)[None],
            bool(careful),
        )


def _eliminated(E: Tensor, units: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """Rows that span E's null space, orthonormal in these units; and E's pseudoinverse, transposed.

    Equalities that depend on each other up to the data's rounding count as dependent. A sample
    whose null space is smaller than another's gets rows of zeros.
    """
    independent, kept = independent_rows(E, rounding)
    Q, triangle = torch.linalg.qr((independent @ E * units[:, None]).mT, "complete")
    rotation, count, ranks = Q.mT * units[:, None], kept.shape[1], kept.sum(1, True)
    triangle = triangle[:, :count] + torch.diag_embed(~kept)
    lift = torch.linalg.solve_triangular(triangle, rotation[:, :count], upper=True)
    null = rotation * (torch.arange(E.shape[2], device="cpu") >= ranks)[..., None]
    return null[:, ranks.min() :], independent.mT @ lift


def _hessian(gram: Array, factor: Matrix, squares: Array) -> Hessian:
    units = np.where(squares > 0, squares, 1) ** -0.5
    cosines = np.empty(gram.shape, np.float32)
    if gram.size:
        np.multiply(gram * units[:, None], units[..., None], out=cosines, casting="same_kind")
    return Hessian(np.ascontiguousarray(gram), cosines, factor, np.ascontiguousarray(units))


def _gram(rows: Tensor) -> Array:
    return (rows @ rows.mT).numpy()


def _sparse(program: Program, operator: Operator) -> Any:
    if len(program.shape) > 1 or not find(operator, SparseMatrix):
        return None
    return to_scipy(operator, program.size)


def _dense(program: Program, operator: Operator, transposed: bool = False) -> Array:
    sparse = _sparse(program, operator)
    matrix = program.matrix(operator).detach().cpu().numpy() if sparse is None else sparse.toarray()
    matrix = matrix.reshape(math.prod(matrix.shape[:-2]), *matrix.shape[-2:])
    return np.array(matrix.swapaxes(1, 2) if transposed else matrix, order="C")


def _whole(matrices: Array) -> Matrix:
    count, height, width = matrices.shape
    values = np.ascontiguousarray(matrices).reshape(count, height * width)
    return Matrix(height, values, width * np.arange(height + 1)[None], ABSENT.columns)


def _compressed(matrices: Array) -> Matrix:
    """With one pattern for all samples."""
    if not matrices.size:
        return _whole(matrices)
    pattern = (matrices != 0).any(0)
    if np.count_nonzero(pattern) >= _SPARSE * pattern.size:
        return _whole(matrices)
    starts = np.r_[0, pattern.sum(1).cumsum()]
    values = np.ascontiguousarray(matrices[:, pattern])
    return Matrix(len(pattern), values, starts[None], pattern.nonzero()[1].astype(np.uint32)[None])
