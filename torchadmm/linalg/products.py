"""Matrix products that stay exact, forwards and backwards, whatever torch's flags allow."""

from typing import Any

import torch
from torch import Tensor

from .._support.precision import full_precision, products_are_rounded


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, in the wider of their dtypes."""
    if left.dtype != right.dtype:
        dtype = torch.promote_types(left.dtype, right.dtype)
        left, right = left.to(dtype), right.to(dtype)
    if left.dtype not in (torch.float32, torch.complex64) or torch.compiler.is_compiling():
        return left @ right
    recorded = (left.requires_grad or right.requires_grad) and torch.is_grad_enabled()
    if recorded and products_are_rounded():
        product: Tensor = _ExactProduct.apply(left if left.ndim > 1 else left[None], right)
        return product if left.ndim > 1 else product.squeeze(-2)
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
