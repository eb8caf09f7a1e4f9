"""`torchadmm fit` on other kinds of matrix and signal, beside plain ADMM and three peers.

python -m benchmarks.signals.own_matrix [--rows 60 --columns 120] [FAMILY...]

Finished runs in --folder are reused, so delete it to train from scratch.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchadmm as ta
from benchmarks.signals.baselines import nmse, omp, train_plain_admm, vamp
from benchmarks.signals.families import FAMILIES, gaussian
from benchmarks.timing import header, row
from torchadmm_training.signals.baseline import tuned_lasso
from torchadmm_training.signals.tables import measure

SNR, EXAMPLES, TESTS = 40, 5000, 2000
WRONG = "Gaussian, matrix 10% wrong"


def trained(folder: Path, arrays: dict[str, Any], *options: str) -> tuple[Any, str]:
    """The model, and the seconds that the whole command took."""
    if not (folder / "model.pt").exists():
        folder.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-m", "torchadmm_training", "fit", *options]
        for name, values in arrays.items():
            np.save(folder / name, values)
            command += [f"--data.{name}", str(folder / f"{name}.npy")]
        start = time.perf_counter()
        command += ["--trainer.default_root_dir", str(folder)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        (folder / "seconds.txt").write_text(f"{time.perf_counter() - start:.0f}")
    return ta.load(folder / "model.pt"), (folder / "seconds.txt").read_text()


def single(values: torch.Tensor) -> torch.Tensor:
    return values.to(torch.complex64 if values.is_complex() else torch.float32)


@torch.no_grad()
def compare(name: str, options: argparse.Namespace) -> None:
    # The networks' constants were chosen on other seeds, and checked on this one.
    family, rng = FAMILIES["Gaussian" if name == WRONG else name], np.random.default_rng(2024)
    sizes = options.rows, options.columns
    A = torch.tensor(family.matrix(rng, *sizes))
    examples, x = (torch.tensor(family.signals(rng, n, sizes[1])) for n in (EXAMPLES, TESTS))
    y, folder = measure(A, x, SNR, rng), options.folder / f"{name} {sizes}"
    measured = measure(A, examples, SNR, rng)
    if name == WRONG:
        pairs = {"signals": examples, "measurements": measured}
        A = A + 0.1 * torch.tensor(gaussian(rng, *sizes))
        model, seconds = trained(folder, {"matrix": A, **pairs})
    else:
        model, seconds = trained(folder, {"matrix": A, "signals": examples}, f"--data.snr={SNR}")

    def draw() -> dict[str, torch.Tensor]:
        rows = rng.integers(EXAMPLES, size=64)
        return {"signals": single(examples[rows]), "measurements": single(measured[rows])}

    nonnegative = not examples.is_complex() and bool((examples >= 0).all())
    plain = train_plain_admm(single(A), draw, nonnegative)
    noise = y.var(-1, keepdim=True).clamp(min=1e-20) * 10 ** (-SNR / 10)
    density = float((x != 0).double().mean())
    # Each peer gets the best of its settings on the test signals themselves.
    passed = [vamp(A, y, density, k * noise, d) for k in (1, 10, 100) for d in (0.3, 0.6, 0.9)]
    errors = [
        nmse(model(single(y)), x),
        nmse(plain(single(y)), x),
        nmse(tuned_lasso(single(A), None, single(y), single(x)).estimates, x),
        *(
            min(nmse(e.nan_to_num(), x) for e in each)
            for each in (omp(A, y, [0.01, 0.015, 0.03, 0.1, 0.3]), passed)
        ),
    ]
    cells = [f"{value:.1f}".replace("-", "−") for value in (*errors, errors[2] - errors[0])]
    row(name, *cells, "reweighted" if model.reweighted else "ADMM", seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=[*FAMILIES, WRONG])
    parser.add_argument("--rows", type=int, default=60)
    parser.add_argument("--columns", type=int, default=120)
    parser.add_argument("--folder", type=Path, default=Path("runs/own_matrix"))
    arguments = parser.parse_args()
    peers = "plain learned ADMM", "lasso", "OMP", "VAMP"
    header("family", "ours", *peers, "gain over the lasso", "layers", "seconds")
    for each in arguments.families:
        compare(each, arguments)
