"""Derivatives of a linear map whose kernels autograd cannot follow, or would store too much of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.torch_internals import refuse_nested_forward_mode


class LinearMap(NamedTuple):
    """x ↦ A(geometry) x, where the geometry is a scanner's angles, say.

    Each callable takes the geometry first, and any leading dimensions in the other tensors.

    Attributes:
        geometry_gradient: Of Re⟨A(geometry) x, y⟩, from x and y. It must be differentiable.
    """

    forward: Callable[[Tensor, Tensor], Tensor]
    adjoint: Callable[[Tensor, Tensor], Tensor]
    geometry_gradient: Callable[[Tensor, Tensor, Tensor], Tensor]


def applied(A: LinearMap, geometry: Tensor, v: Tensor, adjoint: bool = False) -> Tensor:
    """Av or Aᴴv. Each derivative in v is another such product, so any order works."""
    result: Tensor = _Product.apply(A, geometry, v, adjoint)
    return result


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(A: LinearMap, geometry: Tensor, v: Tensor, adjoint: bool) -> Tensor:
        return (A.adjoint if adjoint else A.forward)(geometry.detach(), v.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.A, geometry, v, ctx.adjoint = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(geometry, v if ctx.needs_input_grad[1] else None)
        ctx.save_for_forward(geometry, v)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        geometry, v = ctx.saved_tensors
        in_geometry = in_v = None
        if gradient is not None and ctx.needs_input_grad[1]:
            x, y = (gradient, v) if ctx.adjoint else (v, gradient)
            in_geometry = ctx.A.geometry_gradient(geometry, x, y)
        if gradient is not None and ctx.needs_input_grad[2]:
            in_v = applied(ctx.A, geometry, gradient, not ctx.adjoint)
        return None, in_geometry, in_v, None

    @staticmethod
    def jvp(ctx: Any, _: None, of_geometry: Tensor | None, of_v: Tensor, __: None) -> Tensor:
        refuse_nested_forward_mode()
        if of_geometry is not None:
            raise NotImplementedError("angles and trajectories have no forward-mode derivative")
        return applied(ctx.A, ctx.saved_tensors[0], of_v, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        A, geometry, v, adjoint = inputs
        if in_dims[1] is not None:
            raise NotImplementedError("vmap cannot map over angles or trajectories")
        return applied(A, geometry, v.movedim(in_dims[2], 0), adjoint), 0
