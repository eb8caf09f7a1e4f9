"""Writing and reading last.ckpt."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchadmm._support.archives import check_archive, read_tensors
from torchadmm._support.atomic import replacing
from torchadmm._support.precision import is_inexact

RESTART = "Resume from a sound last.ckpt, or start again with --overwrite and without --ckpt_path."


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own write is a copy, and so not atomic, if the temporary folder is elsewhere."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            torch.save(checkpoint, file)


def read_checkpoint(path: Path) -> dict[str, torch.Tensor]:
    """Its module's state."""
    if not path.is_file():
        raise FileNotFoundError(f"--ckpt_path: there is no file {path}")
    try:
        with path.open("rb") as file:
            check_archive(file)
            content = read_tensors(file)
        state = dict(content["state_dict"])
        kept = [own["weights"] for own in content["callbacks"].values() if "weights" in own]
        if not content["optimizer_states"] or any(_kinds(w) != _kinds(state) for w in kept):
            raise ValueError
        if not all(type(key) is str and t.layout == torch.strided for key, t in state.items()):
            raise ValueError
        return state
    except PermissionError:
        raise
    except Exception:
        raise ValueError(f"{path} is damaged or not a checkpoint. {RESTART}") from None


def _kinds(state: dict[str, torch.Tensor]) -> dict[str, tuple[torch.Size, torch.layout]]:
    return {key: (value.shape, value.layout) for key, value in state.items()}


def check_resumable(module: torch.nn.Module, stored: dict[str, torch.Tensor], path: object) -> None:
    """Loading would put the checkpoint's data in the place of what was asked for."""
    remedy = "Give the settings of that run, or start a new one without --ckpt_path."
    for key, buffer in module.named_buffers():
        value = buffer if is_inexact(buffer) else buffer.double()
        known = stored.get(key, value)
        if known.shape != value.shape or (known.to(value) - value).norm() > 1e-5 * value.norm():
            name = key.rpartition(".")[2].rpartition("_")[2].replace("dictionary", "matrix")
            drawn = "; a drawn one follows seed_everything" * (name == "matrix")
            raise ValueError(f"{path} was trained with another {name}{drawn}. {remedy}")
    if _kinds(module.state_dict()) != _kinds(stored):
        raise ValueError(f"{path} holds a network of another depth or kind. {remedy}")
