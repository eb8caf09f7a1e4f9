"""The loop that runs each sample until it has converged, or until it is clear that it will not."""

import copy
import dataclasses
import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._support.parts import find, is_self_contained, replace
from .._support.precision import epsilon
from .._support.saddle import Array
from .._support.tensors import rows, spread
from ..core.problem import Problem
from ..core.run import Run
from ..core.state import State, mapped
from ..operators import Dense, SparseMatrix
from ..steps.base import Processes
from .acceleration import Accelerator
from .balancing import Balancer, is_convex_problem
from .certificates import has_crossed_bounds, is_stuck
from .layers import Layers
from .movement import Movement, measure
from .outcomes import Outcomes
from .polish.polisher import Polisher, polished
from .polish.programs import by_multipliers
from .polish.structure import structure_of
from .progress import Bar
from .review import Review
from .slicing import is_sliceable, part_of
from .statuses import RUNNING, Monitor
from .unbounded import certify, drifts
from .verdict import ROUNDING, judge
from .zeros import faded, zeroed

_ROUND = 10
"""Iterations between checks; half as many at first. The penalty is adapted after whole rounds."""
_EARLY = 40
_REVIEW_EVERY = 50
"""Whatever the movement, the verdict and the certificates are asked this often."""
_DOUBLE_FROM = 200
"""A tuned problem with matrices that float32 has not solved by then goes on in float64."""
_IDLE_VERDICTS = 6
"""So does any other, once this many verdicts in a row have brought no progress."""
_INNER_REDUCTION = 0.05
"""An inner iteration starts from the last answer, so this share follows the outer residual."""
_STALLED = 1e-5
"""A sample whose movement is below this share of its dual residual is not on its way."""
_OVERDUE = 100
"""Nor is one whose dual residual has not one right digit after so many iterations."""
_LOST_GAP = 100.0
"""The gap of an infeasible sample grows with its multiplier, until rounding hides the evidence."""
_SEARCH_BUDGET = 4
"""A search for a certificate, which is rare, may take so many times the iterations so far."""
_CHUNK_BYTES = 1_500_000
"""To stay in a CPU's cache, a batch is solved in chunks whose blocks have about this size."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """What `solve` was asked. `tuned` says that it chose the step."""

    tuned: bool
    tol: float
    limit: int
    history: bool


def converge(
    run: Run, layers: Layers, balancer: Balancer | None, settings: Settings, bar: Bar
) -> Outcomes:
    run.reduction = _INNER_REDUCTION
    whole = _Batch(run, layers, copy.copy(balancer), settings, bar)
    x, size = whole.state.x, math.prod(run.layout.batch)
    chunks = min(size, x.numel() * x.element_size() // _CHUNK_BYTES)
    if chunks < 2 or x.device.type != "cpu" or settings.history or not whole.sliceable:
        whole.finish()
    else:
        for index in np.array_split(np.arange(size), chunks):
            whole.chunk(index).finish()
    return whole.outcomes


class _Batch:
    """Samples on their way.

    Attributes:
        sliceable: Whether those that finish leave the run.
        in_step: Whether they wait for each other's verdict, as that costs the same for all.
    """

    def __init__(
        self, run: Run, layers: Layers, balancer: Balancer | None, settings: Settings, bar: Bar
    ) -> None:
        self.run, self.layers, self.balancer = run, layers, balancer
        self.settings, self.bar = settings, bar
        self.step, declared = layers.steps[-1], run.layout.batch
        if balancer is not None:
            balancer.apply(run)
        self.previous, self.state, self.count = run.start, layers.advance(0, run, run.start), 1
        run.report()
        contained = is_self_contained(run.problem)
        if not contained or not settings.tuned:
            # Only after an iteration is the batch known: a user's function may hold batched data.
            self.state, self.previous = run.complete(self.state), run.complete(run.start)
        batch = run.layout.batch
        if balancer is not None and batch != declared:
            balancer.widen(declared, batch)
        self.in_step = self.state.x.device.type != "cpu" and self.state.x.numel() < 2**20
        self.sliceable = (
            not self.in_step and batch == declared and is_sliceable(run, layers, self.state)
        )
        self.explicit = bool(find(run.problem, Dense) or find(run.problem, SparseMatrix))
        self.can_double = (
            settings.tuned and contained and settings.tol >= ROUNDING * epsilon(run.example) > 1e-10
        )
        crossed, samples = has_crossed_bounds(run), math.prod(batch)
        self.monitor = Monitor(
            np.zeros(samples, bool) if crossed is None else self._to_host(crossed) > 0
        )
        self.accelerator, self.rounding = Accelerator(samples), epsilon(run.example)
        self.certifiable = (
            is_convex_problem(run.problem)
            and type(self.step.processes) is Processes
            and all(f.is_potential and f.has_objective for f in run.functions)
        )
        structure = structure_of(run) if settings.tuned and contained else None
        self.polisher = None if structure is None else Polisher(run, structure, samples)
        self.outcomes = Outcomes(
            batch, 1 if balancer is None else balancer.levels.shape[-1], settings.history
        )

    def chunk(self, index: Array) -> "_Batch":
        part = copy.copy(self)
        for name in ("run", "balancer", "accelerator", "monitor", "polisher"):
            setattr(part, name, getattr(self, name) and replace(getattr(self, name)))
        part.keep(index)
        return part

    def finish(self) -> None:
        self._show()
        self.round_start, depth, running = self.state, len(self.layers.steps), True
        while running:
            eager = self.balancer is not None and not self.in_step
            early = self.count < (_EARLY if eager else _ROUND if depth == 1 else 0)
            interval = _ROUND // 2 if early else _ROUND
            goal = math.ceil(max(self.count + 1, depth) / interval) * interval
            for k in range(self.count, min(goal, self.settings.limit)):
                self.previous, self.state = self.state, self.layers.advance(k, self.run, self.state)
                self.count = k + 1
                self._show()
            with np.errstate(all="ignore"):
                running = self._check(interval)
        self.run.report()

    def keep(self, index: Array) -> None:
        """Drop all other samples."""
        batch, on_device = (
            self.run.layout.batch,
            torch.from_numpy(index).to(self.run.example.device),
        )

        def kept(state: State) -> State:
            return mapped(state, lambda t: rows(t, on_device, batch))

        self.run.keep(on_device)
        self.state = kept(self.state)
        self.previous = kept(self.previous) if self.count == 1 else self.state
        keeps_round = self.count >= _EARLY - _ROUND and self.balancer is not None
        self.round_start = kept(self.round_start) if keeps_round else self.state
        self.monitor.keep(index)
        self.accelerator.keep(index, on_device)
        if self.polisher is not None:
            self.polisher.keep(index)
        if self.balancer is not None:
            self.balancer.keep(index, on_device, batch)
            self.balancer.apply(self.run)

    def _show(self) -> None:
        self.bar.advance()
        self._record(replace_last=False)

    def _record(self, replace_last: bool) -> None:
        if self.settings.history:
            values = torch.stack(
                [*self._judge(self.run, self.state)[:2], self.run.objective(self.state)]
            )
            self.outcomes.record(self.monitor.places, self.monitor.active, values, replace_last)

    def _check(self, interval: int) -> bool:
        """Let the finished go and tune the rest. Returns whether any are left."""
        monitor, limit = self.monitor, self.settings.limit
        movement = measure(self.run, self.step, self.previous, self.state)
        whole = movement.joined()
        monitor.note(whole, interval)
        if self.can_double and (monitor.broken & monitor.active).any():
            self._go_double(restart=monitor.broken)
            return self.count < limit or self._check(interval)
        thorough = self.count % (_REVIEW_EVERY * (1 + self.in_step)) == 0 or self.count >= limit
        review = self._review(whole, thorough)
        if self.certifiable:
            self._seek_certificates(review, thorough)
        if self.polisher is not None and self.count < limit:
            self._polish(self.polisher, review, interval)
        self.state = review.state
        stuck = self._stuck(review) if thorough else None
        if self.can_double and self.count < limit and self._needs_double(review.passed, stuck):
            self._go_double()
            stuck = None
        status = monitor.statuses(review.passed, stuck, self.count, limit, not self.settings.tuned)
        ended = monitor.active & (status != RUNNING)
        if ended.any() or not len(ended):
            self._close(ended, status, review.residuals)
            if not monitor.active.any():
                return False
            if self.sliceable:
                movement = Movement(*(values[monitor.active] for values in movement))
                self.keep(np.flatnonzero(monitor.active))
        if self.balancer is not None:
            self._tune(self.balancer, movement)
        return True

    def _review(self, movement: Movement, thorough: bool) -> Review:
        """Judge the samples that may be done, and try zero for what has faded in them."""
        monitor, tol = self.monitor, self.settings.tol
        zeros = faded(np.stack([movement.size, movement.multiplier]), monitor.first, tol)
        due = thorough | monitor.due(tol / 3 if self.in_step else tol) | zeros.all(0)
        due, review = (
            due & monitor.active,
            Review(self.run, self.state, self._judge, tol, self.sliceable),
        )
        if not due.any() or (self.in_step and (due != monitor.active).any()):
            return review
        review.judge(due)
        monitor.judged(due, review.residuals.max(0))
        for which in (zeros & [[True], [False]], zeros) if zeros.any() else ():
            review.consider(due & which.any(0), functools.partial(_with_zeros, which))
        return review

    def _needs_double(self, passed: Array, stuck: Array | None) -> bool:
        monitor, overdue = self.monitor, self.explicit and self.count >= _DOUBLE_FROM
        doubtful = (monitor.stalled > 1) | (monitor.idle >= _IDLE_VERDICTS) | overdue
        return bool((monitor.active & ~passed & (doubtful | (stuck is not None and stuck))).any())

    def _judge(self, run: Run, state: State) -> Tensor:
        # Where float64 is within reach, float32's rounding is no excuse.
        eps = (
            torch.finfo(torch.float64).eps
            if self.can_double and self.explicit
            else epsilon(state.x)
        )
        return torch.stack(judge(run, state, self.step.processes, self.settings.tol, eps))

    def _polish(self, polisher: Polisher, review: Review, interval: int) -> None:
        monitor, tol = self.monitor, self.settings.tol
        sound, remaining = (
            monitor.active & ~monitor.broken & ~monitor.crossed & ~monitor.unbounded,
            monitor.remaining(tol),
        )

        def to_go() -> Array:
            return np.where(sound & ~review.passed, remaining, 0)

        settled = polisher.settled(self.run, review.state, self.count, monitor.speed, to_go())
        review.consider(settled, lambda run, state, _: polished(run, state, self.sliceable))
        stubborn = polisher.stubborn(self.count, self.settings.limit, interval, to_go())
        if not stubborn.any():
            return
        if self.can_double:
            self.state = review.state
            self._go_double()
            review.run, review.state = self.run, self.state
        for whole, new in by_multipliers(self.run, review.state, stubborn, tol):
            review.consider(new, functools.partial(_part_of_whole, self.run, whole))
            stubborn &= sound & ~review.passed

    def _seek_certificates(self, review: Review, thorough: bool) -> None:
        """For samples that are far from optimal and stay so; ever more rarely."""
        monitor, count, tol, run = self.monitor, self.count, self.settings.tol, self.run
        primal, dual, gap = review.residuals
        due = (count >= monitor.search_due) & (np.maximum(dual, gap) > 10 * tol) & (gap < np.inf)
        if not due.any():
            return
        overdue = thorough & (count >= _OVERDUE) & (dual > 0.1)
        stalled = due & (overdue | (monitor.speed < _STALLED * dual))
        due = stalled | (due & thorough & (monitor.remaining(tol) > count))
        if not due.any():
            return
        ends = before, after = self.previous, self.state
        conflicting = (gap > _LOST_GAP) & (primal > 10 * tol)
        signs = due & np.stack([self._to_host(drifts(run, *ends)), stalled, conflicting])
        likely = signs.any(0)
        monitor.search_due = np.where(due, np.where(likely, 2, 1.25) * count, monitor.search_due)
        if not likely.any():
            return
        places = np.flatnonzero(likely | (not self.sliceable))
        if self.sliceable:
            (_, before), (run, after) = [part_of(run, end, places) for end in ends]
        limit = _SEARCH_BUDGET * max(count, _REVIEW_EVERY)
        found = certify(run, before, after, signs[:, places], limit, self.rounding)
        monitor.unbounded[places] |= found[0]
        monitor.crossed[places] |= found[1]

    def _stuck(self, review: Review) -> Array:
        far = self.monitor.active & ~review.passed & (review.residuals[0] > 10 * self.settings.tol)
        if not isinstance(self.run.problem, Problem) or not far.any():
            return np.zeros_like(far)
        free = (~is_stuck(self.run, self.state)).to(self.run.example.real.dtype)
        return far & (self._to_host(self.step.processes.largest(free)) == 0)

    def _close(self, ended: Array, status: Array, residuals: Array) -> None:
        outcomes, places = self.outcomes, self.monitor.places[ended]
        self._record(replace_last=True)  # The state may have been polished since.
        outcomes.enter(self.monitor.places, ended, self.state, self.run.layout.batch)
        outcomes.status[places], outcomes.iterations[places] = status[ended], self.count
        outcomes.residuals[:, places] = residuals[:, ended]
        if self.balancer is not None:
            outcomes.penalty[places] = (self.balancer.scale[:, None] * self.balancer.levels)[ended]
        self.monitor.active = self.monitor.active & ~ended
        self.bar.note(int(self.monitor.active.sum()))

    def _tune(self, balancer: Balancer, movement: Movement) -> None:
        if self.count <= _ROUND and balancer.estimate(movement.joined()):
            balancer.apply(self.run)
        if self.count % _ROUND:
            return
        if self.count > _ROUND:
            accelerated = balancer.convex and self.settings.tuned
            self.accelerator.note(self.monitor.speed, self.count if balancer.convex else 0)
            changed = balancer.balance(movement, self.count, self.accelerator.slow)
            if accelerated:
                self.state = self.accelerator.extrapolate(
                    self.run, self.step, (self.round_start, self.state), changed
                )
            if changed.any():
                self.monitor.stalled = np.where(
                    changed, self.monitor.stalled // 2, self.monitor.stalled
                )
                balancer.apply(self.run)
        self.round_start = self.state

    def _go_double(self, restart: Array | None = None) -> None:
        """`restart` names samples that overflowed or have data that is not finite."""
        assert self.balancer is not None
        if restart is not None:
            lost = _uploaded(restart, self.run)
            self.state = mapped(
                self.state, lambda t: t.masked_fill(spread(lost, t.ndim - lost.ndim), 0)
            )
            self.balancer.scale = np.where(restart, self.balancer.first, self.balancer.scale)
            self.monitor.first = np.where(restart, np.nan, self.monitor.first)
        self.run = Run(self.run.problem.to(torch.float64), self.state)
        self.run.reduction, self.can_double = _INNER_REDUCTION, False
        self.state = self.previous = self.round_start = self.run.start
        self.monitor.stalled, self.accelerator.anderson = 0 * self.monitor.stalled, None
        self.balancer.move_to(self.run)

    def _to_host(self, values: Tensor) -> Array:
        return values.expand(self.run.layout.batch).cpu().numpy().reshape(-1)


def _uploaded(values: Array, run: Run) -> Tensor:
    """Values for each sample, along the last dimension."""
    shaped = values.reshape((*values.shape[:-1], *run.layout.batch))
    return torch.from_numpy(shaped).to(run.example.device)


def _with_zeros(which: Array, run: Run, state: State, places: Array | None) -> State:
    return zeroed(state, _uploaded(which if places is None else which[:, places], run))


def _part_of_whole(
    whole_run: Run, whole: State, run: Run, state: State, places: Array | None
) -> State:
    return whole if places is None else part_of(whole_run, whole, places)[1]
