import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
import torch

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, randn
from .zoo import COMPLEX, operators

EACH = pytest.mark.parametrize(("A", "shape"), list(operators()), ids=lambda v: type(v).__name__)


def as_matrix(A, shape):
    size = int(np.prod(shape))
    return A(torch.eye(size, dtype=COMPLEX).reshape(size, *shape)).flatten(1).T


@EACH
@pytest.mark.parametrize("tracked", [False, True])
def test_the_adjoint(A, shape, tracked):
    x = randn(2, 3, *shape, dtype=COMPLEX).requires_grad_(tracked)
    y = torch.randn_like(A(x)).requires_grad_(tracked)
    close((y.conj() * A(x)).sum(), (A.adjoint(y).conj() * x).sum())


@EACH
def test_the_norm_is_a_tight_upper_bound(A, shape):
    exact = float(torch.linalg.matrix_norm(as_matrix(A, shape), 2))
    assert exact * (1 - 1e-6) <= float(A.norm()) <= 1.021 * exact


@EACH
def test_least_squares_solves_its_normal_equations_by_any_method(A, shape):
    dtype = COMPLEX if as_matrix(A, shape).imag.abs().max() > 1e-9 else torch.float64
    v = randn(2, *shape, dtype=dtype)
    target = torch.randn_like(A(v))
    x = fn.LeastSquares(A, target).prox(v, 0.7)
    close(x + 0.7 * A.adjoint(A(x) - target), v)


@EACH
def test_each_operator_serves_in_a_constraint(A, shape):
    matrix = as_matrix(A, shape)
    y = randn(*shape, dtype=COMPLEX)
    fit = fn.LeastSquares(op.Identity(), y)
    x = ta.solve(ta.Problem([fit, fn.LeastSquares(1.0, 0.0)], [A, -1])).x
    close(
        x.flatten(),
        torch.linalg.solve(torch.eye(y.numel()) + matrix.mH @ matrix, y.flatten()),
        1e-6,
    )


def test_convolution_is_scipys():
    image, kernel = randn(6, 7), randn(3, 5)
    close(op.Convolution(kernel, (6, 7))(image), scipy.ndimage.convolve(image, kernel, mode="wrap"))


@pytest.mark.parametrize("size", [(3, 5), (2, 4), (6, 1)])
def test_a_valid_convolution_is_scipys_at_any_size(size):
    image, kernels = randn(6, 7), randn(2, *size)
    wanted = np.stack([scipy.signal.convolve2d(image, kernel, "valid") for kernel in kernels])
    close(op.Convolution(kernels, (6, 7), boundary="valid")(image), wanted)
    close(op.Convolution(kernels, (9, 9), boundary="valid").for_output(wanted.shape)(image), wanted)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("batch", [(), (1,), (2, 1)])
def test_a_mask_of_columns_is_that_mask_in_each_row(batch, real):
    columns, v, y = torch.rand(*batch, 5) < 0.6, randn(2, 4, 5), randn(2, 4, 5, dtype=COMPLEX)
    short = op.MaskedFourier(columns, real=real, shape=(4, 5))
    full = op.MaskedFourier(columns.expand(*batch[:-1], 4, 5), 2, real=real)
    close(short(v), full(v))
    close(fn.LeastSquares(short, y).prox(v, 0.7), fn.LeastSquares(full, y).prox(v, 0.7))


def test_a_filter_bank_is_its_convolutions():
    image, filters = randn(2, 6, 7), randn(4, 3, 2)
    wanted = torch.stack([op.Convolution(kernel, (6, 7))(image) for kernel in filters], 1)
    close(op.FilterBank(filters, (6, 7))(image), wanted)


def test_the_cosine_transform_is_scipys():
    image = randn(2, 5, 8)
    close(op.DCT((5, 8))(image), scipy.fft.dctn(image.numpy(), axes=(1, 2), norm="ortho"))


@pytest.mark.parametrize("moments", [1, 2, 4, 10])
def test_a_wavelet_is_orthogonal_and_blind_to_polynomials(moments):
    W = op.Wavelet((23, 40), moments)
    image = randn(23, 40)
    close(W.H(W(image)), image)
    fine = op.Wavelet(64, moments, levels=1)(
        torch.linspace(-1, 1, 64, dtype=torch.float64) ** (moments - 1)
    )[32:]
    close(fine[: 32 - moments], [0] * (32 - moments))


def test_crop_pad_and_blocks():
    image = torch.arange(16.0).reshape(4, 4)
    close(op.Crop((4, 4), (2, 2))(image), [[5, 6], [9, 10]])
    close(op.Pad(2, 4, 0)([1, 2]), [1, 2, 0, 0])
    close(op.Blockwise(torch.eye(4), (4, 4))(image)[1, 0], [8, 9, 12, 13])


def test_the_algebra_is_that_of_matrices():
    A, B, C, x = randn(3, 4), randn(4, 5), randn(3, 5), randn(2, 5)
    close((2 * op.Dense(A) @ B - C)(x), x @ (2 * A @ B - C).T)
    close((A.numpy() @ op.Dense(B)).H(x[:, :3]), x[:, :3] @ A @ B)


def test_a_real_image_from_a_masked_spectrum():
    A = op.MaskedFourier(torch.rand(4, 5) < 0.5, real=True)
    x, y = randn(4, 5), randn(4, 5, dtype=COMPLEX)
    close((y.conj() * A(x)).sum().real, (A.adjoint(y) * x).sum())
    near = fn.LeastSquares(A, y).prox(x, 0.7)
    assert near.dtype == torch.float64
    close(near + 0.7 * A.adjoint(A(near) - y), x)


def test_differences():
    close(op.FiniteDifference(3)([1, 4, 9]), [[3, 5, -8]])
    close(op.FiniteDifference(3, periodic=False)([1, 4, 9]), [[3, 5, 0]])


def test_gradients_pass_through_conjugate_gradients_and_the_fft():
    indices = torch.tensor([[0, 0, 1, 2], [0, 2, 1, 3]])

    def prox(values, v):
        sparse = torch.sparse_coo_tensor(indices, values, (3, 4), check_invariants=True)
        blur = op.Convolution(values[:2], 4)
        return fn.LeastSquares(sparse, v[:3]).prox(v, 0.7) + fn.LeastSquares(blur, v).prox(v, 0.7)

    assert torch.autograd.gradcheck(prox, (randn(4).requires_grad_(), randn(4).requires_grad_()))


def test_a_callable_may_insist_on_one_batch_dimension():
    M = randn(5, 16)

    def measure(x):
        count, _, _, _ = x.shape
        return x.reshape(count, 16) @ M.to(x).T

    A, x = op.MatrixFree(measure, in_shape=(1, 4, 4), out_shape=5), randn(3, 2, 1, 4, 4)
    close(A(x), x.flatten(2) @ M.T)
    close(A(x[0, 0]), M @ x[0, 0].flatten())
    assert 1 <= A.norm() / torch.linalg.matrix_norm(M, 2) <= 1.03
    y = A(x[0])
    found = ta.solve(ta.Problem([fn.LeastSquares(A, y), fn.L1(0.1)])).y
    close(found.flatten(1), ta.nn.Lasso(M, 0.1)(y), 1e-5)


def test_a_callable_does_not_take_a_batch_dimension_for_its_channels():
    A, x = op.MatrixFree(lambda v: v.flip(1), in_shape=(2, 4, 4)), randn(3, 2, 2, 4, 4)
    close(A(x), x.flip(2))


def test_a_callable_for_a_single_sample_gets_it_as_it_is():
    x = randn(4)
    close(op.MatrixFree(lambda v: v.cumsum(0), in_shape=4)(x), x.cumsum(0))


def test_a_callable_may_hold_a_batch_of_its_own():
    gains, x = randn(3, 4), randn(3, 1, 4)
    close(op.MatrixFree(lambda v: gains * v, in_shape=4)(x), gains * x)


def test_an_operator_whose_argument_is_named_as_a_method_can_be_shown():
    shown = "MatrixFree(in_shape=(4,), out_shape=(4,))"
    assert repr(op.MatrixFree(lambda x: x, in_shape=4)) == shown
    with pytest.raises(ValueError, match="cannot compose"):
        op.MatrixFree(torch.neg, in_shape=4) @ op.MatrixFree(torch.neg, in_shape=5)
