"""What earlier releases stored loads as a model file, as a state dict, and inside a larger one."""

import math

import pytest
import torch

import torchadmm as ta

from ..helpers import close
from ..test_storage import FIXTURES

OLD = {
    "sum of penalties, 0.1": ("format-1", "SparseCoder"),
    "Fourier, 0.2": ("format-1-networks", "Fourier"),
    "blocks, 0.2": ("format-1-networks", "blocks"),
}


def stored(name):
    """The model, a new layer like it, its state dict, and an input with its old output."""
    folder, stem = OLD[name]
    content = torch.load(path := FIXTURES / folder / f"{stem}.pt")
    y, x = torch.load(FIXTURES / f"{folder}-outputs.pt")[stem]
    model, given = ta.load(path), content["module"]["arguments"]
    arguments = model._constructor_arguments() | ({"snr": given["snr"]} if "snr" in given else {})
    return model, type(model)(**arguments).to(x.real.dtype), content["state"], y, x


@pytest.mark.parametrize("name", OLD)
def test_an_old_model_gives_its_old_output_however_it_is_loaded(name, tmp_path):
    model, layer, state, y, x = stored(name)
    ta.save(model, tmp_path / "again.pt")
    outer, keys = torch.nn.Sequential(layer), set(state)
    outer.load_state_dict({f"0.{key}": value for key, value in state.items()})
    layer.load_state_dict(state)
    for each in (model, ta.load(tmp_path / "again.pt"), outer):
        close(each(y), x, 1e-6)
    assert set(state) == keys


@pytest.mark.parametrize("name", ["Fourier, 0.2", "blocks, 0.2"])
def test_an_old_image_network_keeps_its_noise_until_a_newer_state_dict_is_loaded(name):
    _, net, state, y, x = stored(name)
    new = stored(name)[1]
    net.load_state_dict(state)
    assert net.snr == (math.inf if new.snr is None else new.snr)
    close(net.with_operator(net.operator)(y), x, 1e-6)
    with pytest.raises(ValueError, match="expects the noise that it was made for"):
        net(y, noise=0.1)
    net.load_state_dict(new.state_dict())
    assert net.snr == new.snr
    close(net(y), new(y), 0)
