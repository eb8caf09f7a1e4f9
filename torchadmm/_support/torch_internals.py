"""The one file that uses torch's private names."""

import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

_MAX_VMAP_LEVEL = 64
_C: Any = torch._C


@functools.cache
def openmp_team() -> Any:
    """The C function that runs a task on each of torch's own threads, where those are OpenMP's."""
    return getattr(ctypes.CDLL(_C.__file__), "GOMP_parallel", None)


def transforming() -> bool:
    """Whether a transform of `torch.func` is active."""
    return torch._C._are_functorch_transforms_active()


def is_transformed(tensor: Tensor) -> bool:
    """Whether such a transform is following it."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def unbatched(tensor: Tensor) -> Tensor:
    """What `vmap` has wrapped."""
    while _C._functorch.is_batchedtensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    return tensor


def is_fake(tensor: Tensor) -> bool:
    """Whether it has a shape and no values, or whatever is computed from it will have none."""
    mode = _C._get_dispatch_mode(_C._TorchDispatchModeKey.FAKE)
    return mode is not None or type(tensor).__name__ == "FakeTensor"


def may_round(backend: str, operation: str) -> bool:
    """By its `fp32_precision`. Each product asks, and `torch.backends` is slow to answer."""
    return _C._get_fp32_precision_getter(backend, operation) not in ("none", "ieee")


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def refuse_nested_forward_mode() -> None:
    """For the `jvp` of an autograd function, which torch hides from any outer forward mode."""
    stack = _C._functorch.get_interpreter_stack() or ()
    if sum(level.key() == _C._functorch.TransformType.Jvp for level in stack) > 1:
        raise NotImplementedError(
            "forward mode cannot pass through this solver twice, as in jacfwd(jacfwd(f)). Use "
            "torch.func.hessian, or jacrev for all but one of the derivatives."
        )


def allows_saved_tensor_hooks() -> bool:
    return bool(_C._autograd._saved_tensors_hooks_is_enabled())


def edit_count(tensor: Tensor) -> int:
    """It changes with each edit in place."""
    return 0 if tensor.is_inference() else tensor._version


def one_by_one(function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> Sequence[Tensor]:
    """`function(*tensors)`, in a loop over the hidden batch of a vectorised Jacobian if any.

    Such a batch, unlike one of `torch.vmap`, does not ask an autograd function for its own rule.
    """
    is_stacked = _C._functorch.is_legacy_batchedtensor
    if not any(map(is_stacked, tensors)):
        return function(*tensors)
    for level in range(_MAX_VMAP_LEVEL):
        rows = {
            k: torch._remove_batch_dim(t, level, 1, 0)
            for k, t in enumerate(tensors)
            if is_stacked(t)
        }
        if not any(map(is_stacked, rows.values())):
            results = [
                function(*(rows[k][i] if k in rows else t for k, t in enumerate(tensors)))
                for i in range(len(next(iter(rows.values()))))
            ]
            columns: Iterator[Any] = zip(*results, strict=True)
            return [torch._add_batch_dim(torch.stack(each), 0, level) for each in columns]
    raise RuntimeError("nested vectorize=True cannot pass through a solver; use torch.func instead")


def constant_when_compiled(function: Any) -> Any:
    """As `torch.compiler.assume_constant_result`, which would import the compiler."""
    function._dynamo_marked_constant = True
    return function
