"""Running a user's float32 callable on float64 input."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .precision import cast

_SINGLE, _DOUBLE = (torch.float32, torch.complex64), (torch.float64, torch.complex128)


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
            dtypes = {t.dtype for t in _flat([*args, *kwargs.values()]) if isinstance(t, Tensor)}
            if dtypes.isdisjoint(_SINGLE) or dtypes.isdisjoint(_DOUBLE):
                raise
        return func(*_doubled(args), **{name: _doubled(value) for name, value in kwargs.items()})


def _flat(values: Any) -> list[Any]:
    return [x for v in values for x in _flat(v)] if type(values) in (list, tuple) else [values]


def _doubled(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_doubled, value))
    single = isinstance(value, Tensor) and value.dtype in _SINGLE
    return cast(value, torch.float64) if single else value
