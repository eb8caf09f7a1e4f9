import numpy as np
import pytest
import torch
from PIL import Image

from torchadmm_training import RecoveryData
from torchadmm_training.runs.scores import pooled_decibels
from torchadmm_training.signals.bases import load_basis
from torchadmm_training.signals.patches import read_images

from ..helpers import close


def test_the_defaults_are_the_standard_test():
    data = RecoveryData(snr=30)
    batch = data.validation_batch()
    x, clean = batch["signals"], batch["signals"] @ data.matrix.T
    assert (data.matrix.shape, x.shape) == ((250, 500), (1000, 500))
    close(data.matrix.norm(dim=0), torch.ones(500), 1e-5)
    assert (x != 0).float().mean() == pytest.approx(0.1, abs=0.002)
    assert x[x != 0].std() == pytest.approx(1, abs=0.02)
    assert 20 * (clean.norm() / (batch["measurements"] - clean).norm()).log10() == pytest.approx(
        30, abs=0.1
    )


def test_ranges_are_drawn_for_each_batch():
    batches = RecoveryData(density=(0.05, 0.3)).train_dataloader()
    shares = [float((batch["signals"] != 0).float().mean()) for batch in batches]
    assert 0.04 < min(shares) < 0.07
    assert 0.28 < max(shares) < 0.31


def test_held_out_signals_are_not_trained_on(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(1.0, 201).reshape(50, 4))
    data = RecoveryData(signals=str(tmp_path / "x.npy"))
    held = set(data.validation_batch()["signals"][:, 0].tolist())
    seen = {first for batch in data.train_dataloader() for first in batch["signals"][:, 0].tolist()}
    assert (len(held), len(seen), held & seen) == (5, 45, set())


def test_pictures_of_any_depth_have_the_same_grey_levels(tmp_path):
    levels = np.arange(256).reshape(16, 16)
    Image.fromarray(levels.astype(np.uint8)).convert("RGB").save(tmp_path / "a.png")
    Image.fromarray((257 * levels).astype(np.uint16)).save(tmp_path / "b.png")
    for image in read_images(tmp_path, 16):
        close(image, levels / 255, 1e-6)


def test_a_flat_patch_has_one_coefficient():
    close(torch.ones(16) @ load_basis("dct", (4, 4)), [4] + [0] * 15, 1e-6)


def test_with_a_range_each_draw_counts_alike():
    draws = RecoveryData(columns=20, snr=(20, 60)).validation_batch()["draws"]
    errors = torch.where(draws < 10, 1e-2, 1e-6)
    assert pooled_decibels(errors, torch.ones(1000), draws) == pytest.approx(-40, abs=1e-3)
    assert "draws" not in RecoveryData(columns=20, snr=20).validation_batch()


def test_at_one_density_a_quarter_of_the_training_batches_are_denser():
    def shares(**options):
        batches = RecoveryData(**options).train_dataloader()
        return torch.stack([(batch["signals"] != 0).float().mean() for batch in batches])

    assert 0.12 < (shares() > 0.106).float().mean() < 0.35
    assert 0.15 < shares().max() < 0.167
    assert shares(density_margin=0).max() < 0.106
