"""Each prox against brute force, and its gradient where that is delicate."""

import math

import numpy as np
import pytest
import torch

from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, randn

P = [[2.0, 0.5], [0.5, 1.0]]
ON_A_PLANE = [
    fn.Zero(),
    fn.L1([0.3, 1.1]),
    fn.MCP(0.7, 2.0),
    fn.MCP(torch.tensor(0.7), torch.tensor([0.5, 2.0])),
    fn.SCAD(0.5, 3.0),
    fn.SCAD(torch.tensor(0.5), torch.tensor([1.5, 3.0])),
    fn.Huber(1.5, 0.4),
    fn.GroupL1(0.8),
    fn.GroupL1([0.2, 0.9], [1, 0]),
    fn.LeastSquares([[1.0, 2.0]], [0.5]),
    fn.LeastSquares([[1.0, 2.0], [0, 1], [1, 1]], [0.5, 1, -1]),
    fn.LeastSquares(2.0, [0.5, 1]),
    fn.Quadratic(P, [0.3, -1]),
    fn.Smooth(lambda x: x.exp().sum(-1) + x.logsumexp(-1)),
    fn.NonNegative(),
    fn.Box([-0.5, 0.25], [1.0, math.inf]),
    fn.Ball(0.75),
    fn.Simplex(),
    fn.Sparse(1),
    fn.Boolean(),
    fn.L1(0.5) + fn.Box(0.25, 1),
    fn.L1(0.5) + fn.Ball(0.75),
    fn.L1(0.5) + fn.Quadratic(P),
    fn.L1([0.1, 1.0]) + fn.Sparse(1),
    fn.L1(0.2) + fn.Boolean(),
    fn.GroupL1(0.5) + fn.NonNegative(),
    fn.MCP(0.7, 2.0) + fn.Box(-0.5, 1),
    fn.SCAD(0.5, 2.5) + fn.Box(0.25, 1.5),
    fn.SCAD(0.5, 2.5) + fn.NonNegative(),
    fn.Sparse(1) + fn.NonNegative(),
    fn.Quadratic(P, [0.3, -1]) + fn.Box(-0.25, 0.25),
    fn.LeastSquares([[1.0, 2.0]], [0.5]) + fn.Simplex(),
    fn.Logistic([1, 0.2]),
    fn.Poisson([0, 1.5]),
    fn.Hinge([1, 0]),
    fn.Hinge([0.3, 0.5]),
    fn.Quantile([0.2, 1.0]),
    fn.Quantile(0.8, [0.5, -1]),
    fn.Entropy(),
    fn.Entropy() + fn.Box(0.25, 1),
    fn.Linear([0.3, -0.2]),
    fn.Linear([0.3, -0.2]) + fn.SecondOrderCone(),
    2 * fn.Linear(0.2) + fn.Ball(0.75),
    fn.SecondOrderCone(),
    fn.Affine([[1.0, 2.0], [-2, -4]], [0.5, -1]),
    fn.Affine([[1.0, 2.0]], 0.5) + fn.L1(0.3),
    fn.Affine([[1.0, 2.0]], 0.5) @ op.Diagonal([2.0, 1]),
    0.5 * fn.L1(),
    0 * fn.L1() + fn.NonNegative(),
    torch.tensor([0.5, 2.0]) * fn.Huber(),
    2 * fn.MCP(0.4, 3.0) + fn.Box(-0.5, 1),
    3 * (fn.LeastSquares([[1.0, 2.0]], [0.5]) + fn.L1(0.1)),
    fn.L1(0.5) @ op.DCT(2),
    fn.L1(0.5) @ op.Diagonal([2.0, 0.0]),
    fn.L1(0.3) @ [[1.0, -1.0], [2, 1], [0, 1]] + fn.NonNegative(),
    fn.Logistic([1, 0, 1]) @ [[1.0, -1.0], [2, 1], [0, 1]],
    fn.Quadratic(1.0, 0.3) @ [[1.0, -1.0]],
    fn.L1Ball(0.75),
    fn.L1Ball(0.75) + fn.NonNegative(),
    fn.L1Ball(math.inf) - fn.Linear([0.3, -0.2]),
    fn.L1(0.5).centred([0.25, -1]) + fn.Box(0, 1),
    fn.MCP(0.7, 2.0) + fn.Box(-0.5, 1).centred(0.25),
    fn.Box(-0.5, 1).centred([0.25, -1]) + fn.L1(0.5),
    fn.L1(0.5).centred([0.25, -1]) + fn.L1(0.2),
    fn.L1(0.3).centred([0.5, 0, 1]) @ [[1.0, -1.0], [2, 1], [0, 1]],
]
ON_A_PLANE += [f.centred([0.5, -0.25]) for f in ON_A_PLANE]
GRID = torch.cartesian_prod(*[torch.arange(-128, 129).double() / 32] * 2)


@pytest.mark.parametrize("t", [0.3, 1.0, 2.0, 4.5])
@pytest.mark.parametrize("f", ON_A_PLANE, ids=repr)
def test_no_point_of_a_grid_beats_the_prox(f, t):
    v = 1.2 * randn(25, 2)
    x = f.prox(v, t)
    reached = f(x) + (x - v).square().sum(-1) / (2 * t)
    best = (f(GRID) + torch.cdist(v, GRID).square() / (2 * t)).amin(-1)
    assert (reached <= best + 1e-10).all()
    close(f.prox(v, torch.full((25, 1), t, dtype=torch.float64)), x)


def test_values():
    x = torch.tensor([[0.2, -1.0, 5.0]], dtype=torch.float64)
    close(fn.L1(2)(x), [12.4])
    close(fn.MCP(1, 2)(x), [0.19 + 0.75 + 1])
    close(fn.SCAD(0.5, 3)(x), [0.1 + (3 - 1 - 0.25) / 4 + 0.5])
    close(fn.Huber(2, 1)(x), [0.04 + 1 + 9])
    close(fn.GroupL1(1, [0, 1, 1])(x), [0.2 + 26**0.5])
    close(fn.Nuclear(2)(x[0].diag()), 12.4)
    assert [float(s(x)) for s in (fn.Sparse(2), fn.Sparse(3), fn.NonNegative())] == [
        math.inf,
        0,
        math.inf,
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("t", [1e-8, 1e-2, 1.0, 1e3, 1e8])
def test_the_losses_solve_their_optimality_conditions_at_any_scale(t, dtype):
    v = torch.cat([sign * torch.logspace(-4, 6, 50, dtype=dtype) for sign in (-1, 1)])
    for label in (0.0, 0.3, 1.0):
        z = fn.Logistic(torch.full_like(v, label)).prox(v, t).double()
        gradient = (1 - label) * z.sigmoid() - label * (-z).sigmoid()
        step = (z - v + t * gradient) / (1 + t * z.sigmoid() * (-z).sigmoid())
        assert (
            step.abs()
            <= 30 * torch.finfo(dtype).eps * (1 + z.abs() + v.abs() + t * (0 < label < 1))
        ).all()
    z = fn.Poisson(torch.full_like(v, 3)).prox(v, t).double()
    assert ((z - v + t - 3 * t / z).abs() <= 30 * torch.finfo(dtype).eps * (z + v.abs() + t)).all()


def test_a_composed_monotone_map_is_pulled_back():
    M, A, x = randn(3, 3).triu(1), randn(3, 2), randn(2)
    close((2 * fn.AffineMap(M - M.T, 1.0) @ A)(x), 2 * A.T @ ((M - M.T) @ A @ x + 1))


def test_the_corrected_mcp_prox():
    close(fn.MCP(0.158, 2).prox([0.2], 0.079), [0.19523], 1e-5)


def test_sparse_keeps_magnitudes_not_values():
    close(fn.Sparse(1).prox([1.0, -3.0], 1), [0, -3])


@pytest.mark.parametrize(
    "f", [fn.L1(1), fn.GroupL1(1), fn.MCP(1, 1e12), fn.SCAD(1, 1e12), fn.Ball(4), fn.L1Ball(4)]
)
def test_complex_shrinkage_keeps_the_phase(f):
    close(f.prox(np.array([3 + 4j]), 1), [2.4 + 3.2j])


@pytest.mark.parametrize("f", [fn.Nuclear(0.8), fn.Rank(1)], ids=repr)
def test_no_sampled_matrix_beats_a_spectral_prox(f):
    v = randn(3, 2)
    x = f.prox(v, 0.7)
    near = x + 10 ** (-3 * torch.rand(5000, 1, 1)) * randn(5000, 3, 2)
    left, values, right = np.linalg.svd(near.numpy(), full_matrices=False)
    rivals = torch.cat([near, torch.tensor(left[..., :1] * values[..., :1, None] @ right[:, :1])])
    cost = [f(z) + (z - v).square().sum((-2, -1)) / 1.4 for z in (x, rivals)]
    assert cost[0] <= cost[1].min() + 1e-12


@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_resolvent_of_a_monotone_map(nonlinear):
    M, q, v = torch.tensor([[0.1, 3.0], [-3.0, 0.0]]).double(), randn(2), randn(5, 2)
    f = fn.Monotone(lambda x: x @ M.T + x**3 + q) if nonlinear else fn.AffineMap(M, q)
    x = f.prox(v, 0.6)
    close(x + 0.6 * f(x), v)


def matrices():
    torch.manual_seed(0)
    yield from (randn(4, 3), randn(3, 4), randn(3, 3, dtype=torch.complex128))
    yield randn(4, 1) @ randn(1, 3)


@pytest.mark.parametrize("v", list(matrices()))
def test_spectral_gradients(v):
    weight = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda v, w: fn.Nuclear(w).prox(v, 1), (v.requires_grad_(), weight)
    )
    assert torch.autograd.gradcheck(lambda v: fn.Rank(1).prox(v, 1), v)


@pytest.mark.parametrize("v", [torch.eye(3), torch.zeros(3, 3)])
def test_the_nuclear_prox_at_repeated_singular_values(v):
    assert torch.autograd.gradcheck(
        lambda v: fn.Nuclear(0.4).prox(v, 1), v.double().requires_grad_()
    )


@pytest.mark.parametrize("f", [*ON_A_PLANE, fn.Nuclear(), fn.Rank(1)], ids=repr)
def test_gradients_are_finite_at_zero(f):
    v = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    x = f.prox(v, 1.0) + v
    assert torch.autograd.grad(x.sum(), v)[0].isfinite().all()


def test_coinciding_bounds_keep_their_gradient():
    bound = torch.zeros(2, requires_grad=True)
    fn.Box(bound, bound).prox([-1.0, 1.0], 1).sum().backward()
    close(bound.grad, [1, 1])


def test_the_gradient_of_an_inner_iteration():
    def prox(A, v):
        return (fn.LeastSquares(A, [1.0, 2, 3]) + fn.NonNegative()).prox(v, 0.7)

    assert torch.autograd.gradcheck(prox, (randn(3, 4).requires_grad_(), randn(4).requires_grad_()))


@pytest.mark.parametrize("groups", [2, [0, 0, 1, 1, 2, 2]])
@pytest.mark.parametrize("wrap", [float, torch.tensor])
def test_a_group_is_kept_whole_at_no_weight_and_is_exactly_zero_at_a_large_one(groups, wrap):
    v = torch.tensor([0.0, 0, 0.3, -0.7, 3, 4])
    assert torch.equal(fn.GroupL1(wrap(0.0), groups).prox(v, 1.0), v)
    assert not fn.GroupL1(wrap(1e30), groups).prox(v, 1e30).any()
    shrunk = fn.GroupL1(wrap(1.0), groups).prox(v, 1.0)
    assert not shrunk[:4].any()
    close(shrunk[4:], [2.4, 3.2], 1e-6)
