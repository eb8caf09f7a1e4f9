"""Writing and reading last.ckpt."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchadmm._support.archives import read_archive
from torchadmm._support.atomic import replacing
from torchadmm._support.precision import is_inexact

_AGAIN = "start again with --overwrite and without --ckpt_path"
RESTART = f"Resume from an intact last.ckpt, or {_AGAIN}."


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes each checkpoint whole or not at all, with the `data_record` in it."""

    def __init__(self, record: dict[str, str]) -> None:
        self.record = record

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            torch.save(checkpoint | {"data": self.record}, file)

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        return _migrated(super().load_checkpoint(path, *arguments, **options))


def _migrated(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """0.3 kept the metrics in a callback of their own."""
    callbacks = checkpoint.get("callbacks", {})  # A spawned process hands back only weights.
    if table := callbacks.pop("MetricsTable", None):
        rows = {row[0]: ",".join(map(str, row)) + "\n" for row in table["rows"]}
        callbacks["BestModel"].update(rows=rows, stalls=callbacks["BestModel"]["idle"])
    return checkpoint


def data_record(settings: dict[str, Any], examples: Iterable[torch.Tensor]) -> dict[str, str]:
    """What the batches are drawn from. The values count, and not the names of their files."""
    digest = hashlib.sha256()
    for values in examples:
        digest.update(repr(values.shape).encode())
        digest.update(values.numpy().tobytes())
    record = {f"another data.{key}": repr(v) for key, v in settings.items() if key != "batch_size"}
    return record | {"other data than the files hold now": digest.hexdigest()}


class Checkpoint:
    """A checked last.ckpt, with its module's `state` and the `step` that it has reached."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(f"--ckpt_path: there is no file {path}")
        try:
            content = read_archive(path)
            state, record = dict(content["state_dict"]), dict(content.get("data", {}))
            self.step = int(content["global_step"])
            kept = [own["weights"] for own in content["callbacks"].values() if "weights" in own]
            if not content["optimizer_states"] or any(_kinds(w) != _kinds(state) for w in kept):
                raise ValueError
            if not all(type(key) is str and t.layout == torch.strided for key, t in state.items()):
                raise ValueError
        except PermissionError:
            raise
        except Exception:
            raise ValueError(
                f"{path} is damaged, or not a checkpoint of `fit`. {RESTART}"
            ) from None
        self.path, self.state, self._record = path, state, record

    def check_resumable(self, module: torch.nn.Module, record: dict[str, str]) -> None:
        """Raise unless it has this run's matrix, network and data. Lightning would not notice."""
        path, remedy = self.path, f"Give the settings and data of that run, or {_AGAIN}."
        changed = [key for key, ours in record.items() if self._record.get(key, ours) != ours]
        for key, buffer in module.named_buffers():
            value = buffer if is_inexact(buffer) else buffer.double()
            known = self.state.get(key, value)
            if changed and re.search(r"\.(covariance|prior\.)", key):  # These follow from the data.
                break
            if known.shape != value.shape or (known.to(value) - value).norm() > 1e-5 * value.norm():
                name = key.rpartition(".")[2].rpartition("_")[2].replace("dictionary", "matrix")
                drawn = "; a drawn one follows seed_everything" * (name == "matrix")
                raise ValueError(f"{path} was trained with another {name}{drawn}. {remedy}")
        if changed:
            raise ValueError(f"{path} was trained with {changed[0]}. {remedy}")
        # A buffer that it lacks is left to the layer's migration.
        ours, theirs = _kinds(module.state_dict()), _kinds(self.state)
        if not ours.items() >= theirs.items() or set(dict(module.named_parameters())) - set(theirs):
            raise ValueError(f"{path} holds a network of another depth or kind. {remedy}")


def _kinds(state: dict[str, torch.Tensor]) -> dict[str, tuple[torch.Size, torch.layout]]:
    return {key: (value.shape, value.layout) for key, value in state.items()}
