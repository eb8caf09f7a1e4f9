"""Operators made of others. Each keeps what structure it can, and a run multiplies them out."""

from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_scalar, as_tensor
from .._support.parts import is_complex, map_samples
from .._support.tensors import Scalar, Shape, is_uniform, like, respread, squared, tensor_like
from ..linalg.products import matmul
from .base import Filter, Operator, output_shape
from .convert import as_operator
from .dense import Dense, derived
from .diagonal import Diagonal, Identity
from .filters import Filtering, adjoint_filter, on_reals, power_spectrum


def simplified(A: Operator, example: Tensor) -> Operator:
    """A prepared operator as one diagonal, filter or matrix, where it is one."""
    if isinstance(A, (Diagonal, Dense, Filtering)) and A.self_contained:
        return A.prepared_for(example) if isinstance(A, Diagonal) else A
    values = A.as_diagonal()
    if values is not None:
        return Diagonal(like(values, example))
    if A.offers_matrix:
        return A if isinstance(A, (Normal, RealPart)) else derived(matrix_of(A, 0, example), A)
    found = A.as_filter(example) if isinstance(A, _Composite) else None
    if found is not None and A.in_shape and A.out_shape:
        return Filtering(found, A.in_shape, A.out_shape)
    return A


def matrix_of(A: Operator, size: int, example: Tensor) -> Tensor:
    """The entries of an explicit or diagonal operator with `size` columns."""
    values = A.as_diagonal()
    if values is None:
        matrix = as_tensor(A.as_matrix(), "as_matrix()")
        return matrix if A.self_contained else tensor_like(matrix, example)
    diagonal = torch.atleast_1d(tensor_like(values, example))
    return torch.diag_embed(diagonal.expand(*diagonal.shape[:-1], size))


def _explicit(*operators: Operator) -> bool:
    """Whether they are matrices and diagonals on vectors, and not all of them diagonals."""
    known = all(A.offers_matrix or A.as_diagonal() is not None for A in operators)
    return known and any(A.offers_matrix for A in operators)


def _number(A: Operator) -> Scalar | None:
    values = A.as_diagonal()
    return None if isinstance(values, Tensor) and values.ndim else values


def check_channels(A: Operator, shape: Shape, source: Operator) -> None:
    """Where `source` adds channels, the batch dimensions of A's data must not be taken for them."""
    channels = len(shape) - len(A.in_shape or shape)

    def check(data: Tensor, label: str, ndim: int | None, _: Shape) -> Tensor:
        if ndim is not None and any(n != 1 for n in data.shape[-ndim : channels - ndim]):
            raise ValueError(
                f"{label} has batch dimensions, shape {tuple(data.shape)}, that would meet the "
                f"channels of {source!r}. Put a dimension of size 1 after them for each such "
                "dimension, as in mask[:, None]."
            )
        return data

    if channels > 0 and shape[channels:] == A.in_shape:
        map_samples(A, shape, check)


class _Composite(Operator):
    def prepared_for(self, example: Tensor) -> Any:
        prepared = super().prepared_for(example)
        # Applying a few differences is cheaper than an FFT, so only several filters are merged.
        merged = prepared.offers_matrix or prepared.as_diagonal() is not None or prepared.merges()
        return simplified(prepared, example) if merged else prepared

    def merges(self) -> bool:
        return False


class Product(_Composite, declares={}):
    """`left @ right`. `left` may act on the trailing dimensions of what `right` gives."""

    def __init__(self, left: Any, right: Any) -> None:
        self.left, self.right = (
            as_operator(left, "the left factor"),
            as_operator(right, "the right factor"),
        )
        middle, wanted = self.right.out_shape, self.left.in_shape
        if middle and wanted and middle[-len(wanted) :] != wanted:
            raise ValueError(
                f"cannot compose: {self.right!r} gives shape {middle}, but {self.left!r} "
                f"takes {wanted}"
            )
        if middle:
            check_channels(self.left, middle, self.right)
        if (
            self.left.real_input
            and self.left.in_shape
            and is_complex(self.right)
            and not isinstance(self.right, Adjoint)
        ):
            raise ValueError(
                f"{self.left!r} takes real input, but {self.right!r} is complex. For a real "
                "variable, leave out real=True and add a real set such as fn.Box() to the "
                "objective."
            )
        self.in_shape = self.right.in_shape or wanted or getattr(self.right, "shape", None)
        middle = middle or self.in_shape
        self.out_shape = middle and output_shape(self.left, middle)
        self.real_input = self.right.real_input or (
            self.left.real_input and not is_complex(self.right)
        )
        self.offers_matrix = _explicit(self.left, self.right) and len(middle or ()) == 1

    def __repr__(self) -> str:
        return f"({self.left!r} @ {self.right!r})"

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.right, shape) if name == "left" else shape

    def apply(self, x: Tensor) -> Tensor:
        return self.left.apply(self.right.apply(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def gram_operator(self) -> Operator:
        return self.right.weighted_gram(self.left.gram_operator())

    def cogram_operator(self) -> Operator:
        if self.left.in_shape and self.right.out_shape not in (None, self.left.in_shape):
            return super().cogram_operator()
        return Adjoint(self.left).weighted_gram(self.right.cogram_operator())

    def weighted_gram(self, weight: Operator) -> Operator:
        return self.right.weighted_gram(self.left.weighted_gram(weight))

    def as_diagonal(self) -> Scalar | None:
        left, right = self.left.as_diagonal(), self.right.as_diagonal()
        return None if left is None or right is None else left * right

    def merges(self) -> bool:
        return self.left.as_diagonal() is None and self.right.as_diagonal() is None

    def as_filter(self, example: Tensor) -> Filter | None:
        for number, other in ((_number(self.left), self.right), (_number(self.right), self.left)):
            if number is not None:
                found, number = other.as_filter(example), tensor_like(number, example)
                real = not number.is_complex()
                return found and Filter(number * found.response, found.ndim, found.real and real)
        left, right = self.left.as_filter(example), self.right.as_filter(example)
        if left is None or right is None or left.ndim != right.ndim:
            return None
        ndim, real = left.ndim, left.real and right.real
        if self.left.in_shape == self.right.out_shape:
            pairs = left.response.unsqueeze(-ndim - 1) * right.response.unsqueeze(-ndim - 3)
            return Filter(pairs.sum(-ndim - 2), ndim, real)
        alone = left.response.shape[-ndim - 2 : -ndim] == (1, 1) and left.response.ndim == ndim + 2
        return Filter(left.response * right.response, ndim, real) if alone else None

    def as_matrix(self) -> Tensor:
        left, right = self.left.as_diagonal(), self.right.as_diagonal()
        if left is not None:
            matrix = self.right.as_matrix()
            return torch.atleast_1d(tensor_like(left, matrix))[..., None] * matrix
        matrix = self.left.as_matrix()
        if right is not None:
            return matrix * torch.atleast_1d(tensor_like(right, matrix))[..., None, :]
        return matmul(matrix, self.right.as_matrix())

    def entrywise_power(self, power: int) -> Operator | None:
        left, right = self.left.entrywise_power(power), self.right.entrywise_power(power)
        return None if left is None or right is None else Product(left, right)


def scaled(A: Operator, scale: Any) -> Operator:
    if isinstance(scale, Operator) or callable(scale):
        raise TypeError("* scales an operator by a number; compose operators with @")
    return Product(Diagonal(as_scalar(scale, "the factor")), A)


class OperatorSum(_Composite, declares={}):
    """`first + second`. A number stands for that multiple of the identity."""

    def __init__(self, first: Any, second: Any) -> None:
        self.first, self.second = (
            as_operator(first, "the first term"),
            as_operator(second, "the second term"),
        )
        pairs = [(A.in_shape, A.out_shape) for A in (self.first, self.second) if A.in_shape]
        shapes = max(pairs, key=lambda pair: len(pair[0] or ())) if pairs else (None, None)
        self.in_shape, self.out_shape = shapes
        self.real_input = self.first.real_input or self.second.real_input
        self.offers_matrix = _explicit(self.first, self.second) and len(self.in_shape or ()) == 1
        if not self.in_shape:
            return
        for A in (self.first, self.second):
            inner = A.in_shape or self.in_shape
            if (
                self.in_shape[-len(inner) :] != inner
                or output_shape(A, self.in_shape) != self.out_shape
            ):
                raise ValueError(
                    f"cannot add {self.first!r} and {self.second!r}: their shapes differ"
                )

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"

    def apply(self, x: Tensor) -> Tensor:
        return self.first.apply(x) + self.second.apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.first.adjoint(y) + self.second.adjoint(y)
        return x.real if self.real_input else x

    def as_diagonal(self) -> Scalar | None:
        first, second = self.first.as_diagonal(), self.second.as_diagonal()
        return None if first is None or second is None else first + second

    def merges(self) -> bool:
        return self.first.as_diagonal() is None and self.second.as_diagonal() is None

    def as_filter(self, example: Tensor) -> Filter | None:
        first, second = self.first.as_filter(example), self.second.as_filter(example)
        if first is not None and second is not None and first.ndim == second.ndim:
            return Filter(first.response + second.response, first.ndim, first.real and second.real)
        found, number = first or second, _number(self.second if first else self.first)
        if found is None or number is None or found.response.shape[-found.ndim - 1] != 1:
            return None
        number = tensor_like(number, example)
        return Filter(found.response + number, found.ndim, found.real and not number.is_complex())

    def as_matrix(self) -> Tensor:
        example = (self.first if self.first.offers_matrix else self.second).as_matrix()
        first, second = (
            matrix_of(A, example.shape[-1], example) for A in (self.first, self.second)
        )
        return first + second


class Adjoint(_Composite, declares={}):
    """`operator.H`."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.offers_matrix = operator, operator.offers_matrix
        self.in_shape, self.out_shape = operator.out_shape, operator.in_shape

    def __repr__(self) -> str:
        return f"{self.operator!r}.H"

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self, shape)

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.apply(y.real if self.operator.real_input else y)

    def norm(self) -> Scalar:
        return self.operator.norm()

    def gram_operator(self) -> Operator:
        return Normal(self) if self.offers_matrix else self.operator.cogram_operator()

    def cogram_operator(self) -> Operator:
        return self.operator.gram_operator()

    def as_diagonal(self) -> Scalar | None:
        values = self.operator.as_diagonal()
        return values.conj() if isinstance(values, Tensor) else values

    def as_filter(self, example: Tensor) -> Filter | None:
        found = self.operator.as_filter(example)
        return found and adjoint_filter(found)

    def as_matrix(self) -> Tensor:
        return self.operator.as_matrix().mH

    def entrywise_power(self, power: int) -> Operator | None:
        inner = self.operator.entrywise_power(power)
        return inner and Adjoint(inner)


def adjoint(A: Operator) -> Operator:
    return A.operator if isinstance(A, Adjoint) else Adjoint(A)


class Normal(_Composite, declares={}):
    """AᴴWA, left as a product."""

    def __init__(self, factor: Operator, weight: Operator | None = None) -> None:
        self.factor, self.weight = factor, weight
        self.in_shape = self.out_shape = factor.in_shape or (weight.in_shape if weight else None)
        self.offers_matrix = (
            _explicit(factor, weight or Identity()) and len(factor.out_shape or (1,)) == 1
        )

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.factor, shape) if name == "weight" else shape

    def apply(self, x: Tensor) -> Tensor:
        image = self.factor.apply(x)
        return self.factor.adjoint(image if self.weight is None else self.weight.apply(image))

    def adjoint(self, y: Tensor) -> Tensor:
        image = self.factor.apply(y)
        return self.factor.adjoint(image if self.weight is None else self.weight.adjoint(image))

    def as_diagonal(self) -> Scalar | None:
        factor = self.factor.as_diagonal()
        weight = 1.0 if self.weight is None else self.weight.as_diagonal()
        if factor is None or weight is None:
            return None
        return weight * (squared(factor) if isinstance(factor, Tensor) else factor**2)

    def as_filter(self, example: Tensor) -> Filter | None:
        found = self.factor.as_filter(example)
        if found is None or found.response.shape[-found.ndim - 1] != 1:
            return None
        if self.weight is not None:
            return Product(Adjoint(self.factor), Product(self.weight, self.factor)).as_filter(
                example
            )
        symbol = power_spectrum(found).sum(-found.ndim - 2, keepdim=True).real
        return Filter(symbol, found.ndim, found.real)

    def as_matrix(self) -> Tensor:
        weighted = self.factor if self.weight is None else Product(self.weight, self.factor)
        return Product(Adjoint(self.factor), weighted).as_matrix()


def sandwich(A: Operator, weight: Operator) -> Operator:
    """AᴴWA. A weight that is one number for each sample leaves the structure of AᴴA alone."""
    values = weight.as_diagonal()
    if values is None or not is_uniform(values, len(A.out_shape or (1,))):
        return Normal(A, weight)
    values = respread(values, len(A.out_shape or (1,)), len(A.in_shape or (1,)))
    return Product(Diagonal(values), A.gram_operator())


class Real(Operator, declares={}):
    """Puts a real variable among the complex ones. Its adjoint takes the real part."""

    real_input = True

    def apply(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y.real

    def gram_operator(self) -> Operator:
        return Identity()

    def weighted_gram(self, weight: Operator) -> Operator:
        return RealPart(weight)

    def entrywise_power(self, power: int) -> Operator:
        return Identity()


class RealPart(_Composite, declares={}):
    """x ↦ Re(Wx), for a real x."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.offers_matrix = operator, operator.offers_matrix
        self.in_shape, self.out_shape = operator.in_shape, operator.out_shape

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.apply(x).real

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y).real

    def as_diagonal(self) -> Scalar | None:
        values = self.operator.as_diagonal()
        return None if values is None else values.real

    def as_filter(self, example: Tensor) -> Filter | None:
        found = self.operator.as_filter(example)
        return found and on_reals(found)

    def as_matrix(self) -> Tensor:
        return self.operator.as_matrix().real
