"""The lengths and costs that a convex function has in it, found from its prox alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import Scalar, largest, scattered, spread
from ...functions import Function

_SPAN = 1e32
"""Steps from its reciprocal to this are tried, which float32 holds."""
_BISECTIONS = 8
"""They find a step within a factor of 2."""
_FAR = 1e15
"""Beyond any bounded set, and still with a square in float32."""


class Probe(NamedTuple):
    """One term. Each result is shaped like its variable, and 0 for a sample that shows none."""

    f: Function
    example: Tensor

    def extent(self) -> list[Tensor]:
        """Of a set: its nearest point to the origin, and a far one if it is bounded."""
        far = [self._prox(size * self._point(), 1.0) for size in (_FAR / 100, _FAR)]
        return [self._prox(torch.zeros_like(self.example), 1.0), self._if_level(*far)]

    def minimiser(self) -> Tensor:
        zero = torch.zeros_like(self.example)
        return self._if_level(self._prox(zero, _SPAN / 1e4), self._prox(zero, _SPAN))

    def balance(self, cost: Tensor) -> Tensor:
        """How far from the origin its slope falls to this cost, or to half of what it was."""
        zero = torch.zeros_like(self.example)
        slopes = [self._prox(zero, t) / t for t in (1e4 / _SPAN, 1 / _SPAN)]
        first = self._size(self._if_level(*slopes))
        cost = torch.where(first > 0, torch.fmin(cost, first / 2), cost)
        t, found = self._least_step(lambda t: self._size(self._prox(zero, t)) < t * cost)
        return torch.where(found, self._prox(zero, t), 0)

    def slope(self, length: Tensor) -> Tensor:
        """Its mean slope over the step that moves a point of this length by a quarter of it."""
        v = length * self._point()
        start = self._prox(v, 1 / _SPAN)
        t, found = self._least_step(lambda t: ~(self._size(self._prox(v, t) - start) < length / 4))
        return torch.where(found, (self._prox(v, t) - start) / t, 0)

    def _prox(self, v: Tensor, t: Scalar) -> Tensor:
        near = self.f.prox_map(t)
        return v - t * self.f.gradient(v) if near is None else near(v)

    def _point(self) -> Tensor:
        example = self.example
        return 0.5 + scattered(tuple(example.shape), example.dtype, example.device)

    def _size(self, x: Tensor) -> Tensor:
        return spread(largest(x.abs(), self.example.ndim), self.example.ndim)

    def _if_level(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.where(self._size(second) <= 1.01 * self._size(first), second, 0)

    def _least_step(self, is_long: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """For each sample, and whether it lies within the span."""
        log, width = self.example.real.new_zeros(()), math.log(_SPAN)
        for _ in range(_BISECTIONS):
            width /= 2
            log = torch.where(is_long(log.exp()), log - width, log + width)
        return log.exp(), log.abs() < math.log(_SPAN) - 2 * width
