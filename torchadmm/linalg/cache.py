"""Results that are worked out once.

`Factorisations` is the one cache that outlives a call, and it is stale when a value has changed.
A `Memo` lasts for one run. A `Record` stands in for the cache in a module that was declared frozen.

Factorisations are computed in float64 and kept on the matrix's memory, so they go when it is moved
or freed. Each view of that memory has its own, up to 128 views. At the start of each run the matrix
is compared with a stored copy, because version counters miss edits through `.data` or NumPy. That
is one read from the device for each call.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._support.ambient import AMBIENT
from .._support.tensors import Scalar, is_number
from .._support.torch_internals import is_transformed
from .._support.tracing import readable, tracked, values_hidden

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_KEPT_FOR_EACH_MATRIX = 6
_FEW_VIEWS, _MOST_VIEWS, _MOST_BYTES = 16, 128, 2**26
"""Of one storage. More than a few keep their factorisations only while they are small in sum."""
_SMALL = 4000
"""Entries, beyond which NumPy compares faster than torch."""
_LOCK = threading.Lock()


class Memo:
    """Keeps the latest result under each key, while its inputs are the same objects."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, tuple[Sequence[Any], Any]] = {}

    def get(self, key: Hashable, inputs: Sequence[Any], compute: Callable[[], T]) -> T:
        # What was computed without gradients must not stand in where they are wanted.
        key = (key, torch.is_grad_enabled())
        if key in self._latest:
            known, result = self._latest[key]
            if len(known) == len(inputs) and all(map(same, known, inputs)):
                return result
        fresh = compute()
        self._latest[key] = (inputs, fresh)
        return fresh


def remembered(compute: F) -> F:
    """For a function or method whose first argument has a `memo`, which keeps its latest result.

    It may use that owner and its other arguments, and nothing else.
    """
    key = f"{compute.__module__}.{compute.__qualname__}"

    @functools.wraps(compute)
    def once(owner: Any, *inputs: Any) -> Any:
        return owner.memo.get(key, inputs, lambda: compute(owner, *inputs))

    return once  # type: ignore[return-value]


def same(first: Any, second: Any) -> bool:
    return is_number(second, first) if isinstance(first, (int, float)) else first is second


class Factorisations(Memo):
    """The factorisations of one matrix, as one run sees them.

    They are kept on the matrix's memory. So every operator made from it finds them, copies and
    saved files carry none, and they go when it is moved or freed. Each view of that memory has its
    own. Threads share them, so a result must not change, nor refer to that memory.
    """

    def __init__(self, owner: Tensor) -> None:
        super().__init__()
        self.owner = owner

    def factorise(self, key: str, inputs: Sequence[Scalar], compute: Callable[[], T]) -> T:
        """`compute()` without gradients, reused while `inputs` hold the same values.

        The values are compared once in a run, since version counters miss edits through `.data`.
        """
        return self.get(key, inputs, lambda: self._look_up(key, inputs, compute))

    def _look_up(self, key: str, inputs: Sequence[Scalar], compute: Callable[[], T]) -> T:
        if is_playing():
            return recorded(key, inputs, compute)
        tensors = [v for v in (self.owner, *inputs) if isinstance(v, Tensor)]
        # An operator that was prepared under a transform may be used after it, in a backward pass.
        if not all(map(readable, tensors)) or is_transformed(self.owner):
            with torch.no_grad():
                return compute()
        kept = _kept_for(self.owner)
        for stored_key, stored, result in tuple(kept):
            if stored_key == key and same_values(stored, inputs):
                return result
        # What inference mode creates could not be used in a later backward pass.
        with torch.inference_mode(False), torch.no_grad():
            copies = [v.detach().clone() if isinstance(v, Tensor) else v for v in inputs]
            fresh = compute()
        # Of two threads that do this at once, one may have to factorise again.
        current = [e for e in tuple(kept) if e[0] != key or not _outdated(e[1], copies)]
        kept[:] = [(key, copies, fresh), *current][:_KEPT_FOR_EACH_MATRIX]
        return fresh


def _kept_for(view: Tensor) -> list[tuple[str, list[Scalar], Any]]:
    """Its entries, newest first. The view that was used longest ago makes room."""
    size = view.numel() * view.element_size()
    place = size, view.storage_offset(), view.shape, view.stride(), view.dtype, view.is_conj()
    with _LOCK:
        views = vars(view.untyped_storage()).setdefault("torchadmm_factorisations", {})
        kept: list[Any] = views.pop(place, [])
        views[place] = kept
        while len(views) > _MOST_VIEWS or (
            len(views) > _FEW_VIEWS and sum(known[0] for known in views) > _MOST_BYTES
        ):
            del views[next(iter(views))]
    return kept


def _kind(value: Scalar) -> object:
    """All that tells it from another but for its values."""
    if isinstance(value, Tensor):
        return value.dtype, value.layout, value.shape, value.device
    return type(value)


def _equal(first: Any, second: Any) -> bool:
    if _kind(first) != _kind(second):
        return False
    if not isinstance(first, Tensor):
        return bool(first == second)
    if first.layout != torch.strided:
        entries = [t.detach().to_sparse_coo().coalesce() for t in (first, second)]
        return same_values(*([e.indices(), e.values()] for e in entries))
    if first.numel() > _SMALL and first.is_cpu and first.dtype in (torch.float32, torch.float64):
        return bool((first.numpy(force=True) == second.numpy(force=True)).all())
    return first.equal(second)


def same_values(first: Sequence[Scalar], second: Sequence[Scalar]) -> bool:
    return len(first) == len(second) and all(map(_equal, first, second))


def _outdated(old: Sequence[Scalar], new: Sequence[Scalar]) -> bool:
    """Whether the matrix itself has changed. A copy in another precision is still of use."""
    return _kind(old[0]) == _kind(new[0]) and not _equal(old[0], new[0])


class Marked(Tensor):
    """What is computed from one is one too. It stands in for autograd on masks and indices."""


class Record:
    """The set-up of a call whose data is fixed, handed out in order and never compared.

    Attributes:
        saw_tracked: Whether a matrix that was factorised has a derivative, or is `Marked`.
        decomposes: Whether each call takes an SVD or eigenvalues of its own.
    """

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}
        self.saw_tracked = self.decomposes = False

    def playing(self) -> contextlib.AbstractContextManager[None]:
        """What is missing is computed and added."""
        return AMBIENT.set("playback", (self, collections.Counter()))

    def next(self, key: str, inputs: Sequence[Scalar], compute: Callable[[], T]) -> T:
        self.saw_tracked |= tracked(*inputs) or Marked in map(type, inputs)
        kind = key, *((str(v.shape), v.dtype) if isinstance(v, Tensor) else v for v in inputs)
        counts = AMBIENT.playback[1]
        counts[kind] += 1
        place = kind, counts[kind]
        if place in self._results:
            return self._results[place]
        # What inference mode creates could not be used in a later backward pass.
        with values_hidden(False), torch.inference_mode(False), torch.no_grad():
            fresh = compute()
            if readable(torch.empty(0, device="cpu")):  # Not a tracer's stand-in.
                self._results[place] = fresh
        return fresh


def is_playing() -> bool:
    return not torch.compiler.is_dynamo_compiling() and AMBIENT.playback is not None


def recorded(key: str, inputs: Sequence[Scalar], compute: Callable[[], T]) -> T:
    """`compute()`, which depends on a module's own data alone, unless a `Record` has it."""
    record: Record | None = AMBIENT.playback[0] if is_playing() else None
    return compute() if record is None else record.next(key, inputs, compute)
