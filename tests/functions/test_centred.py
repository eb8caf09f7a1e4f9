"""Offsets, the ball of the 1-norm, and linear terms that are subtracted."""

import math

import cvxpy as cp
import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, definite, optimum, randn

TERMS = {
    "L1": lambda: fn.L1(0.4),
    "groups": lambda: fn.GroupL1(0.6, 3) + fn.NonNegative(),
    "ball": lambda: fn.L1Ball(0.7),
    "simplex": lambda: fn.Simplex(),
    "affine": lambda: fn.Affine(randn(2, 6), randn(2)),
    "composed": lambda: fn.L1(0.4) @ randn(4, 6),
    "twice composed": lambda: fn.Huber().centred(randn(3)) @ randn(3, 4) @ randn(4, 6),
    "fit": lambda: 2 * fn.LeastSquares(randn(3, 6), randn(3)),
    "quadratic": lambda: fn.Quadratic(definite(6), randn(6)) + fn.Box(-0.2, 0.3),
    "entropy": lambda: fn.Entropy(),
    "map": lambda: fn.AffineMap(definite(6), randn(6)),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_centre_moves_the_solution_and_has_its_gradient(name):
    f, y, centre, along = TERMS[name](), randn(4, 6), randn(4, 6).requires_grad_(), randn(4, 6)
    found = ta.solve(ta.split(fn.LeastSquares(1.0, y) + f.centred(centre))).x
    wanted = centre + ta.solve(ta.split(fn.LeastSquares(1.0, y - centre) + f)).x
    close(found, wanted, 1e-6)
    close(*(torch.autograd.grad(x, centre, along)[0] for x in (found, wanted)), 1e-5)


def test_a_centre_before_an_operator_is_a_target():
    A, b = randn(20, 4), randn(20)
    x = ta.solve(ta.split(fn.L1().centred(b) @ A)).x
    close((A @ x - b).abs().sum(), optimum(cp.norm1(A.numpy() @ cp.Variable(4) - b.numpy())), 1e-8)


def test_a_kept_problem_follows_a_learned_centre_and_cost():
    centre, cost = (torch.nn.Parameter(randn(6)) for _ in range(2))
    D = randn(4, 6)

    def problem():
        return ta.split(fn.Quadratic(1.0) - fn.Linear(cost) + (fn.L1() @ D).centred(centre))

    kept, optimizer = problem(), torch.optim.SGD([centre, cost], 0.1)
    for _ in range(2):
        ta.solve(kept).x.square().sum().backward()
        optimizer.step()
    close(ta.solve(kept).x, ta.solve(problem()).x)


def test_a_centred_fit_keeps_its_closed_form():
    blur, y, centre = op.Convolution(randn(3, 3), (8, 8)), randn(8, 8), randn(8, 8)
    pair = fn.LeastSquares(blur, y).centred(centre), fn.LeastSquares(blur, y + blur(centre))
    close(*(ta.solve(ta.Problem([f, fn.L1()]), iterations=5).x for f in pair), 1e-12)


def test_what_does_not_trade_stays_exactly_where_it_was():
    held, returns = torch.rand(5, 8).softmax(-1), torch.randn(5, 8)
    objective = fn.Quadratic(1.0) - fn.Linear(returns) + fn.Simplex() + fn.L1(9.0).centred(held)
    close(ta.solve(ta.split(objective)).x, held, 1e-6)


def test_a_limit_on_leverage_and_one_on_turnover():
    P, mu, held, w = definite(8), 3 * randn(8), randn(8).softmax(0), cp.Variable(8)
    limits = fn.L1Ball(1.3) + fn.L1Ball(0.9).centred(held) + fn.Affine(torch.ones(1, 8), 1.0)
    x = ta.solve(ta.split(fn.Quadratic(P) - fn.Linear(mu) + limits)).x
    rows = [cp.norm1(w) <= 1.3, cp.norm1(w - held.numpy()) <= 0.9, cp.sum(w) == 1]
    close(
        x @ P @ x / 2 - mu @ x, optimum(cp.quad_form(w, P.numpy()) / 2 - mu.numpy() @ w, rows), 1e-6
    )


@pytest.mark.parametrize("radius", [0.0, 0.5, 100.0, math.inf])
def test_the_ball_has_finite_derivatives_at_any_radius(radius):
    v, size = randn(3, 5).relu().requires_grad_(), torch.full((3, 1), radius, requires_grad=True)
    x = fn.L1Ball(size).prox(v, 1.0)
    close(x.sum(-1), v.sum(-1).clamp(max=radius))
    assert all(g.isfinite().all() for g in torch.autograd.grad(x.sum(), (v, size)))


def test_centred_sets_that_exclude_each_other_are_infeasible():
    centres = torch.tensor([[0.5], [5.0]]).expand(2, 3)
    objective = fn.Quadratic(1.0) + fn.L1Ball(1.0) + fn.L1Ball(1.0).centred(centres)
    with pytest.warns(ta.ConvergenceWarning, match="1 infeasible"):
        assert ta.solve(ta.split(objective)).converged.tolist() == [True, False]


def test_a_linear_term_can_be_negated_in_every_form():
    c, A, x = randn(3), randn(3, 4), randn(4)
    linear = 2 * fn.Linear(c) @ A + fn.Linear(1.0).centred(0.5)
    close((fn.L1() - linear)(x), x.abs().sum() - linear(x))
    close((-3 * linear)(x), -3 * linear(x))
    close((-(-linear))(x), linear(x))  # noqa: B002


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="only a linear term"):
        fn.Quadratic(1.0) - fn.L1()
    with pytest.raises(ValueError, match="centre has shape"):
        fn.Quadratic(definite(3)).centred(randn(4))
    with pytest.raises(ValueError, match="centre of Centred has shape"):
        ta.split(fn.Quadratic(definite(3)) + fn.L1().centred(randn(4)))
    with pytest.raises(ValueError, match="centre must be real"):
        fn.Box(0, 1).centred(1j)
    with pytest.raises(TypeError, match=r"docs/coming-from\.md"):
        ta.solve(cp.Problem(cp.Minimize(cp.norm1(cp.Variable(2)))))
