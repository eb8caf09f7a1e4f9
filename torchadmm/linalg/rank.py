"""When the rows of a matrix count as dependent."""

from torch import Tensor

from .._support.precision import epsilon
from .._support.tensors import norm, ratio
from .decompositions import svd

DEPENDENT = 4.0
"""If, once equilibrated, a relative singular value is below so many times the data's epsilon."""


def equilibrated(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """With rows and then columns of unit length; and the factors of the rows, as a column."""
    rows = ratio(1.0, norm(matrix))[..., None]
    even = rows * matrix
    return even * ratio(1.0, norm(even.mT))[..., None, :], rows


def independent_rows(matrix: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """T, such that the rows of T @ matrix are independent or zero; and which are not zero.

    `rounding` is the machine epsilon of the data that the matrix came from.
    """
    even, rows = equilibrated(matrix)
    left, values, _ = svd(even)
    least = max(DEPENDENT * rounding, max(matrix.shape[-2:]) * epsilon(matrix)) * values[..., :1]
    kept = values > least
    return (rows * left * kept[..., None, :]).mH, kept
