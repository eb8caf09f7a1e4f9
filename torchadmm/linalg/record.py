"""What a frozen module works out in its first call, and reuses without looking at its data."""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._support.tensors import Scalar
from .._support.tracing import blind, readable, tracked

T = TypeVar("T")


class Record:
    """The set-up of a call whose data is fixed, handed out in order and never compared.

    Attributes:
        saw_tracked: Whether a matrix that was factorised has a derivative.
    """

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}
        self.saw_tracked = False

    @contextlib.contextmanager
    def playing(self) -> Iterator[None]:
        """What is missing is computed and added."""
        before = _THREAD.record, _THREAD.counts
        _THREAD.record, _THREAD.counts = self, collections.Counter()
        try:
            yield
        finally:
            _THREAD.record, _THREAD.counts = before

    def next(self, key: str, inputs: Sequence[Scalar], compute: Callable[[], T]) -> T:
        self.saw_tracked = self.saw_tracked or tracked(*inputs)
        kind = key, *((str(v.shape), v.dtype) if isinstance(v, Tensor) else v for v in inputs)
        _THREAD.counts[kind] += 1
        place = kind, _THREAD.counts[kind]
        if place in self._results:
            found: T = self._results[place]
            return found
        # What inference mode creates could not be used in a later backward pass.
        with blind(False), torch.inference_mode(False), torch.no_grad():
            fresh = compute()
            if readable(torch.empty(0, device="cpu")):  # Not a tracer's stand-in.
                self._results[place] = fresh
        return fresh


class _Thread(threading.local):
    record: Record | None = None

    def __init__(self) -> None:
        self.counts: collections.Counter[Hashable] = collections.Counter()


_THREAD = _Thread()


def is_playing() -> bool:
    return not torch.compiler.is_dynamo_compiling() and _THREAD.record is not None


def recorded(key: str, inputs: Sequence[Scalar], compute: Callable[[], T]) -> T:
    """`compute()`, which depends on a module's own data alone, unless a `Record` has it."""
    record = _THREAD.record if is_playing() else None
    return compute() if record is None else record.next(key, inputs, compute)
