"""What the library asks of a function: its traits, its closed forms and its terms.

The solvers of subproblems need only this much, and `Function` needs them for its `prox`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ._support.parts import Part, find
from ._support.tensors import Map, Scalar, Shape, is_number, total
from .operators.base import Operator
from .operators.systems import Context, Solver, System

F = TypeVar("F", bound="BaseFunction")


class Minimizer(NamedTuple):
    """Finds the x with 0 ∈ ∂f(x) + Mx − c.

    Attributes:
        solve: From c and a warm start.
        near: If M is diagonal and no start is needed, the prox: from the point M⁻¹c.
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


class BaseFunction(Part):
    """The library's classes state their traits. `Function` works out those of a user's class."""

    separable: bool = False
    weak_convexity: Scalar | None = None
    ndim: int = 1
    shape: Shape | None = None

    _is_potential: bool = True
    """False for a monotone map that is not the gradient of any function."""
    _has_objective: bool = True
    """False if `prox` is no true prox, so that the answer depends on beta."""
    _is_set: bool = False
    """Whether it is 0 on a set and infinite outside."""
    _is_smooth = False
    """Whether to use `gradient`."""
    _is_quadratic = False
    """Whether to use `as_quadratic`."""
    _is_linear = False
    """Whether its negative is convex too."""
    _is_even = False
    """Whether the sign of each entry is irrelevant."""
    _takes_entrywise_t = False
    """Whether its prox accepts a t for each entry, even if it is not separable."""
    _has_entry_values = False
    """Whether `_values` has a term for each entry, if it is separable."""
    _adapts = False
    """Whether `adapted_to` does anything."""

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x), or the value of a monotone map. It stands in for `prox`, by Newton's method."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient")

    def prox_map(self, t: Scalar) -> Map | None:
        """v ↦ prox(v, t), for a class that sets up once for each t and leaves `prox` as it is."""
        return None

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        """H and q, where the gradient is Hx + q."""
        raise NotImplementedError

    def as_polyhedral(self) -> Polyhedral | None:
        """Its bounds and weight, if it is no more than those."""
        return None

    def adapted_to(self, updates: Sequence[Update | None]) -> Any:
        """The function to use for its block's next update, given the latest of each block.

        This is for learned priors whose threshold follows the iteration.
        """
        return self

    def _values(self, x: Tensor) -> Tensor:
        """The value before its last `ndim` dimensions are summed; of size 1 if it is no sum."""
        raise NotImplementedError(f"{type(self).__name__} has no value")

    def _gradient_terms(self, example: Tensor) -> Map:
        """x ↦ the size of what cancels in each entry of the gradient."""

        def estimate(x: Tensor) -> Tensor:
            """The gradient, and its rate of change as x shrinks."""
            here = self.gradient(x)
            return here.abs() + 100 * (here - self.gradient(0.99 * x)).abs().nan_to_num(0, 0)

        return estimate

    def _prox_map_with(self, other: Any, t: Scalar) -> Map | None:
        """The prox of its sum with another function, if it knows a closed form."""
        return None

    def _minimizer(self, M: System, context: Context) -> Minimizer | None:
        """For its subproblem, if it knows a better one than its traits would give."""
        return None

    def _summands(self) -> list[Self]:
        return [self]

    def _composition(self) -> tuple[Self, Operator | None]:
        """g and A, where it is g(Ax)."""
        return self, None

    def _portion(self, belongs: Callable[[Any], bool]) -> Self | None:
        return self if belongs(self) else None

    def _pieces(self, shape: Shape) -> list[tuple[Self, Shape, Map]]:
        return [(self, shape, lambda x: x)]

    def _stacked(self, shapes: Sequence[Shape]) -> Self:
        """Σ gᵢ(yᵢ) for a sum Σ gᵢ(Aᵢx), where y joins variables of these shapes."""
        raise NotImplementedError


def value_of(f: BaseFunction, x: Tensor) -> Tensor | None:
    """For an x that needs no checking; None if the function has no value."""
    try:
        return total(f._values(x), f.ndim) if f._is_potential else None
    except NotImplementedError:
        return None


def as_one_term(value: Tensor, ndim: int) -> Tensor:
    return value[(..., *[None] * ndim)]


def summands(f: F) -> list[F]:
    return f._summands()


def composition(f: F) -> tuple[F, Operator | None]:
    """g and A, where f is g(Ax)."""
    return f._composition()


def portion(f: F, belongs: Callable[[F], bool]) -> F | None:
    """The sum of those of its summands that belong."""
    return f._portion(belongs)


def without(f: F, part: F) -> F | None:
    taken = summands(part)
    return portion(f, lambda term: not any(term is known for known in taken))


def smooth_and_nonsmooth(f: F) -> tuple[F | None, F | None]:
    return portion(f, is_smooth), portion(f, is_nonsmooth)


def is_smooth(f: BaseFunction) -> bool:
    return f._is_smooth


def is_nonsmooth(f: BaseFunction) -> bool:
    return not f._is_smooth


def is_quadratic(f: BaseFunction) -> bool:
    return f._is_quadratic


def is_not_quadratic(f: BaseFunction) -> bool:
    return not f._is_quadratic


def is_convex(f: BaseFunction) -> bool:
    return is_number(f.weak_convexity, 0)


def accepts_diagonal(f: BaseFunction) -> bool:
    """Whether its prox accepts a t for each entry."""
    return f.separable or f._takes_entrywise_t


def has_entry_values(f: BaseFunction) -> bool:
    return f.separable and f._is_potential and f._has_entry_values


def is_convex_problem(problem: object) -> bool:
    """A function that does not say is taken to be convex; its answer is tested anyway."""
    functions = find(problem, BaseFunction)
    return bool(functions) and all(is_convex(f) or f.weak_convexity is None for f in functions)


def has_objective(tree: object) -> bool:
    """False if a denoiser stands in for a prox, so that the answer depends on the penalty."""
    return all(f._has_objective for f in find(tree, BaseFunction))
