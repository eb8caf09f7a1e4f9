"""A stand-in for a GPU. Its values live on the CPU, but it keeps a device's rules and counts work.

Importing this registers torch's spare backend for the whole process, and breaks checkpointing.
"""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

backend_registration._setup_privateuseone_for_python_backend("emulated")
DEVICE = torch.device("emulated", 0)

_WAITS = ("_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors")
_WAITS_WITHIN = ("_linalg_eigh", "_linalg_svd")
_NO_KERNEL = ("empty", "_unsafe_view", "_local_scalar_dense")
_TAKE_HOST_SCALARS = ("masked_fill", "fill", "where")


@dataclasses.dataclass
class Work:
    """By operation. A read makes the host wait for the device."""

    kernels: Counter[str] = dataclasses.field(default_factory=Counter)
    reads: Counter[str] = dataclasses.field(default_factory=Counter)
    uploads: Counter[str] = dataclasses.field(default_factory=Counter)


_counting = [Work()]


@contextlib.contextmanager
def emulated() -> Iterator[Work]:
    """Tensors can be put on `DEVICE` meanwhile."""
    _counting.append(Work())
    try:
        with _Operations(), _Constructors(), torch.autograd.set_multithreading_enabled(False):
            yield _counting[-1]
    finally:
        _counting.pop()


@contextlib.contextmanager
def counted() -> Iterator[Work]:
    """The work of a part of an `emulated` block."""
    _counting.append(Work())
    try:
        yield _counting[-1]
    finally:
        _counting.pop()


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    values_on_host: Tensor

    def __new__(cls, values: Tensor) -> "OnDevice":
        layout = values.shape, values.stride(), values.storage_offset()
        with torch.inference_mode(False):  # Or a view could not share its base's version counter.
            tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.values_on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation: Any, kinds: Any, args: Any, kwargs: Any = None) -> Any:
        return _dispatch(operation, args, kwargs or {})

    # With these two, `Module.to` swaps a parameter in place of writing into it.
    def __tensor_flatten__(self) -> tuple[list[str], None]:
        return ["values_on_host"], None

    @staticmethod
    def __tensor_unflatten__(inner: dict[str, Tensor], *_: Any) -> "OnDevice":
        return OnDevice(inner["values_on_host"])

    def __repr__(self) -> str:
        return f"OnDevice({self.values_on_host})"

    def tolist(self) -> Any:
        return self.cpu().tolist()


def _dispatch(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    operands = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    on_host = [tensor for tensor in operands if not isinstance(tensor, OnDevice)]
    name, touches = operation.overloadpacket.__name__, len(on_host) < len(operands)
    ends_there = touches
    if kwargs.get("device") is not None:
        ends_there = torch.device(kwargs["device"]).type == DEVICE.type
    if not touches and not ends_there:
        return operation(*args, **kwargs)
    _account(operation, name, args, on_host, touches, ends_there)

    plain = tree_map_only(OnDevice, lambda tensor: tensor.values_on_host, (args, kwargs))
    result = operation(*plain[0], **plain[1] | ({"device": "cpu"} if "device" in kwargs else {}))
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    if operation._schema.is_mutable:
        return kwargs.get("out", args[0])
    return tree_map_only(Tensor, OnDevice, result) if ends_there else result


def _account(
    operation: Any, name: str, args: Any, on_host: list[Tensor], touches: bool, ends_there: bool
) -> None:
    """Count the operation, or refuse it if it mixes devices as CUDA would not."""
    work = _counting[-1]
    work.kernels[name] += not operation.is_view and not any(word in name for word in _NO_KERNEL)
    work.reads[name] += name in _WAITS + _WAITS_WITHIN
    if name in ("_to_copy", "copy_"):
        arrives = isinstance(args[0], OnDevice) if name == "copy_" else ends_there
        work.reads[name] += not arrives
        work.uploads[name] += arrives and bool(on_host)
    elif name.strip("_").startswith("index_put") or name == "index":
        indices = [index for index in args[1] if index is not None]
        work.reads[name] += any(index.dtype == torch.bool for index in indices)
        work.uploads[name] += any(not isinstance(index, OnDevice) for index in indices)
        if not isinstance(args[0], OnDevice):
            raise RuntimeError(f"{name}: the indices are on another device than the tensor")
    elif touches and on_host:
        lenient = torch.Tag.pointwise in operation.tags or name.startswith(_TAKE_HOST_SCALARS)
        if not lenient or any(tensor.ndim for tensor in on_host):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation: Any, kinds: Any, args: Any, kwargs: Any = None) -> Any:
        return _dispatch(operation, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Those that take Python values fill their tensor where no dispatch mode sees it."""

    def __torch_function__(
        self, function: Any, kinds: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is Tensor.new_tensor:
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device}
            args = args[1:]
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is Tensor.__setitem__ and not isinstance(args[2], Tensor):
            args = (*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)
