"""Training a network for sparse signals."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch, length
from ..runs.network_module import NetworkModule
from ..runs.noise import normal
from ..runs.scores import pooled_decibels, squared
from ..runs.solving import assess_solving, distances, hold_last_step, start_from_best_fixed

DEPTH, MATCHED_DEPTH, CORRELATED_DEPTH = 16, 24, 8

_FOLDS = 10
"""Without signals, one entry in so many of each measurement is held out."""
_COPIES = 4
"""One signal in so many of a batch also comes with more noise, and one added to another."""
_OTHER_GROUPS = 0.3
"""The weight of each of those two groups in the loss."""
_NOISIER = 0.1
"""For reweighted layers, whose loss is not in dB: the weight of each noisier copy."""
_LEAST_SNR, _MOST_SNR = 15.0, 65.0
"""Of that noise, so that a model serves other noise too."""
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
            `SparseRecovery`; the second a `Lasso`, as `SolvingModule` does.
        depth: The number of layers; by default 24 with a matched penalty, 8 under a covariance,
            and otherwise 16.
        step: A two-block step, with learned thresholds; by default a matched penalty and a prior.
        step_args: The step's arguments, such as {"beta": 0.1}. By default it learns all it can.
        diagonal: The names of its matrices to learn as diagonals, from the number given.
        per_coefficient: For "recover": learn scales and thresholds for each coefficient.
        weight: For "solve": the lasso's weight.
        learning_rate: Adam's, at the start of its cosine decay.
        reweighted: The kind of layer; by default `torchadmm fit` chooses. Any other caller then
            gets ADMM's. See `SparseRecovery`.
        real: For "recover": the signals are real, although the matrix is complex.
        covariance: For "recover": that of signals which are correlated and not sparse.
    """

    def __init__(
        self,
        matrix: Tensor,
        basis: Tensor | None = None,
        task: Literal["recover", "solve"] = "recover",
        depth: int | None = None,
        step: str | None = None,
        step_args: dict[str, Any] | None = None,
        diagonal: tuple[str, ...] = (),
        per_coefficient: bool = False,
        weight: float = 0.1,
        learning_rate: float = 0.03,
        reweighted: bool | None = None,
        real: bool = False,
        covariance: Tensor | None = None,
    ) -> None:
        arguments = {"learn": True, **(step_args or {})}
        if step is None and task == "recover":
            arguments = {"beta": 0.1, "gamma": 1.0, "tau": 1.0, "strict": False, **arguments}
        size = (matrix if basis is None else basis).shape[-1]
        first = _make_step(step or "SymmetricADMM", arguments, diagonal, size)
        network: torch.nn.Module
        is_named = bool(step or step_args or diagonal or per_coefficient)
        if depth is None and task == "recover" and not (is_named or reweighted):
            depth = MATCHED_DEPTH if covariance is None else CORRELATED_DEPTH
        depth = DEPTH if depth is None else depth
        if reweighted and (task != "recover" or step or step_args or diagonal):
            raise ValueError('model.reweighted is for the task "recover", and takes no step')
        if task == "recover":
            network = ta.nn.SparseRecovery(
                matrix,
                depth,
                step=first if is_named and not reweighted else None,
                basis=basis,
                per_coefficient=per_coefficient,
                reweighted=bool(reweighted),
                real=real,
                covariance=covariance,
            )
        elif task != "solve" or basis is not None or per_coefficient:
            raise ValueError(
                'model.task must be "recover", or "solve" without a basis and per_coefficient'
            )
        elif not first.learn:
            raise ValueError('the task "solve" needs a step that learns something')
        else:
            network = ta.nn.Lasso(matrix, weight, step=ta.Unrolled(first, depth), iterations=depth)
            hold_last_step(network)
        super().__init__(network, learning_rate=learning_rate)
        self.save_hyperparameters(logger=False)
        self.task = task

    @property
    def metric(self) -> str:
        """What `errors` measures, where the signals are known."""
        return "NMSE" if self.task == "recover" else "distance to the solution"

    def errors(self, batch: Batch) -> Tensor:
        """The error after each layer, relative to the batch as a whole, in dB.

        Without signals, it is that of predicting held-out entries of the measurements.
        """
        if self.task == "solve":
            return distances(self.network, self.network.step, batch)
        return pooled_decibels(*self._excess(batch), batch.get("draws"))

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        super().on_train_batch_start(batch, index)
        if self.task == "solve":
            start_from_best_fixed(self, batch)

    def assess(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        if self.task == "solve":
            return assess_solving(self.network, batch)
        network, count = self.network, length(batch)
        is_sparse = network.prior is not None and network.covariance is None
        widens = self.training and hasattr(network, "calibration") and "signals" in batch
        excess, sizes = self._excess(self._widened(batch, is_sparse) if widens else batch)
        errors = pooled_decibels(excess[:, :count], sizes[:count], batch.get("draws"))
        shares = excess / sizes.mean() + 1e-13
        if is_sparse:
            groups = shares.tensor_split([count, count + count // _COPIES] if widens else 1, 1)
            first, *others = (_sparse_loss(group) for group in groups if group.numel())
            loss = first + _OTHER_GROUPS * sum(others)
        elif network.covariance is not None:
            loss = errors[-1] + shares[-1].log().mean()
        elif network.per_coefficient:
            # Where the error levels off early, holding earlier layers to it only costs accuracy.
            loss = errors[-1]
        elif network.reweighted:
            # A few failures decide the NMSE here. A batch's error in dB would reward lucky batches.
            own, noisier = ((shares + 1e-10) ** 0.75).tensor_split([count], 1)
            powers = 100 * (own.sum(1) + _NOISIER * noisier.sum(1)) / count
            loss = powers[-1] + 0.02 * powers[len(powers) // 2 : -1].sum()
        else:
            loss = errors[-1] + _EARLIER_LAYERS * errors[:-1].sum()
        size = sizes[:count].sum()
        return loss, 10 ** (errors[-1].detach() / 10) * size, size

    def _widened(self, batch: Batch, is_sparse: bool) -> Batch:
        """With some noisier copies and, of sparse signals, some sums of two, which are denser."""
        x, y = batch["signals"], batch["measurements"]
        rng, count = np.random.default_rng([self.global_step, self.global_rank]), len(x) // _COPIES
        snrs = torch.from_numpy(rng.uniform(_LEAST_SNR, _MOST_SNR, (count, 1))).float()
        noise = normal((count, y.shape[1]), y.is_complex(), rng) * 10 ** (-snrs / 20)
        noisier = y[:count] + noise.to(y.device) * squared(y[:count]).mean(1, keepdim=True).sqrt()
        sums = count * is_sparse
        return {
            "signals": torch.cat([x, x[:count], x[:sums] + x[sums : 2 * sums]]),
            "measurements": torch.cat([y, noisier, y[:sums] + y[sums : 2 * sums]]),
        }

    def _excess(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The squared error of each layer and sample, and the sizes that those are relative to."""
        y = batch["measurements"]
        if "signals" in batch:
            found, wanted = self.network(y, all_layers=True), batch["signals"]
            return squared(found - wanted).sum(-1), squared(wanted).sum(-1)
        folds = min(_FOLDS, y.shape[1], len(y))
        if self.training and self._trainer is not None and torch.is_grad_enabled():
            return self._held_out_excess(y, self.global_step % min(_FOLDS, y.shape[1]))
        parts = [self._held_out_excess(rows, k) for k, rows in enumerate(y.tensor_split(folds))]
        return torch.cat([e for e, _ in parts], 1), torch.cat([size for _, size in parts])

    def _held_out_excess(self, y: Tensor, fold: int) -> tuple[Tensor, Tensor]:
        A = self.network.matrix
        held = torch.arange(len(A), device=A.device) % _FOLDS == fold
        found = torch.func.functional_call(
            self.network, {"matrix": A[~held]}, y[:, ~held], {"all_layers": True}
        )
        misfits = ta.operators.Dense(A[held])(found) - y[:, held]
        return squared(misfits).sum(-1), squared(y[:, held]).sum(-1)


def _sparse_loss(errors: Tensor) -> Tensor:
    """One term is for the few signals that fail, and one for the typical signal."""
    # Hurrying an earlier layer beyond −50 dB would only make the network brittle.
    earlier = errors[len(errors) // 2 - 1 : -1 : 6] + 1e-5
    errors = torch.cat([earlier, errors[-1:]])
    losses = 2 * errors.sqrt().mean(1).log() + errors.log().mean(1)
    return losses[-1] + 0.2 * losses[:-1].sum()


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
