"""Gradients are right to 1% or come with a warning, also where their system is ill conditioned."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import datasets
from torch import func
from torch.profiler import profile
from torch.utils.checkpoint import checkpoint

import torchadmm as ta
from benchmarks.correctness.exact_total_variation import exact_gradients
from torchadmm import functions as fn
from torchadmm import operators as op
from torchadmm.solver.backward.conditions import Conditions

from ..helpers import close, randn


def error(found, right):
    right = torch.as_tensor(right)
    return float((found.detach() - right).norm() / right.norm())


def differences(size, order=1):
    return np.diff(np.eye(size, dtype=np.float32), order, axis=0)


def staircase(size, pieces=8, weight=0.5):
    """A signal whose denoised form is known, the map that averages over its pieces, and y − x."""
    rng = np.random.default_rng(0)
    cuts = ((np.arange(1, pieces) + rng.uniform(-0.3, 0.3, pieces - 1)) * size / pieces).astype(int)
    signs, multiplier = rng.choice([-1.0, 1.0], pieces - 1), rng.uniform(-0.5, 0.5, size - 1)
    multiplier[cuts - 1], piece = signs, np.searchsorted(cuts, np.arange(size), side="right")
    noise = -np.diff(multiplier, prepend=0, append=0)
    y = np.append(0, np.cumsum(signs))[piece] + weight * noise

    def averaged(v):
        return torch.from_numpy((np.bincount(piece, v.numpy()) / np.bincount(piece))[piece])

    return torch.tensor(y).float(), averaged, torch.from_numpy(noise)


@pytest.mark.parametrize(("size", "unit"), [(100, 1.0), (16_000, 1.0), (4000, 1e-6), (4000, 1e6)])
def test_total_variation_averages_over_its_pieces(size, unit):
    (y, averaged, noise), incoming = staircase(size), torch.randn(size)
    y, weight = (unit * y).requires_grad_(), torch.tensor(unit * 0.5, requires_grad=True)
    ta.nn.TotalVariation(weight, 1)(y).backward(incoming)
    assert error(y.grad, averaged(incoming)) < 1e-5
    assert error(weight.grad, -averaged(incoming) @ noise) < 1e-4


def test_the_same_forwards_for_a_batch_and_with_a_given_step():
    (y, averaged, _), tangents = staircase(2000), torch.randn(2, 2000)
    layer = ta.nn.TotalVariation(0.5, 1, step=ta.ADMM(20.0))
    pushed = func.jvp(layer, (torch.stack([y, -y]),), (tangents,))[1]
    assert error(pushed, torch.stack([averaged(t) for t in tangents])) < 1e-5


def test_a_gradient_that_is_zero_brings_no_warning():
    weight = torch.tensor(0.1, requires_grad=True)
    ta.nn.TotalVariation(weight)(torch.rand(12, 12)).sum().backward()  # The mean is kept.
    assert weight.grad.abs() < 1e-5


def _in_float32_only(D):
    def apply(x):
        if x.dtype != torch.float32:
            raise TypeError("float32 only")
        return x @ D.T

    return apply


FORMS = {
    "dense": torch.from_numpy,
    "sparse": scipy.sparse.csr_array,
    "callable": lambda D: op.MatrixFree(lambda x: x.diff(2), in_shape=300, out_shape=298),
    "closure": lambda D: op.MatrixFree(
        lambda x: x @ torch.from_numpy(D).T, in_shape=300, out_shape=298
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_trend_filter_projects_on_lines_with_its_knots(form):
    time, knots, signs = np.arange(300), np.array([70, 140, 230]), np.array([1.0, -1, 1])
    D, hinges = differences(300, 2), np.maximum(time[:, None] - knots - 1, 0)
    multiplier = 0.9 * np.interp(time[:-2], [-1, *knots, 298], [0, *signs, 0])
    multiplier[knots] = signs
    y = torch.tensor(hinges @ (0.05 * signs) + 20 * D.T @ multiplier).float().requires_grad_()
    incoming, lines = torch.randn(300), np.column_stack([np.ones(300), time, hinges])
    objective = fn.LeastSquares(1.0, y) + fn.L1(20.0) @ FORMS[form](D)
    ta.solve(ta.split(objective)).x.backward(incoming)
    assert error(y.grad, lines @ np.linalg.lstsq(lines, incoming.numpy())[0]) < 1e-5


def test_a_callable_that_refuses_float64_still_has_a_gradient():
    (y, averaged, _), incoming = staircase(40, 3), torch.randn(40)
    apply = _in_float32_only(torch.from_numpy(differences(40)))
    D = op.MatrixFree(apply, in_shape=40, out_shape=39)
    x = ta.solve(ta.split(fn.LeastSquares(1.0, y.requires_grad_()) + fn.L1(0.5) @ D)).x
    x.backward(incoming)
    assert error(y.grad, averaged(incoming)) < 1e-3


def test_a_tensor_in_the_closure_of_an_operator():
    (y, averaged, noise), incoming = staircase(200), torch.randn(200)
    gain = torch.tensor(0.5, requires_grad=True)
    D = op.MatrixFree(lambda x: gain * x.diff(), in_shape=200, out_shape=199)
    ta.solve(ta.split(fn.LeastSquares(1.0, y) + fn.L1() @ D)).x.backward(incoming)
    assert error(gain.grad, -averaged(incoming) @ noise) < 1e-4


def test_isotonic_regression_averages_over_its_levels():
    from sklearn.isotonic import isotonic_regression

    y, incoming = (torch.linspace(0, 3, 3000) + torch.randn(3000)).requires_grad_(), randn(3000)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2999, 3000))
    ta.nn.QP(1.0, D, lower=0.0)(-y).backward(incoming.float())
    level = np.unique(isotonic_regression(y.detach().double().numpy()), return_inverse=True)[1]
    assert error(y.grad, (np.bincount(level, incoming) / np.bincount(level))[level]) < 1e-5


@pytest.mark.parametrize("shape", [(40, 40), (7, 8, 9)])
def test_isotropic_total_variation(shape):
    blocks = torch.rand(2, *[3] * len(shape))[:, None]
    y = torch.nn.functional.interpolate(blocks, shape)[:, 0] + torch.randn(2, *shape) / 10
    weights = torch.tensor([0.1, 0.2]).reshape(2, *[1] * len(shape)).requires_grad_()
    incoming = torch.randn(y.shape)
    ta.nn.TotalVariation(weights, len(shape))(y.requires_grad_()).backward(incoming)
    for k in range(2):
        data = y[k].detach().double().numpy(), weights[k].item(), incoming[k].double().numpy()
        in_y, in_weight = exact_gradients(*data)
        assert error(y.grad[k], in_y) < 0.003
        assert error(weights.grad[k], in_weight) < 0.003


@pytest.mark.parametrize("penalty", [fn.L1, lambda weight: fn.GroupL1(weight, 1)])
def test_entries_that_the_forward_pass_leaves_on_the_wrong_side_of_zero(penalty):
    """Half of the support is 2e-5 from its kink, and so is half of the rest."""
    A, x, slack = randn(60, 40) / 8, torch.zeros(40).double(), torch.full((40,), 0.5).double()
    x[:5], x[5:10], slack[:10], slack[10:25] = 1.0, 2e-5, 1.0, 1 - 2e-5
    A = A.float().double()
    y = (A @ (x + torch.linalg.solve(A.T @ A, slack))).float().requires_grad_()
    incoming, active = randn(40), A[:, :10]
    ta.nn.SparseCoder(A.float(), penalty(1.0))(y).backward(incoming.float())
    assert error(y.grad, active @ torch.linalg.solve(active.T @ active, incoming[:10])) < 1e-3


@pytest.mark.parametrize("penalty", [fn.GroupL1(0.3, 2), fn.L1(0.3), fn.NonNegative()], ids=repr)
def test_a_row_that_is_redundant_up_to_rounding_changes_nothing(penalty):
    rows, point, y, incoming = randn(3, 8), 3 * torch.rand(8).double(), randn(8), randn(8)

    def gradient(A, dtype):
        leaf, constraint = y.to(dtype).clone(), fn.Affine(A.to(dtype), (A @ point).to(dtype))
        fit = fn.LeastSquares(1.0, leaf.requires_grad_())
        ta.solve(ta.split(fit + constraint + penalty)).x.backward(incoming.to(dtype))
        return leaf.grad

    redundant = torch.cat([rows, rows[:1] + rows[1:2]])
    assert error(gradient(redundant, torch.float32), gradient(rows, torch.float64)) < 1e-3


def test_nor_do_redundant_rows_among_thousands():
    rng, (m, n) = np.random.default_rng(0), (2000, 5000)
    rows = scipy.sparse.diags(rng.normal(size=(4, m)), [0, 1, 2000, 2900], (m, n)).tocsr()
    point, y, incoming = 3 * rng.random(n), randn(n), randn(n)

    def gradient(A, dtype):
        leaf = torch.tensor(y.numpy().astype(dtype), requires_grad=True)
        constraint = fn.Affine(A.astype(dtype), (A @ point).astype(dtype))
        objective = fn.LeastSquares(1.0, leaf) + constraint + fn.GroupL1(0.3, 2)
        ta.solve(ta.split(objective)).x.backward(incoming.to(leaf.dtype))
        return leaf.grad

    redundant = scipy.sparse.vstack([rows, rows[:300] + rows[1:301] + rows[300:600]]).tocsr()
    assert error(gradient(redundant, np.float32), gradient(rows, np.float64)) < 1e-3


def test_the_gradient_of_a_quantile_regression_in_its_target_and_its_level():
    def fit(y, level):
        loss = fn.Quantile(level, y) @ table + fn.Quadratic(3.0)
        return ta.solve(ta.split(loss), tol=1e-12).x

    table, level = randn(20, 4), torch.tensor(0.3, dtype=torch.float64)
    assert torch.autograd.gradcheck(fit, (randn(20).requires_grad_(), level.requires_grad_()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("name", "q", "ridge"), [("wine", 0.5, 0.01), ("breast_cancer", 0.9, 0)])
def test_a_quantile_fit_to_a_raw_table_follows_the_points_that_it_meets(name, q, ridge, dtype):
    table = torch.tensor(getattr(datasets, f"load_{name}")().data).float().double()
    X, y = table[:, 1:], table[:, 0]

    def fit(X, y):
        return ta.solve(ta.split(fn.Quantile(q, y) @ X + fn.Quadratic(ridge))).x

    met = (X @ fit(X, y) - y).abs() < 1e-8
    given = y.to(dtype).clone().requires_grad_()
    fit(X.to(dtype), given).sum().backward()
    assert error(given.grad[met], torch.linalg.inv(X[met]).sum(0)) < 1e-5
    assert not given.grad[~met].any()


def test_an_entry_that_is_zero_by_a_thin_margin_has_no_gradient():
    """The second column misses the active set by 1e-11 of its slope's terms."""
    A = torch.tensor([[1.0, 1 - 2e-11], [0.0, 1e-4], [0.0, 0.0]], dtype=torch.float64)
    y = torch.tensor([2.0, 0.0, 1.0], dtype=torch.float64, requires_grad=True)
    x = ta.nn.Lasso(A, 1.0)(y)
    close(x, [1.0, 0.0])
    close(torch.autograd.grad(x[0] + 3 * x[1], y)[0], [1.0, 0.0, 0.0])


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
def test_bounds_on_the_variable_itself_under_a_transform(transform):
    layer, q = ta.nn.QP(torch.eye(2), lower=-1.0, upper=1.0), torch.tensor([0.5, 3.0])
    close(transform(layer)(q), [[-1.0, 0.0], [0.0, 0.0]], 1e-6)
    close(torch.vmap(layer)(torch.stack([q, -q])), [[-0.5, -1.0], [0.5, 1.0]], 1e-6)


@pytest.mark.parametrize("history", [False, True])
def test_a_learned_multiple_of_the_identity_has_its_gradient(history):
    scale = torch.nn.Parameter(torch.tensor(2.0))
    problem = ta.nn.QP(torch.eye(2), scale, -1.0, 1.0).problem(torch.tensor([0.25, 3.0]))
    ta.solve(problem, history=history).x.sum().backward()
    close(scale.grad, 0.25, 1e-6)


def test_a_gradient_that_cannot_be_confirmed_warns():
    y = torch.rand(3, 12, 12, requires_grad=True)
    solved = ta.solve(ta.nn.RobustPCA().problem(y))
    start = ta.State(tuple(x.detach() for x in solved.state.blocks), solved.state.multiplier)
    x = ta.solve(ta.nn.RobustPCA().problem(y), start=start, tol=3e-4, max_iterations=10).x
    with pytest.warns(ta.ConvergenceWarning, match="backward pass"):
        x.backward(torch.randn(x.shape))


def test_a_sample_at_a_kink_is_given_up_early_and_changes_no_other_gradient(monkeypatch):
    torch.manual_seed(6)
    y = torch.rand(4, 30, 2) @ torch.rand(4, 2, 30) + 3.0 * (torch.rand(4, 30, 30) < 0.05)
    limits, resumed = [], Conditions.resumed

    def recorded(self, state, settings):
        limits.append(settings.limit)
        return resumed(self, state, settings)

    def gradient(y):
        y = y.detach().requires_grad_()
        return torch.autograd.grad(ta.nn.RobustPCA()(y)[0].square().sum(), y)[0]

    monkeypatch.setattr(Conditions, "resumed", recorded)
    with pytest.warns(ta.ConvergenceWarning, match="1 of 4 samples"):
        together = gradient(y)
    assert limits == [10_000, 500]
    with pytest.warns(ta.ConvergenceWarning, match="1 of 1 samples"):
        errors = sorted(error(g, gradient(each)) for g, each in zip(together, y, strict=True))
    assert errors[2] < 1e-3


def test_a_solve_that_failed_costs_no_more_memory_for_more_iterations():
    A, y = randn(100, 200) / 10, randn(4, 100).requires_grad_()

    def largest_allocation(limit):
        layer = ta.nn.Lasso(A, 0.1, step=ta.ADMM(1e4), max_iterations=limit)
        with pytest.warns(ta.ConvergenceWarning):
            loss = layer(y).sum()
        with pytest.warns(ta.ConvergenceWarning), profile(profile_memory=True) as recorded:
            loss.backward()
        return max(event.nbytes() for event in recorded.profiler.kineto_results.events())

    assert largest_allocation(130) == largest_allocation(50)


@pytest.mark.parametrize("size", [6, 30])
def test_a_sample_that_is_not_finite_spoils_no_other_gradient(size):
    y, incoming = torch.rand(2, size, size), torch.randn(2, size, size)
    y[1, 0, 0] = torch.nan
    alone, both = y[0].clone().requires_grad_(), y.requires_grad_()
    ta.nn.TotalVariation(0.1)(alone).backward(incoming[0])
    with pytest.warns(ta.ConvergenceWarning, match="not finite"):
        x = ta.nn.TotalVariation(0.1)(both)
    x.backward(incoming)
    close(both.grad[0], alone.grad, 3e-3)


@pytest.mark.parametrize("size", [4, 600])
def test_nor_does_an_infeasible_one(size):
    q, lower = torch.randn(2, size, requires_grad=True), torch.zeros(2, size + 1)
    lower[:, -1] = torch.tensor([-1.0, 1.0]) * size * 10
    A = scipy.sparse.vstack([scipy.sparse.eye_array(size), -np.ones((1, size))])
    with pytest.warns(ta.ConvergenceWarning, match="1 infeasible"):
        x = ta.nn.QP(1.0, A)(q, lower=lower)
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2 samples"):
        x.sum().backward()
    close(q.grad[0], -1.0 * (q[0] < 0), 1e-5)
    assert q.grad.abs().max() < 1e3


@pytest.mark.parametrize("penalty", [fn.L1, lambda weight: fn.GroupL1(weight, 1)])
def test_a_solution_that_is_not_unique_warns_on_every_route(penalty):
    A = scipy.sparse.hstack([scipy.sparse.eye_array(500)] * 2, dtype=np.float32)
    weight = torch.full((1000,), 0.1, requires_grad=True)
    x = ta.nn.SparseCoder(A, penalty(weight))(torch.randn(500))
    with pytest.warns(ta.ConvergenceWarning, match="damped"):
        x[:500].sum().backward()
    assert 0 < weight.grad.abs().max() < 1e3


def test_the_product_of_a_completion_is_part_of_its_solution():
    problem = ta.Completion(torch.rand(6, 2) @ torch.rand(2, 7), torch.rand(6, 7) < 0.9, 2)
    state = ta.solve(problem).state
    close(state.product, state.blocks[3] @ state.blocks[4], 1e-6)
    assert ta.solve(problem, start=state).converged


def test_the_gradient_of_a_multiplier():
    """It is the running sum of x − y."""
    (y, averaged, _), incoming = staircase(2000), randn(1999)
    D = scipy.sparse.csr_array(differences(2000))
    problem = ta.Problem([fn.LeastSquares(1.0, y.requires_grad_()), fn.L1(0.5)], [D, -1.0])
    ta.solve(problem).state.multiplier.backward(incoming.float())
    later = torch.cat([incoming.flip(0).cumsum(0).flip(0), incoming.new_zeros(1)])
    assert error(y.grad, later - averaged(later)) < 1e-5


@pytest.mark.parametrize(
    "f",
    [
        lambda a: ta.nn.Lasso(a * torch.eye(2), 0.5)(torch.tensor([3.0, 0.1]))[0],
        lambda a: fn.Nuclear(1.0).prox(a * torch.tensor([[2.0, 1], [0, 3]]) + 1, 1.0).sum(),
        lambda a: op.Radon([30.0], 3)(a.square() * torch.eye(3)).sum(),
    ],
)
def test_forward_mode_twice_is_refused_where_torch_would_give_zero(f):
    a = torch.tensor(2.0)
    with pytest.raises(NotImplementedError, match="hessian"):
        func.jacfwd(func.jacfwd(f))(a)
    close(func.hessian(f)(a), (f(a + 0.1) - 2 * f(a) + f(a - 0.1)) / 0.01, 0.01)


def test_singular_values_under_activation_checkpointing():
    layer, M = ta.nn.RobustPCA(iterations=4), randn(5, 4).requires_grad_()
    saving = checkpoint(layer, M, use_reentrant=False)
    close(*(torch.autograd.grad(parts[0].sum(), M)[0] for parts in (saving, layer(M))))
