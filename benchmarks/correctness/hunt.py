"""Seeded problems that try to draw a false status, each judged from outside against Clarabel.

A problem is drawn well scaled, solved so by Clarabel, and then put into awkward units. The judge
undoes the units, so it trusts neither the solver nor Clarabel's handling of them.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse
import torch

import torchadmm as ta
from torchadmm import functions as fn

Array = Any
RIGHT_WITHIN = {torch.float32: 1e-3, torch.float64: 1e-6}
"""Ten times the default tolerance, and no less than the optimum is known to."""
X_WITHIN = {torch.float32: 1e-2, torch.float64: 1e-3}
"""Of the variation of a unique solution."""


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx with lower ≤ Ax ≤ upper."""

    P: Array
    q: Array
    A: Array
    lower: Array
    upper: Array


class Case(NamedTuple):
    problem: Callable[[torch.dtype], ta.Problem]
    error: Callable[[Array], float]
    """Of an answer: in the objective, or in the worst row by its own size. NaN if none is known."""
    block: int = 0
    """The block that holds the answer."""
    program: Program | None = None
    """The same problem for OSQP, whose first variables are the answer."""
    best: Array = None
    """A minimiser."""
    unique: bool = False
    """Whether it is the only one, and stable."""


def by_clarabel(program: Program, tol: float = 1e-11) -> Array:
    """The minimiser, or NaN if Clarabel is not sure of one."""
    P, q, A, lower, upper = program
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    A = scipy.sparse.csr_matrix(A)
    rows = scipy.sparse.vstack([A[equal], A[above], -A[below]], format="csc")
    bounds = np.concatenate([upper[equal], upper[above], -lower[below]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    triangle = scipy.sparse.triu(scipy.sparse.csr_matrix(P), format="csc")
    result = clarabel.DefaultSolver(triangle, q, rows, bounds, cones, settings).solve()
    return np.array(result.x) * (1 if str(result.status) == "Solved" else np.nan)


def varies(best: Array) -> bool:
    """Whether by far more than Clarabel's own error, for a problem in plain units."""
    return bool(np.std(best) > 0.03)


def _tensors(dtype: torch.dtype, *arrays: Array) -> list[torch.Tensor]:
    return [torch.tensor(array, dtype=dtype) for array in arrays]


def _units(rng: np.random.Generator, *size: int) -> Array:
    """Powers of two over twelve orders of magnitude, which add no rounding; half the time, 1."""
    return 2.0 ** (rng.integers(-20, 21, size) * rng.integers(2))


def _drawn(rng: np.random.Generator, *shape: int) -> Array:
    """Gaussian, on a grid coarse enough for float32 to hold the data exactly."""
    return np.round(16 * rng.standard_normal(shape)) / 16


def _ridge(rng: np.random.Generator, size: int) -> Array:
    return np.eye(size) * rng.choice([0, 1e-12, 1e-9, 1e-6, 1e-3, 1])


def _in_awkward_units(rng: np.random.Generator, plain: Program, prices: Array = None) -> Case:
    """`prices` replace q where they leave the minimiser alone."""
    best = by_clarabel(plain)
    P, q, A, lower, upper = plain if prices is None else plain._replace(q=prices)
    least = best @ P @ best / 2 + plain.q @ best
    cost, rows = _units(rng), _units(rng, len(A))
    program = Program(cost * P, cost * q, rows[:, None] * A, rows * lower, rows * upper)

    def problem(dtype: torch.dtype) -> ta.Problem:
        P, q, A, lower, upper = _tensors(dtype, *program)
        return ta.Problem([fn.Quadratic(P, q), fn.Box(lower, upper)], [A, -1])

    def error(x: Array) -> float:
        violation = np.maximum(lower - A @ x, A @ x - upper) / np.maximum(1, abs(A) @ abs(x))
        excess = abs(x @ P @ x / 2 + q @ x - least) / max(1, abs(least))
        return float(np.max([excess, violation.max()]))

    return Case(
        problem, error, 0, program, best, np.linalg.eigvalsh(plain.P)[0] > 1e-4 and varies(best)
    )


def _polytope(rng: np.random.Generator) -> Program:
    """Equalities, one-sided and two-sided rows around a point, inside a box."""
    n, m = rng.integers(3, 16), rng.integers(1, 16)
    A = np.vstack([_drawn(rng, m, n) * (rng.random((m, n)) < 0.6), np.eye(n)])
    middle, width = A @ _drawn(rng, n), abs(_drawn(rng, 2, m + n))
    width[:, : rng.integers(min(m, n - 1) + 1)] = 0
    lower = np.where((rng.random(m + n) < 0.3) & (np.arange(m + n) < m), -np.inf, middle - width[0])
    return Program(_ridge(rng, n), _drawn(rng, n), A, lower, middle + width[1])


def linear_programs(rng: np.random.Generator) -> Case:
    return _in_awkward_units(rng, _polytope(rng))


def quadratic_programs(rng: np.random.Generator) -> Case:
    plain = _polytope(rng)
    root = _drawn(rng, rng.integers(1, len(plain.q) + 1), len(plain.q))
    return _in_awkward_units(rng, plain._replace(P=plain.P + root.T @ root))


def slack_prices(rng: np.random.Generator) -> Case:
    """Rows that may be exceeded at a price so high that none is."""
    n, m = rng.integers(2, 10), rng.integers(1, 5)
    A = np.block([[abs(_drawn(rng, m, n)) + 0.25, -np.eye(m)], [np.eye(n + m)]])
    lower = np.concatenate([np.full(m, -np.inf), np.zeros(n + m)])
    upper = np.concatenate([1 + abs(_drawn(rng, m)), np.ones(n), np.full(m, np.inf)])
    q = np.concatenate([-abs(_drawn(rng, n)), np.full(m, 32.0)])
    prices = np.concatenate([q[:n], 2.0 ** rng.integers(5, 40, m)])
    return _in_awkward_units(rng, Program(_ridge(rng, n + m), q, A, lower, upper), prices)


def integrator_chains(rng: np.random.Generator) -> Case:
    """Bring a chain of integrators to rest with a bounded input."""
    order, steps, dt = rng.integers(2, 5), rng.integers(5, 16), rng.choice([1 / 16, 1 / 4, 1])
    width, size = order + 1, steps * (order + 1)
    advance = np.eye(order) + dt * np.eye(order, k=1)
    own = np.hstack([np.eye(order), -dt * np.eye(order)[:, -1:]])
    earlier = np.hstack([-advance, np.zeros((order, 1))])
    dynamics = np.kron(np.eye(steps), own) + np.kron(np.eye(steps, k=-1), earlier)
    start = np.concatenate([advance @ _drawn(rng, order), np.zeros(len(dynamics) - order)])
    A = np.vstack([dynamics, np.eye(size)[order::width]])
    weights = np.tile([1, *[rng.choice([0, 1])] * (order - 1), rng.choice([0, 2**-10, 1])], steps)
    lower, upper = (np.concatenate([start, np.full(steps, bound)]) for bound in (-1, 1))
    P = np.diag(weights) + _ridge(rng, size)
    return _in_awkward_units(rng, Program(P, np.zeros(size), A, lower, upper))


def degenerate_vertices(rng: np.random.Generator) -> Case:
    """More rows meet at the optimum than there are variables, and many carry no multiplier."""
    n = rng.integers(2, 10)
    A = np.vstack([_drawn(rng, 2 * n, n), -np.eye(n), np.eye(n)])
    A[1] = A[0]
    vertex = abs(_drawn(rng, n)) * (rng.random(n) < rng.choice([0, 0.5, 1]))
    upper = np.concatenate([A[: 2 * n] @ vertex, np.zeros(n), np.full(n, 8)])
    q = -(abs(_drawn(rng, 2 * n)) * (rng.random(2 * n) < 0.3)) @ A[: 2 * n]
    return _in_awkward_units(rng, Program(_ridge(rng, n), q, A, np.full(4 * n, -np.inf), upper))


def _with_l1(P: Array, q: Array, D: Array, weights: Array) -> Program:
    """min ½xᵀPx + qᵀx + Σ weights · |Dx|, with a bound on each |Dx| as further variables."""
    count = len(D)
    A = np.block([[D, -np.eye(count)], [-D, -np.eye(count)]])
    costs = np.concatenate([q, np.broadcast_to(weights, count)])
    padded = np.pad(P, (0, count))
    return Program(padded, costs, A, np.full(2 * count, -np.inf), np.zeros(2 * count))


def _excess(objective: Callable[[Array], float], best: Array) -> Callable[[Array], float]:
    return lambda x: float((objective(x) - objective(best)) / (objective(best) or 1))


def lassos(rng: np.random.Generator) -> Case:
    m, n = rng.integers(3, 25, 2)
    A = _drawn(rng, m, n) + rng.choice([0, 4]) * _drawn(rng, m, 1)
    A[:, -1] = A[:, rng.choice([0, -1])]
    y = A @ (_drawn(rng, n) * (rng.random(n) < 0.4)) + rng.choice([0, 0.25]) * _drawn(rng, m)
    weights = abs(A.T @ y).max() * 2.0 ** rng.integers(-14, 2) * 2.0 ** -rng.integers(2, size=n)
    weights[0] *= rng.choice([1, 2**10])
    best = by_clarabel(_with_l1(A.T @ A, -A.T @ y, np.eye(n), weights))[:n]
    size, columns = _units(rng), _units(rng, n)
    data = (A * columns, size * y, size * weights * columns)
    excess = _excess(lambda x: np.sum((A @ x - y) ** 2) / 2 + weights @ abs(x), best)

    def problem(dtype: torch.dtype) -> ta.Problem:
        A, y, weights = _tensors(dtype, *data)
        return ta.Problem([fn.LeastSquares(A, y), fn.L1(weights)])

    program = _with_l1(data[0].T @ data[0], -data[0].T @ data[1], np.eye(n), data[2])
    return Case(problem, lambda x: excess(x[:n] * columns / size), 1, program)


def basis_pursuit(rng: np.random.Generator) -> Case:
    m = rng.integers(3, 12)
    n = m + rng.integers(1, 15)
    A = _drawn(rng, m, n)
    b = A @ (_drawn(rng, n) * (rng.random(n) < rng.choice([0.1, 0.5])))
    size, cost, rows = _units(rng), _units(rng), _units(rng, m)

    def program(A: Array, b: Array, cost: float) -> Program:
        P, q, bounds, lower, upper = _with_l1(np.zeros((n, n)), np.zeros(n), np.eye(n), cost)
        stacked = np.vstack([np.pad(A, ((0, 0), (0, n))), bounds])
        return Program(P, q, stacked, np.concatenate([b, lower]), np.concatenate([b, upper]))

    excess = _excess(lambda x: abs(x).sum(), by_clarabel(program(A, b, 1.0))[:n] * b.any())
    data = (rows[:, None] * A, size * rows * b)

    def problem(dtype: torch.dtype) -> ta.Problem:
        A, b = _tensors(dtype, *data)
        return ta.Problem([fn.L1(float(cost))], [A], b)

    def error(x: Array) -> float:
        x = x[:n] / size
        violation = abs(A @ x - b) / np.maximum(1, abs(A) @ abs(x))
        return float(np.max([abs(excess(x)), violation.max()]))

    return Case(problem, error, 0, program(*data, cost))


def total_variation(rng: np.random.Generator) -> Case:
    n = rng.integers(5, 60)
    y = np.cumsum(_drawn(rng, n) * (rng.random(n) < 0.2)) + _drawn(rng, n) / 8
    y[: rng.choice([0, n // 3])] = 0
    y[-1] += rng.choice([0, 2**8])
    weight, size, D = 2.0 ** rng.integers(-10, 5), _units(rng), np.diff(np.eye(n), axis=0)
    best = by_clarabel(_with_l1(np.eye(n), -y, D, weight))[:n]
    excess = _excess(lambda x: np.sum((x - y) ** 2) / 2 + weight * abs(D @ x).sum(), best)

    def problem(dtype: torch.dtype) -> ta.Problem:
        return ta.nn.TotalVariation(size * weight, 1).problem(*_tensors(dtype, size * y))

    program = _with_l1(np.eye(n), -size * y, D, size * weight)
    return Case(problem, lambda x: excess(x[:n] / size), 0, program, size * best, varies(best))


FAMILIES = [
    linear_programs,
    quadratic_programs,
    slack_prices,
    integrator_chains,
    degenerate_vertices,
    lassos,
    basis_pursuit,
    total_variation,
]


def draw(family: Callable[[np.random.Generator], Case], seed: int) -> Case:
    """The first case from this seed whose optimum Clarabel is sure of."""
    rng = np.random.default_rng(seed)
    while True:
        case = family(rng)
        size = case.problem(torch.float64)
        if not np.isnan(case.error(ta.solve(size, iterations=0).state.blocks[case.block].numpy())):
            return case


def outcome(case: Case, dtype: torch.dtype, **options: Any) -> str:
    """One of "solved", "unfinished" and "false". Every case has a solution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ta.ConvergenceWarning)
        solution = ta.solve(case.problem(dtype), **options)
    if solution.status in (ta.Status.MAX_ITERATIONS, ta.Status.PRECISION_LIMIT):
        return "unfinished"
    x = solution.state.blocks[case.block].numpy()
    return "solved" if solution.converged and is_right(case, x, dtype) else "false"


def is_right(case: Case, x: Array, dtype: torch.dtype) -> bool:
    """In the objective and the constraints and, where that is unique, in x; rounding aside."""
    if case.best is None:
        return case.error(x.astype(float)) <= RIGHT_WITHIN[dtype]
    x = x + (case.best - x).clip(-np.spacing(abs(x)), np.spacing(abs(x)))
    variation = np.linalg.norm(case.best - case.best.mean())
    close = np.linalg.norm(x - case.best) <= X_WITHIN[dtype] * variation
    return case.error(x) <= RIGHT_WITHIN[dtype] and (close or not case.unique)
