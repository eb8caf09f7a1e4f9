"""How the networks of release 0.2 begin. Their weights were trained for this start and scale."""

import math

import torch
from torch import Tensor

from ..._support.tensors import norm, spread
from ...core.problem import Problem
from ...core.state import State
from ...functions import LeastSquares
from ...operators import FiniteDifference, Identity
from ...steps import SymmetricADMM
from ...unrolling.unrolled import Unrolled
from .data_fit import fit_for
from .schedule import LEAST_PENALTY
from .sensor import Sensor

_SMOOTHING, _ITERATIONS = 3.0, 10


def released_start(
    sensor: Sensor, y: Tensor, norm_of_A: Tensor, snr: float | None, depth: int
) -> tuple[Tensor, Tensor]:
    """A smooth image that fits y, and the unit in which its root mean square is 2."""
    noise = 0.0 if snr is None else 1.2 * 10 ** (-snr / 20)
    last = max(0.06, noise)
    beta = LEAST_PENALTY + 1.5 * (noise / (last * (1 + 0.6 / last) ** (1 - 1 / depth))) ** 2
    square, shape = spread(norm_of_A, sensor.ndim).square(), sensor.shape
    fit = fit_for(sensor, y, preconditioned=False) / square
    differences = math.sqrt(_SMOOTHING * beta) * FiniteDifference(shape[-2:])
    roughness = LeastSquares(differences, torch.zeros_like(square).sum())
    start = sensor.A.adjoint(y) / square
    smoothing = Unrolled(SymmetricADMM(beta, 0.7), _ITERATIONS, tied=True)
    start = smoothing(
        Problem([fit, roughness], [Identity(1.0, shape), -1.0]), State((start,) * 2)
    ).x
    return start, norm(start, sensor.ndim) / (2 * math.sqrt(math.prod(shape)))
