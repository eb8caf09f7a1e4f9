"""The loop that runs each sample until it has converged, or until it is clear that it will not.

A large batch on a CPU is solved in chunks. Samples stay in the batch to the end if a user's
function holds batched data, or if each has a matrix of its own. On an accelerator a small batch
stays whole and is judged all at once, since launches cost more there than arithmetic.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch

from .._support.parts import is_self_contained
from .._support.precision import ROUNDING
from .._support.rounding import full_precision
from .._support.tensors import Array
from .._support.tracing import readable
from ..core.run import Run
from ..core.state import State
from ..unrolling.checks import check_adjoints
from ..unrolling.layers import Layers
from .batch import Batch, Settings
from .movement import measure
from .outcomes import Outcomes
from .parts import finishers_for, rules_for, tuners_for
from .progress import Bar
from .solution import Finisher
from .stopping.conditioning import tolerances
from .stopping.judging import judge_now, judge_those_due, propose
from .stopping.rules import converged
from .tolerances import default_tolerance
from .trend import ROUND, SLOW_FROM
from .tuning.compression import compress
from .tuning.penalty import first_penalties
from .tuning.precision import restart_overflows

_INNER_REDUCTION = 0.05
"""An inner iteration cuts its first residual to this share. It starts from the last answer."""
_CHUNK_BYTES = 1_500_000
"""To stay in a CPU's cache, a batch is solved in chunks whose blocks have about this size."""


def to_tolerance(layers: Layers, start: State | None, settings: Settings) -> Outcomes:
    """Run each sample until a rule stops it. No gradients are tracked."""
    with torch.no_grad(), full_precision():
        run = Run(layers.problems[0], start)
        if not readable(run.example):
            raise RuntimeError(
                "solving to a tolerance reads values, so it cannot be frozen, traced or run on "
                "meta tensors; give iterations="
            )
        check_adjoints(run)
        if math.isnan(settings.tol):
            settings = dataclasses.replace(settings, tol=default_tolerance(run.example))
        # On a CPU, inference mode spares a small iteration a tenth of its time. A user's code may
        # keep tensors, which could then never be used with autograd.
        may_infer = settings.tuned and run.example.is_cpu and is_self_contained(run.problem)
        with torch.inference_mode() if may_infer else contextlib.nullcontext():
            return converge(run, layers, settings)


def converge(run: Run, layers: Layers, settings: Settings, scale: Array | None = None) -> Outcomes:
    """`scale` is the penalty to start from, in place of the one that the data suggests."""
    with (
        np.errstate(all="ignore"),
        contextlib.closing(Bar(settings.limit, settings.progress)) as bar,
    ):
        whole = _prepared(run, layers, settings, scale)
        outcomes = Outcomes(whole)
        for batch in _chunks(whole):
            _iterate(batch, outcomes, bar)
    return outcomes


def _prepared(run: Run, layers: Layers, settings: Settings, scale: Array | None) -> Batch:
    """The whole batch, with its first penalties and the parts that suit the problem."""
    run.reduction = _INNER_REDUCTION
    if settings.tuned:
        compress(run)
    penalties = first_penalties(run, layers.steps[-1], settings, scale)
    batch = Batch(run, layers, settings, penalties)
    batch.kernel, batch.finishers = finishers_for(batch)
    tight = tolerances(
        run,
        batch.step._processes,
        settings.tol,
        exact=batch.kernel in batch.finishers and settings.tol <= 1e-4,
    )
    reachable = 0 if batch.may_use_float64 else min(settings.tol, ROUNDING * batch.rounding)
    batch.tol = tight.clip(reachable)
    batch.rules = rules_for(batch)
    batch.tuners = tuners_for(batch)
    return batch


def _iterate(batch: Batch, outcomes: Outcomes, bar: Bar) -> None:
    if batch.count:
        bar.advance()
        outcomes.record(batch)
    if batch.settings.tests_start:
        propose(batch, batch.running, batch.state, Finisher.ADMM)
    if batch.kernel is not None:
        batch.kernel(batch)
    if batch.judged.any():
        converged(batch)
        if not _dismiss(batch, ~batch.running, outcomes, bar):
            return
    while True:
        for _ in range(batch.count, _next_check(batch)):
            batch.advance()
            bar.advance()
            outcomes.record(batch)
        movement = measure(batch.run, batch.step, batch.previous, batch.state)
        batch.trend.note_movement(movement, batch.count)
        if restart_overflows(batch):
            continue

        were_running = batch.running
        judge_those_due(batch)
        for finish in batch.finishers:
            finish(batch)
        for rule in batch.rules:
            rule(batch)

        ended = were_running & ~batch.running
        judge_now(batch, ended & ~batch.judged)  # So that each leaves with its residuals.
        if not _dismiss(batch, ended, outcomes, bar):
            break
        for tune in batch.tuners:
            tune(batch)
    batch.run.report()


def _dismiss(batch: Batch, ended: Array, outcomes: Outcomes, bar: Bar) -> bool:
    """Let these samples leave. Returns whether any is still running."""
    outcomes.collect(batch, ended)
    running = batch.running
    bar.note(int(running.sum()))
    if batch.sliceable and running.any() and not running.all():
        batch.previous = batch.state  # The old one is not read again, so is not sliced.
        batch.keep(np.flatnonzero(running))
    return bool(running.any())


def _next_check(batch: Batch) -> int:
    """The iteration count of the next check. A network's layers all run before the first."""
    earliest = max(batch.count + 1, len(batch.layers.steps))
    # Easy samples end soon, so until then a tuned run is checked twice in a round.
    frequent_until = SLOW_FROM if batch.settings.tuned and not batch.launch_bound else ROUND
    interval = ROUND // 2 if earliest <= frequent_until else ROUND
    return min(math.ceil(earliest / interval) * interval, batch.settings.limit)


def _chunks(whole: Batch) -> Iterator[Batch]:
    x = whole.state.x
    count = min(len(whole), x.numel() * x.element_size() // _CHUNK_BYTES)
    if count < 2 or not x.is_cpu or whole.settings.history or not whole.sliceable:
        yield whole
        return
    for index in np.array_split(np.arange(len(whole)), count):
        chunk = copy.copy(whole)
        chunk.keep(index)
        yield chunk
