"""The QPs of Maros and Mészáros, beside OSQP and Clarabel.

python -m benchmarks.programs.maros_meszaros FOLDER

FOLDER holds .mat files of github.com/qpsolvers/maros_meszaros_qpbenchmark, and optima.json:
{"small": {name: optimal value}, "sparse": {…}}. The first are solved as dense tensors.
"""

import argparse
import json
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

import torchadmm as ta
from benchmarks.correctness.hunt import Program, by_clarabel
from benchmarks.peers import by_osqp
from benchmarks.timing import header, row

Solver = Callable[[Program], Any]
"""Gives x; NaN if it claims that there is none; None if it gives up."""


def read(path: Path) -> Program:
    data = scipy.io.loadmat(path)
    P, A = (scipy.sparse.csr_array(data[key], dtype=float) for key in "PA")
    q, lower, upper = (np.ravel(data[key]).astype(float) for key in "qlu")
    bounds = (np.where(abs(b) >= 9e19, np.copysign(np.inf, b), b) for b in (lower, upper))
    return Program(P, q, A, *bounds)


def error(program: Program, x: Any, best: float) -> float:
    """Of the objective, or of the worst row by its own terms."""
    P, q, A, lower, upper = program
    outside = abs(A @ x - np.clip(A @ x, lower, upper)) / np.maximum(abs(A) @ abs(x), 1)
    return float(np.max([abs(x @ (P @ x / 2 + q) - best) / max(abs(best), 1), *outside]))


class Ours:
    """A solver that also counts what finished the problems that it solved."""

    def __init__(self, dtype: torch.dtype, dense: bool, rescue: bool = True) -> None:
        self.dtype, self.dense, self.rescue = dtype, dense, rescue
        self.finishers = Counter[int]()

    def __call__(self, program: Program) -> Any:
        dtype, dense = self.dtype, self.dense
        P, q, A, lower, upper = (
            (torch.tensor(a.toarray(), dtype=dtype) if dense else a)
            if a.ndim == 2
            else torch.tensor(a, dtype=dtype)
            for a in program
        )
        solution = ta.solve(ta.nn.QP(P, A, lower, upper).problem(q), rescue=self.rescue)
        self.finishers[int(solution.finished_by)] += bool(solution.converged)
        if solution.status in (ta.Status.MAX_ITERATIONS, ta.Status.PRECISION_LIMIT):
            return None
        return solution.x.double().numpy() * (1 if solution.converged else np.nan)


def osqp(program: Program) -> Any:
    x, status = by_osqp(*program, 1e-6)
    return x if status == "solved" else np.nan * program.q if "infeasible" in status else None


def clarabel(program: Program) -> Any:
    x = by_clarabel(program, 1e-8)
    return None if np.isnan(x).any() else x


def table(folder: Path, optima: dict[str, float], solvers: dict[str, tuple[Solver, float]]) -> None:
    programs = {name: read(folder / f"{name}.mat") for name in optima}
    counts = "solved", "by ADMM / active set / rescue", "unfinished", "false"
    header(f"{len(optima)} QPs", "right within", *counts, "time over OSQP's")
    times: dict[str, list[float]] = {name: [] for name in solvers}
    wrong: dict[str, dict[str, bool | None]] = {name: {} for name in solvers}
    for problem, program in programs.items():
        for name, (solver, within) in solvers.items():
            start = time.perf_counter()
            x = solver(program)
            # The shift keeps the smallest problems from deciding the mean.
            times[name].append(time.perf_counter() - start + 0.01)
            wrong[name][problem] = (
                None if x is None else not error(program, x, optima[problem]) <= within
            )
    for name, (solver, within) in solvers.items():
        ratio = statistics.geometric_mean(np.divide(times[name], times["OSQP"]))
        solved, *failed = (list(wrong[name].values()).count(key) for key in (False, None, True))
        each = [str(solver.finishers[f]) for f in ta.Finisher] if isinstance(solver, Ours) else []
        row(name, f"{within:g}", solved, " / ".join(each), *failed, f"{ratio:.1f}")
    print("\nFalse:", {name: [k for k, v in each.items() if v] for name, each in wrong.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    known = json.loads((folder / "optima.json").read_text())
    peers = {"OSQP": (osqp, 1e-6), "Clarabel": (clarabel, 1e-6)}
    for kind, dense in (("small", True), ("sparse", False)):
        ours: dict[str, tuple[Solver, float]] = {
            "ours, float32": (Ours(torch.float32, dense), 1e-3),
            "ours, float64": (Ours(torch.float64, dense), 1e-6),
            "the same, `rescue=False`": (Ours(torch.float64, dense, rescue=False), 1e-6),
        }
        if not dense:  # SciPy's arrays would make it float64.
            del ours["ours, float32"]
        table(folder, known[kind], ours | peers)
