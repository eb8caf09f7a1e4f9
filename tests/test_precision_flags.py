"""torch's flags for TF32 are never written, and round nothing."""

import concurrent.futures
import contextlib
import operator

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchadmm as ta
from torchadmm import functions as fn

from .helpers import close
from .test_contract import RoundedProducts
from .zoo import FIXED_DEPTH, SIZE, data, matrix, seeded

BACKENDS = torch.backends
LEVELS = "cuda.matmul cudnn cudnn.conv cudnn.rnn mkldnn mkldnn.matmul mkldnn.conv"
NAMES = ["fp32_precision", *(f"{level}.fp32_precision" for level in LEVELS.split())]
OLD_NAMES = ["cuda.matmul.allow_tf32", "cudnn.allow_tf32", "mkldnn.allow_tf32"]


def readings():
    found, getters = [], map(operator.attrgetter, NAMES + OLD_NAMES)
    for get in [*getters, lambda _: torch.get_float32_matmul_precision()]:
        try:
            found.append(get(BACKENDS))
        except RuntimeError:  # torch refuses some readings once both interfaces have been used.
            found.append("refused")
    return found


@pytest.mark.parametrize(
    "switch_on",
    [
        lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
        lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(BACKENDS.mkldnn.conv, "fp32_precision", "bf16"),
    ],
)
def test_both_interfaces_read_the_same_throughout_from_any_thread(switch_on):
    class Watching(fn.Function):
        def prox(self, v, t):
            seen.extend([readings(), pool.submit(readings).result()])
            return v.clamp(min=0)

    at_first, seen, y = readings(), [], torch.tensor([1.0, -2], requires_grad=True)
    switch_on()
    try:
        before, problem = readings(), ta.Problem([fn.LeastSquares(torch.eye(2), y), Watching()])
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            ta.solve(problem).x.sum().backward()
        assert len(seen) > 2
        assert all(flags == before for flags in [*seen, readings()])
    finally:
        torch.set_float32_matmul_precision("highest")
        for flags in (BACKENDS, BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul, BACKENDS.mkldnn.conv):
            flags.fp32_precision = "none"
    assert readings() == at_first


@contextlib.contextmanager
def allowing(flags, precision):
    before, flags.fp32_precision = flags.fp32_precision, precision
    try:
        yield
    finally:
        flags.fp32_precision = before


def in_place(x, A):
    rows = x.reshape(-1, SIZE)
    return torch.zeros_like(rows).addmm_(rows, A.T).view_as(x)


@pytest.mark.parametrize("iterations", [None, 3])
@pytest.mark.parametrize(
    "product",
    [
        lambda x, A: x @ A.T,
        lambda x, A: torch.einsum("ij,...j->...i", A, x),
        lambda x, A: torch.nn.functional.linear(x, weight=A),
        in_place,
    ],
)
def test_the_products_of_a_users_operator_are_not_rounded(product, iterations):
    A = matrix()

    def passes():
        y, free = (
            data(3).requires_grad_(),
            ta.operators.MatrixFree(lambda x: product(x, A), in_shape=SIZE),
        )
        problem = ta.Problem([fn.LeastSquares(free, y), fn.Quadratic(1.0, 0.0)])
        x = ta.solve(problem, ta.ADMM(), iterations=iterations, tol=1e-5).x
        return torch.cat([x, *torch.autograd.grad(x.square().sum(), y)])

    wanted = passes()
    with allowing(torch.backends.cuda.matmul, "tf32"), RoundedProducts():
        close(passes(), wanted, 2e-5)


def test_a_checkpoint_works_inside_and_around_a_users_callable():
    linear, y = torch.nn.Linear(SIZE, SIZE), data(3).requires_grad_()

    def plain(function, v):
        return function(v)

    def recomputed(function, v):
        return checkpoint(function, v, use_reentrant=False)

    def gradient(inner, outer):
        def run(y):
            problem = ta.Problem([fn.LeastSquares(1.0, y), fn.Denoiser(lambda v: inner(linear, v))])
            return ta.solve(problem, ta.ADMM(), iterations=2).y

        return torch.autograd.grad(outer(run, y).square().sum(), linear.weight)[0]

    wanted = gradient(plain, plain)
    with allowing(torch.backends.cuda.matmul, "tf32"), RoundedProducts():
        close(gradient(recomputed, plain), wanted, 2e-5)
        close(gradient(plain, recomputed), wanted, 2e-5)


@pytest.mark.parametrize("recompute", [False, True])
def test_bfloat16_in_onednn_does_not_round_an_image_network(recompute):
    blur = ta.operators.Convolution([[1.0, 0.2]], (32, 32))
    net, y = ta.nn.ImageRecovery(blur, 2, snr=10, checkpoint=recompute), torch.rand(2, 32, 32)
    torch.nn.init.normal_(net.prior.last)

    def passes():
        x = net(y)
        return [x, *torch.autograd.grad(x.square().mean(), net.prior.matrices())]

    wanted, onednn = passes(), torch.backends.mkldnn
    with allowing(onednn.matmul, "bf16"), allowing(onednn.conv, "bf16"):
        for got, right in zip(passes(), wanted, strict=True):
            close(got / right.abs().max(), right / right.abs().max(), 2e-5)


def test_transforms_and_freezing_work_under_the_flag():
    module, y = seeded(FIXED_DEPTH["Lasso, unrolled"])(), data(3)
    wanted = torch.func.vmap(torch.func.jacrev(module))(y)
    with allowing(torch.backends.cuda.matmul, "tf32"):
        close(torch.func.vmap(torch.func.jacrev(module))(y), wanted, 2e-5)
        close(torch.func.vmap(torch.func.jacfwd(module))(y), wanted, 2e-5)
        close(ta.nn.Frozen(module)(y), module(y), 2e-5)


def test_autocast_on_both_devices_does_not_round_the_cpu_s_products():
    layer, y = ta.nn.Lasso(torch.randn(20, 30), iterations=5), torch.randn(4, 20)
    right = layer(y)
    torch.set_autocast_enabled("cuda", True)
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert layer(y).equal(right)
    finally:
        torch.set_autocast_enabled("cuda", False)
