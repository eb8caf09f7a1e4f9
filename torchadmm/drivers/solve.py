"""The solver's entry point."""

import math
import warnings

import torch

from .._support.errors import ConvergenceWarning, whole_number
from .._support.precision import epsilon, full_precision
from .._support.tensors import largest
from ..core.base_problem import BaseProblem
from ..core.problem import Problem
from ..core.run import Run, problem_of
from ..core.state import State, multiplier_of
from ..steps import (
    ADMM,
    CompletionADMM,
    DirectADMM,
    IndefiniteALM,
    PredictionCorrection,
    Step,
    SymmetricADMM,
)
from .balancing import is_convex_problem
from .certificates import has_crossed_bounds
from .convergence import Settings
from .gradients import default_tolerance, solve_implicitly
from .layers import Layers
from .movement import plain_beta
from .progress import Bar, as_history
from .solution import Solution, Status
from .unrolled import Unrolled, as_layers, iterate
from .verdict import ROUNDING, Residuals, judge
from .zeros import faded, zeroed

_RELAXATION = 0.7
_ADVICE = {
    Status.MAX_ITERATIONS: (
        "ran out of iterations: raise max_iterations or tol{step}, and check that the problem "
        "is bounded"
    ),
    Status.PRECISION_LIMIT: (
        "stalled at the precision of {dtype}: raise tol, or use float64 data{step}"
    ),
    Status.INFEASIBLE: "infeasible: no point meets the constraint and the sets together",
    Status.UNBOUNDED: "unbounded: the objective falls without end, so a bound or a sign is amiss",
    Status.DIVERGED: "diverged: the problem may be unbounded{step}",
    Status.NOT_FINITE: "not finite: look for NaN or infinity in the data",
}


def solve(
    problem: BaseProblem,
    step: Step | Unrolled | None = None,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    max_iterations: int = 10_000,
    start: State | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve a batch of problems.

    Args:
        problem: A `Problem` or a `Completion`.
        step: The iteration, taken as it is. An `Unrolled` runs its layers and repeats the last.
            If None, a step is chosen and, unless `iterations` is given, tuned for each sample.
        iterations: Run exactly so many, with autograd through each. Nothing is adapted or read
            from the device, and not converging brings no warning. If None, each sample runs until
            it has converged, and gradients are implicit.
        tol: The bound on the relative residual of each row and entry, and on the relative
            error of the objective: by default 1e-8 in float64 and 1e-4 in float32.
        max_iterations: The most that a sample, or the backward pass, may take.
        start: The first state; zero by default.
        history: Record the residuals and the objective at each iteration.
        progress: Show a progress bar, in a terminal or a notebook.

    Warns:
        ConvergenceWarning: If a sample did not converge, with what to try. The backward pass
            warns if it cannot hold a gradient's error to 1%, or to √tol if that is larger.
    """
    problem = problem_of(problem)
    if not isinstance(problem, BaseProblem):
        raise TypeError(
            f"problem must be a ta.Problem or ta.Completion; got {type(problem).__name__}"
            + ". To minimise a sum of terms, give ta.split(objective)." * hasattr(problem, "prox")
        )
    limit = check_limits(tol, max_iterations)
    if iterations is not None:
        layers = as_layers(default_step(problem, False) if step is None else step, problem)
        return _fixed(
            layers, whole_number(iterations, "iterations", least=0), tol, start, history, progress
        )
    if torch.compiler.is_dynamo_compiling():
        # The loop reads values, so the graph breaks here and goes on after it.
        run = torch.compiler.disable(_to_tolerance)
        return run(problem, step, tol, limit, start, history, progress)
    return _to_tolerance(problem, step, tol, limit, start, history, progress)


def check_limits(tol: float | None, max_iterations: int) -> int:
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must be a nonnegative number; got {tol!r}")
    return whole_number(max_iterations, "max_iterations")


def default_step(problem: BaseProblem, tuned: bool) -> Step:
    if not isinstance(problem, Problem):
        return CompletionADMM()
    count = len(problem.functions)
    if count == 1:
        return DirectADMM() if tuned and problem.functions[0].offers_quadratic else IndefiniteALM()
    if count > 2:
        return PredictionCorrection(count)
    return SymmetricADMM(gamma=_RELAXATION) if tuned and is_convex_problem(problem) else ADMM()


def _to_tolerance(
    problem: BaseProblem,
    step: Step | Unrolled | None,
    tol: float | None,
    limit: int,
    start: State | None,
    history: bool,
    progress: bool,
) -> Solution:
    if start is not None and not isinstance(start, State):
        raise TypeError(
            f"start must be a ta.State, such as solution.state; got {type(start).__name__}"
        )
    layers = as_layers(default_step(problem, True) if step is None else step, problem)
    settings = Settings(step is None, math.nan if tol is None else tol, limit, history)
    solution, settings, codes = solve_implicitly(layers, start, settings, progress)
    if failures := _failures(codes, solution.primal_residual.dtype, settings):
        warnings.warn(failures, ConvergenceWarning, stacklevel=3)
    return solution


def _fixed(
    layers: Layers,
    iterations: int,
    tol: float | None,
    start: State | None,
    history: bool,
    progress: bool,
) -> Solution:
    records, bar, step = [], Bar(iterations, progress), layers.steps[-1]

    @torch.no_grad()
    def residuals(run: Run, state: State) -> Residuals:
        eps, goal = epsilon(run.example), default_tolerance(run.example) if tol is None else tol
        if isinstance(run.problem, Problem):
            pairs = zip([*state.blocks, multiplier_of(state)], run.examples, strict=True)
            *sizes, multiplier = torch.broadcast_tensors(
                *(largest(t.abs(), e.ndim) for t, e in pairs)
            )
            both = torch.stack([torch.stack(sizes).amax(0), multiplier / plain_beta(run, step)])
            state = zeroed(state, faded(both, 0.0, ROUNDING * eps))
        return judge(run, state, step.processes, goal, eps)

    def after(k: int, run: Run, state: State) -> State:
        if history:
            with torch.no_grad():
                values = [*residuals(run, state)[:2], run.objective(state)]
            records.append(torch.stack(values).reshape(3, values[0].numel()))
        bar.advance()
        return state

    run, state = iterate(
        layers, iterations, start, after if history or progress else None, warn=False
    )
    bar.close()
    with full_precision():
        found = residuals(run, state)
    worst, crossed = found.worst, has_crossed_bounds(run)
    goal = default_tolerance(run.example) if tol is None else tol
    status = torch.where(worst <= goal, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    status = torch.where(worst.isnan(), int(Status.NOT_FINITE), status)
    status = status if crossed is None else torch.where(crossed, int(Status.INFEASIBLE), status)
    recorded = as_history(records, status, worst) if history else None
    counts = torch.full_like(status, iterations)
    return Solution(state, status, counts, found.primal, found.dual, recorded, found.gap)


def _failures(codes: list[int], dtype: torch.dtype, settings: Settings) -> str:
    """What to tell of the samples that did not converge, if any."""
    step = "" if settings.tuned else ", try another beta, or leave the step for solve to choose"
    reasons = [
        f"{codes.count(code)} {advice.format(step=step, dtype=dtype)}"
        for code, advice in _ADVICE.items()
        if code in codes
    ]
    tol, least = settings.tol, ROUNDING * torch.finfo(dtype).eps
    if reasons and tol < least:
        reasons.append(
            f"tol={tol:g} is below the precision that {dtype} can reach, about {least:.0e}"
        )
    failed = len(codes) - codes.count(Status.CONVERGED)
    return (
        f"{failed} of {len(codes)} samples did not converge to tol={tol:g}. {'. '.join(reasons)}."
        if failed
        else ""
    )
