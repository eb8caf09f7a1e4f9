"""What a run needs of a problem."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._support.parts import Part, replace
from .._support.tensors import Shape, broadcast
from ..functions import Function
from ..linalg.cache import Memo
from ..operators import Operator
from .state import State


class Layout(NamedTuple):
    """The shapes of one sample's blocks and multiplier, and of the batch."""

    shapes: tuple[Shape, ...]
    dual_shape: Shape
    batch: Shape

    def widened(self, name: str, batch: Shape) -> "Layout":
        joint = broadcast(self.batch, batch)
        if joint is None:
            raise ValueError(
                f"{name} has batch dimensions {batch}, which do not broadcast against the "
                f"{self.batch} of the rest of the problem"
            )
        return Layout(self.shapes, self.dual_shape, joint)


class BaseProblem(Part):
    """A `Problem` or a `Completion`. Nothing in the library changes one once it is made."""

    layout: Layout
    functions: tuple[Function, ...] = ()
    operators: tuple[Operator, ...] = ()
    b: Tensor | None = None
    _is_completion = False
    """If so it has none of those three, and its blocks are the factors and their copies."""
    _dtype: torch.dtype | None = None
    """The precision that `to` has asked for."""
    _run: Any = None
    """On the copy that a step is handed: the `Run` that has prepared it. Read it by `run_of`."""

    def to(self, dtype: torch.dtype) -> Self:
        """The same problem, to be solved at this precision whatever its data's is."""
        if not isinstance(dtype, torch.dtype):
            raise TypeError(
                f"to takes a dtype; got {dtype!r}. A problem is solved on the device of its "
                "tensors, so move those."
            )
        return replace(self, _dtype=dtype, _run=None)

    def objective(self, state: State) -> Tensor:
        """The objective at `state`, for each sample."""
        raise NotImplementedError

    def _for_run(
        self, example: Tensor, start: State | None, memo: Memo
    ) -> tuple[Self, list[Tensor]]:
        """A prepared copy, and an empty sample of each block and then of the multiplier.

        `example` has the run's precision and device. `memo` keeps what an earlier layer prepared.
        """
        raise NotImplementedError

    def _first_state(self, examples: list[Tensor]) -> State:
        return State(tuple(torch.zeros_like(example) for example in examples[:-1]))

    def _hidden_tensors(self) -> list[Tensor]:
        """Where callables hold all the data: tensors that show its precision and device."""
        return []
