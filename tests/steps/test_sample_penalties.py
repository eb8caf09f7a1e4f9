"""A beta for each sample acts as that number would on the sample alone."""

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import ALL_STEPS, TWO_BLOCK_STEPS, close, lasso, problem_for, randn

BETAS = torch.tensor([[0.4], [1.0], [2.5]], dtype=torch.float64)


@pytest.mark.parametrize("kind", ALL_STEPS)
@pytest.mark.parametrize("learn", [False, True])
def test_iterates_and_gradients(kind, learn):
    A, y = randn(6, 6), randn(3, 6)
    # Its defaults follow a beta that is one number.
    options = {"gamma": 0.5, "tau": 0.8} if kind is ta.IndefiniteADMM else {}

    def last(beta, y, learn=False):
        step = kind(beta=beta, learn=learn, **options)
        return ta.Unrolled(step, 4)(problem_for(step, A, y)).x

    together = last(BETAS, y, learn)
    for k in range(3):
        close(together[k], last(BETAS[k].item(), y[k], learn), 1e-7)
    assert learn or torch.autograd.gradcheck(lambda b: last(b, y), BETAS.clone().requires_grad_())


@pytest.mark.parametrize("kind", TWO_BLOCK_STEPS)
def test_to_tolerance(kind):
    A, y = randn(6, 9), randn(3, 6).requires_grad_()
    problem = ta.Problem([fn.LeastSquares(A, y), fn.L1(0.3)])
    found, exact = ta.solve(problem, kind(beta=BETAS)).y, ta.solve(problem).y
    close(found, exact, 1e-5)
    close(*(torch.autograd.grad(x.square().sum(), y)[0] for x in (found, exact)), 1e-3)


@pytest.mark.parametrize("shape", [(3, 1), (3, 1, 1)])
def test_a_network_gives_the_penalties_of_images(shape):
    images, gain = randn(3, 4, 4), torch.nn.Linear(1, 1).double()
    beta = gain(images.std((1, 2))[:, None]).exp().reshape(shape)
    found = ta.nn.TotalVariation(0.2, step=ta.ADMM(beta), iterations=3)(images)
    close(
        found[1], ta.nn.TotalVariation(0.2, step=ta.ADMM(beta[1].item()), iterations=3)(images[1])
    )
    found.square().sum().backward()
    assert gain.weight.grad.abs() > 0


def test_one_problem_under_several_penalties():
    problem = lasso()
    found = ta.solve(problem, ta.ADMM(BETAS))
    assert len(found.iterations.unique()) > 1
    close(found.y, ta.solve(problem).y.expand(3, -1), 1e-6)


def test_a_wrong_batch_or_sign_is_refused():
    with pytest.raises(ValueError, match="beta has batch dimensions"):
        ta.ADMM(BETAS)(lasso(batch=(2,)))
    with pytest.raises(ValueError, match="beta must be positive"):
        ta.ProximalADMM(-BETAS)
