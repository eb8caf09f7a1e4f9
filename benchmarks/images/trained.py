"""Rebuilds the table of image recovery: trains each network with `torchadmm fit`, and scores it.

python -m benchmarks.images.trained DATA [TASK...]

DATA holds mri/chest/, mri/brain/, mri/mask_20.npy, photographs/train/, photographs/set11/ and
photographs/phi_25.npy; docs/benchmarks.md says where they come from. Two networks train at a time,
each on one core. Finished runs in --folder are reused, so delete it to train from scratch.
"""

import argparse
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta
from benchmarks.timing import header, row
from torchadmm import functions as fn
from torchadmm import operators as op
from torchadmm_training.images.measuring import load_images, measure_images, plain_inverse, psnr

TV_WEIGHTS = [1e-4, 2e-4, 4e-4, 8e-4, 1.6e-3, 3.2e-3]
PUBLISHED = {
    "mri": "ADMM-Net 37.19; ISTA-Net+ 38.70; CGPD-CSNet 39.54",
    "blocks": "ISTA-Net+ 32.44; DP-DUN 34.75",
}


class Task(NamedTuple):
    training: str
    test: str
    kind: str
    values: Any
    snr: float | None = None


def tasks(data: Path) -> dict[str, Task]:
    taps = np.exp(-((np.arange(-6, 7) / 1.6) ** 2) / 2)
    photographs = "photographs/train", "photographs/set11"
    pixels = np.random.default_rng(0).random((256, 256)) < 0.3
    return {
        "mri": Task("mri/chest", "mri/brain", "fourier_mask", np.load(data / "mri/mask_20.npy")),
        "blocks": Task(*photographs, "block_matrix", np.load(data / "photographs/phi_25.npy")),
        "deblurring": Task(*photographs, "kernel", np.outer(taps, taps) / taps.sum() ** 2, 30),
        "inpainting": Task(*photographs, "pixel_mask", pixels),
    }


def train(task: Task, data: Path, folder: Path) -> None:
    if (folder / "model.pt").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "operator.npy", task.values)
    command = [
        sys.executable,
        "-m",
        "torchadmm_training",
        "fit",
        f"--data.images={data / task.training}",
    ]
    command += [f"--data.{task.kind}={folder}/operator.npy", f"--trainer.default_root_dir={folder}"]
    command += [f"--data.snr={task.snr}"] * (task.snr is not None)
    start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)
    (folder / "minutes.txt").write_text(f"{(time.perf_counter() - start) / 60:.1f}")


def operator_for(task: Task, image: Tensor) -> op.Operator:
    values, shape = torch.tensor(task.values).float(), tuple(image.shape)
    if task.kind == "block_matrix":
        return op.Blockwise(values, tuple(-(-side // 33) * 33 for side in shape))
    if task.kind == "pixel_mask":
        return op.Weighting(values.repeat(shape[0] // 256, shape[1] // 256), shape)
    return (
        op.Convolution(values, shape)
        if task.kind == "kernel"
        else op.MaskedFourier(values, real=True)
    )


def total_variation(A: op.Operator, y: Tensor, weight: float) -> Tensor:
    if isinstance(A, op.Convolution):
        return ta.nn.TotalVariation(weight, kernel=A.kernel, periodic=True, tol=1e-2)(y)
    fit = fn.LeastSquares(op.Diagonal(A.weights), y) @ op.Identity(shape=A.in_shape)
    edges = weight * fn.GroupL1(dim=-3) @ op.FiniteDifference(A.in_shape)
    return ta.solve(ta.split(fit + edges), tol=1e-2).x


@torch.no_grad()
def score(name: str, task: Task, data: Path, folder: Path) -> None:
    model, rng, cases = ta.load(folder / "model.pt"), np.random.default_rng(0), []
    for image in load_images(str(data / task.test), "images").values():
        A, (height, width) = operator_for(task, image), image.shape
        margins = (0, A.in_shape[1] - width, 0, A.in_shape[0] - height)
        y = measure_images(A, torch.nn.functional.pad(image, margins), task.snr, rng)
        cases.append((image, A, y))

    def mean_psnr(method: Callable[[op.Operator, Tensor], Tensor]) -> float:
        return np.mean([psnr(method(A, y)[: len(x), : x.shape[1]], x) for x, A, y in cases])

    torch.manual_seed(0)
    untrained = ta.nn.ImageRecovery(model.operator, snr=task.snr)
    cells = [f"{mean_psnr(lambda A, y: plain_inverse(A, y, task.snr)):.2f}", ""]
    if task.kind in ("kernel", "pixel_mask"):
        scores = {w: mean_psnr(functools.partial(total_variation, weight=w)) for w in TV_WEIGHTS}
        print(name, "by total variation:", scores, file=sys.stderr)
        cells[1] = f"{max(scores.values()):.2f}"
    cells.append(f"{mean_psnr(lambda A, y: untrained(y, A)):.2f}")
    shipped = ta.nn.ImageRecovery.pretrained(model.operator, snr=task.snr)
    cells.append(f"{mean_psnr(lambda A, y: shipped(y, A)):.2f}")
    start = time.perf_counter()
    cells.append(f"{mean_psnr(lambda A, y: model(y, A)):.2f}")
    seconds = (time.perf_counter() - start) * 256**2 / sum(x.numel() for x, _, _ in cases)
    row(
        name,
        *cells,
        PUBLISHED.get(name, ""),
        (folder / "minutes.txt").read_text(),
        f"{seconds:.2f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", help="any of mri, blocks, deblurring, inpainting")
    parser.add_argument("--folder", type=Path, default=Path("runs/images"))
    options = parser.parse_args()
    known = tasks(options.data)
    chosen = {name: known[name] for name in options.tasks or known}
    with ThreadPoolExecutor(2) as pool:
        runs = [(task, options.data, options.folder / name) for name, task in chosen.items()]
        list(pool.map(lambda run: train(*run), runs))
    columns = ("plain inverse", "total variation", "untrained", "shipped", "trained")
    header("task", *columns, "published", "minutes of training", "seconds for 256 × 256")
    for name, task in chosen.items():
        score(name, task, options.data, options.folder / name)
