"""A traffic equilibrium of the size of the Sioux Falls network, with quartic travel times."""

import time
from typing import Any

import cvxpy as cp
import numpy as np
import torch

import torchadmm as ta
from benchmarks.timing import header, row, seconds
from torchadmm import functions as fn


def network(seed: int) -> tuple[Any, ...]:
    """4 × 6 towns and 76 links: incidence, each origin's supplies, free times, capacities."""
    rng, towns = np.random.default_rng(seed), np.arange(24).reshape(4, 6)
    roads = [
        *zip(towns[:-1].flat, towns[1:].flat, strict=True),
        *zip(towns[:, :-1].flat, towns[:, 1:].flat, strict=True),
    ]
    incidence = np.zeros((24, 76))
    for link, ends in enumerate([*roads, *(road[::-1] for road in roads)]):
        incidence[list(ends), link] = 1, -1
    trips = 100 * np.round(rng.gamma(1.2, 5, (24, 24))) * (1 - np.eye(24))
    return (
        incidence,
        np.diag(trips.sum(1)) - trips,
        rng.integers(2, 9, 76),
        rng.uniform(5e3, 25e3, 76),
    )


def by_clarabel(incidence: Any, supplies: Any, free: Any, capacity: Any) -> Any:
    flows = cp.Variable((24, 76), nonneg=True)
    load = cp.sum(flows, 0) / (capacity / 1e4)
    objective = (free * capacity / 1e4) @ (load + 0.03 * cp.power(load, 5))
    cp.Problem(cp.Minimize(objective), [flows @ incidence.T == supplies / 1e4]).solve(cp.CLARABEL)
    return 1e4 * flows.value.sum(0)


def by_split(*arrays: Any, tol: float | None) -> Any:
    incidence, supplies, free, capacity = (torch.tensor(a, dtype=torch.float64) for a in arrays)
    links = ta.operators.Weighting(torch.ones(24, 1), 76).H
    beckmann = fn.Smooth(
        lambda v: (free * (v + 0.03 * capacity * (v / capacity).abs() ** 5)).sum(-1)
    )
    objective = beckmann @ links + fn.Box(supplies, supplies) @ incidence + fn.NonNegative()
    return links(ta.solve(ta.split(objective), tol=tol).x).cpu().numpy()


def traffic() -> None:
    header("traffic, 24 origins × 76 links", "time", "worst link's error")
    data, results = network(0), {}
    runs = {"Clarabel, through CVXPY": lambda: by_clarabel(*data)}
    runs |= {f"ours, tol={tol:g}": lambda tol=tol: by_split(*data, tol=tol) for tol in (1e-3, 1e-8)}
    for name, run in runs.items():
        start = time.perf_counter()
        results[name] = run()
        took, best = time.perf_counter() - start, next(iter(results.values()))
        row(name, seconds(took), f"{abs(results[name] / best - 1).max():.0e}")
