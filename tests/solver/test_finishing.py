"""What finished each sample, and the rescue."""

import numpy as np
import pytest
import torch
from sklearn import datasets

import torchadmm as ta
from benchmarks.correctness import hunt
from torchadmm import functions as fn
from torchadmm.solver.exact import interior_point

from ..helpers import close, randn


def raw_svm(cost=1.0):
    """A linear program in such units that the kernel's proximal steps crawl, and it hands on."""
    table, labels = datasets.load_breast_cancer(return_X_y=True)
    return ta.split(2.0**-40 * (cost * fn.Hinge(labels) @ table + fn.L1()))


def test_each_sample_tells_what_finished_it():
    assert ta.solve(raw_svm()).finished_by == ta.Finisher.RESCUE
    A, y = randn(30, 60), randn(2, 2, 30)
    problem = ta.nn.Lasso(A, 0.5).problem(y.requires_grad_())
    assert ta.solve(problem).finished_by.tolist() == [[ta.Finisher.ACTIVE_SET] * 2] * 2
    for solution in (ta.solve(problem, ta.ADMM(10.0)), ta.solve(problem, iterations=3)):
        assert solution.finished_by.tolist() == [[ta.Finisher.ADMM] * 2] * 2


def test_a_batch_is_rescued_sample_by_sample():
    costs = torch.tensor([[1.0], [0.0], [0.3]], dtype=torch.float64)
    together = ta.solve(raw_svm(costs))
    assert (together.finished_by == ta.Finisher.RESCUE).tolist() == [True, False, True]
    close(together.x[2], ta.solve(raw_svm(0.3)).x, 1e-6)


def test_without_the_rescue_a_stalled_sample_is_reported(monkeypatch):
    monkeypatch.delattr(interior_point, "_by_piqp")
    with pytest.warns(ta.ConvergenceWarning, match="ran out of iterations"):
        solution = ta.solve(raw_svm(), rescue=False, max_iterations=400)
    assert solution.finished_by == ta.Finisher.ADMM


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_wrong_rescue_does_not_pass(value, monkeypatch):
    calls = []

    def wrong(program):
        calls.append(program)
        return np.full(len(program.q), value), np.full(len(program.lower), value)

    monkeypatch.setattr(interior_point, "_by_piqp", wrong)
    with pytest.warns(ta.ConvergenceWarning):
        assert not ta.solve(raw_svm(), max_iterations=400).converged
    assert calls


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (hunt.linear_programs, 108),
        (hunt.slack_prices, 254),
        (hunt.slack_prices, 460),
        (hunt.degenerate_vertices, 3),
    ],
    ids=["a row of zeros", "prices far apart", "a slight ridge", "a solution of zero"],
)
def test_programs_that_piqp_alone_does_not_finish(family, seed):
    assert hunt.outcome(hunt.draw(family, seed), torch.float64, max_iterations=400) == "solved"
