"""Operators as SciPy sparse arrays, for the factorisations that work on a CPU."""

from typing import Any

import numpy as np
from torch import Tensor

from .._support.tensors import Array
from ..linalg.saddle import ScipyMatrix
from .base import Adjoint, Dense, Normal, Operator, OperatorSum, Product, SparseMatrix
from .stack import Stack


def as_array(value: Any) -> Array:
    tensor = isinstance(value, Tensor)
    return value.detach().cpu().double().numpy() if tensor else np.array(value, float)


def to_scipy(A: Operator, size: int) -> ScipyMatrix | None:
    """A real operator on vectors of this size, shared by all samples; None if it is not listed."""
    import scipy.sparse as sp

    values = A.as_diagonal()
    if values is not None:
        if isinstance(values, Tensor) and values.shape[:-1].numel() > 1:
            return None
        return sp.diags_array(np.broadcast_to(as_array(values).reshape(-1), size), format="csr")
    if type(A) is SparseMatrix:
        return A.layouts().scipy().astype(float, copy=False)
    if type(A) is Dense:
        return sp.csr_array(as_array(A.matrix)) if A.matrix.ndim == 2 else None
    if isinstance(A, Adjoint) and A.out_shape:
        inner = to_scipy(A.operator, A.out_shape[-1])
        return None if inner is None else inner.T
    if isinstance(A, Normal):
        weighted = A.factor if A.weight is None else Product(A.weight, A.factor)
        return to_scipy(Product(Adjoint(A.factor), weighted), size)
    if isinstance(A, Product):
        right = to_scipy(A.right, size)
        left = None if right is None else to_scipy(A.left, right.shape[0])
        return None if left is None else left @ right
    if not isinstance(A, (Stack, OperatorSum)):
        return None
    parts = A.operators if isinstance(A, Stack) else (A.first, A.second)
    found: list[ScipyMatrix] = [to_scipy(part, size) for part in parts]
    if any(matrix is None for matrix in found):
        return None
    return sp.vstack(found, format="csr") if isinstance(A, Stack) else found[0] + found[1]
