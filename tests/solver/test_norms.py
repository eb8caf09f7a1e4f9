"""Programs with a Euclidean norm, which Newton's method takes to the kernel."""

import cvxpy as cp
import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import close, optimum, randn


def portfolio(mean, root, held, limit=1.0):
    costs = fn.GroupL1(0.7) @ root - fn.Linear(mean) + fn.L1(0.05).centred(held)
    return ta.split(costs + fn.Simplex() + fn.Box(upper=limit))


def data(*batch):
    return 0.3 * randn(*batch, 6), randn(*batch, 8, 6), randn(*batch, 6).softmax(-1)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_portfolio_is_exact_without_an_iteration(unit):
    mean, root, held = data(2, 3)
    problem, w = portfolio(unit * mean, unit * root, held), cp.Variable(6)
    solution = ta.solve(problem)
    assert not solution.iterations.any()
    assert ta.solve(problem, iterations=0, start=solution.state).converged.all()
    risk = 0.7 * cp.norm(root[1, 2].numpy() @ w) - mean[1, 2].numpy() @ w
    best = optimum(risk + 0.05 / unit * cp.norm1(w - held[1, 2].numpy()), [w >= 0, cp.sum(w) == 1])
    close(problem.objective(solution.state)[1, 2] / unit, best, 1e-8)
    close(ta.solve(problem, start=solution.state).x, solution.x)


def test_two_norms_and_a_fit():
    A, B, y = randn(20, 5), randn(4, 5), randn(3, 20)
    norms = 2 * fn.GroupL1().centred(y) @ A + fn.GroupL1(0.3).centred(1.0)
    problem = ta.split(norms + fn.LeastSquares(B, 1.0) + fn.L1(0.5))
    solution = ta.solve(problem)
    assert not solution.iterations.any()
    close(solution.x, ta.solve(problem, ta.ADMM(), tol=1e-10).x, 1e-7)


def test_its_first_and_second_derivatives():
    inputs = [part.requires_grad_() for part in data(2)]

    def weights(*parts):
        return ta.solve(portfolio(*parts)).x

    assert torch.autograd.gradcheck(weights, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(weights, inputs, fast_mode=True)


def test_a_norm_that_ends_at_zero_is_left_to_admm():
    solution = ta.solve(
        ta.split(fn.LeastSquares(1.0, randn(3, 5)) + fn.GroupL1(50.0) @ randn(7, 5))
    )
    assert solution.converged.all()
    close(solution.x, torch.zeros(3, 5), 1e-7)


def test_an_infeasible_portfolio_spoils_no_other():
    mean, root, held = data(3)
    limits = torch.tensor([[1.0], [0.1], [1.0]]).double()
    with pytest.warns(ta.ConvergenceWarning, match="1 infeasible"):
        solution = ta.solve(portfolio(mean.requires_grad_(), root, held, limits))
    with pytest.warns(ta.ConvergenceWarning, match="1 of 3"):
        solution.x.square().sum().backward()
    assert solution.status[1] == ta.Status.INFEASIBLE
    assert mean.grad.isfinite().all()
    close(solution.x[::2], ta.solve(portfolio(mean, root, held)).x[::2])
