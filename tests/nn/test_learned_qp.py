"""LearnedQP: its iterates, its limit on awkward families, its verdict, and its export."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import close, definite, optimum, randn
from ..test_storage import FIXTURES, disturbed, reloaded
from ..zoo import traceable

N = 6


def family(kind="plain", count=4):
    """Two equalities, three general rows and a box, about a feasible point."""
    torch.manual_seed(3)
    P, A = definite(N), torch.cat([randn(5, N), torch.eye(N)])
    equal, q = torch.arange(len(A)) < 2, 3 * randn(count, N)
    if kind == "singular":
        P = P[:, :2] @ P[:2]
    elif kind == "linear":
        P, q = 0 * P, 1e4 * q
    elif kind == "dependent equalities":
        A[2], equal[2] = A[0] - 2 * A[1], True
    elif kind == "rows that are fixed":
        A[2], A[3] = A[0] + A[1], 0
    elif kind == "no equalities":
        equal[:] = False
    elif kind == "only equalities":
        A, equal = A[:2], equal[:2]
    elif kind == "one row":
        A, equal = A[:3], equal[:3]
    elif kind == "no freedom":
        equal[:N] = True
    middle, width = randn(count, N) @ A.T, torch.where(equal, 0, 0.5)
    lower, upper = middle - width, middle + width
    if kind == "one-sided":
        lower[:, 2], upper[:, 3] = -torch.inf, 1e20
    return P, A, equal, (q, lower, upper)


KINDS = [
    *("plain", "singular", "linear", "dependent equalities", "rows that are fixed", "one-sided"),
    *("no equalities", "only equalities", "one row", "no freedom"),
]


def reference(P, A, q, lower, upper):
    x, (P, A, q, lower, upper) = cp.Variable(N), (t.numpy() for t in (P, A, q, lower, upper))
    bounds = [A @ x >= lower.clip(-1e3), A @ x <= upper.clip(None, 1e3)]
    optimum((cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x) / abs(q).max(), bounds)
    return x.value


@pytest.mark.parametrize("kind", KINDS)
def test_iterating_and_solving_both_reach_the_optimum(kind):
    P, A, equal, data = family(kind)
    exact = np.array([reference(P, A, *sample) for sample in zip(*data, strict=True)])
    net = disturbed(ta.nn.LearnedQP(P, A, equal, depth=4, adaptive=kind in KINDS[::2]))
    with torch.no_grad():
        close(net(*data, iterations=1500), exact, 1e-6)
    solution = net.solve(*data)
    assert solution.converged.all()
    close(solution.x, exact, 1e-6)
    assert ta.solve(net.problem(*data), iterations=0, start=solution.state).converged.all()


@pytest.mark.parametrize("kind", ["plain", "singular", "linear"])
def test_units_do_not_slow_it(kind):
    P, A, equal, (q, lower, upper) = family(kind)
    net = ta.nn.LearnedQP(P, A, equal)
    units, sizes = torch.logspace(-4, 4, N).double(), torch.logspace(5, -5, len(A)).double()
    scaled = ta.nn.LearnedQP(1e-6 * units[:, None] * P * units, sizes[:, None] * A * units, equal)
    with torch.no_grad():
        x = scaled(1e-6 * units * q, sizes * lower, sizes * upper, 1500)
    close(units * x, net.solve(q, lower, upper).x, 1e-5)


def test_the_layers_are_the_library_s_own_steps_on_the_whitened_problem():
    P, A, equal, data = family()
    net = disturbed(ta.nn.LearnedQP(P, A, equal, depth=3))
    whitening, samples = net.whitening, net.whitening(*data)
    free = whitening.unconstrained_rows(samples)
    inside = free.clamp(samples.lower, samples.upper)
    state = ta.State((torch.zeros_like(samples.slope), inside), inside - free)
    terms = [fn.Quadratic(whitening.curvature, samples.slope), fn.Box(samples.lower, samples.upper)]
    problem = ta.Problem(terms, [whitening.rows, -1.0])
    for k, x in enumerate(net(*data, range(1, 6))):
        layer = net.step[min(k, 2)]
        step = ta.SymmetricADMM(layer.beta.detach(), layer.gamma.item())
        state = step(problem, state)
        close(x, whitening.point(samples, state.x), 1e-3)


def test_rounding_in_the_bound_of_a_row_of_zeros_is_no_infeasibility():
    """As in the first stage of a controller, which no input has reached yet."""
    P, A, q = definite(N), torch.cat([torch.zeros(1, N), torch.eye(N)]).double(), 3 * randn(8, N)
    upper = torch.tensor([-3e-17] + [0.5] * N, dtype=torch.float64)
    net, right = ta.nn.LearnedQP(P, A), ta.nn.LearnedQP(P, A[1:])(q, -torch.inf, 0.5)
    solution = net.solve(q, -torch.inf, upper)
    close(solution.x, right)
    assert ta.solve(net.problem(q, -torch.inf, upper), start=solution.state).converged.all()
    upper[0] = -1e-6
    with pytest.warns(ta.ConvergenceWarning, match="8 infeasible"):
        net.solve(q, -torch.inf, upper)


def test_frozen_takes_numbers_and_arrays_and_can_be_stored(tmp_path):
    net, q = ta.nn.LearnedQP(definite(N), torch.eye(N).double(), depth=7), randn(3, N)
    ta.save(frozen := ta.nn.Frozen(net), tmp_path / "model.pt")
    for each in (frozen, ta.load(tmp_path / "model.pt")):
        for bound in (0.1, 0.2):
            close(each(q.numpy(), None, bound), net(q, None, bound, 7))


def test_whitening_beats_plain_admm_on_an_ill_conditioned_family():
    _, A, equal, (q, lower, upper) = family()
    P, lower[:, 2:], upper[:, 2:] = torch.logspace(0, 4, N).double(), lower[:, 2:] - 1, torch.inf
    net = ta.nn.LearnedQP(P, A, equal)
    problem, exact = net.problem(q, lower, upper), net.solve(q, lower, upper).x
    plain = [ta.solve(problem, ta.ADMM(10.0**k), iterations=60).x for k in range(-1, 6)]
    ours = net(q, lower, upper, 60)
    assert 10 * (ours - exact).norm() < min((x - exact).norm() for x in plain)


def test_nearly_dependent_rows_start_stiffer():
    close_rows = torch.ones(3, 3) + 0.01 * torch.eye(3)
    apart, close_by = (ta.nn.LearnedQP(1.0, A).step[0].beta for A in (torch.eye(3), close_rows))
    assert (close_by > 5 * apart).all()


def test_equalities_that_are_dependent_up_to_float32_count_as_dependent():
    P, A, equal, data = family("dependent equalities")
    net = ta.nn.LearnedQP(P.float(), A.float(), equal)
    x = net(*(t.float() for t in data), 300)
    assert x.dtype == torch.float32
    close(x, ta.nn.LearnedQP(P, A, equal).solve(*data).x, 1e-4)


def test_a_nearly_linear_objective_keeps_its_digits_in_float32():
    net = ta.nn.LearnedQP(1e-8, [[1.0, 0], [0, 1], [1, 1]], damping=1e8)
    close(net(torch.tensor([1.0, 2.0]), [0, 0, 1], None, 200), [1, 0], 1e-5)


@pytest.mark.parametrize("loose", [1e6, 1e20, torch.inf])
def test_loose_bounds_do_not_slow_a_linear_program(loose):
    net = ta.nn.LearnedQP(0.0, [[1.0, 0], [0, 1], [1e4, 1e4]])
    close(net([1.0, 2.0], [0, 0, 1e4], loose, 150), [1, 0], 1e-5)


def test_a_curvature_that_float32_hardly_shows_is_kept():
    turn = torch.linalg.qr(randn(2, 2)).Q
    P = (turn * torch.tensor([1, 2e-7]) @ turn.T).float()
    net, q = ta.nn.LearnedQP(P, torch.zeros(1, 2)), 1e-7 * turn[:, 1]
    close(net(q, -1, 1, 20), torch.linalg.solve(net.P.double(), -q), 1e-6)


def test_equalities_that_are_dependent_up_to_a_file_s_digits_count_as_dependent():
    net = ta.nn.LearnedQP(1.0, [[1, 0.333333333333], [3, 1]], [True, True])
    close(net([1.0, -1.0], [1, 3], [1, 3], 20), [0.5, 1.5])


def test_each_equality_is_checked_at_its_own_size():
    net = ta.nn.LearnedQP(1.0, torch.eye(2), [1, 1])
    assert net(torch.zeros(2), [1e6, 0], [1e6, 1], 5).isnan().all()


def test_a_sample_outside_the_family_is_reported_or_solved_but_never_wrong():
    P, A, equal, (q, lower, upper) = family(count=5)
    net = ta.nn.LearnedQP(P, A, equal)
    lower[0, 2], upper[0, 2] = 100, 101  # Beyond the box.
    lower[1, 3] = upper[1, 3] + 1
    upper[2, 0] += 5  # No longer an equality.
    q[3, 0] = torch.nan
    assert net(q, lower, upper, 20).isnan().any(-1).tolist() == [False, True, True, True, False]
    with pytest.warns(ta.ConvergenceWarning, match="2 infeasible"):
        solution = net.solve(q, lower, upper)
    names = [ta.Status(code).name for code in solution.status.tolist()]
    assert names == ["INFEASIBLE", "INFEASIBLE", "CONVERGED", "NOT_FINITE", "CONVERGED"]
    close(solution.x[2], reference(P, A, q[2], lower[2], upper[2]), 1e-6)


def test_a_plain_call_solves_an_unusual_sample_and_reports_an_infeasible_one():
    P, A, equal, (q, lower, upper) = family()
    net, q = ta.nn.LearnedQP(P, A, equal, depth=2), 100 * q
    exact = np.array([reference(P, A, *sample) for sample in zip(q, lower, upper, strict=True)])
    close(net(q, lower, upper), exact, 1e-6)
    close(ta.nn.Frozen(net)(q, lower, upper), net(q, lower, upper, 2))
    assert net.iterations is None
    lower[0, 2], upper[0, 2] = 100, 101
    with pytest.warns(ta.ConvergenceWarning, match="1 infeasible"):
        net(q, lower, upper)


@pytest.mark.parametrize("kind", KINDS)
def test_the_layers_stay_at_a_start_that_is_the_solution(kind):
    P, A, equal, data = family(kind)
    net = ta.nn.LearnedQP(P, A, equal, depth=2)
    solution = net.solve(*data)
    x, residual = net(*data, [0, 2], start=solution.state, residual=True)
    close(x, solution.x.expand_as(x), 1e-7)
    assert residual.max() < 1e-6
    close(net(*data, start=solution.state), solution.x, 1e-7)


@pytest.mark.parametrize("unit", [1e3, 1e6])
def test_the_residual_of_an_exact_answer_is_small_in_any_unit(unit):
    net = ta.nn.LearnedQP(torch.eye(2) / unit**2, torch.eye(2))
    x, residual = net(torch.tensor([-3.0, 0.5]) / unit, -unit, unit, 200, residual=True)
    close(x / unit, [1.0, -0.5], 1e-5)
    assert residual < 1e-4


def test_the_residual_tells_the_samples_that_the_layers_have_not_solved():
    P, A, equal, data = family()
    net = ta.nn.LearnedQP(P, A, equal)
    x, residual = net(*data, [1, 10, 400], residual=True)
    errors = (x - net(*data)).norm(dim=-1)
    assert residual.shape == errors.shape
    assert (errors < 100 * residual + 1e-9).all()
    assert residual[0].min() > 1e-2 > 1e-8 > residual[2].max()


def test_an_unbounded_sample_is_reported():
    net = ta.nn.LearnedQP(torch.tensor([1.0, 0.0]), torch.tensor([[1.0, 0.0]]))
    with pytest.warns(ta.ConvergenceWarning, match="1 unbounded"):
        solution = net.solve(torch.tensor([[1.0, 0.0], [1.0, 1.0]]), 0.0, 1.0)
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.UNBOUNDED]
    with pytest.warns(ta.ConvergenceWarning, match="1 unbounded"):
        ta.nn.LearnedQP(0.0, torch.eye(2)).solve([1.0, 1.0], [-1e20, 0], 1.0)


def test_the_exact_answer_is_the_one_that_many_layers_reach():
    P, A, equal, data = family()
    net = ta.nn.LearnedQP(P, A, equal, depth=200)
    solution = net.solve(*data, tol=1e-4)
    assert (solution.iterations == 200).all()
    assert (solution.finished_by == ta.Finisher.ACTIVE_SET).all()
    close(solution.x, net(*data, 200), 1e-12)


@pytest.mark.parametrize("kind", ["plain", "linear"])
@pytest.mark.parametrize("adaptive", [False, True])
def test_gradients_at_fixed_depth(kind, adaptive):
    P, A, equal, (q, lower, upper) = family(kind, 2)
    net = ta.nn.LearnedQP(P, A, equal, 3, adaptive=adaptive)
    inputs = [(q / q.norm()).requires_grad_(), torch.zeros_like(lower, requires_grad=True)]
    assert torch.autograd.gradcheck(lambda q, s: net(q, lower + s, upper + s, 4), inputs)


def test_implicit_gradients_are_those_of_many_iterations():
    P, A, equal, (q, lower, upper) = family("one-sided")
    net, shift = ta.nn.LearnedQP(P, A, equal), torch.zeros_like(lower, requires_grad=True)
    data = q.requires_grad_(), lower + shift, upper + shift
    unrolled, implicit = (
        torch.autograd.grad(x.sin().sum(), [q, shift], retain_graph=True)
        for x in (net(*data, 400), net.solve(*data).x)
    )
    for got, wanted in zip(unrolled, implicit, strict=True):
        close(got, wanted, 1e-6)


def test_inputs_broadcast_and_may_be_arrays_numbers_or_none():
    net = ta.nn.LearnedQP(np.ones(2), 1.0)
    upper = np.array([1.0, 2.0])[:, None, None] * np.ones(2)
    expected = [[[1, 0.5]] * 3, [[2, 0.5]] * 3]
    close(net(np.tile([-3, -0.5], (3, 1)), None, upper), expected)
    close(net.solve(np.tile([-3, -0.5], (3, 1)), -1, upper).x, expected)
    assert net.solve([-3.0, 0.0], -1, 1).status.shape == ()
    assert net.solve(torch.zeros(0, 2), -1, 1).x.shape == (0, 2)


def test_the_forward_pass_needs_no_values():
    P, A, equal, data = family("linear")
    net = ta.nn.LearnedQP(P, A, equal, 3, adaptive=True).to("meta")
    assert net(*(t.to("meta") for t in data), 5).shape == (4, N)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("shape \\(n, n\\)", lambda: ta.nn.LearnedQP(torch.eye(3), torch.eye(2))),
        ("semidefinite", lambda: ta.nn.LearnedQP(torch.eye(2).flip(0), 1.0)),
        ("finite", lambda: ta.nn.LearnedQP(1.0, [[torch.nan]])),
        ("ta.nn.QP to learn P", lambda: ta.nn.LearnedQP(torch.ones(2, requires_grad=True), 1.0)),
        ("3 booleans", lambda: ta.nn.LearnedQP(1.0, torch.eye(3), [True, False])),
        ("3 booleans", lambda: ta.nn.LearnedQP(1.0, torch.eye(3), [2, 0, 0])),
        ("indices or a mask", lambda: ta.nn.LearnedQP(1.0, torch.eye(2), [1, 0])),
        ("damping", lambda: ta.nn.LearnedQP(1.0, torch.eye(2), damping=-1)),
        ("at least one", lambda: ta.nn.LearnedQP(1.0, [[1.0]])([1.0], 0, 1, [])),
        ("indices from 0 to 2", lambda: ta.nn.LearnedQP(1.0, torch.eye(3), [3])),
        ("depth", lambda: ta.nn.LearnedQP(1.0, torch.eye(3), depth=0)),
        ("lower must be real and end", lambda: ta.nn.LearnedQP(1.0, [[1.0]])([1.0], [0, 0], 1)),
        ("broadcast", lambda: ta.nn.LearnedQP(1.0, [[1.0]])(randn(2, 1), randn(3, 1), 9)),
        ("iterations", lambda: ta.nn.LearnedQP(1.0, [[1.0]])([1.0], 0, 1, -1)),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", ["plain", "linear", "only equalities", "dependent equalities"])
def test_it_comes_back_whole_also_after_a_cast(kind, tmp_path):
    P, A, equal, data = family(kind)
    for net in (
        disturbed(ta.nn.LearnedQP(P, A, equal, 3, adaptive=True)),
        ta.nn.LearnedQP(P.float(), A.float(), equal, 3, damping=0.1).double(),
    ):
        close(reloaded(net, tmp_path)(*data, 3), net(*data, 3), 0)


@pytest.mark.parametrize("name", ["shared", "adaptive"])
def test_a_stored_model_gives_its_old_output(name):
    data, x = torch.load(FIXTURES / "format-1-programs-outputs.pt")[name]
    close(ta.nn.Frozen(ta.load(FIXTURES / f"format-1-programs/{name}.pt"))(*data), x, 1e-10)


@traceable
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "frozen", "dtype"),
    [
        ("one-sided", True, torch.float32),
        ("linear", True, torch.float64),
        ("singular", False, torch.float32),
        ("adaptive", False, torch.float64),
    ],
)
def test_it_runs_in_onnxruntime(kind, frozen, dtype, tmp_path):
    import onnxruntime

    P, A, equal, data = family(kind, 5)
    net = disturbed(ta.nn.LearnedQP(P, A, equal, 3, adaptive=kind == "adaptive")).eval()
    data, names = [t.to(dtype) for t in data], ["q", "lower", "upper"]
    module, first = ta.nn.Frozen(net).eval() if frozen else net, tuple(t[:3] for t in data)
    options = {"residual": True} if frozen else {"iterations": 3, "residual": True}
    module(*first, **options)
    shapes = ({0: "batch"},) * 3
    path, shapes = tmp_path / "net.onnx", (shapes, None) if frozen else (*shapes, None, None)
    torch.onnx.export(module, first, path, kwargs=options, input_names=names, dynamic_shapes=shapes)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    found = session.run(None, {name: t.numpy() for name, t in zip(names, data, strict=True)})
    for ours, theirs in zip(net(*data, 3, residual=True), found, strict=True):
        close(ours, theirs, 1e-4 if dtype == torch.float32 else 1e-7)
