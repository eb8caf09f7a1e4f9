"""The penalty that `solve` chooses, and adapts for each sample from that sample alone."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.parts import find
from ..._support.precision import nearest_power_of_two
from ..._support.tensors import Array, PerSample, Scalar, broadcast, norm, to_host
from ...core.completion import Completion
from ...core.run import Run
from ...core.state import State, tensors_of, with_tensors
from ...operators.base import SparseMatrix
from ...operators.diagonal import Segments
from ...operators.to_scipy import as_array
from ...steps.base import Step
from ...structure import has_objective, is_convex_problem
from ..batch import Batch, Penalties, Settings
from ..movement import measure
from ..trend import ROUND
from .equilibration import equilibrate

_FIRST = 0.6
"""A convex problem starts at β = this × its typical curvature."""
_NEGLIGIBLE_CURVATURE = 0.01
"""A curvature below this × (a typical linear cost / a typical size of x) counts as zero."""
_COMPLETION = 0.02
"""A completion starts at β = this × the norm of its known entries."""
_ESTIMATE = 1.2
"""The early estimate is β = this × √(curvature · ‖λ‖/‖Ax‖)."""
_ESTIMATE_RANGE = 0.25, 3.4
"""The least and the largest change that an estimate makes, as logarithms."""
_BALANCE_RANGE = 0.7, 2.3
"""Likewise for balancing. Each change costs a set-up, and the acceleration's memory."""
_BACK_OFF = 1.3
"""After a change, the next waits until the count has grown so much. That keeps convergence."""
_DUAL_LEAD = 3.0
"""An easy sample is fastest with its dual residual this many times the primal; a slow one at 1."""
_USUAL_BIAS = 200.0
"""Without an offset, the relative moves of x and λ are within this factor of each other."""
_ANCHOR_LIFE = 1.5
"""Those moves are measured anew whenever the iteration count has grown by this factor."""
_RANGE = 1e6
"""A vanishing multiplier would take β to zero. It stays within this factor of its start."""
_SPREAD = 1e4
"""The largest ratio of two copies' penalties. An equality wants more than the x-step can bear."""
_CRITICAL, _DAMPING_PACE, _DAMPING_LIFE = 0.8, 0.3, 1000
"""`damp` aims at this residual, at a pace that fades after so many iterations, as theory asks."""
_NONCONVEX_PERIOD, _NONCONVEX_GROWTH, _NONCONVEX_RANGE = 50, 1.5, 1e4
"""How often a nonconvex problem's penalty may rise, by what factor, and how far in all."""
_LAGGING = 0.7
"""It rises if the primal residual has kept this share over a period."""


def is_adapted(step: Step, settings: Settings) -> bool:
    return settings.tuned or step._adapts_penalty


def first_penalties(run: Run, step: Step, settings: Settings, scale: Array | None) -> Penalties:
    """From the data's units, unless a `scale` is given. If adapted, the run gets them too."""
    shape, adapted = run.layout.batch, is_adapted(step, settings)
    weights, (curvature, cost_over_size) = None, np.zeros((2, math.prod(shape)))
    if adapted and has_objective(run.problem):
        if isinstance(run.problem, Completion):
            length = norm(run.problem.matrix, 2)
            sizes = [0 * length, _COMPLETION * length]
        else:
            weights, *sizes = equilibrate(run, weighted=not step._adapts_penalty)
        agreed = step._processes.largest(torch.stack([size.expand(shape) for size in sizes]))
        curvature, cost_over_size = as_array(agreed).reshape(2, -1) / float(
            getattr(step, "beta", 1)
        )
    curvature = np.where(curvature < _NEGLIGIBLE_CURVATURE * cost_over_size, 0, curvature)
    share = _FIRST if is_convex_problem(run.problem) else 1
    first = np.where(curvature > 0, share * curvature, cost_over_size)
    first = _rounded(np.where((first > 0) & (first < np.inf), first, 1), run)
    levels = np.ones((len(first), 1))
    if isinstance(weights, Segments):
        levels = levels * as_array(weights.levels).reshape(-1, len(weights._segments))
    nobody = np.zeros(len(first), bool)
    scales = first if scale is None else scale
    penalties = Penalties(scales, levels, first, levels, curvature, nobody, nobody)
    if scale is None and settings.tuned and run.tuning is not None:
        _resume(penalties, run.tuning, run)
    if weights and weights._segments and penalties.levels is not levels:
        weights = _segments(penalties.levels, weights, run)
    if adapted:
        run.set_penalty(_on_device(penalties.scale, run), weights)
    return penalties


def _resume(penalties: Penalties, tuning: Tensor, run: Run) -> None:
    """Take over an earlier solve's tuning. That is relative, so a change of units does no harm."""
    shape = (*run.layout.batch, 1 + penalties.levels.shape[1])
    # The large penalty that ended a nonconvex problem would keep it from following its data.
    if broadcast(tuning.shape, shape) != shape or not is_convex_problem(run.problem):
        return
    factors = tuning.expand(shape).reshape(-1, shape[-1]).cpu().numpy()
    penalties.resumed = (factors != 1).any(1)
    penalties.scale = _rounded(penalties.first * factors[:, 0], run)
    if (factors[:, 1:] != 1).any():
        penalties.levels = penalties.levels * factors[:, 1:]


def _segments(levels: Array, like: Any, run: Run) -> Segments:
    uploaded = run.upload(levels)
    uploaded = uploaded.reshape(-1) if len(levels) == 1 else uploaded
    return Segments(uploaded, like._segments, like._rows)


def estimate_penalty(batch: Batch) -> None:
    """A tuner for the first round, which sets the penalty from the sizes of the iterate."""
    if not 1 < batch.count <= ROUND:
        return
    penalties, movement = batch.penalties, batch.trend.movement
    # ‖λ‖/‖Ax‖ acts as the nonsmooth part's curvature; the best penalty lies between the two.
    cost_over_size = penalties.scale * movement.multiplier / movement.size
    curvature = penalties.curvature
    wanted = np.where(
        curvature > 0, _ESTIMATE * np.sqrt(cost_over_size * curvature), cost_over_size
    )
    change, (least, most) = np.log(wanted / penalties.scale), _ESTIMATE_RANGE
    due = np.isfinite(change) & (abs(change) > least) & ~penalties.resumed
    change = np.where(due, change.clip(-most, most), 0)
    scale = _rounded(penalties.scale * np.exp(change), batch.run)
    penalties.scale, penalties.changed = scale, scale != penalties.scale


class Balancing(PerSample):
    """Residual balancing: it keeps the primal and dual residuals of a convex problem level.

    Attributes:
        wanted: A running mean of the logarithm of the factor that would level them.
        due: The count from which the penalty may change again.
        anchor: An earlier iterate, which has any offset already.
        moves: How far λ/β has moved since then, over how far Ax has.
    """

    wanted: Array
    due: Array
    anchor: State | None
    moves: Array

    def __init__(self, batch: Batch) -> None:
        # With a matrix, each sample that had levels of its own would need a factorisation.
        self.each_copy = not batch.has_matrices or len(batch) == 1
        self.wanted = 0 * batch.penalties.even[:, : None if self.each_copy else 1]
        self.due = np.zeros(len(batch))
        self.anchor, self.anchored_at, self.moves = None, 0, np.nan * self.wanted

    def __call__(self, batch: Batch) -> None:
        count, trend, penalties = batch.count, batch.trend, batch.penalties
        if count % ROUND or count == ROUND:
            return
        now = trend.groups if self.each_copy else trend.movement
        if count >= _ANCHOR_LIFE * self.anchored_at:
            self._measure_moves(batch)
        # An offset in x or λ swells its size, but not how far it moves.
        bias = self.moves * (now.size / now.multiplier).reshape(len(batch), -1)
        bias = np.where((bias > 0) & (bias < np.inf), bias, 1)
        bias /= bias.clip(1 / _USUAL_BIAS, _USUAL_BIAS)
        imbalance = now.imbalance().reshape(len(batch), -1) * bias
        logs = np.log(np.where(trend.slow | penalties.resumed, 1, _DUAL_LEAD)[:, None] * imbalance)
        # The imbalance goes with the square of the penalty.
        self.wanted = (self.wanted + np.nan_to_num(logs, posinf=10, neginf=-10) / 2) / 2
        least, most = _BALANCE_RANGE
        change = (abs(self.wanted) > least) & (count >= self.due)[:, None]
        if not change.any():
            return
        logs, changed = np.where(change, self.wanted.clip(-most, most), 0), change.any(-1)
        self.wanted, self.moves = np.where(change, 0, self.wanted), self.moves / np.exp(logs)
        self.due = np.where(changed, _BACK_OFF * count, self.due)
        common = self._shift_levels(batch, logs) if logs.shape[-1] > 1 else logs[:, 0]
        scale = _rounded(penalties.scale * np.exp(common), batch.run)
        penalties.scale = scale.clip(penalties.first / _RANGE, penalties.first * _RANGE)
        penalties.changed = changed

    def _measure_moves(self, batch: Batch) -> None:
        anchor, state = self.anchor, batch.state
        self.anchor, self.anchored_at = state, batch.count
        if anchor is not None:
            pairs = zip(tensors_of(state), tensors_of(anchor), strict=True)
            difference = with_tensors(state, [new - old for new, old in pairs])
            moved = measure(batch.run, batch.step, difference, difference)
            moved = moved if self.each_copy else moved.joined()
            self.moves = (moved.multiplier / moved.size).reshape(len(batch), -1)

    def _shift_levels(self, batch: Batch, logs: Array) -> Array:
        """Move each copy's penalty, but not too far from the softest. Returns the common change."""
        penalties, idle = batch.penalties, batch.trend.groups.multiplier == 0
        wanted = np.log(penalties.levels / penalties.even) + logs
        # A set that is never touched wants no penalty at all, and must not drag the others down.
        least = wanted.max(-1, keepdims=True) - math.log(_SPREAD)
        wanted = np.where(idle, np.maximum(wanted, least), wanted)
        wanted = np.minimum(wanted, wanted.min(-1, keepdims=True) + math.log(_SPREAD))
        penalties.levels = penalties.even * np.exp(wanted - wanted.mean(-1, keepdims=True))
        penalties.levels_changed = True
        return wanted.mean(-1)


def damp(batch: Batch) -> None:
    """The tuner for a linearised update behind a fit, which is a heavy ball with friction β.

    Along a direction with singular value σ, β = 2σ/‖B‖ damps it critically. With less friction the
    residual is about ‖B‖ times the block's step, and with more it is σ/β times that step.
    """
    if batch.count % ROUND or batch.count == ROUND:
        return
    run, penalties, block = batch.run, batch.penalties, batch.run.blocks[1]
    step = block.gram_norm(None)[0] ** 0.5 * norm(batch.state.y - batch.previous.y, block.ndim)
    share = batch.trend.movement.residual / to_host(step, run.layout.batch)
    penalties.changed = np.isfinite(share) & ~batch.trend.at_rounding
    pace = _DAMPING_PACE / (1 + (batch.count / _DAMPING_LIFE) ** 2)
    factor = np.where(penalties.changed, (share.clip(0.2, 1) / _CRITICAL) ** pace, 1)
    penalties.scale = (penalties.scale * factor).clip(penalties.first / _RANGE, penalties.first)


class Raising(PerSample):
    """The tuner for a nonconvex problem, on which too small a penalty makes the iterates cycle."""

    before: Array

    def __init__(self, batch: Batch) -> None:
        self.before = np.full(len(batch), np.inf)
        # Completion is slow by nature, and a larger penalty would only slow it more.
        self.least_imbalance = 0.3 if batch.run.problem._is_completion else 0.01

    def __call__(self, batch: Batch) -> None:
        if batch.count % _NONCONVEX_PERIOD:
            return
        penalties, movement = batch.penalties, batch.trend.movement
        primal = movement.residual / movement.size
        lagging = primal > _LAGGING * self.before
        lagging &= movement.residual > self.least_imbalance * movement.change
        penalties.changed = lagging & (penalties.scale < _NONCONVEX_RANGE * penalties.first)
        penalties.scale = penalties.scale * np.where(penalties.changed, _NONCONVEX_GROWTH, 1)
        self.before = primal


def upload_penalty(batch: Batch) -> None:
    """The tuner that hands the run what the others have changed."""
    penalties, run = batch.penalties, batch.run
    if not penalties.changed.any():
        return
    weights = run.penalty_weights
    if weights and penalties.levels_changed:
        weights = _segments(penalties.levels, weights, run)
    run.set_penalty(_on_device(penalties.scale, run), weights)
    batch.trend.stalled = np.where(penalties.changed, batch.trend.stalled // 2, batch.trend.stalled)
    penalties.changed, penalties.levels_changed = np.zeros(len(batch), bool), False


def _on_device(scale: Array, run: Run) -> Scalar:
    """One number if all samples have the same, which makes iterations cheaper."""
    return float(scale[0]) if len(scale) and (scale == scale[0]).all() else run.upload(scale)


def _rounded(scale: Array, run: Run) -> Array:
    """Each value costs a sparse factorisation, so behind a sparse matrix samples share a few."""
    return nearest_power_of_two(scale) if find(run.problem, SparseMatrix) else scale
