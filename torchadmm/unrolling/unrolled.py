"""A fixed number of iterations as a network."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, overload

import numpy as np
from torch import Tensor, nn

from .._support.errors import as_tuple, whole_number
from .._support.parts import Part, find, substitute
from ..core.base_problem import BaseProblem
from ..core.run import Run, owned, problem_of
from ..core.state import State
from ..steps import Step
from ..structure import Update
from .layers import Layers, iterate

Problems: TypeAlias = BaseProblem | Sequence[BaseProblem]
Between: TypeAlias = Callable[[int, State, Sequence[Update | None]], State]


class Unrolled(nn.Module):
    """`depth` iterations of a step, each a layer.

    `ta.solve(problem, net)` runs the layers and then repeats the last one to tolerance.

    Args:
        step: Each layer starts as a copy of it. Or a list, with each layer's own step.
        depth: The number of layers.
        tied: All layers are `step` itself, and share its parameters.
        copies: What each layer learns for itself in the problem: parameters, modules, or functions
            and operators that hold them. The first layer uses these very objects, and each later
            one puts its own copies in their places.

    Attributes:
        layers: The steps, in order; also reached as `net[k]`.
        copies: For each layer, the list of its own parameters and modules. After `ta.load`, build
            the problem from those in `copies[0]`.

    Example:
        >>> threshold = torch.nn.Parameter(torch.tensor(0.1))
        >>> net = ta.Unrolled(ta.ADMM(learn=True), depth=16, copies=[threshold])
        >>> len(list(net.parameters()))
        48
        >>> fit = fn.LeastSquares(torch.eye(2), torch.ones(2))
        >>> net(ta.Problem([fit, fn.L1(threshold)])).y.shape
        torch.Size([2])
    """

    def __init__(
        self, step: Step | Sequence[Step], depth: int, tied: bool = False, *, copies: Any = ()
    ) -> None:
        super().__init__()
        self.depth, self.tied = whole_number(depth, "depth"), tied
        if isinstance(step, Step):
            steps = [step if tied else _copy(step) for _ in range(depth)]
        elif not all(isinstance(item, Step) for item in (step if np.iterable(step) else [step])):
            raise TypeError(f"step must be a step such as ta.ADMM(); got {step!r}")
        elif len(steps := list(step)) != depth or tied:
            raise ValueError(
                f"a list of steps must have depth={depth} entries, and cannot be tied; "
                f"got {len(steps)}"
            )
        self.layers = nn.ModuleList(steps)
        own = _learned_in(as_tuple(copies))
        self.copies: Any = ()
        if own:
            lists = [own, *(_copy(own) for _ in range(depth - 1))]
            self.copies = nn.ModuleList(map(nn.ParameterList, lists))

    @overload
    def forward(
        self,
        problem: Problems,
        start: State | None = None,
        *,
        all_layers: Literal[False] = False,
        between: Between | None = None,
    ) -> State: ...

    @overload
    def forward(
        self,
        problem: Problems,
        start: State | None = None,
        *,
        all_layers: Literal[True],
        between: Between | None = None,
    ) -> list[State]: ...

    def forward(
        self,
        problem: Problems,
        start: State | None = None,
        *,
        all_layers: bool = False,
        between: Between | None = None,
    ) -> State | list[State]:
        """The last state or, if `all_layers`, the state after each layer.

        Args:
            problem: One for all layers, or a list with one for each.
            start: The first state; zero by default.
            all_layers: Return the list of all states.
            between: `between(k, state, updates)` gives the state that layer k hands to the next.
                `updates` is as in `Function.adapted_to`.
        """
        states: list[State] = []

        def after(k: int, run: Run, state: State) -> State:
            states.extend([owned(state)] if all_layers and k + 1 < self.depth else [])
            return (
                state if between is None or k + 1 == self.depth else between(k, state, run.updates)
            )

        state = iterate(as_layers(self, problem), self.depth, start, after)[1]
        return [*states, state] if all_layers else state

    def __getitem__(self, index: int) -> Step:
        layer: Any = self.layers[index]
        return layer

    def __len__(self) -> int:
        return self.depth


def as_steps(step: Step | Unrolled) -> list[Step]:
    if isinstance(step, Unrolled):
        return [step[k] for k in range(step.depth)]
    if not isinstance(step, Step):
        raise TypeError(f"step must be a step such as ta.ADMM(), or a ta.Unrolled; got {step!r}")
    return [step]


def as_layers(step: Step | Unrolled, problem: Problems) -> Layers:
    steps = as_steps(step)
    problems = [problem_of(p) for p in as_tuple(problem)]
    if len(problems) not in (1, len(steps)):
        raise ValueError(
            f"give one problem, or one for each of the {len(steps)} layers; got {len(problems)}"
        )
    Layers(steps, problems).check()
    if isinstance(step, Unrolled) and len(step.copies):
        first, present = list(step.copies[0]), [*find(problems, Tensor), *find(problems, nn.Module)]
        for item in first:
            if not any(item is found for found in present):
                raise ValueError(
                    f"copies= holds a {type(item).__name__} that is not in this problem. "
                    "Give it to a function or operator as it is, not a result computed from it or "
                    "a closure."
                )
        problems = [
            substitute(problems[k % len(problems)], first, list(own))
            for k, own in enumerate(step.copies)
        ]
    return Layers(steps, problems)


def _learned_in(items: Sequence[Any]) -> list[Any]:
    """The modules in these, and the parameters outside any module."""
    own: list[Any] = []
    for item in items:
        modules = find(item, nn.Module)
        inner = [child for module in modules for child in module.children()]
        outer = [m for m in modules if not any(m is child for child in inner)]
        held = [p for module in outer for p in module.parameters()]
        found = [*outer, *(p for p in find(item, nn.Parameter) if not any(p is h for h in held))]
        if not found or not isinstance(item, (nn.Parameter, nn.Module, Part)):
            raise TypeError(
                "copies must list nn.Parameters, nn.Modules, or functions and operators that hold "
                f"them; got {item!r}"
            )
        own += [new for new in found if not any(new is known for known in own)]
    return own


def _copy(tree: Any) -> Any:
    # A fixed value that autograd tracks is shared, so that its gradient still reaches the caller.
    copies: dict[int, Any] = {}
    for tensor in find(tree, Tensor):
        if isinstance(tensor, nn.Parameter):
            copies[id(tensor)] = nn.Parameter(tensor.detach().clone(), tensor.requires_grad)
        else:
            copies[id(tensor)] = tensor if tensor.requires_grad else tensor.clone()
    return copy.deepcopy(tree, copies)
