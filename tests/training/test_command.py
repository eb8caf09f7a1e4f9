import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch

import torchadmm as ta
from torchadmm_training import NetworkModule, RecoveryData, read_array
from torchadmm_training.cli import main

from ..helpers import close, loopback

CONFIGS = Path(__file__).parents[2] / "configs"
RECIPES = sorted([*CONFIGS.glob("*.yaml"), *CONFIGS.glob("steps/*.yaml")])
SMALL = [
    "--data.columns=60",
    "--model.depth=4",
    "--data.batch_size=16",
    "--trainer.accelerator=cpu",
]
COMMAND = [sys.executable, "-m", "torchadmm_training"]


def fit(folder, *arguments, steps=30):
    main(
        [
            "fit",
            *map(str, arguments),
            *SMALL,
            f"--trainer.max_steps={steps}",
            f"--trainer.default_root_dir={folder}",
        ]
    )
    return ta.load(folder / "model.pt")


def same(first, second):
    return all(value.equal(second.state_dict()[key]) for key, value in first.state_dict().items())


def figures(capsys):
    """Before and after training."""
    return [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[-2:]]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fit(folder)
    return folder


def test_fit_then_recover(tmp_path, capsys):
    model = fit(tmp_path, '--model.step_args={"beta": 0.1}', steps=150)
    before, after = figures(capsys)
    assert after < before - 3
    assert {"config.yaml", "metrics.csv", "report.png"} < {path.name for path in tmp_path.iterdir()}
    assert logged_steps(tmp_path) == [0, 100, 150]

    x = RecoveryData(columns=60, seed=5).validation_batch()["signals"][:50]
    y = x @ torch.tensor(np.load(tmp_path / "matrix.npy")).T
    np.savetxt(tmp_path / "y.csv", y, delimiter=",")
    main(
        [
            "recover",
            *(str(tmp_path / n) for n in ("model.pt", "y.csv")),
            f"--output={tmp_path}/x.mat",
            "--batch_size=7",
        ]
    )
    assert "wrote 50 signals" in capsys.readouterr().out
    estimate = torch.tensor(read_array(tmp_path / "x.mat"))
    close(estimate, model(y), 1e-5)
    assert (estimate - x).norm() < 0.3 * x.norm()


def logged_steps(folder):
    return [int(line.split(",")[0]) for line in (folder / "metrics.csv").read_text().split()[1:]]


def test_the_seed_decides_the_model_and_the_saved_config_repeats_it(run, tmp_path):
    model = ta.load(run / "model.pt")
    main(["fit", f"--config={run}/config.yaml", f"--trainer.default_root_dir={tmp_path}/again"])
    assert same(model, ta.load(tmp_path / "again/model.pt"))
    assert not same(model, fit(tmp_path / "other", "--seed_everything=1"))


@pytest.mark.slow
def test_an_earlier_model_is_replaced_only_on_request(tmp_path, monkeypatch):
    first = fit(tmp_path, steps=2)
    with pytest.raises(SystemExit, match="2"):
        fit(tmp_path, steps=3)
    assert same(first, ta.load(tmp_path / "model.pt"))
    assert not same(first, fit(tmp_path, "--overwrite", steps=3))
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        main(["fit", *SMALL, "--trainer.max_steps=1"])
    assert len(list(tmp_path.glob("runs/*/model.pt"))) == 2


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(tmp_path, capsys):
    folder = tmp_path / "killed"
    command = [
        *COMMAND,
        "fit",
        *SMALL,
        "--trainer.max_steps=400",
        f"--trainer.default_root_dir={folder}",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"OMP_NUM_THREADS": "1"}
    ) as process:
        while not (folder / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert not (folder / "model.pt").exists()
    with pytest.raises(SystemExit):
        fit(folder, "--data.snr=20", steps=400)
    assert "unfinished run with another data.snr" in capsys.readouterr().err
    resumed = fit(folder, steps=400)
    assert "resuming" in capsys.readouterr().err
    assert same(resumed, fit(tmp_path / "whole", steps=400))
    assert logged_steps(folder) == [0, 100, 200, 300, 400]


@pytest.mark.parametrize("every", [4, 5])
def test_a_run_that_validates_within_an_epoch_resumes_to_the_same_model(
    every, tmp_path, monkeypatch
):
    options = ["--trainer.limit_train_batches=10", f"--trainer.val_check_interval={every}"]

    def interrupt(module, *arguments):
        if module.global_step == 17:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(NetworkModule, "on_train_batch_end", interrupt)
        with pytest.raises(SystemExit):
            fit(tmp_path / "stopped", *options)
    assert same(fit(tmp_path / "stopped", *options), fit(tmp_path / "whole", *options))
    resumed, whole = (path.read_text() for path in tmp_path.glob("*/metrics.csv"))
    assert resumed == whole


@pytest.mark.slow
def test_two_processes_train_one_model_on_different_batches(tmp_path):
    command = [
        *COMMAND,
        "fit",
        *SMALL,
        "--trainer.max_steps=20",
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
    ]
    command += ["--trainer.callbacks+=tests.training.witness.Witness"]
    environment = os.environ | loopback() | {"PYTHONPATH": str(CONFIGS.parent)}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=200)
    (folder,) = (tmp_path / "runs").iterdir()
    first, second = (torch.load(folder / f"rank-{rank}.pt") for rank in range(2))
    assert not first["batch"].equal(second["batch"])
    saved = ta.load(folder / "model.pt").state_dict()
    del saved["calibration"]  # It is fitted after training.
    assert all(value.equal(first[key]) and value.equal(second[key]) for key, value in saved.items())


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_every_recipe_trains(recipe, tmp_path, capsys):
    extra = []
    if recipe.stem in ("photographs", "images_gpu"):
        for name in ("camera.png", "chelsea.png", "coins.png"):
            shutil.copy(Path(skimage.data.__file__).with_name(name), tmp_path)
        extra = [f"--data.images={tmp_path}", "--data.patch_size=8"]
    if recipe.stem == "images_gpu":
        np.save(tmp_path / ".kernel.npy", np.ones((5, 5)) / 25)
        extra = [extra[0], f"--data.kernel={tmp_path}/.kernel.npy", "--data.crop_size=16"]
    fit(tmp_path / "run", f"--config={recipe}", *extra)
    before, after = figures(capsys)
    assert after > before if recipe.stem == "images_gpu" else after < before


def test_training_on_files(tmp_path):
    data = RecoveryData(columns=20)
    batch = data.validation_batch()
    for name, values in {"A": 3 * data.matrix, **batch}.items():
        np.save(tmp_path / name, values)
    given = f"--data.matrix={tmp_path}/A.npy"
    model = fit(tmp_path / "a", given, f"--data.signals={tmp_path}/signals.npy", steps=2)
    close(model.matrix, 3 * data.matrix, 0)
    lasso = fit(
        tmp_path / "b",
        given,
        f"--data.measurements={tmp_path}/measurements.npy",
        "--model.task=solve",
        steps=2,
    )
    assert ta.solve(lasso.problem(batch["measurements"][:5]), lasso.step).converged.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --data.matrix missing.npy", "data.matrix: there is no file missing.npy"),
        (
            "fit --data.matrix {run}/matrix.npy --data.signals {run}/matrix.npy:transpose",
            "expected 60 values in each row, but it has 60 rows of 30",
        ),
        ("fit --data.density 2", "data.density must lie in (0, 1]"),
        ("fit --data.snr loud", "data.snr"),
        ("fit --model.depth 0", "depth must be a whole number"),
        ("fit --model.step Adam", "model.step must be one of"),
        ("fit --model.step ADMM --model.step_args.tau 2", "tau must lie in (0, 1.61803)"),
        ("fit --model.step_args.rho 2", "rho"),
        ("fit --model.task solve --model.weight -1", "weight must be nonnegative"),
        ("fit --trainer.accelerator abacus", "accelerator must be one of auto, gpu, cpu"),
        ("fit --ckpt_path {run}/model.pt", "not a checkpoint"),
        ("fit --config missing.yaml", "missing.yaml"),
        ("recover missing.pt y.csv --output x.csv", "no model file"),
        ("recover {run}/last.ckpt y.csv --output x.csv", "not a torchadmm model"),
        ("recover {run}/model.pt y.csv --output x.csv", "measurements: there is no file y.csv"),
        ("recover {run}/model.pt {run}/matrix.npy --output x.csv", ":transpose"),
        ("recover {run}/model.pt {run}/matrix.npy --output x.xlsx", "--output must end in"),
        ("recover {run}/model.pt {run}/matrix.npy --output {run}/model.pt", "would be lost"),
        ("train", "invalid choice"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(
    arguments, message, run, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        main(arguments.format(run=run).split())
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_spawned_processes_keep_the_metrics_and_the_trained_model(tmp_path):
    command = [*COMMAND, "fit", *SMALL, "--trainer.max_steps=110", "--model.step=ADMM"]
    command += ["--trainer.devices=2", "--trainer.strategy=ddp_spawn"]
    environment = os.environ | loopback() | {"OMP_NUM_THREADS": "1"}
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=200)
    before, after = (float(line.split()[-2]) for line in output.splitlines()[-2:])
    assert logged_steps(tmp_path / "runs/run-1") == [0, 100, 110]
    assert after < before - 1
