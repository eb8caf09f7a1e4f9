"""Recognising the functions that have at most one kink and two bounds for each entry."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import Scalar, Shape, is_bound, is_number, like, tensor_like, widened
from .._support.tracing import tracked
from ..operators import Dense, Identity, Operator
from ..operators.base import Product, output_shape
from ..operators.stack import join
from ..structure import composition, summands
from .base import Centred, Function, Scaled, Separable, larger
from .losses import Hinge, Quantile
from .quadratic import Linear
from .sets import Simplex


class PiecewiseLinear(NamedTuple):
    """Σ weight · |x − kink| + slope · (x − kink) on lower ≤ x ≤ upper."""

    lower: Scalar = -math.inf
    upper: Scalar = math.inf
    weight: Scalar = 0.0
    kink: Scalar = 0.0
    slope: Scalar = 0.0

    @property
    def corners(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.kink, self.lower, self.upper

    def like(self, example: Tensor) -> "PiecewiseLinear":
        return PiecewiseLinear(*(like(value, example) for value in self))

    def of(self, scale: float, shift: Scalar) -> "PiecewiseLinear":
        """The function t ↦ f(scale · t + shift)."""
        if scale == 1 and is_number(shift, 0):
            return self
        kink, *bounds = ((c - shift) / scale if is_bound(c) else c * scale for c in self.corners)
        lower, upper = bounds if scale > 0 else bounds[::-1]
        return PiecewiseLinear(lower, upper, abs(scale) * self.weight, kink, scale * self.slope)

    def plus(self, other: "PiecewiseLinear") -> "PiecewiseLinear | None":
        """None if the sum may have two kinks."""
        kinks = [f.kink for f in (self, other) if not is_number(f.weight, 0)] or [0.0]
        if len(kinks) > 1 and not all(is_number(kink, 0) for kink in kinks):
            return None
        lower, upper = larger(self.lower, other.lower), -larger(-self.upper, -other.upper)
        weight, slope = self.weight + other.weight, self.slope + other.slope
        return PiecewiseLinear(lower, upper, weight, kinks[0], slope)

    def nearest_slope(self, x: Tensor, guess: Tensor) -> Tensor:
        """The subgradient at x that is closest to `guess`."""
        left, right = (tensor_like(self.slope + side * self.weight, x) for side in (-1, 1))
        least, most = (
            torch.where(x > self.kink, right, left),
            torch.where(x < self.kink, left, right),
        )
        if is_bound(self.lower):
            least = least.masked_fill(x <= self.lower, -math.inf)
        if is_bound(self.upper):
            most = most.masked_fill(x >= self.upper, math.inf)
        return guess.clamp(least, most)

    def clipped(self, x: Tensor) -> Tensor:
        x = x.maximum(tensor_like(self.lower, x)) if is_bound(self.lower) else x
        return x.minimum(tensor_like(self.upper, x)) if is_bound(self.upper) else x


class Term(NamedTuple):
    """x ↦ function(operator x). None stands for the identity."""

    operator: Operator | None
    function: PiecewiseLinear


def terms_in(functions: Sequence[Function], example: Tensor) -> list[Term] | None:
    """Their sum as such terms, if it is one. The first, and no other, has no operator."""
    entrywise, others = None, []
    for f in functions:
        if (terms := _terms(f, example)) is None:
            return None
        for A, piece in terms:
            if A is None and (both := piece if entrywise is None else entrywise.plus(piece)):
                entrywise = both
            else:
                others.append(Term(A or Identity(), piece))
    return [Term(None, entrywise or PiecewiseLinear()), *others]


def _terms(f: Function, example: Tensor) -> list[Term] | None:
    if (piece := piecewise_linear(f, example)) is not None:
        return [Term(None, piece)]
    if type(f) is Simplex:
        total = Term(
            Dense(example.new_ones(1, example.shape[-1])), PiecewiseLinear(f.total, f.total)
        )
        return [Term(None, PiecewiseLinear(lower=0.0)), total]
    g, A = composition(f)
    if A is None and type(f) is Centred and (terms := _terms(f.function, example)):
        origin = widened(f.origin, example.shape)
        shifts = [origin if B is None else B.apply(origin) for B, _ in terms]
        return [Term(B, piece.of(1, -s)) for (B, piece), s in zip(terms, shifts, strict=True)]
    if A is None:
        return None
    inner = terms_in(summands(g), example.new_empty(output_shape(A, tuple(example.shape))))
    return inner and [Term(A if B is None else Product(B, A), piece) for B, piece in inner]


def joined(
    pieces: Sequence[PiecewiseLinear], shapes: Sequence[Shape], example: Tensor
) -> PiecewiseLinear:
    """For variables of these shapes in a row. A number that all share stays one."""

    def field(values: tuple[Scalar, ...]) -> Scalar:
        first = values[0]
        if len(values) == 1 == len(shapes[0]):
            return first
        if isinstance(first, float) and all(is_number(value, first) for value in values):
            return first
        pairs = zip(values, shapes, strict=True)
        return join([widened(tensor_like(value, example), s) for value, s in pairs], shapes)

    return PiecewiseLinear(*map(field, zip(*pieces, strict=True)))


def piecewise_linear(f: Function, example: Tensor) -> PiecewiseLinear | None:
    """A function of single entries in that form, if it has it."""
    if (box := f.as_polyhedral()) is not None:
        return PiecewiseLinear(*box)
    if isinstance(f, Separable):
        found = [piece for g in f.functions if (piece := piecewise_linear(g, example))]
        return joined(found, f.shapes, example) if len(found) == len(f.functions) else None
    if type(f) is Scaled and (piece := piecewise_linear(f.function, example)):
        return piece._replace(weight=f.scale * piece.weight, slope=f.scale * piece.slope)
    if type(f) is Centred and (piece := piecewise_linear(f.function, example)):
        return None if f.centre.is_complex() else piece.of(1, -f.origin)
    if type(f) is Linear:
        return PiecewiseLinear(slope=f.c)
    if type(f) is Quantile and f.target is None:
        return PiecewiseLinear(weight=0.5, slope=f.q - 0.5)
    if type(f) is Quantile and f.target is not None:
        return PiecewiseLinear(weight=0.5, kink=f.target, slope=0.5 - f.q)
    # A label between 0 and 1 makes two kinks, and a derivative in the labels involves both.
    if type(f) is Hinge and not tracked(f.labels) and not (f.labels * (1 - f.labels)).any():
        return PiecewiseLinear(weight=0.5, kink=2 * f.labels - 1, slope=0.5 - f.labels)
    return None
