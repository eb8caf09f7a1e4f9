"""The penalty that `solve` chooses, and adapts for each sample from that sample alone."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.parts import find
from .._support.saddle import Array
from .._support.tensors import Shape, norm, select
from ..core.completion import Completion
from ..core.run import Run
from ..functions import Function
from ..functions.base import is_convex
from ..operators import Dense, Diagonal, SparseMatrix
from ..operators.diagonal import Segments
from ..steps import Step
from .equilibration import equilibrate
from .movement import Movement

_DUAL_LEAD = 3.0
"""An easy sample is fastest with its dual residual this many times the primal; a slow one at 1."""
_TOLERATED_IMBALANCE = 0.7
"""As the logarithm of the factor on the penalty that would remove it."""
_WORTH_CHANGING = 0.25
"""Likewise, for an early estimate."""
_RANGE = 1e6
"""A vanishing multiplier would take β to zero. It stays within this factor of its start."""
_FIRST, _BETWEEN = 0.6, 1.2
"""The first penalty over the curvature, and an estimated one over the geometric mean below."""
_SPREAD = 1e4
_NONCONVEX_PERIOD = 50


def is_convex_problem(problem: object) -> bool:
    """A function that does not say is taken to be convex; the verdict checks its answer anyway."""
    functions = find(problem, Function)
    return bool(functions) and all(is_convex(f) or f.weak_convexity is None for f in functions)


class Balancer:
    """Keeps the primal and dual residuals level. Its arrays have a row for each sample.

    Attributes:
        scale: The penalty, over the step's beta.
        weights: A diagonal that multiplies it.
        levels: Where that is constant on each copy of a split problem, its values.
        even: The levels that make the copies' operators equally strong.
        first: The scale that the data suggests.
    """

    def __init__(self, run: Run, step: Step) -> None:
        self.convex = is_convex_problem(run.problem)
        self.frozen = not all(f.has_objective for f in find(run.problem, Function))
        # Each value of the penalty costs a sparse factorisation, so samples share a few values.
        self.coarse = bool(find(run.problem, SparseMatrix))
        self.by_group = (
            not (self.coarse or find(run.problem, Dense)) or math.prod(run.layout.batch) == 1
        )
        self.weights: Diagonal | None = None
        # Completion is slow by nature, and a stiffer penalty would only slow it more.
        self.least_imbalance = 0.3 if isinstance(run.problem, Completion) else 0.01
        curvature = stiffness = run.example.real.new_zeros(())
        if isinstance(run.problem, Completion):
            stiffness = 0.02 * norm(run.matrix, 2)
        elif not self.frozen:
            self.weights, curvature, stiffness = equilibrate(run, weighted=not step.adapts_penalty)
        sizes = step.processes.largest(
            torch.stack([t.expand(run.layout.batch) for t in (curvature, stiffness)])
        )
        curvature, stiffness = sizes.cpu().numpy().astype(float).reshape(2, -1) / float(
            getattr(step, "beta", 1)
        )
        self.curvature = np.where(curvature < stiffness / 100, 0, curvature)
        first = np.where(self.curvature > 0, (_FIRST if self.convex else 1) * curvature, stiffness)
        self.first = self.scale = self._rounded(np.where((first > 0) & (first < np.inf), first, 1))
        self.levels = np.ones((len(first), 1))
        if isinstance(self.weights, Segments):
            self.levels = self.levels * self.weights.levels.cpu().numpy().reshape(
                -1, len(self.weights.sizes)
            )
        self.due, self.last, self.drift = (
            0 * self.first,
            np.full_like(self.first, np.inf),
            0 * self.levels,
        )
        self.even = self.levels
        self.applied: Array | None = self.levels

    def widen(self, known: Shape, batch: Shape) -> None:
        """A user's function has shown a batch of its own."""
        self.keep(np.broadcast_to(np.arange(len(self.scale)).reshape(known), batch).reshape(-1))

    def apply(self, run: Run) -> None:
        if isinstance(self.weights, Segments) and self.applied is not self.levels:
            self.weights, self.applied = (
                Segments(_uploaded(self.levels, run), self.weights.sizes),
                self.levels,
            )
        shared = len(self.scale) and (self.scale == self.scale[0]).all()
        run.set_penalty(
            float(self.scale[0]) if shared else _uploaded(self.scale, run), self.weights
        )

    def estimate(self, movement: Movement) -> bool:
        """Set the penalty from the sizes of an early iterate, and say whether any has changed."""
        # ‖λ‖/‖Ax‖ is the stiffness of the nonsmooth part; the best penalty lies between the two.
        natural = self.scale * movement.multiplier / movement.size
        wanted = np.where(self.curvature > 0, _BETWEEN * np.sqrt(natural * self.curvature), natural)
        change = np.log(wanted / self.scale)
        changed = np.isfinite(change) & (abs(change) > _WORTH_CHANGING) & self.convex
        before, self.scale = (
            self.scale,
            self._rounded(self.scale * np.exp(np.where(changed, change.clip(-3.4, 3.4), 0))),
        )
        return bool((before != self.scale).any())

    def balance(self, movement: Movement, count: int, slow: Array) -> Array:
        """Adapt the penalty, ever more rarely so that convergence is kept, and say for whom."""
        if self.frozen:
            return np.zeros_like(slow)
        if not self.convex:
            return self._stiffen(movement.joined(), count)
        imbalance = (
            movement.imbalance() if self.by_group else movement.joined().imbalance()[:, None]
        )
        wanted = np.log(np.where(slow, 1, _DUAL_LEAD)[:, None] * imbalance)
        self.drift = (self.drift + np.nan_to_num(wanted, posinf=10, neginf=-10) / 2) / 2
        change = (abs(self.drift) > _TOLERATED_IMBALANCE) & (count >= self.due)[:, None]
        changed = change.any(-1)
        if changed.any():
            logs = np.where(change, self.drift.clip(-2.3, 2.3), 0)
            self.drift, self.due = (
                np.where(change, 0, self.drift),
                np.where(changed, 1.3 * count, self.due),
            )
            if self.by_group and logs.shape[-1] > 1:
                logs = self._shift_levels(logs)
            scale = self._rounded(self.scale * np.exp(logs[:, 0]))
            self.scale = scale.clip(self.first / _RANGE, self.first * _RANGE)
        return changed

    def _shift_levels(self, logs: Array) -> Array:
        """Move each group's penalty, but not too far from the softest. Returns the common change.

        An equality would ask for ever more, until the first block's system lost its accuracy.
        """
        wanted = np.log(self.levels / self.even) + logs
        wanted = np.minimum(wanted, wanted.min(-1, keepdims=True) + math.log(_SPREAD))
        common = wanted.mean(-1, keepdims=True)
        self.levels = self.even * np.exp(wanted - common)
        return common

    def _stiffen(self, movement: Movement, count: int) -> Array:
        """Without convexity a small penalty can cycle, so raise it while the constraint lags."""
        primal = movement.residual / movement.size
        if count % _NONCONVEX_PERIOD:
            return np.zeros(len(primal), bool)
        lagging = (primal > 0.7 * self.last) & (
            movement.residual > self.least_imbalance * movement.change
        )
        self.last, changed = primal, lagging & (self.scale < 1e4 * self.first)
        self.scale = np.where(changed, 1.5 * self.scale, self.scale)
        return changed

    def _rounded(self, scale: Array) -> Array:
        return 2.0 ** np.round(np.log2(scale)) if self.coarse else scale

    def keep(self, index: Array, on_device: Tensor | None = None, batch: Shape = ()) -> None:
        shared = (
            self.applied is self.levels
            and isinstance(self.weights, Segments)
            and self.weights.levels.ndim == 1
        )
        for name in ("first", "scale", "due", "last", "curvature", "drift", "levels", "even"):
            setattr(self, name, getattr(self, name)[index])
        self.applied = self.levels if shared else None
        if (
            on_device is not None
            and self.weights is not None
            and not isinstance(self.weights, Segments)
        ):
            values = select(self.weights.values, on_device, batch, 1)  # type: ignore[arg-type]
            self.weights = self.weights if values is self.weights.values else Diagonal(values)

    def move_to(self, run: Run) -> None:
        """Go on at another precision."""
        self.weights = self.weights and self.weights.prepared_for(run.example)
        self.apply(run)


def _uploaded(values: Array, run: Run) -> Tensor:
    """Without batch dimensions if all samples have the same, which makes iterations cheaper."""
    shared = len(values) and (values == values[0]).all()
    shaped = np.array(values[0]) if shared else values.reshape(*run.layout.batch, *values.shape[1:])
    return torch.from_numpy(shaped).to(run.example.real.dtype).to(run.example.device)
