"""Converged means correct, and an exact answer is converged."""

from math import inf

import pytest
import torch

import torchadmm as ta
from benchmarks.correctness import hunt, hunt_offsets
from torchadmm import functions as fn

from ..helpers import TWO_BLOCK_STEPS, close, randn

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def verdict(problem, blocks, multiplier):
    like = problem.functions[0].q
    state = ta.State([like.new_tensor(x) for x in blocks], like.new_tensor(multiplier))
    return ta.solve(problem, iterations=0, start=state)


def program(P, q, A, lower, upper, dtype=torch.float64):
    q, A, lower, upper = (torch.tensor(a, dtype=dtype) for a in (q, A, lower, upper))
    return ta.nn.QP(P, A, lower, upper).problem(q)


@DTYPES
@pytest.mark.parametrize("family", hunt.FAMILIES)
def test_no_false_status_against_clarabel(family, dtype):
    cases = [hunt.draw(family, seed) for seed in range(12)]
    outcomes = [hunt.outcome(case, dtype, max_iterations=500) for case in cases]
    assert "false" not in outcomes
    assert outcomes.count("solved") >= 9


@DTYPES
@pytest.mark.parametrize("family", hunt_offsets.FAMILIES)
def test_no_offset_draws_a_false_status(family, dtype):
    cases = [hunt.draw(family, seed) for seed in range(12)]
    outcomes = [hunt.outcome(case, dtype, max_iterations=500) for case in cases]
    assert "false" not in outcomes
    assert outcomes.count("solved") >= 7
    named = [hunt.outcome(case, dtype, step=ta.ADMM(), max_iterations=150) for case in cases[:6]]
    assert "false" not in named


@pytest.mark.parametrize("family", hunt.FAMILIES + hunt_offsets.FAMILIES)
def test_the_hunt_can_tell_a_wrong_answer(family):
    cases = [hunt.draw(family, seed) for seed in range(6)]
    step = ta.IndefiniteALM() if family is hunt.basis_pursuit else ta.ADMM()
    careless = {"step": step, "tol": 1e30, "max_iterations": 1}
    assert "false" in [hunt.outcome(case, torch.float64, **careless) for case in cases]


@DTYPES
@pytest.mark.parametrize("ridge", [0.0, 1e-12, 1e-6])
def test_a_linear_program_with_a_ridge_ends_at_its_vertex(ridge, dtype):
    rows = [[1, 1, 1, 1], *torch.eye(4).tolist()]
    problem = program(ridge, [0.3, 0.1, 0.2, 0.5], rows, [1, 0, 0, 0, 0], [1] + [inf] * 4, dtype)
    close(ta.solve(problem).x, [0, 1, 0, 0], 1e-3)


@DTYPES
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_one_large_price_hides_no_other(unit, dtype):
    rows, q = [[1, 1, -1], *torch.eye(3).tolist()], [-unit, -0.8 * unit, 1e4 * unit]
    problem = program(unit, q, rows, [-inf, 0, 0, 0], [1, 1, 1, inf], dtype)
    close(ta.solve(problem).x, [0.6, 0.4, 0], 1e-3)


def test_each_residual_is_the_one_on_paper():
    problem = program(1.0, [-3.0, 0], [[1, 1]], [-inf], [2])
    assert verdict(problem, [[2.5, -0.5], [2]], [-0.5]).converged
    off = verdict(problem, [[2.6, -0.5], [2]], [-0.5])
    close(off.primal_residual, 0.1 / (2.6 + 0.5 + 2))
    close(off.dual_residual, 0.1 / (2.6 + 3 + 0.5))
    close(off.gap, (0.5 * 0.1 + 0.1 * 0.1 + 0.1 * 0.1) / abs(2.6**2 / 2 + 0.125 - 7.8))


def test_a_huge_iterate_does_not_make_its_objective_look_like_zero():
    problem = ta.Problem([fn.LeastSquares([[1.0, 1]], [1.0]), fn.L1(1e-9)])
    x, multiplier = torch.tensor([[1e9 + 1, -1e9], [-1e-9, 1e-9]], dtype=torch.float64)
    assert not ta.solve(problem, iterations=0, start=ta.State([x, x], multiplier)).converged


def test_a_large_row_hides_no_small_one():
    problem = program(0.0, [1.0, 1], [[1, 0], [0, 1]], [1e9, 1e-3], [inf, inf])
    assert verdict(problem, [[1e9, 1e-3]] * 2, [1, 1]).converged
    assert not verdict(problem, [[1e9, 0.9e-3], [1e9, 1e-3]], [1, 1]).converged


def test_small_residuals_that_cost_much_of_the_objective_do_not_pass():
    problem = program(0.0, [1.0, -1], [[1, -1]], [1], [inf])
    close_by = verdict(problem, [[1e9 + 1.5, 1e9], [1]], [1])
    assert close_by.gap > 0.1
    assert not close_by.converged


@DTYPES
@pytest.mark.parametrize(
    ("data", "x", "y", "multiplier"),
    [
        ((0.0, [1.0, 2], [[1, 0], [0, 1]], [0, 0], [1, 1]), [0, 0], [0, 0], [1, 2]),
        ((1.0, [-1.0, 0], [[1, 0], [0, 1]], [-5, -5], [5, 5]), [1, 0], [1, 0], [0, 0]),
        ((0.0, [1.0, -1], [[1, 0], [0, 1]], [1, 0], [2, 1]), [1, 1], [1, 1], [1, -1]),
        ((1.0, [-1.0, -1], [[0, 0], [1, 0]], [0, 0], [0, 0]), [0, 1], [0, 0], [0, -1]),
        ((0.0, [0.0, 0], [[1, 1]], [1], [3]), [1, 1], [2], [0]),
    ],
    ids=["solution", "multiplier", "value", "row", "objective"],
)
def test_an_exact_answer_passes_and_is_found_though_something_is_zero(
    data, x, y, multiplier, dtype
):
    problem = program(*data, dtype)
    assert verdict(problem, [x, y], multiplier).converged
    assert ta.solve(problem).iterations <= 200


@DTYPES
@pytest.mark.parametrize("kind", [*TWO_BLOCK_STEPS, lambda: None])
def test_every_step_reaches_a_zero_solution_and_an_exact_fit(kind, dtype):
    A, x = randn(8, 4, dtype=dtype) / 2, torch.tensor([1.0, 0, 2, 0], dtype=dtype)
    nothing = ta.solve(ta.Problem([fn.LeastSquares(A, A @ x), fn.L1(100.0)]), kind())
    close(nothing.x, [0] * 4, 1e-7)
    close(ta.solve(ta.Problem([fn.LeastSquares(A, A @ x), fn.NonNegative()]), kind()).x, x, 2e-3)


@DTYPES
def test_tol_means_the_same_given_or_not(dtype):
    A = torch.nn.functional.normalize(randn(100, 200, dtype=dtype), dim=0)
    problem = ta.nn.Lasso(A).problem(
        (randn(4, 200, dtype=dtype) * (torch.rand(4, 200) < 0.05)) @ A.T
    )
    default, tol = ta.solve(problem), 1e-4 if dtype == torch.float32 else 1e-8
    assert default.y.equal(ta.solve(problem, tol=tol).y)
    assert max(default.primal_residual.max(), default.dual_residual.max(), default.gap.max()) <= tol


@DTYPES
def test_zero_does_not_pass_for_being_near_a_bound_in_small_units(dtype):
    """A huge multiplier on the first row could balance the prices, were that row active."""
    A, upper = [[2.0**-15, -(2.0**-15)], [1, 0], [0, 1]], [2.0**-15, 1, torch.inf]
    problem = program(0.0, [-1, 2.0**30], A, [-torch.inf, 0, 0], upper, dtype)
    close(ta.solve(problem).x, [1, 0], 1e-4)
    multiplier = [-(2.0**35), 2.0**20 - 1, 2.0**30 - 2.0**20]
    assert verdict(problem, [[0, 0], [0, 0, 0]], multiplier).dual_residual > 0.1
