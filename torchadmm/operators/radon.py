"""Parallel-beam tomography."""

import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._support.conversion import as_tensor
from .._support.errors import as_shape, whole_number
from .._support.parts import Data
from .._support.tensors import Shape
from .._support.tracing import readable
from ..autodiff.derivatives import linearise
from ..autodiff.linear import LinearMap, applied
from .base import Shaped

_POINTS_AT_A_TIME = 2**21
"""Along the rays of all images. It bounds the memory, whatever the number of angles."""
_CACHED_PIXELS = 2**16
"""The adjoint passes over its weights many times, so on a CPU they should stay in the cache."""


class Radon(Shaped, declares={"angles": Data(1, decides=False)}):
    """Sums an image along parallel rays: `skimage.transform.radon(x, angles).T`.

    At 0° the rays run along the columns. The image turns about its pixel `shape // 2`, and is
    interpolated bilinearly. Pixels and detectors are one unit apart. Each ray crosses the whole
    image, where scikit-image by default takes it to be zero outside its inscribed circle.

    Args:
        angles: In degrees, the same for all samples.
        shape: The shape of one image; a number stands for a square.
        detectors: How many; by default, the image's width. scikit-image's `circle=False` has
            ⌈√2 × the longer side⌉.
        axis: The detector, counted from 0, on which the axis of rotation lies. It may be
            fractional, and is `detectors // 2` by default.

    Shape:
        (..., H, W) to (..., angles, detectors).

    Example:
        >>> ta.operators.Radon([0.0, 90.0], 3)(torch.arange(9.0).view(3, 3)).round()
        tensor([[ 9., 12., 15.],
                [21., 12.,  3.]])
    """

    def __init__(
        self,
        angles: Any,
        shape: Shape | int,
        detectors: int | None = None,
        axis: float | None = None,
    ) -> None:
        self.angles, sizes = as_tensor(angles, "angles"), as_shape(shape)
        self.in_shape = sizes * 2 if len(sizes) == 1 else sizes
        if len(self.in_shape) != 2:
            raise ValueError(f"shape must be that of one image, (H, W); got {sizes}")
        if self.angles.ndim != 1 or not len(self.angles) or self.angles.is_complex():
            raise ValueError(
                "angles must be a list of real numbers; "
                f"got {self.angles.dtype} of shape {tuple(self.angles.shape)}"
            )
        if readable(self.angles) and not self.angles.isfinite().all():
            raise ValueError("angles must be finite")
        count = whole_number(self.in_shape[1] if detectors is None else detectors, "detectors")
        self.detectors, self.axis = count, float(count // 2 if axis is None else axis)
        if not math.isfinite(self.axis):
            raise ValueError(f"axis must be finite; got {axis}")
        self.out_shape = (len(self.angles), count)

    def apply(self, x: Tensor) -> Tensor:
        return self._product(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, adjoint=True)

    def _product(self, v: Tensor, adjoint: bool) -> Tensor:
        if v.is_complex():
            return torch.complex(*self._product(torch.stack([v.real, v.imag]), adjoint))
        if v.element_size() < 4:  # In half precision grid_sample gives NaN, or crashes.
            return self._product(v.float(), adjoint).to(v.dtype)
        if not v.numel():
            return v.new_zeros(*v.shape[:-2], *(self.in_shape if adjoint else self.out_shape))
        rays = LinearMap(self._projected, self._backprojected, self._gradient_in_angles)
        return applied(rays, self.angles.to(v), v, adjoint)

    def _projected(self, angles: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self._sums(part, x) for part in angles.split(self._at_a_time(x))], -2)

    def _backprojected(self, angles: Tensor, y: Tensor) -> Tensor:
        count = max(_CACHED_PIXELS // math.prod(self.shape), 1) if y.is_cpu else self._at_a_time(y)
        pairs = zip(angles.split(count), y.split(count, -2), strict=True)
        return functools.reduce(torch.add, (self._smeared(part, rows) for part, rows in pairs))

    def _gradient_in_angles(self, angles: Tensor, x: Tensor, y: Tensor) -> Tensor:
        count = self._at_a_time(x)
        pairs = zip(angles.split(count), y.split(count, -2), strict=True)
        return torch.cat(
            [
                linearise(functools.partial(self._smeared, y=rows), part)[1](x)[0]
                for part, rows in pairs
            ]
        )

    def _at_a_time(self, v: Tensor) -> int:
        """How many angles."""
        points = (
            math.prod(v.shape[:-2]) * (2 * self._reach() + 1) * max(self.detectors, *self.shape)
        )
        return max(_POINTS_AT_A_TIME // points, 1)

    def _reach(self) -> int:
        """From the axis to beyond the farthest corner."""
        return math.ceil(math.hypot(*(n // 2 + 1 for n in self.in_shape)))

    def _sums(self, angles: Tensor, x: Tensor) -> Tensor:
        (height, width), reach = self.in_shape, self._reach()
        along = torch.arange(-reach, reach + 1, dtype=x.dtype, device=x.device)[:, None, None]
        across = torch.arange(self.detectors, dtype=x.dtype, device=x.device)[:, None] - self.axis
        turns = angles.deg2rad()[:, None, None]

        def point(right: Tensor, down: Tensor) -> Tensor:
            """As `grid_sample` takes it, with the image between −1 and 1."""
            return torch.stack([right * (2 / width), down * (2 / height)], -1)

        centre = point(*(torch.full_like(turns, (1 - n % 2) / 2) for n in (width, height)))
        cos, sin = turns.cos(), turns.sin()
        grid = (centre + across * point(cos, -sin)) + along * point(sin, cos)
        # Its threads share the first dimension, so that counts the angles.
        images = x.reshape(1, -1, height, width).expand(len(angles), -1, -1, -1)
        sums = functional.grid_sample(images, grid, align_corners=False).sum(-2)
        return sums.transpose(0, 1).reshape(*x.shape[:-2], len(angles), self.detectors)

    def _smeared(self, angles: Tensor, y: Tensor) -> Tensor:
        """The adjoint of `_sums`. `grid_sample`'s own is refused in CUDA's deterministic mode.

        Each pixel gathers from the 3 × 3 points of the rays around it, with its bilinear weights.
        """
        down, right = (torch.arange(n, dtype=y.dtype, device=y.device) - n // 2 for n in self.shape)
        turns = angles.deg2rad()[:, None, None]
        cos, sin = turns.cos(), turns.sin()
        across = (right * cos + self.axis) - down[:, None] * sin
        along = right * sin + down[:, None] * cos
        detector = across.detach().round()
        beside, ahead = detector - across, along.detach().round() - along
        dx, dy = beside * cos + ahead * sin, ahead * cos - beside * sin
        # Three zeros on each side stand for all the rays that there are not.
        padded = functional.pad(y, (3, 3)).flatten(-2)
        firsts = (self.detectors + 6) * torch.arange(len(angles), device=y.device)[:, None, None]
        places = (detector.clamp(-2, self.detectors + 1).long() + 3 + firsts).flatten()
        image = y.new_zeros(())
        for i in (-1, 0, 1):
            weights = torch.zeros_like(dx)
            for j in (-1, 0, 1):
                weights.addcmul_(_dip(dx + (i * cos + j * sin)), _dip(dy + (j * cos - i * sin)))
            rays = padded.index_select(-1, places + i).unflatten(-1, dx.shape)
            image = image + (rays * weights).sum(-3)
        return image


def _dip(distance: Tensor) -> Tensor:
    """Minus the weight of linear interpolation, in place."""
    return distance.abs_().sub_(1).clamp_(max=0)
