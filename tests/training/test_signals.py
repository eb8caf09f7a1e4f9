"""What `fit` chooses for each kind of signal, and what it and `recover` say of the result."""

import re

import lightning
import numpy as np
import pytest
import scipy.fft
import torch
from torch.utils.data import DataLoader

import torchadmm as ta
from benchmarks.signals.families import gaussian, sparse
from torchadmm_training import SolvingModule
from torchadmm_training.cli import main
from torchadmm_training.signals import job

from .test_trainer import fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
RNG = np.random.default_rng(0)
A, WALKS = gaussian(RNG, 30, 60), RNG.standard_normal((600, 60)).cumsum(1)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def error(model, x):
    found = model(x @ A.T).detach().numpy()
    return 20 * np.log10(np.linalg.norm(found - x) / np.linalg.norm(x))


def test_correlated_signals_need_no_basis(capsys):
    model = fit(matrix=A, signals=WALKS[:500])
    linear = float(re.search(r"linear estimate: (\S+)", capsys.readouterr().out)[1])
    assert linear < -15
    assert error(model, WALKS[500:]) < linear + 1.5


def test_measurements_alone_give_the_covariance():
    assert error(fit(matrix=A, measurements=WALKS[:500] @ A.T), WALKS[500:]) < -14


@pytest.mark.parametrize("given", ["signals", "measurements"])
@pytest.mark.parametrize("basis", ["dct", "basis.npy"])
def test_signals_that_are_sparse_in_a_basis(basis, given):
    x = scipy.fft.idct(sparse(0.07)(np.random.default_rng(1), 300, 60), norm="ortho")
    np.save("basis", scipy.fft.idct(np.eye(60), norm="ortho").T)
    table = {given: x[:250] @ A.T if given == "measurements" else x[:250]}
    model = fit(f"--data.basis={basis}", "--model.depth=12", matrix=A, **table, steps=2)
    assert np.median([error(model, row) for row in x[250:] if row.any()]) < -40


def test_recover_names_wrong_rows_although_they_fit_their_measurements(capsys):
    fit("--model.depth=16", matrix=A, steps=1)
    x = sparse(0.05)(np.random.default_rng(2), 30, 60)
    x[[4, 20]] = np.random.default_rng(2).standard_normal((2, 60))
    np.save("y", x @ A.T)
    capsys.readouterr()
    main(["recover", "run", "y.npy", "--output=x.npy"])
    named = capsys.readouterr().err.partition("likely to be wrong")[2]
    assert re.findall(r"(\d+) \(", named) == ["5", "21"]


def test_at_the_defaults_losing_to_a_simple_method_is_a_failure(monkeypatch, capsys):
    monkeypatch.setitem(job._STEPS, "sparse", 1)
    monkeypatch.setattr("torchadmm_training.signals.module.MATCHED_DEPTH", 2)
    with pytest.raises(SystemExit) as stop:
        main(["fit", "--data.columns=60", "--model.reweighted=false"])
    assert stop.value.code
    assert "the network lost to the lasso" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda **k: ta.nn.TotalVariation(torch.nn.Parameter(torch.tensor(0.5)), 1, **k), (24,)),
        (lambda **k: ta.nn.RobustPCA(**k), (4, 4)),
    ],
)
def test_any_layer_learns_to_solve(make, shape):
    layer = make(step=ta.Unrolled(ta.ADMM(100.0, learn=True), 5), iterations=5)
    inputs = torch.randn(16, *shape).cumsum(-1)
    exact, batches = make()(inputs), DataLoader(inputs, batch_size=16)
    trainer = lightning.Trainer(max_steps=40, logger=False, enable_checkpointing=False)
    module = SolvingModule(layer)
    (untrained,) = trainer.validate(module, batches, verbose=False)
    trainer.fit(module, batches)
    (scores,) = trainer.validate(module, batches, verbose=False)
    assert scores["validation_db"] < scores["fixed_db"] - 0.5 < untrained["fixed_db"] - 5
    layer.step, layer.iterations = None, None
    torch.testing.assert_close(layer(inputs), exact)


def test_rows_in_other_units_are_named_when_they_make_the_network_lose(capsys):
    """The lasso wins only at a weight far below those at which its error first stands still."""
    x = sparse(0.07)(np.random.default_rng(1), 300, 60)
    fit("--model.depth=4", matrix=A * np.repeat([1000, 1, 1], 10)[:, None], signals=x, steps=1)
    said = capsys.readouterr().err
    assert "lost to the lasso" in said
    assert "rows of data.matrix differ in length" in said


def test_an_offset_of_the_measurements_is_refused(capsys):
    x = sparse(0.07)(np.random.default_rng(1), 300, 60)
    counts = (100 * x @ A.T).round()
    fit("--model.depth=2", matrix=100 * A, signals=x, measurements=counts, steps=1)
    with pytest.raises(SystemExit):
        fit("--overwrite", matrix=100 * A, signals=x, measurements=counts + 20, steps=1)
    assert re.search(r"an offset of about (19|20)", capsys.readouterr().err)


def test_the_estimated_error_holds_at_other_noise_than_was_trained_on():
    rng = np.random.default_rng(3)
    tall, x = gaussian(rng, 20, 10), rng.standard_normal((1200, 10))
    model = fit("--data.snr=60", matrix=tall, signals=x[:1000], steps=1)
    y = x[1000:] @ tall.T
    found, estimated = model.recover(y + 0.1 * y.std() * rng.standard_normal(y.shape))
    true = (found - torch.tensor(x[1000:])).norm(dim=1) / found.norm(dim=1)
    assert 0.5 < (estimated / true).median() < 2
