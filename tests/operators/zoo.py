"""Every operator, small, with the shape of its input."""

import scipy.sparse
import torch

from torchadmm import operators as op

from ..helpers import randn

COMPLEX = torch.complex128


def operators():
    torch.manual_seed(0)
    thin = randn(5, 7) * (torch.rand(5, 7) < 0.5)
    yield op.Identity(-2.0), (4,)
    yield op.Diagonal(randn(4, dtype=COMPLEX)), (4,)
    for matrix in (randn(3, 5), randn(5, 3), randn(3, 5, dtype=COMPLEX)):
        yield op.Dense(matrix), matrix.shape[1:]
    for matrix in (thin.to_sparse(), scipy.sparse.csr_array(thin.numpy()), (1j * thin).to_sparse()):
        yield op.SparseMatrix(matrix), (7,)
    for shape in ((6,), (4, 5), (3, 2, 4)):
        yield op.FiniteDifference(shape), shape
        yield op.FiniteDifference(shape, periodic=False), shape
    yield op.Convolution(randn(3, 2), (4, 5)), (4, 5)
    yield op.Convolution(randn(3, dtype=COMPLEX), 6), (6,)
    yield op.MaskedFourier(torch.rand(4, 5) < 0.5), (4, 5)
    spiral = op.NonuniformFourier(randn(2, 7, 2).tanh() / 2, (4, 5))
    yield op.MatrixFree(lambda x: x[..., ::2] + x[..., 3:], in_shape=6, out_shape=3), (6,)
    yield op.MatrixFree(lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1), in_shape=5), (5,)
    blur, bank = op.Convolution(randn(2, 3), (4, 5)), op.FilterBank(randn(3, 2, 2), (4, 5))
    coils, differences = (
        op.Weighting(randn(2, 4, 5, dtype=COMPLEX), (4, 5)),
        op.FiniteDifference((4, 5)),
    )
    for A in (
        bank,
        bank.H,
        op.FilterBank(randn(2, 3, dtype=COMPLEX), 6),
        op.Crop((4, 5), (2, 3)),
        op.Pad((2, 3), (4, 5), (0, 2)),
        op.DCT((4, 5)),
        op.Wavelet((6, 7), 2, levels=2),
        op.Wavelet(9, 1),
        op.Blockwise(randn(3, 4), (4, 6)),
        op.Blockwise(randn(2, 6), (4, 6), (2, 3)),
        coils,
        op.Weighting(randn(3, 1, 1), (2, 2)),
        op.MaskedFourier(torch.rand(4, 5) < 0.5) @ coils,
        op.Crop((4, 5), (2, 3)) @ blur,
        blur @ bank,
        op.FiniteDifference(5) @ blur,
        differences @ blur,
        differences.H @ differences - 1j * blur + 2,
        blur @ op.Diagonal(randn(4, 5)),
        op.Dense(randn(3, 4)) @ randn(4, 5) / 2 - randn(3, 5),
        randn(2, 6) @ op.DCT(6).H,
        op.SparseMatrix(thin.to_sparse()).H @ op.Diagonal(randn(5)),
        op.Convolution(randn(3, 2), (4, 5), boundary="valid"),
        op.Convolution(randn(4, dtype=COMPLEX), 6, boundary="valid"),
        op.Convolution(randn(2, 2), (4, 5), boundary="valid") @ blur,
        op.MaskedFourier(torch.tensor([1, 0, 1, 1, 0]) > 0, shape=(4, 5)),
        op.MaskedFourier(torch.tensor([[1.0], [0], [2], [1]]), shape=(4, 5)) @ coils,
        op.Radon([0, 30, 100], 4),
        op.Radon(90 * randn(4), (3, 5), 7, 2.5),
        spiral,
        op.NonuniformFourier(randn(4, 1).tanh() / 2, 6),
        op.NonuniformFourier(randn(9, 3).tanh() / 2, (2, 1, 3)),
        op.Diagonal(randn(2, 7)) @ spiral @ op.Coils(randn(3, 4, 5, dtype=COMPLEX)),
    ):
        yield A, A.in_shape
