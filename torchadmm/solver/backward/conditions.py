"""The equations that a solution satisfies, in the form that suits any step on any problem."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeAlias

from torch import Tensor

from ..._support.parts import replace
from ..._support.precision import epsilon
from ..._support.tensors import tensor_like, to_host
from ...core.completion import completed
from ...core.run import Run
from ...core.state import State, chosen_state, tensors_of
from ...steps import Step
from ...unrolling.layers import Layers
from ..batch import Settings, worst_of
from ..loop import converge
from ..movement import plain_beta
from ..tuning.acceleration import state_units

Inverse: TypeAlias = Callable[[list[Tensor]], list[Tensor]]

_TRUSTED = 1e-8
"""A solve to this tolerance, the default in float64, is not continued: it might never do better."""
_TIGHTER = 100.0
"""Each refinement's tolerance is this far below the last one's."""
_SLOWDOWN, _LEAST_SHARE = 4, 0.05
"""A refinement may take this many times as long as the last, or this share of the limit.

Near a stable solution they all take about as long. At a kink, ADMM would use up any limit.
"""


class Refined(NamedTuple):
    """A state, and for each sample whether it is clearly better than the last one, or exact."""

    state: State
    improved: Tensor | bool = True


class Conditions:
    """One more iteration changes nothing. They are taken at the run's start.

    Vectors come as lists, with one tensor for each of the state's. A subclass uses more structure.
    """

    def __init__(self, run: Run, step: Step) -> None:
        self.run, self.step = run, step

    def at(self, state: State) -> Self:
        """The same conditions at another point, with what the run has set up."""
        return replace(self, run=replace(self.run, start=state))

    def residual(self) -> list[Tensor]:
        """Differentiable in the state and in the problem's data."""
        state = self.run.start
        image = self.step._stationary(self.run.for_step(), state)
        image = completed(image) if self.run.problem._is_completion else image
        return [old - new for old, new in zip(tensors_of(state), tensors_of(image), strict=True)]

    def units(self, adjoint: bool) -> list[Tensor]:
        """Factors that make the right-hand sides of their linear system comparable."""
        units = state_units(self.run, self.step, self.run.start)
        if self.run.problem._is_completion:
            units = [*units, units[2]]  # The product's are those of the filled matrix.
        return [1 / unit for unit in units] if adjoint else units

    @property
    def inverts_closely(self) -> bool:
        """Whether `inverse` is only regularised, so that a few products with it give all digits."""
        return False

    def inverse(self, adjoint: bool, damped: bool) -> Inverse | None:
        """An approximate one of the residual's derivative; None if that is near the identity."""
        return None

    def refinements(self, settings: Settings) -> Iterator[Refined]:
        """Ever better solutions, for as long as they can be had."""
        state, tol, budget = self.run.start, min(settings.tol, 0.01), settings.limit
        least = tol if tol <= _TRUSTED else epsilon(self.run.example) ** 0.65
        yield Refined(state)
        limit = budget
        while tol > least:
            tol = max(tol / _TIGHTER, least)
            point, taken = self.resumed(state, dataclasses.replace(settings, tol=tol, limit=limit))
            yield point
            if taken >= limit:
                return
            state, budget = point.state, budget - taken
            limit = min(budget, max(_SLOWDOWN * taken, int(_LEAST_SHARE * settings.limit), 1))
        yield from itertools.repeat(Refined(state))

    def resumed(self, state: State, settings: Settings) -> tuple[Refined, int]:
        """The solver's run, continued with its last penalty, and the iterations that took."""
        run, beta = Run(self.run.problem, state), plain_beta(self.run, self.step)
        scale = to_host(tensor_like(beta, run.example), run.layout.batch).astype(float)
        outcomes = converge(run, Layers([self.step], [run.problem]), settings, scale)
        # It need not reach the tolerance, but it must get well beyond the last one.
        improved = self.run.upload(worst_of(outcomes.residuals) <= settings.tol * _TIGHTER / 5)
        point = Refined(chosen_state(improved, outcomes.solution().state, state), improved)
        return point, int(outcomes.iterations.max(initial=0))
