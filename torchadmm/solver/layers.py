"""What each iteration of a run is: its step and, in some networks, its own problem."""

from collections.abc import Sequence
from typing import NamedTuple

from ..core.base_problem import BaseProblem
from ..core.run import Run
from ..core.state import State
from ..steps import Step


class Layers(NamedTuple):
    """The last of each repeats."""

    steps: Sequence[Step]
    problems: Sequence[BaseProblem]

    @property
    def varies(self) -> bool:
        return len(self.problems) > 1

    def check(self) -> None:
        for k, step in enumerate(self.steps):
            step.check_problem(self.problems[min(k, len(self.problems) - 1)])

    def advance(self, k: int, run: Run, state: State) -> State:
        """Iteration k, counted from 0, of a run that began with the first problem."""
        if 0 < k < len(self.problems):
            run.switch(self.problems[k])
        return self.steps[k if k < len(self.steps) else -1](run.for_step(), state)
