"""What `fit` trains for sparse signals, for how long, and what it reports."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..runs.batches import Batch, length
from ..runs.console import say
from ..runs.job import Job
from ..runs.scores import pooled_decibels, squared
from ..runs.solving import distances
from .baseline import tuned_lasso
from .choice import chosen_module, examples_of, reweighted_budget
from .data import RecoveryData
from .linear import tuned_linear
from .module import RecoveryModule

_STEPS = {"thresholds": 1200, "sparse": 300, "correlated": 1000}
"""The longest that a run lasts by default."""
_LENGTH = {"sparse": 500, "correlated": 200}
"""Of the signals, beyond which a run takes fewer steps, and so no more time."""
_MATCHED_BATCH = 32
_LEAST_TO_CALIBRATE = 10
_UNEVEN = 10
"""If a model loses, rows whose lengths are further apart are named as the likely cause."""
_TIE, _ROUNDING = 0.1, -100.0
"""In dB. A model may be this far behind a peer, which is tuned on the held-out signals. Errors
below the second figure are all alike."""


class SignalJob(Job):
    def __init__(self, config: Any, stored: dict[str, Tensor] | None) -> None:
        self.config, asked, model = config, config.data.batch_size, config.model
        self.data = data = RecoveryData(**_arguments(RecoveryData, config.data))
        rows, columns = data.matrix.shape
        say(f"the matrix takes signals of length {columns} to {rows} measurements")
        is_named = model.step or model.step_args or model.diagonal or model.per_coefficient
        # A checkpoint of thresholds is resumed as one, whatever would be chosen now.
        if stored is not None and "network.log_threshold" in stored and not is_named:
            self.module = self._module(step_args={"learn": True})
        elif stored is not None and "network.reweighting.pace" in stored:
            self.module = self._module(reweighted=True)
        elif is_named or model.reweighted or model.task != "recover":
            self.module = self._module()
        else:
            self.module, reason = chosen_module(self._module, data, model.reweighted is None)
            say(f"training {reason}")

        network, steps = self.module.network, _STEPS["thresholds"]
        if getattr(network, "reweighted", False):
            size, steps = reweighted_budget(data.matrix)
            data.batch_size, data.validation_size = asked or size, 32 * size
        elif getattr(network, "prior", None) is not None:
            data.batch_size = asked or _MATCHED_BATCH
            kind = "sparse" if network.covariance is None else "correlated"
            steps = math.ceil(_STEPS[kind] * np.clip(_LENGTH[kind] / columns, 0.2, 1))
        self.limits = {"max_steps": steps}
        # A prior gains most at the end, as the rate falls.
        self.may_stop = getattr(network, "prior", None) is None

    def finish(self, batch: Batch) -> None:
        """Calibrate the network's estimate of its error."""
        network = self.module.network
        if not hasattr(network, "calibration") or length(batch) < _LEAST_TO_CALIBRATE:
            return
        if "signals" in batch:
            # At one level of noise, the line's slope would be chance.
            batch = self.module._widened(batch, is_sparse=False)
            x, estimated = network.recover(batch["measurements"])
            true = (x - batch["signals"]).norm(dim=-1) / x.norm(dim=-1)
            if (known := (true > 0) & true.isfinite() & estimated.isfinite()).any():
                network.calibration.copy_(_line(estimated[known].log(), true[known].log()))
        elif network.covariance is not None:
            # Its estimate is the linear one's, which training has bettered by an unknown factor.
            x, estimated = network.recover(batch["measurements"])
            pooled = (estimated * x.norm(dim=-1)).norm() / x.norm()
            network.calibration[0] = (10 ** (self.module.errors(batch)[-1] / 20) / pooled).log()

    def report(self, figure: Figure, batch: Batch, before: Tensor, after: Tensor) -> list[str]:
        _plot(figure, self.module, batch, before, after)
        metric, lines, peers = self.module.metric, [], self._peers(batch)
        if self.module.task == "recover" and "signals" not in batch:
            metric = "error of the held-out measurements"
        for name, error in peers.items():
            lines.append(f"{metric} of the {name}: {error:.1f} dB")
            if max(error, _ROUNDING) < after[-1] - _TIE:
                self.shortfall = f"the network lost to the {name}, by {after[-1] - error:.1f} dB"
        lengths = self.data.matrix.norm(dim=1)
        if self.shortfall and (spread := lengths.max() / lengths[lengths > 0].min()) > _UNEVEN:
            say(
                f"the rows of data.matrix differ in length by up to {spread:.3g} times, but the "
                "network takes all measurements to be equally noisy. Divide each row, and its "
                "measurements, by its noise or else by its length."
            )
        lines.append(f"{metric} before training: {before[-1]:.1f} dB")
        return [*lines, f"{metric} after training: {after[-1]:.1f} dB"]

    def _peers(self, batch: Batch) -> dict[str, float]:
        """Their errors, the best last."""
        data, network = self.data, self.module.network
        if self.module.task == "solve":
            fixed = distances(network, network.step[-1], batch)[-1]
            return {f"best fixed step, {network.step[-1]}": float(fixed)}
        if "signals" not in batch:
            return {}
        y, x = batch["measurements"], batch["signals"]
        lasso = tuned_lasso(data.matrix, data.basis, y, x)
        linear = tuned_linear(data.matrix, examples_of(data)["signals"], y, x)
        errors = {
            name: float(
                pooled_decibels(squared(e - x).sum(-1), squared(x).sum(-1), batch.get("draws"))
            )
            for name, e in (("linear estimate", linear.estimates), (str(lasso), lasso.estimates))
        }
        return dict(sorted(errors.items(), key=lambda pair: -pair[1]))

    def _module(self, **choices: Any) -> RecoveryModule:
        data = self.data
        torch.manual_seed(data.seed)
        arguments = _arguments(RecoveryModule, self.config.model) | {"real": data.real} | choices
        return RecoveryModule(
            data.matrix, None if "covariance" in choices else data.basis, **arguments
        )


def _line(estimated: Tensor, true: Tensor) -> Tensor:
    """The offset and the slope. Where the estimates hardly vary, the slope stays near 1."""
    spread, excess = estimated - estimated.mean(), true - estimated
    slope = 1 + (spread * excess).mean() / (spread.square().mean() + 0.1)
    return torch.stack([true.mean() - slope * estimated.mean(), slope])


def _arguments(owner: type, settings: Any) -> dict[str, Any]:
    """The settings that are given, and that its constructor takes."""
    names, values = inspect.signature(owner).parameters, settings.as_dict()
    return {name: values[name] for name in names if values.get(name) is not None}


def _plot(
    figure: Figure, module: RecoveryModule, batch: Batch, before: Tensor, after: Tensor
) -> None:
    """The error by layer, the learned parameters by layer, and one recovered signal."""
    figure.set_size_inches(13, 3.8)
    errors, parameters, signal = figure.subplots(1, 3)
    layers = range(1, len(before) + 1)
    errors.plot(layers, before, ".-", color="grey", label="before training")
    errors.plot(layers, after, ".-", label="after training")
    errors.set(
        xlabel="layer",
        ylabel=f"{module.metric if 'signals' in batch else 'error'} (dB)",
        title="Error on held-out data",
    )

    for name, values in _learned(module).items():
        parameters.plot(layers, values, ".-", label=name)
    if getattr(module.network, "prior", None) is None:
        parameters.set_yscale("symlog", linthresh=0.1)
    parameters.set(xlabel="layer", title="Learned parameters")

    estimate = module(batch["measurements"][:1])[0]
    shown = torch.abs if estimate.is_complex() else torch.real
    if "signals" in batch:
        signal.plot(shown(batch["signals"][0]), "o", mfc="none", ms=5, color="grey", label="true")
    signal.plot(shown(estimate), ".", ms=3, label="recovered")
    signal.set(xlabel="entry", title="One held-out signal" + ", magnitudes" * estimate.is_complex())
    for axes in (errors, parameters, signal):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(fontsize="small")


def _learned(module: RecoveryModule) -> dict[str, list[float]]:
    network = module.network
    if network.step is None:
        noises, paces, _ = network.reweighting.schedule()
        return {"noise / measurements": noises.sqrt().tolist(), "pace": paces.tolist()}
    steps = [network.step[k] for k in range(network.step.depth)]
    if getattr(network, "prior", None) is not None:
        return {"factor on the matched beta": [float(step.factor) for step in steps]}
    curves = {}
    for name in steps[0].learn:
        values = [getattr(step, name) for step in steps]
        label = name if values[0].ndim == 0 else f"mean diagonal of {name}"
        curves[label] = [float((v.diagonal() if v.ndim == 2 else v).mean()) for v in values]
    if hasattr(network, "log_threshold"):
        curves["threshold / error"] = network.log_threshold.exp().tolist()
    return curves
