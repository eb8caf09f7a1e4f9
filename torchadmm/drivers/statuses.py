"""From the verdict and the iteration's history to each sample's status."""

import numpy as np

from .._support.saddle import Array
from .movement import Movement
from .solution import Status

RUNNING = -1

_STRICTNESS = 4.0
"""The verdict is first asked when the movement is this far below the tolerance."""
_MOST_STRICT = 100.0
_GROWTH = 1e10
"""A residual that grows by this factor has diverged."""
_STALLED_CHECKS = 8


class Monitor:
    """What is remembered of each sample between checks.

    Attributes:
        active: Whether it is still running.
        crossed: Whether it is known to be infeasible, as when its bounds cross.
        unbounded: Whether it is known to be unbounded.
        search_due: The count from which a certificate of either may be sought again.
        strictness: Its residuals over its movement, when they were last judged.
        rate: How fast the logarithm of its movement falls, for each iteration.
        first: The size of its first iterate; NaN until that is known.
        idle: How many verdicts in a row have shown no progress.
        stalled: For how many checks it has moved by rounding only, to no avail.
        suspect: Whether it looked infeasible when that was last asked.
    """

    def __init__(self, crossed: Array) -> None:
        count = len(crossed)
        self.places, self.crossed, self.active = np.arange(count), crossed, np.ones(count, bool)
        self.strictness, self.first, self.best = (
            np.full(count, v) for v in (_STRICTNESS, np.nan, np.inf)
        )
        self.stalled, self.suspect = np.zeros(count, int), np.zeros(count, bool)
        self.idle, self.search_due = np.zeros(count, int), np.zeros(count)
        self.unbounded = np.zeros(count, bool)
        self.speed, self.rate = np.full(count, np.nan), np.zeros(count)

    def keep(self, index: Array) -> None:
        for name, values in vars(self).items():
            setattr(self, name, values[index])

    def note(self, movement: Movement, interval: int) -> None:
        speed = movement.speed()
        # One bad round, as after a new penalty, says little.
        self.rate, self.speed = np.fmax(np.log(self.speed / speed) / interval, self.rate / 2), speed
        extent = np.sum(movement[:4], 0)
        self.first, self.broken = (
            np.where(np.isnan(self.first), extent, self.first),
            ~np.isfinite(extent),
        )
        self.grown = (movement.residual > _GROWTH * self.first) & (self.first > 0)
        self.rounding = movement.residual + movement.change <= 30 * movement.noise

    def due(self, tol: float) -> Array:
        """The samples for which the verdict is worth asking."""
        return self.active & (
            (self.speed * self.strictness <= tol)
            | self.rounding
            | self.broken
            | self.grown
            | self.crossed
        )

    def remaining(self, tol: float) -> Array:
        """The iterations that each would still need at its present rate."""
        distance = np.log(self.speed * self.strictness / tol)
        # A sample that hardly moves, and is yet far from solved, has no end in sight.
        stuck = (distance <= 0) & (self.strictness == _MOST_STRICT)
        return np.where(stuck, np.inf, distance / self.rate.clip(1e-9))

    def judged(self, due: Array, worst: Array) -> None:
        progress = due & (worst < 0.9 * self.best)
        self.best = np.where(progress, worst, self.best)
        self.idle = np.where(progress, 0, self.idle + due)
        self.stalled = np.where(progress, 0, self.stalled + (due & self.rounding))
        # The ratio is not steady, so the next verdict is asked a little early.
        self.strictness = np.where(
            due, np.nan_to_num(worst / self.speed / 1.2).clip(0.1, _MOST_STRICT), self.strictness
        )

    def statuses(
        self, passed: Array, stuck: Array | None, count: int, limit: int, may_diverge: bool
    ) -> Array:
        """A later finding overrules an earlier one."""
        status = np.full(len(passed), Status.MAX_ITERATIONS if count >= limit else RUNNING)
        status[self.rounding & (self.stalled >= max(_STALLED_CHECKS, count // 40))] = (
            Status.PRECISION_LIMIT
        )
        if stuck is not None:
            status[stuck & self.suspect], self.suspect = Status.INFEASIBLE, stuck
        status[self.broken | (self.grown & may_diverge)] = Status.DIVERGED
        status[~np.isfinite(self.first)] = Status.NOT_FINITE
        status[passed & ~self.broken] = Status.CONVERGED
        status[self.unbounded] = Status.UNBOUNDED
        status[self.crossed] = Status.INFEASIBLE
        return status
