"""`fit` and `recover` for each kind of network, on the device that `make gpu` names."""

import numpy as np
import pytest
import torch
from lightning.pytorch.utilities import move_data_to_device
from scipy.ndimage import gaussian_filter, uniform_filter

import torchadmm as ta
from torchadmm_training import NetworkModule
from torchadmm_training.cli import main

from ..helpers import close

RNG = np.random.default_rng(0)
PICTURE = RNG.random((4, 4)).repeat(4, 0).repeat(4, 1)
BLOCKS, MASK = RNG.standard_normal((8, 16)), RNG.random((16, 16)) < 0.6
IMAGES = "--data.images=pictures.npy --data.crop_size=16"
KINDS = {
    "signals": ("--data.columns=20", RNG.standard_normal((3, 10))),
    "reweighted": ("--data.columns=20 --model.reweighted=true", RNG.standard_normal((3, 10))),
    "programs": ("--data.programs=family.npz", None),
    "blur": (f"{IMAGES} --data.kernel=kernel.npy", PICTURE),
    "blocks": (f"{IMAGES} --data.block_matrix=blocks.npy", RNG.standard_normal((4, 4, 8))),
    "scan": (f"{IMAGES} --data.fourier_mask=mask.npy:uncentred", MASK * np.fft.fft2(PICTURE) / 16),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("pictures", np.stack([PICTURE, PICTURE.T, 1 - PICTURE]))
    np.save("kernel", np.ones((3, 3)) / 9)
    np.save("blocks", BLOCKS)
    np.save("mask", MASK)
    q, bound = 3 * RNG.standard_normal((30, 5)), np.ones(7)
    np.savez("family", P=np.ones(5), A=RNG.standard_normal((7, 5)), q=q, l=-bound, u=bound)


def recovered_alike(words, device):
    for place, output in ((device, "there.npy"), ("cpu", "here.npy")):
        main(f"recover {words} --device={place} --output={output}".split())
    close(torch.tensor(np.load("there.npy")), np.load("here.npy"), 1e-2)


def with_each_step_also_on(device, monkeypatch):
    """Lightning drives no emulated device, so a copy of its module takes each batch there."""
    start = NetworkModule.on_train_batch_start

    def also_there(module, batch, index):
        ta.save(module.network, "twin.pt")
        twin = object.__new__(type(module))
        vars(twin).update(vars(module), _modules={"network": ta.load("twin.pt").to(device)})
        loss = twin.assess(move_data_to_device(batch, device))[0]
        loss.backward()
        close(loss, module.assess(batch)[0], 2e-2)
        start(module, batch, index)

    monkeypatch.setattr(NetworkModule, "on_train_batch_start", also_there)


@pytest.mark.parametrize("kind", KINDS)
def test_fit_and_recover(kind, device, monkeypatch):
    (options, y), accelerator = KINDS[kind], device.type
    if accelerator == "emulated":
        accelerator = "cpu"
        with_each_step_also_on(device, monkeypatch)
    trainer = f"--trainer.accelerator={accelerator} --trainer.devices=1 --trainer.max_steps=2"
    main(f"fit {options} --model.depth=2 {trainer} --trainer.default_root_dir=run".split())
    if y is not None:
        np.save("y", y)
    recovered_alike("run family.npz" if y is None else "run y.npy", device)


def test_recover_with_the_shipped_prior(device):
    np.save("y", PICTURE + 0.05 * RNG.standard_normal(PICTURE.shape))
    recovered_alike("y.npy --kernel=kernel.npy", device)


TILES = uniform_filter(np.array([[0.1, 0.9], [0.6, 0.3]]).repeat(40, 0).repeat(40, 1), 3)
PHOTONS = RNG.poisson(50 * TILES) / 50
GAPS = np.where(RNG.random(TILES.shape) < 0.1, np.nan, 0)
GRAINY = TILES + 0.1 * gaussian_filter(RNG.standard_normal(TILES.shape), 0.7)
ANGLES = np.arange(0.0, 180, 15)
BLOB = np.outer(*[np.hanning(40)] * 2)
PASSED = np.exp(-ta.operators.Radon(ANGLES, 40)(BLOB).numpy() / 4)
CAPTURES = {
    "photons": (PHOTONS, "", "grows with the signal"),
    "photons with gaps": (PHOTONS + GAPS, "", "grows with the signal"),
    "blurred photons": (PHOTONS, "--kernel=kernel.npy", "grows with the signal"),
    "grain": (GRAINY, "", "correlated"),
    "letterbox": (np.pad(GRAINY, ((4, 4), (0, 0))), "--kernel=kernel.npy", "bars at the edges"),
    "dim rays": (-np.log(RNG.poisson(3e4 * PASSED) / 3e4), "--angles=angles.npy", "count less"),
}


@pytest.mark.parametrize("kind", CAPTURES)
def test_recover_under_real_noise(kind, device, capsys):
    y, flags, assumed = CAPTURES[kind]
    np.save("y", y)
    np.save("angles", ANGLES)
    recovered_alike(f"y.npy {flags}", device)
    assert assumed in capsys.readouterr().err
