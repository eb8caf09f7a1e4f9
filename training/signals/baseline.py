"""The lasso at its best weight, which a trained network has to beat."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..runs.scores import nmse

_SHARES = [10 ** (-k / 2) for k in range(1, 21)]
"""The weights to try, as shares of the least one at which a typical solution is zero."""
_TRIAL_ROWS = 200
_EXACT, _RISE, _TIE = -60.0, 1.0, 0.02
"""In dB. The search ends at this NMSE, or so far above the best; a larger weight wins a tie."""


class TunedLasso(NamedTuple):
    estimates: Tensor
    weight: float
    nonnegative: bool

    def __str__(self) -> str:
        return f"{'nonnegative ' * self.nonnegative}lasso at its best weight, {self.weight:.2g}"


@torch.no_grad()
def tuned_lasso(
    matrix: Tensor, basis: Tensor | None, measurements: Tensor, signals: Tensor
) -> TunedLasso:
    """Tuned on these very signals, and with the knowledge that they are real or nonnegative."""
    if matrix.is_complex() and not signals.is_complex():
        matrix = torch.cat([matrix.real, matrix.imag])
        measurements = torch.cat([measurements.real, measurements.imag], -1)
    dictionary = ta.operators.Dense(matrix if basis is None else matrix @ basis.to(matrix))
    nonnegative = basis is None and not signals.is_complex() and bool((signals >= 0).all())
    top = float(dictionary.adjoint(measurements).abs().amax(-1).mean())

    def path(weights: list[float], rows: int | None) -> Iterator[Tensor]:
        # From zero, a small weight would take a hundred times as long.
        state = None
        for weight in weights:
            lasso = ta.nn.Lasso(dictionary, weight, nonnegative=nonnegative)
            with warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning):
                state = ta.solve(lasso.problem(measurements[:rows]), tol=1e-3, start=state).state
            yield state.y if basis is None else ta.operators.Dense(basis)(state.y)

    weights, errors = [share * top for share in _SHARES], []
    # On a coherent or uneven matrix, the error may stand still for decades and then fall again.
    for estimates in path(weights, _TRIAL_ROWS):
        errors.append(nmse(estimates, signals[:_TRIAL_ROWS]))
        if errors[-1] > min(errors) + _RISE or errors[-1] < _EXACT:
            break
    best = int(np.argmax(np.array(errors) <= min(errors) + _TIE))
    *_, estimates = path(weights[best % 2 : best + 1 : 2], None)
    return TunedLasso(estimates, weights[best], nonnegative)
