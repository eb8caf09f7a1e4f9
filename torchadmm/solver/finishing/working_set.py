"""Pivots on a growing set of columns, for a fit that has too many for its Gram matrix."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.conversion import as_tensor
from ..._support.tensors import PerSample, tensor_like
from ...core.run import Run
from ...core.state import State
from ...functions.quadratic import LeastSquares
from ...operators.dense import Dense
from ...operators.sparse import SparseMatrix
from ...operators.to_scipy import as_array
from ..batch import Batch
from ..solution import Finisher
from ..stopping.judging import propose
from .forms import Primal
from .pivoting import accuracy_for, minimise
from .staircase import Segments
from .structure import known_structure

_FIRST_COLUMNS = 100
"""A round adds the most violated entries: as many as are in use, and at least so many."""
_MOST_COLUMNS, _ROUNDS = 2000, 30
_EXCHANGES = 4


def has_columns(run: Run) -> bool:
    """Whether it is a fit by one listed matrix, on a CPU, tied to a block with a kink."""
    _, _, fit, _, tied = known_structure(run)
    if not (
        tied and type(fit) is LeastSquares and run.example.is_cpu and run.examples[0].ndim == 1
    ):
        return False
    return type(fit.A) is SparseMatrix or (type(fit.A) is Dense and fit.A.matrix.ndim == 2)


class WorkingSet(PerSample):
    """The finisher. It tries once, sample by sample, and leaves a dense solution to ADMM."""

    def __init__(self) -> None:
        self.tried = False

    def __call__(self, batch: Batch) -> None:
        if not self.tried and not batch.at_limit:
            self.tried, warm = True, batch.penalties.polished.any()
            improve = functools.partial(_solved, warm=warm, tol=batch.settings.tol)
            state = batch.previous if warm else batch.state
            propose(batch, batch.unsolved, state, Finisher.ACTIVE_SET, improve)


def _solved(run: Run, state: State, warm: bool, tol: float) -> State:
    form = Primal(run, state)
    stairs, columns = form.stairs, _Columns(form)
    segments, origin = stairs.segments(form.c), tensor_like(stairs.origin, form.c)
    c = form.c - form.product(origin.expand_as(form.c)) if origin.any() else form.c
    offsets = form.guess() - origin if warm else torch.zeros_like(c)
    for k, offset in enumerate(offsets):
        if not _grow(columns, c[k], segments.of(slice(k, k + 1)), offset, accuracy_for(tol)):
            break
    return form.state(stairs.snapped(offsets + origin))


class _Columns:
    """Of the fit's matrix, scaled so that their Gram matrix is the form's G."""

    def __init__(self, form: Primal) -> None:
        fit: Any = form.quadratic
        sparse = isinstance(fit.A, SparseMatrix)
        self.rows = form.gain * (
            fit.A.as_scipy(adjoint=True) if sparse else as_array(fit.A.matrix).T
        )
        lengths = np.sqrt((self.rows**2).sum(1))
        self.units = torch.from_numpy(1 / np.where(lengths > 0, lengths, 1))

    def gram(self, chosen: Tensor) -> Tensor:
        rows = self.rows[chosen.numpy()]
        return as_tensor(rows @ rows.T, "the Gram matrix")

    def product(self, z: Tensor, chosen: Tensor) -> Tensor:
        """With G, of a z that is zero elsewhere."""
        return torch.from_numpy(self.rows @ (z[chosen].numpy() @ self.rows[chosen.numpy()]))


def _grow(
    columns: _Columns, c: Tensor, segments: Segments, offset: Tensor, accuracy: float
) -> bool:
    """Move one sample's `offset` to its solution. False if that has too many nonzeros."""
    for count in range(_ROUNDS):
        used = offset.nonzero()[:, 0]
        image = columns.product(offset, used)
        gains, side = (segments.direction * (c - image) - segments.cost)[0].max(0)
        gains = gains.where((gains > accuracy * (c.abs() + image.abs())) & (offset == 0), 0)
        wanted = min(int(gains.count_nonzero()), max(len(used), _FIRST_COLUMNS))
        if not wanted and (count or not len(used)):
            break
        new = (gains * columns.units).topk(wanted).indices
        chosen = torch.cat([used, new])
        if len(chosen) > _MOST_COLUMNS:
            return False
        # Most of the new ones stay, so they start free, barely off their kinks.
        offset[new] = (
            segments.direction[0, side[new], new] * accuracy * (gains * columns.units**2)[new]
        )
        part = segments.at(chosen)
        G, guess = columns.gram(chosen), offset[None, chosen]
        guess = _without_wrong_signs(G, c[chosen], part, guess)
        offset[chosen] = minimise(G, c[None, chosen], part, guess, accuracy, c.dtype)[0]
    return True


def _without_wrong_signs(G: Tensor, c: Tensor, segments: Segments, guess: Tensor) -> Tensor:
    """A better guess. A solve drops all entries that cross their kinks; a pivot, only one."""
    inside = segments.locate(guess)[0][0]
    rhs = c - (segments.direction * segments.cost)[0].where(inside, 0).sum(0)
    free, guess = inside.any(0).nonzero()[:, 0], guess.clone()
    for _ in range(_EXCHANGES):
        factor, failed = torch.linalg.cholesky_ex(G[free][:, free])
        crossed = torch.cholesky_solve(rhs[free, None], factor)[:, 0] * guess[0, free] < 0
        if failed or not crossed.any():
            break
        guess[0, free[crossed]], free = 0, free[~crossed]
    return guess
