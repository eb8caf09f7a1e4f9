"""Picks the class for what a user passes as an operator, and for what the algebra makes."""

from typing import Any

from torch import Tensor

from .._support.conversion import as_scalar, is_sparse
from .._support.tensors import like
from .base import Composite, Diagonal, Normal, Operator, as_operator, matrix_of, simplified
from .dense import Dense, derived
from .diagonal import Identity
from .filters import Filtering
from .matrix_free import MatrixFree
from .real import RealPart
from .sparse import SparseMatrix


@as_operator.register(object)
def _converted(value: Any, name: str, *, vector_is_diagonal: bool = False) -> Operator:
    if isinstance(value, Operator):
        if (
            not (value.self_contained or isinstance(value, Diagonal))
            and value.as_diagonal() is None
        ):
            if value.in_shape is None or value.out_shape is None:
                raise ValueError(f"{name}: {type(value).__name__} must set in_shape and out_shape")
            value.in_shape, value.out_shape = tuple(value.in_shape), tuple(value.out_shape)
        return value
    if is_sparse(value) and value.ndim == 2:
        return SparseMatrix(value)
    if callable(value) and hasattr(value, "in_shape"):
        adjoint, out_shape = getattr(value, "adjoint", None), getattr(value, "out_shape", None)
        return MatrixFree(value, adjoint, in_shape=value.in_shape, out_shape=out_shape)
    if callable(value):
        raise TypeError(f"{name} is a callable; wrap it in ta.operators.MatrixFree")
    value = as_scalar(value, name)
    if not isinstance(value, Tensor) or value.ndim == 0:
        return Identity(value)
    if value.ndim > 1:
        return Dense(value)
    if vector_is_diagonal:
        return Diagonal(value)
    raise ValueError(
        f"{name} must be a matrix, a number or an Operator; got a vector of length {len(value)}. "
        f"Use ta.operators.Diagonal for a diagonal, or reshape it to one row or one column."
    )


@simplified.register(Operator)
def _simplified(A: Operator, example: Tensor) -> Operator:
    if isinstance(A, (Diagonal, Dense, Filtering)) and A.self_contained:
        return A.prepared_for(example) if isinstance(A, Diagonal) else A
    values = A.as_diagonal()
    if values is not None:
        return Diagonal(like(values, example))
    if A.offers_matrix:
        return A if isinstance(A, (Normal, RealPart)) else derived(matrix_of(A, 0, example), A)
    found = A.as_filter(example) if isinstance(A, Composite) else None
    if found is not None and A.in_shape and A.out_shape:
        return Filtering(found, A.in_shape, A.out_shape)
    return A
