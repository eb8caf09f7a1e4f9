"""Which kind of layer suits the data. Each starts as a sound estimator, and is tried untrained."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runs.batches import take
from .bases import load_basis
from .data import RecoveryData
from .linear import likeliest_covariance, tuned_linear
from .module import RecoveryModule

_KINDS = {
    "sparse": "ADMM's layers with a sparse prior",
    "correlated": "ADMM's layers in the metric of the signals' covariance",
    "reweighted": "reweighted layers",
}

_MOST_WORK = 7e7
"""Multiplications for one sample in one reweighted layer."""
_NEEDED_LEAD = 3.0
"""In dB, of the reweighted layers. They are slower, and gain less from training."""
_LONGEST = 4096
"""Of the signals whose covariance is worth its memory."""
_ROWS, _DRAWS, _MOST_ENTRIES = 200, 10_000, 20_000_000


def reweighted_budget(matrix: Tensor) -> tuple[int, int]:
    """The batch size and the steps. Those layers learn from each entry, so large ones need few."""
    size = min(max(int(1.5e7 / _work(matrix)), 4), 16)
    return size, 500 if size == 16 else min(max(int(3e9 / _work(matrix)), 100), 300)


def examples_of(data: RecoveryData) -> dict[str, Tensor]:
    """Distinct ones, of those that are not held out."""
    count = min(_DRAWS, _MOST_ENTRIES // data.matrix.shape[1] + 1)
    batch = data.draw(count, np.random.default_rng(data.seed))
    rows = batch["signals" if "signals" in batch else "measurements"].numpy()
    return take(batch, np.sort(np.unique(rows, axis=0, return_index=True)[1]))


@torch.no_grad()
def chosen_module(
    make: Callable[..., RecoveryModule], data: RecoveryData, may_reweight: bool
) -> tuple[RecoveryModule, str]:
    """The one with the least error on held-out data, and the reason."""
    examples, held_out = examples_of(data), take(data.validation_batch(), slice(_ROWS))
    modules = {"sparse": make()}
    if data.matrix.shape[1] <= _LONGEST:
        modules["correlated"] = make(covariance=_covariance(data, examples, held_out))
    if "signals" in examples:
        modules["sparse"].network.adapt(examples["signals"])
    if may_reweight and _work(data.matrix) <= _MOST_WORK:
        modules["reweighted"] = make(reweighted=True)
        held_out = take(held_out, slice(max(int(1e9 / _work(data.matrix)), 50)))
    errors = {
        kind: float(module.errors(held_out)[-1].nan_to_num(torch.inf, torch.inf))
        for kind, module in modules.items()
    }
    kind = min(errors, key=lambda kind: errors[kind] + _NEEDED_LEAD * (kind == "reweighted"))
    scores = ", ".join(f"{error:.1f} dB {name}" for name, error in errors.items())
    # On a coherent matrix, the sparse network has thresholds in place of its prior.
    has_thresholds = kind == "sparse" and modules[kind].network.prior is None
    name = "ADMM's layers with thresholds" if has_thresholds else _KINDS[kind]
    return modules[kind], f"{name}; untrained, the errors are {scores}"


def _covariance(data: RecoveryData, examples: Any, held_out: Any) -> Tensor:
    if "signals" in examples:
        y, x = held_out["measurements"], held_out["signals"]
        return tuned_linear(data.matrix, examples["signals"], y, x).covariance(examples["signals"])
    # The coefficients of any stationary signal in the DCT are nearly uncorrelated.
    basis = load_basis("dct", data.matrix.shape[1:]) if data.basis is None else data.basis
    return likeliest_covariance(data.matrix, basis, examples["measurements"])


def _work(matrix: Tensor) -> int:
    return len(matrix) * matrix.numel() * (3 if matrix.is_complex() else 1)
