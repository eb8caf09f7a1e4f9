"""Matrix products: exact whatever torch's flags allow, and by the fastest routine at hand."""

import functools
from typing import Any

import torch
from torch import Tensor

from .precision import full_precision, products_are_rounded
from .tracing import readable, tracked

_LARGE = 2**24
"""Multiplications, from which the choice of routine matters more than the call."""
_FIRST_REFRESH, _REFRESH_EVERY = 6, 10


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, in the wider of their dtypes."""
    if left.dtype != right.dtype:
        dtype = torch.promote_types(left.dtype, right.dtype)
        left, right = left.to(dtype), right.to(dtype)
    if torch.compiler.is_compiling() or left.dtype not in (torch.float32, torch.complex64):
        return left @ right
    if (
        (left.requires_grad or right.requires_grad)
        and torch.is_grad_enabled()
        and products_are_rounded()
    ):
        product: Tensor = _ExactProduct.apply(left if left.ndim > 1 else left[None], right)
        return product if left.ndim > 1 else product.squeeze(-2)
    if right.ndim == 2 and left.numel() * right.shape[1] >= _LARGE and _prefers_onednn(left, right):
        return torch.ops.mkldnn._linear_pointwise(left, right.mT, None, "none", [], "")
    return left @ right


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As torch's. Where that would round, `matmul` keeps no float64 copy for the backward pass."""
    if torch.compiler.is_compiling() or not products_are_rounded():
        return torch.nn.functional.linear(x, weight, bias)
    return matmul(x, weight.mT) if bias is None else matmul(x, weight.mT) + bias


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ x` for each sample; one matrix product when the matrix is shared."""
    if matrix.ndim == 2:
        return matmul(x, matrix.mT)
    return matmul(x.unsqueeze(-2), matrix.mT).squeeze(-2)


class _ExactProduct(torch.autograd.Function):
    """The backward pass runs after the library has returned, under the user's flags."""

    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        with full_precision():
            return left @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (first, second) = ctx.saved_tensors, ctx.needs_input_grad
        with full_precision():
            in_left = matmul(gradient, right.mH).sum_to_size(left.shape) if first else None
            if second and right.ndim == 2:
                left, gradient = (t.reshape(-1, t.shape[-1]) for t in (left, gradient))
            return in_left, matmul(left.mH, gradient).sum_to_size(right.shape) if second else None

    @staticmethod
    def jvp(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        left, right = ctx.saved_tensors
        with full_precision():
            return matmul(first, right) + matmul(left, second)


@functools.cache
def _processor() -> dict[str, Any]:
    known = hasattr(torch.cpu, "get_capabilities") and torch.backends.mkldnn.is_available()
    return dict(torch.cpu.get_capabilities()) if known else {}


def _prefers_onednn(left: Tensor, right: Tensor) -> bool:
    """torch's own routine is tuned for Intel's processors, and slower than oneDNN's on AMD's."""
    plain = (
        left.device.type == "cpu"
        and left.dtype == torch.float32
        and min(*left.shape[-2:], right.shape[1]) >= 64
    )
    if not (plain and left.ndim == 2 and readable(left) and not tracked(left, right)):
        return False
    available = bool(torch.backends.mkldnn.enabled) and not products_are_rounded()
    return available and "AMD" in _processor().get("cpu_name", "")


def cheaper_dtype(matrix: Tensor, samples: int) -> torch.dtype | None:
    """One in which products with it are much faster, if they are large enough for that to pay."""
    if matrix.is_complex() or matrix.ndim > 2 or min(matrix.shape) < 128 or samples < 128:
        return None
    if matrix.device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = matrix.device.type == "cpu" and torch.backends.mkldnn.enabled
        native = native and bool(_processor().get("avx512_bf16") or _processor().get("amx_bf16"))
    return torch.bfloat16 if native else torch.float32 if matrix.dtype == torch.float64 else None


class RunningProduct:
    """matrix @ x for an x that converges. Only the change of x is multiplied, in low precision.

    Each call overwrites the result of the one before.

    The error is a share of the changes since the last exact product, so it shrinks with them.
    """

    def __init__(self, matrix: Tensor, half: Tensor, rough_start: bool) -> None:
        """`half` is the transpose at that precision. Early on, the first product may be rough."""
        self.matrix, self.half, self.calls = matrix, half, 0 if rough_start else _FIRST_REFRESH - 1
        self.x: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        self.calls += 1
        if self.calls % _REFRESH_EVERY == _FIRST_REFRESH:
            self.product = matvec(self.matrix, x)
        elif self.x is None:
            self.product = (x.to(self.half.dtype) @ self.half).to(x.dtype)
        else:
            self.product.add_((x - self.x).to(self.half.dtype) @ self.half)
        self.x = x
        return self.product
