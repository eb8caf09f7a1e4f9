"""With the entries on a bound or a kink held there, a program's optimality conditions are linear:

    ∇f(x) + Rᵀy + w = 0,    s = Rx,    t = corner where held,    y = slope elsewhere.

Solving them finishes a sample exactly, and their derivative is that of the solution. All of this
is done for the whole batch at once, on the program's device.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import is_bound, is_number, norm, ratio, tensor_like
from ...functions.penalties import soft_threshold
from ...functions.piecewise_linear import PiecewiseLinear
from ...linalg.products import matvec
from ..tolerances import SOLVE_ROUNDING
from .program import Point, Program, chosen_point
from .reduced import Entries, Rows, solve_on_free

_TIE = 1e-10
"""An entry this close to a corner, beside the whole point, is on it."""


class ActiveSet(NamedTuple):
    """Masks with an entry for each of t = (x, Rx).

    Attributes:
        held: Whether it is active, that is, on a corner: a bound or its kink.
        on_lower, on_upper: None if there is no such bound.
        side: Of the kink, on which a free entry lies: 1 or −1.
    """

    held: Tensor
    on_lower: Tensor | None
    on_upper: Tensor | None
    side: Tensor


def on_corners(f: PiecewiseLinear, t: Tensor) -> Tensor:
    masks = [t == bound for bound in (f.lower, f.upper) if is_bound(bound)]
    if not is_number(f.weight, 0):
        masks.append((t == f.kink) & (f.weight != 0))
    return functools.reduce(torch.logical_or, masks or [torch.zeros_like(t, dtype=torch.bool)])


def active_set_at(program: Program, point: Point) -> ActiveSet:
    """Without rows, an entry that could leave its corner at no cost counts as free.

    If the solution is not unique, the linear conditions are then singular, as they should be.
    """
    (t, y), f = point, program.pieces()
    held, offset, pull = on_corners(f, t), t - f.kink, y - f.slope
    side, on_lower, on_upper = torch.where(offset == 0, pull, offset).sign(), None, None
    if is_bound(f.lower):
        on_lower = t == f.lower
        side = side.masked_fill(on_lower & (offset == 0), 1)
    if is_bound(f.upper):
        on_upper = (t == f.upper) & ((t != f.lower) | (y > 0))
        side = side.masked_fill(on_upper & (offset == 0), -1)
    if program.R is None:
        near = SOLVE_ROUNDING * (program.linear_cost().abs() + y.abs()) * t.any(-1, True)
        held = held & (((pull - side * f.weight).abs() >= near) | (f.lower == f.upper))
    return ActiveSet(held, on_lower, on_upper, side)


def residual(program: Program, active: ActiveSet, point: Point) -> Point:
    """Of the first two conditions, and of the others. It is differentiable in the data."""
    (t, y), f, n = point, program.pieces(), program.size
    x = t[..., :n]
    balance = program.gradient(x, y[..., n:]) + y[..., :n]
    if program.R is not None:
        balance = torch.cat([balance, t[..., n:] - program.apply(program.R, x)], -1)
    corner = tensor_like(f.kink, t)
    for mask, bound in ((active.on_lower, f.lower), (active.on_upper, f.upper)):
        corner = corner if mask is None else torch.where(mask, tensor_like(bound, t), corner)
    slope = active.side * f.weight + f.slope
    return Point(balance, torch.where(active.held, t - corner, y - slope))


def invert(
    solve: Callable[[Tensor], Point], size: int, held: Tensor, rhs: Point, adjoint: bool
) -> Point:
    """The inverse of the residual's derivative in the point, or its adjoint.

    `solve(values)` must solve the conditions without their linear cost, with these values as the
    corners of the held entries and the slopes of the others. `size` is the length of x.
    """
    is_own = torch.arange(held.shape[-1], device=held.device) < size
    if adjoint:
        t, y = solve(torch.where(held, rhs.y, -rhs.t))
        return Point(torch.where(is_own, t, -y), torch.where(held, rhs.t + y, rhs.y - t))
    t_shift, y_shift = rhs.t * ~is_own, rhs.t * is_own
    t, y = solve(rhs.y - torch.where(held, t_shift, y_shift))
    return Point(t + t_shift, y + y_shift)


def without_corners(program: Program, held: Tensor, values: Tensor) -> Program:
    """The program whose conditions are those that `invert` asks to solve."""
    lower, upper = (torch.where(held, values, end) for end in (-math.inf, math.inf))
    slope, n = values.masked_fill(held, 0), program.size
    own, rows = (
        PiecewiseLinear(lower[..., part], upper[..., part], slope=slope[..., part])
        for part in (slice(n), slice(n, None))
    )
    return program.homogeneous()._replace(own=own, rows=rows)


class KKT:
    """The dense matrices of a program's conditions.

    Args:
        columns: If given, the only entries of x that will be free.

    Attributes:
        metric: A curvature for each entry of x, and `penalty` one for each row.
        exchanges: The most solves, each on the active set that the last one leads to.
    """

    exchanges = 4

    def __init__(self, program: Program, columns: Tensor | None = None) -> None:
        self.program, self.columns = program, slice(None) if columns is None else columns
        if program.A is not None:
            A = program.matrix(program.A, columns)
            self.H = A.mT @ A
        elif program.P is not None:
            self.H = program.matrix(program.P, columns)[..., self.columns, :]
        else:
            self.H = program.example.new_zeros(program.size, program.size)
        self.R = None if program.R is None else program.matrix(program.R, columns)
        self.metric = curvatures(self.H)
        if self.R is not None:
            self.penalty = ratio(1.0, matvec(self.R.square(), 1 / self.metric), 1.0)

    def solve(self, held: Tensor, values: Tensor, damped: bool = False) -> tuple[Point, Tensor]:
        """As `invert` asks. Also, for each sample, whether the answer is exact."""
        return self._step(self.program.homogeneous(), held, values * held, values * ~held, damped)

    def exchanged(self, point: Point) -> tuple[Point, Tensor | None]:
        """The solution from a close guess; and for which samples it was found, unless for all.

        This is the primal-dual active-set method: each solve exchanges all entries that the last
        had wrong. P may be singular.
        """
        point = Point(point.t.double(), point.y.double())
        f, lengths = self.program.pieces(), self._step_lengths(point)
        t, units = f.clipped(point.t), lengths.sqrt()
        y = f.nearest_slope(t, point.y)
        point, found = Point(t, y), None
        for left in reversed(range(self.exchanges)):
            held = on_corners(f, point.t)
            # A sample that is done has no free entries, and so costs next to nothing.
            fixed = held if found is None else held | found[..., None]
            solved, exact = self._step(self.program, fixed, *point, False)
            new = prox_step(f, solved, lengths)
            # A free entry that has crossed a corner is put back on it, and may keep its slope.
            far = (new.t - solved.t).abs() > _TIE * norm(solved.t / units)[..., None] * units
            stays_free = (new.y == point.y) & ~(on_corners(f, new.t) & far)
            kept = torch.where(held, new.t == point.t, stays_free).all(-1)
            if found is None:
                point, found = new, kept & exact
            else:
                point, found = chosen_point(found, point, new), found | (kept & exact)
            if found.all():
                return point, None
            if not left or (found | kept | point.t.isnan().any(-1)).all():
                break
        return point, found

    def _step(
        self, program: Program, held: Tensor, t: Tensor, y: Tensor, damped: bool
    ) -> tuple[Point, Tensor]:
        """To the nearest solution that keeps t where it is held, and y elsewhere."""
        n = program.size
        x, multiplier = t[..., :n], y[..., n:]

        def flat(vector: Tensor) -> Tensor:
            return vector.reshape(math.prod(program.batch), vector.shape[-1])

        rhs = flat(-program.gradient(x, multiplier) - y[..., :n])[:, self.columns]
        free, rows = flat(~held[..., :n])[:, self.columns].to(rhs), None
        if self.R is not None:
            misfit = flat(program.apply(program.R, x) - t[..., n:])
            rows = Rows(self.R, misfit, self.penalty * flat(held[..., n:]))
        step, change, exact = self._on_free(rhs, free, rows, damped)
        if isinstance(self.columns, Tensor):
            step = torch.zeros_like(flat(x)).index_copy(1, self.columns, step)
        x = x + step.reshape(x.shape)
        if self.R is None:
            found = x, -program.gradient(x, multiplier)
        else:
            multiplier = multiplier - change.reshape(multiplier.shape)
            found = (
                torch.cat([x, program.apply(program.R, x)], -1),
                torch.cat([-program.gradient(x, multiplier), multiplier], -1),
            )
        point = Point(torch.where(held, t, found[0]), torch.where(held, found[1], y))
        return point, exact.reshape(program.batch)

    def _on_free(
        self, rhs: Tensor, free: Tensor, rows: Rows | None, damped: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return solve_on_free(Entries(self.H, rhs, free, self.metric.expand_as(rhs)), rows, damped)

    def _step_lengths(self, point: Point) -> Tensor:
        """What makes y comparable with t: one over the curvature, or less if the cost is linear."""
        batch = self.program.batch
        if self.R is None:
            return self.metric.reciprocal().expand(math.prod(batch), -1).reshape(point.t.shape)
        parts = [metric.expand(math.prod(batch), -1) for metric in (self.metric, self.penalty)]
        metric = torch.cat(parts, -1).reshape(point.t.shape)
        cost_over_size = ratio(norm(point.y * metric.rsqrt()), norm(point.t * metric.sqrt()), 1.0)
        least = 0.0 if self.program.P is self.program.A else 1.0
        return 1 / (metric * torch.where(cost_over_size > least, cost_over_size, 1)[..., None])


def prox_step(f: PiecewiseLinear, point: Point, lengths: Tensor) -> Point:
    """It leaves a solution where it is."""
    t = point.t.addcmul(lengths, point.y - f.slope)
    if not is_number(f.weight, 0):
        t = f.kink + soft_threshold(t - f.kink, lengths * f.weight)
    t = f.clipped(t)
    return Point(t, f.nearest_slope(t, point.y))


def curvatures(H: Tensor) -> Tensor:
    """Its diagonal, with the mean of that, or else 1, in place of each zero."""
    diagonal = H.diagonal(dim1=-2, dim2=-1)
    mean = diagonal.mean(-1, True)
    return torch.where(diagonal > 0, diagonal, mean + (mean <= 0))
