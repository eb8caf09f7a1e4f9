"""A forecast of returns, trained through the portfolio that it leads to.

The market is simulated. Twelve assets have signals of which one is slow and one is fast. A fast
signal forecasts as well, but following it costs more than it earns, which only the layer can tell.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchadmm as ta
from torchadmm import functions as fn

ASSETS, COST = 12, 0.004
torch.manual_seed(0)
root = 0.02 * torch.cat([torch.eye(ASSETS), 0.5 + torch.rand(1, ASSETS)])  # covariance = rootᵀroot


def market(paths, weeks):
    """The signals before each week, and its returns."""
    signals, memory = [torch.randn(paths, ASSETS, 2)], torch.tensor([0.97, 0.0])
    for _ in range(weeks - 1):
        signals.append(memory * signals[-1] + (1 - memory**2).sqrt() * torch.randn_like(signals[0]))
    signals = torch.stack(signals)
    return signals, 0.002 * signals.sum(-1) + torch.randn(weeks, paths, len(root)) @ root


def rebalance(forecast, held):
    """Fully invested, with limits on each position."""
    costs = fn.Quadratic(20 * root.T @ root) - fn.Linear(forecast) + fn.L1(COST).centred(held)
    limits = fn.Affine(torch.ones(1, ASSETS), 1.0) + fn.Box(-0.05, 0.25)
    return ta.solve(ta.split(costs + limits)).x


def earnings(model, signals, returns):
    """For each week and path, after the costs of trading."""
    held, gains = torch.full_like(returns[0], 1 / ASSETS), []
    for signal, outcome in zip(signals, returns, strict=True):
        new = rebalance(model(signal)[..., 0], held)
        gains.append((new * outcome).sum(-1) - COST * (new - held).abs().sum(-1))
        held = new
    return torch.stack(gains)


signals, returns = market(2000, 20)
regression, through = nn.Linear(2, 1, bias=False), nn.Linear(2, 1, bias=False)
best_fit = torch.linalg.lstsq(signals.reshape(-1, 2), returns.reshape(-1, 1)).solution.T
regression.weight.data, through.weight.data = best_fit, best_fit.clone()

optimizer = torch.optim.Adam(through.parameters(), 1e-3)
for _ in range(25):
    optimizer.zero_grad()
    (-earnings(through, *market(64, 20)).mean()).backward()
    optimizer.step()

test, totals = market(200, 52), {}
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, model in {"least squares": regression, "trained through the layer": through}.items():
    with torch.no_grad():
        totals[name] = earnings(model, *test).mean(1).cumsum(0)
    slow, fast = model.weight[0].tolist()
    print(f"{name}: {totals[name][-1]:.1%} a year; weights {slow:.4f} slow and {fast:.4f} fast")
    axes.plot(range(1, 53), 100 * totals[name], label=name)
assert totals["trained through the layer"][-1] > 1.2 * totals["least squares"][-1]
axes.set(xlabel="week", ylabel="mean gain after costs, in %", title="200 fresh paths")
axes.legend()
figure.savefig("portfolio.png")
