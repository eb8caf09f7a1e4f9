"""What the kernel returns."""

import enum
from typing import NamedTuple

from ..._support.tensors import Array


class Outcome(enum.IntEnum):
    UNSOLVED = 0
    SOLVED = 1
    """Exactly, and it has passed the termination test."""
    INFEASIBLE = 2
    """With a certificate."""
    OVER_BUDGET = 3


class Answers(NamedTuple):
    """A row for each sample of the flattened batch. The kernel skips all but the `UNSOLVED`.

    Attributes:
        points: t and y of a `Point`. On entry they are the guess, if there is one.
        residuals: The three of the termination test.
    """

    points: Array
    residuals: Array
    outcomes: Array

    def tally(self, outcome: Outcome) -> int:
        return self.outcomes.tobytes().count(outcome)
