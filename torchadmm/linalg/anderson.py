"""Safeguarded Anderson acceleration of a fixed-point iteration, for each sample."""

import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.tensors import PerSample, inner, norm, ratio

_LONGEST_JUMP = 1000.0
"""In units of the plain step. A longer extrapolation is mostly the noise of the fit."""
_STEADY = 0.01
"""A residual that changes by less than this share is that of a translation."""
_SETBACK = 2.0
"""A jump may raise the residual by this factor. Crossing a kink often does."""
_PATIENCE = 10
"""After so many steps with no progress, setbacks are barred for as many, lest they cycle."""
_RETREAT = 8.0
"""After a jump that did harm, the next is this many times shorter at least."""


class Anderson(PerSample):
    """Extrapolates from the last few steps; a jump that raises the residual is taken back.

    Attributes:
        forgotten: For each slot of the memory, whether it is to be ignored.
        size: The length of the last residual.
        known: Whether there is a last step to compare with.
        jumped: Whether the last point was an extrapolation.
        reach: The longest jump that is allowed now, in plain steps.
        stride: Likewise, the jump straight ahead along a translation.
        idle: Steps since the least residual so far.
    """

    residual_changes: Tensor
    image_changes: Tensor
    gram: Tensor
    forgotten: Tensor
    image: Tensor
    residual: Tensor
    known: Tensor
    jumped: Tensor
    stride: Tensor
    idle: Tensor
    size: Tensor
    least: Tensor
    reach: Tensor

    def __init__(self, point: Tensor, memory: int) -> None:
        batch, length = point.shape[:-1], point.shape[-1]
        self.count = 0
        self.residual_changes = point.new_zeros(*batch, memory, length)
        self.image_changes = torch.zeros_like(self.residual_changes)
        self.gram = point.new_zeros(*batch, memory, memory)
        self.forgotten = point.new_ones(*batch, 1, memory, dtype=torch.bool)
        self.image, self.residual = torch.zeros_like(point), torch.zeros_like(point)
        self.known = point.new_zeros(batch, dtype=torch.bool)
        self.jumped = torch.zeros_like(self.known)
        self.stride, self.idle, self.size = point.new_zeros(3, *batch)
        self.least = point.new_full(batch, torch.inf)
        self.reach = point.new_full(batch, _LONGEST_JUMP)

    def __call__(self, point: Tensor, image: Tensor) -> Tensor:
        """The next point to try, given that the map sends `point` to `image`."""
        residual = image - point
        change, size = residual - self.residual, norm(residual)
        moved = norm(change)
        worse = self._review(size, moved)
        if not worse.is_cpu or worse.any():  # On an accelerator, asking would cost a wait.
            image = torch.where(worse[..., None], self.image, image)
            residual = torch.where(worse[..., None], self.residual, residual)
            size = torch.where(worse, self.size, size)
            self._clear(worse)
        self._record(change, image - self.image, moved)
        self.image, self.residual, self.size = image, residual, size
        self.jumped, self.known = self.known, torch.ones_like(self.known)

        system = self.gram.clone()
        system.diagonal(dim1=-2, dim2=-1).add_(100 * epsilon(point))
        weights = torch.linalg.solve_ex(system, self._overlap(residual).mT).result
        jump = (weights.mT @ self.image_changes)[..., 0, :].nan_to_num(0, 0, 0)
        jump = jump * ratio(self.reach * size, norm(jump)).clamp(max=1)[..., None]
        # Where the map is a translation the fit is noise, and the way out is straight ahead.
        stride = self.stride * self.jumped
        lagging = inner(jump, residual) > (1 - stride) * size.square()
        return image - torch.where(lagging[..., None], -stride[..., None] * residual, jump)

    def _review(self, size: Tensor, moved: Tensor) -> Tensor:
        """Whether the last jump did harm, from the lengths of the residual and of its change."""
        steady = self.known & (moved < _STEADY * self.size)
        barred, unsteady = self.idle % (2 * _PATIENCE) >= _PATIENCE, ~steady
        allowed = torch.where(barred, self.size, _SETBACK * self.size)
        worse = self.jumped & unsteady & ~(size <= allowed)
        progress = size < 0.99 * self.least
        self.least = torch.where(progress, size, self.least)
        self.idle = (self.idle + unsteady).masked_fill_(progress, 0)
        self.stride = torch.where(steady, 2 * self.stride + 1, worse * self.stride / _RETREAT)
        self.reach = torch.where(worse, self.reach / _RETREAT, self.reach * 2)
        self.stride.clamp_(max=_LONGEST_JUMP)
        self.reach.clamp_(1, _LONGEST_JUMP)
        return worse

    def forget(self, mask: Tensor) -> None:
        """Start afresh on the samples whose map has changed."""
        self.least = self.least.masked_fill(mask, torch.inf)
        self._clear(mask)

    def _clear(self, mask: Tensor) -> None:
        self.gram.masked_fill_(mask[..., None, None], 0)
        self.forgotten |= mask[..., None, None]
        self.known, self.jumped = self.known & ~mask, self.jumped & ~mask

    def _overlap(self, vector: Tensor) -> Tensor:
        """With each change of the residual that is remembered, as a row."""
        return (vector[..., None, :] @ self.residual_changes.mT).masked_fill_(self.forgotten, 0)

    def _record(self, residual_change: Tensor, image_change: Tensor, moved: Tensor) -> None:
        slot = self.count % self.gram.shape[-1]
        self.count += 1
        scale = ratio(1.0, moved).nan_to_num_(0)[..., None]
        newest = torch.mul(residual_change, scale, out=self.residual_changes[..., slot, :])
        torch.mul(image_change, scale, out=self.image_changes[..., slot, :])
        self.forgotten[..., 0, slot] = ~self.known
        overlap = self._overlap(newest)[..., 0, :]
        self.gram[..., slot, :] = self.gram[..., :, slot] = overlap
