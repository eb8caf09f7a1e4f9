"""On the device that `make gpu` names, everything gives what it gives on the CPU."""

import contextlib
import copy
import re

import pytest
import torch
from sklearn.datasets import load_digits
from torch.nn.functional import conv2d, conv_transpose2d, normalize

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, randn
from ..operators.zoo import operators
from ..zoo import FIXED_DEPTH, LAYERS, SIZE, data, matrix, seeded, train_once

DECOMPOSING = [name for name in FIXED_DEPTH if re.search("PCA|Graphical", name)]
# These check a factorisation of their input in each iteration.
CAPTURED = [name for name in FIXED_DEPTH if not re.search("Completion|PCA|Graphical|rew", name)]


@contextlib.contextmanager
def tf32():
    flags = torch.backends.cuda.matmul
    before, flags.fp32_precision = flags.fp32_precision, "tf32"
    try:
        yield
    finally:
        flags.fp32_precision = before


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def passes(module, y):
    y = y.clone().requires_grad_()
    result = module(y)
    assert result.device.type == y.device.type
    return result, torch.autograd.grad(result.square().sum(), y)[0]


def agree(found, expected, tol):
    for got, wanted in zip(found, expected, strict=True):
        assert (got.cpu() - wanted).norm() <= tol * wanted.norm()


def test_results_and_training(make, device):
    module, y = make().double(), data(3).double()
    twin = make().double().to(device)
    for _ in range(2):
        close(twin(y.to(device)), module(y), 1e-5)
        assert train_once(twin, y.to(device)) == pytest.approx(train_once(module, y), rel=1e-4)


def test_float32_whatever_the_flags(make, device):
    module, y = make().to(device), data(3).to(device)
    plain = [t.cpu() for t in passes(module, y)]
    on_the_cpu, tol = passes(make(), data(3)), 1e-4
    # A network's own convolutions round as cuDNN likes.
    agree(plain, on_the_cpu, 1e-2)
    if isinstance(module, ta.nn.SparseRecovery):
        # It amplifies float32's own rounding, which is then the measure.
        exact = passes(make().double(), data(3).double())[1]
        tol += 2 * (on_the_cpu[1] - exact).norm() / exact.norm()
    for flags in (tf32, deterministic):
        with flags():
            agree(passes(module, y), plain, tol)


@pytest.mark.parametrize(("A", "shape"), list(operators()), ids=lambda v: type(v).__name__)
def test_an_operator_follows_its_input(A, shape, device):
    if "NonuniformFourier" in repr(A):
        pytest.importorskip("cufinufft" if device.type != "cpu" else "finufft")
        pytest.importorskip("pytorch_finufft")
    x = randn(2, *shape)
    y = A(x)
    for found, expected in ((A(x.to(device)), y), (A.H(y.to(device)), A.H(y))):
        assert found.device.type == device.type
        close(found, expected)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("kind", ["Lasso", "unrolled", "QP"])
def test_sparse_matrices(kind, layout, device):
    A, y = randn(SIZE, 9) * (torch.rand(SIZE, 9) < 0.5), data(3).double()
    if kind == "QP":
        P, rows = (M.to_sparse(layout=layout) for M in (A @ A.T + torch.eye(SIZE), A.T))
        layer = ta.nn.QP(P, rows, -0.5, 0.5)
    else:
        layer = ta.nn.Lasso(A.to_sparse(layout=layout), iterations={"unrolled": 4}.get(kind))
    expected = passes(layer, y)
    agree(passes(layer.to(device), y.to(device)), expected, 1e-5)


def test_the_gradient_behind_a_large_sparse_matrix(device):
    D = torch.eye(60).diff(dim=0).to_sparse()

    def smoothed(counts):
        return ta.solve(ta.split(fn.Poisson(counts) + fn.L1(0.47) @ D)).x

    counts = 10 + 5 * torch.rand(60)
    agree(passes(smoothed, counts.to(device)), passes(smoothed, counts), 1e-2)


@pytest.mark.parametrize("name", ["Lasso", "nonnegative", "QP", "signal"])
def test_a_program_that_stays_on_the_device(name, device):
    def solved(y):
        return ta.solve(layer.problem(y), rescue=False).x

    layer, y = seeded(LAYERS[name])(), data(20)
    expected = passes(layer, y)
    layer.to(device)
    agree(passes(solved, y.to(device)), expected, 1e-3)


@pytest.mark.parametrize("name", ["Lasso", "QP"])
def test_a_batch_whose_active_sets_are_solved_in_pieces(name, device, monkeypatch):
    """As tens of thousands of samples are, in order of size."""
    monkeypatch.setattr("torchadmm.solver.exact.reduced._CHUNK_ENTRIES", 200)
    monkeypatch.setattr("torchadmm.solver.exact.reduced._CHUNK_VECTORS", 0)
    test_a_program_that_stays_on_the_device(name, device)


def digits():
    return normalize(torch.tensor(load_digits().data).float())[:600].split(300)


def peaks():
    atoms = normalize((-(torch.arange(200)[:, None] / 2 - torch.arange(100)).square() / 10).exp())
    sizes = torch.rand(400, 200) * (torch.rand(400, 200) < 0.03)
    return atoms, sizes @ atoms + 0.02 * torch.randn(400, 100)


@pytest.mark.parametrize(("draw", "rescue"), [(digits, True), (digits, False), (peaks, True)])
def test_a_batch_too_large_for_the_host_is_exact_too(draw, rescue, device):
    """On coherent atoms, ADMM meets its tolerance long before x and its active set are right."""
    atoms, y = draw()
    layer = ta.nn.Lasso(atoms.T, 0.05)
    expected = passes(layer, y)
    layer.to(device)

    def solved(y):
        solution = ta.solve(layer.problem(y), rescue=rescue)
        assert device.type == "cpu" or solution.iterations.all()
        return solution.y

    for found, wanted in zip(passes(solved, y.to(device)), expected, strict=True):
        assert ((found.cpu() - wanted).norm(dim=-1) <= 1e-3 * wanted.norm(dim=-1)).all()


def test_a_small_program_is_solved_exactly_and_stays_where_its_data_is(device):
    layer, y = seeded(LAYERS["QP"])().requires_grad_(False), data(3)
    expected, there = layer.solve(y), layer.to(device).solve(y.to(device))
    for found in (there, ta.solve(layer.problem(y.to(device)), start=there.state)):
        close(found.x, expected.x, 1e-6)
        assert not found.iterations.any()
        tensors = [v for v in vars(found).values() if isinstance(v, torch.Tensor)]
        assert {t.device.type for t in [found.x, *tensors]} == {device.type}


def test_a_portfolio_with_a_deviation(device):
    def weights(means):
        deviation = fn.GroupL1(0.5) @ root.to(means.device)
        solution = ta.solve(ta.split(deviation + fn.Simplex() - fn.Linear(means)))
        assert not solution.iterations.any()
        return solution.x

    root, means = torch.randn(10, SIZE), data(3) / 3
    agree(passes(weights, means.to(device)), passes(weights, means), 1e-5)


def test_more_matrices_than_cusolver_takes(device):
    v = randn(40_000, 2, 2)
    close(fn.PSD().prox(v.to(device), 1.0), fn.PSD().prox(v, 1.0))
    A, y = randn(40_000, 2, 2), randn(40_000, 2)
    fits = (fn.LeastSquares(A.to(place), y.to(place)) for place in (device, "cpu"))
    close(*(fit.prox(fit.target, 1.0) for fit in fits))


@pytest.mark.parametrize("f", [fn.PSD(), fn.LogDet(), fn.Nuclear(1.0)], ids=repr)
def test_large_decompositions_keep_float32_precision(f, device):
    v = randn(2, 200, 200)
    v = v + v.mT
    agree([f.prox(v.float().to(device), 1.0)], [f.prox(v, 1.0)], 1e-5)


def test_the_norm_of_a_large_learned_matrix(device):
    A = randn(200, 300)
    found = op.Dense(A.float().to(device).requires_grad_()).norm()
    agree([found], [torch.linalg.matrix_norm(A, 2)], 1e-6)


def test_coil_maps_from_a_scan(device):
    y = torch.fft.fft2(torch.randn(2, 1, 1) * torch.rand(192, 192))
    close(op.Coils.from_scan(y.to(device)).maps.abs(), op.Coils.from_scan(y).maps.abs(), 1e-3)


def test_a_users_convolutions_converge(device):
    filters, y = torch.randn(8, 16, 3, 3) / 12, torch.randn(8, 4, 4)

    def solved(filters, y):
        A = op.MatrixFree(
            lambda z: conv2d(z, filters, padding=1),
            lambda r: conv_transpose2d(r, filters, padding=1),
            in_shape=(16, 4, 4),
            out_shape=(8, 4, 4),
        )
        return ta.solve(ta.Problem([fn.LeastSquares(A, y), fn.L1(0.3)]), max_iterations=300).y

    agree([solved(filters.to(device), y.to(device))], [solved(filters, y)], 1e-2)


def test_lists_arrays_and_bases_follow_the_device(device):
    v, A = data(2), matrix()
    for make in (
        lambda t: fn.Box([-0.5] * SIZE, torch.ones(SIZE).to(t)).prox(t, 1.0),
        lambda t: fn.L1(A[0].abs().numpy()).prox(t, 1.0),
        lambda t: fn.Simplex().prox(t, 1.0),
        lambda t: ta.solve(ta.Problem([fn.LeastSquares(A.tolist(), t), fn.L1(0.1)])).y,
        lambda t: ta.nn.SparseRecovery(A.to(t), 2, basis=A.numpy())(t),
    ):
        result = make(v.to(device))
        assert result.device.type == device.type
        close(result, make(v), 1e-3)


def test_a_compiled_layer_under_tf32(device):
    if device.type == "emulated":
        pytest.skip("the compiler cannot trace the emulation")
    layer, y = ta.nn.Lasso(torch.randn(64, 128), iterations=3), torch.randn(64, 64)
    compiled = torch.compile(copy.deepcopy(layer).to(device), backend="aot_eager")
    with tf32():
        found = passes(compiled, y.to(device))
    agree(found, passes(layer, y), 1e-4)


@pytest.mark.parametrize("name", CAPTURED)
def test_a_frozen_layer_in_a_cuda_graph(name, device):
    if device.type != "cuda":
        pytest.skip("needs CUDA")
    frozen, y = ta.nn.Frozen(seeded(FIXED_DEPTH[name])()).to(device), data(3).to(device)
    frozen(y)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = frozen(y)
    y.mul_(0.5)
    graph.replay()
    close(result, frozen(y), 1e-5)


@pytest.mark.parametrize("name", DECOMPOSING)
def test_a_layer_that_would_wait_is_not_frozen(name, device):
    if device.type == "cpu":
        pytest.skip("a CPU does not wait")
    with pytest.raises(ValueError, match="waits for the GPU"):
        ta.nn.Frozen(seeded(FIXED_DEPTH[name])()).to(device)(data(3).to(device))


@pytest.mark.parametrize("mode", ["zeros", "circular"])
def test_a_convolutional_lasso_too_large_for_a_matrix(mode, device):
    layer, y = ta.nn.ConvLasso2d(2, 4, 3, 0.8, padding_mode=mode), torch.randn(2, 2, 12, 12)
    expected = passes(layer, y)
    agree(passes(layer.to(device), y.to(device)), expected, 1e-5)

    def without_the_host(y):
        return ta.solve(layer.problem(y), rescue=False).y

    agree(passes(without_the_host, y.to(device)), expected, 1e-3)
