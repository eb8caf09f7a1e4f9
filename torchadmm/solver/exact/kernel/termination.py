"""The three tests of `stopping/termination.py` on a program, and the certificate of infeasibility.

They see the program's own data and a point, and nothing of the factorisations that led there.
"""

import math

from ...._support.precision import ROUNDING
from ...._support.tensors import Array
from ...tolerances import DOUBLE_ROUNDING, FAR, FLOOR, SOLVE_ROUNDING
from ..outcome import Outcome
from .matrices import Matrix, add_transposed, fill
from .runtime import compiled
from .samples import Limits, Sample
from .spans import part

_TINY = 1e-300
_EXACT, _NEARLY_EXACT = 1e-13, 1e-10
"""Residuals: that need no refining; and that are accepted once refining no longer helps."""
_BALANCED, _FAR_LONGER = 1e-12, 1e4
"""What a certificate may leave of Rᵀy + w beside its largest term; and how far it must reach."""


@compiled
def nearest_subgradient(pieces: Array, j: int, t: float, y: float) -> float:
    lower, upper, weight, kink = pieces[0, j], pieces[1, j], pieces[2, j], pieces[3, j]
    left, right = pieces[4, j] - weight, pieces[4, j] + weight
    least = -math.inf if t <= lower else right if t > kink else left
    most = math.inf if t >= upper else left if t < kink else right
    return min(max(y, least), most)


@compiled
def has_proper_bounds(pieces: Array) -> bool:
    """Whether none cross, and nothing is NaN."""
    faults = 0
    for j in range(len(pieces[0])):
        lower, upper = pieces[0, j], pieces[1, j]
        finite = abs(pieces[2, j] + pieces[3, j] + pieces[4, j]) < math.inf
        faults += not (finite & (lower <= upper) & (lower < math.inf) & (upper > -math.inf))
    return faults == 0


@compiled
def judge(
    sample: Sample,
    row_sums: Array,
    t: Array,
    y: Array,
    quadratic: tuple[float, float, float],
    tol: float,
    residuals: Array,
) -> None:
    """Write the three residuals. The sample's gradient and terms must include Rᵀy.

    y is first moved to the nearest subgradient at t, which must lie within its bounds.
    """
    pieces, n = sample.pieces, len(sample.gradient)
    (value, own, at_zero), work = quadratic, 0.0
    for j in range(len(t)):
        y[j] = nearest_subgradient(pieces, j, t[j], y[j])
        work += abs(t[j] * y[j])
        value += pieces[2, j] * abs(t[j] - pieces[3, j]) + pieces[4, j] * (t[j] - pieces[3, j])
    top = top_term = top_row = 0.0
    for j in range(n):
        if t[j] != 0:
            top, top_term = max(top, abs(t[j])), max(top_term, abs(t[j]) * sample.terms[j])
    mean, spread, least = 0.0, 0.0, math.inf
    for j in range(n if len(t) > n else 0):
        mean += t[j] / n
    for j in range(n if len(t) > n else 0):
        spread = max(spread, abs(t[j] - mean))
    for j in range(n, len(t)):
        top_row = max(top_row, abs(t[j]))
        if _is_on_bound(pieces, j, t[j]):
            least = min(least, sample.row_terms[j - n] + abs(t[j]))
    size = max(abs(value), min(work, 1.0))

    forgiven = min(DOUBLE_ROUNDING * own, tol * max(at_zero, 1.0))
    primal, cost, noise = 0.0, -forgiven, 0.0
    for i in range(len(t) - n):
        j, reach = n + i, top * row_sums[i]
        reach = min(reach, top_row) if reach > 0 and top_row > 0 else reach + top_row
        residual, terms = abs(sample.image[i] - t[j]), sample.row_terms[i] + abs(t[j])
        on_bound = _is_on_bound(pieces, j, t[j])
        unit = max(min(spread * row_sums[i], least), 1.0) if least < math.inf else 1.0
        floor = max(FLOOR * min(reach, unit), SOLVE_ROUNDING / max(tol, 1e-8) * reach)
        excess = residual - DOUBLE_ROUNDING * max(reach, terms)
        primal = max(primal, excess / (terms + (_TINY if on_bound else floor + _TINY)))
        # The rounding of huge multipliers must not hide an error.
        cost += abs(y[j]) * (residual + DOUBLE_ROUNDING / ROUNDING * terms)
        noise += abs(y[j]) * reach

    dual = unseen = 0.0
    reach = min(max(size, top_term) / top, 1.0) if top > 0 else 0.0
    for j in range(n):
        residual, terms = abs(sample.gradient[j] + y[j]), sample.terms[j] + abs(y[j])
        if residual != 0:
            floor = 0.0 if sample.q[j] != 0 or len(sample.misfit) else FLOOR * reach
            excess = residual - DOUBLE_ROUNDING * max(reach, terms)
            dual, unseen = max(dual, excess / (terms + floor + _TINY)), max(unseen, excess)
            cost += abs(t[j]) * residual
    cost += unseen * FLOOR * min(top, 1.0)
    vanishes = abs(value) <= min(DOUBLE_ROUNDING * (noise + top_term), tol)
    finite = abs(value + work + cost) < math.inf
    residuals[0], residuals[1] = (primal, dual) if finite else (math.nan, math.nan)
    residuals[2] = 0.0 if vanishes else max(cost, 0.0) / (size + _TINY)


@compiled
def _is_on_bound(pieces: Array, j: int, t: float) -> bool:
    """Other than zero."""
    return t != 0 and (t == pieces[0, j] or t == pieces[1, j])


@compiled
def error_of(residuals: Array) -> float:
    return float(residuals[0] + residuals[1])


@compiled
def is_exact(residuals: Array, tol: float) -> bool:
    return bool(error_of(residuals) <= min(_EXACT, tol) and residuals[2] <= tol)


@compiled
def outcome_of(residuals: Array, tol: float, slack: float) -> int:
    """Passing the tolerance is not enough: an answer of the kernel's must be exact."""
    exact = residuals[0] <= max(_NEARLY_EXACT, slack) and residuals[1] <= _NEARLY_EXACT
    passes = error_of(residuals) <= tol and residuals[2] <= tol
    return Outcome.SOLVED.value if exact and passes else Outcome.UNSOLVED.value


@compiled
def proves_infeasibility(sample: Sample, R: Matrix, x: Array, y: Array, limits: Limits) -> bool:
    """Farkas's lemma: Rᵀy + w = 0, while the product of (w, y) with any t in bounds is negative.

    The sum is zero only up to rounding, so this shows that any feasible point would be far longer
    than x. It overwrites the sample's gradient and terms.
    """
    n = len(sample.gradient)
    fill(sample.gradient, 0.0)
    fill(sample.terms, 0.0)
    add_transposed(R, part(y, n, len(y)), sample.gradient, sample.terms)
    imbalance = largest = support = size = length = 0.0
    for j in range(n):
        imbalance = max(imbalance, abs(sample.gradient[j] + y[j]))
        largest, length = max(largest, sample.terms[j]), length + abs(x[j])
    for j in range(len(y)):
        if y[j] != 0:
            term = y[j] * sample.pieces[1 if y[j] > 0 else 0, j]
            support, size = support + term, size + abs(term)
    margin = FAR * max(limits.tol, limits.slack) * size + _FAR_LONGER * _BALANCED * largest * length
    return imbalance <= _BALANCED * largest and support < -margin
