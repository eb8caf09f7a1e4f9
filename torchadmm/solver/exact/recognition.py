"""Recognises the `Program` in a problem, and translates between its points and the states.

One block is x, and has the quadratic terms. The other, if any, must follow from it: it is
(b − Ax) / B for a number B. Everything here is differentiable in the problem's data.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.parts import is_complex, is_self_contained, replace, substitute, tensors_in
from ..._support.precision import epsilon
from ..._support.tensors import (
    Scalar,
    Shape,
    has_dimensions,
    is_number,
    like,
    tensor_like,
    total,
    widened,
)
from ..._support.tracing import readable, tracked
from ...core.base_problem import BaseProblem
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...functions import Function, GroupL1, LeastSquares, Linear, Quadratic, Zero
from ...functions.base import Centred, Scaled, Separable, Sum
from ...functions.piecewise_linear import PiecewiseLinear, Term, joined, terms_in
from ...linalg.cache import remembered
from ...operators import Identity, Operator
from ...operators.base import Product, number_of, output_shape
from ...operators.stack import Stack, cut, join
from ...structure import is_quadratic, summands, value_of
from ..tolerances import SOLVE_ROUNDING
from .program import Norm, Point, Program


class _Group(NamedTuple):
    """The entries of t for one term: the term's argument is scale · t + shift.

    Attributes:
        inner: The term's own operator, if it has one.
        operator: From x to these entries; None if they are x itself.
        function: The term, and `moved` the same as a function of t.
    """

    inner: Operator | None
    operator: Operator | None
    shape: Shape
    scale: float
    shift: Scalar
    function: PiecewiseLinear
    moved: PiecewiseLinear

    def place(self, argument: Tensor) -> Tensor:
        moved = argument if is_number(self.shift, 0) else argument - self.shift
        return moved if self.scale == 1 else moved / self.scale

    def argument(self, t: Tensor) -> Tensor:
        """scale · t + shift. An entry on a bound or a kink stays exactly on it."""
        if is_number(self.shift, 0) and abs(self.scale) == 1:
            return _times(self.scale, t)
        exact = plain = self.scale * t + self.shift
        for corner in self.function.corners:
            corner = tensor_like(corner, t)
            exact = torch.where(t == self.place(corner), corner, exact)
        return plain + (exact - plain).detach()

    def subgradient(self, y: Tensor, B: float) -> Tensor:
        """This term's share of the problem's multiplier."""
        return _times(1 / (self.scale * B), y if self.inner is None else self.inner.adjoint(y))


def _times(number: float, values: Tensor) -> Tensor:
    return values if number == 1 else number * values


def _sum(terms: list[Tensor]) -> Tensor:
    """What cancels is exactly zero, since the termination test will not see the terms."""
    if len(terms) == 1:
        return terms[0]
    whole = sum(terms[1:], terms[0])
    return whole - whole.detach() * (whole.abs() <= SOLVE_ROUNDING * terms[0].abs())


class _Copy(NamedTuple):
    """A variable of the other block: one that has piecewise-linear terms, a norm or a fit.

    Attributes:
        groups: The indices of those terms' groups, of which the first is the variable itself.
    """

    groups: tuple[int, ...] = ()
    norm: Norm | None = None
    fit: LeastSquares | None = None


class Recognised(NamedTuple):
    """A `Program`, and how its points correspond to the states of the problem that it came from.

    Attributes:
        main: The index of x's block.
        B: The other block's operator; None if there is no other block.
        groups: In the order of t. The first is x.
        copies: The variables in the other block, and `shapes` theirs.
    """

    program: Program
    main: int
    B: float | None
    groups: list[_Group]
    copies: list[_Copy]
    shapes: list[Shape]

    def state_at(self, point: Point, dtype: torch.dtype) -> State:
        """The problem's state at this point. It shares no memory with the point."""
        t, y = (cut(v, [g.shape for g in self.groups]) for v in point)
        values, slopes = zip(*(self._copy_at(copy, t, y) for copy in self.copies), strict=True)
        x, other, multiplier = (
            v.to(dtype, copy=True, memory_format=torch.contiguous_format)
            for v in (t[0], self._block(values), self._block(slopes))
        )
        return State(
            (x,) if self.B is None else (other, x) if self.main else (x, other), multiplier
        )

    def point_near(self, state: State) -> Point:
        """A guess, perhaps in float32, for a full state. Multipliers that a prox hides are 0."""
        program, shapes = self.program, self.shapes
        x, multiplier = state.blocks[self.main], multiplier_of(state)
        other = 0 * multiplier if self.B is None else state.blocks[1 - self.main]
        values, slopes = ([v] if len(shapes) == 1 else cut(v, shapes) for v in (other, multiplier))
        known = {}
        for copy, value, slope in zip(self.copies, values, slopes, strict=True):
            for k in copy.groups[:1]:
                group = self.groups[k]
                known[k] = group.place(value), _times(group.scale * (self.B or 1), slope)
        pairs = [
            known.get(k)
            or (
                v := g.operator.apply(x.double()) if g.operator else x.double(),
                torch.zeros_like(v),
            )
            for k, g in enumerate(self.groups)
        ]
        t, y = (join(each, [g.shape for g in self.groups]) for each in zip(*pairs, strict=True))
        if 0 not in known and program.has_own:
            x, rows = t[..., : program.size].double(), y[..., program.size :].double()
            y = torch.cat([program.own.nearest_slope(x, -program.gradient(x, rows)), rows], -1)
        return Point(t, y)

    def with_data(
        self, batch: Shape, fields: dict[str, Any], bounds: dict[str, Scalar]
    ) -> "Recognised":
        """With these fields of the program, and another `lower` or `upper` on the other block."""
        groups, example = self.groups, self.program.example
        if bounds:
            (copy,), groups = self.copies, list(groups)
            (k,) = copy.groups
            changes = {name: like(bound, example) for name, bound in bounds.items()}
            function = groups[k].function._replace(**changes)
            moved = function.of(groups[k].scale, groups[k].shift)
            groups[k] = groups[k]._replace(function=function, moved=moved)
            fields = {**fields, "rows" if k else "own": groups[k].moved}
        program = self.program._replace(batch=batch, **fields)
        return self._replace(program=program, groups=groups)

    def _copy_at(self, copy: _Copy, t: list[Tensor], y: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Its value, and its share of the multiplier."""
        groups, norm, fit = copy
        if norm is not None:
            return norm.operator.apply(t[0]), -norm.slope(t[0])
        if fit is not None:
            image = fit.A.apply(t[0])
            return image, fit.target - image
        slopes = [self.groups[k].subgradient(y[k], self.B or 1) for k in groups]
        return self.groups[groups[0]].argument(t[groups[0]]), _sum(slopes)

    def _block(self, pieces: Sequence[Tensor]) -> Tensor:
        return pieces[0] if len(pieces) == 1 else join(pieces, self.shapes)


def with_plain_numbers(problem: BaseProblem) -> BaseProblem:
    """A layer stores a multiple of the identity as a tensor. As a number, it needs no rows.

    That is settled before a solve, whose passes differ in what they track and may read.
    """
    stored = tensors_in([A for A in problem.operators if type(A) is Identity])
    fixed = [t for t in stored if readable(t) and not (tracked(t) or t.is_complex())]
    if not fixed:
        return problem
    return replace(problem, operators=substitute(problem.operators, fixed, [*map(float, fixed)]))


def recognise(run: Run, with_norms: bool = False) -> Recognised | None:
    found = _recognised(run)
    return found if found and (with_norms or not found.program.norms) else None


def recognised_in(run: Run) -> Recognised:
    """Of a run that is known to be a program."""
    recognised = recognise(run)
    assert recognised is not None
    return recognised


@remembered
def _recognised(run: Run) -> Recognised | None:
    count = len(run.blocks)
    if count > 2 or run.example.is_complex() or not all(b.example.numel() for b in run.blocks):
        return None
    if is_complex(run.problem) or not is_self_contained(run.problem):
        return None
    for main in range(count):
        B = number_of(run.blocks[1 - main].operator) if count == 2 else None
        if (B or count == 1) and (found := _with_main(run, main, B)):
            return found
    return None


def _with_main(run: Run, main: int, B: float | None) -> Recognised | None:
    example = run.blocks[main].example.double()
    shape, terms = tuple(example.shape), summands(run.blocks[main].function)
    smooth = [f for f in terms if is_quadratic(f) and f._is_potential]
    own = terms_in([f for f in terms if not any(f is g for g in smooth)], example)
    images = _images(run, main, B)
    if own is None or images is None:
        return None
    groups = [_group(term, None, shape, 1.0, 0.0, example) for term in own]
    is_free, copies = len(terms) == len(smooth), []
    for A, b, pieces, copy in images:
        number, found = number_of(A), list[int]()
        for term in pieces:
            if is_free and not found and number:
                # A copy of x itself needs no rows.
                scale = -number / (B or 1)
                groups[0], is_free, found = _group(term, None, shape, scale, b, example), False, [0]
            else:
                found.append(len(groups))
                groups.append(_group(term, A, shape, -1 / (B or 1), b, example))
        copies.append(copy._replace(groups=tuple(found)))
    smooth += [copy.fit for copy in copies if copy.fit is not None]
    shapes = [output_shape(A, shape) for A, *_ in images]
    program = Program(shape, run.layout.batch, epsilon(run.example), example.new_empty(()))
    norms = tuple(copy.norm for copy in copies if copy.norm is not None)
    program = program._replace(own=_flat_pieces(groups[0]), norms=norms)
    if rows := groups[1:]:
        operators = [g.operator or Identity() for g in rows]
        sizes = [(math.prod(g.shape),) for g in rows]
        R = operators[0] if len(rows) == 1 else Stack(operators, shape)
        program = program._replace(R=R, rows=joined([*map(_flat_pieces, rows)], sizes, example))
    program = _with_quadratic(program, [f._prepared_for(example) for f in smooth], example)
    return Recognised(program, main, B, groups, copies, shapes)


def _images(
    run: Run, main: int, B: float | None
) -> list[tuple[Operator, Scalar, list[Term], _Copy]] | None:
    """For each variable in the other block: its operator, its share of b / B, and its terms."""
    example = run.dual.double()
    A = run.blocks[main].operator._prepared_for(example)
    b = 0.0 if run.b is None else tensor_like(run.b, example) / (B or 1)
    if B is None:
        return [(A, b, [Term(None, PiecewiseLinear(0.0, 0.0))], _Copy())]
    f, parts = run.blocks[1 - main].function, None
    if isinstance(f, Separable) and isinstance(A, Stack) and run.b is None:
        parts = zip(A.operators, f.functions, f.shapes, strict=True)
    found = []
    for operator, g, shape in parts or [(A, f, example.shape)]:
        terms = terms_in(summands(g), example.new_empty(shape))
        copy = None if terms is None else _Copy()
        if copy is None and B == -1 and run.b is None:
            copy = _smooth_copy(g._prepared_for(example), operator, run.blocks[main].ndim, shape)
        if copy is None:
            return None
        found.append((operator, b, terms or [], copy))
    return found


def _smooth_copy(g: Function, A: Operator, ndim: int, shape: Shape) -> _Copy | None:
    """For x ↦ g(Ax), if g is the distance to a point, or half its square."""
    if type(g) is LeastSquares and number_of(g.A) == 1 and A.as_diagonal() is None:
        return _Copy(fit=replace(LeastSquares(A, 0.0), target=g.target))
    weight: Scalar = 1.0
    centre: Scalar = 0.0
    while isinstance(g, (Scaled, Centred)):
        weight, centre = (
            (weight * g.scale, centre) if isinstance(g, Scaled) else (weight, centre + g.origin)
        )
        g = g.function
    if type(g) is GroupL1 and g.groups is None and g.dim == -1 and ndim == len(shape) == 1:
        return _Copy(norm=Norm(A, weight * g.weight, centre))
    return None


def _group(
    term: Term, A: Operator | None, shape: Shape, scale: float, shift: Scalar, example: Tensor
) -> _Group:
    """For a term of scale · Ax + shift."""
    inner, operator = term.operator and term.operator._prepared_for(example), A
    if inner is not None:
        if isinstance(shift, Tensor) and A is not None:
            shift = inner.apply(widened(shift, output_shape(A, shape)))
        operator = inner if A is None or is_number(A.as_diagonal(), 1) else Product(inner, A)
    function = term.function.like(example)
    shape = shape if A is None else output_shape(A, shape)
    shape = shape if inner is None else output_shape(inner, shape)
    return _Group(inner, operator, shape, scale, shift, function, function.of(scale, shift))


def _flat(value: Scalar, shape: Shape) -> Scalar:
    """With the dimensions of one sample as one."""
    if not has_dimensions(value) or len(shape) == 1:
        return value
    return widened(value, shape).flatten(-len(shape))


def _flat_pieces(group: _Group) -> PiecewiseLinear:
    return PiecewiseLinear(*(_flat(value, group.shape) for value in group.moved))


def _with_quadratic(program: Program, terms: list[Function], example: Tensor) -> Program:
    shape, linear = program.shape, [f.c for f in terms if type(f) is Linear]
    terms = [f for f in terms if type(f) not in (Linear, Zero)]
    f = functools.reduce(Sum, terms) if terms else None
    if type(f) is LeastSquares and not f.separable:
        rows = output_shape(f.A, shape)
        target = _flat(widened(f.target, rows), rows)
        program = program._replace(A=f.A, target=target)
    elif f is not None:
        P, q = f.as_quadratic()
        linear += [] if q is None else [q]
        program = program._replace(P=P)
        value = None if type(f) is Quadratic else value_of(f, torch.zeros_like(example))
        if value is not None:
            program = program._replace(constant=total(value, len(shape) - f.ndim))
    return program._replace(q=_flat(sum(linear[1:], linear[0]), shape)) if linear else program
