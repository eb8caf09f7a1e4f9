"""Minimises ½ΔᵀGΔ − dᵀΔ + Σ φⱼ(zⱼ + Δⱼ), for a semidefinite G and piecewise-linear φ.

Each entry is *held*, usually on a corner of its φ, or *free* on one segment. A pass moves the free
entries towards their minimum, and holds each that meets a corner on the way. It then frees the held
entries whose optimality conditions are violated most. With bounds alone this is the method NNLS of
Lawson and Hanson, "Solving Least Squares Problems", 1974.

All arithmetic that reaches the answer is in float64. Float32 only ranks the violations.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._support.tensors import Array
from .cholesky import Cholesky, delete_row, solve_lower, solve_upper
from .graph import Graph, segment, slopes_at
from .matrices import Matrix, add_row, dot, fill, row_times
from .runtime import compiled

_NOISE = 1e-15
"""Of a gradient, over its terms. A violation below this is none."""
_DOUBTFUL = 1e-6
"""Below this share of its diagonal entry, a squared pivot has lost many digits."""
_DEPENDENT_IN_GRAM, _DEPENDENT_IN_FACTOR = 1e-15, 1e-22
"""A direction with less curvature, in the units of G, has none; by what that was computed from."""
_NEGLIGIBLE = 1e-9
"""Of the longest entry of a direction without curvature. A shorter one is rounding."""
_FACTOR_SHARE = 0.5
"""Of the budget. It ends a sample early whose factor alone would take more."""
_ALSO_VIOLATED, _OVERLAP = 0.5, np.float32(0.4)
"""A pass frees all entries with this share of the worst violation, but no two of such a cosine."""


class Hessian(NamedTuple):
    """G, as a matrix or as FFᵀ or both. Without the matrix its entries are computed on demand.

    Attributes:
        units: One over the root of G's diagonal, or 1 where that is zero.
        cosines: G scaled by those on both sides, in float32.
    """

    gram: Array
    cosines: Array
    factor: Matrix
    units: Array


class Entries(NamedTuple):
    """For each entry. The caller sets the first three.

    Attributes:
        descent: d, the negative gradient of the quadratic at z.
        terms: The size of what cancels in d.
        change: Of z, without its rounding.
        pending: The part of the change that `descent` does not have yet.
        below, above: The range that d may lie in; infinite unless the entry is held.
        ray: A direction along which the objective falls without end, or zero.
        rising, falling: The violation in either direction, scaled, as of `descent`.
        excess: The violation now.
        image: Room for a product with Fᵀ; all zeros between uses.
    """

    z: Array
    descent: Array
    terms: Array
    change: Array
    pending: Array
    below: Array
    above: Array
    ray: Array
    rising: Array
    falling: Array
    excess: Array
    image: Array


class Free(NamedTuple):
    """For each free entry, in the order of the factor's rows.

    Attributes:
        moved: How far it is from z, which is updated only now and then.
        low, high, slope: Its segment.
        half: L⁻¹ times what is left of the descent, so that L⁻ᵀ of it is the `step`.
    """

    entries: Array
    moved: Array
    low: Array
    high: Array
    slope: Array
    half: Array
    step: Array
    factor: Cholesky


def workspace(size: int, width: int, most_free: int) -> tuple[Graph, Entries, Free]:
    """`width` is the length of a row of F."""
    entries = Entries._make([*np.empty((8, size)), *np.empty((3, size), "f"), np.empty(width)])
    # An odd length spreads a column of the factor over the sets of the cache.
    factor = Cholesky(np.empty((most_free, most_free | 1)), np.empty(most_free))
    free = Free._make([np.empty(most_free, np.int64), *np.empty((6, most_free)), factor])
    return Graph(np.empty((3, size)), np.empty((4, size))), entries, free


@compiled
def minimise(
    G: Hessian, graph: Graph, e: Entries, free: Free, k: int, rough: bool, budget: float
) -> tuple[int, int, float]:
    """Move z to the minimum. The first k free entries, and their factor, are the last call's.

    If `rough`, it may miss a violation below float32's rounding. Returns the new k, how many
    entries were freed, and the multiplications left of the budget: negative if it ran out.
    """
    n, inside = len(e.z), _begin(graph, e, free, k)
    most = min(len(free.entries), k + (_FACTOR_SHARE * 6 * budget) ** (1 / 3))
    if not k and min(inside, len(free.entries)) > most:
        return k, 0, -1.0
    for j in range(n if inside and not k else 0):
        if _starts_free(graph, e, j):
            budget -= k * k / 2
            if budget < 0 or k >= most:
                return k, 0, -1.0
            k += _append(G, graph, e, free, k, j, -math.inf, False)
    freed, scale, travel = 0, 0.0, 0.0
    row_length = 0.0 if len(G.gram) else len(G.factor.values) / n
    while True:
        before = k
        k, displaced = _descend(G, graph, e, free, k, scale)
        budget -= (0.5 + before - k) * k * k + 4 * n
        if displaced or scale == 0 or not rough:
            travel += _update(G, e, free, k)
            scale = _rank(G, e, travel)
            budget -= n * (row_length or k)
        else:
            budget -= n * k / 2
        _screen(G, e, free, k, scale)
        best = _most_violated(e.excess)
        if not e.excess[best] > 0:
            break
        if budget < 0 or k >= most:
            budget = -1.0
            break
        noise = _NOISE * (e.terms[best] + travel / G.units[best])
        if _append(G, graph, e, free, k, best, noise, True):
            before, k = k, _append_others(G, graph, e, free, k + 1, most, scale)
            freed += k - before
            budget -= (k - before) * (k * (k / 2 + row_length) + n / 2)
        elif rough:
            break
        else:
            _exempt(e, best)
    _settle(e, free, k)
    for j in range(n):
        e.change[j] += e.pending[j]
    return k, freed, budget


@compiled
def _begin(graph: Graph, e: Entries, free: Free, k: int) -> int:
    """Returns how many entries start free."""
    inside = 0
    for j in range(len(e.z)):
        e.below[j], e.above[j] = slopes_at(graph, j, e.z[j])
        inside += _starts_free(graph, e, j)
    fill(e.change, 0.0)
    fill(e.pending, 0.0)
    fill(e.ray, 0.0)
    fill(e.image, 0.0)
    for i in range(k):
        _exempt(e, free.entries[i])
    _refresh(e, free, k)
    return inside


@compiled
def _starts_free(graph: Graph, e: Entries, j: int) -> bool:
    """Zero is where a start from nothing lies, and such an entry waits until it is violated."""
    if e.below[j] != e.above[j]:
        return False
    if e.z[j] != 0:
        return True
    low, high = segment(graph, j, e.above[j])
    return low == -math.inf and high == math.inf


@compiled
def _exempt(e: Entries, j: int) -> None:
    """It will not count as violated."""
    e.below[j], e.above[j] = -math.inf, math.inf
    e.rising[j] = e.falling[j] = -math.inf


@compiled
def _refresh(e: Entries, free: Free, k: int) -> None:
    for i in range(k):
        free.half[i] = e.descent[free.entries[i]] - free.slope[i]
    solve_lower(free.factor, k, free.half)


@compiled
def _settle(e: Entries, free: Free, k: int) -> None:
    """Bring z up to date."""
    for i in range(k):
        j = free.entries[i]
        e.z[j] = min(max(e.z[j] + free.moved[i], free.low[i]), free.high[i])
        e.pending[j] += free.moved[i]
        free.moved[i] = 0


@compiled
def _update(G: Hessian, e: Entries, free: Free, k: int) -> float:
    """Bring z and the descent up to date. Returns how far z has moved, in the units of G."""
    _settle(e, free, k)
    travel = 0.0
    for j in range(len(e.z)):
        amount = e.pending[j]
        if amount == 0:
            continue
        travel += abs(amount) / G.units[j]
        e.change[j] += amount
        e.pending[j] = 0
        if len(G.gram):
            row = G.gram[j]
            for p in range(len(row)):
                e.descent[p] -= amount * row[p]
        else:
            add_row(G.factor, j, amount, e.image)
    if travel > 0 and not len(G.gram):
        for j in range(len(e.z)):
            e.descent[j] -= row_times(G.factor, j, e.image)
        fill(e.image, 0.0)
    _refresh(e, free, k)
    return travel


@compiled
def _rank(G: Hessian, e: Entries, travel: float) -> float:
    """Set `rising` and `falling`. Returns the factor that brings them into float32's range."""
    total = 1e-290
    for j in range(len(e.z)):
        total += G.units[j] * max(e.descent[j] - e.above[j], e.below[j] - e.descent[j], 0.0)
    scale = 1 / total
    for j in range(len(e.z)):
        noise = _NOISE * (e.terms[j] * G.units[j] + travel)
        e.rising[j] = scale * (G.units[j] * (e.descent[j] - e.above[j]) - noise)
        e.falling[j] = scale * (G.units[j] * (e.below[j] - e.descent[j]) - noise)
    return scale


@compiled
def _screen(G: Hessian, e: Entries, free: Free, k: int, scale: float) -> None:
    """Set `excess`, from how the free entries have moved since `_rank`."""
    excess, n = e.excess, len(e.z)
    for j in range(n):
        excess[j] = 0
    for i in range(0, k if len(G.cosines) else 0, 4):  # Four rows for each pass over `excess`.
        a, first = _scaled_move(G, free, k, i, scale)
        b, second = _scaled_move(G, free, k, i + 1, scale)
        c, third = _scaled_move(G, free, k, i + 2, scale)
        d, fourth = _scaled_move(G, free, k, i + 3, scale)
        p, q, r, s = G.cosines[first], G.cosines[second], G.cosines[third], G.cosines[fourth]
        for j in range(n):
            excess[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
    for j in range(n):
        excess[j] = max(e.rising[j] - excess[j], e.falling[j] + excess[j])


@compiled
def _most_violated(excess: Array) -> int:
    """Positive floats are ordered as their bits, and a maximum of integers is vectorised.

    The lowest bits make way for the index.
    """
    mask, top = np.int32(1), np.int32(0)
    while mask < len(excess) - 1:
        mask = np.int32(2 * mask + 1)
    for j in range(len(excess)):
        top = max(top, np.int32((np.float32(excess[j]).view(np.int32) & ~mask) | j))
    return int(top & mask)


@compiled
def _scaled_move(G: Hessian, free: Free, k: int, i: int, scale: float) -> tuple[np.float32, int]:
    """And its entry. Beyond the last free entry it is zero."""
    j = free.entries[min(i, k - 1)]
    return np.float32(free.moved[i] * scale / G.units[j] if i < k else 0.0), j


@compiled
def _append_others(
    G: Hessian, graph: Graph, e: Entries, free: Free, k: int, most: float, scale: float
) -> int:
    """After the most violated entry, which is the last free one. Returns the new k."""
    j, excess = free.entries[k - 1], e.excess
    least, pivot = _ALSO_VIOLATED * excess[j], G.units[j] / free.factor.inverse[k - 1]
    while k < most and pivot * pivot > _DOUBTFUL:
        excess[j] = 0
        if len(G.cosines):
            cosines = G.cosines[j]
            for p in range(len(excess)):
                excess[p] = np.float32(0) if abs(cosines[p]) > _OVERLAP else excess[p]
        j = _most_violated(excess)
        if not excess[j] > least:
            break
        k += _append(G, graph, e, free, k, j, least / (scale * G.units[j]), False)
    return k


@compiled
def _append(
    G: Hessian, graph: Graph, e: Entries, free: Free, k: int, j: int, least: float, alone: bool
) -> bool:
    """Free entry j, if it is violated by more than `least` once the others are at their minimum.

    Only one that comes `alone` may depend on the others.
    """
    row = free.factor.L[k]
    if len(G.gram):
        column = G.gram[j]
        diagonal = column[j]
        for i in range(k):
            row[i] = column[free.entries[i]]
    else:
        add_row(G.factor, j, 1.0, e.image)
        diagonal = row_times(G.factor, j, e.image)
        for i in range(k):
            row[i] = row_times(G.factor, free.entries[i], e.image)
        add_row(G.factor, j, -1.0, e.image)
    descent = e.descent[j] - dot(row, free.moved, k)
    side, slope = (1.0, e.above[j]) if descent > e.above[j] else (-1.0, e.below[j])
    solve_lower(free.factor, k, row)
    violation = descent - slope - dot(row, free.half, k)
    if not side * violation > least:
        return False
    free.entries[k], free.moved[k], free.slope[k] = j, 0.0, slope
    free.low[k], free.high[k] = segment(graph, j, slope)
    square = diagonal - dot(row, row, k)
    if not square * G.units[j] * G.units[j] > _DOUBTFUL:
        square = _small_pivot(G, e, free, k, square, violation, least) if alone else 0.0
        if square == 0:
            return False
    row[k] = math.sqrt(square)
    free.factor.inverse[k] = 1 / row[k]
    free.half[k] = violation / row[k]
    _exempt(e, j)
    return True


@compiled
def _small_pivot(
    G: Hessian, e: Entries, free: Free, k: int, square: float, violation: float, noise: float
) -> float:
    """The squared pivot of a new free entry k that nearly depends on the others; 0 to refuse it.

    If it does depend on them, the pivot is as small as rounding. The next step then follows the
    direction without curvature until a corner, which makes the free entries independent again.
    """
    step, row, unit = free.step, free.factor.L[k], G.units[free.entries[k]]
    least = _DEPENDENT_IN_FACTOR if G.factor.height else _DEPENDENT_IN_GRAM
    # With F, the row is corrected once by what it leaves of the entry's own row of F.
    for count in range(2 if G.factor.height else 1):
        for i in range(k if count else 0):
            step[i] = row_times(G.factor, free.entries[i], e.image)
        if count:
            fill(e.image, 0.0)
            solve_lower(free.factor, k, step)
        for i in range(k if count else 0):
            row[i] -= step[i]
        solve_upper(free.factor, k, row, step)
        step[k] = -1.0
        for i in range(k + 1 if G.factor.height else 0):
            add_row(G.factor, free.entries[i], step[i], e.image)
    square = dot(e.image, e.image, len(e.image)) if G.factor.height else square
    fill(e.image, 0.0)
    longest = 0.0
    for i in range(k + 1):
        step[i] = -step[i] if violation > 0 else step[i]
        longest = max(longest, abs(step[i]) / G.units[free.entries[i]])
    if not abs(violation) > noise * unit * longest:
        return 0.0
    least *= longest * longest
    if square > least:
        return square
    for i in range(k + 1):
        if abs(step[i]) < _NEGLIGIBLE * longest * G.units[free.entries[i]]:
            step[i] = 0
        elif abs(free.high[i] if step[i] > 0 else free.low[i]) < math.inf:
            return least
    if not dot(e.ray, e.ray, len(e.ray)):
        for i in range(k + 1):
            e.ray[free.entries[i]] = step[i]
    return 0.0


@compiled
def _descend(
    G: Hessian, graph: Graph, e: Entries, free: Free, k: int, scale: float
) -> tuple[int, bool]:
    """To the minimum over the free entries. Returns the new k, and if one is held away from z."""
    displaced = False
    while True:
        solve_upper(free.factor, k, free.half, free.step)
        length, blocking, corner = 1.0, -1, 0.0
        for i in range(k):
            step = free.step[i]
            end = free.high[i] if step > 0 else free.low[i]
            room = abs(end - e.z[free.entries[i]] - free.moved[i])
            if room < length * abs(step):
                length, blocking, corner = room / abs(step), i, end
        for i in range(k):
            free.moved[i] += length * free.step[i]
            free.half[i] *= 1 - length
        if blocking < 0:
            return k, displaced
        j = free.entries[blocking]
        displaced |= corner != e.z[j]
        e.pending[j] += corner - e.z[j]
        e.z[j] = corner
        e.below[j], e.above[j] = slopes_at(graph, j, corner)
        e.rising[j] = scale * G.units[j] * (e.descent[j] - e.above[j])
        e.falling[j] = scale * G.units[j] * (e.below[j] - e.descent[j])
        delete_row(free.factor, k, blocking, free.half)
        k -= 1
        for i in range(blocking, k):
            free.entries[i], free.moved[i] = free.entries[i + 1], free.moved[i + 1]
            free.low[i], free.high[i] = free.low[i + 1], free.high[i + 1]
            free.slope[i] = free.slope[i + 1]
