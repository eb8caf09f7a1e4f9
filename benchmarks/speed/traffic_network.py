"""Traffic equilibria on grids of roads with quartic times. The first has Sioux Falls' size."""

import time
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

import torchadmm as ta
from benchmarks.timing import header, row, seconds
from torchadmm import functions as fn


def network(rows: int, columns: int, zones: int) -> tuple[Any, ...]:
    """The incidence of the links, each origin's supplies, the free times and the capacities."""
    rng, towns = np.random.default_rng(0), np.arange(rows * columns).reshape(rows, columns)
    roads = [
        *zip(towns[:-1].flat, towns[1:].flat, strict=True),
        *zip(towns[:, :-1].flat, towns[:, 1:].flat, strict=True),
    ]
    links = [*roads, *(road[::-1] for road in roads)]
    incidence, supplies = np.zeros((towns.size, len(links))), np.zeros((zones, towns.size))
    for link, ends in enumerate(links):
        incidence[list(ends), link] = 1, -1
    trips = 100 * np.round(rng.gamma(1.2, 5, (zones, zones))) * (1 - np.eye(zones))
    supplies[:, rng.permutation(towns.size)[:zones]] = np.diag(trips.sum(1)) - trips
    return incidence, supplies, rng.integers(2, 9, len(links)), rng.uniform(5e3, 25e3, len(links))


def by_clarabel(incidence: Any, supplies: Any, free: Any, capacity: Any) -> Any:
    flows = cp.Variable((len(supplies), len(free)), nonneg=True)
    load = cp.sum(flows, 0) / (capacity / 1e4)
    objective = (free * capacity / 1e4) @ (load + 0.03 * cp.power(load, 5))
    balance = flows @ sp.csr_array(incidence).T == supplies / 1e4
    cp.Problem(cp.Minimize(objective), [balance]).solve(cp.CLARABEL)
    return 1e4 * flows.value.sum(0)


def by_split(incidence: Any, supplies: Any, *roads: Any) -> Any:
    (free, capacity), supply = map(torch.tensor, roads), torch.tensor(supplies.ravel())
    balance = sp.kron(sp.eye(len(supplies)), incidence, "csr")
    total = sp.kron(np.ones((1, len(supplies))), sp.eye(len(free)), "csr")
    times = fn.Monotone(lambda v: free * (1 + 0.15 * (v.relu() / capacity) ** 4))
    problem = ta.split(times @ total + fn.Affine(balance, supply) + fn.NonNegative())
    return total @ ta.solve(problem).x.numpy()


def traffic() -> None:
    header("traffic equilibrium", "ours", "Clarabel", "difference")
    for sizes in ((4, 6, 24), (10, 12, 30)):
        data, flows, times = network(*sizes), [], []
        for solve in (by_split, by_clarabel):
            start = time.perf_counter()
            flows.append(solve(*data))
            times.append(seconds(time.perf_counter() - start))
        difference = abs(flows[0] - flows[1]).max() / flows[1].max()
        row(f"{sizes[2]} origins × {len(flows[0])} links", *times, f"{difference:.0e}")
