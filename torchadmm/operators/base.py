"""The algebra of operators: `Operator`, what it converts operands to, and what it returns.

Each of these makes the others, so they share a file.
"""

import functools
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.conversion import as_scalar, as_tensor, as_variable, is_sparse
from .._support.errors import as_shape
from .._support.parts import (
    Data,
    Part,
    find,
    is_complex,
    map_samples,
    own_members,
    precision_of,
    replace,
)
from .._support.precision import complex_dtype
from .._support.rounding import full_precision, unrounded, with_exact_convolutions
from .._support.tensors import (
    Scalar,
    Shape,
    conjugate,
    finite_part,
    has_dimensions,
    is_number,
    is_uniform,
    like,
    norm,
    ratio,
    respread,
    scattered,
    shape_of,
    spread,
    squared,
    tensor_like,
)
from .._support.tracing import tracked
from ..autodiff.derivatives import linearise
from ..linalg.cache import Factorisations
from ..linalg.decompositions import svdvals
from ..linalg.products import matmul, matvec
from ..linalg.sparse import Layouts, from_scipy
from ..linalg.spectrum import spectrum
from .response import Filter, adjoint_filter, apply_filter, power_spectrum

POWER_MARGIN = 1.02
_POWER_ITERATIONS = 100
_STRUCTURE = (
    "adjoint",
    "as_matrix",
    "_offers_matrix",
    "as_diagonal",
    "as_filter",
    "gram_operator",
    "cogram_operator",
    "_weighted_gram",
    "entrywise_power",
    "norm",
    "for_output",
)


class _AdjointOf:
    """Not a property, which would keep a subclass from having an attribute of this name."""

    def __get__(self, operator: Any, owner: type | None = None) -> Any:
        if operator is None:
            return self
        return operator.operator if isinstance(operator, Adjoint) else Adjoint(operator)


class Operator(Part):
    """A linear map, applied to each sample.

    To add one, subclass this, set `in_shape` and `out_shape`, and write `apply`. All other methods
    are optional, and tell the solver of structure that it can use. It may also be an `nn.Module`.

    `A @ B`, `A + B`, `A - B`, `c * A` and `A.H` are operators too.

    Attributes:
        in_shape: The shape of one sample of the input.
        out_shape: The shape of one sample of the output.
        H: The adjoint.
    """

    in_shape: Shape | None = None
    out_shape: Shape | None = None
    _offers_matrix: bool = False
    """Whether `as_matrix` works; true for a class that defines it."""
    _stays_a_product = False
    """Whether its factors are worth more than its matrix, as they are cached or sparse."""
    _is_linearised = False
    """Whether `solve` should linearise the update of a second block that stands behind it."""
    H = _AdjointOf()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        parent = next(c for c in cls.__mro__[1:] if issubclass(c, Operator))
        own = own_members(cls, Operator)
        has_new_map = "apply" in own or (parent._is_module and "forward" in own)
        if has_new_map and parent.apply is not Operator.apply and not cls._self_contained:
            # What a parent says of its own map need not hold for another.
            for name in set(_STRUCTURE) - own:
                setattr(cls, name, vars(Operator)[name])
        if "as_matrix" in own:
            cls._offers_matrix = True
        for name in () if cls._self_contained else own & {"apply", "adjoint"}:
            setattr(cls, name, with_exact_convolutions(getattr(cls, name)))
        if cls._is_module:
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
        batch = y.shape[: y.ndim - len(self.out_shape or ())]
        origin = y.new_zeros(*batch, *self.in_shape or ())
        image, pull = linearise(self.apply, origin.real if self.real_input else origin)
        if image.numel() > y.numel():  # It holds a batch of its own.
            return Operator.adjoint(self, y.expand(image.shape))
        return pull(y.reshape(image.shape))[0]

    def norm(self) -> Scalar:
        """The largest singular value, or a little more.

        By default, power iteration, which approaches from below, with a margin of 2%.
        """
        dtype, device = precision_of(self)
        dtype = complex_dtype(dtype) if is_complex(self) and not self.real_input else dtype
        example = torch.empty(self.in_shape or (), dtype=dtype, device=device)
        return estimated_norm(self._prepared_for(example), example)

    def gram_operator(self) -> "Operator":
        """AᴴA. Override it if that is simple: `Identity()` says the columns are orthonormal."""
        return Normal(self)

    def cogram_operator(self) -> "Operator":
        """AAᴴ. If it is diagonal or a filter, least squares with A needs no inner iteration."""
        return Normal(Adjoint(self))

    def _weighted_gram(self, weight: "Operator") -> "Operator":
        """AᴴWA."""
        values, ndim = weight.as_diagonal(), len(self.out_shape or (1,))
        if values is None or not is_uniform(values, ndim):
            return Normal(self, weight)
        # A weight that is one number for each sample leaves the structure of AᴴA alone.
        values = respread(values, ndim, len(self.in_shape or (1,)))
        return Product(Diagonal(values), self.gram_operator())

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
        return Product(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return Product(other, self)

    def __add__(self, other: Any) -> "Operator":
        return OperatorSum(self, other)

    def __mul__(self, scale: Any) -> "Operator":
        if callable(scale):
            raise TypeError("* scales an operator by a number; compose operators with @")
        return Product(Diagonal(as_scalar(scale, "the factor")), self)

    def __truediv__(self, scale: Any) -> "Operator":
        return self * (1 / scale)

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


def _also_for_modules(apply: Any) -> Any:
    """A parent's `nn.Module.apply(function)` reaches every child, operators included."""

    @functools.wraps(apply)
    def either(self: Any, x: Any) -> Any:
        if callable(x):
            return nn.Module.apply(self, x)
        return self.forward(x) if apply in (nn.Module.apply, Operator.apply) else apply(self, x)

    return either


def number_of(A: Operator) -> float | None:
    """If it is a Python number times the identity."""
    values = A.as_diagonal()
    return values if isinstance(values, float) else None


def scale_and_image(A: Operator, x: Tensor) -> tuple[float, Tensor]:
    """Ax as a product, so that an operator that is a plain number costs no kernel."""
    number = number_of(A)
    return (1.0, A.apply(x)) if number is None else (number, x)


def adjoint_image(A: Operator, y: Tensor) -> Tensor:
    """Aᴴy, with no kernel for the identity."""
    return y if is_number(A.as_diagonal(), 1) else A.adjoint(y)


def as_operator(value: Any, name: str, *, vector_is_diagonal: bool = False) -> Operator:
    """From a number, a matrix or an operator."""
    if isinstance(value, Operator):
        if (
            not (value._self_contained or isinstance(value, Diagonal))
            and value.as_diagonal() is None
        ):
            if value.in_shape is None or value.out_shape is None:
                raise ValueError(f"{name}: {type(value).__name__} must set in_shape and out_shape")
            value.in_shape, value.out_shape = tuple(value.in_shape), tuple(value.out_shape)
        return value
    if is_sparse(value) and value.ndim == 2:
        return SparseMatrix(value)
    if callable(value):
        raise TypeError(f"{name} is a callable; wrap it in ta.operators.MatrixFree")
    value = as_scalar(value, name)
    if not has_dimensions(value):
        return Identity(value)
    if value.ndim > 1:
        return Dense(value)
    if vector_is_diagonal:
        return Diagonal(value)
    raise ValueError(
        f"{name} must be a matrix, a number or an Operator; got a vector of length {len(value)}. "
        f"Use ta.operators.Diagonal for a diagonal, or reshape it to one row or one column."
    )


def simplified(A: Operator, example: Tensor) -> Operator:
    """A prepared operator as one diagonal, filter or matrix, where it is one."""
    values = A.as_diagonal()
    if isinstance(A, (Diagonal, Dense, Filtering)) and A._self_contained:
        return A if values is None else A._prepared_for(example)
    if values is not None:
        return Diagonal(like(values, example))
    if A._offers_matrix:
        return A if A._stays_a_product else derived(matrix_of(A, 0, example), A)
    found = A.as_filter(example) if isinstance(A, Composite) else None
    if found is not None and A.in_shape and A.out_shape:
        return Filtering(found, A.in_shape, A.out_shape)
    return A


class Shaped(Operator):
    """One of the library's that is made for signals or images of a given shape."""

    in_shape: Shape
    out_shape: Shape

    @property
    def shape(self) -> Shape:
        """The shape of one sample of the input."""
        return self.in_shape


class Diagonal(Operator, declares={"values": Data()}):
    """Multiplies entry by entry.

    Args:
        values: A number, or a tensor that broadcasts against the variable.
    """

    shape: Shape | None = None
    _segments: tuple[int, ...] = ()
    """The lengths of the stretches that have a level each, if it is a `Segments`."""

    def __init__(self, values: Any) -> None:
        self.values = as_scalar(values, "values")

    def apply(self, x: Tensor) -> Tensor:
        return like(self.values, x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return conjugate(like(self.values, y)) * y

    def norm(self) -> Scalar:
        sizes: Any = abs(self.values + 0.0)
        return sizes.amax(-1) if has_dimensions(sizes) else sizes

    def as_diagonal(self) -> Scalar:
        return self.values

    def entrywise_power(self, power: int) -> "Diagonal":
        values: Any = self.values
        return Diagonal(squared(values) if power == 2 else abs(values) ** power)

    def gram_operator(self) -> Operator:
        return self.entrywise_power(2)

    cogram_operator = gram_operator

    def _weighted_gram(self, weight: Operator) -> Operator:
        square, other = self.entrywise_power(2), weight.as_diagonal()
        if not shape_of(square.values):
            return square @ weight
        return super()._weighted_gram(weight) if other is None else Diagonal(square.values * other)


class Identity(Diagonal, declares={}):
    """A multiple of the identity. A plain number given as an operator means this.

    Args:
        scale: The multiple.
        shape: The shape of one sample, for a problem in which nothing else tells it. Without
            it, such a variable is a vector and all other dimensions are batch dimensions.
    """

    def __init__(self, scale: Any = 1.0, shape: Shape | None = None) -> None:
        super().__init__(as_scalar(scale, "scale"))
        if shape_of(self.values):
            raise ValueError("scale must be one number; use Diagonal for one for each entry")
        self.shape = None if shape is None else as_shape(shape)

    @property
    def scale(self) -> Scalar:
        return self.values


class Dense(Operator, declares={"matrix": Data(2)}):
    """A matrix. A two-dimensional tensor given as an operator means this.

    Args:
        matrix: Shape (..., m, n); leading dimensions give each sample its own matrix.
    """

    _factorisations: Factorisations | None = None

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_tensor(matrix, "matrix")
        if self.matrix.ndim < 2 or self.matrix.shape[-1] == 0:
            raise ValueError(f"matrix must have shape (..., m, n); got {tuple(self.matrix.shape)}")
        self.out_shape, self.in_shape = (self.matrix.shape[-2],), (self.matrix.shape[-1],)

    def _prepared_for(self, example: Tensor) -> Self:
        # The cast of a run is gone after it, so the factorisations stay with the original.
        return replace(super()._prepared_for(example), _factorisations=factorisations_of(self))

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return matvec(self.matrix.mH, y)

    def norm(self) -> Scalar:
        if tracked(self.matrix) or not self.matrix.shape[-2]:
            finite, one_or_nan = finite_part(as_variable(self.matrix, "matrix"))
            return unrounded(lambda A: svdvals(A)[..., :1].sum(-1), finite) * one_or_nan[..., 0]
        top = spectrum(self.matrix, None, self._factorisations).lift[..., -1]
        return norm(matvec(self.matrix, top * ratio(1.0, norm(top))[..., None]))

    def as_matrix(self) -> Tensor:
        return self.matrix

    def entrywise_power(self, power: int) -> Operator:
        return Dense(self.matrix.abs() if power == 1 else self.matrix.abs() ** power)

    def __repr__(self) -> str:
        return f"Dense({' × '.join(map(str, self.matrix.shape))})"


def factorisations_of(tree: Any) -> Factorisations | None:
    """Those of the first matrix in it, with which whatever is derived from it is kept."""
    matrices = find(tree, Dense)
    if not matrices:
        return None
    return matrices[0]._factorisations or Factorisations(matrices[0].matrix)


def derived(matrix: Tensor, source: Any) -> Dense:
    """An operator for a matrix that is computed from `source` in each run."""
    return replace(
        Dense(matrix), _factorisations=factorisations_of(source) or Factorisations(matrix)
    )


class SparseMatrix(Operator, declares={"matrix": Data(2)}):
    """A sparse matrix. A sparse tensor or SciPy sparse array given as an operator means this.

    Args:
        matrix: Two-dimensional, in any sparse layout.
    """

    _known: Layouts | None = None

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix) or matrix.ndim != 2:
            raise ValueError("matrix must be a two-dimensional sparse tensor or SciPy sparse array")
        self.matrix = matrix if isinstance(matrix, Tensor) else from_scipy(matrix)
        self.out_shape, self.in_shape = (matrix.shape[0],), (matrix.shape[1],)

    def _prepared_for(self, example: Tensor) -> Self:
        layouts = Layouts(super()._prepared_for(example).matrix)
        return replace(self, matrix=layouts.entries, _known=layouts)

    def apply(self, x: Tensor) -> Tensor:
        return self._layouts().product(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._layouts().product(y, adjoint=True)

    def entrywise_power(self, power: int) -> Operator:
        layouts = Layouts(self._layouts().magnitudes(power))
        return replace(self, matrix=layouts.entries, _known=layouts)

    def _layouts(self) -> Layouts:
        known = self._known
        return known if known and known.entries is self.matrix else Layouts(self.matrix)


class ByFFT(Shaped):
    def _filter(self, example: Tensor) -> Filter:
        """Not `as_filter`, which a subclass with another `apply` loses."""
        raise NotImplementedError

    def as_filter(self, example: Tensor) -> Filter | None:
        return self._filter(example)

    def apply(self, x: Tensor) -> Tensor:
        return apply_filter(self._filter(x), x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_filter(adjoint_filter(self._filter(y)), y, self.out_shape, self.in_shape)


class Filtering(ByFFT, declares={"response": Data(lambda A: A.grid + 2, decides=False)}):
    """A filter whose response is at hand."""

    def __init__(self, found: Filter, in_shape: Shape, out_shape: Shape) -> None:
        self.response, self.grid, self.real = found
        self.in_shape, self.out_shape = in_shape, out_shape

    def _filter(self, example: Tensor) -> Filter:
        return Filter(self.response, self.grid, self.real)


def matrix_of(A: Operator, size: int, example: Tensor) -> Tensor:
    """The entries of an explicit or diagonal operator with `size` columns."""
    values = A.as_diagonal()
    if values is None:
        matrix = as_tensor(A.as_matrix(), "as_matrix()")
        return matrix if A._self_contained else tensor_like(matrix, example)
    diagonal = torch.atleast_1d(tensor_like(values, example))
    return torch.diag_embed(diagonal.expand(*diagonal.shape[:-1], size))


def _explicit(*operators: Operator) -> bool:
    """Whether they are matrices and diagonals on vectors, and not all of them diagonals."""
    known = all(A._offers_matrix or A.as_diagonal() is not None for A in operators)
    return known and any(A._offers_matrix for A in operators)


def _number(A: Operator) -> Scalar | None:
    values = A.as_diagonal()
    return None if values is None or shape_of(values) else values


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


class Composite(Operator):
    """One that is made of others. It keeps what structure it can, and a run multiplies it out."""

    def _prepared_for(self, example: Tensor) -> Any:
        prepared = super()._prepared_for(example)
        # Applying a few differences is cheaper than an FFT, so only several filters are merged.
        merged = prepared._offers_matrix or prepared.as_diagonal() is not None or prepared.merges()
        return simplified(prepared, example) if merged else prepared

    def merges(self) -> bool:
        return False


class Product(Composite, declares={}):
    """`left @ right`. `left` may act on the trailing dimensions of what `right` gives."""

    def __init__(self, left: Any, right: Any) -> None:
        self.left = as_operator(left, "the left factor")
        self.right = as_operator(right, "the right factor")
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
        self._offers_matrix = _explicit(self.left, self.right) and len(middle or ()) == 1

    def __repr__(self) -> str:
        return f"({self.left!r} @ {self.right!r})"

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self.right, shape) if name == "left" else shape

    def apply(self, x: Tensor) -> Tensor:
        return self.left.apply(self.right.apply(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def gram_operator(self) -> Operator:
        return self.right._weighted_gram(self.left.gram_operator())

    def cogram_operator(self) -> Operator:
        if self.left.in_shape and self.right.out_shape not in (None, self.left.in_shape):
            return super().cogram_operator()
        return Adjoint(self.left)._weighted_gram(self.right.cogram_operator())

    def _weighted_gram(self, weight: Operator) -> Operator:
        return self.right._weighted_gram(self.left._weighted_gram(weight))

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


class OperatorSum(Composite, declares={}):
    """`first + second`. A number stands for that multiple of the identity."""

    def __init__(self, first: Any, second: Any) -> None:
        self.first = as_operator(first, "the first term")
        self.second = as_operator(second, "the second term")
        pairs = [(A.in_shape, A.out_shape) for A in (self.first, self.second) if A.in_shape]
        shapes = max(pairs, key=lambda pair: len(pair[0] or ())) if pairs else (None, None)
        self.in_shape, self.out_shape = shapes
        self.real_input = self.first.real_input or self.second.real_input
        self._offers_matrix = _explicit(self.first, self.second) and len(self.in_shape or ()) == 1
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
        example = (self.first if self.first._offers_matrix else self.second).as_matrix()
        first, second = (
            matrix_of(A, example.shape[-1], example) for A in (self.first, self.second)
        )
        return first + second


class Adjoint(Composite, declares={}):
    """`operator.H`."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self._offers_matrix = operator, operator._offers_matrix
        self.in_shape, self.out_shape = operator.out_shape, operator.in_shape

    def __repr__(self) -> str:
        return f"{self.operator!r}.H"

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return output_shape(self, shape)

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.apply(y.real if self.operator.real_input else y)

    def norm(self) -> Scalar:
        return self.operator.norm()

    def gram_operator(self) -> Operator:
        return Normal(self) if self._offers_matrix else self.operator.cogram_operator()

    def cogram_operator(self) -> Operator:
        return self.operator.gram_operator()

    def as_diagonal(self) -> Scalar | None:
        values = self.operator.as_diagonal()
        return None if values is None else conjugate(values)

    def as_filter(self, example: Tensor) -> Filter | None:
        found = self.operator.as_filter(example)
        return found and adjoint_filter(found)

    def as_matrix(self) -> Tensor:
        return self.operator.as_matrix().mH

    def entrywise_power(self, power: int) -> Operator | None:
        inner = self.operator.entrywise_power(power)
        return inner and Adjoint(inner)


class Normal(Composite, declares={}):
    """AᴴWA, left as a product."""

    _stays_a_product = True

    def __init__(self, factor: Operator, weight: Operator | None = None) -> None:
        self.factor, self.weight = factor, weight
        self.in_shape = self.out_shape = factor.in_shape or (weight.in_shape if weight else None)
        self._offers_matrix = (
            _explicit(factor, weight or Diagonal(1.0)) and len(factor.out_shape or (1,)) == 1
        )

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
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
        return weight * squared(factor)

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
