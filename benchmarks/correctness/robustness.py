"""How often `solve(problem)` is right at its defaults, and whether it ever claims so falsely.

python -m benchmarks.correctness.robustness [--cases N] [--seeds N] [--processes N]
"""

import argparse
import functools
import multiprocessing
import statistics
import sys
import warnings
from collections import Counter
from typing import Any

import numpy as np
import torch

import torchadmm as ta
from benchmarks.correctness import families, hunt, hunt_offsets
from benchmarks.peers import by_osqp
from benchmarks.timing import header, row

FIRST_SEED = 1000
"""The tests, and the choice of the solver's constants, use seeds below this."""
OUTCOMES = ("solved", "unfinished", "false")


def outcomes(family: Any, seed: int) -> list[str]:
    """Of ours in float32 and float64, and of OSQP at 1e-6, which is judged as our float32 is."""
    case = hunt.draw(family, seed)
    found = [hunt.outcome(case, dtype) for dtype in (torch.float32, torch.float64)]
    assert case.program is not None
    x, status = by_osqp(*case.program, 1e-6)
    size = ta.solve(case.problem(torch.float64), iterations=0).state.blocks[case.block].numel()
    if status != "solved":
        return [*found, "false" if status.endswith("infeasible") else "unfinished"]
    return [
        *found,
        "solved" if case.error(x[:size]) <= hunt.RIGHT_WITHIN[torch.float32] else "false",
    ]


def hunted(pool: Any, cases: int) -> None:
    names = ("float32", "float64", "OSQP")
    header("solved / unfinished / false", *names)
    totals = [Counter[str]() for _ in names]

    def show(name: str, counts: list[Counter[str]]) -> None:
        row(name, *(" / ".join(f"{count[key]:,}" for key in OUTCOMES) for count in counts))

    for family in hunt.FAMILIES:
        seeds = range(FIRST_SEED, FIRST_SEED + cases // len(hunt.FAMILIES))
        results = pool.map(functools.partial(outcomes, family), seeds, 10)
        counts = [Counter(column) for column in zip(*results, strict=True)]
        totals = [total + count for total, count in zip(totals, counts, strict=True)]
        show(family.__name__.replace("_", " "), counts)
        for seed, result in zip(seeds, results, strict=True):
            if "false" in result[:2]:
                print(f"{family.__name__}, seed {seed}: {result}", file=sys.stderr)
    show("all", totals)


def offset_outcomes(family: Any, seed: int) -> list[str]:
    case = hunt.draw(family, seed)
    return [hunt.outcome(case, dtype) for dtype in (torch.float32, torch.float64)]


def offsets(pool: Any, count: int) -> None:
    header("with offsets: solved / unfinished / false", "float32", "float64")
    for family in hunt_offsets.FAMILIES:
        seeds = range(FIRST_SEED, FIRST_SEED + count)
        results = pool.map(functools.partial(offset_outcomes, family), seeds, 2)
        counts = [Counter(column) for column in zip(*results, strict=True)]
        cells = (" / ".join(str(count[key]) for key in OUTCOMES) for count in counts)
        row(family.__name__.replace("_", " "), *cells)
        for seed, result in zip(seeds, results, strict=True):
            if "false" in result:
                print(f"{family.__name__}, seed {seed}: {result}", file=sys.stderr)


def solved(family: Any, dtype: torch.dtype, seed: int) -> tuple[int, float | None]:
    case = family(np.random.default_rng(seed), dtype)
    solution = ta.solve(case.problem)
    return int(solution.iterations), case.error(solution) if solution.converged else None


def everyday(pool: Any, count: int) -> None:
    names = [f"{t}: {c}" for t in ("float32", "float64") for c in ("converged", "worst error")]
    header("family", "median iterations", *names)
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    for family in families.FAMILIES:
        cells = []
        for dtype in (torch.float32, torch.float64):
            results = pool.map(functools.partial(solved, family, dtype), seeds, 2)
            errors = [error for _, error in results if error is not None]
            if dtype == torch.float32:
                cells += [f"{statistics.median(its for its, _ in results):.0f}"]
            cells += [f"{len(errors)} of {count}", f"{max([0, *errors]):.0e}"]
        row(family.__name__.replace("_", " "), *cells)


def quietly() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000, help="of the awkward problems")
    parser.add_argument("--seeds", type=int, default=100, help="of each other family")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(options.processes, quietly) as workers:
        if options.cases:
            hunted(workers, options.cases)
        if options.seeds:
            offsets(workers, options.seeds)
            everyday(workers, options.seeds)
