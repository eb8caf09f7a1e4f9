"""What `fit` trains for images, for how long, and what it reports."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchadmm as ta

from ..runs.console import say
from ..runs.drawn_data import Batch
from .data import CROP_SIZE, ImageData
from .measuring import plain_inverse, psnr
from .module import ImageModule
from .sensing import KINDS

_IMAGE_PIXELS = 2.3e7
"""In all the crops of a run: about ten minutes' worth on one core."""


class ImageJob:
    # Most of the gain comes late, as the rate falls.
    may_stop = False

    def __init__(self, config: Any) -> None:
        data, model = config.data, config.model
        if data.images is None:
            kind = next(kind for kind in KINDS if data[kind] is not None)
            raise ValueError(f"data.{kind} needs data.images, the pictures to train on")
        self.data = ImageData(
            data.images,
            **{kind: data[kind] for kind in KINDS},
            snr=data.snr,
            crop_size=CROP_SIZE if data.crop_size is None else data.crop_size,
            batch_size=1 if data.batch_size is None else data.batch_size,
            seed=data.seed,
        )
        sizes = [" × ".join(map(str, f(self.data.sizes, key=math.prod))) for f in (min, max)]
        say(f"read {len(self.data.sizes)} images, of {' to '.join(dict.fromkeys(sizes))} pixels")
        self.snr = self.data.snr and sum(self.data.snr) / 2
        torch.manual_seed(data.seed)
        width = {} if model.width is None else {"width": model.width}
        network = ta.nn.ImageRecovery(self.data.operator, model.depth, snr=self.snr, **width)
        self.module = ImageModule(network, self.data.peak, model.learning_rate)
        steps = round(_IMAGE_PIXELS / math.prod(self.data.crop_shape), -2)
        self.limits = {"max_steps": int(min(max(steps, 300), 3000)), "max_time": {"minutes": 14}}

    def plot(self, batch: Batch, before: Tensor) -> Figure:
        estimates = self.module(batch["measurements"])
        return _plot_images(batch["signals"], self._plain(batch), estimates, self.data.peak)

    def conclude(self, batch: Batch, before: float, after: float, folder: Path) -> None:
        plain = psnr(self._plain(batch), batch["signals"], self.data.peak).mean()
        print(f"PSNR of the plain inverse: {plain:.2f} dB")
        print(f"PSNR before training: {-before:.2f} dB")
        print(f"PSNR after training: {-after:.2f} dB")

    def _plain(self, batch: Batch) -> Tensor:
        return plain_inverse(batch["operator"], batch["measurements"], self.snr)


def _plot_images(images: Tensor, plain: Tensor, ours: Tensor, peak: float) -> Figure:
    """For up to three held-out images: the truth, the plain inverse, ours, and our error."""
    count = min(len(images), 3)
    figure = Figure(figsize=(12, 3 * count), layout="constrained")
    rows = figure.subplots(count, 4, squeeze=False)
    for axes, truth, inverse, estimate in zip(rows, images, plain, ours, strict=False):
        pictures = {"truth": truth} | {
            f"{name}, {psnr(x, truth, peak):.1f} dB": x
            for name, x in (("plain inverse", inverse), ("ours", estimate))
        }
        shown = torch.abs if estimate.is_complex() else torch.real
        low, high = min(float(shown(truth).min()), 0), float(shown(truth).max())
        for axis, (title, picture) in zip(axes, pictures.items(), strict=False):
            axis.imshow(shown(picture).numpy(), "gray", vmin=low, vmax=high)
            axis.set(title=title)
        figure.colorbar(
            axes[3].imshow((estimate - truth).abs().numpy(), "magma", vmin=0), shrink=0.8
        )
        axes[3].set(title="our error")
        for axis in axes:
            axis.set_axis_off()
    return figure
