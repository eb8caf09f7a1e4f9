"""Each layer against an independent solver."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import skimage
import sklearn.datasets
import sklearn.linear_model
import torch

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import close, definite, optimum, randn


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("name", "rows"), [("diabetes", 442), ("wine", 178), ("digits", 40)])
def test_lasso_matches_scikit_learn_on_real_tables(name, rows, positive, dtype):
    A, y = (
        a[:rows].astype(float) for a in getattr(sklearn.datasets, f"load_{name}")(return_X_y=True)
    )
    weight = 1e-3 * np.abs(A.T @ y).max()
    reference = sklearn.linear_model.Lasso(
        weight / rows, fit_intercept=False, positive=positive, tol=1e-12, max_iter=10**6
    )
    wanted = reference.fit(A, y).coef_
    x = ta.nn.Lasso(A, weight, nonnegative=positive)(torch.tensor(y, dtype=dtype))
    assert x.dtype == dtype
    got, best = (
        np.sum((A @ z - y) ** 2) / 2 + weight * np.abs(z).sum() for z in (x.numpy(), wanted)
    )
    assert got <= best * (1 + 1e-5)
    assert ((x == 0).numpy() == (wanted == 0)).all()


def test_a_trained_weight_stays_positive():
    weight = torch.nn.Parameter(torch.tensor(0.1))
    layers = [ta.nn.Lasso(torch.eye(2), weight), ta.nn.SparseCoder(torch.eye(2), fn.L1(weight))]
    with torch.no_grad():
        weight -= 0.6
    assert layers[0].weight == layers[1].penalty.weight == 0.5
    for layer in layers:
        close(layer(torch.tensor([2.0, 0.4])), [1.5, 0], 1e-3)


@pytest.mark.parametrize(
    ("penalty", "written"),
    [
        (fn.GroupL1(0.8, 3), lambda x: (0.8 * (cp.norm(x[:3]) + cp.norm(x[3:])), [])),
        (fn.Ball(0.3), lambda x: (0, [cp.norm(x) <= 0.3])),
        (fn.Simplex(2.0), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
        (fn.Huber(2.0, 0.1), lambda x: (cp.sum(cp.huber(x, 0.1)), [])),
        (fn.L1(0.2) + fn.Quadratic(0.5), lambda x: (0.2 * cp.norm1(x) + cp.sum_squares(x) / 4, [])),
    ],
)
def test_sparse_coder(penalty, written):
    A, y, x = randn(8, 6), randn(8), cp.Variable(6)
    term, constraints = written(x)
    optimum(cp.sum_squares(A.numpy() @ x - y.numpy()) / 2 + term, constraints)
    close(ta.nn.SparseCoder(A, penalty)(y), x.value, 1e-5)


def test_a_denoiser_in_a_layer_is_trained():
    network = torch.nn.Linear(4, 4)
    layer = ta.nn.SparseCoder(torch.randn(3, 4), fn.Denoiser(network), iterations=3).double()
    layer(randn(2, 3)).sum().backward()
    assert list(layer.parameters()) == list(network.parameters())
    assert network.weight.grad.abs().sum() > 0


def test_complex_lasso():
    A, y = randn(5, 7, dtype=torch.complex128), randn(5, dtype=torch.complex128)
    x = cp.Variable(7, complex=True)
    optimum(cp.sum_squares(A.numpy() @ x - y.numpy()) / 2 + 0.5 * cp.norm1(x))
    close(ta.nn.Lasso(A, 0.5)(y), x.value, 1e-5)


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_qp_with_equalities_and_infinite_bounds(rank):
    root, q, A, x = randn(rank, 5), randn(5), torch.cat([randn(3, 5), torch.eye(5)]), cp.Variable(5)
    lower, upper = torch.tensor(
        [[0.5, -torch.inf, -torch.inf] + [-1] * 5, [0.5, 0.2, torch.inf] + [1] * 5]
    )
    rows, P = A.numpy() @ x, root.T @ root
    optimum(
        cp.quad_form(x, cp.psd_wrap(P.numpy())) / 2 + q.numpy() @ x,
        [rows[0] == 0.5, rows[1] <= float(upper[1]), cp.abs(x) <= 1],
    )
    close(ta.nn.QP(P, A, lower, upper)(q), x.value, 1e-5)


def test_qp_with_data_for_each_sample():
    P, A, q, lower = (
        torch.stack([definite(3), definite(3)]),
        randn(2, 2, 3),
        randn(2, 3),
        randn(2, 2),
    )
    upper = lower + torch.tensor([[0.0, 1], [1, 0]])
    close(ta.nn.QP(P, A, lower, upper)(q)[1], ta.nn.QP(P[1], A[1], lower[1], upper[1])(q[1]), 1e-7)


def test_total_variation_is_scikit_images():
    image = skimage.data.camera()[200:224, 200:220] / 255 + 0.1 * randn(24, 20).numpy()
    wanted = skimage.restoration.denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=20_000)
    close(ta.nn.TotalVariation(0.1)(torch.tensor(image).float()), wanted, 2e-3)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("periodic", [True, False])
def test_total_variation_deblurring(isotropic, periodic):
    y, x = randn(5, 4), cp.Variable((5, 4))
    down, across = (np.roll(np.eye(n), 1, 1) - np.eye(n) for n in (5, 4))
    blurred = x + 0.3 * down @ x
    down[-1], across[-1] = down[-1] * periodic, across[-1] * periodic
    gradients = cp.vstack([cp.vec(down @ x, "C"), cp.vec(x @ across.T, "C")])
    variation = cp.sum(cp.norm(gradients, 2 if isotropic else 1, axis=0))
    optimum(cp.sum_squares(blurred - y.numpy()) / 2 + 0.2 * variation)
    layer = ta.nn.TotalVariation(0.2, kernel=[[0.3], [0.7]], isotropic=isotropic, periodic=periodic)
    close(layer(y), x.value, 1e-4)


@pytest.mark.parametrize("size", [(2, 3), (4, 1)])
def test_total_variation_with_an_unknown_boundary(size):
    y, kernel, weights = randn(5, 4), randn(*size).abs(), 0.1 + randn(5, 4).abs() / 10
    margins = [((k - 1) // 2, k // 2) for k in size]
    continued = np.pad(weights, margins, "edge")
    x, basis = cp.Variable(continued.shape), np.eye(continued.size).reshape(-1, *continued.shape)
    blur = np.stack([scipy.signal.convolve2d(e, kernel, "valid").ravel() for e in basis], 1)
    down, across = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in x.shape)
    gradients = cp.vstack([cp.vec(down @ x, "C"), cp.vec(x @ across.T, "C")])
    misfit = cp.sum_squares(blur @ cp.vec(x, "C") - y.numpy().ravel()) / 2
    optimum(misfit + continued.ravel() @ cp.norm(gradients, 2, axis=0))
    layer = ta.nn.TotalVariation(weights, kernel=kernel, boundary="unknown")
    close(layer.solve(y).x, x.value, 1e-4)
    close(layer(y), x.value[margins[0][0] :, margins[1][0] :][:5, :4], 1e-4)


def test_robust_pca():
    matrix, low = randn(6, 1) @ randn(1, 5) + 4 * (torch.rand(6, 5) < 0.1), cp.Variable((6, 5))
    best = optimum(cp.normNuc(low) + cp.sum(cp.abs(matrix.numpy() - low)) / 6**0.5)
    L, S = ta.nn.RobustPCA()(matrix)
    close(L + S, matrix, 1e-6)
    close(torch.linalg.svdvals(L).sum() + S.abs().sum() / 6**0.5, best, 1e-6)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_completion_fills_nan_at_any_scale(scale):
    matrix = torch.rand(20, 2) @ torch.rand(2, 15)
    holed = torch.where(torch.rand(20, 15) < 0.7, scale * matrix, torch.nan)
    close(ta.nn.NonnegativeCompletion(2, tol=1e-5)(holed) / scale, matrix, 2e-2)


def test_sparse_recovery_ignores_the_scale_of_signals_and_columns():
    A, x = randn(40, 80), randn(5, 80) * (torch.rand(5, 80) < 0.05)
    lengths = torch.logspace(-2, 2, 80).double()
    estimate = ta.nn.SparseRecovery(A)(x @ A.T)
    close(estimate, x, 1e-2)
    close(ta.nn.SparseRecovery(A)(1e3 * x @ A.T) / 1e3, estimate)
    close(ta.nn.SparseRecovery(A * lengths)(x @ A.T) * lengths, estimate)


@pytest.mark.filterwarnings("ignore:the backward pass")  # The weight passes close to zero.
def test_a_layer_trains_inside_a_network():
    lasso = ta.nn.Lasso(
        torch.nn.Parameter(torch.randn(6, 9)), torch.nn.Parameter(torch.tensor(0.2))
    )
    model = torch.nn.Sequential(torch.nn.Linear(4, 6), lasso, torch.nn.Linear(9, 1))
    x, optimizer, losses = torch.randn(16, 4), torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(25):
        losses.append((model(x) - x[:, :1]).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 5
