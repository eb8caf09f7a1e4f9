"""Keeps a layer's data as parameters and buffers, so that it follows `.to()` and the state dict."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .._support.conversion import as_scalar, is_sparse
from .._support.parts import Data, Part, Weight, describe, members, replace
from ..operators.base import as_operator


class Holder(nn.Module):
    """A module whose constructor arguments can be read back as attributes of the same name.

    The tensors of a function or operator are kept under the path to them, as `penalty_weight`.
    A weight that the layer holds itself lives in `raw_<name>`. Both read back within their range.
    """

    def __init__(self) -> None:
        super().__init__()
        self._held: dict[str, Part | Weight] = {}

    def _hold(self, name: str, value: Any, weight: Weight | None = None) -> None:
        """Keep a number, an array, a parameter, or a function or operator made of them."""
        if isinstance(value, Part) and not isinstance(value, nn.Module):
            self._held[name] = self._strip(name, value)
        elif value is None or isinstance(value, nn.Module):
            setattr(self, name, value)
        else:
            value = as_scalar(value, name) if weight is None else weight.checked(value, name)
            value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
            if weight is not None:
                self._held[name] = weight
            self._register(name if weight is None else f"raw_{name}", value)

    def _hold_matrix(self, name: str, value: Any) -> None:
        """A sparse one stays sparse."""
        if isinstance(value, Tensor) and is_sparse(value):
            self._register(name, value)
        else:
            self._hold(name, as_operator(value, name) if is_sparse(value) else value)

    def _raw(self, name: str) -> Any:
        """What to build a problem of: the stored tensors themselves, which a run puts in range."""
        held = self._held.get(name)
        if isinstance(held, Weight):
            return getattr(self, f"raw_{name}")
        return getattr(self, name) if held is None else self._rebuild(name, held, in_range=False)

    def __getattr__(self, name: str) -> Any:
        held = self.__dict__.get("_held", {}).get(name)
        if held is None:
            return super().__getattr__(name)
        if isinstance(held, Weight):
            return held.in_range(self._raw(name))
        return self._rebuild(name, held, in_range=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_held", {}):
            raise AttributeError(f"{name} is fixed when the layer is made; make a new layer")
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        defaults = inspect.signature(type(self).__init__).parameters
        values = {name: getattr(self, name) for name in list(defaults)[1:] if hasattr(self, name)}
        return ", ".join(
            f"{name}={describe(value)}"
            for name, value in values.items()
            if not isinstance(value, nn.Module)
            and describe(value) != describe(defaults[name].default)
        )

    def constructor_arguments(self) -> dict[str, Any]:
        """What, with the state dict, rebuilds this layer."""
        arguments: dict[str, Any] = {}
        for name in list(inspect.signature(type(self).__init__).parameters)[1:]:
            held = self._held.get(name)
            if isinstance(held, Weight):
                arguments[name] = _argument(held, self._raw(name))
            elif held is not None:
                arguments[name] = self._rebuild(name, held, in_range=True, as_argument=True)
            elif hasattr(self, name):
                arguments[name] = getattr(self, name)
        return arguments

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        # A buffer may be the caller's own array, which loading must not overwrite.
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                self.register_buffer(name, buffer.detach().clone())
        # Release 0.1 stored this with a sum of penalties. It follows from their own tensors.
        for name in [key[len(prefix) :] for key in state_dict if key.startswith(prefix)]:
            if name.endswith("_weak_convexity") and "." not in name and not hasattr(self, name):
                del state_dict[prefix + name]
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _register(self, name: str, value: Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def _strip(self, prefix: str, part: Part) -> Part:
        """`part` with a marker in the place of each tensor and module, which move to the layer."""
        changes: dict[str, Any] = {}
        for name, value in members(part):
            if name.startswith("_"):
                continue
            if isinstance(value, nn.Module):
                self.add_module(f"{prefix}_{name}", value)
                changes[name] = ...
            elif isinstance(value, Tensor):
                self._register(f"{prefix}_{name}", value)
                changes[name] = ...
            elif isinstance(value, Part):
                changes[name] = self._strip(f"{prefix}_{name}", value)
        return replace(part, **changes)

    def _rebuild(
        self, prefix: str, template: Part, in_range: bool, as_argument: bool = False
    ) -> Part:
        changes: dict[str, Any] = {}
        for name, value in members(template):
            if value is ...:
                value, declared = getattr(self, f"{prefix}_{name}"), template.declared.get(name)
                if declared is not None and in_range:
                    value = _argument(declared, value) if as_argument else declared.in_range(value)
                changes[name] = value
            elif isinstance(value, Part):
                changes[name] = self._rebuild(f"{prefix}_{name}", value, in_range, as_argument)
        return replace(template, **changes)


def _argument(declared: Data, raw: Tensor) -> Tensor:
    """A value that a constructor accepts, and that is a parameter if the stored one is."""
    value = declared.in_range(raw)
    if isinstance(raw, nn.Parameter) and value is not raw:
        return nn.Parameter(value.detach(), raw.requires_grad)
    return value
