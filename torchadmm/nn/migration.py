"""State dicts of earlier releases. No other file knows of them.

Every layer calls `migrate` as it loads a state dict, and `ta.load` ends by loading one.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support.tensors import norm, ratio, spread, tensor_like
from ..core.problem import Problem
from ..core.state import State
from ..functions import LeastSquares
from ..operators import FiniteDifference, Identity
from ..steps import SymmetricADMM
from ..unrolling.unrolled import Unrolled
from .images.capture import Capture
from .images.data_fit import fit_for
from .images.schedule import Plan, Schedule


def migrate(layer: Any, state: dict[str, Tensor], prefix: str) -> None:
    """Make a layer and its part of a state dict, the keys after `prefix`, fit each other."""
    names = {key.removeprefix(prefix) for key in state if key.startswith(prefix)}

    # Release 0.1 stored the weak convexity of a sum of penalties, which is now computed.
    for name in names:
        if name.endswith("_weak_convexity") and "." not in name and not hasattr(layer, name):
            del state[prefix + name]

    # The `SparseRecovery` of release 0.3 had thresholds by default, and no estimate of its error.
    if "log_threshold" in names and hasattr(layer, "calibration") and not layer.reweighted:
        del layer.prior, layer.calibration
        layer.prior = None
        layer._make_thresholds(None)
    if "reweighting.pace" in names and hasattr(layer, "calibration"):
        state.setdefault(prefix + "calibration", layer.calibration.new_tensor([0.0, 1.0]))
        # Nor did its reweighted layers estimate the noise.
        state.setdefault(prefix + "reweighting.caution", layer.calibration.new_zeros(layer.depth))

    # The `ImageRecovery` of release 0.2 had no learned schedule, and did not estimate the noise.
    schedule = getattr(layer, "schedule", None)
    if isinstance(schedule, _FixedSchedule):
        if "schedule.last" in names:
            layer.schedule = Schedule(layer.depth, layer.prior.least_share).to(layer.carry)
            layer.snr = schedule.given_snr
    elif schedule and "schedule.last" not in names and {"carry", "prior.log_thresholds"} <= names:
        layer.schedule = _FixedSchedule(layer.depth, layer.snr)
        layer.snr = math.inf if layer.snr is None else layer.snr


class _FixedSchedule(nn.Module):
    """In the place of `Schedule`: the start and the scale that release 0.2 trained its layers for.

    The start is ten iterations on least squares plus roughness, scaled to a root mean square of 2.
    All thresholds and weights are 1, since the layers' own parameters hold the noise level.
    """

    def __init__(self, depth: int, given_snr: float | None) -> None:
        super().__init__()
        self.depth, self.given_snr = depth, given_snr

    def forward(self, capture: Capture, snr: float | None, noise: Any) -> Plan:
        if noise is not None:
            raise ValueError("a network of release 0.2 expects the noise that it was made for")
        sensor, ndim = capture.sensor, capture.sensor.ndim
        gain = tensor_like(capture.given.norm(), capture.scale)
        square = spread(gain if gain.shape == sensor.gain.shape else gain.amax(), ndim).square()
        start = self._start(capture, square, 0.0 if snr is None else 1.2 * 10 ** (-snr / 20))
        unit = norm(start, ndim) / (2 * math.sqrt(math.prod(sensor.shape)))
        fit = fit_for(sensor, ratio(capture.y, spread(unit, sensor.rows)), preconditioned=False)
        weights, thresholds = [1 / square] * (self.depth + 1), [1.0] * self.depth
        return Plan(fit, weights, thresholds, ratio(start, spread(unit, ndim)), unit, 0.0)

    def _start(self, capture: Capture, square: Tensor, noise: float) -> Tensor:
        sensor, last = capture.sensor, max(0.06, noise)
        beta = 1e-3 + 1.5 * (noise / (last * (1 + 0.6 / last) ** (1 - 1 / self.depth))) ** 2
        fit = fit_for(sensor, capture.y, preconditioned=False) / square
        differences = math.sqrt(3 * beta) * FiniteDifference(sensor.shape[-2:])
        roughness = LeastSquares(differences, torch.zeros_like(square).sum())
        problem = Problem([fit, roughness], [Identity(1.0, sensor.shape), -1.0])
        start = sensor.A.adjoint(capture.y) / square
        return Unrolled(SymmetricADMM(beta, 0.7), 10, tied=True)(problem, State((start, start))).x
