"""What `fit` trains for a family of quadratic programs, for how long, and what it reports."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch, length, take
from ..runs.console import say
from ..runs.job import Job, given
from .data import BATCH_SIZE, ProgramData
from .exact import HORIZON, TARGET, described, error_curves, iterations_needed
from .module import ProgramModule, log_penalties

DEPTH = 20
_STEPS, _ADAPTIVE_STEPS = 700, 300
_DAMPINGS = [10.0**power for power in range(-8, 9)]
_CLEAR_GAIN = 10.0
"""In dB. A smaller gain from damping is one that training finds as well."""


class ProgramJob(Job):
    def __init__(self, config: Any) -> None:
        model = config.model
        self.data = data = ProgramData(**given(config.data, "programs", "batch_size", "seed"))
        make = functools.partial(ta.nn.LearnedQP, data.P, data.A, data.equalities, model.depth)
        (m, n), equal = data.A.shape, int(data.equalities.sum())
        say(f"the family has {n} variables, and {m} rows of which {equal} are equalities")
        self.untrained = make(adaptive=bool(model.adaptive))
        network = make(adaptive=bool(model.adaptive), damping=_damping(make, data))
        self.module = ProgramModule(network, model.learning_rate)
        steps = _ADAPTIVE_STEPS if model.adaptive else _STEPS
        self.limits = {"max_steps": steps, "max_time": {"minutes": 3}}

    def report(self, figure: Figure, batch: Batch, before: Tensor, after: Tensor) -> list[str]:
        networks = {"before training": self.untrained, "after training": self.module.network}
        curves = {name: error_curves(each, batch, HORIZON) for name, each in networks.items()}
        _plot(figure, self.module.network, curves)
        depth = min(self.untrained.depth, HORIZON)
        return [f"On {length(batch)} samples held out:"] + [
            f"{name}: mean error {errors[depth].mean():.1e} after {depth} iterations; "
            f"iterations to {TARGET:g}, median and 95th percentile: {described(errors)}"
            for name, errors in curves.items()
        ]


@torch.no_grad()
def _damping(make: Callable[..., ta.nn.LearnedQP], data: ProgramData) -> float:
    """The best damping of the whitening. Only samples show that P is negligible beside q."""
    batch = take(data.validation_batch(), slice(BATCH_SIZE))

    def error(damping: float) -> float:
        return float(ProgramModule(make(damping=damping)).errors(batch).nan_to_num(torch.inf))

    best = min(_DAMPINGS, key=error)
    if error(best) > error(0.0) - _CLEAR_GAIN:
        return 0.0
    say(f"the objective is nearly linear, so the whitening is damped by {best:g}")
    return best


def _plot(figure: Figure, network: ta.nn.LearnedQP, curves: dict[str, Tensor]) -> None:
    """The error by iteration, and the learned penalties."""
    figure.set_size_inches(11, 4)
    errors, penalties = figure.subplots(1, 2)
    slowest = max(float(iterations_needed(c).double().quantile(0.95)) for c in curves.values())
    shown = int(max(1.2 * slowest, 2 * network.depth)) + 1
    for (name, each), colour in zip(curves.items(), ("grey", "C0"), strict=True):
        for share, label, style in ((0.5, "median", "--"), (0.95, "95th percentile", "-")):
            line = each[:shown].quantile(share, 1).clamp(min=1e-16)
            errors.semilogy(line, style, color=colour, label=f"{name}, {label}")
    errors.axhline(TARGET, color="black", linewidth=0.5)
    errors.set(xlabel="iteration", ylabel="relative error in x", title="Samples held out")
    errors.set_ylim(bottom=TARGET**2)
    errors.legend(fontsize="small")

    logs = log_penalties(network) / math.log(10)
    extent = (0.5, network.depth + 0.5, logs.shape[1] + 0.5, 0.5)
    image = penalties.imshow(logs.T, aspect="auto", extent=extent, interpolation="nearest")
    figure.colorbar(image, label="log₁₀ β")
    penalties.set(xlabel="layer; the last repeats", ylabel="inequality", title="Learned penalties")
    for axis in (errors.xaxis, penalties.xaxis, penalties.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
