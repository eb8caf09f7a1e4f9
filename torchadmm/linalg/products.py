"""Matrix products that stay exact, forwards and backwards, whatever torch's flags allow."""

from typing import Any

import torch
from torch import Tensor

from .._support.precision import cast
from .._support.rounding import full_precision, is_rounded, split_product
from .._support.torch_internals import constant_when_compiled, refuse_nested_forward_mode
from .._support.tracing import tracked


@constant_when_compiled
def _is_exporting() -> bool:
    """Asked outside the graph, since some releases answer yes inside any compiled one."""
    return torch.compiler.is_exporting()


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, in the wider of their dtypes."""
    if left.dtype != right.dtype:
        dtype = torch.promote_types(left.dtype, right.dtype)
        left, right = left.to(dtype), right.to(dtype)
    if not is_rounded(left) or _is_exporting():
        return left @ right
    if torch.compiler.is_compiling() and left.is_cpu:  # There, float64 costs least.
        return cast(cast(left, torch.float64) @ cast(right, torch.float64), left.dtype)
    if not tracked(left, right):
        return _exactly(left, right)
    kind = _ExactProduct if torch.compiler.is_compiling() else _ExactProductWithTangent
    product: Tensor = kind.apply(left if left.ndim > 1 else left[None], right)
    return product if left.ndim > 1 else product.squeeze(-2)


def _exactly(left: Tensor, right: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        return split_product(torch.matmul, left, right)
    with full_precision():
        return left @ right


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As torch's, in one kernel where it can, but unrounded and with a bias of any shape."""
    fits = bias is None or (
        bias.dtype == x.dtype
        and (bias.ndim == 1 or (x.ndim == 2 and bias.shape[:-1] == x.shape[:1]))
    )
    if fits and x.dtype == weight.dtype and not is_rounded(x):
        return torch.nn.functional.linear(x, weight, bias)
    return matmul(x, weight.mT) if bias is None else matmul(x, weight.mT) + bias


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ x` for each sample, on x's device; one matrix product when the matrix is shared."""
    if matrix.device != x.device:
        matrix = matrix.to(x.device)
    if matrix.ndim == 2:
        return matmul(x, matrix.mT)
    return matmul(x.unsqueeze(-2), matrix.mT).squeeze(-2)


class _ExactProduct(torch.autograd.Function):
    """The backward pass runs after the library has returned, under the user's flags."""

    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        return _exactly(left, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        if not torch.compiler.is_compiling():
            ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (first, second) = ctx.saved_tensors, ctx.needs_input_grad
        with full_precision():
            in_left = matmul(gradient, right.mH).sum_to_size(left.shape) if first else None
            if second and right.ndim == 2:
                left, gradient = (t.reshape(-1, t.shape[-1]) for t in (left, gradient))
            return in_left, matmul(left.mH, gradient).sum_to_size(right.shape) if second else None


class _ExactProductWithTangent(_ExactProduct):
    """Apart, since `torch.compile` refuses a function that has a forward mode."""

    @staticmethod
    def jvp(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        refuse_nested_forward_mode()
        left, right = ctx.saved_tensors
        with full_precision():
            return matmul(first, right) + matmul(left, second)
