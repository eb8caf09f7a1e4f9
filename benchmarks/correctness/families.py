"""Seeded families of awkward problems, each with the objective that CVXPY finds for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from sklearn import datasets

import torchadmm as ta
from torchadmm import functions as fn


class Case(NamedTuple):
    problem: ta.Problem
    error: Callable[[ta.Solution], float]
    """The relative excess of the objective, or the relative violation of a constraint if larger."""


def _optimum(objective: Any, constraints: Any = ()) -> float:
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    return float(cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight))


def _rounded(dtype: torch.dtype, *arrays: Any) -> tuple[list[torch.Tensor], list[Any]]:
    """The data in `dtype`, and the same numbers in float64 for the reference."""
    tensors = [torch.tensor(array, dtype=dtype) for array in arrays]
    return tensors, [tensor.double().numpy() for tensor in tensors]


def _lasso(A: Any, y: Any, weight: float, dtype: torch.dtype, positive: bool = False) -> Case:
    data, (A, y) = _rounded(dtype, A, y)
    # The reference needs its problem scaled by hand.
    lengths, size = np.linalg.norm(A, axis=0), np.linalg.norm(y) or 1.0
    lengths[lengths == 0] = lengths.max()
    z = cp.Variable(A.shape[1], nonneg=positive)
    scaled = cp.sum_squares(A / lengths @ z - y / size) / 2 + weight / size / lengths @ cp.abs(z)
    _optimum(scaled)

    def value(x: Any) -> float:
        return float(np.sum((A @ x - y) ** 2) / 2 + weight * np.abs(x).sum())

    best = value(z.value * size / lengths)
    penalty = fn.L1(weight) + fn.NonNegative() if positive else fn.L1(weight)
    return Case(
        ta.Problem([fn.LeastSquares(*data), penalty]),
        lambda solution: (
            (value(solution.y.double().numpy()) - best) / (best if weight and best else size**2)
        ),
    )


def _regression(rng: np.random.Generator) -> tuple[Any, Any, Any]:
    m, n = [(30, 60), (80, 25), (40, 40)][rng.integers(3)]
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n) * (rng.random(n) < 0.25)
    return A, x, A @ x + 0.1 * rng.standard_normal(m)


def _weight(rng: np.random.Generator, A: Any, y: Any) -> float:
    return float(np.abs(A.T @ y).max() * 10 ** rng.uniform(-3, -0.3))


def plain(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A, _, y = _regression(rng)
    return _lasso(A, y, _weight(rng, A, y), dtype, positive=bool(rng.integers(2)))


def column_scales(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A, x, y = _regression(rng)
    A = A * np.logspace(-3, 3, len(x))
    y = A @ x + 0.1 * rng.standard_normal(len(y)) if rng.integers(2) else y
    return _lasso(A, y, _weight(rng, A, y) if rng.integers(2) else 0.1, dtype)


def real_tables(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    loaders = [
        lambda: datasets.load_diabetes(scaled=False),
        datasets.load_wine,
        datasets.load_breast_cancer,
        datasets.load_digits,
    ]
    table = loaders[rng.integers(4)]()
    count = table.data.shape[1] // 2 if rng.random() < 0.3 else len(table.data)
    chosen = rng.permutation(len(table.data))[:count]
    A, y = table.data[chosen], table.target[chosen] + 1.0
    return _lasso(A, y, float(np.abs(A.T @ y).max() * 10 ** rng.uniform(-6, -1)), dtype)


def duplicate_and_zero_columns(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A, _, y = _regression(rng)
    A = np.hstack([A, A[:, :8], np.zeros((len(A), 3))])
    return _lasso(A, y, _weight(rng, A, y), dtype)


def scaled_data(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A, _, y = _regression(rng)
    A, y = A * rng.choice([1e-6, 1, 1e6]), y * rng.choice([1e-6, 1e6])
    return _lasso(A, y, _weight(rng, A, y), dtype)


def extreme_weights(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A, _, y = _regression(rng)
    weight = float(np.abs(A.T @ y).max() * rng.choice([0, 0, 0.999, 1.5, 1e6]))
    return _lasso(A, y * (rng.random() < 0.85), weight, dtype)


def quadratic_programs(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    n, m = 20, 30
    root = rng.standard_normal((rng.choice([n // 2, 2 * n]), n))
    A = np.vstack([rng.standard_normal((m - 10, n)), np.eye(n)])
    middle = A @ rng.standard_normal(n)
    width = rng.random(len(A)) * (np.arange(len(A)) > 3)
    lower = np.where((np.arange(len(A)) // 5) == 2, -np.inf, middle - width)
    scale = 10 ** rng.uniform(-2, 2, len(A))
    arrays = (root.T @ root, 5 * rng.standard_normal(n), A * scale[:, None], lower * scale)
    data, (P, q, A, lower, upper) = _rounded(dtype, *arrays, (middle + width) * scale)
    x, finite = cp.Variable(n), np.isfinite(lower)
    rows = cp.multiply(A @ x, 1 / scale)
    best = _optimum(
        cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x,
        [rows[finite] >= (lower / scale)[finite], rows <= upper / scale],
    )

    def error(solution: ta.Solution) -> float:
        x = solution.x.double().numpy()
        violation = (np.maximum(lower - A @ x, A @ x - upper) / scale).max()
        size = abs(x @ P @ x / 2) + abs(q @ x)
        return max(abs(x @ P @ x / 2 + q @ x - best) / size, violation / np.abs(middle).max())

    return Case(ta.Problem([fn.Quadratic(*data[:2]), fn.Box(*data[3:])], [data[2], -1]), error)


def _constrained(problem: ta.Problem, best: float, operators: list[Any], b: Any) -> Case:
    def error(solution: ta.Solution) -> float:
        blocks = [x.double().numpy() for x in solution.state.blocks]
        violation = np.linalg.norm(sum(A @ x for A, x in zip(operators, blocks, strict=True)) - b)
        excess = abs(float(problem.objective(solution.state)) - best) / abs(best)
        return max(excess, float(violation / np.linalg.norm(b)))

    return Case(problem, error)


def basis_pursuit(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A, x = rng.standard_normal((20, 50)), rng.standard_normal(50) * (np.arange(50) < 5)
    data, (A, b) = _rounded(dtype, A, A @ x * 10 ** rng.uniform(-3, 3))
    z, size = cp.Variable(50), np.linalg.norm(b)
    best = size * _optimum(cp.norm1(z), [A @ z == b / size])
    return _constrained(ta.Problem([fn.L1(1.0)], data[:1], data[1]), best, [A], b)


def least_deviations(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    A = rng.standard_normal((40, 8)) * np.logspace(-2, 2, 8)
    data, (A, b) = _rounded(dtype, A, A @ rng.standard_normal(8) + 10 * rng.standard_t(2, 40))
    best = _optimum(cp.norm1(A @ cp.Variable(8) - b))
    problem = ta.Problem([fn.Zero(), fn.L1(1.0)], [data[0], -1], data[1])
    return _constrained(problem, best, [A, -np.eye(40)], b)


def three_blocks(rng: np.random.Generator, dtype: torch.dtype) -> Case:
    shapes = [(12, 6), (12, 5), (9, 6), (9,), (12,)]
    data, (A, B, C, target, b) = _rounded(dtype, *(rng.standard_normal(s) for s in shapes))
    x, y, z = cp.Variable(6), cp.Variable(5, nonneg=True), cp.Variable(12)
    objective = cp.sum_squares(C @ x - target) / 2 + 0.3 * cp.norm1(y) + 0.5 * cp.norm1(z)
    best = _optimum(objective, [A @ x + B @ y + z == b])
    functions = [fn.LeastSquares(*data[2:4]), fn.L1(0.3) + fn.NonNegative(), fn.L1(0.5)]
    return _constrained(ta.Problem(functions, [*data[:2], 1], data[4]), best, [A, B, np.eye(12)], b)


FAMILIES = [
    plain,
    column_scales,
    real_tables,
    duplicate_and_zero_columns,
    scaled_data,
    extreme_weights,
    quadratic_programs,
    basis_pursuit,
    least_deviations,
    three_blocks,
]
