"""What torch is doing to a tensor: tracing it, transforming it or differentiating it."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .ambient import AMBIENT
from .torch_internals import in_forward_mode, is_fake, is_transformed, transforming


def values_hidden(active: bool = True) -> contextlib.AbstractContextManager[None]:
    """No tensor is `readable` meanwhile."""
    return AMBIENT.set("hidden", active)


def traced() -> bool:
    """Whether a graph is being recorded, to run later on other values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def readable(tensor: Tensor) -> bool:
    """Whether values can be inspected: not on meta or fake tensors, nor while tracing."""
    return not (traced() or AMBIENT.hidden or tensor.is_meta or is_fake(tensor) or transforming())


def is_found(condition: Tensor | bool) -> bool:
    """Whether it holds anywhere, as far as it can be read."""
    if isinstance(condition, Tensor):
        return readable(condition) and bool(condition.any())
    return condition


def differentiating() -> bool:
    """Whether derivatives of any kind are being recorded."""
    return torch.is_grad_enabled() or in_forward_mode() or transforming()


def tracked(*values: Any) -> bool:
    """Whether a derivative of any kind may be taken in one of these."""
    if traced():
        # The graph may later run with gradients on.
        return any(isinstance(value, Tensor) and value.requires_grad for value in values)
    backward, forward = torch.is_grad_enabled(), in_forward_mode()
    return (backward or forward or transforming()) and any(
        (backward and value.requires_grad)
        or is_transformed(value)
        or (forward and has_tangent(value))
        for value in values
        if isinstance(value, Tensor)
    )


def has_tangent(tensor: Tensor) -> bool:
    """A sparse tensor has none, and torch would refuse the question."""
    return tensor.layout == torch.strided and forward_ad.unpack_dual(tensor).tangent is not None


def demand_values(example: Tensor) -> None:
    if not readable(example):
        raise RuntimeError(
            "this subproblem needs an inner iteration, which cannot be traced or run without "
            "values. LinearizedADMM avoids it for a second block that has a plain prox."
        )
