"""An unrolled network for sparse recovery."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.conversion import as_variable
from .._support.errors import whole_number
from .._support.precision import cast
from .._support.tensors import ratio, tensor_like
from ..core.problem import Problem
from ..core.state import State, multiplier_of
from ..functions import Function, LeastSquares, Update
from ..operators import Dense, Diagonal, Operator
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
from .reweighting import Reweighting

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


class SparseRecovery(Holder):
    """Recovers sparse x from measurements y = Ax + noise. Train it with `torchadmm fit`.

    Each layer is one iteration on least squares plus MCP. Besides the step's own parameters it
    learns the threshold, as a multiple of the error that the fit finds; the penalty's concavity;
    and how much of the scaled multiplier it keeps, given the shrinkage's mean slope. The
    output scales with the input. The penalty differs from layer to layer, so there is no
    convergence guarantee.

    Args:
        matrix: A, of shape (m, n). Its columns need not have unit length.
        depth: The number of layers.
        step: A two-block step to start each layer from, or an `Unrolled` of that depth. By
            default `SymmetricADMM(0.1, 1.0, 1.0, learn=True, strict=False)`.
        basis: Shape (n, k), if it is c in x = basis @ c that is sparse.
        per_coefficient: Also learn a scale and thresholds for each coefficient, and how those
            thresholds follow the sizes of the other coefficients. It pays where coefficients
            differ in size and come in patterns, as those of photographs do.
        reweighted: In place of ADMM's layers, use ones with a penalty for each entry, which they
            learn to set from that entry and its neighbours. They are far more accurate for coherent
            or small matrices and for structured signals, but each inverts an m × m matrix for
            each sample. `step` is then None.
        real: x is real, although the matrix is complex.

    Shape:
        (..., m) to (..., n).
    """

    matrix: Tensor
    basis: Tensor | None
    step: Any

    def __init__(
        self,
        matrix: Any,
        depth: int = 16,
        *,
        step: Step | Unrolled | None = None,
        basis: Any = None,
        per_coefficient: bool = False,
        reweighted: bool = False,
        real: bool = False,
    ) -> None:
        super().__init__()
        matrix = _as_matrix(matrix, "matrix")
        basis = None if basis is None else _as_matrix(basis, "basis").to(matrix.device)
        self._hold("matrix", matrix)
        self._hold("basis", basis)
        if self.basis is not None and len(self.basis) != self.matrix.shape[1]:
            raise ValueError(
                f"basis must have {self.matrix.shape[1]} rows, one for each column of matrix; "
                f"got shape {tuple(self.basis.shape)}"
            )
        if real and self.basis is not None and self.basis.is_complex():
            raise ValueError("real=True needs a real basis")
        self.depth, self.per_coefficient = whole_number(depth, "depth"), per_coefficient
        self.reweighted, self.real = reweighted, real
        if not reweighted:
            self._make_steps(step)
        elif step is not None or per_coefficient:
            raise ValueError("reweighted=True takes neither a step nor per_coefficient")
        else:
            self.step, self.reweighting = None, Reweighting(depth).to(self.matrix.real)

    def _make_steps(self, step: Step | Unrolled | None) -> None:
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

    def forward(self, y: Any, *, all_layers: bool = False) -> Tensor:
        """The estimate of x or, if `all_layers`, each layer's, stacked along a first dimension."""
        y = LeastSquares(1.0, y).target
        if y.shape[-1:] != self.matrix.shape[:1]:
            raise ValueError(
                f"y must end in shape {tuple(self.matrix.shape[:1])}, to match the rows of matrix; "
                f"got {tuple(y.shape)}"
            )
        inexact = y.is_floating_point() or y.is_complex()
        dtype = torch.promote_types((y if inexact else self.matrix).real.dtype, torch.float32)
        matrix, target = self.matrix, y
        if self.real and matrix.is_complex():
            whole = cast(y, dtype).to(cast(matrix, dtype).dtype)
            matrix, target = (torch.cat([t.real, t.imag], d) for t, d in ((matrix, 0), (whole, -1)))
        elif self.real:
            target = y.real
        columns = cast(matrix, dtype)
        columns = columns if self.basis is None else Dense(cast(self.basis, dtype).mT)(columns)
        # These give the dictionary's columns unit or learned length.
        scales = ratio(1.0, torch.linalg.vector_norm(columns.mT, dim=-1))
        scales = scales * self.log_scales.to(dtype).exp() if self.per_coefficient else scales
        if self.reweighted:
            codes = self.reweighting(columns * scales, cast(target, dtype))
        else:
            codes = self._by_admm(matrix, scales, target)
        x = scales * (torch.stack(list(codes)) if all_layers else codes[-1])
        x = x if self.basis is None else Dense(cast(self.basis, dtype))(x)
        if not inexact or (x.is_complex() and not y.is_complex()):
            return x
        return x.to(y.real.dtype if self.real else y.dtype)

    def _by_admm(self, matrix: Tensor, scales: Tensor, y: Tensor) -> list[Tensor]:
        # torch.compile cannot follow the sign @ between operators.
        dictionary: Operator = Dense(matrix)
        for factor in [*([] if self.basis is None else [self.basis]), Diagonal(scales)]:
            dictionary = dictionary.__matmul__(factor)
        dtype = scales.dtype
        fit, shrinkages = LeastSquares(dictionary, y), self._shrinkages(dtype)
        # MoreauADMM needs the weakly convex block first.
        order = -1 if isinstance(self.step[0], MoreauADMM) else 1
        error, code = _rms(cast(y, dtype)), int(order > 0)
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


def _as_matrix(value: Any, name: str) -> Tensor:
    matrix = LeastSquares(1.0, value).target
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"{name} must have two dimensions; got shape {tuple(matrix.shape)}")
    if not matrix.is_meta and not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return as_variable(matrix, name)


def _check_step(step: Step) -> None:
    name = type(step).__name__
    if step._block_count not in (None, 2) or step._problem_type is not Problem:
        raise ValueError(f"step must be one for two blocks; got {name}")
    values = [getattr(step, parameter) for parameter in step._declared]
    if not isinstance(step, PredictionCorrection) and any(
        isinstance(value, Tensor) and value.ndim == 2 for value in values
    ):
        raise ValueError(
            f"the matrices of {name} must be numbers or diagonals here: under a full one the "
            "nonconvex shrinkage has no closed form"
        )
