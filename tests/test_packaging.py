"""The command works outside the checkout, however the package was installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]
LAYER = """
import sys, torch, torchadmm as ta
assert ta.__file__.startswith(sys.argv[1])
solution = ta.nn.Lasso(torch.eye(2), 1.0).solve(torch.tensor([3.0, 0.5]))
assert solution.y.tolist() == [2, 0]
assert solution.iterations == 0, "only the kernel needs none"
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git", "folder"])
def test_the_commands_run_from_an_installed_package(source, tmp_path):
    clone, site = tmp_path / "clone", tmp_path / "site"
    for package in ("torchadmm", "training"):
        shutil.copytree(
            ROOT / package, clone / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, clone)
    requirement = clone
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, clone], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    elif source == "git":
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], ["commit", "-m", "test"]):
            subprocess.run([*git, *arguments], cwd=clone, check=True, capture_output=True)
        requirement = f"git+{clone.as_uri()}"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, requirement], check=True)
    shutil.rmtree(clone)

    # The development install would supply anything that is missing, so compare the files too.
    for package, installed in (("torchadmm", "torchadmm"), ("training", "torchadmm_training")):
        for path in [*(ROOT / package).rglob("*.py"), ROOT / package / "py.typed"]:
            assert (site / installed / path.relative_to(ROOT / package)).exists()
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [sys.executable, site / "bin" / "torchadmm", "fit", "--trainer.max_steps=2"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "runs" / "run-1" / "model.pt").exists()

    subprocess.run([sys.executable, "-c", LAYER, site], cwd=tmp_path, env=environment, check=True)

    assert (site / "torchadmm/nn/images/pretrained.pt").exists()
    ramp = np.linspace(0, 1, 32) * np.ones((32, 1))
    np.save(tmp_path / "y", np.random.default_rng(0).normal(ramp, 0.1))
    command = [*command[:2], "recover", "y.npy", "--output=x.npy"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (np.load(tmp_path / "x.npy") - ramp).std() < 0.03
