"""The contract on an emulated GPU. test_second_device.py runs this in a process of its own."""

import copy
import re
import weakref

import pytest
import torch

import torchadmm as ta
from benchmarks.emulated_device import DEVICE, counted, emulated
from torchadmm import functions as fn

from .helpers import close, definite
from .zoo import FIXED_DEPTH, SIZE, data, matrix, seeded, train_once

FACTORISING = ("svd", "eig", "cholesky", "inv_ex", "solve_ex", "lu", "qr")


@pytest.fixture(autouse=True)
def work():
    with emulated() as work:
        yield work


def test_mixing_devices_is_refused():
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2).to(DEVICE) + torch.ones(2)


def test_results_and_training_match_the_cpu(make, work):
    module, y = make().double(), data(3).double()
    twin = make().double().to(DEVICE)
    for _ in range(2):
        close(twin(y.to(DEVICE)), module(y), 1e-5)
        assert train_once(twin, y.to(DEVICE)) == pytest.approx(train_once(module, y), rel=1e-4)
    assert not work.kernels["cumsum"] + work.kernels["median"], "deterministic mode refuses these"


# These decompose their input in each iteration.
@pytest.mark.parametrize(
    "name", [n for n in FIXED_DEPTH if not re.search("Completion|PCA|Graphical|reweighted", n)]
)
def test_a_frozen_layer_only_launches_kernels(name):
    module, y = seeded(FIXED_DEPTH[name])(), data(3)
    frozen, there = ta.nn.Frozen(module).to(DEVICE), y.to(DEVICE)
    frozen(there)
    with counted() as work:
        result = frozen(there)
    assert work.reads.total() == work.uploads.total() == 0
    assert not [k for k in work.kernels if "linalg" in k and any(w in k for w in FACTORISING)]
    close(result, module(y), 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda depth: ta.nn.TotalVariation(0.1, 1, iterations=depth),
        lambda depth: ta.nn.Lasso(
            matrix(), step=ta.ProximalADMM(D=torch.rand(SIZE)), iterations=depth
        ),
        lambda depth: ta.nn.Lasso(
            matrix(),
            step=ta.Unrolled(ta.ProximalADMM(D=torch.rand(SIZE), learn=True), depth),
            iterations=depth,
        ),
    ],
)
def test_reads_do_not_grow_with_depth(make):
    reads = []
    for depth in (2, 8):
        layer, y = make(depth).to(DEVICE), data(3).to(DEVICE)
        layer(y)
        with counted() as work:
            layer(y).sum()
        reads.append(work.reads.total())
    assert reads[0] == reads[1] <= 4


def test_a_default_lasso_waits_seldom():
    A = torch.nn.functional.normalize(torch.randn(250, 500), dim=0)
    y = ((torch.randn(64, 500) * (torch.rand(64, 500) < 0.1)) @ A.T).to(DEVICE).requires_grad_()
    layer = ta.nn.Lasso(A).to(DEVICE)
    layer(y)
    with counted() as work:
        layer(y).sum().backward()
    assert work.reads.total() <= 15
    assert work.kernels.total() <= 1250


def test_the_backward_pass_of_a_qp_is_one_confirmation_and_one_solve():
    root, rows = torch.randn(50, 50), torch.randn(100, 50)
    layer = ta.nn.QP(root @ root.T / 50 + 0.1 * torch.eye(50), rows, upper=10.0).to(DEVICE)
    loss = layer((2 * torch.randn(64, 50)).to(DEVICE).requires_grad_()).square().sum()
    with counted() as work:
        loss.backward()
    assert work.reads.total() <= 10


def test_without_the_rescue_no_vector_leaves_the_device(monkeypatch):
    y, sizes, cpu = data(2).to(DEVICE).requires_grad_(), [0], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda t: sizes.append(t.shape[-1:].numel()) or cpu(t))
    problem = ta.nn.TotalVariation(0.1).to(DEVICE).problem(y.repeat(3, 1))
    ta.solve(problem, rescue=False).x.square().sum().backward(retain_graph=True)
    assert max(sizes) < SIZE
    ta.solve(problem).x.square().sum().backward()
    assert max(sizes) >= 6 * SIZE


def test_lists_arrays_and_bases_follow_the_device():
    v, A = data(2), matrix()
    for make in (
        lambda t: fn.Box([-0.5] * SIZE, torch.ones(SIZE).to(t)).prox(t, 1.0),
        lambda t: fn.L1(A[0].abs().numpy()).prox(t, 1.0),
        lambda t: fn.Simplex().prox(t, 1.0),
        lambda t: ta.solve(ta.Problem([fn.LeastSquares(A.tolist(), t), fn.L1(0.1)])).y,
        lambda t: ta.nn.SparseRecovery(A.to(t), 2, basis=A.numpy())(t),
    ):
        result = make(v.to(DEVICE))
        assert result.device == DEVICE
        close(result, make(v), 1e-3)


def test_a_matrix_that_is_asymmetric_by_rounding_is_factorised_once():
    P = definite(SIZE).float()
    P[0, 1] *= 1 + 2e-7
    layer, q = ta.nn.QP(P, matrix(), -1.0, 1.0, iterations=3).to(DEVICE), data(2).to(DEVICE)
    layer(q)
    with counted() as work:
        layer(q)
    assert not work.kernels["_linalg_eigh"]


def test_moving_a_layer_frees_its_factorisations():
    layer = ta.nn.Lasso(matrix(), iterations=2)
    layer(data(2))
    (entries,) = vars(layer.dictionary.untyped_storage())["torchadmm_factorisations"].values()
    kept = weakref.ref(entries[0][1][0])
    del entries
    assert not vars(copy.deepcopy(layer).dictionary.untyped_storage())
    layer.to(DEVICE)
    assert kept() is None


def test_a_learned_qp_reads_nothing_even_while_it_trains():
    net, q = seeded(FIXED_DEPTH["LearnedQP"])().to(DEVICE), data(3).to(DEVICE)
    with counted() as work:
        net(q).square().sum().backward()
    assert work.reads.total() == work.uploads.total() == 0
    bounds = -net.width, net.width
    close(net.layer.solve(q, *bounds).x, net.layer(q, *bounds, 300), 1e-3)


def test_the_scanners_match_the_cpu():
    x, rays = torch.rand(2, 12, 12), ta.operators.Radon([0, 40, 100], 12)
    close(rays.adjoint(rays(x.to(DEVICE))), rays.adjoint(rays(x)), 1e-4)
    y, maps_of = torch.fft.fft2(torch.randn(3, 1, 1) * x[0]), ta.operators.Coils.from_scan
    close(maps_of(y.to(DEVICE)).maps.abs(), maps_of(y).maps.abs(), 1e-4)
