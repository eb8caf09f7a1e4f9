"""Problems as others write them."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_digits, load_sample_image

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, optimum, randn

COMPLEX = torch.complex128


@pytest.mark.parametrize("step", [None, ta.ADMM()])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize("spread", [1.0, 3.0])
def test_entropy_gives_the_softmax(spread, dtype, tol, step):
    scores = spread * torch.tensor([[1.0, 0, -1, 0.5], [0, 0, 0, 1]], dtype=dtype)
    entropy = fn.Smooth(lambda x: (x * x.log() - scores * x).sum(-1), 4)
    close(ta.solve(ta.Problem([entropy, fn.Simplex()]), step).x, scores.softmax(-1), tol)


def test_entropy_with_its_set_in_one_block_and_with_its_gradient():
    scores = torch.tensor([1.0, 0, -1], dtype=torch.float64, requires_grad=True)
    entropy = fn.Smooth(lambda x: (x * x.log() - scores * x).sum(-1), 3)
    close(ta.solve(ta.Problem([entropy + fn.Simplex(), fn.Zero()])).x, scores.softmax(0), 1e-6)
    found = ta.solve(ta.Problem([entropy, fn.Simplex()])).x
    close(*(torch.autograd.grad(x[0], scores)[0] for x in (found, scores.softmax(0))), 1e-6)


def test_a_poisson_likelihood_with_counts_of_zero():
    A, counts = torch.rand(12, 4).double() + 0.1, torch.tensor([0.0, 3, 1, 0, 7, 2] * 2).double()
    x = cp.Variable(4, nonneg=True)
    optimum(cp.sum(A.numpy() @ x) - counts.numpy() @ cp.log(A.numpy() @ x) + 0.1 * cp.sum(x))
    likelihood = fn.Smooth(lambda x: (x @ A.T - counts * (x @ A.T).log()).sum(-1), 4)
    close(ta.solve(ta.Problem([likelihood, fn.L1(0.1) + fn.NonNegative()])).y, x.value, 1e-4)
    direct = fn.Smooth(lambda x: (x - counts * x.log()).sum(-1), 12)
    close(ta.solve(ta.Problem([direct, fn.L1(1.0) + fn.NonNegative()])).y, counts / 2, 1e-6)


def test_a_log_determinant_and_a_barrier():
    S = torch.tensor([[2.0, 0.5], [0.5, 1]]).double()
    likelihood = fn.Smooth(lambda X: (S * X).sum((-2, -1)) - (X + X.mT).div(2).logdet(), (2, 2))
    close(ta.solve(ta.Problem([likelihood, fn.L1(0.0)])).x, S.inverse(), 1e-6)
    barrier = fn.Smooth(lambda x: -(x.log() + (1 - x).log()).sum(-1), 2)
    close(ta.solve(ta.Problem([barrier, fn.LeastSquares(1.0, S[0, [1, 1]])])).x, [0.5] * 2, 1e-6)


class Shift(op.Operator):
    in_shape = out_shape = (4,)

    def apply(self, x):
        return x.roll(1, -1)

    def adjoint(self, y):
        return y.roll(1, -1)


@pytest.mark.parametrize("iterations", [None, 2])
@pytest.mark.parametrize(
    "A",
    [
        op.MatrixFree(lambda x: x, lambda y: 1.01 * y, in_shape=4),
        op.MatrixFree(lambda x: 1j * x, lambda y: 1j * y, in_shape=4),
        2 * Shift(),
    ],
)
def test_a_wrong_adjoint_is_noticed_wherever_it_stands(A, iterations):
    y = A(randn(4))
    for problem in (
        ta.Problem([fn.LeastSquares(A, y), fn.L1(1.0)]),
        ta.split(fn.LeastSquares(1.0, y) + fn.L1() @ A + fn.Ball(9.0)),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "the adjoint")
            with pytest.raises(ta.ConvergenceWarning, match=r"adjoint of .* does not match"):
                ta.solve(problem, iterations=iterations)


@pytest.mark.parametrize("step", [None, ta.ADMM()])
def test_crossed_bounds_make_one_sample_infeasible(step):
    lower = torch.tensor([[0.0, 0], [0, 2]])
    problem = ta.nn.QP(1.0).problem(torch.ones(2, 2), lower=lower, upper=1.0)
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2.*infeasible"):
        solution = ta.solve(problem, step)
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.INFEASIBLE]
    close(solution.x[0], [0, 0], 1e-4)
    assert ta.solve(problem, step, iterations=200).status[1] == ta.Status.INFEASIBLE
    with pytest.warns(ta.ConvergenceWarning, match="lower exceeds upper"):
        ta.nn.QP(1.0, lower=lower, upper=1.0, iterations=2)(torch.ones(2))


@pytest.mark.parametrize(
    "empty",
    [fn.Box(1, 2) @ op.Pad(4, 6), fn.Box(1, 2) @ 0, fn.Box(torch.tensor([[2.0]]), 1) @ op.DCT(4)],
)
def test_a_set_behind_an_operator_may_be_empty(empty):
    with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
        assert (
            ta.solve(ta.Problem([fn.LeastSquares(1.0, randn(4)), empty])).status
            == ta.Status.INFEASIBLE
        )


def test_boxes_that_do_not_meet_are_infeasible():
    problem = ta.Problem([fn.LeastSquares(1.0, torch.ones(2)), fn.Box(0, 1) + fn.Box(2, 3)])
    with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
        assert ta.solve(problem).status == ta.Status.INFEASIBLE


@pytest.mark.parametrize("step", [None, ta.ADMM(), ta.LinearizedADMM(), ta.DescentADMM()])
@pytest.mark.parametrize("A", [torch.zeros(0, 2), scipy.sparse.csr_array((0, 2))])
def test_no_constraint_rows(A, step):
    q = torch.ones(3, 2, requires_grad=True)
    x = ta.nn.QP(2 * torch.eye(2), A, torch.zeros(0), torch.zeros(0), step=step)(q)
    close(x, -q / 2, 1e-3)
    close(torch.autograd.grad(x.sum(), q)[0], -q / 2, 1e-3)


def test_a_fit_with_no_rows():
    close(ta.nn.Lasso(torch.zeros(0, 3))(torch.zeros(0)), [0, 0, 0])
    nothing = fn.NonNegative() @ torch.zeros(0, 1)
    close(ta.solve(ta.split(fn.LeastSquares(1.0, [3.0]) + nothing + fn.L1())).x, [2], 1e-6)


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_every_layer_takes_scipy_sparse_input(sparse):
    A = np.array([[2.0, 0, 1], [0, 1, 0], [1, 0, 3]])
    makers = [
        lambda M: ta.nn.Lasso(M)(M),
        lambda M: ta.nn.SparseCoder(M, fn.GroupL1(0.1))(M),
        lambda M: ta.nn.QP(M, M, -0.5, 0.5)(M),
        lambda M: ta.nn.QP(1.0)(M, P=M, A=M, lower=0.0),
        lambda M: ta.nn.SparseRecovery(M, 2, basis=M)(M),
        lambda M: ta.nn.TotalVariation(kernel=M, iterations=5)(M),
        lambda M: ta.nn.RobustPCA()(M)[0],
        lambda M: ta.nn.NonnegativeCompletion(1)(M, M),
    ]
    for make in makers:
        close(make(sparse(A)), make(A), 1e-6)


def test_gaps_may_be_masked_or_not_stored():
    matrix = np.outer([1, 2, 3, 4.0], [1, 2, 3.0])
    spoilt, layer = np.where(matrix == 9, 99, matrix), ta.nn.NonnegativeCompletion(1)
    masked = np.ma.masked_greater(spoilt, 50)
    close(layer(masked), matrix, 1e-4)
    close(layer([masked, masked], np.ones((4, 3)))[1], matrix, 1e-4)
    close(layer(scipy.sparse.csr_array(masked.filled(0))), matrix, 1e-4)
    close(ta.nn.Lasso(np.eye(3), 0)(np.ma.array([1.0, 2, 3])), [1, 2, 3], 1e-6)


@pytest.mark.parametrize("step", [None, ta.ADMM(3.0), ta.LinearizedADMM(3.0)])
def test_a_real_variable_with_complex_measurements(step):
    A, y, x = randn(3, 5, dtype=COMPLEX), randn(3, dtype=COMPLEX), cp.Variable(5)
    stacked, target = torch.cat([A.real, A.imag]).numpy(), torch.cat([y.real, y.imag]).numpy()
    optimum(cp.sum_squares(stacked @ x - target), [x >= 0])
    for problem in (
        ta.Problem([fn.LeastSquares(A, y), fn.NonNegative()]),
        ta.Problem([fn.NonNegative(), fn.LeastSquares(1.0, y)], [A, -1]),
        ta.split(fn.LeastSquares(A, y) + fn.NonNegative() + fn.L1(0.0) @ A),
    ):
        found = ta.solve(problem, step).x
        assert found.dtype == torch.float64
        close(found, x.value, 1e-5)


def test_a_real_image_from_half_of_its_spectrum():
    image, mask = torch.rand(6, 6).double(), torch.zeros(6, 6, dtype=torch.bool)
    mask[:, :4] = True
    y = op.MaskedFourier(mask)(image)
    for A, g in (
        (op.MaskedFourier(mask), fn.Box(0, 1)),
        (op.MaskedFourier(mask, real=True), fn.Zero()),
    ):
        found = ta.solve(ta.Problem([fn.LeastSquares(A, y), g])).x
        assert found.dtype == torch.float64
        close(found, image, 1e-6)


@pytest.mark.parametrize("seed", [4, 9, 20, 23])
def test_a_gradient_whose_terms_cancel_in_float32(seed):
    generator = torch.Generator().manual_seed(seed)
    A = torch.eye(6) + torch.randn(6, 6, generator=generator) / 5
    y = torch.randn(2, 6, generator=torch.Generator().manual_seed(1))
    loss = fn.Smooth(lambda x: (x @ A.T - y).square().sum(-1), 6)
    close(
        ta.solve(ta.Problem([loss, fn.L1(0.1)])).y, ta.nn.Lasso(A.double(), 0.05)(y.double()), 1e-3
    )


def test_a_set_that_is_never_touched_does_not_hold_the_other_penalties_down():
    y = torch.tensor(load_sample_image("china.jpg")[100:292:8, :192:8, 0] / 255)
    edges = fn.GroupL1(0.5, dim=-3) @ ta.operators.FiniteDifference((24, 24))
    problem = ta.split(fn.LeastSquares(1.0, y) + edges + fn.Box(0.3, 0.8))
    assert ta.solve(problem, tol=1e-4, max_iterations=500).converged


def pixels_and_counts():
    """Standardised pixels of the digits, of which the first is always blank; and another one."""
    digits = torch.tensor(load_digits().data)
    return (digits - digits.mean(0))[:, :31] / (digits.std(0)[:31] + 1e-9), digits[:, 42]


def test_an_exponential_loss_on_large_counts_does_not_overshoot():
    X, counts = pixels_and_counts()
    loss = fn.Smooth(lambda v: (v.exp() - counts * v).sum(-1))
    x = ta.solve(ta.split(loss @ X + fn.L1(50.0)), max_iterations=1000).x
    assert x.abs().max() > 0.1
    close(fn.L1(50.0).prox(x - X.T @ ((X @ x).exp() - counts) / 1e3, 1e-3), x, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_top_of_a_path_is_zero_behind_a_robust_loss(dtype):
    X, counts = (part.to(dtype) for part in pixels_and_counts())
    solution = ta.solve(ta.split(fn.Huber().centred(counts) @ X + fn.L1(5000.0)))
    assert solution.converged
    assert solution.iterations < 1000
    assert not solution.x.any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_factor_of_zero_keeps_only_the_domain(dtype):
    target, weights = torch.tensor([1.0, -2, 3], dtype=dtype), torch.zeros(2, 1, dtype=dtype)
    x = ta.solve(ta.split(fn.LeastSquares(1.0, target) + weights * fn.Entropy())).x
    close(x, target.relu().expand(2, 3), 1e-3)
    x = ta.solve(ta.split(fn.LeastSquares(1.0, target.diag()) + 0 * fn.LogDet())).x
    close(x, target.relu().diag(), 1e-3)


def test_a_callable_with_a_mask_for_each_sample_needs_no_adjoint():
    masks, y = torch.rand(3, 5).double() + 0.5, torch.randn(3, 5).double()
    fit = fn.LeastSquares(ta.operators.MatrixFree(lambda x: x * masks, in_shape=5), y)
    right = torch.nn.functional.softshrink(masks * y, 0.3) / masks**2
    close(ta.solve(ta.split(fit + fn.L1(0.3))).x, right, 1e-6)
