"""The derivatives of a program's solution: those of its linear conditions on the active set."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from ..._support.parts import find
from ...autodiff.error_control import ACCURACY, warn_of_errors
from ...autodiff.implicit import Equation, Root, find_root
from ...core.run import Run
from ...operators import Dense
from ...unrolling.layers import Layers
from ..batch import Settings
from ..exact import kkt
from ..exact.compiled import mask_of, point_of, solve_conditions, solver_for
from ..exact.costs import Costs
from ..exact.matrix_free import MatrixFreeKKT
from ..exact.norms import quadratic_model
from ..exact.outcome import Outcome
from ..exact.program import Point, Program, chosen_point
from ..exact.recognition import recognised_in
from ..exact.working_set import descended, suits_descent
from ..loop import to_tolerance
from .dependence import has_rounded_dependence

if TYPE_CHECKING:
    from ..exact.kernel.solver import Solver

_BACKWARD_ITERATIONS = 400
"""What a backward pass by iterating typically costs."""
_SURE_OF_THE_SET = 1e-10
"""The tolerance at which only a true tie leaves the active set in doubt."""

_Data: TypeAlias = tuple[Program, kkt.ActiveSet, Tensor, Tensor | None]
_Method: TypeAlias = Callable[[], tuple[Point, Tensor | None]]
"""Gives a point, and for each sample whether that is exact; or None if all are."""


def has_cheap_conditions(program: Program) -> bool:
    """Whether a solve on the active set is likely to beat iterating.

    Dense rows can make iterating arbitrarily slow, so with those it is taken at any cost.
    """
    if 0 in program.batch:
        return False
    if program.has_fast_operator():
        return program.R is None
    if not program.fits_in_memory():
        return False
    free = program.size
    if program.R is None:  # Fewer entries are free than the quadratic has rank.
        free = min(free, program.height(program.A) or free) // 2
    return bool(Costs(program).kkt(1, free) < _BACKWARD_ITERATIONS or find(program.R, Dense))


def exact_point(
    run: Run, layers: Layers, settings: Settings, converged: Tensor
) -> tuple[Point, Tensor | None] | None:
    """The solution near the run's start; and whose active set is sure, unless everyone's is.

    None if that would resolve the equalities beyond the data's precision.
    """
    recognised = recognised_in(run)
    program, guess = recognised.program, recognised.point_near(run.start)
    system = functools.cache(functools.partial(_conditions, program))

    def by_kernel() -> tuple[Point, Tensor]:
        if program.has_fast_operator():
            return descended(program, guess.t, _SURE_OF_THE_SET)
        limits = Costs(program).kernel(math.prod(program.batch), _BACKWARD_ITERATIONS)
        answers = solver_for(program).solve(program, settings.tol, *limits, guess)
        return point_of(program, answers.points), mask_of(program, answers, Outcome.SOLVED)

    methods = _in_order(program, settings.rescue, by_kernel, lambda: system().exchanged(guess))
    point, sure = _first_exact(methods, guess)
    if sure is None:
        return point, None
    sure = sure | guess.t.isnan().any(-1)  # It has a status of its own.
    if (sure | ~converged).all():
        return point, None if sure.all() else sure
    double = Run(run.problem.to(torch.float64), run.start)
    if has_rounded_dependence(double, program.rounding):
        return None
    tight = dataclasses.replace(settings, tol=_SURE_OF_THE_SET, history=False, progress=False)
    closer = to_tolerance(Layers(layers.steps, [double.problem]), double.start, tight).solution()
    guess = recognised.point_near(closer.state)
    found, exact = system().exchanged(guess)
    if exact is None:
        return found, None
    point = chosen_point(sure, point, chosen_point(exact, found, guess))
    sure = sure | exact | closer.converged
    return point, None if sure.all() else sure


def differentiable(
    program: Program,
    point: Point,
    rescue: bool,
    solver: "Solver | None" = None,
    trusted: Tensor | None = None,
) -> Point:
    """The same solution, attached to the program's data.

    The gradient of a sample that is not `trusted` is damped.
    """
    with torch.no_grad():
        active = kkt.active_set_at(program, point)
    data = program, active, torch.stack(point, -2), trusted
    return Point(*find_root(_OnActiveSet(rescue, solver), data)[0].unbind(-2))


class _OnActiveSet(Equation):
    """The root is a point, stacked. It is known already."""

    ndim = 2

    def __init__(self, rescue: bool, solver: "Solver | None") -> None:
        self.rescue, self.solver = rescue, solver

    def solve(self, data: _Data) -> Root:
        return (data[2],)

    def residual(self, root: Root, data: _Data) -> Tensor:
        return torch.stack(kkt.residual(data[0], data[1], Point(*root[0].unbind(-2))), -2)

    def solve_linear(self, root: Root, data: _Data, rhs: Tensor, adjoint: bool) -> Tensor:
        program, active, _, trusted = data
        if program.norms:
            program = quadratic_model(program, root[0][..., 0, : program.size])
        solve = functools.partial(self._solve, program, active.held, trusted)
        found = kkt.invert(solve, program.size, active.held, Point(*rhs.unbind(-2)), adjoint)
        return torch.stack(found, -2)

    def _solve(
        self, program: Program, held: Tensor, trusted: Tensor | None, values: Tensor
    ) -> Point:
        system = functools.cache(functools.partial(_conditions, program, held))

        def by_kernel() -> tuple[Point, Tensor]:
            if program.has_fast_operator():
                linear = kkt.without_corners(program, held, values)
                return descended(linear, 0 * values, max(program.rounding * 10, _SURE_OF_THE_SET))
            # These two are fewer to fetch from a GPU than the six tables that are made of them.
            linear = kkt.without_corners(program, held.cpu(), values.cpu())
            return solve_conditions(self.solver or solver_for(program), program, linear)

        methods = _in_order(program, self.rescue, by_kernel, lambda: system().solve(held, values))
        point, exact = _first_exact(methods)
        if trusted is not None:
            exact = trusted if exact is None else exact & trusted
        if exact is None:
            return point
        # What a singular system leaves is huge, and one such gradient ruins a training run.
        warn_of_errors(~exact, torch.zeros(()), ACCURACY)
        return chosen_point(exact, point, system().solve(held, values, damped=True)[0])


def _conditions(program: Program, held: Tensor | None = None) -> kkt.KKT:
    if program.has_fast_operator():
        return MatrixFreeKKT(program)
    if held is None or program.fits_in_memory():
        return kkt.KKT(program)
    return kkt.KKT(program, (~held).reshape(-1, program.size).any(0).nonzero()[:, 0])


def _in_order(program: Program, rescue: bool, kernel: _Method, batched: _Method) -> list[_Method]:
    """Without `rescue`, no data leaves an accelerator."""
    if program.has_fast_operator() and not suits_descent(program, rescue):
        return [batched]
    if Costs(program).is_for_the_host(math.prod(program.batch), rescue):
        return [kernel, batched]
    return [batched, *[kernel] * rescue]


def _first_exact(methods: list[_Method], point: Point | None = None) -> tuple[Point, Tensor | None]:
    """For each sample the first exact answer, or else `point`; and which have one, unless all."""
    done: Tensor | None = None
    for method in methods:
        found, exact = method()
        if exact is None:
            return found, None
        new, done = (exact, exact) if done is None else (exact & ~done, exact | done)
        point = found if point is None else chosen_point(new, found, point)
        if done.all():
            return point, None
    assert point is not None
    return point, done
