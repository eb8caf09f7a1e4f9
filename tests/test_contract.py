"""What holds for every step and every layer."""

import copy
import io

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from .helpers import close
from .zoo import SIZE, data, train_once


@pytest.mark.parametrize("batch", [(1,), (SIZE,), (2, 3), (0,)])
def test_batch_shapes(make, batch):
    module, y = make().double(), data(*batch).double()
    result, single = module(y), module(data().double())
    assert result.shape == (*batch, *single.shape)
    if y.numel():
        close(result.flatten(0, -2)[-1], module(y.flatten(0, -2)[-1]), 1e-7)
    result.sum().backward()


def test_weights_for_each_sample_and_for_each_coordinate(make):
    y, weights = data(SIZE).double(), torch.linspace(0.1, 0.6, SIZE)
    close(make(weights[:, None]).double()(y)[2], make(weights[2]).double()(y[2]), 1e-7)
    close(make(weights).double()(y)[2], make(weights).double()(y[2]), 1e-7)


def test_input_may_be_strided_and_is_never_modified(make):
    module, y = make(), data(4).T.contiguous().T
    before, stored = y.clone(), copy.deepcopy(module.state_dict())
    first = module(y)
    assert first.equal(module(y))
    close(first, module(y.contiguous()), 1e-4)
    assert y.equal(before)
    assert all(value.equal(stored[key]) for key, value in module.state_dict().items())


def test_copies_casts_and_state_dicts_after_a_forward_pass(make):
    module, other, y = make(), make(0.5, seed=7), data(2)
    train_once(module, y)
    expected, file = module(y), io.BytesIO()
    other(y)
    other.load_state_dict(module.state_dict())
    torch.save(module, file)
    file.seek(0)
    for twin in (other, copy.deepcopy(module), torch.load(file, weights_only=False)):
        assert twin(y).equal(expected)
    result = module.double()(y.double())
    assert result.dtype == torch.float64
    close(result, expected, 2e-3)
    close(module.to(torch.float32)(y), expected, 1e-4)


def test_inference_mode_and_then_two_training_steps(make):
    module, y = make(), data(3)
    with torch.inference_mode():
        before = module(y)
    assert train_once(module, y) > 0
    assert train_once(module, y) > 0
    assert not module(y).equal(before)


def test_zero_input_has_finite_gradients(make):
    y = torch.zeros(2, SIZE, requires_grad=True)
    train_once(make(), y)
    assert y.grad.isfinite().all()


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_and_half_precision(make, half):
    module, y = make(), data(3).to(half)
    expected = module(y.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert module(y.float()).equal(expected)
        loss = module(y).float().square().mean()
    assert all(
        g is None or g.isfinite().all()
        for g in torch.autograd.grad(loss, [*module.parameters()], allow_unused=True)
    )
    close(module(y).float(), expected, 2e-2)
    close(module.to(half)(y).float(), expected, 0.15)


def test_other_default_dtypes_and_devices_do_not_matter(make):
    module, y = make(), data(3)
    expected = module(y)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            result = module(y)
            result.sum().backward()
    finally:
        torch.set_default_dtype(torch.float32)
    assert result.equal(expected)


def ten_bits(t):
    return ((t.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class RoundedProducts(TorchDispatchMode):
    """Like TF32, it drops bits of a float32 product's factors whenever the flag allows that."""

    def __torch_dispatch__(self, func, kinds, args=(), kwargs=None):
        if "mm" in func.__name__ and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = tree_map_only(
                torch.Tensor,
                lambda t: ten_bits(t) if t.dtype == torch.float32 else t,
                args,
            )
        return func(*args, **(kwargs or {}))


class RoundedOnce(TorchDispatchMode):
    """Rounds a float32 product or SVD once, so that the order of a CPU's sums has no say in it."""

    OPERATIONS = ("mm", "bmm", "mv", "addmm", "baddbmm", "addmv", "_linalg_svd")

    def __torch_dispatch__(self, func, kinds, args=(), kwargs=None):
        name, kwargs = func.__name__.removesuffix(".default"), kwargs or {}
        if name not in self.OPERATIONS or args[0].dtype != torch.float32:
            return func(*args, **kwargs)
        result = func(*tree_map_only(torch.Tensor, torch.Tensor.double, args), **kwargs)
        return tree_map_only(torch.Tensor, torch.Tensor.float, result)


def test_results_and_gradients_ignore_the_tf32_flag(make):
    def passes(dtype=torch.float32):
        module, y = make(), data(3).to(dtype).requires_grad_()
        result = (module.double() if y.dtype == torch.float64 else module)(y)
        result.square().sum().backward()
        return [result, y.grad, *(p.grad for p in module.parameters() if p.grad is not None)]

    with RoundedOnce():
        expected = passes()
    flags = torch.backends.cuda.matmul
    before, flags.fp32_precision = flags.fp32_precision, "tf32"
    try:
        with RoundedOnce():
            unrounded = passes()
            with RoundedProducts():
                found = passes()
        assert flags.fp32_precision == "tf32"
    finally:
        flags.fp32_precision = before
    exact = passes(torch.float64) if hasattr(make(), "basis") else expected
    for got, same, wanted, right in zip(found, unrounded, expected, exact, strict=True):
        close(same, wanted, 0)
        # A network for signals amplifies float32's own rounding, which is then the measure.
        close(got, wanted, 2e-5 + 2 * (wanted - right).abs().max().item())


def test_detached_parameters_act_like_trained_ones(make):
    module, y = make(), data(2)
    detached = {name: value.detach().clone() for name, value in module.named_parameters()}
    close(torch.func.functional_call(module, detached, y), module(y), 1e-5)
