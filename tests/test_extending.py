"""A user's functions and operators get what the library's own do."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from .core.test_factorisations import census
from .helpers import close, randn


class Soft(fn.Function):
    separable, weak_convexity = True, 0.0

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return (self.weight * x.abs()).sum(-1)

    def prox(self, v, t):
        return v.sign() * (v.abs() - t * self.weight).relu()


class PlainModule(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.25))

    def prox(self, v, t):
        return v.sign() * (v.abs() - t * self.weight).relu()


class FunctionFirst(fn.Function, nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.25))

    prox = PlainModule.prox


class ModuleFirst(PlainModule, fn.Function):
    pass


class Mix(op.Operator, nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.weight, self.in_shape, self.out_shape = nn.Parameter(matrix), (4,), (6,)

    def apply(self, x):
        return x @ self.weight.T


@pytest.mark.parametrize("iterations", [None, 4])
@pytest.mark.parametrize("kind", [PlainModule, FunctionFirst, ModuleFirst])
def test_modules_are_trained_and_follow_the_datas_precision(kind, iterations):
    A, y, weight = nn.Parameter(torch.randn(6, 4)), randn(3, 6), nn.Parameter(torch.tensor(0.25))
    theirs = ta.nn.SparseCoder(Mix(A.detach()), kind(), iterations=iterations)
    ours = ta.nn.Lasso(A, weight, iterations=iterations)
    close(theirs(y), ours(y), 1e-6)
    got, wanted = (torch.autograd.grad(m(y).sum(), list(m.parameters())) for m in (theirs, ours))
    for pair in zip(got, wanted, strict=True):
        close(*pair, 1e-4)
    visited = []
    copy.deepcopy(theirs).apply(visited.append)
    assert any(isinstance(module, Mix) for module in visited)
    assert ta.solve(
        ta.Problem([fn.LeastSquares(A.to("meta"), y.to("meta")), kind()]), iterations=1
    ).y.is_meta


def test_a_declared_gradient_is_enough():
    class Cosh(fn.Function):
        def gradient(self, x):
            return x.sinh()

    y = randn(2, 3)
    x = ta.solve(ta.Problem([Cosh(), fn.LeastSquares(1.0, y)])).x
    close(x.sinh() + x, y, 1e-7)


def test_declared_structure_spares_the_inner_iteration():
    class Reverse(op.Operator):
        in_shape = out_shape = (5,)

        def apply(self, x):
            return x.flip(-1)

        adjoint = apply

        def gram_operator(self):
            return op.Identity()

    class Delay(Reverse):
        gram_operator = op.Operator.gram_operator

        def apply(self, x):
            return x.roll(1, -1)

        def adjoint(self, y):
            return y.roll(-1, -1)

        def as_filter(self, example):
            return op.Filter(torch.fft.fft(self.apply(torch.eye(5).to(example)[:1, None])), 1, True)

    class Sum(op.Operator):
        in_shape = out_shape = (5,)

        def apply(self, x):
            return x.cumsum(-1)

        def as_matrix(self):
            return torch.ones(5, 5).tril().double()

    for A in (Reverse(), Delay(), Sum()):
        y, matrix = randn(5), A(torch.eye(5).double()).T
        problems = [ta.Problem([fn.LeastSquares(1.0, y), fn.L1(0.3)], [B, -1]) for B in (A, matrix)]
        close(*(ta.solve(p, ta.ADMM(), iterations=5).x for p in problems))
        short, long = (census(lambda k=k, p=problems[0]: ta.solve(p, iterations=k)) for k in (2, 9))
        assert long.count("scalar_dense") == short.count("scalar_dense")


def test_finished_samples_leave_a_users_function_too():
    sizes = []

    class Watched(Soft):
        def prox(self, v, t):
            sizes.append(len(v))
            return super().prox(v, t)

    A, y = randn(10, 20), randn(30, 10)
    close(
        ta.solve(ta.Problem([fn.LeastSquares(A, y), Watched(0.3)])).y, ta.nn.Lasso(A, 0.3)(y), 1e-6
    )
    assert any(1 < size < 30 for size in sizes)


def test_a_subclass_that_overrides_a_prox_is_heard():
    class Doubled(fn.L1):
        def prox(self, v, t):
            return super().prox(v, 2 * t)

    close(ta.ADMM()(ta.Problem([fn.LeastSquares(1.0, [8.0]), Doubled(1.0)])).y, [2])


def test_a_subclass_does_not_inherit_structure_that_it_has_changed():
    class Ridge(fn.LeastSquares):
        def prox(self, v, t):
            return super().prox(v / (1 + 5 * t), t / (1 + 5 * t))

    class Twice(op.Dense):
        def apply(self, x):
            return 2 * super().apply(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    class WithSubgradient(fn.L1):
        def gradient(self, x):
            return x.sign()

    A, y = randn(6, 4), randn(6)
    for theirs, ours in (
        (
            Ridge(A, y) + fn.NonNegative(),
            fn.LeastSquares(A, y) + fn.Quadratic(5.0) + fn.NonNegative(),
        ),
        (fn.LeastSquares(Twice(A), y), fn.LeastSquares(2 * A, y)),
    ):
        found = ta.solve(ta.Problem([theirs, WithSubgradient(0.3)]))
        close(found.y, ta.solve(ta.Problem([ours, fn.L1(0.3)])).y, 1e-6)


class Doubling:
    def apply(self, x):
        return 2 * super().apply(x)


class Cumulative(op.Operator):
    in_shape = out_shape = (6,)

    def __init__(self, _):
        pass

    def apply(self, x):
        return x.cumsum(-1)

    def adjoint(self, y):
        return y.flip(-1).cumsum(-1).flip(-1)

    def as_matrix(self):
        return torch.ones(6, 6).tril().double()


PARENTS = {
    op.Dense: lambda: [randn(6, 6)],
    op.SparseMatrix: lambda: [randn(6, 6).to_sparse()],
    op.Diagonal: lambda: [randn(6)],
    op.Identity: lambda: [1.5],
    op.Convolution: lambda: [randn(3), 6],
    op.FiniteDifference: lambda: [6],
    op.DCT: lambda: [6],
    Cumulative: lambda: [None],
}


@pytest.mark.parametrize("parent", PARENTS)
@pytest.mark.parametrize("by_mixin", [False, True])
def test_a_subclass_that_overrides_only_apply_gets_its_own_adjoint(parent, by_mixin):
    class Twice(parent):
        def apply(self, x):
            return 2 * super().apply(x)

    arguments, y = PARENTS[parent](), randn(6)
    kind = type("Mixed", (Doubling, parent), {}) if by_mixin else Twice
    theirs, ours = kind(*arguments), 2 * parent(*arguments)
    for term in (
        lambda A: fn.LeastSquares(A, A(y) + 1),
        lambda A: fn.L1(0.1) @ A,
        lambda A: fn.Affine(A, A(y.roll(1))),
    ):
        found, right = (
            ta.solve(ta.split(fn.LeastSquares(1.0, y) + term(A))) for A in (theirs, ours)
        )
        close(found.x, right.x, 1e-6)


def test_an_apply_that_autograd_cannot_follow_needs_an_adjoint():
    class Detached(op.Dense):
        def apply(self, x):
            return super().apply(x.detach())

    with pytest.raises(ValueError, match="cannot supply the adjoint of Detached"):
        ta.nn.Lasso(Detached(randn(4, 3)))(randn(4))


def test_a_subclass_with_another_gradient_is_not_solved_as_its_parent():
    class Ridge(fn.LeastSquares):
        def gradient(self, x):
            return super().gradient(x) + 5 * x

    A, y = randn(6, 4), randn(6)
    right = ta.solve(ta.Problem([fn.LeastSquares(A, y) + fn.Quadratic(5.0), fn.L1(0.3)]))
    close(ta.solve(ta.Problem([Ridge(A, y), fn.L1(0.3)])).y, right.y, 1e-6)


def test_a_users_step_is_given_a_problem():
    class Checked(ta.ADMM):
        def forward(self, problem, state):
            assert isinstance(problem, ta.Problem)
            assert problem.objective(state).shape == problem.functions[1](state.y).shape
            return super().forward(problem, state)

    assert ta.solve(ta.nn.Lasso(randn(6, 4)).problem(randn(2, 6)), Checked(3.0)).converged.all()


def test_each_layer_learns_its_own_copies_and_takes_its_own_step():
    filters, shrink, y = nn.Parameter(randn(2, 3)), PlainModule(), randn(4, 8)
    steps = [ta.ADMM(learn=True), ta.SymmetricADMM(), ta.LinearizedADMM()]
    net = ta.Unrolled(steps, 3, copies=[op.FilterBank(filters, 8), shrink])

    def problem(filters, shrink):
        return ta.Problem([fn.LeastSquares(1.0, y), shrink], [op.FilterBank(filters, 8), -1])

    with torch.no_grad():
        for k, (own, prior) in enumerate(net.copies):
            own += k
            prior.weight /= k + 1
    state = None
    for step, own in zip(steps, net.copies, strict=True):
        state = step(problem(*own), state)
    result = net(problem(filters, shrink))
    close(result.y, state.y)
    result.y.square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in net.copies.parameters())
    assert len(list(net.copies.parameters())) == 6
    close(ta.solve(problem(filters, shrink), net).x, ta.solve(problem(*net.copies[-1])).x, 1e-6)


WEIGHTED = {
    "Lasso": (lambda w, **k: ta.nn.Lasso(torch.randn(4, 6), w, **k), ()),
    "GraphicalLasso": (ta.nn.GraphicalLasso, ()),
    "GraphicalLasso, for each pair": (ta.nn.GraphicalLasso, (4, 4)),
    "RobustPCA": (ta.nn.RobustPCA, ()),
    "TotalVariation, for each pixel": (ta.nn.TotalVariation, (2, 4, 4)),
    "open deblurring": (
        lambda w, **k: ta.nn.TotalVariation(w, kernel=[[1.0, 0.5]], boundary="unknown", **k),
        (4, 4),
    ),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_a_ready_made_layer_can_learn_a_threshold_for_each_iteration(name):
    make, shape = WEIGHTED[name]
    weight, root = nn.Parameter(torch.full(shape, 0.05)), randn(2, 4, 4)
    layer = make(weight, step=ta.Unrolled(ta.ADMM(), 3, copies=weight), iterations=3)
    twin = copy.deepcopy(layer).double()
    twin.solve(root @ root.mT).y.square().sum().backward()
    assert len({float(p.grad.abs().sum()) for p in twin.parameters()}) == 3


def test_a_step_that_cannot_learn_is_said_to_be_so():
    layer = ta.nn.Lasso(torch.eye(2), step=ta.Unrolled(ta.ADMM(learn=True), 2))
    with pytest.warns(UserWarning, match="will not learn. Give iterations="):
        layer(torch.ones(2))
    with torch.no_grad(), warnings.catch_warnings(action="error"):
        layer(torch.ones(2))


def test_a_subclass_with_another_prox_map_gets_its_own_gradient():
    class Elastic(fn.L1):
        def prox_map(self, t):
            soft = super().prox_map(t)
            return lambda v: soft(v) / (1 + t)

    A, y = randn(6, 4), randn(6).requires_grad_()
    got, wanted = (
        torch.autograd.grad(ta.solve(ta.Problem([fn.LeastSquares(A, y), g])).y.sum(), y)[0]
        for g in (Elastic(0.1), fn.L1(0.1) + fn.Quadratic(1.0))
    )
    close(got, wanted, 1e-5)
