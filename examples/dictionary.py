"""Learns a dictionary from the patches of a photograph."""

import itertools
import time
from collections.abc import Iterator

import matplotlib.pyplot as plt
import skimage
import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchadmm as ta

WEIGHT, ATOMS, PATCHES, ROUNDS = 0.15, 256, 5000, 30


def patches(count: int) -> Tensor:
    """Of 8 × 8 pixels, without their means and of unit length."""
    rows = torch.tensor(skimage.data.camera()).float().unfold(0, 8, 1).unfold(1, 8, 1).flatten(0, 1)
    rows = rows.flatten(1)[rows.flatten(1).std(1) > 15]  # The flat ones hold only noise.
    rows = rows[torch.randperm(len(rows))[:count]]
    return normalize(rows - rows.mean(1, keepdim=True))


def objective(atoms: Tensor, signals: Tensor) -> float:
    layer = ta.nn.Lasso(atoms, WEIGHT)
    return float(layer.problem(signals).objective(layer.solve(signals).state).mean())


def rounds(signals: Tensor) -> Iterator[Tensor]:
    """The atoms, as columns, after each coding of the signals."""
    atoms = signals[:ATOMS].T.clone()
    layer = ta.nn.Lasso(atoms, WEIGHT)
    while True:
        codes = layer(signals)
        # Projected gradient steps on the misfit, with these codes fixed.
        gram, moment = codes.T @ codes, signals.T @ codes
        for _ in range(20):
            atoms -= (atoms @ gram - moment) / gram.abs().sum(0).clamp(min=1e-6)
            atoms /= atoms.norm(dim=0).clamp(min=1)
        yield atoms


if __name__ == "__main__":
    torch.manual_seed(0)
    signals, start = patches(PATCHES), time.perf_counter()
    *_, atoms = itertools.islice(rounds(signals), ROUNDS)
    took = time.perf_counter() - start
    before, after = objective(signals[:ATOMS].T, signals), objective(atoms, signals)
    print(f"The objective fell from {before:.4f} to {after:.4f} in {took:.1f} s")
    assert after < 0.95 * before

    usage = ta.nn.Lasso(atoms, WEIGHT)(signals).abs().sum(0)
    tiles = atoms.T[usage.argsort(descending=True)].reshape(8, 32, 8, 8)
    tiles = torch.nn.functional.pad(tiles / tiles.abs().amax((2, 3), True), (0, 1, 0, 1), value=1)
    figure, axes = plt.subplots(figsize=(9, 2.6), layout="constrained")
    axes.imshow(tiles.transpose(1, 2).reshape(72, -1), cmap="gray")
    axes.set_title("The 256 atoms, the most used first")
    axes.set_axis_off()
    figure.savefig("dictionary.png", dpi=100)
