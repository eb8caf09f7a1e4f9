"""Programs that the compiled kernel ends without an iteration."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn import datasets
from torch.nn.functional import normalize

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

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
    "simplex": lambda: ta.Problem([fit(), fn.Simplex(randn(3, 1).exp())]),
    "an affine set": lambda: ta.Problem([definite(), fn.Affine(randn(3, 8), randn(3, 3))]),
    "a sparse fit": lambda: ta.Problem(
        [fn.LeastSquares(randn(12, 20).relu().to_sparse(), randn(6, 12)), fn.L1(0.3)]
    ),
    "a singular quadratic behind rows": lambda: ta.Problem(
        [fit(), fn.Box(-0.1, 0.1)], [randn(30, 20), -1]
    ),
    "a linear program": lambda: ta.Problem(
        [fn.Linear(randn(6, 8)), fn.Box(-1, 1)], [randn(20, 8), -1]
    ),
    "hinge": lambda: ta.split(definite() + fn.Hinge(torch.randint(2, (30,))) @ randn(30, 8)),
    "turnover": lambda: ta.split(
        definite(3)
        + fn.Affine(torch.ones(1, 8).double(), 1.0)
        + fn.NonNegative()
        + 2 * fn.Quantile(0.5, torch.rand(3, 8).double() / 4)
    ),
    "centred terms": lambda: ta.split(
        definite(3).centred(randn(8))
        - fn.Linear(randn(3, 8))
        + fn.Simplex().centred(-0.1)
        + (fn.L1(0.5) @ randn(4, 8)).centred(randn(3, 8))
        + fn.L1().centred(randn(8).abs() / 4)
    ),
    "a centred simplex": lambda: ta.Problem([fit(), fn.Simplex().centred(randn(3, 20))]),
    "one block": lambda: ta.Problem(
        [definite() + fn.NonNegative()], [torch.rand(1, 8).double()], torch.ones(1).double()
    ),
}


def at_once(solution):
    """Whether the kernel ended each sample before the loop."""
    exact = solution.converged & (solution.finished_by == ta.Finisher.ACTIVE_SET)
    return bool(exact.all() and not solution.iterations.any())


def passes(problem, state, tol):
    """The termination test that is not compiled."""
    return bool(ta.solve(problem, iterations=0, start=state, tol=tol).converged.all())


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_exact_from_nothing_and_from_any_start(name):
    problem = PROBLEMS[name]()
    state = ta.solve(problem).state
    wild = ta.State(tuple(x + randn(*x.shape) * (randn(*x.shape) > 1) for x in state.blocks))
    lost = ta.State(tuple(x * math.nan for x in state.blocks), state.multiplier * math.inf)
    for start in (None, state, ta.solve(problem, iterations=5).state, wild, lost):
        solution = ta.solve(problem, start=start)
        assert at_once(solution)
        assert passes(problem, solution.state, 1e-10)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda weight: fn.Box(-1 - weight, 2.0),
        lambda weight: fn.L1(weight),
        lambda weight: fn.L1(weight) + fn.Box(lower=-2.0),
        lambda weight: weight * fn.Quantile(0.3, 0.5),
    ],
)
@pytest.mark.parametrize("as_fit", [True, False])
def test_a_batch_with_few_entries_on_a_corner_gets_each_samples_own_answer(penalty, as_fit):
    A, y, weight = randn(160, 100) / 160**0.5, randn(256, 160), torch.rand(256, 1).double() / 10
    weight[5] = 50  # One sample is unlike the others.

    def solved(rows):
        leaves = [t[rows].clone().requires_grad_() for t in (y, weight)]
        fit = fn.LeastSquares(A, leaves[0]) if as_fit else fn.Quadratic(A.T @ A, -leaves[0] @ A)
        solution = ta.solve(ta.Problem([fit, penalty(leaves[1])]))
        assert at_once(solution)
        return solution.y, *torch.autograd.grad(solution.y.sin().sum(), leaves)

    for together, alone in zip(solved(slice(None)), solved(slice(8)), strict=True):
        close(together[:8], alone)


def test_a_start_with_more_active_rows_than_variables_is_made_exact():
    X, y = randn(300, 20), randn(300)
    problem = ta.split(fn.Quantile(0.5, y) @ X)
    solution = ta.solve(problem, start=ta.solve(problem, iterations=10).state)
    equalities = np.c_[X, np.eye(300), -np.eye(300)]
    bounds = [(None, None)] * 20 + [(0, None)] * 600
    best = scipy.optimize.linprog([0] * 20 + [1] * 600, A_eq=equalities, b_eq=y, bounds=bounds)
    assert at_once(solution)
    assert np.allclose(solution.x, best.x[:20], atol=1e-8)


@pytest.mark.parametrize("name", ["lasso", "nonnegative", "rows", "mixed rows"])
def test_a_named_step_is_left_to_itself(name):
    solution = ta.solve(PROBLEMS[name](), ta.ADMM(3.0), tol=1e-3)
    assert (solution.finished_by == ta.Finisher.ADMM).all()
    assert solution.iterations.min() > 0


def test_gradients_of_all_orders_reach_all_data():
    def solution(root, q, total, held, level, rows, bound, weight):
        cost = fn.Quadratic(root @ root.mT + torch.eye(4) / 2, q) + fn.L1(weight) @ rows
        terms = fn.Simplex(total) + fn.Quantile(level, held) + fn.Box(upper=bound) @ rows
        found = ta.solve(ta.split(cost + terms))
        assert at_once(found)
        return found.x, found.y, found.state.multiplier

    data = randn(2, 4, 4), 2 * randn(2, 4), 1 + torch.rand(2, 1), torch.rand(4) / 3, torch.rand(())
    more = randn(2, 4), 1 + torch.rand(2), torch.rand(2)
    leaves = [t.double().requires_grad_() for t in (*data, *more)]
    assert torch.autograd.gradcheck(solution, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solution, leaves, fast_mode=True)


def peaks():
    offsets = torch.arange(60.0)[:, None] - torch.arange(120) / 2
    A = normalize((-((offsets / 4) ** 2)).exp(), dim=0)
    return A, (torch.rand(100, 120) < 0.03).float() @ A.T + 0.01 * torch.randn(100, 60)


def digits():
    X = normalize(torch.tensor(datasets.load_digits().data).float())
    return X[:256].T, X[256:356]


@pytest.mark.parametrize("dictionary", [digits, peaks])
def test_float32_finds_the_atoms_of_float64(dictionary):
    A, y = dictionary()
    layer = ta.nn.Lasso(A, 0.0625)
    single, double = layer.solve(y), layer.solve(y.double())
    assert at_once(single)
    assert at_once(double)
    assert torch.equal(single.y != 0, double.y != 0)
    close(single.y, double.y, 1e-6)


@pytest.mark.parametrize(("noise", "dtype"), [(1e-2, torch.float32), (1e-6, torch.float64)])
def test_decay_curves_are_fitted_as_by_scipy(noise, dtype):
    times = torch.logspace(-3, 0.5, 64).double()
    A = (-times[:, None] / torch.logspace(-3, 0.5, 200)).exp().to(dtype)
    y = A[:, 60] + A[:, 130] + noise * randn(20, 64, dtype=dtype)
    solution = ta.solve(ta.Problem([fn.LeastSquares(A, y), fn.NonNegative()]))
    assert at_once(solution)
    for x, target in zip(solution.y.double(), y.double(), strict=True):
        best, residual = scipy.optimize.nnls(A.double(), target, maxiter=10**5)
        assert (A.double() @ x - target).norm() < 1.01 * residual
        assert noise < 1e-3 or np.linalg.norm(x.numpy() - best) < 1e-4 * np.linalg.norm(best)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("penalty", [fn.L1(2.0), fn.L1(2.0) + fn.Box(0, 0.2)], ids=["L1", "box"])
@pytest.mark.parametrize("sparse", [True, False])
def test_a_fit_with_too_many_columns_for_its_gram_matrix(sparse, penalty, dtype):
    A = randn(80, 5000, dtype=dtype) * (torch.rand(80, 5000) < 0.05)
    layer, y = ta.nn.SparseCoder(A.to_sparse() if sparse else A, penalty), randn(2, 80, dtype=dtype)
    cold = layer.solve(y.requires_grad_())
    assert at_once(cold)
    assert at_once(layer.solve(1.01 * y, cold.state))
    few = cold.y[0].nonzero()[:, 0]
    ours, small = cold.y[0, few], ta.nn.SparseCoder(A[:, few], penalty)(y[0].double())
    close(ours, small, 1e-5)
    close(*(torch.autograd.grad(x.sum(), y)[0] for x in (ours, small)), 1e-4)


@pytest.mark.parametrize("budget", [fn.Simplex(), fn.Affine(torch.ones(1, 4), 1.0) + fn.Box(0)])
def test_an_infeasible_sample_is_certified_at_once(budget):
    most = torch.tensor([[0.5], [0.2], [0.3]])
    with pytest.warns(ta.ConvergenceWarning, match="1 infeasible"):
        solution = ta.solve(
            ta.split(fn.Quadratic(1.0, torch.randn(4)) + budget + fn.Box(upper=most))
        )
    assert solution.status.tolist() == [0, ta.Status.INFEASIBLE, 0]
    assert not solution.iterations.any()


def test_a_sample_that_is_handed_on_leaves_the_others_exact():
    A, y = randn(10, 20), randn(3, 10)
    y[1, 0] = math.nan
    with pytest.warns(ta.ConvergenceWarning, match="1 not finite"):
        solution = ta.nn.Lasso(A).solve(y.requires_grad_())
    assert solution.iterations[::2].tolist() == [0, 0]
    ours, alone = solution.y[::2], ta.nn.Lasso(A)(y[::2])
    close(ours, alone, 1e-14)
    close(*(torch.autograd.grad(x.sum(), y)[0][::2] for x in (ours, alone)))


def test_a_large_convolution_is_not_made_dense():
    filters = op.FilterBank(normalize(randn(4, 9), dim=1).reshape(4, 3, 3), (16, 16)).H
    solution = ta.nn.Lasso(filters, 0.5, tol=1e-3).solve(randn(16, 16))
    assert solution.finished_by == ta.Finisher.ADMM


@pytest.mark.parametrize("none", [1e19, 1e20, 1e30])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_huge_bound_is_no_bound(none, dtype):
    one = torch.ones(2, dtype=dtype)
    assert fn.Box(-none, none * one)(2 * none * one) == 0
    for layer, bounds in ((ta.nn.QP(1.0, upper=none), {}), (ta.nn.QP(1.0), {"upper": none * one})):
        close(layer(-2 * none * one, **bounds) / none, [2, 2], 1e-6)
    with pytest.warns(ta.ConvergenceWarning, match="unbounded"):
        ta.nn.QP(0.0, 1.0, 0.0, none)(-one)


EDITS = {
    "in place": lambda layer: layer.dictionary.mul_(2),
    "through NumPy": lambda layer: layer.dictionary.numpy().__imul__(2),
    "the weight": lambda layer: layer.raw_weight.data.fill_(0.7),
    "an option": lambda layer: setattr(layer, "nonnegative", True),
    "loading": lambda layer: layer.load_state_dict(ta.nn.Lasso(randn(6, 9), 0.4).state_dict()),
}


@pytest.mark.parametrize("edit", EDITS)
def test_what_a_layer_keeps_is_never_stale(edit):
    layer, y = ta.nn.Lasso(randn(6, 9)), randn(4, 6)
    before = layer(y)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
    EDITS[edit](layer)
    assert not torch.allclose(layer(y), before)
    assert passes(layer.problem(y), layer.solve(y).state, 1e-10)
    close(twin(y), before, 0)


def test_the_equalities_of_a_qp_may_differ_from_call_to_call():
    layer, q = ta.nn.QP(1.0, randn(3, 5)), randn(2, 5)
    for equal in torch.tensor([[1, 0, 0], [0, 1, 1], [0, 0, 0], [1, 0, 0]]):
        bounds = {"lower": torch.zeros(3), "upper": 1 - equal.double()}
        solution = layer.solve(q, **bounds)
        assert at_once(solution)
        assert passes(layer.problem(q, **bounds), solution.state, 1e-10)


def test_a_parametrised_dictionary_trains_and_is_never_stale():
    layer, y = ta.nn.Lasso(torch.nn.Parameter(randn(6, 9))), randn(4, 6)
    torch.nn.utils.parametrizations.weight_norm(layer, "dictionary", dim=1)
    layer(y).square().sum().backward()
    with torch.no_grad():
        for parameter in layer.parameters():
            assert parameter.grad.any()
            parameter -= 0.1 * parameter.grad
            assert passes(layer.problem(y), layer.solve(y).state, 1e-10)


def test_a_subclass_solves_the_problem_that_it_states():
    class Relative(ta.nn.Lasso):
        def problem(self, y):
            return ta.Problem([fn.LeastSquares(self.dictionary, y), fn.L1(float(y.abs().max()))])

    layer, y = Relative(randn(6, 9)), randn(4, 6)
    assert passes(layer.problem(y), layer.solve(y).state, 1e-10)


def test_a_huge_cost_on_one_entry_leaves_the_others_gradients_alone():
    q = torch.tensor([1e12, 0.05, -1.0], requires_grad=True)
    ta.nn.QP(torch.eye(3), lower=0.0)(q).sum().backward()
    close(q.grad, [0, 0, -1])


def test_a_sample_with_very_many_free_entries_is_left_to_admm():
    q = torch.randn(3000)
    solution = ta.nn.QP(1.0, lower=-2.0, upper=2.0).solve(q)
    assert solution.iterations > 0
    close(solution.x, -q.clamp(-2, 2), 1e-3)


def test_a_constant_that_is_zero_but_for_rounding_makes_nothing_infeasible():
    """One equality holds eight nonnegative entries at zero. The others have large constants."""
    for _ in range(20):
        A, point = randn(12, 30) * (torch.rand(12, 30) < 0.3), 1000 * torch.rand(30).double()
        A[5, :8], A[5, 8:], point[:8] = torch.rand(8), 0, -1e-11
        lower, upper = (torch.cat([A @ point, torch.full((30,), end)]) for end in (0, math.inf))
        layer = ta.nn.QP(0.0, torch.cat([A, torch.eye(30)]), lower, upper)
        with warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning):
            status = ta.solve(layer.problem(torch.rand(8, 30).double()), max_iterations=1).status
        assert ta.Status.INFEASIBLE not in status
