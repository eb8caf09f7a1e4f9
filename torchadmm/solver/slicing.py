"""Working on some of the samples of a batch."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support.parts import find, is_self_contained, members, replace
from .._support.tensors import Array, PerSample, Shape, rows
from ..core.ranges import is_per_sample
from ..core.run import Run
from ..core.state import State, mapped
from ..operators import Dense
from ..unrolling.layers import Layers

T = TypeVar("T")


def is_sliceable(run: Run, layers: Layers, state: State) -> bool:
    """Whether samples can be dropped: nothing hides a batch, or would be factorised again."""
    weights, matrices = run.penalty_weights, find(run.problem, Dense)
    if layers.varies or math.prod(run.layout.batch) < 2 or any(A.matrix.ndim > 2 for A in matrices):
        return False
    if any(is_per_sample(getattr(step, "beta", None)) for step in layers.steps):
        return False
    if matrices and weights and np.ndim(weights.values) > 1:
        return False
    if is_self_contained(run.problem):
        return True
    # A user's class or callable holds no batch if it keeps one sample to one sample.
    try:
        result = layers.advance(0, *take((run, state), np.zeros(1, int), run))
    except (RuntimeError, ValueError, TypeError, IndexError):
        return False
    return all(
        x.shape[: -e.ndim] == (1,) for x, e in zip(result.blocks, run.examples, strict=False)
    )


def take(tree: T, index: Array, run: Run) -> T:
    """A copy of anything that has a row for each of the run's samples, with the rows at `index`."""
    on_device = functools.cache(functools.partial(torch.from_numpy(index).to, run.example.device))
    return _taken(tree, index, on_device, run.layout.batch, {})


def _taken(
    value: Any, index: Array, on_device: Callable[[], Tensor], batch: Shape, done: dict[int, Any]
) -> Any:
    def inner(item: Any) -> Any:
        if id(item) not in done:  # One state often stands in several places.
            done[id(item)] = _taken(item, index, on_device, batch, done)
        return done[id(item)]

    match value:
        case np.ndarray():
            return value[index]
        case Tensor():
            return rows(value, on_device(), batch)
        case Run():
            return value.take(on_device())
        case State():
            return mapped(value, inner)
        case PerSample():
            per_sample = type(value).__annotations__
            return replace(value, **{n: inner(v) for n, v in members(value) if n in per_sample})
    return type(value)(map(inner, value)) if type(value) in (list, tuple) else value
