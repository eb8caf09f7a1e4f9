"""Running a user's float32 callable on float64 input."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .precision import cast

_SINGLE, _DOUBLE = (torch.float32, torch.complex64), (torch.float64, torch.complex128)


class Promotion(TorchFunctionMode):
    """In this thread, an operation that refuses mixed precisions gets all in the higher one."""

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
