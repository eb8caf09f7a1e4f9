"""What `fit` trains for sparse signals, for how long, and what it reports."""

import inspect
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..runs.batches import Batch
from ..runs.console import say
from ..runs.job import Job, time_limit
from ..runs.scores import pooled_decibels, squared
from . import trial
from .baseline import tuned_lasso
from .data import RecoveryData
from .module import RecoveryModule


class SignalJob(Job):
    may_stop = True

    def __init__(self, config: Any, stored: dict[str, Tensor] | None) -> None:
        self.config, asked = config, config.data.batch_size
        self.data = data = RecoveryData(**_arguments(RecoveryData, config.data))
        rows, columns = data.matrix.shape
        say(f"the matrix takes signals of length {columns} to {rows} measurements")
        reweighted, steps = self._is_reweighted(stored), trial.STEPS
        self.module = self._module(reweighted)
        if reweighted:
            size, steps = trial.reweighted_budget(data.matrix)
            data.batch_size, data.validation_size = asked or size, 32 * size
        self.limits = {"max_steps": steps}

    def report(self, figure: Figure, batch: Batch, before: Tensor, after: Tensor) -> list[str]:
        _plot(figure, self.module, batch, before, after)
        data, metric, lines = self.data, self.module.metric, []
        if self.module.task == "recover":
            x = batch["signals"]
            lasso = tuned_lasso(data.matrix, data.basis, batch["measurements"], x)
            errors, sizes = squared(lasso.estimates - x).sum(-1), squared(x).sum(-1)
            theirs = pooled_decibels(errors, sizes, batch.get("draws"))
            if theirs < after[-1]:
                lines.append(
                    f"The network lost to the lasso, by {after[-1] - theirs:.1f} dB. "
                    "Train it longer or deeper, or use ta.nn.Lasso."
                )
            lines.append(f"NMSE of the {lasso}: {theirs:.1f} dB")
        lines.append(f"{metric} before training: {before[-1]:.1f} dB")
        return [*lines, f"{metric} after training: {after[-1]:.1f} dB"]

    def _module(self, reweighted: bool) -> RecoveryModule:
        data = self.data
        torch.manual_seed(data.seed)
        arguments = _arguments(RecoveryModule, self.config.model)
        arguments.update(real=data.real, reweighted=reweighted)
        return RecoveryModule(data.matrix, data.basis, **arguments)

    def _is_reweighted(self, stored: dict[str, Tensor] | None) -> bool:
        model, trainer = self.config.model, self.config.trainer
        if model.reweighted is not None:
            return bool(model.reweighted)
        if stored is not None:
            return any(".reweighting." in key for key in stored)
        asks_for_admm = model.step or model.step_args or model.diagonal or model.per_coefficient
        if asks_for_admm or model.task != "recover" or self.data.basis is not None:
            return False
        steps = trainer.max_steps if trainer.max_steps > 0 else trial.STEPS
        seconds = time_limit(trainer)
        if steps < trial.LENGTH or seconds < trial.SECONDS:
            say("training ADMM layers: the run is too short for a trial of reweighted ones")
            return False
        say("a short trial chooses the kind of layer; --model.reweighted true or false spares it")
        chosen, reason = trial.prefers_reweighted(self._module, self.data, steps // 4)
        say(f"training {'reweighted' if chosen else 'ADMM'} layers: {reason}")
        return chosen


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
    errors.set(xlabel="layer", ylabel=f"{module.metric} (dB)", title="Error on held-out data")

    for name, values in _learned(module).items():
        parameters.plot(layers, values, ".-", label=name)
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
    curves = {}
    for name in steps[0].learn:
        values = [getattr(step, name) for step in steps]
        label = name if values[0].ndim == 0 else f"mean diagonal of {name}"
        curves[label] = [float((v.diagonal() if v.ndim == 2 else v).mean()) for v in values]
    if module.task == "recover":
        curves["threshold / error"] = network.log_threshold.exp().tolist()
    return curves
