"""Functions of a matrix's singular values, with gradients at repeated and zero ones."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._support.errors import whole_number
from .._support.parts import Weight
from .._support.precision import epsilon
from .._support.rounding import full_precision
from .._support.tensors import Map, Scalar, finite_part, inner, tensor_like
from .._support.tracing import tracked
from ..linalg.decompositions import svd, svdvals
from ..linalg.products import matmul
from .base import Function
from .sets import Set, one_for_each_sample

Change: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the singular values and a threshold to their images, and the slope at each."""


def _map_singular_values(v: Tensor, threshold: Tensor, change: Change) -> Tensor:
    """U f(S) Vᴴ. Raising the threshold must lower f by its slope."""
    if not tracked(v, threshold):
        return _SpectralMap.forward(v, threshold, change)[0]
    kind = _SpectralMap if torch.compiler.is_compiling() else _SpectralMapWithTangent
    return kind.apply(v, threshold, change)[0]


def _derivative(ctx: Any, nudge: Tensor, differentiable: bool) -> tuple[Tensor, Tensor]:
    """The derivative in v along `nudge`, which is its own adjoint, and that in the threshold.

    It uses divided differences, which tend to the slope where singular values meet.
    """
    v, threshold, left, values, right = ctx.saved_tensors
    if differentiable:
        left, values, right = svd(finite_part(v)[0])
    mapped, slope = ctx.change(values, threshold)
    close = 16 * epsilon(v) * values[..., :1, None]
    mean_slope = (slope[..., :, None] + slope[..., None, :]) / 2

    def divided(sign: int) -> Tensor:
        top, bottom = (x[..., :, None] + sign * x[..., None, :] for x in (mapped, values))
        apart = bottom.abs() > close
        return torch.where(apart, top / torch.where(apart, bottom, 1), mean_slope)

    by_sum, by_difference = divided(1), divided(-1)
    rows, columns = matmul(left.mH, nudge), matmul(nudge, right.mH)
    core = matmul(rows, right.mH)
    inside = (by_difference * (core + core.mH) + by_sum * (core - core.mH)) / 2
    gain = by_sum.diagonal(dim1=-2, dim2=-1)[..., None, :]
    new_left = matmul(matmul(left, inside) + (columns - matmul(left, core)) * gain, right)
    new_right = matmul(left * gain, rows - matmul(core, right))
    return new_left + new_right, -matmul(left * slope[..., None, :], right)


class _SpectralMap(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor, threshold: Tensor, change: Change) -> tuple[Tensor, ...]:
        finite, one_or_nan = finite_part(v)
        left, values, right = svd(finite)
        mapped = change(values, threshold)[0] * one_or_nan
        return matmul(left * mapped[..., None, :], right), left, values, right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.change = inputs[2]
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*inputs[:2], *output[1:])
        if not torch.compiler.is_compiling():
            ctx.save_for_forward(*inputs[:2], *output[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Any) -> tuple[Tensor, Tensor, None]:
        v, threshold = ctx.saved_tensors[:2]
        with full_precision():
            in_v, in_threshold = _derivative(ctx, gradient, torch.is_grad_enabled())
        slope = inner(in_threshold, gradient, 2)[..., None]
        return in_v.sum_to_size(v.shape), slope.sum_to_size(threshold.shape), None


class _SpectralMapWithTangent(_SpectralMap):
    """Apart, since `torch.compile` refuses a function that has a forward mode."""

    @staticmethod
    def jvp(ctx: Any, nudge: Tensor, raised: Tensor, _: None) -> tuple[Tensor | None, ...]:
        with full_precision():
            in_v, in_threshold = _derivative(ctx, nudge, True)
        return in_v + in_threshold * raised[..., None], None, None, None


class Nuclear(Function, declares={"weight": Weight()}):
    """f(X) = weight · the sum of the singular values of the last two dimensions.

    Args:
        weight: A nonnegative number, or one for each sample with shape (..., 1, 1).
    """

    weak_convexity = 0.0
    ndim = 2

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = one_for_each_sample(weight, "weight", 2)

    def _values(self, x: Tensor) -> Tensor:
        finite, one_or_nan = finite_part(x)
        values: Tensor = svdvals(finite) * one_or_nan
        return self.weight * values[..., None, :]

    def prox_map(self, t: Scalar) -> Map:
        def shrink(values: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
            return (values - threshold).relu(), (values >= threshold).to(values.dtype)

        def near(v: Tensor) -> Tensor:
            threshold = torch.atleast_2d(tensor_like(t * self.weight, v))[..., 0]
            return _map_singular_values(v, threshold, shrink)

        return near


class Rank(Set, declares={}):
    """The last two dimensions have rank at most k. Not convex."""

    weak_convexity = math.inf
    ndim = 2

    def __init__(self, k: int) -> None:
        self.k = whole_number(k, "k", least=0)

    def _project(self, v: Tensor) -> Tensor:
        def truncate(values: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            kept = (torch.arange(values.shape[-1], device=values.device) < self.k).to(values.dtype)
            return values * kept, kept

        return _map_singular_values(v, tensor_like(0.0, v)[None], truncate)
