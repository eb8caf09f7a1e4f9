"""The active-set method on x, for a program whose rows, if any, are equalities.

The equalities enter by the method of multipliers: G = P + RᵀρR, and y grows by ρ(Rx − b).
"""

import math
from typing import NamedTuple

from ...._support.tensors import Array
from ..outcome import Answers, Outcome
from .active_set import Entries, Free, Hessian, minimise
from .graph import Graph, describe, tidy_guess
from .matrices import add_row, add_transposed, row_times
from .runtime import compiled, entry_point
from .samples import Limits, Matrices, Sample, Vectors, evaluate_quadratic, evaluate_rows, load
from .spans import of_sample, part, spans
from .termination import error_of, has_proper_bounds, is_exact, judge, outcome_of

_ROUNDS = 20


class Primal(NamedTuple):
    """`penalties` is ρ, and `rank` a bound on that of G.

    Below `least_pivot`, squared and over its diagonal entry, a fit is refined on its own matrix.
    """

    G: Hessian
    penalties: Array
    rank: int
    least_pivot: float


@entry_point
def solve_primal(
    batch: tuple[Primal, Matrices, Vectors, Answers, Limits],
    work: tuple[Sample, Graph, Entries, Free],
    first: int,
    last: int,
) -> None:
    """The samples from `first` to `last`. It gives up when most are over their budget."""
    (forms, matrices, vectors, out, limits), (sample, graph, e, free) = spans(batch), spans(work)
    n, m, proper, credit = len(e.z), len(sample.image), False, 2
    for s in range(first, last):
        if load(vectors, s, s == first, sample):
            proper = has_proper_bounds(sample.pieces)
            for j in range(n):
                describe(graph, j, sample.pieces, j, False)
        if out.outcomes[s] != Outcome.UNSOLVED.value or not proper or credit < 0:
            continue
        form, M, fit = of_sample((forms, matrices, vectors.fit), s)
        G, units, penalties, R = form.G, form.G.units, form.penalties, M.R
        t, y, residuals, x = out.points[s, 0], out.points[s, 1], out.residuals[s], e.z
        for j in range(n):
            x[j] = t[j] if limits.guessed else graph.corners[1, j]
        if limits.guessed and tidy_guess(graph, x, units) > form.rank:
            for j in range(n):
                x[j] = graph.corners[1, j]
        for j in range(n, n + m):
            t[j], y[j] = sample.pieces[0, j], y[j] if limits.guessed else 0.0
        k, freed, budget, error, careful = 0, 0, limits.budget, math.inf, False
        for count in range(_ROUNDS):
            quadratic = evaluate_quadratic(M, fit, x, careful, sample)
            evaluate_rows(R, x, sample)
            add_transposed(R, part(y, n, len(y)), sample.gradient, sample.terms)
            if count:
                for j in range(n):
                    t[j], y[j] = x[j], -sample.gradient[j]
                judge(sample, M.row_sums, t, y, quadratic, limits.tol, residuals)
                stalled = count > 1 and not freed and not error_of(residuals) < error / 2
                if stalled or (is_exact(residuals, limits.tol) and (count > 2 or not careful)):
                    out.outcomes[s] = outcome_of(residuals, limits.tol, 0.0)
                    break
                error = error_of(residuals)
            for j in range(n):
                e.descent[j], e.terms[j] = -sample.gradient[j], sample.terms[j]
            for i in range(m):
                sample.image[i] -= t[n + i]
                add_row(R, i, -penalties[i] * sample.image[i], e.descent)
            rough = count == 0 and len(G.gram) > 0
            k, freed, budget = minimise(G, graph, e, free, k, rough, budget)
            if budget < 0:
                out.outcomes[s] = Outcome.OVER_BUDGET.value
                break
            for i in range(m):
                y[n + i] += penalties[i] * (sample.image[i] + row_times(R, i, e.change))
            careful |= M.fit.height > 0 and _least_pivot(units, free, k) < form.least_pivot
        credit += -1 if budget < 0 else 1


@compiled
def _least_pivot(units: Array, free: Free, k: int) -> float:
    """Squared, over its diagonal entry."""
    least = 1.0
    for i in range(k):
        least = min(least, units[free.entries[i]] * free.factor.L[i, i])
    return least * least
