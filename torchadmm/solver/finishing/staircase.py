"""A convex piecewise-linear function of each entry, by its corners and by its segments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import Scalar, is_number, tensor_like
from ...functions.piecewise_linear import PiecewiseLinear

_ROUNDING = 1e-12
"""A point this close to a corner, relatively, is on it."""


class LineSegments(NamedTuple):
    """Those on either side of an origin. Each field is samples × segments × entries.

    A first size of 1 stands for all samples.

    Attributes:
        direction: 1 or −1.
        start: The distance from the origin at which it begins.
        cost: The slope in its direction; infinite if it cannot be entered.
        bounded: Whether any that can be entered has an end.
    """

    direction: Tensor
    start: Tensor
    length: Tensor
    cost: Tensor
    bounded: bool

    def of(self, samples: Tensor | slice) -> "LineSegments":
        direction, start, length, cost = (t if len(t) == 1 else t[samples] for t in self[:4])
        return LineSegments(direction, start, length, cost, self.bounded)

    def at(self, entries: Tensor) -> "LineSegments":
        direction, start, length, cost = (t[..., entries] for t in self[:4])
        return LineSegments(direction, start, length, cost, self.bounded)

    def locate(self, offset: Tensor) -> tuple[Tensor, Tensor | None]:
        """The segments that a point is inside, and those that it is beyond."""
        reach = self.direction * offset[:, None]
        inside = reach > ((1 + _ROUNDING) * self.start).where(self.cost < math.inf, math.inf)
        if not self.bounded:
            return inside, None
        beyond = inside & (reach >= (1 - _ROUNDING) * (self.start + self.length))
        return inside & ~beyond, beyond

    def spanned(self, segments: Tensor) -> Tensor:
        """The offset of the point that is beyond these."""
        return (self.direction * self.length).where(segments, 0).sum(1)


class Staircase(NamedTuple):
    """The graph of the subgradient, which is `slopes[k]` up to `corners[k]`.

    A bound is a corner with an infinite slope beyond it. Tensors have one row, or one a sample.

    Attributes:
        origin: A point of the domain.
        pieces: The direction, start, length and slope of each segment from there.
    """

    corners: list[Scalar]
    slopes: list[Scalar]
    origin: Scalar
    pieces: list[tuple[float, Scalar, Scalar, Scalar]]

    def segments(self, example: Tensor) -> LineSegments:
        """Those that some entry can enter, or else any one."""

        def stacked(values: tuple[Scalar, ...]) -> Tensor:
            tensors = [tensor_like(value, example) for value in values]
            return torch.stack(torch.broadcast_tensors(*tensors, example[:1])[:-1], 1)

        direction, start, length, slope = map(stacked, zip(*self.pieces, strict=True))
        cost = (direction * slope).where(length > 0, math.inf)
        facts = torch.stack([cost < math.inf, (cost < math.inf) & (length < math.inf)])
        usable, bounded = facts.any(-1).any(1).tolist()
        kept = [k for k, flag in enumerate(usable) if flag] or [0]
        index = torch.tensor(kept, device=cost.device)
        direction, start, length, cost = (t[:, index] for t in (direction, start, length, cost))
        return LineSegments(direction, start, length, cost, any(bounded))

    def snapped(self, z: Tensor) -> Tensor:
        """With the entries that rounding has moved off a corner put back on it."""
        near = _ROUNDING * (z.abs() + tensor_like(self.origin, z).abs())
        for corner in self.corners:
            z = tensor_like(corner, z).where((z - corner).abs() < near, z)
        return z

    def nearest_slope(self, z: Tensor, guess: Tensor) -> Tensor:
        """The subgradient at z that is closest to `guess`."""
        least = most = tensor_like(self.slopes[0], guess)
        for corner, value in zip(self.corners, self.slopes[1:], strict=True):
            slope = tensor_like(value, guess)
            if is_number(corner, -math.inf):
                least = most = slope
            elif not is_number(corner, math.inf):
                least, most = slope.where(z > corner, least), slope.where(z >= corner, most)
        return guess.maximum(least).minimum(most)


def staircase(f: PiecewiseLinear) -> Staircase:
    kink, below, above = _kink_within_bounds(f), f.slope - f.weight, f.slope + f.weight
    pieces = [(1.0, 0.0, f.upper - kink, above), (-1.0, 0.0, kink - f.lower, below)]
    return Staircase([f.lower, kink, f.upper], [-math.inf, below, above, math.inf], kink, [*pieces])


def conjugate_staircase(f: PiecewiseLinear) -> Staircase:
    """The same graph with its axes swapped."""
    kink, corners = _kink_within_bounds(f), [f.slope - f.weight, f.slope + f.weight]
    inner = [(direction, 0.0, f.weight, kink) for direction in (1.0, -1.0)]
    outer = [(1.0, f.weight, math.inf, f.upper), (-1.0, f.weight, math.inf, f.lower)]
    return Staircase(corners, [f.lower, kink, f.upper], f.slope, [*inner, *outer])


def _kink_within_bounds(f: PiecewiseLinear) -> Scalar:
    tensors = [value for value in (f.kink, f.lower, f.upper) if isinstance(value, Tensor)]
    if not tensors:
        return min(max(f.kink, f.lower), f.upper)
    kink, lower, upper = (tensor_like(value, tensors[0]) for value in (f.kink, f.lower, f.upper))
    return torch.minimum(torch.maximum(kink, lower), upper)
