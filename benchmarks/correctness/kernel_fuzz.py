"""Drawn programs for the compiled kernel, against SciPy's `nnls` and Clarabel.

    NUMBA_BOUNDSCHECK=1 python -m benchmarks.correctness.kernel_fuzz [SEEDS]

A sample that the kernel ends must have the reference's status and objective, and must also pass
the termination test that is not compiled. One that it hands on to ADMM is only counted.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
import torch

import torchadmm as ta
from benchmarks.timing import header, row
from torchadmm import functions as fn
from torchadmm.core.run import Run
from torchadmm.solver.stopping.termination import Rounding, judge

Array = Any
SAMPLES = 3


class Case(NamedTuple):
    """`check(k, solution)` tells if sample k has the reference's answer; None if there is none."""

    problem: ta.Problem
    check: Callable[[int, ta.Solution], bool | None]


def dictionary(rng: np.random.Generator, m: int, n: int) -> Array:
    """Gaussian, coherent, of low rank, sparse, decays or peaks; often with dependent columns."""
    times, gaussian = np.linspace(0, 1, m)[:, None], rng.standard_normal((m, n))
    A = [
        gaussian,
        gaussian + 10 ** rng.uniform(0, 3) * rng.standard_normal((m, 1)),
        gaussian[:, : 1 + n // 4] @ rng.integers(-2, 3, (1 + n // 4, n)),
        gaussian * (rng.random((m, n)) < 0.15),
        np.exp(-times / np.geomspace(0.01, 2, n)),
        np.exp(-(((times - np.linspace(0, 1, n)) / rng.uniform(0.02, 0.2)) ** 2)),
    ][rng.integers(6)]
    if rng.random() < 0.4:
        A[:, rng.integers(n)] = rng.choice([0, 1, -1, 2]) * A[:, rng.integers(n)]
    return A


def nonnegative_fits(rng: np.random.Generator) -> Case:
    m, n = rng.integers(1, [80, 700 if rng.random() < 0.2 else 120])
    dtype, A = rng.choice([np.float32, np.float64]), dictionary(rng, m, n)
    y = (rng.random((SAMPLES, n)) * (rng.random((SAMPLES, n)) < 3 / n)) @ A.T
    y = y + 10 ** rng.uniform(-7, 0) * abs(y).max() * rng.standard_normal(y.shape)
    A, y = A.astype(dtype).astype(float), y.astype(dtype).astype(float)
    units = 2.0 ** (rng.integers(-15, 16, n) * rng.integers(2))
    matrix = (A * units).astype(dtype)
    matrix = scipy.sparse.csr_array(matrix) if rng.random() < 0.2 else matrix

    def check(k: int, solution: ta.Solution) -> bool:
        best, x = scipy.optimize.nnls(A, y[k], maxiter=10**5)[0], solution.y[k].numpy() * units
        ours, theirs = (np.linalg.norm(A @ v - y[k]) for v in (x, best))
        rounding = max(4 * np.finfo(dtype).eps, 1e-12) * np.linalg.norm(
            abs(A) @ np.maximum(x, best)
        )
        return bool(solution.converged[k] and x.min() >= 0 and ours <= 1.01 * theirs + rounding)

    return Case(ta.Problem([fn.LeastSquares(matrix, y.astype(dtype)), fn.NonNegative()]), check)


Term = tuple[fn.Function, Callable[[int, Any], list[Any]]]
"""Ours; and for a sample and its argument, CVXPY's costs and constraints."""


def piecewise_linear(rng: np.random.Generator, near: Array) -> Term:
    """One that is finite at `near`, which has a row for each sample, or else now and then empty."""
    weight, q = rng.exponential(size=near.shape[1]) * rng.choice([0.01, 1]), rng.random()
    target, labels = near + rng.standard_normal(near.shape), rng.integers(2, size=near.shape)
    widths = rng.choice([0, 0.1, 1, 1e20], (2, near.shape[1]), p=[0.3, 0.2, 0.3, 0.2])
    middle = target if rng.random() < 0.15 else near
    lower, upper = middle - widths[0], middle + widths[1]
    below, above = widths < 1e20
    terms: list[Term] = [
        (fn.L1(weight), lambda k, v: [weight @ cp.abs(v)]),
        (
            fn.Quantile(q, target),
            lambda k, v: [cp.sum(cp.maximum(q * (target[k] - v), (q - 1) * (target[k] - v)))],
        ),
        (
            fn.Hinge(labels * 1.0),
            lambda k, v: [cp.sum(cp.pos(1 - cp.multiply(2 * labels[k] - 1, v)))],
        ),
        (
            fn.Box(lower, upper),
            lambda k, v: [
                cp.multiply(below, v) >= np.where(below, lower[k], -1),
                cp.multiply(above, v) <= np.where(above, upper[k], 1),
            ],
        ),
    ]
    return terms[rng.choice(4, p=[0.2, 0.15, 0.1, 0.55])]


def programs(rng: np.random.Generator) -> Case:
    """A fit, a quadratic of any rank or a linear cost; terms on x and on rows; equalities."""
    n = rng.integers(1, 25)
    near = rng.dirichlet(np.ones(n), SAMPLES)

    def matrices(rows: int) -> tuple[Any, Array]:
        """As we get them, and one for each sample."""
        # On a grid, since Clarabel takes a row of tiny entries for none.
        each = np.round(64 * np.array([dictionary(rng, rows, n) for _ in range(SAMPLES)])) / 64
        form = rng.choice(3, p=[0.6, 0.25, 0.15])
        given = [each[0], each, scipy.sparse.csr_array(each[0])][form]
        return given, each if form == 1 else each[[0] * SAMPLES]

    A, As = matrices(rng.integers(1, 2 * n + 1))
    y, q = rng.standard_normal(As.shape[:2]), rng.standard_normal((SAMPLES, n))
    ridge = rng.choice([0, 1e-6, 0.1])
    P = As.swapaxes(1, 2) @ As + ridge * np.eye(n)
    terms: list[Term] = [
        [
            (fn.LeastSquares(A, y), lambda k, x: [cp.sum_squares(As[k] @ x - y[k]) / 2]),
            (fn.Quadratic(P, q), lambda k, x: [cp.quad_form(x, cp.psd_wrap(P[k])) / 2 + q[k] @ x]),
            (fn.Linear(q), lambda k, x: [q[k] @ x]),
        ][rng.choice(3, p=[0.45, 0.45, 0.1])],
        [
            (fn.Simplex(), lambda k, x: [x >= 0, cp.sum(x) == 1]),
            (fn.Box(-10.0, 10.0), lambda k, x: [cp.abs(x) <= 10]),
        ][rng.integers(2)],
        *(piecewise_linear(rng, near) for _ in range(rng.integers(3))),
    ]
    for _ in range(rng.integers(3)):
        R, Rs = matrices(rng.integers(1, 2 * n + 1))
        image = (Rs @ near[..., None])[..., 0]
        f, stated = piecewise_linear(rng, image)
        if rng.random() < 0.2:
            terms.append((fn.Affine(R, image), lambda k, x, Rs=Rs, b=image: [Rs[k] @ x == b[k]]))
        else:
            terms.append((f @ R, lambda k, x, Rs=Rs, stated=stated: stated(k, Rs[k] @ x)))

    def check(k: int, solution: ta.Solution) -> bool | None:
        x = cp.Variable(n)
        parts = [part for _, stated in terms for part in stated(k, x)]
        rules = [part for part in parts if isinstance(part, cp.Constraint)]
        cost = sum(part for part in parts if not isinstance(part, cp.Constraint))
        reference = cp.Problem(cp.Minimize(cost), rules)
        try:
            best = reference.solve(
                cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
            )
        except cp.SolverError:
            return None
        if reference.status == cp.INFEASIBLE:
            return bool(solution.status[k] == ta.Status.INFEASIBLE)
        x.value = solution.x[k].numpy()
        feasible = max(np.max(rule.violation()) for rule in rules) < 1e-8
        right = solution.converged[k] and feasible and cost.value <= best + 1e-6 * max(abs(best), 1)
        return bool(right) if reference.status == cp.OPTIMAL else None

    return Case(ta.split(sum(f for f, _ in terms)), check)


FAMILIES = [nonnegative_fits, programs]


def outcomes(family: Callable[[np.random.Generator], Case], seed: int) -> Iterator[str]:
    """For each sample, from nothing or from a rough start."""
    rng = np.random.default_rng(seed)
    problem, check = family(rng)
    with warnings.catch_warnings(action="ignore"):
        start = ta.solve(problem, iterations=5).state if rng.random() < 0.3 else None
        solution = ta.solve(problem, start=start, max_iterations=1)
        tol = 1e-8 if solution.x.dtype == torch.float64 else 1e-4
        run, eps = Run(problem, solution.state), torch.finfo(solution.x.dtype).eps
        again = judge(run, run.start, ta.Step._processes, tol, Rounding.of(solution.x, eps))
        for k in range(SAMPLES):
            if solution.iterations[k] or (right := check(k, solution)) is None:
                yield "handed on" if solution.iterations[k] else "no reference"
            elif not right:
                yield "wrong"
            elif not solution.converged[k]:
                yield "infeasible"
            else:
                residual = max(again.primal[k], again.dual[k])
                yield "solved" if residual <= tol else "tests disagree"


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 2000)
    names = "solved", "infeasible", "handed on", "no reference", "wrong", "tests disagree"
    header("the kernel's samples", *names)
    for family in FAMILIES:
        found = [(seed, outcome) for seed in seeds for outcome in outcomes(family, seed)]
        counts = Counter(outcome for _, outcome in found)
        row(family.__name__.replace("_", " "), *(f"{counts[name]:,}" for name in names))
        if faults := sorted({pair for pair in found if pair[1] in names[-2:]}):
            print(faults, file=sys.stderr)
