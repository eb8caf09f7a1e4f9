"""What a layer keeps between calls, so that a small problem costs little more than its solve."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._support.parts import substitute, tensors_in
from .._support.tensors import Scalar, Shape, broadcast
from .._support.tracing import tracked
from ..core.problem import Problem
from ..core.run import Run
from ..core.state import State
from ..linalg.cache import same_values
from ..solver.exact.compiled import new_solver
from ..solver.exact.costs import Costs
from ..solver.exact.recognition import recognise, with_plain_numbers
from ..solver.shortcut import Attempt


class KeptProgram:
    """The program of a layer's problem for one sample, and the kernel's set-up for it.

    It is made of copies, and is stale when the layer's tensors differ from those in any value.

    Args:
        key: Whatever else the problem depends on.
        origin: An input of zeros for one sample.
    """

    def __init__(
        self, key: Any, tensors: list[Tensor], problem: Callable[[Tensor], Problem], origin: Tensor
    ) -> None:
        self.key, self.copies = key, [tensor.detach().clone() for tensor in tensors]
        self.recognised, self.example = None, origin
        try:
            stated = substitute(problem(origin).to(origin.dtype), tensors, self.copies)
            run = Run(with_plain_numbers(stated))
        except ValueError:  # Its samples are no vectors, or `solve` will name what is wrong.
            return
        # Any other tensor is computed in each call, as a parametrisation's is.
        known = {id(tensor) for tensor in (origin, *self.copies)}
        if run.layout.batch or not known.issuperset(map(id, tensors_in(stated))):
            return
        if (found := recognise(run)) is not None and found.program.suits_kernel():
            self.recognised, self.shapes = found, [example.shape for example in run.examples]
            self.solver, self.costs = new_solver(found.program), Costs(found.program)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles of a layer have None in its place."""
        return type(None), ()

    def is_current(self, key: Any, tensors: list[Tensor]) -> bool:
        return key == self.key and same_values(self.copies, tensors)

    def attempt(
        self, field: str, given: Tensor, bounds: dict[str, Scalar], tol: float | None, start: Any
    ) -> Attempt | None:
        """With the input as this field of the program. None leaves a misfit for `solve` to name."""
        if self.recognised is None or (field == "target" and self.recognised.program.A is None):
            return None
        batch: Shape | None = tuple(given.shape[:-1])
        for bound in bounds.values():
            if not isinstance(bound, Tensor):
                continue
            if not self._is_plain(bound):
                return None
            if bound.ndim:
                if bound.shape[-1:] != self.shapes[-1] or batch is None:
                    return None
                batch = batch if bound.shape[:-1] == batch else broadcast(batch, bound.shape[:-1])
        if batch is None or 0 in batch or len(self.shapes[0]) > 1:
            return None
        if not self.costs.is_for_the_host(math.prod(batch)):
            return None
        if start is not None and not self._fits(start, batch):
            return None
        recognised = self.recognised.with_data(batch, {field: given.double()}, bounds)
        is_tracked = tracked(given, *bounds.values())
        return Attempt(recognised, self.solver, self.costs, self.example, tol, start, is_tracked)

    def _fits(self, start: Any, batch: Shape) -> bool:
        if type(start) is not State or start.multiplier is None:
            return False
        tensors = [*start.blocks, start.multiplier]
        plain = all(map(self._is_plain, tensors))
        return plain and [t.shape for t in tensors] == [(*batch, *shape) for shape in self.shapes]

    def _is_plain(self, tensor: Tensor) -> bool:
        return tensor.device == self.example.device and tensor.is_floating_point()
