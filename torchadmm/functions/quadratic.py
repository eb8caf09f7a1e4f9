"""Functions whose gradient is affine, so that their subproblems are linear systems."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._support.conversion import as_data
from .._support.parts import Data, replace
from .._support.precision import cast
from .._support.tensors import (
    Map,
    Scalar,
    finite_part,
    largest,
    norm,
    spread,
    squared,
    total,
    widened,
)
from .._support.tracing import readable, tracked
from ..linalg.cache import Factorisations
from ..linalg.decompositions import eigvalsh
from ..linalg.saddle import AFFORDABLE_WORK, Saddle
from ..operators import Dense, Identity, Operator, SparseMatrix
from ..operators.base import as_operator
from ..operators.estimates import magnitudes
from ..operators.ridge import ridge
from ..operators.systems import Context, System, entries
from ..structure import Minimizer, Polyhedral, as_one_term
from .base import Function


class Zero(Function, declares={}):
    """f(x) = 0."""

    separable = _is_even = _is_smooth = _is_quadratic = _has_entry_values = True
    weak_convexity = 0.0

    def _values(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x.real)

    def prox_map(self, t: Scalar) -> Map:
        return lambda v: v

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        return other.prox_map(t)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def _gradient_terms(self, example: Tensor) -> Map:
        return self._values

    def as_quadratic(self) -> tuple[Operator, None]:
        return Identity(0.0), None

    def as_polyhedral(self) -> Polyhedral:
        return Polyhedral()


class Linear(Function, declares={"c": Data()}):
    """f(x) = Σ c · x. For matrices that is the trace of CᵀX.

    Args:
        c: A number, or a tensor that broadcasts against the variable.
    """

    separable = _is_smooth = _is_quadratic = _is_linear = _has_entry_values = True
    weak_convexity = 0.0

    def __init__(self, c: Any) -> None:
        self.c = as_data(c, "c")

    def __neg__(self) -> Function:
        return Negated(self)

    def _values(self, x: Tensor) -> Tensor:
        return (self.c.conj() * x).real

    def prox_map(self, t: Scalar) -> Map:
        shift = t * self.c
        return lambda v: v - shift

    def _prox_map_with(self, other: Function, t: Scalar) -> Map | None:
        near, shifted = other.prox_map(t), self.prox_map(t)
        return None if near is None else lambda v: near(shifted(v))

    def gradient(self, x: Tensor) -> Tensor:
        return self.c + torch.zeros_like(x)

    def as_quadratic(self) -> tuple[Operator, Tensor]:
        return Identity(0.0), self.c


class Negated(Function, declares={}):
    """`-linear`. Each run negates the cost anew, since that may be learned."""

    separable = _is_smooth = _is_quadratic = _is_linear = _has_entry_values = True
    weak_convexity = 0.0

    def __init__(self, linear: Linear) -> None:
        self.linear = linear

    def __neg__(self) -> Function:
        return self.linear

    def __repr__(self) -> str:
        return f"-{self.linear!r}"

    def _prepared_for(self, example: Tensor) -> Any:
        return Linear(-self.linear._prepared_for(example).c)

    def gradient(self, x: Tensor) -> Tensor:
        return -self.linear.gradient(x)


def image_data(value: Any, operator: Operator, names: tuple[str, str]) -> Tensor:
    """Data that is shaped like the operator's output."""
    vector, wanted = as_data(value, names[1]), operator.out_shape
    if wanted is not None and vector.ndim and vector.shape[-len(wanted) :] != wanted:
        raise ValueError(
            f"{names[1]} must end in shape {wanted}, to match {names[0]} = "
            f"{operator!r}; got {tuple(vector.shape)}"
        )
    return vector


class _Affine(Function, declares={}):
    """What the functions with a linear operator and a vector share."""

    _is_smooth = _is_quadratic = _has_entry_values = True
    weak_convexity = 0.0

    def _set_up(self, operator: Operator, vector: Any, names: tuple[str, str]) -> Tensor:
        """Take the variable's shape from `operator`, and return `vector`, checked against it."""
        self.shape, self.separable = operator.in_shape, operator.as_diagonal() is not None
        self.shape = self.shape or getattr(operator, "shape", None)
        self.ndim, self.real_input = len(self.shape or (1,)), operator.real_input
        return image_data(vector, operator, names)


def _rows(operator: Operator) -> int | None:
    return None if operator.out_shape is None else len(operator.out_shape)


def _terms(operator: Operator, vector: Tensor, example: Tensor) -> Map:
    sizes, constant = magnitudes(operator, example), vector.abs()
    return lambda x: sizes.apply(x.abs()) + constant


class LeastSquares(_Affine, declares={"target": Data(lambda f: _rows(f.A))}):
    """f(x) = ½‖Ax − target‖².

    Args:
        A: A matrix, a number or an `Operator`.
        target: Shape (..., m).
    """

    def __init__(self, A: Any, target: Any) -> None:
        self.A = as_operator(A, "A")
        self.target = self._set_up(self.A, target, ("A", "target"))

    def _values(self, x: Tensor) -> Tensor:
        terms = squared(self.A.apply(x) - self.target) / 2
        if self.separable:
            return terms
        return as_one_term(total(terms, _rows(self.A) or self.ndim), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        return self.A.adjoint(self.A.apply(x) - self.target)

    def _minimizer(self, M: System, context: Context) -> Minimizer | None:
        """Under a diagonal M, on the side of the measurements, unless one product inverts AᴴA."""

        def is_direct() -> bool:
            gram = self.A.gram_operator()
            return gram.as_diagonal() is not None or gram.as_filter(M.example) is not None

        A, diagonal, memo = self.A, M.positive_diagonal(), context.memo
        if diagonal is None or memo.get("direct", (A,), is_direct):
            return None
        target = memo.get("target", (self,), lambda: widened(self.target, A.out_shape or ()))
        near, length = ridge(A, target, diagonal, M.example, context), 1 / entries(diagonal)
        return None if near is None else Minimizer(lambda c, start: near(c * length), near)

    def _value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """With one product for both."""
        misfit = self.A.apply(x) - self.target
        value = norm(misfit, _rows(self.A) or self.ndim).square() / 2
        return value, self.A.adjoint(misfit)

    def _gradient_terms(self, example: Tensor) -> Map:
        sizes, constant = magnitudes(self.A, example), self.target.abs()
        return lambda x: sizes.adjoint(sizes.apply(x.abs()) + constant)

    def as_quadratic(self) -> tuple[Operator, Tensor]:
        return self.A.gram_operator(), self.A.adjoint(-widened(self.target, self.A.out_shape or ()))


class Quadratic(_Affine, declares={"q": Data(lambda f: _rows(f.P))}):
    """f(x) = ½xᵀPx + qᵀx.

    Args:
        P: Positive semidefinite: a matrix, a vector (its diagonal), a number or a symmetric
            `Operator`. Only a matrix's symmetric part counts.
        q: Shape (..., n).
    """

    def __init__(self, P: Any, q: Any = 0.0) -> None:
        self.P = _monotone(P, "P", "positive semidefinite")
        self.q = self._set_up(self.P, q, ("P", "q"))

    def _prepared_for(self, example: Tensor) -> Self:
        f = super()._prepared_for(example)
        if type(f.P) is Dense:
            return replace(f, P=replace(f.P, matrix=(f.P.matrix + f.P.matrix.mH) / 2))
        if type(f.P) is SparseMatrix:
            rows = None if tracked(f.P.matrix) or not readable(example) else f.P._layouts().scipy()
            if rows is None or (rows != f.P._layouts().scipy(adjoint=True)).nnz:
                both = f.P.matrix + f.P.matrix.t().conj_physical()
                return replace(f, P=SparseMatrix(both * 0.5)._prepared_for(example))
        return f

    def _values(self, x: Tensor) -> Tensor:
        return (x.conj() * (self.P.apply(x) / 2 + self.q)).real

    def gradient(self, x: Tensor) -> Tensor:
        return self.P.apply(x) + self.q

    def _gradient_terms(self, example: Tensor) -> Map:
        return _terms(self.P, self.q, example)

    def as_quadratic(self) -> tuple[Operator, Tensor]:
        return self.P, self.q


class AffineMap(_Affine, declares={"q": Data(lambda f: _rows(f.M))}):
    """The monotone map x ↦ Mx + q, for variational inequalities.

    It need not be a gradient, so calling it gives Mx + q and not a value, and `prox` is its
    resolvent.

    Args:
        M: With M + Mᵀ positive semidefinite; in any form that `Quadratic` takes.
        q: Shape (..., n).
    """

    _is_potential = False

    def __init__(self, M: Any, q: Any = 0.0) -> None:
        self.M = _monotone(M, "M", "monotone (M + Mᵀ positive semidefinite)")
        self.q = self._set_up(self.M, q, ("M", "q"))

    def gradient(self, x: Tensor) -> Tensor:
        return self.M.apply(x) + self.q

    def _gradient_terms(self, example: Tensor) -> Map:
        return _terms(self.M, self.q, example)

    def as_quadratic(self) -> tuple[Operator, Tensor]:
        return self.M, self.q


def _monotone(value: Any, name: str, wanted: str) -> Operator:
    operator = as_operator(value, name, vector_is_diagonal=True)
    if operator.in_shape != operator.out_shape:
        raise ValueError(f"{name} must be square; got {operator!r}")
    least, values = 0.0, operator.as_diagonal()
    if type(operator) is Dense and readable(operator.matrix):
        matrix = operator.matrix
        least = Factorisations(matrix).factorise("monotone", [matrix], lambda: _negative(matrix))
    elif type(operator) is SparseMatrix and readable(operator.matrix):
        entries = operator.matrix.detach().to_sparse_coo().coalesce()
        inputs = [entries.values(), entries.indices()]
        if not Factorisations(inputs[0]).factorise(
            "monotone", inputs, lambda: _is_sparse_monotone(operator._layouts().scipy())
        ):
            raise ValueError(
                f"{name} must be {wanted}, but has a negative eigenvalue. "
                "Give the whole matrix, not a triangle."
            )
    elif isinstance(values, float):
        least = values
    elif values is not None and readable(values) and values.numel():
        least = float(values.detach().real.nan_to_num(0).min())
    if least < 0:
        raise ValueError(
            f"{name} must be {wanted}, but has the eigenvalue {least:.3g}. Add a multiple of the "
            "identity to make the problem convex."
        )
    return operator


def _negative(matrix: Tensor) -> float:
    """The least eigenvalue of the symmetric part if more than rounding makes it negative, or 0."""
    double = finite_part(cast(matrix, torch.float64))[0]
    symmetric = (double + double.mH) / 2
    rounding = max(1e-5, torch.finfo(matrix.dtype).eps if matrix.is_floating_point() else 0)
    slack = rounding * torch.linalg.matrix_norm(double)[..., None]
    shift = torch.diag_embed((slack + 1e-300).expand(symmetric.shape[:-1]))
    if not torch.linalg.cholesky_ex(symmetric + shift).info.any():
        return 0.0
    least = eigvalsh(symmetric)[..., :1]
    return float(torch.where(least < -slack, least, 0).min())


def _is_sparse_monotone(matrix: Any) -> bool:
    """By Gershgorin's circles or else by the pivots, if a factorisation is affordable."""
    if matrix.dtype.kind == "c" or not np.isfinite(matrix.data).all():
        return True
    symmetric = (matrix.astype(float) + matrix.T) / 2
    sums = abs(symmetric).sum(1)
    slack = 1e-5 * sums.max(initial=0)
    if (2 * symmetric.diagonal() + slack >= sums).all():
        return True
    saddle = Saddle(symmetric, symmetric[:0])
    if saddle.work() > AFFORDABLE_WORK:
        return bool((symmetric.diagonal() >= -slack).all())
    saddle.factorise(slack, np.zeros(0))
    return bool((saddle.pivots() > 0).all())


def has_constant_term(f: Function, example: Tensor) -> Tensor:
    """For each entry of a quadratic's gradient, whether it holds data that cannot vanish."""
    if isinstance(f, LeastSquares) and isinstance(f.A, Dense):
        return spread(largest(f.target.abs(), 1), 1) > 0
    return f._gradient_terms(example)(torch.zeros_like(example)) > 0


def hessian_of(f: Function) -> Operator:
    """Of a quadratic, without the product that its linear term would cost."""
    return f.A.gram_operator() if type(f) is LeastSquares else f.as_quadratic()[0]
