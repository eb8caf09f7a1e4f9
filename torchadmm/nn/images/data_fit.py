"""The x-step of `ImageRecovery`: exact if the operator has structure, or else a few CG steps."""

from typing import Any

from torch import Tensor

from ...functions import Function, LeastSquares
from ...linalg.krylov import fixed_cg
from ...operators.response import Filter
from .grids import filtered
from .sensor import Sensor

_CONJUGATE_GRADIENTS = 6


def fit_for(sensor: Sensor, y: Tensor, preconditioned: bool = True) -> Function:
    """½‖Ax − y‖²."""
    A, gram = sensor.A, sensor.gram
    if gram.as_diagonal() is not None:
        return LeastSquares(A, y)
    found = gram.as_filter(sensor.example)
    if found is not None and found.response.shape[-found.ndim - 1] == 1:
        return _FilterFit(sensor, y, found)
    cogram = A.cogram_operator()
    if found is not None or cogram._offers_matrix or cogram.as_diagonal() is not None:
        return LeastSquares(A, y)
    return _InexactFit(sensor, y, preconditioned)


class _FilterFit(Function):
    """Its prox is one FFT. `LeastSquares` would cache the filter, but t differs by image."""

    def __init__(self, sensor: Sensor, y: Tensor, gram: Filter) -> None:
        self.shape, self.ndim, self.real_input = sensor.shape, sensor.ndim, sensor.A.real_input
        self.back, self.grid = sensor.A.adjoint(y), gram.ndim
        self.spectrum = gram.response.real.squeeze((-gram.ndim - 2, -gram.ndim - 1))

    def prox(self, v: Tensor, t: Any) -> Tensor:
        return filtered(self.back + v / t, 1 / (self.spectrum + 1 / t), self.grid)


class _InexactFit(Function):
    """Its prox is a few steps of conjugate gradients.

    With the small penalties of a network, working precision would take thousands.
    """

    def __init__(self, sensor: Sensor, y: Tensor, preconditioned: bool) -> None:
        self.shape, self.ndim, self.real_input = sensor.shape, sensor.ndim, sensor.A.real_input
        self.back, self.normal = sensor.A.adjoint(y), sensor.normal
        self.inverse = sensor.inverse if preconditioned else None

    def prox(self, v: Tensor, t: Any) -> Tensor:
        return v + fixed_cg(
            lambda x: self.normal(x) + x / t,
            self.back - self.normal(v),
            None if self.inverse is None else self.inverse(1 / t),
            _CONJUGATE_GRADIENTS,
            self.ndim,
        )
