"""Quantiles of the progression of diabetes as piecewise-linear functions of body-mass index."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_diabetes

import torchadmm as ta
from torchadmm import functions as fn

table, progression = (torch.tensor(a) for a in load_diabetes(return_X_y=True, scaled=False))
index, grid = table[:, 2], torch.arange(18.0, 44.0)
interpolation = (1 - (index[:, None] - grid).abs()).relu()
bends = torch.eye(len(grid)).diff(2, dim=0)

levels = torch.tensor([[0.1], [0.5], [0.9]])  # One sample for each.
objective = fn.Quantile(levels, progression) @ interpolation + fn.L1(4.0) @ bends
trends = ta.solve(ta.split(objective), tol=1e-5).x

below = (progression < trends @ interpolation.T).double().mean(1)
print("share of patients below each curve:", below.round(decimals=3).tolist())
assert (below - levels[:, 0]).abs().max() < 0.02

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(index, progression, ".", color="silver")
for level, trend in zip(levels.flip(0), trends.flip(0), strict=True):
    axes.plot(grid, trend, label=f"{level.item():.0%}")
axes.set(xlabel="body-mass index", ylabel="progression after one year")
axes.legend(title="quantile")
figure.savefig("quantile_trend.png")
