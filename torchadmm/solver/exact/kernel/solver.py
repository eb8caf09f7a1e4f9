"""Calls the kernel on a batch, in the forms that suit its program."""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._support.allocator import retain_freed_memory
from ...._support.tensors import Array, Scalar, Shape, has_dimensions, norm, spread
from ....functions.piecewise_linear import PiecewiseLinear
from ..kkt import on_corners, prox_step
from ..outcome import Answers, Outcome
from ..program import Point, Program
from ..threads import in_chunks
from .active_set import workspace
from .dual import Dual, solve_dual
from .preparation import Prepared
from .primal import Primal, solve_primal
from .runtime import without_dispatch
from .samples import Fit, Limits, Matrices, Vectors, empty_sample

_GRAM_COLUMNS, _GRAM_ENTRY = 200, 1000
"""Of a Gram matrix: the columns that pay for each sample, and the overhead of each entry."""
_FEW_EQUALITIES = 0.25
"""Up to this share of the variables, they are penalised and not eliminated."""
_ROUNDINGS = 100
"""Of the data's epsilon: what it may leave in a row that only its rounding makes infeasible."""
_MOST_FREE = 4000
"""Entries. Their factor then takes 128 MB in each thread."""
_MOST_ENTRIES = 1.5e8
"""Of the matrices of a form, for all samples together."""
_DUAL_SAMPLES, _DUAL_WORK = 16, 2e6
"""Without rows, the dual form's set-up pays from so many samples, and samples × variables²."""
_DUAL_COST = 4.0
"""The least that a sample takes in that form, in multiplications over variables²."""
_MOST_HELD = 0.3
"""Up to this share of held entries, that form is the faster."""
_FORMS_KEPT = 8
_NOTHING = np.empty((1, 0))


class Solver:
    """For the programs that share one's matrices. It sets up each form when that is first used."""

    def __init__(self, program: Program) -> None:
        self.size, self.rows = program.size, program.height(program.R)
        self.width, self.has_own = program.height(program.A), program.has_own
        curved = program.P is not None or program.A is not None
        self.may_penalise = curved and self.has_own and self.rows <= _FEW_EQUALITIES * self.size
        self.can_be_dense, self.copies = program.fits_in_memory(), program.matrix_count()
        self._prepared: dict[bool, Prepared] = {}
        self._forms: dict[bool | bytes, _Form] = {}

    def solve(
        self,
        program: Program,
        tol: float,
        budget: float,
        set_up: float = math.inf,
        guess: Point | None = None,
        chosen: Array | None = None,
        equal: Array | None = None,
    ) -> Answers:
        """For each sample of the flattened batch, or for the `chosen` ones.

        Args:
            budget: Multiplications for each sample.
            set_up: Those that setting up a form may take, in matrix products.
            equal: The rows to eliminate; by default, those whose bounds are equal in each sample.
        """
        batch, size = program.batch, self.size + self.rows
        samples = math.prod(batch)
        retain_freed_memory(samples * size)
        out = _no_answers(samples, size)
        if chosen is not None:
            out.outcomes[~chosen] = Outcome.OVER_BUDGET
        own, rows = _tables(program.own, batch), _tables(program.rows, batch)
        equal = self._equalities(*rows[:2]) if equal is None else equal
        limits = Limits(float(tol), _ROUNDINGS * program.rounding, float(budget), False)
        for usual in self._forms_for(program, equal, samples, set_up):
            vectors = Vectors(_table(program.q, batch), self._fit(program, usual), own, rows)
            near = self._if_mostly_free(usual, vectors, samples, limits)
            given_up, start, guess = out.tally(Outcome.OVER_BUDGET), near or guess, None
            if start is not None:
                _load(start, out.points)
                form = usual if near is None else self._form(program, True, equal)
                form.solve(vectors, out, limits._replace(guessed=True))
            # From a degenerate guess the method may stall, and yet succeed from nothing.
            if out.tally(Outcome.UNSOLVED) and out.tally(Outcome.OVER_BUDGET) == given_up:
                usual.solve(vectors, out, limits)
            if not out.tally(Outcome.UNSOLVED):
                break
        return out

    def _if_mostly_free(
        self, primal: "_Form", vectors: Vectors, samples: int, limits: Limits
    ) -> Point | None:
        """Without rows, a guess from the unconstrained minimum, if the dual form is the cheaper.

        The primal form factorises the entries that are free, and the dual one those that are held.
        """
        n = self.size
        if self.rows or self.copies > 1 or not self.has_own or not primal.matrices.P.height:
            return None
        if samples < max(_DUAL_SAMPLES, _DUAL_WORK / n**2):
            return None
        # Most lassos are sparse. One sample shows that for much less than the inverse costs.
        trial, cheap = _no_answers(samples, n), limits._replace(budget=_DUAL_COST * n * n)
        primal.solve_chunk(vectors, trial, cheap, samples // 2, samples // 2 + 1)
        if not trial.tally(Outcome.OVER_BUDGET):
            return None
        if (inverse := self._prepared[True].inverse) is None:
            return None
        q, moments, *pieces = map(torch.from_numpy, (vectors.q, vectors.fit.moments, *vectors.own))
        x = (moments - q if moments.numel() else -q).expand(-1, n) @ inverse
        f = PiecewiseLinear(*pieces)
        guess = prox_step(f, Point(x, torch.zeros_like(x)), inverse.diagonal())
        return guess if on_corners(f, guess.t).float().mean() <= _MOST_HELD else None

    def equalities(self, program: Program) -> Array:
        return self._equalities(*(_table(bound, program.batch) for bound in program.rows[:2]))

    def _equalities(self, lower: Array, upper: Array) -> Array:
        equal = np.logical_and.reduce(lower == upper)
        return equal if len(equal) == self.rows else equal.repeat(self.rows)

    def _fit(self, program: Program, form: "_Form") -> Fit:
        batch, value = program.batch, program.constant
        constant = _table(spread(value, 1), batch)
        if program.A is None or not has_dimensions(program.target):
            return Fit(np.zeros((1, self.width)), _NOTHING, constant)
        target, moments = program.target, _NOTHING
        if form.matrices.P.height:
            moments = _table(program.adjoint(program.A, target), batch)
        constant = constant + _table(norm(target)[..., None], batch) ** 2 / 2
        return Fit(_table(target, batch), moments, constant)

    def _forms_for(
        self, program: Program, equal: Array, samples: int, set_up: float
    ) -> Iterator["_Form"]:
        """In the order in which to try them. The dual form also tells infeasible samples."""
        n, m, copies = self.size, self.rows, self.copies
        fits = self.can_be_dense and copies * (n + m) ** 2 <= _MOST_ENTRIES
        gram_cost = copies * n * n * (self.width + _GRAM_ENTRY)
        with_gram = fits and gram_cost <= set_up
        if not m and self.width:
            yield self._form(program, with_gram and n * copies <= _GRAM_COLUMNS * samples)
        elif with_gram and (not m or (self.may_penalise and equal.all())):
            yield self._form(program, True)
        if m and fits and gram_cost + 3 * copies * n * (n + m) ** 2 <= set_up:
            yield self._form(program, True, equal)

    def _form(self, program: Program, with_gram: bool, equal: Array | None = None) -> "_Form":
        """The dual one if told the equalities."""
        key, forms = with_gram if equal is None else equal.tobytes(), self._forms
        if key not in forms:
            with np.errstate(all="ignore"):
                if with_gram not in self._prepared:
                    self._prepared[with_gram] = Prepared(program, with_gram)
                prepared = self._prepared[with_gram]
                arrays = prepared.primal() if equal is None else prepared.dual(equal, self.has_own)
            new = _Form(arrays, prepared.matrices, self.size, self.width)
            # Threads share this, so the dictionary is replaced and not changed.
            forms = self._forms = dict([*forms.items(), (key, new)][-_FORMS_KEPT:])
        return forms[key]


class _Form:
    """A kernel with its arrays, and the workspaces that no thread is using."""

    def __init__(self, arrays: Primal | Dual, matrices: Matrices, n: int, width: int) -> None:
        self.arrays, self.matrices, self.spare = arrays, matrices, collections.deque[Any]()
        self.sizes = n, matrices.R.height, width
        self.kernel: Callable[..., None]
        if isinstance(arrays, Primal):
            self.kernel, rank = solve_primal, arrays.rank
        else:
            self.kernel, rank, width = solve_dual, arrays.basis.height, arrays.basis.height
        size = arrays.G.units.shape[1]
        # Rounding may let a few more entries than the rank seem independent.
        self.room = size, width, min(rank + 8, size + 1, _MOST_FREE)

    def solve(self, vectors: Vectors, out: Answers, limits: Limits) -> None:
        samples, _, size = out.points.shape
        in_chunks(functools.partial(self.solve_chunk, vectors, out, limits), samples, size)

    def solve_chunk(
        self, vectors: Vectors, out: Answers, limits: Limits, first: int, last: int
    ) -> None:
        try:
            work = self.spare.pop()
        except IndexError:
            work = empty_sample(*self.sizes), *workspace(*self.room)
        self.kernel((self.arrays, self.matrices, vectors, out, limits), work, first, last)
        self.spare.append(work)
        self.kernel = without_dispatch(self.kernel)


def _no_answers(samples: int, size: int) -> Answers:
    outcomes = np.zeros(samples, np.int8)
    return Answers(np.empty((samples, 2, size)), np.empty((samples, 3)), outcomes)


def _load(start: Point, points: Array) -> None:
    for table, values in zip(torch.from_numpy(points).unbind(1), start, strict=True):
        table.copy_(values.reshape(-1, table.shape[1]).cpu()).nan_to_num_(0, 0, 0)


@functools.lru_cache(64)
def _number(value: float) -> Array:
    return np.full((1, 1), value, float)


def _tables(pieces: PiecewiseLinear, batch: Shape) -> tuple[Array, ...]:
    return tuple([_number(v) if type(v) is float else _table(v, batch) for v in pieces])


def _table(value: Scalar, batch: Shape) -> Array:
    """With a row for each sample of the flattened batch, or one for all."""
    if not isinstance(value, Tensor):
        return _number(value)
    array = (value if value.is_cpu else value.cpu()).numpy(force=True)
    width = array.shape[-1] if array.ndim else 1
    if array.size != width and array.shape[:-1] != batch:
        array = np.broadcast_to(array, (*batch, width)).copy()
    return np.ascontiguousarray(array.reshape(-1, width) if width else _NOTHING, float)
