"""What makes a run trustworthy, and the kinds of data that it takes."""

from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchadmm as ta
from benchmarks.signals.families import FAMILIES, fourier, gaussian, sparse
from torchadmm_training import NetworkModule, PairData, RecoveryData, RecoveryModule
from torchadmm_training.cli import main
from torchadmm_training.runs.best_model import BestModel

from ..helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
QUICK = ["--model.depth=4", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(*arguments, steps=8, folder="run", **arrays):
    for name, values in arrays.items():
        np.save(name, values)
    length = [] if steps is None else [f"--trainer.max_steps={steps}"]
    files = [f"--data.{name}={name}.npy" for name in arrays]
    main(["fit", *QUICK, *length, *files, *arguments, f"--trainer.default_root_dir={folder}"])
    return ta.load(f"{folder}/model.pt")


def metrics(folder="run"):
    return np.genfromtxt(f"{folder}/metrics.csv", delimiter=",", skip_header=1)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(accelerator="cpu", **quiet, **options)


def last_figures(capsys, count):
    return [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[-count:]]


@pytest.mark.slow
def test_the_network_beats_the_lasso_on_a_coherent_matrix(rng, capsys):
    family = FAMILIES["spike deconvolution"]
    data = {"matrix": family.matrix(rng, 24, 48), "signals": family.signals(rng, 3000, 48)}
    model = fit("--data.snr=40", "--model.depth=10", steps=100, **data)
    lasso, _, ours = last_figures(capsys, 3)
    assert model.reweighted
    assert ours < lasso - 1


def test_a_run_that_only_gets_worse_keeps_its_first_model_and_says_that_it_lost(capsys):
    model = fit("--data.columns=30", "--model.step=ADMM", "--model.learning_rate=30")
    untrained = RecoveryModule(model.matrix, depth=4, step="ADMM").network
    assert metrics()[-1, 2] > metrics()[0, 2]
    close(model.log_threshold, untrained.log_threshold, 0)
    assert "warning: the network lost to the lasso" in capsys.readouterr().err


def test_training_stops_once_it_no_longer_pays():
    fit("--data.columns=20", "--model.depth=1", "--model.step=ADMM", "--data.snr=0", steps=None)
    assert 300 <= metrics()[-1, 0] <= 600


@pytest.mark.slow
def test_epochs_are_not_cut_short():
    fit(
        "--data.columns=8",
        "--model.depth=1",
        "--model.step=ADMM",
        "--trainer.max_epochs=13",
        steps=None,
    )
    assert metrics()[-1, 0] == 1300


@pytest.mark.parametrize("reweighted", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_complex_data_from_fit_to_evaluate(reweighted, real, rng, capsys):
    A, x = fourier(rng, 16, 24), sparse(0.1, complex=not real)(rng, 200, 24)
    fit(f"--model.reweighted={reweighted}", "--model.depth=8", matrix=A, signals=x)
    np.save("y", x @ A.T)
    main(["recover", "run", "y.npy", "--output=x.npy"])
    found = np.load("x.npy")
    assert np.iscomplexobj(found) != real
    error = 20 * np.log10(np.linalg.norm(found - x) / np.linalg.norm(x))
    main(["evaluate", "run", "signals.npy"])
    ours, lasso = (line.split() for line in capsys.readouterr().out.splitlines()[-3:-1])
    assert float(ours[0]) == pytest.approx(error, abs=0.1)
    assert float(ours[1]) < float(ours[2])
    assert float(lasso[0]) < -40
    assert error < -40 or not reweighted
    if not real:
        with pytest.raises(SystemExit):
            main(["recover", "run", "y.npy", "--output=x.csv"])
        assert "to hold complex numbers" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "write"), [("A.npz", scipy.sparse.save_npz), ("A.mtx", scipy.io.mmwrite)]
)
def test_a_sparse_matrix(name, write, rng):
    A = scipy.sparse.csr_array(gaussian(rng, 10, 20) * (rng.random((10, 20)) < 0.4))
    write(name, A)
    close(fit(f"--data.matrix={name}").matrix, A.toarray(), 1e-7)


def test_a_real_signal_is_recovered_from_both_parts_of_each_measurement(rng):
    A = torch.tensor(fourier(rng, 10, 40))
    y = torch.tensor(sparse(0.1)(rng, 3, 40)).to(A) @ A.T
    stacked = ta.nn.SparseRecovery(torch.cat([A.real, A.imag]))
    close(ta.nn.SparseRecovery(A, real=True)(y), stacked(torch.cat([y.real, y.imag], -1)))


def test_measured_pairs_correct_a_matrix_that_is_a_tenth_wrong(rng):
    A, x = gaussian(rng, 12, 24), sparse(0.1)(rng, 1000, 24)
    y = x @ A.T + 1e-3 * rng.standard_normal((1000, 12))
    data = {"matrix": A + 0.1 * gaussian(rng, 12, 24), "signals": x, "measurements": y}
    close(fit(**data).matrix, A, 1e-3)
    close(fit("--data.refine_matrix=false", folder="kept", **data).matrix, data["matrix"], 1e-7)


def test_recover_names_the_rows_that_it_failed_on(rng, capsys):
    A, x = gaussian(rng, 60, 120), sparse(0.04)(rng, 5, 120)
    ta.save(ta.nn.SparseRecovery(torch.tensor(A).float()), "model.pt")
    x[1], x[3] = 0, rng.standard_normal(120)
    np.save("y", x @ A.T)
    main(["recover", "model.pt", "y.npy", "--output=x.npy", "--residuals=r.csv"])
    residuals = np.loadtxt("r.csv")
    assert f"residuals: 4 ({residuals[3]:.2f})\n" in capsys.readouterr().err
    assert residuals[[0, 1, 2, 4]].max() < 0.1


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("--seed_everything=1", "another matrix"),
        ("--data.columns=22", "another matrix"),
        ("--model.depth=3", "another depth or kind"),
        ("--trainer.precision=16-true", "would round the matrix"),
    ],
)
@pytest.mark.slow
def test_resuming_discards_no_setting(setting, message, capsys):
    fit("--data.columns=20")
    with pytest.raises(SystemExit):
        fit("--data.columns=20", "--ckpt_path=run/last.ckpt", setting, steps=12, folder="next")
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_resuming_takes_a_new_learning_rate():
    options = ["--data.columns=20", "--model.step=ADMM"]
    first = fit(*options, steps=100)
    options += ["--ckpt_path=run/last.ckpt", "--model.learning_rate=1e-12"]
    close(fit(*options, steps=200, folder="next").log_threshold, first.log_threshold, 1e-6)


def test_settings_without_effect_are_named(rng, capsys):
    options = ["--data.rows=3", "--data.density=0.5", "--model.weight=2", "--data.patch_size=4"]
    fit(*options, matrix=gaussian(rng, 6, 9), signals=sparse(0.2)(rng, 50, 9))
    said = capsys.readouterr().err
    assert all(f"{option[2:].split('=')[0]} has no effect" in said for option in options)
    assert "data.columns" not in said


def test_a_users_own_checkpoint_callback(tmp_path):
    own = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.dirpath=mine"]
    fit("--data.columns=20", *own)
    assert list(tmp_path.glob("mine/*.ckpt"))
    assert (tmp_path / "run/last.ckpt").exists()


def test_a_recovery_module_loads_tests_and_predicts():
    data = RecoveryData(columns=20, snr=30)
    module, runner = RecoveryModule(data.matrix, depth=3, reweighted=True), trainer(max_steps=5)
    runner.fit(module, data)
    loaded = RecoveryModule.load_from_checkpoint(runner.checkpoint_callback.best_model_path)
    batch = data.validation_batch()
    close(runner.predict(loaded, data)[0], module(batch["measurements"]), 1e-6)
    close(runner.test(loaded, data, verbose=False)[0]["test_db"], module.errors(batch)[-1], 1e-4)


def denoising():
    clean = torch.randn(60, 4).repeat_interleave(6, 1)
    return clean + 0.3 * torch.randn_like(clean), clean


def weight(value):
    return nn.Parameter(torch.tensor(value))


USERS_LAYERS = {
    "total variation": lambda: ta.nn.TotalVariation(weight(0.01), 1),
    "QP": lambda: ta.nn.QP(torch.eye(24), nn.Parameter(torch.eye(24)), -1.0, 1.0),
    "robust PCA": lambda: nn.Sequential(
        nn.Unflatten(-1, (4, 6)), ta.nn.RobustPCA(weight(0.2), iterations=10)
    ),
}


@pytest.mark.parametrize("name", USERS_LAYERS)
def test_any_layer_trains_from_arrays(name):
    noisy, clean = denoising()
    clean = {"robust PCA": clean.unflatten(-1, (4, 6)), "QP": -clean}.get(name, clean)
    data, module = PairData(noisy.numpy(), clean.numpy(), 27), NetworkModule(USERS_LAYERS[name]())
    runner = trainer(max_epochs=8)
    before = runner.test(module, data, verbose=False)[0]["test_db"]
    runner.fit(module, data)
    path = runner.checkpoint_callback.best_model_path
    loaded = NetworkModule.load_from_checkpoint(path, network=USERS_LAYERS[name]())
    assert runner.test(loaded, data, verbose=False)[0]["test_db"] < before - 0.2
    assert len(runner.predict(loaded, data)) == 1


def test_a_subclass_trains_towards_its_own_goal():
    class Sparing(NetworkModule):
        def assess(self, batch):
            _, error, size = super().assess(batch)
            return (self.network.weight - 0.7).square(), error, size

    module = Sparing(USERS_LAYERS["total variation"](), learning_rate=0.1)
    trainer(max_epochs=8, enable_checkpointing=False).fit(module, PairData(*denoising(), 9))
    assert module.network.weight.item() == pytest.approx(0.7, abs=0.1)


def test_bad_batches_are_skipped_and_a_divergence_stops_the_run():
    noisy, clean = denoising()
    noisy[:20], clean[:20], noisy[25, 0] = 0, 0, torch.nan
    loader, module = (
        DataLoader(TensorDataset(noisy, clean), 1),
        NetworkModule(USERS_LAYERS["total variation"]()),
    )
    trainer(max_epochs=1, enable_checkpointing=False).fit(module, loader)
    assert 0.1 < module.network.weight < 2
    module = NetworkModule(module.network, loss=lambda x, target: x.sum() / 0)
    with pytest.raises(ValueError, match="diverged in step 21"):
        trainer(max_epochs=1, enable_checkpointing=False).fit(module, loader)


def test_a_run_that_is_still_behind_its_start_goes_on(tmp_path):
    callback = BestModel({}, -40, tmp_path / "metrics.csv", may_stop=True)
    module = torch.nn.Linear(1, 1)
    module.wind_down_from = None
    for step, error in enumerate([-40, -29, -21, -28, -50, -50, -50]):
        assert module.wind_down_from is None
        flags = {"sanity_checking": False, "is_global_zero": True, "should_stop": False}
        flags["progress_bar_callback"] = None
        run = SimpleNamespace(global_step=step, callback_metrics={"validation_db": error}, **flags)
        callback.on_validation_end(run, module)
    assert module.wind_down_from == 6
