"""The linear system of a derivative, solved until the derivative itself has stopped changing.

A small residual says little on an ill-conditioned system, and nothing of whether the system was set
up at the right point. So each stage has a better point and a smaller residual than the last, and
the change in the derivative estimates the last one's error.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._support.errors import ConvergenceWarning
from .._support.precision import epsilon
from .._support.tensors import Map, Scalar, norm, ratio, scattered
from ..linalg.krylov import gmres

Effect: TypeAlias = Callable[[Tensor], Sequence[Tensor]]

ACCURACY = 0.01
"""The relative error that a derivative may have without a warning."""
DAMPING = 0.01
"""Added to a singular system's diagonal. The result is like that of unrolling 100 iterations."""

_SAFETY = 3.0
"""The stages aim this far below the accuracy, since their error is an estimate."""
_STAGES = 6
_FIRST_RESIDUAL, _SHRINKING = 1e-4, 30.0
"""The relative residual that the first stage aims at, and the factor from stage to stage."""
_PRECONDITIONED_RESIDUAL = 1e-9
"""With a nearly exact inverse the last digits are cheap, and its errors hide among them."""
_NEGLIGIBLE = 1e-3
"""A derivative that cancels to less than this share of a typical one is measured against that."""


class Stage(NamedTuple):
    """A real linear system along the last dimension.

    Attributes:
        point: Where it was set up.
        effect: From its solution to the derivatives whose error matters.
        units: A factor that makes the entries of a residual comparable.
        inverse: An approximate one. Without it, the system must be near the identity.
        damped: The inverse of a regularised system; given together with `inverse`.
        close: Whether `inverse` is nearly exact.
        improved: For each sample, whether the point is clearly better than the last, or exact.
        inner: Whether it is a block subproblem's, and so at its exact point and well conditioned.
        converged: For each sample, whether its solve did. One that failed is not worth much memory.
    """

    point: Tensor
    apply: Map
    rhs: Tensor
    effect: Effect
    units: Scalar = 1.0
    inverse: Map | None = None
    damped: Map | None = None
    close: bool = False
    improved: Tensor | bool = True
    inner: bool = False
    converged: Tensor | bool = True


def solve_in_stages(
    stages: Iterable[Stage], tol: float = 0.0, accuracy: float = ACCURACY, limit: int = 20_000
) -> tuple[Tensor, Tensor]:
    """The last point and the solution there, with a warning if its effect may be inaccurate.

    Args:
        stages: At ever better points.
        tol: A relative residual to go on to while GMRES makes headway; working precision at least.
        accuracy: Of the effect.
        limit: On the work of each stage, in products. A stage that reaches it is the last.
    """
    last: _StageResult | None = None
    for stage in itertools.islice(stages, _STAGES):
        last = _StageResult(stage, last, tol, limit, accuracy / _SAFETY)
        if last.exhausted or not last.inaccurate.any():
            break
    assert last is not None
    warn_of_errors(last.singular, last.error, accuracy)
    return last.point, last.solution


class _StageResult:
    """The outcome of one stage.

    Attributes:
        level: For each sample, the relative residual that it is known to be within.
        singular: For each sample, whether its solution is only a damped one.
        error: For each sample, the estimated relative error of the effect.
        inaccurate: For each sample, whether that calls for another stage.
        exhausted: Whether the limit stopped GMRES.
    """

    def __init__(
        self, stage: Stage, last: "_StageResult | None", tol: float, limit: int, aim: float
    ) -> None:
        self.point, self.size = stage.point, norm(stage.rhs * stage.units)
        # A sample that is accurate keeps its outcome, whatever the rest of its batch needs.
        self.pending: Tensor = ~self.size.isnan() if last is None else last.inaccurate
        rounding = 100 * epsilon(stage.rhs)
        first = max(_FIRST_RESIDUAL, tol, _SHRINKING * rounding)
        if last is None:
            enough = goal = _PRECONDITIONED_RESIDUAL if stage.close else first
        else:
            enough = max(last.enough / _SHRINKING, _PRECONDITIONED_RESIDUAL / _SHRINKING)
            goal = min(enough, tol)
        self.enough: float = max(enough, rounding)
        goal = rounding if stage.inner else max(goal, rounding)
        start = None if last is None else torch.where(last.singular[..., None], 0, last.solution)
        solution, left, self.exhausted = self._solve(stage, start, goal, limit)
        self.solution: Tensor = solution
        self.level: Tensor = left.clamp(min=goal)
        self.singular: Tensor = (left > first) & self.pending
        self.effects: Sequence[Tensor] = stage.effect(self.solution)
        if last is not None:
            # A residual that cannot be removed makes GMRES inflate the solution instead.
            stuck = left > (last.level / 2).clamp(min=self.enough)
            inflated = stuck & self.pending & (norm(self.solution) > 10 * norm(last.solution))
            if inflated.any():
                self.singular = self.singular | (inflated & (self._change(stage, last) > 0.5))
        if self.singular.any():
            # What a singular system leaves is huge, and one such gradient ruins a training run.
            damped = self._damped(stage, limit)
            self.solution = torch.where(self.singular[..., None], damped, self.solution)
            self.effects = stage.effect(self.solution)
        self.error: Tensor = torch.full_like(left, math.inf)
        if stage.inner and not (left > rounding).any():
            self.error = torch.zeros_like(left)
        elif last is not None:
            # A stage that got no further than the last confirms nothing.
            solved = self.level <= max(10 * _PRECONDITIONED_RESIDUAL, rounding)
            further = (solved | (self.level < last.level / 5)) & stage.improved
            change = self._change(stage, last)
            telling = further | self.singular | left.isnan()
            self.error = torch.where(telling, change, change.maximum(last.error))
            self._keep_accurate(last)
        self.inaccurate: Tensor = self.error > aim

    def _keep_accurate(self, last: "_StageResult") -> None:
        if self.point is not last.point:
            self.point = torch.where(self.pending[..., None], self.point, last.point)
        self.solution = torch.where(self.pending[..., None], self.solution, last.solution)
        self.singular = torch.where(self.pending, self.singular, last.singular)
        self.error = torch.where(self.pending, self.error, last.error)

    def _solve(
        self, stage: Stage, start: Tensor | None, goal: float, limit: int
    ) -> tuple[Tensor, Tensor, bool]:
        """The solution, its relative residual, and whether the limit stopped it."""
        units, inverse = stage.units, stage.inverse or (lambda v: v)
        step, left, exhausted = gmres(
            lambda v: stage.apply(v) * units,
            (stage.rhs if start is None else stage.rhs - stage.apply(start)) * units,
            lambda v: inverse(v / units),
            torch.where(self.pending, goal * self.size, torch.inf),
            self.enough * self.size,
            limit,
            stage.converged,
        )
        return step if start is None else start + step, ratio(left, self.size), exhausted

    def _damped(self, stage: Stage, limit: int) -> Tensor:
        if stage.damped is not None:
            return stage.damped(stage.rhs)
        shifted = stage._replace(apply=lambda v: stage.apply(v) + DAMPING * v)
        return self._solve(shifted, None, self.enough, limit)[0]

    def _change(self, stage: Stage, last: "_StageResult") -> Tensor:
        """Relative, of the effect that has changed most."""
        pairs = zip(self.effects, last.effects, strict=True)
        sizes = [(self._sizes(new - old), self._sizes(new)) for new, old in pairs]
        change = self._worst([change / size for change, size in sizes])
        if not (change > ACCURACY / _SAFETY).any():
            return change
        probe = scattered(stage.rhs.shape[-1:], stage.rhs.dtype, stage.rhs.device) - 0.5
        probe = probe * (_NEGLIGIBLE * self.size / norm(probe))[..., None]
        typical = stage.effect(
            probe / stage.units if stage.inverse is None else probe * stage.units
        )
        floors = zip(sizes, map(self._sizes, typical), strict=True)
        return self._worst([change / (size + floor) for (change, size), floor in floors])

    def _worst(self, changes: Sequence[Tensor]) -> Tensor:
        # NaN comes from 0/0, or from data that is not finite and has a status of its own.
        known = [change.nan_to_num(0, math.inf) for change in changes]
        return functools.reduce(torch.maximum, known, torch.zeros_like(self.size))

    def _sizes(self, derivative: Tensor) -> Tensor:
        """The length of each sample's part, or of all if it is not for each sample."""
        batch = self.size.shape
        if derivative.layout != torch.strided:
            derivative, batch = derivative.to_sparse_coo().coalesce().values(), batch[:0]
        batch = batch if derivative.shape[: len(batch)] == batch else batch[:0]
        rows = derivative.reshape(*batch, derivative.shape[len(batch) :].numel())
        # The squares of float32 derivatives may underflow.
        return norm(rows.abs().to(self.size))


def warn_of_errors(singular: Tensor, error: Tensor, accuracy: float) -> None:
    inaccurate = (error > accuracy) & ~singular
    findings = []
    if singular.any():
        findings.append(
            f"did not converge for {int(singular.sum())} of {singular.numel()} samples, whose "
            "gradients are damped approximations. Their solution may not be unique"
        )
    if inaccurate.any():
        worst = float(error[inaccurate].max() if error.ndim else error)
        findings.append(
            f"could not hold the gradients of {int(inaccurate.sum())} of {error.numel()} samples "
            f"to {accuracy:.0%}{f'; they may be {worst:.0%} off' * (worst < 10)}. Their solution "
            "may lie at a kink, or converge slowly"
        )
    for finding in findings:
        warnings.warn(
            f"the backward pass {finding}: raise max_iterations, or unroll with iterations=.",
            ConvergenceWarning,
            stacklevel=2,
        )
