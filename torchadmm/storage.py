"""Model files that stand alone and cannot run code.

A file holds public class names, their constructor arguments and the state dict. All three are
covered by the compatibility promise. State dicts of earlier releases are adapted as they are
loaded, by `nn/migration.py`.
"""

import inspect
import math
import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import functions, nn, operators, steps
from ._support.archives import nodes, read_archive
from ._support.atomic import replacing
from ._support.errors import as_tuple
from ._support.extras import MissingExtra
from ._support.precision import is_inexact
from .functions.base import Centred, Composed, Scaled, Sum
from .functions.quadratic import Negated
from .operators.base import Adjoint, OperatorSum, Product
from .unrolling.unrolled import Unrolled

FORMAT_VERSION = 1

_MOST_ENTRIES = 2**28
"""In a shape that a file only states, and holds no values for."""
_MOST = {
    **{"depth": 2**17, "detectors": 2**16, "blocks": 2**11},
    **dict.fromkeys(("levels", "dim", "ndim"), 2**8),
}
"""Far beyond any use. With a larger count, building the model would exhaust time or memory."""
_FREE = {"iterations", "max_iterations", "k", "rank", "groups"}
"""Counts for which no constructor allocates anything."""

_CLASSES: dict[str, Any] = {
    **{c.__name__: c for c in (Sum, Scaled, Centred, Composed, Negated)},
    **{c.__name__: c for c in (Unrolled, OperatorSum, Product, Adjoint)},
    **{name: getattr(m, name) for m in (functions, nn, operators, steps) for name in m.__all__},
}


def save(module: torch.nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a step, an `Unrolled` or a layer of `ta.nn`. The file is complete or untouched.

    A module that holds your own classes or callables cannot be stored this way, since loading it
    would run code; save its `state_dict()` instead.
    """
    if not isinstance(module, torch.nn.Module):
        raise TypeError(f"module must be a step, a ta.Unrolled or a ta.nn layer; got {module!r}")
    content = {
        "format": "torchadmm",
        "version": FORMAT_VERSION,
        "module": _describe(module),
        "state": dict(module.state_dict()),
    }
    try:
        _check_sizes(content)
    except ValueError as error:
        raise ValueError(f"ta.load would refuse this module: {error}") from None
    with replacing(path) as file:
        torch.save(content, file)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` or `torchadmm fit` wrote, onto the CPU.

    Raises:
        ValueError: If the file is damaged, is not a torchadmm model, or is of a newer format.
        ImportError: If it needs an extra that is not installed.
    """
    content = _read(Path(path))
    if not isinstance(content, dict) or content.get("format") != "torchadmm":
        raise ValueError(
            f"{path} is not a torchadmm model file. Pass the model.pt that `torchadmm fit` or "
            "ta.save wrote, not a checkpoint or a state dict."
        )
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: there is no format version {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads; upgrade torchadmm"
        )
    try:
        _check_sizes(content)
        module = _build(content["module"])
        _check_kinds(module.state_dict(), content["state"])
        module.load_state_dict(content["state"], assign=True)
        _tie(module)
    except MissingExtra:
        raise
    except Exception as error:  # Constructors expect a caller's mistakes, not arbitrary values.
        raise ValueError(f"{path} is damaged: {error}") from error
    return module


def _check_sizes(content: dict[str, Any]) -> None:
    """Constructors allocate what they are told to, before the state dict could contradict them."""
    lengths = {length for tensor in content["state"].values() for length in tensor.shape}
    layers = {k.partition("step.layers.")[2].partition(".")[0] for k in content["state"]}
    lengths.add(len(layers - {""}))
    for key, value in nodes(content):
        entries, most = 1, _MOST.get(key, _MOST_ENTRIES)
        if isinstance(value, Tensor) and value.layout == torch.strided:
            entries = math.prod(max(n, 1) for n in value.shape)
            most = max(most, value.untyped_storage().nbytes())
        elif isinstance(value, Tensor):
            entries = max(value.shape, default=1)
        elif key not in _FREE:
            entries = math.prod(max(abs(n), 1) for n in as_tuple(value) if isinstance(n, int))
        if entries > most:
            raise ValueError(f"its {key} is implausibly large")
        if key == "arguments":
            for name in {"depth", "width"} & set(value):
                if value[name] not in lengths:
                    raise ValueError(f"no tensor has its {name} of {value[name]!r}")


def _check_kinds(built: dict[str, Tensor], stored: dict[str, Tensor]) -> None:
    """Compare dtypes and layouts, since `load_state_dict` compares only shapes."""
    for key in built.keys() & stored.keys():
        first, second = built[key], stored[key]
        kinds = {(t.layout, t.is_floating_point(), t.is_complex()) for t in (first, second)}
        if len(kinds) > 1 or (second.is_floating_point() and second.element_size() < 2):
            raise ValueError(f"its {key} has the wrong dtype or layout")
        # Only the constructor has checked its labels and masks, and derived sizes from them.
        if not is_inexact(first) and first.layout == torch.strided and not first.equal(second):
            raise ValueError(f"its two copies of {key} differ")


def _tie(module: torch.nn.Module) -> None:
    """Parameters that were one when they were saved share their memory, and become one again."""
    first: dict[Any, torch.nn.Parameter] = {}
    for child in module.modules():
        for name, p in list(child.named_parameters(recurse=False, remove_duplicate=False)):
            if p.layout == torch.strided and p.numel():
                place = (p.data_ptr(), p.shape, p.stride(), p.dtype)
                child.register_parameter(name, first.setdefault(place, p))


def _read(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    try:
        return read_archive(path)
    except PermissionError:
        raise
    except pickle.UnpicklingError:
        # torch's own message advises turning the protection off.
        raise ValueError(
            f"{path} is not a torchadmm model file: it is damaged, or holds objects whose "
            "loading could run code"
        ) from None
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a torchadmm model file: {error}"
        ) from error


def _describe(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value if isinstance(value, torch.nn.Parameter) else value.detach()
    if isinstance(value, tuple):
        return tuple(_describe(item) for item in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, (np.generic, np.ndarray)):
        return value.item()  # The safe loader would refuse a NumPy number.
    name = type(value).__name__
    if _CLASSES.get(name) is not type(value) or not getattr(value, "_self_contained", True):
        raise TypeError(
            f"ta.save stores no code, so it cannot store {name}; "
            "use torch.save(module.state_dict(), path)"
        )
    if isinstance(value, Unrolled):
        layers = value.layers[:1] if value.tied else value.layers
        return {
            "class": name,
            "layers": [_describe(s) for s in layers],
            "depth": value.depth,
            "tied": value.tied,
            "copies": [[_describe(item) for item in own] for own in value.copies],
        }
    if hasattr(value, "_constructor_arguments"):
        arguments = value._constructor_arguments()
    else:
        arguments = {key: getattr(value, key) for key in inspect.signature(type(value)).parameters}
    return {"class": name, "arguments": {key: _describe(v) for key, v in arguments.items()}}


def _build(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    if description["class"] == "Unrolled":
        return _unrolled(description)
    arguments = {key: _build(value) for key, value in description["arguments"].items()}
    kind = _CLASSES[description["class"]]
    for name, parameter in inspect.signature(kind).parameters.items():
        if parameter.annotation in (bool, bool | None):
            bool(arguments.get(name))  # An array in its place would fail only in a call.
    return kind(**arguments)


def _unrolled(description: dict[str, Any]) -> Unrolled:
    layers = [_build(layer) for layer in description["layers"]]
    (step,) = layers if description["tied"] else [layers]
    net = Unrolled(step, description["depth"], description["tied"])
    if copies := [[_build(item) for item in own] for own in description.get("copies", ())]:
        kinds = {tuple(type(item) for item in own) for own in copies}
        learned = all(isinstance(item, (torch.nn.Parameter, torch.nn.Module)) for item in copies[0])
        if len(copies) != net.depth or len(kinds) > 1 or not learned:
            raise ValueError("its layers' copies do not match")
        net.copies = torch.nn.ModuleList(map(torch.nn.ParameterList, copies))
    return net
