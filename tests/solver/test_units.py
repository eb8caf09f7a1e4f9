"""The standard problems have the same answer and status in any units."""

import functools

import numpy as np
import pytest
import torch
from sklearn import datasets

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

WINE, KINDS = datasets.load_wine(return_X_y=True)
Z = ((WINE - WINE.mean(0)) / WINE.std(0))[::4, :6]
LABELS, S, EYE = KINDS[::4] == 1, np.corrcoef(WINE.T[:6]), np.eye(6)
RNG = np.random.default_rng(0)
A, POINT, COST = RNG.standard_normal((3, 6)), RNG.random(6), RNG.random(6)
A[0], POINT[0], COST[0] = 1, 3, 3


def inner_products(X):
    rows = torch.as_tensor(A, dtype=X.dtype)
    return ((rows @ X) * rows).sum(-1)


def constraint(u):
    return fn.Affine(A, u * A @ POINT)


# From a unit to two terms whose minimiser is in that unit.
PROBLEMS = {
    "covariance": lambda u: (fn.LogDet() + fn.Linear(S / u), fn.L1(0.1 / u * (1 - EYE))),
    "determinant": lambda u: (fn.LogDet(), fn.Affine(op.Diagonal(S > 0.2), u * S * (S > 0.2))),
    "correlation": lambda u: (
        fn.LeastSquares(1.0, 3 * u * (S - EYE)) + fn.Affine(op.Diagonal(EYE), u * EYE),
        fn.PSD(),
    ),
    "semidefinite": lambda u: (
        fn.Linear(S) + fn.Affine(op.MatrixFree(inner_products, in_shape=(6, 6), out_shape=3), u),
        fn.PSD(),
    ),
    "cone": lambda u: (fn.Linear(COST) + constraint(u), fn.SecondOrderCone()),
    "basis pursuit": lambda u: (constraint(u), fn.L1(COST)),
    "linear": lambda u: (fn.Linear(COST / u) + constraint(u), fn.NonNegative()),
    "ball": lambda u: (fn.Linear(A[1]) + fn.Ball(u), fn.NonNegative()),
    "entropy": lambda u: (constraint(u), fn.Entropy()),
    "quantile": lambda u: (fn.Quantile(0.8, u * Z[:, 0]) @ Z[:, 1:4], fn.Zero()),
    "machine": lambda u: (fn.Hinge(LABELS) @ (Z / u), fn.Quadratic(u**-2)),
    "logistic": lambda u: (fn.Logistic(LABELS) @ (Z / u), fn.L1(2 / u)),
}
HAVE_PROXES = ["covariance", "determinant", "cone", "basis pursuit", "linear", "entropy"]


@functools.cache
def reference(name):
    return ta.solve(ta.split(sum(PROBLEMS[name](1.0))))


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 3e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", PROBLEMS)
def test_answer_status_and_effort(name, unit, dtype, tol):
    terms, right = PROBLEMS[name](unit), reference(name)
    for problem in [ta.split(sum(terms)), *([ta.Problem(terms)] if name in HAVE_PROXES else [])]:
        found = ta.solve(problem.to(dtype), max_iterations=2 * int(right.iterations) + 200)
        assert found.converged
        assert (found.x / unit - right.x).norm() <= tol * right.x.norm()


def test_each_sample_has_its_own_units():
    units = np.array([1e-9, 1, 1e9])[:, None, None]
    found = ta.solve(ta.Problem(PROBLEMS["covariance"](units)), max_iterations=200)
    assert (found.y / torch.tensor(units) - reference("covariance").x).abs().max() < 1e-6


def test_a_function_with_only_a_prox_sets_the_penalty_too():
    class Barrier(fn.Function):
        def prox(self, v, t):
            root = (v.square() + 4 * t).sqrt()
            return torch.where(v > 0, (v + root) / 2, 2 * t / (root - v))

    prices = 1e9 * torch.tensor(COST)
    found = ta.solve(ta.Problem([fn.Linear(prices), Barrier()]), max_iterations=200)
    assert (found.y * prices - 1).abs().max() < 1e-6


DAYS = np.arange(0, 365, 7.0)


def with_a_mean_date(f, epoch):
    """Weights that sum to one: the two rows are nearly parallel if the dates count from afar."""
    rows = np.stack([np.ones_like(DAYS), DAYS + epoch])
    return ta.split(f + fn.Affine(rows, np.array([1.0, epoch + 230])))


@pytest.mark.parametrize(
    ("f", "epoch", "dtype"),
    [
        (fn.Entropy(), 739_000, torch.float64),
        (fn.Entropy(), 739_000, torch.float32),
        (fn.Linear(np.cos(DAYS / 40) + DAYS / 300) + fn.Ball(0.3), 45_000, torch.float32),
    ],
)
def test_constraints_on_dates_have_one_answer_whatever_the_epoch(f, epoch, dtype):
    right = ta.solve(with_a_mean_date(f, -180)).x
    found = ta.solve(with_a_mean_date(f, epoch).to(dtype))
    assert found.converged
    assert (found.x - right).norm() <= 1e-2 * right.norm()


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
def test_a_date_beside_a_simplex_is_met_or_reported():
    f = fn.LeastSquares(1.0, np.cos(DAYS) / 10) + fn.GroupL1(0.1) + fn.NonNegative()
    problem = ta.split(
        f + fn.Simplex() + fn.Affine(DAYS[None] + 2_459_000, np.array([2_459_230.0]))
    )
    found = ta.solve(problem.to(torch.float32), max_iterations=300)
    assert not found.converged or abs(found.x.numpy() @ DAYS - 230) < 1


def test_rows_of_a_constraint_may_have_units_of_their_own():
    def most_even_weights(table):
        problem = ta.split(fn.Entropy() + fn.Simplex() + fn.Affine(table.T, table[:120].mean(0)))
        return ta.solve(problem, tol=1e-6)

    found, right = most_even_weights(WINE * np.logspace(-4, 4, 13)), most_even_weights(WINE)
    assert found.iterations <= 2 * right.iterations
    assert (found.x - right.x).norm() <= 1e-3 * right.x.norm()
