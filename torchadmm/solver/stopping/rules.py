"""The stopping rules. Each is called at every check, and ends samples with `batch.stop`.

Only the samples in `batch.judged` have residuals at a check. What the warning advises for each
status is in api.py.
"""

import numpy as np

from ..batch import Batch
from ..solution import Status

_STALLED_CHECKS, _ITERATIONS_FOR_EACH = 8, 40
"""A sample is given up after max(8, count // 40) tests with no progress and no movement."""


def crossed_bounds(batch: Batch) -> None:
    batch.stop(batch.crossed, Status.INFEASIBLE)


def converged(batch: Batch) -> None:
    batch.stop(batch.passed & batch.trend.finite, Status.CONVERGED)


def not_finite(batch: Batch) -> None:
    batch.stop(~np.isfinite(batch.trend.first), Status.NOT_FINITE)


def diverged(batch: Batch) -> None:
    """The step that `solve` chooses cannot diverge, but its penalty may swing the residual."""
    exploded = batch.trend.exploded & (not batch.settings.tuned)
    batch.stop(exploded | ~batch.trend.finite, Status.DIVERGED)


def precision_limit(batch: Batch) -> None:
    patience = max(_STALLED_CHECKS, batch.count // _ITERATIONS_FOR_EACH)
    batch.stop(batch.trend.at_rounding & (batch.trend.stalled >= patience), Status.PRECISION_LIMIT)


def iteration_limit(batch: Batch) -> None:
    batch.stop(batch.at_limit, Status.MAX_ITERATIONS)
