"""Derivatives of every kind, for every step and layer."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad, functional
from torch.utils.checkpoint import checkpoint

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from .helpers import close, randn
from .zoo import EVERYTHING, LAYERS, data, matrix, seeded

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")


# The factors of a completion are not unique, so its solution has no second derivative to check.
@pytest.fixture(params=[name for name in EVERYTHING if name != "NonnegativeCompletion"])
def module(request):
    options = {"tol": 1e-12} if request.param in LAYERS else {}
    return seeded(lambda w: EVERYTHING[request.param](w, **options))().double()


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def test_all_ways_to_a_jacobian_agree_with_differences(module):
    y, direction = data(2).double()
    J = functional.jacobian(module, y)
    close(J @ direction, slope(lambda t: module(y + t * direction)), 1e-5)
    close(functional.jacobian(module, y, vectorize=True), J, 1e-7)
    close(func.jacrev(module)(y), J, 1e-7)
    close(func.jacfwd(module)(y), J, 1e-7)
    close(functional.jvp(module, y, direction)[1], J @ direction, 1e-7)
    with forward_ad.dual_level():
        dual = module(forward_ad.make_dual(y, direction))
        close(forward_ad.unpack_dual(dual).tangent, J @ direction, 1e-7)


def test_a_gradient_penalty_reaches_the_parameters(module):
    # A learned D starts at zero, where it has a kink.
    y, known = data(2).double(), {name: p + 1e-3 for name, p in module.named_parameters()}
    moves = {name: torch.randn_like(p) for name, p in known.items()}

    def penalty(t):
        moved, leaf = {k: p + t * moves[k] for k, p in known.items()}, y.clone().requires_grad_()
        loss = func.functional_call(module, moved, leaf).sin().sum()
        return torch.autograd.grad(loss, leaf, create_graph=True)[0].square().sum()

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(penalty(t), t)[0], slope(penalty), 2e-4)


def test_gradients_for_each_sample(module):
    y, known = data(2).double(), {name: p.detach() for name, p in module.named_parameters()}

    def loss(parameters, sample):
        return func.functional_call(module, parameters, sample).square().sum()

    each = func.vmap(func.grad(loss), (None, 0))(known, y)
    module(y[1]).square().sum().backward()
    for name, parameter in module.named_parameters():
        close(each[name][1], 0 * parameter if parameter.grad is None else parameter.grad, 1e-7)


@pytest.mark.parametrize("iterations", [None, 4])
def test_gradgradcheck(iterations):
    def layer(A, y):
        return ta.nn.Lasso(A, 0.3, tol=1e-13, iterations=iterations)(y)

    inputs = [t.double().requires_grad_() for t in (matrix()[:3, :4], data()[:3])]
    assert torch.autograd.gradgradcheck(layer, inputs, check_fwd_over_rev=True, atol=1e-5)


@pytest.mark.parametrize("name", LAYERS)
def test_checkpointing_runs_a_layer_twice(name):
    layer, calls = seeded(LAYERS[name])(), []
    layer.register_forward_pre_hook(lambda *_: calls.append(1))
    checkpoint(layer, data(3).requires_grad_(), use_reentrant=False).square().sum().backward()
    assert len(calls) == 2


def test_a_tensor_in_a_closure_has_a_first_derivative_and_refuses_a_second():
    centre = nn.Parameter(torch.tensor([2.0, -3.0], dtype=torch.float64))
    smooth = fn.Smooth(lambda x: (x - centre).square().sum(-1) / 2)
    start = ta.State((centre.detach(), centre.detach()))
    x = ta.solve(ta.Problem([smooth, fn.L1(0.5)]), start=start).y
    (gradient,) = torch.autograd.grad(x.square().sum() / 2, centre, create_graph=True)
    close(gradient, [1.5, -2.5], 1e-6)
    with pytest.raises(RuntimeError, match="Make it an attribute"):
        gradient.sum().backward()


def near(centre):
    return fn.Smooth(lambda x: (x - centre).square().sum(-1) / 2, len(centre))


BOTH_WAYS = pytest.mark.parametrize("iterations", [None, 100])


@BOTH_WAYS
def test_a_tensor_in_a_closure_refuses_a_forward_transform(iterations):
    def x(centre):
        return ta.solve(ta.split(near(centre) + fn.Quadratic(1.0)), iterations=iterations).x

    with pytest.raises(RuntimeError, match="Make it an attribute"):
        func.jacfwd(x)(randn(2))


@BOTH_WAYS
def test_a_module_as_a_callable_has_the_gradients_of_its_functional_call(iterations):
    class Ridge(nn.Sequential):
        def forward(self, y):
            fit = fn.LeastSquares(op.MatrixFree(self[0], in_shape=3, out_shape=6), y)
            return ta.solve(ta.split(fit + fn.Quadratic(1.0)), iterations=iterations).x

    W, y = randn(6, 3).requires_grad_(), randn(6).requires_grad_()
    x = func.functional_call(Ridge(nn.Linear(3, 6, bias=False)), {"0.weight": W}, (y,))
    right = torch.linalg.solve(W.T @ W + torch.eye(3), W.T @ y)
    gradients = (torch.autograd.grad(each.sum(), (W, y)) for each in (x, right))
    for found, wanted in zip(*gradients, strict=True):
        close(found, wanted, 1e-6)


@BOTH_WAYS
@pytest.mark.parametrize("in_place", [False, True])
def test_a_lambda_that_has_changed_since_the_forward_pass_is_refused(in_place, iterations):
    y, weight = randn(2).requires_grad_(), torch.ones((), dtype=torch.float64)
    objective = fn.LeastSquares(1.0, y) + fn.Smooth(lambda x: weight * x.square().sum(-1) / 2)
    first, second = (ta.solve(ta.split(objective), iterations=iterations).x for _ in range(2))
    close(torch.autograd.grad(first.sum(), y)[0], [0.5, 0.5], 1e-6)
    weight = weight.mul_(5) if in_place else 5 * weight
    with pytest.raises(RuntimeError, match=r"other values now|modified by an inplace"):
        second.sum().backward()


@pytest.mark.parametrize("f", [fn.Nuclear(0.2), fn.Rank(2)], ids=repr)
@pytest.mark.parametrize("values", [(2, 1, 0, 0), (1, 1, 0.1, 0.1), (3, 2, 1, 0.5)], ids=str)
@pytest.mark.parametrize("shape", [(6, 4), (4, 5)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_higher_derivatives_where_singular_values_meet(f, values, shape, dtype):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=dtype), full_matrices=False)
    M, (C, D) = left * torch.tensor(values) @ right, torch.randn(2, *shape, dtype=dtype) / 4

    def along(s):
        return (f.prox(M + s * D, 1 + s) * C).real.sum()

    s, h = torch.zeros((), dtype=torch.float64, requires_grad=True), 1e-3
    value, differences = along(s), torch.stack([along(h * k) for k in (-1.5, -0.5, 0.5, 1.5)])
    for _ in range(3):
        (value,), differences = torch.autograd.grad(value, s, create_graph=True), differences.diff()
        differences = differences / h
        close(value, differences.mean(), 1e-3)


def test_a_transform_in_the_kernel_of_a_valid_convolution():
    y, kernel = randn(8), torch.tensor([0.2, 0.6, 0.2], dtype=torch.float64)

    def x(kernel):
        fit = fn.LeastSquares(op.Convolution(kernel, 10, boundary="valid"), y)
        return ta.solve(ta.split(fit + fn.Huber())).x.sum()

    close(func.grad(x)(kernel), functional.jacobian(x, kernel), 1e-6)


def test_forward_mode_behind_a_sparse_matrix():
    y, direction, sums = randn(4), randn(4), torch.ones(4, 4, dtype=torch.float64).tril()

    def slope(A):
        def x(y):
            return ta.solve(ta.split(fn.LeastSquares(1.0, y) + fn.Huber() @ A)).x

        return func.jvp(x, (y,), (direction,))[1]

    close(slope(sums.to_sparse()), slope(sums), 1e-6)


def test_checkpointing_through_a_callable_of_one_sample():
    v, weights = randn(4), (1 + randn(4).abs()).requires_grad_()

    def x(w):
        A = op.MatrixFree(lambda x: (x * w).sum(-1, keepdim=True), in_shape=4, out_shape=1)
        return ta.solve(ta.split(fn.LeastSquares(1.0, v) + fn.Affine(A, 1.0)), iterations=7).x[0]

    checkpoint(x, 1 * weights, use_reentrant=False).backward()
    close(weights.grad, torch.autograd.grad(x(weights), weights)[0])


def test_forward_mode_over_vmap_with_a_callable():
    def x(y):
        fit = fn.LeastSquares(op.MatrixFree(lambda x: 2 * x, in_shape=3), y)
        return ta.solve(ta.split(fit + fn.Quadratic(1.0))).x

    direction = randn(2, 3)
    close(func.jvp(func.vmap(x), (randn(2, 3),), (direction,))[1], 0.4 * direction, 1e-6)


@pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")
def test_a_random_callable_is_not_taken_for_one_that_has_changed():
    denoiser = fn.Denoiser(lambda v: v * (0.5 if torch.rand(()) < 0.8 else 0.4))
    for _ in range(20):
        y = randn(3).requires_grad_()
        ta.solve(ta.Problem([fn.LeastSquares(1.0, y), denoiser]), max_iterations=5).x[0].backward()
        assert y.grad.isfinite().all()
