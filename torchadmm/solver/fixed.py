"""The loop of fixed depth. It adapts nothing, reads nothing, and autograd sees all of it."""

import math
from collections.abc import Callable

import torch

from .._support.precision import ROUNDING, epsilon, full_precision
from .._support.tensors import largest
from ..core.problem import Problem
from ..core.run import Run, owned
from ..core.state import State, multiplier_of
from ..steps.base import Step
from .batch import Settings
from .checks import check_adjoints, has_crossed_bounds
from .finishing.zeros import negligible, zeroed
from .layers import Layers
from .movement import plain_beta
from .progress import Bar, as_history
from .solution import Finisher, Solution, Status
from .stopping.verdict import Residuals, Rounding, judge
from .tolerances import default_tolerance


def iterate(
    layers: Layers,
    iterations: int,
    start: State | None = None,
    after: Callable[[int, Run, State], State] | None = None,
    *,
    warn: bool = True,
) -> tuple[Run, State]:
    """So many iterations, with no measuring. `after` sees each state, and gives the next start."""
    with full_precision():
        run = Run(layers.problems[0], start)
        check_adjoints(run)
        state, crossed = run.start, has_crossed_bounds(run) if warn else None
        if crossed is not None:
            run.warn(
                crossed, "lower exceeds upper in some samples, so their answers are meaningless"
            )
        for k in range(iterations):
            state = layers.advance(k, run, state)
            if after is not None:
                state = after(k, run, state)
    run.report()
    return run, owned(state)


def solve_fixed(
    layers: Layers, iterations: int, start: State | None, settings: Settings
) -> Solution:
    """So many iterations, and then the verdict."""
    records, bar, step = [], Bar(iterations, settings.progress), layers.steps[-1]

    def after(k: int, run: Run, state: State) -> State:
        if settings.history:
            with torch.no_grad():
                values = [
                    *_verdict(run, step, state, settings)[0][:2],
                    run.problem.objective(state),
                ]
            records.append(torch.stack(values).reshape(3, values[0].numel()))
        bar.advance()
        return state

    watched = settings.history or settings.progress
    run, state = iterate(layers, iterations, start, after if watched else None, warn=False)
    bar.close()
    with torch.no_grad(), full_precision():
        found, tol = _verdict(run, step, state, settings)
    worst, crossed = found.worst, has_crossed_bounds(run)
    status = torch.where(worst <= tol, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    status = torch.where(worst.isnan(), int(Status.NOT_FINITE), status)
    status = status if crossed is None else torch.where(crossed, int(Status.INFEASIBLE), status)
    history = as_history(records, status, worst) if settings.history else None
    counts, finished_by = (torch.full_like(status, n) for n in (iterations, int(Finisher.ADMM)))
    return Solution(
        state, status, counts, found.primal, found.dual, history, found.gap, finished_by
    )


def _verdict(run: Run, step: Step, state: State, settings: Settings) -> tuple[Residuals, float]:
    """With blocks or a multiplier that are mere rounding taken as zero; and the tolerance."""
    eps = epsilon(run.example)
    tol = default_tolerance(run.example) if math.isnan(settings.tol) else settings.tol
    if isinstance(run.problem, Problem):
        pairs = zip([*state.blocks, multiplier_of(state)], run.examples, strict=True)
        *sizes, multiplier = torch.broadcast_tensors(*(largest(t.abs(), e.ndim) for t, e in pairs))
        blocks, multiplier = torch.stack(sizes).amax(0), multiplier / plain_beta(run, step)
        state = zeroed(state, *negligible(blocks, multiplier, 0.0, ROUNDING * eps))
    return judge(run, state, step.processes, tol, Rounding.of(state.x, eps)), tol
