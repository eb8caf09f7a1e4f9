"""The solver's entry point."""

import dataclasses
import math
from typing import Any

import torch

from .._support.errors import warn_caller, whole_number
from .._support.precision import ROUNDING, cast
from ..core.base_problem import BaseProblem
from ..core.problem import Problem
from ..core.run import owned, problem_of
from ..core.state import State, check_start, mapped
from ..steps import (
    ADMM,
    CompletionADMM,
    DirectADMM,
    IndefiniteALM,
    LinearizedADMM,
    PredictionCorrection,
    Step,
    SymmetricADMM,
)
from ..structure import is_convex_problem, is_quadratic
from ..unrolling.unrolled import Unrolled, as_layers
from .backward.differentiable import needs_derivatives, with_derivatives
from .batch import Settings
from .exact.recognition import with_plain_numbers
from .fixed import solve_fixed
from .loop import to_tolerance
from .shortcut import Attempt, attempt_on
from .solution import Solution, Status

_RELAXATION = 0.7
"""Over-relaxation by 1.7, which about halves the iterations on a convex problem."""
_ADVICE = {
    Status.MAX_ITERATIONS: (
        "ran out of iterations: raise max_iterations or tol{step}, and check that the problem "
        "is bounded and its data centred"
    ),
    Status.PRECISION_LIMIT: "stalled at the precision of {dtype}: raise tol, or {data}{step}",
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
    rescue: bool = True,
) -> Solution:
    """Solve a batch of problems.

    Args:
        problem: A `Problem` or a `Completion`.
        step: The iteration, taken as it is. An `Unrolled` runs its layers and repeats the last.
            If None, a step is chosen and, unless `iterations` is given, tuned for each sample. A
            lasso or QP then goes first to a compiled active-set method on the CPU, unless its
            batch is large enough to fill a GPU.
        iterations: Run exactly so many, with autograd through each. Nothing is adapted or read
            from the device, and not converging brings no warning. If None, each sample runs until
            it has converged, and gradients are implicit.
        tol: The bound on the relative residual of each row and entry, and on the relative
            error of the objective: by default 1e-8 in float64 and 1e-4 in float32.
        max_iterations: The most that a sample, or the backward pass, may take.
        start: The first state; zero by default. That of an earlier solve brings its tuning along.
        history: Record the residuals and the objective at each iteration.
        progress: Show a progress bar, in a terminal or a notebook.
        rescue: If no step is given, hand a linear or quadratic program on which ADMM stalls to
            that method or to PIQP. False keeps all work on the tensors' device: that of a small
            batch and of the backward pass too.

    Warns:
        ConvergenceWarning: If a sample did not converge, with what to try. The backward pass
            warns if it cannot hold a gradient's error to 1%, or to √tol if that is larger.
    """
    problem = problem_of(problem)
    if type(problem).__module__.startswith("cvxpy."):
        raise TypeError(
            "solve takes a ta.Problem, and cannot read CVXPY's. Write the objective with "
            "ta.functions and give ta.split(objective); docs/coming-from.md has examples."
        )
    if not isinstance(problem, BaseProblem):
        raise TypeError(
            f"problem must be a ta.Problem or ta.Completion; got {type(problem).__name__}"
            + ". To minimise a sum of terms, give ta.split(objective)." * hasattr(problem, "prox")
        )
    limit, tuned = check_limits(tol, max_iterations), step is None and iterations is None
    settings = Settings(tuned, math.nan if tol is None else tol, limit, rescue, history, progress)
    if iterations is not None:
        layers = as_layers(default_step(problem, False) if step is None else step, problem)
        return solve_fixed(layers, whole_number(iterations, "iterations", least=0), start, settings)
    return _outside_any_graph(problem, step, start, settings)


def solve_from_near(
    problem: Problem, start: State, tol: float, limit: int, rescue: bool
) -> Solution:
    """As `solve`, for a start that may be a solution already."""
    settings = Settings(True, tol, limit, rescue, history=False, progress=False, tests_start=True)
    return _outside_any_graph(problem, None, start, settings)


def solve_after(
    attempt: Attempt, problem: BaseProblem, start: State | None, limit: int
) -> Solution:
    """As `solve`, where a layer has tried the kernel already."""
    limit = check_limits(attempt.tol, limit)
    settings = Settings(True, attempt.tol, limit, rescue=True, history=False, progress=False)
    return _until_converged(problem, None, start, settings, attempt)


def _outside_any_graph(*arguments: Any) -> Solution:
    """The loop reads values, so a compiled graph breaks here and goes on after it."""
    compiling = torch.compiler.is_dynamo_compiling()
    run = torch.compiler.disable(_until_converged) if compiling else _until_converged
    return run(*arguments)


def _until_converged(
    problem: BaseProblem,
    step: Step | Unrolled | None,
    start: State | None,
    settings: Settings,
    attempt: Attempt | None = None,
) -> Solution:
    """The kernel if it suits, and then the loop, unless the kernel has ended every sample."""
    check_start(start)
    if start is not None:
        # No gradient reaches it. A sample that once failed must not spoil all its later solves.
        usable = (lambda t: t.nan_to_num(0, 0, 0)) if settings.tuned else torch.clone
        start = mapped(start.detach(), usable)
    if step is None:
        problem = with_plain_numbers(problem)
        attempt = attempt or attempt_on(problem, start, settings)
        watched = settings.history or settings.progress
        if attempt is not None and attempt.is_complete and not watched:
            solution, settings = attempt.solution(), dataclasses.replace(settings, tol=attempt.tol)
            if not attempt.is_solved:
                warn_caller(_failures(solution.status.flatten().tolist(), attempt.dtype, settings))
            return solution
        settings = dataclasses.replace(
            settings, kernel_answers=attempt.answers if attempt else None
        )
    layers = as_layers(default_step(problem, True) if step is None else step, problem)
    if needs_derivatives(layers):
        solution, settings, codes = with_derivatives(layers, start, settings)
    else:
        outcomes = to_tolerance(layers, start, settings)
        solution, settings, codes = outcomes.solution(), outcomes.settings, outcomes.status.tolist()
    dtype = solution.primal_residual.dtype
    if failures := _failures(codes, dtype, settings):
        warn_caller(failures)
    state = mapped(solution.state, lambda t: cast(t, dtype))  # It may be in float64 by now.
    return dataclasses.replace(solution, state=owned(state))


def check_limits(tol: float | None, max_iterations: int) -> int:
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must be a nonnegative number; got {tol!r}")
    return whole_number(max_iterations, "max_iterations")


def default_step(problem: BaseProblem, tuned: bool) -> Step:
    if problem._is_completion:
        return CompletionADMM()
    count = len(problem.functions)
    if count == 1:
        return DirectADMM() if tuned and is_quadratic(problem.functions[0]) else IndefiniteALM()
    if count > 2:
        return PredictionCorrection(count)
    if problem.operators[1]._is_linearised:
        return linearised_step()
    return SymmetricADMM(gamma=_RELAXATION) if tuned and is_convex_problem(problem) else ADMM()


def linearised_step() -> Step:
    """Behind a fit of unit curvature, beta is the damping of a heavy ball, and has no units."""
    return LinearizedADMM(beta=0.25)


def _failures(codes: list[int], dtype: torch.dtype, settings: Settings) -> str:
    """What to tell of the samples that did not converge, if any."""
    step = "" if settings.tuned else ", try another beta, or leave the step for solve to choose"
    data = "centre and scale the data" if dtype == torch.float64 else "use float64 data"
    reasons = [
        f"{codes.count(code)} {advice.format(step=step, dtype=dtype, data=data)}"
        for code, advice in _ADVICE.items()
        if code in codes
    ]
    tol, least = settings.tol, ROUNDING * torch.finfo(dtype).eps
    if reasons and tol < least:
        reasons.append(
            f"tol={tol:g} is below the precision that {dtype} can reach, about {least:.0e}"
        )
    failed = len(codes) - codes.count(Status.CONVERGED)
    summary = f"{failed} of {len(codes)} samples did not converge to tol={tol:g}"
    return f"{'. '.join([summary, *reasons])}." if failed else ""
