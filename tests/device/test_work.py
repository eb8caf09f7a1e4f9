"""The emulated GPU's rules, and the work that it is given."""

import copy
import weakref

import pytest
import torch

import torchadmm as ta

from ..helpers import close, definite
from ..zoo import FIXED_DEPTH, SIZE, data, matrix, seeded
from .test_agreement import CAPTURED, tf32

FACTORISING = ("svd", "eig", "cholesky", "inv_ex", "solve_ex", "lu", "qr")


@pytest.fixture
def counted(device):
    if device.type != "emulated":
        pytest.skip("only the emulated device counts")
    from benchmarks.emulated_device import counted

    return counted


@pytest.mark.usefixtures("counted")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x + torch.ones(2), "same device"),
        (lambda x: torch.eye(2).to_sparse().to(x.device) @ torch.ones(2), "same device"),
        (lambda x: x.put_(x.long(), x), "deterministic"),
        (lambda x: torch.linalg.eigh(x.expand(40_000, 2, 2)), "too many"),
    ],
)
def test_what_cuda_may_refuse_is_refused(call, message, device):
    with pytest.raises(RuntimeError, match=message):
        call(torch.ones(2).to(device))


@pytest.mark.usefixtures("counted")
def test_products_round_where_the_flags_allow(device):
    x = torch.full((1, 1, 1), 1 + 2**-15).to(device)
    assert torch.conv1d(x, x).item() == 1 < (x @ x).item()
    with tf32():
        assert (x @ x).item() == 1


@pytest.mark.parametrize("name", CAPTURED)
def test_a_frozen_layer_only_launches_kernels(name, device, counted):
    module, y = seeded(FIXED_DEPTH[name])(), data(3)
    frozen, there = ta.nn.Frozen(module).to(device), y.to(device)
    frozen(there)
    with counted() as work:
        result = frozen(there)
    assert work.reads.total() == work.uploads.total() == 0
    assert not [k for k in work.kernels if "linalg" in k and any(w in k for w in FACTORISING)]
    close(result, module.to(device)(there), 1e-5)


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
def test_reads_do_not_grow_with_depth(make, device, counted):
    reads = []
    for depth in (2, 8):
        layer, y = make(depth).to(device), data(3).to(device)
        layer(y)
        with counted() as work:
            layer(y).sum()
        reads.append(work.reads.total())
    assert reads[0] == reads[1] <= 4


def test_a_default_lasso_waits_seldom(device, counted):
    A = torch.nn.functional.normalize(torch.randn(250, 500), dim=0)
    y = ((torch.randn(64, 500) * (torch.rand(64, 500) < 0.1)) @ A.T).to(device).requires_grad_()
    layer = ta.nn.Lasso(A).to(device)
    layer(y)
    with counted() as work:
        layer(y).sum().backward()
    assert work.waits <= 12
    assert work.kernels.total() <= 100
    with counted() as work:
        ta.solve(layer.problem(y), rescue=False).y.sum().backward()
    assert work.waits <= 21
    assert work.kernels.total() <= 1400


def test_a_fixed_iteration_is_one_kernel_more_than_the_five_of_a_bare_loop(device, counted):
    A, y, kernels = torch.randn(70, 140), torch.randn(4, 70).to(device), []
    for depth in (1, 11):
        layer = ta.nn.Lasso(A, iterations=depth).to(device)
        layer(y)
        with counted() as work:
            layer(y)
        kernels.append(work.kernels.total())
    assert kernels[1] - kernels[0] == 10 * 6


def test_the_backward_pass_of_a_qp_is_one_confirmation_and_one_solve(device, counted):
    root, rows = torch.randn(50, 50), torch.randn(100, 50)
    layer = ta.nn.QP(root @ root.T / 50 + 0.1 * torch.eye(50), rows, upper=10.0).to(device)
    q = (2 * torch.randn(64, 50)).to(device).requires_grad_()
    loss = ta.solve(layer.problem(q), rescue=False).x.square().sum()
    with counted() as work:
        loss.backward()
    assert work.reads.total() <= 10


def test_without_the_rescue_no_vector_leaves_the_device(monkeypatch, device, counted):
    y, sizes, cpu = data(2).to(device).requires_grad_(), [0], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda t: sizes.append(t.shape[-1:].numel()) or cpu(t))
    problem = ta.nn.TotalVariation(0.1).to(device).problem(y.repeat(3, 1))
    ta.solve(problem, rescue=False).x.square().sum().backward(retain_graph=True)
    assert max(sizes) < SIZE
    ta.solve(problem).x.square().sum().backward()
    assert max(sizes) >= 6 * SIZE


def test_a_matrix_that_is_asymmetric_by_rounding_is_factorised_once(device, counted):
    P = definite(SIZE).float()
    P[0, 1] *= 1 + 2e-7
    layer, q = ta.nn.QP(P, matrix(), -1.0, 1.0, iterations=3).to(device), data(2).to(device)
    layer(q)
    with counted() as work:
        layer(q)
    assert not work.kernels["_linalg_eigh"]


def test_moving_a_layer_frees_its_factorisations(device, counted):
    layer = ta.nn.Lasso(matrix(), iterations=2)
    layer(data(2))
    (entries,) = vars(layer.dictionary.untyped_storage())["torchadmm_factorisations"].values()
    kept = weakref.ref(entries[0][1][0])
    del entries
    assert not vars(copy.deepcopy(layer).dictionary.untyped_storage())
    layer.to(device)
    assert kept() is None


def test_a_learned_qp_reads_nothing_even_while_it_trains(device, counted):
    net, q = seeded(FIXED_DEPTH["LearnedQP"])().to(device), data(3).to(device)
    with counted() as work:
        net(q).square().sum().backward()
    assert work.reads.total() == work.uploads.total() == 0
    bounds = -net.width, net.width
    close(net.layer.solve(q, *bounds).x, net.layer(q, *bounds, 300), 1e-3)
