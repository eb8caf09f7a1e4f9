"""The record that one iteration hands to the next."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.parts import replace
from .._support.tensors import spread

S = TypeVar("S", bound="State")


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """An iterate, and a valid `start`. A step with more to remember subclasses it.

    Attributes:
        blocks: One tensor for each block of the problem.
        multiplier: λ in L = Σf − λᵀr + (β/2)‖r‖². None stands for zero.
        tuning: What a solve to tolerance had adapted when it ended here, for the next one to start
            with. It is on the CPU, and opaque.
    """

    blocks: tuple[Tensor, ...]
    multiplier: Tensor | None = None
    tuning: Tensor | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if type(self.blocks) is tuple and {*map(type, (*self.blocks, self.multiplier))} == {Tensor}:
            return
        if not isinstance(self.blocks, (tuple, list)):
            raise TypeError("blocks must be a tuple of tensors, one for each block")
        object.__setattr__(self, "blocks", tuple(as_tensor(x, "blocks") for x in self.blocks))
        if self.multiplier is not None:
            object.__setattr__(self, "multiplier", as_tensor(self.multiplier, "multiplier"))

    @property
    def x(self) -> Tensor:
        """The first block."""
        return self.blocks[0]

    @property
    def y(self) -> Tensor:
        """The second block."""
        if len(self.blocks) < 2:
            raise AttributeError("a problem with one block has no y")
        return self.blocks[1]

    def detach(self) -> Self:
        """The same state and tuning without their gradients, to keep for a later start."""
        return mapped(self, Tensor.detach)


def check_start(start: object) -> None:
    if start is not None and not isinstance(start, State):
        raise TypeError(
            f"start must be a ta.State, such as solution.state; got {type(start).__name__}"
        )


def multiplier_of(state: State) -> Tensor:
    """Within a run it is never None."""
    assert state.multiplier is not None
    return state.multiplier


def mapped(state: S, change: Callable[[Tensor], Tensor]) -> S:
    """With `change` applied to the blocks, the multiplier and whatever a subclass adds."""
    changed = {
        name: tuple(map(change, value)) if type(value) is tuple else change(value)
        for name, value in _tensor_fields(state)
    }
    return replace(state, **changed)


def tensors_of(state: State) -> list[Tensor]:
    return [
        t
        for _, value in _tensor_fields(state)
        for t in (value if type(value) is tuple else [value])
    ]


def _tensor_fields(state: State) -> list[tuple[str, Any]]:
    """The fields that hold a tensor or a tuple of them, but for the tuning."""
    fields = [(field.name, getattr(state, field.name)) for field in dataclasses.fields(state)]
    return [(name, v) for name, v in fields if name != "tuning" and isinstance(v, (Tensor, tuple))]


def with_tensors(state: S, tensors: Sequence[Tensor]) -> S:
    remaining = list(tensors)
    return mapped(state, lambda _: remaining.pop(0))


def chosen_state(mask: Tensor, first: State, second: State) -> State:
    """The first state for the samples of the mask, and the second for the others."""
    pairs = zip(tensors_of(first), tensors_of(second), strict=True)
    return with_tensors(
        first, [torch.where(spread(mask, a.ndim - mask.ndim), a, b) for a, b in pairs]
    )


torch.export.register_dataclass(State, serialized_type_name="torchadmm.State")
