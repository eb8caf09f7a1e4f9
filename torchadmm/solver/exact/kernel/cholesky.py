"""The Cholesky factor of the free entries' Hessian, as entries come and go."""

import math
from typing import NamedTuple

from ...._support.tensors import Array
from .matrices import dot
from .runtime import compiled


class Cholesky(NamedTuple):
    """Only the first k rows of `L` are in use. `inverse` has the reciprocals of its diagonal."""

    L: Array
    inverse: Array


@compiled
def solve_lower(factor: Cholesky, k: int, v: Array) -> None:
    """v ← L⁻¹v. Each row waits for the last, so four share one loop."""
    L, inverse = factor
    whole = k - k % 4
    for i in range(0, whole, 4):
        first, second, third, fourth = L[i], L[i + 1], L[i + 2], L[i + 3]
        a, b, c, d = v[i], v[i + 1], v[i + 2], v[i + 3]
        for p in range(i):
            a -= first[p] * v[p]
            b -= second[p] * v[p]
            c -= third[p] * v[p]
            d -= fourth[p] * v[p]
        v[i] = a = a * inverse[i]
        v[i + 1] = b = (b - second[i] * a) * inverse[i + 1]
        v[i + 2] = c = (c - third[i] * a - third[i + 1] * b) * inverse[i + 2]
        v[i + 3] = (d - fourth[i] * a - fourth[i + 1] * b - fourth[i + 2] * c) * inverse[i + 3]
    for i in range(whole, k):
        v[i] = (v[i] - dot(L[i], v, i)) * inverse[i]


@compiled
def solve_upper(factor: Cholesky, k: int, v: Array, out: Array) -> None:
    """out ← L⁻ᵀv, two rows at a time."""
    L, inverse = factor
    for i in range(k):
        out[i] = v[i]
    for i in range(k - 1, 0, -2):
        last, before = L[i], L[i - 1]
        out[i] = a = out[i] * inverse[i]
        out[i - 1] = b = (out[i - 1] - a * last[i - 1]) * inverse[i - 1]
        for p in range(i - 1):
            out[p] -= a * last[p] + b * before[p]
    if k % 2:
        out[0] *= inverse[0]


@compiled
def delete_row(factor: Cholesky, k: int, gone: int, half: Array) -> None:
    """Givens rotations make L triangular again, and turn `half` = L⁻¹v along with it."""
    L, inverse = factor
    for i in range(gone, k - 1):
        row, below = L[i], L[i + 1]
        for p in range(i + 2):
            row[p] = below[p]
    for i in range(gone, k - 1):
        inverse[i] = 1 / math.sqrt(L[i, i] * L[i, i] + L[i, i + 1] * L[i, i + 1])
        cosine, sine = L[i, i] * inverse[i], L[i, i + 1] * inverse[i]
        for p in range(i, k - 1):
            left, right = L[p, i], L[p, i + 1]
            L[p, i], L[p, i + 1] = cosine * left + sine * right, cosine * right - sine * left
        left, right = half[i], half[i + 1]
        half[i], half[i + 1] = cosine * left + sine * right, cosine * right - sine * left
