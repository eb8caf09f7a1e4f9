"""`LearnedQP` on families of QPs: its iterations, and its time beside OSQP and DAQP.

    python -m benchmarks.programs.learned_qp [FOLDER] [--only iterations|times]

FOLDER holds NAME-train.npz and NAME-test.npz for each family, as `torchadmm fit --data.programs`
takes them. The drawn families of program_families.py join the table of iterations. Finished runs in
--runs are reused, so delete it to train from scratch.
"""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import osqp
import scipy.sparse as sp
import torch

import torchadmm as ta
from benchmarks.peers import by_daqp
from benchmarks.programs.families import FAMILIES
from benchmarks.timing import header, race, row, seconds
from torchadmm_training.programs.exact import (
    TARGET,
    described,
    error_curves,
    iterations_needed,
    solved,
)
from torchadmm_training.programs.family import read_family

BATCH, HORIZON, SINGLES, REPEATS = 1000, 2000, 20, 5


class Family:
    def __init__(self, folder: Path, name: str, runs: Path) -> None:
        self.name, self.source, self.runs = name, folder / f"{name}-train.npz", runs
        self.P, self.A, samples = read_family(str(folder / f"{name}-test.npz"), name)
        self.untrained = ta.nn.LearnedQP(
            self.P, self.A, (samples["lower"] == samples["upper"]).all(0)
        )
        self.test = solved(self.untrained, samples, name)
        repeated = torch.arange(BATCH) % len(self.test["q"])
        self.batch = {key: rows[repeated] for key, rows in self.test.items()}
        self.data = [self.batch[key] for key in ("q", "lower", "upper")]

    def trained(self, adaptive: bool) -> tuple[ta.nn.LearnedQP, str]:
        """And the seconds that the whole command took."""
        run = self.runs / f"{self.name}{'-adaptive' * adaptive}"
        if not (run / "model.pt").exists():
            options = [f"--data.programs={self.source}", f"--model.adaptive={adaptive}"]
            command = [sys.executable, "-m", "torchadmm_training", "fit", *options]
            start = time.perf_counter()
            subprocess.run([*command, f"--trainer.default_root_dir={run}"], check=True, stdout=2)
            (run / "seconds.txt").write_text(f"{time.perf_counter() - start:.0f}")
        return ta.load(run / "model.pt"), (run / "seconds.txt").read_text()

    def error(self, x: Any) -> float:
        """The 95th percentile over the batch."""
        errors = (torch.as_tensor(np.array(x)) - self.batch["solutions"]).norm(dim=1)
        return float((errors / self.batch["sizes"]).quantile(0.95, interpolation="higher"))

    def osqp(self, eps: float, warm: bool) -> Callable[[], Any]:
        """Set up once. Warm, it starts from the last sample's solution."""
        solver, samples = osqp.OSQP(), list(zip(*(t.numpy() for t in self.data), strict=True))
        (q, lower, upper), (P, A) = samples[0], (sp.csc_matrix(M.numpy()) for M in (self.P, self.A))
        options = {"eps_abs": eps, "eps_rel": eps, "max_iter": 100_000, "verbose": False}
        solver.setup(P, q, A, lower, upper, warm_starting=warm, **options)

        def solve(q: Any, lower: Any, upper: Any) -> Any:
            solver.update(q=q, l=lower, u=upper)
            return solver.solve(raise_error=False).x.copy()

        return lambda: [solve(*sample) for sample in samples]


def iterations(families: list[Family]) -> None:
    header("family", "untrained", "trained", "seconds", "adaptive, trained", "seconds")
    for family in families:
        cells = [described(error_curves(family.untrained, family.test, HORIZON))]
        for net, took in map(family.trained, (False, True)):
            cells += [described(error_curves(net, family.test, HORIZON)), took]
        row(family.name.replace("_", " "), *cells)


def exported(frozen: ta.nn.Frozen, data: list[torch.Tensor], count: int) -> Callable[..., Any]:
    names, shapes = ["q", "lower", "upper"], {"inputs": ({0: "batch"},) * 3, "iterations": None}
    options = {"input_names": names, "dynamic_shapes": shapes, "verbose": False}
    program = torch.onnx.export(frozen, tuple(data), kwargs={"iterations": count}, **options)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    return lambda *part: session.run(None, dict(zip(names, map(np.asarray, part), strict=True)))[0]


def ours(family: Family) -> dict[str, Callable[..., Any]]:
    """In float32, each with the fewest iterations at which the error is within the target."""
    data = [t.float() for t in family.data]

    def fewest(net: ta.nn.LearnedQP) -> int:
        counts = iterations_needed(error_curves(net, family.batch, HORIZON // 4)).double()
        return int(counts.quantile(0.95, interpolation="higher"))

    (net, _), (adaptive, _) = map(family.trained, (False, True))
    count, fewer, frozen = fewest(net), fewest(adaptive), ta.nn.Frozen(net).eval()
    frozen(*data, iterations=count)
    return {
        "`LearnedQP`": lambda *part: net(*part, count),
        "the same, `Frozen`": lambda *part: frozen(*part, iterations=count),
        "the same, in onnxruntime": exported(frozen, data, count),
        "adaptive": lambda *part: adaptive(*part, fewer),
    }


def timed(family: Family) -> dict[str, str]:
    data, methods = [t.float() for t in family.data], ours(family)
    singles = [[t[k : k + 1] for t in data] for k in range(SINGLES)]
    peers = {"DAQP": by_daqp(*(t.numpy() for t in (family.P, family.A, *family.data)))}
    for name, warm in (("OSQP", False), ("OSQP, warm-started", True)):
        settings = (family.osqp(eps, warm) for eps in np.logspace(-3, -8, 11))
        peers[name] = next(run for run in settings if family.error(run()) <= TARGET)
    batched = {name: lambda method=method: method(*data) for name, method in methods.items()}
    for name, run in (batched | peers).items():
        assert family.error(run()) <= TARGET, name
    # A race pauses between turns, and waking the threads would be a third of one short batch.
    short = batched | {"DAQP": peers["DAQP"]}
    repeated = {name: lambda f=f: [f() for _ in range(REPEATS)] for name, f in short.items()}
    together = race(batched | peers | repeated, 5)
    together |= {name: together[name] / REPEATS for name in repeated}
    alone = race({name: lambda m=m: [m(*one) for one in singles] for name, m in methods.items()}, 3)
    return {
        name: f"{seconds(together[name] / BATCH)} ({together['OSQP'] / together[name]:.3g})"
        + (f"; {seconds(alone[name] / SINGLES)}" if name in alone else "")
        for name in together
    }


@torch.no_grad()
def times(families: list[Family]) -> None:
    columns = [timed(family) for family in families]
    header("method", *(family.name.replace("_", " ") for family in families))
    for name in columns[0]:
        row(name, *(column[name] for column in columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", choices=["iterations", "times"])
    parser.add_argument("--runs", type=Path, default=Path("runs/learned_qp"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.runs.mkdir(parents=True, exist_ok=True)
    for name, draw in FAMILIES.items():
        for part, count, seed in (("train", 3000, 0), ("test", 1000, 1)):
            arrays = dict(zip("PAqlu", draw(count, seed), strict=True))
            np.savez(options.runs / f"{name}-{part}.npz", **arrays)
    files = sorted(options.folder.glob("*-train.npz")) if options.folder else []
    given = [Family(file.parent, file.stem.removesuffix("-train"), options.runs) for file in files]
    if options.only != "times":
        iterations(given + [Family(options.runs, name, options.runs) for name in FAMILIES])
    if given and options.only != "iterations":
        times(given)
