"""Finishing samples exactly on their active sets, on the tensors' device."""

import functools
import math
from typing import Any

import numpy as np
import torch

from ..._support.tensors import Array, PerSample, inner, ratio, to_host, total
from ...core.run import Run
from ...core.state import State
from ...functions.quadratic import hessian_of
from ...operators.estimates import diagonal_of
from ..batch import Batch
from ..solution import Finisher
from ..stopping.judging import propose
from .active_set import is_free
from .costs import SMALL_BATCH, Costs
from .exchange import polished
from .forms import form_of
from .pivoting import pivoted
from .staircase import staircase
from .structure import known_structure

_TYPICAL_EXCHANGES = 1.5
_NEAR, _FAIRLY_NEAR = 3e-3, 0.03
"""Speeds: below which few entries still change sides; and below which the guess spares pivots."""
_OVERLAP_POWER = 4
"""On coherent columns ADMM is slower than its early rate says, by this power of the overlap."""
_EXTRA_BUDGET = 30
"""A try may cost as much as the iterations so far, and so many more."""


class Polishing(PerSample):
    """The finisher, for when the active set would finish the samples sooner than iterating.

    Attributes:
        pivots_due: The count from which a sample is weighed again; `exchange_due` likewise.
        overlap: How many of its columns point alike, as `_overlap` last found. It tends to fall.
    """

    def __init__(self, samples: int, costs: Costs) -> None:
        self.costs, self.overlap = costs, np.full(samples, np.inf)
        self.pivots_due, self.exchange_due = np.zeros((2, samples))

    def __call__(self, batch: Batch) -> None:
        if batch.at_limit:
            return
        remaining = batch.trend.remaining(batch.settings.tol)
        budget = np.fmin(remaining, batch.count + _EXTRA_BUDGET)
        self._exchange(batch, budget)
        self._pivot(batch, budget)

    def _pivot(self, batch: Batch, budget: Array) -> None:
        waiting = batch.unsolved & (batch.count >= self.pivots_due)
        # On an accelerator each read costs a wait, so only slow samples are asked.
        if not (waiting & (batch.trend.slow | (not batch.launch_bound))).any():
            return
        near = _agreed(batch.trend.speed < _FAIRLY_NEAR, waiting)
        chosen = self._worth_pivots(batch, budget, waiting, near)
        self.pivots_due[waiting] = 2 * batch.count
        if chosen.any() and not _try_pivots(batch, batch.state, chosen, near):
            self.pivots_due[:] = np.inf

    def _worth_pivots(self, batch: Batch, budget: Array, waiting: Array, near: Array) -> Array:
        """Each test costs more than the last, and is made only if that one passes."""

        def pays(free: Any, moved: Any, overlap: Any) -> Array:
            slowdown = np.fmin(overlap**_OVERLAP_POWER, _condition(batch))
            worth = np.minimum(budget * slowdown, batch.settings.limit)
            cost = self.costs.pivots(len(batch), free, moved, near, batch.trend.speed)
            return _agreed(cost < worth, waiting)

        if not (chosen := pays(1, 1, self.overlap)).any():
            return chosen
        free, moved = _counts(batch.run, batch.state)
        if not (chosen := pays(free, moved, self.overlap)).any():
            return chosen
        self.overlap = np.where(chosen, _overlap(batch.run, batch.state), self.overlap)
        return pays(free, moved, self.overlap)

    def _exchange(self, batch: Batch, budget: Array) -> None:
        chosen = batch.unsolved & (batch.count >= self.exchange_due) & (batch.trend.speed < _NEAR)
        if not chosen.any():
            return

        def pays(free: Any) -> Any:
            return _TYPICAL_EXCHANGES * self.costs.active_set(len(batch), free) < budget

        # The free entries are counted only if even a tenth of all would leave a gain.
        chosen &= pays(self.costs.size / 10)
        if chosen.any():
            tied = known_structure(batch.run).tied
            chosen &= pays(_counts(batch.run, batch.state)[0] if tied else self.costs.size)
            self.exchange_due[chosen] = 2 * batch.count
            propose(
                batch,
                chosen,
                batch.state,
                Finisher.ACTIVE_SET,
                lambda run, state: polished(run, state, batch.sliceable)[0],
            )


def polish_start(batch: Batch) -> None:
    """Before any iteration: pivots from a start that is near, or that they had finished."""
    chosen = _agreed(batch.penalties.polished | batch.settings.near, batch.unsolved)
    if chosen.any():
        _try_pivots(batch, batch.previous, chosen, chosen)


def _try_pivots(batch: Batch, state: State, chosen: Array, near: Array) -> bool:
    """From the state's active set where that is `near`. False if the problem has no form."""
    form = form_of(batch.run)
    if form is None:
        return False
    for guessed in (False, True):
        improve = functools.partial(pivoted, form, near=guessed, tol=batch.settings.tol)
        propose(batch, chosen & (near == guessed), state, Finisher.ACTIVE_SET, improve)
    return True


def _condition(batch: Batch) -> Array:
    """The mean curvature over the harmonic one bounds how slow ADMM gets. Often it is infinite."""
    return batch.penalties.curvature / batch.penalties.least


def _agreed(flags: Array, voters: Array) -> Array:
    """A large batch follows its majority, since a pivot costs much the same for a few samples."""
    if len(flags) <= SMALL_BATCH:
        return flags & voters
    return voters & (2 * (flags & voters).sum() > voters.sum())


def _counts(run: Run, state: State) -> Array:
    """For each sample, how many entries of a form's z are free, and how many have moved."""
    structure, counts = known_structure(run), []
    for x, box, example in zip(state.blocks, structure.polyhedra, run.examples, strict=False):
        if box is not None:
            free = is_free(x, box)
            free = free if structure.tied else ~free
            away = x != staircase(box).origin if structure.tied else free | (box.weight != 0)
            counts.append(torch.stack([total(mask, example.ndim) for mask in (free, away)]))
    equalities = run.examples[-1].numel() if structure.side is None else 0
    found = sum(counts[1:], counts[0]).cpu().numpy().reshape(2, -1) if counts else 0
    return found + np.full((2, math.prod(run.layout.batch)), equalities)


def _overlap(run: Run, state: State) -> Array:
    """yᵀHy over what it would be for orthogonal columns: about 1 for a random matrix."""
    main, _, quadratic, _, tied = known_structure(run)
    if quadratic is None or not tied:
        return np.ones(math.prod(run.layout.batch))
    H, y, example = hessian_of(quadratic), state.blocks[1 - main], run.examples[main]
    apart = total(y.square() * diagonal_of(H, example), example.ndim)
    return np.fmax(to_host(ratio(inner(y, H.apply(y), example.ndim), apart), run.layout.batch), 1)
