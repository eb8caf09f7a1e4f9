"""Implicit gradients."""

import contextlib

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import TWO_BLOCK_STEPS, close, definite, randn


def gradcheck(function, *inputs):
    return torch.autograd.gradcheck(function, [t.requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("kind", [*TWO_BLOCK_STEPS, lambda: None])
def test_in_the_target_the_weight_b_and_the_operators(kind):
    def solution(A, y, log_weight, B, b):
        problem = ta.Problem([fn.LeastSquares(A, y), fn.L1(log_weight.exp())], [B / 2, -1], b)
        state = ta.solve(problem, kind(), tol=1e-12).state
        return torch.cat([*state.blocks, state.multiplier], -1)

    assert gradcheck(solution, randn(5, 3), randn(2, 5), randn(4) - 1, randn(4, 3), randn(4))


@pytest.mark.parametrize("step", [None, ta.IndefiniteALM()])
def test_with_one_block(step):
    def solution(A, b):
        return ta.solve(ta.Problem([fn.L1()], [A], b), step, tol=1e-12).x

    assert gradcheck(solution, randn(2, 4), randn(2))


def test_with_three_blocks_and_an_inner_iteration():
    def solution(B, b):
        functions = [fn.Quadratic(1.0), fn.L1(0.1) + fn.NonNegative(), fn.Huber()]
        return torch.cat(ta.solve(ta.Problem(functions, [1, B, 2], b), tol=1e-12).state.blocks)

    assert gradcheck(solution, randn(4, 3), randn(4))


def test_through_a_closure_and_complex_data():
    def closure(center):
        loss = fn.Smooth(lambda x: (x - center).cosh().sum(-1), 3)
        return ta.solve(ta.Problem([loss, fn.L1(0.3)]), tol=1e-12).y

    def complex_lasso(A, y):
        return ta.nn.Lasso(A, 0.4, tol=1e-12)(y)

    assert gradcheck(closure, randn(3))
    assert gradcheck(
        complex_lasso, randn(4, 5, dtype=torch.complex128), randn(4, dtype=torch.complex128)
    )


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-4), (torch.float64, 1e-7)])
@pytest.mark.parametrize("scale", [1.0, 1e4])
def test_the_lasso_gradient_is_the_closed_form_on_the_support(dtype, tol, scale):
    A, y = scale * randn(20, 40, dtype=dtype) / 4, randn(20, dtype=dtype).requires_grad_()
    x, direction = ta.nn.Lasso(A, 0.8 * scale)(y), scale * randn(40, dtype=dtype)
    x.backward(direction)
    active = A[:, x != 0].double()
    close(y.grad, active @ torch.linalg.solve(active.T @ active, direction[x != 0].double()), tol)


@pytest.mark.parametrize("iterations", [None, 5])
def test_an_orthonormal_dictionary_has_a_gradient(iterations):
    def code(A, y):
        return ta.nn.Lasso(A, 0.3, iterations=iterations, tol=1e-12)(y)

    assert gradcheck(code, torch.linalg.qr(randn(4, 4)).Q, randn(4))


def test_the_qp_layer_in_all_its_data():
    def solution(P, q, A, b):
        lower = torch.cat([b[:1], b.new_full((2,), -torch.inf)])
        return ta.nn.QP(P, A, tol=1e-12)(q, lower=lower, upper=b)

    assert gradcheck(solution, definite(4), 3 * randn(2, 4), randn(3, 4), randn(3))


def test_total_variation_and_robust_pca():
    def deblurred(y, weight, kernel):
        return ta.nn.TotalVariation(weight, 1, kernel=kernel, tol=1e-12)(y)

    def low_rank(matrix):
        return ta.nn.RobustPCA(0.7, tol=1e-12)(matrix)[0]

    assert gradcheck(
        deblurred, randn(8), torch.tensor(0.2).double(), torch.tensor([0.1, 1, 0.2]).double()
    )
    assert gradcheck(low_rank, randn(4, 3))


def test_what_autograd_keeps_does_not_grow_with_the_iterations():
    A, y = randn(10, 20), randn(4, 10).requires_grad_()

    def kept(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            warns = (
                pytest.warns(ta.ConvergenceWarning)
                if "tol" in options
                else contextlib.nullcontext()
            )
            with warns:
                ta.nn.Lasso(A, step=ta.ADMM(1e4), **options)(y)
        return sum(sizes)

    assert kept(tol=1e-12, max_iterations=50) == kept(tol=1e-12, max_iterations=5000) > 0
    assert kept(iterations=100) > 1.9 * kept(iterations=50)


def test_a_backward_pass_that_does_not_converge_warns():
    y = randn(10).requires_grad_()
    with pytest.warns(ta.ConvergenceWarning, match="ran out"):
        x = ta.nn.Lasso(randn(10, 20), step=ta.ADMM(), max_iterations=3)(y)
    with pytest.warns(ta.ConvergenceWarning, match="backward pass"):
        x.sum().backward()


def test_a_solution_that_is_not_unique_has_a_bounded_gradient():
    A = torch.nn.Parameter(torch.randn(5, 3).repeat(1, 2))
    x = ta.nn.Lasso(A)(torch.randn(5))
    with pytest.warns(ta.ConvergenceWarning, match="damped"):
        x[:3].sum().backward()
    assert 0 < A.grad.norm() < 1e3
