"""torch's private names are all there, and the library works without each."""

import subprocess
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad

import torchadmm as ta
from torchadmm._support import torch_internals as internals

from .helpers import close, randn

LOOKED_UP = [
    *("TRANSFORMS_ACTIVE", "IS_WRAPPED", "IS_VECTORISED", "ADD_BATCH", "REMOVE_BATCH"),
    *("DISPATCH_MODE", "FAKE", "HOOKS_ENABLED"),
]


@pytest.mark.parametrize("name", LOOKED_UP)
def test_torch_still_has_it(name):
    assert getattr(internals, name) is not None


def test_torch_still_has_the_private_attributes():
    assert getattr(forward_ad, internals.FORWARD_LEVEL) == -1
    assert getattr(torch.zeros(1).add_(1), internals.VERSION) == 1


@pytest.fixture
def without_them(monkeypatch):
    for name in LOOKED_UP:
        monkeypatch.setattr(internals, name, None)
    for name in ("FORWARD_LEVEL", "VERSION"):
        monkeypatch.setattr(internals, name, "_gone")


@pytest.mark.usefixtures("without_them")
def test_derivatives_of_every_kind_work_without_them():
    A, y = randn(6, 4), randn(6)
    layer = ta.nn.Lasso(A, 0.5)
    free = layer(y) != 0
    wanted = torch.zeros(4, 6).double().index_put((free,), A[:, free].pinverse())
    assert free.any()
    close(torch.autograd.functional.jacobian(layer, y), wanted, 1e-7)
    close(torch.func.jacrev(layer)(y), wanted, 1e-7)
    with torch.no_grad(), forward_ad.dual_level():
        close(forward_ad.unpack_dual(layer(forward_ad.make_dual(y, y))).tangent, wanted @ y, 1e-7)
    with pytest.raises(RuntimeError):  # Never a wrong number.
        torch.autograd.functional.jacobian(layer, y, vectorize=True)


@pytest.mark.usefixtures("without_them")
def test_fake_tensors_and_edits_are_noticed_without_them():
    real = torch.ones(2)
    with FakeTensorMode():
        assert internals.is_fake(real)
    assert not internals.is_fake(real)
    frozen = ta.nn.Frozen(ta.nn.Lasso(torch.eye(2), 0.0, iterations=40))
    frozen(real)
    frozen.layer.dictionary.mul_(2)
    close(frozen(real), [0.5, 0.5], 1e-4)


def test_none_is_needed_at_import():
    code = (
        "import torch\n"
        "del torch._C._functorch, torch._C._TorchDispatchModeKey, torch._C._get_dispatch_mode\n"
        "del torch._add_batch_dim, torch._C._autograd\n"
        "import torchadmm as ta\n"
        "print(float(ta.nn.Lasso(torch.eye(1), 1.0)(torch.tensor([3.0]))))"
    )
    found = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert float(found) == pytest.approx(2, 1e-3)
