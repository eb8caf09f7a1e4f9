"""Running a user's float32 callable on float64 input."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from torch.overrides import TorchFunctionMode

from .._support.precision import doubled, inexact_tensors, real_dtype


class _Thread(threading.local):
    promoting = False


_THREAD = _Thread()


def is_promoting() -> bool:
    """What was computed so must be differentiated so, which may be later or in another thread."""
    return _THREAD.promoting


@contextlib.contextmanager
def promoting(active: bool) -> Iterator[None]:
    """In this thread, an operation that refuses mixed precisions gets all in the higher one."""
    before, _THREAD.promoting = _THREAD.promoting, active or _THREAD.promoting
    try:
        with _Promotion() if active else contextlib.nullcontext():
            yield
    finally:
        _THREAD.promoting = before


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
