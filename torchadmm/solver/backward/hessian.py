"""A problem's Hessian in its main block, Eᵀ(H + W)E, factorised on the CPU.

E maps the main block to z, H is the quadratic's Hessian, and W stands for that of the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import Array, tensor_like, widened
from ...core.run import Run
from ...functions.quadratic import Zero, hessian_of
from ...linalg.cache import remembered
from ...linalg.saddle import Saddle, ScipyMatrix
from ...operators.estimates import diagonal_of
from ...operators.probing import explicit_entries
from .joined import Variable, assembled, coupled_entries, on_cpu, on_host, side_of, variables_of

_DENSITY = 60
"""An operator with more entries than this for each row and column is not worth factorising."""
_HESSIAN_DENSITY, _SMALL_HESSIAN = 12, 40_000
"""A wider Hessian, as of a blur, fills the factors in. Its diagonal then stands in for it."""
_CANCELLATION = 1e-16
"""A pivot must stay this share of the terms that may cancel in it."""
_LARGEST_WEIGHT = 1e13
"""W over H. Much more would leave H to rounding."""
_LEAST_CURVATURE = 1e-3
"""The share of the metric that counts as the curvature of an entry that has none."""


class Pattern(NamedTuple):
    """What the matrix is made of.

    Attributes:
        H: Without its diagonal.
        curvature: That diagonal, with a row for each sample.
        exact: Whether those two are the whole Hessian.
        tables: The entries that W joins.
        apart: The rows of E that get an unknown of their own, so that long ones cause no fill.
    """

    E: ScipyMatrix
    H: ScipyMatrix
    curvature: Array
    exact: bool
    tables: list[Array]
    apart: Array

    def saddle(self, samples: int) -> Saddle:
        """With room for each entry. Samples are diagonal blocks, so one call factorises all."""
        import scipy.sparse as sp

        ones = [np.ones((1, *table.shape, table.shape[1])) for table in self.tables]
        inner = abs(self.H) + assembled(self.tables, ones, np.ones((1, len(self.apart))))
        rows, each = sp.diags_array(1.0 * ~self.apart) @ abs(self.E), sp.eye_array(samples)
        square, G = rows.T @ inner @ rows, self.E[self.apart]
        return Saddle(sp.kron(each, square, format="coo"), sp.kron(each, G, format="coo"))


@remembered
def pattern_of(run: Run) -> Pattern | None:
    """None unless the constraint is sparse and each prox acts on small groups."""
    import scipy.sparse as sp

    side, parts = side_of(run), variables_of(run)
    tables = None if side is None else coupled_entries(parts)
    if side is None or tables is None:
        return None
    run = on_cpu(run)  # Each probe would be a copy from the device.
    example, rows = run.examples[1 - side], run.examples[side].numel()
    most = _DENSITY * (rows + example.numel())
    A = explicit_entries(run.blocks[1 - side].operator, example, len(run.layout.batch), most)
    if A is None:
        return None
    pieces = [sp.eye_array(example.numel()), -A / run.blocks[side].number]
    apart = np.concatenate([np.zeros(example.numel(), bool), np.ones(rows, bool)][:: 2 * side - 1])
    squares, diagonals, exact = zip(
        *(_hessian(run, part) for part in variables_of(run)), strict=True
    )
    H = sp.block_diag(squares, format="csr")
    apart[H.indices] = False
    for table in tables:
        apart[table] &= table.shape[1] == 1
    E = sp.vstack(pieces[:: 2 * side - 1], format="csr")
    return Pattern(E, H, np.concatenate(diagonals, -1), all(exact), tables, apart)


def _hessian(run: Run, part: Variable) -> tuple[ScipyMatrix, Array, bool]:
    import scipy.sparse as sp

    (quadratic, _, shape), batch = part, run.layout.batch
    example, size = run.example.new_empty(shape), math.prod(shape)
    H = hessian_of(quadratic or Zero())
    square, diagonal, exact = sp.csr_array((size, size)), H.as_diagonal(), True
    if diagonal is None:
        found = explicit_entries(H, example, len(batch), _HESSIAN_DENSITY * size + _SMALL_HESSIAN)
        if found is None:
            exact, diagonal = False, diagonal_of(H, example)
        else:
            square = found - sp.diags_array(found.diagonal())
            diagonal = torch.from_numpy(found.diagonal()).reshape(shape)
    diagonal = widened(tensor_like(diagonal, example), (*batch, *shape))
    return square, on_host(diagonal.flatten(-len(shape))), exact


class Factors:
    """For the whole batch. The ordering is found once.

    Attributes:
        largest_weight: The largest W that they bear, in units of the metric.
    """

    def __init__(self, pattern: Pattern, metric: Tensor) -> None:
        import scipy.sparse as sp

        self.pattern, self.metric = pattern, on_host(metric)
        each, squares = sp.eye_array(len(self.metric)), pattern.E.power(2)
        self.saddle = pattern.saddle(len(self.metric))
        rows = sp.diags_array(1.0 * ~pattern.apart) @ pattern.E
        self.rows, self.H = (sp.kron(each, M, format="csr") for M in (rows, pattern.H))
        self.squares, self.weights = squares[pattern.apart], self.metric @ squares + 1e-300
        share = pattern.curvature @ squares / self.weights
        self.largest_weight = _LARGEST_WEIGHT * float(
            np.where(share > 0, share, _LEAST_CURVATURE).min()
        )
        entries = self.saddle.matrix.tocoo()
        self.keys = self._keys(entries.row, entries.col)
        self.changing = entries.col < self.saddle.size

    def factorise(self, W: Sequence[Array], proximal: float = 0.0) -> None:
        """W comes as blocks in units of the metric, and so does a multiple of it to add."""
        import scipy.sparse as sp

        (_, _, curvature, _, tables, apart), matrix = self.pattern, self.saddle.matrix
        blocks = [self.metric[:, t, None] * w for t, w in zip(tables, W, strict=True)]
        inner = assembled(tables, blocks, curvature + proximal * self.metric).tocsr()
        square = self.rows.T @ (inner + self.H) @ self.rows
        upper, weights = sp.triu(square, 1), inner.diagonal().reshape(-1, len(apart))[:, apart]
        matrix.data[self.changing] = 0
        matrix.data[self.keys.searchsorted(self._keys(upper.row, upper.col))] = upper.data
        self.saddle.own = square.diagonal()
        terms = self.saddle.own + (weights @ self.squares + self.weights).ravel()
        self.row_weights = weights.clip(_CANCELLATION**2 * self.metric[:, apart] + 1e-300)
        self.saddle.factorise_stably(_CANCELLATION * terms, self.row_weights.ravel())

    def solve(self, rhs: Tensor, ndim: int) -> Tensor:
        x = self.saddle.solve(on_host(rhs.flatten(-ndim)).ravel())[0]
        return torch.from_numpy(x).to(rhs).reshape(rhs.shape)

    def minimiser(self, slope: Tensor) -> Tensor:
        """The flat x that balances this slope in z, which may be huge on rows of large weight."""
        rows, (E, _, _, _, _, apart) = -on_host(slope), self.pattern
        # Summed into the right-hand side, those rows would leave the rest to rounding.
        heavy = self.row_weights > self.metric[:, apart]
        bottom = np.where(heavy, rows[:, apart], 0) / self.row_weights
        rows[:, apart] *= ~heavy
        x = self.saddle.solve((rows @ E).ravel(), bottom.ravel())[0]
        return torch.from_numpy(x).to(slope).reshape(*slope.shape[:-1], -1)

    def _keys(self, rows: Array, columns: Array) -> Array:
        return columns.astype(np.int64) * self.saddle.matrix.shape[0] + rows
