"""`torchadmm evaluate` for a model of images."""

import argparse
import time

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from .console import progress_bar
from .imaging import load_images, measure_images, peak_of, plain_inverse, psnr


@torch.no_grad()
def evaluate_images(network: ta.nn.ImageRecovery, options: argparse.Namespace) -> None:
    if options.measurements is not None:
        raise ValueError("--measurements is for sparse signals; images are measured by the model")
    if len(network.operator.in_shape or ()) > 2:
        raise ValueError("evaluate scores grey images, and this model's have channels")
    images, rng = load_images(options.signals, "images"), np.random.default_rng(options.seed)
    snr = network.snr if options.snr is None else options.snr
    peak, scores, seconds = peak_of(list(images.values())), [], 0.0
    operators = {name: _operator_for(network.operator, x, name) for name, x in images.items()}
    for name, image in progress_bar(images.items(), unit="image", desc="evaluate"):
        A, (height, width) = operators[name], image.shape
        rows, columns = A.in_shape or image.shape
        padded = torch.nn.functional.pad(image, (0, columns - width, 0, rows - height))
        y, start = measure_images(A, padded, snr, rng), time.perf_counter()
        ours = network(y.to(options.device), A).cpu()
        seconds += time.perf_counter() - start
        estimates = (ours, plain_inverse(A, y, snr))
        scores.append([float(psnr(x[:height, :width], image, peak)) for x in estimates])
    noise = "no noise" if snr is None else f"SNR {snr:g} dB"
    counted = f"{len(images)} image{'s' * (len(images) > 1)}"
    print(f"PSNR in dB of {counted}, with peak {peak:.4g} and {noise}")
    print(f"{'mean':>8}{'median':>8}{'worst':>8}")
    labels = (f"the model, {seconds / len(images):.2g} s an image", "the plain inverse")
    for each, label in zip(np.array(scores).T, labels, strict=True):
        print(f"{each.mean():8.2f}{np.median(each):8.2f}{each.min():8.2f}  {label}")


def _operator_for(A: ta.operators.Operator, image: Tensor, name: str) -> ta.operators.Operator:
    """On the CPU. For blocks, at the size of the image once it is padded with zeros."""
    shape = tuple(image.shape)
    if isinstance(A, ta.operators.Blockwise):
        counts = [-(-size // side) for size, side in zip(shape, A.block, strict=True)]
        return A.for_output((*counts, len(A.matrix))).prepared_for(image)
    A = A.for_output(shape).prepared_for(image)
    if A.in_shape not in (None, shape):
        raise ValueError(
            f"{name} has shape {shape}, but the model measures images of shape {A.in_shape}. Crop "
            "it, or give a mask of its size with --fourier_mask or --pixel_mask."
        )
    if image.is_complex() and isinstance(A, ta.operators.MaskedFourier):
        return ta.operators.MaskedFourier(A.mask)
    return A
