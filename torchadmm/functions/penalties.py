"""Penalties on magnitudes. All accept complex variables, and their zeros are exact."""

import numbers
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from .._support.conversion import as_tensor
from .._support.errors import as_tuple, whole_number
from .._support.parts import Weight
from .._support.precision import is_inexact, tiny
from .._support.tensors import Map, Scalar, Shape, is_number, shape_of, squared, tensor_like
from .._support.torch_internals import in_forward_mode
from .._support.tracing import readable, tracked
from ..structure import Polyhedral
from .base import Function

_WEIGHT = Weight()
_LARGEST_SINGLE = torch.finfo(torch.float32).max


def direction(v: Tensor) -> Tensor:
    """v/|v|, and 0 at 0. A real sign has no derivative worth tracking."""
    return v.sgn() if v.is_complex() else v.detach().sign()


def soft_threshold(v: Tensor, threshold: Scalar) -> Tensor:
    if not v.is_complex():
        if not isinstance(threshold, Tensor):
            return softshrink(v, min(threshold, torch.finfo(v.dtype).max))
        if not tracked(v, threshold):
            return v - _clipped(v, -threshold, threshold)
        if readable(v) and not in_forward_mode():
            return _SoftThreshold.apply(v, threshold)
    return direction(v) * (v.abs() - threshold).relu()


class _SoftThreshold(torch.autograd.Function):
    """It keeps only its result for the backward pass, where autograd would keep three tensors."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, threshold: Tensor) -> Tensor:
        x = v - _clipped(v, -threshold, threshold)
        ctx.save_for_backward(x)
        ctx.shape = threshold.shape
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        sign = ctx.saved_tensors[0].detach().sign()
        signed = gradient * sign
        return signed * sign, -signed.sum_to_size(ctx.shape) if ctx.needs_input_grad[1] else None


def _clipped(v: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """On a CPU, `clamp` is not vectorised for bounds that broadcast along the last dimension."""
    slow = v.is_cpu and lower.shape[-1:] != v.shape[-1:]
    return v.maximum(lower).minimum(upper) if slow else v.clamp(lower, upper)


def prox_cost(f: Function, x: Tensor, v: Tensor, t: Scalar) -> Tensor:
    """The prox's objective, entry by entry."""
    return f._values(x) + squared(x - v) / (2 * t)


class L1(Function, declares={"weight": _WEIGHT}):
    """f(x) = Σ weight · |x|.

    Args:
        weight: A nonnegative number, or a tensor that broadcasts against the variable.
    """

    separable = _is_even = _has_entry_values = True
    weak_convexity = 0.0

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = _WEIGHT.checked(weight, "weight")

    def _values(self, x: Tensor) -> Tensor:
        return self.weight * x.abs()

    def prox_map(self, t: Scalar) -> Map:
        threshold = t * self.weight
        if not isinstance(threshold, Tensor) and threshold < _LARGEST_SINGLE:
            return lambda v: (
                soft_threshold(v, threshold) if v.is_complex() else softshrink(v, threshold)
            )
        if not isinstance(threshold, Tensor) or tracked(threshold):
            return lambda v: soft_threshold(v, threshold)
        bounds = -threshold, threshold  # Negated once, not in each iteration.
        return lambda v: (
            soft_threshold(v, threshold)
            if v.is_complex() or tracked(v)
            else v - _clipped(v, *bounds)
        )

    def as_polyhedral(self) -> Polyhedral:
        return Polyhedral(weight=self.weight)


class _Folded(Function, declares={}):
    """A penalty that starts like L1 and is flat beyond a · weight."""

    separable = _is_even = _has_entry_values = True
    _least_a: float

    def __init__(self, weight: Any, a: Any) -> None:
        self.weight = _WEIGHT.checked(weight, "weight")
        self.a = Weight(above=self._least_a).checked(a, "a")

    @property
    def weak_convexity(self) -> Scalar:  # type: ignore[override]
        return 1 / (self.a - self._least_a)

    def prox_map(self, t: Scalar) -> Map:
        slack = 1 - t * self.weak_convexity

        def near(v: Tensor) -> Tensor:
            size = v.abs()
            if not isinstance(slack, Tensor):
                size = self._shrink(size, t, slack) if slack > 0 else self._jump(size, t)
                return direction(v) * size
            shrunk = self._shrink(size, t, torch.where(slack > 0, slack, 1))
            return direction(v) * torch.where(slack > 0, shrunk, self._jump(size, t))

        return near

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        box, free = other.as_polyhedral(), self.prox_map(t)
        if box is None or not is_number(box.weight, 0):
            return None
        concave = t * self.weak_convexity >= 1

        def near(v: Tensor) -> Tensor:
            bounds = [tensor_like(bound, v) for bound in box[:2]]
            best = free(v).clamp(*bounds)
            if concave is False:
                return best
            # Another local minimum, or a bound, may now be better than the clipped global one.
            finite = [bound.nan_to_num(0, 0, 0) for bound in bounds]
            for candidate in (v, soft_threshold(v, t * self.weight), torch.zeros_like(v), *finite):
                x = candidate.clamp(*bounds)
                better = concave & (prox_cost(self, x, v, t) < prox_cost(self, best, v, t))
                best = torch.where(better, x, best)
            return best

        return near

    def _shrink(self, size: Tensor, t: Scalar, slack: Scalar) -> Tensor:
        """The prox of a magnitude, where t is small enough for it to be continuous."""
        raise NotImplementedError

    def _jump(self, size: Tensor, t: Scalar) -> Tensor:
        raise NotImplementedError


class MCP(_Folded, declares={"weight": _WEIGHT, "a": Weight(above=0.0)}):
    """The minimax concave penalty: weight·|x| − x²/2a up to |x| = a·weight, constant beyond.

    Its prox is the firm threshold for t < a, and a hard threshold at weight·√(at) otherwise.

    Args:
        weight: A nonnegative number, or a tensor that broadcasts against the variable.
        a: Positive. The larger it is, the closer the penalty is to L1.
    """

    _least_a = 0.0

    def __init__(self, weight: Any = 1.0, a: Any = 3.0) -> None:
        super().__init__(weight, a)

    def _values(self, x: Tensor) -> Tensor:
        size = torch.minimum(x.abs(), tensor_like(self.a * self.weight, x))
        return self.weight * size - size.square() / (2 * self.a)

    def _shrink(self, size: Tensor, t: Scalar, slack: Scalar) -> Tensor:
        # The smaller of two, written with relu, whose backward pass is far cheaper than minimum's.
        return size - (size - (size - t * self.weight).relu() * (1 / slack)).relu()

    def _jump(self, size: Tensor, t: Scalar) -> Tensor:
        return torch.where(size <= self.weight * (self.a * t) ** 0.5, 0, size)


class SCAD(_Folded, declares={"weight": _WEIGHT, "a": Weight(above=1.0)}):
    """The smoothly clipped absolute deviation: L1 up to |x| = weight, constant beyond a·weight.

    Args:
        weight: A nonnegative number, or a tensor that broadcasts against the variable.
        a: Greater than 1.
    """

    _least_a = 1.0

    def __init__(self, weight: Any = 1.0, a: Any = 3.7) -> None:
        super().__init__(weight, a)

    def _values(self, x: Tensor) -> Tensor:
        size = torch.minimum(x.abs(), tensor_like(self.a * self.weight, x))
        return self.weight * size - (size - self.weight).relu().square() / (2 * (self.a - 1))

    def _shrink(self, size: Tensor, t: Scalar, slack: Scalar) -> Tensor:
        soft = (size - t * self.weight).relu()
        middle = self.weight + (soft - self.weight) / slack
        return torch.minimum(size, torch.maximum(soft, middle))

    def _jump(self, size: Tensor, t: Scalar) -> Tensor:
        weight = tensor_like(self.weight, size)
        low = torch.minimum((size - t * weight).relu(), weight)
        high = torch.maximum(size, self.a * weight)
        low_cost, high_cost = (2 * t * self._values(x) + (x - size).square() for x in (low, high))
        return torch.where(low_cost <= high_cost, low, high)


class Huber(Function, declares={"weight": _WEIGHT, "delta": Weight(above=0.0)}):
    """f(x) = Σ weight · h(|x|), with h(s) = s²/2 up to `delta` and delta·(s − delta/2) beyond.

    Args:
        weight: A nonnegative number, or a tensor that broadcasts against the variable.
        delta: Positive; where the quadratic turns linear.
    """

    separable = _is_even = _has_entry_values = _is_smooth = True
    weak_convexity = 0.0

    def __init__(self, weight: Any = 1.0, delta: Any = 1.0) -> None:
        self.weight = _WEIGHT.checked(weight, "weight")
        self.delta = Weight(above=0.0).checked(delta, "delta")

    def _values(self, x: Tensor) -> Tensor:
        return self.weight * (squared(x) - squared(soft_threshold(x, self.delta))) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight * x * (self.delta / torch.maximum(x.abs(), tensor_like(self.delta, x)))

    def prox_map(self, t: Scalar) -> Map:
        stiffness = t * self.weight

        def near(v: Tensor) -> Tensor:
            inside = v.abs() <= self.delta * (1 + stiffness)
            outside = soft_threshold(v, stiffness * self.delta)
            return torch.where(inside, v / (1 + stiffness), outside)

        return near


class GroupL1(Function, declares={"weight": Weight(grouped=True)}):
    """f(x) = Σ weight · ‖x in the group‖₂, over groups that do not overlap.

    Args:
        weight: A nonnegative number, or a tensor that broadcasts against the variable with one
            entry for each group along `dim`.
        groups: None for one group; a size, for consecutive groups of that size; or a whole
            number for each entry, counted from 0, that names its group.
        dim: The dimension, counted from the end, along which groups are formed. With a tuple, each
            group spans all of those dimensions.
    """

    weak_convexity = 0.0
    _is_even = True

    def __init__(self, weight: Any = 1.0, groups: Any = None, dim: int | Shape = -1) -> None:
        dims = self._dims = as_tuple(dim)
        if not dims or not all(isinstance(d, int) and d < 0 for d in dims):
            raise ValueError(f"dim must be negative, as batch dimensions come first; got {dim!r}")
        if len(set(dims)) < len(dims) or (len(dims) > 1 and groups is not None):
            raise ValueError(f"dim must not repeat, and be one dimension with groups; got {dim!r}")
        self.weight, self.ndim = _WEIGHT.checked(weight, "weight"), -min(dims)
        self.dim = dim if isinstance(dim, int) else dims
        self.groups: Tensor | int | None = None
        self._count = 1
        if isinstance(groups, numbers.Number):
            self.groups = whole_number(groups, "groups")
        elif groups is not None:
            labels = as_tensor(groups, "groups")
            if labels.ndim != 1 or is_inexact(labels) or not len(labels) or labels.min() < 0:
                raise ValueError("groups must be a size, or one label 0, 1, 2, … for each entry")
            self.groups, self._count = labels.long(), int(labels.max()) + 1

    def _norms(self, x: Tensor) -> Tensor:
        """Of each group, with the groups along `dim`."""
        dim, groups = self._dims[0], self.groups
        size, count = x.shape[dim], self._count
        if isinstance(groups, int):
            count, fits = size // groups, size % groups == 0
        else:
            fits = groups is None or len(groups) == size
        if not fits:
            raise ValueError(f"groups does not fit the variable's {size} entries: {self!r}")
        sizes = shape_of(self.weight)
        if any(len(sizes) >= -d and sizes[d] not in (1, count) for d in self._dims):
            raise ValueError(
                f"weight must have one entry for each of the {count} groups; "
                f"got shape {tuple(sizes)}"
            )
        if isinstance(groups, Tensor):
            shape = list(x.shape)
            shape[dim] = count
            return _root(x.real.new_zeros(shape).index_add(dim, groups, squared(x)))
        x = x if groups is None else x.unflatten(dim, (count, groups))
        if x.is_cpu or tracked(x):  # On a CPU, `vector_norm` is slow across a leading dimension.
            return _root(squared(x).sum(self._dims, keepdim=groups is None))
        norms: Tensor = torch.linalg.vector_norm(x, dim=self._dims, keepdim=groups is None)
        return norms

    def _for_entries(self, values: Tensor) -> Tensor:
        """From one for each group."""
        if isinstance(self.groups, int):
            return values.repeat_interleave(self.groups, self._dims[0])
        return values if self.groups is None else values.index_select(self._dims[0], self.groups)

    def _values(self, x: Tensor) -> Tensor:
        return self.weight * self._norms(x)

    def prox_map(self, t: Scalar) -> Map:
        threshold = t * self.weight
        known = _finite_and_positive(threshold) if isinstance(threshold, Tensor) else None

        def near(v: Tensor) -> Tensor:
            norms = self._norms(v)
            finite, positive = known or _finite_and_positive(
                tensor_like(min(threshold, torch.finfo(norms.dtype).max), norms)
            )
            # The share that a group loses is exactly 1 if it is no longer than the threshold.
            return v.addcmul(v, self._for_entries(finite / norms.maximum(positive)), value=-1)

        return near


def _finite_and_positive(threshold: Tensor) -> tuple[Tensor, Tensor]:
    finite = threshold.clamp(max=torch.finfo(threshold.dtype).max)
    return finite, finite.clamp(min=tiny(finite))


def _root(squares: Tensor) -> Tensor:
    """With a derivative of zero at an empty group, where the root has none."""
    if not tracked(squares):
        return squares.sqrt()
    return torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt())
