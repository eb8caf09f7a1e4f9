"""Each step on four problems: at its best fixed parameters, and learned by `SolvingModule`.

python -m benchmarks.signals.learning_to_solve

A cell has the distance to the solution in dB after ten iterations, on 32 fresh samples.
"""

import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import lightning
import skimage.data
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import torchadmm as ta
from benchmarks.timing import header, row
from torchadmm_training import SolvingModule

DEPTH, UPDATES = 10, 100
STEPS: dict[str, Callable[[], ta.Step]] = {
    "ADMM": lambda: ta.ADMM(learn=True),
    "SymmetricADMM": lambda: ta.SymmetricADMM(learn=True),
    "ProximalADMM": lambda: ta.ProximalADMM(D=0.01, learn=("beta", "D")),
    "LinearizedADMM": lambda: ta.LinearizedADMM(learn=True),
    "IndefiniteADMM": lambda: ta.IndefiniteADMM(D=0.01, learn=True),
    "PredictionCorrection": lambda: ta.PredictionCorrection(learn=True),
    "DescentADMM": lambda: ta.DescentADMM(learn=True),
}


def problems() -> Iterator[tuple[str, Callable[..., Any], Tensor]]:
    """Each with its layer, and 160 inputs."""
    A = torch.nn.functional.normalize(torch.randn(50, 100), dim=0)
    x = torch.randn(160, 100) * (torch.rand(160, 100) < 0.1)
    yield "lasso", lambda **k: ta.nn.Lasso(A, 0.1, **k), x @ A.T + 0.01 * torch.randn(160, 50)
    tiles = torch.tensor(skimage.data.camera() / 255).float().unfold(0, 16, 16).unfold(1, 16, 16)
    tiles = tiles.flatten(0, 1)[torch.randperm(1024)[:160]]
    tiles = tiles - tiles.mean((1, 2), keepdim=True) + 0.1 * torch.randn_like(tiles)
    yield "total variation", lambda **k: ta.nn.TotalVariation(0.1, **k), tiles
    samples = torch.randn(160, 30, 8) @ (torch.eye(8) + 0.5 * torch.eye(8).roll(1, 0))
    yield "graphical lasso", lambda **k: ta.nn.GraphicalLasso(0.1, **k), samples.mT @ samples / 30
    atoms = ta.operators.FilterBank(torch.randn(4, 3, 3) / 3, (16, 16)).H
    yield "convolutional lasso", lambda **k: ta.nn.Lasso(atoms, 0.1, **k), tiles


def scores(layer: Any, inputs: Tensor, solutions: Tensor) -> str:
    training = DataLoader(TensorDataset(inputs[32:], solutions[32:]), 16, shuffle=True)
    test = DataLoader(TensorDataset(inputs[:32], solutions[:32]), 32)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_steps=UPDATES, enable_model_summary=False, **quiet)
    trainer.fit(module := SolvingModule(layer), training)
    (found,) = trainer.validate(module, test, verbose=False)
    return f"{found['fixed_db']:.0f}, {found['validation_db']:.0f}".replace("-", "−")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    cases = [(name, make, y, make(tol=1e-6)(y.double())) for name, make, y in problems()]
    header("tuned, learned", *(case[0] for case in cases))
    for name, step in STEPS.items():
        cells = [
            scores(make(step=ta.Unrolled(step(), DEPTH), iterations=DEPTH), inputs, solutions)
            for _, make, inputs, solutions in cases
        ]
        row(f"`{name}`", *cells)
