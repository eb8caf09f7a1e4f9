"""Sets. The value is 0 inside and infinite outside, and the prox is the projection."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_scalar
from .._support.errors import whole_number
from .._support.parts import Data, Weight, tensors_in
from .._support.precision import epsilon, tiny
from .._support.tensors import (
    Map,
    Scalar,
    broadcast,
    is_uniform,
    largest,
    norm,
    ratio,
    running_sum,
    shape_of,
    tensor_like,
)
from .._support.tracing import readable, tracked
from ..structure import Polyhedral, as_one_term, has_entry_values, is_convex
from .base import Function
from .penalties import direction, prox_cost

NO_BOUND = 9.999999e18
"""A bound of 1e19 or more, rounded to float32 or not, is none: files write 1e20 for infinity."""


@dataclasses.dataclass(frozen=True)
class Bound(Data):
    """Declares an attribute as a lower bound, of `side` −1, or an upper one."""

    decides: bool = False
    side: int = 1

    def checked(self, value: Any, name: str) -> Scalar:
        """A tensor is kept as it is, to be trained or stored. A run puts it in range."""
        bound = as_scalar(value, name)
        is_none = isinstance(bound, float) and self.side * bound >= NO_BOUND
        return self.side * math.inf if is_none else bound

    def in_range(self, raw: Tensor) -> Tensor:
        beyond = raw >= NO_BOUND if self.side > 0 else raw <= -NO_BOUND
        return raw.masked_fill(beyond, self.side * math.inf) if raw.is_floating_point() else raw


LOWER, UPPER = Bound(side=-1), Bound(side=1)


def indicator(inside: Tensor, x: Tensor) -> Tensor:
    return torch.where(inside, torch.zeros((), dtype=x.real.dtype, device=x.device), math.inf)


def _entrywise_prox(f: Function, t: Scalar) -> Map | None:
    """The prox of a function that also tells the value of each entry."""
    return f.prox_map(t) if has_entry_values(f) else None


class Set(Function, declares={}):
    """What all sets share."""

    weak_convexity = 0.0
    _is_set = _has_entry_values = True

    def _project(self, v: Tensor) -> Tensor:
        """The nearest point of the set."""
        raise NotImplementedError

    def prox_map(self, t: Scalar) -> Map:
        return self._project

    def _values(self, x: Tensor) -> Tensor:
        if self.separable:
            return indicator(self._project(x) == x, x)
        distance, size = (largest(v.abs(), self.ndim) for v in (self._project(x) - x, x))
        return as_one_term(indicator(distance <= 1000 * epsilon(x) * size, x), self.ndim)


class Box(Set, declares={"lower": LOWER, "upper": UPPER}):
    """lower ≤ x ≤ upper.

    Args:
        lower: A number or a tensor that broadcasts against the variable; −inf, or anything up to
            −1e19, is no bound.
        upper: Likewise. With batch dimensions, bounds that cross make that sample
            infeasible; otherwise they are an error.
    """

    separable = real_input = True

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self.lower, self.upper = LOWER.checked(lower, "lower"), UPPER.checked(upper, "upper")
        shapes = shape_of(self.lower), shape_of(self.upper)
        shape = broadcast(*shapes)
        if shape is None:
            raise ValueError(f"lower and upper must broadcast; got {shapes[0]} and {shapes[1]}")
        # Bounds with more dimensions may differ between samples, each of which gets its status.
        if len(shape) < 2:
            self._refuse_if_empty()

    def _refuse_if_empty(self) -> None:
        if torch.compiler.is_compiling() or not all(map(readable, tensors_in(self))):
            return
        lower, upper = (
            torch.as_tensor(b, dtype=torch.float64, device="cpu") for b in (self.lower, self.upper)
        )
        if (lower > upper).any():
            raise ValueError("lower must not exceed upper: the box is empty")

    def _project(self, v: Tensor) -> Tensor:
        if not isinstance(self.lower, Tensor) and not isinstance(self.upper, Tensor):
            return v.clamp(self.lower, self.upper)
        lower, upper = tensor_like(self.lower, v), tensor_like(self.upper, v)
        if tracked(v, lower, upper):  # clamp has the wrong slopes where the bounds coincide.
            return torch.where(v >= upper, upper, torch.where(v < lower, lower, v))
        return torch.minimum(torch.maximum(v, lower), upper)

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        near = other.prox_map(t) if other.separable and is_convex(other) else None
        return None if near is None else lambda v: self._project(near(v))

    def as_polyhedral(self) -> Polyhedral:
        return Polyhedral(self.lower, self.upper)


class NonNegative(Box, declares={}):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)

    def __repr__(self) -> str:
        return "NonNegative()"

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        near = other.prox_map(t) if other._is_even else None
        return super()._prox_map_with(other, t) if near is None else lambda v: near(v.relu())


class Ball(Set, declares={"radius": Weight()}):
    """‖x‖₂ ≤ radius, along the last dimension.

    Args:
        radius: A nonnegative number, or one for each sample with shape (..., 1).
    """

    _is_even = True

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = one_for_each_sample(radius, "radius", 1)

    def _project(self, v: Tensor) -> Tensor:
        length = norm(v)[..., None]
        return v * torch.where(length > self.radius, ratio(self.radius, length), 1)


class Simplex(Set, declares={"total": Weight()}):
    """x ≥ 0 with Σx = total, along the last dimension.

    Args:
        total: A nonnegative number, or one for each sample with shape (..., 1).
    """

    real_input = True

    def __init__(self, total: Any = 1.0) -> None:
        self.total = one_for_each_sample(total, "total", 1)

    def _project(self, v: Tensor) -> Tensor:
        return _onto_simplex(v, self.total)


def _onto_simplex(v: Tensor, total: Scalar) -> Tensor:
    v = v - v.detach().amax(-1, keepdim=True)  # Keeps the sum exact when v is large.
    counts = torch.arange(1, v.shape[-1] + 1, device=v.device)
    ordered = v.sort(-1, descending=True).values
    sums = ordered.cumsum(-1) if v.device.type == "cpu" else running_sum(ordered)
    levels = (sums - total) / counts
    return (v - levels.max(-1, keepdim=True).values).relu()


class L1Ball(Set, declares={"radius": Weight()}):
    """‖x‖₁ ≤ radius, along the last dimension: a limit on leverage or, centred, on turnover.

    Args:
        radius: A nonnegative number, or one for each sample with shape (..., 1).
    """

    _is_even = True

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = one_for_each_sample(radius, "radius", 1)

    def _project(self, v: Tensor) -> Tensor:
        size = v.abs()
        length = size.sum(-1, keepdim=True)
        # No more than the length, so that an infinite radius makes no NaN.
        shrunk = _onto_simplex(size, length.minimum(tensor_like(self.radius, length)))
        return torch.where(length <= self.radius, v, direction(v) * shrunk)


class SecondOrderCone(Set, declares={}):
    """‖x[1:]‖₂ ≤ x[0], along the last dimension."""

    real_input = True

    def _project(self, v: Tensor) -> Tensor:
        unit = v.detach().abs().amax(-1, keepdim=True).clamp(min=tiny(v))  # Squares may overflow.
        height, rest = v[..., :1] / unit, v[..., 1:] / unit
        square = rest.square().sum(-1, keepdim=True)
        inside, polar = (square <= height.square()) & (height > 0), square <= height.square()
        length = torch.where(polar, 1, square).sqrt()
        edge = torch.cat([length, rest], -1) * ((length + height) / (2 * length) * unit)
        return torch.where(inside, v, torch.where(polar, 0, edge))


class Sparse(Set, declares={}):
    """At most k nonzero entries along the last dimension. Not convex.

    The projection keeps the k entries that are largest in magnitude.
    """

    weak_convexity = math.inf
    _is_even = _takes_entrywise_t = True

    def __init__(self, k: int) -> None:
        self.k = whole_number(k, "k", least=0)

    def _values(self, x: Tensor) -> Tensor:
        return indicator((x != 0).sum(-1, keepdim=True) <= self.k, x)

    def prox_map(self, t: Scalar) -> Map:
        return lambda v: self._keep(v, v.abs() / t**0.5)

    def _keep(self, x: Tensor, merit: Tensor) -> Tensor:
        chosen = merit.topk(min(self.k, x.shape[-1])).indices
        return torch.zeros_like(x).scatter(-1, chosen, x.gather(-1, chosen))

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        free = _entrywise_prox(other, t)
        if free is None:
            return None

        def near(v: Tensor) -> Tensor:
            x = free(v)
            return self._keep(x, prox_cost(other, 0 * x, v, t) - prox_cost(other, x, v, t))

        return near


class Boolean(Set, declares={}):
    """Each entry is 0 or 1. Not convex."""

    weak_convexity = math.inf
    separable = real_input = True

    def _project(self, v: Tensor) -> Tensor:
        return v.clamp(0, 1).round()

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        def near(v: Tensor) -> Tensor:
            zero = torch.zeros_like(v)
            return (prox_cost(other, zero + 1, v, t) < prox_cost(other, zero, v, t)).to(v.dtype)

        return near if _entrywise_prox(other, t) else None


def one_for_each_sample(value: Any, name: str, ndim: int) -> Scalar:
    weight = Weight().checked(value, name)
    if not is_uniform(weight, ndim):
        raise ValueError(
            f"{name} must be a number, or one for each sample with shape (...{', 1' * ndim}); "
            f"got {shape_of(weight)}"
        )
    return weight
