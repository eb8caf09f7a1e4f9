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
from .._support.tensors import Map, Scalar, finite_part, inner, positive_or_one, ratio, tensor_like
from .._support.torch_internals import refuse_nested_forward_mode
from .._support.tracing import tracked
from ..autodiff.derivatives import linearise
from ..linalg.decompositions import svd, svdvals
from ..linalg.products import matmul
from .base import Function
from .sets import Set, one_for_each_sample

Change: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the singular values and a threshold to their images, and the slope at each."""

_ORDERS = 3
"""Of the derivatives that are exact."""


def _map_singular_values(v: Tensor, threshold: Tensor, change: Change) -> Tensor:
    """U f(S) Vᴴ. Raising the threshold must lower f by its slope."""
    if not tracked(v, threshold):
        return _SpectralMap.forward(v, threshold, change)[0]
    kind = _SpectralMap if torch.compiler.is_compiling() else _SpectralMapWithTangent
    return kind.apply(v, threshold, change)[0]


def _derivative(saved: Any, change: Change, nudge: Tensor) -> tuple[Tensor, Tensor]:
    """The derivative in v along `nudge`, which is its own adjoint, and that in the threshold.

    It uses divided differences, which tend to the slope where singular values meet.
    """
    v, threshold, left, values, right = saved
    mapped, slope = change(values, threshold)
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


def _differentiable_derivative(saved: Any, change: Change, nudge: Tensor) -> tuple[Tensor, Tensor]:
    """As `_derivative`, but with derivatives of its own, and three times the cost."""
    v, threshold, left, values, right = saved
    kept, is_wide = change(values, threshold)[1], v.shape[-2] < v.shape[-1]

    def parts(v: Tensor) -> Tensor:
        if is_wide:
            return _kept_parts(v.mH, values, left, kept).mH
        return _kept_parts(v, values, right.mH, kept)

    # The map is the first part, less the threshold times the second.
    (_, polar), pull = linearise(parts, finite_part(v)[0].expand(nudge.shape))
    return pull(torch.stack([nudge, -threshold[..., None] * nudge]))[0], -polar


def _kept_parts(v: Tensor, values: Tensor, basis: Tensor, kept: Tensor) -> Tensor:
    """USVᴴ and UVᴴ, stacked, over the kept singular values of a tall matrix, whose V is `basis`.

    Singular vectors have no derivative where their values meet, so that basis is held fixed. In it,
    the projector P and the inverse root of PGP solve equations in the change W of G = vᴴv, and each
    sweep adds an order. They divide only by gaps between a kept value and a dropped one.
    """
    unit = positive_or_one(values[..., :1, None])
    columns, sizes = matmul(v, basis) / unit, values[..., None, :] / unit
    gram, kept = matmul(columns.mH, columns), kept[..., None, :]
    W, apart = gram - gram.detach(), kept.mT - kept
    gaps = apart * ratio(1.0, apart * (sizes.mT.square() - sizes.square()))
    gaps = gaps * ((sizes.mT - sizes).abs() > 16 * epsilon(v))
    identity = torch.diag_embed(torch.ones_like(values))
    P = first = (identity * kept).to(W.dtype)
    for _ in range(_ORDERS):
        turn, D = matmul(P, W), P - first
        P = first + gaps * (turn - turn.mH) + (1 - kept - kept.mT) * matmul(D, D)
    # A dropped value counts as 1, so that there is an inverse.
    roots = torch.where(sizes * kept > 0, sizes, 1)
    change = matmul(matmul(P, identity * sizes.square() + W), P) - P
    change, D, inverse = change - change.detach(), 0 * W, P / roots.mT
    for _ in range(_ORDERS):
        D = (change - matmul(D, D)) / (roots + roots.mT)
        inverse = (P - matmul(D, inverse)) / roots.mT
    return torch.stack([matmul(matmul(columns, part), basis.mH) for part in (unit * P, inverse)])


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
        v, threshold, *_ = saved = ctx.saved_tensors  # A checkpoint hands them out only once.
        with full_precision():
            derivative = _differentiable_derivative if torch.is_grad_enabled() else _derivative
            in_v, in_threshold = derivative(saved, ctx.change, gradient)
        slope = inner(in_threshold, gradient, 2)[..., None]
        return in_v.sum_to_size(v.shape), slope.sum_to_size(threshold.shape), None


class _SpectralMapWithTangent(_SpectralMap):
    """Apart, since `torch.compile` refuses a function that has a forward mode."""

    @staticmethod
    def jvp(ctx: Any, nudge: Tensor, raised: Tensor, _: None) -> tuple[Tensor | None, ...]:
        refuse_nested_forward_mode()
        with full_precision():
            in_v, in_threshold = _differentiable_derivative(ctx.saved_tensors, ctx.change, nudge)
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
