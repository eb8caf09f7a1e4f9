"""Recovers a nerve cell's real membrane potential from 40 measurements of each 120 samples.

The signal is not sparse, and no basis is given: `torchadmm fit` learns what it needs from examples.
The recording is sample data of matplotlib.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import torchadmm as ta
from torchadmm_training.cli import main

LENGTH, ROWS = 120, 40

recording = np.fromfile(cbook.get_sample_data("membrane.dat", asfileobj=False), np.float32)
windows = np.lib.stride_tricks.sliding_window_view(recording - recording.mean(), LENGTH)
examples, signals = windows[:8400:2], windows[8600:10400:LENGTH]
rng = np.random.default_rng(0)
A = rng.choice([-1.0, 1.0], (ROWS, LENGTH))
y = signals @ A.T
y += 0.01 * y.std() * rng.standard_normal(y.shape)

with tempfile.TemporaryDirectory() as folder:
    np.save(f"{folder}/A.npy", A)
    np.save(f"{folder}/examples.npy", examples)
    files = [f"--data.matrix={folder}/A.npy", f"--data.signals={folder}/examples.npy"]
    run = ["--trainer.max_steps=200", f"--trainer.default_root_dir={folder}/run"]
    main(["fit", *files, "--data.snr=40", *run])
    network = ta.load(f"{folder}/run/model.pt").requires_grad_(False)

untrained = ta.nn.SparseRecovery(A, 1, covariance=network.covariance).requires_grad_(False)
estimates = {"the linear estimate": untrained(y).numpy(), "learned ADMM": network(y).numpy()}
errors = [
    20 * np.log10(np.linalg.norm(x - signals) / np.linalg.norm(signals)) for x in estimates.values()
]
assert errors[1] < errors[0] - 3

figure, panels = plt.subplots(2, figsize=(9, 4.5), layout="constrained", sharex=True, sharey=True)
for axes, (name, x), error in zip(panels, estimates.items(), errors, strict=True):
    axes.plot(signals[:4].ravel(), color="silver", linewidth=3, label="recorded")
    axes.plot(x[:4].ravel(), linewidth=1, label="recovered")
    axes.set(title=f"{name}: NMSE {error:.1f} dB", ylabel="potential")
panels[0].legend(loc="upper left")
panels[1].set(xlabel="sample")
figure.savefig("membrane.png")
