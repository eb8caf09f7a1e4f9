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
from ..runs.folder import model_file
from ..runs.noise import snr_range
from .data import CROP_SIZE, ImageData
from .measuring import plain_inverse, psnr
from .mixed_data import MixedData
from .module import ImageModule
from .sensing import KINDS

_IMAGE_PIXELS = 3.2e7
"""In all the crops of a run: about twelve minutes' worth on one core."""


class ImageJob:
    # Most of the gain comes late, as the rate falls.
    may_stop = False

    def __init__(self, config: Any) -> None:
        data, model = config.data, config.model
        if data.images is None:
            kind = next(kind for kind in (*KINDS, "operators") if data[kind] is not None)
            raise ValueError(f"data.{kind} needs data.images, the pictures to train on")
        self.data = _data(data)
        pictures = self.data.pictures
        sizes = [" × ".join(map(str, f(pictures.sizes, key=math.prod))) for f in (min, max)]
        say(
            f"read {len(pictures.sizes)} images, of {' to '.join(dict.fromkeys(sizes))} pixels"
            + f"; {len(pictures.on_disk)} more files are read as they are needed"
            * bool(pictures.on_disk)
        )
        snr = snr_range(data.snr) if data.operators is None else None
        self.snr = snr and sum(snr) / 2
        torch.manual_seed(data.seed)
        network = _network(model, self.data.operator, snr[0] if snr and snr[0] == snr[1] else None)
        self.module = ImageModule(network, self.data.peak, model.learning_rate)
        steps = round(_IMAGE_PIXELS / math.prod(self.data.crop_shape), -2)
        self.limits = {"max_steps": int(min(max(steps, 300), 4000)), "max_time": {"minutes": 14}}

    def plot(self, batch: Batch, before: Tensor) -> Figure:
        estimates = self.module.network(batch["measurements"], noise=batch.get("noise"))
        return _plot_images(batch["signals"], self._plain(batch), estimates, self.data.peak)

    def conclude(self, batch: Batch, before: float, after: float, folder: Path) -> None:
        if "others" not in batch:
            plain = psnr(self._plain(batch), batch["signals"], self.data.peak).mean()
            print(f"PSNR of the plain inverse: {plain:.2f} dB")
        print(f"PSNR before training: {-before:.2f} dB")
        print(f"PSNR after training: {-after:.2f} dB")

    def _plain(self, batch: Batch) -> Tensor:
        return plain_inverse(batch["operator"], batch["measurements"], self.snr)


def _data(data: Any) -> ImageData | MixedData:
    side = CROP_SIZE if data.crop_size is None else data.crop_size
    count, files = 1 if data.batch_size is None else data.batch_size, {k: data[k] for k in KINDS}
    if data.operators is None:
        if data.kernel is not None and data.boundary is None:
            say("the blur is taken to be circular; for photographs, give --data.boundary open")
        files |= {"boundary": data.boundary or "circular", "snr": data.snr}
        return ImageData(data.images, **files, crop_size=side, batch_size=count, seed=data.seed)
    if given := [key for key in (*KINDS, "snr") if data[key] is not None]:
        raise ValueError(f"data.operators draws operators and noise, so leave out data.{given[0]}")
    return MixedData(data.images, data.operators, side, count, data.seed)


def _network(model: Any, A: ta.operators.Operator, snr: float | None) -> ta.nn.ImageRecovery:
    if model.start_from is None:
        given = {key: model[key] for key in ("width", "denoiser") if model[key] is not None}
        return ta.nn.ImageRecovery(A, model.depth, snr=snr, **given)
    if model.start_from == "pretrained":
        return ta.nn.ImageRecovery.pretrained(A, snr=snr)
    earlier = ta.load(model_file(Path(model.start_from)))
    if not isinstance(earlier, ta.nn.ImageRecovery):
        raise ValueError(f"model.start_from: {model.start_from} is not a model of images")
    network = earlier.with_operator(A)
    network.snr = snr
    return network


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
