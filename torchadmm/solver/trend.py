"""How fast each sample is converging, from its movement and its past tests."""

import numpy as np

from .._support.tensors import Array, PerSample
from .movement import Movement

ROUND = 10
"""Iterations between changes of the penalty, and between checks after the first few."""
SLOW_FROM = 40
"""Most easy samples are done by this count, so none counts as slow before."""

_FIRST_RATIO, _LEAST_RATIO, _LARGEST_RATIO = 4.0, 0.1, 100.0
"""Of the test's residuals to the speed: as assumed before a first test, and its range."""
_MARGIN = 1.2
"""That ratio is not steady, so it is lowered by this factor, and a test asked a little early."""
_PROGRESS = 0.9
"""A test shows progress if its worst residual is below this share of the best so far."""
_DIVERGENCE = 1e10
"""A residual that has grown by this factor has diverged."""
_NOISE = 30.0
"""A movement within so many times its rounding error is no movement."""


class Trend(PerSample):
    """Estimates that decide when to test, finish or tune a sample, but never that it converged.

    Attributes:
        movement: Of the last iteration; `groups` has it for each group of rows.
        speed: That movement relative to the iterate.
        rate: How fast the logarithm of the speed falls, for each iteration.
        ratio: The test's worst residual over the speed, when it was last asked.
        first: The size of the first iterate; NaN until that is known.
        finite: Whether the iterate is.
        exploded: Whether the residual exceeds `first` by the factor `_DIVERGENCE`.
        at_rounding: Whether the movement is mere rounding.
        slow: Whether a round has ever failed to halve the speed.
        fruitless: How many tests in a row have shown no progress.
        stalled: How many of those came with a movement that was mere rounding.
    """

    movement: Movement
    groups: Movement
    speed: Array
    rate: Array
    ratio: Array
    first: Array
    finite: Array
    exploded: Array
    at_rounding: Array
    slow: Array
    fruitless: Array
    stalled: Array
    _last_round: Array
    _best: Array

    def __init__(self, samples: int) -> None:
        self.count, self.slow, self.finite = 0, np.zeros(samples, bool), np.ones(samples, bool)
        self.first, self._last_round = np.full((2, samples), np.nan)
        self.speed = np.ones(samples)  # That of a first iteration from zero.
        self.rate, self.fruitless, self.stalled = np.zeros((3, samples))
        self.ratio, self._best = np.full(samples, _FIRST_RATIO), np.full(samples, np.inf)

    def note_movement(self, groups: Movement, count: int) -> None:
        self.groups = groups
        self.movement = now = groups.joined()
        residual, change, size, multiplier = now.residual, now.change, now.size, now.multiplier
        speed = (residual + change) / np.maximum(np.maximum(size, multiplier), 1e-300)
        # One bad round, as after a new penalty, says little.
        self.rate = np.fmax(np.log(self.speed / speed) / (count - self.count), self.rate / 2)
        self.speed, self.count = speed, count
        if count % ROUND == 0:
            self.slow = self.slow | ((speed > self._last_round / 2) & (count >= SLOW_FROM))
            self._last_round = speed
        extent = residual + change + size + multiplier
        self.first = np.where(np.isnan(self.first), extent, self.first)
        self.finite = np.isfinite(extent)
        self.exploded = (residual > _DIVERGENCE * self.first) & (self.first > 0)
        self.at_rounding = residual + change <= _NOISE * now.noise

    def note_test(self, judged: Array, worst: Array) -> None:
        progress = judged & (worst < _PROGRESS * self._best)
        self._best = np.where(progress, worst, self._best)
        self.fruitless = np.where(progress, 0, self.fruitless + judged)
        self.stalled = np.where(progress, 0, self.stalled + (judged & self.at_rounding))
        ratio = np.nan_to_num(worst / self.speed / _MARGIN).clip(_LEAST_RATIO, _LARGEST_RATIO)
        self.ratio = np.where(judged, ratio, self.ratio)

    def remaining(self, tol: Array | float) -> Array:
        """The iterations that each sample would still need at its present rate."""
        distance = np.log(self.speed * self.ratio / tol)
        # A sample that hardly moves, and is yet far from solved, has no end in sight.
        endless = (distance <= 0) & (self.ratio == _LARGEST_RATIO)
        return np.where(endless, np.inf, distance / self.rate.clip(1e-9))
