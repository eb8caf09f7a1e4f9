"""A variable has one shape, which all terms agree on."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import TWO_BLOCK_STEPS, close, optimum, randn

N = 3
"""Of the batch and of both sides of the variable, so that a mix-up raises no error."""
RNG = np.random.default_rng(0)
A, B = np.eye(5, N) + RNG.random((5, N)) / 2, RNG.standard_normal((2, N))
DATA = RNG.random((N, N, 5))


# From data of shape (..., 5) to a function, and from that and z = Ax to the same in CVXPY.
LOSSES = {
    "LeastSquares": (lambda d: fn.LeastSquares(A, d), lambda d, z: cp.sum_squares(z - d) / 2),
    "Quadratic": (
        lambda d: fn.Quadratic(A.T @ A, -d @ A),
        lambda d, z: cp.sum_squares(z) / 2 - cp.sum(cp.multiply(d, z)),
    ),
    "Huber": (
        lambda d: (fn.Huber(1.0, 0.7) + fn.Linear(-d / 2)) @ A,
        lambda d, z: cp.sum(cp.huber(z, 0.7) - cp.multiply(d, z)) / 2,
    ),
    "Logistic": (
        lambda d: fn.Logistic(d) @ A,
        lambda d, z: cp.sum(cp.logistic(z) - cp.multiply(d, z)),
    ),
    "Poisson": (
        lambda d: fn.Poisson(d) @ A,
        lambda d, z: cp.sum(z - cp.multiply(d, cp.log(z)) + d * np.log(d) - d),
    ),
    "Hinge": (
        lambda d: fn.Hinge(d) @ A,
        lambda d, z: cp.sum(cp.multiply(d, cp.pos(1 - z)) + cp.multiply(1 - d, cp.pos(1 + z))),
    ),
    "Quantile": (
        lambda d: fn.Quantile(0.7, d) @ A,
        lambda d, z: cp.sum(0.7 * cp.pos(d - z) + 0.3 * cp.pos(z - d)),
    ),
}
# A function, and for CVXPY its value or its constraints. The variable has one row or several.
ON_ROWS = {
    "L1": (fn.L1(0.2), lambda X: 0.2 * cp.sum(cp.abs(X))),
    "GroupL1": (fn.GroupL1(0.3), lambda X: 0.3 * cp.sum(cp.norm(X, axis=1))),
    "Entropy": (fn.Entropy(), lambda X: -cp.sum(cp.entr(X))),
    "Linear": (fn.Linear(B[0] / 20), lambda X: cp.sum(X @ B[0]) / 20),
    "NonNegative": (fn.NonNegative(), lambda X: [X >= 0]),
    "Box": (fn.Box(0.1, 0.4), lambda X: [X >= 0.1, X <= 0.4]),
    "Ball": (fn.Ball(0.4), lambda X: [cp.norm(X, axis=1) <= 0.4]),
    "Simplex": (fn.Simplex(), lambda X: [X >= 0, cp.sum(X, axis=1) == 1]),
    "cone": (fn.SecondOrderCone(), lambda X: [cp.norm(X[:, 1:], axis=1) <= X[:, 0]]),
    "Affine": (fn.Affine(B, B.sum(1)), lambda X: [(X - 1) @ B.T == 0]),
}
ON_MATRICES = {
    "columns": (fn.GroupL1(0.3, dim=-2), lambda X: 0.3 * cp.sum(cp.norm(X, axis=0))),
    "whole": (fn.GroupL1(0.3, dim=(-2, -1)), lambda X: 0.3 * cp.norm(X, "fro")),
    "Nuclear": (fn.Nuclear(0.3), lambda X: 0.3 * cp.normNuc(X)),
    "Nuclear @ B": (0.3 * (fn.Nuclear() @ B), lambda X: 0.3 * cp.normNuc(X @ B.T)),
    "PSD": (fn.PSD(), lambda X: [X == X.T, X >> 0]),
    "LogDet": (0.2 * fn.LogDet(), lambda X: (-0.2 * cp.log_det(X), [X == X.T])),
}
AS_MATRIX = fn.Zero() @ op.Identity(shape=(N, N))


def reference(loss, penalty, data):
    """From a point to how far it is from the least value, or from meeting the constraints."""
    X = cp.Variable(np.atleast_2d(data @ A).shape)
    term = penalty(X)
    term, constraints = {list: (0, term), tuple: term}.get(type(term), (term, []))
    objective = loss(np.atleast_2d(data), X @ A.T) + term
    problem = cp.Problem(cp.Minimize(objective), constraints)
    least = problem.solve(cp.CLARABEL)

    def excess(x):
        X.value = np.atleast_2d(x.numpy())
        return max([abs(objective.value - least), *(np.max(c.violation()) for c in constraints)])

    return excess


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize(
    ("name", "ndim"),
    [*((name, 1) for name in ON_ROWS), *((name, 2) for name in ON_ROWS | ON_MATRICES)],
)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_with_every_penalty_or_set(loss, name, ndim):
    (make, theirs), (ours, penalty) = LOSSES[loss], (ON_ROWS | ON_MATRICES)[name]
    data = DATA if ndim == 2 else DATA[0]
    ours = ours + AS_MATRIX if ndim == 2 and name in ON_ROWS else ours
    single, batch = (ta.solve(ta.split(make(d) + ours), tol=1e-5) for d in (data[-1], data))
    assert (single.status.shape, batch.status.shape) == ((), (N,))
    excess = reference(theirs, penalty, data[-1])
    assert max(excess(single.x), excess(batch.x[-1])) < 3e-4


@functools.cache
def tasks():
    """A multi-task lasso whose tasks have their own matrices and weights."""
    rng, X = np.random.default_rng(1), cp.Variable((N, N))
    matrices, Y, scales = rng.standard_normal((N, 5, N)), DATA[0], np.array([[1.0], [2], [3]])
    fits = [scales[k, 0] * cp.sum_squares(matrices[k] @ X[k] - Y[k]) / 2 for k in range(N)]
    optimum(sum(fits) + 0.8 * cp.sum(cp.norm(X, axis=0)))
    return torch.tensor(scales) * fn.LeastSquares(matrices, Y), X.value


@pytest.mark.parametrize("kind", [*TWO_BLOCK_STEPS, lambda: None])
def test_data_for_each_row_belongs_to_the_sample(kind):
    fit, best = tasks()
    close(ta.solve(ta.Problem([fit, fn.GroupL1(0.8, dim=-2)]), kind(), tol=1e-7).y, best, 1e-5)


STATEMENTS = {
    "blocks": lambda Y, w: ta.Problem([fn.LeastSquares(A, Y), fn.GroupL1(w, dim=-2)]),
    "swapped": lambda Y, w: ta.Problem([fn.GroupL1(w, dim=-2), fn.LeastSquares(A, Y)]),
    "constraint": lambda Y, w: ta.Problem([fn.Nuclear(w), fn.Quadratic(1.0)], [A, 1], Y),
    "operator": lambda Y, w: ta.Problem([fn.LeastSquares(A, Y), fn.Nuclear(w)], [B, -1]),
    "one block": lambda Y, w: ta.Problem([fn.GroupL1(w, dim=-2)], [B], Y[..., :2]),
    "copies": lambda Y, w: ta.split(fn.LeastSquares(A, Y) + w * fn.Nuclear() @ B + fn.L1(w)),
    "sparse": lambda Y, w: ta.split(
        fn.LeastSquares(torch.tensor(A).to_sparse(), Y) + fn.GroupL1(w, dim=-2) + fn.NonNegative()
    ),
    "filter": lambda Y, w: ta.split(
        fn.LeastSquares(op.Convolution([0.8, 0.2], 5), Y)
        + fn.GroupL1(w[..., None], dim=-3) @ op.FiniteDifference(5)
    ),
    "polished": lambda Y, w: ta.split(
        fn.LeastSquares(A, Y) + fn.L1(w) @ B + fn.NonNegative() + AS_MATRIX
    ),
    "rank": lambda Y, w: ta.split(fn.LeastSquares(A, w * Y) + fn.Rank(1)),
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_samples_finish_by_themselves_and_have_gradients(name):
    def answer(Y, w):
        return ta.solve(STATEMENTS[name](Y, w), tol=1e-10).x

    Y, w = torch.tensor(DATA), torch.tensor([0.02, 0.2, 0.6]).double()[:, None, None]
    close(answer(Y, w), torch.stack([answer(*pair) for pair in zip(Y, w, strict=True)]), 1e-7)
    inputs = [Y.requires_grad_(), w.requires_grad_()]
    assert torch.autograd.gradcheck(answer, inputs, eps=1e-4, atol=1e-4, fast_mode=True)


def test_groups_of_rows_have_their_own_count_of_weights():
    Y, weights = randn(4, N), torch.tensor([[0.3], [9.0]])
    penalty = fn.GroupL1(weights, 2, dim=-2)
    found = ta.solve(ta.Problem([fn.LeastSquares(torch.eye(N), Y), penalty]))
    close(found.y, penalty.prox(Y, 1.0), 1e-6)


def test_a_composition_acts_on_the_further_dimensions_too():
    X, basis = randn(2, 4, N), torch.linalg.qr(randn(N, N)).Q
    f = fn.Nuclear(0.5) @ basis
    close(f(X), fn.Nuclear(0.5)(X))
    close(f.prox(X, 0.7), fn.Nuclear(0.5).prox(X, 0.7))
    assert ta.split(fn.LeastSquares(1.0, X) + f).objective(ta.State([X, X])).shape == (2,)


@pytest.mark.parametrize("device", ["cuda", torch.device("cpu")])
def test_a_problem_is_not_moved_by_to(device):
    with pytest.raises(TypeError, match="move those"):
        ta.Problem([fn.LeastSquares(torch.eye(2), [1.0, 2.0]), fn.L1(1.0)]).to(device)
