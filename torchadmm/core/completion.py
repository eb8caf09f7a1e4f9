"""Nonnegative factorisation of a matrix with missing entries."""

import dataclasses
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._support.conversion import as_tensor, has_masked_entries, is_sparse
from .._support.errors import whole_number
from .._support.parts import Data, replace
from .._support.tensors import broadcast, norm, ratio, scattered, spread, total
from ..linalg.cache import Memo
from ..linalg.products import matmul
from .base_problem import BaseProblem, Layout
from .run import Run
from .state import State


class Completion(BaseProblem, declares={"matrix": Data(2), "mask": Data(2, decides=False)}):
    """Minimise ½‖mask ∘ (UV − matrix)‖² over nonnegative U and V. Solved by `CompletionADMM`.

    The blocks are (X, Y, Z, U, V): free factors, the matrix with its gaps filled, and the
    nonnegative factors. The multiplier stacks those of X = U and Yᵀ = Vᵀ. After a solve to
    tolerance, differentiate `solution.state.product`, which is UV: the factors are not unique.

    Args:
        matrix: Shape (..., m, n). Unknown entries may hold anything, NaN included. The masked
            entries of a NumPy masked array are unknown whatever `mask` says.
        mask: True where the entry is known.
        rank: The inner size of the factors.
    """

    _is_completion = True

    def __init__(self, matrix: Any, mask: Any, rank: int) -> None:
        self.mask = (
            as_tensor(np.ma.filled(mask, 0) if has_masked_entries(mask) else mask, "mask") != 0
        )
        self.matrix, unmasked = _unmasked(matrix)
        self.rank = whole_number(rank, "rank")
        shape = broadcast(self.matrix.shape, self.mask.shape)
        if self.matrix.ndim < 2 or self.matrix.is_complex():
            raise ValueError(
                f"matrix must be real, with shape (..., m, n); got {self.matrix.dtype} of shape "
                f"{tuple(self.matrix.shape)}"
            )
        if shape is None or self.mask.shape[-2:] != self.matrix.shape[-2:]:
            raise ValueError(
                f"mask must have the matrix's shape {tuple(self.matrix.shape)}, batch dimensions "
                f"aside; got {tuple(self.mask.shape)}"
            )
        if unmasked is not None:
            self.mask = self.mask & unmasked.to(self.mask.device)
        (m, n), r = shape[-2:], self.rank
        self.layout = Layout(((m, r), (r, n), (m, n), (m, r), (r, n)), (m + n, r), shape[:-2])

    def objective(self, state: State) -> Tensor:
        """The objective at the nonnegative factors, for each sample."""
        run = Run(self, state)
        return norm(misfit(run.problem, run.start), 2).square() / 2

    def _for_run(
        self, example: Tensor, start: State | None, memo: Memo
    ) -> tuple[Self, list[Tensor]]:
        mask = self.mask.to(example.device)
        # From here on the unknown entries hold zero.
        matrix = torch.where(mask, self.matrix.to(example.real), 0)
        shapes = (*self.layout.shapes, self.layout.dual_shape)
        return replace(self, matrix=matrix, mask=mask), [matrix.new_empty(s) for s in shapes]

    def _first_state(self, examples: list[Tensor]) -> State:
        """Zero is a fixed point. These factors have a product of the data's size."""
        matrix, (m, n), r = self.matrix, self.matrix.shape[-2:], self.rank
        typical = ratio(norm(matrix, 2), total(self.mask, 2).to(matrix.dtype).sqrt())
        squared_size = spread(typical, 2) * 4 / r
        size = ratio(squared_size, squared_size.clamp(min=1e-30).sqrt())
        factors = size * scattered((m + n, r), matrix.dtype, matrix.device)
        X, Y = factors[..., :m, :], factors[..., m:, :].mT
        return State((X, Y, torch.where(self.mask, matrix, matmul(X, Y)), X, Y))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Completed(State):
    """The state of a completion that was solved to a tolerance.

    Attributes:
        product: UV. Unlike the factors it is unique, so its gradient can be held to a bound.
    """

    product: Tensor


def completed(state: State) -> Completed:
    return Completed(state.blocks, state.multiplier, product=matmul(*state.blocks[3:]))


def misfit(problem: BaseProblem, state: State) -> Tensor:
    """UV − matrix on the known entries of a prepared completion, and zero elsewhere."""
    assert isinstance(problem, Completion)
    return torch.where(problem.mask, matmul(*state.blocks[3:]) - problem.matrix, 0)


def known_entries(matrix: Any) -> tuple[Tensor, Tensor]:
    """A matrix and its mask, where NaN, masked and, if it is sparse, unstored entries are gaps."""
    values, known = _unmasked(matrix)
    if is_sparse(matrix):
        if isinstance(matrix, Tensor):
            places = tuple(matrix.to_sparse_coo().coalesce().indices())
        else:
            places = tuple(
                torch.as_tensor(i).long() for i in (matrix.tocoo().row, matrix.tocoo().col)
            )
        known = torch.zeros_like(values, dtype=torch.bool)
        known[places] = True
    return values, ~values.isnan() if known is None else known & ~values.isnan()


def _unmasked(matrix: Any) -> tuple[Tensor, Tensor | None]:
    if not has_masked_entries(matrix):
        return as_tensor(matrix, "matrix"), None
    array = np.ma.asarray(matrix)
    return as_tensor(array.filled(0), "matrix"), as_tensor(~np.ma.getmaskarray(array), "mask")
