"""Factorisations are reused, and never stale."""

import collections

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import TWO_BLOCK_STEPS, close, definite, randn


class Census(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.largest, self.entries = collections.Counter(), 0, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.calls[operation.overloadpacket.__name__] += 1
        result = operation(*args, **(kwargs or {}))
        # The block that primes the allocator is bytes, and is never touched.
        if (
            isinstance(result, torch.Tensor)
            and result.layout == torch.strided
            and result.dtype != torch.uint8
        ):
            self.largest = max(self.largest, result.numel())
            self.entries += 0 if operation.is_view else result.numel()
        return result

    def count(self, *words):
        return sum(n for name, n in self.calls.items() if any(word in name for word in words))


FACTORISING = ("svd", "eigh", "cholesky", "inv", "solve", "lu_")


def census(work):
    with Census() as seen:
        work()
    return seen


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_factorisation_serves_all_calls_layers_and_betas(dtype):
    A, net = randn(20, 50, dtype=dtype), ta.Unrolled(ta.ADMM(learn=True), 6)
    for k in range(6):
        net[k].beta = k + 1.0

    def twice():
        for _ in range(2):
            net(ta.Problem([fn.LeastSquares(A, randn(3, 20, dtype=dtype)), fn.L1(0.1)]))

    seen = census(twice)
    assert seen.count(*FACTORISING) == 1
    assert seen.largest < 50 * 50


def test_a_quadratic_with_an_operator_is_factorised_once_for_every_beta():
    problem = ta.Problem([fn.Quadratic(definite(4), randn(4)), fn.Box(-1, 1)], [randn(6, 4), -1])
    ta.ADMM(0.3)(problem)
    assert census(lambda: ta.solve(problem, ta.ADMM(7.0), iterations=5)).count(*FACTORISING) == 0


@pytest.mark.parametrize("kind", TWO_BLOCK_STEPS)
@pytest.mark.parametrize("learn", [False, True])
def test_an_iteration_is_two_products_and_reads_nothing(kind, learn):
    problem = ta.Problem([fn.LeastSquares(randn(20, 80), randn(3, 20)), fn.L1(0.1)])
    if kind is ta.MoreauADMM:
        problem = ta.Problem(problem.functions[::-1])
    step = kind(learn=learn)
    step(problem)
    short, long = (census(lambda k=k: ta.solve(problem, step, iterations=k)) for k in (5, 15))
    reads = ("scalar_dense", "equal", "nonzero")
    assert long.count(*reads, *FACTORISING) == short.count(*reads, *FACTORISING)
    # PredictionCorrection has a 2 × 2 product; a learned Moreau beta needs a search.
    extra = {ta.PredictionCorrection: 1, ta.MoreauADMM: 2 * learn}.get(kind, 0)
    assert sum(long.calls[k] - short.calls[k] for k in ("mm", "addmm")) == 10 * (2 + extra)


def edit_in_place(A):
    with torch.no_grad():
        A[0] *= 2


def edit_data(A):
    A.data[0] *= 2


def edit_through_numpy(A):
    A.detach().numpy()[0] *= 2


def optimiser_step(A):
    A.grad = torch.ones_like(A)
    torch.optim.SGD([A], 0.1).step()


@pytest.mark.parametrize("edit", [edit_in_place, edit_data, edit_through_numpy, optimiser_step])
def test_no_edit_leaves_a_stale_factorisation(edit):
    A, y = torch.nn.Parameter(randn(4, 4)), randn(4)

    def problem(A):
        return ta.Problem([fn.LeastSquares(A, y), fn.Quadratic(1.0, y)], [1, A])

    kept = problem(A)
    before = ta.solve(kept, ta.ADMM(), iterations=3).y
    edit(A)
    after = ta.solve(kept, ta.ADMM(), iterations=3).y
    close(after, ta.solve(problem(A.detach().clone()), ta.ADMM(), iterations=3).y, 1e-13)
    assert (after - before).abs().max() > 1e-3


def test_a_large_image_and_a_wide_sparse_matrix_stay_matrix_free():
    image = torch.rand(512, 512)
    assert census(lambda: ta.nn.TotalVariation(iterations=2)(image)).largest <= 2 * image.numel()
    indices = torch.stack([torch.randint(2000, (100_000,)), torch.arange(100_000)])
    A = torch.sparse_coo_tensor(
        indices, torch.randn(100_000), (2000, 100_000), check_invariants=True
    )
    y = torch.randn(2000, requires_grad=True)
    assert census(lambda: ta.nn.Lasso(A, iterations=2)(y).sum().backward()).largest <= 200_000


def test_precision_comes_from_the_data():
    A, y = np.arange(6).reshape(2, 3), np.array([1.0, 2.0])[::-1]
    step = ta.ADMM(0.1, learn=True)
    exact = step(ta.Problem([fn.LeastSquares(A, y), fn.L1(0.1)])).x
    close(exact, np.linalg.solve(A.T @ A + 0.1 * np.eye(3), A.T @ y), 1e-13)
    single = ta.Problem([fn.LeastSquares(A, torch.ones(2)), fn.L1(np.full(3, 0.1))])
    assert (exact.dtype, step(single).x.dtype) == (torch.float64, torch.float32)
    assert step(ta.Problem([fn.LeastSquares(A, [1, 2]), fn.L1(1)])).x.dtype == torch.float32
