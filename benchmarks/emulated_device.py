"""A stand-in for a GPU. Its values live on the CPU, but it keeps a device's rules and counts work.

The rules are CUDA's at their strictest: devices do not mix, products round to TF32 wherever the
flags allow it, what deterministic mode refuses is refused always, and so is too large a batch.
Large float32 decompositions are as inexact as an H100's.

Importing this registers torch's spare backend for the whole process, and breaks checkpointing.
"""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

backend_registration._setup_privateuseone_for_python_backend("emulated")
DEVICE = torch.device("emulated", 0)

_WAITS = ("_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors")
_WAITS_WITHIN = ("_linalg_eigh", "_linalg_svd")
_NO_KERNEL = ("empty", "_unsafe_view", "_local_scalar_dense")
_TAKE_HOST_SCALARS = ("masked_fill", "fill", "where")
_NOT_DETERMINISTIC = (
    *("put", "put_", "cumsum", "median", "nanmedian", "histc", "grid_sampler_2d_backward"),
    *("reflection_pad1d_backward", "reflection_pad2d_backward", "_adaptive_avg_pool2d_backward"),
    *("upsample_linear1d_backward", "upsample_bicubic2d_backward"),
)
_MOST_MATRICES = 32_000
"""That cuSOLVER's batched `eigh` is reported to take."""
_JACOBI_FROM, _JACOBI_ERROR = 32, 1e-6
"""Beyond so many rows or columns, `eigh` and `svd` in float32 are off by this much for each."""
_PRODUCTS = ("mm", "bmm", "addmm", "addmm_", "baddbmm")
_BACKENDS: Any = torch.backends


@dataclasses.dataclass
class Work:
    """By operation. A read makes the host wait for the device, and so does an upload."""

    kernels: Counter[str] = dataclasses.field(default_factory=Counter)
    reads: Counter[str] = dataclasses.field(default_factory=Counter)
    uploads: Counter[str] = dataclasses.field(default_factory=Counter)

    @property
    def waits(self) -> int:
        return self.reads.total() + self.uploads.total()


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


class SparseOnDevice(Tensor):
    """A sparse tensor of the CPU that answers as one of the device: no wrapper can be sparse."""

    @classmethod
    def __torch_function__(
        cls, function: Any, kinds: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _sparse_call(function, args, kwargs or {})


def _sparse_call(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run it on the host, differentiably, and hand the results back to where they belong."""
    if function in (Tensor.device.__get__, Tensor.is_cpu.__get__):
        return DEVICE if function == Tensor.device.__get__ else False
    name, leaves = function.__name__, tree_leaves((args, kwargs))
    places = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
    stays = name != "cpu" and "cpu" not in (*(p.type for p in places), kwargs.get("device"))
    if name != "to" and any(type(leaf) is Tensor and leaf.ndim for leaf in leaves):
        raise RuntimeError(f"{name}: expected all tensors to be on the same device")

    def hosted(leaf: Any) -> Any:
        if isinstance(leaf, torch.device):
            return torch.device("cpu")
        return leaf.cpu() if isinstance(leaf, OnDevice) else leaf

    def placed(result: Tensor) -> Tensor:
        if result.layout == torch.strided:
            return result.to(DEVICE) if stays else result
        if stays != isinstance(result, SparseOnDevice):
            result = result.clone() if any(result is leaf for leaf in leaves) else result
            result.__class__ = SparseOnDevice if stays else Tensor
        return result

    _counting[-1].kernels[name] += name in ("matmul", "__matmul__", "mm")
    _counting[-1].reads[name] += not stays
    with counted(), torch._C.DisableTorchFunction():
        args, kwargs = tree_map(hosted, (args, kwargs))
        return tree_map_only(Tensor, placed, function(*args, **kwargs))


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
    of_all_entries = name.endswith("median") and len(args) == 1  # That one returns no index.
    if name in _NOT_DETERMINISTIC and args[0].is_floating_point() and not of_all_entries:
        raise RuntimeError(f"{name} has no deterministic implementation")
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > _MOST_MATRICES:
        raise RuntimeError(f"{name}: too many matrices for one call")

    plain = tree_map_only(OnDevice, lambda tensor: tensor.values_on_host, (args, kwargs))
    plain = _as_rounded(name, plain[0]), plain[1]
    result = operation(*plain[0], **plain[1] | ({"device": "cpu"} if "device" in kwargs else {}))
    if name in _WAITS_WITHIN and args[0].dtype in (torch.float32, torch.complex64):
        size = max(args[0].shape[-2:])
        result = tuple(t * (1 + _JACOBI_ERROR * size * (size > _JACOBI_FROM)) for t in result)
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    if operation._schema.is_mutable:
        return kwargs.get("out", args[0])
    return tree_map_only(Tensor, OnDevice, result) if ends_there else result


def _as_rounded(name: str, args: Any) -> Any:
    """With the two factors of a float32 product cut to TF32's 10 bits, where the flags say so."""
    if name == "convolution":
        flags, first = _BACKENDS.cudnn.conv, 0
    elif name in _PRODUCTS:
        flags, first = _BACKENDS.cuda.matmul, len(args) - 2
    else:
        return args
    if flags.fp32_precision != "tf32" or args[first].dtype != torch.float32:
        return args
    bits = (factor.view(torch.int32) for factor in args[first : first + 2])
    factors = (((each + 0x1000) & ~0x1FFF).view(torch.float32) for each in bits)
    return (*args[:first], *factors, *args[first + 2 :])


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
        if function in (Tensor.backward, torch.autograd.backward, torch.autograd.grad):
            with self:  # A backward pass may construct tensors too.
                return redispatch_function(function, kinds, args, kwargs)
        if function is Tensor.new_tensor:
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device}
            args = args[1:]
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.sparse_coo_tensor and isinstance(args[1], OnDevice):
            return _sparse_call(function, args, kwargs)
        if function is Tensor.to and args[0].layout != torch.strided:
            targets = [getattr(value, "device", value) for value in (*args[1:], *kwargs.values())]
            if DEVICE in targets:
                return _sparse_call(function, args, kwargs)
        if function is Tensor.__setitem__ and not isinstance(args[2], Tensor):
            args = (*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)
