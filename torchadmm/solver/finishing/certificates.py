"""The search for certificates: a direction of recession, a feasible point, or the least residual.

All come from a few iterations of plain ADMM in float64, whatever the step and the dtype are.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._support.parts import replace
from ..._support.tensors import Array, PerSample, Scalar, spread, to_host, total
from ...core.lagrangian import Lagrangian
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...functions import Function, Zero
from ...functions.terms import terms_of
from ...operators.systems import Term
from ...steps import ADMM
from ...steps.base import Processes
from ...structure import (
    has_objective,
    is_convex_problem,
    is_nonsmooth,
    is_quadratic,
    is_smooth,
    value_of,
)
from ..batch import Batch
from ..slicing import take
from ..solution import Status
from ..stopping.infeasibility import has_least_residual
from ..stopping.recession import ROUGH, exact, normalised, recedes
from ..stopping.termination import Rounding, judge
from ..tolerances import FAR
from ..trend import ROUND
from ..tuning.acceleration import Extrapolation
from ..tuning.equilibration import equilibrate

_STALLED = 1e-5
"""A sample whose speed is below this share of its dual residual may be unbounded."""
_OVERDUE = 100
"""So may one whose dual residual is still above 0.1 after so many iterations."""
_STUCK = 3.0
"""A residual that is so many times the blocks' movement may be one that cannot be removed."""
_SEARCH_COST = 200
"""In iterations, of finding a feasible point. A sample that ends sooner is spared that."""
_BUDGET, _LEAST_BUDGET = 4, 400
"""A search, which is rare, may take so many times the iterations so far, and at least so many."""
_BACK_OFF = 2.0, 1.25
"""The factor on the count until the next look: after a search, and after none was needed."""
_FAR_OUT = 1e75
"""From so far out, bounds, costs and b are lost in rounding, and only cones and curvature act."""
_HUGE_PENALTY = 1e60
"""Under such a penalty each prox only projects onto its function's domain."""
_KEPT = 0.95
"""Of the multiplier, where there may be no feasible point. The iterates then converge to the least
residual; with all of it they would only creep there, along a curved set."""
_ERRORS = (RuntimeError, ValueError)
"""A callable may refuse float64 or huge values, and then there is no certificate."""


def can_be_certified(batch: Batch) -> bool:
    """Whether the problem is convex, and this process holds all of it."""
    problem, alone = batch.run.problem, type(batch.step._processes) is Processes
    return alone and is_convex_problem(problem) and has_objective(problem)


class CertificateSearch(PerSample):
    """The stopping rule. It searches, ever more rarely, for samples that stay far from optimal.

    Attributes:
        feasible: Whether a search has found a feasible point.
    """

    due: Array
    feasible: Array

    def __init__(self, samples: int) -> None:
        self.due, self.feasible = np.zeros(samples), np.zeros(samples, bool)

    def __call__(self, batch: Batch) -> None:
        count, tol, trend, run = batch.count, batch.settings.tol, batch.trend, batch.run
        primal, dual, gap = batch.residuals.T
        due = batch.unsolved & batch.judged & (count >= self.due)
        slow = due & batch.at_full_check & (trend.remaining(tol) > count)
        stuck = trend.movement.residual > _STUCK * trend.movement.change
        stuck &= count >= _SEARCH_COST or batch.at_limit
        stuck &= due & batch.at_full_check & (primal > tol) & ~self.feasible & (slow | (gap > 1))
        far = due & (np.maximum(dual / batch.tol, gap / tol) > FAR)
        far &= all(f._is_potential for f in run.problem.functions)
        overdue = batch.at_full_check & (count >= _OVERDUE) & (dual > 0.1)
        stalled = far & (overdue | (trend.speed < _STALLED * dual))
        if not (due := stalled | stuck | (far & slow)).any():
            return
        ends = batch.previous, batch.state
        drifting = due & far & to_host(_drifts(run, *ends), run.layout.batch)
        signs = np.stack([drifting, stalled, stuck])
        likely = signs.any(0)
        self.due = np.where(due, np.where(likely, *_BACK_OFF) * count, self.due)
        if not likely.any():
            return
        places = np.flatnonzero(likely | (not batch.sliceable))
        if batch.sliceable:
            run, ends = take((run, ends), places, run)
        found, limit = np.zeros((3, len(batch)), bool), max(_BUDGET * count, _LEAST_BUDGET)
        found[:, places] = _certify(run, *ends, signs[:, places], limit, batch.rounding)
        falls, feasible, infeasible = found
        self.feasible = self.feasible | feasible
        batch.stop(infeasible & ~self.feasible, Status.INFEASIBLE)
        batch.stop(falls & self.feasible, Status.UNBOUNDED)


def _drifts(run: Run, before: State, after: State) -> Tensor:
    """For each sample, whether its last movement is roughly a direction of recession."""
    with contextlib.suppress(*_ERRORS):
        return recedes(run, _movement(before, after), ROUGH)
    return torch.zeros(run.layout.batch, dtype=torch.bool)


def _certify(run: Run, before: State, after: State, signs: Array, limit: int, eps: float) -> Array:
    """Which samples have a direction of recession, which are feasible, and which infeasible.

    Args:
        signs: Three rows: the samples that drift, that have stalled, and that may be infeasible.
        limit: The iterations for each part of the search.
        eps: The rounding of the data.
    """
    # Along a direction that nothing constrains, a singular system does not move. It shows in the
    # dual residual.
    slopes = [torch.zeros_like(x) for x in after.blocks]
    for i, (block, x) in enumerate(zip(run.blocks, after.blocks, strict=True)):
        if is_quadratic(block.function):
            residual = block.operator.adjoint(multiplier_of(after)) - block.function.gradient(x)
            slopes[i] = residual / block.column_weights(run.penalty_weights)
    moves, falls = normalised(run, _movement(before, after), ROUGH)[0], np.zeros_like(signs[0])
    problem = run.problem.to(torch.float64)
    with contextlib.suppress(*_ERRORS):
        for blocks, chosen in zip((moves, slopes), signs, strict=False):
            if (chosen & ~falls).any():
                falls |= _falls(Run(problem, State(tuple(blocks))), chosen & ~falls, limit, eps)
        if (chosen := falls | signs[2]).any():
            whole = Run(problem, State(after.blocks))
            return np.stack([falls, *(chosen & _feasibility(whole, chosen, signs[2], limit, eps))])
    return np.zeros_like(signs)


def _movement(before: State, after: State) -> list[Tensor]:
    return [new - old for new, old in zip(after.blocks, before.blocks, strict=True)]


def _falls(whole: Run, chosen: Array, limit: int, eps: float) -> Array:
    """Which of the chosen samples have a direction of recession near the run's start."""
    run = _with_terms(whole, lambda term: is_quadratic(term) or not is_smooth(term), 0.1)
    whole.penalty_weights, tests = run.penalty_weights, exact(eps)
    start = [_FAR_OUT * d for d in normalised(run, run.start.blocks, tests[0])[0]]
    found, batch = np.zeros_like(chosen), run.layout.batch
    for state in _rounds(run, start, limit):
        for tol in tests:
            found = found | (chosen & to_host(recedes(whole, state.blocks, tol), batch))
        if not (chosen & ~found & to_host(recedes(whole, state.blocks, ROUGH), batch)).any():
            break
    return found


def _feasibility(whole: Run, chosen: Array, unlikely: Array, limit: int, eps: float) -> Array:
    """Two rows: whether a feasible point was found, and whether there is none.

    The search starts from zero, since the rows of a huge iterate pass any relative test.
    """
    run = _with_terms(whole, is_nonsmooth, _HUGE_PENALTY)
    found, tol = np.zeros((2, len(chosen)), bool), max(30 * eps, 1e-9)
    stuck, batch = np.zeros_like(chosen), run.layout.batch
    kept = spread(run.upload(np.where(unlikely, _KEPT, 1.0)), run.dual.ndim)
    for state in _rounds(run, [torch.zeros_like(x) for x in run.start.blocks], limit, kept):
        error = judge(run, state, ADMM._processes, tol, Rounding.of(state.x, eps)).primal
        inside = error <= tol
        for f, x in zip(whole.problem.functions, state.blocks, strict=True):
            smooth = terms_of(f, is_smooth)
            value = None if smooth is None else value_of(smooth, x)
            if value is not None:
                inside = inside & total(value, value.ndim - error.ndim).isfinite()
        suspect, stuck = stuck, to_host((error > tol) & has_least_residual(run, state), batch)
        found |= [to_host(inside, batch), suspect & stuck]
        if not (chosen & ~found.any(0)).any():
            break
    return found


def _with_terms(whole: Run, belongs: Callable[[Function], bool], factor: float) -> Run:
    """An equilibrated run on these terms alone, with a penalty so many times their curvature."""
    run = Run(whole.problem, whole.start)
    functions = tuple(terms_of(f, belongs) or Zero() for f in run.problem.functions)
    run.set_problem(replace(run.problem, functions=functions))
    run.reduction = 0.01  # A correction need not be exact, and a singular system's cannot be.
    weights, curvature, *_ = equilibrate(run, weighted=True)
    run.set_penalty(factor * torch.where(curvature > 0, curvature, 1), weights)
    return run


def _rounds(run: Run, blocks: Sequence[Tensor], limit: int, kept: Scalar = 1.0) -> Iterator[State]:
    """The state after each accelerated round. A block with no closed form is linearised.

    Each iteration keeps this share of the multiplier.
    """
    state, step = State(tuple(blocks), torch.zeros_like(multiplier_of(run.start))), ADMM()
    extrapolate, penalty = Extrapolation(), Lagrangian(run.for_step(), state, 1.0).penalty
    everyone = np.ones(math.prod(run.layout.batch), bool)
    linearised = {
        i: Term(penalty.lipschitz(i)[0], None, True)
        for i, block in enumerate(run.blocks)
        if not (is_quadratic(block.function) or block.is_entrywise())
    }
    for _ in range(limit // ROUND):
        L = Lagrangian(run.for_step(), state, 1.0)
        for _ in range(ROUND):
            for i, block in enumerate(run.blocks):
                f, A, x = block.function, block.operator, L.blocks[i]
                if i in linearised:
                    L.minimize(i, linearised[i], tau=0.0)
                elif is_quadratic(f):
                    # As a correction, which is accurate and keeps a singular system's null part.
                    slope = A.adjoint(L.multiplier - penalty.times(L.residual())) - f.gradient(x)
                    solve = penalty.solver(i, 0.0, 1.0).minimizer.solve
                    L.move(i, x + solve(slope, torch.zeros_like(x)))
                else:
                    L.minimize(i)
            L.ascend()
            L.multiplier = kept * L.multiplier
        yield L.state()
        state = extrapolate(run, step, (state, L.state()), everyone, ~everyone)
