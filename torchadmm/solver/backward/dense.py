"""Small piecewise-linear conditions, solved for the whole batch on the device."""

import dataclasses
import itertools
from collections.abc import Iterator

from torch import Tensor

from ..._support.parts import find, is_self_contained
from ...core.run import Run
from ...core.state import chosen_state
from ...functions import Hinge
from ...operators import Dense
from ..batch import Settings
from ..finishing.active_set import ActiveSet
from ..finishing.costs import Costs
from ..finishing.exchange import polished
from ..finishing.structure import can_be_dense, known_structure, structure_of
from ..layers import Layers
from ..slicing import is_sliceable
from .conditions import Inverse, Optimality, Point

_BACKWARD_ITERATIONS = 400
"""What a backward pass by iterating typically costs."""
_SURE_OF_THE_SET = 1e-10
"""The tolerance at which only a true tie leaves the active set in doubt."""


def has_dense_conditions(run: Run, at_any_cost: bool) -> bool:
    """Whether it has an active set, and a solve on that is likely to beat iterating.

    A constraint's dense rows can make iterating arbitrarily slow, so they may be taken at any cost.
    """
    structure = structure_of(run) if is_self_contained(run.problem) else None
    if structure is None or not can_be_dense(run, structure):
        return False
    if find(run.problem, Hinge):  # The derivative in its labels involves a second kink.
        return False
    costs = Costs(run, structure)
    free = costs.size
    if structure.tied:  # Fewer entries are free than the quadratic has rank.
        ranks = [min(A.matrix.shape[-2:]) for A in find(structure.quadratic, Dense)]
        free = min([free, *ranks]) // 2
    cheap = costs.active_set(1, free) < _BACKWARD_ITERATIONS
    return bool(cheap or (at_any_cost and find(run.operators, Dense)))


class DenseConditions(Optimality):
    """Those on the active set."""

    def residual(self) -> list[Tensor]:
        return self._active_set().residual()

    @property
    def inverts_closely(self) -> bool:
        return True

    def inverse(self, adjoint: bool, damped: bool) -> Inverse:
        active = self._active_set()
        return lambda vectors: active.invert(vectors, adjoint, damped)[0]

    def solve_exactly(self, vectors: list[Tensor], adjoint: bool) -> list[Tensor] | None:
        """The linear system's solution, unless it is singular or nearly so."""
        found, exact = self._active_set().invert(vectors, adjoint)
        return found if exact.all() else None

    def refinements(self, settings: Settings) -> Iterator[Point]:
        point = self._polished(Point(self.run.start, False))
        if point.improved is not True:
            tight = dataclasses.replace(settings, tol=_SURE_OF_THE_SET)
            point = self._polished(self.resumed(point.state, tight)[0])
        return itertools.repeat(point)

    def _polished(self, point: Point) -> Point:
        run, layers = self.run, Layers([self.step], [self.run.problem])
        state, exact = polished(run, point.state, is_sliceable(run, layers, run.start))
        if exact.all():
            return Point(state)
        mask = run.upload(exact)
        return Point(chosen_state(mask, state, point.state), mask | point.improved)

    def _active_set(self) -> ActiveSet:
        return ActiveSet(self.run, known_structure(self.run), self.run.start)
