"""One layout for dense and sparse matrices, and their products with vectors."""

from typing import NamedTuple

from ...._support.tensors import Array
from .runtime import compiled
from .spans import part


class Matrix(NamedTuple):
    """Compressed rows. A matrix that is absent has none.

    Attributes:
        values: Row i is `values[starts[i] : starts[i + 1]]`.
        columns: Of each value; empty if the matrix is dense.
    """

    height: int
    values: Array
    starts: Array
    columns: Array


@compiled
def _row(M: Matrix, i: int) -> tuple[Array, Array]:
    start, stop = M.starts[i], M.starts[i + 1]
    return part(M.values, start, stop), part(M.columns, start, stop) if len(
        M.columns
    ) else M.columns


@compiled
def fill(out: Array, value: float) -> None:
    for j in range(len(out)):
        out[j] = value


@compiled
def dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@compiled
def row_times(M: Matrix, i: int, v: Array) -> float:
    row, columns = _row(M, i)
    if not len(columns):
        return dot(row, v, len(row))
    total = 0.0
    for p in range(len(row)):
        total += row[p] * v[columns[p]]
    return total


@compiled
def add_row(M: Matrix, i: int, scale: float, out: Array) -> None:
    if scale == 0:
        return
    row, columns = _row(M, i)
    if len(columns):
        for p in range(len(row)):
            out[columns[p]] += scale * row[p]
    else:
        for j in range(len(row)):
            out[j] += scale * row[j]


@compiled
def add_product(M: Matrix, v: Array, sizes: Array, out: Array, terms: Array) -> None:
    """out += Mv, and terms += |M| |sizes|."""
    for i in range(M.height):
        row, columns = _row(M, i)
        total = size = 0.0
        if len(columns):
            for p in range(len(row)):
                total += row[p] * v[columns[p]]
                size += abs(row[p] * sizes[columns[p]])
        else:
            for j in range(len(row)):
                total += row[j] * v[j]
                size += abs(row[j] * sizes[j])
        out[i] += total
        terms[i] += size


@compiled
def add_transposed(M: Matrix, v: Array, out: Array, terms: Array) -> None:
    """out += Mᵀv, and terms += |M|ᵀ|v|. The zeros of v cost nothing."""
    waiting = -1  # Dense rows go in pairs, which halves the passes over `out`.
    for i in range(M.height):
        if v[i] == 0:
            continue
        if len(M.columns):
            row, columns = _row(M, i)
            for p in range(len(row)):
                out[columns[p]] += v[i] * row[p]
                terms[columns[p]] += abs(v[i] * row[p])
        elif waiting < 0:
            waiting = i
        else:
            _add_two(_row(M, waiting)[0], v[waiting], _row(M, i)[0], v[i], out, terms)
            waiting = -1
    if waiting >= 0:
        _add_two(_row(M, waiting)[0], v[waiting], _row(M, waiting)[0], 0.0, out, terms)


@compiled
def _add_two(first: Array, a: float, second: Array, b: float, out: Array, terms: Array) -> None:
    for j in range(len(first)):
        out[j] += a * first[j] + b * second[j]
        terms[j] += abs(a * first[j]) + abs(b * second[j])
