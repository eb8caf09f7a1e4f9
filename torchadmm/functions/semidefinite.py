"""Functions of a symmetric matrix's eigenvalues, with derivatives at repeated ones."""

import math

import torch
from torch import Tensor

from .._support.precision import cast, epsilon
from .._support.tensors import Map, Scalar, finite_part, largest, ratio, tensor_like
from .._support.tracing import traced, tracked
from ..linalg.decompositions import eigh
from ..linalg.products import matmul
from ..structure import as_one_term
from .base import Function
from .sets import Set

_ORDERS = 3
"""Of the derivatives that are exact. Each costs one more product when gradients are on."""


def _symmetric(x: Tensor) -> Tensor:
    if x.shape[-1] != x.shape[-2]:
        raise ValueError(
            f"LogDet and PSD take square matrices, of shape (..., n, n); got {tuple(x.shape)}"
        )
    return x / 2 + x.mH / 2


def _positive_root(v: Tensor, t: Tensor) -> Tensor:
    """The semidefinite X with X(X − V) = t·I, where V is the symmetric part of v."""
    v = _symmetric(v)
    finite, one_or_nan = finite_part(v.detach())
    values, basis = eigh(finite)
    values, level = (values * one_or_nan)[..., None, :], t.detach()
    radius = torch.hypot(values / 2, level.sqrt())
    # Neither branch cancels.
    roots = torch.where(values < 0, level / (radius - values / 2), radius + values / 2)
    if not (tracked(v, t) or traced()):  # A graph may later be run with gradients.
        return _symmetric(matmul(basis * roots, basis.mH))
    # Eigenvectors have no derivative where eigenvalues meet, so the basis is held fixed. In it, the
    # change D of X solves a Riccati equation in the change W of V, and each sweep adds an order.
    top = radius.amax(-1, keepdim=True)
    unit = torch.where(top > 0, top, 1)  # Higher derivatives would overflow in small units.
    W = matmul(matmul(basis.mH, v - v.detach()), basis) / unit
    sums = 2 * (radius + radius.mT) / unit
    identity = torch.diag_embed(torch.ones_like(roots[..., 0, :]))
    inverse = torch.where((sums <= epsilon(v)) & (level == 0), 0, ratio(1.0, sums))
    gain = ratio((roots + roots.mT) / unit, sums, 0.5)
    first = D = gain * W + 2 * identity * inverse * ((t - level) / unit / unit)
    for _ in range(_ORDERS - 1):
        product = matmul(W - D, D)
        D = first + inverse * (product + product.mH)
    return _symmetric(matmul(matmul(basis, identity * roots + unit * D), basis.mH))


class LogDet(Function, declares={}):
    """f(X) = −log det X, on symmetric (or Hermitian) positive definite matrices.

    The matrix is the last two dimensions. The prox of any square matrix is symmetric.
    """

    weak_convexity = 0.0
    ndim = 2

    def _values(self, x: Tensor) -> Tensor:
        symmetric = _symmetric(x)
        finite, one_or_nan = finite_part(cast(symmetric, torch.float64))
        factor, failed = torch.linalg.cholesky_ex(finite)
        # A computed inverse is symmetric only to rounding times its condition number.
        skew = largest((x - symmetric).abs(), 2) > epsilon(x) ** 0.5 * largest(x.abs(), 2)
        value = -2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        value = torch.where(skew | (failed > 0), math.inf, value) * one_or_nan[..., 0]
        return as_one_term(cast(value, x.dtype), 2)

    def prox_map(self, t: Scalar) -> Map:
        return lambda v: _positive_root(v, tensor_like(t, v))


class PSD(Set, declares={}):
    """The last two dimensions are a symmetric (or Hermitian) positive semidefinite matrix."""

    ndim = 2

    def _project(self, v: Tensor) -> Tensor:
        return _positive_root(v, tensor_like(0.0, v))
