"""Each mistake gets one message that names it."""

import numpy as np
import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from .helpers import lasso

A, y, indefinite = torch.ones(3, 5), torch.ones(3), torch.tensor([[1.0, 2], [2, 1]])
FIT = fn.LeastSquares(A, y)


class Summing(fn.Function):
    def prox(self, v, t):
        return v.sum(-1)


class Forgetful(ta.Step):
    def forward(self, problem, state):
        ta.Lagrangian(problem, state, 1.0).minimize(0)


MISTAKES = {
    r"target must end in shape \(3,\).*got \(4,\)": lambda: fn.LeastSquares(A, torch.ones(4)),
    "weight must be nonnegative; got -1": lambda: fn.L1(-1),
    "weight must be nonnegative; got -2": lambda: ta.nn.Lasso(A, torch.tensor([1.0, -2])),
    "weight must be nonnegative; got nan": lambda: fn.L1(float("nan")),
    "a must be greater than 1": lambda: fn.SCAD(1, 0.5),
    "lower must not exceed upper": lambda: fn.Box(1, 0),
    "P must be positive semidefinite": lambda: fn.Quadratic(indefinite),
    "M must be monotone": lambda: fn.AffineMap(-torch.eye(2)),
    "A must be a matrix.*Diagonal": lambda: fn.LeastSquares(y, y),
    "t must be greater than 0": lambda: fn.L1().prox(y, -1.0),
    r"weight of L1 has shape \(4,\).*\(batch, 1\)": lambda: ta.Problem([FIT, fn.L1(torch.ones(4))]),
    "weight of L1 has batch dimensions": lambda: ta.Problem(
        [fn.LeastSquares(A, torch.ones(2, 3)), fn.L1(torch.ones(4, 1))]
    ),
    r"b must end in shape \(3,\)": lambda: ta.Problem([fn.L1()], [A], torch.ones(5)),
    r"operators\[1\].*must agree": lambda: ta.Problem([fn.L1(), fn.L1()], [A, A.T]),
    r"functions\[0\].*make it \(3,\)": lambda: ta.Problem([FIT, fn.L1()], [A.T, -1]),
    "operators must be given": lambda: ta.Problem([fn.L1()] * 3),
    "operators must be a list of 2": lambda: ta.Problem([FIT, fn.L1()], [1]),
    r"functions\[1\] must be a function": lambda: ta.Problem([FIT, fn.L1]),
    "nothing in the problem tells the size": lambda: ta.solve(ta.Problem([fn.L1(), fn.Zero()])),
    r"beta must be positive, in \(0, inf\); got 0": lambda: ta.ADMM(beta=0),
    "beta must be finite": lambda: ta.ADMM(beta=float("inf")),
    "beta must be a real number, or a vector": lambda: ta.ADMM(beta=y.diag()),
    r"tau must lie in \(0, 1.61803\)": lambda: ta.ADMM(tau=1.7),
    r"tau must lie in \(0.75, 1\]": lambda: ta.LinearizedADMM(tau=0.75),
    r"tau must lie in \[0.666667, 1\) when gamma = 0.5": lambda: ta.IndefiniteADMM(2, 0.6, 0.5),
    r"tau must lie in \(0.875, 1\)": lambda: ta.IndefiniteALM(1, 0.8, 1.5),
    r"tau must lie in \(0.5, 1.36603\)": lambda: ta.SymmetricADMM(1, -0.5, 0.4),
    r"alpha must lie in \[0.1, 0.2\)": lambda: ta.MoreauADMM(gamma=0.1, alpha=0.2),
    "D must be positive definite.*-1": lambda: ta.ProximalADMM(D=indefinite),
    "R must be positive definite": lambda: ta.DescentADMM(R=torch.ones(2, 2)),
    "S must be symmetric": lambda: ta.DescentADMM(S=torch.ones(2, 2).tril()),
    "Qᵀ \\+ Q − D is not positive definite": lambda: ta.PredictionCorrection(2, D=3.0),
    "only up to four blocks": lambda: ta.PredictionCorrection(5, predictor="parallel"),
    "learn must name some of": lambda: ta.ADMM(learn=("rho",)),
    "to learn D, give": lambda: ta.IndefiniteADMM(learn=("D",)),
    "must have size 9": lambda: ta.ProximalADMM(D=torch.ones(4))(lasso()),
    "r must exceed": lambda: ta.LinearizedADMM(2.0, r=1.5)(lasso()),
    r"gamma must lie in \(0, 1/ρ\) = \(0, 2\)": lambda: ta.MoreauADMM(gamma=2.5)(
        ta.Problem([fn.MCP(1, 2), FIT])
    ),
    r"has 3. Use PredictionCorrection\(3\)": lambda: ta.ADMM()(
        ta.Problem([fn.L1()] * 3, [1, 1, 1], y)
    ),
    "IndefiniteALM needs a problem with 1 block": lambda: ta.IndefiniteALM()(lasso()),
    "needs a ta.Completion": lambda: ta.CompletionADMM()(lasso()),
    "block 0 has no unique solution.*ProximalADMM": lambda: ta.ADMM()(
        ta.Problem([fn.Zero(), fn.L1()], [A, -1])
    ),
    "block 1 has no unique solution": lambda: ta.ADMM()(
        ta.Problem([fn.L1(), fn.Zero()], [1, op.FiniteDifference(4)])
    ),
    "start has 1 blocks": lambda: ta.ADMM()(lasso(), ta.State([torch.ones(9)])),
    r"start.blocks\[1\] must end in shape \(9,\)": lambda: ta.ADMM()(
        lasso(), ta.State([torch.ones(9), y])
    ),
    "start must be a ta.State": lambda: ta.solve(lasso(), start=y),
    "step must be a step": lambda: ta.solve(lasso(), ta.ADMM),
    "iterations must be a whole number": lambda: ta.solve(lasso(), iterations=2.5),
    "tol must be a nonnegative": lambda: ta.solve(lasso(), tol=-1),
    "depth must be a whole number": lambda: ta.Unrolled(ta.ADMM(), 0),
    r"y must end in shape \(3,\)": lambda: ta.nn.Lasso(A)(torch.ones(2, 5)),
    "mask must have the matrix's shape": lambda: ta.Completion(A, A.T, 1),
    "groups does not fit": lambda: fn.GroupL1(1.0, 2).prox(y, 1.0),
    r"covariance must have shape \(..., n, n\)": lambda: ta.nn.GraphicalLasso()(A),
    "must broadcast against covariance": lambda: ta.nn.GraphicalLasso(y)(indefinite),
    "Signals need ndim=1": lambda: ta.nn.TotalVariation()(y),
    "step must be one for two blocks": lambda: ta.nn.SparseRecovery(A, step=ta.IndefiniteALM()),
    "not a size": lambda: ta.nn.Lasso(12, 16),
    "Summing.prox must return a tensor shaped like v": lambda: ta.solve(
        ta.Problem([FIT, Summing()])
    ),
    "Forgetful.forward must return a State": lambda: Forgetful()(lasso()),
    r"cannot compose.*\(3,\).*\(5,\)": lambda: op.Dense(A) @ A,
    "cannot add.*shapes differ": lambda: op.Dense(A) + 1,
    "compose operators with @": lambda: op.Dense(A) * op.Dense(A),
    "factor of a function must be nonnegative": lambda: -1 * fn.L1(),
    r"write \(c \* f\) @ A": lambda: torch.ones(5) * (fn.L1() @ A),
    "takes a variable of shape .5,.*gives .3,": lambda: FIT @ A,
    r"would meet the channels.*mask\[:, None\]": lambda: (
        op.MaskedFourier(A, 1) @ op.Weighting(A, 5)
    ),
    "takes real input.*is complex": lambda: op.MaskedFourier(y, real=True) @ op.Diagonal(1j * y),
    "makes_complex = True": lambda: ta.solve(
        ta.split(FIT + fn.L1() @ op.MatrixFree(torch.fft.fft, in_shape=5))
    ),
    "does not fit into": lambda: op.Crop(3, 4),
    "not in whole blocks.*Pad": lambda: op.Blockwise(torch.ones(2, 4), (3, 4)),
    r"labels must lie in \[0, 1\]": lambda: fn.Logistic([-1, 1]),
    r"give \(labels \+ 1\) / 2": lambda: fn.Hinge([-1, 1]),
    r"q must lie in \[0, 1\]; got 90": lambda: fn.Quantile(90),
    r"q must lie in \[0, 1\]": lambda: fn.Quantile([0.5, 1.5]),
    "q must be nonnegative": lambda: fn.Quantile(-0.1),
    "target must be real": lambda: fn.Quantile(0.5, 1j * y),
    r"square matrices.*got \(3, 5\)": lambda: fn.PSD().prox(A, 1.0),
    "LogDet and PSD take square": lambda: fn.LogDet()(A),
    "must have 2 dimensions for LogDet": lambda: fn.LogDet()(y),
    r"b must end in shape \(3,\), to match A": lambda: fn.Affine(A, torch.ones(5)),
    "the equations conflict": lambda: fn.Affine(A, [1.0, 1, 2]).prox(A[0], 1.0),
    r"c of Linear has shape \(3,\)": lambda: ta.split(FIT + fn.Linear(y)),
    "dim must not repeat": lambda: fn.GroupL1(dim=(-1, -1)),
    "be one dimension with groups": lambda: fn.GroupL1(1.0, 2, dim=(-1, -2)),
    "dim must be negative": lambda: fn.GroupL1(dim=(0, -1)),
    "one entry for each of the 1 groups": lambda: fn.GroupL1(y[:, None], dim=(-1, -2))(A),
    r"Nuclear.* acts on 2 dimensions.*Identity\(shape=": lambda: ta.Problem([FIT, fn.Nuclear()]),
    r"acts on 2 dimensions.*ends in shape \(5,\)": lambda: ta.split(FIT + fn.Rank(1) + fn.L1()),
    r"has shape \(2, 5\); but weight of L1 makes it \(3, 5\)": lambda: ta.split(
        fn.LeastSquares(A, torch.ones(2, 3)) + fn.Nuclear() + fn.L1(A)
    ),
    "counts must be nonnegative": lambda: fn.Poisson([-1, 1]),
    "y has masked entries": lambda: ta.nn.Lasso(A)(np.ma.masked_less([1.0, -1, 2], 0)),
    "the box is empty": lambda: (fn.Box(0, 1) + fn.Box(2, 3)).prox(y, 1.0),
    "must define prox": lambda: ta.solve(ta.Problem([FIT, fn.Function()])),
    "no finite value and gradient.*start=": lambda: ta.solve(
        ta.Problem([fn.Smooth(lambda x: -(x - 7).log().sum(-1), 5), FIT])
    ),
    "copies= holds a Parameter that is not in this problem": lambda: ta.Unrolled(
        ta.ADMM(), 2, copies=[torch.nn.Parameter(y)]
    )(lasso()),
    "copies must list": lambda: ta.Unrolled(ta.ADMM(), 2, copies=[fn.L1(0.1)]),
    "must have depth=3 entries": lambda: ta.Unrolled([ta.ADMM()], 3),
    "needs a process group": lambda: ta.solve(lasso(), ta.distributed.ConsensusADMM()),
}


@pytest.mark.parametrize(("message", "mistake"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_the_message_names_the_mistake(message, mistake):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        mistake()


def test_a_line_search_that_cannot_succeed_says_so():
    problem = ta.Problem([fn.L1(0.01), fn.LeastSquares(0.01 * A, y)])
    with pytest.warns(ta.ConvergenceWarning, match="line search.*Raise beta"):
        ta.solve(problem, ta.MoreauADMM(beta=0.1, delta=0.9), iterations=3)


def test_an_unbounded_subproblem_is_an_error(monkeypatch):
    monkeypatch.setattr("torchadmm.subproblems.inner.LIMIT", 200)
    unbounded = fn.Quadratic(0.0, [-1.0, -1.0]) + fn.NonNegative()
    with pytest.raises(RuntimeError, match="did not reach working precision"):
        ta.ADMM()(ta.Problem([unbounded, fn.Zero()], [[[1.0, -1.0]], 1]))
