"""Linear maps: each knows its adjoint, its norm and the structure of its Gram matrix."""

from .base import Dense, Diagonal, Identity, Operator, SparseMatrix
from .coils import Coils
from .diagonal import Weighting
from .filters import Convolution, FilterBank, FiniteDifference
from .matrix_free import MatrixFree
from .nonuniform import NonuniformFourier
from .radon import Radon
from .response import Filter
from .transforms import DCT, MaskedFourier, Wavelet
from .windows import Blockwise, Crop, Pad

__all__ = [
    "DCT",
    "Blockwise",
    "Coils",
    "Convolution",
    "Crop",
    "Dense",
    "Diagonal",
    "Filter",
    "FilterBank",
    "FiniteDifference",
    "Identity",
    "MaskedFourier",
    "MatrixFree",
    "NonuniformFourier",
    "Operator",
    "Pad",
    "Radon",
    "SparseMatrix",
    "Wavelet",
    "Weighting",
]
