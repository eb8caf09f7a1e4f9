"""Listing an operator's entries by applying it."""

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op
from torchadmm.operators.probing import as_sparse, explicit_entries

from ..helpers import close, randn


@pytest.mark.parametrize(
    "make",
    [
        lambda: op.FiniteDifference((7, 11)),
        lambda: op.FiniteDifference((4, 5, 2), periodic=False),
        lambda: op.Crop((20, 13), (15, 9)) @ op.Convolution(randn(5, 3), (20, 13)),
        lambda: op.FilterBank(randn(3, 7), 100),
        lambda: op.DCT(70),
        lambda: op.MatrixFree(lambda x: x + x.flip(-1), in_shape=90),
    ],
)
def test_the_matrix_acts_as_the_operator(make):
    A = make()
    x = randn(*A.in_shape)
    close(A(x).flatten(), explicit_entries(A, x, 0, 1e5) @ x.flatten().numpy())


def test_a_local_operator_takes_few_probes():
    calls = []
    A = op.MatrixFree(lambda x: calls.append(1) or x.diff(2), in_shape=5000, out_shape=4998)
    assert explicit_entries(A, randn(5000), 0, 1e5).nnz == 3 * 4998
    assert len(calls) <= 4


def test_what_is_dense_not_linear_or_batched_is_not_listed():
    x, gains = randn(300), randn(3, 1)
    assert explicit_entries(op.DCT(300), x, 0, 3000) is None
    assert explicit_entries(op.MatrixFree(torch.tanh, in_shape=300), x, 0, 3000) is None
    for batch_ndim in (0, 1):
        assert (
            explicit_entries(op.MatrixFree(lambda v: gains * v, in_shape=300), x, batch_ndim, 3000)
            is None
        )


def test_a_solve_never_loses_a_small_entry():
    A = op.MatrixFree(lambda x: x + 2e-5 * x.roll(1, -1), in_shape=50)
    assert as_sparse(A, torch.empty(50), 0, 500) is None
    assert as_sparse(A, torch.empty(50).double(), 0, 500).matrix.values().numel() == 100


def test_a_trend_filter_needs_no_matrix_to_be_factorised():
    calls = []
    D = op.MatrixFree(lambda x: calls.append(1) or x.diff(2), in_shape=500, out_shape=498)
    y, matrix = randn(500).cumsum(0), torch.eye(500).double().diff(2, dim=0)
    found, right = (
        ta.solve(ta.split(fn.LeastSquares(1.0, y) + fn.L1(50.0) @ A)) for A in (D, matrix)
    )
    close(found.x, right.x, 1e-6)
    assert len(calls) < 50
