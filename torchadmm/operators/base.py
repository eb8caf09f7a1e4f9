"""The operator interface, with defaults that need only `apply` and the shapes."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.conversion import as_variable
from .._support.parts import Part, is_complex, precision_of
from .._support.precision import complex_dtype, full_precision
from .._support.tensors import Scalar, Shape, is_number, norm, ratio, scattered, spread
from ..autodiff.derivatives import adjoint_of

POWER_MARGIN = 1.02
_POWER_ITERATIONS = 100
_STRUCTURE = (
    "offers_matrix",
    "as_diagonal",
    "as_filter",
    "gram_operator",
    "cogram_operator",
    "weighted_gram",
    "entrywise_power",
    "norm",
)


class Filter(NamedTuple):
    """A shift-invariant map, as a matrix over channels at each frequency.

    Attributes:
        response: Shape (..., output channels, input channels, *grid), in the order of `fftn`.
        ndim: The number of dimensions of the grid.
        real: Whether it takes real signals to real ones.
    """

    response: Tensor
    ndim: int
    real: bool


class _AdjointOf:
    """Not a property, which would keep a subclass from having an attribute of this name."""

    def __get__(self, operator: Any, owner: type | None = None) -> Any:
        return self if operator is None else _algebra().adjoint(operator)


class Operator(Part):
    """A linear map, applied to each sample.

    To add one, subclass this, set `in_shape` and `out_shape`, and write `apply`. All other methods
    are optional, and tell the solver of structure that it can use. It may also be an `nn.Module`.

    `A @ B`, `A + B`, `A - B`, `c * A` and `A.H` are operators too.

    Attributes:
        in_shape: The shape of one sample of the input.
        out_shape: The shape of one sample of the output.
        H: The adjoint.
        offers_matrix: Whether `as_matrix` works; true for a class that defines it.
    """

    in_shape: Shape | None = None
    out_shape: Shape | None = None
    offers_matrix: bool = False
    H = _AdjointOf()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if (
            "apply" in vars(cls)
            and not cls.self_contained
            and any(c.self_contained for c in cls.__mro__ if issubclass(c, Operator))
        ):
            # What a parent says of its own structure need not hold for another map.
            for name in _STRUCTURE:
                setattr(cls, name, vars(cls).get(name, vars(Operator)[name]))
        if "as_matrix" in vars(cls):
            cls.offers_matrix = True
        if issubclass(cls, nn.Module):
            setattr(cls, "apply", _also_for_modules(cls.apply))  # noqa: B010

    def __call__(self, x: Any) -> Tensor:
        """Check the shape of `x`, then apply the map."""
        x = as_variable(x, "x")
        if self.in_shape is not None and x.shape[-len(self.in_shape) :] != self.in_shape:
            raise ValueError(
                f"x must end in shape {self.in_shape} for this {type(self).__name__}; "
                f"got {tuple(x.shape)}"
            )
        with full_precision():
            return self.apply(x)

    def apply(self, x: Tensor) -> Tensor:
        """A x."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y. By default, from autograd."""
        assert self.in_shape is not None
        assert self.out_shape is not None
        origin = y.new_zeros(*y.shape[: y.ndim - len(self.out_shape)], *self.in_shape)
        return adjoint_of(self.apply, origin.real if self.real_input else origin)(y)

    def norm(self) -> Scalar:
        """The largest singular value, or a little more.

        By default, power iteration, which approaches from below, with a margin of 2%.
        """
        dtype, device = precision_of(self)
        dtype = complex_dtype(dtype) if is_complex(self) and not self.real_input else dtype
        example = torch.empty(self.in_shape or (), dtype=dtype, device=device)
        return estimated_norm(self.prepared_for(example), example)

    def gram_operator(self) -> "Operator":
        """AᴴA. Override it if that is simple: `Identity()` says the columns are orthonormal."""
        result: Operator = _algebra().Normal(self)
        return result

    def cogram_operator(self) -> "Operator":
        """AAᴴ. If it is diagonal or a filter, least squares with A needs no inner iteration."""
        result: Operator = _algebra().Normal(_algebra().Adjoint(self))
        return result

    def weighted_gram(self, weight: "Operator") -> "Operator":
        """AᴴWA."""
        result: Operator = _algebra().sandwich(self, weight)
        return result

    def as_diagonal(self) -> Scalar | None:
        """The factor on each entry, if that is all it does."""
        return None

    def as_filter(self, example: Tensor) -> Filter | None:
        """Its frequency response, in the dtype of `example`, if it is a circular convolution."""
        return None

    def as_matrix(self) -> Tensor:
        """The entries, with shape (..., m, n), so that its systems can be factorised."""
        raise NotImplementedError

    def entrywise_power(self, power: int) -> "Operator | None":
        """The operator with entries |Aᵢⱼ|^power, if the entries are known."""
        return None

    def for_output(self, shape: Shape) -> "Operator":
        """The same map at the size whose outputs end in `shape`, if it has other sizes."""
        return self

    def __matmul__(self, other: Any) -> "Operator":
        result: Operator = _algebra().Product(self, other)
        return result

    def __rmatmul__(self, other: Any) -> "Operator":
        result: Operator = _algebra().Product(other, self)
        return result

    def __add__(self, other: Any) -> "Operator":
        result: Operator = _algebra().OperatorSum(self, other)
        return result

    def __mul__(self, scale: Any) -> "Operator":
        result: Operator = _algebra().scaled(self, scale)
        return result

    def __truediv__(self, scale: Any) -> "Operator":
        result: Operator = self * (1 / scale)
        return result

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def estimated_norm(A: Operator, example: Tensor) -> Tensor:
    """Exact if AᴴA is a filter; otherwise by power iteration on variables like `example`."""
    found = type(A).gram_operator(A).as_filter(example)
    if found is not None and found.response.shape[-found.ndim - 1] == 1:
        return found.response.real.amax(tuple(range(-found.ndim - 2, 0))).sqrt()
    ndim = example.ndim
    with torch.no_grad():
        vector = scattered(example.shape, example.dtype, example.device) - 0.4
        for _ in range(_POWER_ITERATIONS):
            vector = A.adjoint(A.apply(vector))
            vector = vector * spread(ratio(1.0, norm(vector, ndim)), ndim)
    return POWER_MARGIN * norm(A.apply(vector), len(output_shape(A, tuple(example.shape))))


def output_shape(A: Operator, shape: Shape) -> Shape:
    """Of a sample of `shape`, whose further leading dimensions, such as coils, pass through."""
    if A.in_shape is None or A.out_shape is None:
        return shape
    return (*shape[: len(shape) - len(A.in_shape)], *A.out_shape)


def _algebra() -> Any:
    from . import algebra  # Its classes are operators, so it cannot be imported first.

    return algebra


def _also_for_modules(apply: Any) -> Any:
    """A parent's `nn.Module.apply(function)` reaches every child, operators included."""

    @functools.wraps(apply)
    def either(self: Any, x: Any) -> Any:
        if callable(x):
            return nn.Module.apply(self, x)
        return self.forward(x) if apply in (nn.Module.apply, Operator.apply) else apply(self, x)

    return either


def scale_and_image(A: Operator, x: Tensor) -> tuple[float, Tensor]:
    """Ax as a product, so that an operator that is a plain number costs no kernel."""
    number = A.as_diagonal()
    return (number, x) if isinstance(number, float) else (1.0, A.apply(x))


def adjoint_image(A: Operator, y: Tensor) -> Tensor:
    """Aᴴy, with no kernel for the identity."""
    return y if is_number(A.as_diagonal(), 1) else A.adjoint(y)
