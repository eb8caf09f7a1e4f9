"""The coils of an MRI scanner, and their sensitivities from the scan itself."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import as_shape, whole_number
from .._support.tensors import Shape, squared
from ..linalg.decompositions import eigh, svd
from .diagonal import Weighting

_KERNEL, _LEAST_KERNEL = 6, 3
"""Its side in frequencies. It is cut to fit a small calibration region, but not below 3."""
_SIGNAL = 0.02
"""A singular value of the calibration matrix below this share of the largest is left out."""
_OUTERMOST = 0.25
"""The share of the measured frequencies whose size bounds the noise."""
_NOISE_OVER_MEDIAN = 2.86
"""Noise has no larger singular value than so many times their median (Gavish and Donoho, "The
Optimal Hard Threshold for Singular Values is 4/√3", 2014)."""
_OBJECT = 0.8
"""The eigenvalue is 1 within the object. Below this, a pixel is taken to be outside."""
_ENTRIES_AT_A_TIME = 2**22


class Coils(Weighting, declares={}):
    """What each coil of a scanner sees: the image times that coil's sensitivity.

    A scan is `MaskedFourier(mask) @ Coils(maps)`, or the same with `NonuniformFourier`.

    Args:
        maps: Shape (..., coils, *shape). Any further dimensions are batch dimensions.
        shape: The shape of one image or volume; by default, the last two sizes of `maps`.

    Shape:
        (..., *shape) to (..., coils, *shape).
    """

    def __init__(self, maps: Any, shape: Shape | int | None = None) -> None:
        maps = as_tensor(maps, "maps")
        shape = as_shape(tuple(maps.shape[-2:]) if shape is None else shape)
        if maps.ndim <= len(shape):
            raise ValueError(f"maps must have shape (..., coils, *shape); got {tuple(maps.shape)}")
        super().__init__(maps, shape, len(shape) + 1)

    @property
    def maps(self) -> Tensor:
        return self.weights

    @classmethod
    def from_scan(cls, y: Any, calibration: int = 24) -> Self:
        """Estimates the maps from a scan's fully sampled lowest frequencies, without gradients.

        The method is that of Uecker et al., "ESPIRiT: An Eigenvalue Approach to Autocalibrating
        Parallel MRI", 2014. The squares of the maps sum to 1, so the image's magnitude is the root
        sum of squares; well outside the object they are zero. The object must fit into the frame.

        Args:
            y: Shape (..., coils, H, W), in the order of `fft2`, and zero where not measured.
            calibration: The most frequencies to use along each side.
        """
        return cls(espirit(y, calibration, 1).squeeze(-3))


def espirit(y: Any, calibration: int, sets: int, parts: int = 2) -> Tensor:
    """Maps of shape (..., coils, sets, H, W). A second set is zero unless the object wraps.

    A kernel's side is at most one of so many `parts` of the calibration region's.
    """
    y = as_tensor(y, "y").detach()
    most = whole_number(calibration, "calibration", 2 * _LEAST_KERNEL)
    if y.ndim < 3 or not y.is_complex() or not y.numel() or not y.isfinite().all():
        raise ValueError(
            "y must be complex and finite, with shape (..., coils, H, W); "
            f"got {y.dtype} of shape {tuple(y.shape)}"
        )
    if 2 * y.shape[-1] <= y.shape[-3] and y.shape[-1] < y.shape[-2]:
        raise ValueError(f"y has shape {tuple(y.shape)}; its coils must come before H and W")
    scans = (scan.to(torch.complex128) for scan in y.reshape(-1, *y.shape[-3:]))
    maps = [
        _espirit(scan, _calibration_region(scan, most), sets, parts).to(y.dtype) for scan in scans
    ]
    return torch.stack(maps).reshape(*y.shape[:-2], -1, *y.shape[-2:])


def _calibration_region(y: Tensor, most: int) -> Tensor:
    """The largest rectangle around zero frequency that is measured in full, or else nearly."""
    y = torch.fft.fftshift(y, (1, 2))
    energy = squared(y).sum(0).cpu()

    def window(sides: tuple[int, int]) -> tuple[slice, ...]:
        firsts = [n // 2 - k // 2 for n, k in zip(energy.shape, sides, strict=True)]
        return tuple(slice(first, first + k) for first, k in zip(firsts, sides, strict=True))

    height, width = (min(most, n) for n in energy.shape)
    lowest = window((min(height, _LEAST_KERNEL), min(width, _LEAST_KERNEL)))
    if torch.fft.ifftshift(energy)[lowest].sum() > energy[lowest].sum():
        raise ValueError(
            "y has zero frequency in the middle; give torch.fft.ifftshift(y, (-2, -1))"
        )
    least = 2 * _LEAST_KERNEL
    sizes = [(h, w) for h in range(least, height + 1) for w in range(least, width + 1)]
    full = [sides for sides in sizes if energy[window(sides)].all()]
    full = full or [sides for sides in sizes if (energy[window(sides)] > 0).float().mean() >= 0.99]
    if not full:
        raise ValueError(
            f"the maps need the lowest {least} × {least} frequencies, all of them measured; "
            "y has zeros there, or is smaller. Give the maps of another scan."
        )
    return y[:, *window(max(full, key=lambda sides: (min(sides), math.prod(sides))))]


def _kernels(y: Tensor, region: Tensor, parts: int) -> Tensor:
    """An orthonormal basis of the region's patches without their noise: (count, coils, k, k)."""
    coils, side = len(region), min(_KERNEL, max(min(region.shape[1:]) // parts, _LEAST_KERNEL))
    patches = region.unfold(1, side, 1).unfold(2, side, 1).movedim(0, 2).flatten(2).flatten(0, 1)
    patches = patches[patches.unflatten(1, (coils, -1)).any(1).all(1)]  # Those with no gap.
    _, sizes, kernels = svd(patches)
    # Both bounds take some signal for noise: the first if the scan is short, the other if the coils
    # are few.
    noise = min(
        _noise_at_most(y) * sum(map(math.sqrt, patches.shape)),
        _NOISE_OVER_MEDIAN * float(sizes.median()),
    )
    kept = max(int((sizes > max(_SIGNAL * float(sizes[0]), noise)).sum()), 1)
    return kernels[:kept].reshape(-1, coils, side, side)


def _noise_at_most(y: Tensor) -> float:
    """Its standard deviation, if the highest frequencies held nothing else."""
    down, across = (torch.fft.fftfreq(n, device=y.device) for n in y.shape[1:])
    measured = (y != 0).any(0)
    order = down[:, None].hypot(across)[measured].argsort(descending=True)
    outermost = y[:, measured][:, order[: math.ceil(_OUTERMOST * len(order))]]
    return math.sqrt(float(squared(outermost).median()) / math.log(2))


def _espirit(y: Tensor, region: Tensor, sets: int, parts: int) -> Tensor:
    """At each pixel, the coils' vectors that lie nearest to the span of the region's patches."""
    kernels, shape = _kernels(y, region, parts), y.shape[1:]
    coils, side = kernels.shape[1:3]

    # The projection onto the kernels acts at each pixel as a matrix. It has so few frequencies
    # that a small grid gives all of them.
    lags = 2 * side - 1
    images = torch.fft.ifft2(kernels, (lags, lags), norm="forward")
    matrices = torch.einsum("kcij,kdij->ijcd", images, images.conj()) / side**2
    spectrum = torch.fft.fft2(matrices, dim=(0, 1), norm="forward")
    down, across = (_waves(n, lags, region.device) for n in shape)
    columns = torch.einsum("wj,ijcd->iwcd", across, spectrum)

    maps = []
    for rows in down.split(max(_ENTRIES_AT_A_TIME // (shape[1] * coils**2), 1)):
        values, vectors = eigh(torch.einsum("hi,iwcd->hwcd", rows, columns))
        maps.append((vectors * (values[..., None, :] > _OBJECT)).flip(-1)[..., :sets].mT)
    found = torch.cat(maps)
    # Each vector's phase is free. No single coil sees the whole object, but their main mode does.
    mode = svd(region.flatten(1))[0][:, 0]
    phases = (found @ mode.conj()).angle()
    return (found * torch.exp(-1j * phases)[..., None]).permute(3, 2, 0, 1)


def _waves(size: int, lags: int, device: torch.device) -> Tensor:
    """The columns of an inverse Fourier transform at the frequencies of `fft(·, lags)`."""
    places = torch.arange(size, dtype=torch.float64, device=device) / size
    frequencies = torch.fft.fftfreq(lags, 1 / lags, dtype=torch.float64, device=device)
    return torch.exp(2j * math.pi * places[:, None] * frequencies)
