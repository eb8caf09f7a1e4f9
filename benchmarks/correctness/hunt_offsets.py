"""More families for hunt.py, in which a large common part hides what matters.

Each is drawn plain and solved so by Clarabel. An offset or a constant of up to 2²⁰ is then added,
on a grid that float32 holds exactly, so that the answer moves only by that offset.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch

import torchadmm as ta
from benchmarks.correctness.hunt import Array, Case, varies
from torchadmm import functions as fn
from torchadmm import operators as op

Generator = np.random.Generator


def _drawn(rng: Generator, *shape: int) -> Array:
    return np.round(8 * rng.standard_normal(shape)) / 8


def _offset(rng: Generator) -> float:
    return 2.0 ** rng.choice([0, 6, 10, 14, 17, 20])


def _case(
    objective: Callable[..., fn.Function],
    data: list[Array],
    plain: cp.Problem,
    shift: Array = 0.0,
    unique: bool = True,
) -> Case:
    """`objective(*data)` has the minimiser of `plain`, plus `shift`."""
    (x,) = plain.variables()
    plain.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    best, least = x.value * (1 if plain.status == "optimal" else np.nan), plain.value

    def problem(dtype: torch.dtype) -> ta.Problem:
        return ta.split(objective(*(torch.tensor(array, dtype=dtype) for array in data)))

    def error(answer: Array) -> float:
        x.value = answer - shift + 0 * best if np.isfinite(best).all() else np.zeros(x.shape)
        violations = [np.max(constraint.violation()) for constraint in plain.constraints]
        excess = abs(plain.objective.value - least) / max(abs(least), 1e-3)
        return float(np.max([excess, *violations, 0 * best.sum()]))

    return Case(problem, error, best=best + shift, unique=unique and varies(best))


def _steps(rng: Generator, *shape: int) -> Array:
    jumps = 4 * _drawn(rng, *shape) * (rng.random(shape) < 4 / shape[-1])
    return jumps.cumsum(-1) + _drawn(rng, *shape)


def raised_signals(rng: Generator) -> Case:
    """Total variation, too long for the kernel. Half are written without the fit's constant."""
    y, x, c = _steps(rng, 300), cp.Variable(300), _offset(rng)
    weight, whole = 2.0 ** rng.integers(-2, 8), rng.random() < 0.5

    def objective(y: Any) -> fn.Function:
        fit = fn.LeastSquares(1.0, y) if whole else fn.Quadratic(1.0, -y)
        return fit + fn.L1(weight) @ op.FiniteDifference(300)

    cost = cp.sum_squares(x - y) / 2 + weight * cp.norm1(x - x[np.arange(300) - 1])
    cost -= 0 if whole else np.sum((y - y.mean()) ** 2) / 2 + 1
    return _case(objective, [y + c], cp.Problem(cp.Minimize(cost)), c)


def raised_pictures(rng: Generator) -> Case:
    """Isotropic total variation, within bounds."""
    y, x, c = _steps(rng, 8, 8), cp.Variable((8, 8)), _offset(rng)
    weight, after = 2.0 ** rng.integers(-2, 1), (np.arange(8) + 1) % 8
    slopes = cp.vstack([cp.vec(x[after] - x, "C"), cp.vec(x[:, after] - x, "C")])
    cost = cp.sum_squares(x - y) / 2 + weight * cp.sum(cp.norm(slopes, axis=0))

    def objective(y: Any) -> fn.Function:
        edges = fn.GroupL1(weight, dim=-3) @ op.FiniteDifference((8, 8))
        return fn.LeastSquares(1.0, y) + edges + fn.Box(c - 3, c + 3)

    return _case(objective, [y + c], cp.Problem(cp.Minimize(cost), [cp.abs(x) / 3 <= 1]), c)


def _group_norms(x: cp.Expression) -> cp.Expression:
    return cp.sum(cp.norm(cp.reshape(x, (-1, 2), "C"), axis=1))


def intercepts(rng: Generator) -> Case:
    """A group lasso with a free intercept, under a squared or a robust loss."""
    A, x, c = np.c_[_drawn(rng, 40, 6), np.ones(40)], cp.Variable(7), _offset(rng)
    y, weight = np.round(8 * A @ _drawn(rng, 7)) / 8 + _drawn(rng, 40), 2.0 ** rng.integers(4)
    robust = rng.random() < 0.5

    def objective(A: Any, y: Any, slopes: Any) -> fn.Function:
        fit = fn.Quantile(0.5, y) @ A if robust else fn.LeastSquares(A, y)
        return fit + fn.GroupL1(weight, 2) @ slopes

    fit = cp.norm1(A @ x - y) / 2 if robust else cp.sum_squares(A @ x - y) / 2
    plain = cp.Problem(cp.Minimize(fit + weight * _group_norms(x[:6])))
    return _case(objective, [A, y + c, np.eye(6, 7)], plain, c * np.eye(7)[6], not robust)


def unexplained_parts(rng: Generator) -> Case:
    """A group lasso, with further rows that no x can fit: they add a constant."""
    A, y, x = _drawn(rng, 12, 8), 4 * _drawn(rng, 12), cp.Variable(8)
    weight, c = 2.0 ** rng.integers(4), _offset(rng)
    cost = cp.sum_squares(A @ x - y) / 2 + cp.square(A[0] @ x) + weight * _group_norms(x)
    data = [np.r_[A, A[:1], -A[:1]], np.r_[y, c, c]]
    plain = cp.Problem(cp.Minimize(cost))
    return _case(lambda A, y: fn.LeastSquares(A, y) + fn.GroupL1(weight, 2), data, plain)


def gross_returns(rng: Generator) -> Case:
    """A portfolio under a variance, a deviation or a limit on risk; its returns are raised."""
    root, gains, x = _drawn(rng, 14, 10), abs(_drawn(rng, 10)), cp.Variable(10)
    kind, by_rows, c = rng.integers(3), rng.random() < 0.5, _offset(rng)
    limit = float(np.ceil(8 * np.linalg.norm(root.mean(1))) / 8)

    def objective(root: Any, gains: Any) -> fn.Function:
        risks = fn.LeastSquares(root, 0.0), fn.GroupL1() @ root, fn.Ball(limit) @ root
        budget = fn.Affine(root.new_ones(1, 10), 1.0) + fn.NonNegative()
        return fn.Linear(-gains) + risks[kind] + (budget if by_rows else fn.Simplex())

    risk, constraints = cp.norm(root @ x), [x >= 0, cp.sum(x) == 1]
    cost = (cp.sum_squares(root @ x) / 2, risk, 0)[kind] - gains @ x + 4
    plain = cp.Problem(cp.Minimize(cost), constraints + [risk <= limit] * int(kind == 2))
    return _case(objective, [root, gains + c], plain, unique=kind < 2)


def collinear_columns(rng: Generator) -> Case:
    """Some differ by as little as 1%. With a group penalty, in a ball or on a simplex."""
    rows, x, kind, alike = rng.choice([6, 60]), cp.Variable(8), rng.integers(3), rng.choice([3, 8])
    A, weight = _drawn(rng, rows, 8), 2.0 ** -rng.integers(12)
    A[:, 1:alike] = A[:, :1] + A[:, 1:alike] * 2.0 ** -rng.integers(3, 8)
    y = A.sum(1) / 8 + _drawn(rng, rows) * 2.0 ** -rng.integers(5)
    if rng.random() < 0.5:  # Each row twice, with errors that cancel.
        errors = 4 * _drawn(rng, rows)
        A, y = np.r_[A, A], np.r_[y + errors, y - errors]
    terms = fn.GroupL1(weight, 2), fn.Ball(2.0), fn.Simplex()
    cost = cp.sum_squares(A @ x - y) / 2 + (weight * _group_norms(x) if kind == 0 else 0)
    constraints = ([], [cp.norm(x) <= 2], [x >= 0, cp.sum(x) == 1])[kind]
    plain = cp.Problem(cp.Minimize(cost), constraints)
    return _case(
        lambda A, y: fn.LeastSquares(A, y) + terms[kind],
        [A, y],
        plain,
        unique=rows > 8 or kind != 1,
    )


def thin_margins(rng: Generator) -> Case:
    """Goods are bought and sold at nearly one price, up to a bound or within a ball."""
    margins, x = rng.integers(-1, 4, 3) + np.eye(3)[0] * 2, cp.Variable(6)
    c, most, in_ball = _offset(rng), 2.0 ** rng.integers(2, 16), rng.random() < 0.5
    kept = np.c_[np.eye(3), -np.eye(3)]

    def objective(prices: Any, kept: Any) -> fn.Function:
        limit = fn.Ball(most) + fn.NonNegative() if in_ball else fn.Box(0, most)
        return fn.Linear(prices) + fn.Affine(kept, 1.0) + limit

    limit = cp.norm(x) <= most if in_ball else x <= most
    constraints = [(kept @ x - 1) / most == 0, x / most >= 0, limit.expr / most <= 0]
    plain = cp.Problem(cp.Minimize(-margins @ x[3:]), constraints)
    prices = np.r_[np.full(3, c), -c - margins]
    return _case(objective, [prices, kept], plain, unique=bool(in_ball or margins.all()))


FAMILIES = [
    raised_signals,
    raised_pictures,
    intercepts,
    unexplained_parts,
    gross_returns,
    collinear_columns,
    thin_margins,
]
