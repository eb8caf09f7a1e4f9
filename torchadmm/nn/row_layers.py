"""The layers of `LearnedQP`: over-relaxed ADMM between the rows' values and their bounds."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.parts import Data
from .._support.tensors import Map
from ..core.problem import Problem
from ..core.ranges import ForEachRow
from ..core.run import run_of
from ..core.state import State, multiplier_of
from ..functions import Function
from ..linalg.cache import recorded
from ..linalg.products import matmul, matvec
from ..linalg.small import solve_definite
from ..operators import Diagonal
from ..steps import SymmetricADMM
from .whitening import Whitening

_FIRST_BETA = 2.0
"""Over the rows' typical singular value: nearly dependent rows need a larger penalty."""
_FIRST_BOOST = 1.5
"""A logarithm: an active row starts so far above its usual penalty, and any other so far below.
With more, the active set of an untrained network oscillates."""


class RowObjective(Function, declares={"slope": Data(1)}):
    """The whitened objective, as a function of the rows' values. Its prox is the x-step."""

    _takes_entrywise_t = True
    weak_convexity = 0.0

    def __init__(self, whitening: Whitening, slope: Tensor) -> None:
        self._rows = whitening.rows.double()
        self.shape, seen = (len(self._rows),), self._rows.shape[1]
        self._curvature, self.slope = whitening.curvature[:seen].double().diag(), slope[:, :seen]
        self._pull = -self.slope.T

    def _prepared_for(self, example: Tensor) -> Self:
        return self  # The matrices stay in float64.

    def prox_map(self, t: Any) -> Map:
        if t.ndim > 1:
            return lambda v: self._for_each_sample(v, t)
        weighted, solved = recorded("rows", (), lambda: self._factors(t))
        return lambda v: matmul(solved, self._pull + matmul(weighted, v.T)).T

    def _factors(self, t: Tensor) -> tuple[Tensor, Tensor]:
        weighted, transposed = self._rows / t[:, None], self._rows.T
        solved = solve_definite(self._curvature.addmm(transposed, weighted), transposed)
        return weighted.T.to(t.dtype), solved.T.to(t.dtype)

    def _for_each_sample(self, v: Tensor, t: Tensor) -> Tensor:
        weighted = self._rows.T / t[:, None]
        pull = matvec(weighted, v) - self.slope
        z = solve_definite(self._curvature + weighted @ self._rows, pull[..., None])[..., 0]
        return matvec(self._rows, z).to(v.dtype)


def row_layers(whitening: Whitening, depth: int, adaptive: bool) -> list["RowLayer"]:
    """The last is never adaptive, so that repeating it converges."""
    rows = whitening.rows
    singular_values = torch.linalg.vector_norm(rows, dim=0)  # Its columns are orthogonal.
    first = math.log(_FIRST_BETA) - singular_values.log().mean().nan_to_num(0)
    # Where the equalities leave no row, the layers never run.
    shared = nn.Parameter(first.repeat(max(len(rows), 1)))
    kind = AdaptiveRowLayer if adaptive else RowLayer
    return [*(kind(shared) for _ in range(depth - 1)), RowLayer(shared)]


class _SumOfTerms(ForEachRow):
    """log β has a term for the layer and the row together, and one for each of them alone.

    The shared terms move many penalties at once, which Adam would otherwise take long to do.
    """

    def _constrain(self, step: Any, raw: Tensor) -> Tensor:
        return super()._constrain(step, raw + step.row_term + step.layer_term)

    def _release(self, step: Any, value: Tensor) -> Tensor:
        shared = step.row_term + step.layer_term if hasattr(step, "layer_term") else 0
        return super()._release(step, value) - shared


class RowLayer(SymmetricADMM):
    """Learns its relaxation, and a penalty for each row.

    Args:
        shared: The rows' term of log β, which all layers have in common.
    """

    beta = _SumOfTerms()

    def __init__(self, shared: nn.Parameter) -> None:
        super().__init__(torch.ones_like(shared), learn=("beta", "gamma"))
        self.row_term, self.layer_term = shared, nn.Parameter(shared.new_zeros(()))

    def _signature(self) -> list[str]:
        return ["beta", "gamma"]


class AdaptiveRowLayer(RowLayer):
    """Also raises the penalty of each sample's active rows, and lowers that of its others."""

    def __init__(self, shared: nn.Parameter) -> None:
        super().__init__(shared)
        self.log_boosts = nn.Parameter(shared.new_tensor([_FIRST_BOOST, -_FIRST_BOOST]))

    def forward(self, problem: Problem, state: State) -> State:
        run, multiplier = run_of(problem), multiplier_of(state)
        active, idle = self.log_boosts.exp().to(multiplier.dtype)
        run.set_penalty(None, Diagonal(torch.where(multiplier != 0, active, idle)))
        state = super().forward(problem, state)
        run.set_penalty(None, None)
        return state
