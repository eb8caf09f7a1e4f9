"""Settings that would have no effect, or would spoil the model."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchadmm._support.archives import check_archive, read_tensors

from .data import RecoveryData
from .jobs import is_for_images
from .module import RecoveryModule

RESTART = "Resume from a sound last.ckpt, or start again with --overwrite and without --ckpt_path."


def idle_settings(config: Any) -> Iterator[str]:
    """A sentence for each one that was changed although the others leave it no say."""
    reasons = _idle_for_images() if is_for_images(config) else _idle_for_signals(config)
    for key, reason in reasons.items():
        group, name = key.split(".")
        owner = inspect.signature(RecoveryData if group == "data" else RecoveryModule)
        default = owner.parameters[name].default if name in owner.parameters else None
        if reason and config[key] != default:
            yield f"{key} has no effect: {reason}"


def _idle_for_images() -> dict[str, Any]:
    data = ("matrix", "signals", "measurements", "density", "rows", "columns", "refine_matrix")
    model = ("task", "step", "step_args", "diagonal", "per_coefficient", "weight", "reweighted")
    keys = [*(f"data.{name}" for name in data), *(f"model.{name}" for name in model)]
    return dict.fromkeys(keys, "it is for sparse signals") | {
        "data.patch_size": "whole images train on crops of data.crop_size"
    }


def _idle_for_signals(config: Any) -> dict[str, Any]:
    data, model = config.data, config.model
    files = [f"data.{key}" for key in ("signals", "measurements", "images") if data[key]]
    matrix, for_images = ["data.matrix"] * bool(data.matrix), "it needs a mask, kernel or blocks"
    return {
        "data.rows": matrix and "data.matrix sets the size",
        "data.columns": (matrix + files) and f"{(matrix + files)[0]} sets the size",
        "data.density": files and f"the signals come from {files[0]}",
        "data.patch_size": not data.images and "it is for data.images",
        "data.refine_matrix": not (data.signals and data.measurements)
        and "it is for measured pairs",
        "data.crop_size": for_images,
        "model.width": for_images,
        "model.weight": model.task != "solve" and 'it is for model.task "solve"',
    }


def check_precision(precision: object) -> None:
    if str(precision) in ("16-true", "bf16-true"):
        raise ValueError(
            f"trainer.precision {precision} would round the matrix and the parameters to three "
            "digits. The layers compute in float32 anyway, so leave it out."
        )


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
    for key, value in module.named_buffers():
        known = stored.get(key, value)
        if known.shape != value.shape or (known.to(value) - value).norm() > 1e-5 * value.norm():
            name = key.rpartition(".")[2].rpartition("_")[2].replace("dictionary", "matrix")
            drawn = "; a drawn one follows seed_everything" * (name == "matrix")
            raise ValueError(f"{path} was trained with another {name}{drawn}. {remedy}")
    if _kinds(module.state_dict()) != _kinds(stored):
        raise ValueError(f"{path} holds a network of another depth or kind. {remedy}")
