"""The one record of the samples that are on their way to a tolerance."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._support.parts import find, is_self_contained
from .._support.precision import ROUNDING, epsilon
from .._support.tensors import Array, PerSample, to_host
from ..core.run import Run
from ..core.state import State
from ..operators.base import Dense, SparseMatrix
from ..unrolling.checks import has_crossed_bounds
from ..unrolling.layers import Layers
from .exact.outcome import Answers
from .slicing import is_sliceable, take
from .solution import Finisher, Status
from .trend import Trend

RUNNING = -1
"""In the place of a `Status`."""

_FULL_CHECK_EVERY = 50
"""Whatever the movement, the termination test and the certificates are asked this often."""
_FILLS_A_DEVICE = 2**20
"""With fewer entries than this, a kernel on an accelerator costs its launch and no more."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """What `solve` was asked.

    Attributes:
        tuned: Whether `solve` chooses and tunes the step: it got neither a step nor `iterations`.
        tol: NaN until the data's precision decides it, if the caller gave none.
        limit: `max_iterations`.
        tests_start: Whether the start may be a solution already, and so is tested first.
        kernel_answers: From a call of the kernel before the loop was set up.
    """

    tuned: bool
    tol: float
    limit: int
    rescue: bool
    history: bool
    progress: bool
    tests_start: bool = False
    kernel_answers: Answers | None = None


@dataclasses.dataclass
class Penalties(PerSample):
    """The host's copy of what multiplies the step's beta.

    Attributes:
        scale: One number for each sample.
        levels: A further factor for each term's copy of the variable, where `split` made several.
        first: The scale that the data suggests.
        even: The levels that make the copies' operators equally strong.
        curvature: The functions' typical curvature in the same units, or 0.
        changed: Whether the scale or the levels differ from the run's.
        resumed: Whether the scale and the levels are those that an earlier solve ended with.
        levels_changed: Whether any sample's levels differ from the run's.
    """

    scale: Array
    levels: Array
    first: Array
    even: Array
    curvature: Array
    changed: Array
    resumed: Array
    levels_changed = False


class Batch(PerSample):
    """The samples that are running. `keep` drops the others, here and in the parts.

    Attributes:
        count: The iterations so far.
        state: The iterate, and `previous` the one before it.
        places: Where each sample stands in the caller's flattened batch.
        status: `RUNNING`, or a `Status`.
        finished_by: A `Finisher`.
        residuals: Columns for primal, dual and gap. Infinite where the sample is not `judged`.
        tol: For the two residuals; tighter than the caller's where x would be too far off.
        crossed: Whether its bounds exclude every point, as when lower exceeds upper.
        needs_float64: Whether a part has found that float32 will not do.
        may_use_float64: Whether the run is in float32, and free to leave it.
        rounding: The machine epsilon of the caller's data.
        has_matrices: Whether the problem contains a `Dense` or a `SparseMatrix`.
        launch_bound: Whether fewer samples would cost as much, as on a GPU that is not filled.
        sliceable: Whether samples can be dropped. If not, those that have ended run along.
        kernel: The finisher that calls the kernel, if that suits. It also runs before the loop.
        finishers: The parts that the loop calls at each check, as are `rules` and `tuners`.
    """

    run: Run
    state: State
    previous: State
    penalties: Penalties
    trend: Trend
    places: Array
    status: Array
    finished_by: Array
    residuals: Array
    tol: Array
    crossed: Array
    needs_float64: Array
    kernel: "Check | None"
    finishers: list["Check"]
    rules: list["Check"]
    tuners: list["Check"]

    def __init__(self, run: Run, layers: Layers, settings: Settings, penalties: Penalties) -> None:
        self.layers, self.step, self.settings = layers, layers.steps[-1], settings
        self.run, self.count, self.previous, self.state = run, 0, run.start, run.start
        contained, declared = is_self_contained(run.problem), run.layout.batch
        if not (contained and settings.tuned and type(run.start) is State) or settings.history:
            # Only after an iteration is the batch known, since a user's function may hold batched
            # data, and the state of the step's own class. A history needs a first row.
            self.advance()
            run.report()
            self.state, self.previous = run.complete(self.state), run.complete(run.start)
        shape, crossed = run.layout.batch, has_crossed_bounds(run)
        self.places = np.arange(math.prod(shape))
        sources = np.broadcast_to(np.arange(math.prod(declared)).reshape(declared), shape)
        self.penalties = take(penalties, sources.flatten(), run)
        self.trend, self.residuals = Trend(len(self)), np.full((len(self), 3), np.inf)
        self.status = np.full(len(self), RUNNING)
        self.finished_by = np.full(len(self), Finisher.ADMM)
        self.needs_float64 = np.zeros(len(self), bool)
        self.crossed = np.zeros(len(self), bool) if crossed is None else to_host(crossed, shape)
        self.rounding = epsilon(run.example)
        in_single = settings.tol >= ROUNDING * self.rounding > 1e-10
        self.may_use_float64 = in_single and is_self_contained(layers)
        self.tol = np.full(len(self), settings.tol)
        self.has_matrices = bool(find(run.problem, Dense) or find(run.problem, SparseMatrix))
        self.launch_bound = not self.state.x.is_cpu and self.state.x.numel() < _FILLS_A_DEVICE
        worth_slicing = shape == declared and not self.launch_bound
        self.sliceable = worth_slicing and is_sliceable(run, layers, self.state)
        self.kernel, self.finishers, self.rules, self.tuners = None, [], [], []

    def __len__(self) -> int:
        return len(self.places)

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def judged(self) -> Array:
        """Whether the termination test was asked at this check. At most checks it is not."""
        return self.residuals[:, 0] != np.inf

    @property
    def passed(self) -> Array:
        """Whether it has passed the termination test at this check."""
        return self.passes(self.residuals)

    def passes(self, residuals: Array) -> Array:
        primal, dual, _ = residuals.T
        is_near = (dual <= self.tol) & (primal <= self.tol.clip(ROUNDING * self.rounding))
        return is_near & (worst_of(residuals) <= self.settings.tol)

    @property
    def unsolved(self) -> Array:
        """Whether it is running, has not passed, and still could."""
        return self.running & ~self.passed & self.trend.finite & ~self.crossed

    @property
    def at_limit(self) -> bool:
        return self.count >= self.settings.limit

    @property
    def at_full_check(self) -> bool:
        """Whether the costly tests are due. On an accelerator they come less often."""
        return self.at_limit or self.count % (_FULL_CHECK_EVERY * (1 + self.launch_bound)) == 0

    def advance(self) -> None:
        self.previous = self.state
        self.state = self.layers.advance(self.count, self.run, self.state)
        self.count += 1

    def stop(self, samples: Array | bool, status: Status) -> None:
        """End those of these samples that are still running. So the first rule to speak decides."""
        if np.count_nonzero(samples):
            self.status = np.where(self.running & samples, status, self.status)

    def keep(self, index: Array) -> None:
        """Drop all other samples."""
        vars(self).update(vars(take(self, index, self.run)))


def worst_of(residuals: Array) -> Array:
    """Column by column, since NumPy reduces along short rows twenty times as slowly."""
    worst: Array = np.maximum(np.maximum(residuals[:, 0], residuals[:, 1]), residuals[:, 2])
    return worst


Check: TypeAlias = Callable[[Batch], None]
"""A finisher, a stopping rule or a tuner: a function, or a `PerSample` that remembers."""
