"""Operators as SciPy sparse arrays, for the factorisations that work on a CPU."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .._support.tensors import Array, shape_of
from ..linalg.saddle import ScipyMatrix
from .base import Adjoint, Dense, Normal, Operator, OperatorSum, Product, SparseMatrix
from .stack import Stack


def as_array(value: Any) -> Array:
    tensor = isinstance(value, Tensor)
    return value.detach().cpu().double().numpy() if tensor else np.array(value, float)


def to_scipy(A: Operator, size: int) -> ScipyMatrix | None:
    """An explicit real operator on vectors of this size that all samples share, or else None."""
    import scipy.sparse as sp

    values = A.as_diagonal()
    if values is not None:
        if math.prod(shape_of(values)[:-1]) > 1:
            return None
        return sp.diags_array(np.broadcast_to(as_array(values).reshape(-1), size), format="csr")
    if type(A) is SparseMatrix:
        return A._layouts().scipy().astype(float, copy=False)
    if type(A) is Dense:
        return sp.csr_array(as_array(A.matrix)) if A.matrix.ndim == 2 else None
    match A:
        case Adjoint(out_shape=(*_, rows)):
            inner = to_scipy(A.operator, rows)
            return None if inner is None else inner.T
        case Normal(factor=factor, weight=weight):
            weighted = factor if weight is None else Product(weight, factor)
            return to_scipy(Product(Adjoint(factor), weighted), size)
        case Product():
            right = to_scipy(A.right, size)
            left = None if right is None else to_scipy(A.left, right.shape[0])
            if left is None or right is None:
                return None
            if all(4 * M.nnz > math.prod(M.shape) for M in (left, right)):
                return sp.csr_array(left.toarray() @ right.toarray())  # Ten times as fast.
            return left @ right
        case Stack():
            parts = [to_scipy(part, size) for part in A.operators]
            return None if any(M is None for M in parts) else sp.vstack(parts, format="csr")
        case OperatorSum():
            first, second = to_scipy(A.first, size), to_scipy(A.second, size)
            return None if first is None or second is None else first + second
    return None
