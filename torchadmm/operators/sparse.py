"""Sparse matrices."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.parts import Data, replace
from .._support.tracing import readable, tracked
from ..linalg.cache import Memo
from .base import Operator

# torch warns once in a process that compressed rows are in beta. That is spent here, since the
# filters belong to all threads and cannot be changed during a call.
with warnings.catch_warnings(action="ignore", category=UserWarning):
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


class SparseMatrix(Operator, declares={"matrix": Data(2)}):
    """A sparse matrix. A sparse tensor or SciPy sparse array given as an operator means this.

    Args:
        matrix: Two-dimensional, in any sparse layout.
    """

    _layouts: Memo | None = None

    def __init__(self, matrix: Any) -> None:
        if hasattr(matrix, "tocoo") and matrix.ndim == 2:
            matrix = from_scipy(matrix)
        if not isinstance(matrix, Tensor) or matrix.layout == torch.strided or matrix.ndim != 2:
            raise ValueError("matrix must be a two-dimensional sparse tensor or SciPy sparse array")
        self.matrix = matrix
        self.out_shape, self.in_shape = (matrix.shape[0],), (matrix.shape[1],)

    def prepared_for(self, example: Tensor) -> Self:
        matrix = super().prepared_for(example).matrix.to_sparse_coo().coalesce()
        return replace(self, matrix=matrix, _layouts=Memo())

    def apply(self, x: Tensor) -> Tensor:
        return self._multiply(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, adjoint=True)

    def entrywise_power(self, power: int) -> Operator:
        entries = self._entries().detach()
        matrix = torch.sparse_coo_tensor(
            entries.indices(),
            entries.values().abs() ** power,
            entries.shape,
            check_invariants=False,
            is_coalesced=True,
        )
        return replace(self, matrix=matrix, _layouts=Memo())

    def as_scipy(self, adjoint: bool = False) -> Any:
        """On the CPU, in compressed rows; the adjoint is their transposed view."""

        def convert() -> Any:
            import scipy.sparse as sp

            if adjoint:
                return self.as_scipy().conj(copy=False).T
            entries = self._entries().detach().cpu()
            (rows, columns) = entries.indices().numpy()
            values = entries.values().resolve_conj().numpy()
            starts = rows.searchsorted(np.arange(len(entries) + 1))
            return sp.csr_array((values, columns, starts), entries.shape)

        return (self._layouts or Memo()).get(("scipy", adjoint), (self.matrix,), convert)

    def _entries(self) -> Tensor:
        return self.matrix.to_sparse_coo().coalesce()

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        dtype = torch.promote_types(self.matrix.dtype, x.dtype)
        size = self.matrix.shape[adjoint]
        if (self.matrix.requires_grad and torch.is_grad_enabled()) or tracked(x) or not readable(x):
            # The backward pass of a sparse product may form a dense matrix; this one cannot.
            entries = self._entries()
            into, source = entries.indices().flip(0) if adjoint else entries.indices()
            products = x[..., source] * (entries.values().conj() if adjoint else entries.values())
            return products.new_zeros(*x.shape[:-1], size).index_add(-1, into, products)
        if x.device.type == "cpu" and x.ndim == 1 and x.dtype == self.matrix.dtype:
            # For one vector SciPy's product is several times faster.
            return torch.from_numpy(self.as_scipy(adjoint) @ x.detach().resolve_conj().numpy())
        rows = (self._layouts or Memo()).get(
            (adjoint, dtype), (self.matrix,), lambda: self._compressed(adjoint, dtype)
        )
        x = x.to(dtype).resolve_conj()
        columns = x.reshape(x.shape[:-1].numel(), x.shape[-1]).mT.contiguous()
        # Left transposed, it would slow down each entrywise operation that follows.
        return (rows @ columns).mT.contiguous().reshape(*x.shape[:-1], size)

    def _compressed(self, adjoint: bool, dtype: torch.dtype) -> Tensor:
        entries = self._entries().detach().to(dtype)
        # Under inference mode, only a copy of an ordinary sparse tensor can be transposed.
        return (entries.clone().t().conj_physical() if adjoint else entries).to_sparse_csr()


def from_scipy(matrix: Any) -> Tensor:
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    entries = rows.tocoo(copy=False)
    indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
    values = as_tensor(entries.data, "matrix")
    return torch.sparse_coo_tensor(
        indices, values, rows.shape, check_invariants=False, is_coalesced=True, device="cpu"
    )
