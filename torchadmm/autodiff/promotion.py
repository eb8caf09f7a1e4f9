"""Running a user's float32 callable on float64 input."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch.overrides import TorchFunctionMode

from .._support.ambient import AMBIENT
from .._support.precision import doubled, inexact_tensors, real_dtype


@contextlib.contextmanager
def promoting(active: bool) -> Iterator[None]:
    """In this thread, an operation that refuses mixed precisions gets all in the higher one.

    What was computed so must be differentiated so, which may be later or in another thread.
    """
    mode = _Promotion() if active else contextlib.nullcontext()
    with AMBIENT.set("promoting", active or AMBIENT.promoting), mode:
        yield


class _Promotion(TorchFunctionMode):
    def __torch_function__(self, func: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except RuntimeError:
            operands = inexact_tensors([*args, *kwargs.values()])
            if len({real_dtype(tensor.dtype) for tensor in operands}) < 2:
                raise
        return func(*doubled(args), **{name: doubled(value) for name, value in kwargs.items()})
