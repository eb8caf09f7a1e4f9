"""`solve` with `iterations=`."""

import math

import torch

from .._support.precision import ROUNDING, epsilon
from .._support.rounding import full_precision
from .._support.tensors import largest
from ..core.run import Run
from ..core.state import State, multiplier_of
from ..steps.base import Step
from ..unrolling.checks import has_crossed_bounds
from ..unrolling.layers import Layers, iterate
from .batch import Settings
from .movement import plain_beta
from .progress import Bar, as_history
from .solution import Finisher, Solution, Status
from .stopping.termination import Residuals, Rounding, judge
from .stopping.zeros import negligible, zeroed
from .tolerances import default_tolerance


def solve_fixed(
    layers: Layers, iterations: int, start: State | None, settings: Settings
) -> Solution:
    """So many iterations, and then the termination test."""
    records, bar, step = [], Bar(iterations, settings.progress), layers.steps[-1]

    def tested(run: Run, state: State) -> tuple[Residuals, float]:
        eps = epsilon(run.example)
        tol = default_tolerance(run.example) if math.isnan(settings.tol) else settings.tol
        state = _without_rounding(run, step, state) if iterations else state
        return judge(run, state, step._processes, tol, Rounding.of(state.x, eps)), tol

    def after(k: int, run: Run, state: State) -> State:
        if settings.history:
            with torch.no_grad():
                values = [*tested(run, state)[0][:2], run.problem.objective(state)]
            records.append(torch.stack(values).reshape(3, values[0].numel()))
        bar.advance()
        return state

    watched = settings.history or settings.progress
    run, state = iterate(layers, iterations, start, after if watched else None, warn=False)
    bar.close()
    with torch.no_grad(), full_precision():
        found, tol = tested(run, state)
    worst, crossed = found.worst, has_crossed_bounds(run)
    status = torch.where(worst <= tol, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    status = torch.where(worst.isnan(), int(Status.NOT_FINITE), status)
    status = status if crossed is None else torch.where(crossed, int(Status.INFEASIBLE), status)
    history = as_history(records, status, worst) if settings.history else None
    counts, finished_by = (torch.full_like(status, n) for n in (iterations, int(Finisher.ADMM)))
    return Solution(
        state, status, counts, found.primal, found.dual, history, found.gap, finished_by
    )


def _without_rounding(run: Run, step: Step, state: State) -> State:
    """With zeros for blocks or a multiplier that are no more than this step's rounding."""
    if run.problem._is_completion:
        return state
    pairs = zip([*state.blocks, multiplier_of(state)], run.examples, strict=True)
    *sizes, multiplier = torch.broadcast_tensors(*(largest(t.abs(), e.ndim) for t, e in pairs))
    blocks, multiplier = torch.stack(sizes).amax(0), multiplier / plain_beta(run, step)
    return zeroed(state, *negligible(blocks, multiplier, 0.0, ROUNDING * epsilon(run.example)))
