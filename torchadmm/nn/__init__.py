"""Ready-made layers: tensors in, tensors out."""

from .completion import NonnegativeCompletion
from .conv_lasso import ConvLasso1d, ConvLasso2d
from .frozen import Frozen
from .graphical_lasso import GraphicalLasso
from .image_recovery import ImageRecovery
from .lasso import Lasso
from .learned_qp import LearnedQP
from .qp import QP
from .robust_pca import RobustPCA
from .sparse_coder import SparseCoder
from .sparse_recovery import SparseRecovery
from .total_variation import TotalVariation

__all__ = [
    "QP",
    "ConvLasso1d",
    "ConvLasso2d",
    "Frozen",
    "GraphicalLasso",
    "ImageRecovery",
    "Lasso",
    "LearnedQP",
    "NonnegativeCompletion",
    "RobustPCA",
    "SparseCoder",
    "SparseRecovery",
    "TotalVariation",
]
