"""QPs that the kernel solves exactly: control beside DAQP, and portfolios beside cvxpylayers.

python -m benchmarks.programs.exact FOLDER RETURNS

FOLDER is as for learned_qp.py. RETURNS is an .npz whose `returns` has a row for each day and a
column for each stock.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torchadmm as ta
from benchmarks.peers import by_daqp
from benchmarks.timing import header, race, row, seconds
from torchadmm import functions as fn

BATCH, PORTFOLIOS, REPEATS = 1000, 64, 5
STEP = 1e-8
"""Of the differences. The means are about 1e-3."""
Layer = Callable[..., Tensor]


def control(file: Path) -> None:
    with np.load(file) as stored:
        P, A, *samples = (stored[key] for key in "PAqlu")
    samples = [rows[np.arange(BATCH) % len(rows)] for rows in samples]
    layer, peer, data = ta.nn.QP(P, A), by_daqp(P, A, *samples), [*map(torch.tensor, samples)]
    singles = list(zip(*data, strict=True))

    def ours(q: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return layer(q, lower=lower, upper=upper)

    difference = abs(ours(*data).numpy() - peer()).max()
    runs = {
        "batch": lambda: [ours(*data) for _ in range(REPEATS)],
        "DAQP": lambda: [peer() for _ in range(REPEATS)],
        "alone": lambda: [ours(*single) for single in singles * REPEATS],
    }
    batch, theirs, alone = (time / BATCH / REPEATS for time in race(runs).values())
    name, ratios = (
        file.stem.removesuffix("-test").replace("_", " "),
        (theirs / batch, alone / theirs),
    )
    times = seconds(theirs), seconds(batch), f"{ratios[0]:.2g}", seconds(alone), f"{ratios[1]:.2g}"
    row(name, *times, f"{difference:.0e}")


def portfolios(returns: np.ndarray, name: str, turnover: float, by_deviation: bool) -> None:
    """Weekly mean and variance from the last 60 and 120 days, long only, from drawn holdings."""
    windows, stocks = [returns[12 * k : 12 * k + 120] for k in range(PORTFOLIOS)], returns.shape[1]
    means = np.array([window[-60:].mean(0) for window in windows])
    roots = np.array([np.linalg.cholesky(5 * np.cov(window.T)).T for window in windows])
    holdings = np.random.default_rng(0).dirichlet(np.ones(stocks), PORTFOLIOS)
    data = [torch.tensor(part).float().contiguous() for part in (means, roots, holdings)]

    def ours(mean: Tensor, root: Tensor, held: Tensor) -> Tensor:
        budget = fn.Affine(mean.new_ones(1, stocks), 1.0) + fn.NonNegative()
        risk = fn.GroupL1(0.3) @ root if by_deviation else fn.Quadratic(10 * root.mT @ root)
        cost = risk - fn.Linear(mean) + budget
        return ta.solve(ta.split(cost + fn.L1(turnover).centred(held) if turnover else cost)).x

    w, (mean, root, held) = cp.Variable(stocks), (cp.Parameter(part.shape[1:]) for part in data)
    trading = turnover * cp.norm1(w - held) if turnover else 0 * cp.sum(held)
    risk = 0.3 * cp.norm(root @ w) if by_deviation else 5 * cp.sum_squares(root @ w)
    cost = risk - mean @ w + trading
    peer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= 0]), [mean, root, held], [w]
    )
    layers = {"ours": ours, "peer": lambda *parts: peer(*(part.double() for part in parts))[0]}

    def both_passes(way: str) -> None:
        for _ in range(REPEATS):
            layers[way](*(part.clone().requires_grad_() for part in data)).square().sum().backward()

    times = race({way: lambda way=way: both_passes(way) for way in layers})
    speeds = [seconds(time / REPEATS) for time in times.values()]
    errors = [f"{gradient_error(layer, ours, *data):.0e}" for layer in layers.values()]
    row(name, *speeds, f"{times['peer'] / times['ours']:.2g}", *errors)


def gradient_error(layer: Layer, exact: Layer, mean: Tensor, *others: Tensor) -> float:
    """Of the gradient in the means, beside central differences of exact answers in float64."""
    moves = STEP * torch.eye(mean.shape[1]).double()[:, None]
    up, down = (
        exact(mean + sign * moves, *(part.double() for part in others)).square().sum(-1)
        for sign in (1, -1)
    )
    reference, mean = (up - down).T / (2 * STEP), mean.clone().requires_grad_()
    (found,) = torch.autograd.grad(layer(mean, *others).square().sum(), mean)
    return float((found - reference).norm() / reference.norm())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("returns", type=Path)
    options = parser.parse_args()
    columns = "DAQP", "ours, in a batch", "speed-up", "ours, alone", "over DAQP's time"
    header("solved exactly", *columns, "largest difference")
    for file in sorted(options.folder.glob("*-test.npz")):
        control(file)
    errors = "our gradient's error", "its error"
    header(f"{PORTFOLIOS} portfolios", "ours", "cvxpylayers", "speed-up", *errors)
    daily = np.load(options.returns)["returns"].astype(float)
    portfolios(daily, "mean and variance", 0, by_deviation=False)
    portfolios(daily, "with turnover", 1e-3, by_deviation=False)
    portfolios(daily, "mean and deviation, with turnover", 1e-3, by_deviation=True)
