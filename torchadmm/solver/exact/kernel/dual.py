"""The active-set method on the multipliers, for a program with any rows.

The equalities are eliminated and the rest is whitened: x moves by `lift`ᵀ times the equalities'
residual, and by `basis`ᵀu, in which the quadratic is ½‖u‖². The other constrained entries of t
then move by Bu, and their multipliers minimise a quadratic in G = BBᵀ plus the conjugate of their
functions, as in Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs", 1983. A singular P is whitened with a small ridge, which makes each round a
step of the proximal point method.
"""

import math
from typing import NamedTuple

from ...._support.tensors import Array
from ..outcome import Answers, Outcome
from .active_set import Entries, Free, Hessian, minimise
from .graph import Graph, describe, slopes_at, tidy_guess
from .matrices import Matrix, add_row, add_transposed, dot, fill, row_times
from .runtime import compiled, entry_point
from .samples import Limits, Matrices, Sample, Vectors, evaluate_quadratic, evaluate_rows, load
from .spans import of_sample, part, spans
from .termination import (
    error_of,
    has_proper_bounds,
    is_exact,
    judge,
    outcome_of,
    proves_infeasibility,
)

_ROUNDS = 40
_CANCELLED = 1e-14
"""A sum below this share of its terms is zero."""


class Dual(NamedTuple):
    """The factor of G is B.

    Attributes:
        unequal, equal: The entries of t that B's rows stand for, and the equalities.
        careful: Whether to refine a fit on its own matrix.
    """

    G: Hessian
    basis: Matrix
    lift: Matrix
    unequal: Array
    equal: Array
    careful: bool


@entry_point
def solve_dual(
    batch: tuple[Dual, Matrices, Vectors, Answers, Limits],
    work: tuple[Sample, Graph, Entries, Free],
    first: int,
    last: int,
) -> None:
    """The samples from `first` to `last`. It gives up when most are over their budget."""
    (forms, matrices, vectors, out, limits), (sample, graph, e, free) = spans(batch), spans(work)
    unequal, proper, credit = forms.unequal[0], False, 2
    for s in range(first, last):
        if load(vectors, s, s == first, sample):
            proper = has_proper_bounds(sample.pieces)
            for p in range(len(unequal)):
                describe(graph, p, sample.pieces, unequal[p], True)
        if out.outcomes[s] != Outcome.UNSOLVED.value or not proper or credit < 0:
            continue
        form, M, fit = of_sample((forms, matrices, vectors.fit), s)
        t, y, residuals = out.points[s, 0], out.points[s, 1], out.residuals[s]
        x, multiplier = part(t, 0, len(sample.q)), part(y, len(sample.q), len(y))
        _start(form, graph, limits.guessed, sample, t, y, e.z)
        evaluate_quadratic(M, fit, x, form.careful, sample)
        add_transposed(M.R, multiplier, sample.gradient, sample.terms)
        evaluate_rows(M.R, x, sample)
        k, freed, budget, error = 0, 0, limits.budget, math.inf
        for count in range(_ROUNDS):
            _pose(form, M, sample, x, y, e)
            if len(unequal):
                k, freed, budget = minimise(form.G, graph, e, free, k, count == 0, budget)
            if budget < 0:
                out.outcomes[s] = Outcome.OVER_BUDGET.value
                break
            _move(form, e, sample.whitened, x, y, _is_on_vertex(form, free, k, x, sample.image))
            infeasible = _has_certificate(form, M.R, x, e.ray, sample, limits)
            _place_point(graph, unequal, form.equal, M.R, e.z, t, sample)
            quadratic = evaluate_quadratic(M, fit, x, form.careful, sample)
            _balance(form.lift, form.equal, M.R, y, sample)
            judge(sample, M.row_sums, t, y, quadratic, limits.tol, residuals)
            if infeasible:
                out.outcomes[s] = Outcome.INFEASIBLE.value
                break
            stalled = count > 0 and not freed and not error_of(residuals) < error / 2
            if stalled or (is_exact(residuals, limits.tol) and count >= form.careful):
                out.outcomes[s] = outcome_of(residuals, limits.tol, limits.slack)
                break
            error = error_of(residuals)
        credit += -1 if budget < 0 else 1


@compiled
def _start(
    form: Dual, graph: Graph, guessed: bool, sample: Sample, t: Array, y: Array, z: Array
) -> None:
    """From the guess in t and y, if there is one. Its active rows may depend on each other."""
    if guessed:
        for p in range(len(z)):
            z[p] = y[form.unequal[p]]
        tidy_guess(graph, z, form.G.units)
    for j in range(len(t)):
        t[j], y[j] = t[j] if guessed else 0.0, sample.pieces[4, j]
    for p in range(len(z)):
        z[p] = y[form.unequal[p]] = z[p] if guessed else y[form.unequal[p]]


@compiled
def _pose(form: Dual, M: Matrices, sample: Sample, x: Array, y: Array, e: Entries) -> None:
    """Move x onto the equalities. Set u to the minimum under y, and the descent to t there."""
    n, u, rank = len(x), sample.whitened, form.basis.height
    for p in range(len(form.equal)):
        j = form.equal[p]
        add_row(form.lift, p, sample.pieces[0, j] - sample.image[j - n], x)
    if len(form.equal):
        evaluate_rows(M.R, x, sample)
    for j in range(n):
        sample.gradient[j] += y[j]
    for i in range(rank):
        u[i] = -row_times(form.basis, i, sample.gradient)
    length, top_row = math.sqrt(dot(u, u, rank)), 0.0
    for i in range(M.R.height):
        top_row = max(top_row, abs(sample.image[i]))
    for p in range(len(e.z)):
        j = form.unequal[p]
        e.descent[p] = row_times(form.G.factor, p, u) + (x[j] if j < n else sample.image[j - n])
        e.terms[p] = length / form.G.units[p] + (abs(x[j]) if j < n else sample.row_terms[j - n])
        if j >= n and M.row_sums[j - n] == 0:  # Its bound may be rounding, beside the other rows.
            e.terms[p] += top_row


@compiled
def _is_on_vertex(form: Dual, free: Free, k: int, x: Array, image: Array) -> bool:
    """Whether the k active rows fix x, and it meets them exactly.

    So it is in the backward pass from a vertex, where x is zero and any rounding would fail a test.
    """
    for i in range(k):
        j = form.unequal[free.entries[i]]
        if free.slope[i] != (x[j] if j < len(x) else image[j - len(x)]):
            return False
    return k == form.basis.height


@compiled
def _move(form: Dual, e: Entries, u: Array, x: Array, y: Array, stays: bool) -> None:
    """To the new multipliers and, unless x `stays`, to the minimum under those."""
    rank = 0 if stays else form.basis.height
    before = dot(u, u, rank)
    for p in range(len(e.z)):
        e.z[p] = y[form.unequal[p]] = _unless_cancelled(e.z[p], e.change[p])
        add_row(form.G.factor, p, -e.change[p], u)
    for i in range(rank if dot(u, u, rank) > _CANCELLED * _CANCELLED * before else 0):
        add_row(form.basis, i, u[i], x)


@compiled
def _has_certificate(
    form: Dual, R: Matrix, x: Array, ray: Array, sample: Sample, limits: Limits
) -> bool:
    """Whether this ray of the multipliers, if it is one, shows that the sample is infeasible."""
    if not dot(ray, ray, len(ray)) > 0:
        return False
    fill(sample.ray, 0.0)
    for p in range(len(ray)):
        sample.ray[form.unequal[p]] = ray[p]
    fill(sample.gradient, 0.0)
    _balance(form.lift, form.equal, R, sample.ray, sample)
    return proves_infeasibility(sample, R, x, sample.ray, limits)


@compiled
def _unless_cancelled(total: float, term: float) -> float:
    """A multiplier of zero has no size to be measured against, so it must be exact."""
    return 0.0 if abs(total) <= _CANCELLED * abs(term) else total


@compiled
def _place_point(
    graph: Graph, unequal: Array, equal: Array, R: Matrix, z: Array, t: Array, sample: Sample
) -> None:
    """Put each entry of t exactly where its multiplier allows it to be."""
    n = len(sample.gradient)
    own = len(unequal) + len(equal) - R.height
    for p in range(own):
        least, most = slopes_at(graph, p, z[p])
        t[p] = min(max(t[p], least), most)
    evaluate_rows(R, part(t, 0, n), sample)
    for p in range(own, len(unequal)):
        least, most = slopes_at(graph, p, z[p])
        t[unequal[p]] = min(max(sample.image[unequal[p] - n], least), most)
    for p in range(len(equal)):
        t[equal[p]] = sample.pieces[0, equal[p]]


@compiled
def _balance(lift: Matrix, equal: Array, R: Matrix, y: Array, sample: Sample) -> None:
    """Add Rᵀy to the gradient, with the equalities' multipliers that cancel it best."""
    gradient, n = sample.gradient, len(sample.gradient)
    add_transposed(R, part(y, n, len(y)), gradient, sample.terms)
    changes, imbalance = sample.change, sample.whitened
    fill(changes, 0.0)
    for j in range(n):
        imbalance[j] = gradient[j] + y[j]
    for p in range(len(equal)):
        changes[equal[p] - n] = -row_times(lift, p, imbalance)
        y[equal[p]] = _unless_cancelled(y[equal[p]] + changes[equal[p] - n], y[equal[p]])
    add_transposed(R, changes, gradient, sample.terms)
