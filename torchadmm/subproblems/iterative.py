"""Subproblems with a term that has only a gradient, as equations for an inner iteration."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import Map, Scalar, norm, ratio, spread, widened
from .._support.tracing import demand_values
from ..autodiff.implicit import Equation, Root
from ..linalg.cache import Memo
from ..operators.systems import Context, System
from ..structure import BaseFunction, accepts_diagonal, smooth_and_nonsmooth, value_of
from ..subproblems.inner import extragradient
from ..subproblems.newton import newton
from .secant import Secant, secant


class Subproblem(NamedTuple):
    """0 ∈ ∂f(x) + Mx − c."""

    f: BaseFunction
    M: System
    c: Tensor
    start: Tensor


class InnerIteration(Equation):
    """For the data `Subproblem`."""

    def __init__(self, ndim: int, context: Context) -> None:
        self.ndim, self.context, self.memo = ndim, context, Memo()
        self._slopes: Tensor | None = None
        self._failures = self._rest = 0

    def answer(self, root: Root, data: Subproblem) -> Tensor:
        return root[0]

    def _by_secants(self, data: Subproblem) -> Root | None:
        """The answer and a step length for each entry. Each failure doubles the pause after it."""
        f, M, c, start = data
        demand_values(c)
        smooth, nonsmooth = self.memo.get("terms", (f,), lambda: smooth_and_nonsmooth(f))
        assert smooth is not None
        self._rest -= 1
        if (
            self._rest > 0
            or c.is_complex()
            or not (nonsmooth is None or accepts_diagonal(nonsmooth))
        ):
            return None
        diagonal = self.memo.get("diagonal", (M,), M.diagonal)
        if self._slopes is None or self._slopes.shape != c.shape:
            self._slopes = torch.zeros_like(c)
        first, project = Secant(start, self._slopes, False), functools.partial(_prox, nonsmooth)
        options = self.ndim, self.context.reduction
        found = secant(
            smooth.gradient, lambda x: M.apply(x) - c, project, diagonal, first, *options
        )
        if not (found.solved and _has_value(smooth, found.x, self.ndim).all()):
            self._failures += 1
            self._slopes, self._rest = None, 2**self._failures
            return None
        self._slopes, self._failures = found.slopes, 0
        return found.x, 1 / (found.slopes + diagonal)

    def _in_domain(self, smooth: BaseFunction, start: Tensor, project: Map) -> tuple[Tensor, float]:
        """A point where `smooth` is defined, and how far an iteration from it may stop short."""
        ndim, shape = self.ndim, start.shape[-self.ndim :]

        def defined(x: Tensor) -> Tensor:
            return norm(smooth.gradient(x), ndim).isfinite() & _has_value(smooth, x, ndim)

        best = project(start)
        found = defined(best) | ~norm(start, ndim).isfinite()
        if found.all():
            return best, self.context.reduction
        guesses = [start.new_full(shape, level) for level in (1, 0.5 / shape.numel(), -1)]
        if ndim > 1 and shape[-1] == shape[-2]:
            guesses.append(torch.eye(shape[-1], dtype=start.dtype, device=start.device))
        for guess in guesses:
            guess = project(widened(guess, start.shape))
            good = defined(guess)
            best, found = torch.where(spread(good & ~found, ndim), guess, best), found | good
        if not found.any():
            raise ValueError(
                f"{smooth!r} has no finite value and gradient at the start, at zero or at any "
                "constant that was tried. Give start= a point in its domain."
            )
        return best, 0.0


def _prox(f: BaseFunction | None, v: Tensor, t: Scalar) -> Tensor:
    near = None if f is None else f.prox_map(t)
    return v if near is None else near(v)


def _has_value(f: BaseFunction, x: Tensor, ndim: int) -> Tensor:
    value = value_of(f, x)
    if value is None:
        return torch.ones_like(norm(x, ndim), dtype=torch.bool)
    finite = value.isfinite()
    return finite.flatten(f.ndim - ndim).all(-1) if ndim > f.ndim else finite


class Newton(InnerIteration):
    """For a smooth function alone."""

    def solve(self, data: Subproblem) -> Root:
        if (found := self._by_secants(data)) is not None:
            return found[:1]
        f, M, c, start = data
        start, reduction = self._in_domain(f, start, lambda x: x)
        defined = functools.partial(_has_value, f, ndim=self.ndim)
        diagonal = self.memo.get("diagonal", (M,), M.diagonal)
        return (newton(f.gradient, defined, M.apply, diagonal, c, start, self.ndim, reduction),)

    def residual(self, root: Root, data: Subproblem) -> Tensor:
        scale = sample_mean(data.M.diagonal(), data.M.example)
        return (data.f.gradient(root[0]) + data.M.apply(root[0]) - data.c) * ratio(1.0, scale, 1.0)


class Extragradient(InnerIteration):
    """The root's by-product is a step length for which the forward-backward map is sound."""

    def solve(self, data: Subproblem) -> Root:
        if (found := self._by_secants(data)) is not None:
            return found
        field, project = self._pieces(data)
        length = ratio(0.5, sample_mean(data.M.diagonal(), data.M.example), 0.5)
        smooth = smooth_and_nonsmooth(data.f)[0]
        assert smooth is not None
        start, reduction = self._in_domain(smooth, data.start, lambda x: project(x, length))
        return extragradient(field, project, start, length, self.ndim, reduction)

    def answer(self, root: Root, data: Subproblem) -> Tensor:
        (field, project), (x, length) = self._pieces(data), root
        return project(x - length * field(x), length)

    def residual(self, root: Root, data: Subproblem) -> Tensor:
        return root[0] - self.answer(root, data)

    def _pieces(self, data: Subproblem) -> tuple[Map, Callable[[Tensor, Scalar], Tensor]]:
        """x ↦ ∇smooth(x) + Mx − c, and the prox of the other terms."""
        smooth, nonsmooth = smooth_and_nonsmooth(data.f)
        assert smooth is not None
        project = functools.partial(_prox, nonsmooth)
        return lambda x: smooth.gradient(x) + data.M.apply(x) - data.c, project


def sample_mean(values: Tensor, example: Tensor) -> Tensor:
    """Over each sample's entries."""
    full = widened(values, example.shape)
    return spread(full.mean(tuple(range(-example.ndim, 0))), example.ndim)
