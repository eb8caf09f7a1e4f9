"""Going on in float64 where float32 does not get there. The caller's answer is rounded back."""

import numpy as np
import torch

from ..._support.precision import ROUNDING
from ..._support.tensors import like
from ...core.run import Run
from ...core.state import chosen_state, mapped
from ..batch import Batch
from .penalty import upload_penalty

_FLOAT64_FROM = 200
"""A problem with matrices that float32 has not solved by this count goes on in float64."""
_FRUITLESS_TESTS = 6
"""So does any other, once this many tests in a row have shown no progress."""


def raise_precision(batch: Batch) -> None:
    """The tuner."""
    trend = batch.trend
    overdue = batch.settings.tuned and batch.has_matrices and batch.count >= _FLOAT64_FROM
    stuck = batch.needs_float64 | (trend.stalled > 1) | (trend.fruitless >= _FRUITLESS_TESTS)
    too_fine = batch.tol < ROUNDING * batch.rounding
    if not batch.state.x.is_cpu:  # Most cards are slow in float64, so it waits until it is needed.
        too_fine = too_fine & (trend.speed < batch.settings.tol)
    if (batch.running & (stuck | overdue | too_fine)).any():
        to_float64(batch)


def restart_overflows(batch: Batch) -> bool:
    """Restart from zero, in float64, those that are not finite. Returns whether there were any."""
    lost, penalties = batch.running & ~batch.trend.finite, batch.penalties
    if not (batch.settings.tuned and batch.may_use_float64 and lost.any()) or batch.at_limit:
        return False
    zero = mapped(batch.state, torch.zeros_like)
    batch.state = chosen_state(batch.run.upload(lost), zero, batch.state)
    batch.trend.first = np.where(lost, np.nan, batch.trend.first)
    penalties.scale, penalties.changed = np.where(lost, penalties.first, penalties.scale), lost
    to_float64(batch)
    upload_penalty(batch)
    return True


def to_float64(batch: Batch) -> None:
    """For the whole batch, if it may."""
    if not batch.may_use_float64:
        return
    old = batch.run
    run = batch.run = Run(old.problem.to(torch.float64), batch.state)
    run.reduction, scale, weights = old.reduction, old.penalty_scale, old.penalty_weights
    run.set_penalty(
        None if scale is None else like(scale, run.example),
        weights and weights._prepared_for(run.example),
    )
    batch.state, batch.previous = run.start, run.complete(batch.previous)
    batch.may_use_float64, batch.trend.stalled = False, 0 * batch.trend.stalled
