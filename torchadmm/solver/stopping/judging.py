"""Asks for the verdict: on the iterates that may be done, and on states proposed in their place."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import epsilon
from ..._support.tensors import Array
from ...core.run import Run
from ...core.state import State
from ..batch import Batch
from ..slicing import merged, part_of
from ..solution import Finisher
from .verdict import judge

_WORTH_SLICING = 0.7
"""Up to this share of a batch, copying some samples out costs less than judging them all."""


def judge_those_due(batch: Batch) -> None:
    """Set `batch.residuals`. A verdict costs several iterations, so most checks ask for none."""
    trend = batch.trend
    near = trend.speed * trend.ratio <= batch.settings.tol
    ending = trend.at_rounding | trend.exploded | ~trend.finite | batch.crossed
    due = batch.running & (near | ending | batch.at_full_check)
    batch.residuals = np.full((len(batch), 3), np.inf)
    # Where a verdict costs by its kernels, all samples are judged together.
    waits = batch.launch_bound and (due != batch.running).any()
    if not waits:
        judge_now(batch, due)


def judge_now(batch: Batch, samples: Array) -> None:
    if samples.any():
        batch.residuals[samples] = _judged(batch, samples, batch.state, None)[1]
        batch.trend.note_verdict(samples, batch.residuals.max(-1))


def propose(
    batch: Batch,
    samples: Array,
    state: State,
    finisher: Finisher,
    improve: Callable[[Run, State], State] | None = None,
) -> None:
    """Take `state`, or what `improve` makes of it, for those of the samples that it solves."""
    samples = samples & batch.unsolved
    if not samples.any():
        return
    state, residuals, sources = _judged(batch, samples, state, improve)
    solved = residuals.max(-1) <= batch.settings.tol
    targets = np.flatnonzero(samples)[solved]
    batch.residuals[targets], batch.finished_by[targets] = residuals[solved], finisher
    if len(targets) == len(batch):
        batch.state = state
    elif len(targets):
        batch.state = merged(batch.state, state, targets, sources[solved], batch.run)


def residuals_at(batch: Batch, run: Run, state: State) -> Tensor:
    """The three, stacked, for the batch's run or a part of it."""
    # Where float64 is within reach, float32's rounding is no excuse.
    strict = batch.may_use_float64 and batch.has_matrices
    eps = torch.finfo(torch.float64).eps if strict else epsilon(state.x)
    return torch.stack(judge(run, state, batch.step.processes, batch.settings.tol, eps))


def _judged(
    batch: Batch, samples: Array, state: State, improve: Callable[[Run, State], State] | None
) -> tuple[State, Array, Array]:
    """The state that was judged, these samples' residuals, and their places in that state."""
    run, places = batch.run, np.flatnonzero(samples)
    if batch.sliceable and samples.mean() < _WORTH_SLICING:
        (run, state), places = part_of(run, state, places), np.arange(len(places))
    state = state if improve is None else improve(run, state)
    return state, residuals_at(batch, run, state).cpu().numpy().reshape(3, -1).T[places], places
