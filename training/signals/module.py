"""Training a network for sparse signals."""

from typing import Any, Literal

import torch
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch
from ..runs.network_module import NetworkModule
from ..runs.scores import pooled_decibels, squared

_EARLIER_LAYERS = 0.1
"""The weight of each earlier layer's error in the loss, beside the last layer's 1."""
_STEPS = sorted({*ta.steps.__all__} - {"CompletionADMM", "IndefiniteALM", "Step"})
"""Those that take two blocks."""


class RecoveryModule(NetworkModule):
    """Trains an unrolled network, which is `self.network`, on the batches of `RecoveryData`.

    Args:
        matrix: The m × n measurement matrix.
        basis: The basis in which the signals are sparse, if not the standard one.
        task: "recover", or "solve" to learn only the step of a lasso. The first trains a
            `SparseRecovery` towards the signals; the second a `Lasso`, from measurements alone.
        depth: The number of layers.
        step: A two-block step; by default SymmetricADMM. For "recover", that one has no ranges.
        step_args: The step's arguments, such as {"beta": 0.1}. By default it learns all it can.
        diagonal: The names of its matrices to learn as diagonals, from the number given.
        per_coefficient: For "recover": learn scales and thresholds for each coefficient.
        weight: For "solve": the lasso's weight.
        learning_rate: Adam's, at the start of its cosine decay.
        reweighted: The kind of layer; by default `torchadmm fit` tries both. Any other caller then
            gets ADMM's. See `SparseRecovery`.
        real: For "recover": the signals are real, although the matrix is complex.
    """

    def __init__(
        self,
        matrix: Tensor,
        basis: Tensor | None = None,
        task: Literal["recover", "solve"] = "recover",
        depth: int = 16,
        step: str | None = None,
        step_args: dict[str, Any] | None = None,
        diagonal: tuple[str, ...] = (),
        per_coefficient: bool = False,
        weight: float = 0.1,
        learning_rate: float = 0.03,
        reweighted: bool | None = None,
        real: bool = False,
    ) -> None:
        arguments = {"learn": True, **(step_args or {})}
        if step is None and task == "recover":
            arguments = {"beta": 0.1, "gamma": 1.0, "tau": 1.0, "strict": False, **arguments}
        size = (matrix if basis is None else basis).shape[-1]
        first = _make_step(step or "SymmetricADMM", arguments, diagonal, size)
        network: torch.nn.Module
        if reweighted and (task != "recover" or step or step_args or diagonal):
            raise ValueError('model.reweighted is for the task "recover", and takes no step')
        if task == "recover":
            network = ta.nn.SparseRecovery(
                matrix,
                depth,
                step=None if reweighted else first,
                basis=basis,
                per_coefficient=per_coefficient,
                reweighted=bool(reweighted),
                real=real,
            )
        elif task != "solve" or basis is not None or per_coefficient:
            raise ValueError(
                'model.task must be "recover", or "solve" without images and per_coefficient'
            )
        elif not first.learn:
            raise ValueError('the task "solve" needs a step that learns something')
        else:
            network = ta.nn.Lasso(matrix, weight, step=ta.Unrolled(first, depth), iterations=depth)
        super().__init__(network, learning_rate=learning_rate)
        self.save_hyperparameters(logger=False)
        self.task = task

    @property
    def metric(self) -> str:
        """What `errors` measures."""
        return "NMSE" if self.task == "recover" else "objective gap"

    def errors(self, batch: Batch) -> Tensor:
        """The error after each layer, relative to the batch as a whole, in dB."""
        return pooled_decibels(*self._excess(batch), batch.get("draws"))

    def assess(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        excess, sizes = self._excess(batch)
        errors = pooled_decibels(excess, sizes, batch.get("draws"))
        if self.task == "solve" or self.network.per_coefficient:
            # Where the error levels off early, holding earlier layers to it only costs accuracy.
            loss = errors[-1]
        elif self.network.reweighted:
            # A few failures decide the NMSE here. A batch's error in dB would reward lucky batches.
            powers = 100 * ((excess / sizes.mean() + 1e-10) ** 0.75).mean(1)
            loss = powers[-1] + 0.02 * powers[len(powers) // 2 : -1].sum()
        else:
            loss = errors[-1] + _EARLIER_LAYERS * errors[:-1].sum()
        return loss, 10 ** (errors[-1].detach() / 10) * sizes.sum(), sizes.sum()

    def _excess(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The error of each layer and sample, and the sizes that those are relative to."""
        if self.task == "solve":
            return _objective_gaps(self.network, batch["measurements"])
        if "signals" not in batch:
            raise ValueError(
                'data.measurements alone needs model.task "solve"; to recover, add data.signals'
            )
        estimates, signals = self.network(batch["measurements"], all_layers=True), batch["signals"]
        return squared(estimates - signals).sum(-1), squared(signals).sum(-1)


def _objective_gaps(lasso: Any, measurements: Tensor) -> tuple[Tensor, Tensor]:
    """Each layer's excess over the least objective, and that objective; float32 would hide it."""
    problem, exact = lasso.problem(measurements), lasso.problem(_double(measurements))
    fit, penalty = exact.functions
    with torch.no_grad():
        best = _double(ta.solve(problem, tol=1e-5).y)
    estimates = _double(torch.stack([state.y for state in lasso.step(problem, all_layers=True)]))
    least = fit(best) + penalty(best)
    return (fit(estimates) + penalty(estimates) - least).abs(), least


def _double(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float64))


def _make_step(
    name: str, arguments: dict[str, Any], diagonal: tuple[str, ...], size: int
) -> ta.Step:
    if name not in _STEPS:
        raise ValueError(f"model.step must be one of {', '.join(_STEPS)}; got {name!r}")
    for matrix in diagonal:
        if not isinstance(arguments.get(matrix), (int, float)):
            raise ValueError(
                f"model.diagonal names {matrix}, so model.step_args must give it a number"
            )
        arguments = {**arguments, matrix: torch.full((size,), float(arguments[matrix]))}
    try:
        step: ta.Step = getattr(ta, name)(**arguments)
    except TypeError as error:
        raise ValueError(f"model.step_args does not fit {name}: {error}") from None
    return step
