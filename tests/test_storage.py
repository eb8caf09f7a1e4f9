import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from .helpers import ALL_STEPS, close, definite, problem_for, randn
from .zoo import LAYERS, data

FIXTURES = Path(__file__).with_name("fixtures")


def disturbed(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return module


def reloaded(module, folder):
    ta.save(module, folder / "model.pt")
    twin = ta.load(folder / "model.pt")
    assert repr(twin) == repr(module)
    assert [name for name, _ in twin.named_parameters()] == [
        n for n, _ in module.named_parameters()
    ]
    return twin


def steps():
    yield from (kind(learn=learn) for kind in ALL_STEPS for learn in (True, False))
    yield ta.LinearizedADMM(r=3.0, learn=True)
    yield ta.LinearizedADMM(r=3.0, learn=("beta",))
    yield ta.MoreauADMM(gamma=4.0, learn=True)
    yield ta.ProximalADMM(D=definite(5), Dx=torch.ones(5), learn=("D",))
    yield ta.ADMM(tau=1.9, strict=False)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("step", list(steps()), ids=lambda step: type(step).__name__)
def test_every_step_comes_back_whole(step, tied, tmp_path):
    net = disturbed(ta.Unrolled(step, 3, tied))
    problem = problem_for(net, randn(4, 5), randn(4))
    close(reloaded(net, tmp_path)(problem).x, net(problem).x, 1e-14)


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_comes_back_whole(name, tmp_path):
    module, y = disturbed(LAYERS[name](0.3, iterations=4)), data(2)
    layer = getattr(module, "layer", module)
    y = y if layer is module else module.matrices(y)
    close(reloaded(layer, tmp_path)(y)[0], layer(y)[0], 0)


def test_layers_that_differ_and_a_composite_penalty_come_back(tmp_path):
    net = ta.Unrolled(ta.ADMM(), 2)
    net.layers[1] = ta.SymmetricADMM(3.0)
    blur = ta.operators.Convolution(torch.rand(3), 6)
    layer = ta.nn.SparseCoder(blur, fn.L1(0.1) + fn.Box(torch.zeros(6), 1), step=net, iterations=3)
    close(reloaded(layer, tmp_path)(data(2)), layer(data(2)), 0)


@pytest.mark.parametrize("name", ["sparse", "correlated"])
def test_stored_matched_networks_keep_their_estimates_and_errors(name):
    y, *expected = torch.load(FIXTURES / "format-1-matched-outputs.pt")[name]
    found = ta.load(FIXTURES / f"format-1-matched/{name}.pt").recover(y)
    for got, wanted in zip(found, expected, strict=True):
        close(got, wanted, 1e-4)


def test_the_model_of_format_1_still_opens_without_lightning():
    code = (
        "import sys, torch, torchadmm as ta\n"
        f"model = ta.load({str(FIXTURES / 'format-1.pt')!r})\n"
        f"y, x = torch.load({str(FIXTURES / 'format-1-example.pt')!r})\n"
        "torch.testing.assert_close(model(y), x, atol=1e-4, rtol=0)\n"
        "assert not {'lightning', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("path", sorted((FIXTURES / "format-1").glob("*.pt")), ids=lambda p: p.stem)
def test_each_kind_of_model_of_format_1_gives_its_old_output(path):
    y, x = torch.load(FIXTURES / "format-1-outputs.pt")[path.stem]
    result = ta.load(path)(y)
    close(result[0] if isinstance(result, tuple) else result, x, 1e-12)


@pytest.mark.parametrize("name", ["reweighted", "real", "Fourier", "blocks"])
def test_each_kind_of_network_gives_its_old_output(name):
    y, x = torch.load(FIXTURES / "format-1-networks-outputs.pt")[name]
    close(ta.load(FIXTURES / f"format-1-networks/{name}.pt")(y), x, 1e-6)


@pytest.mark.parametrize("name", ["patches", "unet"])
def test_each_network_that_estimates_its_noise_gives_its_old_output(name):
    y, x = torch.load(FIXTURES / "format-1-priors-outputs.pt")[name]
    close(ta.load(FIXTURES / f"format-1-priors/{name}.pt")(y), x, 1e-6)


@pytest.mark.parametrize("name", ["Radon", "spiral", "columns", "valid", "unknown"])
def test_each_scanner_gives_its_old_output(name, tmp_path):
    y, x = torch.load(FIXTURES / "format-1-scanners-outputs.pt")[name]
    close(reloaded(ta.load(FIXTURES / f"format-1-scanners/{name}.pt"), tmp_path)(y), x, 1e-9)


def test_a_missing_extra_is_no_damage(tmp_path, monkeypatch):
    spiral = ta.operators.NonuniformFourier(torch.rand(5, 2) - 0.5, (3, 4))
    ta.save(ta.nn.ImageRecovery(spiral, 2, width=4), tmp_path / "model.pt")
    monkeypatch.setitem(sys.modules, "pytorch_finufft", None)
    with pytest.raises(ImportError, match=r"torchadmm\[nufft\]"):
        ta.load(tmp_path / "model.pt")


def test_a_frozen_layer_comes_back(tmp_path):
    layer = ta.nn.Frozen(ta.nn.Lasso(torch.randn(6, 6), iterations=3))
    close(reloaded(layer, tmp_path)(data(2)), layer(data(2)), 0)


def test_a_layer_made_with_the_algebra_comes_back(tmp_path):
    op = ta.operators
    A = 2 * op.Crop(8, 6) @ op.Convolution(torch.rand(3), 8) @ op.DCT(8).H + torch.rand(6, 8)
    penalty = torch.nn.Parameter(torch.tensor(0.1)) * fn.L1() @ op.Wavelet(8, 2)
    layer = ta.nn.SparseCoder(A, penalty, iterations=3)
    close(reloaded(layer, tmp_path)(data(2)), layer(data(2)), 0)


def test_a_shared_parameter_stays_one(tmp_path):
    w = torch.nn.Parameter(torch.tensor(0.1))
    layer = ta.nn.SparseCoder(torch.eye(2), w * (fn.L1() @ ta.operators.DCT(2)) + fn.Box(upper=w))
    assert len(list(layer.parameters())) == len(list(reloaded(layer, tmp_path).parameters())) == 1


def with_copies(tied=False):
    A, weight = torch.nn.Parameter(randn(6, 8)), torch.nn.Parameter(torch.tensor(0.1))
    net = ta.Unrolled(ta.ADMM(learn=True), 3, tied, copies=[A, weight])
    return disturbed(ta.nn.Lasso(A, weight, step=net, iterations=3))


@pytest.mark.parametrize("tied", [False, True])
def test_each_layers_copies_come_back(tied, tmp_path):
    layer, y = with_copies(tied), randn(2, 6)
    twin = reloaded(layer, tmp_path)
    close(twin(y), layer(y), 0)
    twin(y).square().sum().backward()
    assert all(p.grad.any() for p in twin.step.copies.parameters())

    net = reloaded(layer.step, tmp_path)
    A, weight = net.copies[0]
    close(net(ta.Problem([fn.LeastSquares(A, y), fn.L1(weight)])).y, layer(y), 1e-12)


def test_copies_of_a_layer_come_back_and_those_of_other_code_are_refused(tmp_path):
    def problem(prior):
        return ta.Problem([fn.LeastSquares(1.0, torch.arange(6.0)), fn.Denoiser(prior)])

    prior = ta.nn.TotalVariation(torch.nn.Parameter(torch.tensor(0.3)), ndim=1, iterations=2)
    net = disturbed(ta.Unrolled(ta.ADMM(), 2, copies=prior))
    twin = reloaded(net, tmp_path)
    close(twin(problem(*twin.copies[0])).y, net(problem(prior)).y, 0)
    with pytest.raises(TypeError, match="cannot store Linear"):
        ta.save(ta.Unrolled(ta.ADMM(), 2, copies=torch.nn.Linear(2, 2)), tmp_path / "other.pt")


def test_stored_copies_give_their_old_output():
    y, x = torch.load(FIXTURES / "format-1-copies-example.pt")
    close(ta.load(FIXTURES / "format-1-copies.pt")(y), x, 1e-12)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_bad_files_are_named_for_what_they_are(tmp_path):
    good, path = (FIXTURES / "format-1.pt").read_bytes(), tmp_path / "model.pt"
    content = torch.load(FIXTURES / "format-1.pt")
    matrix = good.index(content["state"]["matrix"].numpy().tobytes()[:16])
    for message, raw in {
        "truncated": good[: len(good) // 2],
        "damaged": good[:matrix] + b"1234" + good[matrix + 4 :],
        "not a torchadmm model": b"",
    }.items():
        path.write_bytes(raw)
        with pytest.raises(ValueError, match=message):
            ta.load(path)
    for message, saved in {
        "not a torchadmm model": content["state"],
        "version 2, newer.*upgrade": {**content, "version": 2},
        "damaged": {**content, "state": {}},
        "could run code": {**content, "module": Payload(tmp_path / "ran")},
    }.items():
        torch.save(saved, path)
        with pytest.raises(ValueError, match=message):
            ta.load(path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(FileNotFoundError, match="no model file"):
        ta.load(tmp_path / "missing.pt")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    ta.save(ta.ADMM(2.0), path)
    with pytest.raises(TypeError, match="state_dict"):
        ta.save(ta.nn.SparseCoder(torch.eye(2), fn.Denoiser(torch.nn.ReLU())), path)

    def full_disk(content, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        ta.save(ta.ADMM(3.0), path)
    assert ta.load(path).beta == 2.0
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", [ta.nn.Lasso, ta.nn.SparseRecovery])
def test_loading_spares_the_array_that_a_layer_was_made_from(kind):
    array = torch.eye(3).numpy()
    layer = kind(array)
    layer.load_state_dict(kind(2 * torch.eye(3)).state_dict())
    assert array.trace() == 3
    assert layer(torch.ones(3)).equal(kind(2 * torch.eye(3))(torch.ones(3)))


SPARSE_KINDS = {
    "COO": torch.Tensor.to_sparse_coo,
    "CSR": torch.Tensor.to_sparse_csr,
    "CSC": torch.Tensor.to_sparse_csc,
    "learned CSR": lambda matrix: torch.nn.Parameter(matrix.to_sparse_csr()),
}


@pytest.mark.parametrize("kind", SPARSE_KINDS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_sparse_dictionary_takes_one_with_other_nonzeros_and_can_be_frozen(kind, order):
    matrices, y = [randn(4, 6).triu(), randn(4, 6).triu().tril(1)][::order], randn(2, 4)
    layer, other = (ta.nn.Lasso(SPARSE_KINDS[kind](A), iterations=5) for A in matrices)
    before, frozen, learned = layer(y), ta.nn.Frozen(layer), len(list(layer.parameters()))
    layer.load_state_dict(other.state_dict())
    assert len(list(layer.parameters())) == learned
    close(layer(y), ta.nn.Lasso(matrices[1], iterations=5)(y), 1e-9)
    close(frozen.layer(y), before, 1e-9)


def test_a_layer_with_a_torch_parametrisation_can_be_frozen():
    layer, y = ta.nn.Lasso(torch.nn.Parameter(randn(4, 6)), iterations=3), randn(2, 4)
    torch.nn.utils.parametrizations.weight_norm(layer, "dictionary", 1)
    close(ta.nn.Frozen(layer)(y), layer(y), 1e-9)
