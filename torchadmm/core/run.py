"""One call's work on a problem."""

from typing import Any

import torch
from torch import Tensor

from .._support.allocator import retain_freed_memory
from .._support.errors import warn_caller
from .._support.parts import map_samples, precision_of, replace
from .._support.precision import cast, complex_dtype, real_dtype
from .._support.tensors import Array, Scalar, Shape, like, select
from .._support.tracing import is_found, readable
from ..linalg.cache import Memo, recorded
from ..operators import Diagonal
from ..structure import Update
from .base_problem import BaseProblem, Layout
from .block import Block
from .state import State, check_start, mapped, tensors_of, with_tensors


class Findings:
    """A run's pending warnings and errors. Solvers hold this, as holding the run is a cycle."""

    def __init__(self) -> None:
        self._conditions: dict[tuple[str, bool], Tensor] = {}

    def add(self, condition: Tensor, message: str, *, error: bool) -> None:
        known = self._conditions.get((message, error))
        condition = condition.any() if condition.ndim else condition
        self._conditions[message, error] = condition if known is None else known | condition

    def take(self) -> list[tuple[tuple[str, bool], Tensor]]:
        taken, self._conditions = self._conditions, {}
        return list(taken.items())


class Run:
    """A problem at one precision and batch size, with its set-up kept.

    A call that goes on in float64, or is differentiated, makes further runs of the same problem.

    Attributes:
        problem: The prepared problem: cast to the run's precision and device.
        blocks: Its functions and operators, each pair with what is set up for it. A completion
            has none.
        adapts: Whether a function follows the iteration, and so needs `updates`.
        example: A tensor with no dimensions, whose dtype and device are the run's.
        examples: An empty sample of each block, and then of the multiplier; that is also `dual`.
        start: The first state, complete and at full batch size.
        tuning: The start's; see `State`.
        penalty_scale: If `solve` chooses the penalty, it is beta × this × `penalty_weights`.
        penalty: The `Penalty` of penalty.py that the last `Lagrangian` set up, or None. That file
            imports this one, so the type cannot be named here.
        reduction: The factor by which an inner iteration must cut its residual; 0 for working
            precision.
        updates: Each block's latest prox, if a function adapts to them.
        memo: The results of `remembered` functions of the run, while its problem is the same.
    """

    def __init__(self, problem: BaseProblem, start: State | None = None) -> None:
        check_start(start)
        others = problem._hidden_tensors() if start is None else tensors_of(start)
        dtype, device = precision_of(problem, *others)
        dtype = real_dtype(problem._dtype or dtype)
        dtype = complex_dtype(dtype) if any(t.is_complex() for t in others) else dtype
        self.example, self._prepared = torch.empty((), dtype=dtype, device=device), Memo()
        prepared, self.examples = problem._for_run(self.example, start, self._prepared)
        self.dual, self.layout = self.examples[-1], prepared.layout
        self.blocks: list[Block] = []
        self.set_problem(prepared)
        self.start = self.complete(start or self.problem._first_state(self.examples))
        self.tuning = None if start is None else start.tuning
        self.penalty_scale: Scalar | None = None
        self.penalty_weights: Diagonal | None = None
        self.reduction = 0.0
        self.updates: list[Update | None] = [None] * len(self.layout.shapes)
        self._step: Any = None
        self._values: list[Any] = []
        self.findings = Findings()
        if readable(self.start.x) and self.start.x.is_cpu:
            retain_freed_memory(max(x.numel() for x in self.start.blocks))

    def set_problem(self, prepared: BaseProblem) -> None:
        """One of the same shapes. What was set up for its operators stays, if they do."""
        earlier = [*self.blocks, *[None] * len(prepared.functions)]
        parts = zip(prepared.functions, prepared.operators, self.examples, earlier, strict=False)
        self.problem, self.b, self.blocks = prepared, prepared.b, [Block(*each) for each in parts]
        self.adapts = any(f._adapts for f in prepared.functions)
        self.memo = Memo()
        self.penalty: Any = None

    def for_step(self) -> BaseProblem:
        """The prepared problem, from which `run_of` leads back here. Stored, it makes a cycle."""
        return replace(self.problem, _run=self)

    def complete(self, state: State) -> State:
        """Check a state against the shapes of one sample, and widen it and the batch to fit."""
        count = len(self.layout.shapes)
        if len(state.blocks) != count:
            raise ValueError(f"start has {len(state.blocks)} blocks; the problem has {count}")
        dual = torch.zeros_like(self.dual) if state.multiplier is None else state.multiplier
        pairs = list(zip([*state.blocks, dual], self.examples, strict=True))
        for i, (tensor, example) in enumerate(pairs):
            name, tail = "start.multiplier" if i == count else f"start.blocks[{i}]", example.shape
            if tensor.shape[-len(tail) :] != tail:
                raise ValueError(
                    f"{name} must end in shape {tuple(tail)}; got {tuple(tensor.shape)}"
                )
            self.layout = self.layout.widened(name, tuple(tensor.shape[: -len(tail)]))
        full = [
            _like(t, example).expand(*self.layout.batch, *example.shape) for t, example in pairs
        ]
        if type(state) is State:
            return State(tuple(full[:-1]), full[-1])
        extras = tensors_of(state)[count + (state.multiplier is not None) :]
        return with_tensors(state, [*full, *(like(extra, self.example) for extra in extras)])  # type: ignore[list-item]

    def values(self, step: Any) -> list[Any]:
        """A step's declared parameters at the run's precision, computed once."""
        if step is not self._step:

            def read() -> list[Any]:
                return [like(getattr(step, name), self.example) for name in step._declared]

            self._step, self._values = step, recorded("values", (), read) if step.learn else read()
        return self._values

    def per_sample(self, beta: Any) -> Tensor:
        """A penalty for each sample, without the dimensions that stand for the variable's."""
        beta = cast(beta, self.example.dtype, self.example.device)
        for _ in range(self.examples[0].ndim):
            beta = beta[..., 0] if beta.shape[-1:] == (1,) else beta
        self.layout.widened("beta", tuple(beta.shape))
        return beta

    def switch(self, problem: BaseProblem) -> None:
        """Go on with another problem of the same shapes, as a layer with its own prior does."""
        prepared, examples = problem._for_run(self.example, self.start, self._prepared)
        shapes, known = ([tuple(t.shape) for t in each] for each in (examples, self.examples))
        if shapes != known:
            raise ValueError(
                f"the problems of all layers must have the same shapes; got {known} and {shapes}"
            )
        self.set_problem(prepared)

    def set_penalty(self, scale: Scalar | None, weights: Diagonal | None) -> None:
        self.penalty_scale, self.penalty_weights, self.penalty = scale, weights, None

    def take(self, index: Tensor) -> "Run":
        """A run of the samples at `index` of the flattened batch, with their penalties."""
        shapes, dual_shape, batch = self.layout

        def change(tensor: Tensor, label: str, ndim: int | None, shape: Shape) -> Tensor:
            return select(tensor, index, batch, len(shape) if ndim is None else ndim)

        part = replace(self, layout=Layout(shapes, dual_shape, (len(index),)))
        part.set_problem(replace(map_samples(self.problem, dual_shape, change), layout=part.layout))
        scale, weights = self.penalty_scale, self.penalty_weights
        part.set_penalty(
            None if scale is None else select(scale, index, batch, 0),
            weights and map_samples(weights, dual_shape, change),
        )
        return part

    def upload(self, values: Array) -> Tensor:
        """Rows for the flattened batch as a tensor with the batch's shape, on the run's device."""
        tensor = torch.from_numpy(values.reshape((*self.layout.batch, *values.shape[1:])))
        dtype = self.example.real.dtype if tensor.is_floating_point() else tensor.dtype
        if len(values) and not self.example.is_cpu and (values == values.flat[0]).all():
            return self.example.new_full(tensor.shape, values.item(0), dtype=dtype)  # No wait.
        return tensor.to(dtype).to(self.example.device)

    def warn(self, condition: Tensor, message: str, *, error: bool = False) -> None:
        """Hold a finding back for `report`, so that the loop reads nothing from the device."""
        self.findings.add(condition, message, error=error)

    def report(self) -> None:
        for (message, error), found in self.findings.take():
            if is_found(found):
                if error:
                    raise ValueError(message)
                warn_caller(message)


def owned(state: State) -> State:
    """A copy that the caller may change in place.

    A step's tensors may be saved for the backward pass, or be each other, the start or the data.
    """
    return mapped(state, torch.clone)


def _like(tensor: Tensor, example: Tensor) -> Tensor:
    return (tensor if example.is_complex() else tensor.real).to(example)


def run_of(problem: BaseProblem, start: State | None = None) -> Run:
    """The run that a step's problem came from, or else a new one."""
    return Run(problem, start) if problem._run is None else problem._run


def problem_of(problem: BaseProblem) -> BaseProblem:
    """The problem without its run: a step may hand the problem that it was given to `solve`."""
    return problem if getattr(problem, "_run", None) is None else run_of(problem).problem
