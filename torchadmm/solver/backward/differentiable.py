"""Wraps a solve to tolerance as the root of its optimality conditions, which gives it derivatives.

It picks the form of those conditions, and refines the solution until its derivative is accurate.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._support.parts import is_self_contained, replace, substitute, tensors_in
from ..._support.precision import cast
from ..._support.tensors import Map, flatten, unflatten, widened
from ..._support.torch_internals import transforming
from ..._support.tracing import differentiating, tracked
from ...autodiff.derivatives import adjoint_of, pushforward
from ...autodiff.error_control import ACCURACY, Stage, solve_in_stages
from ...autodiff.implicit import Equation, Request, Root, find_root
from ...autodiff.promotion import promoting
from ...core.run import Run
from ...core.state import State, mapped, multiplier_of, tensors_of, with_tensors
from ...operators import Diagonal
from ...operators.diagonal import Segments
from ...unrolling.layers import Layers
from ..batch import Settings
from ..exact.program import Point
from ..exact.recognition import Recognised, recognise
from ..loop import to_tolerance
from ..outcomes import Outcomes
from ..solution import History, Solution, Status
from .active_set import differentiable, exact_point, has_cheap_conditions
from .conditions import Conditions, Inverse, Refined
from .dependence import has_rounded_dependence
from .sparse import SparseConditions, has_sparse_conditions

_EXACT = 1e-10
"""A solution whose residuals are below this needs no refining."""
_REFINEMENTS_IN_ADVANCE = 3
"""Of the solution, where the derivative is not known yet, so that its error cannot decide."""
_BOOST, _PENALTY_RANGE = 2.0, 1e3
"""With the active set known, a larger penalty converges faster; within this factor of the first."""
_FIELDS = ("status", "iterations", "finished_by", "primal_residual", "dual_residual", "gap")

_Data: TypeAlias = tuple[Layers, list[Tensor]]
"""The layers, and the tensors of the start."""


def needs_derivatives(layers: Layers) -> bool:
    """Whether the solution may depend on something that is being differentiated."""
    if not differentiating():
        return False
    return transforming() or tracked(*tensors_in(layers)) or not is_self_contained(layers)


def with_derivatives(
    layers: Layers, start: State | None, settings: Settings
) -> tuple[Solution, Settings, list[int]]:
    """What `to_tolerance` finds, attached to the data; the settings it used; and the statuses."""
    tensors = [] if start is None else tensors_of(start)
    recognised = recognise(Run(layers.problems[0], start)) if settings.tuned else None
    if recognised is not None and has_cheap_conditions(recognised.program):
        with contextlib.suppress(_Declined):
            return _on_active_set(recognised, layers, start, settings)
    equation = _Optimum(settings, start)
    root = find_root(equation, (layers, tensors))
    return equation.solution(root), equation.settings, equation.codes


def _on_active_set(
    recognised: Recognised, layers: Layers, start: State | None, settings: Settings
) -> tuple[Solution, Settings, list[int]]:
    """The solve runs on constants, and the program's conditions then supply the derivatives."""
    equation, data = _ExactOptimum(settings, start), [t for t in tensors_in(layers) if tracked(t)]
    constant = substitute(layers, data, [tensor.detach() for tensor in data])
    *root, t, y, sure = find_root(equation, (constant, [] if start is None else tensors_of(start)))
    trusted, solution = sure if equation.has_doubts else None, equation.solution(tuple(root))
    point = differentiable(recognised.program, Point(t, y), settings.rescue, trusted=trusted)
    state = _with_derivatives_of(recognised.state_at(point, solution.x.dtype), solution.state)
    return dataclasses.replace(solution, state=state), equation.settings, equation.codes


class _Optimum(Equation):
    """The root is the flat state, then the `_FIELDS` of the solution, its history and penalty.

    Attributes:
        model: A state with the shapes of the solution's.
        given: The real dtype of the problem's data.
        worst: The largest residual that the solve left.
        sizes: Of the segments on which the penalty's weights are constant, if they are.
        weighted: Whether the penalty has weights for each row.
        form: The class of the conditions that are differentiated, and `dtype` their precision.
        promotes: Whether a user's float32 callables need their operands promoted to that.
    """

    approximate = True

    def __init__(self, settings: Settings, start: State | None) -> None:
        self.settings, self.start = settings, start and _model_of(start)
        # Under `vmap` there is a solve for each entry, and these sum them up.
        self.codes: list[int] = []
        self.worst, self.weighted = 0.0, False
        # The first derivative that is asked for decides these.
        self.form: type[Conditions] | None = None
        self.dtype, self.promotes = torch.float64, False

    def solve(self, data: _Data) -> Root:
        layers, tensors = data
        start = self.start and with_tensors(self.start, tensors)
        outcomes = to_tolerance(layers, start, self.settings)
        solution = outcomes.solution()
        self.settings = dataclasses.replace(outcomes.settings, kernel_answers=None)
        self.codes += outcomes.status.tolist()
        self.worst = float(np.max(outcomes.residuals, initial=self.worst))
        self.model = _model_of(solution.state)
        self.given = outcomes.example.real.dtype
        flat = flatten(tensors_of(solution.state), solution.status.ndim)
        history = solution.history
        records = torch.stack(list(vars(history).values())) if history else flat[..., :0]
        return (
            flat,
            *(getattr(solution, name) for name in _FIELDS),
            records,
            *self._penalty(outcomes),
        )

    def solution(self, root: Root) -> Solution:
        flat, *fields, records, _, _ = root
        history = History(*records) if self.settings.history else None
        state = self.state(flat)
        state = replace(state, tuning=None) if transforming() else state
        return Solution(state, history=history, **dict(zip(_FIELDS, fields, strict=True)))

    def _penalty(self, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
        """Its scale, and its weights or the levels of their segments."""
        last = outcomes.penalties
        scale, first = last.scale, last.first
        if outcomes.convex:
            # Any penalty has this fixed point, and an extreme one only amplifies rounding.
            larger = (_BOOST * scale).clip(first / _PENALTY_RANGE, first * _PENALTY_RANGE)
            scale = np.where(last.curvature > 0, larger, scale)
        table = torch.from_numpy(np.column_stack([scale, last.levels])).to(self.given)
        table = table.to(outcomes.example.device).reshape(*outcomes.shape, table.shape[-1])
        weights = outcomes.weights
        self.sizes = weights._segments if weights else ()
        if self.sizes:
            return table[..., 0], table[..., 1:]
        self.weighted = self.weighted or weights is not None
        ones = table.new_ones(multiplier_of(self.model).shape[-1:])
        return table[..., 0], ones if weights is None else ones * weights.values

    def state(self, flat: Tensor) -> State:
        return with_tensors(self.model, unflatten(flat, tensors_of(self.model)))

    def residual(self, root: Root, data: _Data) -> Tensor:
        if self.form is None:  # A user's callable may know no other precision.
            root = cast(root[0], self.given), *root[1:]
        return self._residual(root, data[0])

    def _residual(self, root: Root, layers: Layers) -> Tensor:
        with promoting(self.promotes):
            conditions = self._conditions(root, layers)
            if self.form is None:  # Only what it depends on matters, so inner iterations are short.
                conditions.run.reduction = 0.5
            return flatten(conditions.residual(), root[0].ndim - 1)

    def refine(self, root: Root, data: _Data, request: Request) -> tuple[Tensor, Tensor]:
        root, conditions = self._in_best_form(root, data[0])
        with promoting(self.promotes):
            return self._solve(conditions, self._points(conditions), root, data[0], request)

    def refine_in_advance(self, root: Root, data: _Data) -> Tensor:
        conditions = self._in_best_form(root, data[0])[1]
        with promoting(self.promotes):
            *_, last = itertools.islice(self._points(conditions), _REFINEMENTS_IN_ADVANCE)
        return flatten(tensors_of(last.state), root[0].ndim - 1)

    def solve_linear(self, root: Root, data: _Data, rhs: Tensor, adjoint: bool) -> Tensor:
        with promoting(self.promotes):
            conditions, request = self._conditions(root, data[0]), Request(adjoint, lambda _: rhs)
            points = itertools.repeat(Refined(conditions.run.start))
            return self._solve(conditions, points, root, data[0], request)[1]

    def _in_best_form(self, root: Root, layers: Layers) -> tuple[Root, Conditions]:
        """At the precision and in the form that suit the problem."""
        if self.form is None and not is_self_contained(layers):
            self._choose_precision(root, layers)
        root = cast(root[0], self.dtype), *root[1:]
        run = self._run(root, layers)
        with promoting(self.promotes):
            self.form = self.form or self._form_for(run)
            return root, self.form(run, layers.steps[-1])

    def _choose_precision(self, root: Root, layers: Layers) -> None:
        """Float64, unless a user's callable refuses it even with its own operands promoted."""
        self.promotes = self.given != torch.float64
        try:
            self._residual((cast(root[0], torch.float64), *root[1:]), layers)
        except Exception:  # It has just run in the data's precision, so float64 is the cause.
            self.dtype, self.promotes = root[0].dtype, False

    def _form_for(self, run: Run) -> type[Conditions]:
        if self.dtype != torch.float64 or type(self.model) is not State:
            return Conditions
        if has_rounded_dependence(run, torch.finfo(self.given).eps):
            return Conditions
        if (self.settings.rescue or run.example.is_cpu) and has_sparse_conditions(run):
            return SparseConditions
        return Conditions

    def _points(self, conditions: Conditions) -> Iterator[Refined]:
        if self.worst <= _EXACT:
            return itertools.repeat(Refined(conditions.run.start))
        return conditions.refinements(
            dataclasses.replace(self.settings, history=False, progress=False)
        )

    def _solve(
        self,
        conditions: Conditions,
        points: Iterator[Refined],
        root: Root,
        layers: Layers,
        request: Request,
    ) -> tuple[Tensor, Tensor]:
        def moved(state: State) -> Root:
            return flatten(tensors_of(state), root[0].ndim - 1), *root[1:]

        def stages() -> Iterator[Stage]:
            stage, last = None, None
            for state, improved in points:
                if stage is None or state is not last:
                    stage = self._stage(conditions.at(state), moved(state), layers, request)
                last = state
                yield stage._replace(improved=improved)

        tol = self.settings.tol
        return solve_in_stages(stages(), tol / 10, max(ACCURACY, tol**0.5), self.settings.limit)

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
            return self._residual((x, *root[1:]), layers)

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


class _ExactOptimum(_Optimum):
    """Its root ends in what `exact_point` finds, at which a program has its derivatives.

    Attributes:
        has_doubts: Whether any sample's active set is not sure.
    """

    has_doubts = False

    def solve(self, data: _Data) -> Root:
        root, layers = super().solve(data), data[0]
        run, converged = Run(layers.problems[0], self.state(root[0])), root[1] == Status.CONVERGED
        found = exact_point(run, layers, self.settings, converged)
        if found is None:
            raise _Declined
        self.has_doubts |= found[1] is not None
        return *root, *found[0], torch.ones_like(converged) if found[1] is None else found[1]


class _Declined(Exception):
    """The exact point will not do, so the problem needs the general way."""


def _with_derivatives_of(source: State, state: State) -> State:
    """The values stay those that the solve returned, as they are without gradients."""
    pairs = zip(tensors_of(state), tensors_of(source), strict=True)
    tensors = [value + (other - other.detach()) for value, other in pairs]
    return with_tensors(state, tensors)


def _model_of(state: State) -> State:
    """Its shapes, dtypes and tuning, without its memory."""
    return mapped(state, lambda t: torch.empty(t.shape, dtype=t.dtype, device="meta"))
