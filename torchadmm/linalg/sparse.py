"""A sparse matrix in the layouts that its products need."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.tracing import readable, tracked

# torch warns once in a process that compressed rows are in beta. That is spent here, since the
# filters belong to all threads and cannot be changed during a call.
with warnings.catch_warnings(action="ignore", category=UserWarning):
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


class Layouts:
    """Each is made when it is first needed."""

    def __init__(self, matrix: Tensor) -> None:
        self.entries = matrix.to_sparse_coo().coalesce()
        self._scipy: dict[bool, Any] = {}
        self._rows: dict[tuple[bool, torch.dtype], Tensor] = {}

    def magnitudes(self, power: int) -> Tensor:
        entries = self.entries.detach()
        values = entries.values().abs() ** power
        return torch.sparse_coo_tensor(
            entries.indices(), values, entries.shape, check_invariants=False, is_coalesced=True
        )

    def scipy(self, adjoint: bool = False) -> Any:
        """On the CPU, in compressed rows; the adjoint is their transposed view."""
        if not self._scipy:
            import scipy.sparse as sp

            entries = self.entries.detach().cpu()
            (rows, columns), values = entries.indices().numpy(), entries.values().resolve_conj()
            starts = rows.searchsorted(np.arange(len(entries) + 1))
            matrix = sp.csr_array((values.numpy(), columns, starts), entries.shape)
            self._scipy = {False: matrix, True: matrix.conj(copy=False).T}
        return self._scipy[adjoint]

    def product(self, x: Tensor, adjoint: bool) -> Tensor:
        entries = self.entries
        if entries.device != x.device:
            return Layouts(entries.to(x.device)).product(x, adjoint)
        dtype, size = torch.promote_types(entries.dtype, x.dtype), entries.shape[adjoint]
        if (entries.requires_grad and torch.is_grad_enabled()) or tracked(x) or not readable(x):
            # The backward pass of a sparse product may form a dense matrix; this one cannot.
            into, source = entries.indices().flip(0) if adjoint else entries.indices()
            products = x[..., source] * (entries.values().conj() if adjoint else entries.values())
            return products.new_zeros(*x.shape[:-1], size).index_add(-1, into, products)
        if x.is_cpu and x.ndim == 1 and x.dtype == entries.dtype:
            # For one vector SciPy's product is several times faster.
            return torch.from_numpy(self.scipy(adjoint) @ x.detach().resolve_conj().numpy())
        if (adjoint, dtype) not in self._rows:
            # Under inference mode, only a copy of an ordinary sparse tensor can be transposed.
            plain = entries.detach().to(dtype)
            rows = plain.clone().t().conj_physical() if adjoint else plain
            self._rows[adjoint, dtype] = rows.to_sparse_csr()
        x = x.to(dtype).resolve_conj()
        columns = x.reshape(x.shape[:-1].numel(), x.shape[-1]).mT.contiguous()
        # Left transposed, it would slow down each entrywise operation that follows.
        return (self._rows[adjoint, dtype] @ columns).mT.contiguous().reshape(*x.shape[:-1], size)


def from_scipy(matrix: Any) -> Tensor:
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    entries = rows.tocoo(copy=False)
    indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
    values = as_tensor(entries.data, "matrix")
    return torch.sparse_coo_tensor(
        indices, values, rows.shape, check_invariants=False, is_coalesced=True, device="cpu"
    )
