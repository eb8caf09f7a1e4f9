"""The units in which a run's entries are comparable."""

import torch
from torch import Tensor

from .._support.tensors import spread, tensor_like
from ..core.run import Run
from ..operators.base import Diagonal, Normal, Operator, number_of
from ..operators.estimates import diagonal_of


def column_weights(run: Run, block: int, weights: Operator | None) -> Tensor:
    """The diagonal of AᴴWA, with a typical value in place of zeros."""
    A, example = run.operators[block], run.examples[block]

    def compute() -> Tensor:
        if (number := number_of(A)) is not None and weights is None:
            return tensor_like(number**2 or 1.0, example)
        gram = (
            Normal(A, weights) if A._offers_matrix else A._weighted_gram(weights or Diagonal(1.0))
        )
        return filled(tensor_like(diagonal_of(gram, example), example), example.ndim)

    return run.memo.get(("columns", block), (A, weights), compute)


def geometric_mean(values: Tensor, ndim: int, otherwise: float = 1.0) -> Tensor:
    """Over each sample's positive and finite entries."""
    logs, dims = values[(None,) * max(ndim - values.ndim, 0)].log(), tuple(range(-ndim, 0))
    return (
        logs.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(dims).exp().nan_to_num(otherwise)
    )


def filled(values: Tensor, ndim: int) -> Tensor:
    """With the geometric mean in place of zeros."""
    return torch.where(values > 0, values, spread(geometric_mean(values, ndim), ndim))
