"""What torch is doing to a tensor: tracing it, transforming it or differentiating it."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch as functorch
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad

_FAKE_MODE = torch._C._TorchDispatchModeKey.FAKE
_MAX_VMAP_LEVEL = 64


class _Thread(threading.local):
    blind = False


_THREAD = _Thread()


@contextlib.contextmanager
def blind(active: bool = True) -> Iterator[None]:
    """No tensor is `readable` meanwhile."""
    before, _THREAD.blind = _THREAD.blind, active
    try:
        yield
    finally:
        _THREAD.blind = before


def transforming() -> bool:
    """Whether a transform of `torch.func` is active."""
    return bool(torch._C._are_functorch_transforms_active())


def readable(tensor: Tensor) -> bool:
    """Whether values can be inspected: not on meta or fake tensors, nor while tracing."""
    return not (
        torch.compiler.is_compiling()
        or _THREAD.blind
        or tensor.is_meta
        or isinstance(tensor, FakeTensor)
        or torch.jit.is_tracing()
        or torch._C._get_dispatch_mode(_FAKE_MODE) is not None
        or transforming()
    )


def differentiating() -> bool:
    """Whether derivatives of any kind are being recorded."""
    return torch.is_grad_enabled() or forward_ad._current_level >= 0 or transforming()


def tracked(*values: Any) -> bool:
    """Whether a derivative of any kind may be taken in one of these."""
    for value in values:
        if not isinstance(value, Tensor):
            continue
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            # The graph may later run with gradients on.
            found = value.requires_grad
        else:
            found = (
                (value.requires_grad and torch.is_grad_enabled())
                or functorch.is_functorch_wrapped_tensor(value)
                or forward_ad.unpack_dual(value).tangent is not None
            )
        if found:
            return True
    return False


def one_by_one(
    function: Callable[..., Sequence[Tensor | None]], *tensors: Tensor | None
) -> tuple[Tensor | None, ...]:
    """`function(*tensors)`, in a loop over the hidden batch of a vectorised Jacobian if any.

    Such a batch, unlike one of `torch.vmap`, does not ask an autograd function for its own rule.
    """
    stacked = [t is not None and functorch.is_legacy_batchedtensor(t) for t in tensors]
    if not any(stacked):
        return tuple(function(*tensors))
    for level in range(_MAX_VMAP_LEVEL):
        rows = [
            torch._remove_batch_dim(t, level, 1, 0) if t is not None and chosen else None
            for t, chosen in zip(tensors, stacked, strict=True)
        ]
        given = [row for row in rows if row is not None]
        if not any(map(functorch.is_legacy_batchedtensor, given)):
            results = [
                function(
                    *(t if row is None else row[k] for t, row in zip(tensors, rows, strict=True))
                )
                for k in range(len(given[0]))
            ]
            columns: Iterator[Any] = zip(*results, strict=True)
            return tuple(
                None if each[0] is None else torch._add_batch_dim(torch.stack(each), 0, level)
                for each in columns
            )
    raise RuntimeError("nested vectorize=True cannot pass through a solver; use torch.func instead")


def demand_values(example: Tensor) -> None:
    if not readable(example):
        raise RuntimeError(
            "this subproblem needs an inner iteration, which cannot be traced or run without "
            "values. LinearizedADMM avoids it for a second block that has a plain prox."
        )
