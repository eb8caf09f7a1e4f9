"""The one file that uses torch's private names. Each has a fallback for a torch that lacks it."""

import ctypes
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

_MAX_VMAP_LEVEL = 64


def _private(path: str) -> Any:
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        return None


TRANSFORMS_ACTIVE = _private("_C._are_functorch_transforms_active")
IS_WRAPPED = _private("_C._functorch.is_functorch_wrapped_tensor")
IS_VECTORISED = _private("_C._functorch.is_legacy_batchedtensor")
ADD_BATCH, REMOVE_BATCH = _private("_add_batch_dim"), _private("_remove_batch_dim")
DISPATCH_MODE, FAKE = _private("_C._get_dispatch_mode"), _private("_C._TorchDispatchModeKey.FAKE")
HOOKS_ENABLED = _private("_C._autograd._saved_tensors_hooks_is_enabled")
FORWARD_LEVEL, VERSION = "_current_level", "_version"


@functools.cache
def openmp_team() -> Any:
    """The C function that runs a task on each of torch's own threads, where those are OpenMP's."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


def transforming() -> bool:
    """Whether a transform of `torch.func` is active."""
    if TRANSFORMS_ACTIVE is not None:
        return bool(TRANSFORMS_ACTIVE())
    try:
        _Untransformable.apply(torch.empty(0))
    except RuntimeError:
        return True
    return False


class _Untransformable(torch.autograd.Function):
    """Transforms refuse a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.clone()


def is_transformed(tensor: Tensor) -> bool:
    """Whether such a transform is following it."""
    if IS_WRAPPED is None:
        return torch.func.debug_unwrap(tensor, recurse=False) is not tensor
    return bool(IS_WRAPPED(tensor))


def is_fake(tensor: Tensor) -> bool:
    """Whether it has a shape and no values, or whatever is computed from it will have none."""
    if DISPATCH_MODE is None or FAKE is None:
        return "FakeTensor" in (type(tensor).__name__, type(torch.empty(0)).__name__)
    return type(tensor).__name__ == "FakeTensor" or DISPATCH_MODE(FAKE) is not None


def in_forward_mode() -> bool:
    """If that is not known, it may be."""
    return bool(getattr(torch.autograd.forward_ad, FORWARD_LEVEL, 0) >= 0)


def allows_saved_tensor_hooks() -> bool:
    return not transforming() if HOOKS_ENABLED is None else bool(HOOKS_ENABLED())


def edit_count(tensor: Tensor) -> object:
    """It changes with each edit in place. If that is not known, it always changes."""
    return 0 if tensor.is_inference() else getattr(tensor, VERSION, object())


def one_by_one(
    function: Callable[..., Sequence[Tensor | None]], *tensors: Tensor | None
) -> tuple[Tensor | None, ...]:
    """`function(*tensors)`, in a loop over the hidden batch of a vectorised Jacobian if any.

    Such a batch, unlike one of `torch.vmap`, does not ask an autograd function for its own rule.
    If it cannot be seen, torch refuses the first value that is read from it.
    """
    visible = IS_VECTORISED and ADD_BATCH and REMOVE_BATCH
    stacked = [visible and t is not None and IS_VECTORISED(t) for t in tensors]
    if not any(stacked):
        return tuple(function(*tensors))
    for level in range(_MAX_VMAP_LEVEL):
        rows = [
            REMOVE_BATCH(t, level, 1, 0) if t is not None and chosen else None
            for t, chosen in zip(tensors, stacked, strict=True)
        ]
        given = [row for row in rows if row is not None]
        if not any(map(IS_VECTORISED, given)):
            pairs = list(zip(tensors, rows, strict=True))
            results = [
                function(*(t if row is None else row[k] for t, row in pairs))
                for k in range(len(given[0]))
            ]
            columns: Iterator[Any] = zip(*results, strict=True)
            return tuple(
                None if each[0] is None else ADD_BATCH(torch.stack(each), 0, level)
                for each in columns
            )
    raise RuntimeError("nested vectorize=True cannot pass through a solver; use torch.func instead")
