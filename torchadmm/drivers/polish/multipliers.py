"""The proximal method of multipliers with Newton's method inside, for one stubborn sample.

ADMM minimises the augmented Lagrangian one block at a time, and crawls where the blocks are
strongly coupled, as in a linear program. Minimising it exactly costs a factorisation for each
change of the active set, but lets each row's penalty grow as far as that row needs. This follows
Hermans, Themelis and Patrinos, "QPALM: A Proximal Augmented Lagrangian Method for Nonconvex
Quadratic Programs", 2022. It works in NumPy, where its many small operations are cheapest.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support.saddle import Array, DenseSaddle, Saddle

_OUTER_LIMIT, _INNER_LIMIT, _STEP_LIMIT = 60, 150, 3000
_FIRST = 10.0
"""The first penalty, relative to the typical price over the typical bound."""
_SPAN = 1e14
"""The most that a penalty may exceed the proximal term by, for the factorisation to hold."""
_GROWTH, _PATIENCE = 100.0, 15
_FLOOR = 1e-4
_SWEEPS = 10
_FREE = 1e-20
"""The weight of a row that is not active, relative to the proximal term."""


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx + Σ weight · |s − kink| with lower ≤ s = Gx ≤ upper. P and G are sparse."""

    P: Array
    q: Array
    G: Array
    lower: Array
    upper: Array
    weight: Array
    kink: Array


class Candidate(NamedTuple):
    """With Px + q + Gᵀy ≈ 0 and Gx ≈ s, where y is a subgradient at s."""

    x: Array
    s: Array
    y: Array


def candidates(program: Program, x: Array, y: Array, tol: float) -> Iterator[Candidate]:
    """Ever better answers, from the first whose residuals are near `tol`. It ends on giving up."""
    scaled, columns, rows = _equilibrated(program)
    with contextlib.suppress(np.linalg.LinAlgError):  # ADMM goes on, and needs no such pivots.
        for found in _Method(scaled, x / columns, y / rows).run(tol):
            yield Candidate(found.x * columns, found.s / rows, found.y * rows)


def _equilibrated(program: Program) -> tuple[Program, Array, Array]:
    """By powers of two, which round nothing, so that an entry on its bound stays exactly there."""
    P, G = program.P.tocoo(), program.G.tocoo()
    (m, n), sizes, curvature = G.shape, abs(G.data), P.diagonal()
    # A bound on one variable says nothing of that variable's scale.
    coupling = (np.bincount(G.row, minlength=m) > 1)[G.row]
    rows, columns = np.ones(m), np.ones(n)

    def norms(index: Array, values: Array, count: int) -> Array:
        squares = np.bincount(index, values**2, count)
        return np.sqrt(np.where(squares > 0, squares, 1))

    rows /= norms(G.row, sizes, m)
    for _ in range(_SWEEPS if coupling.any() else 0):
        columns /= np.sqrt(norms(G.col, coupling * sizes * rows[G.row] * columns[G.col], n))
        rows /= norms(G.row, sizes * rows[G.row] * columns[G.col], m)
    if not coupling.any() and curvature.all():
        columns = 1 / np.sqrt(curvature)
        rows /= norms(G.row, sizes * rows[G.row] * columns[G.col], m)
    rows, columns = 2.0 ** np.round(np.log2(rows)), 2.0 ** np.round(np.log2(columns))
    P, G = P.copy(), G.copy()
    P.data, G.data = P.data * columns[P.row] * columns[P.col], G.data * rows[G.row] * columns[G.col]
    bounds = (
        program.lower * rows,
        program.upper * rows,
        program.weight / rows,
        program.kink * rows,
    )
    return Program(P.tocsr(), program.q * columns, G.tocsr(), *bounds), columns, rows


def _typical(*arrays: Array) -> float:
    """The median size, without the rounding errors that data files hold in place of zeros."""
    values = abs(np.concatenate(arrays))
    values = values[values < 1e19]
    values = values[values > 1e-12 * values.max(initial=0)]
    return float(np.median(values)) if len(values) else 0.0


class _Method:
    def __init__(self, program: Program, x: Array, y: Array) -> None:
        self.program, self.x, self.y, self.steps = program, x, y, 0
        P, G, n = program.P, program.G, len(x)
        full = n > 60 and P.nnz + G.nnz > 0.15 * n * n
        self.system = DenseSaddle(P, G) if full else Saddle(P, G)
        self.P, self.Gt = self.system.P if isinstance(self.system, DenseSaddle) else P, G.T.tocsr()
        self.sizes = abs(self.P), abs(G), abs(self.Gt)
        self.kinked = bool(program.weight.any())
        self.coupling = np.diff(G.indptr) > 1
        self.size = _typical(program.lower, program.upper, program.kink) or _typical(x) or 1.0
        self.price = _typical(program.q, program.weight)
        unit = max(self.price / self.size, _typical(P.diagonal()) / 10) or 1.0
        self.price = self.price or unit * self.size
        self.sigma, self.delta = np.full(len(y), _FIRST * unit), 1e-5 * unit

    def run(self, tol: float) -> Iterator[Candidate]:
        previous, best, idle = (np.inf, np.inf), np.full(2, np.inf), 0
        for outer in range(_OUTER_LIMIT):
            s, active = self._minimise(max(10.0 ** (-1 - outer), 1e-3 * tol, 1e-13))
            rows, dual = self._errors(self.x, s, self.y)
            primal = rows.max(initial=0)
            error = max(primal, dual)
            if error < 1e-2:
                exact = self._on_active_set(s, active)
                if max(np.max(e, initial=0) for e in self._errors(*exact)) < tol:
                    yield exact
            if error < tol:
                yield Candidate(self.x, s, self.y)
            residual = abs(self.program.G @ self.x - s)
            # Far from feasible, relative errors stay near one however fast the residual falls.
            progress = np.array([error, residual.max(initial=0) if primal > 0.1 else np.inf])
            idle = 0 if (progress < best / 2).any() else idle + 1
            best = np.where(progress < best / 2, progress, best)
            if self.steps > _STEP_LIMIT or idle > _PATIENCE or not np.isfinite(error):
                return
            self._adapt(rows * (residual > previous[0] / 4), dual, dual > previous[1] / 10, primal)
            previous = residual, dual

    def _adapt(self, lagging: Array, dual: float, dual_lags: bool, primal: float) -> None:
        """Stiffen the rows that lag, by their relative errors, and loosen the proximal term."""
        if primal < dual / 100:
            # A penalty that is stiffer than it need be multiplies rounding into the multiplier.
            self.sigma, self.delta = self.sigma / 10, self.delta / (100 if dual_lags else 10)
        else:
            growth = np.clip(_GROWTH * lagging / max(primal, 1e-300), 3, None)
            self.sigma = np.where(lagging > max(dual / 100, 1e-14), growth * self.sigma, self.sigma)
            self.delta /= 10 if dual > primal / 100 else 1
        stiffest = self.sigma[self.coupling].max(initial=0)
        if stiffest > _SPAN * self.delta:
            self.delta = stiffest / _SPAN if primal > dual else self.delta
            self.sigma = np.where(
                self.coupling, np.minimum(self.sigma, _SPAN * self.delta), self.sigma
            )

    def _prox(self, v: Array, sigma: Array) -> tuple[Array, Array]:
        """The nearest s, and the subgradient there."""
        _, _, _, lower, upper, weight, kink = self.program
        s = v
        if self.kinked:
            reach = weight / sigma
            s = np.where(abs(v - kink) <= reach, kink, v - np.sign(v - kink) * reach)
        s = np.minimum(np.maximum(s, lower), upper)
        return s, sigma * (v - s)

    def _active(self, s: Array) -> Array:
        _, _, _, lower, upper, weight, kink = self.program
        return (s == lower) | (s == upper) | ((s == kink) & (weight > 0))

    def _minimise(self, tol: float) -> tuple[Array, Array]:
        """The augmented Lagrangian in x, by Newton's method; then the multiplier moves."""
        G, q, centre, x, sigma = self.program.G, self.program.q, self.x, self.x, self.sigma
        v, known, settled = G @ x + self.y / sigma, None, False
        for count in range(_INNER_LIMIT + 1):
            s, y = self._prox(v, sigma)
            active, smooth = self._active(s), self.P @ x + q + self.delta * (x - centre)
            gradient = smooth + self.Gt @ y
            same = known is not None and np.array_equal(active, known)
            if count == _INNER_LIMIT or (count and self._dual_error(x, y, gradient) < tol):
                break
            if same and settled:  # Two whole steps on one active set leave only rounding.
                break
            if not same:
                self.system.factorise(
                    np.full(len(x), self.delta), np.where(active, sigma, _FREE * self.delta)
                )
            known, self.steps = active, self.steps + 1
            step = self.system.solve(-gradient)[0]
            moved = G @ step
            length = self._search(
                v, moved, step @ smooth, step @ (self.P @ step) + self.delta * step @ step
            )
            if not length > 0:
                break
            x, v, settled = x + length * step, v + length * moved, same and length > 0.99
        self.x, self.y = x, y
        return s, active

    def _search(self, v: Array, moved: Array, slope: float, curvature: float) -> float:
        """The exact minimum along a line, where the derivative is piecewise linear and rising."""
        _, _, _, lower, upper, weight, kink = self.program

        def derivative(length: float) -> float:
            return float(
                slope + length * curvature + moved @ self._prox(v + length * moved, self.sigma)[1]
            )

        low, high = (0.0, derivative(0.0)), (1.0, derivative(1.0))
        if not low[1] < 0:
            return 0.0
        if abs(high[1]) < -1e-9 * low[1]:
            return 1.0
        corners = [lower, upper]
        if self.kinked:
            reach = weight / self.sigma
            corners = [corner + sign * reach for corner in (lower, upper, kink) for sign in (-1, 1)]
        with np.errstate(divide="ignore", invalid="ignore"):
            breaks = ((np.array(corners) - v) / moved).ravel()
        if high[1] < 0:
            low, breaks = high, breaks[(breaks > 1) & (breaks < np.inf)]
            far = 2 * breaks.max(initial=1)
            high = (far, derivative(far))
        breaks = (
            np.sort(breaks[(breaks > low[0]) & (breaks < high[0])]) if high[1] > 0 else breaks[:0]
        )
        while len(breaks):
            middle = len(breaks) // 2
            point = (breaks[middle], derivative(breaks[middle]))
            low, high, breaks = (
                (point, high, breaks[middle + 1 :])
                if point[1] < 0
                else (low, point, breaks[:middle])
            )
        if high[1] < 0:
            low = (high[0] / 2, derivative(high[0] / 2))
        return float(low[0] - low[1] * (high[0] - low[0]) / max(high[1] - low[1], 1e-300))

    def _on_active_set(self, s: Array, active: Array) -> Candidate:
        """The solution if these rows stay active. Refinement keeps a stiff penalty's noise out."""
        _, q, G, _, _, weight, kink = self.program
        # As stiff and as little proximal as the factorisation allows, in the iteration's own ratio.
        middle = np.sqrt(self.delta * np.median(self.sigma[active] if active.any() else self.delta))
        stiff, delta = np.maximum(self.sigma, 1e6 * middle), min(self.delta, 1e-6 * middle)
        stiff = np.where(self.coupling, np.minimum(stiff, _SPAN * delta), 1e3 * stiff)
        self.system.factorise(np.full(len(q), delta), np.where(active, stiff, _FREE * delta))
        x, y, last = self.x, np.where(active, self.y, weight * np.sign(s - kink)), np.inf
        for _ in range(10):
            step, change = self.system.solve(-(self.P @ x + q + self.Gt @ y), active * (s - G @ x))
            x, y, size = (
                x + step,
                y + active * change,
                middle * abs(step).max() + abs(active * change).max(initial=0),
            )
            if not size < last / 1.5:
                break
            last = size
        # Where all of them vanish, they must do so exactly.
        x, y = x * (abs(x) > 1e-17 * self.size), y * (abs(y) > 1e-17 * self.price)
        image = G @ x
        free = np.clip(image, self.program.lower, self.program.upper)
        return Candidate(
            x, np.where(active, s, free), self._subgradient(np.where(active, s, free), y)
        )

    def _subgradient(self, s: Array, y: Array) -> Array:
        """The one at s that is nearest to y."""
        _, _, _, lower, upper, weight, kink = self.program
        least = np.where(s == lower, -np.inf, np.where(s > kink, weight, -weight))
        return np.clip(y, least, np.where(s == upper, np.inf, np.where(s < kink, -weight, weight)))

    def _dual_error(self, x: Array, y: Array, gradient: Array) -> float:
        terms = self.sizes[0] @ abs(x) + abs(self.program.q) + self.sizes[2] @ abs(y)
        floor = 1e-2 * min(np.median(terms), terms.mean()) + _FLOOR * self.price
        return float((abs(gradient) / (terms + floor)).max())

    def _errors(self, x: Array, s: Array, y: Array) -> tuple[Array, float]:
        """Of each row, and of the worst entry: roughly what the verdict will say."""
        terms = self.sizes[1] @ abs(x) + abs(s)
        rows = abs(self.program.G @ x - s) / (terms + 1e-2 * abs(x).mean() + _FLOOR * self.size)
        return rows, self._dual_error(x, y, self.P @ x + self.program.q + self.Gt @ y)
