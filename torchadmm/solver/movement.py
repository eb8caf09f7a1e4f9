"""How far the last iteration moved. That is cheap to know, and decides no termination."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from .._support.precision import ROUNDING, epsilon
from .._support.tensors import (
    Array,
    PerSample,
    Scalar,
    combine,
    is_number,
    norm,
    spread,
    tensor_like,
)
from ..core.ranges import is_per_sample
from ..core.run import Run
from ..core.state import State, multiplier_of
from ..linalg.cache import remembered
from ..operators import Diagonal
from ..operators.base import scale_and_image
from ..steps import Step


@dataclasses.dataclass
class Movement(PerSample):
    """Lengths in the norm of the penalty's weights, for each sample and each group of rows.

    They are on the host, where deciding what to do next launches no kernel. The groups are the
    copies of a split problem, or else all rows.

    Attributes:
        residual: Of the constraint.
        change: Of the change in Aᵢxᵢ of all blocks but the first: the dual residual over β.
        size: Of the terms of the constraint.
        multiplier: Of λ/β.
        noise: What rounding alone would make the first two.
    """

    residual: Array
    change: Array
    size: Array
    multiplier: Array
    noise: Array

    def joined(self) -> "Movement":
        """With all rows as one group, and that dimension gone."""
        return Movement(*(functools.reduce(np.hypot, each.T) for each in vars(self).values()))

    def imbalance(self) -> Array:
        """The primal residual over the dual one, each relative to its own size.

        Once both are mere rounding, it asks for the penalty that amplifies rounding least.
        """
        primal, dual = self.residual + self.noise, self.change + self.noise
        return primal * self.multiplier / (dual * self.size)


def plain_beta(run: Run, step: Step) -> Scalar:
    """The penalty as one number for each sample."""
    beta = getattr(step, "beta", 1.0)
    if is_per_sample(beta):
        beta = run.per_sample(beta).detach()
    elif isinstance(beta, Tensor):
        beta = tensor_like(beta, run.example).detach()
        beta = (beta.diagonal() if beta.ndim == 2 else beta).mean()
    if run.penalty_scale is None:
        return beta
    return run.penalty_scale if is_number(beta, 1) else beta * run.penalty_scale


def measure(run: Run, step: Step, before: State, after: State) -> Movement:
    completion = run.problem._is_completion
    lengths = _completion(before, after) if completion else _lengths(run, before, after)
    beta = plain_beta(run, step)
    lengths[1] = lengths[1] / spread(beta, 1)
    stacked = step._processes.largest(torch.stack(torch.broadcast_tensors(*lengths)))
    table = stacked.cpu().numpy().astype(float).reshape(len(lengths), -1, stacked.shape[-1])
    residual, multiplier, change, uncancelled, *sizes = table
    # A few loose bounds make b and one block huge together, and must not hide the other rows.
    least, most = np.min(sizes, 0), np.max(sizes, 0)
    noise = ROUNDING * epsilon(stacked) * np.max([most, multiplier, uncancelled], 0)
    # The differences of a level x have no size, and would ask for an ever larger penalty.
    size = np.where(most < noise, uncancelled, np.where(least > 0, least, most))
    return Movement(residual, change, size, multiplier, noise)


def _lengths(run: Run, before: State, after: State) -> list[Tensor]:
    """Of the residual, the multiplier, the change, Ax if nothing cancelled, and each term."""
    weights, ndim, first = run.penalty_weights, run.dual.ndim, run.blocks[0]
    root = None if weights is None else _root(run, weights)

    def length(v: Tensor, scale: float = 1.0) -> Tensor:
        if weights and weights._segments:
            found = torch.stack([norm(piece) for piece in v.split(weights._segments, -1)], -1)
        else:
            found = norm(v, ndim)[..., None]
        return found if abs(scale) == 1 else abs(scale) * found

    def term(block: int, x: Tensor) -> tuple[float, Tensor]:
        scale, image = scale_and_image(run.blocks[block].operator, x)
        return scale, image if root is None else image * root

    terms = [term(i, x) for i, x in enumerate(after.blocks)]
    constant = [] if run.b is None else [(-1.0, run.b if root is None else run.b * root)]
    later = range(min(1, len(terms) - 1), len(terms))
    moves = [term(i, after.blocks[i] - before.blocks[i]) for i in later]
    changes, multiplier = [length(v, scale) for scale, v in moves], multiplier_of(after)
    return [
        length(combine(*zip(*terms, *constant, strict=True))),
        length(multiplier if root is None else multiplier / root),
        sum(changes[1:], changes[0]),
        norm(after.x * first.column_lengths(weights), first.ndim)[..., None],
        *(length(v, scale) for scale, v in terms),
    ]


@remembered
def _root(run: Run, weights: Diagonal) -> Tensor:
    return tensor_like(weights.values, run.example.real).sqrt()


def _completion(before: State, after: State) -> list[Tensor]:
    free, kept, old = (
        torch.cat([s.blocks[k], s.blocks[k + 1].mT], -2)
        for s, k in ((after, 0), (after, 3), (before, 3))
    )
    return [
        norm(v, 2)[..., None] for v in (free - kept, multiplier_of(after), kept - old, kept, kept)
    ]
