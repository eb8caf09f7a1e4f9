"""The function interface, and the sums, multiples and compositions that it returns.

A user's class writes `prox` and `__call__`. The library's write `prox_map` and `entry_values`, and
leave the checking of input to those two. structure.py asks what else a class offers.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.conversion import as_variable, as_weight
from .._support.dispatch import Dispatched
from .._support.parts import (
    Part,
    Weight,
    find,
    is_complex,
    map_samples,
    precision_of,
    recast,
    substitute,
)
from .._support.precision import cast, complex_dtype, epsilon, full_precision, real_dtype, tiny
from .._support.tensors import (
    Map,
    Scalar,
    Shape,
    broadcast,
    is_number,
    is_uniform,
    largest,
    like,
    respread,
    spread,
    tensor_like,
    total,
)
from .._support.tracing import readable
from ..operators import Operator
from ..operators.base import (
    Diagonal,
    OperatorSum,
    Product,
    as_operator,
    check_channels,
    output_shape,
)
from ..operators.systems import Context, Solver, System, Term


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


class Function(Part):
    """An objective term, a set or a monotone map.

    To add one, subclass this and write `prox`. Write `__call__` too for the objective to be
    reported. The other methods are optional, and tell the solver of structure that it can use. It
    may also be an `nn.Module`.

    `f + g`, `c * f` and `f @ A`, which is x ↦ f(Ax), are functions too. `f + a_set` restricts f.
    `0 * f` keeps the domain of f.

    Attributes:
        separable: Whether it is a sum over entries, so that `prox` accepts a `t` for each entry.
        weak_convexity: The least ρ for which f + ρ‖·‖²/2 is convex: 0 if f is convex, infinite
            if there is no such ρ, None if unknown.
        ndim: How many trailing dimensions it acts on. It is summed over any further dimensions
            of the variable.
        shape: The last sizes of one sample of the variable, if the function fixes them.
        is_set: Whether it is 0 on a set and infinite outside.
        is_potential: False for a monotone map that is not the gradient of any function.
        has_objective: False if `prox` is no true prox, so that the answer depends on beta.
    """

    separable: bool = False
    weak_convexity: Scalar | None = None
    ndim: int = 1
    shape: Shape | None = None
    is_potential: bool = True
    has_objective: bool = True
    is_set: bool = False

    def __call__(self, x: Any) -> Tensor:
        """The value for each sample."""
        if isinstance(self, nn.Module):
            return nn.Module.__call__(self, x)
        function, x = _aligned(self, x, "x")
        with full_precision():
            if not function.is_potential:
                return function.gradient(x)
            return total(_own_terms(function, x), function.ndim)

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
            return prox(function, v, like(as_weight(t, "t", above=0), v))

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
        return Sum(self, other)

    def __mul__(self, scale: Any) -> "Function":
        return _scaled(self, scale)

    def __truediv__(self, scale: Any) -> "Function":
        return self * (1 / scale)

    def __matmul__(self, operator: Any) -> "Function":
        return _composed(self, operator)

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


def prox(f: Function, v: Tensor, t: Scalar) -> Tensor:
    """In closed form, or else as a subproblem."""
    uniform = is_uniform(t, f.ndim)
    # The closed form of a convex function that couples its entries holds for one t only.
    near = prox_map(f, t) if uniform or accepts_diagonal(f) or not is_convex(f) else None
    if near is not None:
        return near(v)
    term = Term(1 / t, None, True) if uniform else Term(1.0, Diagonal(1 / t), True)
    M, context = System([term], v.new_empty(v.shape[-f.ndim :])), Context()
    solve, near = subproblem_solver(f, M, context)
    return solve(v / t, v) if near is None else near(v)


@Dispatched
def subproblem_solver(f: Function, M: System, context: Context) -> Minimizer:
    """Of 0 ∈ ∂f(x) + Mx − c. The package `subproblems`, above this one, implements it."""
    raise NotImplementedError


def value_of(f: Function, x: Tensor) -> Tensor | None:
    """For an x that needs no checking; None if the function has no value."""
    try:
        return total(value_terms(f, x), f.ndim) if f.is_potential else None
    except NotImplementedError:
        return None


def value_terms(f: Function, x: Tensor) -> Tensor:
    """The value before its last `ndim` dimensions are summed. They have size 1 if it is no sum."""
    return as_one_term(f(x), f.ndim) if _writes_call(f) else _own_terms(f, x)


def as_one_term(value: Tensor, ndim: int) -> Tensor:
    return value[(..., *[None] * ndim)]


def _writes_call(f: Function) -> bool:
    return type(f).__call__ is not Function.__call__ or isinstance(f, nn.Module)


def _own_terms(f: Any, x: Tensor) -> Tensor:
    """The library's functions write `entry_values`, and leave the checks to `__call__`."""
    if hasattr(type(f), "unchecked_value"):  # As release 0.2 allowed.
        return as_one_term(f.unchecked_value(x), f.ndim)
    if not hasattr(type(f), "entry_values"):
        raise NotImplementedError(f"{type(f).__name__} has no value")
    return f.entry_values(x)


def optional_member(f: Function, name: str) -> Any:
    """None if there is none, or if a subclass has another prox, for which it need not hold."""
    for cls in type(f).__mro__:
        if cls is not Function and name in vars(cls):
            return getattr(f, name)
        if cls is not Function and {"prox", "prox_map", "project", "gradient"} & vars(cls).keys():
            break
    return None


def parts_of(f: Function) -> Sequence[Function]:
    return f.parts() if isinstance(f, Combination) else ()


def has_entry_values(f: Function) -> bool:
    """Whether `value_terms` has one term for each entry."""
    whole = _writes_call(f) or hasattr(type(f), "unchecked_value")
    own = f.separable and f.is_potential and hasattr(type(f), "entry_values") and not whole
    return own and all(map(has_entry_values, parts_of(f)))


def polyhedral(f: Function) -> Polyhedral | None:
    return f.as_polyhedral() if optional_member(f, "as_polyhedral") else None


def summands(f: Function) -> list[Function]:
    return summands(f.first) + summands(f.second) if isinstance(f, Sum) else [f]


def composition(f: Any) -> tuple[Function, Operator | None]:
    """g and A, where f is g(Ax)."""
    return f.as_composition() if hasattr(type(f), "as_composition") else (f, None)


def joint_prox_map(f: Function, other: Function, t: Scalar) -> Map | None:
    """The prox of their sum, if f knows a closed form."""
    joint = optional_member(f, "prox_map_with")
    return None if joint is None else joint(other, t)


def is_convex(f: Function) -> bool:
    return not isinstance(f.weak_convexity, Tensor) and f.weak_convexity == 0


def accepts_diagonal(f: Function) -> bool:
    """Whether its prox accepts a t for each entry."""
    passes_on = bool(optional_member(f, "takes_entrywise_t")) and all(
        map(accepts_diagonal, parts_of(f))
    )
    return f.separable or passes_on


def is_empty(f: Function, example: Tensor) -> Tensor | None:
    """For each sample, whether its bounds or equations exclude every point; None if they cannot."""
    sets = [g for g in summands(f) if g.is_set]
    boxes = [polyhedral(g) for g in sets]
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
            if (near := prox_map(term, 1.0)) is not None:  # Its projection then misses it.
                with torch.no_grad():  # The second projection corrects the first one's rounding.
                    value = value_terms(term, near(near(torch.zeros_like(example))))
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
    return f.prepared_for(x), x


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
        return self.inner.prox(v, t)


class Combination(Function):
    """One that is made of others. It has a gradient, say, if its class and all of them do."""

    def parts(self) -> Sequence[Function]:
        raise NotImplementedError

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        return substitute(self, self.parts(), [f.adapted_to(updates) for f in self.parts()])

    def _inherit(self, *traits: str) -> None:
        for trait in ("is_set", "is_potential", "has_objective", *traits):
            setattr(self, trait, all(getattr(f, trait) for f in self.parts()))


class Sum(Combination, declares={}):
    """`first + second`."""

    is_even = takes_entrywise_t = True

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
        self._inherit("separable")

    def parts(self) -> Sequence[Function]:
        return self.first, self.second

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        first, second = self.first.weak_convexity, self.second.weak_convexity
        return None if first is None or second is None else first + second

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"

    def prox_map(self, t: Scalar) -> Map | None:
        return joint_prox_map(self.second, self.first, t) or joint_prox_map(
            self.first, self.second, t
        )

    def entry_values(self, x: Tensor) -> Tensor:
        first, second = (value_terms(f, x) for f in self.parts())
        if has_entry_values(self):
            return first + second
        return as_one_term(total(first, self.ndim) + total(second, self.ndim), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.first.gradient(x) + self.second.gradient(x)

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        (H, p), (K, q) = self.first.as_quadratic(), self.second.as_quadratic()
        return OperatorSum(H, K), q if p is None else p if q is None else p + q

    def as_polyhedral(self) -> Polyhedral | None:
        first, second = polyhedral(self.first), polyhedral(self.second)
        if first is None or second is None:
            return None
        lower, upper = larger(first.lower, second.lower), -larger(-first.upper, -second.upper)
        return Polyhedral(lower, upper, first.weight + second.weight)


def larger(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(first, Tensor):
        return torch.maximum(first, tensor_like(second, first))
    return larger(second, first) if isinstance(second, Tensor) else max(first, second)


def _scaled(f: Function, scale: Any) -> Function:
    if isinstance(scale, (Function, Operator)):
        raise TypeError("* scales a function by a number; f @ A composes it with an operator")
    scale = Weight().checked(scale, "the factor of a function")

    def one(term: Function) -> Function:
        if term.is_set:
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

    is_even = takes_entrywise_t = True

    def __init__(self, function: Function, scale: Any) -> None:
        self.function, self.scale = function, scale
        self.shape, self.ndim = function.shape, function.ndim
        if not function.separable and not is_uniform(scale, self.ndim):
            raise ValueError(
                f"the factor of {function!r} must be a number, or one for each sample with shape "
                f"(...{', 1' * self.ndim}); got {tuple(scale.shape)}"
            )
        self._inherit("separable", "real_input")

    def parts(self) -> Sequence[Function]:
        return (self.function,)

    @property
    def weak_convexity(self) -> Scalar | None:  # type: ignore[override]
        weakness = self.function.weak_convexity
        if weakness is None or is_convex(self.function) or is_number(weakness, math.inf):
            return weakness
        return self.scale * weakness

    def __repr__(self) -> str:
        return f"{'<tensor>' if isinstance(self.scale, Tensor) else self.scale} * {self.function!r}"

    def positive_scale(self) -> Scalar:
        """A prox takes no step of length zero, but one too short to see."""
        if isinstance(self.scale, Tensor):
            least = tiny(self.scale) ** 0.5
            return self.scale + least * (self.scale < least).float()
        return self.scale or 1e-19

    def prox_map(self, t: Scalar) -> Map | None:
        return prox_map(self.function, t * self.positive_scale())

    def prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        length = t * self.positive_scale()
        return joint_prox_map(self.function, other, length) if other.is_set else None

    def entry_values(self, x: Tensor) -> Tensor:
        if not is_uniform(self.scale, self.ndim) and not has_entry_values(self):
            raise NotImplementedError(f"{self.function!r} has no value for each entry")
        return self.scale * value_terms(self.function, x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.scale * self.function.gradient(x)

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        H, q = self.function.as_quadratic()
        return Product(Diagonal(self.scale), H), None if q is None else self.scale * q

    def as_polyhedral(self) -> Polyhedral | None:
        found = polyhedral(self.function)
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
        self._inherit()
        self.separable = function.separable and operator.as_diagonal() is not None
        self.real_input = operator.real_input or (function.real_input and not is_complex(operator))
        weakness = function.weak_convexity
        self.weak_convexity = weakness if weakness is None or is_convex(function) else math.inf

    def __repr__(self) -> str:
        return f"({self.function!r}) @ {self.operator!r}"

    def parts(self) -> Sequence[Function]:
        return (self.function,)

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.operator, shape) if name == "function" else shape

    def as_composition(self) -> tuple[Function, Operator]:
        return self.function, self.operator

    def prox_map(self, t: Scalar) -> Map | None:
        """In closed form where the rows of A are orthogonal, as in a wavelet transform."""
        A, ndim = self.operator, self.ndim + _added(self.operator)
        lengths = A.cogram_operator().as_diagonal()
        if lengths is None or not (self.separable or is_uniform(t, self.ndim)):
            return None
        if not (is_uniform(lengths, ndim) or accepts_diagonal(self.function)):
            return None
        length = (
            torch.where(lengths > 0, lengths, 1) if isinstance(lengths, Tensor) else lengths or 1.0
        )
        step = t if self.separable else respread(t, self.ndim, ndim)
        near = prox_map(self.function, length * step)
        if near is None:
            return None

        def through(v: Tensor) -> Tensor:
            image = A.apply(v)
            return v + A.adjoint((near(image) - image) / length)

        return through

    def entry_values(self, x: Tensor) -> Tensor:
        image, ndim = self.operator.apply(x), self.ndim + _added(self.operator)
        near = prox_map(self.function, 1.0) if self.is_set else None
        if near is not None:  # The product's own rounding must not put it outside.
            inside = near(image)
            slack = spread(1000 * epsilon(x) * largest(image.abs(), ndim), ndim)
            image = torch.where((inside - image).abs() <= slack, inside, image)
        terms = value_terms(self.function, image)
        return terms if self.separable else as_one_term(total(terms, ndim), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.function.gradient(self.operator.apply(x)))

    def as_quadratic(self) -> tuple[Operator, Tensor | None]:
        (H, q), A = self.function.as_quadratic(), self.operator
        if q is not None and A.out_shape:
            q = q.expand(*q.shape[: -len(A.out_shape)], *A.out_shape)
        return A.weighted_gram(H), None if q is None else A.adjoint(q)
