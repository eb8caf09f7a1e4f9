"""`torchadmm recover` and `evaluate` for a model of images."""

import argparse
import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..files.folders import read_stack
from ..files.pictures import Depth
from ..files.reading import single
from ..runs.console import progress_bar, say
from ..runs.scores import noise_label, print_scores
from . import measuring
from .instruments import chosen_instrument, left_out, replacement, with_conventions
from .light import estimate
from .output import Output
from .residuals import check_fit
from .sensing import KINDS, chosen_sensing
from .tasks import Instrument, Task

_PIXELS_AT_A_TIME = 2**18
_MOSTLY_NOISE = 0.45
"""The share of y at which an estimate of its noise is suspect."""
_ALL_NOISE = 0.9
"""Likewise for what plain denoising removes, as from a table of measured signals."""


class _Outcome(NamedTuple):
    """The result for a batch of images.

    Attributes:
        residuals: ‖Ax − y‖/‖y‖.
        noise: As estimated or given, unless the network holds its own.
        kind: Of that noise.
        keeps_levels: Whether they are on the scale of their measurements, unlike a sinogram's.
    """

    images: Tensor
    residuals: Tensor
    noise: Tensor | None
    kind: str
    keeps_levels: bool


@torch.no_grad()
def recover_images(network: ta.nn.ImageRecovery, options: argparse.Namespace) -> tuple[Any, str]:
    """Returns the relative residuals, and what it wrote."""
    options = with_conventions(options, network)
    arrays, depths = read_stack(options.measurements, "measurements", grey=False, finite=False)
    are_pictures = bool(depths)
    measured = {name: single(arrays.pop(name)) for name in list(arrays)}
    left_out(options, network, measured)
    instrument = chosen_instrument(options, None if options.model is None else network, measured)
    plan = []
    for name, y in measured.items():
        _check_noise(options.noise, y, name, are_pictures)
        if options.colour and y.shape[-3:-2] != (3,):
            raise ValueError(f"--colour is for shape (..., 3, H, W); {name} has {tuple(y.shape)}")
        has_colours = are_pictures and y.ndim > instrument.ndim and network.denoiser == "unet"
        colour = options.colour or has_colours
        parts = _parts(y, name, instrument, colour, options.batch_size)
        plan += [(name, part, colour) for part in parts]
    output = Output(options, are_pictures or options.colour)
    sides = {name: options.shape or y.shape[-2:] for name, y in measured.items()}
    output.plan(
        {name: (*y.shape[: -instrument.ndim], *sides[name]) for name, y in measured.items()}
    )
    outcomes: dict[str, list[_Outcome]] = {name: [] for name in measured}
    for name, y, colour in progress_bar(plan, desc="recover"):
        task = instrument.task(y, name)
        if task.assumed:
            say(f"assumed: {task.assumed}")
        rounding = depths.get(name, Depth()).rounding
        outcomes[name].append(_solved(network, task, name, colour, rounding, options))

    images = {name: _joined(outcomes[name], y, instrument) for name, y in measured.items()}
    found = [outcome for each in outcomes.values() for outcome in each]
    if not all(outcome.keeps_levels for outcome in found):
        depths = dict.fromkeys(depths, Depth())
    output.write(images, depths)
    _report(found, options.noise is None)
    return torch.cat([outcome.residuals for outcome in found]).tolist(), str(options.output)


def _check_noise(noise: float | None, y: Tensor, name: str, is_picture: bool) -> None:
    if noise is not None and noise > (peak := float(y.nan_to_num().abs().max())) > 0:
        raise ValueError(
            f"--noise {noise:g} is more than the largest value of {name}, {peak:.3g}"
            + ". A picture's levels run from 0 to 1" * is_picture
        )


def _parts(y: Tensor, name: str, instrument: Instrument, colour: bool, most: int) -> list[Tensor]:
    """The measurements, in batches that are recovered together."""
    ndim = instrument.ndim + colour
    if y.ndim < ndim:
        raise ValueError(
            f"measurements: {name} has shape {tuple(y.shape)}, but needs {ndim} dimensions"
        )
    flat = y.reshape(-1, *y.shape[-ndim:])
    count = min(most, max(_PIXELS_AT_A_TIME // flat[0].numel(), 1))
    return list(flat.split(count if instrument.is_fixed else 1))


def _solved(
    network: ta.nn.ImageRecovery,
    task: Task,
    name: str,
    colour: bool,
    rounding: float,
    options: argparse.Namespace,
) -> _Outcome:
    A, mask = task.A, measuring.measured_entries(task.A)
    y = task.y if mask is None else torch.where(mask.cpu(), task.y, 0)
    known = ~y.isnan()
    if y.isinf().any() or not known.flatten(1).any(1).all():
        raise ValueError(
            f"measurements: {name} has infinite entries, or nothing but NaN. Fill them in, or "
            "leave them out with --pixel_mask."
        )
    x, noise, kind = estimate(
        network, A, y, colour, options.noise and options.noise * task.weight, rounding
    )
    y = y.nan_to_num()
    residual = (y - A(x).cpu()) * known
    misfit, size = (t.flatten(1).to(torch.complex128).norm(dim=1) for t in (residual, y))
    expected = size * (0 if network.snr is None else 10 ** (-network.snr / 20))
    if noise is not None:
        noise = torch.as_tensor(noise).cpu().expand(len(y))
        expected = noise * math.sqrt(y[0].numel() * (1 if mask is None else mask.float().mean()))
        noise = noise / task.weight
    if A.as_diagonal() is None:
        check_fit(residual, y, expected, name, A.real_input)
        if options.noise is None and (expected > _MOSTLY_NOISE * size).any():
            say(f"warning: much of {name} seems to be noise. Check that the operator is right.")
    elif options.model is None and (misfit > _ALL_NOISE * size).all():
        say(f"warning: nearly all of {name} seems to be noise. If it is no picture, give a model.")
    keeps_levels = math.isclose(float(A(torch.ones_like(x[:1])).abs().max()), 1, rel_tol=0.05)
    residuals = torch.where(size > 0, misfit / size, 0)
    return _Outcome(task.finish(x), residuals, noise, kind, keeps_levels)


def _joined(outcomes: list[_Outcome], y: Tensor, instrument: Instrument) -> Tensor:
    """All images, with the leading dimensions of y."""
    x, leading = torch.cat([outcome.images for outcome in outcomes]), y.shape[: -instrument.ndim]
    channels = x.shape[:-2].numel() // leading.numel()
    return x.reshape(*leading, *[channels] * (channels > 1), *x.shape[-2:])


def _report(outcomes: list[_Outcome], is_estimated: bool) -> None:
    if noises := [outcome.noise for outcome in outcomes if outcome.noise is not None]:
        ends = dict.fromkeys(f"{float(end):.2g}" for end in torch.cat(noises).aminmax())
        kind = " or ".join(dict.fromkeys(k for o in outcomes for k in o.kind.split(" or ")))
        source = "as estimated (see --noise)" if is_estimated else "as given"
        say(f"assumed: {kind} of standard deviation {' to '.join(ends)}, {source}")


@torch.no_grad()
def evaluate_images(network: ta.nn.ImageRecovery, options: argparse.Namespace) -> None:
    images, rng = (
        measuring.load_images(options.signals, "images"),
        np.random.default_rng(options.seed),
    )
    snr = network.snr if options.snr is None else options.snr
    snr, own = None if snr == math.inf else snr, network.operator
    if sensing := chosen_sensing({kind: getattr(options, kind) for kind in KINDS}, "--"):
        sensing = sensing.for_shape(tuple(next(iter(images.values())).shape))
    own = replacement(own, sensing, options.boundary)
    if len(own.in_shape or ()) > 2:
        raise ValueError("evaluate scores grey images, and this model's have channels")
    peak, scores, seconds = measuring.peak_of(list(images.values())), [], 0.0
    operators = {name: _operator_for(own, x, name) for name, x in images.items()}
    for name, image in progress_bar(images.items(), unit="image", desc="evaluate"):
        A, (height, width) = operators[name], image.shape
        rows, columns = A.in_shape or image.shape
        padded = torch.nn.functional.pad(image, (0, columns - width, 0, rows - height))
        y, start = measuring.measure_images(A, padded, snr, rng), time.perf_counter()
        ours = network(y.to(options.device), A).cpu()
        seconds += time.perf_counter() - start
        estimates = (ours, measuring.plain_inverse(A, y, snr))
        scores.append([float(measuring.psnr(x[:height, :width], image, peak)) for x in estimates])
    counted = f"{len(images)} image{'s' * (len(images) > 1)}"
    labels = (f"the model, {seconds / len(images):.2g} s an image", "the plain inverse")
    summaries = [(each.mean(), np.median(each), each.min()) for each in np.array(scores).T]
    title = f"PSNR in dB of {counted}, with peak {peak:.4g} and {noise_label(snr)}"
    print_scores(title, dict(zip(labels, summaries, strict=True)), 2)


def _operator_for(A: Any, image: Tensor, name: str) -> ta.operators.Operator:
    """On the CPU. For blocks, at the size of the image once it is padded with zeros."""
    shape = tuple(image.shape)
    if measuring.kind_of(A) == "block_matrix":
        counts = [-(-size // side) for size, side in zip(shape, A.block, strict=True)]
        return A.for_output((*counts, len(A.matrix)))._prepared_for(image)
    if measuring.kind_of(A) == "kernel" and len(A.in_shape) == len(shape):
        A = ta.operators.Convolution(A.kernel, shape, boundary=A.boundary)
    A = A._prepared_for(image)
    if A.in_shape not in (None, shape):
        raise ValueError(
            f"{name} has shape {shape}, but the model measures images of shape {A.in_shape}. Crop "
            "it, or give a mask of its size with --fourier_mask or --pixel_mask."
        )
    return measuring.with_phase(A) if image.is_complex() else A
