"""The command on other people's consoles and devices, and with their damaged files."""

import io
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

import torchadmm as ta
from torchadmm_training import read_array
from torchadmm_training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
FIT = "fit --data.columns=20 --model.depth=2 --trainer.max_steps=2 --trainer.default_root_dir=run"
RECOVER = "recover model.pt y.npy --output x.npy"


@pytest.fixture(autouse=True)
def _with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ta.save(ta.nn.SparseRecovery(torch.eye(3), 2), "model.pt")
    np.save("y", np.ones((2, 3)))


def output(command, code=0, encoding="utf-8", terminal=False):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    stream.isatty = lambda: terminal
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        try:
            main(command.split())
            found = 0
        except SystemExit as stop:
            found = stop.code
    text = stream.buffer.getvalue().decode(encoding)
    assert (found, stream.errors) == (code, "strict"), text
    return text


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_help_and_messages_print_in_any_encoding(encoding):
    for command in ("--help", "fit --help", "fit --help-all", "recover --help", "evaluate --help"):
        text = output(command, 0, encoding)
        assert "usage" in text
        assert "\\u" not in text
        assert "\\x" not in text
    assert "\\u03b2\\u56fe.pt" in output("recover β图.pt y.npy --output x.npy", 2, encoding)
    assert "x\\u56fe.npy" in output("recover model.pt y.npy --output x图.npy", 0, encoding)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bars_are_for_terminals(terminal):
    assert ("\r" in output(RECOVER, terminal=terminal)) == terminal


@pytest.fixture
def _apple(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)


@pytest.mark.usefixtures("_apple")
def test_fit_passes_over_a_gpu_without_float64():
    text = output(FIT, terminal=True)
    assert "wrote run" in text
    assert "\r" in text


@pytest.mark.usefixtures("_apple")
@pytest.mark.parametrize(
    "command",
    [
        f"{FIT} --trainer.accelerator=mps",
        f"{FIT} --trainer.accelerator=gpu",
        f"{FIT} --trainer.accelerator=lightning.pytorch.accelerators.MPSAccelerator",
        f"{RECOVER} --device mps:0",
        "evaluate model.pt y.npy --device mps",
    ],
)
def test_asking_for_it_is_an_error(command):
    assert "no float64" in output(command, 2)


def test_a_damaged_checkpoint_is_named(tmp_path):
    assert "\r" not in output(FIT)
    sound = (tmp_path / "run/last.ckpt").read_bytes()
    resume = f"{FIT} --trainer.max_steps=4 --overwrite --ckpt_path=bad.ckpt"

    def best(content):
        return content["callbacks"]["BestModel"]

    for damage in [
        lambda c: c["state_dict"].update({"network.carry": 3}),
        lambda c: c["state_dict"].update({"network.matrix": torch.ones(10, 20).to_sparse()}),
        lambda c: c["optimizer_states"][0]["state"][0].update(exp_avg=torch.ones(77)),
        lambda c: c["optimizer_states"][0].update(param_groups=None),
        lambda c: c.update(loops=5),
        lambda c: best(c)["weights"].popitem(),
        lambda c: best(c).pop("error"),
    ]:
        content = torch.load(io.BytesIO(sound))
        damage(content)
        torch.save(content, "bad.ckpt")
        assert "bad.ckpt" in output(resume, 2).splitlines()[-1]
    place = sound.index(content["state_dict"]["network.matrix"].numpy().tobytes()[:16])
    (tmp_path / "bad.ckpt").write_bytes(sound[:place] + b"1" + sound[place + 1 :])
    assert "damaged" in output(resume, 2)

    (tmp_path / "run/model.pt").unlink()
    (tmp_path / "run/last.ckpt").write_bytes(sound)
    (tmp_path / "run/config.yaml").write_text("model: [")
    assert "config.yaml is damaged" in output(FIT, 2)


@pytest.mark.parametrize(
    ("pointers", "indices"), [([0, 1, 2], [0, 10**9]), ([0, 10**9, 2], [0, 1]), ([0, 10**9, 0], [])]
)
@pytest.mark.parametrize("name", ["A.pt", "A.npz"])
def test_a_sparse_data_file_with_bad_indices(name, pointers, indices):
    indices, values = np.array(indices, int), np.ones(len(indices))
    np.savez("A", format="csr", shape=(2, 2), data=values, indices=indices, indptr=pointers)
    A = torch.sparse_csr_tensor(pointers, indices, values, (2, 2), check_invariants=False)
    torch.save({"A": A}, "A.pt")
    with pytest.raises(ValueError, match="damaged"):
        read_array(name)
