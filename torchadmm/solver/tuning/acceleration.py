"""Anderson acceleration of whole rounds of iterations, for the samples that are slow."""

import torch
from torch import Tensor

from ..._support.tensors import Array, PerSample, flatten, spread, tensor_like, unflatten
from ...core.run import Run
from ...core.state import State, chosen_state, tensors_of, with_tensors
from ...linalg.anderson import Anderson
from ...steps import Step
from ..batch import Batch
from ..movement import plain_beta
from ..trend import ROUND, SLOW_FROM

_MEMORY = 8
"""Rounds that an extrapolation draws on."""


def state_units(run: Run, step: Step, state: State) -> list[Tensor]:
    """For each of the state's tensors, a factor that makes them comparable."""
    beta = spread(tensor_like(plain_beta(run, step), run.example), run.dual.ndim)
    weights = run.penalty_weights
    if run.problem._is_completion:
        one = torch.ones_like(beta)
        return [one, one, beta.rsqrt(), one, one, 1 / beta]

    blocks = [block.column_lengths(weights) for block in run.blocks]
    rows = tensor_like(1.0 if weights is None else weights.as_diagonal(), beta).sqrt()
    multiplier, *extras = tensors_of(state)[len(blocks) :]
    others = [rows if extra.shape == multiplier.shape else rows.mean() for extra in extras]
    return [*blocks, 1 / (beta * rows), *others]


class Acceleration(PerSample):
    """The tuner. It runs before a new penalty is uploaded, and so in the old one's units."""

    round_start: State | None
    extrapolate: "Extrapolation"

    def __init__(self) -> None:
        self.round_start, self.extrapolate = None, Extrapolation()

    def __call__(self, batch: Batch) -> None:
        if batch.count % ROUND or batch.count < SLOW_FROM - ROUND:
            return
        start, slow = self.round_start, batch.trend.slow
        if start is None or start.x.dtype != batch.state.x.dtype:
            self.extrapolate = Extrapolation()
        elif slow.any():
            ends, restarted = (start, batch.state), batch.penalties.changed
            batch.state = self.extrapolate(batch.run, batch.step, ends, slow, restarted)
        self.round_start = batch.state


class Extrapolation(PerSample):
    """Anderson acceleration of states."""

    anderson: Anderson | None = None

    def __call__(
        self, run: Run, step: Step, ends: tuple[State, State], chosen: Array, restarted: Array
    ) -> State:
        """The state to go on from, after a round with these ends.

        Args:
            chosen: The samples to accelerate.
            restarted: Those whose past rounds say nothing of the next, as under a new penalty.
        """
        afresh = restarted | ~chosen
        plain = run.upload(afresh)
        units, reached = state_units(run, step, ends[1]), tensors_of(ends[1])
        point, image = (
            flatten([w * t for w, t in zip(units, tensors_of(end), strict=True)], plain.ndim)
            for end in ends
        )
        self.anderson = self.anderson or Anderson(point, _MEMORY)
        proposal = self.anderson(point, image)
        if afresh.any():
            proposal = torch.where(plain[..., None], self.anderson.image, proposal)
            self.anderson.forget(plain)
        scaled = zip(unflatten(proposal, reached), units, strict=True)
        state = with_tensors(ends[1], [new / w for new, w in scaled])
        if chosen.all():
            return state
        return chosen_state(run.upload(chosen) if restarted.any() else ~plain, state, ends[1])
