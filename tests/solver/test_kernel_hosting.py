"""The kernel among threads and processes, its cache, and its fuzzing."""

import enum
import inspect
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FunctionType
from typing import NamedTuple

import pytest
import torch

import torchadmm as ta
from torchadmm.solver.exact.kernel import primal, runtime, samples, termination

from ..helpers import close, randn

ROOT = Path(__file__).parents[2]
SOLVE = """
import torch, torchadmm as ta
solution = ta.nn.Lasso(torch.eye(2), 1.0).solve(torch.tensor([3.0, 0.5]))
assert solution.y.tolist() == [2, 0] and solution.iterations == 0
"""


def run(*arguments, folder=ROOT, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    options = {"cwd": folder, "env": environment, "text": True, "timeout": 500}
    return subprocess.check_output([sys.executable, *arguments], **options)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.mark.usefixtures("two_threads")
def test_threads_share_a_layer_and_each_spreads_its_batch():
    layers = ta.nn.Lasso(randn(20, 40)), ta.nn.QP(1.0, randn(30, 20), -1, 1)
    jobs = [(layers[k % 2], randn(200, 20)) for k in range(12)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: job[0](job[1]), jobs))
    for (layer, data), result in zip(jobs, results, strict=True):
        close(result[::50], layer(data[::50]), 1e-12)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_solves_after_its_parent_has():
    code = """
import multiprocessing, torch, torchadmm as ta
torch.set_num_threads(2)
layer, q = ta.nn.QP(1.0, torch.randn(12, 10), -1, 1), torch.randn(100, 10)
x = layer(q)
def solve(_):
    return torch.equal(layer(q), x)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(solve, [0]).get(60))
print(*torch.utils.data.DataLoader([0], num_workers=1, collate_fn=solve, timeout=60))
"""
    assert run("-c", code).split() == ["[True]", "True"]


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (termination, "FLOOR", 0.2),
        (samples, "NO_BOUND", 1e30),
        (primal, "Outcome", enum.IntEnum("Outcome", "SOLVED UNSOLVED INFEASIBLE OVER_BUDGET")),
        (primal, "Answers", NamedTuple("Answers", [("residuals", list), ("points", list)])),
    ],
)
def test_the_cache_is_named_after_what_the_kernel_imports(module, name, value, monkeypatch):
    def cache_name():
        function = FunctionType(inspect.unwrap(primal.solve_primal).__code__, vars(primal))
        return runtime.entry_point(function).__qualname__

    before = cache_name()
    assert cache_name() == before
    monkeypatch.setattr(module, name, value)
    assert cache_name() != before


@pytest.mark.slow
def test_an_install_that_cannot_be_written_caches_elsewhere_or_not_at_all(tmp_path):
    # A file in a folder's place stops even the superuser.
    shutil.copytree(ROOT / "torchadmm", tmp_path / "torchadmm", ignore=lambda *_: ["__pycache__"])
    blocked = tmp_path / "torchadmm/solver/exact/kernel/__pycache__"
    blocked.touch()
    place = {"folder": tmp_path, "NUMBA_CACHE_DIR": "", "NUMBA_DEBUG_CACHE": 1}
    home = {"HOME": tmp_path / "home", "XDG_CACHE_HOME": tmp_path / "home"}
    assert "data saved" in run("-c", SOLVE, **place, **home)
    again = run("-c", SOLVE, **place, **home)
    assert "data loaded" in again
    assert "data saved" not in again
    assert "data" not in run("-c", SOLVE, **place, HOME=blocked, XDG_CACHE_HOME=blocked)


@pytest.mark.slow
def test_fuzzing_with_bounds_checks_finds_nothing_wrong(tmp_path):
    table = run(
        "-m",
        "benchmarks.correctness.kernel_fuzz",
        "150",
        NUMBA_BOUNDSCHECK=1,
        NUMBA_CACHE_DIR=tmp_path,
    )
    rows = [line.split("|")[2:-1] for line in table.splitlines()[3:]]
    assert len(rows) == 2
    for solved, _, _, _, wrong, disagreeing in rows:
        assert int(solved) > 0.8 * 450
        assert int(wrong) == int(disagreeing) == 0
