"""`torchadmm fit` on a real electrocardiogram, with and without the signals.

python -m benchmarks.signals.heartbeat FILE

FILE holds the array `ecg` of scipy.datasets.electrocardiogram, in the recorder's counts. Finished
runs in runs/heartbeat are reused.
"""

import sys
from pathlib import Path

import numpy as np
import torch

from benchmarks.signals.baselines import nmse
from benchmarks.signals.own_matrix import trained
from benchmarks.timing import header, row
from torchadmm_training.signals.baseline import tuned_lasso
from torchadmm_training.signals.bases import load_basis
from torchadmm_training.signals.linear import tuned_linear
from torchadmm_training.signals.tables import measure

if __name__ == "__main__":
    torch.set_grad_enabled(False)
    ecg, rng = (np.load(sys.argv[1])["ecg"] - 1024.0) / 200, np.random.default_rng(0)
    windows = torch.tensor(ecg).float().unfold(0, 192, 1)
    A = torch.tensor(rng.choice([-1.0, 1.0], (64, 192)) / 8).float()
    examples, x = windows[:85808:16].contiguous(), windows[86400::48].contiguous()
    y, measured = (measure(A, signals, 40, rng) for signals in (x, examples))

    def score(estimates: torch.Tensor) -> str:
        return f"{nmse(estimates, x):.1f}".replace("-", "−")

    header("an ECG, from 64 of 192", "NMSE", "error estimated within a factor of 2", "seconds")
    for name, arrays, options in (
        ("ours, from signals", {"signals": examples}, ["--data.snr=40"]),
        ("ours, from measurements alone", {"measurements": measured}, ["--data.basis=dct"]),
    ):
        model, seconds = trained(Path("runs/heartbeat", name), {"matrix": A, **arrays}, *options)
        found, estimated = model.recover(y)
        factors = (found - x).norm(dim=1) / found.norm(dim=1) / estimated
        row(name, score(found), f"{(factors.log2().abs() <= 1).float().mean():.0%}", seconds)
    row("the linear estimate", score(tuned_linear(A, examples, y, x).estimates), "", "")
    row("the lasso in the DCT", score(tuned_lasso(A, load_basis("dct", (192,)), y, x)[0]), "", "")
