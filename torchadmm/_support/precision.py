"""The precision that the library computes in."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.overrides import TorchFunctionMode

ROUNDING = 10.0
"""In units of the machine epsilon: what computing a residual may itself be off by."""

_EXACT = ("none", "ieee")
_BACKENDS: Any = torch.backends
_FLAGS = _BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul, _BACKENDS.mkldnn.conv
_IN_PLACE = {"addmm_", "addbmm_", "baddbmm_", "addmv_"}
_PRODUCTS = {
    *("matmul", "__matmul__", "__rmatmul__", "linalg_matmul", "mm", "bmm", "mv", "inner"),
    *("addmm", "addbmm", "baddbmm", "addmv"),
    *("linear", "bilinear", "einsum", "tensordot", "linalg_multi_dot", "chain_matmul", "cdist"),
    *("matrix_power", "linalg_matrix_power", "scaled_dot_product_attention"),
}
_CONVOLUTIONS = {f"conv{kind}{n}d" for kind in ("", "_transpose") for n in (1, 2, 3)}
_WATCHED = _PRODUCTS | _IN_PLACE | _CONVOLUTIONS


def nearest_power_of_two(values: Any) -> Any:
    """Scaling by one rounds nothing, so that an entry on its bound stays exactly there."""
    return 2.0 ** np.round(np.log2(values))


def products_are_rounded() -> bool:
    """Whether the user's flags let float32 products round their inputs, as TF32 does."""
    return any(flags.fp32_precision not in _EXACT for flags in _FLAGS)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Iterations lose their fixed point to rounding, so they opt out of autocast and of TF32."""
    if not torch.compiler.is_compiling() and products_are_rounded():
        return _exactly()
    return _without_autocast()


def unrounded(operation: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    """For an operation of torch's whose backward pass multiplies matrices: TF32 spares float64."""
    if torch.compiler.is_compiling() or not (matrix.requires_grad and products_are_rounded()):
        return operation(matrix)
    return cast(operation(cast(matrix, torch.float64)), matrix.dtype)


def _without_autocast() -> contextlib.AbstractContextManager[Any]:
    for device in ("cuda", "cpu"):
        if torch.is_autocast_enabled(device):
            return torch.autocast(device, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def _exactly() -> Iterator[None]:
    with _without_autocast(), _DoubleProducts():
        yield


class _DoubleProducts(TorchFunctionMode):
    """Computes this thread's float32 products in float64, and so their derivatives too.

    The flags belong to all threads, so they cannot be switched off for one call.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        operands = inexact_tensors([*args, *kwargs.values()]) if name in _WATCHED else None
        if not operands or not _would_round(name, operands):
            return func(*args, **kwargs)
        target = args[0] if name in _IN_PLACE else kwargs.get("out")
        hooks: Any = contextlib.nullcontext()
        saves = torch.is_grad_enabled() and any(t.requires_grad for t in operands)
        if target is None and saves and _saving_is_hooked():
            # A checkpoint reruns its code outside this mode, and must see the same tensors saved.
            func(*args, **kwargs)
            hooks = saved_tensors_hooks(Tensor.detach, Tensor.detach)
        with hooks:
            options = {key: doubled(value) for key, value in kwargs.items() if key != "out"}
            result = cast(func(*doubled(args), **options), torch.float32)
        if target is None:
            return result
        return (target if target.numel() else target.resize_as_(result)).copy_(result)


def inexact_tensors(value: Any) -> list[Tensor]:
    """In the arguments of one of torch's functions."""
    if isinstance(value, (tuple, list)):
        return [tensor for item in value for tensor in inexact_tensors(item)]
    return [value] if isinstance(value, Tensor) and is_inexact(value) else []


def doubled(value: Any) -> Any:
    """Such arguments in double precision."""
    if type(value) in (tuple, list):
        return type(value)(map(doubled, value))
    return cast(value, torch.float64) if isinstance(value, Tensor) and is_inexact(value) else value


def _would_round(name: str, operands: list[Tensor]) -> bool:
    single = (torch.float32, torch.complex64)
    if any(t.dtype not in single or t.layout != torch.strided for t in operands):
        return False
    # cuDNN rounds by default, so its flag tells nothing of what the user wants.
    if name in _CONVOLUTIONS and (_FLAGS[-1].fp32_precision in _EXACT or not operands[0].is_cpu):
        return False
    # A callable that switches autocast on again has asked for rounding.
    return not torch.is_autocast_enabled("cuda" if operands[0].is_cuda else "cpu")


def _saving_is_hooked() -> bool:
    try:
        with disable_saved_tensors_hooks("raises if any are set"):
            return False
    except RuntimeError:
        return True


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real dtype to compute in: float32 at least."""
    if dtype in (torch.float64, torch.complex128):
        return torch.float64
    if dtype.is_floating_point or dtype.is_complex:
        return torch.float32
    return torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(real_dtype(dtype), torch.complex64)


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def epsilon(tensor: Tensor) -> float:
    return torch.finfo(real_dtype(tensor.dtype)).eps


def tiny(tensor: Tensor) -> float:
    return torch.finfo(real_dtype(tensor.dtype)).tiny


def cast(tensor: Tensor, dtype: torch.dtype, device: torch.device | None = None) -> Tensor:
    """`tensor` at the precision of `dtype`; it stays real or complex."""
    wanted = complex_dtype(dtype) if tensor.is_complex() else real_dtype(dtype)
    if tensor.dtype == wanted and (device is None or tensor.device == device):
        return tensor
    return tensor.to(device=device, dtype=wanted)
