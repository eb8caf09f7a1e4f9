"""What the layers that solve a problem share."""

from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import warn_caller, whole_number
from .._support.parts import is_self_contained
from .._support.precision import is_inexact
from .._support.tensors import broadcast
from ..core.base_problem import BaseProblem
from ..core.state import State, check_start
from ..solver.api import check_limits, solve
from ..solver.fixed import iterate
from ..solver.solution import Solution
from ..solver.unrolled import Unrolled, as_layers, as_steps
from ..steps import ADMM, Step
from .holder import Holder


class Layer(Holder):
    """Solves a problem for each sample, at the precision of its input and at least float32.

    `layer(y, start=state)` starts from the state of an earlier `layer.solve(y)`.
    """

    _plain_step: type[Step] = ADMM

    def __init__(
        self,
        step: Step | Unrolled | None,
        iterations: int | None,
        tol: float | None,
        max_iterations: int,
    ) -> None:
        super().__init__()
        check_limits(tol, max_iterations)
        if step is not None:
            as_steps(step)
        self.step = step
        self.iterations = None if iterations is None else whole_number(iterations, "iterations")
        self.tol, self.max_iterations = tol, max_iterations
        # Made now, as a module cannot be made while tracing; in a list, so that it is not a child.
        self._plain = [self._plain_step()]

    def _state(self, problem: BaseProblem, given: Tensor, start: State | None) -> State:
        """At a fixed depth there is no verdict, which would be traced along."""
        if self.iterations is None:
            return self._solution(problem, given, start).state
        step = self._plain[0] if self.step is None else self.step
        _check_batch(problem, start)
        return iterate(as_layers(step, _in_dtype_of(given, problem)), self.iterations, start)[1]

    def _solution(self, problem: BaseProblem, given: Tensor, start: State | None) -> Solution:
        step = self._plain[0] if self.step is None and self.iterations else self.step
        learns = step is not None and any(p.requires_grad for p in step.parameters())
        if learns and self.iterations is None and torch.is_grad_enabled():
            warn_caller(
                f"{type(self).__name__} solves to a tolerance, and the solution does not depend on "
                "the step, so the step's parameters will not learn. Give iterations= to unroll it.",
                UserWarning,
            )
        _check_batch(problem, start)
        return solve(
            _in_dtype_of(given, problem),
            step,
            iterations=self.iterations,
            tol=self.tol,
            max_iterations=self.max_iterations,
            start=start,
        )


def _check_batch(problem: BaseProblem, start: State | None) -> None:
    """`solve` lets a start widen the batch, but a layer's output has that of its input."""
    check_start(start)
    if start is None or not is_self_contained(problem):  # A callable may hold a batch.
        return
    shapes, _, batch = problem.layout
    given = tuple(start.x.shape[: -len(shapes[0])])
    if broadcast(given, batch) != batch:
        raise ValueError(
            f"start has batch dimensions {given}, but the input has {batch}. "
            "Give the state of the same samples."
        )


def _in_dtype_of(given: Tensor, problem: BaseProblem) -> BaseProblem:
    return problem.to(given.dtype) if is_inexact(given) else problem


def as_input(value: Any, name: str, shape: tuple[int, ...] | None, source: str) -> Tensor:
    tensor = as_tensor(value, name)
    if shape is not None and tensor.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must end in shape {shape}, to match {source}; got {tuple(tensor.shape)}"
        )
    return tensor


def as_output(result: Tensor, given: Tensor) -> Tensor:
    """In the input's dtype, if that can hold it."""
    if not is_inexact(given) or (result.is_complex() and not given.is_complex()):
        return result
    return result if result.dtype == given.dtype else result.to(given.dtype)
