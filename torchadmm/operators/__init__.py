"""Linear maps: each knows its adjoint, its norm and the structure of its Gram matrix."""

from . import convert as convert  # It registers its conversions.
from .base import Diagonal, Operator
from .coils import Coils
from .dense import Dense
from .diagonal import Identity, Weighting
from .filters import Convolution, FilterBank, FiniteDifference
from .matrix_free import MatrixFree
from .nonuniform import NonuniformFourier
from .radon import Radon
from .response import Filter
from .sparse import SparseMatrix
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
