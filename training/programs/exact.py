"""Exact solutions, and how far a network's iterates are from them."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch, chunks, joined, take
from ..runs.console import say

TARGET = 1e-3
"""The relative error in x to which iterations are counted."""
HORIZON = 500
"""The iterations for which a report follows the error."""
_SMALLEST = 1e-3
"""A solution counts as at least this share of the mean one, since zero has no relative error."""
_ROWS_LISTED = 10
_ENTRIES_AT_A_TIME = 2**24
"""Of the iterates that are kept at once."""


@torch.no_grad()
def solve_all(
    network: ta.nn.LearnedQP, samples: Batch, batch_size: int, tol: float | None = None
) -> Batch:
    """For each sample: its solution, status and residual, and whether an inequality is active."""
    parts = []
    for part in chunks(samples, batch_size, network.A.device):
        with warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning):
            found: Any = network.solve(part["q"], part["lower"], part["upper"], tol)
        residuals = torch.maximum(found.primal_residual, found.dual_residual)
        active = found.state.multiplier[:, ~network.equalities].any(-1)
        results = {"x": found.x, "status": found.status, "residuals": residuals, "active": active}
        parts.append({key: values.cpu() for key, values in results.items()})
    return joined(parts)


def failures(status: Tensor) -> str:
    """How many samples have no solution, why, and which they are."""
    rows = (status != ta.Status.CONVERGED).nonzero()[:, 0]
    kinds = Counter(ta.Status(code).name for code in status[rows].tolist())
    listed = ", ".join(str(row + 1) for row in rows[:_ROWS_LISTED].tolist())
    return (
        f"{len(rows)} of {len(status)} samples have no solution "
        f"({', '.join(f'{count} {kind}' for kind, count in kinds.items())}; "
        f"rows {listed}{', …' * (len(rows) > _ROWS_LISTED)})"
    )


def solved(network: ta.nn.LearnedQP, samples: Batch, name: str, batch_size: int = 1024) -> Batch:
    """The samples that have a solution, with it, its size, and whether an inequality is active."""
    found = solve_all(network, samples, batch_size)
    status = found["status"]
    kept = status == ta.Status.CONVERGED
    if not kept.any():
        raise ValueError(f"{name}: {failures(status)}")
    if not kept.all():
        say(f"warning: {failures(status)}, and are left out")
    x, active = found["x"][kept], found["active"][kept]
    sizes = x.norm(dim=-1)
    sizes = sizes.clamp(min=_SMALLEST * float(sizes.mean()) or 1.0)
    return take(samples, kept) | {"solutions": x, "sizes": sizes, "constrained": active}


def squared_errors(network: ta.nn.LearnedQP, batch: Batch, counts: Sequence[int]) -> Tensor:
    """Relative, with a row for each count of iterations and a column for each sample."""
    x = network(batch["q"], batch["lower"], batch["upper"], counts)
    errors: Tensor = (x - batch["solutions"]).square().sum(-1) / batch["sizes"].square()
    return errors


@torch.no_grad()
def error_curves(network: ta.nn.LearnedQP, batch: Batch, iterations: int) -> Tensor:
    """The relative error after 0 to so many iterations, in rows, for each sample."""
    size = max(_ENTRIES_AT_A_TIME // (iterations * sum(network.A.shape)), 1)
    parts = chunks(batch, size, network.A.device)
    return torch.cat([squared_errors(network, p, range(iterations + 1)) for p in parts], 1).sqrt()


def iterations_needed(curves: Tensor) -> Tensor:
    """For each sample, the count from which its error stays within the target; or len(curves)."""
    return (~(curves <= TARGET)).flip(0).cummax(0).values.sum(0)


def described(curves: Tensor) -> str:
    """The median and the 95th percentile of those counts."""
    counts, limit = iterations_needed(curves).double(), len(curves) - 1
    values = [int(counts.quantile(share, interpolation="higher")) for share in (0.5, 0.95)]
    return ", ".join(f"over {limit}" if value > limit else str(value) for value in values)
