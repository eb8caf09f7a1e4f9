"""Runs the termination test: on iterates that may be done, and on states offered for them."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import Array
from ...core.state import State, chosen_state
from ..batch import Batch, worst_of
from ..solution import Finisher
from ..tolerances import DOUBLE_ROUNDING
from .termination import Rounding, judge


def judge_those_due(batch: Batch) -> None:
    """Set `batch.residuals`. A test costs several iterations, so most checks ask for none."""
    trend = batch.trend
    near = trend.speed * trend.ratio <= batch.tol
    ending = trend.at_rounding | trend.exploded | ~trend.finite | batch.crossed
    due = batch.running & (near | ending | batch.at_full_check)
    batch.residuals = np.full((len(batch), 3), np.inf)
    # Where a test costs by its kernels, all samples are judged together.
    waits = batch.launch_bound and (due != batch.running).any()
    if not waits:
        judge_now(batch, due)


def judge_now(batch: Batch, samples: Array) -> None:
    if samples.any():
        batch.residuals[samples] = _residuals(batch, samples, batch.state)
        batch.trend.note_test(samples, worst_of(batch.residuals))


def propose(
    batch: Batch, samples: Array, state: State, finisher: Finisher, exact: Array | bool = False
) -> None:
    """Take `state` for those of the samples that it solves.

    `batch.tol` guards against an x that is far off, so an `exact` one needs only the caller's.
    """
    samples = samples & batch.unsolved
    if samples.any():
        residuals = np.full((len(batch), 3), np.inf)
        residuals[samples] = _residuals(batch, samples, state)
        limit = batch.settings.tol
        batch.tol = np.where(exact & (worst_of(residuals) <= limit), limit, batch.tol)
        adopt(batch, batch.passes(residuals), state, residuals, finisher)


def adopt(batch: Batch, samples: Array, state: State, residuals: Array, finisher: Finisher) -> None:
    """Take `state`, which has been judged, for these samples."""
    batch.residuals[samples], batch.finished_by[samples] = residuals[samples], finisher
    if samples.any():
        batch.state = chosen_state(batch.run.upload(samples), state, batch.state)


def residuals_at(batch: Batch, state: State) -> Tensor:
    """The three, stacked."""
    rounding = Rounding.of(state.x, batch.rounding, batch.may_use_float64)
    if batch.may_use_float64 and batch.has_matrices:  # Float32's rounding is then no excuse.
        rounding = rounding._replace(residuals=DOUBLE_ROUNDING)
    return torch.stack(judge(batch.run, state, batch.step._processes, batch.settings.tol, rounding))


def _residuals(batch: Batch, samples: Array, state: State) -> Array:
    return residuals_at(batch, state).cpu().numpy().reshape(3, -1).T[samples]
