"""What all steps share: parameters, checks and the calling convention."""

import inspect
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._support.parts import describe
from .._support.rounding import full_precision
from ..core.base_problem import BaseProblem
from ..core.problem import Problem
from ..core.ranges import Ranged, as_number, check_all
from ..core.run import owned, run_of
from ..core.state import State

Learn: TypeAlias = bool | Sequence[str]


class Processes:
    """Those that work on one problem together, and must decide alike: by default, only this one."""

    def total(self, values: Tensor) -> Tensor:
        return values

    def largest(self, values: Tensor) -> Tensor:
        return values


class Step(nn.Module):
    """One iteration of an algorithm: `state = step(problem, state)`, from zero if no state.

    To add one, declare its parameters as class attributes with `Positive` or `Interval`, pass
    their values to this constructor, and write `forward(problem, state)` with a `Lagrangian`.

    The library's steps also take a beta for each sample, with shape (..., 1). It may be the output
    of a network, which then gets gradients.

    Args:
        learn: True, or the names of the parameters to learn. A learned parameter starts at the
            value given and cannot leave its range. An `nn.Parameter` is learned too, as a copy.
        strict: False lifts the ranges, for experiments. A learned beta stays positive.
        **parameters: The value of each declared parameter; read back as attributes.

    Shape:
        The state's tensors have the problem's batch dimensions, then one sample's shape.
    """

    _declared: tuple[str, ...] = ()
    """The names of its parameters."""
    _block_count: int | None = None
    """How many blocks it needs, or None for any number."""
    _problem_type: type[BaseProblem] = Problem
    _processes = Processes()
    _adapts_penalty = False
    """Whether `solve` may rescale beta on the way to a tolerance."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        added = [name for name, value in vars(cls).items() if isinstance(value, Ranged)]
        cls._declared = tuple(dict.fromkeys([*cls._declared, *added]))

    def __init__(self, *, learn: Learn = False, strict: bool = True, **parameters: Any) -> None:
        super().__init__()
        if set(parameters) != set(self._declared):
            raise TypeError(f"expected values for {self._declared}; got {tuple(parameters)}")
        self.strict = strict
        self.learn = self._learned_names(learn, parameters)
        self._assign(**parameters)

    def __call__(self, problem: Any, state: State | None = None) -> State:
        within_a_run = getattr(problem, "_run", None) is not None and state is not None
        if within_a_run:
            result = super().__call__(problem, state)
        else:
            self._check_problem(problem)
            with full_precision():
                run = run_of(problem, state)
                result = super().__call__(run.for_step(), run.start)
            run.report()
        if not isinstance(result, State):
            raise TypeError(f"{type(self).__name__}.forward must return a State, as L.state() does")
        return result if within_a_run else owned(result)

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would register an nn.Parameter under the name, past its range.
        if name in self._declared:
            self._assign(**{name: value})
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        shown = [f"{name}={describe(getattr(self, name))}" for name in self._signature()]
        shown += [f"learn={self.learn}"] if self.learn else []
        return ", ".join(shown + ([] if self.strict else ["strict=False"]))

    def _signature(self) -> list[str]:
        """The constructor's own arguments, each of which is also an attribute."""
        names = inspect.signature(type(self).__init__).parameters
        return [name for name in names if name not in ("learn", "strict") and hasattr(self, name)]

    def _constructor_arguments(self) -> dict[str, Any]:
        """Constructor arguments that, with the state dict, rebuild this step."""
        values = {name: getattr(self, name) for name in self._signature()}
        for name in self._declared:
            if isinstance(getattr(self, f"fixed_{name}", None), float):
                values[name] = as_number(values[name], name)  # It may follow a learned one.
        return {**values, "learn": self.learn, "strict": self.strict}

    def _learned_names(self, learn: Learn, values: dict[str, Any]) -> tuple[str, ...]:
        offered = [name for name in self._declared if getattr(type(self), name)._learnable]
        if isinstance(learn, bool):
            learn = [name for name in offered if learn and values[name] is not None]
        names = [learn] if isinstance(learn, str) else list(learn)
        names += [name for name in offered if isinstance(values[name], nn.Parameter)]
        for name in names:
            if name not in offered:
                raise ValueError(f"learn must name some of {tuple(offered)}; got {name!r}")
            if values[name] is None:
                raise ValueError(
                    f"to learn {name}, give the value to start from, such as {name}=0.1"
                )
        return tuple(name for name in offered if name in names)

    def _assign(self, **changes: Any) -> None:
        ranges: dict[str, Ranged] = {name: getattr(type(self), name) for name in self._declared}
        values: dict[str, Any] = {
            name: ranges[name]._convert(changes[name]) if name in changes else getattr(self, name)
            for name in self._declared
        }
        check_all(self, values)
        # Fixed values first, since a learned one is stored relative to the range that they leave.
        for name in sorted(self._declared, key=lambda name: name in self.learn):
            ranges[name]._store(self, values)

    def _anchors(self) -> dict[str, str]:
        """Plain numbers that the state dict must carry for the raw values to keep their meaning."""
        found = [getattr(type(self), name)._anchors(self) for name in self._declared]
        pairs = [pair for anchors in found for pair in anchors.items()]
        return {key: name for key, name in pairs if isinstance(getattr(self, name), float)}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for key, name in self._anchors().items():
            destination[prefix + key] = torch.tensor(
                getattr(self, name), dtype=torch.float64, device="cpu"
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        for key, name in self._anchors().items():
            if prefix + key in state_dict:
                setattr(self, name, float(state_dict.pop(prefix + key)))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _check_problem(self, problem: Any) -> None:
        """Raise unless the step can run on it."""
        name = type(self).__name__
        if not isinstance(problem, self._problem_type):
            raise TypeError(
                f"{name} needs a ta.{self._problem_type.__name__}; got {type(problem).__name__}"
            )
        if not problem._is_completion and self._block_count not in (None, len(problem.functions)):
            count = len(problem.functions)
            advice = {1: "IndefiniteALM", 2: "ADMM"}.get(count, f"PredictionCorrection({count})")
            raise ValueError(
                f"{name} needs a problem with {self._block_count} "
                f"block{'s' * (self._block_count != 1)}; this one has {count}. Use {advice}."
            )

    def _stationary(self, problem: Any, state: State) -> State:
        """A map with this step's fixed points that is differentiable there."""
        return self(problem, state)
