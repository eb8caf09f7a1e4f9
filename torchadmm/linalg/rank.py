"""When the rows of a matrix count as dependent."""

from torch import Tensor

from .._support.tensors import norm, ratio

DEPENDENT = 4.0
"""If, once equilibrated, a relative singular value is below so many times the data's epsilon."""


def equilibrated(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """With rows and then columns of unit length; and the factors of the rows, as a column."""
    rows = ratio(1.0, norm(matrix))[..., None]
    even = rows * matrix
    return even * ratio(1.0, norm(even.mT))[..., None, :], rows
