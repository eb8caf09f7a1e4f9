"""The short way through `solve`: a program goes to the kernel before any loop is set up."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._support.parts import tensors_in
from .._support.torch_internals import in_forward_mode
from .._support.tracing import readable, tracked
from ..core.base_problem import BaseProblem
from ..core.run import Run
from ..core.state import State
from .backward.active_set import differentiable
from .batch import Settings
from .exact.compiled import mask_of, point_of, solver_for
from .exact.costs import HEAD_START, Costs
from .exact.norms import by_newton, suits_newton
from .exact.outcome import Outcome
from .exact.program import Point
from .exact.recognition import Recognised, recognise
from .solution import Finisher, Solution, Status
from .tolerances import default_tolerance

if TYPE_CHECKING:
    from .exact.kernel.solver import Solver


class Attempt:
    """One call of the kernel on a whole batch.

    Args:
        solver: None for a program with norms, whose matrices change from step to step.
        example: A tensor of the caller's precision.
        tracked: Whether the answer needs derivatives.

    Attributes:
        is_solved: Whether each sample has converged; `is_complete`, whether each has its status.
    """

    def __init__(
        self,
        recognised: Recognised,
        solver: "Solver | None",
        costs: Costs,
        example: Tensor,
        tol: float | None,
        start: State | None,
        tracked: bool,
    ) -> None:
        self.tracked = tracked
        self.recognised, self.program, self.solver = recognised, recognised.program, solver
        self.dtype, self.tol = example.dtype, default_tolerance(example) if tol is None else tol
        samples = math.prod(self.program.batch)
        limits = costs.kernel(samples, HEAD_START)
        with torch.no_grad():
            guess = None if start is None else recognised.point_near(start)
            if solver is None:
                self.answers = by_newton(self.program, self.tol, guess)
            else:
                self.answers = solver.solve(self.program, self.tol, *limits, guess)
        # No answer shows more accuracy than its dtype has.
        in_reach, solved = self.tol >= self.program.rounding, self.answers.tally(Outcome.SOLVED)
        self.is_solved = in_reach and solved == samples
        self.is_complete = in_reach and solved + self.answers.tally(Outcome.INFEASIBLE) == samples

    def point(self) -> Point:
        point = point_of(self.program, self.answers.points)
        if not self.tracked:
            return point
        solved = None if self.is_solved else mask_of(self.program, self.answers, Outcome.SOLVED)
        return differentiable(self.program, point, True, self.solver, solved)

    def x(self) -> Tensor:
        """The program's variable alone."""
        size, shape = self.program.size, self.program.batch + self.program.shape
        if self.tracked:
            return self.point().t[..., :size].reshape(shape).to(self.dtype, copy=True)
        x = self.answers.points[:, 0, :size].astype(f"f{self.dtype.itemsize}")
        return torch.from_numpy(x.reshape(shape)).to(self.program.example.device)

    def solution(self) -> Solution:
        program, solved = self.program, self.answers.outcomes == Outcome.SOLVED
        state = self.recognised.state_at(self.point(), self.dtype)
        facts = np.zeros((3, len(solved)), np.int64)
        facts[0, ~solved], facts[2, solved] = Status.INFEASIBLE, Finisher.ACTIVE_SET
        device, shape = program.example.device, (3, *program.batch)
        status, iterations, finished_by = torch.from_numpy(facts).to(device).reshape(shape)
        residuals = torch.from_numpy(np.maximum(self.answers.residuals.T, program.rounding))
        primal, dual, gap = residuals.to(device, self.dtype).reshape(shape)
        return Solution(state, status, iterations, primal, dual, None, gap, finished_by)


def is_plain(example: Tensor) -> bool:
    """Whether a call has values, and at most the derivatives of plain autograd."""
    return readable(example) and not in_forward_mode()


def attempt_on(problem: BaseProblem, start: State | None, settings: Settings) -> Attempt | None:
    """None unless it is a program that suits the kernel."""
    tensors = tensors_in(problem)
    if not all(map(is_plain, tensors[:1])):
        return None
    run = Run(problem, start)
    recognised = recognise(run, with_norms=True) if is_plain(run.example) else None
    if recognised is None or not (program := recognised.program).suits_kernel():
        return None
    if not (costs := Costs(program)).is_for_the_host(math.prod(program.batch), settings.rescue):
        return None
    tol = None if math.isnan(settings.tol) else settings.tol
    start, is_tracked = start and run.start, tracked(*tensors)
    if program.norms and not suits_newton(program):
        return None
    solver = None if program.norms else solver_for(program)
    attempt = Attempt(recognised, solver, costs, run.example, tol, start, is_tracked)
    # The loop could not go on from the answers to a model.
    is_enough = attempt.is_complete and not (settings.history or settings.progress)
    return attempt if is_enough or not program.norms else None
