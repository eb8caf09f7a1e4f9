"""Functions made of others: sums, multiples and compositions with an operator."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.parts import Weight, find, is_complex
from .._support.precision import epsilon, tiny
from .._support.tensors import (
    Map,
    Scalar,
    Shape,
    is_number,
    is_uniform,
    largest,
    respread,
    spread,
    tensor_like,
    total,
)
from ..operators import Diagonal, Operator
from ..operators.algebra import OperatorSum, Product, check_channels
from ..operators.base import output_shape
from ..operators.convert import as_operator
from ..operators.estimates import magnitudes
from ..operators.systems import Context, System
from .base import (
    Function,
    Minimizer,
    Polyhedral,
    Update,
    accepts_diagonal,
    is_convex,
    prox_map,
    value_of,
)

_KEPT_BY_OPERATORS = (
    "offers_gradient",
    "offers_quadratic",
    "is_potential",
    "has_objective",
    "is_set",
)
_TRAITS = (*_KEPT_BY_OPERATORS, "separable", "is_even")


def as_function(function: Any, name: str) -> Function:
    if isinstance(function, Function):
        return function
    if isinstance(function, type) or not hasattr(function, "prox"):
        raise TypeError(
            f"{name} must be a function from ta.functions, or have a prox(v, t) "
            f"method; got {function!r}. Wrap a differentiable callable in ta.functions.Smooth."
        )
    return _Foreign(function)


class _Foreign(Function):
    """An object that has a `prox` but is not a `Function`, such as a plain `nn.Module`."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        for name in ("separable", "weak_convexity", "ndim"):
            setattr(self, name, getattr(inner, name, getattr(self, name)))

    def prox(self, v: Any, t: Any) -> Tensor:
        result: Tensor = self.inner.prox(v, t)
        return result


def portion(f: Function, belongs: Callable[[Function], bool]) -> Function | None:
    """The sum of those of its summands that belong."""
    summands = f.as_summands()
    chosen = [term for term in summands if belongs(term)]
    if len(chosen) == len(summands):
        return f
    return functools.reduce(Sum, chosen) if chosen else None


def without(f: Function, part: Function) -> Function | None:
    taken = part.as_summands()
    return portion(f, lambda term: not any(term is known for known in taken))


def smooth_and_rough(f: Function) -> tuple[Function | None, Function | None]:
    return portion(f, lambda term: term.offers_gradient), portion(
        f, lambda term: not term.offers_gradient
    )


def _value(f: Function, x: Tensor) -> Tensor:
    value = value_of(f, x) if f.is_potential else f.gradient(x)
    if value is None:
        raise NotImplementedError(f"{type(f).__name__} has no value")
    return value


class Sum(Function, declares={}):
    """`first + second`."""

    adapts = False  # It only passes the question on.

    def __init__(self, first: Any, second: Any) -> None:
        first, second = as_function(first, "a term"), as_function(second, "a term")
        shapes = sorted((f.shape for f in (first, second) if f.shape), key=len)
        if shapes and shapes[-1][-len(shapes[0]) :] != shapes[0]:
            raise ValueError(
                f"cannot add functions of variables of shapes {first.shape} and {second.shape}"
            )
        self.first, self.second = first, second
        self.shape, self.ndim = shapes[-1] if shapes else None, max(first.ndim, second.ndim)
        for trait in _TRAITS:
            setattr(self, trait, getattr(first, trait) and getattr(second, trait))
        self.real_input = first.real_input or second.real_input

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        first, second = self.first.weak_convexity, self.second.weak_convexity
        return None if first is None or second is None else first + second

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"

    def as_summands(self) -> list[Function]:
        return self.first.as_summands() + self.second.as_summands()

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        first, second = self.first.adapted_to(updates), self.second.adapted_to(updates)
        return self if first is self.first and second is self.second else Sum(first, second)

    def prox_map(self, t: Scalar) -> Map | None:
        return self.second.prox_map_with(self.first, t) or self.first.prox_map_with(self.second, t)

    def entry_values(self, x: Tensor) -> Tensor:
        return self.first.entry_values(x) + self.second.entry_values(x)

    def unchecked_value(self, x: Tensor) -> Tensor:
        if not self.is_potential:
            return self.gradient(x)
        first, second = (total(_value(f, x), self.ndim - f.ndim) for f in (self.first, self.second))
        return first + second

    def gradient(self, x: Tensor) -> Tensor:
        return self.first.gradient(x) + self.second.gradient(x)

    def gradient_terms(self, example: Tensor) -> Map:
        first, second = self.first.gradient_terms(example), self.second.gradient_terms(example)
        return lambda x: first(x) + second(x)

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        (H, p), (K, q) = self.first.as_quadratic(), self.second.as_quadratic()
        return OperatorSum(H, K), q if p is None else p if q is None else p + q

    def as_polyhedral(self) -> Polyhedral | None:
        first, second = self.first.as_polyhedral(), self.second.as_polyhedral()
        if first is None or second is None:
            return None
        lower, upper = _larger(first.lower, second.lower), -_larger(-first.upper, -second.upper)
        return Polyhedral(lower, upper, first.weight + second.weight)


def _larger(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(first, Tensor):
        return torch.maximum(first, tensor_like(second, first))
    return _larger(second, first) if isinstance(second, Tensor) else max(first, second)


def scaled(f: Function, scale: Any) -> Function:
    if isinstance(scale, (Function, Operator)):
        raise TypeError("* scales a function by a number; f @ A composes it with an operator")
    scale = Weight().checked(scale, "the factor of a function")

    def one(term: Function) -> Function:
        if term.is_set:
            return term
        inner, A = term.as_composition()
        if A is None:
            return Scaled(term, scale)
        if not is_uniform(scale, term.ndim):
            raise ValueError(
                f"the factor of {term!r} must be one number for each sample. To weigh the "
                "entries of Ax, write (c * f) @ A."
            )
        return Composed(scaled(inner, respread(scale, term.ndim, term.ndim + _added(A))), A)

    return functools.reduce(Sum, map(one, f.as_summands()))


class Scaled(Function, declares={"scale": Weight()}):
    """`scale * function`: one number for each sample, or for each entry of a separable function."""

    adapts = False  # It only passes the question on.

    def __init__(self, function: Function, scale: Any) -> None:
        self.function, self.scale = function, scale
        self.shape, self.ndim = function.shape, function.ndim
        if not function.separable and not is_uniform(scale, self.ndim):
            raise ValueError(
                f"the factor of {function!r} must be a number, or one for each sample with shape "
                f"(...{', 1' * self.ndim}); got {tuple(scale.shape)}"
            )
        for trait in (*_TRAITS, "takes_entrywise_t", "real_input"):
            setattr(self, trait, getattr(function, trait))

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        weakness = self.function.weak_convexity
        if weakness is None or is_convex(self.function) or is_number(weakness, math.inf):
            return weakness
        return self.scale * weakness

    def __repr__(self) -> str:
        return f"{'<tensor>' if isinstance(self.scale, Tensor) else self.scale} * {self.function!r}"

    def _positive(self) -> Scalar:
        """A prox takes no step of length zero, but one too short to see."""
        if isinstance(self.scale, Tensor):
            least = tiny(self.scale) ** 0.5
            return self.scale + least * (self.scale < least)
        return self.scale or 1e-19

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        function = self.function.adapted_to(updates)
        return self if function is self.function else Scaled(function, self.scale)

    def prox_map(self, t: Scalar) -> Map | None:
        return prox_map(self.function, t * self._positive())

    def prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        return self.function.prox_map_with(other, t * self._positive()) if other.is_set else None

    def subproblem_solver(self, M: System, context: Context) -> Minimizer:
        if not self.offers_quadratic or not is_uniform(self.scale, M.example.ndim):
            return super().subproblem_solver(M, context)
        factor = 1 / self._positive()
        solve, near = self.function.subproblem_solver(M.times(factor), context)
        return Minimizer(lambda c, start: solve(factor * c, start), near)

    def entry_values(self, x: Tensor) -> Tensor:
        return self.scale * self.function.entry_values(x)

    def unchecked_value(self, x: Tensor) -> Tensor:
        if not self.is_potential:
            return self.gradient(x)
        if not is_uniform(self.scale, self.ndim):
            return super().unchecked_value(x)
        return respread(self.scale, self.ndim, 0) * _value(self.function, x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.scale * self.function.gradient(x)

    def gradient_terms(self, example: Tensor) -> Map:
        terms = self.function.gradient_terms(example)
        return lambda x: self.scale * terms(x)

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        H, q = self.function.as_quadratic()
        return Product(Diagonal(self.scale), H), None if q is None else self.scale * q

    def as_polyhedral(self) -> Polyhedral | None:
        found = self.function.as_polyhedral()
        return found and Polyhedral(found.lower, found.upper, self.scale * found.weight)


def _added(A: Operator) -> int:
    """How many more dimensions its output has than its input."""
    return len(A.out_shape or ()) - len(A.in_shape or ())


def composed(f: Function, operator: Any) -> Function:
    A = as_operator(operator, "the operator after @")
    inner, first = f.as_composition()
    if first is not None:
        return Composed(inner, Product(first, A))
    summands = f.as_summands()
    if any(term.as_composition()[1] is not None for term in summands):
        return functools.reduce(Sum, [composed(term, A) for term in summands])
    return Composed(f, A)


class Composed(Function, declares={}):
    """`function @ operator`: x ↦ f(Ax), or AᴴF(Ax) for a monotone map."""

    adapts = False  # It only passes the question on.

    def __init__(self, function: Function, operator: Operator) -> None:
        self.function, self.operator = function, operator
        stated, wanted = getattr(operator, "shape", None) or (), function.shape or ()
        given = operator.out_shape or stated
        if any(m != n for m, n in zip(given[::-1], wanted[::-1], strict=False)):
            raise ValueError(
                f"{function!r} takes a variable of shape {wanted}, but {operator!r} gives {given}"
            )
        if operator.out_shape:
            for A in find(function, Operator):
                check_channels(A, given, operator)
        # Dimensions that the function has beyond the operator's pass through it.
        further = wanted[: max(len(wanted) - len(given), 0)]
        self.shape = (*further, *(operator.in_shape or stated)) or None
        self.ndim = max(function.ndim, len(given)) - _added(operator)
        for trait in _KEPT_BY_OPERATORS:
            setattr(self, trait, getattr(function, trait))
        self.separable = function.separable and operator.as_diagonal() is not None
        self.real_input = operator.real_input or (function.real_input and not is_complex(operator))
        weakness = function.weak_convexity
        self.weak_convexity = weakness if weakness is None or is_convex(function) else math.inf

    def __repr__(self) -> str:
        return f"({self.function!r}) @ {self.operator!r}"

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.operator, shape) if name == "function" else shape

    def as_composition(self) -> tuple[Function, Operator]:
        return self.function, self.operator

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        function = self.function.adapted_to(updates)
        return self if function is self.function else Composed(function, self.operator)

    def prox_map(self, t: Scalar) -> Map | None:
        """In closed form where the rows of A are orthogonal, as in a wavelet transform."""
        A, ndim = self.operator, self.ndim + _added(self.operator)
        lengths = A.cogram_operator().as_diagonal()
        if lengths is None or not (self.separable or is_uniform(t, self.ndim)):
            return None
        if not (is_uniform(lengths, ndim) or accepts_diagonal(self.function)):
            return None
        if isinstance(lengths, Tensor):
            lengths = torch.where(lengths > 0, lengths, 1)
        length = (lengths or 1.0) if not isinstance(lengths, Tensor) else lengths
        near = prox_map(
            self.function, length * (t if self.separable else respread(t, self.ndim, ndim))
        )
        if near is None:
            return None

        def through(v: Tensor) -> Tensor:
            image = A.apply(v)
            return v + A.adjoint((near(image) - image) / length)

        return through

    def entry_values(self, x: Tensor) -> Tensor:
        return self.function.entry_values(self.operator.apply(x))

    def unchecked_value(self, x: Tensor) -> Tensor:
        if not self.is_potential:
            return self.gradient(x)
        image, ndim = self.operator.apply(x), self.ndim + _added(self.operator)
        near = prox_map(self.function, 1.0) if self.is_set else None
        if near is not None:  # The product's own rounding must not put it outside.
            inside = near(image)
            slack = spread(1000 * epsilon(x) * largest(image.abs(), ndim), ndim)
            image = torch.where((inside - image).abs() <= slack, inside, image)
        return total(_value(self.function, image), ndim - self.function.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.function.gradient(self.operator.apply(x)))

    def gradient_terms(self, example: Tensor) -> Map:
        A, sizes = self.operator, magnitudes(self.operator, example)
        terms = self.function.gradient_terms(example.new_empty(output_shape(A, example.shape)))
        return lambda x: sizes.adjoint(terms(A.apply(x)))

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        (H, q), A = self.function.as_quadratic(), self.operator
        if q is not None and A.out_shape:
            q = q.expand(*q.shape[: -len(A.out_shape)], *A.out_shape)
        return A.weighted_gram(H), None if q is None else A.adjoint(q)
