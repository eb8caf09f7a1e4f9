"""Sparse coding at the default tolerance beside SPAMS, with the set-up included.

python -m benchmarks.speed.dictionaries [--device DEVICE] [TABLE...]
"""

import functools
import itertools
import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import skimage
import spams
import torch
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.linear_model import Lasso
from torch import Tensor
from torch.nn.functional import normalize

import torchadmm as ta
from benchmarks.ablation.problems import digits, overcomplete_dct, patches, photograph
from benchmarks.peers import by_spams
from benchmarks.speed.solvers import sparse_coding
from benchmarks.timing import header, race, row, run_tables, seconds

Case = tuple[Tensor, Tensor, float]


@functools.cache
def learned_on_patches() -> Tensor:
    signals = np.asfortranarray(patches(8, 20_000, seed=1).double().cpu().numpy().T)
    atoms = spams.trainDL(signals, K=256, lambda1=0.15, iter=200, numThreads=1, verbose=False)
    return torch.tensor(np.ascontiguousarray(atoms)).float()


def peaks() -> Case:
    """Five of 400 Gaussian lines, each four channels wide and half a channel from the next."""
    torch.manual_seed(0)
    offsets = torch.arange(200.0)[:, None] - torch.arange(400) / 2
    A = normalize((-(offsets / 4).square() / 2).exp(), dim=0)
    x = torch.zeros(1000, 400).scatter(1, torch.randint(400, (1000, 5)), torch.rand(1000, 5) + 0.2)
    return A, normalize(x @ A.T + 0.005 * torch.randn(1000, 200)), 0.02


def faces() -> Case:
    pictures = normalize(torch.tensor(skimage.data.lfw_subset()).float().flatten(1))
    return pictures[::2].T.contiguous(), pictures[1::2], 0.02


CASES: dict[str, Callable[[], Case]] = {
    "256 digits": lambda: (digits()[:256].T.contiguous(), digits()[256:1256], 0.05),
    "learned on patches": lambda: (learned_on_patches(), patches(8, 1000), 0.15),
    "overcomplete DCT": lambda: (overcomplete_dct(), patches(8, 1000), 0.1),
    "overlapping peaks": peaks,
    "faces": faces,
    "Gaussian": lambda: (*sparse_coding(1000), 0.1),
    "Gaussian, small weight": lambda: (*sparse_coding(1000), 0.01),
    "Gaussian, tall": lambda: (*sparse_coding(1000, 2000, 200), 0.1),
    "Gaussian, float64": lambda: (*(t.double() for t in sparse_coding(1000)), 0.1),
    "Gaussian, one signal": lambda: (*sparse_coding(1), 0.1),
}


def _coded(A: Tensor, y: Tensor, weight: float) -> Tensor:
    # A new matrix each time, or its factorisation would be reused.
    return ta.nn.Lasso(A.clone(), weight)(y)


def dictionaries() -> None:
    names = "dictionary", "shape", "weight", "signals", "ours", "SPAMS", "speed-up"
    header(*names, "ended by the active set", "worst excess")
    for name, case in CASES.items():
        A, y, weight = case()
        runs = {"ours": functools.partial(_coded, A, y, weight), "peer": by_spams(A, y, weight)}
        runs["ours"]()  # The first call of a process loads the kernel.
        times, layer = race(runs, 9), ta.nn.Lasso(A, weight)
        fit, penalty = layer.problem(y.double()).functions
        ours, theirs = (torch.as_tensor(run()).to(y.device).double() for run in runs.values())
        excess = (fit(ours) + penalty(ours)) / (fit(theirs) + penalty(theirs)) - 1
        share = (ta.solve(layer.problem(y)).finished_by == ta.Finisher.ACTIVE_SET).double().mean()
        sizes = f"{len(A)} × {A.shape[1]}", weight, f"{len(y):,}"
        speeds = *map(seconds, times.values()), f"{times['peer'] / times['ours']:.2g}"
        row(name, *sizes, *speeds, f"{share:.0%}", f"{excess.max():.0e}")


def sparse_problem() -> tuple[scipy.sparse.csc_array, np.ndarray, float]:
    rng = np.random.default_rng(0)
    shape, values = (2000, 20_000), rng.standard_normal
    A = scipy.sparse.random_array(shape, density=0.003, format="csc", rng=rng, data_sampler=values)
    y = A @ (values(20_000) * (rng.random(20_000) < 0.005)) + 0.01 * values(2000)
    return A, y, float(abs(A.T @ y).max() / 20)


def sparse() -> None:
    A, y, weight = sparse_problem()
    header("2,000 × 20,000, 0.3% nonzeros", "ours", "scikit-learn", "speed-up", "our excess")
    for dtype in (np.float32, np.float64):
        matrix, target = A.astype(dtype), y.astype(dtype)
        peer = Lasso(weight / len(y), fit_intercept=False)
        runs = {
            "ours": lambda A=matrix, y=target: ta.nn.Lasso(A, weight)(y).cpu().numpy(),
            "peer": lambda A=matrix, y=target, peer=peer: peer.fit(A, y).coef_,
        }
        times, answers = race(runs, 5), [run() for run in runs.values()]
        ours, theirs = (np.square(A @ x - y).sum() / 2 + weight * abs(x).sum() for x in answers)
        speeds = *map(seconds, times.values()), f"{times['peer'] / times['ours']:.2g}"
        row(dtype.__name__, *speeds, f"{ours / theirs - 1:.0e}")


def warm_starts() -> None:
    header("after a 1% change of the data", "cold", "warm", "ratio")
    jobs = {
        f"`Lasso`, {name}": (ta.nn.Lasso(A, weight), y)
        for name, (A, y, weight) in ((name, CASES[name]()) for name in list(CASES)[:7])
    }
    torch.manual_seed(0)
    root, rows, q = (torch.randn(n, 50, dtype=torch.float64) for n in (50, 100, 64))
    noisy = photograph(128) + 0.1 * torch.randn(128, 128)
    jobs |= {
        "`QP`": (ta.nn.QP(root @ root.T / 50 + 0.1 * torch.eye(50), rows, upper=10.0), 2 * q),
        "`TotalVariation`": (ta.nn.TotalVariation(0.08), noisy),
        "`RobustPCA`": (ta.nn.RobustPCA(), digits()[:200]),
    }
    for name, (layer, data) in jobs.items():
        moved = data + 0.01 * data.square().mean().sqrt() * torch.randn_like(data)
        starts = {"cold": None, "warm": layer.solve(data).state}
        times = race({k: functools.partial(layer, moved, start=s) for k, s in starts.items()}, 5)
        row(name, *map(seconds, times.values()), f"{times['warm'] / times['cold']:.2f}")


def learning() -> None:
    """Each method starts from the same atoms, and is timed until its objective is the example's."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dictionary.py"))
    torch.manual_seed(0)
    signals, weight = example["patches"](example["PATCHES"]), example["WEIGHT"]
    first, table = signals[: example["ATOMS"]].numpy(), signals.numpy()

    def by_scikit() -> Iterator[Any]:
        model = MiniBatchDictionaryLearning(len(first), alpha=weight, dict_init=first.copy())
        model.set_params(fit_algorithm="cd", random_state=0)
        for batch in itertools.cycle(np.array_split(table, 20)):
            yield model.partial_fit(batch).components_.T

    def by_train_dl() -> Iterator[Any]:
        atoms, model = np.asfortranarray(first.T), None
        options = {"lambda1": weight, "iter": 20, "numThreads": 2, "verbose": False}
        while True:
            atoms, model = spams.trainDL(table.T, True, model, D=atoms, **options)
            yield atoms

    *_, last = itertools.islice(example["rounds"](signals), example["ROUNDS"])
    goal = example["objective"](last, signals) * 1.0001
    header("learning a dictionary", "time", "objective")
    methods = {
        "ours": (example["rounds"](signals), 1),
        "SPAMS": (by_train_dl(), 1),
        "scikit-learn": (by_scikit(), 20),
    }
    for name, (dictionaries, stride) in methods.items():
        took, value = 0.0, np.inf
        while value > goal and took < 60:
            start = time.perf_counter()
            *_, atoms = itertools.islice(dictionaries, stride)
            took += time.perf_counter() - start
            value = example["objective"](torch.as_tensor(atoms), signals)
        row(name, seconds(took), f"{value:.4f}")


if __name__ == "__main__":
    run_tables(dictionaries, sparse, warm_starts, learning)
