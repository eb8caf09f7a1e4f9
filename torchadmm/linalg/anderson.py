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
        known: Whether there is a last step to compare with.
        jumped: Whether the last point was an extrapolation.
        reach: The longest jump that is allowed now, in plain steps.
        stride: Likewise, the jump straight ahead along a translation.
        idle: Steps since the least residual so far.
    """

    def __init__(self, point: Tensor, memory: int) -> None:
        batch, length = point.shape[:-1], point.shape[-1]
        self.count = 0
        self.residual_changes = point.new_zeros(*batch, memory, length)
        self.image_changes = torch.zeros_like(self.residual_changes)
        self.gram = point.new_zeros(*batch, memory, memory)
        self.image, self.residual = torch.zeros_like(point), torch.zeros_like(point)
        self.known = point.new_zeros(batch, dtype=torch.bool)
        self.jumped = torch.zeros_like(self.known)
        self.stride, self.idle = point.new_zeros(2, *batch)
        self.least = point.new_full(batch, torch.inf)
        self.reach = point.new_full(batch, _LONGEST_JUMP)

    def __call__(self, point: Tensor, image: Tensor) -> Tensor:
        """The next point to try, given that the map sends `point` to `image`."""
        residual = image - point
        size = norm(self.residual)
        steady = self.known & (norm(residual - self.residual) < _STEADY * size)
        barred = self.idle // _PATIENCE % 2 == 1
        allowed = torch.where(barred, size, _SETBACK * size)
        worse = self.jumped & ~steady & ~(norm(residual) <= allowed)
        progress = norm(residual) < 0.99 * self.least
        self.least = torch.where(progress, norm(residual), self.least)
        self.idle = torch.where(progress, 0, self.idle + ~steady)
        self.stride = torch.where(steady, 2 * self.stride + 1, worse * self.stride / _RETREAT)
        self.stride = self.stride.clamp(max=_LONGEST_JUMP)
        self.reach = torch.where(worse, self.reach / _RETREAT, self.reach * 2).clamp(
            1, _LONGEST_JUMP
        )
        if not worse.is_cpu or worse.any():  # On an accelerator, asking would cost a wait.
            image = torch.where(worse[..., None], self.image, image)
            residual = torch.where(worse[..., None], self.residual, residual)
            self._clear(worse)
        self._record(residual - self.residual, image - self.image)
        self.image, self.residual = image, residual
        self.jumped, self.known = self.known, torch.ones_like(self.known)

        memory = self.gram.shape[-1]
        ridge = 100 * epsilon(point) * torch.eye(memory, dtype=point.dtype, device=point.device)
        overlap = residual[..., None, :] @ self.residual_changes.mT
        weights = torch.linalg.solve_ex(self.gram + ridge, overlap.mT).result
        jump = (weights.mT @ self.image_changes)[..., 0, :].nan_to_num(0, 0, 0)
        jump = jump * ratio(self.reach * norm(residual), norm(jump)).clamp(max=1)[..., None]
        # Where the map is a translation the fit is noise, and the way out is straight ahead.
        stride = self.stride * self.jumped
        lagging = -inner(jump, residual) < (stride - 1) * inner(residual, residual)
        return image + torch.where(lagging[..., None], stride[..., None] * residual, -jump)

    def forget(self, mask: Tensor) -> None:
        """Start afresh on the samples whose map has changed."""
        self.least = self.least.masked_fill(mask, torch.inf)
        self._clear(mask)

    def _clear(self, mask: Tensor) -> None:
        for history in (self.residual_changes, self.image_changes, self.gram):
            history.masked_fill_(mask[..., None, None], 0)
        self.known, self.jumped = self.known & ~mask, self.jumped & ~mask

    def _record(self, residual_change: Tensor, image_change: Tensor) -> None:
        slot = self.count % self.gram.shape[-1]
        self.count += 1
        scale = (ratio(1.0, norm(residual_change)) * self.known)[..., None]
        self.residual_changes[..., slot, :] = newest = residual_change * scale
        self.image_changes[..., slot, :] = image_change * scale
        overlap = (newest[..., None, :] @ self.residual_changes.mT)[..., 0, :]
        self.gram[..., slot, :] = self.gram[..., :, slot] = overlap
