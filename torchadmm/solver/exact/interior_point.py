"""One program, solved by PIQP and then moved exactly onto its active set.

PIQP is the method of Schwan, Jiang, Kuhn and Jones, "PIQP: A Proximal Interior-Point Quadratic
Programming Solver", 2023. Its tolerances are norms over all rows, and it ends inside the bounds.
Our test takes each row by itself, so the program is scaled before and the answer refined after.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support.precision import nearest_power_of_two
from ..._support.tensors import Array
from ...linalg.equilibration import equilibration
from ...linalg.saddle import Saddle, ScipyMatrix

_UNITS = (0.5, 0.5, 1e-12), (1.0, 0.0, 1e-12), (0.5, 0.0, 0.0)
"""For each attempt: the quantiles of the bounds and of the costs that are scaled to 1, and the
share of the largest below which a value is taken for the rounding that files hold in place of 0."""
_SETTINGS = {
    **dict.fromkeys(("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"), 1e-13),
    # At its defaults PIQP takes a badly scaled lasso for unbounded, and is slow on a coherent one.
    **dict.fromkeys(("eps_primal_inf", "eps_dual_inf"), 1e-14),
    **dict.fromkeys(("rho_init", "delta_init"), 1e-8),
    "max_iter": 150,
}
_DENSE = 0.15
"""The share of nonzeros from which PIQP's dense factorisation is the faster."""
_KEPT_KINKS = 3
"""For each variable. A tall regression ends on the kinks of only as many rows as it has columns."""
_REGULARISATION, _REFINEMENTS = 1e-6, 10
"""Of the rows in a solve on the active set; and the most steps that cancel it."""
_PASSES = (1e-6, 1e-15), (1e-6, 0.0), (1e-6, 1e-15), (1e-14, 1e-15)
"""For each such solve: its proximal term, which hides any slighter curvature, and what is rounded
to zero. A tiny entry may be an error or may be needed."""


class Sample(NamedTuple):
    """One of a `Program`, in SciPy: ½xᵀPx + qᵀx + Σ weight·|s − kink|, lower ≤ s = Gx ≤ upper."""

    P: ScipyMatrix
    q: Array
    G: ScipyMatrix
    lower: Array
    upper: Array
    weight: Array
    kink: Array

    def scaled(self, columns: Array, rows: Array, cost: float) -> "Sample":
        """In the variables x / columns and s × rows, with the objective times `cost`."""
        P, G = _scaled(self.P, cost * columns, columns), _scaled(self.G, rows, columns)
        lower, upper, kink = (rows * corner for corner in (self.lower, self.upper, self.kink))
        q, weight = cost * self.q * columns, cost * self.weight / rows
        return Sample(P, q, G, lower, upper, weight, kink)


def _scaled(matrix: ScipyMatrix, rows: Array, columns: Array) -> ScipyMatrix:
    found = matrix.tocsr(copy=True)
    found.data = found.data * rows.repeat(np.diff(found.indptr)) * columns[found.indices]
    return found


class Candidate(NamedTuple):
    """With Px + q + Gᵀy ≈ 0 and Gx ≈ s, where y is a subgradient at s."""

    x: Array
    s: Array
    y: Array


def candidates(sample: Sample, near: Array) -> Iterator[Candidate]:
    """Answers to try in turn. `near` is the x that ADMM has reached."""
    columns, rows = _equilibrated(sample)
    even = sample.scaled(columns, rows, 1.0)
    for of_bounds, of_costs, least in _UNITS:
        size = _unit(of_bounds, least, np.r_[even.lower, even.upper, even.kink], near / columns)
        cost = _unit(of_costs, least, np.r_[even.q, even.weight], size * even.P.diagonal())
        scaled = sample.scaled(size * columns, rows / size, 1 / (size * cost))
        for slopes in _screenings(scaled, near / (size * columns)):
            q, weight = scaled.q + scaled.G.T @ slopes, scaled.weight * (slopes == 0)
            x, y = _by_piqp(scaled._replace(q=q, weight=weight))
            for found in _refined(scaled, x, y + slopes):
                yield Candidate(
                    size * columns * found.x, size * found.s / rows, cost * rows * found.y
                )


def _screenings(sample: Sample, near: Array) -> Iterator[Array]:
    """Slopes that stand in for rows: first for those far from their kinks, and then for none."""
    offset = sample.G @ near - sample.kink
    free = np.isinf(sample.lower) & np.isinf(sample.upper) & (sample.weight > 0)
    distances = np.sort(abs(offset[free]))[_KEPT_KINKS * len(near) :]
    if len(distances):
        yield sample.weight * np.sign(offset) * (free & (abs(offset) >= distances[0]))
    yield np.zeros(len(offset))


def _refined(sample: Sample, x: Array, y: Array) -> Iterator[Candidate]:
    with contextlib.suppress(np.linalg.LinAlgError):  # ADMM goes on, and needs no such pivots.
        for proximal, zero in _PASSES:
            x, s, y = _on_active_set(sample, x, y, proximal, zero)
            yield Candidate(x, s, _nearest_subgradient(sample, s, y))


def _equilibrated(sample: Sample) -> tuple[Array, Array]:
    """Factors that give the columns and the rows of G about unit length."""
    squares, curvature = sample.G.power(2), sample.P.diagonal()
    # A bound on one variable says nothing of that variable's scale.
    coupling = np.diff(squares.indptr) > 1
    start = curvature if curvature.all() and not coupling.any() else np.ones(len(curvature))
    columns, rows = equilibration(squares, start**-0.5, coupling)
    return nearest_power_of_two(columns), nearest_power_of_two(rows)


def _unit(quantile: float, least: float, *choices: Array) -> float:
    """Of the first that has any sizes."""
    for values in choices:
        sizes = abs(values)[np.isfinite(values)]
        if sizes.any():
            typical = np.quantile(sizes[sizes > least * sizes.max()], quantile)
            return float(nearest_power_of_two(typical))
    return 1.0


def _by_piqp(sample: Sample) -> tuple[Array, Array]:
    """x and y, whatever its status. A row with a kink becomes Gx − above + below = kink."""
    import piqp
    import scipy.sparse as sp

    P, q, G, lower, upper, weight, kink = sample
    kinked, free = weight > 0, np.full(len(q), np.inf)
    least, most = (lower - kink)[kinked], (upper - kink)[kinked]
    bounds = (
        np.r_[-free, least.clip(0), (-most).clip(0)],
        np.r_[free, most.clip(0), (-least).clip(0)],
    )
    lower, upper = np.where(kinked, kink, lower), np.where(kinked, kink, upper)
    if kinked.any():
        parts = sp.eye_array(len(lower), format="csc")[:, kinked]
        G, P = sp.hstack([G, -parts, parts], format="csr"), P.copy()
        P.resize(G.shape[1], G.shape[1])
    # A row of zeros would get a multiplier for nothing.
    used = (np.diff(G.indptr) > 0) & (np.isfinite(lower) | np.isfinite(upper))
    equal, unequal = used & (lower == upper), used & (lower != upper)
    dense = P.nnz + G.nnz > _DENSE * G.shape[1] * sum(G.shape)
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    for name, value in _SETTINGS.items():
        setattr(solver.settings, name, value)
    P, A, G = (M.toarray("F") if dense else sp.csc_matrix(M) for M in (P, G[equal], G[unequal]))
    costs = np.r_[q, weight[kinked], weight[kinked]]
    solver.setup(P, costs, A, lower[equal], G, lower[unequal], upper[unequal], *bounds)
    solver.solve()
    y, result = np.zeros(len(lower)), solver.result
    y[equal], y[unequal] = result.y, result.z_u - result.z_l
    return result.x[: len(q)].copy(), y


def _on_active_set(sample: Sample, x: Array, y: Array, proximal: float, zero: float) -> Candidate:
    """The nearest solution that holds each row which a prox puts on a bound or on its kink."""
    P, q, G, lower, upper, weight, kink = sample
    v = G @ x + y - kink
    s = np.where(abs(v) <= weight, kink, kink + v - np.sign(v) * weight).clip(lower, upper)
    active = (s == lower) | (s == upper) | ((s == kink) & (weight > 0))
    rows, y = G[active], np.where(active, y, weight * np.sign(s - kink))
    system, transposed, last = Saddle(P, rows), G.T, np.inf
    system.factorise(np.full(len(q), proximal), np.full(active.sum(), 1 / _REGULARISATION))
    for _ in range(_REFINEMENTS):
        step, change = system.solve(-(P @ x + q + transposed @ y), s[active] - rows @ x)
        x, size = x + step, abs(step).max() + abs(change).max(initial=0)
        y[active] += change
        if not size < last / 1.5:
            break
        last = size
    x, y = x * (abs(x) > zero), y * (abs(y) > zero)
    return Candidate(x, np.where(active, s, np.clip(G @ x, lower, upper)), y)


def _nearest_subgradient(sample: Sample, s: Array, y: Array) -> Array:
    *_, lower, upper, weight, kink = sample
    least = np.where(s == lower, -np.inf, np.where(s > kink, weight, -weight))
    return np.clip(y, least, np.where(s == upper, np.inf, np.where(s < kink, -weight, weight)))
