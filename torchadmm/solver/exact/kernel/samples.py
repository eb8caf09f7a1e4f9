"""A batch of programs as arrays, and one of its samples.

Each array of the batch has a first dimension for the samples, or of size 1 if they share it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._support.tensors import Array
from ....functions.sets import NO_BOUND
from .matrices import Matrix, add_product, add_transposed, dot, fill
from .runtime import compiled
from .spans import of_sample, part


class Matrices(NamedTuple):
    """Those of a `Program`.

    Attributes:
        P: For a fit, its Gram matrix; that may be absent.
        fit: The transpose of a fit's matrix.
        row_sums: Of |R|.
    """

    P: Matrix
    fit: Matrix
    R: Matrix
    row_sums: Array


class Fit(NamedTuple):
    """`moments` are Aᵀ times the target, if P is present. `constant` includes ½‖target‖²."""

    target: Array
    moments: Array
    constant: Array


class Vectors(NamedTuple):
    """The rest of a `Program`. `q` and the five fields of `own` and `rows` may have one column."""

    q: Array
    fit: Fit
    own: tuple[Array, ...]
    rows: tuple[Array, ...]


class Limits(NamedTuple):
    """`slack` is what the data's rounding may leave in a row; `budget`, multiplications."""

    tol: float
    slack: float
    budget: float
    guessed: bool


class Sample(NamedTuple):
    """One sample's vectors, and what `evaluate_quadratic` and `evaluate_rows` find at its point.

    Attributes:
        pieces: Lower, upper, weight, kink and slope, for the entries of x and then the rows.
        gradient: Of the quadratic; `terms` is the size of what cancels in it.
        image: Rx; `row_terms` is |R||x|.
        misfit: Ax − target, for a fit; `misfit_terms` is |A||x| + |target|.
        change, whitened, ray: Room for the dual form's change of y, its u, and its certificate.
    """

    pieces: Array
    q: Array
    gradient: Array
    terms: Array
    image: Array
    row_terms: Array
    change: Array
    misfit: Array
    misfit_terms: Array
    whitened: Array
    ray: Array


def empty_sample(n: int, m: int, width: int) -> Sample:
    sizes: list[Any] = [(5, n + m), n, n, n, m, m, m, width, width, n, n + m]
    return Sample._make(np.empty(size) for size in sizes)


@compiled
def load(vectors: Vectors, s: int, first: bool, sample: Sample) -> bool:
    """What all samples share is copied only for the `first`. Tells if the pieces are new."""
    n, changed = len(sample.q), first
    if first or len(vectors.q) > 1:
        _spread(of_sample(vectors.q, s), sample.q)
    for field in range(5):
        own, rows, both = vectors.own[field], vectors.rows[field], sample.pieces[field]
        if first or len(own) > 1 or len(rows) > 1:
            _spread(of_sample(own, s), part(both, 0, n))
            _spread(of_sample(rows, s), part(both, n, len(both)))
            changed = True
    lower, upper = sample.pieces[0], sample.pieces[1]
    for j in range(len(lower) if changed else 0):
        lower[j] = -math.inf if lower[j] <= -NO_BOUND else lower[j]
        upper[j] = math.inf if upper[j] >= NO_BOUND else upper[j]
    return changed


@compiled
def _spread(values: Array, out: Array) -> None:
    if len(values) == 1:
        fill(out, values[0])
    else:
        for j in range(len(out)):
            out[j] = values[j]


@compiled
def evaluate_quadratic(
    M: Matrices, fit: Fit, x: Array, careful: bool, sample: Sample
) -> tuple[float, float, float]:
    """Its value, the size of what cancels in that, and its value at zero.

    A Gram matrix squares a fit's condition, so if `careful` it is not used.
    """
    gradient, terms, n = sample.gradient, sample.terms, len(x)
    for j in range(n):
        gradient[j], terms[j] = sample.q[j], abs(sample.q[j])
    if M.fit.height and (careful or not M.P.height):
        misfit = sample.misfit
        for i in range(len(misfit)):
            misfit[i], sample.misfit_terms[i] = -fit.target[i], abs(fit.target[i])
        add_transposed(M.fit, x, misfit, sample.misfit_terms)
        add_product(M.fit, misfit, sample.misfit_terms, gradient, terms)
        value = dot(misfit, misfit, len(misfit)) / 2 + dot(sample.q, x, n)
    else:
        for j in range(len(fit.moments)):
            gradient[j] -= fit.moments[j]
            terms[j] += abs(fit.moments[j])
        linear = dot(gradient, x, n)
        add_transposed(M.P, x, gradient, terms)
        value = (linear + dot(gradient, x, n)) / 2 + fit.constant[0]
    size = 0.0
    for j in range(n):
        size += abs(x[j]) * terms[j]
    return value, size, fit.constant[0]


@compiled
def evaluate_rows(R: Matrix, x: Array, sample: Sample) -> None:
    fill(sample.image, 0.0)
    fill(sample.row_terms, 0.0)
    add_product(R, x, x, sample.image, sample.row_terms)
