"""Picks the form of the conditions, and refines the solution until its derivative is accurate."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._support.derivatives import adjoint_of, pushforward
from ..._support.error_control import ACCURACY, Stage, solve_in_stages
from ..._support.implicit import Request, Root
from ..._support.parts import is_self_contained
from ..._support.precision import cast
from ..._support.promotion import promoting
from ..._support.tensors import Map, flatten, unflatten, widened
from ...core.run import Run
from ...core.state import State, tensors_of, with_tensors
from ...operators import Diagonal
from ...operators.diagonal import Segments
from ..convergence import Settings
from ..layers import Layers
from ..solution import Status
from .conditions import Conditions, Inverse, Point
from .dense import DenseConditions, has_dense_conditions
from .dependence import has_rounded_dependence
from .sparse import SparseConditions, has_sparse_conditions

_EXACT = 1e-10
"""A solution whose residuals are below this needs no refining."""
_BLIND_REFINEMENTS = 3


class Backward:
    """For a root as `gradients.py` lays it out: the flat state, the status, and last the penalty.

    Args:
        model: A state with the shapes of the solution's.
        settings: Of the solve.
        rounding: The epsilon of the problem's data.
        worst: The largest residual that the solve left.
        sizes: Of the segments on which the penalty's weights are constant, if they are.
        weighted: Whether the penalty has weights for each row.
    """

    def __init__(
        self,
        model: State,
        settings: Settings,
        rounding: float,
        worst: float,
        sizes: Sequence[int] | None,
        weighted: bool,
    ) -> None:
        self.model, self.sizes, self.weighted, self.worst = model, sizes, weighted, worst
        self.rounding = rounding
        self.settings = Settings(settings.tuned, settings.tol, settings.limit, False)
        # The first derivative that is asked for settles these.
        self.form: type[Conditions] | None = None
        self.dtype, self.promotes = torch.float64, False

    def state(self, flat: Tensor) -> State:
        return with_tensors(self.model, unflatten(flat, tensors_of(self.model)))

    def residual(self, root: Root, layers: Layers) -> Tensor:
        with promoting(self.promotes):
            conditions = self._conditions(root, layers)
            if self.form is None:  # Only what it depends on matters, so no inner iteration runs.
                conditions.run.reduction = 1.0
            return flatten(conditions.residual(), root[0].ndim - 1)

    def refine(self, root: Root, layers: Layers, request: Request) -> tuple[Tensor, Tensor]:
        root, conditions = self._settled(root, layers)
        with promoting(self.promotes):
            return self._solve(conditions, self._points(conditions), root, layers, request)

    def refine_blindly(self, root: Root, layers: Layers) -> Tensor:
        conditions = self._settled(root, layers)[1]
        with promoting(self.promotes):
            *_, last = itertools.islice(self._points(conditions), _BLIND_REFINEMENTS)
        return flatten(tensors_of(last.state), root[0].ndim - 1)

    def solve_linear(self, root: Root, layers: Layers, rhs: Tensor, adjoint: bool) -> Tensor:
        with promoting(self.promotes):
            conditions, request = self._conditions(root, layers), Request(adjoint, lambda _: rhs)
            points = itertools.repeat(Point(conditions.run.start))
            return self._solve(conditions, points, root, layers, request)[1]

    def _settled(self, root: Root, layers: Layers) -> tuple[Root, Conditions]:
        """At the precision and in the form that suit the problem."""
        if self.form is None and not is_self_contained(layers):
            self._settle_precision(root, layers)
        root = cast(root[0], self.dtype), *root[1:]
        run = self._run(root, layers)
        with promoting(self.promotes):
            self.form = self.form or self._form_for(run)
            return root, self.form(run, layers.steps[-1])

    def _settle_precision(self, root: Root, layers: Layers) -> None:
        """Float64, unless a user's callable refuses it."""
        for promotes in (False, True):
            self.promotes = promotes
            with contextlib.suppress(RuntimeError, TypeError, ValueError, AssertionError):
                self.residual((cast(root[0], torch.float64), *root[1:]), layers)
                return
        self.dtype, self.promotes = root[0].dtype, False

    def _form_for(self, run: Run) -> type[Conditions]:
        if self.dtype != torch.float64 or type(self.model) is not State:
            return Conditions
        if has_rounded_dependence(run, self.rounding):
            return Conditions
        if self.settings.tuned and has_dense_conditions(run, at_any_cost=False):
            return DenseConditions
        if has_sparse_conditions(run):
            return SparseConditions
        dense = self.settings.tuned and has_dense_conditions(run, at_any_cost=True)
        return DenseConditions if dense else Conditions

    def _points(self, conditions: Conditions) -> Iterator[Point]:
        if self.worst <= _EXACT:
            return itertools.repeat(Point(conditions.run.start))
        return conditions.refinements(self.settings)

    def _solve(
        self,
        conditions: Conditions,
        points: Iterator[Point],
        root: Root,
        layers: Layers,
        request: Request,
    ) -> tuple[Tensor, Tensor]:
        def moved(state: State) -> Root:
            return flatten(tensors_of(state), root[0].ndim - 1), *root[1:]

        def stages(first: Point) -> Iterator[Stage]:
            stage, last = None, None
            for state, improved in itertools.chain([first], points):
                if stage is None or state is not last:
                    stage = self._stage(conditions.at(state), moved(state), layers, request)
                last = state
                yield stage._replace(improved=improved)

        first, tol = next(points), self.settings.tol
        if isinstance(conditions, DenseConditions) and first.improved is True:
            at = moved(first.state)
            vectors = tensors_of(self.state(request.rhs(at)))
            found = conditions.at(first.state).solve_exactly(vectors, request.adjoint)
            if found is not None:
                return at[0], flatten(found, root[0].ndim - 1)
        accuracy = max(ACCURACY, tol**0.5)
        return solve_in_stages(stages(first), tol / 10, accuracy, self.settings.limit)

    def _stage(self, conditions: Conditions, root: Root, layers: Layers, request: Request) -> Stage:
        adjoint = request.adjoint
        tensors, batch_ndim = tensors_of(conditions.run.start), root[0].ndim - 1
        units = [
            widened(w, t.shape) for w, t in zip(conditions.units(adjoint), tensors, strict=True)
        ]
        units = [w * (1 + 1j) if t.is_complex() else w for w, t in zip(units, tensors, strict=True)]

        def on_flat(inverse: Inverse | None) -> Map | None:
            if inverse is None:
                return None
            return lambda v: flatten(inverse(unflatten(v, tensors)), batch_ndim)

        def residual(x: Tensor) -> Tensor:
            return self.residual((x, *root[1:]), layers)

        return Stage(
            root[0],
            (adjoint_of if adjoint else pushforward)(residual, root[0]),
            request.rhs(root),
            # A multiplier need not be unique, so only the blocks' change can be held to a bound.
            request.effect(root) if request.effect else lambda v: self.state(v).blocks,
            flatten(units, batch_ndim),
            on_flat(conditions.inverse(adjoint, damped=False)),
            on_flat(conditions.inverse(adjoint, damped=True)),
            conditions.inverts_closely,
            converged=root[1] == Status.CONVERGED,
        )

    def _conditions(self, root: Root, layers: Layers) -> Conditions:
        return (self.form or Conditions)(self._run(root, layers), layers.steps[-1])

    def _run(self, root: Root, layers: Layers) -> Run:
        run = Run(layers.problems[-1].to(root[0].dtype), self.state(root[0]))
        if self.settings.tuned:
            weights: Diagonal | None = None
            if self.sizes or self.weighted:
                values = cast(root[-1], root[0].dtype)
                weights = Segments(values, self.sizes) if self.sizes else Diagonal(values)
            run.set_penalty(cast(root[-2], root[0].dtype), weights)
        return run
