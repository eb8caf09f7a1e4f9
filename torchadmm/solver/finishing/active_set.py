"""Finishing samples exactly on their active sets: by the kernel, or by batched solves."""

from typing import TYPE_CHECKING

import numpy as np

from ..._support.precision import epsilon
from ..._support.tensors import Array, PerSample, to_host
from ..batch import Batch
from ..exact.compiled import point_of, solver_for
from ..exact.costs import HEAD_START, Costs
from ..exact.kkt import KKT, on_corners
from ..exact.outcome import Answers, Outcome
from ..exact.recognition import recognised_in
from ..exact.working_set import descended
from ..solution import Finisher, Status
from ..stopping.judging import adopt, propose

if TYPE_CHECKING:
    from ..exact.kernel.solver import Solver

_TYPICAL_EXCHANGES = 1.5
"""The linear solves that polishing takes on average."""
_NEAR = 3e-3
"""The `Trend.speed` below which few entries still enter or leave the active set."""
_EXTRA_BUDGET = 30
"""Exchanges may cost as much as the iterations so far, and so many more."""
_LEAST_TOLERANCE = 1e-12
_FIRST_RETRY = 20
"""The count from which ADMM's iterate is a better start than nothing."""


class Kernel(PerSample):
    """The finisher. It tries before the loop, and then from the iterate, ever more rarely.

    On a GPU it waits until the samples that are left are few enough.
    """

    def __init__(self, costs: Costs) -> None:
        self.costs, self.due = costs, 0
        self.solver: Solver | None = None

    def __call__(self, batch: Batch) -> None:
        first, chosen = not self.due, batch.unsolved
        if not first:  # Those that ADMM is about to end need no second try.
            chosen = chosen & ~(batch.trend.remaining(batch.tol) < batch.count)
        if batch.count < self.due or not chosen.any():
            return
        if not self.costs.is_for_the_host(int(chosen.sum()), batch.settings.rescue):
            return
        self.due = max(4 * batch.count, _FIRST_RETRY)
        if first and batch.settings.kernel_answers is not None:
            _take(batch, Answers(*(rows[batch.places] for rows in batch.settings.kernel_answers)))
            return
        if self.solver is None or self.solver.copies > 1:  # Samples may have left since.
            self.solver = solver_for(recognised_in(batch.run).program)
        limits = self.costs.kernel(len(batch), batch.count + HEAD_START)
        by_kernel(batch, self.solver, chosen, *limits)


def by_kernel(batch: Batch, solver: "Solver", chosen: Array, budget: float, set_up: float) -> None:
    recognised = recognised_in(batch.run)
    program, guess = recognised.program, recognised.point_near(batch.state)
    _take(batch, solver.solve(program, batch.settings.tol, budget, set_up, guess, chosen))


def by_descent(batch: Batch) -> None:
    """The kernel of a convolutional lasso. It tries once, before the loop."""
    recognised = recognised_in(batch.run)
    start = batch.state.blocks[recognised.main].flatten(-len(recognised.program.shape))
    point = descended(recognised.program, start, max(batch.settings.tol**2, _LEAST_TOLERANCE))[0]
    state = recognised.state_at(point, batch.state.x.dtype)
    propose(batch, batch.unsolved, state, Finisher.ACTIVE_SET)


def _take(batch: Batch, answers: Answers) -> None:
    solved, infeasible = (
        batch.unsolved & (answers.outcomes == outcome)
        for outcome in (Outcome.SOLVED, Outcome.INFEASIBLE)
    )
    if (solved | infeasible).any():
        recognised, x = recognised_in(batch.run), batch.state.x
        state = recognised.state_at(point_of(recognised.program, answers.points), x.dtype)
        residuals = np.maximum(answers.residuals, epsilon(x))
        adopt(batch, solved, state, residuals, Finisher.ACTIVE_SET)
        adopt(batch, infeasible, state, residuals, Finisher.ADMM)
        batch.stop(solved & (batch.settings.tol >= batch.rounding), Status.CONVERGED)
        batch.stop(infeasible, Status.INFEASIBLE)


class Exchanges(PerSample):
    """Polishing, on any device: linear solves on the active set that the iterate suggests.

    This finisher runs only when it would end the samples sooner than iterating.

    Attributes:
        due: The iteration count from which a sample may be tried again.
    """

    due: Array

    def __init__(self, samples: int, costs: Costs) -> None:
        self.costs, self.due = costs, np.zeros(samples)

    def __call__(self, batch: Batch) -> None:
        chosen = batch.unsolved & (batch.count >= self.due) & (batch.trend.speed < _NEAR)
        if batch.at_limit or not chosen.any():
            return
        if not self.costs.on_cpu:  # There it has the whole batch to end, and solves for all anyway.
            chosen = batch.unsolved
        budget = np.fmin(batch.trend.remaining(batch.tol), batch.count + _EXTRA_BUDGET)

        def pays(free: Array | float) -> Array:
            return _TYPICAL_EXCHANGES * self.costs.kkt(len(batch), free) < budget

        # The free entries are counted only if even a tenth of all would leave a gain.
        if not (chosen := chosen & pays(self.costs.size / 10)).any():
            return
        recognised = recognised_in(batch.run)
        program, guess = recognised.program, recognised.point_near(batch.state)
        held = on_corners(program.own, guess.t[..., : program.size])
        if (chosen := chosen & pays(to_host((~held).sum(-1), program.batch))).any():
            self.due[chosen] = 2 * batch.count
            point, exact = KKT(program).exchanged(guess)
            state = recognised.state_at(point, batch.state.x.dtype)
            is_exact = exact is None or to_host(exact, program.batch)
            propose(batch, chosen, state, Finisher.ACTIVE_SET, is_exact)
