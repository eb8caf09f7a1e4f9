"""The factorisation of a symmetric system whose terms are sparse."""

import functools
import threading
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.parts import contents, find, is_complex, is_self_contained
from .._support.tensors import Array, Scalar
from ..linalg.cache import Factorisations, Memo
from ..linalg.saddle import AFFORDABLE_WORK, Saddle, ScipyMatrix
from .base import Adjoint, Normal, Operator, SparseMatrix
from .probing import explicit_entries
from .to_scipy import as_array, to_scipy

_REGULARISATION = 1e-9
"""Relative to the diagonal. It makes any order of pivots stable, and a warm start cancels it."""
_KEPT = 16
_PROBED_DENSITY = 20
"""Entries for each column, up to which a probed operator counts as sparse."""


class SparseFactors:
    """Of Σ scale × operator. Samples whose scales are equal share one factorisation.

    Threads share it and take turns, as QDLDL factorises and solves in place.
    """

    def __init__(self, squares: list[ScipyMatrix], rows: list[tuple[ScipyMatrix, Array]]) -> None:
        """For each term, either its matrix, or G and the diagonal of W where it is GᵀWG."""
        self.squares, self.rows = squares, rows
        self._lifts = [G.T.multiply(W).tocsr() for G, W in rows]
        self.known: dict[tuple[float, ...], Saddle] = {}
        self._makers: dict[tuple[float, ...], int] = {}
        self._lock = threading.Lock()

    def solve(self, scales: Sequence[Scalar], rhs: Tensor, start: Tensor | None = None) -> Tensor:
        """From a start it solves for the correction, so that its own error shrinks with that."""
        flat = as_array(rhs).reshape(-1, rhs.shape[-1])
        table = np.empty((*rhs.shape[:-1], len(scales)))
        for k, scale in enumerate(scales):
            table[..., k : k + 1] = as_array(scale)
        table, x = table.reshape(len(flat), len(scales)), np.zeros_like(flat)
        if start is not None:
            x += as_array(start).reshape(x.shape)
            flat = flat - self._product(table.T, x.T.copy()).T
        keys = list(map(tuple, table.tolist()))
        with self._lock:
            for k, key in enumerate(keys):
                saddle = self.known.get(key) or self._factorise(key, keys)
                x[k] += saddle.solve(flat[k])[0]
        return torch.from_numpy(x).to(rhs.dtype).reshape(rhs.shape)

    def _product(self, scales: Array, x: Array) -> Array:
        """Both have a column for each sample, which is the layout of SciPy's products."""
        terms = zip(scales, self.squares, self.rows, self._lifts, strict=True)
        images = [s * (lift @ (G @ x) if len(W) else P @ x) for s, P, (G, W), lift in terms]
        return sum(images[1:], images[0])

    def saddle(self, scales: Sequence[float]) -> Saddle:
        import scipy.sparse as sp

        size = self.squares[0].shape[0]
        terms = [s * P for s, P in zip(scales, self.squares, strict=True) if P.nnz]
        P = sum(terms[1:], terms[0]) if terms else self.squares[0]
        rows = [G for G, _ in self.rows if G.shape[0]] or [sp.csr_array((0, size))]
        return Saddle(P, rows[0] if len(rows) == 1 else sp.vstack(rows))

    def _factorise(self, scales: tuple[float, ...], wanted: list[tuple[float, ...]]) -> Saddle:
        # One that is no longer in use has the ordering already, if its first block is the same.
        # Another thread's may well be in use again in its next iteration.
        own = [k for k, P in enumerate(self.squares) if P.nnz > P.diagonal().astype(bool).sum()]
        idle, thread = [key for key in self.known if key not in wanted], threading.get_ident()
        mine = [key for key in idle if self._makers[key] == thread]
        alike = [key for key in mine if all(key[k] == scales[k] for k in own)]
        saddle = self.known.pop(alike[0]) if alike else self.saddle(scales)
        for key in idle[: max(len(self.known) - _KEPT, 0)]:
            self.known.pop(key, None)
        saddle.own = sum(s * P.diagonal() for s, P in zip(scales, self.squares, strict=True))
        weights = [s * W for s, (_, W) in zip(scales, self.rows, strict=True)]
        diagonal = saddle.own + sum(
            G.power(2).T @ W for W, (G, _) in zip(weights, self.rows, strict=True)
        )
        unit, W = np.where(diagonal > 0, diagonal, 1), np.maximum(np.concatenate(weights), 1e-300)
        saddle.factorise_stably(_REGULARISATION * unit, W)
        self.known[scales] = saddle
        self._makers = {key: self._makers.get(key, thread) for key in self.known}
        return saddle


def sparse_factors(operators: Sequence[Operator | None], example: Tensor) -> SparseFactors | None:
    """None unless the terms are real, sparse, on a CPU, and likely to have sparse factors."""
    matrices = find(operators, SparseMatrix)
    if not matrices or not example.is_cpu or example.is_complex() or example.ndim > 1:
        return None
    layout, tensors = contents(operators)
    dense = [u for t in tensors for u in ((t.values(), t.indices()) if t.is_sparse else (t,))]
    if any(t.is_complex() for t in dense) or not is_self_contained(operators):
        return None
    store, size = Factorisations(matrices[0].matrix.values()), len(example)
    key = f"sparse {layout} {[A is None for A in operators]} {[t.shape for t in tensors]}"
    explicit = functools.partial(to_scipy, size=size)
    return store.factorise(key, dense, lambda: _analyse(operators, size, explicit))


def probed_factors(
    operators: Sequence[Operator | None], example: Tensor, batch_ndim: int, memo: Memo
) -> SparseFactors | None:
    """On the flattened variable, with the entries that probing finds. They may be rounded."""
    if not example.is_cpu or example.is_complex() or is_complex(operators):
        return None
    size = example.numel()

    def entries(A: Operator) -> ScipyMatrix | None:
        """A new penalty makes new Gram operators, and new adjoints, but of the same factors."""
        probe = functools.partial(explicit_entries, A, example, batch_ndim, _PROBED_DENSITY * size)
        source = A.operator if isinstance(A, Adjoint) else A
        return memo.get(("entries", id(source), source is A), (source,), probe)

    return memo.get("probed factors", operators, lambda: _analyse(operators, size, entries))


def _analyse(
    operators: Sequence[Operator | None],
    size: int,
    entries: Callable[[Operator], ScipyMatrix | None],
) -> SparseFactors | None:
    import scipy.sparse as sp

    squares, rows = [], []
    for A in operators:
        if isinstance(A, Normal) and (weights := _row_weights(A)) is not None:
            P, G = sp.csr_array((size, size)), entries(A.factor)
        else:
            P = sp.eye_array(size, format="csr") if A is None else entries(A)
            G, weights = sp.csr_array((0, size)), 1.0
        if P is None or G is None:
            return None
        squares.append(P.copy())
        rows.append((G.copy(), np.broadcast_to(as_array(weights), G.shape[0]).copy()))
    factors = SparseFactors(squares, rows)
    return factors if factors.saddle([1.0] * len(squares)).work() < AFFORDABLE_WORK else None


def _row_weights(A: Normal) -> Scalar | None:
    """The diagonal of its W, if all samples share one."""
    weights = A.weight.as_diagonal() if A.weight else 1.0
    for_rows = weights is not None and np.ndim(weights) <= (len(A.factor.out_shape or (1,)) == 1)
    return weights if for_rows else None
