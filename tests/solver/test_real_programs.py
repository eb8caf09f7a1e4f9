"""What `solve` does beyond iterating: polishing, sparse factors and cheaper forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import datasets

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import close, optimum, randn


def sparse_coding(count, m, n, dtype=torch.float32):
    A = torch.nn.functional.normalize(randn(m, n, dtype=dtype), dim=0)
    x = randn(count, n, dtype=dtype) * (torch.rand(count, n) < 0.1)
    return A, x @ A.T + 0.01 * randn(count, m, dtype=dtype)


def test_every_sample_has_an_exact_gradient_at_the_default_tolerance():
    (A, y), direction = sparse_coding(32, 40, 80), torch.randn(32, 80)
    (ta.nn.Lasso(A)(y.requires_grad_()) * direction).sum().backward()
    exact = ta.nn.Lasso(A.double(), tol=1e-12)(y.detach().double())
    for x, vector, gradient in zip(exact, direction.double(), y.grad, strict=True):
        active = A.double()[:, x != 0]
        close(gradient, active @ torch.linalg.solve(active.T @ active, vector[x != 0]), 1e-3)


def test_a_linear_program_ends_exactly_on_its_vertex():
    A, q = randn(30, 10), randn(10)
    solution = ta.solve(ta.nn.QP(torch.zeros(10, 10), A, -1.0, 1.0).problem(q))
    x = cp.Variable(10)
    close(q @ solution.x, optimum(q.numpy() @ x, [cp.abs(A.numpy() @ x) <= 1]), 1e-9)
    assert int((solution.y.abs() == 1).sum()) == 10
    assert solution.iterations < 1000


@pytest.mark.parametrize("cost", [1.0, 0.01])
def test_a_support_vector_machine_on_a_table_in_its_own_units(cost):
    table, labels = datasets.load_breast_cancer(return_X_y=True)
    objective, w = cost * fn.Hinge(labels) @ table + fn.L1(), cp.Variable(30)
    solution = ta.solve(ta.split(objective), max_iterations=1000)
    margins = cp.multiply(2 * labels - 1, table @ w)
    close(objective(solution.x), optimum(cost * cp.sum(cp.pos(1 - margins)) + cp.norm1(w)), 1e-7)


@pytest.mark.parametrize("place", ["copy", "first block", "second block"])
def test_a_quantile_regression_ends_exactly_on_its_vertex(place):
    table, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    table, y, w = np.column_stack([table, np.ones(442)]), y + 1e4, cp.Variable(11)
    problem = {
        "copy": ta.split(fn.Quantile(0.99, y) @ table),
        "first block": ta.Problem([fn.Quantile(0.99), fn.Zero()], [0.5, table / 2], y / 2),
        "second block": ta.Problem([fn.Zero(), fn.Quantile(0.99, y)], [2 * table, -2.0]),
    }[place]
    blocks = ta.solve(problem, max_iterations=1000).state.blocks
    optimum(cp.sum(cp.maximum(0.99 * (y - table @ w), -0.01 * (y - table @ w))))
    close(blocks[place == "first block"], w.value, 1e-5)


def test_a_quantile_penalty_beside_a_constraint_is_polished():
    A, b, target, x = randn(5, 12), randn(5), randn(12), cp.Variable(12)
    solution = ta.solve(ta.Problem([fn.Quantile(0.3, target)], [A], b))
    loss = cp.sum(cp.maximum(0.3 * (target.numpy() - x), -0.7 * (target.numpy() - x)))
    optimum(loss, [A.numpy() @ x == b.numpy()])
    close(solution.x, x.value, 1e-7)
    assert int((solution.x == target).sum()) == 7


def test_a_sparse_program_with_uneven_rows_and_ten_thousand_variables():
    size, rng = 10_000, np.random.default_rng(0)
    units, y = 10 ** rng.uniform(-3, 3, size - 1), np.sin(np.arange(size) / 300) + rng.random(size)
    steps = scipy.sparse.diags_array([-units, units], offsets=[0, 1], shape=(size - 1, size))
    layer = ta.nn.QP(scipy.sparse.eye_array(size), steps, -0.1 * units, 0.1 * units)
    x, z = layer(torch.tensor(-y)).numpy(), cp.Variable(size)
    optimum(cp.sum_squares(z - y), [cp.abs(cp.diff(z)) <= 0.1])
    close(torch.tensor(x), z.value, 1e-4)


def test_the_penalty_does_not_collapse_with_the_multiplier():
    A, x = randn(20, 8), randn(8)
    solution = ta.solve(ta.Problem([fn.LeastSquares(A, A @ x), fn.Box(-100.0, 100.0)]))
    close(solution.x, x, 1e-7)
    assert solution.iterations <= 100


def test_a_tall_fit_keeps_its_solution_and_its_objective():
    A, y = sparse_coding(3, 200, 12, torch.float64)
    problem = ta.Problem([fn.LeastSquares(A, y), fn.L1(0.05)])
    solution = ta.solve(problem, history=True)
    close(solution.y, ta.solve(problem, ta.ADMM(), tol=1e-10).y, 1e-7)
    close(solution.history.objective[-1], sum(f(solution.y) for f in problem.functions), 1e-7)


def test_one_sample_that_overflows_float32_goes_on_in_float64():
    y = torch.tensor([3e19, 0.5e19])
    close(ta.nn.Lasso(torch.eye(2), 1e19)(y) / 1e19, [2, 0], 1e-4)
