"""`torchadmm evaluate` for a model of images."""

import argparse
import math
import time

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..runs.console import progress_bar
from ..runs.scores import noise_label, print_scores
from .instruments import replacement
from .measuring import load_images, measure_images, peak_of, plain_inverse, psnr, with_phase
from .sensing import KINDS, chosen_sensing


@torch.no_grad()
def evaluate_images(network: ta.nn.ImageRecovery, options: argparse.Namespace) -> None:
    images, rng = load_images(options.signals, "images"), np.random.default_rng(options.seed)
    snr = network.snr if options.snr is None else options.snr
    snr, own = None if snr == math.inf else snr, network.operator
    if sensing := chosen_sensing({kind: getattr(options, kind) for kind in KINDS}, "--"):
        sensing = sensing.for_shape(tuple(next(iter(images.values())).shape))
    own = replacement(own, sensing, options.boundary)
    if len(own.in_shape or ()) > 2:
        raise ValueError("evaluate scores grey images, and this model's have channels")
    peak, scores, seconds = peak_of(list(images.values())), [], 0.0
    operators = {name: _operator_for(own, x, name) for name, x in images.items()}
    for name, image in progress_bar(images.items(), unit="image", desc="evaluate"):
        A, (height, width) = operators[name], image.shape
        rows, columns = A.in_shape or image.shape
        padded = torch.nn.functional.pad(image, (0, columns - width, 0, rows - height))
        y, start = measure_images(A, padded, snr, rng), time.perf_counter()
        ours = network(y.to(options.device), A).cpu()
        seconds += time.perf_counter() - start
        estimates = (ours, plain_inverse(A, y, snr))
        scores.append([float(psnr(x[:height, :width], image, peak)) for x in estimates])
    counted = f"{len(images)} image{'s' * (len(images) > 1)}"
    labels = (f"the model, {seconds / len(images):.2g} s an image", "the plain inverse")
    summaries = [(each.mean(), np.median(each), each.min()) for each in np.array(scores).T]
    title = f"PSNR in dB of {counted}, with peak {peak:.4g} and {noise_label(snr)}"
    print_scores(title, dict(zip(labels, summaries, strict=True)), 2)


def _operator_for(A: ta.operators.Operator, image: Tensor, name: str) -> ta.operators.Operator:
    """On the CPU. For blocks, at the size of the image once it is padded with zeros."""
    shape = tuple(image.shape)
    if isinstance(A, ta.operators.Blockwise):
        counts = [-(-size // side) for size, side in zip(shape, A.block, strict=True)]
        return A.for_output((*counts, len(A.matrix))).prepared_for(image)
    if isinstance(A, ta.operators.Convolution) and len(A.in_shape) == len(shape):
        A = ta.operators.Convolution(A.kernel, shape, boundary=A.boundary)
    A = A.prepared_for(image)
    if A.in_shape not in (None, shape):
        raise ValueError(
            f"{name} has shape {shape}, but the model measures images of shape {A.in_shape}. Crop "
            "it, or give a mask of its size with --fourier_mask or --pixel_mask."
        )
    return with_phase(A) if image.is_complex() else A
