"""Refines a solution by the method of multipliers, with Newton's method inside.

Where the differences of an image are zero or nearly so, ADMM takes ten thousand iterations to tell
which, and the derivative depends on it. A penalty a million times as large tells in some tens of
steps, at the price of a factorisation for each.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import epsilon
from ..._support.tensors import Map, inner, norm
from ...core.state import State
from ...linalg.krylov import conjugate_gradients
from .conditions import Refined
from .hessian import Factors
from .joined import Joined, block_product, on_host, prox_derivative

_FIRST, _GROWTH = 1e4, 30.0
"""The penalty of the first round over that of ADMM, and the factor from round to round."""
_ROUNDS, _STEPS = 12, 50
_REDUCTION = 1e-3
"""A round ends when its gradient has fallen by this factor."""
_FORCING = 0.01
"""Likewise for conjugate gradients, where the factors lack part of the Hessian."""
_VIOLATION = 1e-13
"""Relative. Above it, an ill-conditioned constraint can still hide a wrong active set."""


def newton_refinements(problem: Joined, factors: Factors, limit: int) -> Iterator[Refined]:
    """Each round's solution. Without groups the rounds end at the exact one, so only that."""
    method, improved = _Multipliers(problem, factors, limit), torch.zeros((), dtype=torch.bool)
    grouped = any(table.shape[1] > 1 for table in factors.pattern.tables)
    for count in range(_ROUNDS):
        solved, feasible = method.advance(min(_FIRST * _GROWTH**count, factors.largest_weight))
        improved = solved & feasible
        if improved.all() or method.budget <= 0:
            break
        if grouped:
            yield Refined(method.state(), solved)
    yield from itertools.repeat(Refined(method.state(), improved))


class _Multipliers:
    """The method of multipliers on min q(z) + g(nearest) subject to z = nearest.

    Attributes:
        z: It meets the constraint.
        nearest: The prox's output, which has the zeros and bounds. It tends to z.
        subgradient: Of g at `nearest`: the multiplier of z = nearest.
        budget: The steps that are left.
    """

    def __init__(self, problem: Joined, factors: Factors, budget: int) -> None:
        self.problem, self.factors, self.budget = problem, factors, budget
        self.hessian, self.units = problem.hessian(), problem.metric.rsqrt()
        self.tables, self.ndim = factors.pattern.tables, len(problem.blocks[problem.main])
        v = problem.prox_point(problem.run.start)
        self.z = problem.feasible(problem.run.start.blocks[problem.main], problem.run.b)
        self.nearest = problem.prox()(v)
        self.subgradient = (v - self.nearest) * problem.metric

    def state(self) -> State:
        problem = self.problem
        multiplier = problem.multiplier(problem.gradient(self.nearest) + self.subgradient)
        return State(tuple(problem.split(self.nearest)), multiplier)

    def advance(self, boost: float) -> tuple[Tensor, Tensor]:
        """Minimise the augmented Lagrangian. Whether that worked, and whether z is `nearest`."""
        problem, z, units = self.problem, self.z, self.units
        near, metric = problem.prox(boost), boost * problem.metric
        shift, terms = self.subgradient / metric, norm(self.subgradient * units)
        terms = terms + norm(problem.gradient(z) * units)
        first = self._size(problem.gradient(z) + metric * (z + shift - near(z + shift)))
        goal = _REDUCTION * torch.minimum(first, terms) + 1e-12 * terms

        # The first step keeps the last active set, which the larger penalty would seem to break.
        W = self._linearise(near, self.nearest + shift, boost)
        step = self._step(W, problem.gradient(z) + self.subgradient + W(z - self.nearest))
        expected = self.subgradient + W(z + step - self.nearest)
        z = z + step
        for left in range(min(_STEPS, self.budget), -1, -1):
            v = z + shift
            subgradient = metric * (v - near(v))
            slope = problem.gradient(z) + subgradient
            rounding = 10 * epsilon(v) * norm(metric * v * units * (subgradient != 0))
            running = self._size(slope) > goal + rounding
            if not left or not running.any():
                break
            W = self._linearise(near, v, boost, subgradient - expected)
            step = self._step(W, slope * running[..., None])
            expected = subgradient + W(step)
            along = functools.partial(self._slope_along, step, v, near, metric, slope - subgradient)
            z = z + _line_search(along, inner(slope, step))[..., None] * step
        self.z, self.nearest, self.subgradient = z, near(v), subgradient
        violation, size = norm((z - self.nearest) / units), norm(z / units) + terms
        return ~running, ~(violation > _VIOLATION * size)

    def _size(self, slope: Tensor) -> Tensor:
        units = self.problem.split(self.units)[self.problem.main]
        return norm(self.problem.reduced(slope) * units, self.ndim)

    def _linearise(self, near: Map, v: Tensor, boost: float, surprise: Tensor | None = None) -> Map:
        """Factorise with the curvature of g's Moreau envelope, and return the product with that.

        A norm has no curvature along its argument, so a plain step would run through its kink. It
        is therefore damped where the last step mispredicted the subgradient.
        """
        slopes = prox_derivative(near, v, self.tables)
        W = [boost * (np.eye(P.shape[-1]) - P) for P in slopes]
        if surprise is not None:
            both = np.stack([on_host(surprise / self.problem.metric), on_host(v)])
            for blocks, table in zip(W, self.tables, strict=True):
                change, distance = np.linalg.norm(both[..., table], axis=-1)
                secant = change / np.maximum(distance, change / boost + 1e-300)
                blocks += secant[..., None, None] * np.eye(table.shape[1])
        self.factors.factorise(W)
        product = block_product(self.tables, W, v)
        return lambda z: self.problem.metric * product(z)

    def _step(self, W: Map, slope: Tensor) -> Tensor:
        problem, solve = self.problem, functools.partial(self.factors.solve, ndim=self.ndim)
        self.budget -= 1

        def product(x: Tensor) -> Tensor:
            z = problem.feasible(x)
            return problem.reduced(self.hessian(z) + W(z))

        rhs = -problem.reduced(slope)
        if self.factors.pattern.exact:
            return problem.feasible(solve(rhs))
        found = conjugate_gradients(product, rhs, torch.zeros_like(rhs), solve, self.ndim, _FORCING)
        return problem.feasible(found[0])

    def _slope_along(
        self, step: Tensor, v: Tensor, near: Map, metric: Tensor, smooth: Tensor, length: Tensor
    ) -> Tensor:
        move = length[..., None] * step
        return inner(smooth + self.hessian(move) + metric * (v + move - near(v + move)), step)


def _line_search(slope: Map, first: Tensor) -> Tensor:
    """A length of at most 1 at which a convex function has lost half of its first slope.

    Where a kink is in the way, it is one just beyond that, so that the next step sees the kink.
    """
    low, high = torch.full_like(first, 1e-12), torch.ones_like(first)
    length = high
    while True:
        here = slope(length)
        done = ~(here.abs() > first.abs() / 2) | ((length == 1) & (here < 0))
        low, high = torch.where(here < 0, length, low), torch.where(here < 0, high, length)
        if (done | (high < 1.05 * low)).all():
            return torch.where(done, length, high)
        length = torch.where(done, length, torch.maximum((low * high).sqrt(), high / 4))
