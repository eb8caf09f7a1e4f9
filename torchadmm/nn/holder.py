"""Keeps a layer's data as parameters and buffers, so that it follows `.to()` and the state dict."""

import copy
import inspect
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.conversion import as_scalar, is_sparse
from .._support.parts import Data, Part, Weight, describe, members, replace
from ..operators.base import as_operator
from .migration import migrate

_COMPRESSED = (torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)


class Holder(nn.Module):
    """A module whose constructor arguments can be read back as attributes of the same name.

    The tensors of a function or operator are kept under the path to them, as `penalty_weight`.
    A weight that the layer holds itself lives in `raw_<name>`. Both read back within their range.
    """

    def __init__(self) -> None:
        super().__init__()
        self._parts: dict[str, Part] = {}
        self._weights: dict[str, Weight] = {}

    def _hold(self, name: str, value: Any, weight: Weight | None = None) -> None:
        """Keep a number, an array, a parameter, or a function or operator made of them."""
        if value is None or isinstance(value, nn.Module):
            setattr(self, name, value)
        elif isinstance(value, Part):
            self._parts[name] = self._strip(name, value)
        elif weight is None:
            self._register(name, as_scalar(value, name))
        else:
            self._register(f"raw_{name}", weight.checked(value, name))
            self._weights[name] = weight

    def _hold_matrix(self, name: str, value: Any) -> None:
        """As `_hold`, but a sparse matrix stays sparse."""
        if isinstance(value, Tensor) and is_sparse(value):
            self._register(name, value)
        else:
            self._hold(name, as_operator(value, name) if is_sparse(value) else value)

    def _raw(self, name: str) -> Any:
        """The value with its stored tensors as they are, which a run puts in range."""
        if name in self._parts:
            return self._rebuild(name, self._parts[name], in_range=False)
        return getattr(self, f"raw_{name}" if name in self._weights else name)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_weights", ()):
            return self._weights[name].in_range(self._raw(name))
        if name in self.__dict__.get("_parts", ()):
            return self._rebuild(name, self._parts[name], in_range=True)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_parts", ()) or name in self.__dict__.get("_weights", ()):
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

    def _constructor_arguments(self) -> dict[str, Any]:
        """What, with the state dict, rebuilds this layer."""
        arguments: dict[str, Any] = {}
        for name in list(inspect.signature(type(self).__init__).parameters)[1:]:
            if name in self._weights:
                arguments[name] = _argument(self._weights[name], self._raw(name))
            elif name in self._parts:
                arguments[name] = self._rebuild(name, self._parts[name], True, as_argument=True)
            elif hasattr(self, name):
                arguments[name] = getattr(self, name)
        return arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """As usual, except that torch cannot deep-copy a compressed sparse tensor."""
        for own in self._compressed().values():
            memo.setdefault(id(own), _copy_in_place_of(own, own))
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(super().__getstate__(), memo))
        return twin

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        migrate(self, state_dict, prefix)
        # A buffer may be the caller's own array, which loading must not overwrite.
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                self.register_buffer(name, buffer.detach().clone())
        # torch copies into a compressed sparse tensor only if it has as many nonzeros.
        for name, own in self._compressed().items():
            new = state_dict.get(prefix + name, own)
            fits = (new.layout, new.shape) == (own.layout, own.shape)
            if fits and new.values().shape != own.values().shape:
                self._register(name, _copy_in_place_of(own, new))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _compressed(self) -> dict[str, Tensor]:
        tensors = [*self.named_buffers(recurse=False), *self.named_parameters(recurse=False)]
        return {name: tensor for name, tensor in tensors if tensor.layout in _COMPRESSED}

    def _register(self, name: str, value: Any) -> None:
        if isinstance(value, (nn.Module, nn.Parameter)):
            setattr(self, name, value)
        elif isinstance(value, Tensor):
            self.register_buffer(name, value)
        else:
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))

    def _strip(self, prefix: str, part: Part) -> Part:
        """`part` with a marker in the place of each tensor and module, which move to the layer."""
        changes: dict[str, Any] = {}
        for name, value in members(part):
            if name.startswith("_"):
                continue
            if isinstance(value, (nn.Module, Tensor)):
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
                value, declared = getattr(self, f"{prefix}_{name}"), template._declared.get(name)
                if declared is not None and in_range:
                    value = _argument(declared, value) if as_argument else declared.in_range(value)
                changes[name] = value
            elif isinstance(value, Part):
                changes[name] = self._rebuild(f"{prefix}_{name}", value, in_range, as_argument)
        return replace(template, **changes)


def _argument(declared: Data, raw: Tensor) -> Tensor:
    """A value that a constructor accepts, and that is a parameter if the stored one is."""
    value = declared.in_range(raw)
    return raw if value is raw else _copy_in_place_of(raw, value)


def _copy_in_place_of(own: Tensor, values: Tensor) -> Tensor:
    """With the dtype and device of `own`, and a parameter if that is one."""
    clone = values.detach().to(own).clone()
    return nn.Parameter(clone, own.requires_grad) if isinstance(own, nn.Parameter) else clone
