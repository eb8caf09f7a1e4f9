"""Seeded problems for the hunt of derivatives: one family for each layer and each function.

A family takes a generator and a size factor, 1 or 10, which multiplies the number of unknowns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import skimage.data
import sklearn.datasets
import torch
from torch import Tensor

import torchadmm as ta
from benchmarks.correctness.exact_total_variation import exact_gradients
from torchadmm import functions as fn
from torchadmm import operators as op

Generator = np.random.Generator


class Case(NamedTuple):
    """The answer is a function of the arrays, which all get a gradient.

    Attributes:
        forward: From the arrays, as tensors, to the answer at the library's defaults.
        problem: From the same to what that solves, unless its depth is fixed.
        answer: From the problem's state to the same answer.
        exact: From the answer's gradient to those of the arrays, where differences are too slow.
    """

    arrays: list[Any]
    forward: Callable[..., Tensor]
    problem: Callable[..., Any] | None = None
    answer: Callable[[ta.State], Tensor] = lambda state: state.x
    exact: Callable[..., list[Any]] | None = None


FAMILIES: dict[str, Callable[[Generator, int], Case]] = {}


def family(make: Callable[[Generator, int], Case]) -> Callable[[Generator, int], Case]:
    FAMILIES[make.__name__.replace("_", " ")] = make
    return make


def _layer(make: Callable[..., Any], y: Any, *others: Any, **fields: Any) -> Case:
    def forward(y: Tensor, *others: Tensor) -> Tensor:
        result: Tensor = make(*others)(y)
        return result[0] if isinstance(result, tuple) else result

    return Case([y, *others], forward, lambda y, *others: make(*others).problem(y), **fields)


def _coder(make: Callable[..., Any], *arrays: Any) -> Case:
    return _layer(make, *arrays, answer=lambda state: state.y)


def _objective(make: Callable[..., fn.Function], *arrays: Any) -> Case:
    def problem(*tensors: Tensor) -> ta.Problem:
        return ta.split(make(*tensors))

    return Case(list(arrays), lambda *tensors: ta.solve(problem(*tensors)).x, problem)


def _side(usual: int, factor: int) -> int:
    return round(usual * factor**0.5)


def _single(array: Any) -> Tensor:
    """Data that gets no gradient, rounded as the arrays are."""
    return torch.tensor(array, dtype=torch.float32)


def _regression(rng: Generator, rows: int, columns: int, *batch: int) -> tuple[Any, Any]:
    A = rng.standard_normal((rows, columns)) / rows**0.5
    x = rng.standard_normal((*batch, columns)) * (rng.random((*batch, columns)) < 0.15)
    return x @ A.T + 0.05 * rng.standard_normal((*batch, rows)), A


def _photograph(rng: Generator, side: int, picture: Any = None) -> Any:
    picture = skimage.data.camera() if picture is None else picture
    top, left = rng.integers(min(picture.shape[:2]) - side, size=2)
    crop = picture[top : top + side, left : left + side] / 255
    return crop + 0.1 * rng.standard_normal(crop.shape)


def _steps(rng: Generator, size: int) -> Any:
    levels = np.cumsum(rng.standard_normal(size) * (rng.random(size) < 8 / size))
    return levels + 0.3 * rng.standard_normal(size)


def _trend(rng: Generator, size: int) -> Any:
    corners = np.interp(np.linspace(0, 5, size), np.arange(6), rng.standard_normal(6))
    return corners + 0.2 * rng.standard_normal(size)


def _differences(size: int, order: int) -> Any:
    D = scipy.sparse.eye_array(size, format="csr", dtype=np.float32)
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def _symmetric(rng: Generator, size: int) -> Any:
    square = rng.standard_normal((size, size))
    return (square + square.T) / 2


@family
def Lasso(rng: Generator, k: int) -> Case:
    return _coder(ta.nn.Lasso, *_regression(rng, 25 * k, 50 * k, 16), 0.05)


@family
def Lasso_on_digits(rng: Generator, k: int) -> Case:
    digits = rng.permutation(sklearn.datasets.load_digits().data)[: 30 * k + 16]
    digits /= np.linalg.norm(digits, axis=1, keepdims=True)
    return _coder(ta.nn.Lasso, digits[:16], digits[16:].T, 0.05)


@family
def nonnegative_Lasso(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 25 * k, 50 * k, 16)
    return _coder(lambda A, w: ta.nn.Lasso(A, w, nonnegative=True), y, A, 0.05)


def _sparse_coder(name: str, penalty: Callable[[Tensor], fn.Function], value: float) -> None:
    def make(rng: Generator, k: int) -> Case:
        y, A = _regression(rng, 32 * k, 48 * k, 4)
        return _coder(lambda A, w: ta.nn.SparseCoder(A, penalty(w)), y, A, value)

    FAMILIES[f"SparseCoder with {name}"] = make


_sparse_coder("GroupL1", lambda weight: fn.GroupL1(weight, 4), 0.15)
_sparse_coder("MCP", lambda weight: fn.MCP(weight, 8.0), 0.15)
_sparse_coder("SCAD", lambda weight: fn.SCAD(weight, 9.0), 0.15)
_sparse_coder("Huber", lambda weight: fn.Huber(weight, 0.05), 1.0)
_sparse_coder("Ball", fn.Ball, 1.0)
_sparse_coder("Simplex", fn.Simplex, 3.0)
_sparse_coder("L1Ball", fn.L1Ball, 3.0)
_sparse_coder("a centre", fn.L1(0.1).centred, 0.2)


def _convolutional(kind: Any, y: Any, filters: Any, **options: Any) -> Case:
    def make(filters: Tensor, weight: Tensor) -> Any:
        layer = kind(*filters.shape[1::-1], filters.shape[2:], weight, **options)
        del layer.filters
        layer.filters = filters
        return layer

    return _coder(make, y, filters / filters[0].size ** 0.5, 0.1)


@family
def ConvLasso2d(rng: Generator, k: int) -> Case:
    y = _photograph(rng, _side(16, k))[None]
    return _convolutional(ta.nn.ConvLasso2d, y - y.mean(), rng.standard_normal((6, 1, 5, 5)))


@family
def circular_ConvLasso1d(rng: Generator, k: int) -> Case:
    y, filters = 0.2 * rng.standard_normal((3, 2, 100 * k)), rng.standard_normal((4, 2, 7))
    return _convolutional(ta.nn.ConvLasso1d, y, filters, padding_mode="circular", nonnegative=True)


@family
def Sparse(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 40 * k, 40 * k, 4)
    return _coder(lambda A: ta.nn.SparseCoder(A, fn.Sparse(4 * k)), y, A)


@family
def QP(rng: Generator, k: int) -> Case:
    root, A = rng.standard_normal((20 * k, 20 * k)), rng.standard_normal((40 * k, 20 * k))
    P, q = _single(root @ root.T / len(root) + 0.1 * np.eye(len(root))), 2 * root[:4]
    return _layer(lambda A, upper: ta.nn.QP(P, A, upper=upper), q, A, 1 + rng.random(len(A)))


@family
def isotonic_QP(rng: Generator, k: int) -> Case:
    q = -np.linspace(0, 3, 1000 * k) - rng.standard_normal(1000 * k)
    return _layer(lambda: ta.nn.QP(1.0, _differences(len(q), 1), lower=0.0), q)


@family
def LearnedQP(rng: Generator, k: int) -> Case:
    """With a few equalities, whose values get a gradient too."""
    n = 12 * k
    root, A = rng.standard_normal((n, n)), rng.standard_normal((2 * n, n)) / n**0.5
    equal = torch.arange(2 * n) < n // 4
    net = ta.nn.LearnedQP(_single(root @ root.T / n + 0.1 * np.eye(n)), _single(A), equal)

    def data(q: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return q, upper.where(equal, -torch.inf), upper

    return Case(
        [2 * rng.standard_normal((4, n)), np.where(equal, 0.05, 1) * (1 + rng.random(2 * n))],
        lambda *tensors: net.solve(*data(*tensors)).x,
        lambda *tensors: net.problem(*data(*tensors)),
    )


def _total_variation(y: Any, weight: float, kernel: Any = None) -> Case:
    def make(weight: Tensor) -> ta.nn.TotalVariation:
        blur = None if kernel is None else _single(kernel)
        return ta.nn.TotalVariation(weight, y.ndim, kernel=blur)

    def exact(gradient: Any, y: Any, weight: Any) -> list[Any]:
        return exact_gradients(y, float(weight), gradient, kernel)

    return _layer(make, y, weight, exact=exact)


@family
def TotalVariation_of_signals(rng: Generator, k: int) -> Case:
    return _total_variation(_steps(rng, 1600 * k), rng.choice([1.0, 10.0]))


@family
def TotalVariation_of_photographs(rng: Generator, k: int) -> Case:
    return _total_variation(_photograph(rng, _side(32, k)), rng.choice([0.05, 0.1, 0.3]))


@family
def anisotropic_TotalVariation(rng: Generator, k: int) -> Case:
    y = _photograph(rng, _side(32, k))
    return _layer(lambda weight: ta.nn.TotalVariation(weight, isotropic=False), y, 0.1)


@family
def TotalVariation_with_a_blur(rng: Generator, k: int) -> Case:
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    return _total_variation(_photograph(rng, _side(24, k)), 0.05, kernel)


@family
def RobustPCA(rng: Generator, k: int) -> Case:
    side = _side(20, k)
    spikes = 3 * rng.standard_normal((side, side)) * (rng.random((side, side)) < 0.05)
    noise = 0.05 * rng.standard_normal((side, side))
    low_rank = rng.standard_normal((side, 2)) @ rng.standard_normal((2, side))
    return _layer(ta.nn.RobustPCA, low_rank + spikes + noise, side**-0.5)


@family
def NonnegativeCompletion(rng: Generator, k: int) -> Case:
    side = _side(15, k)
    matrix = rng.random((side, 2)) @ rng.random((2, side)) + 0.01 * rng.random((side, side))
    layer, mask = ta.nn.NonnegativeCompletion(2), torch.tensor(rng.random((side, side)) < 0.7)
    return Case(
        [matrix],
        lambda matrix: layer(matrix, mask),
        lambda matrix: layer.problem(matrix, mask),
        lambda state: state.blocks[3] @ state.blocks[4],
    )


@family
def GraphicalLasso(rng: Generator, k: int) -> Case:
    table = sklearn.datasets.load_breast_cancer().data
    table = rng.permutation(table)[:200, rng.permutation(30)[: 9 if k == 1 else 30]]
    return _coder(ta.nn.GraphicalLasso, np.corrcoef(table.T), 0.1)


def _network(layer: torch.nn.Module, y: Any) -> Case:
    return Case([y], lambda y: layer.to(y.dtype)(y))


@family
def SparseRecovery(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 25 * k, 50 * k, 4)
    return _network(ta.nn.SparseRecovery(_single(A), 8), y)


@family
def ImageRecovery(rng: Generator, k: int) -> Case:
    y = _photograph(rng, _side(16, k))
    blur = op.Convolution(torch.ones(3, 3) / 9, y.shape)
    return _network(ta.nn.ImageRecovery(blur, 3, snr=20), y)


@family
def Frozen(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 25 * k, 50 * k, 4)
    return _network(ta.nn.Frozen(ta.nn.Lasso(_single(A), iterations=16)), y)


@family
def trend_filter(rng: Generator, k: int) -> Case:
    D = _differences(200 * k, 2)
    return _objective(
        lambda y, w: fn.LeastSquares(1.0, y) + fn.L1(w) @ D, _trend(rng, 200 * k), 5.0 * k
    )


@family
def trend_filter_without_a_matrix(rng: Generator, k: int) -> Case:
    D = op.MatrixFree(lambda x: x.diff(2), in_shape=50 * k, out_shape=50 * k - 2)
    return _objective(
        lambda y, w: fn.LeastSquares(1.0, y) + fn.L1(w) @ D, _trend(rng, 50 * k), 1.0 * k
    )


@family
def fused_lasso_in_a_Box(rng: Generator, k: int) -> Case:
    D = _differences(200 * k, 1)

    def objective(y: Tensor, weight: Tensor, upper: Tensor) -> fn.Function:
        return fn.LeastSquares(1.0, y) + fn.L1(weight) @ D + fn.L1(0.1) + fn.Box(-0.8, upper)

    y = _steps(rng, 200 * k)
    return _objective(objective, y - y.mean(), 1.0, 0.3)


@family
def wavelets_and_NonNegative(rng: Generator, k: int) -> Case:
    y = _photograph(rng, _side(16, k))
    W = op.Wavelet(y.shape)
    return _objective(
        lambda y, w: fn.LeastSquares(1.0, y) + fn.L1(w) @ W + fn.NonNegative(), y - y.mean(), 0.05
    )


@family
def GroupL1_across_tasks(rng: Generator, k: int) -> Case:
    def objective(Y: Tensor, A: Tensor, weight: Tensor) -> fn.Function:
        return fn.LeastSquares(A, Y) + fn.GroupL1(weight, dim=-2) + fn.L1(0.05)

    return _objective(objective, *_regression(rng, 30 * k, 12 * k, 4), 0.3)


def _classes(rng: Generator, k: int) -> tuple[Any, Tensor]:
    table, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    rows, columns = rng.permutation(len(table))[: 50 * k], rng.permutation(30)[: 3 * k]
    return ((table - table.mean(0)) / table.std(0))[rows][:, columns], _single(labels[rows])


@family
def Logistic(rng: Generator, k: int) -> Case:
    A, labels = _classes(rng, k)
    return _objective(lambda A, weight: fn.Logistic(labels) @ A + fn.L1(weight), A, 1.0)


@family
def Hinge(rng: Generator, k: int) -> Case:
    A, labels = _classes(rng, k)
    return _objective(lambda A, ridge: fn.Hinge(labels) @ A + fn.Quadratic(ridge), A, 1.0)


@family
def Poisson(rng: Generator, k: int) -> Case:
    """Equal counts side by side would put the solution on a kink, so none are whole."""
    counts = rng.poisson(10 * np.exp(_trend(rng, 100 * k))) + 0.1 + rng.random(100 * k)
    D = _differences(100 * k, 1)
    return _objective(lambda counts, weight: fn.Poisson(counts) + fn.L1(weight) @ D, counts, 0.47)


@family
def Quantile(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 60 * k, 4 * k)

    def problem(y: Tensor, A: Tensor) -> ta.Problem:
        return ta.Problem([fn.Zero(), fn.Quantile(0.3)], [A, 1.0], y)

    return Case([y, A], lambda *tensors: ta.solve(problem(*tensors)).x, problem)


@family
def Entropy_on_an_Affine_set(rng: Generator, k: int) -> Case:
    A = rng.random((3 * k, 20 * k))
    b = A @ rng.dirichlet(np.ones(20 * k))
    return _objective(lambda A, b: fn.Entropy() + fn.Affine(A, b), A, b)


@family
def Linear_program(rng: Generator, k: int) -> Case:
    A = rng.standard_normal((6 * k, 15 * k))
    b, costs = A @ rng.random(15 * k), _single(rng.random(15 * k))
    return _objective(lambda A, b: fn.Linear(costs) + fn.Affine(A, b) + fn.NonNegative(), A, b)


@family
def LogDet(rng: Generator, k: int) -> Case:
    draws = rng.standard_normal((_side(6, k), 3 * _side(6, k)))
    return _objective(lambda S, w: fn.Linear(S) + fn.LogDet() + fn.L1(w), np.cov(draws), 0.1)


@family
def PSD(rng: Generator, k: int) -> Case:
    target = _symmetric(rng, _side(8, k))
    return _objective(lambda Y, w: fn.LeastSquares(1.0, Y) + fn.PSD() + fn.L1(w), target, 0.1)


@family
def SecondOrderCone(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 30 * k, 20 * k, 4)
    return _objective(lambda y, A: fn.LeastSquares(A, y) + fn.SecondOrderCone(), y, A)


def _observed(rng: Generator, side: int) -> tuple[Any, op.Operator]:
    low_rank = rng.standard_normal((side, 2)) @ rng.standard_normal((2, side))
    mask = op.Diagonal(_single(rng.random((side, side)) < 0.7))
    return low_rank + 0.1 * rng.standard_normal((side, side)), mask


@family
def Nuclear(rng: Generator, k: int) -> Case:
    Y, mask = _observed(rng, _side(15, k))
    return _objective(lambda Y, w: fn.LeastSquares(mask, Y) + fn.Nuclear(w), Y, 0.5)


@family
def Rank(rng: Generator, k: int) -> Case:
    Y, mask = _observed(rng, _side(15, k))
    return _objective(lambda Y: fn.LeastSquares(mask, Y) + fn.Rank(2), Y)


@family
def Boolean(rng: Generator, k: int) -> Case:
    """Its own entries have no gradient, but those that are fitted around them have."""
    D = _single(np.eye(10 * k, 20 * k))
    y, A = _regression(rng, 60 * k, 20 * k)
    y = y + A[:, : 10 * k] @ rng.integers(2, size=10 * k)
    return _objective(lambda y, A: fn.LeastSquares(A, y) + fn.Boolean() @ D, y, A)


@family
def Smooth(rng: Generator, k: int) -> Case:
    """The callable hides its target, and a float32 matrix, in a closure."""
    y, A = _regression(rng, 20 * k, 10 * k)

    def objective(y: Tensor, weight: Tensor) -> fn.Function:
        matrix = _single(A).to(y.dtype)
        loss = fn.Smooth(lambda x: (x @ matrix.T - y).cosh().sum(-1), A.shape[1])
        return loss + fn.L1(weight)

    return _objective(objective, y, 0.05)


def _game(rng: Generator, size: int) -> tuple[Any, Any]:
    square = rng.standard_normal((size, size)) / size**0.5
    return square - square.T + 0.3 * np.eye(size), rng.standard_normal(size)


@family
def AffineMap(rng: Generator, k: int) -> Case:
    return _objective(lambda M, q: fn.AffineMap(M, q) + fn.NonNegative(), *_game(rng, 20 * k))


@family
def Monotone(rng: Generator, k: int) -> Case:
    M, q = _game(rng, 5 * k)

    def objective(q: Tensor) -> fn.Function:
        matrix = _single(M).to(q.dtype)
        return fn.Monotone(lambda x: x @ matrix.T + x.tanh() + q, len(q)) + fn.Box(-0.5, 0.5)

    return _objective(objective, q)


@family
def Denoiser(rng: Generator, k: int) -> Case:
    y, A = _regression(rng, 20 * k, 30 * k)
    prior = fn.Denoiser(lambda v: v - 0.3 * (3 * v).tanh() - 0.05 * v)
    return _objective(lambda y, A: fn.LeastSquares(A, y) + prior, y, A)
