"""How small the residuals must be for x to be right too.

The error in x is up to the condition number times the relative residual. So that it stays below
√tol, an ill-conditioned sample gets a tighter tolerance, at most that of float64 data.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._support.parts import find
from ..._support.precision import cast
from ..._support.tensors import (
    Array,
    broadcast,
    finite_part,
    largest,
    norm,
    ratio,
    tensor_like,
    to_host,
)
from ...core.run import Run
from ...functions import Function, LeastSquares, Quadratic, Simplex
from ...linalg.decompositions import eigvalsh
from ...operators.base import Dense, factorisations_of
from ...operators.estimates import diagonal_of
from ...steps.base import Processes
from ...structure import is_convex_problem, is_quadratic, portion, summands
from ..tolerances import DOUBLE_TOLERANCE

_PESSIMISM = 3.0
"""The bound holds for the worst direction. Residuals are spread over many."""
_DEPENDENT = 1e-12
"""A relative eigenvalue below this belongs to columns that repeat, and is no sign of slowness."""


def tolerances(run: Run, processes: Processes, tol: float, exact: bool) -> Array:
    """For each sample's residuals. `exact` asks for the tightest in any case."""
    batch, tightest = run.layout.batch, max(tol**2, min(tol, DOUBLE_TOLERANCE))
    condition = np.full(np.prod(batch, dtype=int), np.inf if exact else 1.0)
    if tightest < tol and not exact and is_convex_problem(run.problem):
        hessians = [f.P for f in find(run.problem, Quadratic)]
        tall = [A for A in find(run.problem, Dense) if _is_tall(A.matrix)]
        found = [_condition(A, any(A is P for P in hessians)) for A in tall]
        # What a wide fit leaves open is decided by the other terms, so it gives no bound. A wide
        # constraint does: by its own condition, not its Gram matrix's, and maybe in a single row.
        wide = [A for A in find(run.problem.operators, Dense) if not _is_tall(A.matrix)]
        has_sum = bool(wide and find(run.problem, Simplex))
        found += [_PESSIMISM * _condition(A, False, has_sum).sqrt() for A in wide]
        for block in run.blocks:
            for g, shape, _ in block.pieces():
                if (is_linear := _is_linear(g, block.example.new_empty(shape))) is not None:
                    found.append(torch.where(is_linear, torch.inf, 1))
        if each := [_for_samples(values, batch).double() for values in found]:
            worst = functools.reduce(torch.fmax, each).expand(batch)
            condition = to_host(processes.largest(worst), batch)
    return (_PESSIMISM * tol**0.5 / condition).clip(tightest, tol)


def _is_tall(matrix: Tensor) -> bool:
    return matrix.shape[-2] >= matrix.shape[-1]


def _for_samples(values: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The worst of all, if they belong to channels and not to samples."""
    return values if broadcast(values.shape, batch) == batch else values.max()


def _is_linear(f: Function, example: Tensor) -> Tensor | None:
    """Whether an entry has a cost but no curvature. The least margin can then carry x far."""
    quadratic = portion(f, is_quadratic)
    if quadratic is None or type(quadratic) is LeastSquares:
        return None
    if not all(g._is_set or is_quadratic(g) for g in summands(f)):
        return None
    H, q = quadratic.as_quadratic()
    flat = tensor_like(diagonal_of(H, example), example) == 0
    return largest(flat & (q is not None and q != 0), example.ndim) > 0


def _condition(A: Dense, is_hessian: bool, has_sum: bool = False) -> Tensor:
    """Of the Hessian that it is, or of its smaller Gram matrix, once that has a unit diagonal.

    `has_sum` adds the row of ones that a simplex implies.
    """

    def compute() -> Tensor:
        M = finite_part(cast(A.matrix, torch.float64))[0]
        if is_hessian:
            units = ratio(1.0, M.diagonal(0, -2, -1).abs().sqrt())
            gram = units[..., None] * M * units[..., None, :]
        else:
            if not _is_tall(M):
                M = torch.nn.functional.pad(M.mH, (0, int(has_sum)), value=1)
            M = M * ratio(1.0, norm(M.mT))[..., None, :]
            gram = M.mH @ M
        values = eigvalsh(gram).abs()
        shares = ratio(largest(values, 1)[..., None], values, torch.inf)
        return largest(shares if is_hessian else shares.where(shares < 1 / _DEPENDENT, 1), 1)

    store = factorisations_of(A)
    assert store is not None
    return store.factorise(f"condition {is_hessian} {has_sum}", [A.matrix], compute)
