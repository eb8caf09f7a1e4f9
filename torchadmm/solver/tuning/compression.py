"""Cheaper forms of the same problem, which `solve` may use where it has chosen the step itself."""

import math

from ..._support.parts import find, substitute
from ...core.base_problem import BaseProblem
from ...core.run import Run
from ...functions import Affine
from ...operators import Dense, MatrixFree, SparseMatrix
from ...operators.probing import FEW, as_sparse, is_mostly_zero

_FEW_ENTRIES = 8
"""In each row of a matrix-free operator, for it to be made explicit."""


def compress(run: Run) -> None:
    """Make an operator that is almost all zeros a sparse matrix."""
    few = math.prod(run.layout.batch) <= FEW
    if run.problem._is_completion or not (few and run.example.is_cpu):
        return
    problem = _with_explicit_operators(run.problem, run)
    matrices = find(problem, Dense)
    projected = find(find(problem, Affine), Dense)  # Only a dense one has a cached inverse.
    if matrices and not projected and all(map(is_mostly_zero, matrices)):
        sparse = [SparseMatrix(A.matrix.to_sparse())._prepared_for(run.example) for A in matrices]
        problem = substitute(problem, matrices, sparse)
    run.set_problem(problem)


def _with_explicit_operators(problem: BaseProblem, run: Run) -> BaseProblem:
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
