"""An unbounded problem is told from one whose optimum is only far away."""

import warnings
from math import inf

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import TWO_BLOCK_STEPS, close, randn

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
WEDGE = [[1.0, -1], [1, 0], [0, 1]], [-inf, 0, 0], [1, inf, inf]


def program(P, q, A, lower=-inf, upper=inf):
    return ta.nn.QP(P, A, lower, upper).problem(torch.as_tensor(q, dtype=torch.float64))


def polyhedron(ridge):
    """A quadratic that is flat along a direction that the rows allow, but for its ridge."""
    A, root, ray = randn(15, 10), randn(5, 10), randn(10)
    root = root - torch.outer(root @ ray, ray) / ray.dot(ray)
    P, A = root.T @ root + ridge * torch.eye(10), -(A @ ray).sign()[:, None] * A
    return program(P, -ray, A, upper=torch.rand(15))


def falling(f, *c):
    return ta.split(fn.Linear(c) + f)


class Rising(fn.Function):
    def prox(self, v, t):
        return v + t


def status(problem, dtype, step=None, limit=150):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ta.ConvergenceWarning)
        return ta.solve(problem.to(dtype), step, max_iterations=limit).status


ROW = torch.tensor([[1.0, -2, 1]])
UNBOUNDED = {
    "linear": lambda: program(0.0, [-1, -1], *WEDGE),
    "small prices": lambda: program(0.0, [-1e-9, -1e-9], *WEDGE),
    "quadratic": lambda: polyhedron(0.0),
    "singular system": lambda: program(0.0, [-1, -1], [[1.0, -2]], upper=1.0),
    "uneven columns": lambda: program(0.0, [-1e-6, -1e6], [[1e-6, -2e6]], upper=1.0),
    "small entry": lambda: program(0.0, [-1, 0], [[1, -1e11], [1, 0]], [0, 0], [0, inf]),
    "sparse": lambda: program(0.0, [-1, -1, 0], ROW.to_sparse(), upper=1.0),
    "affine": lambda: ta.Problem([fn.Linear(-1.0) + fn.Affine(ROW, 1.0), fn.NonNegative()]),
    "one block": lambda: ta.Problem([fn.Linear(-1.0) + fn.NonNegative()], [ROW], 1.0),
    "three blocks": lambda: ta.Problem([fn.Linear(-1.0), fn.Box(0), fn.L1()], [ROW, ROW, 1], 1.0),
    "cone": lambda: falling(fn.SecondOrderCone() + fn.Affine(ROW, 1.0), 1.0, -3, 0),
    "semidefinite": lambda: falling(fn.PSD(), [1.0, 2], [2, 1]),
    "log determinant": lambda: falling(fn.LogDet() + fn.L1(0.1), [1.0, 2], [2, 1]),
    "nuclear": lambda: falling(fn.Nuclear(), [1.0, 2], [2, 1]),
    "wide fit": lambda: falling(fn.LeastSquares(ROW, [1.0]) + fn.L1(0.1), 1.0, 0, 0),
    "differences": lambda: falling(fn.L1() @ op.FiniteDifference(3), 1.0, 0, 0),
    "logistic": lambda: falling(fn.Logistic([1, 0]), -2.0, -0.5),
    "poisson": lambda: falling(fn.Poisson([1.0, 2]), -2.0, 0),
    "callable": lambda: falling(fn.Smooth(lambda x: x.logsumexp(-1)) + fn.Box(0), -2.0, 0),
    "only a prox": lambda: ta.Problem([Rising(), fn.Box(torch.zeros(2))]),
}
BOUNDED = {
    "ridge": lambda: program(1e-12, [-1, -1], *WEDGE),
    "one small curvature": lambda: program([1.0, 1e-30], [-1, -1], 1.0, 0.0),
    "far bound": lambda: program(0.0, [-1, -1], 1.0, 0.0, 1e18),
    "price": lambda: falling(fn.GroupL1(2.0**40) @ [[1e-11, 0]] + fn.Box(0), -1.0, 1),
    "narrow wedge": lambda: program(0.0, [-1, -1], [[1, -1], [-1, 1 + 2**-22]], upper=[0.0, 1]),
    "faint column": lambda: falling(fn.LeastSquares([[1, 1], [0, 1e-10]], [0.0, 0]), 1.0, -1),
    "entropy": lambda: falling(fn.Entropy(), -200.0, -1e12),
    "not attained": lambda: falling(fn.SecondOrderCone() + fn.Box([1, -inf, 1]), 1.0, 1, 0),
    "level": lambda: falling(fn.Logistic([1, 0]), 0.0, -1),
}


@DTYPES
@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_ray_is_found_as_soon_as_a_conflict_would_be(name, dtype):
    assert status(UNBOUNDED[name](), dtype) == ta.Status.UNBOUNDED


@DTYPES
@pytest.mark.parametrize("name", BOUNDED)
def test_a_distant_optimum_is_not_unbounded(name, dtype):
    found = status(BOUNDED[name](), dtype, limit=100)
    assert found not in (ta.Status.UNBOUNDED, ta.Status.INFEASIBLE)


def test_a_ridge_counts_unless_it_is_lost_in_rounding():
    assert status(polyhedron(1e-12), torch.float64) != ta.Status.UNBOUNDED
    assert status(polyhedron(1e-4), torch.float32) != ta.Status.UNBOUNDED


@pytest.mark.parametrize("kind", [*TWO_BLOCK_STEPS, lambda: None])
def test_each_sample_has_its_own_status_under_every_step(kind):
    q = torch.tensor([[-1.0, 3], [-1, -1], [-1, 2], [0, -1]])
    with pytest.warns(ta.ConvergenceWarning, match="2 of 4.*2 unbounded"):
        solution = ta.solve(program(0.0, q, *WEDGE).to(torch.float32), kind())
    assert solution.status.tolist() == [0, ta.Status.UNBOUNDED] * 2
    assert solution.iterations[1::2].max() <= 100
    close(solution.x[::2], [[1, 0], [1, 0]], 1e-3)


@DTYPES
@pytest.mark.parametrize("step", [None, ta.ADMM()])
def test_a_ray_without_a_feasible_point_is_infeasible(step, dtype):
    rows = [[1.0, -1], [1, -1], [1, 0]]
    problem = program(0.0, [-1e6, -1e6], rows, [1, -inf, 0], [inf, 0.9, inf])
    assert status(problem, dtype, step) == ta.Status.INFEASIBLE


@DTYPES
@pytest.mark.parametrize("by_rows", [False, True])
def test_a_limit_below_the_least_risk_is_found_as_soon_as_an_answer_would_be(by_rows, dtype):
    root = (0.2 * randn(10, 10) + 0.3).to(dtype)
    budget = fn.Affine(torch.ones(1, 10), 1.0) + fn.NonNegative() if by_rows else fn.Simplex()
    least = (root @ ta.solve(ta.split(fn.LeastSquares(root, 0.0) + budget)).x).norm()
    limits = least * torch.tensor([0.5, 0.9, 0.99, 1.1, 1.2, 1.5])[:, None]
    problem = ta.split(fn.Linear(-torch.rand(10)) + budget + fn.Ball(limits) @ root)
    with pytest.warns(ta.ConvergenceWarning, match="3 of 6.*3 infeasible"):
        solution = ta.solve(problem)
    assert solution.iterations[:3].max() <= 5 * solution.iterations[3:].median()
    assert solution.converged[3:].all()


@pytest.mark.parametrize("step", [None, ta.ADMM(1e4)])
def test_a_thin_margin_without_a_bound_does_not_converge(step):
    problem = program(0.0, [1e5, -100001], [[1, -1], [1, 0]], [1, 0], [1, inf])
    assert status(problem, torch.float32, step, 300) != ta.Status.CONVERGED


@DTYPES
def test_an_objective_that_falls_ever_more_slowly_has_not_converged(dtype):
    problem = ta.nn.GraphicalLasso(0.0).problem(torch.ones(3, 3) + torch.eye(3)[0].diag())
    assert status(problem, dtype, limit=500) == ta.Status.MAX_ITERATIONS
