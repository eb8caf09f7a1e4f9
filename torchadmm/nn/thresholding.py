"""Layers of any two-block step, with a learned firm threshold as their second prox."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.tensors import ratio, shape_of, tensor_like
from ..core.problem import Problem
from ..core.state import State, multiplier_of
from ..functions import Function, LeastSquares, Update
from ..operators import Dense
from ..steps import (
    DescentADMM,
    IndefiniteADMM,
    LinearizedADMM,
    MoreauADMM,
    PredictionCorrection,
    Step,
    SymmetricADMM,
)
from ..unrolling.unrolled import Unrolled
from .holder import Holder

_OVERSHOOTING = (SymmetricADMM, IndefiniteADMM, LinearizedADMM, DescentADMM)
_CARRY_UNIT = 0.1
_CONTEXT_RANK = 32
_STEEPEST = 0.8
"""A cap on the shrinkage's mean slope, at 1 of which the carried share would be infinite."""


class _Shrinkage(NamedTuple):
    """What one layer has learned of its shrinkage.

    Attributes:
        multiple: The threshold, over the error.
        slack: One over the slope between the threshold and the identity.
        context: Two maps, from the sizes of all coefficients to the threshold of each.
    """

    multiple: Tensor
    slack: Tensor
    context: tuple[Dense, Dense] | None


class _Shrink(Function):
    """A firm threshold at a multiple of the error left in the fit, whatever the step length.

    How far the fit's latest prox moved its point estimates that error.
    """

    separable = True

    def __init__(self, learned: _Shrinkage, fit: int, error: Tensor) -> None:
        self._learned, self._fit, self._error = learned, fit, error

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        update = updates[self._fit]
        if update is None:
            return self
        return _Shrink(self._learned, self._fit, _rms(update.value - update.point))

    def prox(self, v: Tensor, t: Any) -> Tensor:
        (multiple, slack, context), size, error = self._learned, v.abs(), self._error
        if context is not None:
            seen = (size * ratio(1.0, error)).log1p()
            error = error * context[1](context[0](seen - seen.mean(-1, keepdim=True)).tanh()).exp()
        # The smaller of two, written with relu, whose backward pass is far cheaper than minimum's.
        shrunk = size - (size - (size - error * multiple).relu() * (1 / slack)).relu()
        return (v.sgn() if v.is_complex() else v.detach().sign()) * shrunk


class Thresholding(Holder):
    """The part of `SparseRecovery` that serves a named step.

    Each layer is one iteration on least squares plus MCP. Besides the step's own parameters it
    learns the threshold, as a multiple of the error that the fit finds; the penalty's concavity;
    and how much of the scaled multiplier it keeps, given the shrinkage's mean slope.
    """

    matrix: Tensor
    basis: Tensor | None
    step: Any
    depth: int
    per_coefficient: bool

    def _make_thresholds(self, step: Step | Unrolled | None) -> None:
        depth, per_coefficient = self.depth, self.per_coefficient
        if step is None:
            step = SymmetricADMM(0.1, 1.0, 1.0, learn=True, strict=False)
        self.step = step if isinstance(step, Unrolled) else Unrolled(step, depth)
        if self.step.depth != depth:
            raise ValueError(f"depth must be the {self.step.depth} of the given step; got {depth}")
        _check_step(self.step[0])

        def learned(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(self.matrix.real.new_full(shape, value))

        # A step that overshoots starts as message passing does; any other, with λ/β unchanged.
        overshoots = isinstance(self.step[0], _OVERSHOOTING)
        # Low at first, since a threshold that passes nothing passes no gradient either.
        rise = overshoots * (0.2 + 0.15 * torch.arange(depth)).clamp(max=0.8)
        self.log_threshold = nn.Parameter((math.log(1.5) + rise).to(self.matrix.real))
        self.concavity = learned(0.0, depth)
        self.carry = learned(0.0 if overshoots else 1 / _CARRY_UNIT, depth)
        self.carry_by_slope = learned(float(overshoots), depth)
        if per_coefficient:
            size = (self.matrix if self.basis is None else self.basis).shape[1]
            self.log_scales, self.log_thresholds = learned(0.0, size), learned(0.0, depth, size)
            self.context_in = nn.Parameter(torch.randn(size, _CONTEXT_RANK).to(self.log_scales))
            self.context_out = learned(0.0, _CONTEXT_RANK, size)

    def _thresholded(self, fit: LeastSquares) -> list[Tensor]:
        dtype = fit.target.real.dtype
        shrinkages = self._shrinkages(dtype)
        # MoreauADMM needs the weakly convex block first.
        order = -1 if isinstance(self.step[0], MoreauADMM) else 1
        error, code = _rms(fit.target), int(order > 0)
        problems = [
            Problem([fit, _Shrink(s, 1 - code, error)][::order]).to(dtype) for s in shrinkages
        ]

        codes = []

        def between(k: int, state: State, updates: Sequence[Any]) -> State:
            codes.append(state.blocks[code])
            return self._carry_multiplier(k, state, _mean_slope(updates[code], shrinkages[k].slack))

        last = self.step(problems, between=between)
        return [*codes, last.blocks[code]]

    def _shrinkages(self, dtype: torch.dtype) -> list[_Shrinkage]:
        logs, context = self.log_threshold[:, None], None
        if self.per_coefficient:
            logs = logs + self.log_thresholds
            first, second = (
                Dense(p.to(dtype).mT / len(p) ** 0.5) for p in (self.context_in, self.context_out)
            )
            context = (first, second)
        multiples = logs.to(dtype).clamp(-30, 30).exp()
        slacks = self.concavity.to(dtype).clamp(-10, 10).sigmoid()
        return [_Shrinkage(multiples[k], slacks[k], context) for k in range(self.depth)]

    def _carry_multiplier(self, k: int, state: State, slope: Tensor) -> State:
        """Rescale λ/β. With the share slope/(1 − slope) it is message passing's Onsager term."""
        growth = tensor_like(self.step[k + 1].beta / self.step[k].beta, slope)
        constant, by_slope = (p[k].to(slope.dtype) for p in (self.carry, self.carry_by_slope))
        share = _CARRY_UNIT * constant + by_slope * slope / (1 - slope)
        return dataclasses.replace(state, multiplier=share * growth * multiplier_of(state))


def _mean_slope(update: Update, slack: Tensor) -> Tensor:
    """The mean derivative of the shrinkage over the entries: its divergence, divided by n."""
    size, shrunk = update.point.detach().abs(), update.value.detach().abs()
    # The phase of a complex entry costs its magnitude a little rounding.
    margin = 1 - 4 * torch.finfo(size.dtype).eps * update.value.is_complex()
    kept = shrunk.sign().mean(-1, keepdim=True)
    whole = (1 - (margin * size - shrunk).relu().sign().mean(-1, keepdim=True)).minimum(kept)
    return (whole + (kept - whole) / slack).clamp(max=_STEEPEST)


def _rms(x: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return length / math.sqrt(x.shape[-1])


def _check_step(step: Step) -> None:
    name = type(step).__name__
    if step._block_count not in (None, 2) or step._problem_type is not Problem:
        raise ValueError(f"step must be one for two blocks; got {name}")
    has_matrix = any(len(shape_of(getattr(step, name))) == 2 for name in step._declared)
    if has_matrix and not isinstance(step, PredictionCorrection):
        raise ValueError(
            f"the matrices of {name} must be numbers or diagonals here: under a full one the "
            "nonconvex shrinkage has no closed form"
        )
