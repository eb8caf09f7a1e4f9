"""The active set that iterates, on each form that it takes."""

import math

import pytest
import torch
from sklearn import datasets
from torch.nn.functional import normalize

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op
from torchadmm.core.run import Run
from torchadmm.solver.finishing import pivoting
from torchadmm.solver.finishing.forms import form_of
from torchadmm.solver.stopping.verdict import judge

from ..helpers import close, randn


def fit(*batch, rows=12):
    return fn.LeastSquares(randn(*batch, rows, 20), 3 * randn(2, 3, rows))


def definite(*batch):
    root = randn(*batch, 8, 8)
    return fn.Quadratic(root @ root.mT + torch.eye(8) / 10, 5 * randn(2, 3, 8))


def repeated_columns():
    A = randn(12, 7)
    A = torch.cat([A, -A[:, :3], A[:, :2] + A[:, 2:4], 0 * A[:, :1]], 1)
    return ta.Problem([fn.LeastSquares(A, 3 * randn(2, 3, 12)), fn.L1(0.2)])


def mixed_rows():
    """Equalities, of which two are the same; bounds on one side, on both and on none."""
    A, inf = randn(7, 8), math.inf
    lower, upper = torch.tensor([[1, -1, -inf, -1, 0, -inf, 1], [1, -1, 0, 0.5, inf, inf, 1]])
    A[6] = A[0]
    return ta.Problem([definite(), fn.Box(lower.double(), upper.double())], [A, -1])


PROBLEMS = {
    "lasso": lambda: ta.Problem([fit(), fn.L1(0.1)]),
    "weights for each sample": lambda: ta.Problem([fit(), fn.L1(randn(3, 20).abs())]),
    "a matrix for each sample": lambda: ta.Problem([fit(2, 3), fn.L1(0.5)]),
    "a factor for each sample": lambda: ta.Problem([randn(3, 1).exp() * fit(), fn.L1(0.5)]),
    "nonnegative": lambda: ta.Problem([fit(rows=30), fn.NonNegative()]),
    "nonnegative lasso": lambda: ta.Problem([fit(), fn.L1(0.3) + fn.NonNegative()]),
    "box": lambda: ta.Problem([fit(rows=30), fn.Box(0.1, 0.2 + randn(2, 3, 20).abs())]),
    "lasso in a box": lambda: ta.Problem([fit(), fn.L1(0.3) + fn.Box(-0.3, 0.7)]),
    "pinball": lambda: ta.Problem([fit(), fn.Quantile(0.3, randn(20))]),
    "scaled and shifted": lambda: ta.Problem([fn.L1(0.3), fit()], [-2.0, 0.5], randn(3, 20)),
    "repeated columns": repeated_columns,
    "matrix variable": lambda: ta.Problem(
        [fn.LeastSquares(op.Convolution(randn(2, 2), (4, 5)), randn(6, 4, 5)), fn.L1(0.3)]
    ),
    "rows": lambda: ta.Problem([definite(), fn.Box(-1, 1)], [randn(20, 8), -1]),
    "mixed rows": mixed_rows,
    "rows for each sample": lambda: ta.Problem(
        [definite(3), fn.Box(upper=randn(20).abs())], [randn(2, 1, 20, 8), 2.0]
    ),
    "rows with kinks": lambda: ta.Problem([definite(), fn.L1(2.0)], [randn(12, 8), -1], randn(12)),
    "kinks and bounds": lambda: ta.Problem(
        [definite(), fn.L1(0.4) + fn.Box(-0.5, 1)], [randn(12, 8), -1]
    ),
    "rows and own kinks": lambda: ta.Problem(
        [definite() + fn.L1(1.0) + fn.Box(-1, 0.4), fn.Box(-1, 1)], [randn(5, 8), -1]
    ),
    "one block": lambda: ta.Problem(
        [definite() + fn.NonNegative()], [torch.rand(1, 8).double()], torch.ones(1).double()
    ),
}


def pivoted(problem, start=None):
    """The state, and its worst residual."""
    run = Run(problem, start)
    state = pivoting.pivoted(form_of(run), run, run.start, start is not None, 1e-10)
    return state, judge(run, state, ta.Step.processes, 1e-10, 2e-16).worst.max()


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_exact_from_nothing_and_from_any_guess(name):
    problem = PROBLEMS[name]()
    state, residual = pivoted(problem)
    assert residual < 1e-10
    wild = ta.State(tuple(x + randn(*x.shape) * (randn(*x.shape) > 1) for x in state.blocks))
    for guess in (state, ta.solve(problem, iterations=5).state, wild):
        assert pivoted(problem, guess)[1] < 1e-10


def test_a_right_guess_takes_two_pivots(monkeypatch):
    problem, calls = PROBLEMS["lasso in a box"](), []
    state, pivot = pivoted(problem)[0], pivoting.Tableau.pivot
    monkeypatch.setattr(pivoting.Tableau, "pivot", lambda *a: calls.append(pivot(*a)))
    close(pivoted(problem, state)[0].y, state.y, 1e-12)
    assert len(calls) == 2


def test_guesses_in_groups_give_the_same(monkeypatch):
    problem = ta.Problem(
        [fn.LeastSquares(randn(12, 20), randn(300, 12)), fn.L1(randn(300, 1) ** 2)]
    )
    guess, best = ta.solve(problem, iterations=20).state, pivoted(problem)[0]
    monkeypatch.setattr(pivoting, "_GROUP_ENTRIES", 8000)
    close(pivoted(problem, guess)[0].y, best.y, 1e-9)


def test_a_sample_without_a_solution_leaves_the_others_alone():
    lower = torch.tensor([[0.0, 0], [1, 1], [math.nan, 0]]).double()
    layer = ta.nn.QP(torch.eye(1).double(), torch.tensor([[1.0], [-1]]).double(), lower)
    close(pivoted(layer.problem(torch.ones(3, 1).double()))[0].x[0], [0.0])


def test_a_singular_quadratic_behind_rows_has_no_form():
    assert form_of(Run(ta.Problem([fit(), fn.Box(-1, 1)], [randn(30, 20), -1]))) is None


def peaks():
    A = normalize(
        (-(((torch.arange(60.0)[:, None] - torch.arange(120) / 2) / 4) ** 2)).exp(), dim=0
    )
    return A, (torch.rand(100, 120) < 0.03).float() @ A.T + 0.01 * torch.randn(100, 60)


def digits():
    X = normalize(torch.tensor(datasets.load_digits().data).float())
    return X[:256].T, X[256:356]


@pytest.mark.parametrize("dictionary", [digits, peaks])
def test_a_coherent_dictionary_is_finished_early_and_exactly(dictionary):
    A, y = dictionary()
    layer = ta.nn.Lasso(A, 0.05)
    single, double = layer.solve(y), layer.solve(y.double())
    assert single.converged.all()
    assert double.converged.all()
    assert single.iterations.median() <= 10
    assert double.iterations.median() <= 10
    assert ((single.y - double.y).norm(dim=1) <= 1e-5 * double.y.norm(dim=1)).float().mean() > 0.9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("penalty", [fn.L1(2.0), fn.L1(2.0) + fn.Box(0, 0.2)], ids=["L1", "box"])
@pytest.mark.parametrize("sparse", [True, False])
def test_a_working_set_ends_a_fit_with_many_columns(sparse, penalty, dtype):
    A = randn(80, 5000, dtype=dtype) * (torch.rand(80, 5000) < 0.05)
    layer, y = ta.nn.SparseCoder(A.to_sparse() if sparse else A, penalty), randn(2, 80, dtype=dtype)
    cold = layer.solve(y)
    for solution in (cold, layer.solve(1.01 * y, cold.state)):
        assert (solution.finished_by == ta.Finisher.ACTIVE_SET).all()
        assert solution.iterations.max() == 0
    few = cold.y[0].nonzero()[:, 0]
    close(cold.y[0, few], ta.nn.SparseCoder(A[:, few], penalty)(y[0].double()).to(dtype), 1e-5)


def test_a_working_set_leaves_a_dense_solution_to_admm(monkeypatch):
    monkeypatch.setattr("torchadmm.solver.finishing.working_set._MOST_COLUMNS", 20)
    A = randn(100, 300) * (torch.rand(100, 300) < 0.05)
    solution = ta.solve(ta.nn.Lasso(A.to_sparse(), 1.0).problem(randn(100)), rescue=False)
    assert solution.converged
    assert solution.finished_by == ta.Finisher.ADMM


def test_rounding_in_the_updated_inverse_is_repaired(monkeypatch):
    A = (-((torch.linspace(0, 1, 40)[:, None] - torch.linspace(0, 1, 120)) ** 2) / 0.005).exp()
    problem = ta.nn.Lasso(normalize(A.double(), dim=0), 1e-3).problem(randn(64, 40))

    def exact():
        state = pivoted(problem)[0]
        return (judge(Run(problem), state, ta.Step.processes, 1e-8, 2e-16).worst < 1e-8).sum()

    assert exact() > 48
    monkeypatch.setattr(pivoting, "_REPAIRS", 1)
    assert exact() < 48


def test_many_large_hessians_have_no_form():
    problem = ta.Problem([fn.LeastSquares(randn(64, 2, 1000), randn(64, 2)), fn.L1()])
    assert form_of(Run(problem)) is None


def test_a_working_set_goes_on_after_a_sample_that_fails(monkeypatch):
    monkeypatch.setattr("torchadmm.solver.finishing.working_set._MOST_COLUMNS", 150)
    A, y = randn(200, 600) * (torch.rand(200, 600) < 0.03), randn(3, 200)
    weights = torch.tensor([[0.1], [8], [8]]).double()
    solution = ta.solve(ta.nn.Lasso(A.to_sparse(), weights).problem(y))
    assert solution.iterations.tolist()[1:] == [0, 0]
    assert solution.iterations[0] > 0
