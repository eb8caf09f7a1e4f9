"""Products with a Jacobian, wherever they are asked for: under transforms, or with autograd off."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import Map
from .._support.torch_internals import allows_saved_tensor_hooks, transforming
from .._support.tracing import tracked

Pullback = Callable[[Tensor], Sequence[Tensor]]


def linearise(function: Callable[..., Tensor], *points: Tensor) -> tuple[Tensor, Pullback]:
    """The value, and the adjoint of the derivative in each argument.

    Both are differentiable in turn if gradients are on.
    """
    if torch.compiler.is_compiling():
        return _by_transform(function, points)
    if torch.is_inference_mode_enabled():
        # Within that mode, the transform of torch 2.9 finds every derivative to be zero.
        value, pull = _outside_inference(_by_transform, function, points)
        return value, functools.partial(_outside_inference, pull)
    if transforming():
        return _by_transform(function, points)
    # The graph to the local inputs must not make a result look as if it depended on anything.
    keep = torch.is_grad_enabled() and (
        any(p.requires_grad for p in points) or function(*points).requires_grad
    )
    # Activation checkpointing would rerun the caller's whole forward pass for each product.
    with torch.enable_grad(), _saved_as_they_are():
        inputs = [_as_input(point, keep) for point in points]
        output = function(*inputs)

    def pullback(vector: Tensor) -> Sequence[Tensor]:
        found: Sequence[Tensor | None] = [None] * len(inputs)
        if output.requires_grad:
            again = keep or (torch.is_grad_enabled() and vector.requires_grad)
            found = torch.autograd.grad(
                output, inputs, vector, retain_graph=True, create_graph=again, allow_unused=True
            )
        return [torch.zeros_like(x) if g is None else g for g, x in zip(found, inputs, strict=True)]

    return output if keep else output.detach(), pullback


def pushforward(function: Callable[..., Tensor], *points: Tensor) -> Callable[..., Tensor]:
    """The derivative, as the adjoint of its adjoint: forward mode cannot be nested."""
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        value, pull = linearise(function, *points)

    def flat(tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(-1) for tensor in tensors])

    with torch.set_grad_enabled(keep):
        pulled, push = linearise(lambda vector: flat(pull(vector)), torch.zeros_like(value))
    return lambda *tangents: push(flat(tangents).to(pulled.dtype))[0]


def adjoint_of(linear: Map, origin: Tensor) -> Map:
    pull = linearise(linear, origin)[1]
    return lambda vector: pull(vector)[0]


def _by_transform(
    function: Callable[..., Tensor], points: Sequence[Tensor]
) -> tuple[Tensor, Pullback]:
    """Only where plain autograd, which is cheaper and lets a function read values, will not do."""
    # A view sheds the wrapper of a transform that has ended, on which an unused input would fail.
    points = [p.view_as(p) if p.layout == torch.strided else p for p in points]
    value, pull = torch.func.vjp(function, *points)[:2]
    return value, pull


def _outside_inference(call: Callable[..., Any], *arguments: Any) -> Any:
    with torch.inference_mode(False), torch.no_grad():
        return call(*arguments)


def _as_input(point: Tensor, keep: bool) -> Tensor:
    if keep and point.requires_grad:
        return point.view_as(point) if point.layout == torch.strided else point.clone()
    # A copy keeps a forward-mode tangent.
    return (point.clone() if tracked(point) else point.detach()).requires_grad_()


def _saved_as_they_are() -> contextlib.AbstractContextManager[Any]:
    if not allows_saved_tensor_hooks():
        return contextlib.nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)
