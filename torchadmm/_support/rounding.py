"""Keeps autocast and TF32 out of the iterations, which would lose their fixed point to them.

torch's flags belong to all threads, so they are read and never written. While they let a float32
product round its factors to 10 bits, each factor is split into those bits and the rest, and three
such products give the full precision. That is cheap on any card, which float64 is not. Float64
serves only where autograd has to follow a user's own product, and for a CPU's bfloat16.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from .precision import cast, doubled, inexact_tensors
from .torch_internals import constant_when_compiled, is_fake, may_round
from .tracing import tracked

SINGLE = torch.float32, torch.complex64

_LAST_BIT = 2**13
"""Of the 10 bits of a float32 mantissa that TF32 keeps."""
_CONVOLUTIONS = {f"conv{kind}{n}d" for kind in ("", "_transpose") for n in (1, 2, 3)}
_BILINEAR = {"matmul", "__matmul__", "__rmatmul__", "linalg_matmul", "mm", "bmm", "mv", "inner"}
_BILINEAR |= {"linear", "einsum", "tensordot", *_CONVOLUTIONS}
_IN_PLACE = {"addmm_", "addbmm_", "baddbmm_", "addmv_"}
_WATCHED = {
    *("addmm", "addbmm", "baddbmm", "addmv", "bilinear", "linalg_multi_dot", "chain_matmul"),
    *("cdist", "matrix_power", "linalg_matrix_power", "scaled_dot_product_attention"),
    *_BILINEAR,
    *_IN_PLACE,
}


@constant_when_compiled
def flags_allow_rounding() -> bool:
    return may_round("cuda", "matmul") or _cpu_may_use_bfloat16()


def _cpu_may_use_bfloat16() -> bool:
    return may_round("mkldnn", "matmul") or may_round("mkldnn", "conv")


def _cpu_rounds() -> bool:
    """CUDA's flag should leave it alone. One product tells, also where that flag is emulated."""
    if _cpu_may_use_bfloat16():
        return True
    x = torch.full((2, 2), 1 + 2**-20, dtype=torch.float32, device="cpu")
    return not (torch.jit.is_tracing() or is_fake(x)) and bool(
        torch.ops.aten.mm.default(x, x)[0, 0] == 2
    )


def is_rounded(factor: Tensor) -> bool:
    """Whether a product with it would be."""
    if factor.dtype not in SINGLE or not flags_allow_rounding():
        return False
    return torch.compiler.is_compiling() or not factor.is_cpu or _cpu_rounds()


def full_precision() -> contextlib.AbstractContextManager[Any]:
    if torch.compiler.is_compiling() or not flags_allow_rounding():
        return _without_autocast()
    on_cpu = _cpu_rounds()
    has_device = torch.accelerator.current_accelerator(check_available=True) is not None
    if not (on_cpu or has_device):
        return _without_autocast()
    return _both(_without_autocast(), _ExactProducts(on_cpu, False, True))


def with_exact_convolutions(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a method of a user's operator. cuDNN rounds unless its own flag says otherwise."""

    @functools.wraps(method)
    def exact(self: Any, x: Any) -> Tensor:
        if getattr(x, "is_cpu", True) or torch.compiler.is_compiling():
            return method(self, x)
        with _ExactProducts(False, may_round("cuda", "conv"), False):
            return method(self, x)

    return exact


def unrounded(operation: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    """For an operation of torch's whose backward pass multiplies matrices: TF32 spares float64."""
    if not (matrix.requires_grad and is_rounded(matrix)):
        return operation(matrix)
    return cast(operation(cast(matrix, torch.float64)), matrix.dtype)


def split_product(product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """What it leaves out, the product of the two rests, is below float32's rounding."""
    high_a, high_b = _leading_bits(a), _leading_bits(b)
    return product(high_a, high_b) + (product(high_a, b - high_b) + product(a - high_a, high_b))


def _leading_bits(x: Tensor) -> Tensor:
    if x.is_complex():
        return torch.complex(_leading_bits(x.real), _leading_bits(x.imag))
    bits = x.resolve_neg().view(torch.int32)
    return ((bits + _LAST_BIT // 2) & -_LAST_BIT).view(torch.float32)


def _without_autocast() -> contextlib.AbstractContextManager[Any]:
    devices = [device for device in ("cuda", "cpu") if torch.is_autocast_enabled(device)]
    switches: list[Any] = [torch.autocast(device, enabled=False) for device in devices]
    return functools.reduce(_both, switches) if switches else contextlib.nullcontext()


@contextlib.contextmanager
def _both(first: Any, second: Any) -> Iterator[None]:
    with first, second:
        yield


class _ExactProducts(TorchFunctionMode):
    """For this thread: on the CPU, and for the convolutions and other products of a device."""

    def __init__(self, on_cpu: bool, convolutions: bool, others: bool) -> None:
        self.on_cpu, self.convolutions, self.others = on_cpu, convolutions, others

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        operands = inexact_tensors([*args, *kwargs.values()]) if name in _WATCHED else None
        if not operands or not self._would_round(name, operands):
            return func(*args, **kwargs)
        places = [k for k, value in enumerate(args) if any(value is t for t in operands)]
        splits = name in _BILINEAR and len(places) == len(operands) == 2 and not tracked(*operands)
        if not splits or (operands[0].is_cpu and _cpu_may_use_bfloat16()):
            target = args[0] if name in _IN_PLACE else kwargs.get("out")
            return _in_float64(func, args, kwargs, target)

        def product(*factors: Tensor) -> Tensor:
            new = dict(zip(places, factors, strict=True))
            return func(*(new.get(k, value) for k, value in enumerate(args)), **kwargs)

        return split_product(product, *operands)

    def _would_round(self, name: str, operands: list[Tensor]) -> bool:
        if any(t.dtype not in SINGLE or t.layout != torch.strided for t in operands):
            return False
        # A callable that switches autocast on again has asked for rounding.
        if torch.is_autocast_enabled("cuda" if operands[0].is_cuda else "cpu"):
            return False
        if not operands[0].is_cpu:
            return self.convolutions if name in _CONVOLUTIONS else self.others
        return self.on_cpu and (name not in _CONVOLUTIONS or may_round("mkldnn", "conv"))


def _in_float64(func: Any, args: Any, kwargs: dict[str, Any], target: Tensor | None) -> Tensor:
    """And so its derivatives too."""
    hooks: Any = contextlib.nullcontext()
    if (
        target is None
        and tracked(*inexact_tensors([*args, *kwargs.values()]))
        and _saving_is_hooked()
    ):
        # A checkpoint reruns its code outside the mode, and must see the same tensors saved.
        func(*args, **kwargs)
        hooks = saved_tensors_hooks(Tensor.detach, Tensor.detach)
    with hooks:
        options = {key: doubled(value) for key, value in kwargs.items() if key != "out"}
        result = cast(func(*doubled(args), **options), torch.float32)
    if target is None:
        return result
    return (target if target.numel() else target.resize_as_(result)).copy_(result)


def _saving_is_hooked() -> bool:
    try:
        with disable_saved_tensors_hooks("raises if any are set"):
            return False
    except RuntimeError:
        return True
