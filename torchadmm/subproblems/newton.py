"""Newton's method for ∇f(x) + Mx = c, where the convex f may be defined only on part of space."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.precision import epsilon, tiny
from .._support.tensors import Map, largest, norm, ratio, spread, widened
from .._support.tracing import demand_values
from ..autodiff.derivatives import Pullback, linearise
from ..linalg.krylov import conjugate_gradients
from .inner import give_up

_LIMIT, _HALVINGS, _PATIENCE = 200, 60, 10
_FORCING = 0.01
"""Each Newton system is solved until its residual has fallen by this factor."""


def newton(
    gradient: Map,
    defined: Callable[[Tensor], Tensor],
    linear: Map,
    diagonal: Tensor,
    c: Tensor,
    x: Tensor,
    ndim: int,
    reduction: float,
) -> Tensor:
    """`linear` applies M, which has about this `diagonal`; `defined` says where f has a value."""
    demand_values(x)
    slope, pull = linearise(gradient, widened(x, c.shape))
    x, eps = widened(x, slope.shape), epsilon(x)
    done = torch.zeros_like(norm(x, ndim), dtype=torch.bool)
    idle, least = done.long(), torch.full_like(norm(x, ndim), torch.inf)
    for count in range(_LIMIT):
        residual = slope + linear(x) - c
        size = norm(residual, ndim)
        if count == 0:
            goal = reduction * size + eps * norm(c, ndim)
        done = done | ~(size > goal + eps * norm(slope, ndim))
        if done.all():
            break
        pull = linearise(gradient, x)[1] if count else pull
        # This is the Hessian's diagonal if f is separable, and of its size otherwise.
        curvature = pull(torch.ones_like(x))[0].abs().nan_to_num(0)
        scale = torch.where(curvature + diagonal > 0, curvature + diagonal, 1)
        rhs = torch.where(spread(done, ndim), 0, -residual)
        step = _newton_step(pull, linear, rhs, scale, ndim)
        change = pull(step)[0]
        search = _Search(x, step, slope, change, residual / scale.sqrt(), curvature, ndim)
        new, slope = search.run(
            gradient, defined, lambda z, g, s=scale: (g + linear(z) - c) / s.sqrt()
        )
        done = done | (largest((new - x).abs() - 4 * eps * x.abs(), ndim) <= 0)
        # Terms that cancel inside the gradient leave a residual that no step removes.
        rounding = norm(new - x, ndim) <= 100 * eps * norm(x, ndim)
        idle = torch.where(rounding & (size > least / 2), idle + 1, 0)
        x, least, done = new, torch.minimum(least, size), done | (idle > _PATIENCE)
    else:
        give_up()
    return torch.where(spread(size.isfinite(), ndim), x, torch.nan)


def _newton_step(pull: Pullback, linear: Map, rhs: Tensor, scale: Tensor, ndim: int) -> Tensor:
    def hessian(v: Tensor) -> Tensor:
        return pull(v)[0] + linear(v)

    return conjugate_gradients(hessian, rhs, rhs / scale, lambda r: r / scale, ndim, _FORCING)[0]


class _Search:
    """Halves each sample's step until it stays in the domain and shortens the residual."""

    def __init__(
        self,
        x: Tensor,
        step: Tensor,
        slope: Tensor,
        change: Tensor,
        residual: Tensor,
        curvature: Tensor,
        ndim: int,
    ) -> None:
        self.x, self.step, self.slope, self.change, self.ndim = x, step, slope, change, ndim
        self.merit, self.curved = norm(residual, ndim), curvature > 0

    def run(
        self, gradient: Map, defined: Map, residual: Callable[..., Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The new point, and the gradient there."""
        x, ndim, eps = self.x, self.ndim, epsilon(self.x)
        found = ~(self.merit > 0)
        result, gradient_there, bent = x, self.slope, torch.zeros_like(found)
        length = torch.ones_like(self.merit)
        for _ in range(_HALVINGS):
            share = spread(length, ndim)
            trial = x + share * self.step
            trial = (
                torch.where(spread(bent, ndim), self._bent(share), trial) if bent.any() else trial
            )
            slope = gradient(trial)
            # 0·log x has no value beyond zero, but a gradient that goes on as predicted.
            surprise = (slope - self.slope - share * self.change).abs()
            expected = share * self.change.abs() / 2 + 8 * eps * slope.abs()
            inside = defined(trial) | (largest(surprise - expected, ndim) <= 0)
            inside = inside & norm(slope, ndim).isfinite()
            good = inside & (norm(residual(trial, slope), ndim) <= (1 - length / 100) * self.merit)
            taken = spread(good & ~found, ndim)
            result = torch.where(taken, trial, result)
            gradient_there = torch.where(taken, slope, gradient_there)
            # A step that is lost in rounding cannot be made better by shortening it.
            found = found | good | (largest((trial - x).abs() - 4 * eps * x.abs(), ndim) <= 0)
            if found.all():
                break
            length = torch.where(inside | bent, length / 2, length)
            bent = bent | ~inside
        return result, gradient_there

    def _bent(self, share: Tensor) -> Tensor:
        """The step in log|x| for entries that head for zero, which then never reach it."""
        x, step = self.x, share * self.step
        if x.is_complex():
            return x + step
        shrunk = (x.abs() * (-ratio(step.abs(), x.abs())).exp()).clamp(min=tiny(x) ** 0.5)
        return torch.where(self.curved & (x * step < 0), x.sign() * shrunk, x + step)
