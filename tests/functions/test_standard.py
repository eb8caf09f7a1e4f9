"""The cones, affine sets and losses of the standard problems: accuracy and derivatives."""

import gc
import math
import weakref
from pathlib import Path

import pytest
import scipy.sparse
import scipy.special
import torch
from torch import func

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, definite, randn

FIXTURES = Path(__file__).parents[1] / "fixtures"
EPS = torch.finfo(torch.float32).eps
EXTREME = pytest.mark.parametrize("t", [1e-30, 1e-8, 1.0, 1e8, 1e30])
WIDE = torch.cat([sign * torch.logspace(-25, 30, 56) for sign in (-1, 1)])
SPECTRAL = pytest.mark.parametrize("f", [fn.LogDet(), fn.PSD()], ids=repr)


def test_values():
    x = torch.tensor([5.0, -3, 0.5], dtype=torch.float64)
    close(fn.Quantile(0.9)(x), 4.5 + 0.3 + 0.45)
    close(fn.Quantile(0.9, 1.0)(x), 0.4 + 3.6 + 0.45)
    close(fn.Hinge([0, 0, 1])(x), 6.5)
    close(fn.Entropy()(x.relu()), 5 * math.log(5) + 0.5 * math.log(0.5))
    close(fn.Linear([1, 2, 4])(x), 1.0)
    close(fn.LogDet()(x.abs().diag()), -math.log(7.5))
    close((fn.LogDet() + fn.Linear(x.diag()))(torch.eye(3).double()), 2.5)
    close(fn.GroupL1(2.0, dim=(-3, -1))(torch.ones(2, 5, 8)), 40.0)
    skew = torch.tensor([[1.0, 0.5], [0, 1]])
    for f, inside, outside in [
        (fn.Entropy(), x.abs(), x),
        (fn.SecondOrderCone(), x, x.flip(0)),
        (fn.Affine([[1.0, 1, 0]], 2), x, x.abs()),
        (fn.PSD(), x.relu().diag(), x.diag()),
        (fn.PSD(), skew + skew.T, skew),
        (fn.LogDet(), skew + skew.T, skew),
        (fn.LogDet(), torch.eye(2), -torch.eye(2)),
    ]:
        assert f(inside).isfinite()
        assert f(outside) == math.inf


@EXTREME
def test_the_entropy_in_float32_is_wrights_omega(t):
    a = WIDE.double().numpy() / t - 1 - math.log(t)
    right = torch.tensor(t * scipy.special.wrightomega(a))
    torch.testing.assert_close(fn.Entropy().prox(WIDE, t), right.float(), rtol=1e-5, atol=1e-37)


@EXTREME
@pytest.mark.parametrize("f", [fn.Quantile(0.25), fn.Hinge(1), fn.Hinge(0.25), fn.Linear(3.0)])
def test_piecewise_linear_proxes_lose_nothing_in_float32(f, t):
    v = 1.7 * WIDE
    torch.testing.assert_close(f.prox(v, t), f.prox(v.double(), t).float(), rtol=8 * EPS, atol=0)


@EXTREME
def test_the_log_determinant_keeps_each_eigenvalue_in_float32(t):
    v = WIDE[WIDE.abs() * 1e-36 < t].double()
    x = fn.LogDet().prox(v.float()[:, None, None], t).flatten().double()
    assert (x > 0).all()
    assert ((x - v - t / x).abs() <= 8 * EPS * (x + v.abs())).all()


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("f", [fn.PSD(), fn.SecondOrderCone(), fn.Affine(torch.ones(1, 4))])
def test_cones_have_no_scale(f, unit):
    v = torch.randn(20, 4, 4)
    close(f.prox(unit * v, 1.0) / unit, f.prox(v, 1.0), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_spectral_proxes_take_the_hermitian_part(dtype):
    v, t = randn(5, 4, 4, dtype=dtype), randn(5, 1, 1).exp()
    x, hermitian = fn.LogDet().prox(v, t), (v + v.mH) / 2
    assert x.equal(x.mH)
    close(x - t * x.inverse(), hermitian)
    values, basis = torch.linalg.eigh(hermitian)
    close(fn.PSD().prox(v, t), (basis * values.relu()[:, None]) @ basis.mH)


@SPECTRAL
def test_a_matrix_that_is_not_finite_spoils_only_itself(f):
    v = torch.stack([definite(3), torch.full((3, 3), torch.nan)])
    assert f.prox(v, 1.0).isnan().flatten(1).all(1).tolist() == [False, True]


def check_derivatives(function, *inputs):
    inputs = [torch.as_tensor(x).clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)


def rotated(*values):
    basis = torch.linalg.qr(randn(len(values), len(values))).Q
    return basis * torch.tensor(values) @ basis.T


@SPECTRAL
@pytest.mark.parametrize(
    "make",
    [
        lambda: randn(2, 3, 3),
        lambda: randn(3, 3, dtype=torch.complex128),
        lambda: torch.eye(3).double(),
        lambda: rotated(2.0, 2, -1, -1),
        lambda: rotated(2.0, 2 + 1e-6, -1),
    ],
)
def test_spectral_derivatives_at_repeated_eigenvalues(f, make):
    v, t = make(), torch.tensor(0.7).double()
    check_derivatives(f.prox, v, t)
    along = torch.randn_like(v)

    def line(s):
        return f.prox(v + s * along, t + s).real

    zero, second = 0 * t, func.jacfwd(func.jacfwd(line))
    close(second(zero), (line(1e-4) - 2 * line(0) + line(-1e-4)) / 1e-8, 1e-4)
    close(func.jacfwd(second)(zero), (second(zero + 1e-5) - second(zero - 1e-5)) / 2e-5, 1e-4)


@SPECTRAL
@pytest.mark.parametrize("v", [torch.zeros(3, 3), torch.ones(3, 3), 1e-20 * torch.eye(3)])
def test_spectral_derivatives_are_finite_at_zero_eigenvalues(f, v):
    hessian = torch.autograd.functional.hessian(lambda v: f.prox(v, 1.0).sin().sum(), v)
    assert hessian.isfinite().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda d: fn.Quantile(d[0].sigmoid()),
        lambda d: fn.Quantile(d[0].sigmoid(), d[1]),
        lambda d: fn.Hinge(d[0].sigmoid()),
        lambda d: d[0].exp() * fn.Entropy(),
        lambda d: fn.Linear(d[0]),
        lambda d: fn.Linear(d[0]) + fn.SecondOrderCone(),
        lambda d: fn.GroupL1(d[0].exp(), dim=(-3, -2)),
        lambda d: fn.Affine(d, d[:, 0].cos()),
        lambda d: fn.Affine(torch.cat([d, d[:1] - d[1:]]), d[0, 0] * d.new_tensor([3, 1, 2])),
        lambda d: fn.Affine(op.Diagonal(d[0]), d[1]),
    ],
)
def test_derivatives_in_the_point_the_step_and_the_data(make):
    t = randn(3, 1, 1, 1).sigmoid()
    check_derivatives(lambda v, t, d: make(d).prox(v, t), 2 * randn(3, 2, 2, 4), t, randn(2, 4))


def test_derivatives_of_values_and_on_the_axis_of_the_cone():
    check_derivatives(lambda x: fn.LogDet()(x + x.T), torch.eye(3).double())
    check_derivatives(fn.Entropy(), randn(3).exp())
    check_derivatives(lambda v: fn.SecondOrderCone().prox(v, 1), randn(8, 1) * torch.eye(3)[0])


def test_derivatives_of_a_projection_without_listed_entries():
    def project(v, kernel, b):
        return fn.Affine(op.Crop(5, 2) @ op.Convolution(kernel, 5), b).prox(v, 1.0)

    check_derivatives(project, randn(2, 5), randn(3), randn(2))


FORMS = {
    "dense": lambda A: A,
    "sparse": lambda A: scipy.sparse.csr_array(A.numpy()),
    "sparse, not listed": lambda A: op.SparseMatrix(A.mT.to_sparse()).H,
    "matrix-free": lambda A: op.MatrixFree(
        lambda x: x @ A.mT.to(x), in_shape=A.shape[1], out_shape=len(A)
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize("rows", [4, 7, 30])
def test_affine_sets_with_dependent_rows_in_any_units(rows, dtype, tol, form):
    basis, point, v = randn(4, 9), randn(3, 9), randn(3, 9)
    A = torch.logspace(-6, 6, rows).double()[:, None] * randn(rows, 4) @ basis
    right = v - (v - point) @ torch.linalg.pinv(basis) @ basis
    f = fn.Affine(FORMS[form](A.to(dtype)), (point @ A.T).to(dtype))
    x = f.prox(v.to(dtype), 1.0)
    close(x, right, tol)
    close(f.prox(x, 1.0), right, tol)
    assert f(x).tolist() == [0] * 3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "digits"), [(torch.float32, 4), (torch.float64, 8)])
def test_nearly_dependent_rows_do_not_conflict(dtype, digits, form):
    left, _, right = torch.linalg.svd(randn(8, 20), full_matrices=False)
    A, point = left * torch.logspace(0, -digits, 8) @ right, randn(20)
    x = fn.Affine(FORMS[form](A.to(dtype)), (A @ point).to(dtype)).prox(0 * point.to(dtype), 1.0)
    close(x, point @ right.T @ right, 30 * torch.finfo(dtype).eps * 10**digits)


def test_a_large_column_hides_no_row():
    A = torch.tensor([[1e8, 1, 0], [1e8, 0, 1]])
    close(fn.Affine(A).prox(torch.tensor([0.0, 1, 3]), 1.0), [0, 2, 2], 1e-5)


@pytest.mark.parametrize("form", ["dense", "sparse", "sparse, not listed"])
@pytest.mark.parametrize("columns", [[1e6] + [1.0] * 9, [1e-6] * 5 + [1.0] * 5])
def test_columns_in_unlike_units_hide_no_row_in_float32(columns, form):
    A, y, incoming = torch.randn(8, 10) * torch.tensor(columns), *torch.randn(2, 10)
    free = torch.linalg.svd(A.double()).Vh[8:]
    problem = ta.Problem([fn.LeastSquares(1.0, y.requires_grad_()), fn.Affine(FORMS[form](A))])
    x = ta.solve(problem).x
    x.backward(incoming)
    close(x, y.double() @ free.T @ free, 1e-3)
    close(y.grad, incoming.double() @ free.T @ free, 1e-3)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_projection_on_straight_lines_needs_no_inner_iteration(form, monkeypatch):
    monkeypatch.setattr("torchadmm.functions.affine._MOST_ITERATIONS", 0)
    bends, y = FORMS[form](torch.eye(300).double().diff(2, dim=0)), randn(300)
    lines = torch.linalg.qr(torch.linalg.vander(torch.arange(300.0).double(), N=2)).Q
    solution = ta.solve(ta.Problem([fn.LeastSquares(1.0, y), fn.Affine(bends)]))
    close(solution.x, y @ lines @ lines.T, 1e-7)


def test_affine_sets_for_each_sample_and_of_complex_vectors():
    A, b, v = (randn(*shape, dtype=torch.complex128) for shape in [(3, 2, 5), (3, 2), (5,)])
    A[0, 1], b[0, 1] = 2j * A[0, 0], 2j * b[0, 0]
    right = v - (torch.linalg.pinv(A) @ (A @ v - b)[..., None])[..., 0]
    close(fn.Affine(A, b).prox(v, 1.0), right)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("state", [lambda f, g: ta.split(f + g), lambda f, g: ta.Problem([f, g])])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_conflicting_rows_make_one_sample_infeasible(dtype, state, form):
    A, b = torch.tensor([[1.0, 2, 0], [2, 4, 0]]), torch.tensor([[2.0, 4], [2, 5]], dtype=dtype)
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2.*infeasible"):
        solution = ta.solve(state(fn.Affine(FORMS[form](A), b), fn.L1()))
    assert solution.status.tolist() == [ta.Status.CONVERGED, ta.Status.INFEASIBLE]
    close(solution.x[0], [0, 1, 0], 1e-3)


def test_a_step_for_each_entry_weighs_a_projection():
    t = torch.tensor([1.0, 3.0]).double()
    close(fn.Affine([[1.0, 1]], 4).prox(0 * t, t), [1, 3])


def stored_penalties():
    A = torch.tensor([[1.0, 2, 0], [0, 1, -1]])
    return {
        "LogDet": fn.LogDet(),
        "PSD": fn.PSD(),
        "SecondOrderCone": fn.SecondOrderCone(),
        "Affine": fn.Affine(torch.nn.Parameter(A), A[:, 0].clone()),
        "Quantile": fn.Quantile(torch.nn.Parameter(torch.tensor(0.8)), A[0].clone()),
        "Hinge": fn.Hinge([1, 0, 1]),
        "Entropy": fn.Entropy(),
        "Linear": fn.Linear(A[1].clone()),
        "GroupL1": fn.GroupL1(0.5, dim=(-2, -1)),
    }


@pytest.mark.parametrize("name", stored_penalties())
def test_each_is_stored_in_a_layer_and_leaves_no_cycle(name, tmp_path):
    layer, y = ta.nn.SparseCoder(definite(3), stored_penalties()[name]), randn(3, 3)
    ta.save(layer, tmp_path / "model.pt")
    twin = ta.load(tmp_path / "model.pt")
    assert repr(twin) == repr(layer)
    assert twin(y).equal(layer(y))
    gc.disable()
    try:
        penalty, v = stored_penalties()[name], y.clone().requires_grad_()
        references = [weakref.ref(x) for x in (penalty, v, penalty.prox(v, 1.0))]
        del penalty, v
        assert [reference() for reference in references] == [None] * 3
    finally:
        gc.enable()


@pytest.mark.parametrize("name", stored_penalties())
def test_each_stored_model_gives_its_old_output(name):
    y, x = torch.load(FIXTURES / "format-1-functions-outputs.pt")[name]
    close(ta.load(FIXTURES / f"format-1-functions/{name}.pt")(y), x, 1e-12)


def test_a_trained_level_stays_in_its_range():
    layer = ta.nn.SparseCoder(torch.eye(2), fn.Quantile(torch.nn.Parameter(torch.tensor(0.9))))
    layer.penalty_q.data += 0.35
    close(layer.penalty.q, 0.75, 1e-6)
    close(layer(torch.tensor([2.0, -2])), [1.25, -1.75], 1e-3)
