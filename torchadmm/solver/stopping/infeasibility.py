"""The certificate of infeasibility: a point whose residual is the least possible, and not zero."""

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import ROUNDING, epsilon
from ..._support.tensors import (
    Array,
    PerSample,
    geometric_mean,
    is_number,
    norm,
    tensor_like,
    to_host,
)
from ...core.run import Run
from ...core.state import State
from ...functions.terms import terms_of
from ...structure import accepts_diagonal, is_nonsmooth
from ...subproblems.choice import prox
from ..batch import Batch
from ..solution import Status
from ..tolerances import FAR

_FLAT = 1e-7
"""A feasible problem would need a condition number above the reciprocal of this to pass."""


class LeastResidual(PerSample):
    """The stopping rule. It wants the certificate at two full checks in a row, and in float64."""

    before: Array
    """Whether the last full check found it."""

    def __init__(self, samples: int) -> None:
        self.before = np.zeros(samples, bool)

    def __call__(self, batch: Batch) -> None:
        if not batch.at_full_check:
            return
        run = batch.run
        found = batch.running & (batch.residuals[:, 0] > FAR * batch.settings.tol)
        if found.any():
            can_move = (~has_least_residual(run, batch.state)).to(run.example.real.dtype)
            found &= to_host(batch.step._processes.largest(can_move), run.layout.batch) == 0
        if batch.may_use_float64:
            batch.needs_float64 = batch.needs_float64 | found
        else:
            batch.stop(found & self.before, Status.INFEASIBLE)
            self.before = found


def has_least_residual(run: Run, state: State) -> Tensor:
    """Whether no block can move within its set so as to shorten the residual.

    For convex sets the state then minimises the residual, which is a certificate if it is not 0.
    """
    weights, ndim = run.penalty_weights, run.dual.ndim
    rows = tensor_like(1.0 if weights is None else weights.as_diagonal(), run.example)
    images = [A.apply(x) for A, x in zip(run.problem.operators, state.blocks, strict=True)]
    residual = sum(images[1:], images[0] if run.b is None else images[0] - run.b)
    size = norm(residual * rows.sqrt(), ndim)
    gain, extent = torch.zeros_like(size), size
    for block, x in zip(run.blocks, state.blocks, strict=True):
        if is_number(block.function.weak_convexity, torch.inf):
            return torch.zeros_like(size, dtype=torch.bool)
        column, own = block.column_weights(weights), block.ndim
        nonsmooth = terms_of(block.function, is_nonsmooth)
        # Each copy of `split` that needs one weight has one already.
        if nonsmooth is not None and not accepts_diagonal(nonsmooth) and len(block.pieces()) == 1:
            column = geometric_mean(column, own)[(..., *[None] * own)]
        moved = x - block.operator.adjoint(rows * residual) / column
        # A prox so short only projects onto the domain, whatever that is.
        moved = moved if nonsmooth is None else prox(nonsmooth, moved, epsilon(x) ** 4)
        gain = gain + norm((x - moved) * column.sqrt(), own)
        extent = extent + norm(x * column.sqrt(), own)
    noise = ROUNDING * epsilon(size) * extent
    return (gain <= _FLAT * size + noise) & (noise < 1e-3 * size)
