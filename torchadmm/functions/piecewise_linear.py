"""Recognising the functions that have at most one kink and two bounds for each entry."""

import math
from typing import NamedTuple

from torch import Tensor

from .._support.tensors import Scalar, tensor_like, widened
from ..operators.stack import join
from .base import Function, Scaled, polyhedral
from .losses import Hinge, Quantile
from .separable import Separable


class PiecewiseLinear(NamedTuple):
    """Σ weight · |x − kink| + slope · x on lower ≤ x ≤ upper, plus a constant."""

    lower: Scalar = -math.inf
    upper: Scalar = math.inf
    weight: Scalar = 0.0
    kink: Scalar = 0.0
    slope: Scalar = 0.0


def piecewise_linear(f: Function, example: Tensor) -> PiecewiseLinear | None:
    """A block's function in that form, if it has it."""
    if not isinstance(f, Separable):
        return _of_term(f)
    found = [_of_term(g) for g in f.functions]
    known = [piece for piece in found if piece is not None]
    if len(known) < len(found):
        return None
    fields = [
        [widened(tensor_like(value, example), s) for value, s in zip(field, f.shapes, strict=True)]
        for field in zip(*known, strict=True)
    ]
    return PiecewiseLinear(*(join(field, f.shapes) for field in fields))


def _of_term(f: Function) -> PiecewiseLinear | None:
    if (box := polyhedral(f)) is not None:
        return PiecewiseLinear(*box)
    if type(f) is Scaled and (found := _of_term(f.function)):
        return found._replace(weight=f.scale * found.weight, slope=f.scale * found.slope)
    if type(f) is Quantile and f.target is None:
        return PiecewiseLinear(weight=0.5, slope=f.q - 0.5)
    if type(f) is Quantile and f.target is not None:
        return PiecewiseLinear(weight=0.5, kink=f.target, slope=0.5 - f.q)
    # A label between 0 and 1 makes two kinks.
    if type(f) is Hinge and not (f.labels * (1 - f.labels)).any():
        return PiecewiseLinear(weight=0.5, kink=2 * f.labels - 1, slope=0.5 - f.labels)
    return None
