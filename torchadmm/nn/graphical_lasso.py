"""Sparse inverse covariance selection as a layer."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_variable
from .._support.errors import warn_caller
from .._support.parts import Weight, replace
from .._support.precision import cast
from .._support.tensors import broadcast, tensor_like
from .._support.tracing import readable
from ..core.problem import Problem
from ..core.state import State, check_start
from ..functions import L1, Function, Linear, LogDet
from ..operators import Diagonal
from ..solver.solution import Solution
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .deferred import deferred
from .layer import Layer, as_output

_LEAST_RIDGE = 1e-6
"""As a share of each variance. It keeps a singular covariance invertible where the weight is 0."""


class GraphicalLasso(Layer):
    """Minimises tr(SΘ) − log det Θ + Σ weight · |Θᵢⱼ| over i ≠ j, for each covariance S.

    This is scikit-learn's `graphical_lasso(S, alpha=weight)`. The precision Θ is symmetric and
    its zeros are exact. Only the symmetric parts of S and of the weight count. A variable with
    no variance gets an infinite precision and a warning, and the others are solved as usual.

    Args:
        weight: As in `Lasso`, in the units of S; a tensor broadcasts against S.
        step: See `Lasso`. Its beta is for variables scaled so that Θ has a diagonal near 1.
        iterations: See `Lasso`. After only a few, Θ need not be positive definite.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        (..., n, n) to (..., n, n).

    Example:
        >>> covariance = torch.tensor([[2.0, 0.4], [0.4, 1.0]])
        >>> ta.nn.GraphicalLasso(0.5)(covariance).round(decimals=2).abs()
        tensor([[0.5000, 0.0000],
                [0.0000, 1.0000]])
    """

    def __init__(
        self,
        weight: Any = 0.1,
        *,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self._hold("weight", weight, Weight())

    def problem(self, covariance: Any) -> Problem:
        """The problem, to pass to `solve`. y is Θ, and x is Θ with its variables rescaled."""
        fit, units = self._fit(self._checked(covariance))
        penalty = deferred(_penalty, self.raw_weight, torch.ones_like(units))
        return Problem([fit, penalty], [1.0, Diagonal(-units)])

    def forward(self, covariance: Any, *, start: State | None = None) -> Tensor:
        S = self._checked(covariance)
        problem, units, constant = self._rescaled(S)
        state = self._state(problem, S, _in_units(start, units))
        return as_output(_precision(state.y / units, constant), S)

    def solve(self, covariance: Any, start: State | None = None) -> Solution:
        """The whole `Solution`, whose state is a later `start`. Both of its blocks are Θ."""
        S = self._checked(covariance)
        problem, units, constant = self._rescaled(S)
        solution = self._solution(problem, S, _in_units(start, units))
        state = _in_units(solution.state, 1 / units)
        blocks = tuple(_precision(x, constant) for x in state.blocks)
        return dataclasses.replace(solution, state=replace(state, blocks=blocks))

    def _rescaled(self, S: Tensor) -> tuple[Problem, Tensor, Tensor]:
        """The problem in units · Θ; those units; and the places of variances that are zero."""
        constant = torch.diag_embed((S == 0).all(-1))
        if self.iterations is None and readable(S) and constant.any():
            warn_caller(
                "some variables have no variance, so their precision is unbounded and is given as "
                "inf. Leave them out, or add a small number to the covariance's diagonal."
            )
        fit, units = self._fit(S + constant)
        # With y rescaled too, no decision of the solver depends on the units.
        return Problem([fit, deferred(_penalty, self.raw_weight, units)]), units, constant

    def _fit(self, S: Tensor) -> tuple[Function, Tensor]:
        """The likelihood of units · Θ, and the units."""
        S = cast(S, S.dtype)
        S, weight = S / 2 + S.mH / 2, _off_diagonal(self.raw_weight, S.real)
        # Only unrolled iterates depend on the units.
        units = _units(S, weight) if self.iterations else _units(S.detach(), weight.detach())
        return LogDet() + Linear(S / units), units

    def _checked(self, covariance: Any) -> Tensor:
        S = as_variable(covariance, "covariance")
        if S.ndim < 2 or S.shape[-1] != S.shape[-2]:
            raise ValueError(f"covariance must have shape (..., n, n); got {tuple(S.shape)}")
        if broadcast(self.raw_weight.shape[-2:], S.shape[-2:]) != S.shape[-2:]:
            raise ValueError(
                f"weight of shape {tuple(self.raw_weight.shape)} must broadcast against "
                f"covariance, {tuple(S.shape)}"
            )
        return S


def _off_diagonal(raw: Tensor, like: Tensor) -> Tensor:
    weight = torch.atleast_2d(tensor_like(Weight().in_range(raw), like))
    return (weight + weight.mT) / 2 * (1 - torch.diag_embed(like.new_ones(like.shape[-1])))


def _penalty(raw: Tensor, units: Tensor) -> Function:
    return replace(L1(), weight=_off_diagonal(raw, units) / units)


def _precision(y: Tensor, constant: Tensor) -> Tensor:
    return ((y + y.mH) / 2).masked_fill(constant, math.inf)


def _in_units(state: Any, units: Tensor) -> Any:
    """For the variables units · Θ. None stays None."""
    check_start(state)
    if state is None:
        return None
    if state.x.shape[-2:] != units.shape[-2:]:
        raise ValueError(
            f"start must end in shape {tuple(units.shape[-2:])}; got {tuple(state.x.shape)}"
        )
    multiplier = None if state.multiplier is None else state.multiplier.to(units) / units
    blocks = tuple(x.to(units).nan_to_num(math.nan, 1.0) * units for x in state.blocks)
    return State(blocks, multiplier, tuning=state.tuning)


def _units(S: Tensor, weight: Tensor) -> Tensor:
    """Factors that give Θ a diagonal near 1, going by the inverse of S with the weight as a ridge.

    Nearly collinear variables then take several times fewer iterations than as correlations.
    """
    double = cast(S, torch.float64)
    variances = double.diagonal(dim1=-2, dim2=-1).abs()
    variances = torch.where(variances > 0, variances, 1)
    typical = weight.sum(-1) / max(S.shape[-1] - 1, 1)
    ridge = variances * (typical / (variances + typical) + _LEAST_RIDGE)
    inverse = torch.linalg.inv_ex(double + torch.diag_embed(ridge)).inverse
    factors = inverse.diagonal(dim1=-2, dim2=-1).abs().rsqrt()
    return cast(factors[..., :, None] * factors[..., None, :], S.dtype)
