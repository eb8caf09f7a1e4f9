"""Which kind of layer suits the data, and how much training it can afford."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..runs.batches import Batch, take
from ..runs.network_module import rate_factor
from ..runs.scores import nmse, squared
from .data import RecoveryData
from .module import RecoveryModule

STEPS = 1200
"""The longest that a run of ADMM's layers lasts by default."""
LENGTH, SECONDS = 100, 120
"""The steps of a trial, and the least time limit that leaves room for one."""

_MOST_WORK = 7e7
"""Multiplications for one sample in one reweighted layer."""
_CLEAR_LEAD = 6.0
"""In dB over the untrained reweighted layers. They are then not worth the time of a trial."""
_LITTLE_TO_GAIN = 4.0
"""In dB behind an oracle that knows the support. Likewise."""
_NEEDED_LEAD = 1.0
"""In dB, of the reweighted layers at the end of the trial."""
_ROWS = 300


def reweighted_budget(matrix: Tensor) -> tuple[int, int]:
    """The batch size and the steps. Those layers learn from each entry, so large ones need few."""
    size = min(max(int(1.5e7 / _work(matrix)), 4), 16)
    return size, 500 if size == 16 else min(max(int(3e9 / _work(matrix)), 100), 300)


def prefers_reweighted(
    make: Callable[[bool], RecoveryModule], data: RecoveryData, steps: int
) -> tuple[bool, str]:
    """By a short trial of both kinds, on the CPU. Also gives the reason.

    The reweighted layers, which are the costly ones, get at most `steps`.
    """
    if _work(data.matrix) > _MOST_WORK:
        return False, "the matrix is too large to try reweighted ones"
    size, budget = reweighted_budget(data.matrix)
    steps = min(steps, LENGTH, budget // 3)
    held_out = take(data.validation_batch(), slice(min(_ROWS, 20 * size)))

    def error(module: RecoveryModule) -> float:
        with torch.no_grad():
            return float(module.errors(held_out)[-1].nan_to_num(torch.inf, torch.inf))

    plain, rival = error(_trained(make(False), data, LENGTH, None)), make(True)
    if (
        plain < _oracle_error(data, held_out) + _LITTLE_TO_GAIN
        or plain < error(rival) - _CLEAR_LEAD
    ):
        return False, f"they reached {plain:.1f} dB in the trial"
    reweighted = error(_trained(rival, data, steps, size))
    return reweighted < plain - _NEEDED_LEAD, (
        f"in the trial, reweighted ones reached {reweighted:.1f} dB and ADMM's {plain:.1f} dB"
    )


def _oracle_error(data: RecoveryData, batch: Batch) -> float:
    """The error of the best linear estimate on the true support, if the signals are sparse."""
    x, y, A = batch["signals"], batch["measurements"], data.matrix
    if not 0 < (x != 0).sum(-1).float().mean() < len(A):
        return -torch.inf
    x, y, A = (t.to(torch.complex128 if y.is_complex() else torch.float64) for t in (x, y, A))
    ridge = squared(y - x @ A.T).mean() / squared(x[x != 0]).mean() + 1e-12 * squared(A).mean()
    estimates = torch.zeros_like(x)
    for estimate, support, measurement in zip(estimates, x != 0, y, strict=True):
        columns = A[:, support]
        gram = columns.mH @ columns + ridge * torch.eye(columns.shape[1])
        estimate[support] = torch.linalg.solve(gram, columns.mH @ measurement)
    return nmse(estimates, x)


def _work(matrix: Tensor) -> int:
    return len(matrix) * matrix.numel() * (3 if matrix.is_complex() else 1)


def _trained(
    module: RecoveryModule, data: RecoveryData, steps: int, size: int | None
) -> RecoveryModule:
    optimizer = torch.optim.Adam(module.parameters(), foreach=True)
    for step, batch in zip(range(steps), data.train_dataloader(), strict=False):
        optimizer.param_groups[0]["lr"] = module.learning_rate * rate_factor(step, steps)
        optimizer.zero_grad()
        module.assess(take(batch, slice(size)))[0].backward()
        if torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0).isfinite():
            optimizer.step()
    return module
