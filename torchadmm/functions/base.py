"""The function interface."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.conversion import as_variable, as_weight
from .._support.parts import Part, find, is_complex, map_samples, precision_of, recast
from .._support.precision import cast, complex_dtype, full_precision, real_dtype
from .._support.tensors import Map, Scalar, Shape, broadcast, largest, like, tensor_like, total
from .._support.tracing import readable
from ..operators import Operator
from ..operators.base import output_shape
from ..operators.systems import Context, Solver, System

_STRUCTURE = (
    "offers_gradient",
    "offers_quadratic",
    "is_even",
    "as_polyhedral",
    "prox_map_with",
    "subproblem_solver",
)


class Minimizer(NamedTuple):
    """Finds the x with 0 ∈ ∂f(x) + Mx − c.

    Attributes:
        solve: From c and a warm start.
        near: If M is diagonal and no start is needed: from M⁻¹c.
    """

    solve: Solver
    near: Map | None = None


class Polyhedral(NamedTuple):
    """Σ weight · |x| on lower ≤ x ≤ upper."""

    lower: Scalar = -torch.inf
    upper: Scalar = torch.inf
    weight: Scalar = 0.0


class Update(NamedTuple):
    """A block's latest prox: from this point to this value."""

    point: Tensor
    value: Tensor


class Function(Part):
    """An objective term, a set or a monotone map.

    To add one, subclass this and write `prox`, or `gradient` if it is smooth. Write `__call__` too
    for the objective to be reported. All other methods are optional, and tell the solver of
    structure that it can use. It may also be an `nn.Module`.

    `f + g`, `c * f` and `f @ A`, which is x ↦ f(Ax), are functions too. `f + a_set` restricts f.
    `0 * f` keeps the domain of f.

    Attributes:
        separable: Whether it is a sum over entries, so that `prox` accepts a `t` for each entry.
        weak_convexity: The least ρ for which f + ρ‖·‖²/2 is convex: 0 if f is convex, infinite
            if there is no such ρ, None if unknown.
        ndim: How many trailing dimensions it acts on. It is summed over any further dimensions
            of the variable.
        shape: The last sizes of one sample of the variable, if the function fixes them.
        offers_gradient: Whether to use `gradient`; true for a class that defines it and no `prox`.
        offers_quadratic: Whether `as_quadratic` works; true for a class that defines it.
        is_potential: False for a monotone map that is not the gradient of any function.
        has_objective: False if `prox` is no true prox, so that the answer depends on beta.
        adapts: Whether to use `adapted_to`; true for a class that defines it.
        is_set: Whether it is 0 on a set and infinite outside.
        is_even: Whether the sign of each entry is irrelevant.
        takes_entrywise_t: Whether `prox` accepts a t for each entry although it is not separable.
    """

    separable: bool = False
    weak_convexity: Scalar | None = None
    ndim: int = 1
    shape: Shape | None = None
    offers_gradient: bool = False
    offers_quadratic: bool = False
    is_potential: bool = True
    has_objective: bool = True
    adapts: bool = False
    is_set: bool = False
    is_even: bool = False
    takes_entrywise_t: bool = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        if "prox" in own:
            # What a parent says of its own structure need not hold for another prox.
            for name in _STRUCTURE:
                setattr(cls, name, own.get(name, vars(Function)[name]))
        inherits_prox = cls.prox is not Function.prox or (
            cls.prox_map is not Function.prox_map and "prox_map" not in own
        )
        if callable(own.get("gradient")) and not inherits_prox and "offers_gradient" not in own:
            cls.offers_gradient = True
        if "as_quadratic" in own:
            cls.offers_quadratic = True
        if "adapted_to" in own and "adapts" not in own:
            cls.adapts = True

    def __call__(self, x: Any) -> Tensor:
        """The value for each sample."""
        if isinstance(self, nn.Module):
            result: Tensor = nn.Module.__call__(self, x)
            return result
        function, x = _aligned(self, x, "x")
        with full_precision():
            return function.unchecked_value(x)

    def prox(self, v: Any, t: Any) -> Tensor:
        """The x that minimises f(x) + ‖x − v‖²/2t.

        Args:
            v: The point, with leading batch dimensions.
            t: A positive number, or a tensor that broadcasts against `v`, such as one value for
                each sample with shape (..., 1).
        """
        function, v = _aligned(self, v, "v")
        # A subclass that calls this wants its parent's prox.
        kind = next(c for c in type(self).__mro__ if getattr(c, "prox", None) is Function.prox)
        function = function if kind is type(self) else recast(function, kind)
        empty = is_empty(function, v.new_empty(v.shape[-self.ndim :]))
        if empty is not None and readable(empty) and empty.any():
            raise ValueError(f"the box is empty, or the equations conflict, in {self!r}")
        with full_precision():
            result: Tensor = _subproblem().prox(function, v, like(as_weight(t, "t", above=0), v))
        return result

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x), or the value of a monotone map."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient")

    def prox_map(self, t: Scalar) -> Map | None:
        """v ↦ prox(v, t), if it has a closed form. Write it in place of `prox` to set up once."""
        return None

    def prox_map_with(self, other: "Function", t: Scalar) -> Map | None:
        """The same for the sum of this function and another."""
        return None

    def subproblem_solver(self, M: System, context: Context) -> Minimizer:
        """The solver of a block's subproblem. By default it is chosen from the other methods."""
        result: Minimizer = _subproblem().choose(self, M, context)
        return result

    def unchecked_value(self, x: Tensor) -> Tensor:
        """What calling it gives, for an x that needs no checking."""
        return total(self.entry_values(x), self.ndim)

    def entry_values(self, x: Tensor) -> Tensor:
        """The terms of the value, for a separable function."""
        raise NotImplementedError(f"{type(self).__name__} has no value")

    def gradient_terms(self, example: Tensor) -> Map:
        """x ↦ the size of what cancels in each entry of the gradient, for the verdict.

        By default, the gradient and its rate of change as x shrinks.
        """

        def terms(x: Tensor) -> Tensor:
            here = self.gradient(x)
            return here.abs() + 100 * (here - self.gradient(0.99 * x)).abs().nan_to_num(0, 0)

        return terms

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        """H and q, where the gradient is Hx + q."""
        raise NotImplementedError

    def as_polyhedral(self) -> Polyhedral | None:
        """Its bounds and weight, if it is no more than those."""
        return None

    def as_composition(self) -> tuple["Function", Operator | None]:
        """g and A, where it is g(Ax)."""
        return self, None

    def as_summands(self) -> list["Function"]:
        """The functions that it is the sum of."""
        return [self]

    def adapted_to(self, updates: Sequence[Update | None]) -> "Function":
        """The function to use for its block's next update, given the latest of each block.

        This is for learned priors whose threshold follows the iteration.
        """
        return self

    def __add__(self, other: Any) -> "Function":
        if isinstance(other, int) and other == 0:  # The start of `sum`.
            return self
        if isinstance(other, type) or not hasattr(other, "prox"):
            return NotImplemented
        result: Function = _algebra().Sum(self, other)
        return result

    def __mul__(self, scale: Any) -> "Function":
        result: Function = _algebra().scaled(self, scale)
        return result

    def __truediv__(self, scale: Any) -> "Function":
        result: Function = self * (1 / scale)
        return result

    def __matmul__(self, operator: Any) -> "Function":
        result: Function = _algebra().composed(self, operator)
        return result

    __radd__, __rmul__ = __add__, __mul__


def prox_map(f: Function, t: Scalar) -> Map | None:
    """The closed form of a prox, whether the class writes `prox` or `prox_map`."""
    if type(f).prox is Function.prox:
        return f.prox_map(t)

    def near(v: Tensor) -> Tensor:
        x: object = f.prox(v, t)
        if not isinstance(x, Tensor) or x.ndim < v.ndim or x.shape[-1] != v.shape[-1]:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(
                f"{type(f).__name__}.prox must return a tensor shaped like v, {tuple(v.shape)}; "
                f"got {got}"
            )
        return x

    return near


def value_of(f: Function, x: Tensor) -> Tensor | None:
    """By `__call__`, `forward` or `unchecked_value`, as the class has it; None if by none."""
    own = type(f).__call__ is not Function.__call__ or isinstance(f, nn.Module)
    try:
        return None if not f.is_potential else f(x) if own else f.unchecked_value(x)
    except NotImplementedError:
        return None


def is_convex(f: Function) -> bool:
    return not isinstance(f.weak_convexity, Tensor) and f.weak_convexity == 0


def is_empty(f: Function, example: Tensor) -> Tensor | None:
    """For each sample, whether its bounds or equations exclude every point; None if they cannot."""
    sets = [g for g in f.as_summands() if g.is_set]
    boxes = [g.as_polyhedral() for g in sets]
    bounds, found = [bound for box in boxes if box is not None for bound in box[:2]], []
    if len(bounds) > 2 or any(isinstance(bound, Tensor) for bound in bounds):
        lower, upper = ([tensor_like(bound, example) for bound in bounds[k::2]] for k in range(2))
        crossed = functools.reduce(torch.maximum, lower) > functools.reduce(torch.minimum, upper)
        found.append(largest(crossed, example.ndim) > 0)
    for term in sets:
        g, A = term.as_composition()
        if A is not None:
            inner = is_empty(g, example.real.new_zeros(output_shape(A, tuple(example.shape))))
            found += [] if inner is None else [inner]
            if (near := prox_map(term, 1.0)) is not None:  # Its projection then misses it.
                with torch.no_grad():  # The second projection corrects the first one's rounding.
                    value = term.unchecked_value(near(near(torch.zeros_like(example))))
                found.append(total(value, example.ndim - term.ndim).isinf())
    return functools.reduce(torch.logical_or, found) if found else None


def accepts_diagonal(f: Function) -> bool:
    """Whether its prox accepts a t for each entry."""
    return all(term.separable or term.takes_entrywise_t for term in f.as_summands())


def _aligned(f: Function, x: Any, name: str) -> tuple[Function, Tensor]:
    """Convert and check `x`, and bring both to one precision."""
    x = as_variable(x, name)
    if x.ndim < f.ndim or (f.shape and x.shape[-len(f.shape) :] != f.shape):
        wanted = f"end in shape {f.shape}" if f.shape else f"have {f.ndim} dimensions"
        raise ValueError(f"{name} must {wanted} for {f!r}; got {tuple(x.shape)}")

    def check(data: Tensor, label: str, ndim: int | None, shape: Shape) -> Tensor:
        if ndim is None and broadcast(data.shape, shape) is None:
            raise ValueError(
                f"{label} has shape {tuple(data.shape)}, which does not broadcast against "
                f"{name}, of shape {shape}"
            )
        return data

    map_samples(f, tuple(x.shape), check)
    dtype, device = precision_of(f, x)
    dtype = torch.promote_types(dtype, real_dtype(x.dtype))
    x = cast(x, dtype, device)
    if is_complex(f) and not f.real_input:
        x = x.to(complex_dtype(dtype))
    return f.prepared_for(x), x


# Both modules work on functions, so they cannot be imported first.
def _algebra() -> Any:
    from . import algebra

    return algebra


def _subproblem() -> Any:
    from . import subproblem

    return subproblem


def is_convex_problem(problem: object) -> bool:
    """A function that does not say is taken to be convex; the verdict checks its answer anyway."""
    functions = find(problem, Function)
    return bool(functions) and all(is_convex(f) or f.weak_convexity is None for f in functions)


def has_objective(tree: object) -> bool:
    """False if a denoiser stands in for a prox, so that the answer depends on the penalty."""
    return all(f.has_objective for f in find(tree, Function))
