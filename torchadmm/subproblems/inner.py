"""Inner iterations, for subproblems with no closed form. They have no gradients of their own.

Each stops at working precision, or once its first step has shrunk by the factor `reduction`.
"""

from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.tensors import Map, Scalar, flatten, norm, spread, tensor_like, unflatten, widened
from .._support.tracing import demand_values
from ..linalg.anderson import Anderson

LIMIT = 20_000
_PATIENCE = 30
"""Steps with no progress, after which a residual near rounding level is accepted."""
_REGROW_EVERY = 16
"""Sweeps between chances to lengthen the extragradient step."""


def fixed_point(sweep: Map, start: Tensor, ndim: int, reduction: float) -> Tensor:
    """Of an averaged map."""
    start = sweep(start)
    size = norm(start, ndim)
    return _accelerated(lambda z: (sweep(z), None), start, lambda: size, ndim, reduction)


def extragradient(
    field: Map,
    prox: Callable[[Tensor, Scalar], Tensor],
    start: Tensor,
    t: Scalar,
    ndim: int,
    reduction: float,
) -> tuple[Tensor, Tensor]:
    """A zero of a monotone `field` plus the function behind `prox`, and a safe step length there.

    `t` is the first length to try. The field may be NaN outside its domain, in which `start` lies.
    """
    length, sweeps = tensor_like(t, start), 0

    def sweep(x: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal length, sweeps
        here = field(x)
        trial = prox(x - length * here, length)
        there = field(trial)
        bend, distance = norm(length * (there - here), ndim), norm(trial - x, ndim)
        slack, sweeps = 16 * epsilon(x) * norm(x, ndim), sweeps + 1
        too_long = ~(bend <= 0.8 * distance + slack) & norm(here, ndim).isfinite()
        # A steep place on the way must not slow down the rest. Each change costs the history.
        too_short = (bend + slack < 0.05 * distance) & (sweeps % _REGROW_EVERY == 0)
        image = torch.where(spread(too_long, ndim), x, prox(x - length * there, length))
        change = torch.where(too_long, 0.5, torch.where(too_short, 4, 1)).to(length.dtype)
        length = length * spread(change, ndim)
        return image, too_long | too_short

    start = widened(start, field(start).shape)
    # Rounding in the field scales with its terms, which may cancel at the solution.
    at_zero = field(torch.zeros_like(start)).nan_to_num(0, 0, 0)
    point = _accelerated(sweep, start, lambda: norm(length * at_zero, ndim), ndim, reduction)
    return point, length


def give_up() -> NoReturn:
    raise RuntimeError(
        "a block subproblem did not reach working precision in its inner iterations: it may "
        "be unbounded, nonconvex or have an empty set. Add a proximal term (ProximalADMM), raise "
        "beta, or use LinearizedADMM."
    )


def _accelerated(
    sweep: Callable[[Tensor], tuple[Tensor, Tensor | None]],
    start: Tensor,
    scale: Callable[[], Tensor],
    ndim: int,
    reduction: float,
) -> Tensor:
    """Iterate `sweep`, which also tells for which samples it has just changed."""
    demand_values(start)
    batch_ndim, eps = start.ndim - ndim, epsilon(start)
    point = best = flatten([start], batch_ndim)
    anderson = Anderson(point, min(10, point.shape[-1]))
    least = first = torch.full_like(norm(point), float("inf"))
    idle, done = torch.zeros_like(least), torch.zeros_like(least, dtype=torch.bool)
    for count in range(LIMIT):
        value, changed = sweep(unflatten(point, [start])[0])
        image = flatten([value], batch_ndim)
        gap = norm(image - point)
        if count == 0:
            done = ~gap.isfinite()
            best = torch.where(done[..., None], image, best)
        if changed is not None and changed.any():
            anderson.forget(changed)
            gap, least, first = (t.masked_fill(changed, torch.inf) for t in (gap, least, first))
        first = torch.where(first.isinf(), gap, first)
        better = (gap < least) & ~done
        idle = torch.where(gap < 0.9 * least, 0, idle + 1)
        best, least = torch.where(better[..., None], image, best), torch.where(better, gap, least)
        size = eps * torch.maximum(norm(best), scale())
        done = done | (least <= 4 * size) | ((idle > _PATIENCE) & (least <= 1000 * size))
        done = done | (least < reduction * first)
        if done.all():
            return unflatten(best, [start])[0]
        point = anderson(point, image)
    give_up()
