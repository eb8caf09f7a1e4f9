"""`layer.solve`, and starting from its state."""

import copy
import io

import pytest
import torch
from sklearn import datasets
from torch.nn.functional import normalize
from torch.utils import _pytree

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op

from ..helpers import close, randn


def covariances():
    samples = randn(2, 30, 6) * torch.logspace(-1, 1, 6)
    return samples.mT @ samples / 30


LAYERS = {
    "Lasso": lambda **o: (ta.nn.Lasso(randn(10, 20), 0.3, **o), randn(3, 10), "y"),
    "SparseCoder": lambda **o: (
        ta.nn.SparseCoder(randn(10, 20), fn.GroupL1(0.5, 2), **o),
        randn(3, 10),
        "y",
    ),
    "QP": lambda **o: (ta.nn.QP(1.0, randn(9, 6), -1, 1, **o), 3 * randn(3, 6), "x"),
    "TotalVariation": lambda **o: (ta.nn.TotalVariation(0.3, **o), randn(2, 6, 6), "x"),
    "GraphicalLasso": lambda **o: (ta.nn.GraphicalLasso(0.1, **o), covariances(), "y"),
    "RobustPCA": lambda **o: (ta.nn.RobustPCA(**o), randn(2, 6, 5), "x"),
    "NonnegativeCompletion": lambda **o: (
        ta.nn.NonnegativeCompletion(1, **o),
        randn(2, 6, 5).abs(),
        "product",
    ),
}


def first(output):
    return output[0] if isinstance(output, tuple) else output


@pytest.mark.parametrize("name", LAYERS)
def test_solve_gives_the_output_and_its_gradient(name):
    layer, data, field = LAYERS[name]()
    solution, output = layer.solve(data.requires_grad_()), first(layer(data))
    assert solution.converged.all()
    close(getattr(solution.state, field), output)
    slopes = [
        torch.autograd.grad(x.square().sum(), data)[0]
        for x in (getattr(solution.state, field), output)
    ]
    close(*slopes, 1e-6)


@pytest.mark.parametrize("name", LAYERS)
def test_a_warm_start_is_shorter_and_gives_the_same(name):
    layer, data, _ = LAYERS[name]()
    start = layer.solve(data.clone().requires_grad_()).state
    moved = (data * (1 + 1e-4 * randn(*data.shape))).requires_grad_()
    fewer, usual = (layer.solve(moved, start=s).iterations.sum() for s in (start, None))
    assert fewer < usual or fewer == usual == 0  # The kernel needs none.
    warm, cold = first(layer(moved, start=start)), first(layer(moved))
    close(warm, cold, 1e-5)
    close(*(torch.autograd.grad(x.square().sum(), moved)[0] for x in (warm, cold)), 1e-3)


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "NonnegativeCompletion"])
def test_at_a_fixed_depth_a_start_continues_the_iteration(name):
    (short, data, _), _ = LAYERS[name](iterations=4), torch.manual_seed(0)
    long = LAYERS[name](iterations=8)[0]
    solution = short.solve(data)
    assert (solution.iterations == 4).all()
    close(first(short(data, start=solution.state)), first(long(data)))


def test_a_polished_start_is_polished_again_at_once():
    X = normalize(torch.tensor(datasets.load_digits().data).float())
    layer, y = ta.nn.Lasso(X[:256].T, 0.05), X[256:356]
    start, moved = layer.solve(y).state, y + 0.001 * torch.randn_like(y)
    warm = layer.solve(moved, start.detach())
    assert (warm.iterations == 0).all()
    assert (warm.finished_by == ta.Finisher.ACTIVE_SET).all()
    close(warm.y, layer(moved), 1e-5)


@pytest.mark.parametrize("copies", [False, True])
def test_the_state_carries_the_penalty(copies):
    image = torch.tensor(datasets.load_sample_image("china.jpg")[100:292:8, :192:8, 0] / 255)

    def problem(y):
        objective = fn.LeastSquares(1.0, y) + fn.GroupL1(0.05, dim=-3) @ op.FiniteDifference(
            (24, 24)
        )
        return ta.split(objective + fn.Box(0.3, 0.8) if copies else objective)

    state, moved = ta.solve(problem(image), tol=1e-4).state, problem(image + 0.006 * randn(24, 24))
    bare = ta.State(state.blocks, state.multiplier)
    tuned, untuned = (ta.solve(moved, tol=1e-4, start=s).iterations for s in (state, bare))
    assert tuned < untuned


def test_the_tuning_is_kept_by_copies_and_by_parts_of_the_batch():
    layer, data, _ = LAYERS["SparseCoder"]()
    state, file = layer.solve(data.requires_grad_()).state.detach(), io.BytesIO()
    torch.save(state, file)
    with torch.serialization.safe_globals([ta.State]):
        loaded = torch.load(io.BytesIO(file.getvalue()))
    assert not state.x.requires_grad
    assert _pytree.tree_map(lambda t: t[:1], state).tuning.equal(state.tuning[:1])
    assert all(torch.equal(s.tuning, state.tuning) for s in (loaded, copy.deepcopy(state)))


def test_a_start_may_come_from_one_sample_or_other_bounds():
    layer, data, _ = LAYERS["QP"]()
    close(layer(data, start=layer.solve(data[0]).state), layer(data), 1e-6)
    warm = layer.solve(data, layer.solve(data).state, upper=0.2)
    close(warm.x, layer(data, upper=0.2), 1e-6)
    with pytest.raises(ValueError, match="start"):
        layer(data[:2], start=warm.state)
    with pytest.raises(TypeError, match=r"solution\.state"):
        layer(data, start=warm)


@pytest.mark.parametrize("iterations", [None, 3])
@pytest.mark.parametrize("samples", [0, slice(1)])
def test_a_start_cannot_widen_a_layers_batch(samples, iterations):
    layer, data, _ = LAYERS["Lasso"](iterations=iterations)
    with pytest.raises(ValueError, match="same samples"):
        layer(data[samples], start=layer.solve(data).state)


def test_a_start_may_come_from_inference_mode():
    layer, data, _ = LAYERS["Lasso"]()
    with torch.inference_mode():
        start = layer.solve(data).state
    data.requires_grad_()
    close(*(torch.autograd.grad(layer(data, start=s).sum(), data)[0] for s in (start, None)), 1e-6)


def test_a_sample_that_once_failed_recovers():
    layer, data, _ = LAYERS["Lasso"]()
    with pytest.warns(ta.ConvergenceWarning, match="not finite"):
        start = layer.solve(data.index_fill(0, torch.tensor(1), torch.nan)).state
    close(layer(data, start=start), layer(data), 1e-6)


@pytest.mark.parametrize("history", [False, True])
def test_unchanged_data_stays_polished(history):
    layer, data, _ = LAYERS["QP"]()
    solution = layer.solve(data)
    for _ in range(2):
        solution = ta.solve(layer.problem(data), start=solution.state, history=history)
        assert (solution.finished_by == ta.Finisher.ACTIVE_SET).all()
        assert (solution.iterations == history).all()
    assert not history or len(solution.history.objective) == 1


@pytest.mark.parametrize("method", ["__call__", "solve"])
def test_a_warning_points_at_the_callers_line(method):
    layer, data, _ = LAYERS["SparseCoder"](max_iterations=1)
    with pytest.warns(ta.ConvergenceWarning) as caught:
        getattr(layer, method)(data)
    assert caught[0].filename == __file__
