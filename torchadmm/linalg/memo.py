"""Results that are worked out once: within a run, or for as long as a matrix lives."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._support.tensors import Scalar
from .._support.tracing import readable
from .record import is_playing, recorded

T = TypeVar("T")

_KEPT_FOR_EACH_MATRIX = 6
_FEW_VIEWS, _MOST_VIEWS, _MOST_BYTES = 16, 128, 2**26
"""Of one storage. More than a few keep their factorisations only while they are small in sum."""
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
                found: T = result
                return found
        fresh = compute()
        self._latest[key] = (inputs, fresh)
        return fresh


def same(first: Any, second: Any) -> bool:
    if isinstance(first, (int, float)):
        return isinstance(second, (int, float)) and first == second
    return first is second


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
        if not all(readable(v) for v in (self.owner, *inputs) if isinstance(v, Tensor)):
            with torch.no_grad():
                return compute()
        kept = _kept_for(self.owner)
        for stored_key, stored, result in tuple(kept):
            if (
                stored_key == key
                and len(stored) == len(inputs)
                and all(map(_equal, stored, inputs))
            ):
                found: T = result
                return found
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


def _alike(first: Scalar, second: Scalar) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return (first.dtype, first.device, first.shape) == (
            second.dtype,
            second.device,
            second.shape,
        )
    return not isinstance(first, Tensor) and not isinstance(second, Tensor)


def _equal(first: Scalar, second: Scalar) -> bool:
    if not _alike(first, second):
        return False
    return (
        torch.equal(first, second)
        if isinstance(first, Tensor) and isinstance(second, Tensor)
        else bool(first == second)
    )


def _outdated(old: Sequence[Scalar], new: Sequence[Scalar]) -> bool:
    """Whether the matrix itself has changed. A copy in another precision is still of use."""
    return _alike(old[0], new[0]) and not _equal(old[0], new[0])
