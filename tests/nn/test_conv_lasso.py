"""Convolutional sparse coding, against the lasso on the matrix of torch's own convolution."""

import pytest
import skimage
import torch
from torch.nn import functional

import torchadmm as ta

from ..helpers import close, randn

CASES = {
    "plain": ((2, 13, 11), 3, {}),
    "many channels": ((5, 8, 7), 3, {"weight": 2.0}),
    "even": ((1, 15, 14), (4, 2), {}),
    "strided": ((3, 14, 17), 5, {"stride": 2}),
    "two strides": ((1, 23, 24), 4, {"stride": (3, 1), "nonnegative": True}),
    "circular": ((2, 12, 11), 3, {"padding_mode": "circular"}),
    "circular, strided": ((1, 21, 24), 5, {"padding_mode": "circular", "stride": 2}),
    "a weight for each filter": (
        (1, 14, 14),
        3,
        {"weight": torch.linspace(0.3, 1, 4)[:, None, None]},
    ),
    "smaller than a filter": ((2, 3, 2), 5, {}),
    "signal": ((2, 120), 7, {"nonnegative": True}),
    "circular signal": ((1, 200), 9, {"padding_mode": "circular"}),
    "strided signal": ((3, 151), 6, {"stride": 3}),
}


def made(name, **changes):
    shape, size, options = CASES[name]
    kind = ta.nn.ConvLasso1d if len(shape) == 2 else ta.nn.ConvLasso2d
    return kind(shape[0], 4, size, **{"weight": 0.7} | options | changes).double(), randn(3, *shape)


def as_lasso(layer, y):
    """The same codes from a dense dictionary, whose transpose is torch's convolution."""
    ndim, size = y.ndim - 2, y[0].numel()
    padding = [k // 2 for k in layer.kernel_size[::-1] for _ in range(2)]
    mode = "constant" if layer.padding_mode == "zeros" else "circular"
    basis = functional.pad(torch.eye(size).double().reshape(size, *y.shape[1:]), padding, mode)
    rows = getattr(functional, f"conv{ndim}d")(basis, layer.filters, stride=layer.stride)
    weight = layer.weight.expand(rows.shape[1:]).flatten()
    lasso = ta.nn.Lasso(rows.flatten(1), weight, nonnegative=layer.nonnegative)
    return lasso(y.flatten(1)).unflatten(1, rows.shape[1:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CASES)
def test_codes_and_gradients_are_those_of_the_dense_lasso(name, dtype):
    layer, y = made(name)
    inputs, tol = (y.requires_grad_(), layer.filters), 1e-6 if dtype == torch.float64 else 1e-3
    found, wanted = layer(y.to(dtype)), as_lasso(layer, y)
    close(found, wanted, tol)
    assert (found == 0).equal(wanted == 0)
    along = torch.randn_like(wanted)
    for ours, theirs in zip(
        *(torch.autograd.grad((z * along).sum(), inputs) for z in (found, wanted)), strict=True
    ):
        assert (ours - theirs).norm() <= tol * theirs.norm()


@pytest.mark.parametrize("name", CASES)
def test_the_unrolled_layer_converges_to_the_same_codes(name):
    layer, y = made(name, iterations=1500)
    with torch.no_grad():
        close(layer(y), as_lasso(layer, y), 1e-3)


@pytest.mark.parametrize("mode", ["zeros", "circular"])
def test_dense_codes_are_left_to_admm_and_have_their_gradient(mode):
    layer, y = ta.nn.ConvLasso2d(6, 8, 3, 0.1, padding_mode=mode), torch.randn(2, 6, 9, 9)
    solution, wanted = layer.solve(y), as_lasso(layer.double(), y.double())
    assert solution.converged.all()
    assert solution.iterations.min() > 0
    close(solution.y, wanted, 0.02)
    found = layer(y.double())
    pair = [torch.autograd.grad(z.sum(), layer.filters)[0] for z in (found, wanted)]
    assert (pair[0] - pair[1]).norm() < 1e-5 * pair[1].norm()


@pytest.mark.parametrize("name", ["strided", "circular", "smaller than a filter"])
def test_the_unrolled_layer_has_exact_derivatives(name):
    layer, y = made(name, iterations=3)

    def codes(y, filters):
        return torch.func.functional_call(layer, {"filters": filters}, y)

    assert torch.autograd.gradcheck(codes, (y.requires_grad_(), layer.filters), fast_mode=True)


@pytest.mark.parametrize("step", [ta.IndefiniteADMM(0.3), ta.LinearizedADMM(0.3), ta.ADMM()])
@pytest.mark.parametrize("name", ["smaller than a filter", "circular"])
def test_a_named_step_reaches_the_same_codes(name, step):
    layer, y = made(name, step=step, tol=1e-6)
    with torch.no_grad():
        close(layer(y), as_lasso(layer, y), 1e-3)


@pytest.mark.parametrize("name", CASES)
def test_the_step_is_short_enough_for_the_largest_singular_value(name):
    layer, y = made(name)
    problem = layer.problem(y)
    D = problem.operators[1] if problem.operators[1].in_shape else problem.functions[0].A
    size = y[0].numel()
    top = torch.linalg.matrix_norm(
        D.adjoint(torch.eye(size).reshape(size, *y.shape[1:])).flatten(1), 2
    )
    assert top <= D.norm()


def test_one_layer_takes_any_size_and_batch():
    layer = ta.nn.ConvLasso2d(2, 3, 5, padding_mode="circular")
    for shape in [(2, 9, 30), (0, 2, 8, 8), (2, 3, 2, 1, 2), (1, 2, 40, 40)]:
        assert layer(torch.randn(shape)).shape == (*shape[:-3], 3, *shape[-2:])


@pytest.mark.parametrize("iterations", [None, 4])
def test_dead_filters_and_blank_pictures_give_zeros(iterations):
    layer, y = made("plain", iterations=iterations)
    layer.filters.data[1], y[0] = 0, 0
    codes = layer(y)
    assert not codes[0].any()
    assert not codes[:, 1].any()
    assert torch.autograd.grad(codes.sum(), layer.filters)[0].isfinite().all()


def test_a_sample_that_is_not_finite_spoils_only_itself():
    layer, y = made("plain")
    y[1, 0, 0, 0] = torch.nan
    with pytest.warns(ta.ConvergenceWarning, match="1 not finite"), torch.no_grad():
        close(layer(y)[::2], layer(y[::2]))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"in_channels=2, height, width"):
        ta.nn.ConvLasso2d(2, 3, 3)(torch.randn(4, 3, 8, 8))
    with pytest.raises(ValueError, match="padding_mode must be"):
        ta.nn.ConvLasso1d(2, 3, 3, padding_mode="reflect")
    with pytest.raises(ValueError, match="kernel_size must be one number"):
        ta.nn.ConvLasso1d(2, 3, (3, 3))


def test_a_warm_start_gives_the_same_codes_and_gradients():
    layer, y = ta.nn.ConvLasso1d(2, 3, 5).double(), randn(3, 2, 21)
    cold, warm = layer(y), layer(y, start=layer.solve(1.01 * y).state.detach())
    close(warm, cold, 1e-7)
    close(*(torch.autograd.grad(z.square().sum(), layer.filters)[0] for z in (warm, cold)), 1e-5)


def test_codes_as_dense_as_the_signal_are_exact_in_float32_too():
    """Their active filters are nearly dependent, so small slopes leave a large error."""
    y = torch.tensor(skimage.data.camera()[100:132, 200:232]).float().reshape(2, 1, -1) / 10
    torch.manual_seed(1)
    layer, found = ta.nn.ConvLasso1d(1, 8, 9), []
    for dtype in (torch.float32, torch.float64):
        codes = layer.to(dtype)(y.to(dtype))
        found.append((codes, torch.autograd.grad(codes.square().sum(), layer.filters)[0]))
    for single, double in zip(*found, strict=True):
        assert (single - double).abs().max() < 2e-3 * double.std()
