"""Pivots on a growing set of columns, for a fit that has too many for its Gram matrix."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.conversion import as_tensor
from ..._support.tensors import PerSample, norm, ratio
from ...core.run import Run
from ...core.state import State
from ...functions.quadratic import LeastSquares
from ...operators.dense import Dense
from ...operators.sparse import SparseMatrix
from ..batch import Batch
from ..solution import Finisher
from ..stopping.judging import propose
from .costs import Costs
from .forms import Primal
from .pivoting import accuracy_for, minimise
from .staircase import LineSegments
from .structure import known_structure

_FIRST_COLUMNS = 100
"""A round adds the most violated entries: as many as are in use, and at least so many."""
_MOST_COLUMNS, _ROUNDS = 2000, 30
"""A sample that needs more of either is left to ADMM."""
_EXCHANGES = 4
"""Solves that improve a round's guess before its pivots."""
_LEAST_ITERATIONS = 100
"""What ADMM takes on such a fit at best. The working set may cost so many, and those so far."""


def has_columns(run: Run) -> bool:
    """Whether it is a fit by one listed matrix, on a CPU, tied to a block with a kink."""
    _, _, fit, _, tied = known_structure(run)
    if not (
        tied and type(fit) is LeastSquares and run.example.is_cpu and run.examples[0].ndim == 1
    ):
        return False
    return type(fit.A) is SparseMatrix or (type(fit.A) is Dense and fit.A.matrix.ndim == 2)


class WorkingSet(PerSample):
    """The finisher, which needs no iterate. It tries once, sample by sample."""

    def __init__(self, costs: Costs) -> None:
        self.costs, self.tried = costs, False

    def __call__(self, batch: Batch) -> None:
        if self.tried or batch.at_limit or not batch.unsolved.any():
            return
        remaining = np.median(batch.trend.remaining(batch.settings.tol)[batch.unsolved])
        if self.costs.working_set(len(batch)) < np.fmin(remaining, batch.count + _LEAST_ITERATIONS):
            self.tried, warm = True, batch.count <= 1 and batch.penalties.polished.any()
            improve = functools.partial(_solved, warm=warm, tol=batch.settings.tol)
            state = batch.previous if warm else batch.state
            propose(batch, batch.unsolved, state, Finisher.ACTIVE_SET, improve)


def _solved(run: Run, state: State, warm: bool, tol: float) -> State:
    form = Primal(run, state)
    columns, c, segments = _Columns(form), form.c_at_origin(), form.stairs.segments(form.c)
    offsets, failures = form.guessed_offsets().clone() if warm else torch.zeros_like(c), 0
    for k, offset in enumerate(offsets):
        failures += not _grow(
            columns, c[k], segments.of(slice(k, k + 1)), offset, accuracy_for(tol)
        )
        if 2 * failures > k + 2:  # Most solutions are dense, so the others will be too.
            break
    return form.state(form.z_at(offsets, segments))


class _Columns:
    """Those of the fit's matrix, whose Gram matrix is the form's G but for a factor.

    Attributes:
        units: One over the length of each.
    """

    def __init__(self, form: Primal) -> None:
        fit: Any = form.quadratic
        self.A, self.factor = fit.A, form.ratio**2
        # A dense matrix stays with torch: NumPy's threads and torch's would fight for the cores.
        sparse = isinstance(fit.A, SparseMatrix)
        self.transposed = fit.A.as_scipy(adjoint=True).tocsr() if sparse else fit.A.matrix.mT
        squares = (self.transposed**2).sum(1) if sparse else norm(self.transposed).square()
        self.units = ratio(1.0, (self.factor * torch.as_tensor(squares)).sqrt(), 1.0)

    def gram(self, chosen: Tensor) -> Tensor:
        part = self.transposed[chosen.numpy()]
        return self.factor * as_tensor(part @ part.T, "the Gram matrix")

    def product(self, z: Tensor) -> Tensor:
        """With G."""
        image: Tensor = self.A.adjoint(self.factor * self.A.apply(z))
        return image


def _grow(
    columns: _Columns, c: Tensor, segments: LineSegments, offset: Tensor, accuracy: float
) -> bool:
    """Move one sample's `offset` to its solution. False if that has too many nonzeros."""
    for count in range(_ROUNDS):
        used = offset.nonzero()[:, 0]
        image = columns.product(offset)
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


def _without_wrong_signs(G: Tensor, c: Tensor, segments: LineSegments, guess: Tensor) -> Tensor:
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
