"""What the layers that solve a problem share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.errors import warn_caller, whole_number
from .._support.parts import is_self_contained
from .._support.precision import is_inexact
from .._support.tensors import Scalar, broadcast
from ..core.base_problem import BaseProblem
from ..core.state import State, check_start
from ..solver.api import check_limits, solve, solve_after
from ..solver.shortcut import Attempt, is_plain
from ..solver.solution import Solution
from ..steps import ADMM, Step
from ..unrolling.layers import iterate
from ..unrolling.unrolled import Unrolled, as_layers, as_steps
from .holder import Holder
from .kept_program import KeptProgram

_REAL = torch.float32, torch.float64


class Layer(Holder):
    """Solves a problem for each sample, at the precision of its input and at least float32.

    `layer(y, start=state)` starts from the state of an earlier `layer.solve(y)`.
    """

    _plain_step: type[Step] = ADMM
    _kept: KeptProgram | None = None
    problem: Callable[..., Any]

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

    def _attempt(
        self, field: str, given: Tensor, start: State | None, **bounds: Scalar
    ) -> Attempt | None:
        """The kernel's, on the kept program with the input as this field; None if that won't do."""
        if self.iterations is not None or self.step is not None or not is_plain(given):
            return None
        own = [t for t in (*self._parameters.values(), *self._buffers.values()) if t is not None]
        if given.dtype not in _REAL or not given.ndim:
            return None
        if torch.is_grad_enabled() and any(t.requires_grad for t in own):
            return None
        if any(t.device != given.device for t in own):
            return None
        # A subclass's problem may depend on its input in any way.
        if not self.problem.__module__.startswith("torchadmm."):
            return None
        kept, key = self._kept, (given.dtype, given.device, given.shape[-1], self._options())
        if kept is None or not kept.is_current(key, own):
            # What inference mode creates could not be used in a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                origin = given.new_zeros(given.shape[-1])
                kept = self._kept = KeptProgram(key, own, self.problem, origin)
        return kept.attempt(field, given, bounds, self.tol, start)

    def _options(self) -> Any:
        """Whatever its problem depends on besides its tensors, and that may be changed."""
        return None

    def _state(
        self,
        problem: BaseProblem,
        given: Tensor,
        start: State | None,
        attempt: Attempt | None = None,
    ) -> State:
        """At a fixed depth there is no termination test, which would be traced along."""
        if self.iterations is None:
            return self._solution(problem, given, start, attempt).state
        step = self._plain[0] if self.step is None else self.step
        _check_batch(problem, start)
        return iterate(as_layers(step, _in_dtype_of(given, problem)), self.iterations, start)[1]

    def _solution(
        self,
        problem: BaseProblem,
        given: Tensor,
        start: State | None,
        attempt: Attempt | None = None,
    ) -> Solution:
        if attempt is not None:
            return solve_after(attempt, _in_dtype_of(given, problem), start, self.max_iterations)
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


def as_output(result: Tensor, given: Tensor) -> Tensor:
    """In the input's dtype, if that can hold it."""
    if not is_inexact(given) or (result.is_complex() and not given.is_complex()):
        return result
    return result if result.dtype == given.dtype else result.to(given.dtype)
