"""Solving to a tolerance: no tuning, and an honest status."""

import warnings

import numpy as np
import pytest
import torch

import torchadmm as ta
from benchmarks.correctness.families import FAMILIES
from torchadmm import functions as fn
from torchadmm._support.tensors import PerSample

from ..helpers import TWO_BLOCK_STEPS, close, lasso, randn


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_defaults_solve_awkward_problems(family, dtype):
    for seed in range(5):
        case = family(np.random.default_rng(seed), dtype)
        solution = ta.solve(case.problem)
        assert solution.converged
        # A lasso's answer is feasible; the others meet their constraint to the tolerance.
        lasso_like = (
            isinstance(case.problem.functions[0], fn.LeastSquares) and case.problem.b is None
        )
        assert case.error(solution) < (
            1e-7 if dtype == torch.float64 else 1e-5 if lasso_like else 1e-3
        )


def test_no_small_lasso_is_left_behind():
    """Some of these drift for long before their support changes, which misleads extrapolation."""
    for _ in range(3):
        assert ta.solve(lasso(batch=(200,))).iterations.max() < 1000


@pytest.mark.parametrize("step", [None, ta.ADMM(3.0)])
@pytest.mark.parametrize("penalty", [fn.L1, lambda weight: fn.GroupL1(weight, 2)])
def test_a_sample_does_not_depend_on_its_batch(penalty, step):
    A, y = randn(10, 20), randn(6, 10) * torch.logspace(-6, 6, 6).double()[:, None]
    weight = 0.1 * y.abs().amax(-1, keepdim=True)
    together = ta.solve(ta.Problem([fn.LeastSquares(A, y), penalty(weight)]), step)
    for k in range(6):
        alone = ta.solve(ta.Problem([fn.LeastSquares(A, y[k]), penalty(weight[k])]), step)
        assert alone.iterations == together.iterations[k]
        close(alone.y / weight[k], together.y[k] / weight[k])
    assert len(together.iterations.unique()) > 1 or (penalty, step) == (fn.L1, None)


def test_a_batch_solved_in_chunks_gives_the_same(monkeypatch):
    penalty = fn.GroupL1(torch.rand(7, 1).double() + 0.1, 2)
    problem = ta.Problem([fn.LeastSquares(randn(10, 20), randn(5, 7, 10)), penalty])
    whole = ta.solve(problem)
    assert whole.iterations.all()
    monkeypatch.setattr("torchadmm.solver.loop._CHUNK_BYTES", 600)
    chunked = ta.solve(problem)
    close(chunked.y, whole.y)
    assert chunked.iterations.equal(whole.iterations)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_one_sample_behind_a_wide_matrix_gives_what_it_does_in_a_batch(dtype):
    A, y = torch.randn(40, 100, dtype=dtype), torch.randn(2, 40, dtype=dtype)
    alone, together = (
        ta.solve(ta.Problem([fn.LeastSquares(A, target), fn.GroupL1(3.0, 2)])).y
        for target in (y[0], y)
    )
    assert alone.any()
    close(alone, together[0], 1e-6)


def test_each_sample_may_have_its_own_matrix():
    A, y = randn(3, 5, 8), randn(3, 5)
    together = ta.solve(ta.Problem([fn.LeastSquares(A, y), fn.L1(0.3)])).y
    close(together[1], ta.solve(ta.Problem([fn.LeastSquares(A[1], y[1]), fn.L1(0.3)])).y)


@pytest.mark.parametrize("kind", TWO_BLOCK_STEPS)
@pytest.mark.parametrize("beta", [1e-9, 1e9])
def test_a_hopeless_beta_is_not_converged(kind, beta):
    step = kind(beta=beta, **{"delta": 1e-12} if kind is ta.MoreauADMM else {})
    with pytest.warns(ta.ConvergenceWarning, match="another beta"):
        solution = ta.solve(lasso(dtype=torch.float32), step, max_iterations=100)
    assert not solution.converged


def test_a_hopeless_beta_is_not_converged_without_a_smooth_term():
    problem = ta.Problem([fn.L1(), fn.L1(0.5)], [1, 1], 1 + torch.rand(5))
    with pytest.warns(ta.ConvergenceWarning):
        assert not ta.solve(problem, ta.ADMM(1e9), max_iterations=100).converged


@pytest.mark.parametrize("step", [None, ta.ADMM(3.0)])
def test_a_tolerance_below_the_dtype_is_said_to_be_so(step):
    with pytest.warns(ta.ConvergenceWarning, match="below the precision that torch.float32"):
        solution = ta.solve(lasso(dtype=torch.float32), step, tol=1e-12)
    assert solution.status == ta.Status.PRECISION_LIMIT
    assert solution.iterations < 2000


@pytest.mark.parametrize("step", [None, ta.ADMM()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bad_samples_get_their_own_status(step, dtype):
    b = torch.tensor([[1.0, 2], [-1, 1], [torch.nan, 1], [0, 0]], dtype=dtype)
    problem = ta.Problem([fn.NonNegative(), fn.Box(b, b)])
    with pytest.warns(ta.ConvergenceWarning, match="2 of 4.*infeasible.*not finite"):
        solution = ta.solve(problem, step)
    wanted = [ta.Status.CONVERGED, ta.Status.INFEASIBLE, ta.Status.NOT_FINITE, ta.Status.CONVERGED]
    assert solution.status.tolist() == wanted
    close(solution.x[0], [1, 2], 1e-3)
    assert "2 of 4 converged, 1 INFEASIBLE, 1 NOT_FINITE" in repr(solution)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_infeasible_with_one_block_and_with_a_matrix(dtype):
    one = ta.Problem([fn.NonNegative()], [1], torch.tensor([[-1.0], [1.0]], dtype=dtype))
    lower = torch.tensor([[1.0, 1.0], [-1, -1]], dtype=dtype)
    rows = torch.tensor([[1.0, 2], [-1, -2]], dtype=dtype)
    two = ta.Problem([fn.Quadratic(1.0, 0.5), fn.Box(lower)], [rows, -1])
    for problem in (one, two):
        with pytest.warns(ta.ConvergenceWarning, match="infeasible"):
            assert ta.solve(problem).status.tolist() == [ta.Status.INFEASIBLE, ta.Status.CONVERGED]


def test_nan_in_one_samples_matrix_spares_the_others():
    A = randn(2, 4, 3)
    A[0, 0, 0] = torch.nan
    for problem in (
        ta.Problem([fn.LeastSquares(A, randn(4)), fn.L1(0.1)]),
        ta.Problem([fn.Zero(), fn.L1()], [A, -1], randn(4)),
        ta.Problem([fn.Nuclear(), fn.L1(0.5)], [1, 1], A),
    ):
        with pytest.warns(ta.ConvergenceWarning):
            assert ta.solve(problem).status.tolist() == [ta.Status.NOT_FINITE, ta.Status.CONVERGED]


def test_divergence_is_told_apart():
    columns = torch.tensor([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])[:, :, None]
    start = ta.State([torch.tensor([[1.0], [0.0]])] * 3)
    with pytest.warns(ta.ConvergenceWarning, match="diverge"):
        solution = ta.solve(
            ta.Problem([fn.Zero()] * 3, list(columns)), ta.DirectADMM(), start=start
        )
    assert solution.status.tolist() == [ta.Status.DIVERGED, ta.Status.CONVERGED]


def test_an_unbounded_problem_is_not_converged():
    problem = ta.Problem([fn.Quadratic(torch.tensor([1.0, 0]), [-1.0, -1]), fn.NonNegative()])
    with pytest.warns(ta.ConvergenceWarning):
        assert not ta.solve(problem, max_iterations=1000).converged


def test_a_fixed_count_neither_stops_nor_warns():
    problem = lasso(batch=(2,))
    short, long = (ta.solve(problem, ta.ADMM(2.0), iterations=k) for k in (2, 1500))
    assert (short.converged.tolist(), long.converged.tolist()) == ([False] * 2, [True] * 2)
    assert long.iterations.tolist() == [1500] * 2


def test_a_solution_is_a_warm_start():
    problem = lasso()
    assert ta.solve(problem, ta.ADMM(), start=ta.solve(problem, tol=1e-11).state).iterations == 5


def test_a_network_goes_on_with_its_last_layer():
    problem, net = lasso(), ta.Unrolled(ta.ADMM(), 3)
    net[2].beta = 4.0
    expected = ta.solve(problem, net[2], iterations=4, start=net(problem))
    close(ta.solve(problem, net, iterations=7).y, expected.y)
    close(ta.solve(problem, net).y, ta.solve(problem).y, 1e-6)


@pytest.mark.parametrize("iterations", [None, 12])
def test_history_and_progress(iterations, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    problem = lasso(batch=(2, 3))
    solution = ta.solve(problem, iterations=iterations, history=True, progress=True)
    assert solution.history.objective.shape == (solution.iterations.max(), 2, 3)
    close(solution.history.objective[-1], problem.objective(solution.state))
    close(solution.history.dual_residual[-1], solution.dual_residual)
    close(solution.y, ta.solve(problem, iterations=iterations).y, 0)
    assert len(solution.history.plot().axes[0].lines) == 6
    assert "100%" in capsys.readouterr().err


def test_a_users_function_needs_only_a_prox_and_may_hold_a_batch():
    centers = torch.tensor([[2.0, -1], [3, 4]])

    class Distance(fn.Function):
        def prox(self, v, t):
            return (v + t * centers) / (1 + t)

    for step in (None, ta.ADMM()):
        problem = ta.Problem([Distance(), fn.NonNegative()], b=torch.zeros(2))
        close(ta.solve(problem, step).y, centers.relu(), 1e-3)


@pytest.mark.parametrize("tracked", [False, True])
def test_all_of_a_solution_can_be_edited_and_used_with_autograd(tracked):
    fit = fn.LeastSquares(randn(6, 8), randn(3, 6).requires_grad_(tracked))
    solution = ta.solve(ta.Problem([fit, fn.GroupL1(0.1, 2)]), history=True)
    state, weight = solution.state, torch.ones((), requires_grad=True)
    fields = [value for value in vars(solution).values() if isinstance(value, torch.Tensor)]
    for tensor in (*state.blocks, state.multiplier, *fields, *vars(solution.history).values()):
        value = tensor.detach().add_(1)
        close(torch.autograd.grad((weight * value).sum(), weight)[0], value.sum().float())


def test_a_users_function_may_keep_tensors_for_a_later_backward_pass():
    class Lazy(fn.Function):
        centre = None

        def prox(self, v, t):
            if Lazy.centre is None:
                Lazy.centre = torch.tensor([2.0, -1])
            return (v + t * Lazy.centre) / (1 + t)

    ta.solve(ta.Problem([Lazy(), fn.NonNegative()], b=torch.zeros(2)))
    t = torch.ones((), requires_grad=True)
    Lazy().prox(torch.zeros(2), t).sum().backward()
    close(t.grad, 0.25)


def test_plug_and_play_finds_the_fixed_point_of_its_denoiser():
    problem = lasso()
    denoiser = fn.Denoiser(torch.nn.Softshrink(0.3))
    close(ta.solve(ta.Problem([problem.functions[0], denoiser])).y, ta.solve(problem).y, 1e-6)


def test_no_global_setting_changes():
    def settings():
        return (
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.get_rng_state().tolist(),
            list(warnings.filters),
        )

    problem, matrix = lasso(), randn(4, 5).abs()
    before = settings()
    ta.solve(problem)
    ta.solve(ta.Completion(matrix, matrix > 0.1, 1), iterations=2)
    assert settings() == before


@pytest.mark.parametrize(
    ("dtype", "loose", "tol"), [(torch.float32, 1e3, 1e-3), (torch.float64, 1e6, 1e-7)]
)
def test_a_loose_bound_does_not_hide_the_other_rows(dtype, loose, tol):
    fit = fn.LeastSquares(1.0, torch.tensor([3.0, 1, -1], dtype=dtype))
    close(
        ta.solve(ta.Problem([fit, fn.NonNegative()], b=fit.target.new_tensor([-loose, 0, 0]))).x,
        [3, 1, 0],
        tol,
    )
    b = fit.target.new_tensor([10 * loose, 5, -1])
    with pytest.warns(ta.ConvergenceWarning):
        assert not ta.solve(
            ta.Problem([fit + fn.NonNegative(), fn.NonNegative()], [1, 1], b), max_iterations=300
        ).converged


@pytest.mark.parametrize("step", [None, ta.ADMM(), ta.LinearizedADMM()])
def test_an_operator_may_hold_zeros(step):
    fit, masks = fn.LeastSquares(torch.eye(3), [1.0, -2, 3]), torch.tensor([[1.0, 0, 1], [0, 0, 0]])
    solution = ta.solve(ta.Problem([fit, fn.L1(0.1)], [1, ta.operators.Diagonal(-masks)]), step)
    close(solution.y, [[0.9, 0, 2.9], [0, 0, 0]], 1e-6)
    close(ta.solve(ta.Problem([fit, fn.L1(0.1)], [1, 0]), step).x, [0, 0, 0], 1e-6)


@pytest.mark.parametrize("zero", [0, torch.zeros(())])
def test_an_operator_may_be_zero_where_the_rows_get_weights(zero):
    fit = fn.LeastSquares(torch.tensor([1.0, 3, 10]).diag(), [1.0, -2, 3])
    close(ta.solve(ta.Problem([fit, fn.L1(0.1)], [1, zero])).x, [0, 0, 0], 1e-6)


def test_completion_converges_to_zero_factors():
    assert ta.solve(ta.Completion(-torch.ones(3, 3).double(), torch.ones(3, 3), 1)).converged


@pytest.mark.parametrize("penalty", [fn.L1(0.1) + fn.Quadratic(0.1), fn.Sparse(3), fn.Box(-1, 1)])
def test_other_penalties_on_columns_of_very_different_scales(penalty):
    A = torch.randn(30, 12) * torch.logspace(-3, 3, 12)
    assert ta.solve(ta.Problem([fn.LeastSquares(A, torch.randn(4, 30)), penalty])).converged.all()


def test_a_new_stopping_rule_keeps_its_own_rows_and_its_samples_get_residuals(monkeypatch):
    class Deadlines(PerSample):
        counts: np.ndarray

        def __init__(self):
            self.counts = np.array([30, 10, 20])

        def __call__(self, batch):
            batch.stop(batch.count >= self.counts, ta.Status.MAX_ITERATIONS)

    monkeypatch.setattr("torchadmm.solver.loop.rules_for", lambda batch: [Deadlines()])
    problem = ta.Problem([fn.LeastSquares(randn(10, 20), randn(3, 10)), fn.L1(0.1)])
    with pytest.warns(ta.ConvergenceWarning):
        solution = ta.solve(problem, ta.ADMM())
    assert solution.iterations.tolist() == [30, 10, 20]
    close(solution.gap[1], ta.solve(problem, ta.ADMM(), iterations=10).gap[1])


def test_a_residual_that_is_not_a_number_is_not_shown_as_zero():
    problem = ta.Problem([fn.LeastSquares(torch.eye(2), torch.tensor([torch.nan, 1])), fn.L1()])
    with pytest.warns(ta.ConvergenceWarning):
        assert "up to nan primal" in repr(ta.solve(problem))
