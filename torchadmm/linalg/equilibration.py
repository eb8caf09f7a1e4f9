"""Factors for the rows and columns of a matrix that take its units out."""

from typing import Any

_SWEEPS = 10
"""On a sparse matrix, many more would drive the factors apart."""


def equilibration(squares: Any, columns: Any, counted: Any = 1, P: Any = None) -> tuple[Any, Any]:
    """The factors of the columns, and those that then give each row unit length.

    Ruiz, "A Scaling Algorithm to Equilibrate Both Rows and Columns Norms in Matrices", 2001.

    Args:
        squares: Of the entries, in torch or in SciPy.
        columns: The factors to start from.
        counted: 0 for the rows that have no say in the columns' factors.
        P: A dense Hessian, whose columns count as well once its mean curvature is 1.
    """
    weights, transposed = columns**2, squares.T
    for _ in range(_SWEEPS):
        lengths = transposed @ (counted / _or_one(squares @ weights))
        if P is not None:
            lengths = lengths + P**2 @ weights / _or_one((P.diagonal() * weights).mean()) ** 2
        weights = weights / _or_one(weights * lengths) ** 0.5
    return weights**0.5, _or_one(squares @ weights) ** -0.5


def _or_one(lengths: Any) -> Any:
    return lengths + (lengths == 0)
