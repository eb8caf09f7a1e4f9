"""Cheaper forms of the same problem, which `solve` may use since it owes nobody the iterates."""

import math

import torch
from torch import Tensor

from ..._support.parts import find, replace, substitute
from ..._support.tensors import norm
from ...core.problem import Problem
from ...core.run import Run
from ...functions import Affine, Function, LeastSquares
from ...linalg.products import matvec
from ...operators import Dense, MatrixFree, SparseMatrix
from ...operators.dense import FEW, derived, factorisations_of, is_mostly_zero
from ...operators.probing import as_sparse

_FEW_ENTRIES = 8
"""In each row of a matrix-free operator, for it to be listed."""
_LEAST_PIVOT = 0.03
"""Of the equilibrated Gram matrix's factor. Above it, the normal equations lose no accuracy."""


def compress(run: Run) -> None:
    """Make a tall fit square, and an operator that is almost all zeros a sparse matrix."""
    if not isinstance(run.problem, Problem):
        return
    problem = run.problem
    if math.prod(run.layout.batch) <= FEW and run.example.device.type == "cpu":
        problem = _with_listed_operators(problem, run)
        matrices = find(problem, Dense)
        projected = find(find(problem, Affine), Dense)  # Only a dense one has a cached inverse.
        if matrices and not projected and all(map(is_mostly_zero, matrices)):
            sparse = [
                SparseMatrix(A.matrix.to_sparse()).prepared_for(run.example) for A in matrices
            ]
            problem = substitute(problem, matrices, sparse)
    functions = tuple(map(_compressed, problem.functions))
    changed = any(new is not old for new, old in zip(functions, problem.functions, strict=True))
    run.problem = replace(problem, functions=functions) if changed else problem


def _with_listed_operators(problem: Problem, run: Run) -> Problem:
    """Conjugate gradients crawl on differences, whose few entries a few probes reveal."""
    if any(example.is_complex() for example in run.examples):
        return problem
    for A in find(problem, MatrixFree):
        shapes = (*(A.in_shape or ()), *(A.out_shape or ()))
        if len(shapes) == 2:
            example, batch_ndim = run.example.new_empty(shapes[0]), len(run.layout.batch)
            sparse = as_sparse(A, example, batch_ndim, _FEW_ENTRIES * max(shapes))
            problem = problem if sparse is None else substitute(problem, [A], [sparse])
    return problem


def _compressed(f: Function) -> Function:
    """Afterwards neither an iteration nor the verdict touches the long side."""
    if type(f) is not LeastSquares or type(f.A) is not Dense or not f.target.ndim:
        return f
    A, store = f.A.matrix, factorisations_of(f.A)
    if store is None or A.ndim > 2 or len(A) < 3 * A.shape[1] or A.dtype != f.target.dtype:
        return f
    factor = store.factorise("triangle", [A], lambda: _triangle(A))
    if factor is None:
        return f
    moments = matvec(A.mH, f.target)
    flat = moments.reshape(-1, len(factor))
    target = torch.linalg.solve_triangular(factor.mH, flat.mT, upper=False).mT.reshape(
        moments.shape
    )
    least = (norm(f.target).square() - norm(target).square()).clamp(min=0) / 2
    return replace(f, A=derived(factor, f.A), target=target, least=least)


def _triangle(A: Tensor) -> Tensor | None:
    """R with RᴴR = AᴴA, if the columns are far from dependent."""
    gram = A.mH @ A
    factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
    pivots = factor.diagonal().real / gram.diagonal().real.sqrt()
    return factor if pivots.min() * (failed == 0) > _LEAST_PIVOT else None


def harmonic_curvature(f: Function, metric: Tensor) -> Tensor | None:
    """For a fit that was made square: the harmonic mean of its Hessian's eigenvalues in a metric.

    None for any other function. A wide fit's is zero, and an ill-conditioned one's nearly.
    """
    if type(f) is not LeastSquares or not isinstance(f.least, Tensor):
        return None
    R = f.A.as_matrix()
    inverse = torch.linalg.solve_triangular(R, torch.diag_embed(torch.ones_like(R[0])), upper=True)
    return 1 / (norm(inverse).square() * metric).mean(-1)
