"""`Function`, and the sums, multiples, shifts and compositions that it returns.

Inside the library a prox is `prox_map` and a value is `_values`. Its own classes write those, and
leave the checking of input to `prox` and `__call__`. A user's class writes these two instead.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support.conversion import as_data, as_variable, as_weight
from .._support.parts import (
    Data,
    Weight,
    describe,
    find,
    is_complex,
    map_samples,
    own_members,
    precision_of,
    recast,
    substitute,
)
from .._support.precision import cast, complex_dtype, epsilon, real_dtype, tiny
from .._support.rounding import full_precision
from .._support.tensors import (
    Map,
    Scalar,
    Shape,
    broadcast,
    is_bound,
    is_number,
    is_uniform,
    largest,
    like,
    positive_or_one,
    respread,
    spread,
    tensor_like,
    total,
    widened,
)
from .._support.tracing import is_found
from ..operators import Operator
from ..operators.base import (
    Diagonal,
    OperatorSum,
    Product,
    as_operator,
    check_channels,
    output_shape,
)
from ..operators.diagonal import diagonal_pieces
from ..operators.estimates import magnitudes
from ..operators.stack import cut, join
from ..operators.systems import Context, System
from ..structure import (
    BaseFunction,
    Minimizer,
    Polyhedral,
    Update,
    accepts_diagonal,
    as_one_term,
    composition,
    has_entry_values,
    is_convex,
    summands,
)
from ..subproblems.choice import piecewise_solvers, prox, subproblem_solver

_STRUCTURE = (
    "as_polyhedral",
    "_is_even",
    "_is_linear",
    "_takes_entrywise_t",
    "_prox_map_with",
    "_minimizer",
)
"""What a class says of its own prox, and which need not hold for another."""


class Function(BaseFunction):
    """An objective term, a set or a monotone map.

    To add one, subclass this and write `prox`. Write `__call__` too for the objective to be
    reported. The other methods are optional, and tell the solver of structure that it can use. It
    may also be an `nn.Module`.

    `f + g`, `c * f` and `f @ A`, which is x ↦ f(Ax), are functions too. `f + a_set` restricts f.
    `0 * f` keeps the domain of f. A linear term may also be subtracted.

    Attributes:
        separable: Whether it is a sum over entries, so that `prox` accepts a `t` for each entry.
        weak_convexity: The least ρ for which f + ρ‖·‖²/2 is convex: 0 if f is convex, infinite
            if there is no such ρ, None if unknown.
        ndim: How many trailing dimensions it acts on. It is summed over any further dimensions
            of the variable.
        shape: The last sizes of one sample of the variable, if the function fixes them.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls._self_contained:
            return
        # The traits of a user's class follow from the methods that it writes.
        own, had_prox = own_members(cls, Function), cls.prox_map is not BaseFunction.prox_map
        if own & {"prox", "prox_map", "gradient", "as_quadratic"}:
            for name in set(_STRUCTURE) - own:
                setattr(cls, name, vars(BaseFunction)[name])
            cls._is_quadratic = "as_quadratic" in own
            # A gradient that is added to another's prox may be a subgradient.
            is_gradient = "prox_map" in own or cls._is_smooth or not had_prox
            cls._is_smooth = "gradient" in own and "prox" not in own and is_gradient
        if "prox" in own and "prox_map" not in own:
            setattr(cls, "prox_map", _from_prox)  # noqa: B010
        if "__call__" in own or cls._is_module:
            setattr(cls, "_values", _from_call)  # noqa: B010
            cls._has_entry_values = False
        cls._adapts = cls._adapts or "adapted_to" in own

    def __call__(self, x: Any) -> Tensor:
        """The value for each sample."""
        if isinstance(self, nn.Module):
            return nn.Module.__call__(self, x)
        function, x = _aligned(_as_parent(self, "__call__"), x, "x")
        with full_precision():
            if not function._is_potential:
                return function.gradient(x)
            return total(function._values(x), function.ndim)

    def prox(self, v: Any, t: Any) -> Tensor:
        """The x that minimises f(x) + ‖x − v‖²/2t.

        Args:
            v: The point, with leading batch dimensions.
            t: A positive number, or a tensor that broadcasts against `v`, such as one value for
                each sample with shape (..., 1).
        """
        function, v = _aligned(_as_parent(self, "prox"), v, "v")
        empty = is_empty(function, v.new_empty(v.shape[-self.ndim :]))
        if empty is not None and is_found(empty):
            raise ValueError(f"the box is empty, or the equations conflict, in {self!r}")
        with full_precision():
            return prox(function, v, like(as_weight(t, "t", above=0), v))

    def centred(self, centre: Any) -> "Function":
        """x ↦ f(x − centre), so that `f.centred(b) @ A` is f(Ax − b).

        Args:
            centre: A number, or a tensor that broadcasts against the variable.

        Example:
            >>> turnover = fn.L1(0.5).centred(torch.tensor([1.0, 2.0]))
            >>> turnover.prox(torch.tensor([1.25, 4.0]), 1.0)
            tensor([1.0000, 3.5000])
        """
        centre = as_data(centre, "centre")
        if self.real_input and centre.is_complex():
            raise ValueError(f"centre must be real for {self!r}; got {centre.dtype}")
        terms: list[Function] = [Centred(term, centre) for term in summands(self)]
        return functools.reduce(Sum, terms)

    def __add__(self, other: Any) -> "Function":
        if is_number(other, 0):  # The start of `sum`.
            return self
        return Sum(self, other) if _has_prox(other) else NotImplemented

    def __neg__(self) -> "Function":
        raise TypeError(
            f"only a linear term can be negated or subtracted: the negative of {self!r} is not "
            "convex"
        )

    def __sub__(self, other: Any) -> "Function":
        return self + -other if isinstance(other, Function) else NotImplemented

    def __mul__(self, scale: Any) -> "Function":
        if self._is_linear and isinstance(scale, (int, float)) and scale < 0:
            return _scaled(-self, -scale)
        return _scaled(self, scale)

    def __truediv__(self, scale: Any) -> "Function":
        return self * (1 / scale)

    def __matmul__(self, operator: Any) -> "Function":
        return _composed(self, operator)

    __radd__, __rmul__ = __add__, __mul__


def _from_prox(f: Function, t: Scalar) -> Map:
    def near(v: Tensor) -> Tensor:
        x: object = f.prox(v, t)
        got = type(x).__name__
        if isinstance(x, Tensor):
            if x.ndim >= v.ndim and x.shape[-1] == v.shape[-1]:
                return x
            got = f"shape {tuple(x.shape)}"
        raise TypeError(
            f"{type(f).__name__}.prox must return a tensor shaped like v, {tuple(v.shape)}; "
            f"got {got}"
        )

    return near


def _from_call(f: Function, x: Tensor) -> Tensor:
    return as_one_term(f(x), f.ndim)


def _as_parent(f: Function, method: str) -> Function:
    """A subclass that overrides the method and then calls it wants its parent's answer."""
    kind = next(c for c in type(f).__mro__ if getattr(c, method, None) is vars(Function)[method])
    return f if kind is type(f) else recast(f, kind)


def is_empty(f: Function, example: Tensor) -> Tensor | None:
    """For each sample, whether its bounds or equations exclude every point; None if they cannot."""
    sets = [g for g in summands(f) if g._is_set]
    boxes = [g.as_polyhedral() for g in sets]
    bounds, found = [bound for box in boxes if box is not None for bound in box[:2]], []
    if len(bounds) > 2 or any(isinstance(bound, Tensor) for bound in bounds):
        lower, upper = ([tensor_like(bound, example) for bound in bounds[k::2]] for k in range(2))
        crossed = functools.reduce(torch.maximum, lower) > functools.reduce(torch.minimum, upper)
        found.append(largest(crossed, example.ndim) > 0)
    for term in sets:
        g, A = composition(term)
        if A is not None:
            inner = is_empty(g, example.real.new_zeros(output_shape(A, tuple(example.shape))))
            found += [] if inner is None else [inner]
            if (near := term.prox_map(1.0)) is not None:  # Its projection then misses it.
                with torch.no_grad():  # The second projection corrects the first one's rounding.
                    value = term._values(near(near(torch.zeros_like(example))))
                found.append(total(value, example.ndim).isinf())
    return functools.reduce(torch.logical_or, found) if found else None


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
    return f._prepared_for(x), x


def _has_prox(value: Any) -> bool:
    """A class such as `L1`, whose brackets were forgotten, has none to call."""
    return hasattr(value, "prox") and not isinstance(value, type)


def as_function(function: Any, name: str) -> Function:
    if isinstance(function, Function):
        return function
    if not _has_prox(function):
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
        return self.inner.prox(v, t)


class Combination(Function, declares={}):
    """One that is made of others. It has a trait if all of them do."""

    def _parts(self) -> Sequence[Function]:
        raise NotImplementedError

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        return substitute(self, self._parts(), [f.adapted_to(updates) for f in self._parts()])

    def __neg__(self) -> Function:
        return substitute(self, self._parts(), [-f for f in self._parts()])

    def _inherit(self, *traits: str) -> None:
        always = "_is_set", "_is_potential", "_has_objective", "_is_smooth", "_is_linear"
        for trait in (*always, *traits):
            setattr(self, trait, all(getattr(f, trait) for f in self._parts()))
        self._adapts = any(f._adapts for f in self._parts())


_OF_SUMS = "separable", "_is_quadratic", "_is_even", "_has_entry_values"


class Sum(Combination, declares={}):
    """`first + second`."""

    def __init__(self, first: Any, second: Any) -> None:
        first, second = as_function(first, "a term"), as_function(second, "a term")
        shapes = sorted((f.shape for f in (first, second) if f.shape), key=len)
        if shapes and shapes[-1][-len(shapes[0]) :] != shapes[0]:
            raise ValueError(
                f"cannot add functions of variables of shapes {first.shape} and {second.shape}"
            )
        self.first, self.second = first, second
        self.shape, self.ndim = shapes[-1] if shapes else None, max(first.ndim, second.ndim)
        self.real_input = first.real_input or second.real_input
        self._inherit(*_OF_SUMS)
        self._takes_entrywise_t = accepts_diagonal(first) and accepts_diagonal(second)

    def _parts(self) -> Sequence[Function]:
        return self.first, self.second

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        first, second = self.first.weak_convexity, self.second.weak_convexity
        return None if first is None or second is None else first + second

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"

    def prox_map(self, t: Scalar) -> Map | None:
        first, second = self._parts()
        return second._prox_map_with(first, t) or first._prox_map_with(second, t)

    def _summands(self) -> list[Any]:
        return summands(self.first) + summands(self.second)

    def _portion(self, belongs: Callable[[Any], bool]) -> Any:
        terms = self._summands()
        chosen = [term for term in terms if belongs(term)]
        if len(chosen) == len(terms):
            return self
        return functools.reduce(Sum, chosen) if chosen else None

    def _stacked(self, shapes: Sequence[Shape]) -> Any:
        return Separable([composition(term)[0] for term in self._summands()], shapes)

    def _gradient_terms(self, example: Tensor) -> Map:
        first, second = (f._gradient_terms(example) for f in self._parts())
        return lambda x: first(x) + second(x)

    def _values(self, x: Tensor) -> Tensor:
        first, second = (f._values(x) for f in self._parts())
        if has_entry_values(self):
            return first + second
        return as_one_term(total(first, self.ndim) + total(second, self.ndim), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.first.gradient(x) + self.second.gradient(x)

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        (H, p), (K, q) = self.first.as_quadratic(), self.second.as_quadratic()
        return OperatorSum(H, K), q if p is None else p if q is None else p + q

    def as_polyhedral(self) -> Polyhedral | None:
        first, second = self.first.as_polyhedral(), self.second.as_polyhedral()
        if first is None or second is None:
            return None
        lower, upper = larger(first.lower, second.lower), -larger(-first.upper, -second.upper)
        return Polyhedral(lower, upper, first.weight + second.weight)


def larger(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(first, Tensor):
        return torch.maximum(first, tensor_like(second, first))
    return larger(second, first) if isinstance(second, Tensor) else max(first, second)


def _scaled(f: Function, scale: Any) -> Function:
    if callable(scale):
        raise TypeError("* scales a function by a number; f @ A composes it with an operator")
    scale = Weight().checked(scale, "the factor of a function")

    def one(term: Function) -> Function:
        if term._is_set:
            return term
        inner, A = composition(term)
        if A is None:
            return Scaled(term, scale)
        if not is_uniform(scale, term.ndim):
            raise ValueError(
                f"the factor of {term!r} must be one number for each sample. To weigh the "
                "entries of Ax, write (c * f) @ A."
            )
        return Composed(_scaled(inner, respread(scale, term.ndim, term.ndim + _added(A))), A)

    return functools.reduce(Sum, map(one, summands(f)))


class Scaled(Combination, declares={"scale": Weight()}):
    """`scale * function`: one number for each sample, or for each entry of a separable function."""

    def __init__(self, function: Function, scale: Any) -> None:
        self.function, self.scale = function, scale
        self.shape, self.ndim = function.shape, function.ndim
        if not function.separable and not is_uniform(scale, self.ndim):
            raise ValueError(
                f"the factor of {function!r} must be a number, or one for each sample with shape "
                f"(...{', 1' * self.ndim}); got {tuple(scale.shape)}"
            )
        self._inherit(*_OF_SUMS, "real_input", "_takes_entrywise_t")

    def _parts(self) -> Sequence[Function]:
        return (self.function,)

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        weakness = self.function.weak_convexity
        if weakness is None or is_convex(self.function) or is_number(weakness, math.inf):
            return weakness
        return self.scale * weakness

    def __repr__(self) -> str:
        return f"{describe(self.scale)} * {self.function!r}"

    def positive_scale(self) -> Scalar:
        """A prox takes no step of length zero, but one too short to see."""
        if isinstance(self.scale, Tensor):
            least = tiny(self.scale) ** 0.5
            return torch.where(self.scale < least, self.scale + least, self.scale)
        return self.scale or 1e-19

    def prox_map(self, t: Scalar) -> Map | None:
        return self.function.prox_map(t * self.positive_scale())

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        length = t * self.positive_scale()
        return self.function._prox_map_with(other, length) if other._is_set else None

    def _minimizer(self, M: System, context: Context) -> Minimizer | None:
        """The factor of a quadratic moves to M, where it costs no factorisation."""
        if not self._is_quadratic or not is_uniform(self.scale, M.example.ndim):
            return None
        factor = 1 / self.positive_scale()
        solve, near = subproblem_solver(self.function, M.times(factor), context)
        return Minimizer(lambda c, start: solve(factor * c, start), near)

    def _gradient_terms(self, example: Tensor) -> Map:
        terms = self.function._gradient_terms(example)
        return lambda x: self.scale * terms(x)

    def _values(self, x: Tensor) -> Tensor:
        if not is_uniform(self.scale, self.ndim) and not has_entry_values(self):
            raise NotImplementedError(f"{self.function!r} has no value for each entry")
        return self.scale * self.function._values(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.scale * self.function.gradient(x)

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        H, q = self.function.as_quadratic()
        return Product(Diagonal(self.scale), H), None if q is None else self.scale * q

    def as_polyhedral(self) -> Polyhedral | None:
        found = self.function.as_polyhedral()
        return found and Polyhedral(found.lower, found.upper, self.scale * found.weight)


def _added(A: Operator) -> int:
    """How many more dimensions its output has than its input."""
    return len(A.out_shape or ()) - len(A.in_shape or ())


def _composed(f: Function, operator: Any) -> Function:
    A = as_operator(operator, "the operator after @")
    inner, first = composition(f)
    if first is not None:
        return Composed(inner, Product(first, A))
    if any(composition(term)[1] is not None for term in summands(f)):
        return functools.reduce(Sum, [_composed(term, A) for term in summands(f)])
    return Composed(f, A)


class Composed(Combination, declares={}):
    """`function @ operator`: x ↦ f(Ax), or AᴴF(Ax) for a monotone map."""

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
        self._inherit("_is_quadratic", "_has_entry_values")
        self.separable = function.separable and operator.as_diagonal() is not None
        self.real_input = operator.real_input or (function.real_input and not is_complex(operator))
        weakness = function.weak_convexity
        self.weak_convexity = weakness if weakness is None or is_convex(function) else math.inf

    def __repr__(self) -> str:
        return f"({self.function!r}) @ {self.operator!r}"

    def _parts(self) -> Sequence[Function]:
        return (self.function,)

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.operator, shape) if name == "function" else shape

    def _composition(self) -> tuple[Any, Operator]:
        return self.function, self.operator

    def _gradient_terms(self, example: Tensor) -> Map:
        A, sizes = self.operator, magnitudes(self.operator, example)
        terms = self.function._gradient_terms(example.new_empty(output_shape(A, example.shape)))
        return lambda x: sizes.adjoint(terms(A.apply(x)))

    def prox_map(self, t: Scalar) -> Map | None:
        """In closed form where the rows of A are orthogonal, as in a wavelet transform."""
        A, ndim = self.operator, self.ndim + _added(self.operator)
        lengths = A.cogram_operator().as_diagonal()
        if lengths is None or not (self.separable or is_uniform(t, self.ndim)):
            return None
        if not (is_uniform(lengths, ndim) or accepts_diagonal(self.function)):
            return None
        length = positive_or_one(lengths)
        step = t if self.separable else respread(t, self.ndim, ndim)
        near = self.function.prox_map(length * step)
        if near is None:
            return None

        def through(v: Tensor) -> Tensor:
            image = A.apply(v)
            return v + A.adjoint((near(image) - image) / length)

        return through

    def _values(self, x: Tensor) -> Tensor:
        image, ndim = self.operator.apply(x), self.ndim + _added(self.operator)
        terms = self.function._values(_inside(self.function, image, image, ndim))
        return terms if self.separable else as_one_term(total(terms, ndim), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.function.gradient(self.operator.apply(x)))

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        (H, q), A = self.function.as_quadratic(), self.operator
        if q is not None and A.out_shape:
            q = q.expand(*q.shape[: -len(A.out_shape)], *A.out_shape)
        return A._weighted_gram(H), None if q is None else A.adjoint(q)


class Centred(Combination, declares={"centre": Data(lambda f: f._centre_ndim)}):
    """`function.centred(centre)`. With `through`, the centre is its image under that operator."""

    def __init__(self, function: Function, centre: Any, through: Operator | None = None) -> None:
        self.function, self.centre, self.through = function, as_data(centre, "centre"), through
        self.shape, self.ndim, self._centre_ndim = function.shape, function.ndim, None
        if through is not None and through.in_shape:
            self.shape, self._centre_ndim = through.out_shape, len(through.in_shape)
        elif broadcast(self.centre.shape, self.shape or ()) is None:
            raise ValueError(
                f"centre has shape {tuple(self.centre.shape)}, which does not broadcast against "
                f"the variable of {function!r}, of shape {self.shape}"
            )
        self._inherit("separable", "real_input", "_is_quadratic", "_has_entry_values")
        self._takes_entrywise_t = function._takes_entrywise_t

    def __repr__(self) -> str:
        return f"({self.function!r}).centred({describe(self.centre)})"

    def _parts(self) -> Sequence[Function]:
        return (self.function,)

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        return self.function.weak_convexity

    @property
    def origin(self) -> Tensor:
        """Where the argument of f is zero. It is not kept, as it may depend on what is learned."""
        A = self.through
        if A is None:
            return self.centre
        return A.apply(widened(as_variable(self.centre, "centre"), A.in_shape or ()))

    def _prepared_for(self, example: Tensor) -> Any:
        prepared = super()._prepared_for(example)
        return prepared if self.through is None else Centred(prepared.function, prepared.origin)

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.through.H, shape) if self.through and name == "through" else shape

    def _composition(self) -> tuple[Any, Operator | None]:
        g, A = composition(self.function)
        if A is None:
            return self, None
        return Centred(g, self.centre, A if self.through is None else A @ self.through), A

    def _moved(self, near: Map | None) -> Map | None:
        origin = self.origin
        return None if near is None else lambda v: origin + near(v - origin)

    def prox_map(self, t: Scalar) -> Map | None:
        return self._moved(self.function.prox_map(t))

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        origin = self.origin
        shared = isinstance(other, Centred) and other.origin is origin
        other = other.function if shared else Centred(other, -origin)  # type: ignore[attr-defined]
        return self._moved(self.function._prox_map_with(other, t))

    def _minimizer(self, M: System, context: Context) -> Minimizer | None:
        found, origin = self.function._minimizer(M, context), self.origin
        if found is None:
            return None
        pull = M.apply(widened(origin, M.example.shape).to(M.example.dtype))
        return Minimizer(
            lambda c, start: origin + found.solve(c - pull, start - origin), self._moved(found.near)
        )

    def _gradient_terms(self, example: Tensor) -> Map:
        if not self._is_quadratic:
            return super()._gradient_terms(example)
        terms, size = self.function._gradient_terms(example), self.origin.abs()
        return lambda x: terms(x.abs() + size)

    def _values(self, x: Tensor) -> Tensor:
        return self.function._values(_inside(self.function, x - self.origin, x, self.ndim))

    def gradient(self, x: Tensor) -> Tensor:
        return self.function.gradient(x - self.origin)

    def as_quadratic(self) -> tuple[Operator, Tensor]:
        H, q = self.function.as_quadratic()
        pull = H.apply(widened(self.origin, H.in_shape or ()))
        return H, -pull if q is None else q - pull

    def as_polyhedral(self) -> Polyhedral | None:
        found = self.function.as_polyhedral()
        if found is None or not is_number(found.weight, 0) or self.centre.is_complex():
            return None
        return Polyhedral(*(b + self.origin if is_bound(b) else b for b in found[:2]))


def _inside(f: Function, x: Tensor, terms: Tensor, ndim: int) -> Tensor:
    """x, which was computed from these terms. That rounding must not put it outside a set."""
    near = f.prox_map(1.0) if f._is_set else None
    if near is None:
        return x
    inside = near(x)
    slack = spread(1000 * epsilon(x) * largest(terms.abs(), ndim), ndim)
    return torch.where((inside - x).abs() <= slack, inside, x)


class Separable(Combination, declares={}):
    """Σ fᵢ(yᵢ), where y holds the yᵢ as `Stack` joins them. `split` makes it."""

    def __init__(self, functions: Sequence[Function], shapes: Sequence[Shape]) -> None:
        self.functions, self.shapes = tuple(functions), tuple(shapes)
        self.shape = (sum(map(math.prod, shapes)),)
        self._inherit("real_input")
        self._takes_entrywise_t = all(map(accepts_diagonal, functions))
        known = all(f.weak_convexity is not None for f in functions)
        self.weak_convexity = 0.0 if all(map(is_convex, functions)) else math.inf if known else None

    def _parts(self) -> Sequence[Function]:
        return self.functions

    def __repr__(self) -> str:
        return f"Separable({', '.join(map(repr, self.functions))})"

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return self.shapes[index]

    def _values(self, x: Tensor) -> Tensor:
        pieces = zip(self.functions, self._cut(x), self.shapes, strict=True)
        values = [total(f._values(y), len(shape)) for f, y, shape in pieces]
        return sum(values[1:], values[0])[..., None]

    def gradient(self, x: Tensor) -> Tensor:
        return self._on_pieces([f.gradient for f in self.functions])(x)

    def prox_map(self, t: Scalar) -> Map:
        lengths = [piece.values for piece in diagonal_pieces(Diagonal(t), self.shapes)]
        return self._on_pieces(
            [
                f.prox_map(length) or (lambda v, f=f, length=length: prox(f, v, length))
                for f, length in zip(self.functions, lengths, strict=True)
            ]
        )

    def _minimizer(self, M: System, context: Context) -> Minimizer | None:
        found = piecewise_solvers(self.functions, self.shapes, M, context)
        if found is None:
            return None
        nears = [minimizer.near for minimizer in found if minimizer.near is not None]
        solve = self._on_pieces([minimizer.solve for minimizer in found])
        return Minimizer(solve, self._on_pieces(nears) if len(nears) == len(found) else None)

    def _pieces(self, shape: Shape) -> list[tuple[Any, Shape, Map]]:
        def piece(k: int, x: Tensor) -> Tensor:
            return cut(x, self.shapes)[k]

        pairs = enumerate(zip(self.functions, self.shapes, strict=True))
        return [(f, own, functools.partial(piece, k)) for k, (f, own) in pairs]

    def _cut(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self.functions, cut(x, self.shapes), strict=True)
        return [y.real if f.real_input else y for f, y in pairs]

    def _on_pieces(self, maps: Sequence[Callable[..., Tensor]]) -> Callable[..., Tensor]:
        """Each map on its own piece of the vectors."""

        def apply(*vectors: Tensor) -> Tensor:
            arguments = zip(maps, *map(self._cut, vectors), strict=True)
            return join([each(*pieces) for each, *pieces in arguments], self.shapes).to(
                vectors[0].dtype
            )

        return apply
