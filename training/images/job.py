"""What `fit` trains for images, for how long, and what it reports."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch
from ..runs.console import say
from ..runs.folder import model_file
from ..runs.job import Job, given
from ..runs.noise import snr_range
from .data import ImageData
from .measuring import plain_inverse, psnr
from .mixed_data import MixedData
from .module import ImageModule
from .sensing import KINDS

_IMAGE_PIXELS = 3.2e7
"""In all the crops of a run: about twelve minutes' worth on one core."""


class ImageJob(Job):
    def __init__(self, config: Any) -> None:
        data, model = config.data, config.model
        if data.images is None:
            kind = min(given(data, *KINDS, "operators"))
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

    def report(self, figure: Figure, batch: Batch, before: Tensor, after: Tensor) -> list[str]:
        y, truth, peak = batch["measurements"], batch["signals"], self.data.peak
        plain = plain_inverse(batch["operator"], y, self.snr)
        _plot(figure, truth, plain, self.module.network(y, noise=batch.get("noise")), peak)
        scores = {"before training": -before[-1], "after training": -after[-1]}
        if "others" not in batch:
            scores = {"of the plain inverse": psnr(plain, truth, peak).mean()} | scores
        return [f"PSNR {name}: {score:.2f} dB" for name, score in scores.items()]


def _data(data: Any) -> ImageData | MixedData:
    common, own = (
        given(data, "images", "crop_size", "batch_size", "seed"),
        given(data, *KINDS, "snr"),
    )
    if data.operators is None:
        if data.kernel is not None and data.boundary is None:
            say("the blur is taken to be circular; for photographs, give --data.boundary open")
        return ImageData(**common, **own, **given(data, "boundary"))
    if own:
        raise ValueError(f"data.operators draws operators and noise, so leave out data.{min(own)}")
    return MixedData(operators=data.operators, **common)


def _network(model: Any, A: ta.operators.Operator, snr: float | None) -> ta.nn.ImageRecovery:
    if model.start_from is None:
        return ta.nn.ImageRecovery(A, snr=snr, **given(model, "depth", "width", "denoiser"))
    if model.start_from == "pretrained":
        return ta.nn.ImageRecovery.pretrained(A, snr=snr)
    earlier = ta.load(model_file(Path(model.start_from)))
    if not isinstance(earlier, ta.nn.ImageRecovery):
        raise ValueError(f"model.start_from: {model.start_from} is not a model of images")
    network = earlier.with_operator(A)
    network.snr = snr
    return network


def _plot(figure: Figure, images: Tensor, plain: Tensor, ours: Tensor, peak: float) -> None:
    """For up to three held-out images: the truth, the plain inverse, ours, and our error."""
    count = min(len(images), 3)
    figure.set_size_inches(12, 3 * count)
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
