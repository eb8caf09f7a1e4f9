"""Untrained, the matched layers are sound estimators that know their own error."""

import numpy as np
import pytest
import torch

import torchadmm as ta
from benchmarks.signals.families import FAMILIES, gaussian, sparse

from ..helpers import close


def single(array):
    return torch.tensor(array).to(torch.complex64 if np.iscomplexobj(array) else torch.float32)


def measured(A, x, snr):
    y = x @ A.T
    return y + torch.randn_like(y) * y.std(1, keepdim=True) * 10 ** (-snr / 20)


def decibels(found, x):
    return 20 * ((found - x).norm() / x.norm()).log10().item()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("density", [0.05, 0.15])
@pytest.mark.parametrize("snr", [20, 60])
@torch.no_grad()
def test_it_nears_an_oracle_at_a_noise_and_density_that_it_is_not_told(snr, density, is_complex):
    rng = np.random.default_rng(0)
    A = single(gaussian(rng, 150, 300, is_complex))
    x = single(sparse(density, complex=is_complex)(rng, 30, 300))
    y, oracle = measured(A, x, snr), torch.zeros_like(x)
    for row, support, target in zip(oracle, x != 0, y, strict=True):
        row[support] = torch.linalg.lstsq(A[:, support], target).solution
    found, estimated = ta.nn.SparseRecovery(A, 24).recover(y)
    assert decibels(found, x) < decibels(oracle, x) + (5 if snr == 20 else 1.5)
    assert 0.7 < (estimated * found.norm(dim=1) / (found - x).norm(dim=1)).median() < 1.4


@torch.no_grad()
def test_a_signal_that_is_too_dense_is_known_to_have_failed():
    rng = np.random.default_rng(0)
    A, x = single(gaussian(rng, 60, 120)), single(sparse(0.08)(rng, 20, 120))
    x[:3] = single(sparse(0.6)(rng, 3, 120))
    found, estimated = ta.nn.SparseRecovery(A).recover(x @ A.T)
    assert estimated[:3].min() > 0.1
    assert estimated[3:].max() < 0.01
    assert decibels(found[3:], x[3:]) < -60


@torch.no_grad()
def test_examples_tell_the_prior_their_sign_and_density():
    rng, family = np.random.default_rng(0), FAMILIES["nonnegative"]
    A = single(family.matrix(rng, 60, 120))
    examples, x = (single(family.signals(rng, count, 120)) for count in (500, 100))
    net, y = ta.nn.SparseRecovery(A), measured(A, x, 40)
    before = decibels(net(y), x)
    net.adapt(1000 * examples)
    assert decibels(net(y), x) < before - 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("snr", [10, 40])
@torch.no_grad()
def test_under_a_covariance_every_layer_starts_as_the_linear_estimate(snr, dtype):
    A, steps = torch.randn(40, 100, dtype=dtype), torch.ones(100, 100, dtype=dtype).triu()
    x, C = torch.randn(200, 100, dtype=dtype) @ steps, steps.T @ steps
    y = measured(A, x, snr)
    noises = ((y - x @ A.T).abs() ** 2).mean(1)[:, None, None] * torch.eye(40)
    wiener = torch.linalg.solve(A @ C @ A.mH + noises, y) @ (C @ A.mH).T
    for covariance in (C, C.real):
        layers = ta.nn.SparseRecovery(A, 4, covariance=covariance)(y, all_layers=True)
        assert layers[0].equal(layers[-1])
        assert decibels(layers[-1], x) < decibels(wiener, x) + 0.5


@torch.no_grad()
def test_a_coherent_matrix_gets_layers_that_do_not_go_astray():
    rng, family = np.random.default_rng(0), FAMILIES["blur"]
    A, x = single(family.matrix(rng, 60, 120)), single(family.signals(rng, 100, 120))
    assert decibels(ta.nn.SparseRecovery(A)(measured(A, x, 40)), x) < -3


def test_a_state_dict_of_thresholds_loads_into_the_default_network():
    A, y = torch.randn(20, 40), torch.randn(3, 20)
    step = ta.SymmetricADMM(0.1, 1.0, 1.0, learn=True, strict=False)
    old, new = ta.nn.SparseRecovery(A, 3, step=step), ta.nn.SparseRecovery(A, 3)
    old.log_threshold.data -= 0.5
    new.load_state_dict(old.state_dict())
    close(new(y), old(y), 0)


def test_what_it_cannot_do_is_refused():
    A = torch.randn(20, 40)
    with pytest.raises(ValueError, match="covariance must be symmetric"):
        ta.nn.SparseRecovery(A, covariance=torch.randn(40, 40))
    net = ta.nn.SparseRecovery(A, 2)
    net.matrix.requires_grad_()
    with pytest.raises(ValueError, match="no derivative in their matrix"):
        net(torch.randn(20))


def test_recover_and_forward_agree_in_half_precision():
    network, y = ta.nn.SparseRecovery(torch.randn(8, 16), 3), torch.randn(2, 8).half()
    torch.testing.assert_close(network.recover(y)[0], network(y), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("in_a_basis", [False, True])
def test_a_column_that_is_zero_but_for_rounding_counts_as_zero(in_a_basis, dtype):
    A, codes = torch.randn(32, 64, dtype=dtype), torch.randn(50, 64, dtype=dtype)
    codes, basis = codes * (torch.rand(50, 64) < 0.06), None
    codes[:, 0] = 0
    if in_a_basis:  # It does not see the mean, which is the first cosine.
        A, basis = A - A.mean(1, True), ta.operators.DCT(64)(torch.eye(64, dtype=dtype))
    else:
        A[:, 0] *= 1e-16
    x = codes if basis is None else codes @ basis.T
    assert (ta.nn.SparseRecovery(A, basis=basis)(x @ A.T) - x).norm() < 0.01 * x.norm()


@pytest.mark.parametrize("kind", ["nearly square", "twice as tall", "positive"])
@torch.no_grad()
def test_behind_a_tall_matrix_it_matches_least_squares_on_dense_signals(kind):
    rng = np.random.default_rng(0)
    matrices = {"nearly square": gaussian(rng, 12, 10), "twice as tall": gaussian(rng, 20, 10)}
    A = single(matrices.get(kind, rng.random((60, 10))))
    x, net = single(rng.standard_normal((500, 10))), ta.nn.SparseRecovery(A, 24)
    assert decibels(net(x @ A.T), x) < -90
    y = measured(A, x, 30)
    assert decibels(net(y), x) < decibels(y @ A.pinverse().T, x) + 3


@pytest.mark.parametrize("covariance", [None, torch.eye(10)])
@pytest.mark.parametrize("snr", [20, 60])
@torch.no_grad()
def test_what_a_tall_matrix_cannot_explain_tells_the_error(snr, covariance):
    rng = np.random.default_rng(0)
    A, x = single(gaussian(rng, 20, 10)), single(rng.standard_normal((200, 10)))
    found, estimated = ta.nn.SparseRecovery(A, covariance=covariance).recover(measured(A, x, snr))
    assert 0.5 < (estimated * found.norm(dim=1) / (found - x).norm(dim=1)).median() < 2


@pytest.mark.parametrize("snr", [10, 20])
@torch.no_grad()
def test_reweighted_layers_do_not_blow_up_noise_that_they_were_not_told_of(snr):
    rng, blur = np.random.default_rng(0), FAMILIES["blur"]
    A, x = single(blur.matrix(rng, 60, 120)), single(blur.signals(rng, 100, 120))
    assert decibels(ta.nn.SparseRecovery(A, reweighted=True)(measured(A, x, snr)), x) < -2
