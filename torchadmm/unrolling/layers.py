"""The loop of fixed depth. It adapts nothing, reads nothing, and autograd sees all of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._support.rounding import full_precision
from ..core.base_problem import BaseProblem
from ..core.run import Run, owned
from ..core.state import State
from ..steps import Step
from .checks import check_adjoints, has_crossed_bounds


class Layers(NamedTuple):
    """The step of each iteration and, in some networks, its own problem. The last repeats."""

    steps: Sequence[Step]
    problems: Sequence[BaseProblem]

    @property
    def varies(self) -> bool:
        return len(self.problems) > 1

    def check(self) -> None:
        for k, step in enumerate(self.steps):
            step._check_problem(self.problems[min(k, len(self.problems) - 1)])

    def advance(self, k: int, run: Run, state: State) -> State:
        """Iteration k, counted from 0, of a run that began with the first problem."""
        if 0 < k < len(self.problems):
            run.switch(self.problems[k])
        return self.steps[k if k < len(self.steps) else -1](run.for_step(), state)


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
        is_uniform = after is None and not layers.varies and len(layers.steps) == 1
        step, problem = layers.steps[0], run.for_step()
        for k in range(iterations):
            state = step(problem, state) if is_uniform else layers.advance(k, run, state)
            if after is not None:
                state = after(k, run, state)
    run.report()
    return run, owned(state)
