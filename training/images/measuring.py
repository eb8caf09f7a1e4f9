"""Measuring images, and scoring what comes back."""

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta
from torchadmm._support.tensors import squared
from torchadmm.operators.base import OperatorSum, Product

from ..files.folders import read_stack
from ..files.reading import single
from ..runs.noise import noise_for

_FLAGS: dict[type, str] = {
    ta.operators.Convolution: "kernel",
    ta.operators.Blockwise: "block_matrix",
}


def load_images(source: str, name: str) -> dict[str, Tensor]:
    """By name: a folder's pictures in grey, or those along the first dimensions of an array."""
    images: dict[str, Tensor] = {}
    for key, array in read_stack(source, name, grey=True)[0].items():
        planes = single(array).reshape(-1, *array.shape[-2:])
        images |= {f"{key}[{k}]" if array.ndim > 2 else key: x for k, x in enumerate(planes, 1)}
    return images


def measure_images(
    A: ta.operators.Operator, images: Tensor, snr: float | None, rng: np.random.Generator
) -> Tensor:
    """The noise is `snr` dB below the standard deviation of the values that are measured."""
    clean = A(images)
    if snr is None:
        return clean
    measured = measured_entries(A)
    if measured is None:
        return clean + noise_for(clean, clean.flatten(-len(A.out_shape or ())), snr, rng)
    return clean + measured * noise_for(clean, clean[..., measured], snr, rng)


def last_factor(A: ta.operators.Operator) -> ta.operators.Operator:
    """The factor of a product that acts last, ignoring diagonal ones; or else A itself."""
    if not isinstance(A, Product):
        return A
    last = last_factor(A.left)
    return last_factor(A.right) if type(last) is ta.operators.Diagonal else last


def kind_of(A: ta.operators.Operator) -> str | None:
    """The flag that would give such an operator, if it is a Fourier mask, a blur or blocks."""
    if isinstance(last_factor(A), ta.operators.MaskedFourier):
        return "fourier_mask"
    return _FLAGS.get(type(A))


def with_phase(A: ta.operators.Operator) -> ta.operators.Operator:
    """With Fourier masks for complex images, in place of those for real images."""
    if isinstance(A, Product):
        return with_phase(A.left) @ with_phase(A.right)
    if isinstance(A, OperatorSum):
        return with_phase(A.first) + with_phase(A.second)
    if not isinstance(A, ta.operators.MaskedFourier):
        return A
    return ta.operators.MaskedFourier(A.mask, shape=A.in_shape)


def measured_entries(A: ta.operators.Operator) -> Tensor | None:
    """True at the entries of y that A's mask measures; None if it has no mask."""
    last = last_factor(A)
    mask = getattr(last, "mask", getattr(last, "weights", None))
    return (mask != 0).expand(A.out_shape) if mask is not None and A.out_shape else None


def plain_inverse(A: ta.operators.Operator, y: Tensor, snr: float | None) -> Tensor:
    """Least squares with a ridge of the noise's size, and no prior: zero-filling, for a mask."""
    ridge = float(A.norm()) ** 2 * (1e-4 + (0 if snr is None else 10 * 10 ** (-snr / 10)))
    return ta.functions.LeastSquares(A, y).prox(torch.zeros_like(A.adjoint(y)), 1 / ridge)


def peak_of(images: list[Tensor]) -> float:
    """1 for grey levels, and the largest magnitude for images on another scale."""
    top = max(float(image.abs().max()) for image in images)
    return top if top > 1 or 0 < top < 0.1 else 1.0


def psnr(estimates: Tensor, images: Tensor, peak: float = 1.0) -> Tensor:
    """For each image, in dB. Real estimates of nonnegative images are clipped to [0, peak]."""
    if not estimates.is_complex() and not images.is_complex() and (images >= 0).all():
        estimates = estimates.clamp(0, peak)
    return -10 * (squared((estimates - images) / peak).mean((-2, -1)) + 1e-16).log10()
