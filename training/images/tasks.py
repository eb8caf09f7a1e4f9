"""An inverse problem, and that of an operator which is known beforehand."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchadmm import operators as op
from torchadmm._support.tensors import is_number
from torchadmm.operators.filters import frame_of

from ..runs.console import say
from .blocks import blank_pixels
from .measuring import measured_entries
from .spectra import in_fft_order, is_centred

_UNMEASURED = 0.02
"""The share of a mask's entries that may be zero by chance."""
_CLIPPED, _MOSTLY = 0.005, 0.5
"""The shares of a picture between which such areas are faults, and not its plain ground."""
_ISOLATED, _FAINTEST = 0.01, 0.05
"""More spikes than this share are single photons. Fainter ones, beside y, are rounding."""
_SEAM = 4.0
"""In squared size, the jump between opposite edges over that between the rows beside them."""
_SHARP = 0.6
"""A kernel with more than this in one row or column hardly blurs across it."""


class Task(NamedTuple):
    """Find x from y = Ax + noise.

    Attributes:
        assumed: The assumptions that were made, for the user to check.
        finish: From x to the result.
        weight: The typical factor by which y differs from the file's values.
    """

    A: op.Operator
    y: Tensor
    assumed: str = ""
    finish: Callable[[Tensor], Tensor] = torch.clone
    weight: float = 1.0


class Instrument(NamedTuple):
    """How the measurements of a file were made.

    Attributes:
        ndim: The dimensions of one image's measurements.
        task: From some images' measurements and the file's name.
        is_fixed: Whether all images share the operator, and so may be recovered together.
    """

    ndim: int
    task: Callable[[Tensor, str], Task]
    is_fixed: bool = True


def with_operator(A: op.Operator, kind: str, options: argparse.Namespace) -> Instrument:
    """For an operator that is known beforehand, resized to the measurements if it allows that."""

    centred_image = options.centred_image

    def task(y: Tensor, name: str) -> Task:
        sized = A.for_output(tuple(y.shape))
        if sized.out_shape and y.shape[-len(sized.out_shape) :] != sized.out_shape:
            raise ValueError(
                f"measurements: {name} has shape {tuple(y.shape[1:])}, but must end in "
                f"{sized.out_shape}"
            )
        if kind == "kernel":
            return _blur(sized, y, may_open=options.boundary is None)
        if kind == "fourier_mask" and y.any():
            y = in_fft_order(y, is_centred(y, name, centred_image), centred_image)
        y = _without_gaps(sized, y, name)
        return Task(sized, y, "noise alone" * is_number(A.as_diagonal(), 1))

    return Instrument(len(A.out_shape or (1, 1)), task)


def _blur(A: Any, y: Tensor, may_open: bool) -> Task:
    # A circular blur leaves no jump between opposite edges. To assume one anyway would ring.
    if may_open and A.boundary == "circular" and _has_seam(y, A.kernel):
        A = op.Convolution(A.kernel, A.in_shape, boundary="valid").for_output(tuple(y.shape))
    frame, kept = frame_of(A.in_shape, A.out_shape), _not_blurred(y)
    is_open = A.boundary == "valid"
    assumed = "a blur of a scene that goes on beyond the frame" if is_open else "a circular blur"
    assumed += "; bars at the edges and clipped areas are left as they are" * bool(kept.any())
    spikes = _spikes(y, A.kernel) & ~kept
    assumed += "; single pixels that no blur made are left out" * bool(spikes.any())
    return Task(
        A, y.masked_fill(kept | spikes, torch.nan), assumed, lambda x: y.where(kept, frame(x))
    )


def _not_blurred(y: Tensor) -> Tensor:
    """A letterbox and clipped highlights. No blur gives their hard edges, so a fit would ring."""
    if y.is_complex():
        return torch.zeros_like(y, dtype=torch.bool)
    top = y == y.nan_to_num(-torch.inf).amax((-2, -1), True)
    # It must fill areas, unlike the ground between print or the highest of a few photon counts.
    inside = top & blank_pixels(y.flatten(0, -3)).view_as(top)
    share, filled = (t.float().mean((-2, -1), True) for t in (top, inside))
    found = top & (filled > (_MOSTLY * share).clamp(min=_CLIPPED))
    for along, across in ((-1, -2), (-2, -1)):
        is_level = (y.amax(along, True) == y.amin(along, True)).byte()
        found = found | is_level.cummin(across).values.bool()
        found = found | is_level.flip(across).cummin(across).values.flip(across).bool()
    return found & (found.float().mean((-2, -1), True) < _MOSTLY)


def _spikes(y: Tensor, kernel: Tensor) -> Tensor:
    """Hot and dead pixels, which stand out twice as sharply as a blurred point would."""
    if y.is_complex() or kernel.is_complex() or kernel.ndim != 2 or min(y.shape[-2:]) < 3:
        return torch.zeros_like(y, dtype=torch.bool)
    excess, spread = _beyond_neighbours(functional.pad(kernel.cpu().to(y), (1, 1, 1, 1)))
    sharpest = (excess / spread).nan_to_num(0).max().clamp(min=1)
    excess, spread = _beyond_neighbours(y)
    noise = spread.nanmedian().clamp(min=_FAINTEST * y.nan_to_num().std())
    found = excess > 2 * sharpest * spread + 1.5 * noise
    return found & (found.float().mean((-2, -1), True) < _ISOLATED)


def _beyond_neighbours(y: Tensor) -> tuple[Tensor, Tensor]:
    """By how much each pixel lies outside the range of its eight neighbours; and that range."""
    padded = functional.pad(y.reshape(-1, *y.shape[-2:]), (1, 1, 1, 1), "reflect")
    around = padded.unfold(1, 3, 1).unfold(2, 3, 1).flatten(-2)[..., [0, 1, 2, 3, 5, 6, 7, 8]]
    low, high = (end.reshape(y.shape) for end in around.aminmax(dim=-1))
    return torch.maximum(y - high, low - y).relu(), high - low


def _has_seam(y: Tensor, kernel: Tensor) -> bool:
    for dim, other in ((-2, -1), (-1, -2)):
        profile = kernel.abs().sum(other)
        if y.shape[dim] > 3 and profile.max() < _SHARP * profile.sum():
            rows = y.index_select(dim, torch.tensor([-2, -1, 0, 1]) % y.shape[dim])
            before, across, after = rows.diff(dim=dim).abs().square().nanmean(other).unbind(-1)
            if (across > _SEAM * (before + after) / 2).any():
                return True
    return False


def _without_gaps(A: op.Operator, y: Tensor, name: str) -> Tensor:
    """With NaN for a scan's zeros within A's mask: it comes from another, and they are its gaps."""
    mask = measured_entries(A)
    if mask is None or not y.any():
        return y
    missing = float((y[..., mask.cpu()] == 0).float().mean())
    found = f"{name} is zero at {missing:.0%} of the entries that the mask measures"
    if missing > _UNMEASURED and y.is_complex():
        say(f"{found}, so they are left out. If it has another mask, give it with --fourier_mask.")
        return y.masked_fill(y == 0, torch.nan)
    # Black pixels are zero too, so other pixels must show that the mask may be another.
    if missing > _UNMEASURED and y[..., ~mask.cpu()].nan_to_num().any():
        say(f"{found}, taken for black. If it has another mask, give it with --pixel_mask.")
    return y
